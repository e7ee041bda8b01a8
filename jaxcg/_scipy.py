"""`minimize` as a custom method of `scipy.optimize.minimize`."""

import functools
import inspect
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxcg._minimize import minimize
from jaxcg._result import Result
from jaxcg._status import MESSAGES, Status

_PARAMETERS = inspect.signature(minimize).parameters
_OPTIONS = set(_PARAMETERS) - {"fun", "x0", "args", "has_aux", "history", "state", "linear_solve"}


def scipy_method(
    fun: Callable[..., Any],
    x0: np.ndarray,
    args: tuple[Any, ...] = (),
    *,
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    tol: float | None = None,
    disp: bool = False,
    **options: Any,
) -> Any:
    """Pass this as `method=` to `scipy.optimize.minimize`, with an objective written in JAX.

    It runs in float64, as SciPy does, whatever JAX's setting. `tol` sets `gtol`. `options` may hold
    `disp` and these keywords of `minimize`: `beta`, `method`, `line_search`, `gtol`, `rtol`,
    `norm`, `maxiter`, `maxfev`, `precondition` and `progress`. A callback follows SciPy's rules
    and runs in Python. Bounds and constraints are refused.

    Returns:
        An `OptimizeResult` of NumPy values, whose `status` is a `jaxcg.Status`.

    Examples:
        >>> from scipy import optimize
        >>> fun = lambda x: jnp.sum((x - 2) ** 2)
        >>> optimize.minimize(fun, [0.0, 1.0], method=jaxcg.scipy_method).x.round(6)
        array([2., 2.])
    """
    from scipy.optimize import OptimizeWarning  # Slow to import, and only SciPy's users need it.

    if bounds is not None or not (constraints is None or constraints in ((), [])):
        raise ValueError(
            "jaxcg solves unconstrained problems and cannot take bounds or constraints. Change "
            'variables so that they hold by themselves, or use method="L-BFGS-B" or "SLSQP".'
        )
    if hess is not None or hessp is not None:
        warnings.warn("jaxcg does not use hess or hessp.", RuntimeWarning, stacklevel=3)
    if unknown := sorted(set(options) - _OPTIONS):
        warnings.warn(
            f"Unknown solver options: {', '.join(unknown)}", OptimizeWarning, stacklevel=3
        )
    options = {name: v for name, v in options.items() if name in _OPTIONS and v is not None}
    options.setdefault("gtol", tol)
    # SciPy wraps a jac=True objective in a cache that cannot be traced.
    if getattr(jac, "__self__", None) is fun and hasattr(fun, "fun"):
        fun, jac = fun.fun, True

    with jax.enable_x64(True):
        solve = functools.partial(minimize, fun, x0, args, jac=jac, **options)
        result = _as_scipy(solve()) if callback is None else _step_by_step(solve, callback)
    if disp:
        print(result.message)
    return result


def _as_scipy(result: Result, status: Status | None = None) -> Any:
    from scipy.optimize import OptimizeResult

    status = Status(int(result.status)) if status is None else status
    return OptimizeResult(
        x=np.array(result.x),
        fun=float(result.fun),
        jac=np.array(result.jac),
        nit=int(result.nit),
        nfev=int(result.nfev),
        njev=int(result.njev),
        success=status == Status.CONVERGED,
        status=status,
        message=MESSAGES[status],
    )


def _step_by_step(solve: functools.partial[Result], callback: Callable[..., Any]) -> Any:
    """Return to Python after each iteration, where the callback may do or raise anything."""
    maxiter = solve.keywords.get("maxiter", _PARAMETERS["maxiter"].default)
    maxfev = solve.keywords.get("maxfev")
    wants_result = set(inspect.signature(callback).parameters) == {"intermediate_result"}
    result, reported = solve(maxiter=min(maxiter, 1), progress=False), 0
    while True:
        now = _as_scipy(result)
        try:
            if now.nit > reported:
                _ = callback(intermediate_result=now) if wants_result else callback(now.x)
        except StopIteration:
            return _as_scipy(result, None if now.success else Status.CALLBACK)
        if now.status != Status.MAX_ITERATIONS or now.nit >= maxiter:
            return _as_scipy(result)
        if maxfev is not None and now.nfev >= maxfev:
            return _as_scipy(result, Status.MAX_EVALUATIONS)
        left = None if maxfev is None else maxfev - now.nfev
        result = solve(maxiter=1, maxfev=left, progress=False, state=result.state)
        reported = now.nit
