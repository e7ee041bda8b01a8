"""The way in from scipy.optimize.minimize."""

import functools

import jax
import numpy as np
import pytest
from scipy import optimize

import jaxcg
from tests.objectives import rosenbrock

solve = functools.partial(optimize.minimize, x0=[-1.2, 1, 0.5], method=jaxcg.scipy_method)


def test_returns_an_optimize_result_in_float64_whatever_the_setting():
    with jax.enable_x64(False):
        res = solve(rosenbrock, tol=1e-9)
    assert isinstance(res, optimize.OptimizeResult)
    assert (res.success, res.status, type(res.x), res.x.dtype) == (True, 0, np.ndarray, np.float64)
    assert np.abs(optimize.rosen_der(res.x)).max() <= 1e-9


def test_args_jac_and_options():
    both = jax.value_and_grad(lambda x, shift: rosenbrock(x - shift))
    res = solve(both, args=(1.0,), jac=True, options={"method": "lbfgs", "maxiter": 4})
    assert (res.success, res.nit) == (False, 4)
    np.testing.assert_allclose(res.jac, optimize.rosen_der(res.x - 1))


def test_callbacks_follow_scipys_rules():
    points = []
    res = solve(rosenbrock, callback=points.append)
    assert len(points) == res.nit == solve(rosenbrock).nit
    np.testing.assert_array_equal(points[-1], res.x)

    def impatient(intermediate_result):
        if intermediate_result.fun < 1:
            raise StopIteration

    res = solve(rosenbrock, callback=impatient)
    assert (res.status, res.success) == (jaxcg.Status.CALLBACK, False)
    assert 1e-3 < res.fun < 1
    assert solve(rosenbrock, callback=points.append, options={"maxfev": 20}).nfev <= 20


@pytest.mark.parametrize(
    "limits",
    [
        {"bounds": [(0, 1)] * 3},
        {"bounds": optimize.Bounds(0, 1)},
        {"constraints": {"type": "eq", "fun": sum}},
        {"constraints": [optimize.LinearConstraint(np.eye(3), 0, 1)]},
    ],
)
def test_bounds_and_constraints_are_refused(limits):
    with pytest.raises(ValueError, match="cannot take bounds or constraints"):
        solve(rosenbrock, **limits)


def test_an_unknown_option_warns_as_in_scipy():
    with pytest.warns(optimize.OptimizeWarning, match="xtol"):
        assert solve(rosenbrock, options={"xtol": 1}).success
