"""One iteration of any method, written once for both front ends."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg import _health, _shortcut, _tree
from jaxcg._bracket import Line, Point
from jaxcg._directions import Heading, steepest
from jaxcg._first_step import FIRST_STEPS, Past
from jaxcg._health import Health
from jaxcg._method import Method
from jaxcg._objective import Evaluation
from jaxcg._precondition import Preconditioner
from jaxcg._products import Known, StepProducts, finite_or
from jaxcg._search_loop import search_line
from jaxcg._status import RETRY, RUNNING
from jaxcg._tree import Tree

NO_LIMIT = 2**30  # Counts are int32.


class State(NamedTuple):
    """All that one iteration hands to the next. `_checkpoint` stores it under these names."""

    x: Tree
    f: Array
    g: Tree  # The direction of steepest ascent: for complex x, the conjugate of JAX's gradient.
    gg: Array
    heading: Heading
    first_step: Array
    memory: Any
    age: Array  # Steps since the last restart.
    last_step: Array
    interpolated: Array  # Whether f and g are estimates.
    quadratic_run: Array
    health: Health
    nit: Array
    nfev: Array
    status: Array


def turn(
    method: Method, p: StepProducts, memory: Any, age: Array, quadratic_run: Array
) -> tuple[Heading, Any, Array]:
    """The next direction after a step, with the new memory and age."""
    due = method.restart._is_due(p, age + 1, quadratic_run)
    proposed, memory = method._direction._propose(p, memory, due)
    refused = ~method.restart._allows(proposed, p)
    heading = _tree.where(refused, steepest(p.pg, p.gg), proposed)
    return heading, method._direction._forget(memory, refused), jnp.where(due | refused, 0, age + 1)


def init(method: Method, x: Tree, dtype: jnp.dtype) -> State:
    """A state at x that has yet to `adopt` its first evaluation. Scalars have this dtype."""
    zero, count, zeros = jnp.zeros((), dtype), jnp.int32(0), _tree.zeros_like(x)
    return State(
        x=x,
        f=zero,
        g=zeros,
        gg=zero,
        heading=Heading(zeros, zero, zero),
        first_step=zero,
        memory=method._direction._empty_memory(x, dtype),
        age=count,
        last_step=zero,
        interpolated=jnp.bool_(False),
        quadratic_run=count,
        health=_health.begin(zero, zero, count),
        nit=count,
        nfev=count,
        status=jnp.int32(RETRY),
    )


@dataclass(frozen=True)
class Iteration:
    """A method applied to an objective."""

    method: Method
    objective: Callable[[Tree], Evaluation]
    precondition: Preconditioner
    eps: float  # The coarsest rounding among x and f.

    def adopt(self, state: State, f: Array, g: Tree, is_new: Array) -> State:
        """Go on from a true evaluation at `state.x`; `is_new` forgets the objective's past."""
        f, pg = f.astype(state.f.dtype), self.precondition(g)
        gg = _tree.dot(g, pg).astype(f.dtype)
        restart = is_new | (state.status == RETRY)
        factor = _into_range(pg, gg)
        d = _tree.where(restart, _tree.scale(-factor, pg), state.heading.d)
        slope = _tree.dot(g, d).astype(f.dtype)
        heading = Heading(d, slope, jnp.where(restart, -factor * slope, state.heading.square))
        opening = FIRST_STEPS[self.method.first_step].opening(state.x, f, heading)
        return state._replace(
            f=f,
            g=g,
            gg=gg,
            heading=heading,
            first_step=jnp.where(restart, finite_or(opening, 1), state.first_step),
            memory=self.method._direction._forget(state.memory, restart),
            age=jnp.where(restart, 0, state.age),
            interpolated=jnp.bool_(False),
            quadratic_run=jnp.where(
                restart, jnp.minimum(state.quadratic_run, 0), state.quadratic_run
            ),
            health=_tree.where(is_new, _health.begin(f, gg, state.nfev), state.health),
            status=jnp.where(restart, RUNNING, state.status),
        )

    def step(self, state: State, budget: Array) -> State:
        """Search along the direction with at most `budget` evaluations, move, and turn."""
        method, heading = self.method, state.heading
        line = self._line(state)

        def evaluate(step: Array) -> tuple[Point, Tree]:
            f, grad, _ = self.objective(_tree.add_scaled(state.x, step, heading.d))
            g = _tree.conj(grad)
            return Point(step, f.astype(step.dtype), _tree.dot(g, heading.d).astype(step.dtype)), g

        if method.interpolate:
            limit = jnp.minimum(budget, _shortcut.TRIALS_FROM_ESTIMATE)
            budget = jnp.where(state.interpolated, limit, budget)
        shortcut = functools.partial(_shortcut.applies, state.quadratic_run)
        outcome = search_line(
            method._search,
            evaluate,
            line,
            state.g,
            budget=budget,
            accelerate=method.accelerate,
            suffices=shortcut if method.interpolate else None,
        )
        end, g = outcome.best, outcome.grad
        if method.interpolate:
            lowest, fraction = _shortcut.minimum(line.start, end)
            end = _tree.where(outcome.sufficed, lowest, end)
            beyond = jnp.where(outcome.sufficed, fraction - 1, 0)
            g = _tree.add_scaled(g, beyond, _tree.subtract(g, state.g))
        moved = end.step > 0
        g = _tree.where(moved, g, state.g)

        known = Known(
            step=end.step,
            gd=end.slope,
            hd=heading.slope,
            hh=state.gg,
            dd=heading.square,
            f_new=end.value,
            f_old=state.f,
            noise=line.noise,
        )
        p = StepProducts(g, state.g, heading.d, known, self.precondition)
        run = _shortcut.count(state.quadratic_run, line, outcome.best, p)
        turned, memory, age = turn(method, p, state.memory, state.age, run)
        searched = jnp.where(outcome.accepted_step > 0, outcome.accepted_step, end.step)
        past = Past(first=state.first_step, accepted=searched)
        first_step = FIRST_STEPS[method.first_step].following(p, past, turned)

        nfev = state.nfev + outcome.trials
        health, status = _health.judge(state.health, line, outcome, end.value, p.gg, nfev, self.eps)
        usable = (turned.slope < 0) & (first_step > 0) & jnp.isfinite(turned.slope * first_step)
        return State(
            x=_tree.add_scaled(state.x, end.step, heading.d),
            f=end.value,
            g=g,
            gg=p.gg,
            heading=turned,
            first_step=finite_or(first_step, 1).astype(state.f.dtype),
            memory=memory,
            age=age,
            last_step=end.step,
            interpolated=jnp.where(moved, outcome.sufficed, state.interpolated),
            quadratic_run=run,
            health=health,
            nit=jnp.where(moved, state.nit + 1, state.nit),
            nfev=nfev,
            status=jnp.where((status == RUNNING) & ~usable, RETRY, status),
        )

    def _line(self, state: State) -> Line:
        # Steps stay far enough from overflow that x is finite even where f does not depend on it.
        reach = _tree.largest(state.x) ** 0.75
        max_step = jnp.minimum(reach / jnp.sqrt(state.heading.square), _tree.largest(state.x))
        first_step = state.first_step
        if self.method.interpolate:
            first_step = _shortcut.aim(first_step, state.quadratic_run)
        return Line(
            start=Point(jnp.zeros_like(state.f), state.f, state.heading.slope),
            noise=_health.noise(state.health, state.f, self.eps),
            ceiling=_health.ceiling(state.health, self.eps),
            first_step=first_step,
            max_step=jnp.minimum(max_step, self.method._search.max_step),
        )


def _into_range(pg: Tree, gg: Array) -> Array:
    """1, or if g·g overflows or underflows, a factor on −g that lets the search go ahead."""
    info, peak = jnp.finfo(gg.dtype), _tree.norm(pg, jnp.inf).astype(gg.dtype)
    in_range = (gg > info.tiny / info.eps) & (gg < info.max)
    return 1 / jnp.where(in_range | (peak == 0), 1, peak)
