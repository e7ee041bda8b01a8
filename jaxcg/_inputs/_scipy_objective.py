"""An objective as SciPy hands it over, which may be written in NumPy or in JAX."""

import contextlib
import dataclasses
import multiprocessing
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg._base import _checks
from jaxcg._inputs import _python_objective
from jaxcg._inputs._differences import Differences
from jaxcg._inputs._objective import Objective
from jaxcg._inputs._python_objective import PythonObjective
from jaxcg._inputs._skeleton import Skeleton
from jaxcg._tracing import _programs
from jaxcg._tracing._fingerprint import Fingerprint
from jaxcg._tracing._programs import Traced
from jaxcg._vectors._box import Box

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
    was_on = _checks.has_x64()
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
