"""What the compiled loop of `minimize` does in a trip. `_xla._schedule` nests the trips."""

from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg import _results
from jaxcg._arguments._objective import Evaluation
from jaxcg._core import _advance, _stopping, _vectors
from jaxcg._core._state import Setup, State
from jaxcg._frontends._progress import Bar
from jaxcg._hessian._check import Check, Plan
from jaxcg._results import History, Iterate
from jaxcg._xla._programs import Traced

NEVER = 2**31 - 1


class Run(NamedTuple):
    """The carry of the loop, and its result."""

    state: State
    latest: Evaluation  # Its gradient is as `advance` takes it. Its value and aux are no probe's.
    history: History | None
    reported: Array | None  # The last iteration that the callback saw.
    check: Check | None


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Loop:
    """One call of `minimize`.

    Attributes:
        first: The count of iterations at which it begins.
        pause: The loop returns after the first iteration that ends at so many evaluations.
    """

    setup: Setup
    objective: Traced
    callback: Traced | None
    plan: Plan | None
    first: Array
    pause: Array
    bar: Bar | None = field(default=None, metadata={"static": True})

    def goes_on(self, run: Run) -> Array:
        """Whether to make another trip."""
        return run.state.is_running & (run.state.iterate.nfev < self.pause)

    def evaluate(self, run: Run) -> tuple[Run, Array]:
        """The run with the evaluation at the point that it names, and the value there."""
        seen = self.objective(_advance.point(self.setup, run.state))
        latest = seen._replace(grad=_advance.scaled(self.setup, run.state, seen.grad))
        if self.plan is not None:
            at_x = run.latest._replace(grad=latest.grad)
            latest = _vectors.where(~run.state.is_descending, at_x, latest)
        return run._replace(latest=latest), seen.value

    def watch(self, run: Run, state: State) -> Run:
        """Go on to the next state, and tell whoever watches."""
        if self.bar is not None:
            is_due = self.bar.is_due(state.iterate.nit - self.first)
            self.report(state, is_due & (state.iterate.nit > run.state.iterate.nit), last=False)
        return self._call_back(self.record(run._replace(state=state)))

    def record(self, run: Run) -> Run:
        """Put the state in the history."""
        if run.history is None:
            return run
        return run._replace(history=_results.record(run.history, run.state, self.first))

    def report(self, state: State, when: Array, last: bool) -> None:
        """Show the state on the progress bar."""
        if self.bar is not None:
            done, limit = state.iterate.nit - self.first, self.setup.limits.nit - self.first
            self.bar.report(when, done, limit, state.report.value, state.report.norm, last)

    def _call_back(self, run: Run) -> Run:
        if self.callback is None or run.reported is None:
            return run
        iterate, (value, gradient, aux) = run.state.iterate, run.latest
        is_due = run.state.report.is_evaluated & (iterate.nit > run.reported)
        jac = _advance.true_gradient(self.setup, run.state, gradient)
        shown = Iterate(iterate.x, value, jac, aux, iterate.nit, iterate.nfev)
        stops = lax.cond(is_due, partial(self.callback, shown), lambda: jnp.bool_(False))
        reported = jnp.where(is_due, iterate.nit, run.reported)
        return run._replace(state=_stopping.interrupt(run.state, stops), reported=reported)
