"""The whole Hessian by central differences, one row for each unknown, and the model that it gives.

A row's first step is a share of its unknown's size. That says nothing of a date or a wavelength, or
of an unknown that is near 0 by chance, so the row is taken again if the step proves wrong.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg._core import _vectors
from jaxcg._core._vectors import FEW_ROUNDINGS, Tree
from jaxcg._hessian import _check_model, _scaling
from jaxcg._hessian._check_model import Centre, Difference, QuadraticModel
from jaxcg._xla import _reductions

_MOST_RETRIES = 3  # Each cuts the exponent of a step's error to a third.
_UNRESOLVED = 1 / 4  # Where the two sides disagree by this much, a difference is no curvature.
_IN_NOISE = 0.03  # The longest step, as a share of a size. Its truncation error is about 0.1%.


class Unknown(NamedTuple):
    """What bears on the step of one unknown."""

    magnitude: Array
    size: Array
    slope: Array  # |gᵢ|
    widest: Array  # The longest step that fits within its bounds; 0 if it cannot move.


class Rows(NamedTuple):
    """The Hessian so far."""

    matrix: Array
    unknowns: Array  # An `Unknown` in each row.
    number: Array  # Of the row that is being taken.
    length: Array  # Its step.
    retries: Array
    last_truncation: Array  # Of the row's last try, if that was longer; else inf.

    def unknown(self, number: Array) -> Unknown:
        """The unknown of this row, or of the last."""
        row = lax.dynamic_index_in_dim(self.unknowns, number, keepdims=False)
        return Unknown(*(row[k] for k in range(len(row))))


def empty(x: Tree, like: Array) -> Rows:
    """Room for the Hessian."""
    size, count = _vectors.real_size(x), jnp.int32(0)
    matrix, unknowns = (jnp.zeros((size, k), like.dtype) for k in (size, len(Unknown._fields)))
    return Rows(matrix, unknowns, count, jnp.ones_like(like), count, jnp.full_like(like, jnp.inf))


def begin(centre: Centre, rows: Rows, gradient_error: float) -> Rows:
    """The state at the first try of the first row."""
    space, unlimited = centre.space, _vectors.scale(jnp.inf, _scaling.ones(centre.x))
    widest = space.inactive(centre.x, centre.g, space.widths(unlimited, 1))
    sizes, widest = (_vectors.spread_over(real, centre.x) for real in (centre.sizes, widest))
    columns = map(_scaling.to_row, (centre.x, sizes, centre.free(centre.g), widest))
    rows = rows._replace(unknowns=abs(jnp.stack([*columns], 1)).astype(centre.f.dtype))
    return _at_row(centre, rows, jnp.int32(0), gradient_error)


def _at_row(centre: Centre, rows: Rows, number: Array, gradient_error: float) -> Rows:
    """The first step balances truncation against rounding, if f curves over the unknown's size."""
    unknown = rows.unknown(number)
    length = _usable(centre, unknown, gradient_error ** (1 / 3) * unknown.size)
    never = jnp.full_like(length, jnp.inf)
    return rows._replace(number=number, length=length, retries=jnp.int32(0), last_truncation=never)


def _usable(centre: Centre, unknown: Unknown, length: Array) -> Array:
    """The nearest step that fits, and that is added to the unknown with no rounding."""
    length = jnp.where(unknown.widest > 0, jnp.minimum(length, unknown.widest), length)
    least = _vectors.epsilon(centre.x) * unknown.magnitude
    return jnp.maximum((unknown.magnitude + length) - unknown.magnitude, least)


def step(centre: Centre, rows: Rows) -> Tree:
    """The h of the next difference."""
    return _vectors.scale(rows.length, centre.free(_scaling.basis_vector(centre.x, rows.number)))


def absorb(
    centre: Centre, rows: Rows, found: Difference, gradient_error: float, may_retry: Array
) -> Rows:
    """Store the row, and go on to the next or take it again."""
    # An error that grows as the step shrinks is noise, and the longer step was the better one.
    was_shortened = rows.last_truncation < jnp.inf
    is_noise = was_shortened & ~(found.truncation < 2 * rows.last_truncation)
    is_worse = is_noise | ((rows.retries > 0) & ~was_shortened & ~jnp.isfinite(found.curvature))
    # One that stays large at every step is that of a kink, or of a curvature that tends to 0.
    is_unresolved = found.asymmetry > _UNRESOLVED
    is_unresolved |= was_shortened & (found.truncation > _UNRESOLVED**2)
    row = _scaling.to_row(found.product).astype(rows.length.dtype) / rows.length
    numbers = jnp.arange(len(rows.matrix), dtype=jnp.int32)
    is_written = (numbers == jnp.where(is_worse, -1, rows.number))[:, None]
    matrix = jnp.where(is_written, jnp.where(is_unresolved, 0, row)[None, :], rows.matrix)

    # If noise hides the whole curvature from the values, it may be all that the gradient shows too.
    unknown, share = rows.unknown(rows.number), gradient_error ** (1 / 3)
    is_drowned = is_noise & (rows.last_truncation > 1)
    is_drowned |= (rows.retries == 0) & (abs(found.curvature) < centre.latest_noise * share**0.5)
    better = _better_length(centre, rows, unknown, found, gradient_error)
    length = _usable(centre, unknown, jnp.where(is_drowned, _IN_NOISE * unknown.size, better))

    rows = rows._replace(matrix=matrix)
    again = rows._replace(
        length=length,
        retries=jnp.where(is_drowned, _MOST_RETRIES, rows.retries + 1),
        last_truncation=jnp.where(length < rows.length, jnp.fmin(found.truncation, 1e30), jnp.inf),
    )
    is_other = abs(length - rows.length) > rows.length / 4
    is_wanted = is_other & (is_drowned | (~is_worse & (rows.retries < _MOST_RETRIES)))
    following = _at_row(centre, rows, rows.number + 1, gradient_error)
    return _vectors.where(is_wanted & (unknown.widest > 0) & may_retry, again, following)


def _better_length(
    centre: Centre, rows: Rows, unknown: Unknown, found: Difference, gradient_error: float
) -> Array:
    share = gradient_error ** (1 / 3)
    rounding = jnp.maximum(gradient_error * unknown.magnitude / rows.length, share**2)
    # Another try is not worth its evaluations while truncation leaves half of the digits.
    is_enough = found.truncation <= FEW_ROUNDINGS * rounding**0.5
    shorter = rows.length * jnp.where(
        is_enough, 1, _check_model.shortening(found.truncation, rounding, 2)
    )
    # A step that left the domain of f has most likely reached 0, where logarithms and roots end.
    has_reached_zero = ~jnp.isfinite(found.curvature) & (2 * rows.length >= unknown.magnitude)
    own = jnp.where(has_reached_zero & (unknown.magnitude > 0), share * unknown.magnitude, jnp.inf)
    shorter = jnp.minimum(shorter, own)

    # Minuit's step is a share of the width √(|f|/Hᵢᵢ), and one that is far shorter may be lost in
    # rounding. A constant in f would mislead it, so the width is taken to be at most 1. But where a
    # gradient that has a slope changed by only its rounding, the width is at least |f/gᵢ|.
    is_lost = abs(found.curvature) <= share**2 * gradient_error**0.5 * abs(centre.f)
    is_straight = abs(found.curvature) < gradient_error * unknown.slope * rows.length
    by_slope = jnp.where(is_straight, abs(centre.f) / unknown.slope, 1)
    width = rows.length * jnp.sqrt(abs(centre.f / found.curvature))
    longer = share * jnp.fmin(width, jnp.clip(by_slope, 1, gradient_error**-2))
    grows = is_lost & (rows.retries == 0) & (longer > FEW_ROUNDINGS * rows.length)
    return jnp.where(grows, longer, shorter)


def model(centre: Centre, matrix: Array, gradient_error: float) -> QuadraticModel:
    """What the whole Hessian says."""
    share = gradient_error ** (1 / 3)
    x, g, sizes, generous = (
        _scaling.to_row(vector).astype(matrix.dtype)
        for vector in (
            centre.x,
            centre.free(centre.g),
            _vectors.spread_over(centre.sizes, centre.x),
            _vectors.spread_over(centre.generous_sizes, centre.x),
        )
    )
    # An unknown with no curvature gets the one at which it would change f by its own size.
    found = _scaling.spectrum(
        matrix, centre.x, centre.free, share**2 / 2, jnp.sqrt(abs(centre.f)) / sizes
    )
    # Beside a curved line of minima, the curvature along it is the relative distance from it.
    offset, extent = _vectors.dots((g / found.units,) * 2, (x * found.units,) * 2)
    distance = jnp.sqrt(offset / extent)
    resolution = found.error + FEW_ROUNDINGS * jnp.fmin(distance, _vectors.epsilon(centre.x) ** 0.5)

    slopes = _reductions.matvec(found.directions, g)
    lengths = slopes / jnp.maximum(abs(found.values), found.error)
    newton_step = -jnp.matmul(lengths, found.directions, precision=lax.Precision.HIGHEST)
    # Along a flat direction the curvature is unresolved, or x can move by its own size unnoticed.
    changes = jnp.max(abs(found.directions) / generous[None, :], 1)
    is_flat = found.values <= jnp.maximum(resolution, 2 * centre.noise * changes * changes)
    lowest, diagonal = found.values[0], jnp.max(abs(matrix) * jnp.eye(x.size, dtype=x.dtype), 1)
    return QuadraticModel(
        newton_step=_scaling.from_row(newton_step, centre.x),
        newton_decrement=jnp.where(found.is_finite, jnp.sum(slopes * lengths) / 2, jnp.nan),
        lowest_direction=_scaling.from_row(found.directions[0], centre.x),
        lowest_curvature=jnp.where(lowest < -resolution, lowest, 0),
        is_flat=jnp.any(is_flat) & found.is_finite,
        is_complete=found.is_finite,
        stiffness=jnp.sum(diagonal * sizes * sizes),
    )


def free_part(centre: Centre, matrix: Array) -> Array:
    """A plain Hessian with 0 in the rows and columns along which x cannot move."""

    def free(row: Array) -> Array:
        return _scaling.to_row(centre.free(_scaling.from_row(row, centre.x))).astype(row.dtype)

    return jax.vmap(free)(jax.vmap(free)(matrix).T)
