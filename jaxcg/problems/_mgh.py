"""The 35 small problems of Moré, Garbow and Hillstrom (1981), each given by its residuals."""

import functools
import math
from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.numpy import cos, exp, sin

from jaxcg.problems import _mgh_data as data
from jaxcg.problems._definition import (
    MAX_SIZE,
    Definition,
    Minimum,
    Start,
    blocks,
    index,
    neighbours,
    one_to,
)

DEFINITIONS: dict[str, Definition] = {}

Residuals = Callable[[Array], Sequence[Array]]

_PENALTY_WEIGHT = math.sqrt(1e-5)


def _problem(
    start: Start,
    minimum: Minimum = 0,
    *,
    n: int | None = None,
    sizes: tuple[int, int] = (1, MAX_SIZE),
    multiple_of: int = 1,
) -> Callable[[Residuals], Residuals]:
    """Register a sum of squares. Without a default `n`, its size is fixed by `start`."""
    if n is None:
        assert isinstance(start, tuple)
        n, sizes = len(start), (len(start), len(start))

    def register(residuals: Residuals) -> Residuals:
        @functools.wraps(residuals)
        def fun(x: Array) -> Array:
            return functools.reduce(jnp.add, (jnp.sum(group**2) for group in residuals(x)))

        DEFINITIONS[residuals.__name__] = Definition(fun, start, minimum, n, *sizes, multiple_of)
        return residuals

    return register


def _count(m: int, like: Array) -> Array:
    return jnp.arange(1, m + 1, dtype=like.dtype)


def _parabola_on_grid(n: int) -> np.ndarray:
    t = one_to(n) / (n + 1)
    return t * (t - 1)


@_problem((-1.2, 1))
def rosenbrock(x: Array) -> Sequence[Array]:
    return 10 * (x[1] - x[0] ** 2), 1 - x[0]


@_problem((0.5, -2))
def freudenstein_roth(x: Array) -> Sequence[Array]:
    a, b = x
    return -13 + a + ((5 - b) * b - 2) * b, -29 + a + ((b + 1) * b - 14) * b


@_problem((0, 1))
def powell_badly_scaled(x: Array) -> Sequence[Array]:
    return 1e4 * x[0] * x[1] - 1, exp(-x[0]) + exp(-x[1]) - 1.0001


@_problem((1, 1))
def brown_badly_scaled(x: Array) -> Sequence[Array]:
    return x[0] - 1e6, x[1] - 2e-6, x[0] * x[1] - 2


@_problem((1, 1))
def beale(x: Array) -> Sequence[Array]:
    return [y - x[0] * (1 - x[1] ** i) for i, y in enumerate((1.5, 2.25, 2.625), start=1)]


@_problem((0.3, 0.4), 124.362)
def jennrich_sampson(x: Array) -> Sequence[Array]:
    i = _count(10, x)
    return [2 + 2 * i - exp(i * x[0]) - exp(i * x[1])]


@_problem((-1, 0, 0))
def helical_valley(x: Array) -> Sequence[Array]:
    turns = jnp.arctan2(x[1], x[0]) / (2 * math.pi)
    # The angle lies in [-1/4, 3/4); the jump of arctan2 would pass through the start.
    theta = jnp.where(turns < -0.25, turns + 1, turns)
    return 10 * (x[2] - 10 * theta), 10 * (jnp.sqrt(x[0] ** 2 + x[1] ** 2) - 1), x[2]


@_problem((1, 1, 1), 8.214877e-3)
def bard(x: Array) -> Sequence[Array]:
    u, y = _count(15, x), jnp.asarray(data.BARD, x.dtype)
    return [y - (x[0] + u / ((16 - u) * x[1] + jnp.minimum(u, 16 - u) * x[2]))]


@_problem((0.4, 1, 0), 1.12793e-8)
def gaussian(x: Array) -> Sequence[Array]:
    t = (8 - _count(15, x)) / 2
    return [x[0] * exp(-x[1] * (t - x[2]) ** 2 / 2) - jnp.asarray(data.GAUSSIAN, x.dtype)]


@_problem((0.02, 4000, 250), 87.9458)
def meyer(x: Array) -> Sequence[Array]:
    t = 45 + 5 * _count(16, x)
    return [x[0] * exp(x[1] / (t + x[2])) - jnp.asarray(data.MEYER, x.dtype)]


@_problem((5, 2.5, 0.15))
def gulf(x: Array) -> Sequence[Array]:
    t = _count(10, x) / 100
    y = 25 + (-50 * jnp.log(t)) ** (2 / 3)
    return [exp(-(jnp.abs(y - x[1]) ** x[2]) / x[0]) - t]


@_problem((0, 10, 20))
def box_3d(x: Array) -> Sequence[Array]:
    t = _count(10, x) / 10
    return [exp(-t * x[0]) - exp(-t * x[1]) - x[2] * (exp(-t) - exp(-10 * t))]


@_problem((3, -1, 0, 1))
def powell_singular(x: Array) -> Sequence[Array]:
    return extended_powell_singular(x)


@_problem((-3, -1, -3, -1))
def wood(x: Array) -> Sequence[Array]:
    a, b, c, d = x
    valleys = 10 * (b - a**2), 1 - a, math.sqrt(90) * (d - c**2), 1 - c
    return *valleys, math.sqrt(10) * (b + d - 2), (b - d) / math.sqrt(10)


@_problem((0.25, 0.39, 0.415, 0.39), 3.07505e-4)
def kowalik_osborne(x: Array) -> Sequence[Array]:
    y, u = jnp.asarray((data.KOWALIK_OSBORNE_Y, data.KOWALIK_OSBORNE_U), x.dtype)
    return [y - x[0] * (u**2 + u * x[1]) / (u**2 + u * x[2] + x[3])]


@_problem((25, 5, -5, -1), 85822.2)
def brown_dennis(x: Array) -> Sequence[Array]:
    t = _count(20, x) / 5
    return [(x[0] + t * x[1] - exp(t)) ** 2 + (x[2] + x[3] * sin(t) - cos(t)) ** 2]


@_problem((0.5, 1.5, -1, 0.01, 0.02), 5.46489e-5)
def osborne_1(x: Array) -> Sequence[Array]:
    t, y = 10 * (_count(33, x) - 1), jnp.asarray(data.OSBORNE_1, x.dtype)
    return [y - (x[0] + x[1] * exp(-t * x[3]) + x[2] * exp(-t * x[4]))]


@_problem((1, 2, 1, 1, 1, 1))
def biggs_exp6(x: Array) -> Sequence[Array]:
    t = _count(13, x) / 10
    y = exp(-t) - 5 * exp(-10 * t) + 3 * exp(-4 * t)
    return [x[2] * exp(-t * x[0]) - x[3] * exp(-t * x[1]) + x[5] * exp(-t * x[4]) - y]


@_problem((1.3, 0.65, 0.65, 0.7, 0.6, 3, 5, 7, 2, 4.5, 5.5), 4.01377e-2)
def osborne_2(x: Array) -> Sequence[Array]:
    t, y = (_count(65, x) - 1) / 10, jnp.asarray(data.OSBORNE_2, x.dtype)
    peaks = sum(x[k] * exp(-((t - x[k + 7]) ** 2) * x[k + 4]) for k in (1, 2, 3))
    return [y - (x[0] * exp(-t * x[4]) + peaks)]


_WATSON_MINIMA = {6: 2.28767e-3, 9: 1.39976e-6, 12: 4.72238e-10, 20: 2.48631e-20}


@_problem((0,), _WATSON_MINIMA.get, n=20, sizes=(2, 31))
def watson(x: Array) -> Sequence[Array]:
    powers = jnp.asarray(np.vander(one_to(29) / 29, x.size, increasing=True), x.dtype)
    derivative = powers[:, :-1] @ (index(x[1:]) * x[1:])
    return derivative - (powers @ x) ** 2 - 1, x[0], x[1] - x[0] ** 2 - 1


@_problem((-1.2, 1), n=50, sizes=(2, MAX_SIZE), multiple_of=2)
def extended_rosenbrock(x: Array) -> Sequence[Array]:
    a, b = blocks(x, 2)
    return 10 * (b - a**2), 1 - a


@_problem((3, -1, 0, 1), n=4, sizes=(4, MAX_SIZE), multiple_of=4)
def extended_powell_singular(x: Array) -> Sequence[Array]:
    a, b, c, d = blocks(x, 4)
    return a + 10 * b, math.sqrt(5) * (c - d), (b - 2 * c) ** 2, math.sqrt(10) * (a - d) ** 2


@_problem(one_to, {2: 8.357781e-6, 4: 2.24997e-5, 10: 7.08765e-5}.get, n=10)
def penalty_1(x: Array) -> Sequence[Array]:
    return _PENALTY_WEIGHT * (x - 1), jnp.sum(x**2) - 0.25


@_problem((0.5,), {4: 9.37629e-6, 10: 2.93660e-4, 50: 4.29609813}.get, n=10)
def penalty_2(x: Array) -> Sequence[Array]:
    i, grown = index(x), exp(x / 10)
    y = exp(i[1:] / 10) + exp(i[:-1] / 10)
    return (
        x[0] - 0.2,
        _PENALTY_WEIGHT * (grown[1:] + grown[:-1] - y),
        _PENALTY_WEIGHT * (grown[1:] - math.exp(-0.1)),
        jnp.sum((x.size - i + 1) * x**2) - 1,
    )


@_problem(lambda n: 1 - one_to(n) / n, n=50)
def variably_dimensioned(x: Array) -> Sequence[Array]:
    weighted = jnp.sum(index(x) * (x - 1))
    return x - 1, weighted, weighted**2


@_problem(lambda n: np.full(n, 1 / n), n=50)
def trigonometric(x: Array) -> Sequence[Array]:
    versine = 1 - cos(x)
    return [jnp.sum(versine) + index(x) * versine - sin(x)]


@_problem((0.5,), n=10)
def brown_almost_linear(x: Array) -> Sequence[Array]:
    return x[:-1] + jnp.sum(x) - (x.size + 1), jnp.prod(x) - 1


@_problem(_parabola_on_grid, n=10)
def discrete_boundary_value(x: Array) -> Sequence[Array]:
    h = 1 / (x.size + 1)
    before, after = neighbours(x)
    return [2 * x - before - after + h**2 * (x + index(x) * h + 1) ** 3 / 2]


@_problem(_parabola_on_grid, n=100)
def discrete_integral_equation(x: Array) -> Sequence[Array]:
    h = 1 / (x.size + 1)
    t = index(x) * h
    cubes = (x + t + 1) ** 3
    up_to = jnp.cumsum(t * cubes)
    _, beyond = neighbours(lax.cumsum((1 - t) * cubes, reverse=True))
    return [x + h / 2 * ((1 - t) * up_to + t * beyond)]


@_problem((-1,), n=100)
def broyden_tridiagonal_mgh(x: Array) -> Sequence[Array]:
    before, after = neighbours(x)
    return [(3 - 2 * x) * x - before - 2 * after + 1]


@_problem((-1,), n=50)
def broyden_banded(x: Array) -> Sequence[Array]:
    terms = jnp.pad(x * (1 + x), (5, 1))
    band = sum(terms[shift : shift + x.size] for shift in (0, 1, 2, 3, 4, 6))
    return [x * (2 + 5 * x**2) + 1 - band]


@_problem((1,), n=50)
def linear_full_rank(x: Array) -> Sequence[Array]:
    return [x - 2 * jnp.sum(x) / x.size - 1]


@_problem((1,), lambda n: n * (n - 1) / (4 * n + 2), n=10)
def linear_rank_1(x: Array) -> Sequence[Array]:
    i = index(x)
    return [i * jnp.sum(i * x) - 1]


@_problem((1,), lambda n: (n**2 + 3 * n - 6) / (4 * n - 6), n=4, sizes=(3, MAX_SIZE))
def linear_rank_1_zero(x: Array) -> Sequence[Array]:
    i = index(x)[1:-1]
    return -jnp.ones(2, x.dtype), (i - 1) * jnp.sum(i * x[1:-1]) - 1


_CHEBYQUAD_MINIMA = {**dict.fromkeys(range(1, 10), 0.0), 8: 3.51687e-3}


# Its cost is quadratic in n by definition, hence the limit on size.
@_problem(lambda n: one_to(n) / (n + 1), _CHEBYQUAD_MINIMA.get, n=8, sizes=(1, 10_000))
def chebyquad(x: Array) -> Sequence[Array]:
    z = 2 * x - 1

    def raise_degree(pair: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        lower, current = pair
        return (current, 2 * z * current - lower), jnp.mean(current)

    _, means = lax.scan(raise_degree, (jnp.ones_like(z), z), length=x.size)
    integrals = [0 if i % 2 else -1 / (i**2 - 1) for i in range(1, x.size + 1)]
    return [means - jnp.asarray(integrals, x.dtype)]
