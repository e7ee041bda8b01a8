"""What the compiled loop of `minimize` does in a trip. `_xla._schedule` nests the trips."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg import _results
from jaxcg._arguments._objective import Evaluation
from jaxcg._core import _advance, _stopping, _warm
from jaxcg._core._state import Setup, State
from jaxcg._core._vectors import Tree
from jaxcg._core._warm import Kept
from jaxcg._frontends._progress import Bar
from jaxcg._hessian._check import Check, Plan
from jaxcg._results import History, Iterate
from jaxcg._xla import _schedule
from jaxcg._xla._programs import Traced

NEVER = 2**31 - 1


class Run(NamedTuple):
    """The carry of the loop, and its result."""

    state: State
    latest: Evaluation  # Its gradient is as `advance` takes it. Its value and aux are no probe's.
    history: History | None
    reported: Array | None  # The last iteration that the callback saw.
    check: Check | None
    first_gradient: Tree  # Only in a sequence of solves.


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Loop:
    """One call of `minimize`.

    Attributes:
        callback: One that is traced. For one in Python, the loop pauses at each iterate.
        kept: In a sequence of solves, what this one begins with; else None.
        first: The count of iterations at which it begins.
        pause: The loop returns after the first iteration that ends at so many evaluations.
    """

    setup: Setup
    objective: Traced
    callback: Traced | None
    plan: Plan | None
    kept: Kept | None
    first: Array
    pause: Array
    bar: Bar | None = field(default=None, metadata={"static": True})

    def solve(self, run: Run, is_first: Array | bool = True) -> Run:
        """Make trips until the end or a pause. `is_first` says that none has been made yet."""
        if self.kept is None:
            return _schedule.solve(self, run)
        kept = self.kept

        def take_over(run: Run) -> Run:
            state, gradient = _warm.take_over(self.setup, run.state, kept)
            return run._replace(state=state, first_gradient=gradient)

        # What was kept takes over after one evaluation. Two rounds of a loop, and not two loops,
        # so that the objective still stands once in the program.
        def make_round(number: Array, run: Run) -> Run:
            paused = replace(self, kept=None, pause=jnp.where(number == 0, 1, self.pause))
            return lax.cond(number == 0, take_over, lambda run: run, _schedule.solve(paused, run))

        return lax.fori_loop(jnp.int32(jnp.logical_not(is_first)), jnp.int32(2), make_round, run)

    def goes_on(self, run: Run) -> Array:
        """Whether to make another trip."""
        return run.state.is_running & (run.state.iterate.nfev < self.pause) & ~self.waits(run)

    def waits(self, run: Run) -> Array:
        """Whether a callback in Python has yet to see this iterate."""
        is_in_python = self.callback is None and run.reported is not None
        return self.is_unreported(run) if is_in_python else jnp.bool_(False)

    def is_unreported(self, run: Run) -> Array:
        """Whether there is a new iterate for the callback, and it has been evaluated."""
        assert run.reported is not None
        return run.state.report.is_evaluated & (run.state.iterate.nit > run.reported)

    def as_reported(self, run: Run) -> Run:
        """The run once any callback has seen its iterate."""
        if run.reported is None:
            return run
        nit = jnp.where(self.is_unreported(run), run.state.iterate.nit, run.reported)
        return run._replace(reported=nit)

    def shown(self, run: Run) -> Iterate:
        """What the callback sees, still packed."""
        iterate, (value, gradient, aux) = run.state.iterate, run.latest
        jac = _advance.true_gradient(self.setup, run.state, gradient)
        return Iterate(iterate.x, value, jac, aux, iterate.nit, iterate.nfev)

    def evaluate(self, run: Run) -> tuple[Run, Array]:
        """The run with the evaluation at the point that it names, and the value there."""
        point = _advance.point(self.setup, run.state)
        seen, state = self.objective(point), _advance.keeping(self.setup, run.state, point)
        latest = seen._replace(grad=_advance.scaled(self.setup, run.state, seen.grad))
        return run._replace(state=state, latest=latest), seen.value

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
        if self.callback is None:
            return run
        ask = partial(self.callback, self.shown(run))
        stops = lax.cond(self.is_unreported(run), ask, lambda: jnp.bool_(False))
        return self.as_reported(run)._replace(state=_stopping.interrupt(run.state, stops))
