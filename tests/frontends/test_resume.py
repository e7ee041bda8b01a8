"""Stopping and going on, also from states that were stored."""

import functools
import subprocess
import sys

import chex
import jax
import numpy as np
import orbax.checkpoint as ocp
import pytest

import jaxcg
from jaxcg import Status, minimize
from tests.helpers import BUMPY_START, ROOT, bumpy, diagonal_quadratic

solve = functools.partial(minimize, bumpy, BUMPY_START, gtol=1e-9)


@pytest.mark.parametrize("method", [None, "ahybridm", "cg-descent", "lbfgs"])
def test_resuming_follows_the_same_iterates(method):
    whole, res = solve(method=method), solve(method=method, maxiter=3)
    while res.status == Status.MAX_ITERATIONS:
        np.testing.assert_allclose(res.x, solve(method=method, maxiter=res.nit).x, atol=1e-13)
        res = solve(method=method, maxiter=3, state=res.state)
    assert (res.success, res.nit) == (True, whole.nit)
    assert res.nfev > whole.nfev  # Counts are totals, and each call begins with an evaluation.


NAMED = [{"method": name} for name in [*jaxcg.methods.METHODS, "lbfgs-10", "dense-bfgs"]]
NAMED += [{"beta": name} for name in jaxcg.beta.RULES] + [{"line_search": "weak-wolfe"}]
evaluate = jax.jit(jax.value_and_grad(bumpy))
in_python = functools.partial(minimize, evaluate, BUMPY_START, jac=True, jit=False, gtol=1e-9)


@pytest.mark.no_flags
@pytest.mark.parametrize("named", NAMED, ids=str)
def test_a_state_alone_resumes_as_the_method_that_made_it(named):
    state = in_python(**named, maxiter=3).state
    alone, again = (in_python(state=state, maxiter=15, **given) for given in ({}, named))
    assert alone.nit > 3
    chex.assert_trees_all_equal(alone.state, again.state)


@pytest.mark.parametrize("method", ["conmin-as-printed", "lbfgs"])
def test_a_traced_state_names_its_method_too(method):
    state = in_python(method=method, maxiter=3).state
    alone = jax.jit(lambda state: solve(state=state, maxiter=5))(state)
    np.testing.assert_allclose(alone.x, in_python(method=method, maxiter=8).x, atol=1e-12)


@pytest.mark.parametrize(
    "named",
    [
        {"beta": jaxcg.beta.RULES["dl"].with_options(t=5)},
        {"beta": lambda *arguments: 0.5},
        {"line_search": jaxcg.line_search.StrongWolfe(c2=0.4)},
    ],
)
def test_a_state_that_cannot_tell_its_method_says_what_to_pass(named):
    state = in_python(**named, maxiter=3).state
    for resume in (in_python, jax.jit(solve)):
        with pytest.raises(
            ValueError, match="Pass the same beta, direction, method and line_search"
        ):
            resume(state=state)
    np.testing.assert_array_equal(
        in_python(**named, state=state, maxiter=4).x, in_python(**named, maxiter=7).x
    )


def test_a_finished_solve_goes_on_only_to_a_tighter_tolerance():
    loose = solve(gtol=1e-3)
    assert solve(gtol=1e-3, state=loose.state).nit == loose.nit
    assert solve(state=loose.state).success


def test_an_evaluation_limit_is_per_call():
    res = solve(maxfev=10)
    assert res.status == Status.MAX_EVALUATIONS
    assert res.nfev + 8 <= solve(maxfev=10, state=res.state).nfev <= res.nfev + 10


def test_a_changed_objective_is_noticed():
    first = minimize(diagonal_quadratic, np.zeros(5), np.arange(1.0, 6), maxiter=2)
    weights = np.arange(500.0, 0, -100)
    res = minimize(diagonal_quadratic, np.zeros(5), weights, state=first.state)
    assert res.success
    np.testing.assert_allclose(res.x, 1)


GO_ON = """
import sys, jax, numpy, orbax.checkpoint as ocp
jax.config.update("jax_enable_x64", True)
from jaxcg import minimize
from tests.helpers import BUMPY_START, bumpy
like = jax.eval_shape(lambda: minimize(bumpy, BUMPY_START).state)
state = ocp.StandardCheckpointer().restore(sys.argv[1], like)
numpy.save(sys.argv[2], minimize(bumpy, BUMPY_START, state=state, maxiter=7).x)
"""


def test_orbax_and_a_new_process(tmp_path):
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "state", solve(maxiter=5).state)
    command = [sys.executable, "-c", GO_ON, tmp_path / "state", tmp_path / "x.npy"]
    subprocess.run(command, check=True, cwd=ROOT)
    np.testing.assert_allclose(np.load(tmp_path / "x.npy"), solve(maxiter=12).x, atol=1e-13)


def test_a_checkpoint_opens_after_the_default_has_changed_its_choice(tmp_path):
    samples = np.linspace(-1, 1, 2000)

    def fit(**options):
        def loss(p):
            z = p[0] + p[1] * samples
            return (jax.nn.softplus(z) - 0.3 * z).sum()

        return minimize(loss, np.ones(2), **options)

    earlier = ({"dense-bfgs", "scaled-lbfgs-40"} - {fit().method}).pop()
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "state", fit(method=earlier, maxiter=2).state)
    res = fit(state=ocp.StandardCheckpointer().restore(tmp_path / "state"))
    assert (res.success, res.method) == (True, earlier)
    np.testing.assert_allclose(res.x, [np.log(0.3 / 0.7), 0], atol=1e-6)


def test_a_state_that_does_not_fit_is_refused():
    state = solve(maxiter=3, beta="hz").state
    with pytest.raises(ValueError, match=r"another method, 'hz strong-wolfe"):
        jax.jit(lambda state: solve(beta="dk+", state=state))(state)
    with pytest.raises(ValueError, match=r"shape \(12,\).*calls for \(5,\)"):
        minimize(bumpy, np.zeros(5), state=state)
    with pytest.raises(ValueError, match=r"float64.*float32"):
        minimize(bumpy, np.zeros(12, "float32"), state=state)
    with pytest.raises(ValueError, match="another structure"):
        minimize(lambda x: bumpy(x["a"]) + x["b"], {"a": BUMPY_START, "b": 0.0}, state=state)
    with pytest.raises(ValueError, match="format version 2"):
        solve(state=state | {"version": 2})
