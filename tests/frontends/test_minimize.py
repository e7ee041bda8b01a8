"""The guarantees of a result, and the shape of the compiled program."""

import functools
import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxcg
from jaxcg import Status, minimize
from tests.helpers import BUMPY_START, ROSENBROCK_START, bumpy, diagonal_quadratic, rosenbrock


def landscape(x, weights, ripple):
    return diagonal_quadratic(x, weights) + ripple * jnp.sum(jnp.sin(3 * x) * jnp.roll(x, 1))


true_evaluation = jax.jit(jax.value_and_grad(landscape))


@pytest.mark.parametrize("method", [None, "ahybridm", "lbfgs"])
@settings(max_examples=150)
@given(
    seed=st.integers(0, 10**6),
    ripple=st.sampled_from([0.0, 1e-3, 1.0]),
    gtol=st.sampled_from([0.0, 1e-8, 1e-2]),
    maxiter=st.integers(0, 100),
    maxfev=st.integers(1, 200),
)
def test_guarantees_hold_however_a_solve_ends(method, seed, ripple, gtol, maxiter, maxfev):
    rng = np.random.default_rng(seed)
    x0, args = 5 * rng.normal(size=20), (10 ** rng.uniform(0, 2, 20), ripple)
    res = minimize(landscape, x0, args, method=method, gtol=gtol, maxiter=maxiter, maxfev=maxfev)
    value, grad = true_evaluation(res.x, *args)
    assert res.fun == pytest.approx(float(value), rel=1e-12, abs=1e-12)
    np.testing.assert_allclose(res.jac, grad, atol=1e-11)
    assert res.success == (np.abs(res.jac).max() <= gtol)
    assert res.fun <= true_evaluation(x0, *args)[0] + 1e-9
    assert res.nit <= maxiter
    assert res.nfev <= maxfev
    assert res.status != Status.MAX_ITERATIONS or res.nit == maxiter


@pytest.mark.parametrize("options", [{}, {"method": "amdyn"}, {"has_aux": True}], ids=str)
def test_nfev_is_the_number_of_evaluations(options):
    calls = []

    def counted(x):
        jax.debug.callback(lambda _: calls.append(1), jax.lax.stop_gradient(x))
        return (bumpy(x), x) if "has_aux" in options else bumpy(x)

    res = jax.block_until_ready(minimize(counted, BUMPY_START, **options))
    jax.effects_barrier()
    assert res.nfev == res.njev == len(calls)


def test_relative_tolerance_in_another_norm():
    def ratio(res):
        return np.linalg.norm(res.jac, 1) / np.linalg.norm(jax.grad(bumpy)(BUMPY_START), 1)

    solve = functools.partial(minimize, bumpy, BUMPY_START, gtol=0, rtol=1e-3, norm=1)
    res = solve()
    assert res.success
    assert ratio(res) <= 1e-3 < ratio(solve(maxiter=int(res.nit) - 1))


@pytest.mark.parametrize("beta", [None, "dk+"])
def test_each_lane_of_a_batch_is_solved_as_if_alone(beta, capfd):
    starts = np.array([[np.nan, 0], [1, 1], 100 * ROSENBROCK_START, [0, 0]])
    batch = jax.vmap(lambda x0: minimize(rosenbrock, x0, beta=beta))(starts)
    for lane, x0 in enumerate(starts):
        alone = minimize(rosenbrock, x0, beta=beta)
        assert batch.status[lane] == alone.status
        assert batch.message[lane] == alone.message
        np.testing.assert_allclose(batch.x[lane], alone.x, atol=1e-5)
    assert batch.nit.tolist()[:2] == [0, 0]
    assert batch.nfev.tolist()[:2] == [1, 5]  # Four are the check's.
    assert capfd.readouterr() == ("", "")


def test_a_result_passes_through_scan_with_traced_limits():
    def follow(x, shift):
        res = minimize(lambda x: jnp.sum(jnp.cosh(x - shift)), x, gtol=1e-8 * shift)
        return res.x, res

    _, results = jax.lax.scan(follow, jnp.zeros(2), jnp.arange(1.0, 4))
    assert results.success.all()
    chex.assert_trees_all_close(results.x[:, 0], jnp.arange(1.0, 4), atol=1e-6)


def lowered(platform="cpu", lanes=(), **options):
    def fun(x):
        return jnp.sum(jnp.arctan2(x, 2.0) ** 2)  # The solver itself has no atan2.

    solve = functools.partial(minimize, fun, **options)
    solve = jax.jit(jax.vmap(solve) if lanes else solve)
    x0 = np.ones((*lanes, 8), "float32")
    return jax.export.export(solve, platforms=[platform])(x0).mlir_module()


@pytest.mark.parametrize("method", [None, "ahybridm", "cg-descent", "lbfgs"])
@pytest.mark.parametrize("platform", ["cpu", "cuda"])
def test_objective_is_compiled_at_one_place(method, platform):
    assert lowered(platform, method=method, history=True, gtol=1e-4).count("stablehlo.atan2") == 1


@pytest.mark.parametrize(
    ("method", "bounds"),
    [(None, None), ("ahybridm", None), ("cg-descent", None), ("lbfgs", None), (None, (0, 1))],
)
@pytest.mark.parametrize(("platform", "lanes"), [("cuda", ()), ("cuda", (3,)), ("cpu", (3,))])
def test_a_gpu_and_a_batch_get_one_loop_with_no_branch(method, bounds, platform, lanes):
    text = lowered(platform, lanes, method=method, bounds=bounds, history=True, gtol=1e-4)
    assert text.count("stablehlo.while") == 1
    # Choosing the platform leaves a `case` on a constant, which the compiler drops.
    assert "stablehlo.case" not in text[text.index("stablehlo.while") :]
    assert "stablehlo.if" not in text


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
@pytest.mark.parametrize("method", [None, "lbfgs"])
def test_lowers_for_accelerators_with_no_host_callback(platform, method):
    text = lowered(platform, method=method)
    assert "stablehlo.while" in text
    # The check of a small problem takes eigenvalues, which each platform has a kernel for.
    assert set(re.findall(r"stablehlo.custom_call @(\w+)", text)) <= {"Eigh", "cusolver_syevd_ffi"}
    for operation in ("send", "recv", "infeed", "outfeed"):
        assert f"stablehlo.{operation}" not in text


def test_switched_off_extras_leave_nothing_behind():
    def text(**options):
        solve = jax.jit(lambda x0: minimize(bumpy, x0, maxiter=776, **options))
        return solve.lower(BUMPY_START).as_text()

    plain, watched = text(), text(history=True, progress=True)
    for trace_of_an_extra in ("tensor<777x", "callback"):
        assert trace_of_an_extra in watched
        assert trace_of_an_extra not in plain


def test_every_status_has_a_message():
    res = minimize(rosenbrock, ROSENBROCK_START)
    messages = {jaxcg.Result(**vars(res) | {"status": jnp.int32(s)}).message for s in Status}
    assert len(messages) == len(Status) == 12


@pytest.mark.parametrize("gtol", [1e-9, None])
def test_a_batch_that_is_given_spare_lanes(gtol):
    """Only its data and its bounds are batched, and it lies within another batch."""

    def solve(centre, upper):
        options = {"bounds": (None, upper), "gtol": gtol, "maxiter": 50, "history": True}
        return minimize(lambda x: jnp.sum(jnp.cosh(x - centre)), jnp.zeros(3), **options)

    centres = np.random.default_rng(0).normal(size=(2, 256, 3))
    upper = np.linspace(0.1, 2, 256)
    res = jax.vmap(jax.vmap(solve), (0, None))(centres, upper)
    assert res.success.all()
    assert res.history.fun.shape == (2, 256, 51)
    np.testing.assert_allclose(res.x, np.minimum(centres, upper[None, :, None]), atol=1e-7)
