"""Telling progress from rounding error: how noisy f is, and when a solve can do no more."""

import jax.numpy as jnp
from jax import Array

from jaxcg._core._bracket import Line
from jaxcg._core._interpolation import TRIALS_FROM_ESTIMATE
from jaxcg._core._state import Health, Search, Setup, first_that_holds
from jaxcg._core._status import RETRY, RUNNING, Status

ROUNDINGS = 64  # The error of a long sum, in units of its last place.
_NOISE_MARGIN = 10  # One observed jump in f underestimates the largest.
_MAX_FAILURES = 3  # Searches in a row without progress.
_PATIENCE = 500  # Evaluations without progress; as many again as it took to get there are allowed.
_RECORD = 0.8  # Of the lowest g·g so far. Noise alone would set narrow records without end.
_FALLING = 1e-3  # A fall in one step, relative to f.
_PINNED = 1e-3  # A bracket this narrow, relative to its step, has located what there is to find.


def begin(value: Array, gg: Array, nfev: Array) -> Health:
    """The health at the start of a solve."""
    return Health(value, jnp.zeros_like(value), value, gg, nfev, jnp.int32(0))


def noise(health: Health, value: Array, eps: float) -> Array:
    """The rounding error in a difference of f near this value."""
    return jnp.maximum(ROUNDINGS * eps * jnp.abs(value), health.observed_noise)


def differs(health: Health, value: Array, remembered: Array, eps: float) -> Array:
    """Whether a value of f cannot be that of the same objective at the same point."""
    return ~(jnp.abs(value - remembered) <= noise(health, remembered, eps))


def ceiling(health: Health, eps: float) -> Array:
    """The value at the start, to within rounding."""
    return health.start_value + ROUNDINGS * eps * jnp.abs(health.start_value)


def judge(
    setup: Setup, health: Health, line: Line, search: Search, value: Array, gg: Array, nfev: Array
) -> tuple[Health, Array]:
    """The health and the status after a search that led to this value and g·g."""
    low, high, eps = search.bracket.low, search.bracket.high, setup.eps
    accepted = search.accepted_step > 0
    failed = ~accepted & (value >= line.start.value - line.noise)
    failures = jnp.where(failed, health.failures + 1, 0)

    # A search can fail because f is noisier than assumed. The jump in f across its tiny bracket,
    # and the decrease that never showed, then measure the noise, up to what rounding could explain.
    promised = jnp.abs(line.start.slope * line.first_step)
    plausible = ROUNDINGS * eps * jnp.abs(health.start_value) + eps**0.5 * jnp.abs(value)
    jump = jnp.clip(_NOISE_MARGIN * jnp.abs(high.value - low.value), promised, plausible)
    sampled = (
        ~accepted
        & (search.trials > TRIALS_FROM_ESTIMATE)
        & (high.value < jnp.inf)
        & (high.slope < 0)
    )

    lower = value < health.record_value - line.noise
    progress = lower | (gg < (_RECORD if setup.is_cautious else 1) * health.record_gg)
    health = Health(
        start_value=health.start_value,
        observed_noise=jnp.maximum(health.observed_noise, jnp.where(sampled, jump, 0)),
        record_value=jnp.where(lower, value, health.record_value),
        record_gg=jnp.where(progress, gg, health.record_gg),
        record_nfev=jnp.where(progress, nfev, health.record_nfev),
        failures=failures,
    )

    nothing_to_gain = (search.bracket.width <= _PINNED * low.step) | (
        -line.start.slope * high.step <= plausible
    )
    by_rounding = nothing_to_gain & (high.value < jnp.inf) & (search.contradiction <= plausible)
    is_unbounded = value < -(jnp.abs(line.start.value) + promised) * eps**-2
    runs_away = search.fell_to_infinity | (is_unbounded & (high.value == jnp.inf))
    # Along a trough each line has a minimum, and f falls without end all the same.
    is_far_below = (
        value < -jnp.where(health.start_value == 0, 1, jnp.abs(health.start_value)) * eps**-2
    )
    still_falls = (nfev > _PATIENCE) & (line.start.value - value > _FALLING * jnp.abs(value))
    has_stagnated = nfev - health.record_nfev > _PATIENCE + health.record_nfev
    return health, first_that_holds(
        (~accepted & runs_away, Status.UNBOUNDED),
        (
            is_far_below & (still_falls | has_stagnated | (failures >= _MAX_FAILURES)),
            Status.UNBOUNDED,
        ),
        ((failures >= _MAX_FAILURES) & by_rounding, Status.PRECISION_LIMIT),
        (failures >= _MAX_FAILURES, Status.LINE_SEARCH_FAILED),
        (has_stagnated, Status.PRECISION_LIMIT),
        (failed, RETRY),
        otherwise=RUNNING,
    )
