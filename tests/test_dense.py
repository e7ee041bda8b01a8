"""Quasi-Newton methods on a whole matrix, against transcriptions in NumPy."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from benchmarks import _networks
from jaxcg import minimize
from jaxcg.methods import by_name
from tests.helpers import (
    BUMPY_START,
    bfgs,
    broyden,
    bumpy,
    diagonal_quadratic,
    follow,
    minimiser,
    separable,
    steps,
    train,
)

SIZE = BUMPY_START.size


def enlarged(matrix, s, y):
    return bfgs(max(s @ y / (y @ matrix @ y), 1) * matrix, s, y)


@pytest.mark.parametrize(
    ("name", "update"),
    [("bfgs", bfgs), ("ssbroyden", broyden), ("dense-bfgs", enlarged)],
)
def test_against_numpy(name, update):
    first, least, matrix = np.eye(SIZE), 0, None
    if name == "dense-bfgs":
        value, slopes = jax.value_and_grad(bumpy)(BUMPY_START)
        sizes = np.clip(0.2 * value / abs(slopes), abs(BUMPY_START), 1)  # The largest is 1.
        first, least = np.diag(sizes**2), 3 / value

    def direction(step):
        nonlocal matrix
        if matrix is None:
            fit = step.s @ step.y / (step.y @ first @ step.y)
            matrix = bfgs(max(fit, least) * first, step.s, step.y)
        else:
            matrix = update(matrix, step.s, step.y)
        return -matrix @ step.g

    follow(
        dataclasses.replace(by_name(name), first_step="quasi-newton"), direction, first_trial="one"
    )


@pytest.fixture(params=["bfgs", "ssbroyden"])
def method(request):
    return request.param


def test_under_jit_vmap_and_grad_with_bounds(method):
    def solve(centre):
        return minimize(separable, jnp.zeros(2), centre, method=method, bounds=(-1, 1)).x.sum()

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(solve)))(np.array([0.5, 3.0]))
    np.testing.assert_allclose([values, slopes], [[1, 2], [2, 0]], atol=1e-6)


def test_in_python_and_resumed(method):
    both = jax.jit(jax.value_and_grad(bumpy))
    first = minimize(both, BUMPY_START, jac=True, jit=False, method=method, maxiter=4)
    resumed = minimize(bumpy, BUMPY_START, state=first.state, maxiter=4)
    assert resumed.method == method
    np.testing.assert_allclose(resumed.x, minimize(bumpy, BUMPY_START, method=method, maxiter=8).x)


def test_with_optax(method):
    optimiser = jaxcg.nonlinear_cg(method=method)
    x, _ = steps(optimiser, jnp.asarray(BUMPY_START), optimiser.init(BUMPY_START), 60)
    state, _ = train(jaxcg.stepwise_cg(method=method), bumpy, BUMPY_START, 100)
    np.testing.assert_allclose([x, state.best_params], [minimiser()] * 2, atol=1e-6)


def test_one_unknown_and_a_preconditioner(method):
    assert minimize(lambda x: jnp.cosh(x - 3), 0.0, method=method).x == pytest.approx(3)
    weights = np.logspace(0, 8, 20)
    res = minimize(
        diagonal_quadratic, np.zeros(20), weights, method=method, precondition=1 / weights
    )
    assert (res.success, res.nit <= 4) == (True, True)


def test_float32_recovers_from_an_indefinite_matrix(method):
    x0 = np.float32(BUMPY_START)
    state = minimize(bumpy, x0, method=method, maxiter=5).state
    matrix = state["arrays"]["solver-memory-inverse-0"]
    state["arrays"]["solver-memory-inverse-0"] = matrix - 2 * jnp.diag(jnp.diag(matrix))
    res = minimize(bumpy, x0, state=state, maxiter=100, gtol=1e-4)
    assert res.success
    assert np.linalg.eigvalsh(res.state["arrays"]["solver-memory-inverse-0"])[0] > 0


def test_too_many_unknowns_are_refused(method):
    x0 = np.zeros(10**5)
    for start in (
        lambda: minimize(jnp.sum, x0, method=method),
        lambda: minimize(lambda x: (x.sum(), x), x0, jac=True, method=method, jit=False),
        lambda: jaxcg.nonlinear_cg(method=method).init(x0),
        lambda: jaxcg.stepwise_cg(method=method).init(x0),
    ):
        with pytest.raises(ValueError, match=r"at most 16384 .* 80 GB"):
            start()


def test_every_name_that_a_result_gives_is_taken():
    def name_of(**options):
        return jaxcg._compat.label(jaxcg.methods.resolve(**options), False).split()[0]

    names = {name_of(method=name) for name in jaxcg.methods.METHODS}
    names |= {name_of(beta=name) for name in jaxcg.beta.RULES}
    names |= {"dense-bfgs", "scaled-lbfgs-40", "late-scaled-lbfgs-12", "lbfgs-40"}
    names |= {"scaled-lbfgs-40-then-ssbroyden", "late-scaled-lbfgs-12-then-ssbroyden"}
    assert {name_of(method=name) for name in names} == names
    chosen = minimize(bumpy, BUMPY_START)
    np.testing.assert_array_equal(minimize(bumpy, BUMPY_START, method=chosen.method).x, chosen.x)


def test_the_default_trains_a_network_far_beyond_pairs():
    (problem,) = _networks.problems(_networks.regression, seeds=1)
    ours, pairs = (
        minimize(problem.fun, problem.x0, method=m, maxfev=1500) for m in (None, "lbfgs")
    )
    assert ours.method.endswith("-then-ssbroyden")
    assert ours.fun < pairs.fun / 100


@pytest.mark.parametrize("method", ["bfgs", "ssbroyden", "scaled-lbfgs-10-then-ssbroyden"])
def test_the_compiler_plans_one_matrix(method):
    solve = jax.jit(lambda x0: minimize(separable, x0, 1.0, method=method, gtol=1e-6).x)
    planned = solve.lower(np.zeros(600)).compile().memory_analysis().temp_size_in_bytes
    assert 1 <= planned / (8 * 600**2) < 1.1
