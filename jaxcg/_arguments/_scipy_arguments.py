"""The objective and the options as SciPy hands them over, read as ours."""

import contextlib
import dataclasses
import math
import multiprocessing
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg import _validation
from jaxcg._arguments import _default, _options, _python_objective
from jaxcg._arguments._differences import Differences
from jaxcg._arguments._objective import Objective
from jaxcg._arguments._options import Options
from jaxcg._arguments._python_objective import PythonObjective
from jaxcg._arguments._skeleton import Skeleton
from jaxcg._core import _preconditioner
from jaxcg._core._box import Box
from jaxcg._core._state import NO_LIMIT
from jaxcg._xla import _programs
from jaxcg._xla._programs import Fingerprint, Traced
from jaxcg.directions import LBFGS
from jaxcg.methods import Method, direction_of, quasi_newton, resolve, search_of

# With more unknowns than this, differences cost enough to try JAX on any objective. With fewer,
# only on one that returns a JAX array: another may keep what it is given, and must get no tracer.
_FEW_UNKNOWNS = 100

ONE_ARRAY = Skeleton(jax.tree.structure(0), (None,))


@contextlib.contextmanager
def workers(given: Any) -> Iterator[Callable[..., Any]]:
    """SciPy's option `workers` as a function like `map`."""
    if callable(given) or given in (None, 1):
        yield given if callable(given) else map
        return
    # Forking a process in which JAX has threads can hang.
    with multiprocessing.get_context("spawn").Pool(None if given == -1 else int(given)) as pool:
        yield pool.map


@contextlib.contextmanager
def float64(fun: Any, jac: Any, x0: np.ndarray, args: Any) -> Iterator[None]:
    """Turn x64 on for a while, without tripping jitted functions that close over NumPy arrays.

    For as long as a trace holds such an array, JAX keeps it in the precision of that trace.
    """
    was_on = _validation.has_x64()
    with jax.enable_x64(True):
        functions = () if was_on else (getattr(fun, "fun", fun), fun, jac)
        affected = [f for f in functions if _is_jitted_over_numpy(f, x0, args)]
        try:
            for function in affected:
                function.clear_cache()
            yield
        finally:
            for function in affected:
                function.clear_cache()


def _is_jitted_over_numpy(function: Any, x0: np.ndarray, args: Any) -> bool:
    if not isinstance(function, jax.stages.Wrapped):
        return False
    try:
        traced = jax.make_jaxpr(lambda x: function(x, *args))(x0)
    except Exception:  # The fault may be the very one that is to be mended.
        return True
    return any(isinstance(datum, np.ndarray) for datum in Fingerprint(traced.jaxpr).inner_data)


def build(
    fun: Any,
    jac: Any,
    args: Any,
    x0: np.ndarray,
    box: Box | None,
    differences: Differences,
    must_differ: bool,
) -> PythonObjective:
    """The objective, after one call at x0 that tells how to call it and whether JAX can."""
    if type(fun).__name__ == "MemoizeJac":  # SciPy's wrapper for jac=True would hide some calls.
        fun, jac = _FirstTwo(fun.fun), True
    calls, fun, jac, returned = _first_call(fun, jac, args, x0)

    is_for_jax = isinstance(returned, jax.Array) or x0.size > _FEW_UNKNOWNS
    if jac == "forward" or (jac is None and is_for_jax and not must_differ):
        calls += 1
        if (both := _by_autodiff(fun, jac, args, x0, returned)) is not None:
            return PythonObjective(Objective(both, True, False, (), ONE_ARRAY), box, calls)
    jac = differences if jac in (None, "forward") else _python_objective.read_jac(jac)
    objective = Objective(fun, jac, False, args, ONE_ARRAY)
    return PythonObjective(objective, box, calls, first_returned=[(x0, returned)])


def _by_autodiff(fun: Any, jac: Any, args: Any, x0: np.ndarray, returned: Any) -> Any:
    """The value and gradient as one function of x, if JAX can be trusted with the objective.

    Only one that the user has compiled is compiled here. Any other may have state or draw random
    numbers, so it is called at each evaluation, as SciPy would.
    """
    objective = Objective(lambda x: fun(x, *args), jac, False, (), ONE_ARRAY)
    try:
        if isinstance(fun, jax.stages.Wrapped):
            traced = _programs.capture(objective.trace(x0))
            compiled = _programs.compiled(_value_and_gradient, None, traced)
            return lambda x: compiled(x, traced)
        again = objective(jnp.asarray(x0)).value
    except Exception:  # It works on NumPy arrays, as the first call showed.
        return None
    # One in NumPy that gives two answers has a state, which tracers might spoil.
    if not isinstance(returned, jax.Array) and not np.isclose(again, returned, 1e-9, 0).all():
        return None
    return lambda x: objective(jnp.asarray(x))[:2]


def _value_and_gradient(_: None, x: np.ndarray, traced: Traced) -> tuple[Any, Any]:
    return traced(x)[:2]


@dataclasses.dataclass(frozen=True)
class _FirstTwo:
    """With `jac=True`, SciPy ignores whatever follows the value and the gradient."""

    function: Callable[..., Any]

    def __call__(self, x: np.ndarray, *args: Any) -> Any:
        returned = self.function(x, *args)
        return returned[:2] if isinstance(returned, tuple | list) else returned


@dataclasses.dataclass(frozen=True)
class _OnJaxArrays:
    function: Callable[..., Any]

    def __call__(self, x: np.ndarray, *args: Any) -> Any:
        return self.function(jnp.asarray(x), *args)


def _first_call(fun: Any, jac: Any, args: Any, x0: np.ndarray) -> tuple[int, Any, Any, Any]:
    """The calls made, fun and jac as functions of NumPy arrays, and what fun returns at x0."""
    try:
        return 1, fun, jac, fun(x0.copy(), *args)
    except (AttributeError, jax.errors.TracerArrayConversionError) as error:
        # It uses `x.at`, or indexes x with a traced value.
        if isinstance(error, AttributeError) and error.name != "at":
            raise
    fun, jac = _OnJaxArrays(fun), _OnJaxArrays(jac) if callable(jac) else jac
    return 2, fun, jac, fun(x0, *args)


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
        _validation.at_least(name, given[name], 0)
    return given


def preconditioner(given: dict[str, Any], x0: np.ndarray) -> Any:
    """`precondition`, or `hess_inv0` as one."""
    if "hess_inv0" not in given:
        _preconditioner.check(given.get("precondition"), x0)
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
    _validation.at_least("The size of norm", abs(norm), 1e-3)
    _validation.at_least("maxiter", maxiter, 0)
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
