"""The check by curvature for a loop in Python, with products by differences of gradients."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array

from jaxcg._arguments._python_objective import PythonObjective
from jaxcg._core import _ending, _vectors
from jaxcg._core._state import Setup, State
from jaxcg._core._vectors import Tree
from jaxcg._hessian import _check, _site, _sketch, _whole
from jaxcg._hessian._check import Plan
from jaxcg._hessian._site import Site, Straddle
from jaxcg._xla import _programs


def check(objective: PythonObjective, setup: Setup, state: State, start: Tree, plan: Plan) -> State:
    """The state after the check that it waits for. `start` is x at the beginning of the call."""
    objective.last_hessian, given = None, _given_hessian(objective, state, plan)
    if given is not None:
        plan = plan._replace(is_cheap=True, evaluations=0)
    state = _run(_check.within_limits, plan, setup, state)
    if not _ending.is_suspended(state):
        return state
    site = _run(_site_of, plan, setup, state, start)
    if plan.is_whole(state.iterate.nfev):
        rows = (
            rows_of(objective, site, plan) if given is None else _run(_over_free, plan, site, given)
        )
        objective.last_hessian = rows
        return _run(_check.settle_by_rows, plan, setup, state, site, rows)
    sketch = _run(_check.begin_sketch, plan, setup, state, site)
    while sketch.is_running:
        gradients = _gradients(objective, site, sketch.vector, plan)
        sketch = _run(_absorb, plan, site, sketch, *gradients)
    return _run(_check.settle_by_sketch, plan, setup, state, site, sketch)


def rows_of(objective: PythonObjective, site: Site, plan: Plan) -> np.ndarray:
    """The Hessian as a matrix."""

    def row(index: np.int32) -> np.ndarray:
        vector = _programs.on_host(_whole.basis_vector, site, index)(site, index)
        return _run(_row, plan, site, *_gradients(objective, site, vector, plan))

    return np.stack([*map(row, np.arange(_vectors.real_size(site.x), dtype=np.int32))])


def _given_hessian(objective: PythonObjective, state: State, plan: Plan) -> np.ndarray | None:
    """The user's, if it is a plain matrix. A host library may pass one that it cannot compute."""
    if objective.hessian is None or plan.rows is None:
        return None
    try:
        matrix = np.array(objective.hessian(state.iterate.x), state.iterate.f.dtype)
        return matrix.reshape(plan.rows, plan.rows)
    except (NotImplementedError, TypeError, ValueError):
        return None


def _over_free(_: Plan, site: Site, matrix: Array) -> Array:
    return _whole.free_rows(site, _whole.free_rows(site, matrix).T)


def _gradients(objective: PythonObjective, site: Site, v: Tree, plan: Plan) -> tuple[Any, ...]:
    pair = _run(_straddle, plan, site, v)
    return pair, objective(pair.ahead).grad, objective(pair.behind).grad


def _run(function: Callable[..., Any], plan: Plan, *arguments: Any) -> Any:
    return _programs.on_host(_with_plan(function, plan), *arguments)(*arguments)


@functools.lru_cache(4 * _programs.PROGRAMS_KEPT)
def _with_plan(function: Callable[..., Any], plan: Plan) -> Callable[..., Any]:
    """The same object each time, so that its translation is found again."""
    return functools.partial(function, plan)


def _site_of(_: Plan, setup: Setup, state: State, start: Tree) -> Site:
    return _ending.site(setup, state, start)


def _straddle(plan: Plan, site: Site, v: Tree) -> Straddle:
    return _site.straddle(site, v, plan.gradient_error)


def _row(_: Plan, site: Site, pair: Straddle, *gradients: Tree) -> Array:
    return _vectors.flatten(pair.product(site, *gradients)).astype(site.f.dtype)


def _absorb(
    plan: Plan, site: Site, sketch: _sketch.Sketch, pair: Straddle, *gradients: Tree
) -> _sketch.Sketch:
    return _sketch.absorb(site, sketch, pair.product(site, *gradients), plan.accuracy)
