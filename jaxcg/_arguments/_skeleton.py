"""A pytree with some of its leaves taken out, to be traced or to be solved for.

A Flax NNX model may hold one weight in several places. As a pytree it would come untied, so the
skeleton remembers such ties too.
"""

import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg._arguments._packing import Packing
from jaxcg._core._vectors import Tree
from jaxcg._xla import _jaxprs
from jaxcg._xla._jaxprs import Closure


@dataclass(frozen=True)
class Ties:
    """For each node of a tree whose variables count as leaves, the first that is the same."""

    firsts: tuple[int, ...]
    is_repeat: tuple[bool, ...]  # For each plain leaf of the tree.

    def restore(self, model: Tree) -> Tree:
        """The model with one variable in all the places that shared one."""
        nodes, structure = _variables(model)
        return structure.unflatten(nodes[first] for first in self.firsts)

    def add_up(self, gradient: Tree) -> Tree:
        """The gradient with the parts of each tied variable summed in its first place."""
        nodes, structure = _variables(gradient)
        if len(nodes) != len(self.firsts):
            return gradient
        sums = list(nodes)
        for place, first in enumerate(self.firsts):
            if nodes[place] is not nodes[first] and jax.tree.leaves(nodes[place]):
                sums[first] = jax.tree.map(jnp.add, sums[first], nodes[place])
        return structure.unflatten(sums)


def find(model: Tree) -> Ties | None:
    """The ties in a tree, if it has any. The same array in two places is no tie."""
    nodes, seen = _variables(model)[0], dict[int, int]()
    firsts = [seen.setdefault(id(n), k) if _is_variable(n) else k for k, n in enumerate(nodes)]
    is_repeat = [firsts[k] != k for k, node in enumerate(nodes) for _ in jax.tree.leaves(node)]
    return Ties(tuple(firsts), tuple(is_repeat)) if any(is_repeat) else None


def _variables(tree: Tree) -> tuple[list[Any], Any]:
    return jax.tree.flatten(tree, is_leaf=_is_variable)


def _is_variable(node: Any) -> bool:
    nnx = sys.modules.get("flax.nnx")
    return nnx is not None and isinstance(node, nnx.Variable)


@dataclass(frozen=True)
class Skeleton:
    """What is left of a pytree. None marks the gaps among its leaves."""

    structure: Any
    leaves: tuple[Any, ...]
    ties: Ties | None = None
    packing: Packing = Packing()  # Of the arrays that fill the gaps.  # noqa: RUF009

    @staticmethod
    def without(structure: Any, leaves: Sequence[Any], taken: Sequence[bool]) -> "Skeleton":
        """The skeleton that has a gap for each leaf taken."""
        pairs = zip(leaves, taken, strict=True)
        return Skeleton(structure, tuple(None if is_taken else leaf for leaf, is_taken in pairs))

    def fill(self, arrays: Tree) -> Tree:
        """The whole tree again, with these arrays in the gaps."""
        supply = iter(jax.tree.leaves(self.packing.unpack(arrays)))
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
        return self.structure.unflatten(entry if fixed is None else None for entry, fixed in pairs)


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
    return _jaxprs.trace(lambda data, *args: function(rest.fill(data), *args), data, *examples)
