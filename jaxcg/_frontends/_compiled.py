"""`minimize` for objectives that JAX can trace: one compiled loop, with derivatives attached."""

import dataclasses
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg import _compat, _results, _validation
from jaxcg._arguments._objective import Evaluation, Objective
from jaxcg._arguments._options import Options
from jaxcg._core import _vectors
from jaxcg._core._state import Limits, Phase, Setup, State
from jaxcg._core._vectors import Tree
from jaxcg._frontends._loop import NEVER, Loop, Run
from jaxcg._frontends._progress import Bar
from jaxcg._hessian import _check, _implicit
from jaxcg._hessian._linear_solve import LinearSolve
from jaxcg._results import Iterate, Outputs, Result
from jaxcg._xla import _cost, _jaxprs, _programs, _schedule
from jaxcg._xla._jaxprs import Closure
from jaxcg._xla._programs import Traced

_SLICE_SECONDS = 0.25  # How long Ctrl-C may have to wait.
_SLICE_WORK = 2e8  # Numbers that a CPU computes in about that time.
_OWN_WORK = 30  # Numbers that the solver computes, for each unknown and evaluation.
_FIRST_SLICE = 10_000  # Evaluations. However cheap, each costs some microseconds.
_FASTEST_GROWTH = 16  # Of one slice over the last, whose time may have been mostly overhead.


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
    work = _cost.estimate(closure.jaxpr)
    plan = _check.make_plan(setup, x0, work, setup.eps, options.maxfev)
    blank = jax.tree.flatten(traced.returns._replace(grad=None))
    shapes = outputs.history, watcher is not None, tuple(blank[0]), blank[1], options.packing, plan
    limits, origin, first, run = _programs.call_quietly(_begin, shapes, setup, x0, stored)
    setup = dataclasses.replace(setup, limits=limits, origin=origin)
    loop = Loop(setup, traced, watcher, plan, first, np.int32(NEVER))  # type: ignore[arg-type]
    if _validation.any_traced(loop, run):
        run = _programs.call_quietly(minimize, outputs.progress, loop, run)
    else:
        run = _in_slices(loop, run, outputs.progress, closure)
    result = _result_of(setup, run)
    if not _validation.any_traced(closure.data, options.box):
        return result
    ending = _implicit.Ending(result.x, result.fun, result.jac, result.aux, result.status)
    x, fun, aux = _implicit.attach(ending, closure, options, linear_solve)
    return dataclasses.replace(result, x=x, fun=fun, aux=aux)


def _show_the_start(objective: Objective, closure: Closure, setup: Setup, x0: Tree) -> None:
    """For someone who is debugging, evaluate at x0 outside the compiled loop too."""
    settings: Any = jax.config
    is_debugging = settings.jax_debug_nans or settings.jax_debug_infs or settings.jax_disable_jit
    if is_debugging and not _validation.any_traced(closure.data, x0, setup.space):
        objective(setup.space.nearest(x0))


def _trace_callback(
    callback: Callable[[Iterate], Any], objective: Objective, x0: Tree, like: Evaluation
) -> Traced:
    def stops(_: None, iterate: Iterate) -> Array:
        x, jac = objective.skeleton.fill(iterate.x), objective.skeleton.packing.unpack(iterate.jac)
        answer = callback(iterate._replace(x=x, jac=jac))
        return _validation.real_scalar("callback", answer is not None and answer).astype(bool)

    count: Any = jax.ShapeDtypeStruct((), jnp.int32)
    example = Iterate(x0, like.value, x0, like.aux, count, count)
    return _programs.capture(_jaxprs.trace(stops, None, example))


def _begin(
    shapes: tuple[Any, ...], setup: Setup, x0: Tree, stored: dict[str, Array] | None
) -> tuple[Limits, Tree, Array, Run]:
    """The limits, the start, the count of iterations, and a first carry that shares no array."""
    planned, is_watched, returned, structure, packing, plan = shapes
    setup, state = _compat.begin(setup, x0, stored, packing)
    state, check = (state, None) if plan is None else _check.start(plan, setup, state)
    iterate, history = state.iterate, _results.empty_history(planned, state.iterate.f.dtype)
    latest = _vectors.zeros_like(structure.unflatten(returned)._replace(grad=iterate.x))
    run = Run(state, latest, history, iterate.nit if is_watched else None, check)
    return setup.limits, setup.origin, iterate.nit, jax.tree.map(jnp.copy, run)


def minimize(progress: bool, loop: Loop, run: Run) -> Run:
    """The compiled program."""
    loop = dataclasses.replace(loop, bar=Bar() if progress else None)
    run = _schedule.solve(loop, run)
    loop.report(run.state, ~run.state.is_running, last=True)
    return run


def _in_slices(loop: Loop, run: Run, progress: bool, objective: Closure) -> Run:
    """Run the program for a moment at a time: Python sees Ctrl-C only when it returns."""
    program = _programs.compiled(minimize, progress, loop, run, donates=1)
    work = _cost.estimate(objective.jaxpr, unknown=_SLICE_WORK / 16)
    count = min(_SLICE_WORK / (work + _OWN_WORK * _vectors.size(loop.setup.origin)), _FIRST_SLICE)
    with _programs.quietly():
        while True:
            began, before = time.perf_counter(), int(run.state.iterate.nfev)
            pause: Any = np.int32(min(before + max(count, 1), NEVER))
            run = program(dataclasses.replace(loop, pause=pause), run)
            if int(run.state.phase) == Phase.DONE:
                return run
            if jax.process_count() == 1:  # Several must pause together, so they ask no clock.
                count *= min(_SLICE_SECONDS / (time.perf_counter() - began), _FASTEST_GROWTH)
                count = max(count, 1)


def _result_of(setup: Setup, run: Run) -> Result:
    """The result, packed. The memory is rescaled in place, since it may be most of all there is."""
    memory, iterate = run.state.iterate.memory, run.state.iterate._replace(memory=None)
    arguments = memory, setup, run.state._replace(iterate=iterate), run.latest.grad
    with _programs.quietly():
        result = _programs.compiled(_summarise, None, *arguments, donates=0)(*arguments)
    flat = result.flat if run.check is None else run.check.verdict.is_flat
    value, _, aux = run.latest
    return dataclasses.replace(result, fun=value, aux=aux, history=run.history, flat=flat)


def _summarise(_: None, memory: Any, setup: Setup, state: State, gradient: Tree) -> Result:
    state = state._replace(iterate=state.iterate._replace(memory=memory))
    return _results.summarise(setup, state, gradient)
