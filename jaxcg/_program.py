"""The program that `minimize` compiles: the loop, with derivatives attached to its result."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg import _checkpoint, _history, _implicit, _iteration, _precondition, _tree
from jaxcg._closure import checking_leaks, hoist
from jaxcg._iteration import NO_LIMIT, Iteration
from jaxcg._linear_solve import LinearSolve
from jaxcg._loop import Limits, Loop, Run, Saved
from jaxcg._objective import Objective
from jaxcg._progress import Bar
from jaxcg._result import Iterate, Result
from jaxcg._static import Key, Skeleton
from jaxcg._tree import Tree

_PROGRAMS_KEPT = 64  # Each holds its objective alive, with all the data that it closes over.


def default_gtol(eps: float) -> float:
    """The tolerance for the coarsest type among x and f."""
    return 1e-6 if eps < 1e-10 else 1e-4


@dataclass(frozen=True)
class Plan:
    """All that is fixed at compile time. Calls with equal plans share one program."""

    unknowns: Skeleton
    inputs: Skeleton  # Of fun, args, jac, precondition and callback.
    method: Key
    has_aux: bool
    norm: float
    history_length: int | None
    progress: bool
    linear_solve: LinearSolve


def compiled(plan: Plan) -> Callable[..., Result]:
    """This plan's program, as a function of x, the traced inputs, limits and stored arrays."""
    # Like JAX's own caches, this one must not hold closures while JAX looks for leaked tracers.
    return _jit(plan) if checking_leaks() else _cached_jit(plan)


def _jit(plan: Plan) -> Callable[..., Result]:
    def minimize(*arguments: Any) -> Result:
        return _solve(plan, *arguments)

    return jax.jit(minimize)


_cached_jit = functools.lru_cache(_PROGRAMS_KEPT)(_jit)


def _solve(
    plan: Plan, x0: Tree, inputs: list[Any], limits: Limits, stored: dict[str, Array] | None
) -> Result:
    fun, args, jac, precondition, callback = plan.inputs.fill(inputs)
    method, complete = plan.method.value, plan.unknowns.fill
    preconditioner = _precondition.build(precondition, x0)
    objective, theta, like = hoist(Objective(fun, jac, plan.has_aux, args, complete), x0)
    dtype, eps = _tree.real_dtype((x0, like.value)), _tree.epsilon((x0, like.value))

    def call_back(iterate: Iterate) -> Any:
        return callback(iterate._replace(x=complete(iterate.x)))

    def run_loop() -> Run:
        start = Saved(
            _iteration.init(method, x0, dtype), jnp.zeros((), dtype), jnp.zeros((), dtype)
        )
        loop = Loop(
            Iteration(method, functools.partial(objective, theta), preconditioner, eps),
            start if stored is None else _checkpoint.load(stored, start),
            _with_defaults(limits, dtype, eps),
            plan.norm,
            None if callback is None else call_back,
            Bar() if plan.progress else None,
        )
        length = plan.history_length
        return loop.run(
            like._replace(grad=x0), None if length is None else _history.empty(length, dtype)
        )

    frozen_loop, closed, _ = hoist(run_loop)
    run = frozen_loop(lax.stop_gradient(closed))

    state, (value, grad, aux) = run.saved.solver, run.evaluation
    pure_preconditioner, scaling, _ = hoist(preconditioner, x0)
    attach = _implicit.differentiable(objective, pure_preconditioner, plan.linear_solve)
    x, value, aux = attach(
        _implicit.Solution(state.x, value, aux), theta, lax.stop_gradient(scaling)
    )
    saved = _checkpoint.store(run.saved, _checkpoint.label(method, precondition is not None))
    return Result(x, value, grad, state.nit, state.nfev, run.status, aux, run.history, saved)


def _with_defaults(limits: Limits, dtype: jnp.dtype, eps: float) -> Limits:
    def count(limit: Array | None) -> Array:
        return jnp.minimum(NO_LIMIT if limit is None else limit, NO_LIMIT).astype(jnp.int32)

    gtol = default_gtol(eps) if limits.gtol is None else limits.gtol
    tolerances = jnp.asarray(gtol).astype(dtype), jnp.asarray(limits.rtol).astype(dtype)
    return Limits(*tolerances, count(limits.maxiter), count(limits.maxfev))
