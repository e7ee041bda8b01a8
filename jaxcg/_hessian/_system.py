"""A linear system H y = b with the Hessian at a minimum, and what counts as solving it.

H is known only as well as rounding allows, and only at a point x that is itself a little off. Both
ways to solve, `_dense` and `_conjugate_gradient`, judge it alike, in the variables of `_scaling`:

- Curvature is *weak* if it is below `WEAK` times the largest. It is then measured again at a point
  nearer to the minimum. The change in H between the two points is its *drift*.
- A direction is *flat* if its curvature is lost in rounding, or in the drift. Beside a line of
  minima, such as a free rotation, the curvature along the line is nothing but drift.
- The part of b along flat directions is left out if rounding and drift explain it. If they do not,
  the system has no solution.
"""

import enum
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._core import _vectors
from jaxcg._core._vectors import FEW_ROUNDINGS, Tree
from jaxcg._hessian import _scaling

Linear = Callable[[Tree], Tree]

# At a relative distance δ from a line of minima, a curvature of δ² can spoil the solution. This
# covers a distance of 1%, beyond which no derivative is accurate anyway.
WEAK = 1e-4
# Curvature is flat if it drifts by more than this part of itself.
MOST_DRIFT = 0.25
# The share of b that rounding and drift explain, as a multiple of their size.
_MARGIN = 20
# Rounding noise may exceed its nominal size. Curvature is clear of it by this factor.
GAP = 64
# A solution that may be further off than this, in the scaled variables, is none.
MOST_ERROR = 0.02
MOST_CORRECTIONS = 2  # Of iterative refinement. With more, one would be small by chance.


class Failure(enum.IntEnum):
    """Why there is no solution."""

    NONE = 0
    NOT_FINITE = 1
    SADDLE = 2
    SINGULAR = 3
    RAN_OUT = 4
    MISLED = 5  # By the user's preconditioner.
    HIDDEN_CURVATURE = 6
    INEXACT = 7


class System(NamedTuple):
    """The Hessian around x. Vectors and gradients are ordinary ones, not JAX's conjugates."""

    x: Tree
    value: Array
    gradient: Tree  # Its free part.
    gradient_at: Callable[[Tree], Tree] | None  # The same elsewhere, if H is to be tried on it.
    hessian_at: Callable[[Tree], Linear]  # From a point to the product there, over what is free.
    free: Linear  # The projection onto the directions in which x can move.
    nearest: Callable[[Tree], Tree]  # The nearest point within the bounds.
    is_curved: tuple[bool, ...]  # Which leaves lie on a manifold.
    precondition: Linear | None  # The user's.
    is_converged: Array  # Whether the solve succeeded, or went as far as rounding allows.
    lowest_allowed: Array  # Negative curvature beyond this part of the largest makes a saddle.
    kept: Linear | None = None  # The inverse Hessian as a sequence of solves has learned it.


def beside(x: Tree, step: Tree, is_of_rows: Array | bool = False) -> Tree:
    """Where the step leads, and a few roundings more, since x is no more certain than that.

    A `stiff_step` is to leave the weak unknowns alone. One rounding shows a row that is all noise.
    """
    signs = _vectors.scale(
        jnp.where(is_of_rows, 1, FEW_ROUNDINGS), _scaling.probe(x, _scaling.ones(x), 0)
    )
    return jax.tree.map(
        lambda x, step, sign: x + step + jnp.finfo(x.dtype).eps * abs(x) * sign, x, step, signs
    )


def turn(drift: Array, distance: Array) -> Array:
    """The angle δ by which the error in x may have turned a flat direction u, or b.

    It is about the drift. By symmetry, as on a Stiefel manifold, H may change only with the square
    of the distance, though b turns with the distance itself. If H does not change, nothing turns.

    Args:
        drift: ‖ΔH u‖ / ‖H‖ over a step towards the minimum.
        distance: The length of that step, relative to that of x.
    """
    return jnp.maximum(drift, jnp.fmin(jnp.sqrt(drift), distance))


def is_explained(share: Array, error: Array | float, angle: Array, amplification: Array) -> Array:
    """Whether this share of b may lie along flat directions only because H and b are inexact.

    An error in H turns the flat directions towards the others, and the more so the weaker those
    are. Besides, a share is harmless if it would add next to nothing to b·H⁻¹b even at a curvature
    as low as the error.

    Args:
        share: Relative to ‖b‖.
        error: Of H from rounding, relative to ‖H‖.
        angle: The `turn` of the flat directions.
        amplification: ‖H‖ b·y / ‖b‖², for the solution y without them.
    """
    # Where all of H drifts, x is beside no line of minima, and drift explains nothing.
    angle = jnp.where(angle <= MOST_DRIFT, angle, 0)
    inexact = _MARGIN * (error / FEW_ROUNDINGS + angle) + jnp.sqrt(WEAK * error)
    return share <= jnp.minimum(inexact * jnp.sqrt(jnp.maximum(amplification, 1)), MOST_ERROR)


def spurious_curvature(curvature: Array, share: Array, error: Array | float, angle: Array) -> Array:
    """The size up to which a curvature of this sign, with this share of b, is a free direction's.

    Any vector has a share of about δ in such a direction, so dividing by its curvature λ adds
    share × δ / λ to a derivative. That is wrong by 100% where λ is about −δ², as symmetry often
    makes it, or is rounding noise of that size. Other positive curvature is left to the drift.
    """
    harmful = jnp.where(share <= _MARGIN * angle, _MARGIN**2 * share * angle, 0)
    return jnp.minimum(jnp.minimum(harmful, WEAK), jnp.where(curvature < 0, WEAK, GAP * error))


# Scaling cannot tell an unknown in large units from one whose whole row of H is drift, as that of
# x₀ is in (x₁/x₀)² near x₁ = 0. It would blow such a row up. So where some rows are weak in the
# user's units, the stiff unknowns take a step. A weak row is left unscaled if it changes with that
# while the stiff block of H hardly does. If both change, x is merely inexact.
_STRIDE = 10  # Of Jacobi's steps: enough to show in a product with one random vector.
# At a relative distance δ from the minimum, a row of drift changes 1/δ times as fast as the others.
# So may a real row beside a stiff block that is nearly quadratic. Between these it is in doubt.
_LEAST_CONTRAST, _CLEAR_CONTRAST = WEAK**-0.5, 1 / WEAK


def weak_rows(inverse_diagonal: Tree) -> Tree:
    """Which unknowns have weak curvature in the user's units."""
    stiffest = least(inverse_diagonal)
    return jax.tree.map(lambda inverse: WEAK * inverse > stiffest, inverse_diagonal)


def stiff_step(inverse_diagonal: Tree, gradient: Tree) -> Tree:
    """A step of the other unknowns alone, by several times their error."""
    step = jax.tree.map(lambda inverse, g: -_STRIDE * inverse * g, inverse_diagonal, gradient)
    return _vectors.cast_like(_vectors.without(weak_rows(inverse_diagonal), step), gradient)


def drifting_rows(inverse_diagonal: Tree, changes: Tree, stiff_changes: Tree) -> tuple[Tree, Array]:
    """Which weak rows are mere drift, and whether that is in doubt for any.

    Args:
        inverse_diagonal: Of H.
        changes: The scaled size of the change in each row over that step.
        stiff_changes: The same without the columns of the weak rows.
    """
    is_weak = weak_rows(inverse_diagonal)
    of_stiff = _vectors.max_norm(_vectors.without(is_weak, stiff_changes))

    def beyond(contrast: float) -> Tree:
        most = jnp.maximum(MOST_DRIFT, contrast * of_stiff)
        return jax.tree.map(lambda flag, a: flag & (a > most.astype(a.dtype)), is_weak, changes)

    is_drift = beyond(_CLEAR_CONTRAST)
    return is_drift, any_entry(jax.tree.map(jnp.not_equal, is_drift, beyond(_LEAST_CONTRAST)))


def least(tree: Tree) -> Array:
    """The least entry of a real tree."""
    minima = (jnp.min(leaf, initial=jnp.inf) for leaf in jax.tree.leaves(tree))
    return functools.reduce(jnp.minimum, minima)


def any_entry(flags: Tree) -> Array:
    """Whether any of the flags holds."""
    return functools.reduce(jnp.logical_or, map(jnp.any, jax.tree.leaves(flags)))
