"""Problems with bounds: the standard ones in boxes that cut off their minima, and applications."""

import zlib
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from benchmarks._solvers import scipy_lbfgsb
from jaxcg.problems import Problem


class Boxed(NamedTuple):
    """A problem whose start lies within its bounds."""

    problem: Problem
    lower: np.ndarray
    upper: np.ndarray


def _boxed(name: str, fun: object, x0: object, lower: object, upper: object) -> Boxed:
    lower, upper = (np.broadcast_to(side, np.shape(x0)).astype(float) for side in (lower, upper))
    return Boxed(Problem(name, fun, jnp.asarray(np.clip(x0, lower, upper))), lower, upper)


def cut_off(problem: Problem) -> Boxed:
    """Half the unknowns, picked by lot, are kept to an interval on one side of the minimiser."""
    rng = np.random.default_rng(zlib.crc32(problem.name.encode()))
    free = scipy_lbfgsb(problem.fun, problem.x0, 1e-6, 300)()["x"]
    size = np.maximum(np.abs(free), np.abs(problem.x0))
    side = np.where(size > 0, size, 1) * rng.choice([-1, 1], problem.n)
    near = free + side * rng.uniform(0.05, 0.2, problem.n)
    is_cut = rng.permutation(problem.n) % 2 == 0
    lower = np.where(is_cut, np.minimum(near, near + side), -np.inf)
    upper = np.where(is_cut, np.maximum(near, near + side), np.inf)
    return _boxed(problem.name, problem.fun, problem.x0, lower, upper)


def _stretching(x: Array, side: int) -> Array:
    """The Dirichlet energy of a membrane that is fixed at 0 around a square."""
    height = jnp.pad(x.reshape(side, side), 1)
    return sum(jnp.sum(jnp.diff(height, axis=axis) ** 2) for axis in (0, 1)) / 2


def _grid(side: int) -> np.ndarray:
    return np.mgrid[1 : side + 1, 1 : side + 1].reshape(2, -1) / (side + 1)


def obstacle(side: int = 100) -> Boxed:
    """A loaded membrane between a wavy floor and a wavy ceiling."""
    u, v = _grid(side)
    wave = np.sin(9.2 * u) * np.sin(9.3 * v)

    def energy(x: Array) -> Array:
        return _stretching(x, side) - jnp.sum(x) / (side + 1) ** 2

    return _boxed("obstacle", energy, 0 * u, wave**3, wave**2 + 0.02)


def torsion(side: int = 100) -> Boxed:
    """The stress potential of a twisted square bar, which its distance from the edge bounds."""
    u, v = _grid(side)
    distance = np.min([u, 1 - u, v, 1 - v], axis=0)

    def energy(x: Array) -> Array:
        return _stretching(x, side) - 5 * jnp.sum(x) / (side + 1) ** 2

    return _boxed("torsion", energy, 0 * u, -distance, distance)


def deblurring(side: int = 100) -> Boxed:
    """Stars and a disc on a dark sky, from a blurred and noisy picture. No pixel is negative."""
    rng, (u, v) = np.random.default_rng(0), _grid(side)
    sky = 5 * (rng.random(u.size) < 0.01) + (np.hypot(u - 0.4, v - 0.6) < 0.2)

    def blur(x: Array) -> Array:
        image = x.reshape(side, side)
        for axis in (0, 1):
            image = (jnp.roll(image, 1, axis) + 2 * image + jnp.roll(image, -1, axis)) / 4
        return image.ravel()

    seen = np.asarray(blur(sky)) + 0.02 * rng.normal(size=sky.size)

    def cost(x: Array) -> Array:
        return jnp.sum((blur(x) - seen) ** 2) / 2 + 5e-4 * jnp.sum(x**2)

    return _boxed("deblurring", cost, seen, 0, np.inf)


def factorisation(side: int = 100) -> Boxed:
    """Ten non-negative factors of a noisy matrix of 4 `side` rows and `side` columns."""
    rng, rows = np.random.default_rng(0), 4 * side
    true = rng.random((rows + side, 10)) * (rng.random((rows + side, 10)) < 0.5)
    data = true[:rows] @ true[rows:].T + 0.05 * rng.normal(size=(rows, side))

    def cost(x: Array) -> Array:
        factors = x.reshape(-1, 10)
        return jnp.sum((factors[:rows] @ factors[rows:].T - data) ** 2) / 2 + 0.05 * x @ x

    return _boxed("factorisation", cost, rng.random(true.size) / 2, 0, np.inf)


APPLICATIONS = (obstacle, torsion, deblurring, factorisation)
