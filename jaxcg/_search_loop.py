"""The loop that runs any line search. It holds the only evaluation of f in an iteration.

Acceleration and the return to an earlier, better trial are further trips through the same loop, so
the objective is compiled once and only the latest gradient is kept.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg import _bracket, _packing, _tree
from jaxcg._bracket import Bracket, Line, Point
from jaxcg._searches import LineSearch
from jaxcg._tree import Tree

_SEARCHING, _ACCELERATING, _RETURNING, _DONE = range(4)

_COLLAPSED = 4  # A bracket this many roundings wide has no step left in it.


class Outcome(NamedTuple):
    """Where a search stands, and in the end where it stopped."""

    best: Point  # The start, if no trial was better.
    grad: Tree  # At `best` once the search is done, unless that is the start.
    accepted_step: Array  # The step that met the conditions, before any acceleration; else 0.
    bracket: Bracket
    contradiction: Array  # The most that f rose where slopes said it fell steadily.
    fell_to_infinity: Array
    trials: Array
    sufficed: Array
    phase: Array


def search_line(
    search: LineSearch,
    evaluate: Callable[[Array], tuple[Point, Tree]],
    line: Line,
    grad_like: Tree,
    *,
    budget: Array,
    accelerate: bool = False,
    suffices: Callable[[Line, Point], Array] | None = None,
) -> Outcome:
    """Search along a line.

    Args:
        search: The conditions and the choice of trials.
        evaluate: From a step to the point and the gradient there.
        line: The start, the first trial and the limits.
        grad_like: Anything with the layout of the gradient.
        budget: The most evaluations to make, those after the search proper included.
        accelerate: Whether to try the secant step from the accepted point, as Andrei does.
        suffices: Accepts a trial that the caller can use even if the search would not.
    """
    eps = float(jnp.finfo(line.start.step.dtype).eps)

    def choose_step(line: Line, now: Outcome) -> Array:
        later = search._next_trial(line, now.bracket, now.trials)
        step = jnp.where(now.trials == 0, line.first_step, later)
        if accelerate:
            leap = _bracket.secant_minimum(line.start, now.best)
            step = jnp.where(now.phase == _ACCELERATING, leap, step)
        return jnp.where(now.phase == _RETURNING, now.best.step, jnp.minimum(step, line.max_step))

    def try_step(carry: tuple[Line, Outcome]) -> tuple[Line, Outcome]:
        line, now = carry
        raw, grad = evaluate(_tree.once(choose_step(line, now)))
        start, trial = line.start, _tree.once(_finite_or_too_high(raw))
        count, searching = now.trials + 1, now.phase == _SEARCHING

        sufficed = searching & (suffices is not None and suffices(line, trial))
        accepted = sufficed | (searching & search._accepts(line, trial, count))
        sufficed, accepted = _tree.once((sufficed, accepted))
        bracket = search._narrow(line, now.bracket, trial, count)
        exhausted = (
            (count >= jnp.minimum(search.max_trials, budget - 1))  # One is kept for the return.
            | (bracket.width <= _COLLAPSED * eps * bracket.low.step)
            | (bracket.low.step >= line.max_step)
        )
        phase = jnp.where(searching & ~accepted & ~exhausted, _SEARCHING, _RETURNING)
        better = accepted | (trial.value < now.best.value) | (now.phase == _RETURNING)

        if accelerate:
            no_worse = _bracket.rise(now.best, trial, line.noise) <= 0
            better |= (now.phase == _ACCELERATING) & no_worse & (trial.value <= line.ceiling)
            leaps = accepted & (trial.slope > start.slope) & (count + 2 <= budget)
            phase = jnp.where(leaps, _ACCELERATING, phase)

        already_there = (phase == _RETURNING) & (better | (now.best.step == 0))
        steady = jnp.abs(trial.slope - start.slope) <= -0.5 * start.slope
        contradiction = jnp.where(steady, trial.value - start.value, 0)
        return line, Outcome(
            best=_tree.where(better, trial, now.best),
            grad=grad,
            accepted_step=jnp.where(accepted, trial.step, now.accepted_step),
            bracket=_tree.where(searching, bracket, now.bracket),
            contradiction=jnp.maximum(now.contradiction, contradiction),
            fell_to_infinity=now.fell_to_infinity | (raw.value == -jnp.inf),
            trials=count,
            sufficed=sufficed,
            phase=jnp.where(already_there, _DONE, phase).astype(jnp.int32),
        )

    zero, may_search = jnp.zeros_like(line.start.step), (line.start.slope < 0) & (budget > 0)
    beginning = Outcome(
        best=line.start,
        grad=_tree.zeros_like(grad_like),
        accepted_step=zero,
        bracket=_bracket.open_bracket(line.start),
        contradiction=zero,
        fell_to_infinity=jnp.bool_(False),
        trials=jnp.int32(0),
        sufficed=jnp.bool_(False),
        phase=jnp.where(may_search, _SEARCHING, _DONE).astype(jnp.int32),
    )
    _, end = _packing.while_loop(lambda carry: carry[1].phase != _DONE, try_step, (line, beginning))
    return end


def _finite_or_too_high(point: Point) -> Point:
    finite = jnp.isfinite(point.value) & jnp.isfinite(point.slope)
    return Point(
        point.step, jnp.where(finite, point.value, jnp.inf), jnp.where(finite, point.slope, 0)
    )
