"""What a quadratic model says of an iterate: a minimum, a failure, or a direction to go on along.

docs/stopping.md states these criteria in formulas, under the same names.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._core import _ending, _noise, _search, _step, _vectors
from jaxcg._core._products import finite_or
from jaxcg._core._state import Iteration, Phase, Setup, State
from jaxcg._core._status import Status, any_holds, first_that_holds
from jaxcg._core._vectors import FEW_ROUNDINGS, Tree
from jaxcg._hessian._model import Centre, QuadraticModel, relative_change
from jaxcg.directions import SearchDirection

_DETERMINED = 0.01  # An unknown that can change by more than this, unnoticed, has no two digits.
_FREE_CHECKS = (
    8  # Newton steps converge in about as many. After them, checks may take half the time.
)


class Verdict(NamedTuple):
    """What the latest check found."""

    f_scale: Array
    value: Array
    newton_decrement: Array
    went_down: Array  # Whether the search after it was along negative curvature.
    nfev: Array
    checks: Array  # In this call.
    is_flat: Array


def before_any(iterate: Iteration) -> Verdict:
    """The record at the start of a call."""
    never, no = jnp.full_like(iterate.f, jnp.inf), jnp.bool_(False)
    return Verdict(iterate.f_scale, never, never, no, jnp.int32(0), jnp.int32(0), no)


def sensitivity(centre: Centre, sizes: Tree) -> Array:
    """Σ|gᵢsᵢ|: to first order, the most that f changes if each unknown changes by its s."""
    terms = jax.tree.map(lambda g, size: abs(g * size), centre.free(centre.g), sizes)
    return _vectors.sums(terms)[0].astype(centre.f.dtype)


def most_to_pass(setup: Setup, iterate: Iteration, centre: Centre) -> Array:
    """A Newton decrement above which `judge` finds no success."""
    small = centre.noise / setup.eps**0.5 + _ending.unwanted_decrease(iterate)
    return jnp.where(_ending.has_vanished(setup, iterate), jnp.inf, small)


def judge(
    setup: Setup, state: State, last: Verdict, centre: Centre, model: QuadraticModel, cost: Array
) -> tuple[State, Verdict]:
    """End the solve, or begin a search along the Newton step or down the negative curvature."""
    iterate, trigger, eps = state.iterate, state.trigger, setup.eps
    assert trigger is not None
    f, fall, noise = iterate.f, _ending.fall(iterate), centre.noise
    slope_terms = sensitivity(centre, centre.x)
    # With no finite Hessian, the solve's own prediction has to do.
    is_known = ~jnp.isnan(model.newton_decrement)
    decrement = jnp.where(is_known, model.newton_decrement, state.search.negligible)

    # 1. Nothing is left to gain.
    is_zero = _ending.has_vanished(setup, iterate)
    is_settled = is_known & (
        relative_change(model.newton_step, centre.sizes) <= _ending.settled(setup)
    )
    is_converged = (decrement <= noise + _ending.unwanted_decrease(iterate)) | (
        is_zero & is_settled
    )
    # 2. Or the search after the last check gained nothing, and little was promised.
    is_small = is_converged | (decrement <= eps**0.5 * (abs(f) + slope_terms))
    # Where f is noisy, so is its curvature, and a search would only find lucky values.
    goes_down = (model.lowest_curvature < 0) & is_small & (trigger.measured_noise == 0)
    is_stuck = ~(
        last.value * (ratio := iterate.f_scale / last.f_scale) - f > noise + trigger.measured_noise
    )
    is_stuck &= ~(decrement < last.newton_decrement * ratio / 2) & (last.went_down | ~goes_down)

    drifts = relative_change(model.newton_step, centre.generous_sizes) > _DETERMINED
    is_flat = model.is_flat | (drifts & (is_small | (decrement <= _DETERMINED * abs(f))))

    # 3. And no direction that the check left unresolved can hide a slope.
    is_level = (2 * slope_terms <= abs(f)) | ((f >= 0) & (f <= noise))
    is_trusted = (model.is_complete & ~is_flat) | is_level | (is_zero & is_settled)
    is_flat |= ~is_trusted
    succeeds = ((is_converged & ~goes_down) | (is_stuck & is_small)) & (is_trusted | is_zero)
    succeeds |= is_flat & ~goes_down & _began_at_zero(setup, iterate, centre, model)
    runs_away = ~is_level & (eps**0.5 * fall > abs(iterate.progress.start_value)) & is_flat

    searching = _search_from(setup, state, centre, model, goes_down, is_known)
    progress = iterate.progress
    # While searches fail, `_noise` has yet to say why.
    fails = is_stuck & ((progress.failed_searches == 0) | progress.has_given_up)
    fails |= ~(searching.iterate.direction.slope < 0)
    reasons: list[tuple[Array, int | Array]] = [
        (succeeds & (state.report.norm <= setup.limits.gtol), Status.CONVERGED),
        (succeeds, Status.CONVERGED_TO_ROUNDING),
        ((is_stuck | is_converged) & runs_away, Status.UNBOUNDED),
        (fails & progress.has_given_up, progress.failure),
        (fails, Status.PRECISION_LIMIT),
        (iterate.nit >= setup.limits.nit, Status.MAX_ITERATIONS),
        (_step.evaluations_left(setup, iterate) <= 0, Status.MAX_EVALUATIONS),
    ]
    ends = any_holds(reasons)
    # The next check waits until the decrease that this one found has all but been made.
    threshold = jnp.maximum(_ending.unwanted_decrease(iterate), eps**0.5 * decrement)
    wait = jnp.where(last.checks < _FREE_CHECKS, 0, cost)
    state = searching._replace(
        search=searching.search._replace(step=jnp.where(ends, 0, searching.search.step)),
        phase=jnp.where(ends, jnp.int32(Phase.DONE), Phase.SEARCH.value),
        status=first_that_holds(*reasons, otherwise=state.status),
        trigger=trigger._replace(threshold=threshold, earliest=iterate.nfev + wait),
    )
    return state, Verdict(
        iterate.f_scale, f, decrement, goes_down, iterate.nfev, last.checks + 1, is_flat & ends
    )


def _began_at_zero(
    setup: Setup, iterate: Iteration, centre: Centre, model: QuadraticModel
) -> Array:
    """Whether x has not moved, and f and g are only the rounding of terms that cancel."""
    moved = relative_change(_vectors.subtract(centre.x, centre.start), centre.sizes)
    largest = abs(iterate.progress.start_value) + abs(iterate.f) + sensitivity(centre, centre.sizes)
    return (moved <= setup.eps**0.5) & (largest <= FEW_ROUNDINGS * setup.eps * model.stiffness)


def _search_from(
    setup: Setup,
    state: State,
    centre: Centre,
    model: QuadraticModel,
    goes_down: Array,
    is_known: Array,
) -> State:
    """The state at the first trial along the Newton step, or along the negative curvature."""
    iterate, g = state.iterate, centre.free(centre.g)
    d = _vectors.where(goes_down, _downhill(centre, model.lowest_direction), model.newton_step)
    d = setup.space.feasible(centre.x, centre.g, _vectors.where(is_known, d, _vectors.scale(-1, g)))
    radius = _step.TRUSTED_SHARE / relative_change(d, centre.sizes).astype(iterate.f.dtype)
    # At a saddle the slope is 0, so the search is given that of the model's chord.
    to_zero = jnp.where(iterate.f == 0, jnp.inf, jnp.sqrt(abs(iterate.f / model.lowest_curvature)))
    descent = jnp.fmin(radius, to_zero)
    slope = _vectors.dot(g, d).astype(iterate.f.dtype)
    slope += jnp.where(goes_down, model.lowest_curvature * descent / 2, 0)
    first_step = jnp.where(goes_down, descent, jnp.where(is_known, 1, radius))

    # Rules for the next first trial expect a direction that falls as steeply as the gradient does.
    factor = jnp.where(goes_down | ~(iterate.gg > 0), first_step, finite_or(iterate.gg / -slope, 1))
    d = _vectors.scale(factor, d)
    scaled = setup.precondition.scale_step(d)
    iterate = iterate._replace(
        direction=SearchDirection(
            d, factor * slope, _vectors.dot(scaled, scaled).astype(slope.dtype)
        ),
        first_step=finite_or(first_step / factor, 1),
        must_restart=~(slope < 0),
        quadratic_run=jnp.int32(0),
        progress=iterate.progress._replace(failure=jnp.int32(_noise.NO_FAILURE)),
    )
    line, first_breakpoint = _step.line(setup, iterate), _step.first_breakpoint(setup, iterate)
    search = _search.begin(line, radius / factor, first_breakpoint)
    negligible = _ending.negligible_in_search(setup, iterate, sensitivity(centre, centre.x))
    return state._replace(iterate=iterate, search=search._replace(negligible=negligible))


def _downhill(centre: Centre, d: Tree) -> Tree:
    """The direction or its opposite: whichever a bound leaves more of, or else descends."""
    ahead, back = (centre.space.feasible(centre.x, centre.g, _vectors.scale(s, d)) for s in (1, -1))
    slope, ahead, back = _vectors.dots((centre.free(centre.g), d), (ahead, ahead), (back, back))
    is_ahead = jnp.where(ahead == back, slope <= 0, ahead > back)
    return _vectors.scale(jnp.where(is_ahead, 1, -1), d)
