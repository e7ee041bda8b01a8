"""The point whose curvature is in question, and what is found there."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._core import _vectors
from jaxcg._core._geometry import Space
from jaxcg._core._vectors import Tree

ROUNDINGS = 4  # A result of several operations is uncertain by a few units in its last place.


class Site(NamedTuple):
    """A point that has been evaluated."""

    x: Tree
    f: Array
    g: Tree
    sizes: Tree  # The magnitude of each unknown.
    space: Space

    def free(self, vector: Tree) -> Tree:
        """The part of the vector that counts here."""
        return self.space.free(self.x, self.g, vector)

    def feasible(self, d: Tree) -> Tree:
        """The part of the direction that can be followed."""
        return self.space.feasible(self.x, self.g, d)

    def generous(self) -> "Site":
        """With the sizes by which to call f flat: an unknown may be near 0 by chance."""
        least = jnp.minimum(_vectors.max_norm(self.sizes), 1)
        return self._replace(
            sizes=jax.tree.map(lambda a: jnp.maximum(a, least.astype(a.dtype)), self.sizes)
        )

    def extent(self, d: Tree) -> Array:
        """The most that this step changes an unknown, relative to its magnitude."""
        largest = _vectors.max_norm(jax.tree.map(lambda d, size: abs(d) / size, d, self.sizes))
        return largest.astype(self.f.dtype)


class Curvature(NamedTuple):
    """What the quadratic model of f at a site promises."""

    newton_step: Tree
    newton_gain: Array  # g·H⁻¹g/2, which is free of the units of x. NaN if H is not finite.
    lowest_direction: Tree
    lowest: Array  # The curvature along it, where that is clearly negative; else 0.
    is_flat: Array  # Whether some curvature is zero to this precision, or below.
    products: Array


def magnitudes(x: Tree, start: Tree) -> Tree:
    """The larger of each unknown and its start. A start of 0 says nothing, and counts as 1."""
    return jax.tree.map(lambda x, a: jnp.maximum(abs(x), jnp.where(a == 0, 1, abs(a))), x, start)


class Straddle(NamedTuple):
    """Two points for a central difference of gradients along v."""

    ahead: Tree
    behind: Tree
    v: Tree
    distance: Array  # The multiple of v between them.
    is_centred: Array  # On x itself, which a bound may prevent.

    def product(self, site: Site, g_ahead: Tree, g_behind: Tree) -> Tree:
        """H v from JAX's gradients at the two, or 0 if they disagree with x on the curvature."""
        g_ahead, g_behind = (
            site.space.gradient_nearby(site.x, site.g, point, _vectors.conj(g))
            for point, g in ((self.ahead, g_ahead), (self.behind, g_behind))
        )
        rise, fall = (_vectors.subtract(g, site.free(site.g)) for g in (g_ahead, g_behind))
        rise, fall = _vectors.dots((self.v, rise), (self.v, fall))
        is_noise = self.is_centred & (ROUNDINGS * abs(rise + fall) > abs(rise - fall))
        factor = jnp.where(is_noise, 0, 1 / self.distance)
        return _vectors.scale(factor, _vectors.subtract(g_ahead, g_behind))


def straddle(site: Site, v: Tree, accuracy: float) -> Straddle:
    """The points, a step away that balances truncation against the gradient's relative error."""
    space, fraction = site.space, accuracy ** (1 / 3)
    extent = site._replace(sizes=space.widths(site.sizes, fraction)).extent(v)
    length = fraction / jnp.where(extent > 0, extent, 1)
    centre, is_centred = space.centre(site.x, _vectors.scale(length, v))
    ahead, behind = (space.move(centre, _vectors.scale(sign * length, v)) for sign in (1, -1))
    return Straddle(ahead, behind, v, 2 * length, is_centred)
