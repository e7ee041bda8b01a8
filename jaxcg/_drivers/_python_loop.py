"""`minimize` with the loop in Python, and `advance` in NumPy."""

import contextlib
import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxcg._drivers import _check, _host_check
from jaxcg._drivers._host_solver import HostSolver
from jaxcg._inputs._objective import Evaluation
from jaxcg._inputs._options import Options
from jaxcg._inputs._python_objective import PythonObjective
from jaxcg._outputs import _history, _result
from jaxcg._outputs._progress import Bar
from jaxcg._outputs._result import Iterate, Outputs, Result
from jaxcg._solver import _ending
from jaxcg._solver._records import State
from jaxcg._solver._setup import NO_LIMIT
from jaxcg._solver._status import Status
from jaxcg._tracing._on_host import to_numpy
from jaxcg._vectors import _tree
from jaxcg._vectors._tree import Tree

Callback = Callable[[Iterate], Any] | None


def solve(
    objective: PythonObjective,
    x0: Tree,
    options: Options,
    outputs: Outputs,
    callback: Callback,
    stored: dict[str, Array] | None,
) -> Result:
    """Solve, and return NumPy arrays. Without `options.looks` a callback may be given estimates."""
    if options.maxfev < NO_LIMIT:
        calls_left = options.maxfev - objective.calls + len(objective.first_returned)
        objective.spare_calls = calls_left - objective.cost(x0)
    solver = HostSolver(options.setup(x0), x0, stored)
    latest, resolution = objective(solver.point), objective.resolution
    if options.maxfev < NO_LIMIT:
        evaluations = 1 + max(options.maxfev - objective.calls, 0) // objective.cost(x0)
        options = dataclasses.replace(options, maxfev=evaluations)
    if options.maxfev < NO_LIMIT or _tree.epsilon(latest.value) > solver.setup.eps:
        solver = HostSolver(options.setup(x0, latest.value), x0, stored)

    start = solver.state.at.x
    plan = _check.plan(start, math.inf, True, objective.gradient_error(solver.setup.eps))

    with contextlib.closing(_Watch(objective, options, outputs, callback, solver.state)) as watch:
        while True:
            if solver.advance(latest) and watch.stops(solver.state, latest):
                solver.interrupt()
            if _ending.is_suspended(solver.state):
                solver.take(_host_check.check(objective, solver.setup, solver.state, start, plan))
                watch.record(solver.state)
            if not solver.state.is_running:
                break
            latest, resolution = objective(solver.point), objective.resolution

    result = _result.assemble(solver.state, latest._replace(aux=None), watch.history, outputs.label)
    status = _status(solver, resolution)
    result = dataclasses.replace(result, nfev=watch.calls, status=status)
    return dataclasses.replace(jax.tree.map(to_numpy, result), aux=latest.aux)


def _status(solver: HostSolver, resolution: float) -> Any:
    # Differences that rounding has made zero prove nothing.
    setup, state = solver.setup, solver.state
    if state.status == Status.CONVERGED and resolution > 0 and resolution > solver.tolerance:
        arrived = setup.ends_by_curvature
        return np.int32(Status.CONVERGED_TO_ROUNDING if arrived else Status.PRECISION_LIMIT)
    return state.status


class _Watch:
    """The history, the progress bar and the callback of one call."""

    def __init__(
        self,
        objective: PythonObjective,
        options: Options,
        outputs: Outputs,
        callback: Callback,
        first: State,
    ) -> None:
        self.history = _history.empty(outputs.history, first.at.f.dtype, np)
        self._objective, self._options, self._callback = objective, options, callback
        self._bar = Bar() if outputs.progress else None
        self._first = self._reported = int(first.at.nit)
        self._earlier_calls = objective.cost(first.at.x) * int(first.at.nfev)
        self._is_stopped = False

    @property
    def calls(self) -> Any:
        """Of the objective, those before a resumed state included."""
        return np.int64(self._earlier_calls + self._objective.calls)

    def stops(self, state: State, latest: Evaluation) -> bool:
        """Tell whoever watches of this state, and say whether the callback has asked to stop."""
        at, reading = state.at, state.reading
        self.record(state)
        if self._bar is not None:
            self._bar.show(at.nit - self._first, self._options.maxiter, reading.value, reading.norm)
        is_due = at.nit > self._reported and (reading.is_latest or not self._options.looks)
        if self._callback is not None and is_due:
            self._reported = int(at.nit)
            self._is_stopped = bool(self._callback(self._iterate(state, latest)))
        return self._is_stopped

    def record(self, state: State) -> None:
        """Put this state in the history."""
        if self.history is not None:
            counted = state._replace(at=state.at._replace(nfev=self.calls))
            _history.write(self.history, counted, self._first)

    def close(self) -> None:
        """Take down the bar."""
        if self._bar is not None:
            self._bar.close()

    def _iterate(self, state: State, latest: Evaluation) -> Iterate:
        at, reading = state.at, state.reading
        grad = latest.grad if reading.is_latest else jax.tree.map(np.conj, at.g)
        x, grad = jax.tree.map(np.array, (at.x, grad))
        x = self._objective.given.held.fill(x)
        return Iterate(x, reading.value, grad, latest.aux, at.nit, self.calls)
