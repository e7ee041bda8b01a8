"""The 86 large problems, from Andrei's collection (2008). docs/problems.md gives the sources."""

from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.numpy import cos, exp, sin

from jaxcg.problems._definition import (
    Definition,
    Minimum,
    Objective,
    Start,
    blocks,
    index,
    neighbours,
    one_to,
)

DEFINITIONS: dict[str, Definition] = {}


def _define(fun: Objective, start: Start, minimum: Minimum, multiple_of: int) -> Definition:
    return Definition(fun, start, minimum, default_size=1000, smallest=6, multiple_of=multiple_of)


def _problem(
    start: Start, minimum: Minimum = None, multiple_of: int = 1
) -> Callable[[Objective], Objective]:
    def register(fun: Objective) -> Objective:
        DEFINITIONS[fun.__name__] = _define(fun, start, minimum, multiple_of)
        return fun

    return register


def _exponential_minimum(weights: np.ndarray) -> float:
    """The least value of the sum of exp(x) - weights * x."""
    return np.sum(weights * (1 - np.log(weights)))


@_problem(start=(0.5, -2), minimum=0, multiple_of=2)
def ext_freudenstein_roth(x: Array) -> Array:
    a, b = blocks(x, 2)
    first = -13 + a + ((5 - b) * b - 2) * b
    second = -29 + a + ((b + 1) * b - 14) * b
    return jnp.sum(first**2 + second**2)


@_problem(start=(0.2,), minimum=0)
def ext_trigonometric(x: Array) -> Array:
    versine = 1 - cos(x)
    return jnp.sum((jnp.sum(versine) + index(x) * versine - sin(x)) ** 2)


@_problem(start=(-1.2, 1), minimum=0, multiple_of=2)
def ext_rosenbrock(x: Array) -> Array:
    a, b = blocks(x, 2)
    return jnp.sum(100 * (b - a**2) ** 2 + (1 - a) ** 2)


@_problem(start=(-1.2, 1), minimum=0)
def gen_rosenbrock(x: Array) -> Array:
    a, b = x[:-1], x[1:]
    return jnp.sum(100 * (b - a**2) ** 2 + (1 - a) ** 2)


@_problem(start=(-1.2, 1), minimum=0, multiple_of=2)
def ext_white_holst(x: Array) -> Array:
    a, b = blocks(x, 2)
    return jnp.sum(100 * (b - a**3) ** 2 + (1 - a) ** 2)


@_problem(start=(1, 0.8), minimum=0, multiple_of=2)
def ext_beale(x: Array) -> Array:
    a, b = blocks(x, 2)
    return jnp.sum(
        (1.5 - a * (1 - b)) ** 2 + (2.25 - a * (1 - b**2)) ** 2 + (2.625 - a * (1 - b**3)) ** 2
    )


@_problem(start=one_to)
def ext_penalty(x: Array) -> Array:
    return jnp.sum((x[:-1] - 1) ** 2) + (jnp.sum(x**2) - 0.25) ** 2


@_problem(start=(0.5,), minimum=0)
def perturbed_quadratic(x: Array) -> Array:
    return jnp.sum(index(x) * x**2) + jnp.sum(x) ** 2 / 100


@_problem(start=(1,), minimum=lambda n: n * (n + 1) / 20)
def raydan1(x: Array) -> Array:
    return jnp.sum(index(x) / 10 * (exp(x) - x))


@_problem(start=(1,), minimum=lambda n: n)
def raydan2(x: Array) -> Array:
    return jnp.sum(exp(x) - x)


@_problem(start=lambda n: np.full(n, 1 / n), minimum=lambda n: _exponential_minimum(one_to(n)))
def diagonal1(x: Array) -> Array:
    return jnp.sum(exp(x) - index(x) * x)


@_problem(start=lambda n: 1 / one_to(n), minimum=lambda n: _exponential_minimum(1 / one_to(n)))
def diagonal2(x: Array) -> Array:
    return jnp.sum(exp(x) - x / index(x))


@_problem(start=(1,))
def diagonal3(x: Array) -> Array:
    return jnp.sum(exp(x) - index(x) * sin(x))


@_problem(start=(1,), minimum=lambda n: _exponential_minimum(np.sqrt(one_to(n))))
def hager(x: Array) -> Array:
    return jnp.sum(exp(x) - jnp.sqrt(index(x)) * x)


@_problem(start=(2,))
def gen_tridiagonal1(x: Array) -> Array:
    a, b = x[:-1], x[1:]
    return jnp.sum((a + b - 3) ** 2 + (a - b + 1) ** 4)


@_problem(start=(2,), minimum=0, multiple_of=2)
def ext_tridiagonal1(x: Array) -> Array:
    a, b = blocks(x, 2)
    return jnp.sum((a + b - 3) ** 2 + (a - b + 1) ** 4)


@_problem(start=(0.1,), minimum=lambda n: n * np.sqrt(2) * np.exp(-0.1), multiple_of=2)
def ext_tet(x: Array) -> Array:
    a, b = blocks(x, 2)
    return jnp.sum(exp(a + 3 * b - 0.1) + exp(a - 3 * b - 0.1) + exp(-a - 0.1))


@_problem(start=(-1,))
def gen_tridiagonal2(x: Array) -> Array:
    before, after = neighbours(x)
    return jnp.sum(((5 - 3 * x - x**2) * x - before - 3 * after + 1) ** 2)


@_problem(start=(1,), minimum=0, multiple_of=2)
def diagonal4(x: Array) -> Array:
    a, b = blocks(x, 2)
    return jnp.sum(a**2 + 100 * b**2) / 2


@_problem(start=(1.1,), minimum=lambda n: n * np.log(2))
def diagonal5(x: Array) -> Array:
    return jnp.sum(jnp.logaddexp(x, -x))


@_problem(start=(1,), minimum=0, multiple_of=2)
def ext_himmelblau(x: Array) -> Array:
    a, b = blocks(x, 2)
    return jnp.sum((a**2 + b - 11) ** 2 + (a + b**2 - 7) ** 2)


@_problem(start=(-1.2, 1), minimum=0)
def gen_white_holst(x: Array) -> Array:
    a, b = x[:-1], x[1:]
    return jnp.sum(100 * (b - a**3) ** 2 + (1 - a) ** 2)


@_problem(start=(3, 0.1), minimum=lambda n: n - 1)
def gen_psc1(x: Array) -> Array:
    a, b = x[:-1], x[1:]
    return jnp.sum((a**2 + b**2 + a * b) ** 2 + sin(a) ** 2 + cos(a) ** 2)


@_problem(start=(3, 0.1), minimum=lambda n: 0.773199 * n / 2, multiple_of=2)
def ext_psc1(x: Array) -> Array:
    a, b = blocks(x, 2)
    return jnp.sum((a**2 + b**2 + a * b) ** 2 + sin(a) ** 2 + cos(b) ** 2)


@_problem(start=(3, -1, 0, 1), minimum=0, multiple_of=4)
def ext_powell(x: Array) -> Array:
    a, b, c, d = blocks(x, 4)
    return jnp.sum((a + 10 * b) ** 2 + 5 * (c - d) ** 2 + (b - 2 * c) ** 4 + 10 * (a - d) ** 4)


@_problem(start=(0.1,), minimum=0, multiple_of=2)
def ext_bd1(x: Array) -> Array:
    a, b = blocks(x, 2)
    return jnp.sum((a**2 + b**2 - 2) ** 2 + (exp(a - 1) - b) ** 2)


@_problem(start=(1.1, 0.1), minimum=lambda n: -1.000624 * n / 2, multiple_of=2)
def ext_maratos(x: Array) -> Array:
    a, b = blocks(x, 2)
    return jnp.sum(a + 100 * (a**2 + b**2 - 1) ** 2)


@_problem(start=(0, -1), minimum=lambda n: n * (1 + np.log(20)) / 40, multiple_of=2)
def ext_cliff(x: Array) -> Array:
    a, b = blocks(x, 2)
    return jnp.sum(((a - 3) / 100) ** 2 - (a - b) + exp(20 * (a - b)))


@_problem(start=(0.5,), minimum=0)
def perturbed_quadratic_diagonal(x: Array) -> Array:
    return jnp.sum(x) ** 2 + jnp.sum(index(x) / 100 * x**2)


@_problem(start=(-3, -1), minimum=0, multiple_of=4)
def ext_wood(x: Array) -> Array:
    a, b, c, d = blocks(x, 4)
    valleys = 100 * (a**2 - b) ** 2 + (a - 1) ** 2 + 90 * (c**2 - d) ** 2 + (1 - c) ** 2
    return jnp.sum(valleys + 10.1 * ((b - 1) ** 2 + (d - 1) ** 2) + 19.8 * (b - 1) * (d - 1))


@_problem(start=(0,), minimum=0, multiple_of=2)
def ext_hiebert(x: Array) -> Array:
    a, b = blocks(x, 2)
    return jnp.sum((a - 10) ** 2 + (a * b - 50000) ** 2)


@_problem(start=(1,), minimum=lambda n: -0.5 / n)
def quadratic_qf1(x: Array) -> Array:
    return jnp.sum(index(x) * x**2) / 2 - x[-1]


@_problem(start=(1,), minimum=lambda n: 4 * n - 10 + 6.25 / n)
def ext_qp1(x: Array) -> Array:
    return jnp.sum((x[:-1] ** 2 - 2) ** 2) + (jnp.sum(x**2) - 0.5) ** 2


@_problem(start=(1,), minimum=0)
def ext_qp2(x: Array) -> Array:
    return jnp.sum((x[:-1] ** 2 - sin(x[:-1])) ** 2) + (jnp.sum(x**2) - 100) ** 2


@_problem(start=(0.5,))
def quadratic_qf2(x: Array) -> Array:
    return jnp.sum(index(x) * (x**2 - 1) ** 2) / 2 - x[-1]


@_problem(start=(1.5,), minimum=lambda n: 15.86353 * n / 2, multiple_of=2)
def ext_ep1(x: Array) -> Array:
    a, b = blocks(x, 2)
    return jnp.sum((exp(a - b) - 5) ** 2 + (a - b) ** 2 * (a - b - 11) ** 2)


@_problem(start=(1,))
def ext_tridiagonal2(x: Array) -> Array:
    a, b = x[:-1], x[1:]
    return jnp.sum((a * b - 1) ** 2 + 0.1 * (a + 1) * (b + 1))


@_problem(start=(0,), minimum=0)
def fletchcr(x: Array) -> Array:
    a, b = x[:-1], x[1:]
    return jnp.sum(100 * (b - a + 1 - a**2) ** 2)


@_problem(start=(1,), minimum=0)
def tridia(x: Array) -> Array:
    return (x[0] - 1) ** 2 + jnp.sum(index(x)[1:] * (2 * x[1:] - x[:-1]) ** 2)


@_problem(start=(1,), minimum=lambda n: n * (n - 1) / (4 * n + 2))
def arglinb(x: Array) -> Array:
    i = index(x)
    return jnp.sum((i * jnp.sum(i * x) - 1) ** 2)


@_problem(start=(1,), minimum=0)
def arwhead(x: Array) -> Array:
    return jnp.sum(3 - 4 * x[:-1] + (x[:-1] ** 2 + x[-1] ** 2) ** 2)


@_problem(start=(-1,), minimum=0)
def nondia(x: Array) -> Array:
    return (x[0] - 1) ** 2 + jnp.sum(100 * (x[0] - x[:-1] ** 2) ** 2)


@_problem(start=(1, -1), minimum=0)
def nondquar(x: Array) -> Array:
    return (x[0] - x[1]) ** 2 + jnp.sum((x[:-2] + x[1:-1] + x[-1]) ** 4) + (x[-2] + x[-1]) ** 2


@_problem(start=(3,), minimum=0)
def dqdrtic(x: Array) -> Array:
    return jnp.sum(x[:-2] ** 2 + 100 * x[1:-1] ** 2 + 100 * x[2:] ** 2)


@_problem(start=(1,), minimum=lambda n: 0.5 - n)
def eg2(x: Array) -> Array:
    return jnp.sum(sin(x[0] + x[:-1] ** 2 - 1)) + sin(x[-1] ** 2) / 2


@_problem(start=(-1,), minimum=0)
def broyden_tridiagonal(x: Array) -> Array:
    before, after = neighbours(x)
    residuals = (3 - 2 * x) * x - before - 2 * after + 1
    return (3 * x[0] - 2 * x[0] ** 2) ** 2 + jnp.sum(residuals[1:] ** 2)


@_problem(start=(0.5,), minimum=0)
def almost_perturbed_quadratic(x: Array) -> Array:
    return jnp.sum(index(x) * x**2) + (x[0] + x[-1]) ** 2 / 100


@_problem(start=(0.5,), minimum=0)
def perturbed_tridiagonal_quadratic(x: Array) -> Array:
    return x[0] ** 2 + jnp.sum(index(x)[1:-1] * x[1:-1] ** 2 + (x[:-2] + x[1:-1] + x[2:]) ** 2)


@_problem(start=(4,), minimum=0)
def liarwhd(x: Array) -> Array:
    return jnp.sum(4 * (x**2 - x[0]) ** 2 + (x - 1) ** 2)


@_problem(start=(1,), minimum=0)
def power(x: Array) -> Array:
    return jnp.sum((index(x) * x) ** 2)


@_problem(start=(2,))
def engval1(x: Array) -> Array:
    a, b = x[:-1], x[1:]
    return jnp.sum((a**2 + b**2) ** 2 - 4 * a + 3)


@_problem(start=lambda n: np.minimum(one_to(n), 2), multiple_of=2)
def cragglvy(x: Array) -> Array:
    (a, b), (c, d) = blocks(x[:-2], 2), blocks(x[2:], 2)
    return jnp.sum(
        (exp(a) - b) ** 4 + 100 * (b - c) ** 6 + (jnp.tan(c - d) + c - d) ** 4 + a**8 + (d - 1) ** 2
    )


@_problem(start=(0,))
def edensch(x: Array) -> Array:
    a, b = x[:-1], x[1:]
    return 16 + jnp.sum((a - 2) ** 4 + (a * b - 2 * b) ** 2 + (b + 1) ** 2)


@_problem(start=(1,), minimum=lambda n: (n**2 + 3 * n - 6) / (4 * n - 6))
def arglinc(x: Array) -> Array:
    i = index(x)[1:-1]
    return 2 + jnp.sum(((i - 1) * jnp.sum(i * x[1:-1]) - 1) ** 2)


@_problem(start=(1,))
def bdexp(x: Array) -> Array:
    pair = x[:-2] + x[1:-1]
    return jnp.sum(pair * exp(-x[2:] * pair))


@_problem(start=(3,), minimum=0)
def nonscomp(x: Array) -> Array:
    return (x[0] - 1) ** 2 + jnp.sum(4 * (x[1:] - x[:-1] ** 2) ** 2)


@_problem(start=lambda n: 1 - one_to(n) / n, minimum=0)
def vardim(x: Array) -> Array:
    weighted = jnp.sum(index(x) * (x - 1))
    return jnp.sum((x - 1) ** 2) + weighted**2 + weighted**4


@_problem(start=(2,), minimum=0)
def quartc(x: Array) -> Array:
    return jnp.sum((x - 1) ** 4)


@_problem(start=(0.1,), minimum=0)
def sinquad(x: Array) -> Array:
    first, inner, last = x[0], x[1:-1], x[-1]
    middle = jnp.sum((sin(inner - last) - first**2 + inner**2) ** 2)
    return (first - 1) ** 4 + middle + (last**2 - first**2) ** 2


@_problem(start=(1,), minimum=0, multiple_of=2)
def ext_denschnb(x: Array) -> Array:
    a, b = blocks(x, 2)
    return jnp.sum((a - 2) ** 2 * (1 + b**2) + (b + 1) ** 2)


@_problem(start=(2, 0), minimum=0, multiple_of=2)
def ext_denschnf(x: Array) -> Array:
    a, b = blocks(x, 2)
    return jnp.sum((2 * (a + b) ** 2 + (a - b) ** 2 - 8) ** 2 + (5 * a**2 + (b - 3) ** 2 - 9) ** 2)


@_problem(start=(-1,), minimum=0)
def dixon3dq(x: Array) -> Array:
    return (x[0] - 1) ** 2 + jnp.sum((x[:-1] - x[1:]) ** 2) + (x[-1] - 1) ** 2


@_problem(start=(1,), minimum=lambda n: 1 - n)
def cosine(x: Array) -> Array:
    return jnp.sum(cos(x[:-1] ** 2 - x[1:] / 2))


@_problem(start=(0,), minimum=0)
def biggsb1(x: Array) -> Array:
    return dixon3dq(x)


@_problem(start=(1,), minimum=0)
def gen_quartic(x: Array) -> Array:
    a, b = x[:-1], x[1:]
    return jnp.sum(a**2 + (b + a**2) ** 2)


@_problem(start=(1,))
def diagonal8(x: Array) -> Array:
    return jnp.sum(x * exp(x) - 2 * x - x**2)


@_problem(start=(1,))
def full_hessian_fh3(x: Array) -> Array:
    return jnp.sum(x) ** 2 + diagonal8(x)


@_problem(start=(1,), minimum=lambda n: _exponential_minimum(one_to(n - 1)))
def diagonal9(x: Array) -> Array:
    return diagonal1(x[:-1]) + 10000 * x[-1] ** 2


@_problem(start=(1.5,), minimum=0, multiple_of=2)
def himmelbg(x: Array) -> Array:
    a, b = blocks(x, 2)
    return jnp.sum((2 * a**2 + 3 * b**2) * exp(-a - b))


@_problem(start=(1.5,), multiple_of=2)
def himmelh(x: Array) -> Array:
    a, b = blocks(x, 2)
    return jnp.sum(-3 * a - 2 * b + 2 + a**3 + b**2)


@_problem(start=(1,))
def bdqrtic(x: Array) -> Array:
    q = x**2
    weighted = q[:-4] + 2 * q[1:-3] + 3 * q[2:-2] + 4 * q[3:-1] + 5 * q[-1]
    return jnp.sum((3 - 4 * x[:-4]) ** 2 + weighted**2)


@_problem(start=(0.5,), minimum=0)
def partial_perturbed_quadratic(x: Array) -> Array:
    return x[0] ** 2 + jnp.sum(index(x) * x**2 + jnp.cumsum(x) ** 2 / 100)


@_problem(start=(1,), minimum=0)
def staircase1(x: Array) -> Array:
    return jnp.sum(jnp.cumsum(x) ** 2)


@_problem(start=(1,))
def diagonal7(x: Array) -> Array:
    return jnp.sum(exp(x) - 2 * x - x**2)


def _dixmaan(x: Array, beta: float, gamma: float, k: int) -> Array:
    weights = (index(x) / x.size) ** k
    # Thirds by reshaping: with long offset slices, JAX 0.10.2 on CPU reads outside the buffer.
    thirds = x.reshape(3, -1)
    return (
        1
        + jnp.sum(weights * x**2)
        + beta * jnp.sum(x[:-1] ** 2 * (x[1:] + x[1:] ** 2) ** 2)
        + gamma * jnp.sum(thirds[:2] ** 2 * thirds[1:] ** 4)
        + gamma * jnp.sum(weights.reshape(3, -1)[0] * thirds[0] * thirds[2])
    )


_DIXMAAN_BETA_GAMMA = ((0, 0.125), (0.0625, 0.0625), (0.125, 0.125), (0.26, 0.26))

DEFINITIONS.update(
    (f"dixmaan{letter}", _define(partial(_dixmaan, beta=beta, gamma=gamma, k=k), (2,), 1, 3))
    for k, letters in enumerate(("abcd", "efgh", "ijkl"))
    for letter, (beta, gamma) in zip(letters, _DIXMAAN_BETA_GAMMA, strict=True)
)
