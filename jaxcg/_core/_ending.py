"""Ending a solve that was given no tolerance: a trigger, a check by curvature, and one probe.

When the next step promises next to nothing, the solve is suspended, and its driver finds the
`Curvature` at x. It ends if a Newton step would gain no more than rounding hides and no direction
curves down. Otherwise it searches along that step or that direction, and goes on.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._core import _search, _step, _vectors
from jaxcg._core._products import finite_or
from jaxcg._core._state import Checks, Iteration, Phase, Setup, State
from jaxcg._core._status import Status, first_that_holds
from jaxcg._core._vectors import Tree
from jaxcg._hessian import _site, _whole
from jaxcg._hessian._site import ROUNDINGS, Curvature, Site
from jaxcg.directions import SearchDirection

RUNNING = -1
_DIGITS = 1e-10  # With a small gradient, ten digits of f will do: x then has about five or more.
_NOISE_MARGIN = 100  # A rise across a short bracket understates the noise over a whole step.
_DETERMINED = 0.01  # An unknown that can change by more than this, unnoticed, has no two digits.


class Trigger(NamedTuple):
    """What an iterate's own scalars say."""

    fires: Array
    negligible: Array  # A gain that is not worth a search's trials.


def before_any_check(like: Array) -> Checks:
    """The record at the start of a call."""
    never, count, no = jnp.full_like(like, jnp.inf), jnp.int32(0), jnp.bool_(False)
    return Checks(jnp.zeros_like(like), never, never, never, no, count, count, no)


def relative_sensitivity(x: Tree, g: Tree) -> Array:
    """Σ |g x|: to first order, the most that f changes if each unknown does by its own size."""
    return _vectors.total(jax.tree.leaves(jax.tree.map(lambda x, g: jnp.sum(abs(x * g)), x, g)), x)


def take_note(setup: Setup, state: State, search: _search.Search, stepped: Array) -> State:
    """Keep the noise that a search has met, before the next one replaces it."""
    checks = state.checks
    assert checks is not None
    excess = jnp.maximum(search.bracket.jump - ROUNDINGS * setup.eps * abs(state.iterate.f), 0)
    jitter = jnp.where(search.accepted_step > 0, 0, _NOISE_MARGIN * excess)
    return state._replace(checks=checks._replace(jitter=jnp.where(stepped, jitter, checks.jitter)))


def trigger(setup: Setup, state: State, sensitivity: Array) -> Trigger:
    """Whether to check this iterate, given its `relative_sensitivity`."""
    assert state.checks is not None
    iterate, eps = state.iterate, setup.eps
    fallen, promised = _fallen(iterate), _promised(iterate)
    # A constant added to f must not end the solve early, so its fall counts if that is smaller.
    height = jnp.where(
        fallen > ROUNDINGS * eps * abs(iterate.f),
        jnp.minimum(abs(iterate.f), fallen),
        abs(iterate.f),
    )
    # A slow solve gains little in each step, and may have as many before it as behind it.
    steps = (iterate.nit + 1).astype(iterate.f.dtype)
    stalls = (promised <= eps * (height / steps + sensitivity)) | (
        iterate.progress.failed_searches > 0
    )
    # A small gradient is not enough, since a sketch may find less than the next step alone gains.
    # A whole Hessian is too dear to form in vain, and so waits for all the steps to come.
    to_come = promised * (steps if _vectors.real_size(iterate.x) <= _whole.MOST_ROWS else 1)
    is_small = to_come <= jnp.maximum(_DIGITS * height, eps * fallen)
    is_small &= promised * steps <= state.checks.threshold
    # A start where f is level, or nearly 0, to half of its digits may be an earlier answer.
    is_level = (sensitivity > 0) & (
        (sensitivity <= eps**0.5 * abs(iterate.f))
        | ((iterate.f > 0) & (iterate.f <= eps**0.5 * sensitivity))
    )
    stalls |= (iterate.nit == 0) & is_level
    fires = (
        stalls
        | (state.checks.jitter > 0)
        | iterate.progress.has_given_up
        | (is_small & _passes(setup, state))
    )
    # Curvature has nothing to add on a fall without end, or a preconditioner that is not positive.
    fires &= (iterate.progress.failure != Status.UNBOUNDED.value) & ~(iterate.gg < 0)
    return Trigger(fires, eps * (height + ROUNDINGS * sensitivity))


def site(setup: Setup, state: State, start: Tree) -> Site:
    """Where the check is made. `start` is x at the beginning of the call."""
    iterate = state.iterate
    return Site(iterate.x, iterate.f, iterate.g, _site.magnitudes(iterate.x, start), setup.space)


def noise(setup: Setup, state: State) -> Array:
    """The change in f that rounding it, and rounding x, can hide; or the noise that f shows.

    Noise in the first third of its digits is more likely to be a wrong gradient.
    """
    assert state.checks is not None
    shown = jnp.minimum(state.checks.jitter, setup.eps ** (1 / 3) * abs(state.iterate.f))
    return jnp.maximum(ROUNDINGS * setup.eps * _scale(setup, state), shown)


def decide(setup: Setup, state: State, where: Site, found: Curvature, is_whole: Array) -> State:
    """End a suspended solve, or begin a probe."""
    iterate, last, passes = state.iterate, state.checks, _passes(setup, state)
    assert last is not None
    # With no finite Hessian, the solve's own evidence has to do.
    is_known = ~jnp.isnan(found.newton_gain)
    gain = jnp.where(is_known, found.newton_gain, jnp.where(passes, 0, _promised(iterate)))

    # Where f and x both tend to 0, the way that the solve has come is the only scale left. A
    # sketch could not vouch for all the digits of x, so it is asked for half.
    floor = setup.eps * jnp.where(is_whole, setup.eps, 1) * _fallen(iterate)
    hidden = noise(setup, state)
    enough = _DIGITS * jnp.minimum(abs(iterate.f), _fallen(iterate)) + ROUNDINGS * floor
    is_spent = gain <= hidden + jnp.where(passes, enough, 0)
    extent = where.extent(found.newton_step)
    is_spent |= passes & is_whole & is_known & (extent <= _vectors.SUM_ROUNDINGS * setup.eps)
    is_faint = is_spent | (gain <= setup.eps**0.5 * _scale(setup, state))
    # Where f is noisy, so is its curvature, and a search would only find lucky values.
    goes_down = (found.lowest < 0) & is_faint & (last.jitter == 0)
    is_stuck = ~(last.value - iterate.f > hidden + last.jitter) & ~(gain < last.gain / 2)
    is_stuck &= last.went_down | ~goes_down

    drifts = (where.generous().extent(found.newton_step) > _DETERMINED) & (
        is_faint | (gain <= _DETERMINED * abs(iterate.f))
    )
    is_flat = found.is_flat | drifts
    is_resolved = is_whole & is_known & ~is_flat
    has_arrived = (is_spent & ~goes_down) | (is_stuck & is_faint)
    has_arrived &= (passes | is_resolved | _is_level(setup, state)) & ~_is_lost(setup, state)

    probing = _probe(setup, state, where, found, goes_down, is_known)
    # While searches fail, `_health` has yet to say why.
    has_failed = is_stuck & (
        (iterate.progress.failed_searches == 0) | iterate.progress.has_given_up
    )
    status = first_that_holds(
        (has_arrived & passes, Status.CONVERGED),
        (has_arrived, Status.CONVERGED_TO_ROUNDING),
        (has_failed & iterate.progress.has_given_up, iterate.progress.failure),
        (has_failed | ~(probing.iterate.direction.slope < 0), Status.PRECISION_LIMIT),
        (iterate.nit >= setup.limits.nit, Status.MAX_ITERATIONS),
        (_step.evaluations_left(setup, iterate) <= 0, Status.MAX_EVALUATIONS),
        otherwise=RUNNING,
    )
    goes_on = status == RUNNING
    threshold = jnp.maximum(enough, setup.eps**0.5 * gain)
    checks = Checks(
        last.jitter,
        iterate.f,
        gain,
        threshold,
        goes_down,
        iterate.nfev,
        last.nhev,
        is_flat & ~goes_on,
    )
    # A solve that ends keeps the probe as its direction, so the old one need not outlive the check.
    phase = jnp.where(goes_on, probing.phase, Phase.DONE.value)
    search = probing.search._replace(step=jnp.where(goes_on, probing.search.step, 0))
    return probing._replace(search=search, phase=phase, status=status, checks=checks)


def _is_level(setup: Setup, state: State) -> Array:
    """Whether little could be gained along a direction that the check cannot resolve.

    That is so if rounding x disturbs f no more than rounding f does, or if f is as good as 0.
    """
    f, sensitivity = state.iterate.f, _sensitivity_at(setup, state)
    return (sensitivity <= abs(f)) | ((f >= 0) & (f <= noise(setup, state)))


def _is_lost(setup: Setup, state: State) -> Array:
    """Whether the gradient has grown until rounding hides all that was gained."""
    has_grown = setup.eps**0.5 * state.report.norm > state.report.initial_norm
    return has_grown & (noise(setup, state) > _fallen(state.iterate))


def is_suspended(state: State) -> Array:
    """Whether the solve waits for a check."""
    return state.is_in(Phase.CHECK)


def _probe(
    setup: Setup, state: State, where: Site, found: Curvature, goes_down: Array, is_known: Array
) -> State:
    """The state at the first trial along the Newton step, or along the negative curvature."""
    iterate, g = state.iterate, where.free(where.g)
    d = _vectors.where(goes_down, _downhill(where, found), found.newton_step)
    d = where.feasible(_vectors.where(is_known, d, _vectors.scale(-1, g)))
    reach = _step.TRUSTED_SHARE / where.extent(d)
    slope = _vectors.dot(g, d).astype(iterate.f.dtype)
    # At a saddle the slope is 0, so the search is given that of the model's chord.
    descent = jnp.fmin(
        reach, jnp.where(iterate.f == 0, jnp.inf, jnp.sqrt(abs(iterate.f / found.lowest)))
    )
    slope += jnp.where(goes_down, found.lowest * descent / 2, 0)
    first_step = jnp.where(goes_down, descent, jnp.where(is_known, 1, reach))

    # Rules for the next first trial expect a direction that falls as steeply as the gradient does.
    factor = jnp.where(goes_down | ~(iterate.gg > 0), first_step, finite_or(iterate.gg / -slope, 1))
    d = _vectors.scale(factor, d)
    scaled = setup.precondition.scale_step(d)
    iterate = iterate._replace(
        direction=SearchDirection(
            d, factor * slope, _vectors.dot(scaled, scaled).astype(slope.dtype)
        ),
        first_step=finite_or(first_step / factor, 1),
        quadratic_run=jnp.int32(0),
        must_restart=~(slope < 0),
        progress=iterate.progress._replace(failure=jnp.int32(0)),
    )
    search = _search.begin(
        _step.line(setup, iterate), reach / factor, _step.first_breakpoint(setup, iterate)
    )
    search = search._replace(negligible=state.search.negligible)
    return state._replace(
        iterate=iterate, search=search, phase=jnp.int32(Phase.SEARCH), status=jnp.int32(RUNNING)
    )


def _downhill(where: Site, found: Curvature) -> Tree:
    """The direction of negative curvature, with the sign that descends or that a bound leaves."""
    d = found.lowest_direction
    ahead, back = (where.feasible(_vectors.scale(sign, d)) for sign in (1, -1))
    slope, ahead, back = _vectors.dots((where.free(where.g), d), (ahead, ahead), (back, back))
    is_ahead = jnp.where(ahead == back, slope <= 0, ahead > back)
    return _vectors.scale(jnp.where(is_ahead, 1, -1), d)


def _sensitivity_at(setup: Setup, state: State) -> Array:
    iterate = state.iterate
    return relative_sensitivity(
        iterate.x, setup.space.free(iterate.x, iterate.g, iterate.g)
    ).astype(iterate.f.dtype)


def _scale(setup: Setup, state: State) -> Array:
    return abs(state.iterate.f) + _sensitivity_at(setup, state)


def _promised(iterate: Iteration) -> Array:
    """What the next search gains, if its first trial is exact."""
    return -iterate.direction.slope * iterate.first_step / 2


def _passes(setup: Setup, state: State) -> Array:
    return state.report.norm <= setup.limits.gtol


def _fallen(iterate: Iteration) -> Array:
    return jnp.maximum(iterate.progress.start_value - iterate.f, 0)
