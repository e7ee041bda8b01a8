"""The optax front end: the same iteration, one step for each `update`."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxcg import _checks, _health, _iteration, _precondition, _static, _tree
from jaxcg._iteration import NO_LIMIT, Iteration, State
from jaxcg._objective import Objective
from jaxcg._rule import BetaFunction
from jaxcg._searches import LineSearch
from jaxcg._static import Key, Skeleton
from jaxcg._status import RUNNING
from jaxcg._tree import Tree
from jaxcg.methods import Method, _resolve

STATE_VERSION = 1


class NonlinearCGState(NamedTuple):
    """`optax.tree.get` finds these by name, so no field of `solver` may share one."""

    version: Array
    count: Array  # type: ignore[assignment]  # Optax's name, though tuples have it too.
    value: Array
    grad: Tree
    learning_rate: Array
    num_linesearch_steps: Array
    solver: State  # Without x and g, which the caller holds.


def nonlinear_cg(
    beta: str | BetaFunction | None = None,
    *,
    method: str | Method | None = None,
    line_search: str | LineSearch | None = None,
    precondition: Callable[[Tree], Tree] | Tree | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Nonlinear conjugate gradient with its line search, as a drop-in for `optax.lbfgs()`.

    `update(updates, state, params, *, value, grad, value_fn, **extra)` returns the step to add.
    It works from `grad` and not from `updates`, since a line search needs the true gradient. Those
    of the extra keywords that `value_fn` takes are passed to it. The arguments are those of
    `minimize`.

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
    chosen = dataclasses.replace(_resolve(beta, method, line_search), interpolate=False)

    def init(params: Tree) -> NonlinearCGState:
        x, _ = split_params(params)
        _precondition.check(precondition, x)
        solver = _iteration.init(chosen, x, _tree.real_dtype(x))
        return NonlinearCGState(
            version=jnp.int32(STATE_VERSION),
            count=jnp.int32(0),
            value=jnp.full_like(solver.f, jnp.inf),
            grad=solver.g,
            learning_rate=solver.last_step,
            num_linesearch_steps=jnp.int32(0),
            solver=solver._replace(x=None, g=None),
        )

    def update(
        updates: Tree,
        state: NonlinearCGState,
        params: Tree = None,
        *,
        value: Array,
        grad: Tree,
        value_fn: Callable[..., Array],
        **extra: Any,
    ) -> tuple[Tree, NonlinearCGState]:
        x, unknowns = split_params(params)
        _checks.same_layout("grad", grad, "params", x)
        arrays, inputs = _static.split_inputs((value_fn, _taken_by(value_fn, extra), precondition))
        return _step(Key(chosen), unknowns, inputs, state, x, value, grad, arrays)

    return optax.GradientTransformationExtraArgs(init, update)


def split_params(params: Tree) -> tuple[Tree, Skeleton]:
    """The arrays among the parameters, and the rest."""
    if params is None:
        raise ValueError("This transformation needs the parameters: update(grad, state, params).")
    return _static.split_start(params, lists_are_arrays=False)


def _taken_by(function: Callable[..., Any], keywords: dict[str, Any]) -> dict[str, Any]:
    """In a chain, every transformation gets the keywords that any of them needs."""
    parameters = inspect.signature(function).parameters
    takes_all = any(p.kind is p.VAR_KEYWORD for p in parameters.values())
    return {name: value for name, value in keywords.items() if takes_all or name in parameters}


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _step(
    method: Key,
    unknowns: Skeleton,
    inputs: Skeleton,
    state: NonlinearCGState,
    x: Tree,
    value: Array,
    grad: Tree,
    arrays: list[Any],
) -> tuple[Tree, NonlinearCGState]:
    value_fn, keywords, precondition = inputs.fill(arrays)
    objective = Objective(functools.partial(value_fn, **keywords), None, False, (), unknowns.fill)
    eps = _tree.epsilon(x)
    iteration = Iteration(method.value, objective, _precondition.build(precondition, x), eps)

    # Another value than the last step found means that the caller changed params or the objective.
    value = jnp.asarray(value).astype(state.value.dtype)
    is_new = _health.differs(state.solver.health, value, state.solver.f, eps) | (state.count == 0)
    before = iteration.adopt(state.solver._replace(x=x), value, _tree.cast_like(grad, x), is_new)
    running = before.status == RUNNING
    after = iteration.step(before, budget=jnp.where(running, NO_LIMIT, 0))

    step = _tree.scale(after.last_step, before.heading.d)
    return _tree.where(after.last_step > 0, step, _tree.zeros_like(step)), NonlinearCGState(
        version=state.version,
        count=optax.safe_increment(state.count),
        value=after.f,
        grad=_tree.conj(after.g),
        learning_rate=after.last_step,
        num_linesearch_steps=after.nfev - before.nfev,
        solver=after._replace(
            x=None, g=None, status=jnp.where(running, after.status, before.status)
        ),
    )
