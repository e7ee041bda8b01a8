"""With no options: when a solve stops, and which method it takes."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize

from benchmarks import _fits
from jaxcg import Status, minimize, problems
from jaxcg.directions._adaptive import ScaledLBFGS
from jaxcg.line_search import StrongWolfe
from jaxcg.methods import Method
from tests.helpers import (
    BUMPY_START,
    ROSENBROCK_START,
    bfgs,
    bumpy,
    diagonal_quadratic,
    follow,
    rosenbrock,
    transformed,
)


@pytest.fixture(params=[{}, {"beta": "hz"}, {"method": "lbfgs"}], ids=["default", "hz", "lbfgs"])
def solve(request):
    return functools.partial(minimize, **request.param)


def arrives(solve, fun, x0, *args):
    """The result, after checking that it is a success and a warm start."""
    res = solve(fun, x0, args)
    again = solve(fun, res.x, args)
    assert (res.success, again.success) == (True, True)
    assert again.nit <= 4
    # A check takes 2 n evaluations, and may be followed by a second.
    assert again.nfev <= 5 + 2 * (2 * len(x0))
    return res


LIKELIHOODS = pytest.mark.parametrize("model", [_fits.summed_logistic, _fits.gaussian_process])


def in_both_precisions(solve, model):
    for is_double in (True, False):
        with jax.enable_x64(is_double):
            problem = _fits.problem(model)
            res = solve(problem.fun, problem.x0)
            again = solve(problem.fun, res.x)
        yield res, again


@LIKELIHOODS
def test_summed_likelihoods_are_solved_in_float32(solve, model):
    (exact, exact_again), (res, again) = in_both_precisions(solve, model)
    problem = _fits.problem(model)
    assert all(r.success for r in (exact, exact_again, res, again))
    assert np.abs(jax.grad(problem.fun)(exact.x)).max() < 1e-4
    assert res.status == Status.CONVERGED_TO_ROUNDING
    assert problem.fun(np.float64(res.x)) == pytest.approx(float(exact.fun), rel=1e-6)


@LIKELIHOODS
def test_summed_likelihoods_cost_no_more_in_float32_and_little_from_the_answer(solve, model):
    (exact, exact_again), (res, again) = in_both_precisions(solve, model)
    # Nothing keeps the published L-BFGS from trials at which a float32 Cholesky factor is NaN.
    takes_detours = res.method == "lbfgs-10" and model is _fits.gaussian_process
    assert res.nfev <= exact.nfev * (2 if takes_detours else 1)
    assert max(exact_again.nit, again.nit) <= 4


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_units_of_f_and_a_constant_in_it(solve, dtype):
    for scale, offset in [(1e-10, 0.0), (1e10, 0.0), (1.0, 1e4)]:
        res = arrives(solve, transformed, ROSENBROCK_START.astype(dtype), scale, 1.0, offset)
        np.testing.assert_allclose(res.x, 1, atol=1e-6 if dtype == "float64" else 1e-3)


def in_units(x, units):
    return jnp.sum((x / units - 1) ** 2)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_units_of_x(solve, dtype):
    for units, start in [([1e7, 1e7], 0), ([1, 1e7], 0), ([1, 1e7], 0.3)]:
        units = np.array(units, dtype)
        np.testing.assert_allclose(
            arrives(solve, in_units, start * units, units).x, units, rtol=1e-4
        )


@pytest.mark.parametrize("beta", [None, "hz"])
def test_a_large_unknown_is_not_left_behind_a_small_one(beta):
    rng = np.random.default_rng(0)
    units = np.float32(10 ** (rng.uniform(0, 7, (200, 3)) * [0, 1, 0] + [0, 0, 7]))
    starts = np.float32(units * rng.uniform(0, 2, (200, 3)))
    starts[0] = units[0] * [1 + 2e-7, 1, 0.3]  # Rounding in the first blocks any step along −g.
    res = jax.vmap(lambda x0, units: minimize(in_units, x0, units, beta=beta))(starts, units)
    assert res.success.all()
    np.testing.assert_allclose(res.x, units, rtol=1e-3)


@pytest.mark.parametrize("beta", [None, "hz"])
def test_an_unknown_that_starts_at_zero_is_not_left_there(beta):
    rng = np.random.default_rng(0)
    units = np.float32(10 ** (rng.uniform(0, 3, (200, 3)) * [1, 1, 0] + [0, 0, 7]))
    starts = np.float32(units * rng.uniform(0, 2, (200, 3)) * [1, 1, 0])
    res = jax.vmap(lambda x0, units: minimize(in_units, x0, units, beta=beta))(starts, units)
    assert res.success.all()
    np.testing.assert_allclose(res.x, units, rtol=1e-3)


def test_the_saddle_of_wood_is_passed_in_float32():
    with jax.enable_x64(False):
        problem = problems.get("ext_wood", 120)
        np.testing.assert_allclose(minimize(problem.fun, problem.x0).x, 1, atol=1e-3)


def test_a_valley_too_narrow_for_float32_is_no_success():
    with jax.enable_x64(False):
        problem = problems.get("ext_hiebert", 120)
        res = minimize(problem.fun, problem.x0, beta="hz")
    assert res.success == (res.fun < 1e-2)


def test_a_stall_is_no_success(solve):
    res = solve(rosenbrock, np.array([76, 97, 20, 120, 0.01, 1e4], "float32"))
    assert not res.success or np.abs(optimize.rosen_der(np.float64(res.x))).max() < 1e-2


def test_unbounded_along_a_trough(solve):
    for x0 in ([1, 1], [0.1, 0]):
        res = solve(lambda p: p[0] ** 2 - p[1], x0)
        assert (res.status, res.nfev <= 5000) == (Status.UNBOUNDED, True)


@pytest.mark.parametrize("beta", [None, "hz"])
def test_a_wrong_gradient_under_a_large_constant_is_no_success(beta):
    x0 = np.full(2, 0.5, "float32")
    assert not minimize(
        lambda x: 1e3 + rosenbrock(x), x0, jac=lambda x: -jax.grad(rosenbrock)(x), beta=beta
    ).success


def rotated(x, axes, weights, centre, units, scale):
    u = axes @ (x / units - centre)
    return scale * jnp.sum(weights * (jnp.sqrt(1 + u**2) + u**2))


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("beta", [None, "hz"])
@settings(max_examples=100)
@given(seed=st.integers(0, 10**6), f_power=st.integers(-8, 8), x_power=st.integers(-5, 5))
def test_success_means_the_minimum_in_any_units(dtype, beta, seed, f_power, x_power):
    rng = np.random.default_rng(seed)
    axes, centre = np.linalg.qr(rng.normal(size=(5, 5)))[0], rng.normal(size=5)
    units = 10.0**x_power * 10 ** rng.uniform(-0.5, 0.5, 5)
    args = [
        np.asarray(a, dtype)
        for a in (axes, 10 ** rng.uniform(0, 1, 5), centre, units, 10.0**f_power)
    ]
    res = minimize(rotated, (units * rng.normal(size=5)).astype(dtype), tuple(args), beta=beta)
    assert res.success
    np.testing.assert_allclose(res.x / units, centre, atol=2e-4 if dtype == "float64" else 2e-2)


def test_a_given_tolerance_keeps_its_meaning():
    args = (1e-10, 1.0, 0.0)
    assert minimize(transformed, ROSENBROCK_START, args, gtol=1e-6).nit == 0
    assert minimize(transformed, ROSENBROCK_START, args, rtol=1e-3).nit == 0


def chosen(fun, n, **options):
    return jax.eval_shape(lambda x0: minimize(fun, x0, **options), jnp.zeros(n)).method


def costly(x):
    return jnp.sum(jnp.cosh(jnp.arange(2000.0)[:, None] * x[None, :]))


@jax.custom_vjp
def costly_in_little_memory(x):
    return jnp.sum(jax.lax.fori_loop(0, 2000, lambda _, x: jnp.sin(x), x))


costly_in_little_memory.defvjp(lambda x: (costly_in_little_memory(x), x), lambda x, g: (g * x,))


def test_what_the_default_chooses():
    assert [chosen(bumpy, n) for n in (32, 200, 10**4)] == ["dense-bfgs", "scaled-lbfgs-40", "hz"]
    assert {chosen(costly, n) for n in (30, 10**4, 10**6)} == {"scaled-lbfgs-40"}
    # This one holds a few vectors at a time, and gets no more than the fixed budget.
    assert [chosen(costly_in_little_memory, n) for n in (10**5, 10**6)] == ["scaled-lbfgs-20", "hz"]
    assert [chosen(costly, n) for n in (201, 2008, 2009)] == [
        f"scaled-lbfgs-40{then}" for then in ("-then-ssbroyden", "-then-ssbroyden", "")
    ]
    with jax.enable_x64(False):
        assert chosen(bumpy, 200) == "late-scaled-lbfgs-40"
    assert chosen(bumpy, 5, precondition=2.0) == "lbfgs-40"
    assert chosen(bumpy, 5, line_search="armijo") == chosen(bumpy, 5, beta="hz") == "hz"


@pytest.mark.parametrize("n", [12, 100])
def test_a_state_resumes_with_the_method_that_made_it(n):
    x0 = np.cos(np.arange(n))
    for options in ({}, {"beta": "hz"}):
        first = minimize(bumpy, x0, maxiter=3, **options)
        res = minimize(bumpy, x0, state=first.state)
        assert (res.success, res.method) == (True, first.method)


def test_unknowns_of_very_different_scales():
    weights = np.logspace(0, 10, 100)
    res = minimize(diagonal_quadratic, np.zeros(100), weights)
    assert (res.success, res.nfev < 1000) == (True, True)
    np.testing.assert_allclose(res.x, 1, atol=1e-5)


def test_unscaled_features_in_float32():
    rng = np.random.default_rng(0)
    plain, units = rng.normal(size=(2000, 60)), np.logspace(-3, 3, 60)
    y = np.sign(0.3 * plain @ rng.normal(size=60) + rng.logistic(size=2000))

    def loss(w, features):
        return jnp.mean(jnp.logaddexp(0, -y * (features @ w)))

    evaluate = jax.jit(jax.value_and_grad(loss))
    exact = optimize.minimize(evaluate, np.zeros(60), args=(plain,), jac=True, tol=1e-10)
    with jax.enable_x64(False):
        res = minimize(loss, np.zeros(60), plain * units)
    assert (res.success, res.nfev < 2000) == (True, True)
    assert loss(np.float64(res.x), plain * units) == pytest.approx(exact.fun, rel=1e-5)


def test_a_matrix_that_is_not_positive_definite_is_mended():
    state = minimize(rosenbrock, ROSENBROCK_START, maxiter=5).state
    state["arrays"]["solver-memory-inverse-0"] *= -1
    res = minimize(rosenbrock, ROSENBROCK_START, state=state, maxiter=100)
    np.testing.assert_allclose(res.x, 1, atol=1e-6)


def test_meyer_from_afar():
    """The minimum is that of Moré, Garbow and Hillstrom."""
    problem = problems.get("meyer")
    assert minimize(problem.fun, 10 * problem.x0).fun == pytest.approx(87.9458, rel=1e-6)


def test_a_point_where_rounding_swamps_f_is_no_exact_fit():
    def ends_in_noise(x):
        return jnp.where(x < 2, 9 - x, 3 + jnp.cos(1e9 * x))

    with jax.enable_x64(False):
        assert not minimize(ends_in_noise, 1.0).success


def test_a_search_gives_up_early_where_f_does_not_answer():
    res = minimize(lambda x: (0.0 * x.sum(), jnp.ones(3)), np.ones(3), jac=True, gtol=1e-6)
    assert (res.success, res.nfev < 40) == (False, True)


def test_an_exact_step_needs_no_check():
    """The start, then a trial and the secant step for each of the two curvatures."""
    res = minimize(diagonal_quadratic, np.full(2, 2.0), np.array([1.0, 100]), beta="hz", gtol=1e-6)
    assert (res.success, res.nit, res.nfev) == (True, 2, 5)


def quasi_newton(direction):
    return Method(direction, StrongWolfe(c2=0.9), first_step="quasi-newton")


def test_scaled_lbfgs_against_dense_matrices():
    pairs, diagonal = [], np.ones(BUMPY_START.size)

    def direction(step):
        nonlocal diagonal
        g, _, s, y, *_ = step
        hessian = np.diag(y @ (diagonal * y) / (s @ y) / diagonal)
        pull = hessian @ s
        diagonal = 1 / np.diag(
            hessian - np.outer(pull, pull) / (s @ pull) + np.outer(y, y) / (s @ y)
        )
        pairs.append((s, y))
        return -functools.reduce(lambda m, pair: bfgs(m, *pair), pairs[-3:], np.diag(diagonal)) @ g

    follow(quasi_newton(ScaledLBFGS(3)), direction, first_trial="one")
