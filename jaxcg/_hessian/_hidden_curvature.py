"""Noticing that `stop_gradient` hides curvature from autodiff.

Where `_stop_gradient` cannot take one out of the program, the Hessian H may be wrong. So the
solution y of H y = b is tried on differences of gradients. Over a short step Δx along y, y·Δg must
equal y·HΔx = b·Δx.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg._core import _vectors
from jaxcg._core._vectors import Tree
from jaxcg._hessian._differences import STEP_RATIO
from jaxcg._hessian._system import MOST_ERROR, System

# The steps rise from eps to this power, up to this share of the size of x. The shortest are for an
# x far from 0, and the longest for an inner solve that ignores a change below its tolerance.
_SHORTEST_POWER, _LONGEST = 0.75, 0.03
_STEADY_STEPS = 3  # Two steps that are lost in rounding may agree by chance.


class _Ladder(NamedTuple):
    """Ever longer steps."""

    trials: Array
    ratio: Array  # y·Δg / b·Δx at the last one.
    run: Array  # How many in a row have given that ratio,
    longest_run: Array  # and the most that ever did.


def is_found(system: System, rhs: Tree, solution: Tree) -> Array:
    """Whether several steps agree with each other, and none with H. Noise alone proves nothing."""
    x, gradient_at, eps = system.x, system.gradient_at, _vectors.epsilon(rhs)
    assert gradient_at is not None
    # With b·y about 1, no product below leaves the range, whatever the units of x and f.
    unit = jnp.sqrt(_vectors.max_norm(rhs)) * jnp.sqrt(_vectors.max_norm(solution))
    rhs, solution = (_vectors.scale(1 / unit, vector) for vector in (rhs, solution))
    shortest = eps**_SHORTEST_POWER * _size_along(system, rhs, solution)
    most_trials = math.ceil(math.log(_LONGEST / eps**_SHORTEST_POWER, STEP_RATIO)) + 1

    def disagrees(now: _Ladder) -> Array:
        return ~(abs(now.ratio - 1) <= 2 * MOST_ERROR)

    def climb(now: _Ladder) -> _Ladder:
        def side(length: Array) -> Array:
            point = system.nearest(_vectors.add_scaled(x, length, solution))
            change = _vectors.subtract(gradient_at(point), system.gradient)
            step = _vectors.subtract(point, x)
            return jnp.stack([_vectors.dot(solution, change), _vectors.dot(rhs, step)])

        length = shortest * STEP_RATIO ** now.trials.astype(shortest.dtype)
        ahead, behind = lax.map(side, jnp.stack([length, -length]))
        measured, predicted = ahead - behind
        ratio = measured / predicted
        run = jnp.where(abs(ratio - now.ratio) < MOST_ERROR * abs(ratio), now.run + 1, 1)
        return _Ladder(now.trials + 1, ratio, run, jnp.maximum(now.longest_run, run))

    start = _Ladder(jnp.int32(0), jnp.full_like(shortest, jnp.nan), jnp.int32(0), jnp.int32(0))
    end = lax.while_loop(lambda now: disagrees(now) & (now.trials < most_trials), climb, start)
    return disagrees(end) & (end.longest_run >= _STEADY_STEPS)


def _size_along(system: System, rhs: Tree, solution: Tree) -> Array:
    """The multiple of y that is as large as x or, if more, that would change f by its own size.

    Entries are weighted by those of b, which makes their units the same.
    """
    b, y, x = (jax.tree.map(abs, tree) for tree in (rhs, solution, system.x))
    by_value = jnp.sqrt(abs(system.value)) / jnp.sqrt(_vectors.dot(b, y))
    size = jnp.maximum(
        _vectors.dot(b, x) / _vectors.dot(b, y), by_value.astype(_vectors.real_dtype(rhs))
    )
    return jnp.where(size > 0, size, 1 / _vectors.max_norm(solution))
