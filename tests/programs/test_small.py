"""Ordinary small programs that once raised or aborted, but only with XLA as users have it."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxcg
from tests.helpers import ROOT

pytestmark = pytest.mark.no_flags


def test_a_product_with_the_identity():
    res = jaxcg.minimize(lambda x: jnp.sum((jnp.eye(8) @ x - 1) ** 2), jnp.zeros((8, 8)))
    assert res.success
    np.testing.assert_allclose(res.x, 1, atol=1e-8)


def test_softmax_regression():
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(150, 4))
    one_hot = np.eye(3)[np.argmax(rows[:, :3] + rng.gumbel(size=(150, 3)), 1)]

    def loss(w, m=jnp):
        scores = rows @ w.reshape(4, 3)
        return m.mean(m.log(m.exp(scores).sum(1)) - (one_hot * scores).sum(1)) + 0.01 * m.sum(w**2)

    res = jaxcg.minimize(loss, jnp.zeros((4, 3)))
    expected = scipy.optimize.minimize(loss, np.zeros(12), (np,), jac="3-point", tol=1e-9).x
    assert res.success
    np.testing.assert_allclose(res.x.ravel(), expected, atol=1e-5)


def test_a_network_of_widths_2_8_8_1():
    """It has weights enough to fit its 16 points exactly."""
    rng = np.random.default_rng(0)
    inputs, widths = rng.normal(size=(16, 2)), [(2, 8), (8, 8), (8, 1)]
    layers = [(rng.normal(size=shape) / 2, np.zeros((1, shape[1]))) for shape in widths]
    targets = np.sin(inputs[:, :1]) * inputs[:, 1:]

    def predict(layers, m):
        hidden = inputs
        for weights, bias in layers[:-1]:
            hidden = m.tanh(hidden @ weights + bias)
        return hidden @ layers[-1][0] + layers[-1][1]

    res = jaxcg.minimize(lambda p: jnp.mean((predict(p, jnp) - targets) ** 2), layers)
    assert res.success
    np.testing.assert_allclose(predict(jax.device_get(res.x), np), targets, atol=1e-5)


# z(p) = log p, so the loss is least at p = e.
LOSS = """
import jax, jax.numpy as jnp, jaxcg
jax.config.update("jax_enable_x64", True)

def loss(p):
    z = jaxcg.minimize(lambda z: jnp.sum(jnp.exp(z) - p * z), jnp.zeros(2), gtol=1e-10).x
    return jnp.sum((z - 1) ** 2)

start = jnp.array([2.0, 3.0])
"""
OUTER = {
    "gradient steps": "jax.lax.fori_loop(0, 200, lambda _, p: p - jax.grad(loss)(p), start)",
    "another solve": "jaxcg.minimize(loss, start).x",
}


@pytest.mark.parametrize("outer", OUTER)
def test_a_derivative_in_a_loop(outer):
    """It runs in a process of its own, since the fault that it looks for is an abort."""
    command = [sys.executable, "-c", f"{LOSS}print(*{OUTER[outer]}.tolist())"]
    printed = subprocess.check_output(command, cwd=ROOT, text=True, timeout=300)
    np.testing.assert_allclose([float(word) for word in printed.split()], [np.e] * 2, atol=1e-6)


def test_a_first_solve_passes_the_leak_checker():
    """It runs in a process of its own, since the solver's parts are traced only once in each."""
    code = f"{LOSS}with jax.checking_leaks(): print(float(loss(start)))"
    printed = subprocess.check_output([sys.executable, "-c", code], cwd=ROOT, timeout=300)
    assert float(printed) == pytest.approx(np.sum((np.log([2, 3]) - 1) ** 2))
