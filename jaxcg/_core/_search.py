"""The first part of `advance`: judge one trial, and choose the next. It is all scalars."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._core import _bracket, _interpolation, _noise, _vectors
from jaxcg._core._bracket import Line, Point
from jaxcg._core._first_step import Opening
from jaxcg._core._state import Iteration, Phase, Search, Setup, State, first_that_holds
from jaxcg._core._vectors import Tree

REACH = 0.3  # Of the size of x: the longest first trial.
_TRUST = 2.0  # Or this many times the last step, as a trust region grows.
_STRIDE = 5.0  # Beyond that, how many times longer a trial may be than the last.
_FORESIGHT = 0.3  # Or it may go this far towards where a parabola stops fitting.
_TRIALS_IN_NOISE = 2  # With no tolerance to meet, a search for less than the noise ends early.
_TRIALS_AT_BENDS = 3  # From then on, a bracket with a bend takes any sufficient decrease.
_COLLAPSED = 4  # A bracket this many roundings wide has no step left in it.


def line_from(setup: Setup, at: Iteration) -> Line:
    """What is known of the search from this iterate before its first trial."""
    # Steps stay far enough from overflow that x is finite even where f does not depend on it.
    largest = _vectors.largest(at.x)
    max_step = jnp.minimum(largest**0.75 * at.heading.unit_step, largest)
    first_step = at.first_step
    if setup.method.interpolate:
        first_step = _interpolation.aim(first_step, at.quadratic_run)
    return Line(
        start=Point(jnp.zeros_like(at.f), at.f, at.heading.slope),
        noise=_noise.noise(at.health, at.f, setup.eps),
        ceiling=_noise.ceiling(at.health, setup.eps),
        first_step=first_step,
        max_step=jnp.minimum(max_step, setup.search.max_step),
    )


def point(setup: Setup, at: Iteration, step: Array) -> Tree:
    """The point at this step. At 0 it is x itself, whatever the direction holds."""
    return _vectors.where(
        step > 0, setup.space.move(at.x, _vectors.scale(step, at.heading.d)), at.x
    )


def slopes(setup: Setup, at: Iteration, step: Array, g: Tree) -> tuple[Array, Array]:
    """The slope onwards from this step, where the gradient is g, and the slope at x towards it."""
    return setup.space.slopes(at.ray, step, point(setup, at, step), g)


def room(setup: Setup, at: Iteration) -> Array | None:
    """The step at which the path from this iterate first bends."""
    return jax.tree.map(lambda step: step.astype(at.f.dtype), setup.space.room(at.x, at.heading.d))


def budget(setup: Setup, at: Iteration) -> Array:
    """The evaluations that the search from this iterate may make. One is held back for a look."""
    return setup.limits.nfev - at.nfev - 1


def reach(setup: Setup, at: Iteration, sizes: Opening) -> Array:
    """The step that changes x by a fraction of its size, given the max-norms of x and of P g.

    An objective with a solver inside may fail for good on a trial that leaps far.
    """
    if not setup.is_cautious:
        return jnp.full_like(at.f, jnp.inf)
    per_size = jnp.sqrt(at.gg / at.heading.square) / sizes.pace
    own = jnp.fmax(sizes.own_size * per_size, 2 * abs(at.f) / -at.heading.slope)
    step = jnp.fmin(REACH * sizes.size * per_size, own)
    return jnp.where(step > 0, step, jnp.where(sizes.size == 0, at.first_step, jnp.inf))


def within_reach(setup: Setup, at: Iteration, sizes: Opening, length: Array) -> Array:
    """The first trial after a step of this length. Where x tends to 0, its size is no guide."""
    trusted = _TRUST * length * at.heading.unit_step
    return jnp.minimum(at.first_step, jnp.fmax(reach(setup, at, sizes), trusted))


def begin(line: Line, reach: Array, room: Array | None) -> Search:
    """A search that names its first trial; with a reach of 0, x itself."""
    zero, no = line.start.step, jnp.bool_(False)
    return Search(
        step=jnp.fmin(jnp.minimum(line.first_step, line.max_step), reach),
        reach=reach,
        negligible=zero,
        best=line.start,
        accepted_step=zero,
        bracket=_bracket.open_bracket(line.start),
        contradiction=zero,
        steady_step=zero,
        fell_to_infinity=no,
        trials=jnp.int32(0),
        sufficed=no,
        has_ended=no,
        room=room,
    )


def judge(setup: Setup, state: State, seen: Point, chord_slope: Array) -> State:
    """Take in the value and the slope at the point that the state names."""
    line, now = line_from(setup, state.at), state.search
    trial = _finite_or_too_high(seen)
    now = _take_note(line, now, seen, trial)

    now, accepted = _try(setup, state, line, now, trial, chord_slope)
    better = accepted | (trial.value < now.best.value) | state.is_in(Phase.RETURN)
    if setup.method.accelerate:
        better |= state.is_in(Phase.ACCELERATION) & _is_no_worse(line, now.best, trial)
    best = _vectors.where(state.is_on_line, _vectors.where(better, trial, now.best), seen)

    phase = _next_phase(setup, state, line, now, trial, accepted)
    is_there = (phase == Phase.RETURN.value) & (better | (now.best.step == 0))
    now = now._replace(best=best, has_ended=is_there | ~state.is_on_line)
    step = jnp.where(now.has_ended, 0, _next_step(setup, line, now, phase))
    return state._replace(
        search=now._replace(step=step), phase=jnp.where(state.is_on_line, phase, state.phase)
    )


def _finite_or_too_high(point: Point) -> Point:
    finite = jnp.isfinite(point.value) & jnp.isfinite(point.slope)
    return Point(
        point.step, jnp.where(finite, point.value, jnp.inf), jnp.where(finite, point.slope, 0)
    )


def _take_note(line: Line, now: Search, seen: Point, trial: Point) -> Search:
    """Count the trial, and keep the evidence from which a failure is explained."""
    steady, contradiction = _bracket.contradiction(line.start, trial)
    return now._replace(
        trials=now.trials + 1,
        contradiction=jnp.maximum(now.contradiction, contradiction),
        steady_step=jnp.maximum(now.steady_step, jnp.where(steady, trial.step, 0)),
        fell_to_infinity=now.fell_to_infinity | (seen.value == -jnp.inf),
    )


def _try(
    setup: Setup, state: State, line: Line, now: Search, trial: Point, chord_slope: Array
) -> tuple[Search, Array]:
    """Put a trial of the search proper to its conditions, and narrow the bracket."""
    searching, sufficed = state.is_in(Phase.TRIAL), jnp.bool_(False)
    if setup.method.interpolate:
        sufficed = searching & _interpolation.applies(state.at.quadratic_run, line, trial)
    is_enough = jnp.bool_(False)
    if now.room is not None:
        sufficed &= _interpolation.FURTHEST * trial.step < now.room
        line, is_enough = _past_bends(setup, line, now, trial, chord_slope)
    accepted = sufficed | (searching & (is_enough | setup.search.accepts(line, trial, now.trials)))
    narrowed = setup.search.narrow(line, now.bracket, trial, now.trials)
    return now._replace(
        accepted_step=jnp.where(accepted, trial.step, now.accepted_step),
        bracket=_vectors.where(searching, narrowed, now.bracket),
        sufficed=sufficed,
    ), accepted


def _past_bends(
    setup: Setup, line: Line, now: Search, trial: Point, chord_slope: Array
) -> tuple[Line, Array]:
    """The line by which a trial in a box is judged, and whether its decrease alone is enough."""
    assert now.room is not None
    # An entry that has stopped on a bound cannot keep what its slope promised.
    slope = jnp.where(chord_slope < 0, chord_slope, line.start.slope)
    line = line._replace(start=line.start._replace(slope=slope))
    # At a bend the slope jumps, and no step need meet a curvature condition.
    has_bend = now.bracket.is_closed & (now.bracket.high.step > now.room)
    is_lowest = _bracket.rise(now.best, trial, line.noise) <= 0
    turns_up = (trial.step == now.room) & (trial.slope >= 0)
    is_due = turns_up | (has_bend & (now.trials >= _TRIALS_AT_BENDS))
    return line, is_due & is_lowest & setup.search.decreases(line, trial)


def _is_no_worse(line: Line, best: Point, trial: Point) -> Array:
    return (_bracket.rise(best, trial, line.noise) <= 0) & (trial.value <= line.ceiling)


def _next_phase(
    setup: Setup, state: State, line: Line, now: Search, trial: Point, accepted: Array
) -> Array:
    allowed, low, high = budget(setup, state.at), now.bracket.low, now.bracket.high
    if setup.method.interpolate:  # While f falls as the estimate said, nothing speaks against it.
        is_suspect = state.at.interpolated & now.bracket.is_closed
        allowed = jnp.where(
            is_suspect, jnp.minimum(allowed, _interpolation.TRIALS_FROM_ESTIMATE), allowed
        )
    exhausted = (
        (now.trials >= jnp.minimum(setup.search.max_trials, allowed - 1))  # One for the return.
        | (now.bracket.width <= _COLLAPSED * float(jnp.finfo(low.step.dtype).eps) * low.step)
        | (low.step >= line.max_step)
    )
    if setup.is_cautious:  # If f cannot tell the ends apart, shorter steps will show no more.
        is_unresolved = (high.value == low.value) & (high.slope < 0)
        exhausted |= is_unresolved & (now.trials > _interpolation.TRIALS_FROM_ESTIMATE)
    if setup.ends_by_curvature:
        most_to_gain = -jnp.minimum(line.start.slope, low.slope) * now.bracket.width
        exhausted |= (now.trials >= _TRIALS_IN_NOISE) & (most_to_gain < now.negligible)
        is_noise = most_to_gain < now.bracket.jump
        exhausted |= is_noise & (now.trials > _interpolation.TRIALS_FROM_ESTIMATE)
    cases = [(state.is_in(Phase.TRIAL) & ~accepted & ~exhausted, Phase.TRIAL)]
    if setup.method.accelerate:
        leaps = accepted & (trial.slope > line.start.slope) & (now.trials + 2 <= allowed)
        cases.append((leaps, Phase.ACCELERATION))
    return first_that_holds(*cases, otherwise=Phase.RETURN)


def _next_step(setup: Setup, line: Line, now: Search, phase: Array) -> Array:
    step = setup.search.next_trial(line, now.bracket, now.trials)
    seen = jnp.maximum(now.bracket.low.step, now.step)
    if setup.has_values:
        stride = _STRIDE * jnp.maximum(1, seen / now.reach)  # Far minima are reached in few trials.
        furthest = jnp.maximum(
            stride * seen, _FORESIGHT * _interpolation.horizon(line, now.bracket.low)
        )
    else:  # Slopes at its ends say little of a long step, and cannot show that a parabola fits.
        furthest = _TRUST * seen
    step = jnp.minimum(step, jnp.maximum(now.reach, furthest))
    if now.room is not None:
        # Stopping just short of the first bend would bring an entry ever nearer to its bound.
        stops_short = (step < now.room) & (now.room < now.bracket.high.step)
        step = jnp.where(now.bracket.is_closed & stops_short, now.room, step)
    if setup.method.accelerate:
        leap = _bracket.secant_minimum(line.start, now.best)
        step = jnp.where(phase == Phase.ACCELERATION.value, leap, step)
    return jnp.where(phase == Phase.RETURN.value, now.best.step, jnp.minimum(step, line.max_step))
