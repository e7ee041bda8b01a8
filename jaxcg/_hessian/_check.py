"""The check by curvature that a suspended solve waits for, compiled."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg._core import _ending, _vectors
from jaxcg._core._state import NO_LIMIT, Setup, State
from jaxcg._core._status import Status
from jaxcg._core._vectors import Tree
from jaxcg._hessian import _autodiff, _site, _sketch, _whole
from jaxcg._hessian._site import Curvature, Site
from jaxcg._hessian._sketch import Sketch
from jaxcg._xla import _cost, _programs, _stages
from jaxcg._xla._jaxprs import Closure
from jaxcg._xla._programs import Traced

_FEW_ROWS = 16  # Little more than a sketch takes.
_SHARE = 16  # A sketch may take one more product for so many evaluations.
_TRIFLE = 1e6  # Numbers computed in all the products: about a millisecond.


class Plan(NamedTuple):
    """What a check costs and how far it can be trusted, as far as the shapes tell."""

    rows: int | None  # Of the Hessian, if it may be formed.
    is_cheap: bool  # Whether it is formed however short the solve.
    evaluations: int  # For each product: 0 by autodiff, and 2 by differences.
    gradient_error: float

    @property
    def accuracy(self) -> float:
        """The relative error of a product."""
        return self.gradient_error ** (2 / 3 if self.evaluations else 1)

    def is_whole(self, nfev: Array) -> Array:
        """Whether the whole Hessian is cheap beside a solve of so many evaluations."""
        return (self.rows is not None) & (self.is_cheap | (nfev >= 2 * (self.rows or 0)))


def plan(x: Tree, work: float, by_differences: bool, gradient_error: float) -> Plan:
    """The plan for these unknowns, where an evaluation computes `work` numbers."""
    size = _vectors.real_size(x)
    is_possible = size <= _whole.MOST_ROWS and not any(
        map(_vectors.is_explicitly_sharded, jax.tree.leaves(x))
    )
    is_cheap = size <= _FEW_ROWS or size * work <= _TRIFLE
    return Plan(size if is_possible else None, is_cheap, 2 * by_differences, gradient_error)


def product(
    objective: Traced, exact: Traced | None, site: Site, gradient_error: float
) -> Callable[[Tree], Tree]:
    """The Hessian over the free unknowns times a vector: by `exact`, or else by differences."""

    def by_differences(v: Tree) -> Tree:
        pair, zeros = _site.straddle(site, v, gradient_error), _vectors.zeros_like(v)

        def evaluate(turn: Array, seen: tuple[Tree, Tree]) -> tuple[Tree, Tree]:
            return seen[1], objective(_vectors.where(turn == 0, pair.ahead, pair.behind)).grad

        # A loop of two, so that the objective is compiled once.
        return pair.product(site, *lax.fori_loop(0, 2, evaluate, (zeros, zeros)))

    def by_autodiff(v: Tree) -> Tree:
        assert exact is not None
        x = site.x
        if _vectors.real_size(x) > _whole.MOST_ROWS:
            # Otherwise XLA keeps all that depends on x alone, for the whole loop of products.
            x, v = lax.optimization_barrier((x, v))
        plain = _vectors.conj(exact(x, v))
        return site.space.hessian_times(site.x, site.g, v, plain)

    return by_differences if exact is None else by_autodiff


def rows_of(times: Callable[[Tree], Tree], site: Site) -> Array:
    """The Hessian as a matrix. The products take turns, and so need the memory of one."""

    def row(index: Array) -> Array:
        return _vectors.flatten(times(_whole.basis_vector(site, index))).astype(site.f.dtype)

    return lax.map(row, jnp.arange(_vectors.real_size(site.x), dtype=jnp.int32))


def within_limits(plan: Plan, setup: Setup, state: State) -> State:
    """The state, ended if it waits for a check that `maxfev` has no room for."""
    products = jnp.where(plan.is_whole(state.iterate.nfev), plan.rows or 0, _sketch.FEWEST_PRODUCTS)
    ends = _ending.is_suspended(state) & (products > _room(plan, setup, state))
    return state._replace(
        status=jnp.where(ends, jnp.int32(Status.MAX_EVALUATIONS), state.status),
        phase=jnp.where(ends, jnp.int32(6), state.phase),
    )


def begin_sketch(plan: Plan, setup: Setup, state: State, site: Site) -> Sketch:
    """A sketch that is cheap beside the evaluations since the last check."""
    assert state.checks is not None
    allowed = _sketch.FEWEST_PRODUCTS + (state.iterate.nfev - state.checks.nfev) // _SHARE
    sketch = _sketch.begin(site, jnp.minimum(allowed, _room(plan, setup, state)))
    return sketch._replace(is_running=_ending.is_suspended(state))  # For the lanes of a batch.


def settle_by_rows(plan: Plan, setup: Setup, state: State, site: Site, rows: Array) -> State:
    """End the solve or go on, by the whole Hessian."""
    found = _whole.curvature(site, rows, _unseen(plan, setup, state), plan.accuracy)
    return _settle(plan, setup, state, site, found)


def settle_by_sketch(plan: Plan, setup: Setup, state: State, site: Site, sketch: Sketch) -> State:
    """End the solve or go on, by a few products."""
    found = _sketch.curvature(site, sketch, _unseen(plan, setup, state))
    return _settle(plan, setup, state, site, found)


def _unseen(plan: Plan, setup: Setup, state: State) -> Array:
    """The change in f below which a direction is flat. An f that has only been 0 counts as 1."""
    has_scale = (state.iterate.f != 0) | (state.iterate.progress.start_value != 0)
    return jnp.where(has_scale, _ending.noise(setup, state), _site.ROUNDINGS * plan.accuracy)


def _settle(
    plan: Plan,
    setup: Setup,
    state: State,
    site: Site,
    found: Curvature,
    decide: Callable[..., State] = _ending.decide,
) -> State:
    iterate, checks, is_whole = state.iterate, state.checks, plan.is_whole(state.iterate.nfev)
    assert checks is not None
    if plan.evaluations:
        state = state._replace(
            iterate=iterate._replace(nfev=iterate.nfev + plan.evaluations * found.products)
        )
    else:
        state = state._replace(checks=checks._replace(nhev=checks.nhev + found.products))
    return decide(setup, state, site, found, jnp.asarray(is_whole))


def _room(plan: Plan, setup: Setup, state: State) -> Array | int:
    """The products that `maxfev` has left."""
    return (
        (setup.limits.nfev - state.iterate.nfev) // plan.evaluations
        if plan.evaluations
        else NO_LIMIT
    )


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Check:
    """What a compiled solve needs for its checks."""

    exact: Traced | None  # The Hessian at x times v, if JAX can give it.
    plan: Plan = field(metadata={"static": True})

    def __call__(self, setup: Setup, objective: Traced, state: State, start: Tree) -> State:
        """The state after the check. `start` is x at the beginning of the call."""
        plan, site = self.plan, _ending.site(setup, state, start)
        noise = _unseen(plan, setup, state)
        times = product(objective, self.exact, site, plan.gradient_error)

        def whole() -> Curvature:
            return _whole.curvature(site, rows_of(times, site), noise, plan.accuracy)

        def sketched() -> Curvature:
            end = lax.while_loop(
                lambda now: now.is_running,
                lambda now: _sketch.absorb(site, now, times(now.vector), plan.accuracy),
                begin_sketch(plan, setup, state, site),
            )
            return _sketch.curvature(site, end, noise)

        if plan.rows is None or plan.is_cheap:
            found = sketched() if plan.rows is None else whole()
        else:
            found = lax.cond(plan.is_whole(state.iterate.nfev), whole, sketched)
        return _settle(plan, setup, state, site, found, _stages.decide)


def prepare(closure: Closure, objective: Traced, x: Tree) -> Check:
    """The check for an objective, given as it was traced and as it was captured."""
    exact = _programs.derived(_autodiff.at_any_point, closure, objective)
    eps = _vectors.epsilon((x, closure.returns.value))
    return Check(exact, plan(x, _cost.estimate(closure.jaxpr), exact is None, eps))
