"""`minimize` with the loop in Python, and `advance` in NumPy."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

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
from jaxcg._tracing._on_host import to_numpy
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

    history = _history.empty(outputs.history, solver.state.at.f.dtype, np)
    bar, reported, is_stopped = Bar() if outputs.progress else None, first, False
    try:
        while True:
            state = solver.advance(latest)
            at, nfev = state.at, to_numpy(earlier_calls + objective.calls)
            if history is not None and not state.is_midway:
                _history.write(history, state._replace(at=at._replace(nfev=nfev)), first)
            if bar is not None:
                bar.show(at.nit - first, options.maxiter, state.reading.value, state.reading.norm)
            is_due = at.nit > reported and (state.reading.is_latest or not options.looks)
            if callback is not None and is_due:
                grad = latest.grad if state.reading.is_latest else jax.tree.map(np.conj, at.g)
                x, grad = jax.tree.map(np.array, (at.x, grad))
                x = objective.given.held.fill(x)
                iterate = Iterate(x, state.reading.value, grad, latest.aux, at.nit, nfev)
                reported, is_stopped = int(at.nit), bool(callback(iterate))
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
    return dataclasses.replace(jax.tree.map(to_numpy, result), aux=latest.aux)


def _verdict(setup: Setup, state: State, is_stopped: bool, resolution: float) -> Array:
    # Differences that rounding has made zero prove nothing.
    tolerance = _stopping.tolerance(setup, state.reading)
    if state.status == Status.CONVERGED and resolution > tolerance:
        has_fallen = resolution <= setup.eps**0.25 * state.reading.initial_norm
        arrived = setup.judges_arrival and has_fallen
        return jnp.int32(Status.CONVERGED_TO_ROUNDING if arrived else Status.PRECISION_LIMIT)
    return _advance.interrupt(state, jnp.bool_(True)).status if is_stopped else state.status


class _Solver:
    """The state, in NumPy, and the point that it names."""

    def __init__(self, setup: Setup, x0: Tree, stored: dict[str, Array] | None) -> None:
        arguments = jax.tree.map(to_numpy, (setup, x0, stored))
        begun = _programs.on_host(_checkpoint.begin, *arguments)(*arguments)
        self.setup, self.state = jax.tree.map(to_numpy, begun)  # Copies, which are ours to change.
        held, x = (self.setup, self.state), self.state.at.x
        self._point = _programs.on_host(_advance.point, *held)
        self._judge = _programs.on_host(_advance.judge, *held, self.state.at.f, x)
        self._conclude = _programs.on_host(_advance.conclude, *held, x)

    @property
    def point(self) -> Tree:
        return self._point(self.setup, self.state)

    def advance(self, seen: Evaluation) -> State:
        value, gradient = (
            self.state.at.f.dtype.type(seen.value),
            jax.tree.map(np.ndarray.conj, seen.grad),
        )
        self.state = self._judge(self.setup, self.state, value, gradient)
        if self.state.search.has_ended:
            self.state = self._conclude(self.setup, self.state, gradient)
        return self.state

    def look(self) -> None:
        """Name x itself in place of the next trial."""
        search = self.state.search._replace(step=0 * self.state.search.step)
        self.state = self.state._replace(search=search, phase=np.int32(Phase.LOOK))
