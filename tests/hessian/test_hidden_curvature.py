"""A derivative through an objective whose `stop_gradient` may hide curvature."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxcg import LinearSolve, minimize

TIMES = np.linspace(1, 3, 20)
SEEN = 2 * np.exp(-0.7 * TIMES) + 0.05 * np.cos(40 * TIMES)


def profile(rate, times, seen):
    """Variable projection: the best amplitude is held fixed, which leaves the gradient right."""
    decay = jnp.exp(-rate * times)
    return jnp.sum((lax.stop_gradient(decay @ seen / (decay @ decay)) * decay - seen) ** 2)


@pytest.mark.parametrize(
    ("size", "mode", "dtype"), [(2, jax.jacrev, "float32"), (70, jax.jacfwd, "float64")]
)
def test_variable_projection_gets_nan_and_a_warning_in_any_units(size, mode, dtype):
    times, seen = TIMES.astype(dtype), SEEN.astype(dtype)

    @jax.jit
    @mode
    def slope(tilt, unit, origin, scale):
        def fun(x):
            rates = (x - origin) / unit
            misfits = jax.vmap(profile, (0, None, None))(rates, times, seen + tilt * times)
            return scale * jnp.sum(misfits)

        x0 = jnp.full(size, origin + 0.7 * unit)
        options = {"beta": "hz", "rtol": 1e-3, "linear_solve": LinearSolve(explain=True)}
        return minimize(fun, x0, **options).x.sum()

    with jax.enable_x64(dtype == "float64"):
        for units in [(1.0, 0.0, 1.0), (1e6, 0.0, 1e-6), (1e-5, 1e-4, 1e8), (1.0, -0.7, 1.0)]:
            with pytest.warns(RuntimeWarning, match="stop_gradient"):
                assert np.isnan(slope(0.0, *units)), units


def test_a_nested_solve_is_the_remedy():
    def rate(tilt):
        def misfit(amplitude, rate):
            return jnp.sum((amplitude * jnp.exp(-rate * TIMES) - SEEN - tilt * TIMES) ** 2)

        solve = partial(minimize, beta="hz", gtol=1e-11)
        return solve(lambda rate: solve(misfit, 1.0, rate).fun, 0.5).x

    value_and_slope = jax.jit(lambda tilt: jax.jvp(rate, (tilt,), (1.0,)))
    difference = (value_and_slope(1e-4)[0] - value_and_slope(-1e-4)[0]) / 2e-4
    assert value_and_slope(0.0)[1] == pytest.approx(float(difference), rel=1e-4)


@pytest.mark.parametrize(("size", "dtype"), [(5, "float32"), (70, "float64")])
def test_the_stop_gradient_in_logsumexp_hides_nothing(size, dtype):
    def solve(pull, penalty):
        def fun(x):
            return jax.nn.logsumexp(x) + penalty * x @ x / 2 - pull @ x

        x = minimize(fun, jnp.zeros(size), beta="hz", gtol=1e-5).x
        return x, x

    jacobian, rng = jax.jit(jax.jacfwd(solve, has_aux=True)), np.random.default_rng(0)
    with jax.enable_x64(dtype == "float64"):
        for penalty in np.geomspace(1e-4, 1, 9):
            found, x = jacobian(rng.dirichlet(np.ones(size)), penalty)
            shares = np.exp(np.float64(x)) / np.exp(np.float64(x)).sum()
            exact = np.linalg.inv(np.diag(shares + penalty) - np.outer(shares, shares))
            np.testing.assert_allclose(found, exact, atol=1e-2 * abs(exact).max())
