"""Small solves that are compiled as one kernel, beside the same solves compiled as any other."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax

import jaxcg
from jaxcg._tracing import _one_kernel, _programs
from jaxcg._vectors import _tree
from tests.objectives import BUMPY_START, bumpy

pytestmark = pytest.mark.skipif(not _one_kernel._IS_AVAILABLE, reason="not on this JAX")

TERMS = {
    "exp": lambda x, rows: jnp.sum(jnp.exp(x / 2) + jnp.expm1(-x / 3)),
    "logistic": lambda x, rows: jnp.mean(jnp.logaddexp(0, rows @ x) + jax.nn.sigmoid(rows @ x)),
    "softmax": lambda x, rows: jax.nn.logsumexp(rows * x[None], 1).mean(),
    "waves": lambda x, rows: jnp.sum(jnp.sin(x) * jnp.cos(x[::-1]) + jnp.tan(jnp.tanh(x))) / 9,
    "angles": lambda x, rows: jnp.sum(jnp.arctan2(x, 2) + jnp.arctan(x) + lax.erf(x)) / 9,
    "roots": lambda x, rows: jnp.sum(jnp.sqrt(1 + x**2) + lax.rsqrt(2 + x**2) + (1 + x**2) ** 0.7),
    "chain": lambda x, rows: jnp.sum(jnp.diff(jnp.concatenate([x, jnp.pad(x, 1)])) ** 2),
    "product": lambda x, rows: jnp.prod(1 + jnp.tanh(x) / x.size),
    "scan": lambda x, rows: lax.scan(lambda c, a: (c / 2 + a, c**2), x[0], x)[1].sum(),
    "branch": lambda x, rows: lax.cond(x[0] > 0, lambda: x[0] ** 4, lambda: x[0] ** 2),
    "matrices": lambda x, rows: jnp.mean(jnp.tanh((rows * x[None]) @ rows[:3].T) ** 2),
    "gather": lambda x, rows: jnp.sum(x[np.array([0, 0, 1])] ** 4),
    "sort": lambda x, rows: jax.nn.logsumexp(jnp.sort(x)),
    "unused": lambda x, rows: 0 * rows.sum(),
}


@pytest.fixture(scope="module", autouse=True)
def _on_one_device():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_tree, "has_one_device", lambda: True)
        jax.clear_caches()
        yield
    jax.clear_caches()


def both_ways(function):
    for is_available in (True, False):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(_one_kernel, "_IS_AVAILABLE", is_available)
            patch.setattr(_programs, "_compiled", _programs._Recent(8))
            yield function()


@settings(max_examples=6)
@given(
    names=st.lists(st.sampled_from(list(TERMS)), min_size=3, max_size=6),
    shape=st.sampled_from([(5, 2), (2047, 2), (40, 30), (63, 65), (4, 1023), (64, 64)]),
    dtype=st.sampled_from([np.float32, np.float64]),
    beta=st.sampled_from([None, "hz"]),
    bounds=st.sampled_from([None, (-0.2, 1)]),
    gtol=st.sampled_from([None, 1e-4]),
)
def test_random_objectives(names, shape, dtype, beta, bounds, gtol):
    rows = np.random.default_rng(0).normal(size=shape).astype(dtype) / shape[1] ** 0.5

    def fun(x, rows):
        return 2 * jnp.sum((x - 0.3) ** 2) + sum(TERMS[name](x, rows) for name in names)

    options = {"beta": beta, "bounds": bounds, "gtol": gtol}
    whole, apart = both_ways(lambda: jaxcg.minimize(fun, rows[0], rows, **options))
    assert whole.success
    np.testing.assert_allclose(whole.x, apart.x, atol=2e-3 if dtype == np.float32 else 1e-4)


def test_the_same_steps():
    def solve():
        return jaxcg.minimize(bumpy, BUMPY_START, beta="hz", gtol=0.0, maxiter=8, history=True)

    whole, apart = both_ways(solve)
    assert whole.nfev == apart.nfev
    np.testing.assert_allclose(whole.x, apart.x, atol=1e-10)


def test_with_constants_in_a_loop_and_under_grad():
    def total(centres):
        def solve(_, centre):
            return None, jaxcg.minimize(lambda x: jnp.cosh(1.0) * (x - centre) ** 2, 0.0).x ** 2

        return lax.scan(jax.checkpoint(solve), None, centres)[1].sum()

    np.testing.assert_allclose(jax.jit(jax.grad(total))(jnp.array([1.0, 3])), [2, 6], rtol=1e-6)


def test_a_preconditioner_that_calls_a_library():
    def precondition(g):
        return jnp.linalg.solve(jnp.eye(g.size) + 0.1, g)

    assert jaxcg.minimize(bumpy, BUMPY_START, precondition=precondition, gtol=1e-7).success


@pytest.mark.skipif(not _one_kernel._MUST_ASK, reason="XLA decides for itself")
@pytest.mark.parametrize(("size", "is_asked"), [(4095, True), (4096, False)])
def test_only_a_small_solve_asks(size, is_asked):
    solve = jax.jit(lambda x0: jaxcg.minimize(lambda x: x @ x**3, x0, beta="hz", gtol=1e-6).x)
    lowered = solve.lower(jnp.ones(size))
    assert ("xla_cpu_small_call" in lowered.as_text()) == is_asked
    assert abs(lowered.compile()(jnp.ones(size))).max() < 0.01
