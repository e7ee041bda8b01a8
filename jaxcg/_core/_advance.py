"""The solver: a state that names a point, and `advance`, which takes the evaluation there.

    state = start(setup, x0)
    while state.is_running:
        state = advance(setup, state, *evaluate(point(setup, state)))

`advance` is `judge` and then `conclude`. The second changes nothing until a search has ended, so a
driver may leave it out until then. Neither has a loop or a branch of its own, and a state that
`advance` has left done stays as it is. With no tolerance it may be only suspended: see `_ending`.
"""

import functools
import math
import operator
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._core import _ending, _interpolation, _noise, _search, _step, _stopping, _vectors
from jaxcg._core._bracket import Line, Point
from jaxcg._core._first_step import Opening
from jaxcg._core._products import StepProducts
from jaxcg._core._state import Iteration, Phase, Reading, Search, Setup, State
from jaxcg._core._status import RETRY, RUNNING, SUSPENDED, Status
from jaxcg._core._stopping import Findings
from jaxcg._core._vectors import Tree
from jaxcg.directions import unchanged

# Among more unknowns, one is always near 0 by chance, and looking costs a tenth of an iteration.
_MOST_OWN_SCALES = 2048


def start(setup: Setup, x0: Tree) -> State:
    """A state that names x0."""
    at = _step.blank(setup.direction, x0, setup.limits.gtol.dtype)
    return resume(setup, at, at.f, at.f, jnp.int32(Phase.START))


def resume(setup: Setup, at: Iteration, value: Array, initial_norm: Array, phase: Array) -> State:
    """A state that names `at.x`, where f was last found to be `value`."""
    at = at._replace(x=setup.space.nearest(at.x))
    search = _search.begin(
        _search.line_from(setup, at), jnp.zeros_like(at.f), _search.room(setup, at)
    )
    reading = Reading(value, initial_norm, initial_norm, is_latest=jnp.bool_(False))
    checks = _ending.before_any_check(at.f) if setup.ends_by_curvature else None
    return State(at, search, reading, phase, jnp.int32(RUNNING), checks)


def point(setup: Setup, state: State) -> Tree:
    """Where the objective is to be evaluated next; when the solve is done, where it ended."""
    return _search.point(setup, state.at, state.search.step)


def advance(setup: Setup, state: State, value: Array, gradient: Tree) -> State:
    """Take in one evaluation, and name the next point to evaluate."""
    return conclude(setup, judge(setup, state, value, gradient), gradient)


def judge(setup: Setup, state: State, value: Array, gradient: Tree) -> State:
    """Take in one evaluation, and end the search or name its next trial."""
    at, step = state.at, state.search.step
    slope, chord_slope = _search.slopes(setup, at, step, gradient)
    return _search.judge(setup, state, Point(step, value.astype(at.f.dtype), slope), chord_slope)


def conclude(setup: Setup, state: State, gradient: Tree) -> State:
    """If the search has ended: move, turn, and stop or begin the next. The gradient is its last."""
    # Move to the end of the search, and take the inner products of that step.
    line = _search.line_from(setup, state.at)
    event = _what_happened(setup, state, line)
    x, g = _move(setup, state.at, event, gradient)
    p = _step.products(setup, state.at, line, event.end, x, g)
    latest = _vectors.where(event.in_place, gradient, g)
    latest = setup.space.free(x, latest, latest)
    sizes, norm = _measure(setup, x, latest, p)

    # Turn to the next direction, or restart.
    held = state.at._replace(x=x, g=g, heading=unchanged(state.at.heading))
    # A bound ends conjugacy anyway, so only a direction with a memory needs the old x kept.
    free = setup.space.as_taken(p, g, None if state.at.memory is None else state.at.x)
    at, extra = _update(setup, held, line, state.search, event, free)
    if setup.is_cautious and at.memory is not None:
        nearer = _search.within_reach(setup, at, sizes, jnp.sqrt(free.ss))
        at = at._replace(first_step=jnp.where(event.stepped, nearer, at.first_step))
    is_latest = (event.in_place & ~event.estimate_failed) | (event.has_moved & ~at.interpolated)
    at = _step.restart(setup, at, is_latest & (at.status == RETRY), sizes._replace(value=at.f))

    # Stop, or begin the next search.
    reading = Reading(
        value=event.end.value,
        norm=norm,
        initial_norm=jnp.where(event.is_new, norm, state.reading.initial_norm),
        is_latest=is_latest,
    )
    arrived = state._replace(at=at, reading=reading)
    if setup.ends_by_curvature:
        arrived = _ending.take_note(setup, arrived, event.stepped)
    concluded = _stop_or_search(setup, arrived, sizes, latest, event.has_moved)
    concluded = _vectors.where(event.has_ended, concluded, state._replace(at=at))
    return _with_direction(setup, concluded, p, extra)


def interrupt(state: State, when: Array) -> State:
    """End a solve at its latest evaluation, for a callback. A verdict of its own comes first."""
    limits = (RUNNING, SUSPENDED, Status.MAX_ITERATIONS.value, Status.MAX_EVALUATIONS.value)
    stops = when & functools.reduce(operator.or_, (state.status == limit for limit in limits))
    stopped = state._replace(phase=jnp.int32(Phase.DONE), status=jnp.int32(Status.CALLBACK))
    return _vectors.where(stops, stopped, state)


class _Event(NamedTuple):
    """What the latest evaluation has settled."""

    end: Point  # Where the search ended. Its step is 0 unless x moves.
    beyond: Array  # How far that lies past the evaluated trial, as a fraction of it.
    stepped: Array  # A line search has ended.
    in_place: Array  # The evaluation was at x, and the next four are about it.
    adopts: Array  # It replaces the value and gradient that were held.
    resets: Array  # What was learned of the objective no longer counts.
    is_new: Array  # The objective is another one.
    estimate_failed: Array  # Interpolating has led to a bad point.

    @property
    def has_ended(self) -> Array:
        return self.stepped | self.in_place

    @property
    def has_moved(self) -> Array:
        return self.end.step > 0


def _what_happened(setup: Setup, state: State, line: Line) -> _Event:
    at, search = state.at, state.search
    stepped = search.has_ended & state.is_on_line
    in_place = search.has_ended & ~state.is_on_line & state.is_running
    end, beyond, estimate_failed = search.best, jnp.zeros_like(at.f), jnp.bool_(False)

    resumes = state.is_in(Phase.RESUMPTION)
    changed = _noise.differs(at.health, end.value, state.reading.value, setup.eps)
    is_new = in_place & (state.is_in(Phase.START) | (resumes & changed))
    resets = is_new | (in_place & resumes & (at.status >= 0))

    if setup.method.interpolate:
        is_sound = jnp.isfinite(end.value) & jnp.isfinite(end.slope) & (end.value <= line.ceiling)
        is_first_check = ~resumes & at.interpolated & (at.quadratic_run != _interpolation.BARRED)
        estimate_failed = in_place & is_first_check & ~is_sound
        lowest, fraction = _interpolation.minimum(line.start, end)
        end, beyond = _vectors.where(search.sufficed, (lowest, fraction - 1), (end, beyond))
    adopts = resets | (
        in_place & ~estimate_failed & (state.is_in(Phase.CHECK) | (at.status == RETRY))
    )
    end = end._replace(step=jnp.where(stepped, end.step, 0))
    return _Event(end, beyond, stepped, in_place, adopts, resets, is_new, estimate_failed)


def _move(setup: Setup, at: Iteration, event: _Event, gradient: Tree) -> tuple[Tree, Tree]:
    """The new x and g."""
    x = _search.point(setup, at, event.end.step)
    if setup.method.interpolate:
        x = _vectors.where(event.estimate_failed, setup.space.nearest(setup.origin), x)
        estimate = _vectors.add_scaled(gradient, event.beyond, _vectors.subtract(gradient, at.g))
        estimate = setup.space.estimated(estimate, gradient)
        gradient = _vectors.where(event.has_moved & (event.beyond != 0), estimate, gradient)
    return x, _vectors.where(event.has_moved | event.adopts, gradient, at.g)


def _measure(setup: Setup, x: Tree, g: Tree, p: StepProducts) -> tuple[Opening, Array]:
    """The sizes that a restart needs, and the norm of the stopping test."""
    vectors = (x, g) if setup.precondition.is_identity else (x, g, p.pg)
    has_own_scales = setup.is_cautious and _vectors.size(x) <= _MOST_OWN_SCALES
    relative = [jax.tree.map(_relative, vectors[-1], x)] if has_own_scales else []
    peaks = [peak.astype(p.gg.dtype) for peak in _vectors.peaks(*vectors, *relative)]
    size, pace = peaks[0], peaks[len(vectors) - 1]
    norm = peaks[1] if setup.norm == math.inf else _vectors.norm(g, setup.norm).astype(size.dtype)
    return Opening(size, pace, p.f_new, pace / peaks[-1] if relative else size), norm


def _relative(entries: Array, x: Array) -> Array:
    return jnp.where(x == 0, 0, entries / x)


def _update(
    setup: Setup, at: Iteration, line: Line, search: Search, event: _Event, p: StepProducts
) -> tuple[Iteration, Tree]:
    """The iterate after a step, or after an evaluation at x, and the extra vector of its d."""
    at = at._replace(nfev=at.nfev + jnp.where(event.has_ended, search.trials, 0))
    turned, extra = _step.turn(setup, at, line, search, p)
    memory = setup.direction.remember(event.stepped, turned.memory, at.memory)

    at = _vectors.where(event.adopts, _step.adopt(at, event.end, p.gg, event.resets), at)
    if setup.method.interpolate:
        at = _step.start_over(at, event.estimate_failed)
    at, turned = at._replace(memory=memory), turned._replace(memory=memory)
    return _vectors.where(event.stepped, turned, at), extra


def _stop_or_search(setup: Setup, state: State, sizes: Opening, g: Tree, has_moved: Array) -> State:
    """The state with its next phase, and with the search from its iterate begun."""
    at, found = state.at, Findings(sizes.size, has_moved, is_due_a_check=jnp.bool_(False))
    room = state.search.room  # The new one waits for the direction.
    reach = _search.reach(setup, at, sizes)
    reach = reach if at.memory is None else jnp.maximum(reach, at.first_step)
    search = _search.begin(_search.line_from(setup, at), reach, room)
    if setup.ends_by_curvature:
        trigger = _ending.trigger(
            setup, state, _ending.relative_sensitivity(at.x, g).astype(at.f.dtype)
        )
        found = found._replace(is_due_a_check=trigger.fires)
        search = search._replace(negligible=trigger.negligible)
    phase, status = _stopping.decide(setup, at, state.reading, found)
    step = jnp.where(phase == Phase.TRIAL.value, search.step, 0)
    return state._replace(search=search._replace(step=step), phase=phase, status=status)


def _with_direction(setup: Setup, state: State, p: StepProducts, extra: Tree) -> State:
    """Form the direction, which until here was only named by its weights."""
    heading = state.at.heading
    at = state.at._replace(heading=heading._replace(d=heading.d.form(p.pg, p.d, extra)))
    return state._replace(at=at, search=state.search._replace(room=_search.room(setup, at)))
