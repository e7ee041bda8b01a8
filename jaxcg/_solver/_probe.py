"""One more search before a solve with no tolerance ends, if the point may be no minimum.

Where unknowns differ in size by many orders, the rounding of the small ones can block every step
along −g, while f still depends on the large ones. The direction −x² g changes each in proportion to
its own size, and so tells that from a minimum.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._parts._directions import Heading
from jaxcg._solver import _arrival, _search
from jaxcg._solver._arrival import Signs
from jaxcg._solver._setup import Setup
from jaxcg._solver._state import Calm, Phase, Search, State
from jaxcg._solver._status import RUNNING, Status
from jaxcg._vectors import _tree
from jaxcg._vectors._products import StepProducts
from jaxcg._vectors._tree import Tree

_CHANGE = 0.2  # The most that its first trial changes any unknown, relatively.
_NEAR_FIT_GAIN = 0.1  # Of an f that is nearly 0. A little of it can always be gained.
_EVALUATIONS = 4  # With fewer left, it is not tried.


class Probe(NamedTuple):
    """The direction, and whether the next search follows it."""

    d: Tree
    is_due: Array


def judge(calm: Calm, search: Search, p: StepProducts) -> Calm:
    """After a search: a probe that gained much has shown that the solve must go on."""
    has_gained = p.f_old - p.f_new > jnp.maximum(p.noise, search.negligible)
    return calm._replace(put_off=jnp.where(has_gained, RUNNING, calm.put_off))


def put_off_ending(
    setup: Setup, state: State, p: StepProducts, peaks: Signs | None, when: Array
) -> tuple[State, Probe | None]:
    """The state, or one that begins the probe in place of ending."""
    at, calm = state.at, state.calm
    if calm is None or peaks is None or not setup.precondition.is_identity:
        return state, None
    d = jax.tree.map(lambda x, g: -(abs(x) ** 2) * g, at.x, p.g)
    descent, square = (a.astype(p.gg.dtype) for a in (-_tree.dot(d, p.g), _tree.dot(d, d)))

    is_stuck = state.status == Status.PRECISION_LIMIT.value
    has_arrived = (state.status == Status.CONVERGED.value) | (
        state.status == Status.CONVERGED_TO_ROUNDING.value
    )
    is_due = when & (is_stuck | has_arrived) & (calm.put_off < 0)
    is_due &= _arrival.is_in_doubt(calm, at, peaks, setup.eps)
    is_due &= (descent > 0) & (square > 0) & (square < jnp.inf)
    is_due &= (at.nit < setup.limits.nit) & (_search.budget(setup, at) >= _EVALUATIONS)

    longest = _CHANGE / peaks.leverage
    at = at._replace(
        heading=Heading(at.heading.d, -descent, square),
        first_step=jnp.minimum(longest, jnp.abs(at.f) / descent),
        quadratic_run=jnp.minimum(at.quadratic_run, 0),
        status=jnp.int32(RUNNING),
    )
    search = _search.begin(_search.line_from(setup, at), longest, state.search.room)
    share = jnp.where(_arrival.is_near_fit(at, peaks, setup.eps), _NEAR_FIT_GAIN, setup.eps**0.5)
    ending = jnp.where(is_stuck, state.status, jnp.int32(Status.CONVERGED_TO_ROUNDING))
    probing = state._replace(
        at=at,
        search=search._replace(negligible=share * jnp.abs(at.f)),
        calm=calm._replace(put_off=ending),
        phase=jnp.int32(Phase.TRIAL),
        status=jnp.int32(RUNNING),
    )
    return _tree.where(is_due, probing, state), Probe(d, is_due)
