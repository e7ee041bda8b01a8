"""Problems on manifolds whose least values are known."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import linalg

from jaxcg.manifolds import Grassmann, Manifold, Sphere, Stiefel


class Problem(NamedTuple):
    """`peer` names the same manifold in Pymanopt."""

    fun: Callable[[Array], Array]
    x0: np.ndarray
    manifold: Manifold
    peer: str
    least: float


def _hermitian(rng: np.random.Generator, n: int, is_complex: bool = False) -> np.ndarray:
    matrix = rng.normal(size=(n, n)) + (1j * rng.normal(size=(n, n)) if is_complex else 0)
    return (matrix + matrix.conj().T) / (2 * n) ** 0.5


def _frame(rng: np.random.Generator, *shape: int) -> np.ndarray:
    return np.linalg.qr(rng.normal(size=shape))[0]


def eigenvector(rng: np.random.Generator) -> Problem:
    """The lowest of a dense matrix."""
    matrix = _hermitian(rng, 200)
    start, least = _frame(rng, 200, 1)[:, 0], np.linalg.eigvalsh(matrix)[0]
    return Problem(lambda x: x @ (matrix @ x), start, Sphere(), "Sphere", least)


def ground_state(rng: np.random.Generator) -> Problem:
    """Of a chain of 10000 sites with one deep well."""
    wells = 2 + rng.random(10_000) - np.exp(-(((np.arange(10_000) - 5000) / 30) ** 2))
    (least,) = linalg.eigvalsh_tridiagonal(wells, -np.ones(9999), "i", (0, 0))

    def energy(x: Array) -> Array:
        return jnp.sum(wells * x**2) - 2 * jnp.sum(x[1:] * x[:-1])

    return Problem(energy, np.full(10_000, 0.01), Sphere(), "Sphere", least)


def complex_eigenspace(rng: np.random.Generator) -> Problem:
    """The four lowest states of a Hermitian matrix."""
    matrix = _hermitian(rng, 60, is_complex=True)
    start, least = _frame(rng, 60, 4) + 0j, np.linalg.eigvalsh(matrix)[:4].sum()
    return Problem(
        lambda x: jnp.vdot(x, matrix @ x).real, start, Grassmann(), "ComplexGrassmann", least
    )


def brockett(rng: np.random.Generator) -> Problem:
    """Five eigenvectors, each in its place."""
    matrix, weights = _hermitian(rng, 60), np.arange(5.0, 0, -1)
    start, least = _frame(rng, 60, 5), np.linalg.eigvalsh(matrix)[:5] @ weights
    return Problem(
        lambda x: jnp.sum(x * (matrix @ x), 0) @ weights, start, Stiefel(), "Stiefel", least
    )


def procrustes(rng: np.random.Generator) -> Problem:
    """The frame nearest to a given matrix."""
    target = rng.normal(size=(30, 8)) * np.logspace(0, 1, 8)[None, :]
    least = np.sum(target**2) + 8 - 2 * np.linalg.svd(target)[1].sum()
    return Problem(
        lambda x: jnp.sum((x - target) ** 2), _frame(rng, 30, 8), Stiefel(), "Stiefel", least
    )


def coulomb(points: Array) -> Array:
    """The energy of unit charges, one in each column."""
    apart = 1 - jnp.eye(points.shape[1])
    squares = jnp.sum((points[:, :, None] - points[:, None, :]) ** 2, 0)
    return jnp.sum(apart / jnp.sqrt(squares + 1 - apart)) / 2


def charges(rng: np.random.Generator) -> Problem:
    """Twelve on a sphere, which form an icosahedron."""
    golden, start = (1 + 5**0.5) / 2, rng.normal(size=(3, 12))
    edge = 2 / (1 + golden**2) ** 0.5
    least = 30 / edge + 30 / (edge * golden) + 6 / 2
    return Problem(coulomb, start / np.linalg.norm(start, axis=0), Sphere(0), "Oblique", least)


def spins(rng: np.random.Generator) -> Problem:
    """An open chain of 100 with random bonds, which aligns or opposes each neighbour."""
    bonds, start = rng.choice([-1, 1], 99) * rng.uniform(0.5, 1.5, 99), rng.normal(size=(3, 100))

    def energy(s: Array) -> Array:
        return -jnp.sum(s[:, 1:] * s[:, :-1], 0) @ bonds

    start /= np.linalg.norm(start, axis=0)
    return Problem(energy, start, Sphere(0), "Oblique", -np.abs(bonds).sum())


MODELS: tuple[Callable[[Any], Problem], ...] = (
    *(eigenvector, ground_state, complex_eigenspace, brockett, procrustes, charges, spins),
)
