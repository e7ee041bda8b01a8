"""`minimize` with the loop in Python, around a compiled `advance` that holds no objective."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg._drivers import _stages
from jaxcg._drivers._packing import Packed, pack
from jaxcg._inputs._objective import Evaluation
from jaxcg._inputs._options import Options
from jaxcg._inputs._python_objective import PythonObjective
from jaxcg._outputs import _checkpoint, _history, _result
from jaxcg._outputs._progress import Bar
from jaxcg._outputs._result import Iterate, Outputs, Result
from jaxcg._solver import _advance, _stopping
from jaxcg._solver._setup import NO_LIMIT, Setup
from jaxcg._solver._state import Phase, State
from jaxcg._solver._status import Status
from jaxcg._tracing import _programs
from jaxcg._vectors import _tree
from jaxcg._vectors._tree import Tree


def solve(
    objective: PythonObjective,
    x0: Tree,
    options: Options,
    outputs: Outputs,
    callback: Callable[[Iterate], Any] | None,
    stored: dict[str, Array] | None,
) -> Result:
    """Solve, and return NumPy arrays. Without `options.looks` a callback may be given estimates."""
    cost = objective.cost(x0)
    if options.maxfev < NO_LIMIT:
        left = (options.maxfev - objective.calls + len(objective.first_returned)) // cost
        options = dataclasses.replace(options, maxfev=max(left, 1))
    solver = _Solver(options.setup(x0), x0, stored)
    first, earlier_calls = int(solver.state.at.nit), cost * int(solver.state.at.nfev)
    latest = objective(solver.point)
    if _tree.epsilon(latest.value) > solver.setup.eps:
        solver = _Solver(options.setup(x0, latest.value), x0, stored)

    length = outputs.history_length
    history = None if length is None else _history.empty(length, solver.state.at.f.dtype, np)
    bar, reported, is_stopped = Bar() if outputs.progress else None, first, False
    try:
        while True:
            state = solver.advance(latest)
            at, nfev = state.at, np.int64(earlier_calls + objective.calls)
            if history is not None and not state.is_midway:
                _history.write(history, state._replace(at=at._replace(nfev=nfev)), first)
            if bar is not None:
                bar.show(at.nit - first, options.maxiter, state.reading.value, state.reading.norm)
            is_due = at.nit > reported and (state.reading.is_latest or not options.looks)
            if callback is not None and is_due:
                x, grad = jax.tree.map(np.array, (at.x, latest.grad))
                x = objective.given.held.fill(x)
                iterate = Iterate(x, state.reading.value, grad, latest.aux, at.nit, nfev)
                reported, is_stopped = at.nit, bool(callback(iterate))
            if is_stopped and state.is_running and not state.reading.is_latest:
                solver.look()
            elif is_stopped or not state.is_running:
                break
            latest = objective(solver.point)
    finally:
        if bar is not None:
            bar.close()

    result = _result.assemble(state, latest._replace(aux=None), history, outputs.label)
    status = _verdict(solver.setup, state, is_stopped, objective.resolution)
    result = dataclasses.replace(result, nfev=nfev, status=status)
    return dataclasses.replace(jax.tree.map(lambda a: np.array(a)[()], result), aux=latest.aux)


def _verdict(setup: Setup, state: State, is_stopped: bool, resolution: float) -> Array:
    # Differences that rounding has made zero prove nothing.
    tolerance = _stopping.tolerance(setup, state.reading)
    if state.status == Status.CONVERGED and resolution > tolerance:
        return jnp.int32(Status.PRECISION_LIMIT)
    return _advance.interrupt(state, jnp.bool_(True)).status if is_stopped else state.status


class _Solver:
    """The state, where Python can read it, and the point that it names."""

    def __init__(self, setup: Setup, x0: Tree, stored: dict[str, Array] | None) -> None:
        self.setup, *named = _programs.call(_begin, None, setup, x0, stored)
        self._step = _programs.compiled(_take, None, self.setup, self._hold(*named), donate=1)

    def advance(self, seen: Evaluation) -> State:
        value = np.asarray(seen.value, self.state.at.f.dtype)
        self._hold(*self._step(self.setup, self._packed, value, seen.grad))
        return self.state

    def look(self) -> None:
        self._hold(*_programs.call(_look, None, self.setup, self._packed))

    def _hold(self, packed: Packed[State], point: Tree) -> Packed[State]:
        self._packed, self.state = packed, packed.unpack(on_host=True)
        self.point = jax.tree.map(np.asarray, point)
        return packed


def _named(setup: Setup, state: State) -> tuple[Packed[State], Tree]:
    return pack(state), _advance.point(setup, state)


def _begin(_: None, setup: Setup, x0: Tree, stored: Any) -> tuple[Setup, Packed[State], Tree]:
    setup, state = _checkpoint.begin(setup, x0, stored)
    return setup, *_named(setup, state)


def _take(
    _: None, setup: Setup, packed: Packed[State], value: Array, grad: Tree
) -> tuple[Packed[State], Tree]:
    return _named(setup, _stages.advance(setup, packed.unpack(), value, _tree.conj(grad)))


def _look(_: None, setup: Setup, packed: Packed[State]) -> tuple[Packed[State], Tree]:
    state = packed.unpack()
    held = state.reading.value, state.reading.initial_norm
    return _named(setup, _advance.resume(setup, state.at, *held, jnp.int32(Phase.LOOK)))
