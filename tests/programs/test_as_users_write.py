"""Programs as users write them, on which a minimiser is easily wrong."""

import signal
import subprocess
import sys
import time
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx
from scipy import optimize

import jaxcg
from jaxcg import Status, minimize
from jaxcg._core import _vectors
from jaxcg._frontends import _slices
from tests.helpers import BUMPY_START, DEVICES, bumpy, compilations, separable


@pytest.mark.parametrize("devices", DEVICES)
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_nan_whose_sign_is_set_is_no_small_gradient(monkeypatch, dtype, devices):
    """A GPU's `abs` leaves that sign as it is."""
    monkeypatch.setattr(jnp, "abs", lambda a: jnp.where(a < 0, -a, a))
    gradient = np.array([np.copysign(np.nan, -1), 0], dtype)
    assert np.isnan(_vectors.max_norms(gradient, gradient)).all()
    assert np.isnan(_vectors.norm(gradient, np.inf))
    res = minimize(lambda x, g: (x.sum(), g), np.zeros(2, dtype), gradient, jac=True, gtol=1e-6)
    assert res.status == Status.NOT_FINITE


def test_a_norm_at_zero_is_not_finite():
    res = minimize(lambda x: jnp.sum((x - 1) ** 2) + 0.1 * jnp.linalg.norm(x), np.zeros(3))
    assert res.status == Status.NOT_FINITE


class Tied(nnx.Module):
    def __init__(self):
        self.a = nnx.Param(jnp.zeros(()))
        self.b = self.a


def torn(model):
    return (model.a[...] - 1) ** 2 + (model.b[...] - 3) ** 2


@pytest.mark.parametrize("options", [{}, {"jit": False}, {"jac": jax.grad(torn)}], ids=list)
def test_tied_weights_stay_tied(options):
    model = minimize(torn, Tied(), **options).x
    assert model.a is model.b
    assert model.a[...] == pytest.approx(2)
    np.testing.assert_allclose(jaxcg.covariance(torn, model, **options).matrix, 1 / 4, rtol=1e-5)


@pytest.mark.parametrize("make", [jaxcg.nonlinear_cg, jaxcg.stepwise_cg, jaxcg.scale_by_cg])
def test_optax_refuses_a_model_that_it_would_untie(make):
    with pytest.raises(ValueError, match=r"tied weights.*nnx\.state"):
        make().init(Tied())
    make().init(nnx.state(Tied(), nnx.Param))


def test_one_array_in_two_places_is_no_tie():
    zero = jnp.zeros(())
    res = minimize(lambda p: (p[0] - 1) ** 2 + (p[1] - 3) ** 2, (zero, zero))
    np.testing.assert_allclose(res.x, [1, 3])


def process_likelihood(raw):
    rng = np.random.default_rng(0)
    at = rng.uniform(-3, 3, 200)
    y = np.sin(4 * at) + np.cos(2 * at) + 0.3 * rng.normal(size=200)
    length, variance, noise = jax.nn.softplus(raw)
    kernel = variance * jnp.exp(-((at[:, None] - at[None, :]) ** 2) / (2 * length**2))
    root = jnp.linalg.cholesky(kernel + (noise**2 + 1e-6) * jnp.eye(200))
    return y @ jax.scipy.linalg.cho_solve((root, True), y) / 2 + jnp.sum(jnp.log(jnp.diag(root)))


def test_gradients_alone_find_the_minimum_of_a_likelihood():
    optimiser, gradient = jaxcg.stepwise_cg(), jax.jit(jax.grad(process_likelihood))
    update, least = jax.jit(optimiser.update), minimize(process_likelihood, np.zeros(3)).x
    for raw in 0.54 + 0.1 * np.random.default_rng(0).normal(size=(50, 3)):
        state = optimiser.init(raw)
        while state.count < 100 and not np.allclose(state.best_params, least, atol=1e-2):
            step, state = update(gradient(raw), state, raw)
            raw = raw + step
            assert np.abs(raw).max() < 10
        np.testing.assert_allclose(state.best_params, least, atol=1e-2)


def test_stepwise_needs_no_parameters():
    optimiser, params = jaxcg.stepwise_cg(), {"w": jnp.zeros(3), "none": None}
    state = optimiser.init(params)
    for _ in range(30):
        step, state = optimiser.update({"w": jnp.sinh(params["w"] - 1), "none": None}, state)
        params = optax.apply_updates(params, step)
    np.testing.assert_allclose([params["w"], state.best_params["w"]], 1, atol=1e-6)


def test_nonlinear_cg_with_no_value_fn_points_to_stepwise():
    optimiser = jaxcg.nonlinear_cg()
    with pytest.raises(TypeError, match="use stepwise_cg"):
        optimiser.update(BUMPY_START, optimiser.init(BUMPY_START), BUMPY_START)


def eager_calls():
    x = jnp.cos(jnp.arange(5.0))
    value, grad = jax.value_and_grad(bumpy)(x)

    def update(make):
        known = {"value": value, "grad": grad, "value_fn": bumpy}
        return make().update(grad, make().init(x), x, **known)

    rules = jaxcg.beta.RULES.values()
    return {
        "minimize": lambda: [minimize(bumpy, x, jit=jit) for jit in (True, False)],
        "covariance": lambda: [jaxcg.covariance(bumpy, x, jit=jit) for jit in (True, False)],
        "scipy_method": lambda: optimize.minimize(bumpy, x, method=jaxcg.scipy_method),
        "beta": lambda: [rule(grad, x, x, grad - x, -x, 1.0, 2.0) for rule in rules],
        "problems": lambda: jaxcg.problems.get("wood").fun(x[:4]),
        **{
            name: partial(update, getattr(jaxcg, name))
            for name in ("nonlinear_cg", "stepwise_cg", "scale_by_cg")
        },
    }


def test_every_public_function_compiles_once():
    calls = eager_calls()
    functions = {name for name in jaxcg.__all__ if name.islower() and callable(vars(jaxcg)[name])}
    assert functions - set(calls) == {"plot_convergence"}  # It computes nothing in JAX.
    for name, call in calls.items():
        call()
        with compilations() as compiled:
            call()
        assert not compiled, name


@pytest.mark.parametrize("gtol", [None, 1e-6])
def test_named_axes(gtol):
    def fun(x, centre):
        return separable(x, jax.lax.pmean(centre, "lanes") + jax.lax.axis_index("lanes"))

    res = jax.vmap(partial(minimize, fun, jnp.zeros(2), gtol=gtol), axis_name="lanes")(
        jnp.arange(3.0)
    )
    assert res.success.all()
    np.testing.assert_allclose(res.x[:, 0], [1, 2, 3], atol=1e-6)


def test_a_closed_over_reference():
    centre = jax.new_ref(jnp.arange(3.0))
    for shift in (0, 1):
        res = minimize(lambda x: separable(x, centre[...]), jnp.zeros(3))
        np.testing.assert_allclose(res.x, np.arange(3) + shift, atol=1e-6)
        centre[...] += 1


def test_idle_lanes_give_a_preconditioner_sound_data():
    def solve(key, matrix):
        def precondition(g):
            solved = jax.pure_callback(np.linalg.solve, g, matrix, g, vmap_method="sequential")
            return jax.random.uniform(key, (), g.dtype, 1, 2) * solved

        centre = jnp.ones(2, "float32")
        return minimize(separable, 0 * centre, centre, precondition=precondition, gtol=1e-4)

    keys, matrices = jax.random.split(jax.random.key(0), 256), np.tile(np.eye(2), (256, 1, 1))
    assert jax.vmap(solve)(keys, np.float32(matrices)).success.all()


@pytest.mark.parametrize("options", [{}, {"beta": "hz"}, {"bounds": (-1, 0.5)}], ids=list)
def test_a_healthy_solve_in_python_raises_no_alarm(options):
    with jax.debug_nans(True):
        assert minimize(optimize.rosen, np.zeros(3), jit=False, **options).success


@pytest.mark.parametrize("differentiate", [jax.grad, jax.jacfwd])
@pytest.mark.parametrize("beta", [None, "hz"])
def test_a_free_scale_leaves_true_derivatives(beta, differentiate):
    def matrix(c):
        numbers = jnp.arange(30.0)
        return jnp.cos(jnp.outer(numbers, numbers)) + c * jnp.diag(numbers) / 30

    def share(c):
        v = minimize(lambda v: v @ matrix(c) @ v / (v @ v), jnp.ones(30), beta=beta).x
        return v[0] ** 2 / (v @ v)

    exact = jax.grad(lambda c: jnp.linalg.eigh(matrix(c))[1][0, 0] ** 2)(1.0)
    assert exact == pytest.approx(0.0612551, rel=1e-6)
    assert differentiate(share)(1.0) == pytest.approx(float(exact), rel=1e-4)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_a_free_shift_and_a_free_rotation_do_too(dtype):
    def probability(count):
        counts = jnp.stack([count, 2, 5])
        scores = minimize(lambda z: -counts @ jax.nn.log_softmax(z), jnp.zeros(3)).x
        return jax.nn.softmax(scores)[0]

    def radius(target):
        return jnp.linalg.norm(minimize(lambda p: (p @ p - target) ** 2, jnp.array([1.0, 2])).x)

    with jax.enable_x64(dtype == "float64"):
        assert jax.grad(probability)(3.0) == pytest.approx(7 / 100, rel=1e-2)
        assert jax.grad(radius)(4.0) == pytest.approx(1 / 4, rel=1e-2)


@pytest.mark.parametrize("options", [{}, {"beta": "hz"}, {"gtol": 1e-9}], ids=list)
def test_slices_change_no_iterate(monkeypatch, options):
    solve = partial(minimize, bumpy, history=True, maxiter=99, **options)
    whole = solve(BUMPY_START)
    monkeypatch.setattr(_slices, "_FIRST_WORK", 1)
    monkeypatch.setattr(_slices, "_FASTEST_GROWTH", 1)
    start = jnp.asarray(BUMPY_START)
    jax.tree.map(np.testing.assert_array_equal, solve(start), whole)
    np.testing.assert_array_equal(start, BUMPY_START)  # It was not given away.


LONG_SOLVE = """
import signal, jax.numpy as jnp, jaxcg
signal.signal(signal.SIGINT, signal.default_int_handler)
def solve(maxiter):
    return jaxcg.minimize(
        lambda x: jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2),
        jnp.resize(jnp.array([-1.2, 1]), 400_000), maxiter=maxiter, gtol=0,
    ).x.block_until_ready()
solve(1)
print("compiled", flush=True)
try:
    solve(10**8)
except KeyboardInterrupt as stop:
    print(jaxcg.Status(int(stop.result.status)).name, stop.result.nit > 0)
    raise
"""


@pytest.mark.skipif(sys.platform == "win32", reason="It has no SIGINT to send.")
def test_ctrl_c_stops_an_eager_solve():
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", LONG_SOLVE], **pipes) as process:
        try:
            assert process.stdout.readline() == "compiled\n"
            time.sleep(1)
            process.send_signal(signal.SIGINT)
            printed, errors = process.communicate(timeout=60)
            assert (printed, "KeyboardInterrupt" in errors) == ("INTERRUPTED True\n", True)
        finally:
            process.kill()
