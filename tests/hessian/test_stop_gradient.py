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


def best_amplitude(decay, seen):
    return decay @ seen / (decay @ decay)


def iterated_amplitude(decay, seen):
    def improve(now):
        return now[0] + 1, (now[1] + best_amplitude(decay, seen)) / 2

    return lax.while_loop(lambda now: now[0] < 60, improve, (0, 0 * seen[0]))[1]


def profile(amplitude, rate, times, seen):
    """Variable projection: the best amplitude is held fixed, which leaves the gradient right."""
    decay = jnp.exp(-rate * times)
    return jnp.sum((lax.stop_gradient(amplitude(decay, seen)) * decay - seen) ** 2)


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_variable_projection_has_the_derivative_of_the_whole_fit(mode):
    def rate(seen):
        fun = partial(jax.jit(profile, static_argnums=0), best_amplitude)
        return minimize(fun, 0.5, (TIMES, seen), beta="hz", gtol=1e-12).x

    def misfit(p, seen):
        return jnp.sum((p[1] * jnp.exp(-p[0] * TIMES) - seen) ** 2)

    found, k = jax.jit(mode(lambda seen: (rate(seen),) * 2, has_aux=True))(SEEN)
    p = jnp.stack([k, best_amplitude(np.exp(-k * TIMES), SEEN)])
    hessian, mixed = jax.jit(jax.jacfwd(jax.grad(misfit), (0, 1)))(p, SEEN)
    np.testing.assert_allclose(found, -np.linalg.solve(hessian, mixed)[0], rtol=1e-8)


def test_only_what_depends_on_x_is_seen_through():
    def fun(x, t):
        held = lax.stop_gradient(0.9 * x[1])  # It minimises the middle terms, to 0.9 x₁².
        soft = 9 * (x[1] - held) ** 2 + held**2 + (x[1] - t) ** 2
        return 1e4 * (x[0] - t) ** 2 + soft + (x[2] - lax.stop_gradient(t)) ** 2

    found = jax.jacfwd(lambda t: minimize(fun, jnp.zeros(3), t, beta="hz", gtol=1e-9).x)(1.0)
    np.testing.assert_allclose(found, [1, 1 / 1.9, 0], atol=1e-12)


@pytest.mark.parametrize(
    ("size", "mode", "dtype"), [(2, jax.jacrev, "float32"), (70, jax.jacfwd, "float64")]
)
def test_a_held_loop_gets_nan_and_a_warning_in_any_units(size, mode, dtype):
    times, seen = TIMES.astype(dtype), SEEN.astype(dtype)

    @jax.jit
    @mode
    def slope(tilt, unit, origin, scale):
        def fun(x):
            each = partial(profile, iterated_amplitude, times=times, seen=seen + tilt * times)
            return scale * jnp.sum(jax.vmap(each)((x - origin) / unit))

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


def test_the_stop_gradient_of_logsumexp_in_a_loop_raises_no_alarm():
    size = 5

    def solve(pull, penalty):
        def fun(x):
            return lax.map(jax.nn.logsumexp, x[None])[0] + penalty * x @ x / 2 - pull @ x

        x = minimize(fun, jnp.zeros(size), beta="hz", gtol=1e-5).x
        return x, x

    jacobian, rng = jax.jit(jax.jacfwd(solve, has_aux=True)), np.random.default_rng(0)
    with jax.enable_x64(False):
        for penalty in np.geomspace(1e-4, 1, 9):
            found, x = jacobian(rng.dirichlet(np.ones(size)), penalty)
            shares = np.exp(np.float64(x)) / np.exp(np.float64(x)).sum()
            exact = np.linalg.inv(np.diag(shares + penalty) - np.outer(shares, shares))
            np.testing.assert_allclose(found, exact, atol=1e-2 * abs(exact).max())
