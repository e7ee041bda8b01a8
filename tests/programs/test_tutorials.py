"""Programs written as other libraries teach them, in float32, each called twice with other data."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import jax.scipy.optimize
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from flax import nnx
from numpyro.infer.util import initialize_model

import jaxcg
from tests.helpers import compilations


@pytest.fixture(autouse=True)
def _as_users_have_it():
    with jax.enable_x64(False), jax.numpy_rank_promotion("allow"):
        yield


ROWS = np.random.default_rng(0).normal(size=(200, 2))
NOISE = 0.1 * np.random.default_rng(1).normal(size=200)
TRUTHS = np.array([[1.0, -2.0], [0.5, 3.0]])


def test_the_mode_of_a_numpyro_model():
    def model(rows, y):
        w = numpyro.sample("w", dist.Normal(0, 100).expand([2]).to_event(1))
        sigma = numpyro.sample("sigma", dist.HalfNormal(10))
        with numpyro.plate("rows", len(rows)):
            numpyro.sample("y", dist.Normal(rows @ w, sigma), obs=y)

    for truth in TRUTHS:
        y = ROWS @ truth + NOISE
        start, potential, *_ = initialize_model(jax.random.key(0), model, model_args=(ROWS, y))
        res = jaxcg.minimize(potential, start.z)
        assert res.success
        np.testing.assert_allclose(res.x["w"], np.linalg.lstsq(ROWS, y)[0], atol=1e-4)


def test_a_diffrax_oscillator_as_an_equinox_module():
    class Spring(eqx.Module):
        stiffness: jax.Array
        damping: jax.Array

        def __call__(self, t, y, args):
            return jnp.stack([y[1], -self.stiffness * y[0] - self.damping * y[1]])

    @eqx.filter_jit
    def path(field):
        at = diffrax.SaveAt(ts=jnp.linspace(0, 3, 15))
        term, y0 = diffrax.ODETerm(field), jnp.array([1.0, 0.0])
        return diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, 3, 0.1, y0, saveat=at).ys

    def fit(data):
        return jaxcg.minimize(lambda m: jnp.mean((path(m) - data) ** 2), Spring(*jnp.ones(2)))

    for truth in ([2.0, 0.3], [0.7, 0.6]):
        data = path(Spring(*jnp.array(truth)))
        with compilations() as compiled:
            res = fit(data)
        assert res.success
        np.testing.assert_allclose([res.x.stiffness, res.x.damping], truth, rtol=1e-3)
    assert not compiled


def test_an_equinox_network_with_a_frozen_layer():
    model = eqx.nn.MLP(2, "scalar", 8, 1, jax.nn.gelu, key=jax.random.key(0))
    moves = jax.tree.map(eqx.is_inexact_array, model)
    moves = eqx.tree_at(lambda m: (m.layers[0].weight, m.layers[0].bias), moves, (False, False))
    free, frozen = eqx.partition(model, moves)

    @eqx.filter_jit
    def fit(free, y):
        def loss(free):
            last = free.layers[1]
            misfit = jnp.mean((jax.vmap(eqx.combine(free, frozen))(ROWS) - y) ** 2)
            return misfit + 1e-2 * (jnp.sum(last.weight**2) + jnp.sum(last.bias**2))

        return jaxcg.minimize(loss, free)

    features = np.c_[jax.nn.gelu(jax.vmap(model.layers[0])(ROWS)), np.ones(200)]
    for truth in TRUTHS:
        res = fit(free, y := ROWS @ truth)
        exact = np.linalg.solve(features.T @ features + 2 * np.eye(9), features.T @ y)
        assert res.success
        np.testing.assert_allclose(res.x.layers[1].weight[0], exact[:8], atol=5e-3)


def test_an_nnx_model_split_and_updated_in_place():
    model = nnx.Linear(2, 1, rngs=nnx.Rngs(0))
    for truth in TRUTHS:
        graph, params, rest = nnx.split(model, nnx.Param, ...)

        def loss(params, y, graph=graph, rest=rest):
            return jnp.mean((nnx.merge(graph, params, rest)(ROWS)[:, 0] - y) ** 2)

        res = jaxcg.minimize(loss, params, ROWS @ truth + 4)
        nnx.update(model, res.x)
        assert res.success
        np.testing.assert_allclose([*model.kernel[:, 0], model.bias[0]], [*truth, 4], atol=1e-4)


def test_a_gaussian_process_with_a_dict_of_python_floats():
    t = np.linspace(0, 5, 60)

    def loss(p, y):
        kernel = jnp.exp(p["log_amp"] - (t[:, None] - t) ** 2 / 2 * jnp.exp(-2 * p["log_scale"]))
        kernel += jnp.exp(2 * p["log_noise"]) * jnp.eye(60)
        return -jax.scipy.stats.multivariate_normal.logpdf(y, jnp.full(60, p["mean"]), kernel)

    start = {"log_amp": 0, "log_scale": 0.0, "log_noise": -1.0, "mean": 0.0}
    for level in (1, 3):
        res = jaxcg.minimize(loss, start, np.sin(2 * t) + level * NOISE[:60])
        assert res.success
        assert np.exp(res.x["log_noise"]) == pytest.approx(0.1 * level, rel=0.25)


def test_in_place_of_jax_scipy_optimize_under_vmap():
    def loss(w, rows, y):
        return jnp.sum(jnp.log(jnp.cosh(rows @ w - y)))

    @jax.jit
    @jax.vmap
    def both(y):
        theirs = jax.scipy.optimize.minimize(loss, jnp.zeros(2), (ROWS, y), method="BFGS")
        return jaxcg.minimize(loss, jnp.zeros(2), (ROWS, y)), theirs.fun

    for scale in (1.0, 0.3):
        res, theirs = both(scale * TRUTHS @ ROWS.T + NOISE)
        assert res.success.all()
        assert (res.fun <= theirs * (1 + 1e-5)).all()
        np.testing.assert_allclose(res.x, scale * TRUTHS, atol=0.03)
