"""Line searches, to pass as `line_search=` or to put into a [`Method`][jaxcg.methods.Method].

All of them step back from NaN and inf, use slopes where differences of f are rounding noise, and
fall back on the lowest point they saw when no trial meets their conditions.
"""

import abc
import math
from dataclasses import dataclass, fields
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxcg import _validation
from jaxcg._core import _bracket, _vectors
from jaxcg._core._bracket import Bracket, Curve, Line, Point, rise
from jaxcg._core._products import finite_or

__all__ = ["Armijo", "HagerZhang", "RestrictedWolfe", "StrongWolfe", "WeakWolfe"]

_MAX_TRIALS = 10_000  # Far more than bisection needs to cross all of float64's range.
_RETREAT = 0.1  # How much of the bracket is kept when its far end is not finite.

# Limits on a zoom's trials. They are wide, since clipping the model's minimiser spoils a step that
# would have been exact, and CG needs exact steps.
_LEAST_GROWTH, _MOST_GROWTH = 1.1, 1e4  # Of the step, until a minimum is bracketed.
_BLIND_GROWTH = 10.0  # Where the slope has not eased, so that no model has a minimum.
_LOW_MARGIN, _HIGH_MARGIN = 1e-6, 1e-3  # Shares of the bracket, kept clear at its two ends.
_FLATTENING = 3  # From afar, the minimum of a quartic is three secant steps away.
_FAR_OVERSHOOT = (
    11  # The slope has changed by this many times its size: it is now 10 times as steep.
)


@dataclass(frozen=True, kw_only=True)
class LineSearch(abc.ABC):
    """The options and decisions that all searches share."""

    c1: float = 1e-4
    max_trials: int = 50
    max_step: float = math.inf

    label: ClassVar[str]  # Its name in stored states.

    def __post_init__(self) -> None:
        _validation.between("c1", self.c1, 0, 1)
        _validation.whole_number("max_trials", self.max_trials, 1, _MAX_TRIALS)
        if self.max_step != math.inf:
            _validation.between("max_step", self.max_step, 0, math.inf)
        # NumPy scalars would promote float32 arithmetic, and arrays cannot be hashed.
        for option in fields(self):
            plain = int if option.name == "max_trials" else float
            object.__setattr__(self, option.name, plain(getattr(self, option.name)))

    def decreases(self, line: Line, trial: Point) -> Array:
        """Whether the trial meets the condition of sufficient decrease."""
        wanted = self.c1 * trial.step * line.start.slope
        return (rise(line.start, trial, line.noise) <= wanted) & (trial.value <= line.ceiling)

    @abc.abstractmethod
    def accepts(self, line: Line, trial: Point, count: Array) -> Array:
        """Whether the search ends at this trial, which is number `count`, from 1."""

    @abc.abstractmethod
    def narrow(self, line: Line, bracket: Bracket, trial: Point, count: Array) -> Bracket:
        """The bracket after a rejected trial."""

    @abc.abstractmethod
    def next_trial(self, line: Line, bracket: Bracket, count: Array) -> Array:
        """The step to try after `count` rejected trials."""


@dataclass(frozen=True, kw_only=True)
class _Zoom(LineSearch):
    """Grow the step until a minimum is bracketed, then close in by safeguarded interpolation."""

    c2: float

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_c2()

    def _check_c2(self) -> None:
        _validation.between("c2, which must exceed c1,", self.c2, self.c1, 1)

    def accepts(self, line: Line, trial: Point, count: Array) -> Array:
        return self.decreases(line, trial) & (trial.slope >= self.c2 * line.start.slope)

    def narrow(self, line: Line, bracket: Bracket, trial: Point, count: Array) -> Bracket:
        descends = (trial.slope < 0) & (rise(bracket.low, trial, line.noise) <= 0)
        return _bracket.narrow(bracket, trial, ~(descends & self.decreases(line, trial)))

    def next_trial(self, line: Line, bracket: Bracket, count: Array) -> Array:
        low, closed = bracket.low, bracket.is_closed
        near, far = _vectors.where(closed, (low, bracket.high), (bracket.dropped, low))
        curve = _bracket.curve(near, far, line.noise)
        cubic = curve.cubic_minimum()
        fraction = jnp.where(closed, _interpolate(curve, cubic), _extrapolate(curve, cubic))
        step = near.step + fraction * (far.step - near.step)
        grown = jnp.clip(step, _LEAST_GROWTH * low.step, _MOST_GROWTH * low.step)
        # Ends that are orders of magnitude apart are bisected on a logarithmic scale.
        middle = far.step * jnp.where(low.step > 0, jnp.sqrt(low.step / far.step), 0.5)
        return jnp.where(closed, jnp.where(bracket.shrinks_slowly, middle, step), grown)


def _interpolate(curve: Curve, cubic: Array) -> Array:
    power = jnp.where(curve.turn > _FAR_OVERSHOOT, curve.power_minimum(), jnp.nan)
    guess = finite_or(jnp.fmin(cubic, power), _RETREAT)
    return jnp.clip(guess, _LOW_MARGIN, 1 - _HIGH_MARGIN)


def _extrapolate(curve: Curve, cubic: Array) -> Array:
    # A curve that flattens out has no cubic minimum, and its own lies far past the secant step.
    flattening = jnp.where(curve.turn > 0, 1 + _FLATTENING * (1 / curve.turn - 1), _BLIND_GROWTH)
    return jnp.where((cubic > 1) & (cubic < jnp.inf), cubic, flattening)


@dataclass(frozen=True, kw_only=True)
class StrongWolfe(_Zoom):
    """Zoom to a step with φ(α) ≤ φ(0) + c1 α φ′(0) and |φ′(α)| ≤ c2 |φ′(0)|.

    Attributes:
        c1: The constant of sufficient decrease.
        c2: The curvature constant, with 0 < c1 < c2 < 1.
        max_trials: The most steps that one search tries.
        max_step: The largest α in x + α d.

    Examples:
        >>> search = jaxcg.line_search.StrongWolfe(c2=0.01, max_step=1.0)
        >>> bool(jaxcg.minimize(lambda x: (x - 3) ** 2, 0.0, line_search=search).success)
        True
    """

    c2: float = 0.1
    label = "strong-wolfe"

    def accepts(self, line: Line, trial: Point, count: Array) -> Array:
        return self.decreases(line, trial) & (jnp.abs(trial.slope) <= -self.c2 * line.start.slope)


@dataclass(frozen=True, kw_only=True)
class Conmin(StrongWolfe):
    """After the search of CONMIN: strong Wolfe, and a first trial must be all but exact.

    Attributes:
        first_c2: The curvature constant of the first trial. CONMIN takes its stopping tolerance.
    """

    c2: float = 0.9
    first_c2: float = 1e-6

    def accepts(self, line: Line, trial: Point, count: Array) -> Array:
        is_exact = jnp.abs(trial.slope) <= -self.first_c2 * line.start.slope
        return super().accepts(line, trial, count) & (is_exact | (count > 1))


@dataclass(frozen=True, kw_only=True)
class Andrei(Conmin):
    """After Andrei's form of that search, whose first trial need only halve the slope."""

    first_c2: float = 0.5
    label = "weak-wolfe"  # Stored states of his methods name the search that his papers print.


@dataclass(frozen=True, kw_only=True)
class WeakWolfe(_Zoom):
    """Zoom to a step with φ(α) ≤ φ(0) + c1 α φ′(0) and φ′(α) ≥ c2 φ′(0).

    Its options are those of `StrongWolfe`.
    """

    c2: float = 0.9
    label = "weak-wolfe"


@dataclass(frozen=True, kw_only=True)
class RestrictedWolfe(_Zoom):
    """The weak Wolfe conditions with 0 < c2 < c1 < 1/2, as Hong, Mo and Wei use them.

    Such a step need not exist. The search then spends its trials and takes the lowest point.
    """

    c1: float = 0.1
    c2: float = 0.099
    label = "restricted-wolfe"

    def _check_c2(self) -> None:
        _validation.between("c1", self.c1, 0, 0.5)
        _validation.between("c2, which must be below c1,", self.c2, 0, self.c1)


@dataclass(frozen=True, kw_only=True)
class Armijo(LineSearch):
    """Backtrack from the first trial until φ(α) ≤ φ(0) + c1 α φ′(0).

    Attributes:
        shrink: What each rejected step is multiplied by.
    """

    shrink: float = 0.5
    max_trials: int = 100
    label = "armijo"

    def __post_init__(self) -> None:
        super().__post_init__()
        _validation.between("shrink", self.shrink, 0, 1)

    def accepts(self, line: Line, trial: Point, count: Array) -> Array:
        return self.decreases(line, trial)

    def narrow(self, line: Line, bracket: Bracket, trial: Point, count: Array) -> Bracket:
        return _bracket.narrow(bracket, trial, jnp.bool_(True))

    def next_trial(self, line: Line, bracket: Bracket, count: Array) -> Array:
        return self.shrink * bracket.high.step


@dataclass(frozen=True, kw_only=True)
class HagerZhang(LineSearch):
    """After the search of CG_DESCENT: bracket by the sign of the slope, shrink by secant steps.

    It probes once and starts from the minimiser of the parabola through the probe. It accepts the
    weak Wolfe conditions or the approximate ones: c2 φ′(0) ≤ φ′(α) ≤ (2 c1 − 1) φ′(0) with
    φ(α) ≤ φ(0) + epsilon |φ(0)|.

    Attributes:
        c1: The constant of sufficient decrease, below 1/2.
        c2: The curvature constant, with c1 < c2 < 1.
        epsilon: The relative rise of f that the approximate conditions allow.
    """

    c1: float = 0.1
    c2: float = 0.9
    epsilon: float = 1e-6
    max_trials: int = 150  # After a far overshoot, only one trial in three halves the bracket.
    label = "hager-zhang"

    _EXPANSION: ClassVar[float] = 5.0

    def __post_init__(self) -> None:
        super().__post_init__()
        _validation.between("c1", self.c1, 0, 0.5)
        _validation.between("c2, which must exceed c1,", self.c2, self.c1, 1)
        _validation.at_least("epsilon", self.epsilon, 0)

    def _is_level(self, line: Line, trial: Point) -> Array:
        allowed = jnp.maximum(self.epsilon * jnp.abs(line.start.value), line.noise)
        return trial.value <= jnp.minimum(line.start.value + allowed, line.ceiling)

    def accepts(self, line: Line, trial: Point, count: Array) -> Array:
        slope = line.start.slope
        approximately = self._is_level(line, trial) & (trial.slope <= (2 * self.c1 - 1) * slope)
        decreases = self.decreases(line, trial) | approximately
        may_end = (count > 1) | (self.max_trials == 1)  # The first trial is the probe.
        return may_end & decreases & (trial.slope >= self.c2 * slope)

    def narrow(self, line: Line, bracket: Bracket, trial: Point, count: Array) -> Bracket:
        descends = (trial.slope < 0) & self._is_level(line, trial)
        narrowed = _bracket.narrow(bracket, trial, ~descends)
        # The parabola may point to either side of a probe that descends, so that is not an end.
        return _vectors.where((count == 1) & descends, bracket._replace(dropped=trial), narrowed)

    def next_trial(self, line: Line, bracket: Bracket, count: Array) -> Array:
        low, high, closed = bracket.low, bracket.high, bracket.is_closed

        def inside(step: Array, otherwise: Array) -> Array:
            return jnp.where((step > low.step) & (step < high.step), step, otherwise)

        middle = low.step + jnp.where(high.value < jnp.inf, 0.5, _RETREAT) * bracket.width
        probe = _vectors.where(closed, high, bracket.dropped)
        parabola = _bracket.parabola_minimum(line.start, probe, line.noise)
        opening = inside(parabola, jnp.where(closed, middle, 2 * probe.step))

        # Trials come in rounds of two secant steps; a round that did too little ends in bisection.
        secant = inside(_bracket.secant_minimum(low, high), middle)
        second = inside(_bracket.secant_minimum(bracket.dropped, bracket.latest), secant)
        first = jnp.where(bracket.shrinks_slowly, middle, secant)
        later = jnp.where(
            closed, jnp.where(count % 2 == 1, second, first), self._EXPANSION * low.step
        )
        return jnp.where(count == 1, opening, later)
