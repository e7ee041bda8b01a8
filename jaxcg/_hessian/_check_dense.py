"""The whole Hessian H, from n directions that are made conjugate as they are probed.

This is the factorisation H = L D Lᵀ, but each pivot h·Hh is measured by a difference along its own
direction h, and not left over from subtracting entries of H. An error in conjugacy changes it only
to second order, so a valley is resolved that is far narrower than the error of one difference.

A first step moves no unknown by more than a share of its size. That says nothing of a date or a
wavelength, or of an unknown that is near 0 by chance, so a step that proves wrong is taken again.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg._core import _vectors
from jaxcg._core._geometry import Curved
from jaxcg._core._vectors import FEW_ROUNDINGS, Tree
from jaxcg._hessian import _check_model
from jaxcg._hessian._check_model import Centre, Difference, QuadraticModel
from jaxcg._hessian._scaling import from_row, to_row
from jaxcg._xla import _reductions

_MOST_RETRIES = 3  # Each cuts the exponent of a step's error to a third.
_UNRESOLVED = 1 / 4  # Where the two sides disagree by this much, a difference is no curvature.
_IN_NOISE = 0.03  # The longest step, as a share of a size. Its truncation error is about 0.1%.


class Pivot(NamedTuple):
    """One try of a direction v, by the step h = length × v."""

    length: Array
    product: Array  # H h
    curvature: Array  # h·Hh
    spread: Array  # The larger size of that curvature on the two sides.
    truncation: Array
    is_resolved: Array


class Basis(NamedTuple):
    """The factorisation so far. Vectors are rows, as `to_row` gives them."""

    # Those before `number` have been probed, and scaled to a curvature of ±1, so that in the end
    # H⁻¹ = Σ v vᵀ. The others are conjugate to those.
    directions: Array
    diagonal: Array  # The part of Hᵢᵢ that the pivots so far account for.
    widths: Array  # How far a first try may move each unknown.
    newton_step: Array
    newton_decrement: Array
    weakest: Array  # This and `is_flat` are those of `QuadraticModel`.
    weakest_number: Array
    is_flat: Array
    number: Array
    length: Array  # Of the next try,
    longest: Array  # and the most that bounds allow.
    retries: Array
    earlier: Pivot  # The last try of this direction.


def empty(x: Tree, like: Array) -> Basis:
    """Room for the factorisation."""
    size, zero, count = _vectors.real_size(x), jnp.zeros_like(like), jnp.int32(0)
    row, matrix = jnp.zeros(size, like.dtype), jnp.zeros((size, size), like.dtype)
    no = jnp.bool_(False)
    tried = Pivot(zero, row, zero, zero, zero, no)
    return Basis(matrix, row, row, row, zero, zero + 1, count, no, count, zero, zero, count, tried)


def _row(centre: Centre, sizes: Tree) -> Array:
    return abs(to_row(_vectors.spread_over(sizes, centre.x))).astype(centre.f.dtype)


def begin(centre: Centre, gradient_error: float) -> Basis:
    """The state before the first probe, which balances truncation against rounding."""
    blank = empty(centre.x, centre.f)
    widths, axes = (
        gradient_error ** (1 / 3) * _row(centre, centre.sizes),
        jnp.eye(blank.widths.size),
    )
    axes = jax.vmap(lambda row: to_row(centre.free(from_row(row, centre.x))))(axes)
    axes = axes.astype(widths.dtype)
    if not isinstance(centre.space, Curved):
        return blank._replace(directions=axes * widths[None, :], widths=widths)
    # Projected axes are not independent. These eigenvectors span the tangent space, and the weights
    # keep them from mixing unknowns that the projection leaves apart.
    weights = jnp.arange(1, len(axes) + 1, dtype=axes.dtype)[None, :]
    values, columns = jnp.linalg.eigh(jnp.matmul(axes * weights, axes, precision="highest"))
    axes = columns.T / jnp.max(abs(columns.T) / widths[None, :], 1, keepdims=True)
    return blank._replace(directions=jnp.where(values[:, None] > 1 / 2, axes, 0), widths=widths)


def _direction(basis: Basis) -> Array:
    return lax.dynamic_index_in_dim(basis.directions, basis.number, keepdims=False)


def with_length(centre: Centre, basis: Basis) -> Basis:
    """The state with the length of the next difference; 0 if there is no such direction."""
    v, unlimited = _direction(basis), jax.tree.map(lambda size: size * jnp.inf, centre.sizes)
    room = _row(centre, centre.space.widths(unlimited, 1))
    first, longest = (1 / norm for norm in _vectors.max_norms(v / basis.widths, v / room))
    length = jnp.minimum(jnp.where(basis.retries == 0, first, basis.length), longest)
    return basis._replace(length=jnp.where(length < jnp.inf, length, 0), longest=longest)


def step(centre: Centre, basis: Basis) -> Tree:
    """The h of the next difference."""
    return from_row(jnp.where(basis.length > 0, basis.length * _direction(basis), 0), centre.x)


class _Measures(NamedTuple):
    """Of a direction v. All but the first two are multiples of it."""

    slope: Array  # g·v
    coupled: Array  # Σ Hᵢᵢvᵢ², without v's own curvature.
    to_width: Array  # About that of a first try.
    to_origin: Array  # As large as x is along v.
    grain: Array  # That times eps: the rounding of x.
    to_size: Array  # Changes x by its generous size.
    to_one: Array  # Changes x by 1.


def _measure(centre: Centre, basis: Basis) -> _Measures:
    v, x, g = _direction(basis), *(to_row(a) for a in (centre.x, centre.free(centre.g)))
    share = v / basis.widths
    slope, coupled, weight, offset, relative, absolute = _vectors.sums(
        g.astype(v.dtype) * v,
        basis.diagonal * v * v,
        share**2,
        abs(share * x.astype(v.dtype) / basis.widths),
        (v / _row(centre, centre.generous_sizes)) ** 2,
        abs(v),
    )
    to_origin, eps = offset / weight, _vectors.epsilon(centre.x)
    return _Measures(
        slope,
        coupled,
        jnp.sqrt(1 / weight),
        to_origin,
        eps * to_origin,
        jnp.sqrt(1 / relative),
        1 / absolute,
    )


def absorb(
    centre: Centre, basis: Basis, found: Difference, gradient_error: float, may_retry: Array
) -> Basis:
    """Take in a difference, and go on to the next direction or try this one again."""
    of_v, earlier, share = _measure(centre, basis), basis.earlier, gradient_error ** (1 / 3)
    is_retry = basis.retries > 0
    was_shortened = is_retry & (basis.length < earlier.length)
    # An error that stays large at every step is that of a kink, or of a curvature that tends to 0.
    is_resolved = (found.asymmetry <= _UNRESOLVED) & ~(
        was_shortened & (found.truncation > _UNRESOLVED**2)
    )
    latest = Pivot(
        length=basis.length,
        product=to_row(found.product).astype(basis.length.dtype),
        curvature=found.curvature,
        spread=abs(found.curvature) * (1 + jnp.fmin(found.asymmetry, 1 / gradient_error)),
        truncation=jnp.fmin(found.truncation, 1 / gradient_error),
        is_resolved=is_resolved,
    )
    # An error that grows as the step shrinks is noise, and the longer step was the better one.
    is_noise = was_shortened & (latest.truncation >= 2 * earlier.truncation)
    is_worse = is_noise | (is_retry & ~was_shortened & ~jnp.isfinite(found.curvature))

    # If noise hides the whole curvature from the values, it may be all that the gradient shows too.
    is_drowned = is_noise & (earlier.truncation > 1)
    is_drowned |= ~is_retry & (abs(found.curvature) < centre.latest_noise * share**0.5)
    better = _better_length(centre, latest, of_v, gradient_error, ~is_retry)
    length = jnp.where(is_drowned, _IN_NOISE / share * of_v.to_width, better)
    length = jnp.minimum(jnp.maximum(length, FEW_ROUNDINGS * of_v.grain), basis.longest)
    is_wanted = is_drowned | (~is_worse & (basis.retries < _MOST_RETRIES))
    again = is_wanted & (abs(length - basis.length) > basis.length / 4) & may_retry

    best = _vectors.where(is_worse, earlier, latest)
    retries = jnp.where(is_drowned, _MOST_RETRIES, basis.retries + 1)
    basis = _eliminate(centre, basis, best, of_v, gradient_error, ~again)
    return basis._replace(length=length, retries=jnp.where(again, retries, 0), earlier=best)


def _rounding(tried: Pivot, of_v: _Measures, gradient_error: float) -> Array:
    """The error of a curvature, relative to Σ Hᵢᵢhᵢ², if rounding errors are independent."""
    return jnp.fmax(of_v.grain / tried.length, gradient_error ** (2 / 3))


def _better_length(
    centre: Centre, tried: Pivot, of_v: _Measures, gradient_error: float, may_grow: Array
) -> Array:
    share, curvature = gradient_error ** (1 / 3), abs(tried.curvature)
    square = of_v.coupled * tried.length * tried.length + curvature
    # In a sum of squares, rounding acts on a soft direction only through the root of its curvature.
    rounding = _rounding(tried, of_v, gradient_error) * jnp.fmax(jnp.sqrt(square / curvature), 1)
    # Another try is not worth its evaluations while truncation leaves half of the digits.
    is_enough = tried.truncation <= jnp.minimum(FEW_ROUNDINGS * jnp.sqrt(rounding), _UNRESOLVED**2)
    factor = jnp.where(is_enough, 1, _check_model.shortening(tried.truncation, rounding, 2))
    # A step that left the domain of f has most likely reached 0, where logarithms and roots end.
    has_reached_zero = ~jnp.isfinite(curvature) & (2 * tried.length >= of_v.to_origin)
    own = jnp.where(has_reached_zero & (of_v.to_origin > 0), share * of_v.to_origin, jnp.inf)
    shorter = jnp.minimum(tried.length * factor, own)

    # Minuit's step is a share of the width √(|f|/Hᵢᵢ), and one that is far shorter may be lost in
    # rounding. A constant in f would mislead it, so the width is taken to be at most 1. But where a
    # gradient that has a slope changed by only its rounding, the width is at least |f/gᵢ|.
    is_lost = square <= share**2 * gradient_error**0.5 * abs(centre.f)
    is_straight = square < gradient_error * abs(of_v.slope) * tried.length
    by_slope = jnp.where(is_straight, abs(centre.f / of_v.slope), 0)
    widest = jnp.clip(by_slope, of_v.to_one, of_v.to_one / gradient_error**2)
    longer = share * jnp.fmin(tried.length * jnp.sqrt(abs(centre.f) / square), widest)
    grows = is_lost & may_grow & (longer > FEW_ROUNDINGS * tried.length)
    return jnp.where(grows, longer, shorter)


def _eliminate(
    centre: Centre, basis: Basis, tried: Pivot, of_v: _Measures, gradient_error: float, when: Array
) -> Basis:
    """Add this pivot to the model, and make the later directions conjugate to its own."""
    length, curvature, slope = tried.length, tried.curvature, of_v.slope * tried.length
    size, change = abs(curvature), length / of_v.to_size
    coupled = of_v.coupled * length * length
    square = coupled + size
    # A step that noise forbids to shorten may be as wrong as the longest.
    is_coarse = (centre.latest_noise > 0) | (tried.truncation > _UNRESOLVED**2)
    unseen = jnp.where(is_coarse, _IN_NOISE**2, 0)
    error = FEW_ROUNDINGS * jnp.maximum(_rounding(tried, of_v, gradient_error), unseen) * square
    is_trusted = tried.is_resolved & (size > gradient_error ** (4 / 3) * square)
    # Any other may be a jump in the gradient, which says nothing of f further on. Unless the step
    # was long, it counts as the error of a difference where f changes by its size over that of x.
    scale = jnp.maximum(coupled, (abs(centre.f) * change + abs(slope)) * change)
    doubtful = jnp.fmin(tried.spread, FEW_ROUNDINGS * gradient_error ** (2 / 3) * scale)
    doubtful = jnp.where(length > FEW_ROUNDINGS * of_v.to_width, tried.spread, doubtful)
    pivot = jnp.where(is_trusted, size, jnp.maximum(doubtful, gradient_error * scale))
    counts = when & (length > 0)
    acts = counts & (pivot > 0) & (size < jnp.inf)

    h, y = length * _direction(basis), jnp.where(acts, tried.product, 0)
    inverse = jnp.where(acts, 1 / pivot, 0)
    # Past a pivot that is about 0, a limited step of elimination still shows a saddle such as x y.
    most = jnp.where(is_trusted, jnp.inf, FEW_ROUNDINGS / length)
    multiples = _reductions.matvec(basis.directions, y) * jnp.where(
        curvature < 0, -inverse, inverse
    )
    numbers = jnp.arange(len(h), dtype=jnp.int32)[:, None]
    h = jnp.where(acts, h, 0)
    later = basis.directions - jnp.clip(multiples, -most, most)[:, None] * h[None, :]
    directions = jnp.where(numbers > basis.number, later, basis.directions)
    is_written = numbers == jnp.where(when, basis.number, -1)

    margin = jnp.where(is_trusted & (size > error), curvature / square, 0)
    # Later steps of the unknown that limited this one begin with the length that was found.
    is_narrow = acts & is_trusted & (2 * abs(h) * of_v.to_width > length * basis.widths)
    is_weakest = counts & (margin < basis.weakest)
    decrement = slope * inverse * slope / 2 + 0 * curvature  # NaN, if the product is not finite.
    return basis._replace(
        directions=jnp.where(is_written, (jnp.sqrt(inverse) * h)[None, :], directions),
        diagonal=basis.diagonal + y * jnp.where(is_trusted, inverse, 0) * y,
        widths=jnp.where(is_narrow, abs(h), jnp.maximum(basis.widths, abs(h))),
        newton_step=basis.newton_step - jnp.where(acts, slope * inverse, 0) * h,
        newton_decrement=basis.newton_decrement + jnp.where(counts, decrement, 0),
        weakest=jnp.where(is_weakest, margin, basis.weakest),
        weakest_number=jnp.where(is_weakest, basis.number, basis.weakest_number),
        is_flat=basis.is_flat | (counts & (size <= 2 * centre.noise * change * change)),
        number=basis.number + when,
    )


def model(centre: Centre, basis: Basis) -> QuadraticModel:
    """What the whole factorisation says."""
    weakest = _direction(basis._replace(number=basis.weakest_number))
    return QuadraticModel(
        newton_step=from_row(basis.newton_step, centre.x),
        newton_decrement=basis.newton_decrement,
        diagonal=jax.tree.map(abs, from_row(basis.diagonal, centre.x)),
        weakest=basis.weakest,
        weakest_direction=from_row(weakest, centre.x),
        weakest_curvature=-jnp.ones_like(centre.f),
        is_flat=basis.is_flat,
        is_complete=jnp.bool_(True),
    )


def inverse(basis: Basis) -> Array:
    """H⁻¹ over the free unknowns, if H is positive definite."""
    return basis.directions.T @ basis.directions
