"""Where x may be. `Space` is the interface, with the answers of Euclidean space.

On a manifold, `Curved`, a search follows retract(x, α d), and vectors are transported by
projection. It lies within Euclidean space or a box, whose bounds are on other leaves.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._core import _vectors
from jaxcg._core._preconditioner import Preconditioner
from jaxcg._core._products import Known, StepProducts
from jaxcg._core._vectors import Tree
from jaxcg.directions import Proposal, SearchDirection


class Ray(NamedTuple):
    """Where a search begins, the whole gradient there, and its direction."""

    x: Tree
    g: Tree
    direction: SearchDirection


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Space:
    """Which points may be evaluated, which part of a vector counts, and the path of a search."""

    @property
    def is_valid(self) -> Array | bool:
        """Whether it has any point. Traced bounds cannot be refused."""
        return True

    @property
    def has_bounds(self) -> bool:
        """Whether any unknown has."""
        return False

    # Points.

    def nearest(self, x: Tree) -> Tree:
        """A point near x that may be evaluated."""
        return x

    def excludes(self, x: Tree) -> Array:
        """Whether x may not be evaluated."""
        return jnp.bool_(False)

    def move(self, x: Tree, v: Tree) -> Tree:
        """Where the step v leads from x."""
        return jax.tree.map(jnp.add, x, v)

    def update_to(self, x: Tree, target: Tree) -> Tree:
        """What a caller is to add to x."""
        return _vectors.subtract(target, x)

    # Vectors at the point x, where the whole gradient is g.

    def free(self, x: Tree, g: Tree, v: Tree) -> Tree:
        """The part of v that counts. For v = g, it is the gradient that the solver goes by."""
        return v

    def inactive(self, x: Tree, g: Tree, entries: Tree) -> Tree:
        """A number for each unknown, with 0 for those that cannot move at all."""
        return entries

    def feasible(self, x: Tree, g: Tree, d: Tree) -> Tree:
        """The part of the direction d that can be followed."""
        return d

    # The path of a search.

    def first_breakpoint(self, x: Tree, d: Tree) -> Array | None:
        """The least step at which an entry meets a bound; None if there are no bounds."""
        return None

    def slopes(self, ray: Ray, step: Array, x: Tree, g: Tree) -> tuple[Array, Array]:
        """The slope onwards from this step, which led to x, and the slope at the start to it."""
        return _vectors.dot(g, ray.direction.d).astype(step.dtype), ray.direction.slope

    def estimated(self, interpolated: Tree, evaluated: Tree) -> Tree:
        """The gradient between two evaluations."""
        return interpolated

    # From one search to the next.

    def products(
        self, ray: Ray, x: Tree, g: Tree, known: Known, scaling: Preconditioner
    ) -> StepProducts:
        """The products of the step that led to x, with the direction as it was searched."""
        return StepProducts(x, g, ray.g, ray.direction.d, known, scaling)

    def as_taken(self, p: StepProducts, g: Tree, before: Tree) -> StepProducts:
        """The same for the step as it was taken. `before` is its start, or None to do without."""
        return p

    def confine(self, p: StepProducts, g: Tree, proposal: Proposal) -> Proposal:
        """The proposal, with a direction that can be followed."""
        return proposal

    # Curvature.

    def hessian_times(self, x: Tree, g: Tree, v: Tree, product: Tree) -> Tree:
        """The Hessian within the space times v, from the plain Hessian's product."""
        return self.free(x, g, product)

    def gradient_nearby(self, x: Tree, g: Tree, point: Tree, g_there: Tree) -> Tree:
        """The gradient that counts at another point, as a vector at x."""
        return self.free(x, g, g_there)

    def widths(self, sizes: Tree, fraction: float) -> Tree:
        """The sizes, reduced until this fraction of each fits to either side of some point."""
        return sizes

    def shift_for(self, x: Tree, half: Tree) -> tuple[Tree, Array]:
        """What to add to x for this step to fit on either side, if anything; whether it is 0."""
        return None, jnp.bool_(True)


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

    @property
    def has_bounds(self) -> bool:
        return self.flat.has_bounds

    def nearest(self, x: Tree) -> Tree:
        return self.move(x, _vectors.zeros_like(x))

    def excludes(self, x: Tree) -> Array:
        offset, size = _vectors.max_norms(_vectors.subtract(self.nearest(x), x), x)
        return self.flat.excludes(x) | ~(
            offset <= _vectors.SUM_ROUNDINGS * _vectors.epsilon(x) * size
        )

    def move(self, x: Tree, v: Tree) -> Tree:
        return self.flat.nearest(self.retract(x, v))

    def update_to(self, x: Tree, target: Tree) -> Tree:
        return self.flat.update_to(x, target)

    def free(self, x: Tree, g: Tree, v: Tree) -> Tree:
        return self.project(x, self.flat.free(x, g, v))

    def inactive(self, x: Tree, g: Tree, entries: Tree) -> Tree:
        return self.flat.inactive(x, g, entries)

    def feasible(self, x: Tree, g: Tree, d: Tree) -> Tree:
        return self.project(x, self.flat.feasible(x, g, d))

    def first_breakpoint(self, x: Tree, d: Tree) -> Array | None:
        return self.flat.first_breakpoint(x, d)

    def slopes(self, ray: Ray, step: Array, x: Tree, g: Tree) -> tuple[Array, Array]:
        # The part of g across the manifold may be far the larger. It is taken from both factors,
        # so that its rounding errors do not swamp the slope.
        return self.flat.slopes(self._transported(ray, x, ray.g), step, x, self.project(x, g))

    def estimated(self, interpolated: Tree, evaluated: Tree) -> Tree:
        return self.flat.estimated(interpolated, evaluated)

    def products(
        self, ray: Ray, x: Tree, g: Tree, known: Known, scaling: Preconditioner
    ) -> StepProducts:
        old = self.project(x, self.project(ray.x, ray.g))
        p = self.flat.products(
            self._transported(ray, x, old), x, self.project(x, g), known, scaling
        )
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

    def shift_for(self, x: Tree, half: Tree) -> tuple[Tree, Array]:
        return self.flat.shift_for(x, half)

    def _transported(self, ray: Ray, x: Tree, g: Tree) -> Ray:
        return Ray(ray.x, g, ray.direction._replace(d=self.project(x, ray.direction.d)))

    def _with_tangent_descent(self, p: StepProducts) -> StepProducts:
        if not p.precondition.is_identity:
            p.pg = self.project(p.x, p.pg)
        return p
