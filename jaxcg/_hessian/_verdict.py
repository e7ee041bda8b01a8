"""What a quadratic model says of an iterate: a minimum, a failure, or a direction to go on along.

docs/stopping.md states these criteria in formulas, under the same names.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._core import _advance, _ending, _step, _stopping, _vectors
from jaxcg._core._state import NO_LIMIT, Iteration, Phase, Setup, State
from jaxcg._core._status import Status, any_holds, first_that_holds
from jaxcg._core._vectors import FEW_ROUNDINGS, SUM_ROUNDINGS, Tree
from jaxcg._hessian._check_model import Centre, QuadraticModel

_DETERMINED = 0.01  # An unknown that can change by more than this, unnoticed, has no two digits.
# Newton steps converge in about as many. After them, checks may take half the time.
_FREE_CHECKS = 8
_STALLS_IN_A_VALLEY = 4  # There, each Newton step may gain less than the noise, and many gain much.


class Stall(NamedTuple):
    """What the checks have found since f last fell by more than the noise."""

    f_scale: Array
    value: Array  # At the first of them.
    least_decrement: Array
    has_met_saddle: Array
    count: Array  # type: ignore[assignment]  # Of those since, in a row, that found nothing new.


class Verdict(NamedTuple):
    """What the latest check found."""

    stall: Stall
    zero_since: Array  # The count of evaluations since which every check has found f to be zero.
    nfev: Array
    checks: Array  # In this call.
    is_flat: Array


def before_any(iterate: Iteration) -> Verdict:
    """The record at the start of a call."""
    never, no, count = jnp.full_like(iterate.f, jnp.inf), jnp.bool_(False), jnp.int32(0)
    stall = Stall(iterate.f_scale, never, never, no, count)
    return Verdict(stall, count + NO_LIMIT, count, count, no)


def _stall_after(last: Stall, now: Stall, noise: Array) -> Stall:
    """Each kind of news can come only so often without a fall, so a solve that stays put ends."""
    ratio = now.f_scale / last.f_scale
    value, least = last.value * ratio, last.least_decrement * ratio
    is_news = (now.least_decrement < least / 2) | (now.has_met_saddle & ~last.has_met_saddle)
    longer = now._replace(
        value=value,
        least_decrement=jnp.fmin(least, now.least_decrement),
        has_met_saddle=last.has_met_saddle | now.has_met_saddle,
        count=jnp.where(is_news, 0, last.count + 1),
    )
    return _vectors.where(value - now.value > noise, now, longer)


def most_to_pass(setup: Setup, iterate: Iteration, centre: Centre) -> Array:
    """A Newton decrement above which there is no success."""
    small = centre.noise / setup.eps**0.5 + _ending.unwanted_decrease(iterate)
    return jnp.where(_ending.has_vanished(iterate), jnp.inf, small)


class _Measures(NamedTuple):
    """All that the criteria need of the vectors. s are the sizes, and p is the Newton step."""

    slope: Array  # Σ|gᵢsᵢ|
    stiffness: Array  # Σ Hᵢᵢsᵢ²: the terms that may cancel in f.
    own_stiffness: Array  # Σ Hᵢᵢxᵢ²
    gradient: Array  # Σ gᵢ²/Hᵢᵢ
    remainder: Array  # max |xᵢ|/sᵢ
    travel: Array  # The same for the change in x since the start,
    step: Array  # and for p, with `Centre.generous_sizes`.
    unsettled: Array  # max |pᵢ| over the change that counts as none. See `Criteria.is_settled`.


def _measure(setup: Setup, centre: Centre, model: QuadraticModel) -> _Measures:
    # The start gives an unknown a size only if the model takes all of f away, as at a zero.
    takes_all = FEW_ROUNDINGS * model.newton_decrement >= abs(centre.f)
    of_start = jnp.where(takes_all, _ending.zero_share(setup), 0)

    def terms(x: Array, g: Array, size: Array, h: Array) -> tuple[Array, ...]:
        x, g = abs(x), abs(g)
        return g * size, h * size * size, h * x * x, jnp.where(h > 0, g / h * g, 0)

    def shares(x: Array, start: Array, p: Array, size: Array, wide: Array) -> tuple[Array, ...]:
        none = jnp.maximum(_ending.settled(setup) * abs(x), of_start.astype(size.dtype) * size)
        return x / size, (x - start) / size, p / wide, jnp.where(p == 0, 0, p / none)

    def each(function: object, *trees: Tree) -> list[Tree]:
        return [jax.tree.map(lambda *a, k=k: function(*a)[k], *trees) for k in range(4)]  # type: ignore[operator]

    x, sizes = centre.x, centre.sizes
    sums = _vectors.sums(*each(terms, x, centre.free(centre.g), sizes, model.diagonal))
    steps = each(shares, x, centre.start, model.newton_step, sizes, centre.generous_sizes)
    return _Measures(*(a.astype(centre.f.dtype) for a in [*sums, *_vectors.max_norms(*steps)]))


class Criteria(NamedTuple):
    """The answers to all the questions that are asked of one iterate."""

    decrement: Array
    is_minimum: Array
    is_saddle: Array
    is_flat: Array
    is_level: Array
    stall: Stall
    is_stuck: Array
    is_close: Array
    is_running_off: Array
    is_worth_polishing: Array
    zero_since: Array


def criteria(
    setup: Setup, state: State, last: Verdict, centre: Centre, model: QuadraticModel
) -> Criteria:
    """Put the questions."""
    iterate, report, eps, f = state.iterate, state.report, setup.eps, centre.f
    seen, has_vanished = _measure(setup, centre, model), _ending.has_vanished(iterate)

    # Where H is not finite, it is taken to change f by its own height over the size of x.
    guess = jnp.where(seen.slope > 0, seen.slope / _ending.height(setup, iterate) * seen.slope, 0)
    is_known = ~jnp.isnan(model.newton_decrement)
    decrement = jnp.where(is_known, model.newton_decrement, guess / 2)
    is_nothing = decrement <= centre.noise + _ending.unwanted_decrease(iterate)
    # Beside a curved line of minima, the curvature along it is the relative distance from it.
    resolution = FEW_ROUNDINGS * jnp.fmin(jnp.sqrt(seen.gradient / seen.own_stiffness), eps**0.5)
    is_singular = is_known & (model.is_flat | (model.weakest <= resolution))

    # Where f tends to 0 its digits never settle, so those of x must. They do at a kink too, but
    # there no curvature is resolved, and the gradient does not fall as the square root of f.
    has_flattened = report.norm <= SUM_ROUNDINGS * eps * report.initial_norm
    has_eased = has_flattened | (report.norm <= _ending.DIGITS**0.5 * report.initial_norm)
    # What a truncated step leaves of f may lie along a softer direction, and so be further away.
    unexplained = jnp.where(model.is_complete, 1, jnp.fmax(abs(f) / decrement, 1))
    is_still = seen.unsettled * unexplained <= 1
    is_settled = has_vanished & is_known & is_still & (has_eased | ~is_singular)
    is_converged = is_nothing | is_settled
    is_close = is_converged | (decrement <= eps**0.5 * (abs(f) + centre.sensitivity))

    # Where f is noisy so is its curvature, and a search would find only lucky values.
    is_saddle = is_close & is_known & (model.weakest < -resolution) & (centre.latest_noise == 0)
    gains_little = is_close | (decrement <= _DETERMINED * abs(f))
    is_flat = is_singular | ((seen.step > _DETERMINED) & gains_little)
    is_resolved = model.is_complete & is_known & ~is_flat

    # In a narrow valley rounding x disturbs f, by eps Σ|gᵢxᵢ|, far more than rounding f does. A
    # direction that the check left unresolved may then hide any slope.
    is_level = is_resolved | is_settled | ((f >= 0) & (f <= centre.noise))
    is_level |= centre.sensitivity <= max(1 / 2, _ending.DIGITS / eps) * abs(f)

    now = Stall(iterate.f_scale, f, decrement, is_saddle, jnp.int32(0))
    stall = _stall_after(last.stall, now, centre.noise + centre.latest_noise)
    is_stuck = stall.count >= jnp.where(is_level, 1, _STALLS_IN_A_VALLEY)

    # A vast fall of f may show only that the start was bad, so the gradient must agree.
    is_credible = is_level | (has_flattened & (has_vanished | is_stuck))
    has_arrived = is_credible & ((is_converged & ~is_saddle) | (is_stuck & is_close))

    # At a singular zero, x gains its digits ever more slowly. f is zero once it is the square of
    # x's eighth digit, and the rest may then take as many evaluations again.
    terms = jnp.where(seen.remainder <= _DETERMINED, seen.stiffness, seen.own_stiffness)
    is_zero = is_known & has_eased & _ending.is_zero_beside(iterate, terms)
    zero_since = jnp.where(is_zero, jnp.minimum(last.zero_since, iterate.nfev), NO_LIMIT)
    stays_zero = is_zero & (is_stuck | (zero_since <= iterate.nfev // 2))
    # On a valley's floor, f and g are from the start only the rounding of terms that cancel.
    values = abs(iterate.progress.start_value) + abs(f) + seen.slope
    began_on_a_floor = is_flat & ~is_saddle & (seen.travel <= eps**0.5)
    began_on_a_floor &= values <= FEW_ROUNDINGS * eps * seen.stiffness
    is_minimum = has_arrived | stays_zero | began_on_a_floor

    # Along a straight fall Σ|gᵢxᵢ| is at least |f|.
    is_steep = (2 * centre.sensitivity > abs(f)) & ~is_resolved
    # The gradient has far more digits than a difference of f, so one more step improves x.
    is_useful = ((seen.unsettled > 1) | ~is_nothing) & (iterate.nit > 0)
    is_sound = model.is_complete & is_known & (seen.step <= _DETERMINED)
    return Criteria(
        decrement=decrement,
        is_minimum=is_minimum,
        is_saddle=is_saddle,
        is_flat=is_flat | (is_minimum & ~(has_arrived & is_level)),
        is_level=is_level,
        stall=stall,
        is_stuck=is_stuck,
        is_close=is_close,
        is_running_off=_ending.is_far_below(setup, iterate) & (seen.travel > 1 / 2) & is_steep,
        is_worth_polishing=has_arrived & is_level & is_sound & is_useful,
        zero_since=zero_since,
    )


def judge(
    setup: Setup,
    state: State,
    last: Verdict,
    centre: Centre,
    model: QuadraticModel,
    found: Criteria,
    cost: Array,
) -> tuple[State, Verdict]:
    """End the solve, or begin a search. `cost` is the count of this check's evaluations."""
    iterate, progress, trigger = state.iterate, state.iterate.progress, state.trigger
    assert trigger is not None
    searching = _search_from(setup, state, centre, model, found.is_saddle)

    # While searches are failing, `_noise` has yet to say why.
    fails = found.is_stuck & ((progress.failed_searches == 0) | progress.has_given_up)
    fails |= ~(searching.iterate.direction.slope < 0)
    reasons: list[tuple[Array, int | Array]] = [
        (found.is_running_off & (found.is_stuck | found.is_close | fails), Status.UNBOUNDED),
        (found.is_minimum, _stopping.success(setup, state.report)),
        (fails & progress.has_given_up, progress.failure),
        (fails, Status.PRECISION_LIMIT),
        (iterate.nit >= setup.limits.nit, Status.MAX_ITERATIONS),
        (_step.evaluations_left(setup, iterate) <= 0, Status.MAX_EVALUATIONS),
    ]
    has_room = (iterate.nit < setup.limits.nit) & (_step.evaluations_left(setup, iterate) > 2)
    polishes = found.is_worth_polishing & has_room & ~fails
    ends = any_holds(reasons) & ~polishes
    trigger = trigger._replace(
        has_passed=polishes,
        # The next check waits until the decrease that this one found has all but been made.
        threshold=jnp.maximum(_ending.unwanted_decrease(iterate), setup.eps**0.5 * found.decrement),
        earliest=iterate.nfev + jnp.where(last.checks < _FREE_CHECKS, 0, cost),
        deadline=2 * jnp.minimum(found.zero_since, iterate.nfev),
    )
    # A later call that resumes from here gets the patience of a new solve.
    patient = searching.iterate.progress._replace(
        failed_searches=jnp.int32(0), best_nfev=iterate.nfev
    )
    progress = _vectors.where(ends, patient, searching.iterate.progress)
    state = searching._replace(
        iterate=searching.iterate._replace(progress=progress),
        search=searching.search._replace(step=jnp.where(ends, 0, searching.search.step)),
        phase=jnp.where(ends, jnp.int32(Phase.DONE), Phase.SEARCH.value),
        status=first_that_holds(*reasons, otherwise=state.status),
        trigger=trigger,
    )
    is_flat = (ends | polishes) & found.is_flat
    return state, Verdict(found.stall, found.zero_since, iterate.nfev, last.checks + 1, is_flat)


def _search_from(
    setup: Setup, state: State, centre: Centre, model: QuadraticModel, is_saddle: Array
) -> State:
    """The state at the first trial along the Newton step, or along the negative curvature."""
    iterate, g = state.iterate, centre.free(centre.g)
    is_known = ~jnp.isnan(model.newton_decrement)
    d = _vectors.where(is_saddle, _downhill(centre, model.weakest_direction), model.newton_step)
    d = setup.space.feasible(centre.x, centre.g, _vectors.where(is_known, d, _vectors.scale(-1, g)))
    change = _vectors.max_norm(jax.tree.map(jnp.divide, d, centre.sizes)).astype(iterate.f.dtype)
    radius, curvature = _step.TRUSTED_SHARE / change, model.weakest_curvature
    # At a saddle the slope is 0, so the search is given that of the model's chord.
    descent = jnp.fmin(
        radius, jnp.where(iterate.f == 0, jnp.inf, jnp.sqrt(abs(iterate.f / curvature)))
    )
    slope = _vectors.dot(g, d).astype(iterate.f.dtype)
    slope += jnp.where(is_saddle, curvature * descent / 2, 0)
    first_step = jnp.where(is_saddle, descent, jnp.where(is_known, 1, radius))

    state = _advance.redirect(setup, state, d, slope, first_step, radius, is_saddle)
    negligible = _ending.negligible_in_search(setup, iterate, centre.sensitivity)
    return state._replace(search=state.search._replace(negligible=negligible))


def _downhill(centre: Centre, d: Tree) -> Tree:
    """The direction or its opposite: whichever a bound leaves more of, or else descends."""
    ahead, back = (centre.space.feasible(centre.x, centre.g, _vectors.scale(s, d)) for s in (1, -1))
    slope, ahead, back = _vectors.dots((centre.free(centre.g), d), (ahead, ahead), (back, back))
    is_ahead = jnp.where(ahead == back, slope <= 0, ahead > back)
    return _vectors.scale(jnp.where(is_ahead, 1, -1), d)
