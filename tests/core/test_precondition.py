"""Preconditioning by P is the plain method in the variables P^-½ x. That is the oracle here."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from jaxcg._core._preconditioner import build
from jaxcg._core._products import Known, StepProducts
from jaxcg.beta import RULES
from jaxcg.methods import METHODS, Method
from tests.helpers import BUMPY_START, bumpy, diagonal_quadratic, in_numpy, random_step


@pytest.mark.parametrize(
    ("options", "as_function"),
    [({}, False), ({}, True), ({"beta": "dk+"}, False), ({"method": "lbfgs"}, True)],
    ids=str,
)
def test_an_exact_diagonal_solves_a_quadratic_of_condition_1e8(options, as_function):
    weights = np.logspace(0, 8, 1000)
    exact = (lambda g: g / weights) if as_function else 1 / weights
    res = jaxcg.minimize(diagonal_quadratic, np.zeros(1000), weights, precondition=exact, **options)
    assert res.success
    assert res.nit <= 3


def products(seed):
    """A step as the iteration sees it under a dense P, the step in plain variables, and P^½."""
    plain = g, h, s, _, d, f_new, f_old = random_step(seed)
    factor = np.random.default_rng(seed).normal(size=(5, 5))
    root = factor @ factor.T + np.eye(5)
    known = Known(*jnp.array([s @ d / (d @ d), g @ d, h @ d, h @ h, d @ d, f_new, f_old, 0]))
    vectors = np.linalg.solve(root, g), np.linalg.solve(root, h), root @ d
    return StepProducts(None, *vectors, known, build(lambda v: root @ root @ v, g)), plain, root


@pytest.mark.parametrize("seed", range(5))
def test_every_rule_takes_its_preconditioned_form(seed):
    p, plain, _ = products(seed)
    found = {name: float(rule.of(p)) for name, rule in RULES.items()}
    assert found == pytest.approx(in_numpy(*plain), rel=1e-7)


@pytest.mark.parametrize("name", ["amdyn", "amdyc", "yao", "conmin", "ascalcg", "lbfgs"])
def test_every_other_direction_takes_its_preconditioned_form(name):
    direction = METHODS[name].direction
    p, (g, h, _, _, d, *_), root = products(seed=next(k for k in range(9) if products(k)[0].sy > 0))
    known = Known(p.step, p.gd, p.hd, p.hh, p.dd, p.f_new, p.f_old, p.noise)

    def propose(p):
        memory = direction.empty_memory(jnp.zeros(5), jnp.float64)
        heading, extra, _ = direction.propose(p, memory, jnp.bool_(False))
        return heading.d.form(p.pg, p.d, extra)

    plain = propose(StepProducts(None, g, h, d, known, build(None, g)))
    np.testing.assert_allclose(propose(p), root @ plain, rtol=1e-7)


def polak_ribiere(g_new, g_old, s, y, d, f_new, f_old):
    return jnp.vdot(g_new, y) / jnp.vdot(g_old, g_old)


@pytest.mark.parametrize(
    "method", ["amdyn", Method(polak_ribiere, first_step="same-length")], ids=["amdyn", "own rule"]
)
def test_a_diagonal_is_a_change_of_variables(method):
    root, options = np.linspace(1, 0.3, 12), {"method": method, "maxiter": 8}
    ours = jaxcg.minimize(bumpy, BUMPY_START, precondition=root**2, **options)
    plain = jaxcg.minimize(lambda u: bumpy(root * u), BUMPY_START / root, **options)
    np.testing.assert_allclose(ours.x, root * plain.x, atol=1e-9)
    np.testing.assert_allclose(ours.jac, jax.grad(bumpy)(ours.x), atol=1e-12)


def test_a_preconditioner_that_is_not_positive_fails_honestly():
    res = jaxcg.minimize(bumpy, BUMPY_START, precondition=jnp.negative)
    assert res.status == jaxcg.Status.LINE_SEARCH_FAILED
    np.testing.assert_array_equal(res.x, BUMPY_START)
