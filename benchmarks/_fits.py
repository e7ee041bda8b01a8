"""Statistical fits as people write them, on generated data, in the precision that JAX is set to."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg.problems import Problem

Model = tuple[Callable[[Array], Array], np.ndarray]


def _arrays(*arrays: np.ndarray) -> list[Array]:
    """Rounded to float32, so that both precisions fit the same data."""
    return [jnp.asarray(np.float32(array), float) for array in arrays]


def summed_logistic(rng: np.random.Generator) -> Model:
    """A likelihood summed over 50000 rows."""
    rows = rng.normal(size=(50_000, 20))
    rows, labels = _arrays(rows, np.sign(rows @ rng.normal(size=20) + rng.logistic(size=50_000)))
    return lambda w: jnp.sum(jnp.logaddexp(0, -labels * (rows @ w))) + w @ w / 2, np.zeros(20)


def unscaled_logistic(rng: np.random.Generator) -> Model:
    """An averaged likelihood, on features that are not centred and span three decades."""
    standard = rng.normal(size=(2000, 12))
    labels = np.sign(standard @ rng.normal(size=12) + 2 * rng.logistic(size=2000))
    rows, labels = _arrays((standard + 1) * np.logspace(-1, 2, 12), labels)
    return lambda w: jnp.mean(jnp.logaddexp(0, -labels * (rows @ w[1:] + w[0]))), np.zeros(13)


def poisson(rng: np.random.Generator) -> Model:
    """Counts on correlated features, summed."""
    rows = 0.3 * (rng.normal(size=(5000, 30)) + rng.normal(size=(5000, 1)))
    rows, counts = _arrays(rows, rng.poisson(np.exp(1 + rows @ rng.normal(size=30) / 3)))

    def loss(w: Array) -> Array:
        rate = rows @ w[1:] + w[0]
        return jnp.sum(jnp.exp(rate) - counts * rate)

    return loss, np.zeros(31)


def softmax(rng: np.random.Generator) -> Model:
    """Ten classes of 64 correlated features, averaged."""
    rows = rng.normal(size=(1500, 64)) @ (rng.normal(size=(64, 64)) / 8)
    labels = np.argmax(rows @ rng.normal(size=(64, 10)) / 2 + rng.gumbel(size=(1500, 10)), 1)
    rows, one_hot = _arrays(rows, np.eye(10)[labels])

    def loss(w: Array) -> Array:
        scores = jax.nn.log_softmax(rows @ w.reshape(64, 10))
        return -jnp.sum(one_hot * scores) / 1500 + 5e-4 * w @ w

    return loss, np.zeros(640)


def gaussian_process(rng: np.random.Generator) -> Model:
    """The marginal likelihood of 150 points, by amplitude, length and noise."""
    at = rng.uniform(0, 10, 150)
    squares, y = _arrays((at[:, None] - at) ** 2, np.sin(at) + 0.2 * rng.normal(size=150))

    def loss(logs: Array) -> Array:
        amplitude, length, noise = jnp.exp(logs)
        kernel = amplitude * jnp.exp(-squares / (2 * length**2)) + (noise + 1e-4) * jnp.eye(150)
        root = jnp.linalg.cholesky(kernel)
        return y @ jax.scipy.linalg.cho_solve((root, True), y) / 2 + jnp.sum(
            jnp.log(jnp.diag(root))
        )

    return loss, np.zeros(3)


def curve(rng: np.random.Generator) -> Model:
    """A peak on a decaying background, in the units of the measurement."""

    def model(p: Array, t: Array) -> Array:
        return p[0] * jnp.exp(-p[1] * t) + p[2] * jnp.exp(-(((t - p[3]) / p[4]) ** 2))

    t = np.linspace(0, 250, 250)
    t, y = _arrays(
        t, np.asarray(model(np.array([100, 0.01, 70, 110, 20]), t)) + 2.5 * rng.normal(size=250)
    )
    return lambda p: jnp.sum((model(p, t) - y) ** 2), np.array([80, 0.02, 50, 100, 30])


def mixture(rng: np.random.Generator) -> Model:
    """Three normal components, summed."""
    (y,) = _arrays(
        np.concatenate(
            [rng.normal(m, s, k) for m, s, k in [(-3, 1, 900), (0, 0.5, 500), (4, 2, 600)]]
        )
    )

    def loss(p: Array) -> Array:
        logits, means, logs = p.reshape(3, 3)
        terms = jax.scipy.stats.norm.logpdf(y[:, None], means, jnp.exp(logs))
        return -jnp.sum(jax.nn.logsumexp(terms + jax.nn.log_softmax(logits), 1))

    return loss, np.array([0, 0, 0, -2, 0.5, 3, 0, 0, 0])


def factorisation(rng: np.random.Generator) -> Model:
    """A 60 by 40 matrix of rank 4, of which half is seen."""
    whole = rng.normal(size=(60, 4)) @ rng.normal(size=(4, 40)) + 0.1 * rng.normal(size=(60, 40))
    whole, seen = _arrays(whole, rng.random((60, 40)) < 0.5)

    def loss(p: Array) -> Array:
        factors = p.reshape(100, 4)
        return jnp.sum(seen * (factors[:60] @ factors[60:].T - whole) ** 2) + 0.5 * p @ p

    return loss, 0.1 * rng.normal(size=400)


def network(rng: np.random.Generator) -> Model:
    """One hidden layer of six units, with weight decay."""
    rows = rng.normal(size=(400, 4))
    rows, y = _arrays(
        rows, np.tanh(rows @ rng.normal(size=(4, 2))) @ [1, -1] + 0.1 * rng.normal(size=400)
    )

    def loss(p: Array) -> Array:
        layers = p[1:].reshape(6, 6)
        outputs = jnp.tanh(rows @ layers[:4] + layers[4]) @ layers[5] + p[0]
        return jnp.mean((outputs - y) ** 2) + 1e-3 * p @ p

    return loss, 0.3 * rng.normal(size=37)


def random_effects(rng: np.random.Generator) -> Model:
    """Robust regression with 150 groups of very different sizes, summed."""
    groups = rng.choice(150, 4000, p=(sizes := 1 / np.arange(1, 151)) / sizes.sum())
    rows = rng.normal(size=(4000, 5))
    rows, y = _arrays(
        rows, rows @ rng.normal(size=5) + rng.normal(size=150)[groups] + rng.standard_t(4, 4000)
    )

    def loss(p: Array) -> Array:
        residuals = y - rows @ p[:5] - p[5:][groups]
        return 2.5 * jnp.sum(jnp.log1p(residuals**2 / 4)) + p[5:] @ p[5:] / 2

    return loss, np.zeros(155)


MODELS = (
    *(summed_logistic, unscaled_logistic, poisson, softmax, gaussian_process),
    *(curve, mixture, factorisation, network, random_effects),
)


def problem(model: Callable[[np.random.Generator], Model], seed: int = 0) -> Problem:
    """One fit."""
    fun, x0 = model(np.random.default_rng(seed))
    return Problem(model.__name__, fun, *_arrays(x0))


def badly_scaled(given: Problem) -> Problem:
    """The same problem with its unknowns in units that span six orders of magnitude."""
    units = np.random.default_rng(given.n).permutation(np.logspace(-3, 3, given.n))
    return Problem(f"{given.name}, rescaled", lambda x: given.fun(x / units), given.x0 * units)
