"""A box, in which a search follows the line x + α d, clipped.

An entry that the gradient presses against a bound is *held*. It counts as zero in the gradient and
in the direction, so every method runs as it would on the other entries alone.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._geometry._space import Ray, Space
from jaxcg._parts._directions import Blend, Heading, Proposal
from jaxcg._vectors import _tree
from jaxcg._vectors._box import Box
from jaxcg._vectors._precondition import Preconditioner
from jaxcg._vectors._products import Known, StepProducts, finite_or
from jaxcg._vectors._tree import Tree


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Bounded(Space):
    """The points of a box."""

    box: Box

    @property
    def is_valid(self) -> Array:
        return self.box.is_valid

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

    def unheld(self, x: Tree, g: Tree, entries: Tree) -> Tree:
        return self.free(x, g, entries)

    def feasible(self, x: Tree, g: Tree, d: Tree) -> Tree:
        d = self.free(x, g, d)
        return _tree.without(self.box.blocks(x, d), d)

    def room(self, x: Tree, d: Tree) -> Array:
        return self.box.room(x, d)

    def slopes(self, ray: Ray, step: Array, x: Tree, g: Tree) -> tuple[Array, Array]:
        d = ray.heading.d
        excess = self.box.excess(_tree.add_scaled(ray.x, step, d))
        moving = _tree.without(self.box.blocks(x, d), d)
        # The slope is NaN if any entry that is not held has a gradient that is not finite.
        g = jax.tree.map(
            lambda d, g, free: jnp.where(d == 0, free, g), moving, g, self.free(x, g, g)
        )
        h = jax.tree.map(lambda excess, h: jnp.where(excess == 0, 0, h), excess, ray.g)
        onwards, lost = (a.astype(step.dtype) for a in _tree.dots((g, moving), (h, excess)))
        return onwards, ray.heading.slope - lost / step

    def estimated(self, interpolated: Tree, evaluated: Tree) -> Tree:
        # A slope on a bound may be infinite.
        return jax.tree.map(finite_or, interpolated, evaluated)

    def products(
        self, ray: Ray, x: Tree, g: Tree, known: Known, scaling: Preconditioner
    ) -> StepProducts:
        new, old = (self.free(x, g, gradient) for gradient in (g, ray.g))
        # A plain dot is quicker, but would store vectors that are made by masking others.
        taken = _tree.dots((new, scaling(new)), (old, scaling(new)))
        return StepProducts(x, new, old, ray.heading.d, known, scaling, taken)

    def as_taken(self, p: StepProducts, g: Tree, before: Tree) -> StepProducts:
        touches, scaled = self.box.touches(p.x), p.precondition
        if before is None:
            d = _tree.without(touches, p.d)
        else:
            chord = _tree.scale(jnp.where(p.step > 0, 1 / p.step, 0), _tree.subtract(p.x, before))
            d = self.free(p.x, g, jax.tree.map(jnp.where, touches, chord, p.d))
        pairs = (p.g, d), (p.h, d), (p.h, scaled(p.h)), (scaled.scale_step(d),) * 2
        gd, hd, hh, dd = (product.astype(p.step.dtype) for product in _tree.dots(*pairs))
        known = Known(p.step, gd, hd, hh, dd, p.f_new, p.f_old, p.noise)
        return StepProducts(p.x, p.g, p.h, d, known, scaled, taken=(p.gg, p.gh))

    def confine(self, p: StepProducts, g: Tree, proposal: Proposal) -> Proposal:
        heading = proposal.heading
        d = self.feasible(p.x, g, heading.d.form(p.pg, p.d, proposal.extra))
        scaled, zero = p.precondition.scale_step(d), jnp.zeros_like(heading.slope)
        along, square = (a.astype(zero.dtype) for a in _tree.dots((p.g, d), (scaled, scaled)))
        along = jnp.where(jnp.isnan(heading.slope), jnp.nan, along)
        return Proposal(Heading(Blend(zero, zero, zero + 1), along, square), d, proposal.memory)

    def widths(self, sizes: Tree, fraction: float) -> Tree:
        def fitting(size: Array, low: Array, high: Array) -> Array:
            return jnp.where(low < high, jnp.minimum(size, (high - low) / (2 * fraction)), size)

        return jax.tree.map(fitting, sizes, self.box.lower, self.box.upper)

    def centre(self, x: Tree, half: Tree) -> tuple[Tree, Array]:
        inner = self.box.shrunk_by(jax.tree.map(abs, half))
        return inner.clip(x), ~inner.excludes(x)


def space_of(box: Box | None) -> Space:
    """The box, or all of space."""
    return Space() if box is None else Bounded(box)
