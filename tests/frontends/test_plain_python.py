"""minimize(..., jit=False), for objectives that JAX cannot trace."""

import functools
import subprocess
import sys
import zlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import rosen, rosen_der

import jaxcg
from jaxcg import Status
from tests.helpers import BUMPY_START, DEVICES, Counted, bumpy, compilations

minimize = functools.partial(jaxcg.minimize, jit=False)
START = np.array([-1.2, 1.0, 0.5])


@pytest.mark.parametrize("jac", [rosen_der, True, None, "3-point", "2-point"])
def test_each_kind_of_gradient_in_float64_with_x64_off(jac):
    fun = Counted((lambda x: (rosen(x), rosen_der(x))) if jac is True else rosen)
    with jax.enable_x64(False):
        res = minimize(fun, START, jac=jac, gtol=1e-4 if jac == "2-point" else 1e-7)
        assert not jax.config.jax_enable_x64
    assert res.success
    assert (type(res.x), res.x.dtype, res.nfev) == (np.ndarray, np.float64, len(fun.points))
    assert {type(x) for x in fun.points} == {np.ndarray}
    assert res.fun == rosen(res.x)
    np.testing.assert_allclose(res.x, 1, atol=1e-3 if jac == "2-point" else 1e-6)


@pytest.mark.parametrize("method", ["ahybridm", "yao", "lbfgs"])
def test_same_iterates_and_state_as_the_compiled_loop(method):
    options = {"method": method, "maxiter": 6, "history": True}
    both = jax.jit(jax.value_and_grad(bumpy))
    plain = minimize(both, BUMPY_START, jac=True, **options)
    compiled = jaxcg.minimize(bumpy, BUMPY_START, **options)
    for ours, theirs in zip(jax.tree.leaves(plain), jax.tree.leaves(compiled), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-7, atol=1e-12)
    assert minimize(both, BUMPY_START, jac=True, method=method, state=compiled.state).success


@pytest.mark.parametrize("devices", DEVICES)
def test_a_rule_and_a_preconditioner_in_jax(devices):
    options = {
        "beta": lambda g, h, *_: jnp.tanh(jnp.linalg.norm(g) / jnp.linalg.norm(h)) / 2,
        "precondition": lambda g: jnp.cumsum(jnp.cumsum(g)[::-1])[::-1] / 50 + g,
        "maxiter": 6,
    }
    plain = minimize(jax.jit(jax.value_and_grad(bumpy)), BUMPY_START, jac=True, **options)
    np.testing.assert_allclose(plain.x, jaxcg.minimize(bumpy, BUMPY_START, **options).x, atol=1e-9)


def test_a_new_objective_of_the_same_shape_compiles_nothing():
    minimize(rosen, START, jac=rosen_der)
    with compilations() as compiled:
        res = minimize(lambda x, c: np.sum(np.cosh(x - c)), START, 2.0, maxiter=99)
    assert not compiled
    np.testing.assert_allclose(res.x, 2, atol=1e-5)


def test_exceptions_arrive_as_they_are_and_leave_no_setting_changed():
    crash = KeyError("the simulator")

    def fun(x):
        if x[0] != START[0]:
            raise crash
        return rosen(x)

    with jax.enable_x64(False):
        with pytest.raises(KeyError) as caught:
            minimize(fun, START, jac=rosen_der)
        assert not jax.config.jax_enable_x64
    assert caught.value is crash


def test_pytrees_float32_complex_and_aux():
    def fun(p):
        misfit = np.sum(np.abs(p["z"] - 1j) ** 2) + np.sum((p["w"] - 3) ** 2)
        return misfit, "anything"

    x0 = {"z": np.ones(2, "complex64"), "w": np.zeros((2, 2), "float32"), "name": "mine"}
    res = minimize(fun, x0, has_aux=True)
    assert (res.success, res.aux, res.x["name"]) == (True, "anything", "mine")
    assert (res.x["z"].dtype, res.x["w"].dtype) == ("complex64", "float32")
    np.testing.assert_allclose(res.x["z"], 1j, atol=1e-3)
    np.testing.assert_allclose(res.x["w"], 3, atol=1e-3)


def test_a_simulator_behind_a_subprocess():
    def simulate(x):
        command = [sys.executable, "-S", "-c", f"print(({float(x)!r} - 3) ** 2)"]
        return float(subprocess.check_output(command))

    assert minimize(simulate, 0.0, gtol=1e-6).x == pytest.approx(3)


def test_the_objective_may_change_its_argument_and_reuse_its_gradient():
    buffer = np.empty(3)

    def rude(x):
        value, buffer[:] = rosen(x), rosen_der(x)
        x[:] = np.nan
        return value, buffer

    res = minimize(rude, START, jac=True)
    np.testing.assert_allclose(res.x, 1, atol=1e-5)
    np.testing.assert_array_equal(res.jac, rosen_der(res.x))


def test_callback_progress_and_limits(capsys):
    seen = []

    def callback(iterate):
        seen.append(iterate)
        return iterate.nit == 9

    res = minimize(rosen, START, jac=rosen_der, callback=callback, progress=True)
    assert (res.status, [iterate.nit for iterate in seen]) == (Status.CALLBACK, [*range(1, 10)])
    assert all(iterate.fun == rosen(iterate.x) for iterate in seen)
    assert "9/9" in capsys.readouterr().err

    fun = Counted(rosen)
    assert minimize(fun, START, maxfev=100).status == Status.MAX_EVALUATIONS
    assert 80 < len(fun.points) <= 100


def test_differences_that_round_to_zero_are_no_success():
    assert not minimize(lambda x: 1e15 + rosen(x), START, gtol=1e-6).success


def test_differences_at_the_edge_of_the_domain():
    res = minimize(lambda x: (x - 1) ** 2 if x >= 0 else np.nan, 0.0)
    assert res.x == pytest.approx(1)


def test_errors_point_the_way():
    with pytest.raises(TypeError, match="jit=False"):
        jaxcg.minimize(rosen, START)
    with pytest.raises(ValueError, match="need jit=False"):
        jaxcg.minimize(rosen, START, jac="3-point")
    with pytest.raises(ValueError, match="With jit=False, jac must be"):
        minimize(rosen, START, jac="forward")
    with pytest.raises(TypeError, match="cannot be used inside jit"):
        jax.jit(lambda x0: minimize(rosen, x0).x)(START)
    with pytest.raises(TypeError, match="cannot be used inside jit"):
        jax.grad(lambda c: minimize(lambda x: jnp.sum((x - c) ** 2), START).fun)(1.0)


@pytest.mark.parametrize("noise", [1e-10, 1e-8, 1e-6])
def test_noise_in_f_does_not_shrink_the_steps_of_differences(noise):
    def gap(x):
        return np.sum(np.arange(1, 5) * (x - [0, 0.01, 1, 3]) ** 2)

    def noisy(x):
        return (1 + gap(x)) * (1 + noise * (zlib.crc32(x.tobytes()) / 2**31 - 1))

    res = minimize(noisy, np.array([1.0, 1, 0, 0]), jit=False)
    # A step of 6e-6 leaves an error of noise / 6e-6 in each slope, and its square in f.
    assert gap(np.asarray(res.x)) <= 10 * noise + (noise / 6e-6) ** 2
    assert res.nfev < 4000
