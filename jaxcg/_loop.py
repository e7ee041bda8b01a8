"""The compiled loop of `minimize`: iterate, check against a true evaluation, stop or go on.

The loop runs in laps. A lap takes steps until something needs attention, and then looks at a true
evaluation to decide what. The start, a claim of convergence, a failed search, a limit and a
callback all pass through that one place, so the objective is compiled there and in the search only.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcg import _checks, _health, _history, _packing, _shortcut, _tree
from jaxcg._history import History
from jaxcg._iteration import Iteration, State
from jaxcg._objective import Evaluation
from jaxcg._progress import Bar
from jaxcg._result import Iterate
from jaxcg._status import RETRY, RUNNING, Status, first_that_holds
from jaxcg._tree import Tree


class Limits(NamedTuple):
    """The stopping test and the limits of one call. They are traced: new ones compile nothing."""

    gtol: Any
    rtol: Any
    maxiter: Any
    maxfev: Any


class Saved(NamedTuple):
    """What a later call needs in order to go on."""

    solver: State
    initial_norm: Array  # What rtol is relative to.
    last_value: Array  # The true f at solver.x. If it differs on resuming, the problem has changed.


class Run(NamedTuple):
    """The carry of the loop, and its result."""

    saved: Saved
    evaluation: Evaluation
    status: Array
    history: History | None


@dataclass(frozen=True)
class Loop:
    """One call of `minimize`."""

    iteration: Iteration
    start: Saved
    limits: Limits
    norm: float
    callback: Callable[[Iterate], Any] | None
    bar: Bar | None

    def run(self, like: Evaluation, history: History | None) -> Run:
        """Solve. `like` has the shapes and types of an evaluation."""
        beginning = Run(self.start, _tree.zeros_like(like), jnp.int32(RUNNING), history)
        run = _packing.while_loop(lambda run: run.status == RUNNING, self._lap, beginning)
        if self.bar is not None:
            self._report(run.saved.solver, run.evaluation.value, run.evaluation.grad, last=True)
        return run

    def _lap(self, run: Run) -> Run:
        before = run.saved.solver
        is_first = before.nfev == self.start.solver.nfev
        tolerance = self._tolerance(run.saved.initial_norm)
        state, history, seems_converged = self._advance(before, run.history, tolerance, ~is_first)
        state, seen = self._evaluate(state, run.evaluation)
        f, norm = seen.value.astype(state.f.dtype), self._norm(seen.grad, state)

        changed = _health.differs(state.health, f, run.saved.last_value, self.iteration.eps)
        is_new = is_first & (changed | (before.nfev == 0))
        initial_norm = jnp.where(is_new, norm, run.saved.initial_norm)
        finite = jnp.isfinite(f) & _tree.all_finite((state.x, seen.grad))
        too_high = f > _health.ceiling(state.health, self.iteration.eps)
        misled = ~is_first & state.interpolated & (~finite | too_high)
        converged = finite & ~misled & (norm <= self._tolerance(initial_norm))

        # Unless it must, the state keeps its own estimates, so that looking changes no iterate.
        afresh = is_new | (is_first & (state.status >= 0))
        adopts = afresh | (~converged & (seems_converged | (state.status == RETRY)))
        adopted = self.iteration.adopt(state, f, _tree.conj(seen.grad), afresh)
        state = _tree.where(adopts & ~misled, adopted, state)
        state = self._start_over(state, misled)

        status = first_that_holds(
            (misled, RUNNING),
            (~finite, Status.NOT_FINITE),
            (converged, Status.CONVERGED),
            (state.status >= 0, state.status),
            (self._call_back(state, seen, (state.nit > before.nit) & ~misled), Status.CALLBACK),
            (self._done(state) >= self.limits.maxiter, Status.MAX_ITERATIONS),
            (self._budget(state) <= 0, Status.MAX_EVALUATIONS),
        )
        history = self._record(history, state, f, norm, jnp.bool_(False))
        return Run(Saved(state, initial_norm, f), seen, status, history)

    def _advance(
        self, state: State, history: History | None, tolerance: Array, may_step: Array
    ) -> tuple[State, History | None, Array]:
        """Take steps until one needs attention. Also says whether the gradient seems small."""
        Carry = tuple[State, History | None, Array]
        limit = jnp.where(may_step, self.limits.maxiter, 0)
        if self.callback is not None:
            limit = jnp.minimum(limit, self._done(state) + 1)

        def goes_on(carry: Carry) -> Array:
            state, _, small = carry
            within_limits = (self._done(state) < limit) & (self._budget(state) > 0)
            return (state.status == RUNNING) & ~small & within_limits

        def step(carry: Carry) -> Carry:
            state, history, _ = carry
            state = self.iteration.step(state, self._budget(state))
            if history is not None:
                norm = self._norm(state.g, state)
                history = self._record(history, state, state.f, norm, state.interpolated)
            if self.bar is not None:
                self._report(state, state.f, state.g, last=False)
            return state, history, self._is_small(state, tolerance)

        return _packing.while_loop(goes_on, step, (state, history, jnp.bool_(False)))

    def _is_small(self, state: State, tolerance: Array) -> Array:
        def look() -> Array:
            return self._norm(state.g, state) <= tolerance

        if not self.iteration.precondition.is_identity:
            return look()
        # No norm is below ‖g‖₂/√n, so most iterations need no pass over the gradient.
        possible = jnp.sqrt(state.gg) <= 1.01 * math.sqrt(_tree.size(state.g)) * tolerance
        return lax.cond(possible, look, lambda: jnp.bool_(False))

    def _evaluate(self, state: State, like: Evaluation) -> tuple[State, Evaluation]:
        """A true evaluation at state.x: the search's own if it has one, as it keeps no aux."""
        if like.aux is not None:
            return state._replace(nfev=state.nfev + 1), self.iteration.objective(state.x)
        needed = state.interpolated | (self._done(state) == 0) | (state.last_step == 0)
        held = Evaluation(state.f.astype(like.value.dtype), _tree.conj(state.g), None)
        seen = lax.cond(needed, lambda: self.iteration.objective(state.x), lambda: held)
        return state._replace(nfev=jnp.where(needed, state.nfev + 1, state.nfev)), seen

    def _start_over(self, state: State, when: Array) -> State:
        """If f is bad at an interpolated point, go back to the start and stop interpolating."""
        if not self.iteration.method.interpolate:
            return state
        return state._replace(
            x=_tree.where(when, self.start.solver.x, state.x),
            status=jnp.where(when, RETRY, state.status),
            last_step=jnp.where(when, 0, state.last_step),
            interpolated=state.interpolated & ~when,
            quadratic_run=jnp.where(when, _shortcut.BARRED, state.quadratic_run),
        )

    def _tolerance(self, initial_norm: Array) -> Array:
        return jnp.maximum(self.limits.gtol, self.limits.rtol * initial_norm)

    def _norm(self, grad: Tree, state: State) -> Array:
        return _tree.norm(grad, self.norm).astype(state.f.dtype)

    def _done(self, state: State) -> Array:
        return state.nit - self.start.solver.nit

    def _budget(self, state: State) -> Array:
        """Evaluations left for searching. One is held back for the end of the lap."""
        return self.limits.maxfev - (state.nfev - self.start.solver.nfev) - 1

    def _call_back(self, state: State, seen: Evaluation, moved: Array) -> Array:
        callback = self.callback
        if callback is None:
            return jnp.bool_(False)

        def ask() -> Array:
            answer = callback(Iterate(state.x, *seen, state.nit, state.nfev))
            return _checks.real_scalar("callback", answer is not None and answer).astype(bool)

        return lax.cond(moved, ask, lambda: jnp.bool_(False))

    def _record(
        self, history: History | None, state: State, f: Array, norm: Array, estimated: Array
    ) -> History | None:
        if history is None:
            return None
        done = self._done(state)
        step = jnp.where(state.last_step > 0, state.last_step, jnp.nan_to_num(history.step[done]))
        return _history.record(history, done, History(f, norm, step, state.nfev, estimated))

    def _report(self, state: State, f: Array, grad: Tree, last: bool) -> None:
        assert self.bar is not None
        done, norm = self._done(state), self._norm(grad, state)
        due = self.bar.is_due(done) | last
        self.bar.report(due, done, self.limits.maxiter, f, norm, last)
