"""A solution in a box, as the solution of a problem without one.

An entry that is held on a bound moves with that bound. The others minimise f with those in place.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg._inputs._objective import Evaluation
from jaxcg._tracing import _closure
from jaxcg._tracing._closure import Closure
from jaxcg._vectors._box import Box
from jaxcg._vectors._tree import Tree


class Face(NamedTuple):
    """The part of the box on which a solution lies."""

    is_held: Tree
    bound: Tree  # What holds each such entry. It carries the bounds' own derivatives.
    relief: Tree  # A step off the bound where the slope is infinite, since 0 times that is NaN.

    def place(self, x: Tree) -> Tree:
        """The point with its held entries taken from the bounds."""
        return jax.tree.map(jnp.where, self.is_held, self.bound, x)

    def restrict(self, objective: Closure, solution: Tree) -> Closure:
        """The objective on the face. Its Hessian is the identity in the held entries."""

        def evaluate(_: None, x: Tree) -> Evaluation:
            seen = objective(jax.tree.map(jnp.add, self.place(x), self.relief))
            return seen._replace(grad=jax.tree.map(jnp.where, self.is_held, x, seen.grad))

        return _closure.trace(evaluate, None, solution)


def face_of(box: Box, x: Tree, g: Tree) -> Face:
    """The face at x, where the gradient is g. On a bound, a gradient of 0 counts as holding."""

    def is_held(low: Array, high: Array, x: Array, g: Array) -> Array:
        return ((x == low) & (g >= 0)) | ((x == high) & (g <= 0)) | (low == high)

    def bound(low: Array, high: Array, x: Array, g: Array) -> Array:
        return jnp.where((x == high) & ((g < 0) | (low < high)), high, low)

    def relief(low: Array, high: Array, x: Array, g: Array) -> Array:
        info = jnp.finfo(x.dtype)
        least = jnp.minimum(jnp.maximum(info.eps * jnp.abs(x), info.tiny**0.4), high - low)
        return lax.stop_gradient(jnp.where(jnp.isinf(g), jnp.sign(g) * least, 0))

    return Face(
        *(jax.tree.map(part, box.lower, box.upper, x, g) for part in (is_held, bound, relief))
    )
