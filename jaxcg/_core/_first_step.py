"""Rules for the first trial of each line search."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._core import _vectors
from jaxcg._core._products import StepProducts
from jaxcg._validation import Table
from jaxcg.directions import Heading

_BOLD, _CAUTIOUS = 0.2, 0.01  # The second is Hager and Zhang's.
_MOST_GROWTH = 10


class Past(NamedTuple):
    """Two steps of the last search, and what followed it."""

    first: Array
    accepted: Array  # Before any acceleration.
    restarted: Array


class Opening(NamedTuple):
    """What is known when there is no earlier step to go by."""

    size: Array  # The max-norm of x.
    pace: Array  # The max-norm of the direction.
    value: Array
    own_size: Array  # In place of `size`, if no unknown is to change by more, relatively, than x.


class FirstStep(NamedTuple):
    """The first trial with no earlier step to go by, and with one."""

    opening: Callable[[Opening, Heading], Array]
    following: Callable[[StepProducts, Past, Heading], Array]
    is_cautious: bool = False  # Whether trials stay near what has been seen. No paper's do.


def _unit_length(at: Opening, heading: Heading) -> Array:
    return heading.unit_step


def _fraction_of_scale(fraction: float) -> Callable[[Opening, Heading], Array]:
    """Change x by this fraction of its size, or f if x is zero, so that units do not matter."""

    def opening(at: Opening, heading: Heading) -> Array:
        by_value = jnp.abs(at.value), -heading.slope
        change, rate = _vectors.where(at.size > 0, (at.size, at.pace), by_value)
        return jnp.where(change > 0, fraction * change / rate, 1)

    return opening


def _fraction_of_own_scales(at: Opening, heading: Heading) -> Array:
    """Change no unknown by more than a fraction of its own size, if that changes f by as much.

    An unknown that f hardly feels over its own size is near 0 by chance, and has no scale to keep.
    """
    own = jnp.fmax(at.own_size / at.pace, jnp.abs(at.value) / -heading.slope)
    return jnp.fmin(
        _fraction_of_scale(_BOLD)(at, heading), jnp.where(own > 0, _BOLD * own, jnp.inf)
    )


def own_sizes(x: Array, g: Array, value: Array) -> Array:
    """The same scales for all entries of a vector, relative to the largest."""
    largest = jnp.max(abs(x))
    sizes = jnp.fmax(abs(x), _BOLD * abs(value) / abs(g)) / largest
    return jnp.where(sizes > 0, jnp.minimum(sizes, 1), 1)


def _one(*context: object) -> Array:
    return jnp.asarray(1.0)


def _same_length(p: StepProducts, past: Past, heading: Heading) -> Array:
    return past.accepted * jnp.sqrt(p.dd / heading.square)


def _same_step(p: StepProducts, past: Past, heading: Heading) -> Array:
    return past.accepted


def _same_decrease(p: StepProducts, past: Past, heading: Heading) -> Array:
    """A restart scales CONMIN's direction anew, as a quasi-Newton step."""
    return jnp.where(past.restarted, 1, past.accepted * p.hd / heading.slope)


def _running_mean(p: StepProducts, past: Past, heading: Heading) -> Array:
    """Exact steps tend to be long and short in turn, so their mean foretells more than the last."""
    # The step that would have been exact, and not the one taken: it can grow after any search.
    exact = p.step * (-p.hd / jnp.maximum(p.dy, -p.hd / _MOST_GROWTH))
    latest = exact * jnp.sqrt(jnp.sqrt(p.dd / heading.square))  # Halfway to keeping its length.
    return latest * jnp.sqrt(jnp.clip(past.first / latest, 1 / _MOST_GROWTH, _MOST_GROWTH))


FIRST_STEPS = Table(
    "first step",
    {
        "adaptive": FirstStep(_fraction_of_own_scales, _running_mean, is_cautious=True),
        "same-length": FirstStep(_unit_length, _same_length),
        "hager-zhang": FirstStep(_fraction_of_scale(_CAUTIOUS), _same_step),
        "conmin": FirstStep(_unit_length, _same_decrease),
        "quasi-newton": FirstStep(_fraction_of_scale(_BOLD), _one),
        "cautious-newton": FirstStep(_fraction_of_own_scales, _one, is_cautious=True),
        "one": FirstStep(_one, _one),
    },
)
