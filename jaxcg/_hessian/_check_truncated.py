"""What a few products can tell of a Hessian that is too large to form, in four vectors of memory.

1. Products with pseudo-random vectors estimate its diagonal, so that the units of x do not matter.
2. Linear conjugate gradient on H p = −g, preconditioned by that diagonal, gives a truncated Newton
   step, and a lower bound on the Newton decrement.
3. If that is negligible, the same iteration on a pseudo-random right-hand side looks for negative
   curvature. While it meets none, the residual keeps all of its part along any such direction.

In a sequence of solves, the kept curvature may precondition both iterations. That only speeds them:
what they show is judged by their residuals in the scaled variables.
"""

import enum
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._core import _vectors
from jaxcg._core._status import first_that_holds
from jaxcg._core._vectors import FEW_ROUNDINGS, Tree
from jaxcg._hessian import _check_model, _scaling
from jaxcg._hessian._check_model import Centre, Difference, QuadraticModel

SCALINGS = 3  # Each halves the orders of magnitude by which the scales are wrong.
FEWEST_NEWTON = 3  # Products that the Newton step may take, however short the solve.
# A random vector has a part of about 1 along each eigenvector. Once the residual's square is below
# this, a direction of negative curvature could remain only if its part was under 0.1, by chance.
_NO_PART_LEFT = 0.01
# By this factor, the bound on the Newton decrement may exceed the one found. A decrement that seems
# to be rounding then still leaves f twelve digits.
_MOST_DOUBT = 1e4
_LONGEST_STEP = 0.1  # Of an unknown's size. No difference moves it further.


Inverse = Callable[[Tree], Tree]  # A vector times an approximation of H⁻¹.


class Stage(enum.IntEnum):
    """What the next product is for."""

    SCALING = 0
    NEWTON = 1
    SADDLE = 2
    DONE = 3


class Budget(NamedTuple):
    """The most products of the last two stages."""

    newton: Array
    saddle: Array


class Products(NamedTuple):
    """What the products so far have shown."""

    vector: Tree  # The one to multiply next; at the end, the last that was.
    length: Array  # The multiple of it that the difference spans.
    share: Array  # That step relative to x, in the scaled variables.
    inverse_diagonal: Tree
    stiffness: Array  # Σ Hᵢᵢ sᵢ² over the sizes s.
    square: Array  # Of the vector, in the scaled variables.
    residual: Tree
    rz: Array  # The residual times the preconditioned residual.
    newton_step: Tree
    newton_decrement: Array
    inverse_trace: Array  # r·H⁻¹r for the pseudo-random r, which estimates the scaled trace(H⁻¹).
    weakest: Array  # This and `is_flat` are those of `QuadraticModel`.
    is_flat: Array
    stage: Array
    count: Array  # type: ignore[assignment]  # Of the products in this stage.


def saddle_products(size: int) -> int:
    """Enough to meet a negative eigenvalue as large as the mean of the others.

    Each product then doubles its part of the residual, which begins as 1/√n of the whole.
    """
    return math.ceil(math.log2(size) / 2) + 5


def budget(size: int, most: Array, left: Array, earned: Array, wanted: int) -> tuple[Budget, Array]:
    """The products of a check, and whether this call has room left for them.

    Args:
        size: The number of unknowns.
        most: The products that a whole call has room for.
        left: Those that this call has left.
        earned: What each stage may take beyond its least, since the descent has been long.
        wanted: What the last stage may take in any case, if there is room.
    """
    most, left = most - SCALINGS, left - SCALINGS
    fewest_saddle = jnp.minimum(saddle_products(size), most * 2 // 3)
    fewest_newton = jnp.minimum(FEWEST_NEWTON, most - fewest_saddle)
    newton = jnp.minimum(fewest_newton + earned, left - fewest_saddle)
    saddle = jnp.clip(left - newton, 0, jnp.maximum(fewest_saddle + earned, wanted))
    return Budget(newton, saddle), newton >= fewest_newton


def empty(x: Tree, like: Array) -> Products:
    """Room for the vectors."""
    blank = Products._make([jnp.zeros_like(like)] * len(Products._fields))
    zeros, count = _vectors.zeros_like(x), jnp.int32(0)
    return blank._replace(
        vector=zeros,
        inverse_diagonal=_scaling.ones(x),
        residual=zeros,
        newton_step=zeros,
        weakest=jnp.ones_like(like),
        is_flat=jnp.bool_(False),
        stage=count,
        count=count,
    )


def begin(centre: Centre, share: float) -> Products:
    """The state before the first product, which moves each unknown by this share of its size."""
    squares = jax.tree.map(lambda size: size * size, centre.space.widths(centre.sizes, share))
    return empty(centre.x, centre.f)._replace(
        share=jnp.full_like(centre.f, share),
        inverse_diagonal=squares,
        stiffness=jnp.full_like(centre.f, _vectors.size(centre.x)),
    )


def absorb_scaling(
    centre: Centre, now: Products, found: Difference, order: int, gradient_error: float
) -> Products:
    """Improve the diagonal, and the length of the differences."""
    rounding = gradient_error / now.share
    factor = _check_model.shortening(found.truncation, rounding, order)
    product = _vectors.scale(1 / now.length, found.product)
    estimate = _scaling.update_inverse_diagonal(now.inverse_diagonal, now.vector, product)
    is_last = now.count + 1 == SCALINGS

    def improved(old: Array, new: Array) -> Array:
        # Terms of a product may cancel by chance, but seldom twice.
        new = jnp.where(is_last, 2 / (1 / old + 1 / new), new)
        return jnp.where(new > 0, new, old)

    estimate = jax.tree.map(improved, now.inverse_diagonal, estimate)
    energies = jax.tree.map(lambda size, c: size * size / c, centre.sizes, estimate)
    (stiffness,) = (
        a.astype(now.rz.dtype)
        for a in _vectors.sums(centre.space.inactive(centre.x, centre.g, energies))
    )

    # An unknown is flat if it can move by its own size and change f by less than the noise.
    freedom = jax.tree.map(lambda c, size: c / size / size, estimate, centre.generous_sizes)
    freest = _vectors.max_norm(centre.space.inactive(centre.x, centre.g, freedom))
    # One that is far softer than the rest would take up all of a step, and leave theirs to
    # rounding.
    most = _vectors.size(centre.x) / (_vectors.epsilon(centre.x) ** (2 / 3) * stiffness)
    estimate = jax.tree.map(
        lambda c, size: jnp.fmin(c, most.astype(c.dtype) * size * size),
        estimate,
        centre.generous_sizes,
    )
    return now._replace(
        share=now.share * factor,
        inverse_diagonal=estimate,
        stiffness=stiffness,
        newton_decrement=0 * found.curvature,  # NaN, if the product is not finite.
        is_flat=(2 * centre.noise * freest >= 1)
        | (freest * stiffness * _vectors.epsilon(centre.x) ** 3 > 1),
        stage=jnp.where(is_last, jnp.int32(Stage.NEWTON), now.stage),
        count=jnp.where(is_last, 0, now.count + 1),
    )


def absorb_step(
    centre: Centre,
    now: Products,
    found: Difference,
    error: Array,
    budget: Budget,
    enough: Array,
    kept: Inverse | None,
) -> Products:
    """One step of conjugate gradient. A decrement above `enough` spares the search for a saddle."""
    is_newton = now.stage == Stage.NEWTON.value
    curvature = found.curvature / now.length / now.length
    unresolved = jnp.where(now.square > 0, error * now.square, 0)
    curves_down, is_lost = curvature < -unresolved, (curvature <= unresolved) & (now.square > 0)
    alpha = jnp.where(now.square > 0, now.rz / jnp.maximum(abs(curvature), unresolved), 0)
    decrement = now.newton_decrement + jnp.where(is_newton, alpha * now.rz / 2, 0) + 0 * curvature

    residual = _vectors.add_scaled(now.residual, -alpha / now.length, found.product)
    z, rz, square = _preconditioned(now, residual, kept)
    is_solved = jnp.where(is_newton, (rz <= error * decrement) | (rz == 0), square <= _NO_PART_LEFT)
    allowed = jnp.where(is_newton, budget.newton, budget.saddle)
    ends = is_solved | is_lost | (now.count + 1 >= allowed)
    stage = first_that_holds(
        (curves_down | jnp.isnan(decrement), Stage.DONE),
        (ends & is_newton & (decrement <= enough), Stage.SADDLE),
        (ends, Stage.DONE),
        otherwise=now.stage,
    )
    conjugate = centre.free(_vectors.add_scaled(z, rz / now.rz, now.vector))
    return now._replace(
        vector=_vectors.where(stage == now.stage, conjugate, now.vector),
        residual=residual,
        rz=rz,
        newton_step=_vectors.add_scaled(
            now.newton_step, jnp.where(is_newton, alpha, 0), now.vector
        ),
        newton_decrement=decrement,
        inverse_trace=now.inverse_trace + jnp.where(is_newton, 0, alpha * now.rz),
        weakest=jnp.fmin(now.weakest, jnp.where(is_lost & ~curves_down, 0, curvature / now.square)),
        stage=stage,
        count=jnp.where(stage == now.stage, now.count + 1, 0),
    )


def _preconditioned(now: Products, r: Tree, kept: Inverse | None) -> tuple[Tree, Array, Array]:
    """The preconditioned residual z, r·z, and the square of r in the scaled variables."""
    z = jax.tree.map(jnp.multiply, now.inverse_diagonal, r)
    square = _vectors.dot(r, z).astype(now.rz.dtype)
    if kept is None:
        return z, square, square
    better = kept(r)
    rz = _vectors.dot(r, better).astype(square.dtype)
    is_usable = (rz > 0) & (rz < jnp.inf) & (now.stage != Stage.SCALING.value)
    return *_vectors.where(is_usable, (better, rz), (z, square)), square


def is_inconclusive(centre: Centre, end: Products, is_level: Array) -> Array:
    """Whether the last stage was run, and found no way down, but did not rule one out.

    In the scaled variables, g·H⁻¹g is at most trace(H⁻¹) g·g. Where f is not level, only the whole
    Hessian can tell a minimum from a narrow valley.
    """
    rr, gg = (_preconditioned(end, v, None)[2] for v in (end.residual, centre.free(centre.g)))
    is_doubtful = end.inverse_trace * gg / 2 > _MOST_DOUBT * end.newton_decrement
    # A direction that seemed flat may have been probed too far, and hide a saddle.
    is_in_doubt = (rr > _NO_PART_LEFT) | is_doubtful | ~is_level | (end.weakest == 0)
    return (end.inverse_trace > 0) & (end.weakest >= 0) & ~end.is_flat & is_in_doubt


def needs_new_vector(now: Products) -> Array:
    """Whether the next vector owes nothing to the last."""
    return (now.stage == Stage.SCALING.value) | ((now.count == 0) & (now.stage != Stage.DONE.value))


def with_new_vector(centre: Centre, now: Products, kept: Inverse | None) -> Products:
    """The state with a pseudo-random vector, or at the first step of a solve."""
    c = now.inverse_diagonal
    drawn = _scaling.probe(centre.x, c, now.stage * SCALINGS + now.count)
    drawn = jax.tree.map(jnp.divide, drawn, c)
    is_newton = now.stage == Stage.NEWTON.value
    residual = centre.free(_vectors.where(is_newton, _vectors.scale(-1, centre.g), drawn))
    z, rz, _ = _preconditioned(now, residual, kept)
    return now._replace(vector=centre.free(z), residual=residual, rz=rz)


def with_length(centre: Centre, now: Products) -> Products:
    """The state with the length of the next difference."""
    # Where f has no curvature c is vast, and the square of p alone would overflow.
    terms = jax.tree.map(
        lambda p, c: _vectors.real_product(p, p / c), now.vector, now.inverse_diagonal
    )
    square = _vectors.sums(terms)[0].astype(now.rz.dtype)
    widths = centre.space.widths(centre.generous_sizes, _LONGEST_STEP)
    change = _vectors.max_norm(jax.tree.map(jnp.divide, now.vector, widths)).astype(square.dtype)
    length = jnp.fmin(
        now.share * jnp.sqrt(now.stiffness) / jnp.sqrt(square), _LONGEST_STEP / change
    )
    return now._replace(
        length=jnp.where((length > 0) & (length < jnp.inf), length, 1), square=square
    )


def curvature_error(now: Products, gradient_error: float) -> Array:
    """The error of the next product's curvature, relative to a unit diagonal."""
    share = jnp.fmin(now.length * jnp.sqrt(now.square) / jnp.sqrt(now.stiffness), now.share)
    return FEW_ROUNDINGS * gradient_error / share


def model(centre: Centre, end: Products) -> QuadraticModel:
    """What the products say."""
    diagonal = jax.tree.map(jnp.reciprocal, end.inverse_diagonal)
    return QuadraticModel(
        newton_step=end.newton_step,
        newton_decrement=end.newton_decrement,
        diagonal=centre.space.inactive(centre.x, centre.g, diagonal),
        scales=centre.sizes,
        weakest=end.weakest,
        weakest_direction=_vectors.scale(end.length, end.vector),
        weakest_curvature=end.weakest * end.length * end.square * end.length,
        is_flat=end.is_flat,
        is_complete=jnp.bool_(False),
    )
