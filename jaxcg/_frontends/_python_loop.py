"""`minimize` with the loop in Python, and `advance` in NumPy."""

import contextlib
import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxcg import _compat, _results
from jaxcg._arguments._objective import Evaluation
from jaxcg._arguments._options import Options
from jaxcg._arguments._packing import Packing
from jaxcg._arguments._python_objective import PythonObjective
from jaxcg._core import _advance, _stopping, _vectors
from jaxcg._core._state import NO_LIMIT, Phase, Setup, State
from jaxcg._core._status import Status
from jaxcg._core._vectors import Tree
from jaxcg._frontends._progress import Bar
from jaxcg._hessian import _check
from jaxcg._results import Iterate, Outputs, Result
from jaxcg._xla import _programs
from jaxcg._xla._numpy import to_numpy


class HostSolver:
    """A state, and the point that it names.

    It works on the state's leaves, since building the tree costs as much as judging a trial. So
    `state` is as it stood when the latest search ended.
    """

    state: State
    gradient: Tree  # The last that it took, as `_advance.scaled` gives it.
    _leaves: list[Any]

    def __init__(
        self, setup: Setup, x0: Tree, stored: dict[str, Array] | None, packing: Packing
    ) -> None:
        arguments = jax.tree.map(to_numpy, (setup, x0, stored, packing))
        begun = _programs.on_host(_compat.begin, *arguments)(*arguments)
        self.setup, state = jax.tree.map(to_numpy, begun)  # Copies, which are ours to change.
        self._fixed = jax.tree.leaves(self.setup)
        self.take(state)
        places = _vectors.structure(state).unflatten(range(len(self._leaves)))
        self._has_ended, self._phase = places.search.has_ended, places.phase
        self._point = _programs.on_host(_advance.point, self.setup, state)
        self._observe = _programs.on_host(
            _advance.observe, self.setup, state, state.iterate.f, state.iterate.x
        )
        self._conclude = _programs.on_host(_advance.conclude, self.setup, state, state.iterate.x)

    @property
    def point(self) -> Tree:
        """Where the objective is to be evaluated next."""
        return self._point.returns.unflatten(self._point.on_leaves(*self._fixed, *self._leaves))

    @property
    def tolerance(self) -> float:
        """The largest norm of the gradient that passes."""
        given = self.setup, self.state.report
        return float(_programs.on_host(_stopping.tolerance, *given)(*given))

    def advance(self, seen: Evaluation) -> bool:
        """Take in the evaluation at `point`, and say whether it has ended a search."""
        scale = self.state.iterate.f_scale
        with np.errstate(all="ignore"):
            gradient = [a.conj() * a.real.dtype.type(scale) for a in jax.tree.leaves(seen.grad)]
        self.gradient = _vectors.structure(seen.grad).unflatten(gradient)
        value = self.state.iterate.f.dtype.type(seen.value)
        self._leaves = self._observe.on_leaves(*self._fixed, *self._leaves, value, *gradient)
        if not self._leaves[self._has_ended]:
            return False
        is_probe = self._leaves[self._phase] == Phase.CHECK
        if not is_probe:
            self._leaves = self._conclude.on_leaves(*self._fixed, *self._leaves, *gradient)
        self.state = self._conclude.returns.unflatten(self._leaves)
        return not is_probe

    def interrupt(self) -> None:
        """End the solve, after a look at x itself if the latest evaluation was elsewhere."""
        state = self.state
        if state.is_running and not state.report.is_evaluated:
            search = state.search._replace(step=0 * state.search.step)
            self.take(state._replace(search=search, phase=to_numpy(np.int32(Phase.REPORT))))
        else:
            self.take(_programs.on_host(_stopping.interrupt, state, np.True_)(state, np.True_))

    def take(self, state: State) -> None:
        """Go on from this state."""
        self.state, self._leaves = state, jax.tree.leaves(state)


class HostCheck:
    """The check of curvature for a `HostSolver`, if no tolerance was given."""

    def __init__(self, objective: PythonObjective, solver: HostSolver, maxfev: int) -> None:
        setup, state = solver.setup, solver.state
        error = objective.gradient_error(setup.eps)
        self._plan = _check.make_plan(setup, state.iterate.x, math.inf, error, maxfev)
        self._objective, self._solver, self._check = objective, solver, None
        self.given_rows = 0  # Of the user's Hessians.
        if self._plan is not None:
            state, self._check = jax.tree.map(
                to_numpy, _on_host(_check.start, self._plan, setup, state)
            )
            solver.take(state)

    @property
    def is_flat(self) -> Any:
        """What the last check found."""
        return np.False_ if self._check is None else self._check.verdict.is_flat

    def act(self) -> None:
        """Take the steps that are due."""
        assert self._plan is not None
        fixed = self._plan, self._solver.setup
        carry: Any = self._solver.state, self._check
        for step, act in _check.steps(self._plan):
            if _check.is_due(step, carry):
                carry = _on_host(act, fixed, carry, self._solver.gradient)
                if step == _check.Step.OPEN and (hessian := self._given_hessian()) is not None:
                    carry = _on_host(_check.with_hessian, fixed, carry, hessian)
                if step == _check.Step.CLOSE:
                    state, check = carry
                    found = check.dense.matrix / state.iterate.f_scale if check.is_dense else None
                    self._objective.last_hessian = found
        self._solver.take(carry[0])
        self._check = carry[1]

    def _given_hessian(self) -> np.ndarray | None:
        """The user's, if it is a plain matrix. A library may pass one that it cannot compute."""
        iterate, rows = self._solver.state.iterate, self._plan and self._plan.rows
        if self._objective.hessian is None or not rows:
            return None
        try:
            matrix = np.array(self._objective.hessian(iterate.x), iterate.f.dtype).reshape(
                rows, rows
            )
        except (NotImplementedError, TypeError, ValueError):
            return None
        self.given_rows += rows
        return matrix


def _on_host(function: Callable[..., Any], *arguments: Any) -> Any:
    return _programs.on_host(function, *arguments)(*arguments)


Callback = Callable[[Iterate], Any] | None


def solve(
    objective: PythonObjective,
    x0: Tree,
    options: Options,
    outputs: Outputs,
    callback: Callback,
    stored: dict[str, Array] | None,
) -> Result:
    """Solve in NumPy. A callback may be given estimates, unless `options.reports_each_iterate`."""
    if options.maxfev < NO_LIMIT:
        calls_left = options.maxfev - objective.calls + len(objective.first_returned)
        objective.spare_calls = calls_left - objective.cost(x0)
    solver = HostSolver(options.setup(x0), x0, stored, options.packing)
    latest, resolution = objective(solver.point), objective.resolution
    if options.maxfev < NO_LIMIT:
        evaluations = 1 + max(options.maxfev - objective.calls, 0) // objective.cost(x0)
        options = dataclasses.replace(options, maxfev=evaluations)
    if options.maxfev < NO_LIMIT or _vectors.epsilon(latest.value) > solver.setup.eps:
        solver = HostSolver(options.setup(x0, latest.value), x0, stored, options.packing)

    check = HostCheck(objective, solver, options.maxfev)
    with contextlib.closing(_Watch(objective, options, outputs, callback, solver.state)) as watch:
        seen = latest
        while True:
            if solver.advance(seen) and watch.stops(solver.state, latest):
                solver.interrupt()
            if solver.state.phase == Phase.CHECK:
                check.act()
                watch.record(solver.state)
            if not solver.state.is_running:
                break
            seen = objective(solver.point)
            if solver.state.phase != Phase.PROBE:
                latest, resolution = seen, objective.resolution

    ending = solver.setup, solver.state, solver.gradient
    result = dataclasses.replace(
        _programs.on_host(_results.summarise, *ending)(*ending),
        fun=latest.value,
        jac=latest.grad,
        nfev=watch.calls,
        status=_status(solver, resolution),
        history=watch.history,
        flat=check.is_flat,
        nhev=np.int32(check.given_rows),
    )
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
        self.history = _results.empty_history(outputs.history, first.iterate.f.dtype, np)
        self._objective, self._options, self._callback = objective, options, callback
        self._bar = Bar() if outputs.progress else None
        self._first = self._reported = int(first.iterate.nit)
        self._earlier_calls = objective.cost(first.iterate.x) * int(first.iterate.nfev)
        self._is_stopped = False

    @property
    def calls(self) -> Any:
        """Of the objective, those before a resumed state included."""
        return np.int64(self._earlier_calls + self._objective.calls)

    def stops(self, state: State, latest: Evaluation) -> bool:
        """Tell whoever watches of this state, and say whether the callback has asked to stop."""
        iterate, report = state.iterate, state.report
        self.record(state)
        if self._bar is not None:
            self._bar.show(
                iterate.nit - self._first, self._options.maxiter, report.value, report.norm
            )
        is_due = iterate.nit > self._reported and (
            report.is_evaluated or not self._options.reports_each_iterate
        )
        if self._callback is not None and is_due:
            self._reported = int(iterate.nit)
            self._is_stopped = bool(self._callback(self._iterate(state, latest)))
        return self._is_stopped

    def record(self, state: State) -> None:
        """Put this state in the history."""
        if self.history is not None:
            counted = state._replace(iterate=state.iterate._replace(nfev=self.calls))
            _results.write(self.history, counted, self._first)

    def close(self) -> None:
        """Take down the bar."""
        if self._bar is not None:
            self._bar.close()

    def _iterate(self, state: State, latest: Evaluation) -> Iterate:
        iterate, report = state.iterate, state.report
        estimate = jax.tree.map(lambda g: (g.conj() / iterate.f_scale).astype(g.dtype), iterate.g)
        grad = latest.grad if report.is_evaluated else estimate
        x, grad = jax.tree.map(np.array, (iterate.x, grad))
        skeleton = self._objective.given.skeleton
        x, grad = skeleton.fill(x), skeleton.packing.unpack(grad)
        return Iterate(x, report.value, grad, latest.aux, iterate.nit, self.calls)
