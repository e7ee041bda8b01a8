"""`minimize` for objectives that JAX can trace: one compiled loop, with derivatives attached."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._base import _checks
from jaxcg._derivatives import _implicit, _on_bounds
from jaxcg._derivatives._linear_solve import LinearSolve
from jaxcg._drivers import _check
from jaxcg._drivers._check import Check
from jaxcg._drivers._loop import Loop
from jaxcg._inputs._objective import Evaluation, Objective
from jaxcg._inputs._options import Options
from jaxcg._outputs import _checkpoint, _history, _result
from jaxcg._outputs._progress import Bar
from jaxcg._outputs._result import Iterate, Outputs, Result
from jaxcg._solver import _path
from jaxcg._solver._setup import Setup
from jaxcg._tracing import _closure, _programs
from jaxcg._tracing._closure import Closure
from jaxcg._tracing._programs import Traced
from jaxcg._vectors._tree import Tree


def solve(
    objective: Objective,
    closure: Closure,
    x0: Tree,
    options: Options,
    outputs: Outputs,
    callback: Callable[[Iterate], Any] | None,
    stored: dict[str, Array] | None,
    linear_solve: LinearSolve,
) -> Result:
    """Run the program that fits the objective's trace, and the user's other functions."""
    setup = options.setup(x0, closure.returns.value)
    _show_the_start(objective, closure, setup, x0)
    traced = _programs.capture(closure)
    watcher = callback and _trace_callback(callback, objective, x0, closure.returns)
    check = _check.prepare(closure, traced, x0) if setup.ends_by_curvature else None
    arguments = setup, traced, check, watcher, x0, stored
    result = _programs.call_quietly(minimize, outputs, *arguments)
    if not _checks.any_traced(closure.data, options.box):
        return result
    return _with_derivatives(result, closure, options, linear_solve)


def _with_derivatives(
    result: Result, objective: Closure, options: Options, linear_solve: LinearSolve
) -> Result:
    face = options.box and _on_bounds.face_of(options.box, result.x, result.jac)
    x, fun, aux = _implicit.attach(
        _implicit.Solution(result.x, result.fun, result.aux),
        face.restrict(objective, result.x) if face else objective,
        options.trace_preconditioner(result.x),
        linear_solve,
    )
    return dataclasses.replace(result, x=face.place(x) if face else x, fun=fun, aux=aux)


def _show_the_start(objective: Objective, closure: Closure, setup: Setup, x0: Tree) -> None:
    """For someone who is debugging, evaluate at x0 outside the compiled loop too."""
    settings: Any = jax.config
    is_debugging = settings.jax_debug_nans or settings.jax_debug_infs or settings.jax_disable_jit
    if is_debugging and not _checks.any_traced(closure.data, x0, setup.box):
        objective(_path.inside(setup, x0))


def _trace_callback(
    callback: Callable[[Iterate], Any], objective: Objective, x0: Tree, like: Evaluation
) -> Traced:
    def stops(_: None, iterate: Iterate) -> Array:
        answer = callback(iterate._replace(x=objective.held.fill(iterate.x)))
        return _checks.real_scalar("callback", answer is not None and answer).astype(bool)

    count: Any = jax.ShapeDtypeStruct((), jnp.int32)
    example = Iterate(x0, like.value, x0, like.aux, count, count)
    return _programs.capture(_closure.trace(stops, None, example))


def minimize(
    outputs: Outputs,
    setup: Setup,
    objective: Traced,
    check: Check | None,
    callback: Traced | None,
    x0: Tree,
    stored: dict[str, Array] | None,
) -> Result:
    """The compiled program."""
    setup, state = _checkpoint.begin(setup, x0, stored)
    history = _history.empty(outputs.history, state.at.f.dtype)
    loop = Loop(setup, objective, callback, state.at.nit, Bar() if outputs.progress else None)
    run = loop.run(state, history, check)
    return _result.assemble(run.state, run.latest, run.history, outputs.label)
