"""Splitting what users pass: arrays are traced, and the rest picks the program."""

import numbers
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg._tree import Tree


class Key:
    """Any object as part of a cache key: by type and value if it has a hash, else by identity."""

    def __init__(self, value: Any) -> None:
        self.value = value
        try:
            hash(value)
            self._key = (type(value), value)
        except TypeError:
            self._key = (type(value), id(value))

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Key) and self._key == other._key


@dataclass(frozen=True)
class Skeleton:
    """A pytree without its arrays."""

    structure: Any
    leaves: tuple[Key | None, ...]

    def fill(self, arrays: Tree) -> Tree:
        """The whole tree again, with these arrays in it."""
        supply = iter(jax.tree.leaves(arrays))
        return self.structure.unflatten(next(supply) if k is None else k.value for k in self.leaves)


def _split(tree: Tree, is_traced: Callable[[Any], bool]) -> tuple[list[Any], Skeleton]:
    leaves, structure = jax.tree.flatten(tree)
    keys = tuple(None if is_traced(leaf) else Key(leaf) for leaf in leaves)
    return [leaf if is_traced(leaf) else None for leaf in leaves], Skeleton(structure, keys)


def _is_array(leaf: Any) -> bool:
    is_numpy = isinstance(leaf, np.ndarray | np.generic)
    return isinstance(leaf, jax.Array) or (is_numpy and leaf.dtype.kind not in "OSUMm")


def split_inputs(tree: Tree) -> tuple[list[Any], Skeleton]:
    """Trace arrays and floats. Python integers stay as they are, since they may be shapes."""
    return _split(tree, lambda leaf: _is_array(leaf) or isinstance(leaf, float | complex))


def _is_number(leaf: Any) -> bool:
    return isinstance(leaf, numbers.Number) and not isinstance(leaf, bool)


def _is_typed_out(x0: Any) -> bool:
    return type(x0) in (list, tuple) and all(_is_number(e) or _is_typed_out(e) for e in x0)


def _as_unknown(leaf: Any) -> jax.Array:
    array = jnp.asarray(float(leaf) if isinstance(leaf, int) else leaf)
    if jnp.issubdtype(array.dtype, jnp.integer) or array.dtype == bool:
        return array.astype(float)
    if array.dtype.name not in ("float32", "float64", "complex64", "complex128"):
        raise TypeError(
            f"x0 holds an array of type {array.dtype}. A line search needs float32, float64, "
            "complex64 or complex128: convert it, or pass it in args if it is not an unknown."
        )
    return array.astype(array.dtype) if array.weak_type else array  # Weak types drift in loops.


def split_start(x0: Tree, lists_are_arrays: bool = True) -> tuple[Tree, Skeleton]:
    """The unknowns as floating-point arrays, with None for the other leaves that a model has."""
    if lists_are_arrays and _is_typed_out(x0):
        try:
            x0 = np.asarray(x0)
        except ValueError:
            raise ValueError(f"x0 is a ragged list of numbers: {x0!r:.200}.") from None
    elif hasattr(x0, "__array__") and jax.tree_util.all_leaves([x0]) and not _is_array(x0):
        x0 = np.asarray(x0)
    leaves, skeleton = _split(x0, lambda leaf: _is_array(leaf) or _is_number(leaf))
    x = skeleton.structure.unflatten(None if e is None else _as_unknown(e) for e in leaves)
    if not any(leaf.size for leaf in jax.tree.leaves(x)):
        raise ValueError(f"x0 holds no numbers to optimise: {x0!r:.200}.")
    return x, skeleton
