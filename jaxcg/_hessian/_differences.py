"""The Hessian by central differences, with steps that follow the curvature.

The size of an unknown says nothing of the distance over which f changes: think of a date, or a
wavelength. So each unknown's step is searched for. It is at most a tenth of 1/√Hᵢᵢ, as in Minuit,
and within that, the one at which two steps agree best on Hᵢᵢ. Longer steps disagree by truncation,
and shorter ones by rounding.

Everything here works on flat vectors, which may be NumPy's or JAX's.
"""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg._core._vectors import FEW_ROUNDINGS

Vector = Any

STEP_RATIO = 3.7  # Between steps. With a whole number, differences of a few roundings could agree.
_MOST_SWEEPS = 60
_DEEPEST = 1e-9  # How far the search goes below its first step.
_PLATEAU = 0.01  # A disagreement below this is no accident.
_ENOUGH = 30  # A disagreement of this many times the least that rounding allows ends the search.
STANDARD_ERRORS = 0.1  # The longest step, in units of 1/√Hᵢᵢ.


class Point(NamedTuple):
    """A point that has been evaluated, and its bounds."""

    x: Vector
    value: Any
    gradient: Vector  # 0 where a bound holds x.
    is_free: Vector
    lower: Vector
    upper: Vector


class Scheme(NamedTuple):
    """Differences of gradients (order 1) or of values (order 2), which have this rounding."""

    order: int
    eps: float

    @property
    def fraction(self) -> float:
        """The step that balances truncation against rounding, over the distance of f's changes."""
        return self.eps ** (1 / (self.order + 2))

    @property
    def accuracy(self) -> float:
        """The relative error at that step."""
        return self.fraction**2


def _library(vector: Vector) -> Any:
    return np if isinstance(vector, np.ndarray) else jnp


def straddle(point: Point, steps: Vector) -> tuple[Vector, Vector]:
    """Each entry a step ahead and a step behind. Near a bound, both move inwards."""
    xp = _library(steps)
    centre = xp.clip(point.x, point.lower + steps, point.upper - steps)
    ahead, behind = (xp.clip(centre + h, point.lower, point.upper) for h in (steps, -steps))
    return xp.where(point.is_free, ahead, point.x), xp.where(point.is_free, behind, point.x)


def rows_from_gradients(
    gradient: Callable[[Vector], Vector], point: Point, ahead: Vector, behind: Vector
) -> Vector:
    """The Hessian over the free unknowns, from 2 n gradients."""
    xp, size = _library(ahead), len(ahead)
    numbers = xp.arange(size)

    def moved(pair: tuple[Any, Any]) -> Vector:
        return gradient(xp.where(numbers == pair[0], pair[1], point.x))

    pairs = xp.concatenate([numbers, numbers]), xp.concatenate([ahead, behind])
    seen = np.stack([*map(moved, zip(*pairs, strict=True))]) if xp is np else lax.map(moved, pairs)
    with np.errstate(all="ignore"):
        return over_free(point, (seen[:size] - seen[size:]) / (ahead - behind)[:, None])


def over_free(point: Point, rows: Vector) -> Vector:
    """The rows, with 0 for what a bound holds."""
    return _library(rows).where(point.is_free[:, None] & point.is_free[None, :], rows, 0)


def from_values(
    value: Callable[[np.ndarray], float],
    point: Point,
    sides: tuple[np.ndarray, np.ndarray, np.ndarray],
    is_whole: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """The Hessian, or its diagonal, and the gradient, from entries ahead, between and behind."""

    def at(*entries: tuple[int, float]) -> np.float64:
        x = point.x.copy()
        for index, entry in entries:
            x[index] = entry
        return np.float64(point.value if np.array_equal(x, point.x) else value(x))

    (ahead, between, behind), free = sides, np.flatnonzero(point.is_free).tolist()
    rows, gradient = np.zeros((point.x.size,) * 2), np.zeros(point.x.size)
    for i in free:
        high, middle, low = (at((i, side[i])) for side in sides)
        with np.errstate(all="ignore"):
            rise = (high - middle) / (ahead[i] - between[i])
            fall = (middle - low) / (between[i] - behind[i])
            rows[i, i] = 2 * (rise - fall) / (ahead[i] - behind[i])
            gradient[i] = rise + rows[i, i] * (point.x[i] - (ahead[i] + between[i]) / 2)
    for i, j in itertools.combinations(free, 2) if is_whole else ():
        a, b, c, d = (at((i, u[i]), (j, v[j])) for u in (ahead, behind) for v in (ahead, behind))
        with np.errstate(all="ignore"):
            mixed = ((a - b) - (c - d)) / (ahead[i] - behind[i]) / (ahead[j] - behind[j])
        rows[i, j] = rows[j, i] = mixed
    return rows.astype(point.x.dtype), gradient.astype(point.x.dtype)


class _Search(NamedTuple):
    """For each unknown, the search goes down from a first step, and then up from it."""

    sweeps: Any
    steps: Vector
    first: Vector
    is_rising: Vector
    is_running: Vector
    last: Vector  # Hᵢᵢ by the neighbouring step, or NaN.
    last_seen: Vector  # How far that disagreed with its own neighbour.
    best: Vector  # The shorter of the two steps that agreed best,
    least: Vector  # and their relative disagreement.


def find_steps(diagonal_at: Callable[[Vector], Vector], point: Point, scheme: Scheme) -> Vector:
    """A step for each unknown, given the Hessian's diagonal as a function of the steps.

    Twice each step fits to either side of some point within the bounds.
    """
    xp, size = _library(point.x), abs(point.x)
    with np.errstate(over="ignore"):
        widest = xp.minimum(xp.maximum(size, 1) / 4, (point.upper - point.lower) / 4)
    first = xp.minimum(scheme.fraction * xp.where(size > 0, size, 1), widest)
    no, unknown = xp.zeros(size.shape, bool), xp.full_like(size, xp.nan)
    search = _Search(
        0, first, first, no, point.is_free, unknown, unknown, first, xp.full_like(size, xp.inf)
    )

    def goes_on(now: _Search) -> Any:
        return xp.any(now.is_running) & (now.sweeps < _MOST_SWEEPS)

    def sweep(now: _Search) -> _Search:
        diagonal = diagonal_at(xp.where(now.is_running, now.steps, now.best))
        with np.errstate(all="ignore"):
            return _advanced(now, diagonal, point, scheme, widest)

    if xp is jnp:
        return lax.while_loop(goes_on, sweep, search).best
    while goes_on(search):
        search = sweep(search)
    return search.best


def _advanced(now: _Search, found: Vector, point: Point, scheme: Scheme, widest: Vector) -> _Search:
    xp, steps, size = _library(found), now.steps, abs(point.x)
    rounding = (
        (scheme.order == 2) * FEW_ROUNDINGS * scheme.eps * abs(point.value / found) / steps / steps
    )
    is_finite, is_lost = xp.isfinite(found), (found == 0) | (rounding > 1)
    # Neither error falls faster than the square of the step, so a sudden agreement is an accident.
    seen = abs(now.last / found - 1) + rounding
    disagreement = xp.where(
        now.last_seen < 1, xp.maximum(seen, now.last_seen / STEP_RATIO**2), seen
    )
    improves = now.is_running & (disagreement < now.least)
    least = xp.where(improves, disagreement, now.least)
    best = xp.where(improves, xp.where(now.is_rising, steps / STEP_RATIO, steps), now.best)
    has_passed = (least < _PLATEAU) & (disagreement > STEP_RATIO**2 * least)

    # A large f, or a large x, needs a longer step than the curvature alone would allow.
    lengths = STANDARD_ERRORS + FEW_ROUNDINGS * scheme.fraction * xp.sqrt(abs(point.value))
    longest = xp.maximum(lengths / xp.sqrt(abs(found)), scheme.eps**0.5 * size)
    longest = xp.where(is_lost, widest, xp.minimum(longest, widest))
    longest = xp.where(is_finite, longest, steps / STEP_RATIO**3)
    starts_again = (steps > STEP_RATIO**2 * longest) & ~(least < _PLATEAU)

    shortest = xp.maximum(FEW_ROUNDINGS * scheme.eps * size, _DEEPEST * now.first)
    turns = ~now.is_rising & (has_passed | is_lost | (steps < STEP_RATIO * shortest))
    leaps = now.is_rising & is_lost  # Halfway, in orders of magnitude.
    # Steps that rise out of rounding may also disagree by accident, but seldom twice in a row.
    is_over = has_passed & (now.last_seen > least)
    ends = now.is_rising & (is_over | (STEP_RATIO * steps > longest)) & ~starts_again
    following = xp.where(now.is_rising, steps * STEP_RATIO, steps / STEP_RATIO)
    following = xp.where(leaps, xp.sqrt(steps) * xp.sqrt(longest), following)
    following = xp.where(starts_again, longest, xp.where(turns, now.first, following))
    return _Search(
        sweeps=now.sweeps + 1,
        steps=following,
        first=xp.where(starts_again, longest, now.first),
        is_rising=(now.is_rising | turns) & ~starts_again,
        is_running=now.is_running & ~ends & ~(least <= _ENOUGH * scheme.accuracy),
        last=xp.where(starts_again | turns | leaps, xp.nan, found),
        last_seen=seen,
        best=xp.where(starts_again & now.is_running, longest, best),
        least=xp.where(starts_again, xp.inf, least),
    )


class _Comparison(NamedTuple):
    trials: Array
    mismatch: Array
    agrees: Array
    is_steady: Array
    is_running: Array


_MOST_TRIALS = 8


def contradicts(
    gradient: Callable[[Array], Array],
    point: Point,
    rows: Array,
    basis: Array,
    step: Array,
    eps: float,
) -> Array:
    """Whether differences of gradients agree with each other on a product, but not with the rows.

    Args:
        gradient: Of f.
        point: Where the rows were formed.
        rows: The Hessian by autodiff.
        basis: Rows that make it the identity, so that weak curvature counts as much as strong.
        step: The sum of those, with random signs.
        eps: The rounding of x and f.
    """
    relative = jnp.max(abs(step) / jnp.maximum(abs(point.x), 1))
    lengths = STANDARD_ERRORS + FEW_ROUNDINGS * Scheme(1, eps).fraction * jnp.sqrt(abs(point.value))
    first = jnp.clip(lengths, eps**0.5 * STEP_RATIO**2 / relative, STANDARD_ERRORS / relative)

    def compare(now: _Comparison) -> _Comparison:
        length = (first / STEP_RATIO**now.trials).astype(step.dtype)
        ends = point.x[None, :] + length * jnp.stack([step, -step])
        ends = jnp.clip(ends, point.lower[None, :], point.upper[None, :])
        ahead, behind = jnp.where(point.is_free[None, :], lax.map(gradient, ends), 0)
        predicted = jnp.matmul(ends[0] - ends[1], rows, precision=lax.Precision.HIGHEST)
        mismatch = jnp.matmul(basis, ahead - behind - predicted, precision=lax.Precision.HIGHEST)
        mismatch /= 2 * length
        size, before = jnp.max(abs(mismatch)), jnp.max(abs(now.mismatch))
        agrees = size <= eps**0.25
        is_steady = now.is_steady | (FEW_ROUNDINGS * jnp.max(abs(mismatch - now.mismatch)) < size)
        # Once the mismatch grows as the step shrinks, it is rounding.
        is_running = ~agrees & ~(size > 2 * before) & (now.trials + 1 < _MOST_TRIALS)
        return _Comparison(now.trials + 1, mismatch, agrees, is_steady, is_running)

    no = jnp.bool_(False)
    start = _Comparison(jnp.int32(0), jnp.full_like(step, jnp.nan), no, no, ~no)
    end = lax.while_loop(lambda now: now.is_running, compare, start)
    return end.is_steady & ~end.agrees
