"""Whether a solve has ended, and if not, what it evaluates next."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._core import _search
from jaxcg._core._state import Iteration, Phase, Reading, Setup, first_that_holds
from jaxcg._core._status import RETRY, RUNNING, SUSPENDED, Status


class Findings(NamedTuple):
    """What is known of an iterate beside its `Reading`."""

    size: Array  # The max-norm of x.
    has_moved: Array
    is_due_a_check: Array  # Only with no tolerance given.


def tolerance(setup: Setup, reading: Reading) -> Array:
    """The largest norm of the gradient that passes."""
    return jnp.maximum(setup.limits.gtol, setup.limits.rtol * reading.initial_norm)


def decide(setup: Setup, at: Iteration, reading: Reading, found: Findings) -> tuple[Array, Array]:
    """The phase and the status. A solve ends only where its latest evaluation was made."""
    limits = setup.limits
    finite = jnp.isfinite(reading.value) & jnp.isfinite(found.size) & jnp.isfinite(reading.norm)
    if setup.ends_by_curvature:
        small, ending = found.is_due_a_check, SUSPENDED
    else:
        small, ending = reading.norm <= tolerance(setup, reading), Status.CONVERGED
    status = first_that_holds(
        (~finite, Status.NOT_FINITE),
        (small, ending),
        (at.status >= 0, at.status),
        (at.nit >= limits.nit, Status.MAX_ITERATIONS),
        (_search.budget(setup, at) <= 0, Status.MAX_EVALUATIONS),
        otherwise=RUNNING,
    )
    status = jnp.where(setup.space.is_valid, status, jnp.int32(Status.INVALID_BOUNDS))
    ends = status != RUNNING
    phase = first_that_holds(
        (reading.is_latest & ends, Phase.DONE),
        ((at.status == RETRY) | small | ~finite, Phase.CHECK),
        (ends | (setup.looks & found.has_moved & ~reading.is_latest), Phase.LOOK),
        otherwise=Phase.TRIAL,
    )
    return phase, jnp.where(reading.is_latest, status, RUNNING)
