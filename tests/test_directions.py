"""A whole direction of the user's, against the built-in ones, and the count of restarts."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import optimize

import jaxcg
from jaxcg import minimize
from jaxcg.directions import ThreeTerm
from jaxcg.methods import METHODS, Method, Restart
from tests.helpers import BUMPY_START, bumpy, evaluate, steps, train

solve = functools.partial(minimize, evaluate, BUMPY_START, jac=True, jit=False, gtol=1e-8)


def three_term(g_new, g_old, s, y, d, f_new, f_old):
    beta = g_new @ y / (d @ y) - 2 * (y @ y) * (g_new @ d) / (d @ y) ** 2
    return -g_new + beta * d + g_new @ d / (d @ y) * y


def scaled_dai_yuan(g_new, g_old, s, y, d, f_new, f_old):
    weight = g_new @ g_new / (y @ s) * (1 - s @ g_new / (y @ s))
    theta = (weight * (y @ s) + s @ g_new) / (y @ g_new)
    return -jnp.where(theta < 0.25, 1, theta) * g_new + weight * s


def beta_prp(g_new, g_old, s, y, d, f_new, f_old):
    return jnp.real(optax.tree.vdot(g_new, y) / optax.tree.vdot(g_old, g_old))


def whole_prp(g_new, g_old, s, y, d, *values):
    beta = beta_prp(g_new, g_old, s, y, d, *values)
    return jax.tree.map(lambda g, d: -g + beta * d, g_new, d)


def assert_alike(ours, theirs):
    assert (ours.nit, ours.nfev, ours.nrestart) == (theirs.nit, theirs.nfev, theirs.nrestart)
    np.testing.assert_allclose(ours.x, theirs.x, atol=1e-9)


SCALES = np.linspace(0.01, 0.1, 12)
SETTINGS = [{}, {"precondition": SCALES}, {"bounds": (-0.5, 0.5)}]


@pytest.mark.parametrize("setting", SETTINGS, ids=lambda setting: "".join(setting))
@pytest.mark.parametrize(("rule", "name"), [(three_term, "yao"), (scaled_dai_yuan, "amdyn")])
def test_a_published_direction_written_out(rule, name, setting):
    built_in = solve(method=name, maxiter=8, **setting)
    assert_alike(solve(method=name, direction=rule, maxiter=8, **setting), built_in)
    method = dataclasses.replace(METHODS[name], direction=rule)
    assert_alike(solve(method=method, maxiter=8, **setting), built_in)


def test_compiled_and_in_other_units():
    def run(**rule):
        fun = jax.vmap(
            lambda k: minimize(lambda x: k * bumpy(x), BUMPY_START, rtol=1e-5, gtol=0, **rule)
        )
        return fun(np.array([1, 2.0**-60]))

    ours, theirs = run(direction=three_term), solve(direction=ThreeTerm(), rtol=1e-5, gtol=0)
    for lane in (0, 1):
        assert_alike(jax.tree.map(lambda a, lane=lane: a[lane], ours), theirs)


def test_on_a_manifold():
    matrix = np.diag(np.arange(1.0, 13))
    given = {"jac": True, "jit": False, "manifold": jaxcg.manifolds.Sphere(), "gtol": 1e-8}
    res = minimize(
        lambda x: (x @ matrix @ x, 2 * matrix @ x), BUMPY_START, direction=three_term, **given
    )
    assert (res.success, res.fun, res.nrestart < res.nit / 4) == (True, pytest.approx(1), True)


def test_beside_a_function_as_preconditioner():
    def nearly_newton(g):
        return SCALES * g

    ours = solve(direction=whole_prp, precondition=nearly_newton)
    assert ours.success
    two = (
        solve(precondition=nearly_newton, maxiter=2, **r)
        for r in ({"direction": whole_prp}, {"beta": beta_prp})
    )
    np.testing.assert_allclose(*(res.x for res in two), atol=0.02)


def test_on_a_tree_with_complex_leaves():
    def fun(p):
        return (
            jnp.sum(abs(p["z"] - 1j) ** 2 * jnp.arange(1, 4))
            + jnp.cosh(p["a"] - p["b"][0])
            + bumpy(p["b"])
        )

    x0 = {"z": np.ones(3, complex), "a": 2.0, "b": np.zeros(2)}
    ours, theirs = (
        minimize(jax.jit(jax.value_and_grad(fun)), x0, jac=True, jit=False, maxiter=5, **rule)
        for rule in ({"direction": whole_prp}, {"beta": "prp"})
    )
    for key in x0:
        np.testing.assert_allclose(ours.x[key], theirs.x[key], atol=1e-9)


def test_in_the_optax_front_ends_and_scipy():
    def ends(**rule):
        for make in (jaxcg.nonlinear_cg, jaxcg.scale_by_cg):
            yield steps(make(**rule), BUMPY_START, make(**rule).init(BUMPY_START), 4)[0]
        yield train(jaxcg.stepwise_cg(**rule), bumpy, BUMPY_START, 10)[1][-1]
        given = {"jac": True, "method": jaxcg.scipy_method, "options": rule | {"maxiter": 4}}
        yield optimize.minimize(evaluate, BUMPY_START, **given).x

    np.testing.assert_allclose([*ends(direction=whole_prp)], [*ends(beta="prp")], atol=1e-9)


@pytest.mark.parametrize(
    "rule",
    [
        {"beta": lambda *_: np.nan},
        {"direction": lambda g, *_: g * np.nan},
        {"direction": lambda g, *_: g},
        {"direction": lambda g, *_: 0 * g},
    ],
    ids=["NaN β", "NaN", "uphill", "zero"],
)
def test_a_useless_rule_is_steepest_descent_and_nrestart_shows_it(rule):
    res, steepest = solve(**rule, maxiter=10), solve(beta=lambda *_: 0.0, maxiter=10)
    np.testing.assert_allclose(res.x, steepest.x, atol=1e-12)
    assert (res.nrestart, steepest.nrestart) == (9, 0)


def test_nrestart_is_a_total_over_resumed_calls():
    every_third = Method("fr", restart=Restart(period=3 / 12))
    part = solve(method=every_third, maxiter=7)
    assert (part.nrestart, solve(method=every_third, maxiter=6, state=part.state).nrestart) == (
        2,
        4,
    )


@pytest.mark.parametrize(
    ("rule", "complaint"),
    [
        ({"beta": three_term}, "pass the function as direction="),
        ({"direction": beta_prp}, "pass the function as beta="),
        ({"direction": lambda g, *_: g[1:]}, "structure and shapes of x0"),
        ({"direction": lambda g, *_: 1j * g}, "complex where x0 is real"),
        ({"direction": lambda g: -g}, r"function of \(g_new"),
        ({"direction": "hz"}, "goes in beta="),
        ({"direction": three_term, "beta": "hz"}, "only one of them"),
    ],
)
def test_a_bad_rule_is_refused(rule, complaint):
    with pytest.raises((TypeError, ValueError), match=complaint):
        solve(**rule)


def test_a_rule_with_a_python_branch_is_told_that_it_is_traced():
    with pytest.raises(jax.errors.ConcretizationTypeError) as caught:
        solve(beta=lambda g, h, *_: 0.0 if g @ h > 0 else 1.0)
    assert "always traced" in "".join(caught.value.__notes__)
