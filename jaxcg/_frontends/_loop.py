"""The compiled loop of `minimize`, in the schedule that suits where it runs.

A GPU, and a batch anywhere, gets one loop with no branch, whose every trip is a whole `advance`. A
single solve on a CPU gets a loop for each part of `advance`, to skip vector work that is not due,
and if it is small, all of that is one kernel.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxcg import _results
from jaxcg._arguments._objective import Evaluation
from jaxcg._core import _advance, _ending, _stopping, _vectors
from jaxcg._core._state import Setup, State
from jaxcg._core._vectors import Tree
from jaxcg._frontends._progress import Bar
from jaxcg._hessian import _check
from jaxcg._hessian._check import Check
from jaxcg._results import History, Iterate
from jaxcg._xla import _kernels
from jaxcg._xla._programs import Traced
from jaxcg._xla._stages import FUSED, PLAIN, Stages, advance

NEVER = 2**31 - 1


class Run(NamedTuple):
    """The carry of the loop, and its result."""

    state: State
    latest: Evaluation
    history: History | None
    reported: Array | None  # The last iteration that the callback saw.


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Loop:
    """One call of `minimize`. `first` is the count of iterations at which it begins.

    With a `pause`, the loop returns after the first iteration that ends at so many evaluations.
    """

    setup: Setup
    objective: Traced
    callback: Traced | None
    first: Array
    pause: Array
    bar: Bar | None = field(metadata={"static": True})
    stages: Stages = field(default=FUSED, metadata={"static": True})

    def run(self, run: Run, check: Check | None, start: Tree) -> Run:
        """Solve, or go on solving. `start` is x at the beginning of the call."""
        run = _descend(self, run) if check is None else _with_checks(self, check, start, run)
        self._report(run.state, ~run.state.is_running, last=True)
        return run

    def goes_on(self, run: Run) -> Array:
        """Whether to make another trip."""
        return run.state.is_running & (run.state.iterate.nfev < self.pause)

    def evaluate(self, state: State) -> Evaluation:
        """The objective at the point that the state names."""
        return self.objective(_advance.point(self.setup, state))

    def try_point(self, run: Run) -> Run:
        """Evaluate, and take the first part of `advance`."""
        latest = self.evaluate(run.state)
        state = self.stages.observe(self.setup, run.state, latest.value, _vectors.conj(latest.grad))
        return run._replace(state=state, latest=latest)

    def conclude(self, run: Run) -> State:
        """Take its second part."""
        return self.stages.conclude(self.setup, run.state, _vectors.conj(run.latest.grad))

    def watch(self, run: Run, state: State) -> Run:
        """Go on to the next state, and tell whoever watches."""
        if self.bar is not None:
            has_moved = state.iterate.nit > run.state.iterate.nit
            self._report(
                state, has_moved & self.bar.is_due(state.iterate.nit - self.first), last=False
            )
        if run.history is not None:
            run = run._replace(history=_results.record(run.history, state, self.first))
        return self._call_back(run._replace(state=state))

    def _call_back(self, run: Run) -> Run:
        if self.callback is None or run.reported is None:
            return run
        iterate = run.state.iterate
        is_due = run.state.report.is_evaluated & (iterate.nit > run.reported)
        shown = Iterate(iterate.x, *run.latest, iterate.nit, iterate.nfev)
        stops = lax.cond(is_due, partial(self.callback, shown), lambda: jnp.bool_(False))
        reported = jnp.where(is_due, iterate.nit, run.reported)
        return run._replace(state=_stopping.interrupt(run.state, stops), reported=reported)

    def _report(self, state: State, when: Array, last: bool) -> None:
        if self.bar is not None:
            done, limit = state.iterate.nit - self.first, self.setup.limits.nit - self.first
            self.bar.report(when, done, limit, state.report.value, state.report.norm, last)


def _until_done(loop: Loop, trip: Callable[[Run], Run], run: Run) -> Run:
    return lax.while_loop(loop.goes_on, trip, run)


def _descend(loop: Loop, run: Run) -> Run:
    """Iterate until the solve is done, suspended or paused."""
    # `custom_vmap` would hide the caller's named axes, and cannot take references.
    return (
        _flat(loop, run)
        if loop.objective.has_effects and loop.callback is None
        else _scheduled(loop, run)
    )


def _with_checks(loop: Loop, check: Check, start: Tree, run: Run) -> Run:
    """Descend until the solve is suspended, check it, and so on. A batch checks together."""

    def descend_and_check(run: Run) -> Run:
        run = _descend(loop, run)
        state = _check.within_limits(check.plan, loop.setup, run.state)
        checked = partial(check, loop.setup, loop.objective, start=start)
        state = lax.cond(_ending.is_suspended(state), checked, lambda state: state, state)
        if run.history is not None and check.plan.evaluations:
            run = run._replace(history=_results.record(run.history, state, loop.first))
        return run._replace(state=state)

    return _until_done(loop, descend_and_check, run)


def _search(loop: Loop, run: Run) -> Run:
    return lax.while_loop(lambda run: run.state.is_searching, loop.try_point, run)


def _by_searches(loop: Loop, run: Run) -> Run:
    return _until_done(loop, lambda run: _finish(loop, _search(loop, run)), run)


def _flat(loop: Loop, run: Run) -> Run:
    return _until_done(loop, lambda run: _finish(loop, loop.try_point(run)), run)


def _finish(loop: Loop, run: Run) -> Run:
    return loop.watch(run, loop.conclude(run))


@custom_vmap
def _scheduled(loop: Loop, run: Run) -> Run:
    if loop.callback is not None:
        return _by_searches(loop, run)
    if _kernels.is_worth_trying(loop.objective.body.jaxpr, loop, run):
        loop = replace(loop, stages=PLAIN)
    return lax.platform_dependent(loop, run, cpu=_by_searches, default=_flat)


@_scheduled.def_vmap
def _batched(size: int, is_batched: list[Any], loop: Loop, run: Run) -> tuple[Run, Any]:
    """A lane that is done stays as it is, so the loop needs no select over its whole carry."""
    axes, run_axes = jax.tree.map(lambda flag: 0 if flag else None, is_batched)
    all_batched = jax.tree.map(lambda _: True, run)
    if loop.callback is not None:  # Its effects happen in every lane, so not at every trial.
        return jax.vmap(_by_searches, (axes, run_axes))(loop, run), all_batched

    def trip(run: Run) -> Run:
        latest = jax.vmap(Loop.evaluate, (axes, 0))(loop, run.state)
        seen = _kernels.apart(latest.value), _vectors.conj(latest.grad)
        state = jax.vmap(advance, (axes.setup, 0, 0, 0))(loop.setup, run.state, *seen)
        return jax.vmap(Loop.watch, (axes, 0, 0))(loop, run._replace(latest=latest), state)

    run = jax.vmap(lambda run: run, (run_axes,), axis_size=size)(run)
    return lax.while_loop(lambda run: jnp.any(run.state.is_running), trip, run), all_batched
