"""The point whose curvature is in question, and what is found there."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._vectors import _tree
from jaxcg._vectors._box import Box
from jaxcg._vectors._tree import Tree

ROUNDINGS = 4  # A result of several operations is uncertain by a few units in its last place.


class Site(NamedTuple):
    """A point that has been evaluated."""

    x: Tree
    f: Array
    g: Tree
    sizes: Tree  # The magnitude of each unknown.
    box: Box | None

    def free(self, vector: Tree) -> Tree:
        """The vector without the entries that are held on a bound."""
        return vector if self.box is None else self.box.project(self.x, self.g, vector)

    def feasible(self, d: Tree) -> Tree:
        """The direction without the entries that cannot move along it."""
        return d if self.box is None else _tree.without(self.box.blocks(self.x, d), self.free(d))

    def extent(self, d: Tree) -> Array:
        """The most that this step changes an unknown, relative to its magnitude."""
        largest = _tree.peak(jax.tree.map(lambda d, size: abs(d) / size, d, self.sizes))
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
        g_ahead, g_behind = (site.free(_tree.conj(g)) for g in (g_ahead, g_behind))
        rise, fall = (_tree.subtract(g, site.free(site.g)) for g in (g_ahead, g_behind))
        rise, fall = _tree.dots((self.v, rise), (self.v, fall))
        is_noise = self.is_centred & (ROUNDINGS * abs(rise + fall) > abs(rise - fall))
        factor = jnp.where(is_noise, 0, 1 / self.distance)
        return _tree.scale(factor, _tree.subtract(g_ahead, g_behind))


def straddle(site: Site, v: Tree, accuracy: float) -> Straddle:
    """The points, a step away that balances truncation against the gradient's relative error."""
    sizes, fraction = site.sizes, accuracy ** (1 / 3)
    if site.box is not None:
        sizes = jax.tree.map(
            lambda size, low, high: jnp.where(
                low < high, jnp.minimum(size, (high - low) / (2 * fraction)), size
            ),
            *(sizes, site.box.lower, site.box.upper),
        )
    extent = site._replace(sizes=sizes).extent(v)
    length = fraction / jnp.where(extent > 0, extent, 1)
    half = _tree.scale(length, v)
    if site.box is None:
        ahead, behind = (_tree.add_scaled(site.x, sign, half) for sign in (1, -1))
        return Straddle(ahead, behind, v, 2 * length, jnp.bool_(True))
    inner = site.box.shrunk_by(jax.tree.map(abs, half))
    centre = inner.clip(site.x)
    ahead, behind = (site.box.clip(_tree.add_scaled(centre, sign, half)) for sign in (1, -1))
    return Straddle(ahead, behind, v, 2 * length, ~inner.excludes(site.x))
