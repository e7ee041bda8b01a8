"""The linear solve with the Hessian that a derivative of the minimiser needs."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg import _validation
from jaxcg._core import _vectors
from jaxcg._core._status import first_that_holds
from jaxcg._core._vectors import Tree

_DRIFT = 10  # How far the true residual may lie above what the recurrence or rounding accounts for.
_USELESS = 0.5  # A residual this large, relative to the right-hand side, is no solution.

_RAN_OUT, _SINGULAR, _SADDLE, _NOT_FINITE = range(1, 5)
_REASONS = (
    None,
    "the linear solve did not converge within its maxiter. Raise LinearSolve(maxiter=...), or pass "
    "precondition=.",
    "the Hessian is singular to this precision, along a direction that matters here. Use float64, "
    "regularise the objective, or set LinearSolve(damping=...).",
    "the Hessian is not positive definite at res.x, which is a saddle. Solve from another start.",
    "the objective's second derivatives are not finite at res.x. Look at res.message.",
)


@dataclass(frozen=True, kw_only=True)
class LinearSolve:
    """Options for the conjugate gradient solve with the Hessian H inside a derivative.

    It goes as far towards its tolerance as rounding allows. If it runs out of iterations, or H is
    not positive definite, the derivative is NaN. So it is if H is singular along a direction that
    the derivative depends on.

    Attributes:
        rtol: The residual to reach, relative to the right-hand side. The default is 1e-10 in
            float64 and 1e-5 in float32.
        maxiter: The most Hessian-vector products. The default is 10 n, and at least 1000.
        damping: Solve with H + damping × I. It biases the derivative, and rescues a singular H.
        explain: Whether a NaN comes with a warning that says why. That calls back to Python, so by
            default it is done only outside `jit`.

    Examples:
        >>> options = jaxcg.LinearSolve(damping=2.0)
        >>> solve = lambda c: jaxcg.minimize(lambda x: (x - c) ** 2, 0.0, linear_solve=options).x
        >>> float(jax.grad(solve)(3.0))
        0.5
    """

    rtol: float | None = None
    maxiter: int | None = None
    damping: float = 0.0
    explain: bool | None = None

    def __post_init__(self) -> None:
        if self.rtol is not None:
            _validation.between("rtol of the linear solve", self.rtol, 0, 1)
            object.__setattr__(self, "rtol", float(self.rtol))
        if self.maxiter is not None:
            _validation.whole_number("maxiter of the linear solve", self.maxiter, 1)
        _validation.at_least("damping", self.damping, 0)
        _validation.between("damping", self.damping, -1, math.inf)
        object.__setattr__(self, "damping", float(self.damping))


class _Progress(NamedTuple):
    solution: Tree
    residual: Tree
    direction: Tree
    rz: Array
    products: Array
    stiffness: Array  # The largest curvature seen, an estimate of ‖H‖.
    curvature: Array  # The latest, along a unit vector.
    best: Tree  # The solution whose residual was least,
    least: Array  # and the square of that.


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
    eps = _vectors.epsilon(rhs)
    rtol = options.rtol or (1e-10 if eps < 1e-10 else 1e-5)
    maxiter = min(int(options.maxiter or max(10 * _vectors.size(rhs), 1000)), 2**31 - 1)
    size = _vectors.norm(rhs)
    rhs = _vectors.scale(jnp.where(size > 0, 1 / size, 1), rhs)  # Keeps the squares in range.

    def goes_on(now: _Progress) -> Array:
        large = _vectors.dot(now.residual, now.residual) > rtol**2
        return large & (now.curvature > 0) & (now.products < maxiter)

    def step(now: _Progress) -> _Progress:
        product = times(now.direction)
        curvature = _vectors.dot(now.direction, product)
        length = jnp.where(curvature > 0, now.rz / curvature, 0)
        residual = _vectors.add_scaled(now.residual, -length, product)
        z = precondition(residual)
        rz = _vectors.dot(residual, z)
        curvature /= _vectors.dot(now.direction, now.direction)
        solution, square = (
            _vectors.add_scaled(now.solution, length, now.direction),
            _vectors.dot(residual, residual),
        )
        return _Progress(
            solution=solution,
            residual=residual,
            direction=_vectors.add_scaled(z, rz / now.rz, now.direction),
            rz=rz,
            products=now.products + 1,
            stiffness=jnp.maximum(now.stiffness, jnp.abs(curvature)),
            curvature=curvature,
            best=_vectors.where(square < now.least, solution, now.best),
            least=jnp.fmin(square, now.least),
        )

    z = precondition(rhs)
    rz = _vectors.dot(rhs, z)
    zero = jnp.zeros_like(rz)
    zeros = _vectors.zeros_like(rhs)
    start = _Progress(zeros, rhs, z, rz, jnp.int32(0), zero, zero + 1, zeros, zero + 1)
    end = lax.while_loop(goes_on, step, start)

    error = _vectors.norm(_vectors.subtract(times(end.solution), rhs))
    reason = jnp.where(size == 0, 0, _reason(end, error, rtol, eps))
    # Near a line of minima, the curvature along it is about 0, of either sign, and the residual has
    # a small part that no solution removes. The steps before that part took over are right.
    is_free = (abs(end.curvature) <= eps**0.25 * end.stiffness) & (end.least <= eps**0.5)
    is_free &= (reason == _SINGULAR) | (reason == _SADDLE) | ((reason == _RAN_OUT) & (error > 1))
    reason = jnp.where(is_free, 0, reason)
    if options.explain:
        shape = jax.ShapeDtypeStruct((), jnp.int32)
        reason = jax.pure_callback(_explain, shape, reason, vmap_method="expand_dims")
    solution = _vectors.scale(size, _vectors.where(is_free, end.best, end.solution))
    return jax.tree.map(lambda leaf: jnp.where(reason == 0, leaf, jnp.nan), solution)


def _reason(end: _Progress, error: Array, rtol: float, eps: float) -> Array:
    """The number of the reason why there is no solution, given the true residual."""
    # Rounding the product alone leaves a residual of eps ‖H‖ ‖v‖, however good v is.
    rounding = eps * end.stiffness * _vectors.norm(end.solution)
    attainable = jnp.minimum(_DRIFT * (max(rtol, math.sqrt(eps)) + rounding), _USELESS)
    ran_out = (end.curvature > 0) & (_vectors.norm(end.residual) > jnp.maximum(rtol, rounding))
    return first_that_holds(
        (~jnp.isfinite(error + end.curvature), _NOT_FINITE),
        (end.curvature < -_DRIFT * eps * end.stiffness, _SADDLE),
        (ran_out, _RAN_OUT),
        (error > attainable, _SINGULAR),
        otherwise=0,
    )


def _explain(reasons: Array) -> Array:
    for reason in np.unique(np.asarray(reasons)):
        if reason:
            message = f"The derivative of the minimiser is NaN: {_REASONS[reason]}"
            warnings.warn(message, RuntimeWarning, stacklevel=1)
    return reasons
