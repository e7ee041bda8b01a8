"""Points on a line, the bracket around a good step, and the models that choose the next trial."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._core import _vectors

_ENOUGH_SHRINKING = 0.66  # Over two trials, as in Moré and Thuente's search.


class Point(NamedTuple):
    """φ(α) = f(x + α d) and φ′(α) at one step α. A value of inf stands for anything not finite."""

    step: Array
    value: Array
    slope: Array


class Line(NamedTuple):
    """What is known before the first trial."""

    start: Point
    first_step: Array
    max_step: Array
    noise: Array  # The rounding error in a difference of values.
    ceiling: Array  # No value above this is accepted, whatever the slopes say.
    evaluations_left: Array | int = 2**30
    # For a search that interpolates: what the solve knows of the steps before this one.
    quadratic_run: Array | int = 0
    may_interpolate: Array | bool = True
    starts_from_estimate: Array | bool = False


class Bracket(NamedTuple):
    """An acceptable step lies between `low`, which descends, and `high`, which is longer."""

    low: Point
    high: Point  # At an infinite step until some trial has been too long.
    dropped: Point  # The end that the last trial replaced.
    earlier_width: Array  # The width two trials ago.

    @property
    def is_closed(self) -> Array:
        """Whether some trial has been too long."""
        return self.high.step < jnp.inf

    @property
    def width(self) -> Array:
        """The distance between the ends."""
        return self.high.step - self.low.step

    @property
    def last_width(self) -> Array:
        """The width before the last trial."""
        before = self.dropped.step
        return jnp.maximum(self.high.step, before) - jnp.minimum(self.low.step, before)

    @property
    def latest(self) -> Point:
        """The end that the last trial made."""
        return _vectors.where(self.dropped.step > self.high.step, self.high, self.low)

    @property
    def jump(self) -> Array:
        """The `unexplained_rise` between the ends. In a narrow bracket, only noise gives one."""
        return unexplained_rise(self.low, self.high)

    @property
    def shrinks_slowly(self) -> Array:
        """Whether two trials did less than one bisection would, or nearly so."""
        return self.width > _ENOUGH_SHRINKING * self.earlier_width


def open_bracket(start: Point) -> Bracket:
    """All steps from the start onwards."""
    far = jnp.full_like(start.step, jnp.inf)
    return Bracket(start, Point(far, far, jnp.zeros_like(far)), start, far)


def narrow(bracket: Bracket, trial: Point, too_long: Array) -> Bracket:
    """Make the trial one of the ends."""
    return Bracket(
        low=_vectors.where(too_long, bracket.low, trial),
        high=_vectors.where(too_long, trial, bracket.high),
        dropped=_vectors.where(too_long, bracket.high, bracket.low),
        earlier_width=bracket.last_width,
    )


def rise_by_slopes(a: Point, b: Point) -> Array:
    """φ(b) − φ(a) if φ is quadratic between them."""
    return (b.step - a.step) * (a.slope + b.slope) / 2


def rise(a: Point, b: Point, noise: Array) -> Array:
    """φ(b) − φ(a), taken from the slopes when the values agree with them to within rounding.

    Near a minimum, differences of f vanish into rounding long before slopes do. This one
    substitution turns the Wolfe conditions into Hager and Zhang's approximate ones, and cubic
    interpolation into the secant step, exactly when that is needed.
    """
    by_values, by_slopes = b.value - a.value, rise_by_slopes(a, b)
    return jnp.where(jnp.abs(by_values - by_slopes) <= noise, by_slopes, by_values)


def unexplained_rise(a: Point, b: Point) -> Array:
    """φ(b) − φ(a) if the slope at b is within half of the negative slope at a, and else 0."""
    falls_steadily = jnp.abs(b.slope - a.slope) <= -0.5 * a.slope
    return jnp.where(falls_steadily, b.value - a.value, 0)


def secant_minimum(a: Point, b: Point) -> Array:
    """Where the line through the two slopes is zero."""
    return a.step + (b.step - a.step) * (a.slope / (a.slope - b.slope))


def parabola_minimum(a: Point, b: Point, noise: Array) -> Array:
    """The minimiser of the parabola through both values and the slope at a; NaN if it has none."""
    width = b.step - a.step
    excess = rise(a, b, noise) / width - a.slope
    return jnp.where(excess > 0, a.step - width * (a.slope / (2 * excess)), jnp.nan)


class Curve(NamedTuple):
    """φ between two points, rescaled to start at 0 with slope −1 and to end at u = 1.

    Its methods give the u at which some model through both points is lowest.
    """

    excess: Array  # The value at the end, above the tangent at the start.
    turn: Array  # The change in slope.

    def cubic_minimum(self) -> Array:
        """For −u + a u² + b u³; NaN or negative if that has no minimum ahead."""
        a, b = 3 * self.excess - self.turn, self.turn - 2 * self.excess
        root = jnp.sqrt(a**2 + 3 * b)
        return jnp.where(a >= 0, 1, root - a) / jnp.where(a >= 0, root + a, 3 * b)

    def power_minimum(self) -> Array:
        """For −u + a uᵖ. After a far overshoot it is near 0, where a cubic's is at least 1/3."""
        return self.turn ** (self.excess / (self.excess - self.turn))


def curve(a: Point, b: Point, noise: Array) -> Curve:
    """The curve from a, which descends, to b."""
    width = b.step - a.step
    unit = 1 / (width * -a.slope)
    return Curve(rise(a, b, noise) * unit + 1, width * b.slope * unit + 1)
