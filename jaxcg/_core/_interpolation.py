"""One evaluation an iteration, while f is quadratic along the search lines.

On a quadratic the gradient is linear in the step. One trial then gives the exact minimum of the
line by the secant step, and the gradient there by interpolation, with no second evaluation.
"""

import jax.numpy as jnp
from jax import Array

from jaxcg._core import _bracket
from jaxcg._core._bracket import Line, Point
from jaxcg._core._products import StepProducts

BARRED = -1  # In place of the run of quadratic steps, once an interpolated point has proved bad.
TRIALS_FROM_ESTIMATE = 6  # A search that needs more has probably been misled by the estimate.

_RUN = 2  # Quadratic steps in a row before the shortcut is taken.
_OVERSHOOT = 3.0
_NEAREST = 0.01  # The least fraction of a trial to which it is interpolated.
_NEARLY_EXACT = 0.1  # A slope, relative to the first, that the search itself would accept.
_EXACT = 1e-9  # Such a trial is taken as it is: an estimate would gain nothing, and need a check.
FURTHEST = 1 / (1 - _NEARLY_EXACT)  # The longest interpolated step, relative to its trial.
_QUADRATIC, _EXACTLY_QUADRATIC = 1e-3, 1e-8  # Misfits, relative to the curvature s·y.
_ORTHOGONAL = 0.03  # g·h relative to g·g.


def _misfit(start: Point, point: Point) -> Array:
    return point.value - start.value - _bracket.rise_by_slopes(start, point)


def _is_quadratic(line: Line, point: Point, tolerance: float) -> Array:
    curvature = point.step * (point.slope - line.start.slope)
    fits = 2 * jnp.abs(_misfit(line.start, point)) <= tolerance * curvature + line.noise
    return fits & (curvature > 0)


def horizon(line: Line, point: Point) -> Array:
    """The step up to which the parabola through this point would fit f, as its misfit grows."""
    curvature = point.step * (point.slope - line.start.slope)
    return jnp.fmax(
        point.step * curvature / (2 * jnp.abs(_misfit(line.start, point)) + line.noise), 0
    )


def aim(first_step: Array, run: Array) -> Array:
    """Overshoot on purpose: between two evaluated points, errors in the estimate die away."""
    return jnp.where(run >= _RUN, _OVERSHOOT * first_step, first_step)


def applies(run: Array, line: Line, trial: Point) -> Array:
    """Whether to interpolate from this trial, after `run` quadratic steps."""
    descent = -line.start.slope
    between = (trial.slope >= 0) & (_NEAREST * trial.slope < descent)
    # One inexact step on a quadratic would cost conjugacy, and here the exact one is free.
    miss = jnp.abs(trial.slope)
    nearly_exact = (miss <= _NEARLY_EXACT * descent) & (miss >= _EXACT * descent)
    nearly_exact &= 2 * trial.step <= line.max_step
    return (between & (run >= _RUN) & _is_quadratic(line, trial, _QUADRATIC)) | (
        nearly_exact & (run != BARRED) & _is_quadratic(line, trial, _EXACTLY_QUADRATIC)
    )


def minimum(start: Point, trial: Point) -> tuple[Point, Array]:
    """The lowest point of the line, and its step as a fraction of the trial's."""
    t = start.slope / (start.slope - trial.slope)
    # The cubic term ties the value to the trial's, so that rounding errors do not add up.
    value = (
        start.value + t * trial.step * start.slope / 2 + t**2 * (3 - 2 * t) * _misfit(start, trial)
    )
    return Point(t * trial.step, value, jnp.zeros_like(t)), t


def count(run: Array, line: Line, trial: Point, p: StepProducts) -> Array:
    """The run after one more step. On a quadratic, successive gradients are orthogonal too."""
    quadratic = _is_quadratic(line, trial, _QUADRATIC) & (jnp.abs(p.gh) <= _ORTHOGONAL * p.gg)
    return jnp.where(run == BARRED, run, jnp.where(quadratic, run + 1, 0))
