"""The default's pairs, which hand over to a whole matrix in a long solve."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import Bounds

import jaxcg
from jaxcg import minimize
from jaxcg.directions._adaptive import STEPS_BY_PAIRS
from tests.helpers import BUMPY_START, bfgs, broyden, bumpy, minimiser, rosenbrock, steps, train

PAIRS, BOTH = "scaled-lbfgs-10", "scaled-lbfgs-10-then-ssbroyden"
MATRIX = "solver-memory-late-inverse-0"


def about_to_hand_over(**options):
    state = minimize(bumpy, BUMPY_START, method=BOTH, maxiter=2, **options).state
    state["arrays"]["solver-memory-steps-0"] = np.int32(STEPS_BY_PAIRS - 1)
    return state


def test_a_short_solve_is_that_of_the_pairs():
    ours, pairs = (minimize(bumpy, BUMPY_START, method=method) for method in (BOTH, PAIRS))
    assert (ours.success, ours.nfev) == (True, pairs.nfev)
    np.testing.assert_allclose(ours.x, pairs.x, atol=1e-10)
    np.testing.assert_array_equal(ours.state["arrays"][MATRIX], np.eye(BUMPY_START.size))


def test_a_long_one_goes_on_with_the_published_matrix():
    x0 = np.full(200, -1.2)  # It takes several steps for each unknown.
    res = minimize(rosenbrock, x0, method=BOTH, maxiter=STEPS_BY_PAIRS, gtol=0)
    matrix = np.eye(x0.size)
    np.testing.assert_array_equal(res.state["arrays"][MATRIX], matrix)
    for count in range(4):
        last, res = res, minimize(rosenbrock, x0, state=res.state, maxiter=1, gtol=0)
        s, y = np.asarray(res.x - last.x), np.asarray(res.jac - last.jac)
        matrix = broyden(matrix, s, y) if count else bfgs(s @ y / (y @ y) * matrix, s, y)
        np.testing.assert_allclose(res.state["arrays"][MATRIX], matrix, rtol=1e-6, atol=1e-12)
    res = minimize(rosenbrock, x0, state=res.state, maxiter=5000, gtol=1e-6)
    assert (res.success, res.method) == (True, BOTH)


@pytest.mark.parametrize(("bounds", "jit"), [(None, False), (Bounds(-1, 0.25), True)])
def test_in_python_and_with_bounds(bounds, jit):
    both, state = jax.jit(jax.value_and_grad(bumpy)), about_to_hand_over(bounds=bounds)
    res = minimize(both, BUMPY_START, jac=True, jit=jit, bounds=bounds, state=state)
    assert (res.success, res.state["arrays"]["solver-memory-late-stored-0"] > 1) == (True, True)
    np.testing.assert_allclose(res.x, minimiser(bounds), atol=1e-5)


def test_lanes_hand_over_each_in_its_own_time():
    def solve(state):
        return minimize(bumpy, BUMPY_START, state=state, maxiter=5, gtol=0).x

    states = about_to_hand_over(), minimize(bumpy, BUMPY_START, method=BOTH, maxiter=2).state
    late, early = jax.vmap(solve)(jax.tree.map(lambda *a: jnp.stack(a), *states))
    np.testing.assert_allclose([late, early], [*map(solve, states)], atol=1e-10)
    assert not np.allclose(late, early, atol=1e-8, rtol=0)


def test_with_optax():
    optimiser = jaxcg.nonlinear_cg(method=BOTH)
    x, _ = steps(optimiser, jnp.asarray(BUMPY_START), optimiser.init(BUMPY_START), 60)
    state, _ = train(jaxcg.stepwise_cg(method=BOTH), bumpy, BUMPY_START, 100)
    np.testing.assert_allclose([x, state.best_params], [minimiser()] * 2, atol=1e-6)
