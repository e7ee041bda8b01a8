"""Four problems as users would write them, solved by jaxcg and by each peer."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from benchmarks import _common
from benchmarks._solvers import DEFAULT, HZ, PEERS
from jaxcg import benchmark
from jaxcg.problems import Problem


def classifier(features: int = 50) -> Problem:
    """Regularised logistic regression on features whose scales span three decades."""
    rng, scales = np.random.default_rng(0), np.logspace(-1, 2, features)
    standard = rng.normal(size=(40 * features, features))
    labels = np.sign(standard @ rng.normal(size=features) + 2 * rng.normal(size=len(standard)))
    inputs = scales * (standard + 0.5)

    def loss(w: Array) -> Array:
        margins = labels * (inputs @ w[1:] + w[0])
        return jnp.mean(jnp.logaddexp(0, -margins)) + 1e-4 * jnp.sum(w[1:] ** 2)

    return Problem("classifier", loss, jnp.zeros(features + 1))


def restoration(side: int = 128) -> Problem:
    """Deblurring a noisy picture under a smoothed total variation."""
    u, v = np.mgrid[:side, :side] / side
    picture = (np.hypot(u - 0.4, v - 0.4) < 0.25) + 0.5 * ((u > 0.55) & (v > 0.5))

    def blur(image: Array) -> Array:
        for axis in (0, 1):
            image = (jnp.roll(image, 1, axis) + image + jnp.roll(image, -1, axis)) / 3
        return image

    seen = blur(picture) + 0.05 * np.random.default_rng(0).normal(size=picture.shape)

    def cost(x: Array) -> Array:
        image = x.reshape(side, side)
        squares = sum((jnp.roll(image, 1, axis) - image) ** 2 for axis in (0, 1))
        return jnp.sum((blur(image) - seen) ** 2) / 2 + 0.02 * jnp.sum(jnp.sqrt(squares + 1e-4))

    return Problem("restoration", cost, seen.ravel())


def minimal_surface(side: int = 128) -> Problem:
    """The area of a soap film over a square with a wavy rim, in units of one cell."""
    u, v = np.mgrid[: side + 2, : side + 2] / (side + 1)
    rim = side / 4 * (np.sin(2 * np.pi * u) + np.cos(3 * np.pi * v))
    rim[1:-1, 1:-1] = 0

    def area(x: Array) -> Array:
        height = rim + jnp.pad(x.reshape(side, side), 1)
        across, along = jnp.diff(height, axis=0), jnp.diff(height, axis=1)
        lower = jnp.sqrt(1 + across[:, :-1] ** 2 + along[:-1] ** 2)
        upper = jnp.sqrt(1 + across[:, 1:] ** 2 + along[1:] ** 2)
        return jnp.sum(lower + upper) / 2

    return Problem("surface", area, jnp.zeros(side * side))


def particles(side: int = 5) -> Problem:
    """A Lennard-Jones cluster relaxing from a shaken cube."""
    cube = 1.1 * np.mgrid[:side, :side, :side].reshape(3, -1).T
    itself = np.eye(len(cube))

    def energy(x: Array) -> Array:
        positions = x.reshape(-1, 3)
        squares = jnp.sum((positions[:, None] - positions[None]) ** 2, axis=-1) + itself
        return 2 * jnp.sum((1 - itself) * (squares**-6 - squares**-3))

    shaken = cube + 0.05 * np.random.default_rng(0).normal(size=cube.shape)
    return Problem("particles", energy, jnp.asarray(shaken.ravel()))


def main() -> None:
    """Print each solver's time, relative to that of jaxcg's default, and its evaluations."""
    parser = _common.parser(__doc__)
    _common.add_peers_flag(parser, PEERS)
    options = parser.parse_args()
    folder = _common.begin(options)
    makers = (classifier, restoration, minimal_surface, particles)
    cases = [make(3) if options.quick else make() for make in makers]
    solvers = {"jaxcg": DEFAULT, "jaxcg hz": HZ, **{name: PEERS[name] for name in options.peers}}
    if options.quick:
        solvers = {"SciPy CG": PEERS["SciPy CG"]}
    _common.time_table(benchmark.run(solvers, cases, path=folder / "applications.jsonl"))


if __name__ == "__main__":
    main()
