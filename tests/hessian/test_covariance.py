"""Standard errors, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxcg
from jaxcg import covariance

SAMPLE = np.random.default_rng(0).normal(3.0, 2.0, 400)
MEAN, SPREAD = SAMPLE.mean(), SAMPLE.std()
ERRORS = {"mean": SPREAD / 20, "spread": SPREAD / 800**0.5}


def surprise(p, sample, m=jnp):
    return m.sum(((sample - p["mean"]) / p["spread"]) ** 2 / 2 + m.log(p["spread"]))


def quadratic(x, hessian, centre):
    return (x - centre) @ hessian @ (x - centre) / 2 + 7


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@given(seed=st.integers(0, 10**6))
def test_inverse_of_a_badly_scaled_matrix(dtype, seed):
    rng = np.random.default_rng(seed)
    root, units = rng.normal(size=(12, 5)), 10 ** rng.uniform(-6, 6, 5)
    hessian, centre = root.T @ root / np.outer(units, units), units * rng.normal(size=5)
    found = covariance(
        quadratic, centre.astype(dtype), (hessian.astype(dtype), centre.astype(dtype))
    )
    exact = np.linalg.inv(root.T @ root)
    np.testing.assert_allclose(
        found.matrix / np.outer(units, units), exact, atol=1e-4 * exact.max()
    )
    np.testing.assert_allclose(found.errors, units * np.diag(exact) ** 0.5, rtol=1e-4)


@pytest.mark.parametrize("shift", [0, MEAN - 1e-15], ids=["plain", "a mean near 0"])
@pytest.mark.parametrize("jit", [True, False])
def test_normal_sample_as_a_pytree(jit, shift):
    x = {"mean": MEAN - shift, "spread": SPREAD, "name": "mine"}
    found = covariance(surprise, x, (SAMPLE - shift, jnp if jit else np), jit=jit)
    assert found.errors.pop("name") is None
    assert found.errors == pytest.approx(ERRORS, rel=1e-5)


def test_an_objective_with_one_derivative_only():
    def outside(x):
        def both(x):
            return np.sum(np.cosh(x / np.float32([1e-3, 50]))), np.sinh(x / units) / units

        units = np.float32([1e-3, 50])
        return jax.pure_callback(lambda x: both(np.asarray(x)), (x[0], x), x)

    found = covariance(outside, np.zeros(2, "float32"), jac=True)
    np.testing.assert_allclose(found.errors, [1e-3, 50], rtol=1e-3)


@pytest.mark.parametrize("jit", [True, False])
def test_an_unknown_held_on_a_bound(jit):
    hessian, bounds = np.array([[2.0, 1], [1, 4]]), ([0, None], None)
    args = hessian, np.array([-1.0, 0])
    res = jaxcg.minimize(quadratic, [1.0, 1], args, bounds=bounds, jit=jit)
    found = covariance(quadratic, res.x, args, bounds=bounds, jit=jit)
    np.testing.assert_allclose(found.matrix, [[0, 0], [0, 1 / 4]], atol=1e-6)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_only_what_is_not_determined_is_infinite(dtype):
    def fun(x):
        return (x[0] * x[1] - 3) ** 2 + (x[2] - x[0] * x[1]) ** 2 + 1, "aux"

    res = jaxcg.minimize(lambda x: fun(x)[0], np.array([1, 2, 0, 5], dtype))
    found = covariance(lambda x: (fun(x)[0], x), res.x, has_aux=True)
    np.testing.assert_allclose(found.errors, [np.inf, np.inf, 1, np.inf], rtol=1e-3)


def test_under_jit_and_vmap():
    def errors(sample):
        res = jaxcg.minimize(surprise, {"mean": 0.0, "spread": 1.0}, sample, bounds=(1e-3, None))
        return covariance(surprise, res.x, sample).errors

    found = jax.jit(jax.vmap(errors))(np.stack([SAMPLE, 2 * SAMPLE]))
    np.testing.assert_allclose(found["mean"], np.array([1, 2]) * ERRORS["mean"], rtol=1e-6)


def test_a_saddle_has_none():
    with pytest.warns(RuntimeWarning, match="no minimum"):
        assert np.isnan(covariance(lambda x: x[0] * x[1], [0.0, 0.0]).errors).all()


def test_refusals():
    with pytest.raises(ValueError, match=r"at most 4096 unknowns.*80 GB"):
        covariance(lambda x: 1 / 0, np.zeros(100_000))
    with pytest.raises(TypeError, match="real unknowns"):
        covariance(lambda z: abs(z) ** 2, 1j)
    with pytest.raises(TypeError, match="must be a function"):
        covariance(3, 1.0)
