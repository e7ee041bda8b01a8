"""The front door: check what the user passed, then run the compiled program."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, Literal

from jaxcg import _checkpoint, _checks, _history, _objective, _precondition, _program, _static
from jaxcg._iteration import NO_LIMIT
from jaxcg._linear_solve import LinearSolve
from jaxcg._loop import Limits
from jaxcg._result import Iterate, Result
from jaxcg._rule import BetaFunction
from jaxcg._searches import LineSearch
from jaxcg._tree import Tree
from jaxcg.methods import Method, _resolve


def minimize(
    fun: Callable[..., Any],
    x0: Tree,
    args: Any = (),
    *,
    beta: str | BetaFunction | None = None,
    method: str | Method | None = None,
    line_search: str | LineSearch | None = None,
    gtol: float | None = None,
    rtol: float = 0.0,
    norm: float = math.inf,
    maxiter: int = 20_000,
    maxfev: int | None = None,
    jac: Callable[..., Tree] | Literal["forward"] | bool | None = None,
    has_aux: bool = False,
    precondition: Callable[[Tree], Tree] | Tree | None = None,
    callback: Callable[[Iterate], Any] | None = None,
    progress: bool = False,
    history: bool = False,
    state: dict[str, Any] | None = None,
    linear_solve: LinearSolve | None = None,
) -> Result:
    """Minimise a smooth function by nonlinear conjugate gradient, in one compiled loop.

    It works under `jit`, `vmap` and `grad`. `res.x`, `res.fun` and `res.aux` have derivatives
    with respect to `args` and to whatever `fun` closes over. As with `jax.jit`, `fun` must be pure,
    and a second call with the same `fun` compiles nothing.

    Args:
        fun: `fun(x, *args)`, a real scalar, written in JAX.
        x0: The start: any pytree of real or complex arrays. A list of numbers becomes an array.
        args: More arguments for `fun`. Anything but a tuple is taken as a single one. Arrays and
            floats are traced; a new value of anything else compiles a new program.
        beta: A name in `jaxcg.beta.RULES`, or a function of `(g_new, g_old, s, y, d, f_new,
            f_old)`. Alone, it runs on the default line search; with `method`, it replaces that
            method's direction.
        method: A name in `jaxcg.methods.METHODS`, or a `Method`.
        line_search: `"strong-wolfe"`, `"weak-wolfe"`, `"restricted-wolfe"`, `"hager-zhang"`,
            `"armijo"`, or one from `jaxcg.line_search` with options.
        gtol: Success is ‖g‖ ≤ max(gtol, rtol ‖g0‖). The default is 1e-6 in float64 and 1e-4 in
            float32.
        rtol: See `gtol`.
        norm: The order of that norm, at least 1.
        maxiter: The most iterations in this call.
        maxfev: The most evaluations in this call.
        jac: None for reverse mode, `"forward"` for forward mode, True if `fun` returns the value
            and the gradient as `jax.value_and_grad` does, or a function `jac(x, *args)`.
        has_aux: Whether `fun` returns `(value, aux)`.
        precondition: A symmetric positive definite approximation of the inverse Hessian: a
            function from g to H⁻¹g, or its diagonal in the structure of `x0`.
        callback: Is given an `Iterate` after each iteration and returns True to stop. It is traced.
        progress: Show a progress bar.
        history: Keep a `History` in `res.history`.
        state: `res.state` of an earlier call, to go on from. `x0` then gives only the structure.
        linear_solve: Options for the linear solve inside derivatives.

    Returns:
        A `Result`. Numerical failures do not raise: look at `res.success` and `res.message`.

    Examples:
        >>> def rosenbrock(x, a):
        ...     return 100 * (x[1] - x[0] ** 2) ** 2 + (a - x[0]) ** 2
        >>> res = jaxcg.minimize(rosenbrock, [-1.2, 1.0], args=(2.0,), beta="hz")
        >>> print(res.success, res.x.round(2))
        True [2. 4.]
    """
    chosen = _resolve(beta, method, line_search)
    x, unknowns = _static.split_start(x0)
    _check_options(fun, callback, norm, linear_solve)
    _objective.check_jac(jac)
    _precondition.check(precondition, x)
    limits = Limits(
        gtol=None if gtol is None else _tolerance("gtol", gtol),
        rtol=_tolerance("rtol", rtol),
        maxiter=_limit("maxiter", maxiter, 0),
        maxfev=None if maxfev is None else _limit("maxfev", maxfev, 1),
    )
    if state is not None:
        _checkpoint.check_header(state, _checkpoint.label(chosen, precondition is not None))

    args = args if isinstance(args, tuple) and not hasattr(args, "_fields") else (args,)
    arrays, inputs = _static.split_inputs((fun, args, jac, precondition, callback))
    plan = _program.Plan(
        unknowns=unknowns,
        inputs=inputs,
        method=_static.Key(chosen),
        has_aux=bool(has_aux),
        norm=float(norm),
        history_length=_history.check_length(maxiter) if history else None,
        progress=bool(progress),
        linear_solve=linear_solve or LinearSolve(),
    )
    result = _program.compiled(plan)(x, arrays, limits, None if state is None else state["arrays"])
    return dataclasses.replace(result, x=unknowns.fill(result.x))


def _check_options(fun: Any, callback: Any, norm: Any, linear_solve: Any) -> None:
    if not callable(fun):
        raise TypeError(f"fun must be a function, not {fun!r:.200}.")
    if not (callback is None or callable(callback)):
        raise TypeError(f"callback must be a function, not {callback!r:.200}.")
    if not isinstance(linear_solve, LinearSolve | None):
        raise TypeError(f"linear_solve must be a jaxcg.LinearSolve, not {linear_solve!r:.200}.")
    _checks.at_least("norm", norm, 1)


def _tolerance(name: str, value: Any) -> Any:
    if _checks.is_traced(value):
        return value
    _checks.at_least(name, value, 0)
    return float(value)


def _limit(name: str, value: Any, least: int) -> Any:
    if _checks.is_traced(value):
        return value
    _checks.whole_number(name, value, least)
    return min(int(value), NO_LIMIT)
