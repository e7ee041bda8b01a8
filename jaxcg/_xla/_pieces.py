"""Cutting a vector into many pieces, so that XLA compiles a kernel once for all that are alike.

XLA fuses a slice into each kernel that reads it. With a constant offset, no two such kernels are
the same, and 1000 leaves take 90 s to compile in `benchmarks.leaves`. With an offset that is known
only at run time, they share one. A compiler that saw through this would cost only that time.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from jaxcg import _validation


def at_run_time(offsets: Sequence[int]) -> list[Array]:
    """Each offset as an array of one entry, which is not a constant of any program."""
    return (_hidden if _validation.is_transformed() else _kept)(tuple(offsets))


@functools.partial(jax.jit, static_argnums=0)
def _hidden(offsets: tuple[int, ...]) -> list[Array]:
    """XLA does not fold the results of a loop. This one inverts their bits twice."""
    constants = [np.array([offset], np.uint32) for offset in offsets]
    return lax.fori_loop(0, 2, lambda _, numbers: [*map(lax.bitwise_not, numbers)], constants)


@functools.lru_cache(16)
def _kept(offsets: tuple[int, ...]) -> list[Array]:
    return jax.device_put([np.array([offset], np.uint32) for offset in offsets])


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def split(sizes: tuple[int, ...], vector: Array, offsets: list[Array]) -> list[Array]:
    """`lax.split` along the last axis, at these offsets."""
    corner = [np.uint32(0)] * (vector.ndim - 1)
    return [
        lax.dynamic_slice(vector, [*corner, lax.squeeze(offset, [0])], (*vector.shape[:-1], size))
        for offset, size in zip(offsets, sizes, strict=True)
    ]


@split.defjvp
def _split_tangent(sizes: tuple[int, ...], primals: Any, tangents: Any) -> Any:
    """The transpose of a plain split is one concatenation, and not a sum of whole vectors."""
    return split(sizes, *primals), list(lax.split(tangents[0], sizes, tangents[0].ndim - 1))
