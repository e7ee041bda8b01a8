"""One evaluation an iteration, while f is quadratic along the search lines.

On a quadratic the gradient is linear in the step. One trial then gives the exact minimum of the
line by the secant step, and the gradient there by interpolation, with no second evaluation.
The constants were settled on the large problems of `benchmarks.peers`.
"""

import jax.numpy as jnp
from jax import Array

from jaxcg._core import _bracket
from jaxcg._core._bracket import Line, Point
from jaxcg._core._products import StepProducts

_RUN = 2  # Quadratic steps in a row before a trial is aimed at interpolation.
_OVERSHOOT = 3.0  # That trial is this many times the expected step, to lie beyond the minimum.
_NEAREST = 0.01  # The least fraction of a trial to which it is interpolated.
_NEARLY_EXACT = 0.1  # A slope, relative to the first, that the search itself would accept.
_EXACT = 1e-9  # A trial with such a slope is taken as it is: an estimate would gain nothing.
FURTHEST = 1 / (1 - _NEARLY_EXACT)  # The longest interpolated step, relative to its trial.
_QUADRATIC, _EXACTLY_QUADRATIC = 1e-3, 1e-8  # Misfits of the parabola, relative to s·y.
_ORTHOGONAL = 0.03  # |g·h| / g·g, which is 0 for CG on a quadratic.


def _misfit(start: Point, point: Point) -> Array:
    """How far the value at the point lies from the parabola that has both slopes."""
    return point.value - start.value - _bracket.rise_by_slopes(start, point)


def _is_quadratic(line: Line, point: Point, tolerance: float) -> Array:
    curvature = point.step * (point.slope - line.start.slope)
    fits = 2 * jnp.abs(_misfit(line.start, point)) <= tolerance * curvature + line.noise
    return fits & (curvature > 0)


def range_of_fit(line: Line, point: Point) -> Array:
    """The step at which the misfit, which grows as α³, would equal the quadratic term."""
    curvature = point.step * (point.slope - line.start.slope)
    return jnp.fmax(
        point.step * curvature / (2 * jnp.abs(_misfit(line.start, point)) + line.noise), 0
    )


def first_trial(expected_step: Array, quadratic_run: Array) -> Array:
    """Overshoot on purpose: interpolation shrinks the error in g, and extrapolation grows it."""
    return jnp.where(quadratic_run >= _RUN, _OVERSHOOT * expected_step, expected_step)


def applies(line: Line, trial: Point) -> Array:
    """Whether to take the line's minimum from this trial alone."""
    descent, miss = -line.start.slope, jnp.abs(trial.slope)
    brackets_it = (trial.slope >= 0) & (_NEAREST * trial.slope < descent)
    in_a_run = brackets_it & (line.quadratic_run >= _RUN) & _is_quadratic(line, trial, _QUADRATIC)
    # Before a run has begun, one inexact step would cost CG its conjugacy on a true quadratic.
    # There the exact step is free.
    is_near = (miss <= _NEARLY_EXACT * descent) & (miss >= _EXACT * descent)
    is_near &= (2 * trial.step <= line.max_step) & _is_quadratic(line, trial, _EXACTLY_QUADRATIC)
    return line.may_interpolate & (in_a_run | is_near)


def minimum(start: Point, trial: Point) -> tuple[Point, Array]:
    """The lowest point of the line, and its step as a fraction of the trial's."""
    t = start.slope / (start.slope - trial.slope)
    # The cubic term ties the value to the trial's, so that rounding errors do not add up.
    value = (
        start.value + t * trial.step * start.slope / 2 + t**2 * (3 - 2 * t) * _misfit(start, trial)
    )
    return Point(t * trial.step, value, jnp.zeros_like(t)), t


def run_after(line: Line, trial: Point, p: StepProducts) -> Array:
    """The number of quadratic steps in a row, once the search has ended at this trial."""
    quadratic = _is_quadratic(line, trial, _QUADRATIC) & (jnp.abs(p.gh) <= _ORTHOGONAL * p.gg)
    return jnp.where(quadratic & line.may_interpolate, line.quadratic_run + 1, 0)
