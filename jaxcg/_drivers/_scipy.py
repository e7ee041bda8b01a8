"""A custom method of `scipy.optimize.minimize`, on the Python loop."""

import inspect
import math
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxcg._base import _checks
from jaxcg._drivers import _python_loop
from jaxcg._inputs import _bounds, _options, _scipy_objective
from jaxcg._inputs._differences import Differences
from jaxcg._inputs._options import Options
from jaxcg._outputs._result import Iterate, Outputs, Result
from jaxcg._parts._methods import resolve
from jaxcg._parts._searches import StrongWolfe
from jaxcg._solver._setup import NO_LIMIT
from jaxcg._solver._status import MESSAGES, Status
from jaxcg._vectors import _precondition
from jaxcg._vectors._box import Box

_OF_CG = {"gtol", "norm", "maxiter", "c1", "c2", "eps", "finite_diff_rel_step", "return_all"}
_OF_MINIMIZE = {"beta", "method", "line_search", "rtol", "maxfev", "precondition", "progress"}
_OPTIONS = {*_OF_CG, *_OF_MINIMIZE, "workers"}

_MESSAGES = MESSAGES | {
    Status.MAX_ITERATIONS: (
        'Reached the iteration limit. Raise options["maxiter"], or call again from res.x. If the '
        'problem is ill-conditioned, try options={"method": "lbfgs"}.'
    ),
    Status.MAX_EVALUATIONS: (
        'Reached the evaluation limit. Raise options["maxfev"], or call again from res.x.'
    ),
    Status.PRECISION_LIMIT: (
        "Reached the limit of floating-point precision before the tolerance. The point may be as "
        "good as this precision allows: loosen tol, or pass jac if you have not."
    ),
    Status.LINE_SEARCH_FAILED: (
        "The line search found no lower point along a descent direction. Check the gradient, for "
        "example with scipy.optimize.check_grad, and that the objective is smooth, deterministic "
        "and finite near res.x."
    ),
    Status.NOT_FINITE: (
        "The start, or the value or gradient there, is not finite. Choose another x0, or find the "
        'NaN by calling the objective at x0 under numpy.errstate(all="raise").'
    ),
    Status.CALLBACK: "The callback raised StopIteration. To go on, call again from res.x.",
}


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
    """Pass this to `scipy.optimize.minimize` in place of `method="CG"`.

    It runs in float64, as SciPy does, whatever JAX's setting. With no `jac` it differentiates an
    objective written in JAX, and takes central differences of any other. `tol` sets `gtol`.
    `options` may hold those of `"CG"`, and these keywords of `minimize`: `beta`, `method`,
    `line_search`, `rtol`, `maxfev`, `precondition` and `progress`. `bounds` is a `Bounds` or a
    list of pairs. Constraints are refused.

    Returns:
        An `OptimizeResult` of NumPy values, whose `status` is a `jaxcg.Status`.

    Examples:
        >>> from scipy import optimize
        >>> optimize.minimize(optimize.rosen, [0.0, 2.0], method=jaxcg.scipy_method).x.round(4)
        array([1., 1.])
    """
    from scipy.optimize import OptimizeWarning  # Slow to import, and only SciPy's users need it.

    if not (constraints is None or constraints in ((), [])):
        raise ValueError(
            "jaxcg takes bounds, but cannot take constraints. Change variables so that they hold "
            'by themselves, or use method="SLSQP".'
        )
    if hess is not None or hessp is not None:
        warnings.warn("jaxcg does not use hess or hessp.", RuntimeWarning, stacklevel=3)
    if unknown := sorted(set(options) - _OPTIONS):
        warnings.warn(
            f"Unknown solver options: {', '.join(unknown)}", OptimizeWarning, stacklevel=3
        )
    given = {name: value for name, value in {"gtol": tol, **options}.items() if value is not None}
    x0 = np.array(x0, complex if np.iscomplexobj(x0) else float, ndmin=1)
    _precondition.check(given.get("precondition"), x0)
    with jax.enable_x64(True):
        sides = _bounds.from_scipy(bounds, x0.size)
        box = _bounds.read(sides, x0, _scipy_objective.ONE_ARRAY, given.get("precondition"))
    x0 = x0 if box is None else np.clip(x0, box.lower, box.upper)
    path = [x0] if given.get("return_all") else None
    chosen, outputs = _read_options(given, x0, box), Outputs("", None, bool(given.get("progress")))
    watcher = _watcher(callback, path)

    args = tuple(args) if isinstance(args, tuple) else (args,)
    in_float64 = _scipy_objective.float64(fun, jac, x0, args)
    with in_float64, _scipy_objective.workers(given.get("workers")) as map_calls:
        steps = given.get("finite_diff_rel_step"), given.get("eps")
        differences = Differences(True, *steps, map_calls)
        objective = _scipy_objective.build(fun, jac, args, x0, box, differences, "eps" in given)
        result = _as_scipy(_python_loop.solve(objective, x0, chosen, outputs, watcher, None))
    result.njev = objective.gradients
    if path is not None:
        result.allvecs = path
    if disp:
        _display(result)
    return result


def _read_options(given: dict[str, Any], x0: np.ndarray, box: Box | None) -> Options:
    search = given.get("line_search")
    if search is None and {"c1", "c2"} & set(given):
        search = StrongWolfe(c1=given.get("c1", 1e-4), c2=given.get("c2", 0.4))  # SciPy's defaults.
    norm, maxiter = given.get("norm", math.inf), given.get("maxiter", max(20_000, 200 * x0.size))
    _checks.at_least("The size of norm", abs(norm), 1e-3)
    _checks.at_least("maxiter", maxiter, 0)
    return Options(
        method=resolve(given.get("beta"), given.get("method"), search),
        precondition=given.get("precondition"),
        box=box,
        gtol=_options.tolerance("gtol", given["gtol"]) if "gtol" in given else None,
        rtol=_options.tolerance("rtol", given.get("rtol", 0.0)),
        norm=float(norm),
        maxiter=math.ceil(min(maxiter, NO_LIMIT)),
        maxfev=_options.limit("maxfev", min(given.get("maxfev", NO_LIMIT), NO_LIMIT), 1),
    )


def _watcher(callback: Any, path: list[np.ndarray] | None) -> Callable[[Iterate], bool] | None:
    """SciPy's callback as one of ours."""
    from scipy.optimize import OptimizeResult

    try:
        wants_result = set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except (TypeError, ValueError):
        wants_result = False

    def watch(iterate: Iterate) -> bool:
        if path is not None:
            path.append(np.array(iterate.x))
        try:
            if wants_result:
                counts = {"nit": int(iterate.nit), "nfev": int(iterate.nfev)}
                now = OptimizeResult(x=iterate.x, fun=float(iterate.fun), jac=iterate.jac, **counts)
                callback(intermediate_result=now)
            elif callback is not None:
                callback(iterate.x)
        except StopIteration:
            return True
        return False

    return None if callback is None and path is None else watch


def _as_scipy(result: Result) -> Any:
    from scipy.optimize import OptimizeResult

    status = Status(int(result.status))
    return OptimizeResult(
        x=result.x,
        fun=float(result.fun),
        jac=result.jac,
        nit=int(result.nit),
        nfev=int(result.nfev),
        success=bool(result.success),
        status=status,
        message=_MESSAGES[status],
    )


def _display(result: Any) -> None:
    from scipy.optimize import OptimizeWarning

    print(result.message)
    if not result.success:
        warnings.warn(result.message, OptimizeWarning, stacklevel=4)
    print(f"         Current function value: {result.fun:f}")
    print(f"         Iterations: {result.nit}")
    print(f"         Function evaluations: {result.nfev}")
    print(f"         Gradient evaluations: {result.njev}")
