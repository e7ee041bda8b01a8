"""The optax front end for loops that hand over gradients alone: one `update` is one `advance`."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from jaxcg._arguments import _optax_arguments, _options
from jaxcg._arguments._options import Options
from jaxcg._arguments._skeleton import Skeleton
from jaxcg._arguments._unknowns import split_params
from jaxcg._core import _advance, _bracket, _noise, _preconditioner, _search, _vectors
from jaxcg._core._bracket import Point
from jaxcg._core._state import Iteration, Phase, Reading, Search, Setup, State
from jaxcg._core._vectors import Tree
from jaxcg._xla import _programs, _stages
from jaxcg.beta import BetaFunction
from jaxcg.line_search import LineSearch
from jaxcg.manifolds import Manifold
from jaxcg.methods import Method, resolve

STATE_VERSION = 1

_ROUNDINGS = 64  # How far `params + updates` may fall from the point that was meant.
_WAKING = 100  # After the end, a gradient this many times the last is that of another objective.


class StoredSolver(NamedTuple):
    """A `State` as format 1 lays it out. Checkpoints name the two empty fields too."""

    at: Iteration  # Without x, which is `best_params`.
    search: Search
    reading: Reading
    calm: None
    phase: Array
    status: Array
    doubt: None = None


class StepwiseCGState(NamedTuple):
    """`optax.tree.get` finds these by name, so no field of `solver` may share one."""

    version: Array
    count: Array  # type: ignore[assignment]  # Optax's name, though tuples have it too.
    best_params: Tree
    best_value: Array
    finished: Array
    expected_params: Tree
    solver: StoredSolver


def stepwise_cg(
    beta: str | BetaFunction | None = None,
    *,
    method: str | Method | None = None,
    line_search: str | LineSearch | None = None,
    precondition: Callable[[Tree], Tree] | Tree | None = None,
    bounds: tuple[Tree, Tree] | None = None,
    manifold: Manifold | Tree | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Nonlinear conjugate gradient for a training loop that hands over only gradients.

    Each `update(grads, state, params, value=None)` takes one evaluation and returns the step to the
    next point to evaluate, so the line search runs across updates. The objective must be the same
    at every step. The parameters may be a trial that will be rejected: the point to keep is
    `optax.tree.get(state, "best_params")`. Pass `value` at every step or at none. The arguments are
    those of `minimize`.

    Examples:
        >>> import optax
        >>> def loss(w):
        ...     return jnp.sum(jnp.cosh(w - 1))
        >>> optimiser, w = jaxcg.stepwise_cg(), jnp.array([0.0, 3.0])
        >>> state = optimiser.init(w)
        >>> for _ in range(30):
        ...     step, state = optimiser.update(jax.grad(loss)(w), state, w)
        ...     w = optax.apply_updates(w, step)
        >>> print(optax.tree.get(state, "best_params").round(3))
        [1. 1.]
    """
    # The best point is the caller's to keep, so it must be one that was evaluated.
    chosen = dataclasses.replace(resolve(beta, method, line_search), interpolate=False)

    def options(x: Tree, held: Skeleton) -> Options:
        return Options(
            chosen, precondition, *_options.region(bounds, manifold, x, held, precondition)
        )

    def init(params: Tree) -> StepwiseCGState:
        x, held = split_params(params)
        if _vectors.size(x):
            _preconditioner.check(precondition, x)
        given = options(x, held)
        if given.manifold is not None:
            given.manifold.check_start(x)
        solver = _advance.start(given.setup_for_start(x), x)
        return _stored(jnp.int32(0), solver, x)

    def update(
        updates: Tree,
        state: StepwiseCGState,
        params: Tree = None,
        *,
        value: Array | None = None,
        **extra: Any,
    ) -> tuple[Tree, StepwiseCGState]:
        # With no parameters given, they are where the last update sent them.
        x, held = split_params(state.expected_params if params is None else params)
        if params is None:
            held = _optax_arguments.skeleton_of(updates, x)
        _optax_arguments.keywords_for(extra.get("value_fn"), extra)
        if not _vectors.size(x):
            return _optax_arguments.as_updates(x, updates, held), state
        gradient = _optax_arguments.gradient_of("The gradient", updates, x, held)
        setup = dataclasses.replace(options(x, held).setup(x), has_values=value is not None)
        step, state = _programs.call(_update, None, setup, state, x, value, gradient)
        return _optax_arguments.as_updates(step, updates, held), state

    return optax.GradientTransformationExtraArgs(init, update)


def _stored(count: Array, solver: State, expected: Tree) -> StepwiseCGState:
    at = solver.at
    return StepwiseCGState(
        version=jnp.int32(STATE_VERSION),
        count=count,
        best_params=at.x,
        best_value=at.f,
        finished=~solver.is_running,
        expected_params=expected,
        solver=StoredSolver(
            at._replace(x=None), solver.search, solver.reading, None, solver.phase, solver.status
        ),
    )


def _update(
    _: None, setup: Setup, stored: StepwiseCGState, x: Tree, value: Array | None, gradient: Tree
) -> tuple[Tree, StepwiseCGState]:
    at, search, reading, _, phase, status, _ = stored.solver
    state = State(at._replace(x=stored.best_params), search, reading, phase, status)
    dtype, target = state.at.f.dtype, _advance.point(setup, state)
    value = None if value is None else jnp.asarray(value).astype(dtype)
    offsets = _vectors.subtract(x, stored.expected_params), _vectors.subtract(x, target)
    free = setup.space.free(target, gradient, gradient)
    surprise, miss, steepness, *sizes = _vectors.peaks(*offsets, free, target, state.at.x)
    slack = _ROUNDINGS * setup.eps * jnp.maximum(*sizes)

    has_changed = ~(steepness <= _WAKING * state.reading.norm)
    if value is not None:
        has_changed |= _noise.differs(state.at.health, value, state.reading.value, setup.eps)
    is_new = state.is_in(Phase.START) | ~(surprise <= slack) | (~state.is_running & has_changed)
    state = _vectors.where(is_new, _advance.start(setup, x), state)

    value = _value_from_slopes(setup, state, gradient) if value is None else value
    # Coming back from a far trial, the sum loses digits. One more update then makes up for them.
    is_there = (is_new | (miss <= slack)) & ~setup.space.excludes(x)
    state = _vectors.where(is_there, _stages.advance(setup, state, value, gradient), state)
    step = setup.space.update_to(x, _advance.point(setup, state))
    step = _vectors.where(_vectors.zero_if_finite(step) == 0, step, _vectors.zeros_like(step))
    return step, _stored(optax.safe_increment(stored.count), state, _vectors.add_scaled(x, 1, step))


def _value_from_slopes(setup: Setup, state: State, gradient: Tree) -> Array:
    """The trapezoid rule along the line, with f taken as 0 at the start of the solve."""
    search = state.search
    slope, _ = _search.slopes(setup, state.at, search.step, gradient)
    low = search.bracket.low
    estimate = low.value + _bracket.rise_by_slopes(low, Point(search.step, low.value, slope))
    is_known = ~state.is_on_line | state.is_in(Phase.RETURN)
    return jnp.where(is_known, search.best.value, estimate)
