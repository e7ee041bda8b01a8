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


class Rows(NamedTuple):
    """The Hessian so far."""

    matrix: Array
    number: Array  # Of the row that is being taken.
    length: Array  # Its step.
    retries: Array
    last_truncation: Array  # Of the row's last try, if that was longer; else inf.


def empty(x: Tree, like: Array) -> Rows:
    """Room for the Hessian."""
    size, count = _vectors.real_size(x), jnp.int32(0)
    never = jnp.full_like(like, jnp.inf)
    return Rows(jnp.zeros((size, size), like.dtype), count, jnp.ones_like(like), count, never)


def begin(centre: Centre, rows: Rows, gradient_error: float, index: Array) -> Rows:
    """The state at the first try of a row. The step balances truncation against rounding."""
    share = gradient_error ** (1 / 3)
    length = _exact(centre, index, share * _fitting(centre, index, centre.sizes, share))
    return Rows(rows.matrix, index, length, jnp.int32(0), jnp.full_like(length, jnp.inf))


def step(centre: Centre, rows: Rows) -> Tree:
    """The h of the next difference."""
    return _vectors.scale(rows.length, centre.free(_scaling.basis_vector(centre.x, rows.number)))


def absorb(
    centre: Centre, rows: Rows, found: Difference, gradient_error: float, may_retry: Array
) -> Rows:
    """Store the row, and go on to the next or take it again."""
    # An error that grows as the step shrinks is noise, and the longer step was the better one.
    was_shortened = rows.last_truncation < jnp.inf
    is_worse = was_shortened & ~(found.truncation < 2 * rows.last_truncation)
    is_worse |= (rows.retries > 0) & ~was_shortened & ~jnp.isfinite(found.curvature)
    # One that stays large at every step is that of a kink, or of a curvature that tends to 0.
    is_unresolved = (found.asymmetry > _UNRESOLVED) | (
        was_shortened & (found.truncation > _UNRESOLVED**2)
    )
    row = _scaling.to_row(found.product).astype(rows.length.dtype) / rows.length
    row = jnp.where(is_unresolved, 0, row)
    index = jnp.minimum(rows.number, len(rows.matrix) - 1)
    row = jnp.where(is_worse, lax.dynamic_index_in_dim(rows.matrix, index, keepdims=False), row)
    rows = rows._replace(matrix=lax.dynamic_update_index_in_dim(rows.matrix, row, index, 0))

    # If that noise hides all of the curvature from the values, it may be all that the gradient
    # shows.
    is_drowned = is_worse & was_shortened & (rows.last_truncation > 1)
    is_drowned |= (rows.retries == 0) & (
        abs(found.curvature) < centre.measured_noise * gradient_error ** (1 / 6)
    )
    longest = _exact(centre, index, _IN_NOISE * _fitting(centre, index, centre.sizes, _IN_NOISE))
    length = jnp.where(is_drowned, longest, _better_length(centre, rows, found, gradient_error))

    again = rows._replace(
        length=length,
        retries=jnp.where(is_drowned, _MOST_RETRIES, rows.retries + 1),
        last_truncation=jnp.where(length < rows.length, jnp.fmin(found.truncation, 1e30), jnp.inf),
    )
    is_free = _entry(step(centre, rows), index, centre) != 0
    is_wanted = is_drowned | (~is_worse & (rows.retries < _MOST_RETRIES) & (length != rows.length))
    following = begin(centre, rows, gradient_error, rows.number + 1)
    return _vectors.where(is_wanted & is_free & may_retry, again, following)


def _better_length(centre: Centre, rows: Rows, found: Difference, gradient_error: float) -> Array:
    share, index = gradient_error ** (1 / 3), rows.number
    magnitude = abs(_entry(centre.x, index, centre))
    rounding = jnp.maximum(gradient_error * magnitude / rows.length, share**2)
    shorter = rows.length * jnp.minimum(_check_model.shortening(found.truncation, rounding, 2), 1)

    # Minuit's step is a share of the width √(|f|/Hᵢᵢ). One that is far shorter than that may be
    # lost in rounding. As a constant in f would mislead it, it may grow only to that share of 1.
    by_width = share * rows.length * jnp.sqrt(abs(centre.f / found.curvature))
    is_lost = abs(found.curvature) <= share**2 * gradient_error**0.5 * abs(centre.f)
    # But where the gradient has a slope and did not change at all, the width is at least |f/gᵢ|.
    slope = abs(_entry(centre.free(centre.g), index, centre))
    width = jnp.where((found.curvature == 0) & (slope > 0), abs(centre.f) / slope, 1)
    widths = _vectors.scale(jnp.clip(width, 1, gradient_error**-2), _scaling.ones(centre.x))
    longer = jnp.fmin(by_width, share * _fitting(centre, index, widths, share))
    grows = is_lost & (rows.retries == 0) & (longer > FEW_ROUNDINGS * rows.length)
    return _exact(centre, index, jnp.where(grows, longer, shorter))


def _fitting(centre: Centre, index: Array, sizes: Tree, share: float) -> Array:
    """One unknown's size, reduced until this share of it fits within its bounds."""
    return _entry(_vectors.spread_over(centre.space.widths(sizes, share), centre.x), index, centre)


def _entry(vector: Tree, index: Array, centre: Centre) -> Array:
    row = _scaling.to_row(vector).astype(centre.f.dtype)
    return lax.dynamic_index_in_dim(row, jnp.minimum(index, row.size - 1), keepdims=False)


def _exact(centre: Centre, index: Array, length: Array) -> Array:
    """The nearest step that is added to this unknown with no rounding."""
    magnitude = abs(_entry(centre.x, index, centre))
    return jnp.maximum((magnitude + length) - magnitude, _vectors.epsilon(centre.x) * magnitude)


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
    distance = _vectors.norm(g / found.units) / _vectors.norm(x * found.units)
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
