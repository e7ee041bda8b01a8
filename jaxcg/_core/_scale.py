"""The power of two by which the solver multiplies f and g, so that the units of f change nothing.

It brings the first gradient to about 1. Multiplying by a power of two is exact, so f and 2ᵏ f
become the same function, and g·g stays in range however large or small g is. It is renewed, with a
restart, if g has since changed by many orders. All that users see or store is in their own units.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg._core import _vectors
from jaxcg._core._state import Iteration
from jaxcg._core._vectors import Tree
from jaxcg.directions import Direction, SearchDirection


def gauge(x: Tree) -> Tree:
    """A direction whose slope measures the first gradient, at no cost. No two weights cancel."""
    weights = jax.tree.map(
        lambda number: 1 / (np.pi + number.astype(jnp.float32)), _vectors.numbered(x)
    )
    return _vectors.cast_like(weights, x)


def fitting(iterate: Iteration, value: Array, norm: Array) -> Array:
    """What the scale should be multiplied by, given f and the size of g as they are scaled."""
    info = jnp.finfo(value.dtype)
    tiny, height = float(info.tiny), jnp.fmax(abs(value), abs(iterate.progress.start_value))
    size = jnp.where((norm > 0) & (norm < jnp.inf), norm, abs(value))
    # Scaled values of f must keep a margin from overflow, and the scale itself be a normal number.
    size = jnp.fmax(size, tiny**0.75 * height)
    size = jnp.clip(size, 4 * tiny * iterate.f_scale, iterate.f_scale / (4 * tiny))
    return jnp.where(jnp.isfinite(value) & ((norm > 0) | (value != 0)), 1 / size, 1)


def is_stale(iterate: Iteration, value: Array, norm: Array) -> Array:
    """Whether g has moved so far from 1 that g·g has used up half of its range."""
    limit, ratio = float(jnp.finfo(value.dtype).tiny) ** 0.25, fitting(iterate, value, norm)
    return (norm > 0) & (norm < jnp.inf) & ((ratio < limit) | (ratio > 1 / limit))


def on_resuming(iterate: Iteration, value: Array, initial_norm: Array) -> Array:
    """The scale for a stored iterate: that of its first gradient, unless g has since fallen far."""
    norm = _vectors.max_norm(iterate.g).astype(value.dtype)
    has_fallen = (norm > 0) & (norm < float(jnp.finfo(value.dtype).tiny) ** 0.125 * initial_norm)
    size = jnp.where(has_fallen, norm, initial_norm)
    return power_of_two(fitting(iterate, value, size))


def power_of_two(value: Array) -> Array:
    """The power of two within a factor of 2 below a positive number.

    It is found by bisecting the exponent. A logarithm is not exact, and `frexp` casts to bits.
    """
    power, exponent = jnp.ones_like(value), int(jnp.finfo(value.dtype).maxexp) // 2
    while exponent:
        factor = jnp.where(value < 2.0 ** (1 - exponent), 2.0**-exponent, jnp.ones_like(value))
        factor = jnp.where(value >= 2.0**exponent, 2.0**exponent, factor)
        value, power, exponent = value / factor, power * factor, exponent // 2
    return power


def rescaled_values(iterate: Iteration, ratio: Array) -> Iteration:
    """The iterate for a scale that is `ratio` times larger, in all that outlives a restart."""
    progress = iterate.progress
    progress = progress._replace(
        start_value=progress.start_value * ratio,
        measured_noise=progress.measured_noise * ratio,
        best_value=progress.best_value * ratio,
        best_gg=progress.best_gg * ratio * ratio,
    )
    return iterate._replace(f_scale=iterate.f_scale * ratio, f=iterate.f * ratio, progress=progress)


def rescaled(iterate: Iteration, rule: Direction, ratio: Array) -> Iteration:
    """The whole iterate for that scale, to be stored or resumed.

    If g·g is out of range on either side, so are the other products, and the direction must
    restart.
    """
    # A direction without a memory is a sum of gradients, and scales as they do.
    stretch = ratio if iterate.memory is None else jnp.ones_like(ratio)
    d, slope, dd = iterate.direction
    gg, info = iterate.gg * ratio * ratio, jnp.finfo(ratio.dtype)
    least, most = float(info.tiny / info.eps), float(info.max * info.eps)
    is_lost = (jnp.minimum(iterate.gg, gg) < least) | (jnp.maximum(iterate.gg, gg) > most)
    return rescaled_values(iterate, ratio)._replace(
        g=_vectors.scale(ratio, iterate.g),
        gg=gg,
        direction=SearchDirection(
            _vectors.scale(stretch, d), slope * stretch * ratio, dd * stretch * stretch
        ),
        d_scale=iterate.d_scale * stretch,
        first_step=iterate.first_step / stretch,
        must_restart=iterate.must_restart | (is_lost & ~iterate.progress.has_given_up),
        memory=rule.rescale(iterate.memory, ratio),
    )
