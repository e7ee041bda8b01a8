"""Objectives that break optimisers. Each runs with the default and with beta="hz"."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from jaxcg import Status
from tests.helpers import (
    ROSENBROCK_START,
    SCALAR,
    logistic,
    logistic_data,
    one_of_several,
    rosenbrock,
    transformed,
)


@pytest.fixture(params=[None, "hz"], ids=["default", "hz"])
def minimize(request):
    return functools.partial(jaxcg.minimize, beta=request.param)


def solve_scalar(minimize, name, x0, **options):
    return minimize(one_of_several, x0, (np.int32(list(SCALAR).index(name)),), **options)


@pytest.mark.parametrize("search", ["strong-wolfe", "weak-wolfe", "hager-zhang", "armijo"])
def test_equal_successive_gradients(minimize, search):
    res = solve_scalar(minimize, "equal gradients", 0.0, line_search=search)
    assert res.success
    assert res.x == pytest.approx(100, abs=1e-5)


@pytest.mark.parametrize("name", ["kink", "near kink"])
def test_best_point_is_kept_at_a_kink(minimize, name):
    res = solve_scalar(minimize, name, 1.1)
    assert abs(res.x) < 1e-4
    assert res.success == (abs(jax.grad(SCALAR[name])(res.x)) <= 1e-6)


def test_nan_inside_the_bracket(minimize):
    assert solve_scalar(minimize, "hole", 0.0).fun < 1.001


def test_start_at_the_minimum(minimize):
    res = solve_scalar(minimize, "square", 0.0)
    assert (res.success, res.nit, res.nfev) == (True, 0, 3)  # Two are the check's.


@pytest.mark.parametrize(
    ("name", "x0"),
    [
        ("square", np.nan),
        ("square", np.inf),
        ("logarithm", -1.0),
        ("logarithm", 0.0),
        ("ignores x", np.nan),
    ],
)
def test_start_not_finite(minimize, name, x0):
    res = solve_scalar(minimize, name, x0)
    assert (res.status, res.nfev) == (Status.NOT_FINITE, 1)


@pytest.mark.parametrize("name", ["slope", "cap", "cliff"])
def test_unbounded(minimize, name):
    res = solve_scalar(minimize, name, 1.0)
    assert res.status == Status.UNBOUNDED
    assert res.nfev < 200
    assert np.isfinite([res.x, res.fun]).all()


def test_gradient_whose_square_overflows(minimize):
    res = solve_scalar(minimize, "huge gradient", 500.0)
    assert res.success
    assert abs(res.x) < 1e-5


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_rosenbrock_with_default_settings(minimize, dtype):
    for x0 in ([0, 0], ROSENBROCK_START):
        res = minimize(rosenbrock, np.array(x0, dtype))
        assert res.success
        np.testing.assert_allclose(res.x, 1, atol=1e-3)


def test_float32_logistic_regression(minimize):
    res = minimize(logistic, np.zeros(10, "float32"), logistic_data("float32"))
    assert res.success
    exact = jax.grad(logistic)(res.x.astype("float64"), *logistic_data("float64"))
    assert np.abs(exact).max() < 1.1e-4


@pytest.mark.parametrize(("scale", "unit"), [(1e12, 1.0), (1e-12, 1.0), (1.0, 1e-6), (1.0, 1e6)])
def test_no_absolute_floors(minimize, scale, unit):
    plain = minimize(transformed, ROSENBROCK_START, (1.0, 1.0, 0.0), gtol=0, rtol=1e-9)
    res = minimize(transformed, unit * ROSENBROCK_START, (scale, unit, 0.0), gtol=0, rtol=1e-9)
    assert res.success
    np.testing.assert_allclose(res.x / unit, 1, atol=1e-5)
    assert res.nfev <= 1.3 * plain.nfev


def test_large_offset(minimize):
    res = minimize(transformed, ROSENBROCK_START, (1.0, 1.0, 1e10), gtol=1e-6)
    assert res.success
    np.testing.assert_allclose(res.x, 1, atol=1e-5)


def entropy(x):
    return jnp.sum(x * jnp.log(x) - x)


def test_nan_at_a_trial(minimize):
    for start in (0.01, 50.0):
        res = minimize(entropy, start * np.linspace(1, 2, 5))
        assert res.success
        np.testing.assert_allclose(res.x, 1, atol=1e-5)


def test_overflow_at_a_trial(minimize):
    inputs, labels = logistic_data("float64")

    def bare(w):
        return jnp.mean(jnp.log(1 + jnp.exp(-labels * (1e3 * inputs @ w)))) + 1e3 * jnp.sum(w**2)

    res = minimize(bare, np.zeros(10))
    assert res.success
    assert np.abs(jax.grad(logistic)(1e3 * res.x, inputs, labels)).max() < 1e-8


def test_finite_value_with_nan_gradient(minimize):
    res = minimize(lambda x: jnp.sqrt(x @ x), np.ones(2))
    assert np.abs(res.x).max() < 1e-6
    assert not res.success


def test_wrong_gradient(minimize):
    res = minimize(rosenbrock, ROSENBROCK_START, jac=lambda x: -jax.grad(rosenbrock)(x))
    assert res.status == Status.LINE_SEARCH_FAILED
    assert "Check the gradient" in res.message
    assert res.fun <= rosenbrock(ROSENBROCK_START)


def test_unreachable_tolerance(minimize):
    x0 = np.resize(ROSENBROCK_START, 50).astype("float32")
    res = minimize(lambda x: rosenbrock(x) + 0.1 * jnp.sum(x), x0, gtol=1e-14)
    assert res.status == Status.PRECISION_LIMIT
    assert res.nit < 20_000 / 10
    assert np.abs(res.jac).max() < 1e-2


def test_minimum_that_is_a_difference_of_large_terms(minimize):
    weights = np.logspace(0, 3, 200)
    res = minimize(lambda x: jnp.sum(weights * jnp.cosh(x)) - weights.sum(), np.ones(200))
    assert res.success


def test_interpolated_point_is_never_returned_unchecked(minimize):
    """A quadratic with a hole at its minimum lures the one-evaluation shortcut into it."""
    weights = np.arange(1.0, 21)

    def holed(x):
        return jnp.where(x @ x < 1e-6, jnp.nan, jnp.sum(weights * x**2))

    for maxiter in [*range(10, 24), 1000]:
        res = minimize(holed, np.ones(20), maxiter=maxiter)
        assert not res.success
        assert res.fun == pytest.approx(holed(res.x))
        assert res.fun <= holed(np.ones(20))
    assert res.fun < 1e-4
