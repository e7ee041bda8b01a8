"""Bounds on the unknowns, and the path clip(x + α d) that a search follows within them."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._vectors import _tree
from jaxcg._vectors._tree import Tree

_ROUNDINGS = 4


class Box(NamedTuple):
    """Each side has the structure and types of x. A leaf is one number, or has the shape of x's."""

    lower: Tree
    upper: Tree
    is_valid: Array  # Traced bounds cannot be refused. Their bad entries are left open.

    def clip(self, x: Tree) -> Tree:
        """The nearest point of the box."""
        return self._map(lambda low, high, x: jnp.minimum(jnp.maximum(x, low), high), x)

    def shrunk_by(self, margin: Tree) -> "Box":
        """The box with each side moved inwards."""
        lower = jax.tree.map(jnp.add, self.lower, margin)
        return self._replace(lower=lower, upper=_tree.subtract(self.upper, margin))

    def excludes(self, x: Tree) -> Array:
        """Whether x lies outside."""
        outside = self._map(lambda low, high, x: jnp.any((x < low) | (x > high)), x)
        return jnp.any(jnp.stack(jax.tree.leaves(outside)))

    def touches(self, x: Tree) -> Tree:
        """Which entries lie on a bound."""
        return self._map(lambda low, high, x: (x <= low) | (x >= high), x)

    def blocks(self, x: Tree, d: Tree) -> Tree:
        """Which entries cannot move from x along d."""

        def is_blocked(low: Array, high: Array, x: Array, d: Array) -> Array:
            return ((x <= low) & (d < 0)) | ((x >= high) & (d > 0)) | (low == high)

        return self._map(is_blocked, x, d)

    def holds(self, x: Tree, g: Tree) -> Tree:
        """Which entries the gradient presses against a bound."""
        return self.blocks(x, jax.tree.map(jnp.negative, g))

    def project(self, x: Tree, g: Tree, vector: Tree) -> Tree:
        """The vector without the held entries. Those need not be finite."""
        return _tree.without(self.holds(x, g), vector)

    def room(self, x: Tree, d: Tree) -> Array:
        """The step at which the path first bends, rounded up so that it reaches the bound."""

        def haste(low: Array, high: Array, x: Array, d: Array) -> Array:
            gap = jnp.where(d < 0, x - low, high - x)
            return jnp.where(gap > 0, d / gap, 0)

        fastest = _tree.peak(self._map(haste, x, d))
        return (1 + _ROUNDINGS * _tree.epsilon(x)) / fastest

    def excess(self, x: Tree) -> Tree:
        """What clipping takes off each entry."""
        return _tree.subtract(x, self.clip(x))

    def update_to(self, x: Tree, target: Tree) -> Tree:
        """The update whose rounded sum with x is nearest to the target without leaving the box."""

        def update(low: Array, high: Array, x: Array, target: Array) -> Array:
            plain = target - x
            inwards = jnp.where(x + plain < low, jnp.inf, -jnp.inf).astype(x.dtype)
            is_outside = (x + plain < low) | (x + plain > high)
            return jnp.where(is_outside, jnp.nextafter(plain, inwards), plain)

        return self._map(update, x, target)

    def _map(self, function: Callable[..., Array], *trees: Tree) -> Tree:
        return jax.tree.map(function, self.lower, self.upper, *trees)
