"""Objectives that several tests share, so that they also share compiled programs."""

import contextlib

import jax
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


@contextlib.contextmanager
def compilations():
    """A list that gains an entry whenever XLA compiles something."""
    found, listening = [], True

    def listen(event, seconds, **_):
        if listening and event.endswith("backend_compile_duration"):
            found.append(seconds)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield found
    listening = False


class Counted:
    """A plain Python objective that keeps the points at which it is called."""

    def __init__(self, function):
        self.function, self.points = function, []

    def __call__(self, x, *args):
        self.points.append(x.copy())
        return self.function(x, *args)
