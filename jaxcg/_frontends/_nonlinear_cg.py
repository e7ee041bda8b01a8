"""The optax front end: the same iteration, one step for each `update`."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxcg import _validation
from jaxcg._arguments import _optax_arguments, _options
from jaxcg._arguments._objective import Objective
from jaxcg._arguments._options import Options
from jaxcg._arguments._unknowns import split_params
from jaxcg._core import _advance, _noise, _preconditioner, _step, _vectors
from jaxcg._core._geometry import Space
from jaxcg._core._state import Iteration, Phase, Setup, State
from jaxcg._core._vectors import Tree
from jaxcg._xla import _programs, _stages
from jaxcg._xla._programs import Traced
from jaxcg.beta import BetaFunction
from jaxcg.line_search import LineSearch
from jaxcg.manifolds import Manifold
from jaxcg.methods import Method, direction_of, resolve

STATE_VERSION = 1


class NonlinearCGState(NamedTuple):
    """`optax.tree.get` finds these by name, so no field of `solver` may share one."""

    version: Array
    count: Array  # type: ignore[assignment]  # Optax's name, though tuples have it too.
    value: Array
    grad: Tree
    learning_rate: Array
    num_linesearch_steps: Array
    solver: Iteration  # Without g, which the caller holds, and with x only if there are bounds.


def nonlinear_cg(
    beta: str | BetaFunction | None = None,
    *,
    method: str | Method | None = None,
    line_search: str | LineSearch | None = None,
    precondition: Callable[[Tree], Tree] | Tree | None = None,
    bounds: tuple[Tree, Tree] | None = None,
    manifold: Manifold | Tree | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Nonlinear conjugate gradient with its line search, as a drop-in for `optax.lbfgs()`.

    `update(updates, state, params, *, value, grad, value_fn, **extra)` returns the step to add.
    It works from `grad`, since a line search needs the true gradient, but holds fixed whatever is
    zero in `updates` alone. Those of the extra keywords that `value_fn` takes are passed to it. The
    arguments are those of `minimize`.

    Examples:
        >>> import optax
        >>> def loss(w):
        ...     return jnp.sum(jnp.cosh(w - 1))
        >>> optimiser, w = jaxcg.nonlinear_cg(beta="hz"), jnp.array([0.0, 3.0])
        >>> state = optimiser.init(w)
        >>> for _ in range(10):
        ...     value, grad = optax.value_and_grad_from_state(loss)(w, state=state)
        ...     known = dict(value=value, grad=grad, value_fn=loss)
        ...     step, state = optimiser.update(grad, state, w, **known)
        ...     w = optax.apply_updates(w, step)
        >>> print(w.round(3))
        [1. 1.]
    """
    # The state's value and gradient are the caller's to read, so they must be true evaluations.
    chosen = dataclasses.replace(resolve(beta, method, line_search), interpolate=False)

    def init(params: Tree) -> NonlinearCGState:
        x, held = split_params(params)
        if _vectors.size(x):
            _preconditioner.check(precondition, x)
        box, curved = _options.region(bounds, manifold, x, held, precondition)
        if curved is not None:
            curved.check_start(x)
        solver = _step.blank(direction_of(chosen), x, _vectors.real_dtype(x))
        return NonlinearCGState(
            version=jnp.int32(STATE_VERSION),
            count=jnp.int32(0),
            value=jnp.full_like(solver.f, jnp.inf),
            grad=solver.g,
            learning_rate=solver.last_step,
            num_linesearch_steps=jnp.int32(0),
            solver=solver._replace(x=None if box is None else x, g=None),
        )

    def update(
        updates: Tree,
        state: NonlinearCGState,
        params: Tree = None,
        *,
        value: Array | None = None,
        grad: Tree = None,
        value_fn: Callable[..., Array] | None = None,
        **extra: Any,
    ) -> tuple[Tree, NonlinearCGState]:
        if value is None or value_fn is None or (grad is None and jax.tree.leaves(updates)):
            raise TypeError(
                "nonlinear_cg runs a line search, and needs update(grad, state, params, value=, "
                "grad=, value_fn=). For a loop that hands over only gradients, use stepwise_cg."
            )
        x, held = split_params(params)
        keywords = _optax_arguments.keywords_for(value_fn, extra)
        if not _vectors.size(x):
            return _optax_arguments.as_updates(x, updates, held), state
        grad = _optax_arguments.gradient_of("grad", grad, x, held)
        passed = held.select(updates)
        passed = passed if _validation.has_layout(passed, x) else grad
        objective = Objective(_call_with, None, False, (value_fn, keywords), held).trace(x)
        region = _options.region(bounds, manifold, x, held, precondition)
        arguments = Options(chosen, precondition, *region).setup(x), _programs.capture(objective)
        step, state = _programs.call(_iterate, None, *arguments, state, x, value, grad, passed)
        return _optax_arguments.as_updates(step, updates, held), state

    return optax.GradientTransformationExtraArgs(init, update)


def _call_with(x: Tree, function: Callable[..., Array], keywords: dict[str, Any]) -> Array:
    return function(x, **keywords)


def _iterate(
    _: None,
    setup: Setup,
    objective: Traced,
    stored: NonlinearCGState,
    x: Tree,
    value: Array,
    grad: Tree,
    passed: Tree,
) -> tuple[Tree, NonlinearCGState]:
    """Take in the caller's evaluation, and then make one search."""
    value = jnp.asarray(value).astype(stored.value.dtype)
    # What an earlier transformation has set to zero is frozen.
    frozen = jax.tree.map(lambda update, entry: (update == 0) & (entry != 0), passed, grad)

    def free(vector: Tree) -> Tree:
        return _vectors.without(frozen, vector)

    def steer(at: Iteration) -> Iteration:
        return at._replace(heading=at.heading._replace(d=free(at.heading.d)))

    # Another value than the last step found means that the caller changed params or the objective.
    is_new = _noise.differs(stored.solver.health, value, stored.solver.f, setup.eps)
    is_new |= stored.count == 0
    origin = (
        x
        if stored.solver.x is None
        else _vectors.where(is_new, x, _meant(setup, x, stored.solver.x))
    )
    value = jnp.where(setup.space.excludes(x), jnp.nan, value)  # The update is spent on getting in.
    at = steer(stored.solver._replace(x=origin, g=free(grad)))
    phase = jnp.where(is_new, jnp.int32(Phase.START), jnp.int32(Phase.CHECK))
    before = _stages.advance(setup, _advance.resume(setup, at, value, value, phase), value, at.g)
    # That evaluation was the caller's, and is not counted.
    before = before._replace(at=steer(before.at)._replace(nfev=at.nfev))

    def try_point(carry: tuple[State, Tree]) -> tuple[State, Tree]:
        seen = objective(_advance.point(setup, carry[0]))
        gradient = _vectors.conj(seen.grad)
        return _stages.FUSED.judge(setup, carry[0], seen.value, free(gradient)), gradient

    searched, gradient = lax.while_loop(
        lambda carry: carry[0].is_searching, try_point, (before, grad)
    )
    after = _stages.FUSED.conclude(setup, searched, free(gradient)).at

    length = jnp.where(before.is_running, after.last_step, 0)
    if type(setup.space) is Space:  # A difference of two points would lose digits.
        step = _vectors.scale(length, before.at.heading.d)
        step = _vectors.where(length > 0, step, _vectors.zeros_like(step))
    else:
        step = setup.space.update_to(x, after.x)
    return step, NonlinearCGState(
        version=stored.version,
        count=optax.safe_increment(stored.count),
        value=after.f,
        grad=_vectors.conj(_vectors.where(length > 0, gradient, grad)),
        learning_rate=length,
        num_linesearch_steps=after.nfev - at.nfev,
        solver=after._replace(x=None if stored.solver.x is None else after.x, g=None),
    )


def _meant(setup: Setup, x: Tree, reached: Tree) -> Tree:
    """The caller's sum, where it may have fallen a rounding short of a bound that was reached."""
    ones = jax.tree.map(jnp.ones_like, x)
    up, down = (setup.space.unheld(reached, _vectors.scale(sign, ones), ones) for sign in (1, -1))
    return jax.tree.map(
        lambda up, down, *points: jnp.where(up * down == 0, *points), up, down, reached, x
    )
