"""Rules for the first trial of each line search."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg import _tree
from jaxcg._directions import Heading
from jaxcg._names import Table
from jaxcg._products import StepProducts
from jaxcg._tree import Tree

_BOLD, _CAUTIOUS = 0.2, 0.01  # The second is Hager and Zhang's.
_MOST_GROWTH = 10


class Past(NamedTuple):
    """Two steps of the last search."""

    first: Array
    accepted: Array  # Before any acceleration.


class FirstStep(NamedTuple):
    """The first trial with no earlier step to go by, and with one."""

    opening: Callable[[Tree, Array, Heading], Array]  # Of x, f(x) and the direction.
    following: Callable[[StepProducts, Past, Heading], Array]


def _unit_length(x: Tree, value: Array, heading: Heading) -> Array:
    return 1 / jnp.sqrt(heading.square)


def _fraction_of_scale(fraction: float) -> Callable[[Tree, Array, Heading], Array]:
    """Change x by this fraction of its size, or f if x is zero, so that units do not matter."""

    def opening(x: Tree, value: Array, heading: Heading) -> Array:
        size = _tree.norm(x, math.inf).astype(value.dtype)
        pace = _tree.norm(heading.d, math.inf).astype(value.dtype)
        change, rate = _tree.where(size > 0, (size, pace), (jnp.abs(value), -heading.slope))
        return jnp.where(change > 0, fraction * change / rate, 1)

    return opening


def _one(*context: object) -> Array:
    return jnp.asarray(1.0)


def _same_length(p: StepProducts, past: Past, heading: Heading) -> Array:
    return past.accepted * jnp.sqrt(p.dd / heading.square)


def _same_step(p: StepProducts, past: Past, heading: Heading) -> Array:
    return past.accepted


def _running_mean(p: StepProducts, past: Past, heading: Heading) -> Array:
    """Exact steps tend to be long and short in turn, so their mean foretells more than the last."""
    # The step that would have been exact, and not the one taken: it can grow after any search.
    exact = p.step * (-p.hd / jnp.maximum(p.dy, -p.hd / _MOST_GROWTH))
    latest = exact * jnp.sqrt(jnp.sqrt(p.dd / heading.square))  # Halfway to keeping its length.
    return latest * jnp.sqrt(jnp.clip(past.first / latest, 1 / _MOST_GROWTH, _MOST_GROWTH))


FIRST_STEPS = Table(
    "first step",
    {
        "adaptive": FirstStep(_fraction_of_scale(_BOLD), _running_mean),
        "same-length": FirstStep(_unit_length, _same_length),
        "hager-zhang": FirstStep(_fraction_of_scale(_CAUTIOUS), _same_step),
        "quasi-newton": FirstStep(_fraction_of_scale(_BOLD), _one),
        "one": FirstStep(_one, _one),
    },
)
