"""The whole Hessian, one product for each unknown, and its eigenvalues.

It is scaled to a unit diagonal first. That frees it of the units of x, and leaves it nearly as well
conditioned as any scaling could (van der Sluis, 1969).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg._core import _vectors
from jaxcg._core._vectors import Tree
from jaxcg._hessian._site import ROUNDINGS, Curvature, Site
from jaxcg._xla import _reductions

MOST_ROWS = 128  # Beyond this, finding the eigenvalues takes longer than most solves.


class Spectrum(NamedTuple):
    """H⁻¹ is the sum of v vᵀ / λ over the rows v of `directions` and the `values` λ."""

    values: Array  # In rising order.
    directions: Array
    error: Array  # Of the values, from that of the products.
    resolution: Array  # A value below this cannot be told from 0.
    is_finite: Array


def basis_vector(site: Site, index: Array) -> Tree:
    """The vector whose product gives this row."""
    numbers = jnp.arange(_vectors.real_size(site.x), dtype=jnp.int32)
    return site.free(_vectors.unflatten((numbers == index).astype(site.f.dtype), site.x))


def spectrum(site: Site, rows: Array, accuracy: float) -> Spectrum:
    """The spectrum over the free unknowns, from rows with this relative error."""
    x, g = (_vectors.flatten(vector).astype(rows.dtype) for vector in (site.x, site.free(site.g)))
    is_finite, identity = jnp.all(jnp.isfinite(rows)), jnp.eye(x.size, dtype=rows.dtype)
    rows = jnp.where(is_finite, rows, identity)
    # What is not free gets a curvature of its own, and so counts neither as flat nor as downhill.
    stiffest = jnp.max(abs(rows))
    rows += jnp.where(stiffest > 0, stiffest, 1) * (identity - free_rows(site, identity))

    diagonal = jnp.sum(identity * abs(rows), 1)
    sizes = _vectors.flatten(_vectors.spread_over(site.sizes, site.x)).astype(rows.dtype)
    # An unknown with no curvature gets the one at which it would change f by its own size.
    units = jnp.where(diagonal > 0, jnp.sqrt(diagonal), jnp.sqrt(abs(site.f)) / sizes)
    units = jnp.where(units > 0, units, 1)
    scaled = rows / units[:, None] / units[None, :]
    values, vectors = jnp.linalg.eigh(scaled)

    # The true matrix is symmetric, so its asymmetry measures an error that may exceed the nominal.
    error = ROUNDINGS * accuracy * jnp.maximum(values[-1], 1) + _length(scaled - scaled.T)
    # Beside a curved line of minima, the curvature along it is the relative distance from it.
    distance = jnp.fmin(_length(g / units) / _length(x * units), _vectors.epsilon(site.x) ** 0.5)
    directions = free_rows(site, vectors.T / units[None, :])
    return Spectrum(values, directions, error, error + ROUNDINGS * distance, is_finite)


def curvature(site: Site, rows: Array, noise: Array, accuracy: float) -> Curvature:
    """What the whole Hessian says, where changes in f of `noise` cannot be seen."""
    found = spectrum(site, rows, accuracy)
    slopes = _reductions.matvec(
        found.directions, _vectors.flatten(site.free(site.g)).astype(rows.dtype)
    )
    lengths = slopes / jnp.maximum(abs(found.values), found.error)
    step = -jnp.matmul(lengths, found.directions, precision=lax.Precision.HIGHEST)
    lowest = found.values[0]
    return Curvature(
        newton_step=_vectors.unflatten(step, site.x),
        newton_gain=jnp.where(found.is_finite, jnp.sum(slopes * lengths) / 2, jnp.nan),
        lowest_direction=_vectors.unflatten(found.directions[0], site.x),
        lowest=jnp.where(lowest < -found.resolution, lowest, 0),
        is_flat=jnp.any(_is_flat(site.generous(), found, noise)) & found.is_finite,
        products=jnp.int32(len(rows)),
    )


def _is_flat(site: Site, found: Spectrum, noise: Array) -> Array:
    """Along which directions curvature is unresolved, or x can move by its own size unnoticed."""
    extents = jax.vmap(lambda row: site.extent(_vectors.unflatten(row, site.x)))(found.directions)
    return (found.values <= found.resolution) | (found.values <= 2 * noise * extents * extents)


def free_rows(site: Site, matrix: Array) -> Array:
    """Each row without the part that does not count."""

    def free(row: Array) -> Array:
        return _vectors.flatten(site.free(_vectors.unflatten(row, site.x))).astype(row.dtype)

    return jax.vmap(free)(matrix)


def _length(array: Array) -> Array:
    return jnp.sqrt(jnp.sum(array * array))
