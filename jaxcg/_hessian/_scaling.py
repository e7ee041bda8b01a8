"""The one scaling of the Hessian H, which the check, the derivative and the covariance share.

With D = diag(√Hᵢᵢ), the matrix D⁻¹ H D⁻¹ has a unit diagonal. It does not depend on the units of x
or f, and is nearly as well conditioned as any diagonal scaling could make it (van der Sluis, 1969).
For a derivative or a covariance, a small H is formed, with one product for each `basis_vector`, and
given to `spectrum`. For a large one, the diagonal is estimated from a few products:

    inverse_diagonal = ones(x)
    for seed in range(3):
        v = probe(x, inverse_diagonal, seed)
        inverse_diagonal = update_inverse_diagonal(inverse_diagonal, v, hessian_times(v))

No function here has a loop in its program.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import PartitionSpec, reshard

from jaxcg._core import _vectors
from jaxcg._core._vectors import FEW_ROUNDINGS, Tree


class Spectrum(NamedTuple):
    """The eigendecomposition of the scaled Hessian D⁻¹ H D⁻¹.

    Over the free unknowns, H⁻¹ = Σ d dᵀ / λ for the `directions` d and the `values` λ.
    """

    values: Array  # In rising order.
    vectors: Array  # Its orthonormal eigenvectors, as rows.
    directions: Array  # The same in the units of x, without the part that is not free.
    units: Array  # The diagonal of D.
    error: Array  # Of each eigenvalue. One that is smaller than this cannot be told from 0.
    is_finite: Array  # Whether H was. If not, the rest describes the identity.


def to_row(tree: Tree) -> Array:
    """All entries as one real vector, which every device holds whole. A complex entry is two."""

    def gathered(leaf: Array) -> Array:
        if not _vectors.is_explicitly_sharded(leaf):
            return leaf
        return reshard(leaf, jax.typeof(leaf).sharding.update(spec=PartitionSpec()))

    return _vectors.flatten(jax.tree.map(gathered, tree))


def from_row(row: Array, like: Tree) -> Tree:
    """The inverse of `to_row`, with the types and the sharding of `like`."""

    def sharded(leaf: Array, model: Array) -> Array:
        is_sharded = _vectors.is_explicitly_sharded(model)
        return reshard(leaf, jax.typeof(model).sharding) if is_sharded else leaf

    return jax.tree.map(sharded, _vectors.unflatten(row, like), like)


def basis_vector(like: Tree, index: Array) -> Tree:
    """The vector whose product with H is this row of H."""
    numbers = jnp.arange(_vectors.real_size(like), dtype=jnp.int32)
    return from_row((numbers == index).astype(_vectors.real_dtype(like)), like)


def spectrum(
    rows: Array,
    like: Tree,
    free: Callable[[Tree], Tree],
    accuracy: Array | float,
    fallback_units: Array | float = 1.0,
    least_units: Array | float = 0.0,
) -> Spectrum:
    """Scale a dense Hessian to a unit diagonal, and decompose it.

    Args:
        rows: Row i is `to_row(free(H free(basis_vector(like, i))))`.
        like: The unknowns, for their structure.
        free: The orthogonal projection onto the directions in which x can move.
        accuracy: The relative error of the products: eps by autodiff, and more by differences.
        fallback_units: What stands for √Hᵢᵢ where that is 0: one number, or a row.
        least_units: The same for what stands for it where it is smaller.
    """

    def free_rows(matrix: Array) -> Array:
        return jax.vmap(lambda row: to_row(free(from_row(row, like))))(matrix).astype(rows.dtype)

    is_finite, identity = jnp.all(jnp.isfinite(rows)), jnp.eye(len(rows), dtype=rows.dtype)
    rows = jnp.where(is_finite, rows, identity)
    # What is not free gets a curvature of its own, and so counts neither as flat nor as downhill.
    # It is the largest in the same leaf, since another leaf may have other units.
    stiffest = _largest_of_each_leaf(jnp.max(abs(rows) * identity, 1), like)
    rows += jnp.where(stiffest > 0, stiffest, 1)[:, None] * (identity - free_rows(identity))

    diagonal = jnp.max(abs(rows) * identity, 1)
    units = jnp.where(diagonal > 0, jnp.sqrt(diagonal), fallback_units).astype(rows.dtype)
    units = jnp.maximum(units, least_units)
    units = jnp.where((units > 0) & (units < jnp.inf), units, 1)
    scaled = rows / units[:, None] / units[None, :]
    values, columns = jnp.linalg.eigh(scaled)

    # The true matrix is symmetric, so its asymmetry measures an error that may exceed the nominal.
    asymmetry = jnp.sqrt(jnp.sum((scaled - scaled.T) ** 2))
    error = FEW_ROUNDINGS * accuracy * jnp.maximum(values[-1], 1) + asymmetry
    directions = free_rows(columns.T / units[None, :])
    return Spectrum(values, columns.T, directions, units, error, is_finite)


def _largest_of_each_leaf(row: Array, like: Tree) -> Array:
    """The row, with every entry raised to the largest that belongs to the same leaf."""
    sizes = [size for size in map(_vectors.real_size, jax.tree.leaves(like)) if size]
    spans = zip(np.cumsum(sizes).tolist(), sizes, strict=True)
    return jnp.concatenate([jnp.full(size, jnp.max(row[end - size : end])) for end, size in spans])


def ones(like: Tree) -> Tree:
    """The first estimate of the inverse diagonal: a real 1 for each entry, sharded as it is."""
    return jax.tree.map(lambda leaf: jnp.real(leaf) + 1, _vectors.zeros_like(like))


def probe(like: Tree, inverse_diagonal: Tree, seed: Array | int) -> Tree:
    """A pseudo-random vector whose entries, in the scaled variables, are ±(0.75 to 1.25).

    The sizes vary so that the terms of a stencil do not cancel exactly. Each integer seed gives
    another vector, at a small part of the cost of `jax.random`.
    """
    offset = jnp.asarray(seed).astype(jnp.uint32) * np.uint32(0x85EBCA6B) + np.uint32(0x7F4A7C15)

    def entries(number: Array, leaf: Array, inverse: Array) -> Array:
        bits = _mixed(number.astype(jnp.uint32) * np.uint32(0x9E3779B9) + offset)
        drawn = _near_one(bits, inverse.dtype)
        if jnp.iscomplexobj(leaf):
            drawn = (drawn + 1j * _near_one(_mixed(bits), inverse.dtype)) * 0.5**0.5
        return (jnp.sqrt(inverse) * drawn).astype(leaf.dtype)

    return jax.tree.map(entries, _vectors.numbered(like), like, inverse_diagonal)


def _mixed(bits: Array) -> Array:
    """A hash whose leading bits depend on all the others. It has no shift to translate."""
    for constant in (0x2C1B3C6D, 0x297A2D39):
        bits = (bits ^ np.uint32(constant)) * (bits | np.uint32(1)) + bits * np.uint32(constant - 1)
    return bits


def _near_one(bits: Array, dtype: jnp.dtype) -> Array:
    uniform = bits.astype(jnp.int32).astype(dtype) / 2.0**32
    return jnp.where(uniform < 0, uniform - 0.75, uniform + 0.75)


def update_inverse_diagonal(inverse_diagonal: Tree, vector: Tree, product: Tree) -> Tree:
    """A better estimate of 1 / Hᵢᵢ, from the product of H with a `probe`: |vᵢ| / |(H v)ᵢ|.

    That is exact if H is diagonal. Otherwise each update about halves the orders of magnitude by
    which the estimate is wrong, as in Ruiz's equilibration. An entry that the vector leaves out
    keeps its estimate, and one with no curvature at all gets a very large number.
    """

    def updated(old: Array, v: Array, hv: Array) -> Array:
        most = float(jnp.finfo(old.dtype).max) ** 0.5
        return jnp.where(v == 0, old, jnp.minimum(abs(v) / abs(hv), most))

    return jax.tree.map(updated, inverse_diagonal, vector, product)
