"""Objectives that several tests share, so that they also share compiled programs."""

import jax.numpy as jnp
import numpy as np

ROSENBROCK_START = np.array([-1.2, 1.0])


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def diagonal_quadratic(x, weights):
    return jnp.sum(weights * (x - 1) ** 2) / 2


def bumpy(x):
    """Convex, coupled and far from quadratic."""
    weights = jnp.arange(1, x.size + 1, dtype=x.dtype)
    return jnp.sum(weights * (jnp.exp(x) - x)) / 4 + jnp.sum((x[1:] - x[:-1] - 0.5) ** 4)


BUMPY_START = np.cos(np.arange(12.0))


def logistic_data(dtype, samples=500, features=10):
    rng = np.random.default_rng(0)
    inputs = rng.normal(size=(samples, features))
    labels = np.sign(inputs @ rng.normal(size=features) + rng.normal(size=samples))
    return inputs.astype(dtype), labels.astype(dtype)


def logistic(w, inputs, labels):
    return jnp.mean(jnp.logaddexp(0, -labels * (inputs @ w))) + 1e-3 * jnp.sum(w**2)


def separable(x, centre):
    return jnp.sum((1 + centre**2) * jnp.cosh(x - centre))
