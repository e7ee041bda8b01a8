"""A `while_loop` that carries its scalars packed into a few short vectors.

XLA compiles and launches one kernel for each scalar that a loop carries, and repeats in each the
logic they share. A solver carries dozens, so packing them cuts about a third off the compile time.
Under `vmap` they stay apart: each is then a long vector already, and packing would interleave them.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap

from jaxcg import _tree
from jaxcg._closure import hoist

Carry = TypeVar("Carry")

_WIDTH = 8  # XLA's CPU backend does not fuse a concatenation of more operands.


def while_loop(
    goes_on: Callable[[Carry], Any], body: Callable[[Carry], Carry], start: Carry
) -> Carry:
    """`lax.while_loop`, for a carry whose leaves are arrays."""
    (test, for_test, _), (advance, for_advance, _) = hoist(goes_on, start), hoist(body, start)

    def run(loop: Callable[..., Carry], for_test: Any, for_advance: Any, start: Carry) -> Carry:
        return loop(partial(test, for_test), partial(advance, for_advance), start)

    @custom_vmap
    def packed(*arguments: Any) -> Carry:
        return run(_packed_loop, *arguments)

    @packed.def_vmap
    def batched(size: int, is_batched: list[Any], *arguments: Any) -> tuple[Carry, Any]:
        axes = tuple(jax.tree.map(lambda flag: 0 if flag else None, is_batched))
        end = jax.vmap(partial(run, lax.while_loop), axes)(*arguments)
        return end, jax.tree.map(lambda _: True, end)

    return packed(for_test, for_advance, start)


def _packed_loop(
    goes_on: Callable[[Carry], Any], body: Callable[[Carry], Carry], start: Carry
) -> Carry:
    model, structure = jax.tree.leaves(start), _tree.structure(start)
    by_dtype: dict[Any, list[int]] = {}
    for position, leaf in enumerate(model):
        if leaf.ndim == 0:
            packed_as = jnp.dtype("int32" if leaf.dtype == bool else leaf.dtype)
            by_dtype.setdefault(packed_as, []).append(position)
    # Dealt out like cards, so that no vector is constant: XLA would unpack it ahead of the loop.
    groups = [
        (dtype, positions[first::count])
        for dtype, positions in by_dtype.items()
        for count in [math.ceil(len(positions) / _WIDTH)]
        for first in range(count)
    ]

    def pack(carry: Carry) -> tuple[list[Any], list[Any]]:
        leaves = structure.flatten_up_to(carry)
        vectors = [jnp.stack([leaves[i].astype(dtype) for i in group]) for dtype, group in groups]
        return [leaf if leaf.ndim else None for leaf in leaves], vectors

    def unpack(packed: tuple[list[Any], list[Any]]) -> Carry:
        leaves = list(packed[0])
        for (_, group), vector in zip(groups, packed[1], strict=True):
            for position, entry in zip(group, jnp.unstack(vector), strict=True):
                leaves[position] = entry.astype(model[position].dtype)
        return structure.unflatten(leaves)

    return unpack(
        lax.while_loop(lambda p: goes_on(unpack(p)), lambda p: pack(body(unpack(p))), pack(start))
    )
