"""Unknowns on spheres and frames, against eigenvalues and singular values."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxcg
from benchmarks import _curved
from jaxcg import LocalPreconditioner, Status, minimize
from jaxcg.manifolds import Grassmann, Manifold, Sphere, Stiefel
from tests.helpers import Counted, train


def hermitian(seed, n, dtype="float64"):
    rng = np.random.default_rng(seed)
    matrix = rng.normal(size=(n, n)) + 1j * rng.normal(size=(n, n))
    matrix = matrix + matrix.conj().T
    return (matrix if "complex" in dtype else matrix.real).astype(dtype)


def energy(x, matrix):
    return jnp.vdot(x, matrix @ x).real


def off_the_frames(x):
    return jnp.abs(x.conj().T @ x - jnp.eye(x.shape[1], dtype=x.dtype)).max()


def guarded_energy(x, matrix):
    """Minus infinity anywhere off the manifold, so that one such evaluation would show."""
    return jnp.where(off_the_frames(x) < 20 * jnp.finfo(x.dtype).eps, energy(x, matrix), -jnp.inf)


@functools.cache
def for_python(fun):
    return jax.jit(jax.value_and_grad(fun))


@pytest.mark.parametrize(
    ("beta", "dtype", "jit"),
    [
        ("hz", "float64", False),
        (None, "complex128", False),
        (None, "float32", True),
        ("hz", "complex64", True),
    ],
)
@settings(max_examples=15)
@given(seed=st.integers(0, 10**6))
def test_the_lowest_eigenspace_with_no_evaluation_off_the_manifold(beta, dtype, jit, seed):
    matrix, x0 = hermitian(seed, 8, dtype), hermitian(seed + 1, 8, dtype)[:, :3]
    fun, eps = guarded_energy if jit else Counted(for_python(energy)), np.finfo(dtype).eps
    res = minimize(fun, x0, matrix, jac=not jit, jit=jit, beta=beta, manifold=Grassmann())
    values, vectors = np.linalg.eigh(matrix)
    assert (res.success, res.flat) == (True, False)
    error = np.abs(res.x @ res.x.conj().T - vectors[:, :3] @ vectors[:, :3].conj().T).max()
    assert error < 100 * eps**0.5 / (values[3] - values[2]) ** 0.5
    assert max(map(off_the_frames, [res.x] if jit else fun.points)) < 20 * eps


MATRIX, START = hermitian(0, 6), np.arange(1.0, 7)
VALUES, VECTORS = np.linalg.eigh(MATRIX)


def rayleigh(x):
    return energy(x, MATRIX)


def test_every_rule_and_method():
    choices = [{"beta": name} for name in jaxcg.beta.RULES]
    for options in choices + [{"method": name} for name in jaxcg.methods.METHODS]:
        res = minimize(
            for_python(rayleigh),
            START,
            jac=True,
            jit=False,
            manifold=Sphere(),
            gtol=1e-5,
            **options,
        )
        assert (res.success, res.fun) == (True, pytest.approx(VALUES[0])), options


@pytest.mark.parametrize("model", _curved.MODELS)
def test_known_answers_with_no_options(model):
    problem = model(np.random.default_rng(1))
    res = minimize(problem.fun, problem.x0, manifold=problem.manifold)
    assert (res.success, res.fun) == (True, pytest.approx(problem.least, rel=1e-8, abs=1e-8))


def test_stopping_looks_along_the_manifold_and_a_saddle_is_left():
    res = minimize(rayleigh, VECTORS[:, 2], manifold=Sphere(), gtol=1e-8)
    assert (res.success, res.nit, np.abs(res.jac).max() > 0.1) == (True, 0, True)
    assert minimize(rayleigh, VECTORS[:, 2], manifold=Sphere()).fun == pytest.approx(VALUES[0])


def test_a_long_run_in_float32_stays_on_it():
    matrix = np.diag(np.logspace(0, 5, 40, dtype="float32"))
    res = minimize(
        energy, np.float32(hermitian(1, 40)[:, :4]), matrix, manifold=Stiefel(), beta="fr", gtol=0
    )
    assert res.nit > 500
    assert off_the_frames(res.x) < 1e-6


def mixed(p):
    return rayleigh(p["unit"]) + jnp.sum((p["free"] - 3) ** 2) + jnp.sum(p["rows"] @ START[:2])


def test_a_pytree_with_free_and_bounded_leaves():
    x0 = {"unit": START, "free": np.zeros(2), "rows": np.ones((3, 2))}
    manifold = {"unit": Sphere(), "free": None, "rows": Sphere(axis=1)}
    bounds = None, {"unit": None, "free": [2, 4], "rows": None}
    res = minimize(mixed, x0, manifold=manifold, bounds=bounds)
    assert (res.success, res.x["free"][0]) == (True, 2)
    np.testing.assert_allclose(res.x["rows"], np.tile(-START[:2] / 5**0.5, (3, 1)), atol=1e-6)
    assert res.fun == pytest.approx(VALUES[0] + 1 - 3 * 5**0.5)


def test_under_vmap_a_start_that_cannot_be_moved_fails_alone():
    res = jax.vmap(lambda x0: minimize(rayleigh, x0, manifold=Sphere()))(
        np.stack([START, 0 * START])
    )
    assert res.status.tolist() == [Status.CONVERGED, Status.NOT_FINITE]


def test_resuming():
    solve = functools.partial(minimize, rayleigh, START, manifold=Sphere(), beta="hz", gtol=1e-9)
    resumed = solve(maxiter=4, state=solve(maxiter=3).state)
    np.testing.assert_allclose(resumed.x, solve(maxiter=7).x, atol=1e-12)


def test_with_optax():
    state, path = train(jaxcg.stepwise_cg(manifold=Sphere()), rayleigh, START, 100)
    np.testing.assert_allclose(np.linalg.norm(path, axis=1), 1, atol=1e-14)
    optimiser = jaxcg.nonlinear_cg(manifold=Sphere())

    def step(_, carry):
        x, state = carry
        value, grad = jax.value_and_grad(rayleigh)(x)
        update, state = optimiser.update(grad, state, x, value=value, grad=grad, value_fn=rayleigh)
        return x + update, state

    x, _ = jax.lax.fori_loop(0, 40, step, (START, optimiser.init(START)))
    np.testing.assert_allclose(np.abs([x, state.best_params]), [abs(VECTORS[:, 0])] * 2, atol=1e-6)


@pytest.mark.parametrize("differentiate", [jax.jacfwd, jax.jacrev])
@pytest.mark.parametrize(
    ("manifold", "dtype", "rank"), [(Sphere(), "float64", 1), (Grassmann(), "complex128", 2)]
)
def test_derivatives_of_an_eigenspace(differentiate, manifold, dtype, rank):
    def matrix(t):
        return hermitian(0, 6, dtype) + t * hermitian(1, 6, dtype)

    def projector(x):
        return (x @ x.conj().T).real

    def ours(t):
        x0 = hermitian(2, 6, dtype)[:, :rank]
        return projector(minimize(energy, x0, matrix(t), manifold=manifold, gtol=1e-10).x)

    exact = jax.jacfwd(lambda t: projector(jnp.linalg.eigh(matrix(t))[1][:, :rank]))(0.3)
    np.testing.assert_allclose(differentiate(ours)(0.3), exact, atol=1e-7)


@pytest.mark.parametrize("differentiate", [jax.jacfwd, jax.jacrev])
def test_derivatives_of_procrustes(differentiate):
    def ours(target):
        return minimize(lambda x: jnp.sum((x - target) ** 2), np.eye(4, 2), manifold=Stiefel()).x

    def polar(target):
        left, _, right = jnp.linalg.svd(target, full_matrices=False)
        return left @ right

    target = MATRIX[:4, :2]
    np.testing.assert_allclose(differentiate(ours)(target), jax.jacfwd(polar)(target), atol=1e-5)


class Ball(Manifold):
    def __init__(self, radius):
        self.radius = radius

    def project(self, x, v):
        return v - x * (x @ v) / (x @ x)

    def retract(self, x, v):
        return self.radius * (x + v) / jnp.linalg.norm(x + v)


def test_a_manifold_of_ones_own_is_read_as_it_is_now():
    ball = Ball(np.array(2.0))
    for radius in (2, 3):
        ball.radius[...] = radius
        assert minimize(rayleigh, START, manifold=ball).fun == pytest.approx(radius**2 * VALUES[0])


@pytest.mark.parametrize(
    ("x0", "options", "cause"),
    [
        (np.zeros(3), {"manifold": Sphere()}, "zero vector"),
        (np.array([[1.0, 2], [0, 0]]), {"manifold": Sphere(1)}, "zero vector"),
        (np.outer([1.0, 2, 3], [1, 3]), {"manifold": Stiefel()}, "columns are dependent"),
        (np.ones((2, 3)), {"manifold": Grassmann()}, "no more columns than rows"),
        (START, {"manifold": Sphere(), "bounds": (0, None)}, "cannot also have bounds"),
        (START, {"manifold": Sphere(), "jit": False}, "off the manifold"),
        (START, {"manifold": Sphere}, "instances such as"),
        (START, {"manifold": {"a": Sphere()}}, "fits x0"),
    ],
)
def test_refusals(x0, options, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        minimize(jnp.sum, x0, **options)


def test_a_preconditioner_that_follows_the_curvature():
    counts = np.logspace(-3, 5, 300)

    def poisson(x, scale=1.0):
        return jnp.sum(jnp.exp(x) - scale * counts * x) + jnp.sum(jnp.diff(x) ** 2) / 1e4

    local = LocalPreconditioner(lambda x, g: g / jnp.exp(x))
    solve = functools.partial(minimize, poisson, np.zeros(300), beta="hz", gtol=1e-6)
    ours, fixed = solve(precondition=local), solve(precondition=lambda g: g)
    assert (ours.success, 10 * ours.nfev < fixed.nfev) == (True, True)
    slope = jax.grad(lambda scale: solve(scale, precondition=local).x.mean())(1.0)
    assert slope == pytest.approx(1, rel=1e-3)


def test_a_local_preconditioner_on_a_manifold():
    diagonal = np.logspace(0, 5, 200)
    local = LocalPreconditioner(lambda x, g: g / (diagonal + x @ (diagonal * x)))
    solve = functools.partial(
        minimize, lambda x: x @ (diagonal * x), np.ones(200), manifold=Sphere()
    )
    ours, plain = solve(precondition=local, beta="hz"), solve(beta="hz")
    assert (ours.success, ours.fun, 5 * ours.nfev < plain.nfev) == (True, pytest.approx(1), True)


def test_the_compiled_loop_retracts_each_trial_once():
    calls = []

    class Counted(jaxcg.manifolds.Sphere):
        def retract(self, x, v):
            jax.debug.callback(lambda: calls.append(None))
            return super().retract(x, v)

    def fun(x):
        return x @ (jnp.arange(1, 6) * x)

    res = jaxcg.minimize(fun, np.ones(5), manifold=Counted(), method="lbfgs", gtol=1e-8)
    jax.effects_barrier()
    assert res.success
    assert len(calls) == res.nfev + 2  # One tests the start, and one moves it onto the sphere.
