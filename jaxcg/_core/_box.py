"""Bounds on the unknowns, and the path clip(x + α d) that a search follows within them.

An entry that the gradient presses against a bound is *active*. It counts as zero in the gradient
and in the direction, so every method runs as it would on the other entries alone.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._core import _vectors
from jaxcg._core._geometry import Ray, Space
from jaxcg._core._preconditioner import Preconditioner
from jaxcg._core._products import Known, StepProducts, finite_or
from jaxcg._core._vectors import Tree
from jaxcg.directions import Proposal, whole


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
        return self._replace(lower=lower, upper=_vectors.subtract(self.upper, margin))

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

    def is_active(self, x: Tree, g: Tree) -> Tree:
        """Which entries the gradient presses against a bound."""
        return self.blocks(x, jax.tree.map(jnp.negative, g))

    def project(self, x: Tree, g: Tree, vector: Tree) -> Tree:
        """The vector without the active entries. Those need not be finite."""
        return _vectors.without(self.is_active(x, g), vector)

    def first_breakpoint(self, x: Tree, d: Tree) -> Array:
        """The least step at which an entry meets its bound, rounded up so that it does."""

        def inverse_step(low: Array, high: Array, x: Array, d: Array) -> Array:
            gap = jnp.where(d < 0, x - low, high - x)
            return jnp.where(gap > 0, d / gap, 0)

        fastest = _vectors.max_norm(self._map(inverse_step, x, d))
        return (1 + _vectors.FEW_ROUNDINGS * _vectors.epsilon(x)) / fastest

    def excess(self, x: Tree) -> Tree:
        """What clipping takes off each entry."""
        return _vectors.subtract(x, self.clip(x))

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


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Bounded(Space):
    """The points of a box."""

    box: Box

    @property
    def is_valid(self) -> Array:
        return self.box.is_valid

    @property
    def has_bounds(self) -> bool:
        return True

    def nearest(self, x: Tree) -> Tree:
        return self.box.clip(x)

    def excludes(self, x: Tree) -> Array:
        return self.box.excludes(x)

    def move(self, x: Tree, v: Tree) -> Tree:
        return self.box.clip(jax.tree.map(jnp.add, x, v))

    def update_to(self, x: Tree, target: Tree) -> Tree:
        return self.box.update_to(x, target)

    def free(self, x: Tree, g: Tree, v: Tree) -> Tree:
        return self.box.project(x, g, v)

    def inactive(self, x: Tree, g: Tree, entries: Tree) -> Tree:
        return self.free(x, g, entries)

    def feasible(self, x: Tree, g: Tree, d: Tree) -> Tree:
        d = self.free(x, g, d)
        return _vectors.without(self.box.blocks(x, d), d)

    def first_breakpoint(self, x: Tree, d: Tree) -> Array:
        return self.box.first_breakpoint(x, d)

    def slopes(self, ray: Ray, step: Array, x: Tree, g: Tree) -> tuple[Array, Array]:
        d = ray.direction.d
        excess = self.box.excess(_vectors.add_scaled(ray.x, step, d))
        moving = _vectors.without(self.box.blocks(x, d), d)
        # The slope is NaN if any entry that is not active has a gradient that is not finite.
        g = jax.tree.map(
            lambda d, g, free: jnp.where(d == 0, free, g), moving, g, self.free(x, g, g)
        )
        h = jax.tree.map(lambda excess, h: jnp.where(excess == 0, 0, h), excess, ray.g)
        onwards, lost = (a.astype(step.dtype) for a in _vectors.dots((g, moving), (h, excess)))
        return onwards, ray.direction.slope - lost / step

    def estimated(self, interpolated: Tree, evaluated: Tree) -> Tree:
        # A slope on a bound may be infinite.
        return jax.tree.map(finite_or, interpolated, evaluated)

    def products(
        self, ray: Ray, x: Tree, g: Tree, known: Known, scaling: Preconditioner
    ) -> StepProducts:
        new, old = (self.free(x, g, gradient) for gradient in (g, ray.g))
        # A plain dot is quicker, but would store vectors that are made by masking others.
        taken = _vectors.dots((new, scaling(new)), (old, scaling(new)))
        return StepProducts(x, new, old, ray.direction.d, known, scaling, taken)

    def as_taken(self, p: StepProducts, g: Tree, before: Tree) -> StepProducts:
        touches, scaled = self.box.touches(p.x), p.precondition
        if before is None:
            d = _vectors.without(touches, p.d)
        else:
            chord = _vectors.scale(
                jnp.where(p.step > 0, 1 / p.step, 0), _vectors.subtract(p.x, before)
            )
            d = self.free(p.x, g, jax.tree.map(jnp.where, touches, chord, p.d))
        pairs = (p.g, d), (p.h, d), (p.h, scaled(p.h)), (scaled.scale_step(d),) * 2
        gd, hd, hh, dd = (product.astype(p.step.dtype) for product in _vectors.dots(*pairs))
        known = Known(p.step, gd, hd, hh, dd, p.f_new, p.f_old, p.noise, p.f_scale)
        return StepProducts(p.x, p.g, p.h, d, known, scaled, taken=(p.gg, p.gh))

    def confine(self, p: StepProducts, g: Tree, proposal: Proposal) -> Proposal:
        direction = proposal.direction
        d = self.feasible(p.x, g, direction.d.form(p.pg, p.d, proposal.extra))
        scaled, dtype = p.precondition.scale_step(d), direction.slope.dtype
        along, square = (a.astype(dtype) for a in _vectors.dots((p.g, d), (scaled, scaled)))
        along = jnp.where(jnp.isnan(direction.slope), jnp.nan, along)
        return Proposal(whole(along, square), d, proposal.memory)

    def widths(self, sizes: Tree, fraction: float) -> Tree:
        def fitting(size: Array, low: Array, high: Array) -> Array:
            return jnp.where(low < high, jnp.minimum(size, (high - low) / (2 * fraction)), size)

        return jax.tree.map(fitting, sizes, self.box.lower, self.box.upper)

    def shift_for(self, x: Tree, half: Tree) -> tuple[Tree, Array]:
        inner = self.box.shrunk_by(jax.tree.map(abs, half))
        return _vectors.subtract(inner.clip(x), x), ~inner.excludes(x)


def space_of(box: Box | None) -> Space:
    """The box, or all of space."""
    return Space() if box is None else Bounded(box)
