"""A pytree with some of its leaves taken out, to be traced or to be solved for."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxcg._inputs._ties import Ties
from jaxcg._tracing import _closure
from jaxcg._tracing._closure import Closure
from jaxcg._vectors._tree import Tree


@dataclass(frozen=True)
class Skeleton:
    """What is left of a pytree. None marks the gaps among its leaves."""

    structure: Any
    leaves: tuple[Any, ...]
    ties: Ties | None = None

    @staticmethod
    def without(structure: Any, leaves: Sequence[Any], taken: Sequence[bool]) -> "Skeleton":
        """The skeleton that has a gap for each leaf taken."""
        pairs = zip(leaves, taken, strict=True)
        return Skeleton(structure, tuple(None if is_taken else leaf for leaf, is_taken in pairs))

    def fill(self, arrays: Tree) -> Tree:
        """The whole tree again, with these arrays in the gaps."""
        supply = iter(jax.tree.leaves(arrays))
        whole = self.structure.unflatten(next(supply) if e is None else e for e in self.leaves)
        return whole if self.ties is None else self.ties.restore(whole)

    def spread(self, prefix: Tree, is_leaf: Callable[[Any], bool]) -> list[Any]:
        """For each gap, the leaf of a shallower tree that stands above it."""
        whole = self.structure.unflatten([np.zeros(())] * len(self.leaves))
        given, structure = jax.tree.flatten(prefix, is_leaf)
        subtrees = zip(given, structure.flatten_up_to(whole), strict=True)  # type: ignore[attr-defined]
        return self.at_gaps([part for part, tree in subtrees for _ in jax.tree.leaves(tree)])

    def at_gaps(self, parts: Sequence[Any]) -> list[Any]:
        """Of one part for each leaf, those of the gaps."""
        return [part for part, fixed in zip(parts, self.leaves, strict=True) if fixed is None]

    def gather(self, gradient: Tree) -> Tree:
        """`select` for a gradient, where a tied unknown gets the sum over its places."""
        return self.select(gradient if self.ties is None else self.ties.add_up(gradient))

    def select(self, whole: Tree) -> Tree:
        """A tree like the whole one, with None outside the gaps. Any other is returned as it is."""
        if all(leaf is None for leaf in self.leaves):
            return whole
        try:
            pairs = zip(self.structure.flatten_up_to(whole), self.leaves, strict=True)
        except (TypeError, ValueError):
            return whole
        return self.structure.unflatten(entry if held is None else None for entry, held in pairs)


def is_array(leaf: Any) -> bool:
    """Whether JAX can take it as an array."""
    is_numpy = isinstance(leaf, np.ndarray | np.generic)
    return isinstance(leaf, jax.Array) or (is_numpy and leaf.dtype.kind not in "OSUMm")


def trace(function: Callable[..., Any], inputs: Tree, *examples: Any) -> Closure:
    """Trace `function(inputs, *args)`. The arrays and floats among the inputs become its data.

    Python integers stay as they are, since they may be shapes.
    """
    leaves, structure = jax.tree.flatten(inputs)
    is_data = [is_array(leaf) or isinstance(leaf, float | complex) for leaf in leaves]
    rest = Skeleton.without(structure, leaves, is_data)
    data = [leaf for leaf, taken in zip(leaves, is_data, strict=True) if taken]
    return _closure.trace(lambda data, *args: function(rest.fill(data), *args), data, *examples)
