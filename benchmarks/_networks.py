"""Small tanh networks trained to high accuracy: a regression and three differential equations."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.stats import qmc

from jaxcg.problems import Problem

VISCOSITY = 0.01 / np.pi
BURGERS = 2, 24, 24, 24, 24, 1


def network(widths: Sequence[int], weights: Array, points: Array) -> Array:
    """The outputs at these points, from one flat vector of weights."""
    for layer, (fan_in, fan_out) in enumerate(itertools.pairwise(widths)):
        mine, weights = jnp.split(weights, [(fan_in + 1) * fan_out])
        mine = mine.reshape(fan_in + 1, fan_out)
        points = (jnp.tanh(points) if layer else points) @ mine[1:] + mine[:1]
    return points[:, 0]


def _start(widths: Sequence[int], seed: int) -> Array:
    """Glorot's normal weights, and no biases."""
    rng = np.random.default_rng(seed)
    layers = (
        np.r_[np.zeros(fan_out), rng.normal(0, (2 / (fan_in + fan_out)) ** 0.5, fan_in * fan_out)]
        for fan_in, fan_out in itertools.pairwise(widths)
    )
    return jnp.asarray(np.concatenate([*layers]))


def _points(count: int, dimensions: int) -> Array:
    """Spread evenly over the cube from −1 to 1."""
    return jnp.asarray(2 * qmc.Halton(dimensions, scramble=False).random(count + 1)[1:] - 1)


def _derivatives(u: Callable[[Array], Array], at: Array, axis: int) -> tuple[Array, Array, Array]:
    """The function, and its first two derivatives along one axis."""
    along = jnp.zeros_like(at).at[:, axis].set(1)
    (value, slope), (_, bend) = jax.jvp(lambda at: jax.jvp(u, (at,), (along,)), (at,), (along,))
    return value, slope, bend


def regression() -> tuple[Any, Any]:
    """A smooth surface, from 500 exact samples."""
    widths, at = (2, 16, 16, 1), _points(500, 2)
    target = jnp.sin(3 * at[:, 0]) * jnp.cos(2 * at[:, 1]) + at[:, 0] * at[:, 1]
    return widths, lambda w: jnp.mean((network(widths, w, at) - target) ** 2)


def oscillator() -> tuple[Any, Any]:
    """u″ + u′ + 25 u = 0 from u = 1 and u′ = 0."""
    widths, at = (1, 32, 32, 1), jnp.linspace(-1, 1, 200)[:, None]

    def loss(w: Array) -> Array:
        u, slope, bend = _derivatives(lambda t: network(widths, w, t), at, 0)
        return jnp.mean(((bend + slope) / 25 + u) ** 2) + (u[0] - 1) ** 2 + (slope[0] / 5) ** 2

    return widths, loss


def poisson() -> tuple[Any, Any]:
    """−Δu = 2π² sin πx sin πy on a square, with u = 0 on its edge."""
    widths, at = (2, 20, 20, 20, 1), _points(400, 2)

    def loss(w: Array) -> Array:
        def u(p: Array) -> Array:
            return (1 - p[:, 0] ** 2) * (1 - p[:, 1] ** 2) * network(widths, w, p)

        laplacian = sum(_derivatives(u, at, axis)[2] for axis in (0, 1))
        return jnp.mean((laplacian / (2 * np.pi**2) + jnp.prod(jnp.sin(np.pi * at), 1)) ** 2)

    return widths, loss


def velocity(weights: Array, at: Array) -> Array:
    """The solution at points (t, x). It is always −sin πx at t = 0, and 0 at x = ±1."""
    t, x = at[:, 0], at[:, 1]
    return t * (1 - x**2) * network(BURGERS, weights, at) - jnp.sin(np.pi * x)


def burgers() -> tuple[Any, Any]:
    """u_t + u u_x = ν u_xx up to t = 1. The points crowd towards the shock at x = 0."""
    t, x = _points(1000, 2).T
    at = jnp.stack([(t + 1) / 2, x * abs(x)], 1)

    def loss(w: Array) -> Array:
        u, slope, bend = _derivatives(lambda p: velocity(w, p), at, 1)
        rate = _derivatives(lambda p: velocity(w, p), at, 0)[1]
        return jnp.mean((rate + u * slope - VISCOSITY * bend) ** 2)

    return BURGERS, loss


MODELS = regression, oscillator, poisson, burgers


def problems(model: Callable[[], tuple[Any, Any]], seeds: int = 3) -> list[Problem]:
    """One objective, from the start that each seed gives."""
    widths, loss = model()
    return [Problem(model.__name__, loss, _start(widths, seed)) for seed in range(seeds)]
