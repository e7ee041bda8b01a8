"""The linear solve with the Hessian that a derivative of the minimiser needs."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg import _checks, _tree
from jaxcg._tree import Tree

_DRIFT = 10  # How far the true residual may lie above the one that the recurrence reached.


@dataclass(frozen=True, kw_only=True)
class LinearSolve:
    """Options for the conjugate gradient solve with the Hessian H inside a derivative.

    If it does not reach its tolerance, or H is not positive definite, the derivative is NaN.

    Attributes:
        rtol: The residual to reach, relative to the right-hand side. The default is 1e-10 in
            float64 and 1e-5 in float32.
        maxiter: The most Hessian-vector products. The default is 10 n, and at least 1000.
        damping: Solve with H + damping × I. It biases the derivative, and rescues a singular H.

    Examples:
        >>> options = jaxcg.LinearSolve(damping=2.0)
        >>> solve = lambda c: jaxcg.minimize(lambda x: (x - c) ** 2, 0.0, linear_solve=options).x
        >>> float(jax.grad(solve)(3.0))
        0.5
    """

    rtol: float | None = None
    maxiter: int | None = None
    damping: float = 0.0

    def __post_init__(self) -> None:
        if self.rtol is not None:
            _checks.between("rtol of the linear solve", self.rtol, 0, 1)
            object.__setattr__(self, "rtol", float(self.rtol))
        if self.maxiter is not None:
            _checks.whole_number("maxiter of the linear solve", self.maxiter, 1)
        _checks.at_least("damping", self.damping, 0)
        _checks.between("damping", self.damping, -1, math.inf)
        object.__setattr__(self, "damping", float(self.damping))


class _Progress(NamedTuple):
    solution: Tree
    residual: Tree
    direction: Tree
    rz: Array
    products: Array
    convex: Array


def solve(
    times: Callable[[Tree], Tree],
    rhs: Tree,
    precondition: Callable[[Tree], Tree],
    options: LinearSolve,
) -> Tree:
    """Solve `times(v) = rhs` for a positive definite operator; all NaN if that fails.

    `jax.scipy.sparse.linalg.cg` reports neither failure nor negative curvature, and takes complex
    operators to be complex-linear, which the Hessian of a real function is not.
    """
    eps = _tree.epsilon(rhs)
    rtol = options.rtol or (1e-10 if eps < 1e-10 else 1e-5)
    maxiter = min(int(options.maxiter or max(10 * _tree.size(rhs), 1000)), 2**31 - 1)
    length = _tree.norm(rhs)
    rhs = _tree.scale(jnp.where(length > 0, 1 / length, 1), rhs)  # Keeps the squares in range.

    def goes_on(now: _Progress) -> Array:
        large = _tree.dot(now.residual, now.residual) > rtol**2
        return large & now.convex & (now.products < maxiter)

    def step(now: _Progress) -> _Progress:
        product = times(now.direction)
        curvature = _tree.dot(now.direction, product)
        residual = _tree.add_scaled(now.residual, -now.rz / curvature, product)
        z = precondition(residual)
        rz = _tree.dot(residual, z)
        return _Progress(
            solution=_tree.add_scaled(now.solution, now.rz / curvature, now.direction),
            residual=residual,
            direction=_tree.add_scaled(z, rz / now.rz, now.direction),
            rz=rz,
            products=now.products + 1,
            convex=curvature > 0,
        )

    z = precondition(rhs)
    start = _Progress(
        _tree.zeros_like(rhs), rhs, z, _tree.dot(rhs, z), jnp.int32(0), jnp.bool_(True)
    )
    end = lax.while_loop(goes_on, step, start)

    # Rounding keeps the true residual of an ill-conditioned system above a very tight rtol.
    attainable = _DRIFT * max(rtol, math.sqrt(eps))
    reached = _tree.norm(end.residual) <= rtol
    holds = _tree.norm(_tree.subtract(times(end.solution), rhs)) <= attainable
    solved = (length == 0) | (end.convex & reached & holds)
    solution = _tree.scale(length, end.solution)
    return jax.tree.map(lambda leaf: jnp.where(solved, leaf, jnp.nan), solution)
