"""Up to two more searches before a solve with no tolerance ends, if the point may be no minimum.

Where unknowns differ in scale by many orders, the rounding of the stiff ones can block every step
along −g, while f still depends on the others. Two directions tell that from a minimum. −x² g
changes each unknown in proportion to its own size. For one that has yet to leave 0, there is −g
over the entries that are *steady*: they have hardly changed in the whole solve.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._parts._directions import Heading
from jaxcg._solver import _arrival, _path, _search
from jaxcg._solver._setup import Setup
from jaxcg._solver._state import Calm, Doubt, Iteration, Phase, Search, State
from jaxcg._solver._status import RUNNING, Status
from jaxcg._vectors import _tree
from jaxcg._vectors._products import StepProducts
from jaxcg._vectors._tree import Tree

_NONE, _RELATIVE, _STEADY = range(3)  # The probes, in their order.
_CHANGE = 0.2  # The most that a first trial changes x, relatively.
_STEADY_SHARE = 0.1  # Of all that an entry of g has varied by. A converged one is far below it.
_GAIN = 1e-5  # Of f, in float32.
_NEAR_FIT_GAIN = 0.1  # Of an f that is nearly 0. A little of it can always be gained.
_EVALUATIONS = 4  # With fewer left, none is tried.


def begin(at: Iteration) -> Doubt:
    """Before the first search."""
    zero = jnp.zeros_like(at.f)
    variation = jax.tree.map(jnp.real, _tree.zeros_like(at.x))
    return Doubt(variation, zero, zero, tried=jnp.int32(_NONE))


def take_note(doubt: Doubt, p: StepProducts, stepped: Array, peaks: _arrival.Signs) -> Doubt:
    """Keep what the probes will need to know of the way to this iterate."""
    variation = jax.tree.map(lambda sum_, y: sum_ + abs(y), doubt.variation, p.y)
    return doubt._replace(
        variation=_tree.where(stepped, variation, doubt.variation),
        size=peaks.size,
        leverage=peaks.leverage,
    )


def judge(calm: Calm, at: Iteration, search: Search, p: StepProducts) -> Calm:
    """After a search: a probe that gained much has shown that the solve must go on."""
    has_gained = p.f_old - p.f_new > jnp.maximum(p.noise, search.negligible)
    going_on = calm._replace(put_off=jnp.int32(RUNNING), since=at.nit)
    return _tree.where(has_gained & (calm.put_off >= 0), going_on, calm)


def reconsider(setup: Setup, state: State) -> State:
    """The state or, if it has just ended in doubt, one that begins a probe."""
    at, calm, doubt = state.at, state.calm, state.doubt
    if calm is None or doubt is None:
        return state
    relative, steady = _headings(at, _path.projected(setup, at.x, at.g), doubt.variation)

    tried = jnp.where(calm.put_off < 0, _NONE, doubt.tried)
    is_sloped = _arrival.is_sloped(at, doubt.leverage, setup.eps)
    is_relative = (tried < _RELATIVE) & is_sloped & _is_usable(relative)
    # At a start that is an earlier answer, every entry is steady.
    is_steady = (tried < _STEADY) & (at.nit > 1) & _is_usable(steady)
    is_due = (is_relative | is_steady) & _may_go_on(setup, state)
    is_due &= ~_arrival.is_spent(calm, at, doubt.leverage, setup.eps)

    longest = _CHANGE * jnp.where(is_relative, 1 / doubt.leverage, doubt.size * steady.unit_step)
    heading = _tree.where(is_relative, relative, steady)
    is_stuck = state.status == Status.PRECISION_LIMIT.value
    ending = jnp.where(is_stuck, state.status, jnp.int32(Status.CONVERGED_TO_ROUNDING))
    probing = _begun(setup, state, heading, longest, doubt.leverage)._replace(
        calm=calm._replace(put_off=ending),
        doubt=doubt._replace(tried=jnp.where(is_relative, _RELATIVE, jnp.int32(_STEADY))),
    )
    return _tree.where(is_due, probing, state)


def _headings(at: Iteration, g: Tree, variation: Tree) -> tuple[Heading, Heading]:
    """Those of the two probes. A GPU forms them on every trip, so they share one pass."""
    relative = jax.tree.map(lambda x, g: -(abs(x) ** 2) * g, at.x, g)
    steady = jax.tree.map(_descent_if_steady, g, variation)
    a, r, s = jax.tree.map(abs, (g, relative, steady))
    ra, rr, ss = (product.astype(at.f.dtype) for product in _tree.dots((r, a), (r, r), (s, s)))
    return Heading(relative, -ra, rr), Heading(steady, -ss, ss)


def _descent_if_steady(g: Array, variation: Array) -> Array:
    return -g * (abs(g) > _STEADY_SHARE * variation).astype(g.dtype)  # A select costs a launch.


def _is_usable(heading: Heading) -> Array:
    return (heading.slope < 0) & (heading.square > 0) & (heading.square < jnp.inf)


def _may_go_on(setup: Setup, state: State) -> Array:
    at, status = state.at, state.status
    has_arrived = (status == Status.CONVERGED.value) | (
        status == Status.CONVERGED_TO_ROUNDING.value
    )
    has_room = (at.nit < setup.limits.nit) & (_search.budget(setup, at) >= _EVALUATIONS)
    return (has_arrived | (status == Status.PRECISION_LIMIT.value)) & has_room


def _begun(setup: Setup, state: State, heading: Heading, longest: Array, leverage: Array) -> State:
    """The state at the first trial along this heading."""
    at = state.at._replace(
        heading=heading,
        first_step=jnp.minimum(longest, -jnp.abs(state.at.f) / heading.slope),
        quadratic_run=jnp.minimum(state.at.quadratic_run, 0),
        status=jnp.int32(RUNNING),
    )
    search = _search.begin(_search.line_from(setup, at), longest, _path.room(setup, at))
    is_near_fit = _arrival.is_near_fit(at, leverage, setup.eps)
    share = jnp.where(is_near_fit, _NEAR_FIT_GAIN, min(setup.eps**0.5, _GAIN))
    return state._replace(
        at=at,
        search=search._replace(negligible=share * jnp.abs(at.f)),
        phase=jnp.int32(Phase.TRIAL),
        status=jnp.int32(RUNNING),
    )
