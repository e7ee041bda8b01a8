"""All that several test files share. No test file imports another."""

import contextlib
import functools
import os
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from numpy.linalg import norm

import jaxcg

ROOT = Path(__file__).parents[1]
DATA = ROOT / "tests" / "data"
# For a test of what jaxcg does in one way on one device, and in another on several.
DEVICES = [1, pytest.param(4, marks=pytest.mark.four_devices)]

# Objectives. Tests that share one also share its compiled programs.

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


TIMES = np.arange(500, 4001, 500, dtype="float32")


def sigmoid_misfit(p, m=jnp):
    def model(a, b):
        return (1 + m.tanh(b * (TIMES - a) / 2)) / 2

    return m.sum((model(p[0], p[1]) - model(2200, 1 / 600).astype(p.dtype)) ** 2)


def recedes(p):
    t = jnp.arange(1, 21, dtype=p.dtype) / 10
    return jnp.sum(((1 + t * jnp.exp(p[1] - p[0])) ** -jnp.exp(p[0]) - jnp.exp(-(t**1.2))) ** 2)


PAIRS = {
    "saddle": lambda p: p[0] ** 2 + (p[1] ** 2 - 1) ** 2,
    "maximum": lambda p: jnp.sum(jnp.cos(p)),
    "cancelling": lambda p: jnp.sum(50 * (p - jnp.log(p) - 1)),
    "plateau": sigmoid_misfit,
    "steps": lambda p: jnp.sum((jnp.floor(p) - 3) ** 2),
    "hinge": lambda p: jnp.sum(jnp.maximum(1 - p, 0) ** 2),
    "quartic": lambda p: jnp.sum(p**4),
    "product": lambda p: (p[0] * p[1] - 3) ** 2 + 1,
    "infinity": recedes,
}


def one_of_pairs(p, number):
    """Objectives of two unknowns in one program, to spare compiling each."""
    return jax.lax.switch(number, list(PAIRS.values()), p)


def one_of_several(x, which):
    """Scalar objectives in one program, to spare compiling each."""
    return jax.lax.switch(which, list(SCALAR.values()), x)


SCALAR = {
    "equal gradients": lambda x: 100 - x + jnp.exp(x - 100),
    "kink": jnp.abs,
    "near kink": lambda x: jnp.abs(x) ** 1.05,
    "hole": lambda a: jnp.where(a <= 1, 4 - 3 * a, jnp.where(a < 3, jnp.nan, a - 2)),
    "square": lambda x: x**2,
    "logarithm": jnp.log,
    "slope": lambda x: -x,
    "cap": lambda x: -x * x,
    "cliff": lambda x: -jnp.exp(x),
    "huge gradient": lambda x: jnp.cosh(x),
    "ignores x": lambda x: jnp.ones_like(x),
}


def transformed(x, scale, unit, offset):
    return scale * rosenbrock(x / unit) + offset


INPUTS = np.linspace(-2, 2, 32, dtype="float32")[:, None]


def misfit(predictions):
    return jnp.mean((predictions - np.sin(2 * INPUTS)) ** 2)


def flax_model(last_layer="output"):
    from flax import linen as nn  # It is slow to import, and few tests need it.

    class Network(nn.Module):
        last_layer: str

        @nn.compact
        def __call__(self, inputs):
            return nn.Dense(1, name=self.last_layer)(jnp.tanh(nn.Dense(8)(inputs)))

    network = Network(last_layer)
    return network.init(jax.random.key(0), INPUTS), lambda p: misfit(network.apply(p, INPUTS))


# Independent answers.


def minimiser(bounds=None):
    return scipy.optimize.minimize(evaluate, BUMPY_START, jac=True, bounds=bounds, tol=1e-14).x


def random_step(seed, scale=1.0):
    """The seven arguments after an arbitrary step along a descent direction."""
    rng = np.random.default_rng(seed)
    g, h, d = scale * rng.normal(size=(3, 5))
    d = -np.sign(h @ d) * d
    s = rng.uniform(0.1, 2) * d
    f_new, f_old = scale**2 * rng.normal(size=2)
    return g, h, s, g - h, d, f_new, f_old


def in_numpy(g, h, s, y, d, f_new, f_old):
    eta = 2 * (f_old - f_new) + (g + h) @ s
    fr, prp, hs, dy = g @ g / (h @ h), g @ y / (h @ h), g @ y / (d @ y), g @ g / (d @ y)
    cd, ls, along = g @ g / -(h @ d), g @ y / -(h @ d), g @ d / (d @ d)
    floor, z = -1 / (norm(d) * min(0.01, norm(h))), y @ s + eta
    dk = hs - y @ y / (s @ y) * (g @ s) / (d @ y)
    gamma = ((d @ h) * (y @ g) + (g @ g) * (d @ y)) / ((d @ y) * (g @ h))
    gamma = gamma if 0 <= gamma <= 1 else 1
    cross = (y @ g) * (y @ d) - (g @ g) * (h @ h)

    def n(y):
        return g @ y / (d @ y) - 2 * (y @ y) * (g @ d) / (d @ y) ** 2

    def blend(first, theta):
        return first + np.clip(theta, 0, 1) * (dy - first)

    modified = (eta / (s @ s) - 1) * (s @ g) - eta * (y @ g) / (y @ s)
    return {
        "fr": fr,
        "prp": prp,
        "prp+": max(prp, 0),
        "hs": hs,
        "hs+": max(hs, 0),
        "dy": dy,
        "cd": cd,
        "ls": ls,
        "hdy": max(-dy / 19, min(hs, dy)),
        "hdyz": max(0, min(hs, dy)),
        "gn": max(-fr, min(prp, fr)),
        "hus": max(0, min(prp, fr)),
        "tas": prp if 0 <= prp <= fr else fr,
        "ls-cd": max(0, min(ls, cd)),
        "dl": hs - 0.1 * (g @ s) / (d @ y),
        "dl+": max(hs, 0) - 0.1 * (g @ s) / (d @ y),
        "hz": max(n(y), floor),
        "dk": dk,
        "dk+": max(dk, 0.5 * along),
        "hybrid": blend(hs, -(s @ g) / (h @ g)),
        "hybridm": blend(hs, modified / ((h @ g) * (1 + eta / (y @ s)))),
        "hybridm+": norm(s) / norm(d) * (max(y @ g / z, 0) - (1 - eta / (s @ s)) * (s @ g) / z),
        "ccomb": blend(prp, (y @ g) * (y @ d - h @ h) / cross),
        "ndomb": blend(prp, ((y @ g - s @ g) * (h @ h) - (y @ g) * (y @ d)) / -cross),
        "ncg": max(n(y + eta * s / (s @ s)), floor),
        "nk1": gamma * ls + (1 - gamma) * cd,
        "mhs": n(y) - along,
        "mhs+": max(n(y) - along, 0.7 * along),
        "mhs-lsq": max(n(y) + along, 0.7 * along),
    }


def bfgs(matrix, s, y):
    left = np.eye(s.size) - np.outer(s, y) / (s @ y)
    return left @ matrix @ left.T + np.outer(s, s) / (s @ y)


def broyden(matrix, s, y):
    """As Urbán, Stefanou and Pons print it, with b from a linear solve."""
    hy, sy = matrix @ y, s @ y
    b, h = s @ np.linalg.solve(matrix, s) / sy, y @ hy / sy
    a = b * h - 1
    rho = min(1, h * (1 - np.sqrt(abs(a) / (1 + a))))
    theta = max((rho - 1) / a, min(1 / rho, (1 - b) / b))
    sigma = 1 + theta * a
    q, p = abs(sigma) ** (1 / (1 - s.size)), min(1, 1 / b)
    tau = min(p * q, sigma) if theta <= 0 else p * min(q, 1 / theta)
    v = s / sy - hy / (y @ hy)
    scaled = matrix - np.outer(hy, hy) / (y @ hy) + (1 - theta) / sigma * (y @ hy) * np.outer(v, v)
    return scaled / tau + np.outer(s, s) / sy


STEPS = 12


evaluate = jax.jit(jax.value_and_grad(bumpy))


class Step(NamedTuple):
    g: np.ndarray
    h: np.ndarray
    s: np.ndarray
    y: np.ndarray
    d: np.ndarray
    eta: float


def trials_of(method):
    """For each iteration, the points that jaxcg evaluated, and last the point it moved to."""
    log = [[]]

    def watched(x):
        jax.debug.callback(lambda x: log[-1].append(np.array(x)), x, ordered=True)
        return jax.value_and_grad(bumpy)(x)

    def close(x):
        log[-1].append(np.array(x))
        log.append([])

    def callback(iterate):
        jax.debug.callback(close, iterate.x, ordered=True)

    jaxcg.minimize(watched, BUMPY_START, method=method, jac=True, callback=callback, maxiter=STEPS)
    jax.effects_barrier()
    del log[0][0], log[-1]
    assert len(log) == STEPS
    return log


def follow(method, direction, c1=1e-4, c2=0.9, accelerated=False, first_trial="same length"):
    x = BUMPY_START
    f, h = map(np.asarray, evaluate(x))
    d, length = -h, 1.0
    for k, (*trials, reached) in enumerate(trials_of(method)):
        if first_trial == "same length":
            np.testing.assert_allclose(trials[0], x + length * d / norm(d), atol=1e-9)
        elif first_trial == "one" and k > 0:
            np.testing.assert_allclose(trials[0], x + d, atol=1e-9)

        alpha = (trials[-2 if accelerated else -1] - x) @ d / (d @ d)
        f_z, g_z = map(np.asarray, evaluate(x + alpha * d))
        assert f_z <= f + c1 * alpha * (h @ d)
        assert g_z @ d >= c2 * (h @ d)
        s = alpha * d
        if accelerated:
            a, b = alpha * h @ d, -alpha * (h - g_z) @ d
            s = -a / b * s
        np.testing.assert_allclose(reached, x + s, atol=1e-9)

        f_new, g = map(np.asarray, evaluate(x + s))
        d_new = direction(Step(g, h, s, g - h, d, 2 * (f - f_new) + (g + h) @ s))
        x, f, h, length = x + s, f_new, g, alpha * norm(d)
        d = d_new if g @ d_new < 0 else -g


# Optax's loops.


def train(optimiser, fun, x, steps, with_value=False, state=None):
    """The last state, and the parameters after each step."""

    def step(carry, _):
        x, state = carry
        value, grad = jax.value_and_grad(fun)(x)
        update, state = optimiser.update(grad, state, x, value=value if with_value else None)
        x = optax.apply_updates(x, update)
        return (x, state), x

    x = jnp.asarray(x)
    (_, state), path = jax.lax.scan(step, (x, state or optimiser.init(x)), length=steps)
    return state, path


def steps(optimiser, x, state, count):
    def step(_, carry):
        x, state = carry
        value, grad = jax.value_and_grad(bumpy)(x)
        update, state = optimiser.update(grad, state, x, value=value, grad=grad, value_fn=bumpy)
        return x + update * (1 if hasattr(state, "solver") else -0.01), state

    return jax.lax.fori_loop(0, count, step, (x, state))


# Instruments.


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


def users_environment():
    """This process's environment, without the settings that make XLA differ from a user's."""
    return {**os.environ, "XLA_FLAGS": "", "JAX_NUM_CPU_DEVICES": "1"}


@functools.cache
def for_python(fun):
    return jax.jit(jax.value_and_grad(fun))


class Way:
    """One way to call `minimize`."""

    def __init__(self, beta, dtype, jit):
        self.beta, self.dtype, self.jit = beta, dtype, jit

    def __call__(self, fun, x0, *args):
        fun, jac = (fun, None) if self.jit else (for_python(fun), True)
        with jax.enable_x64(self.dtype == "float64"):
            x0 = np.asarray(x0, self.dtype)
            return jaxcg.minimize(fun, x0, args, jac=jac, beta=self.beta, jit=self.jit)

    def pair(self, name, x0):
        return self(one_of_pairs, x0, np.int32(list(PAIRS).index(name)))

    def __repr__(self):
        return f"{self.beta}-{self.dtype}-{self.jit}"
