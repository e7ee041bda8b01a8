"""The options of SciPy's CG, BFGS and L-BFGS-B, read as ours."""

import dataclasses
import math
import warnings
from typing import Any

import numpy as np

from jaxcg._base import _checks
from jaxcg._inputs import _options
from jaxcg._inputs._options import Options
from jaxcg._parts import _default
from jaxcg._parts._directions import LBFGS
from jaxcg._parts._method import Method, direction_of, search_of
from jaxcg._parts._methods import quasi_newton, resolve
from jaxcg._solver._setup import NO_LIMIT
from jaxcg._vectors import _precondition
from jaxcg._vectors._box import Box

OF_DIFFERENCES = {"eps", "finite_diff_rel_step", "workers"}
_OF_CG = {"gtol", "norm", "maxiter", "c1", "c2", "return_all", *OF_DIFFERENCES}
_OF_QUASI_NEWTON = {"xrtol", "hess_inv0", "maxcor", "ftol", "maxfun", "maxls", "iprint"}
_OF_MINIMIZE = {"beta", "method", "line_search", "rtol", "maxfev", "precondition", "progress"}


def given_ones(options: dict[str, Any], tol: float | None) -> dict[str, Any]:
    """Those that are not None. Unknown ones get SciPy's warning."""
    from scipy.optimize import OptimizeWarning  # Slow to import, and only SciPy's users need it.

    if unknown := sorted(set(options) - _OF_CG - _OF_QUASI_NEWTON - _OF_MINIMIZE):
        message = f"Unknown solver options: {', '.join(unknown)}"
        warnings.warn(message, OptimizeWarning, stacklevel=4)
    given = {name: value for name, value in {"gtol": tol, **options}.items() if value is not None}
    for name in {"ftol", "xrtol"} & set(given):
        _checks.at_least(name, given[name], 0)
    return given


def preconditioner(given: dict[str, Any], x0: np.ndarray) -> Any:
    """`precondition`, or `hess_inv0` as one."""
    if "hess_inv0" not in given:
        _precondition.check(given.get("precondition"), x0)
        return given.get("precondition")
    matrix = np.array(given["hess_inv0"], float)
    try:
        np.linalg.cholesky(matrix.reshape(x0.size, x0.size))
    except (np.linalg.LinAlgError, ValueError):
        raise ValueError(
            f"hess_inv0 must be a positive definite matrix of {x0.size} rows."
        ) from None
    return lambda g: matrix @ g


def read(given: dict[str, Any], x0: np.ndarray, precondition: Any, box: Box | None) -> Options:
    """The solver's options."""
    norm, maxiter = given.get("norm", math.inf), given.get("maxiter", max(20_000, 200 * x0.size))
    maxfev = given.get("maxfev", given.get("maxfun", NO_LIMIT))
    _checks.at_least("The size of norm", abs(norm), 1e-3)
    _checks.at_least("maxiter", maxiter, 0)
    return Options(
        method=_method(given, x0, precondition is not None, box is not None),
        precondition=precondition,
        box=box,
        gtol=_options.tolerance("gtol", given["gtol"]) if "gtol" in given else None,
        rtol=_options.tolerance("rtol", given.get("rtol", 0.0)),
        norm=float(norm),
        maxiter=math.ceil(min(maxiter, NO_LIMIT)),
        maxfev=_options.limit("maxfev", min(maxfev, NO_LIMIT), 1),
    )


def _method(given: dict[str, Any], x0: np.ndarray, *kind: bool) -> Method:
    if {"beta", "method", "line_search"} & set(given):
        method = resolve(given.get("beta"), given.get("method"), given.get("line_search"))
    elif "maxcor" in given:
        method = quasi_newton(LBFGS(given["maxcor"]))
    else:
        method = _default.choose(x0, math.inf, *kind)
    if "maxcor" in given and isinstance(direction_of(method), LBFGS):
        method = dataclasses.replace(method, direction=LBFGS(given["maxcor"]))

    changes = {"max_trials": given["maxls"]} if "maxls" in given else {}
    if {"c1", "c2"} & set(given) and "line_search" not in given:
        is_conjugate = direction_of(method).empty_memory(x0[:1], x0.real.dtype) is None
        defaults = {"c1": 1e-4, "c2": 0.4 if is_conjugate else 0.9}  # SciPy's.
        changes |= {name: given.get(name, default) for name, default in defaults.items()}
        method = dataclasses.replace(method, line_search="strong-wolfe")
    return dataclasses.replace(
        method, line_search=dataclasses.replace(search_of(method), **changes)
    )
