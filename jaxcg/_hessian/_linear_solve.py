"""The linear solve with the Hessian that a derivative needs: its options, and its warnings."""

import math
import warnings
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg import _validation
from jaxcg._core import _vectors
from jaxcg._core._status import first_that_holds
from jaxcg._core._vectors import FEW_ROUNDINGS, Tree
from jaxcg._hessian import _conjugate_gradient, _dense, _hidden_curvature
from jaxcg._hessian._system import Failure, System

MOST_DENSE = 64  # Beyond this many unknowns, the eigenvalues take longer than most iterations.

_CAUSES = {
    Failure.NOT_FINITE: "the objective's second derivatives are not finite at res.x. Look at "
    "res.message.",
    Failure.SADDLE: "the Hessian is not positive definite at res.x, which is a saddle. Solve from "
    "another start, or with no tolerance.",
    Failure.SINGULAR: "the Hessian is singular to this precision, along a direction that matters "
    "here. Use float64, regularise the objective, or set LinearSolve(damping=...).",
    Failure.RAN_OUT: "the linear solve did not converge within its maxiter. Raise "
    "LinearSolve(maxiter=...), or pass precondition=.",
    Failure.MISLED: "the preconditioner is not positive definite, or so far from the units of some "
    "unknowns that the linear solve left them out. Mend it, or pass none.",
    Failure.HIDDEN_CURVATURE: "JAX's second derivatives of the objective contradict differences of "
    "its gradient. Either res.x is on a kink, or stop_gradient holds something that depends on x, "
    "in or beside a loop or a callback. Remove it, or use the res.fun of a nested minimize.",
    Failure.INEXACT: "res.x is too inexact to tell whether an unknown of weak curvature is free. "
    "Solve more tightly, use float64, or give the unknowns more similar units.",
}


@dataclass(frozen=True, kw_only=True)
class LinearSolve:
    """Options for the solve with the Hessian H inside a derivative.

    H is scaled, so that units do not matter. It is formed for up to 64 unknowns, and more are left
    to conjugate gradient. The derivative is NaN if that runs out of products, if x is a saddle, or
    if H is singular to this precision along a direction that the derivative depends on.

    Attributes:
        rtol: The residual to reach in the scaled variables, relative to the right-hand side. By
            default it goes on to rounding. If `maxiter` stops it first, 1e-10 will do in float64,
            and 1e-5 in float32.
        maxiter: The most Hessian-vector products, not counting those that verify the answer. The
            default is 10 n, and at least 1000.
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


def solve(system: System, rhs: Tree, options: LinearSolve) -> Tree:
    """H⁻¹ times the right-hand side, or all NaN if that cannot be had."""
    size, rhs = _vectors.real_size(rhs), system.free(rhs)
    products = min(int(options.maxiter or max(10 * size, 1000)), 2**30)
    # A right-hand side that is not finite comes from an earlier failure, which has been explained.
    is_given = _vectors.zero_if_finite(rhs) == 0
    rhs = _vectors.where(is_given, rhs, _vectors.zeros_like(rhs))
    if 0 < size <= min(MOST_DENSE, products):
        solution, failure = _dense.solve(system, rhs)
    else:
        # A residual hides any curvature below it, so only rounding is a safe place to stop.
        eps = _vectors.epsilon(rhs)
        goal, required = FEW_ROUNDINGS * eps, 1e-10 if eps < 1e-10 else 1e-5
        limits = _conjugate_gradient.Limits(
            options.rtol or goal, options.rtol or required, products
        )
        solution, failure = _conjugate_gradient.solve(system, rhs, limits)

    if system.gradient_at is not None:
        is_hidden = _hidden_curvature.is_found(system, rhs, solution)
        is_hidden &= failure == Failure.NONE.value
        failure = jnp.where(is_hidden, Failure.HIDDEN_CURVATURE.value, failure)

    is_zero = _vectors.max_norm(rhs) == 0
    is_lost = _vectors.zero_if_finite((system.x, system.gradient)) != 0
    failure = first_that_holds(
        (~is_given & is_lost, Failure.NOT_FINITE), (is_zero, Failure.NONE), otherwise=failure
    )
    if options.explain:
        shape = jax.ShapeDtypeStruct((), jnp.int32)
        failure = jax.pure_callback(_explain, shape, failure, vmap_method="expand_dims")
    solution = _vectors.where(is_zero, rhs, solution)
    is_solved = is_given & (failure == Failure.NONE.value)
    return jax.tree.map(lambda leaf: jnp.where(is_solved, leaf, jnp.nan), solution)


def _explain(failures: Array) -> Array:
    """Warn once, of the first failure in a batch."""
    flat = np.ravel(failures)
    if flat.any():
        cause = _CAUSES[Failure(flat[flat != 0][0])]
        warnings.warn(
            f"The derivative of the minimiser is NaN: {cause}", RuntimeWarning, stacklevel=1
        )
    return failures
