"""What a quadratic model says of an iterate.

docs/stopping.md states these criteria in formulas. `examine` computes the rows of its first table,
and then the conditions of its second.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._core import _ending, _vectors
from jaxcg._core._state import NO_LIMIT, Iteration, Setup, State
from jaxcg._core._vectors import FEW_ROUNDINGS, SUM_ROUNDINGS, Tree
from jaxcg._hessian._check_model import Centre, QuadraticModel

_SMALL = 0.01  # A share of x, f or H that leaves its first two digits alone.
_STALLS_IN_A_VALLEY = 4  # There, each Newton step may gain less than the noise, and many gain much.


class Past(NamedTuple):
    """What the checks so far have found."""

    f_scale: Array
    measured_noise: Array  # At the last of them.
    zero_since: Array  # The count of evaluations since which all have found f to be zero.
    # The rest is of those since f last fell by more than the noise.
    value: Array  # At the first.
    least_decrement: Array
    has_met_saddle: Array
    stalls: Array  # How many in a row have found nothing new.


def no_past(iterate: Iteration) -> Past:
    """The record before any check."""
    zero, count, no = jnp.zeros_like(iterate.f), jnp.int32(0), jnp.bool_(False)
    return Past(iterate.f_scale, zero, count + NO_LIMIT, zero + jnp.inf, zero + jnp.inf, no, count)


def _joined(past: Past, now: Past, noise: Array) -> Past:
    """Each kind of news can come only so often without a fall, so a solve that stays put ends."""
    ratio = now.f_scale / past.f_scale
    value, least = past.value * ratio, past.least_decrement * ratio
    is_news = (now.least_decrement < least / 2) | (now.has_met_saddle & ~past.has_met_saddle)
    stalled = now._replace(
        value=value,
        least_decrement=jnp.fmin(least, now.least_decrement),
        has_met_saddle=past.has_met_saddle | now.has_met_saddle,
        stalls=jnp.where(is_news, 0, past.stalls + 1),
    )
    return _vectors.where(value - now.value > noise, now, stalled)


def noise_nearby(past: Past, iterate: Iteration) -> Array:
    """The measured noise of the last check, unless f has since fallen by a hundred times that."""
    ratio = iterate.f_scale / past.f_scale
    noise = past.measured_noise * ratio
    return jnp.where(_SMALL * (past.value * ratio - iterate.f) <= noise, noise, 0)


def most_to_pass(setup: Setup, iterate: Iteration, centre: Centre) -> Array:
    """A Newton decrement above which x is not close, and so needs no search for a saddle."""
    small = centre.noise / setup.eps**0.5 + _ending.unwanted_decrease(iterate)
    return jnp.where(_ending.has_vanished(iterate), jnp.inf, small)


class _Measures(NamedTuple):
    """All that the criteria need of the vectors. s are the sizes, and p is the Newton step."""

    slope: Array  # Σ|gᵢsᵢ|
    stiffness: Array  # Σ Hᵢᵢsᵢ²: the terms that may cancel in f.
    own_stiffness: Array  # Σ Hᵢᵢxᵢ²
    local_stiffness: Array  # The same over `QuadraticModel.scales`, up to the generous sizes.
    scaled_gg: Array  # Σ gᵢ²/Hᵢᵢ
    remainder: Array  # max |xᵢ|/sᵢ
    travel: Array  # The same for the change in x since the start,
    step: Array  # and for p, with `Centre.generous_sizes`.
    unsettled: Array  # The most that |pᵢ| is of a change that counts as none.


def _measure(setup: Setup, centre: Centre, model: QuadraticModel) -> _Measures:
    # The start gives an unknown a size only if the model takes all of f away, as at a zero.
    takes_all = FEW_ROUNDINGS * model.newton_decrement >= abs(centre.f)
    of_x, of_start = (
        _ending.settled_share(setup),
        jnp.where(takes_all, _ending.zero_share(setup), 0),
    )

    def unsettled(p: Array, x: Array, start: Array, size: Array) -> Array:
        none = jnp.maximum(of_x * abs(x), of_start.astype(size.dtype) * size)
        return jnp.where((p == 0) | (abs(x) < of_x**2 * abs(start)), 0, p / none)

    def by_diagonal(vector: Tree) -> Tree:
        return jax.tree.map(lambda h, v: h * abs(v) * abs(v), model.diagonal, vector)

    x, g, p, sizes = centre.x, centre.free(centre.g), model.newton_step, centre.sizes
    sums = _vectors.sums(
        jax.tree.map(lambda g, size: abs(g) * size, g, sizes),
        by_diagonal(sizes),
        by_diagonal(x),
        by_diagonal(jax.tree.map(jnp.minimum, centre.generous_sizes, model.scales)),
        jax.tree.map(lambda h, g: jnp.where(h > 0, abs(g) / h * abs(g), 0), model.diagonal, g),
    )
    wide = jax.tree.map(
        lambda size, scale: jnp.maximum(size, jnp.minimum(scale, 1)),
        centre.generous_sizes,
        model.scales,
    )
    pairs = (x, sizes), (_vectors.subtract(x, centre.start), sizes), (p, wide)
    shares = [jax.tree.map(jnp.divide, *pair) for pair in pairs]
    maxima = _vectors.max_norms(*shares, jax.tree.map(unsettled, p, x, centre.start, sizes))
    return _Measures(*(a.astype(centre.f.dtype) for a in [*sums, *maxima]))


class Criteria(NamedTuple):
    """The answers that a verdict acts on."""

    decrement: Array
    is_close: Array
    is_saddle: Array
    is_flat: Array
    is_level: Array
    is_stuck: Array
    is_minimum: Array
    is_running_off: Array
    is_worth_polishing: Array
    past: Past


def examine(
    setup: Setup, state: State, past: Past, centre: Centre, model: QuadraticModel
) -> Criteria:
    """Ask how much is left to gain, how far the model can be believed, and whether x is stuck."""
    iterate, report, eps, f = state.iterate, state.report, setup.eps, centre.f
    seen, has_vanished = _measure(setup, centre, model), _ending.has_vanished(iterate)

    # 1. What is left to gain.
    # Where H is not finite, it is taken to change f by its own height over the size of x.
    guess = jnp.where(seen.slope > 0, seen.slope / _ending.height(setup, iterate) * seen.slope, 0)
    is_known = ~jnp.isnan(model.newton_decrement)
    decrement = jnp.where(is_known, model.newton_decrement, guess / 2)
    gains_nothing = decrement <= centre.noise + _ending.unwanted_decrease(iterate)
    # Beside a curved line of minima, the curvature along it is the relative distance from it.
    resolution = FEW_ROUNDINGS * jnp.fmin(jnp.sqrt(seen.scaled_gg / seen.own_stiffness), eps**0.5)
    is_singular = is_known & (model.is_flat | (model.weakest <= resolution))
    # Where f tends to 0 its digits never settle, so those of x must. What a truncated step leaves
    # of f may lie along a softer direction, and so be that much further away.
    unexplained = jnp.where(model.is_complete, 1, jnp.fmax(abs(f) / decrement, 1))
    is_still = is_known & (seen.unsettled * unexplained <= 1)
    # At a kink x settles too. But no curvature is resolved there, and the gradient stays large.
    has_flattened = report.norm <= SUM_ROUNDINGS * eps * report.initial_norm
    has_eased = has_flattened | (report.norm <= _ending.settled_share(setup) * report.initial_norm)
    is_settled = has_vanished & is_still & (has_eased | ~is_singular)
    is_converged = gains_nothing | is_settled
    is_close = is_converged | (decrement <= eps**0.5 * (abs(f) + centre.sensitivity))

    # 2. What the model may have missed.
    moves_far, gains_little = seen.step > _SMALL, decrement <= _SMALL * abs(f)
    is_flat = is_singular | (moves_far & (is_close | gains_little))
    is_whole = model.is_complete & is_known
    is_resolved = is_whole & ~is_flat
    # In a narrow valley rounding x disturbs f, by eps Σ|gᵢxᵢ|, far more than rounding f does. A
    # direction that the check left unresolved may then hide any slope.
    is_level = is_resolved | is_settled | ((f >= 0) & (f <= centre.noise))
    is_level |= centre.sensitivity <= max(1 / 2, _ending.DIGITS / eps) * abs(f)

    # 3. Whether f is as good as 0. The start sizes its terms only if x tends to 0 too.
    terms = jnp.where(seen.remainder <= _SMALL, seen.stiffness, seen.own_stiffness)
    is_zero = is_known & has_eased & _ending.is_zero_beside(iterate, terms)
    # On a valley's floor, f and g are from the start only the rounding of terms that cancel.
    values = abs(iterate.progress.start_value) + abs(f) + seen.slope
    is_on_a_floor = is_flat & (seen.travel <= eps**0.5)
    is_on_a_floor &= values <= FEW_ROUNDINGS * eps * seen.stiffness

    # 4. Whether a way down is left. Along curvature that is within the noise of f, a search would
    # find only lucky values.
    curves_down = (model.weakest < -resolution) & (model.weakest_curvature < -centre.measured_noise)
    curves_down &= is_known
    is_saddle = curves_down & (is_close | is_zero | is_on_a_floor)
    since = jnp.where(is_zero, jnp.minimum(past.zero_since, iterate.nfev), NO_LIMIT)
    now = Past(iterate.f_scale, centre.measured_noise, since, f, decrement, is_saddle, jnp.int32(0))
    past = _joined(past, now, centre.noise + centre.measured_noise)
    is_strong_saddle = is_saddle & (model.weakest < -_SMALL)
    is_stuck = past.stalls >= jnp.where(is_level & ~is_strong_saddle, 1, _STALLS_IN_A_VALLEY)

    # 5. The three ways to succeed. A vast fall of f may show only that the start was bad, so where
    # f is not level the gradient must agree.
    has_ended = is_stuck & ~is_strong_saddle
    is_credible = is_level | (has_flattened & (has_vanished | is_stuck))
    # A small f may be a difference of large terms, whose rounding hides the rest from a search.
    may_cancel = is_resolved & (decrement <= FEW_ROUNDINGS * eps * seen.local_stiffness)
    has_arrived = is_credible & (
        (is_converged & ~is_saddle) | (has_ended & (is_close | may_cancel))
    )
    # At a singular zero x gains its digits ever more slowly. The last may take half of the solve.
    stays_zero = is_zero & (has_ended | (~is_saddle & (since <= iterate.nfev // 2)))
    is_minimum = has_arrived | stays_zero | (is_on_a_floor & ~is_saddle)

    # Along a straight fall Σ|gᵢxᵢ| is at least |f|.
    is_steep = (2 * centre.sensitivity > abs(f)) & ~is_resolved
    # The gradient has far more digits than a difference of f, so one more step improves x.
    would_help = ((seen.unsettled > 1) | ~gains_nothing) & (iterate.nit > 0)
    return Criteria(
        decrement=decrement,
        is_close=is_close,
        is_saddle=is_saddle,
        is_flat=is_flat | (is_minimum & ~(has_arrived & is_level)),
        is_level=is_level,
        is_stuck=is_stuck,
        is_minimum=is_minimum,
        is_running_off=_ending.is_far_below(setup, iterate) & (seen.travel > 1 / 2) & is_steep,
        is_worth_polishing=has_arrived & is_level & is_whole & ~moves_far & would_help,
        past=past,
    )
