"""The published methods, against the papers' steps written out in NumPy.

No paper says which acceptable step its search returns. So each transcription is given jaxcg's α,
checks it against the paper's conditions, and does everything else itself.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.linalg import norm

import jaxcg
from jaxcg.directions import LBFGS
from jaxcg.methods import METHODS, Method, Restart
from tests.helpers import (
    BUMPY_START,
    STEPS,
    bfgs,
    bumpy,
    diagonal_quadratic,
    evaluate,
    follow,
    trials_of,
)


def ahybridm(step, delta=1):
    g, h, s, y, _, eta = step
    top = (delta * eta / (s @ s) - 1) * (s @ g) - (y @ g) / (y @ s) * delta * eta
    theta = np.clip(top / (h @ g + (h @ g) / (y @ s) * delta * eta), 0, 1)
    beta = (1 - theta) * (g @ y) / (y @ s) + theta * (g @ g) / (y @ s)
    return -g if abs(g @ h) >= 0.2 * g @ g else -g + beta * s


def amdy(step, newton):
    g, _, s, y, *_ = step
    beta = g @ g / (y @ s) - (g @ g) * (s @ g) / (y @ s) ** 2
    theta = (g @ g - (g @ g) * (s @ g) / (y @ s) + newton * s @ g) / (y @ g)
    if theta >= 1 / 4:
        assert y @ (beta * s - theta * g) == pytest.approx(-newton * s @ g, abs=1e-10)
    theta = theta if theta >= 1 / 4 else 1
    d = -theta * g + beta * s
    assert g @ d <= -(theta - 1 / 4) * g @ g
    return d if g @ d <= -1e-3 * norm(d) * norm(g) else -g


def hager_zhang(g, y, d):
    return (y - 2 * d * (y @ y) / (d @ y)) @ g / (d @ y)


def ncg(step):
    g, h, s, y, d, eta = step
    beta = hager_zhang(g, y + eta / (s @ s) * s, d)
    return -g + max(beta, -1 / (norm(d) * min(0.01, norm(h)))) * d


def nk1(step):
    g, h, _, y, d, _ = step
    gamma = ((d @ h) * (y @ g) + (g @ g) * (d @ y)) / ((d @ y) * (g @ h))
    gamma = gamma if 0 <= gamma <= 1 else 1
    return -g - (gamma * (g @ y) + (1 - gamma) * (g @ g)) / (d @ h) * d


def mhs_plus(step):
    g, _, _, y, d, _ = step
    return -g + max(hager_zhang(g, y, d) - g @ d / (d @ d), 0.7 * g @ d / (d @ d)) * d


def yao(step):
    g, _, _, y, d, _ = step
    new = -g + hager_zhang(g, y, d) * d + g @ d / (d @ y) * y
    assert g @ new <= -g @ g / 2
    return new


PAPERS = {
    "ahybridm": (ahybridm, {"accelerated": True}),
    "hybrid": (lambda step: ahybridm(step, delta=0), {}),
    "amdyn": (lambda step: amdy(step, newton=1), {"accelerated": True}),
    "amdyc": (lambda step: amdy(step, newton=0), {"accelerated": True}),
    "ncg": (ncg, {"c1": 0.1, "c2": 0.099}),
    "nk1": (nk1, {}),
    "mhs+": (mhs_plus, {"c1": 0.1, "first_trial": None}),
    "yao": (yao, {"c1": 0.1, "first_trial": None}),
}


@pytest.mark.parametrize("name", PAPERS)
def test_follows_its_paper(name):
    direction, settings = PAPERS[name]
    follow(name, direction, **settings)


@pytest.mark.parametrize("name", ["conmin", "ascalcg"])
def test_two_pair_methods_match_dense_bfgs(name):
    kept, restarts = None, []

    def direction(step):
        nonlocal kept
        g, h, s, y, *_ = step
        restarts.append(kept is None or abs(g @ h) >= 0.2 * g @ g)
        if not restarts[-1]:
            return -bfgs(kept, s, y) @ g
        scale = s @ y / (y @ y) if name == "conmin" else s @ s / (s @ y)
        kept = bfgs(scale * np.eye(s.size), s, y)
        return -kept @ g

    # A tighter search keeps CONMIN from restarting at every step, so that both branches are seen.
    search = jaxcg.line_search.StrongWolfe(c2=0.1) if name == "conmin" else "weak-wolfe"
    method = dataclasses.replace(METHODS[name], line_search=search, first_step="same-length")
    follow(method, direction, accelerated=name == "ascalcg")
    assert set(restarts[1:]) == {True, False}


@pytest.mark.parametrize(("name", "first_c2"), [("hybrid", 0.5), ("conmin", 1e-6)])
def test_the_authors_own_tests_and_first_trials(name, first_c2):
    x, h, last, refusals = BUMPY_START, evaluate(BUMPY_START)[1], None, 0
    for k, (*trials, reached) in enumerate(trials_of(name)):
        d, g = trials[0] - x, evaluate(reached)[1]
        first_slope = abs(evaluate(trials[0])[1] @ d / (h @ d))
        assert abs(g @ d / (h @ d)) <= (first_c2 if len(trials) == 1 else 0.9)
        refusals += first_c2 < first_slope <= 0.9
        if name == "conmin" and k > 0:
            s, old = last
            if k == 1 or abs(h @ old) >= 0.2 * h @ h:  # A unit step along the restarted direction.
                y = h - old
                np.testing.assert_allclose(d, -bfgs(s @ y / (y @ y) * np.eye(12), s, y) @ h, 1e-6)
            else:
                assert h @ d == pytest.approx(old @ s)
        x, h, last = reached, g, (reached - x, h)
    assert refusals


def test_a_state_from_the_printed_search_goes_on_with_the_authors():
    options = {"jac": True, "jit": False, "method": "hybrid"}
    old = jaxcg.minimize(evaluate, BUMPY_START, line_search="weak-wolfe", maxiter=3, **options)
    assert jaxcg.minimize(evaluate, BUMPY_START, state=old.state, **options).success


def test_lbfgs_matches_dense_bfgs():
    pairs = []

    def direction(step):
        pairs.append((step.s, step.y))
        matrix = step.s @ step.y / (step.y @ step.y) * np.eye(step.s.size)
        for s, y in pairs[-3:]:
            matrix = bfgs(matrix, s, y)
        return -matrix @ step.g

    follow(dataclasses.replace(METHODS["lbfgs"], direction=LBFGS(3)), direction, first_trial="one")


def test_periodic_restart():
    count = iter(range(1, STEPS + 1))

    def direction(step):
        beta = 0 if next(count) % 3 == 0 else step.g @ step.g / (step.d @ step.y)
        return -step.g + beta * step.d

    restart = Restart(period=3 / BUMPY_START.size)
    follow(Method("dy", "weak-wolfe", first_step="same-length", restart=restart), direction)


@pytest.mark.parametrize("name", METHODS)
def test_solves_a_batch_under_jit_and_vmap(name):
    starts = np.stack([BUMPY_START, -2 * BUMPY_START, np.full(12, np.nan)])
    res = jax.jit(jax.vmap(lambda x0: jaxcg.minimize(bumpy, x0, method=name)))(starts)
    assert res.success.tolist() == [True, True, False]
    assert max(np.abs(evaluate(x)[1]).max() for x in res.x[:2]) <= 1e-6


def test_an_accelerated_step_is_exact_on_a_quadratic():
    weights = np.arange(1.0, 6)
    res = jaxcg.minimize(diagonal_quadratic, np.zeros(5), weights, method="amdyc", maxiter=1)
    np.testing.assert_allclose(res.x, (weights @ weights) / np.sum(weights**3) * weights)


def test_acceleration_keeps_the_searched_point_when_the_leap_is_bad():
    def ledge(x):  # From 0 the search accepts 1, and the secant step points to 5.
        return jnp.where(x < 2, (x - 5) ** 2, jnp.nan)

    res = jaxcg.minimize(ledge, 0.0, method="ahybridm", line_search="weak-wolfe", maxiter=1)
    assert (res.x, res.fun, res.jac) == pytest.approx((1, 16, -8))


def test_beta_and_line_search_replace_one_part_of_a_method():
    changed = dataclasses.replace(METHODS["hybrid"], direction="prp", line_search="armijo")
    whole = jaxcg.minimize(bumpy, BUMPY_START, method=changed)
    parts = jaxcg.minimize(bumpy, BUMPY_START, method="Hybrid", beta="PRP", line_search="armijo")
    assert whole.success
    np.testing.assert_array_equal(parts.x, whole.x)


def test_a_users_rule_runs_like_the_built_in_one():
    def dai_yuan(g_new, g_old, s, y, d, f_new, f_old):
        return jnp.vdot(g_new, g_new) / jnp.vdot(d, y)

    mine, ours = (jaxcg.minimize(bumpy, BUMPY_START, beta=b, maxiter=8) for b in (dai_yuan, "dy"))
    np.testing.assert_allclose(mine.x, ours.x, atol=1e-10)


def test_a_rule_that_returns_nan_gives_steepest_descent():
    assert jaxcg.minimize(bumpy, BUMPY_START, beta=lambda *_: jnp.nan).success


def test_one_evaluation_an_iteration_on_a_quadratic():
    weights = np.linspace(1, 1000, 1000)
    res = jaxcg.minimize(diagonal_quadratic, np.zeros(1000), weights)
    assert res.success
    assert res.nfev < 1.1 * res.nit
    np.testing.assert_allclose(res.jac, weights * (res.x - 1), rtol=1e-12)
