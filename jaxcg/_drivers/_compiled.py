"""`minimize` for objectives that JAX can trace: one compiled loop, with derivatives attached."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg._base import _checks
from jaxcg._derivatives import _implicit
from jaxcg._derivatives._linear_solve import LinearSolve
from jaxcg._drivers._loop import Loop
from jaxcg._inputs._objective import Evaluation, Objective
from jaxcg._inputs._options import Options
from jaxcg._outputs import _checkpoint, _history, _result
from jaxcg._outputs._progress import Bar
from jaxcg._outputs._result import Iterate, Outputs, Result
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
    _show_the_start(objective, closure, x0)
    setup = options.setup(x0, closure.returns.value)
    watcher = callback and _trace_callback(callback, objective, x0, closure.returns)
    arguments = setup, _programs.capture(closure), watcher, x0, stored
    # The solver steps back from NaN, and uses it for what does not exist. Neither is a fault.
    with jax.debug_nans(False), jax.debug_infs(False), jax.disable_jit(False):
        result = _programs.call(minimize, outputs, *jax.tree.map(_held_fixed, arguments))
    if not any(map(_checks.is_traced, closure.data)):
        return result

    solution = _implicit.Solution(result.x, result.fun, result.aux)
    x, fun, aux = _implicit.attach(
        solution, closure, options.trace_preconditioner(x0), linear_solve
    )
    return dataclasses.replace(result, x=x, fun=fun, aux=aux)


def _show_the_start(objective: Objective, closure: Closure, x0: Tree) -> None:
    """For someone who is debugging, evaluate at x0 outside the compiled loop too."""
    settings: Any = jax.config
    is_debugging = settings.jax_debug_nans or settings.jax_debug_infs or settings.jax_disable_jit
    if is_debugging and not any(map(_checks.is_traced, [*closure.data, *jax.tree.leaves(x0)])):
        objective(x0)


def _held_fixed(leaf: Any) -> Any:
    return lax.stop_gradient(leaf) if _checks.is_traced(leaf) else leaf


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
    callback: Traced | None,
    x0: Tree,
    stored: dict[str, Array] | None,
) -> Result:
    """The compiled program."""
    setup, state = _checkpoint.begin(setup, x0, stored)
    history = _history.empty(outputs.history, state.at.f.dtype)
    loop = Loop(setup, objective, callback, state.at.nit, Bar() if outputs.progress else None)
    run = loop.run(state, history)
    return _result.assemble(run.state, run.latest, run.history, outputs.label)
