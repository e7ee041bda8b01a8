"""A manifold. A search follows retract(x, α d), and vectors are carried along by projection.

It lies within a flat space, whose bounds, if any, are on other leaves.
"""

from collections.abc import Callable
from dataclasses import dataclass

import jax
from jax import Array

from jaxcg._geometry._space import Ray, Space
from jaxcg._parts._directions import Proposal
from jaxcg._vectors import _tree
from jaxcg._vectors._precondition import Preconditioner
from jaxcg._vectors._products import Known, StepProducts
from jaxcg._vectors._tree import Tree

_ROUNDINGS = 64  # How far a caller's `params + updates` may fall from it.


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Curved(Space):
    """The points that `retract(x, v)` reaches, with the vectors that `project(x, v)` leaves."""

    project: Callable[[Tree, Tree], Tree]
    retract: Callable[[Tree, Tree], Tree]
    flat: Space

    @property
    def is_valid(self) -> Array | bool:
        return self.flat.is_valid

    def nearest(self, x: Tree) -> Tree:
        return self.move(x, _tree.zeros_like(x))

    def excludes(self, x: Tree) -> Array:
        offset, size = _tree.peaks(_tree.subtract(self.nearest(x), x), x)
        return self.flat.excludes(x) | ~(offset <= _ROUNDINGS * _tree.epsilon(x) * size)

    def move(self, x: Tree, v: Tree) -> Tree:
        return self.flat.nearest(self.retract(x, v))

    def update_to(self, x: Tree, target: Tree) -> Tree:
        return self.flat.update_to(x, target)

    def free(self, x: Tree, g: Tree, v: Tree) -> Tree:
        return self.project(x, self.flat.free(x, g, v))

    def unheld(self, x: Tree, g: Tree, entries: Tree) -> Tree:
        return self.flat.unheld(x, g, entries)

    def feasible(self, x: Tree, g: Tree, d: Tree) -> Tree:
        return self.project(x, self.flat.feasible(x, g, d))

    def room(self, x: Tree, d: Tree) -> Array | None:
        return self.flat.room(x, d)

    def slopes(self, ray: Ray, step: Array, x: Tree, g: Tree) -> tuple[Array, Array]:
        # The part of g across the manifold may be far the larger. It is taken from both factors,
        # so that its rounding errors do not swamp the slope.
        return self.flat.slopes(self._carried(ray, x, ray.g), step, x, self.project(x, g))

    def estimated(self, interpolated: Tree, evaluated: Tree) -> Tree:
        return self.flat.estimated(interpolated, evaluated)

    def products(
        self, ray: Ray, x: Tree, g: Tree, known: Known, scaling: Preconditioner
    ) -> StepProducts:
        old = self.project(x, self.project(ray.x, ray.g))
        p = self.flat.products(self._carried(ray, x, old), x, self.project(x, g), known, scaling)
        return self._with_tangent_descent(p)

    def as_taken(self, p: StepProducts, g: Tree, before: Tree) -> StepProducts:
        return self._with_tangent_descent(self.flat.as_taken(p, g, before))

    def confine(self, p: StepProducts, g: Tree, proposal: Proposal) -> Proposal:
        if proposal.extra is not None:
            proposal = proposal._replace(extra=self.project(p.x, proposal.extra))
        return self.flat.confine(p, g, proposal)

    def hessian_times(self, x: Tree, g: Tree, v: Tree, product: Tree) -> Tree:
        return self.free(x, g, jax.jvp(self.project, (x, g), (v, product))[1])

    def gradient_nearby(self, x: Tree, g: Tree, point: Tree, g_there: Tree) -> Tree:
        return self.free(x, g, self.project(point, g_there))

    def widths(self, sizes: Tree, fraction: float) -> Tree:
        return self.flat.widths(sizes, fraction)

    def centre(self, x: Tree, half: Tree) -> tuple[Tree, Array]:
        return self.flat.centre(x, half)

    def _carried(self, ray: Ray, x: Tree, g: Tree) -> Ray:
        return Ray(ray.x, g, ray.heading._replace(d=self.project(x, ray.heading.d)))

    def _with_tangent_descent(self, p: StepProducts) -> StepProducts:
        if not p.precondition.is_identity:
            p.pg = self.project(p.x, p.pg)
        return p
