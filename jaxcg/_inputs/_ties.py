"""Weights that a Flax NNX model holds in several places. As a pytree, it would come untied."""

import sys
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp

from jaxcg._vectors._tree import Tree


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
