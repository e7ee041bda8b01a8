"""With no tolerance: verdicts that are free of units, and no success without a minimum."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize

import jaxcg
from jaxcg import Status, minimize
from tests.helpers import Way, bumpy, rosenbrock


def ways(dtype):
    listed = [Way(beta, dtype, jit) for beta in (None, "hz") for jit in (True, False)]
    return pytest.mark.parametrize("solve", listed, ids=str)


def weighted(x, scale):
    return scale * jnp.sum(jnp.linspace(1, 10, 200, dtype=x.dtype) * (x - 1) ** 2)


@ways("float32")
def test_a_tiny_f(solve):
    for scale in (1, 1e-15, 1e-22, 1e-25):
        res = solve(weighted, np.zeros(200), np.float32(scale))
        assert (res.success, res.flat) == (True, False)
        np.testing.assert_allclose(res.x, 1, atol=1e-5)


def skyrmion(m, scale):
    """Exchange, Dzyaloshinskii–Moriya and anisotropy energies of a film, in joules."""
    exchange = jnp.sum(jnp.diff(m, axis=0) ** 2) + jnp.sum(jnp.diff(m, axis=1) ** 2)
    twist = jnp.sum(m[:-1, :, 2] * m[1:, :, 0] - m[:-1, :, 0] * m[1:, :, 2])
    twist += jnp.sum(m[:, :-1, 2] * m[:, 1:, 1] - m[:, :-1, 1] * m[:, 1:, 2])
    return scale * (1.5e-20 * exchange + 6e-21 * twist + 2.4e-21 * jnp.sum(1 - m[..., 2] ** 2))


@pytest.mark.parametrize("beta", [None, "hz"])
def test_an_energy_in_joules(beta):
    x, y = np.mgrid[:64, :64] - 31.5
    r = np.hypot(x, y)
    angle = np.pi * np.exp(-r / 8)
    start = np.stack([np.sin(angle) * x / r, np.sin(angle) * y / r, np.cos(angle)], -1)
    with jax.enable_x64(False):
        res = minimize(skyrmion, start, 1.0, beta=beta, manifold=jaxcg.manifolds.Sphere(-1))
    assert res.success
    assert (res.fun * 1e20, res.x[..., 2].mean()) == pytest.approx((-5.735, 0.9669), abs=2e-3)


def scaled_rosenbrock(x, scale):
    return scale * rosenbrock(x)


@pytest.mark.parametrize("jit", [True, False])
def test_a_small_f_takes_the_iterates_of_the_unscaled_solve(jit):
    solve = functools.partial(Way("hs+", "float32", jit), scaled_rosenbrock)
    plain, small = (solve([76, 97, 20, 120, 0.01, 1e4], np.float32(s)) for s in (1, 2.0**-30))
    np.testing.assert_array_equal(small.x, plain.x)
    assert (small.success, small.nfev) == (plain.success, plain.nfev)
    assert plain.fun < 1e-9


def atoms(points):
    first, second = np.triu_indices(len(points), 1)
    inverse = jnp.sum((points[first] - points[second]) ** 2, 1) ** -3
    return 4 * jnp.sum(inverse**2 - inverse)


@ways("float32")
def test_a_huge_gradient(solve):
    res = solve(atoms, [[0, 0], [0.03, 0], [0.5, 1]])
    assert (res.success, res.fun) == (True, pytest.approx(-3, abs=1e-4))


def trough(p):
    x, y, z = p[0::3], p[1::3], p[2::3]
    return jnp.sum((x + 2 * y) ** 2 + z**2 - 0.3 * (2 * x - y))


@ways("float64")
@pytest.mark.parametrize("n", [3, 300])
def test_a_fall_without_end(solve, n):
    for start in np.random.default_rng(0).normal(size=(10, n)):
        res = solve(trough, start)
        assert (res.status, res.nfev <= 2000) == (Status.UNBOUNDED, True)


NORMAL = np.array([0.7, -1.3, 0.4]) / 3


def valley(x):
    return x @ jnp.outer(NORMAL, NORMAL) @ x


@ways("float64")
def test_a_start_on_a_valleys_floor(solve):
    start = np.cross(NORMAL, [1, 0, 0])
    res = solve(valley, start)
    assert (res.success, res.flat) == (True, True)
    np.testing.assert_allclose(res.x, start, atol=1e-6)


TIMES = np.linspace(0, 300, 64)


def decays(p):
    return p[0] * jnp.exp(-TIMES / p[1]) + p[2] * jnp.exp(-TIMES / p[3])


def decay_misfit(p, data):
    return jnp.sum((decays(p) - data) ** 2)


@ways("float64")
def test_no_step_onto_a_plateau(solve):
    truth = np.array([532, 17.9, 690, 125.5])
    res = solve(decay_misfit, [611, 15, 611, 90], np.asarray(decays(truth)))
    np.testing.assert_allclose(res.x, truth, rtol=1e-6)


@pytest.mark.parametrize("bounds", [None, (1e-3, None)])
def test_no_fit_of_two_exponentials_is_lost(bounds):
    rng = np.random.default_rng(1)
    truths = np.c_[
        *(rng.uniform(*ends, 2000) for ends in [(300, 700), (10, 25), (300, 700), (70, 130)])
    ]
    data = jax.vmap(decays)(truths) + 5 * rng.normal(size=(2000, 64))

    def fit(y):
        return minimize(decay_misfit, jnp.array([y[0] / 2, 15, y[0] / 2, 90]), y, bounds=bounds)

    res = jax.jit(jax.vmap(fit))(data)
    assert res.success.all()
    assert (res.fun <= jax.vmap(decay_misfit)(truths, data)).all()


def mixed_quartic(x, eigenvalues, signs):
    """Its Hessian at 0 has these eigenvalues. The Hartley transform makes each mix all unknowns."""
    waves = jnp.fft.fft(x * signs, norm="ortho")
    return eigenvalues @ (waves.real - waves.imag) ** 2 / 2 + (x @ x) ** 2 / 4


@pytest.mark.parametrize(
    ("n", "solve"),
    [
        (n, Way(b, "float64", jit))
        for n in (100, 500, 10000)
        for b, jit in [(None, True), ("hz", False)]
    ]
    + [(500, Way("hz", "float32", True))],
    ids=str,
)
def test_a_strong_saddle_is_left(n, solve):
    for seed, depth in enumerate([1, 10] * 10):
        rng = np.random.default_rng(seed)
        eigenvalues = np.r_[-depth, rng.uniform(0.5, 1.5, n - 1)].astype(solve.dtype)
        res = solve(
            mixed_quartic, np.zeros(n), eigenvalues, rng.choice([-1, 1], n).astype(solve.dtype)
        )
        assert (res.success, res.fun) == (True, pytest.approx(-(depth**2) / 4, rel=1e-4))


@pytest.mark.parametrize("shift", [0, 1e3, 1e5, 1e7])
@pytest.mark.parametrize(
    "jac", [None, lambda x, s: optimize.rosen_der(x - s)], ids=["none", "exact"]
)
def test_differences_far_from_zero(shift, jac):
    def fun(x, shift):
        return optimize.rosen(x - shift) + 1

    res = optimize.minimize(fun, shift + np.array([-1.2, 1]), shift, jaxcg.scipy_method, jac)
    assert (res.success, res.flat, res.fun) == (True, False, pytest.approx(1, abs=1e-8))


def in_units(x, scale, units, origin):
    return scale * bumpy((x - origin) / units)


UNIT_FREE = [(None, 12), (None, 150), ("hs+", 12), ("prp+", 150)]


@pytest.mark.parametrize(("beta", "n"), UNIT_FREE)
@pytest.mark.parametrize(("dtype", "widest"), [("float32", 70), ("float64", 900)])
@settings(max_examples=12)
@given(data=st.data())
def test_the_units_of_f_change_nothing(beta, n, dtype, widest, data):
    start = np.random.default_rng(data.draw(st.integers(0, 99))).normal(size=n)
    scale = 2.0 ** data.draw(st.integers(-widest, widest))
    same = np.ones(n, dtype), np.zeros(n, dtype)
    plain, scaled = (
        Way(beta, dtype, True)(in_units, start, np.asarray(s, dtype), *same) for s in (1, scale)
    )
    assert (plain.success, plain.flat) == (scaled.success, scaled.flat) == (True, False)
    np.testing.assert_array_equal(scaled.x, plain.x)
    assert (scaled.nfev, float(scaled.fun)) == (plain.nfev, float(plain.fun) * scale)
    np.testing.assert_array_equal(np.float64(scaled.jac), np.float64(plain.jac) * scale)


@pytest.mark.parametrize("n", [12, 150])
@settings(max_examples=25)
@given(
    seed=st.integers(0, 999),
    size=st.integers(-12, 12),
    spread=st.integers(0, 4),
    far=st.integers(0, 6),
)
def test_the_units_and_the_origin_of_x_change_no_verdict(n, seed, size, spread, far):
    rng = np.random.default_rng(seed)
    units = 10 ** (size + spread * rng.uniform(-0.5, 0.5, n))
    origin, start = units * (10.0**far - 1) * rng.normal(size=n), rng.normal(size=n)
    solve, one = Way(None, "float64", True), np.float64(1)
    plain = solve(in_units, start, one, np.ones(n), np.zeros(n))
    res = solve(in_units, origin + units * start, one, units, origin)
    assert (res.success, res.flat) == (True, False)
    np.testing.assert_allclose((res.x - origin) / units, plain.x, atol=1e-3)


@pytest.mark.parametrize("method", ["mhs", "ahybridm", "amdyn", "cg-descent", "conmin", "lbfgs"])
def test_a_resumed_solve_keeps_its_scale(method):
    evaluate, start = jax.jit(jax.value_and_grad(in_units)), np.cos(np.arange(12.0))
    solve = functools.partial(
        minimize, evaluate, start, (3e-7, 1.0, 0.0), jac=True, jit=False, method=method, gtol=0
    )
    np.testing.assert_array_equal(
        solve(maxiter=4, state=solve(maxiter=4).state).x, solve(maxiter=8).x
    )


@pytest.mark.parametrize("maxfev", [4, 7, 15, 22, 23, 30])
@pytest.mark.parametrize("beta", [None, "hz"])
@pytest.mark.no_flags
def test_resuming_in_short_calls_always_advances(beta, maxfev):
    solve = functools.partial(
        minimize, optimize.rosen, np.full(10, 0.9), jac=optimize.rosen_der, jit=False, maxfev=maxfev
    )
    res = solve(beta=beta)
    for _ in range(2000):
        if res.status != Status.MAX_EVALUATIONS:
            break
        before, res = res.nfev, solve(state=res.state)
        assert res.nfev <= before + maxfev
    assert res.fun < 1e-12
    assert res.status != Status.MAX_EVALUATIONS
    assert res.success == (maxfev >= 12)  # Below that, no check fits into a call.


@pytest.mark.parametrize(("dtype", "start"), [("float64", 1e10), ("float32", 1e6)])
@pytest.mark.parametrize("size", [16, 201])
def test_a_start_far_from_the_minimum_gives_no_early_success(dtype, start, size):
    weights = np.arange(1, size + 1, dtype=dtype)

    def bowl(x):
        return 1 + weights @ (x - 0.7) ** 2, 2 * weights * (x - 0.7)

    res = minimize(bowl, np.full(size, start, dtype), jac=True, jit=False)
    assert res.success
    np.testing.assert_allclose(res.x, 0.7, atol=1e-3)


@pytest.mark.parametrize("size", [16, 129, 201])
def test_a_ridge_far_from_the_origin_is_left(size):
    weights = np.linspace(1, 10, size, dtype="float32")

    def wells(x):
        z = x - 100
        g = weights * (z - 1)
        g[0] = 20 * z[0] * (z[0] ** 2 - 1)
        return g[1:] @ (z[1:] - 1) / 2 + 5 * (z[0] ** 2 - 1) ** 2, g

    res = minimize(wells, np.float32(np.r_[100, np.full(size - 1, 102)]), jac=True, jit=False)
    assert (res.success, res.fun < 1e-3) == (True, True)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("size", [17, 201])
def test_a_linear_f_ends_at_the_right_corner_of_a_box_in_any_units(dtype, size):
    slopes = np.random.default_rng(1).normal(size=size)
    for f_unit, x_unit in [(1, 1), (1e-15, 1), (1, 1e6), (1e-9, 1e6)]:
        low, high = (np.full(size, side * x_unit, dtype) for side in (0.5, 1.5))
        g = (slopes * f_unit / x_unit).astype(dtype)
        res = minimize(lambda x, g: (g @ x, g), low, (g,), jac=True, jit=False, bounds=(low, high))
        assert res.success
        np.testing.assert_array_equal(res.x, np.where(slopes > 0, low, high))


@pytest.mark.parametrize("n", [20, 60, 120])
def test_one_soft_direction_is_not_passed_over(n):
    """The rest is so well conditioned that the descent ends long before it meets that direction."""
    for seed in range(12):
        rng = np.random.default_rng(seed)
        turn, centre = np.linalg.qr(rng.normal(size=(n, n)))[0], rng.normal(size=n)
        curvatures = np.r_[10 ** -rng.uniform(7, 10), np.geomspace(1, 1 + seed % 4, n - 1)]
        matrix = (turn * curvatures) @ turn.T

        def fun(x, matrix, centre):
            return (x - centre) @ matrix @ (x - centre) / 2 + 1, matrix @ (x - centre)

        start = centre + turn[:, 0] * rng.uniform(0.3, 3) + 0.1 * rng.normal(size=n)
        res = minimize(fun, start, (matrix, centre), jac=True, jit=False)
        assert res.success
        assert res.flat or np.abs(res.x - centre).max() < 1e-2


@pytest.mark.parametrize("is_warm", [False, True])
def test_a_path_of_ridge_penalties_down_to_1e_12(is_warm):
    """Each solve starts near its answer, and so is too short to have earned a dense check."""
    t = np.linspace(0, 1, 200)
    design = np.exp(-((t[:, None] - np.linspace(0, 1, 60)) ** 2) / 0.02)

    def fun(x, y, penalty):
        misfit = design @ x - y
        return (misfit @ misfit + penalty * x @ x) / 2, design.T @ misfit + penalty * x

    for seed in range(3):
        y = np.sin(7 * t) + 0.1 * np.random.default_rng(seed).normal(size=200)
        x, kept = np.zeros(60), True
        for penalty in 10.0 ** -np.arange(13):
            res = minimize(fun, x, (y, penalty), jac=True, jit=False, warm_start=is_warm and kept)
            x, kept = res.x, res.state
            stacked = np.vstack([design, penalty**0.5 * np.eye(60)])
            least = fun(np.linalg.lstsq(stacked, np.r_[y, np.zeros(60)])[0], y, penalty)[0]
            assert res.success
            assert res.flat or res.fun == pytest.approx(least, rel=1e-6)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("n", [2, 40])
def test_a_saddle_with_no_curvature_along_any_axis_is_left(dtype, n):
    def fun(x):
        misfit = x[::2] * x[1::2] - 3
        return misfit @ misfit, 2 * np.stack([misfit * x[1::2], misfit * x[::2]], 1).ravel()

    res = minimize(fun, np.zeros(n, dtype), jac=True, jit=False)
    assert (res.success, res.flat, res.fun) == (True, True, pytest.approx(0, abs=1e-8))


@given(seed=st.integers(0, 999), orders=st.integers(0, 8), spread=st.integers(0, 8))
def test_the_dense_check_factorises_the_hessian_in_any_units(seed, orders, spread):
    rng = np.random.default_rng(seed)
    turn, units = np.linalg.qr(rng.normal(size=(6, 6)))[0], 10 ** rng.uniform(-spread, spread, 6)
    root = np.geomspace(1, 10 ** -(orders / 2), 6)[:, None] * turn / units

    def fun(x):
        misfit = root @ (x - units)
        return misfit @ misfit / 2, root.T @ misfit

    res = optimize.minimize(fun, units, jac=True, method=jaxcg.scipy_method)
    assert (res.success, res.flat) == (True, False)
    np.testing.assert_allclose(root @ np.asarray(res.hess_inv) @ root.T, np.eye(6), atol=1e-4)


@pytest.mark.parametrize("n", [120, 132])
def test_a_singular_zero_ends_before_the_limit_of_iterations(n):
    """Powell's function is quartic along half of its directions. Its minimum is 0, at 0."""
    problem, units = jaxcg.problems.get("ext_powell", n), np.resize([1, 10, 0.1], n)
    evaluate = jax.jit(jax.value_and_grad(lambda x: problem.fun(x * units)))
    res = minimize(evaluate, problem.x0 / units, jac=True, jit=False, maxiter=5000)
    assert (res.success, res.flat, res.fun < 1e-13) == (True, True, True)


@pytest.mark.parametrize("n", [300, 1200])
def test_a_truncated_step_that_leaves_most_of_f_settles_nothing(n):
    """Hiebert's valley has its minimum at (10, 5000), and a condition of 1e8."""
    problem = jaxcg.problems.get("ext_hiebert", n)
    evaluate = jax.jit(jax.value_and_grad(problem.fun))
    res = minimize(evaluate, problem.x0, jac=True, jit=False, beta="hz")
    assert res.success
    np.testing.assert_allclose(res.x, np.resize([10, 5000], n), rtol=1e-5)


@pytest.mark.parametrize("start", [1e3, 1e5, 1e7])
def test_a_long_valley_after_a_vast_fall_is_no_zero(start):
    res = minimize(optimize.rosen, [start, start], jac=optimize.rosen_der, jit=False)
    assert res.success
    np.testing.assert_allclose(res.x, 1, atol=1e-6)


@pytest.mark.parametrize("n", [20, 200])
def test_a_slow_approach_to_a_saddle_at_zero_is_no_success(n):
    problem = jaxcg.problems.get("ext_powell", n)

    @jax.jit
    @jax.value_and_grad
    def evaluate(x):
        return problem.fun(x[1:]) + 100 * x[0] ** 2 * (x[0] ** 2 - 2)

    res = minimize(evaluate, np.r_[0, problem.x0], jac=True, jit=False, beta="hz")
    assert res.fun == pytest.approx(-100)


def test_a_fall_from_zero_to_a_kink_is_not_unbounded():
    res = minimize(lambda x: (abs(x - 2.9) - 2.9, np.sign(x - 2.9)), 0.0, jac=True, jit=False)
    assert (res.status != Status.UNBOUNDED, res.x) == (True, pytest.approx(2.9))


def test_no_probe_overflows():
    points = []

    def fun(x):
        points.append(x)
        return np.sum((x / 1e20 - 1.5) ** 2) + 1, 2e-20 * (x / 1e20 - 1.5)

    res = minimize(fun, np.linspace(1e20, 2e20, 200, dtype="float32"), jac=True, jit=False)
    assert np.isfinite(points).all()
    np.testing.assert_allclose(res.x, 1.5e20, rtol=1e-4)


def ridge_between_wells(x, centre):
    y = x - centre
    return y[0] ** 4 - 2 * y[0] ** 2 + 3 * y[1] ** 2 + y[1] ** 4


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_a_saddle_is_left_where_f_is_about_zero(dtype):
    solve = Way(None, dtype, False)
    for *centre, offset in np.random.default_rng(0).normal(size=(50, 3)).astype(dtype):
        res = solve(ridge_between_wells, np.add(centre, [0, offset]), np.array(centre))
        assert (res.success, res.fun) == (True, pytest.approx(-1, abs=1e-5))


def brockett(x, levels):
    return jnp.sum(levels[:, None] * jnp.arange(x.shape[1], 0, -1, dtype=x.dtype)[None, :] * x**2)


@pytest.mark.parametrize("first_level", [1, -1])
def test_entries_near_zero_on_a_manifold_set_no_scale(first_level):
    """From a saddle and from the minimum, whose terms cancel to 0 if the first level is −1."""
    levels, rng = first_level + np.arange(4.0), np.random.default_rng(0)
    solve = jax.jit(lambda x0: minimize(brockett, x0, levels, manifold=jaxcg.manifolds.Stiefel()))
    for noise in np.repeat([1e-20, 1e-12, 1e-9, 1e-3], 3):
        for start in (np.eye(4), np.eye(4)[[1, 0, 2, 3]]):
            res = solve(start + noise * rng.normal(size=(4, 4)))
            assert (res.success, res.fun) == (True, pytest.approx(levels @ [4, 3, 2, 1], abs=1e-9))


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_a_start_near_a_minimum_at_the_origin_is_not_flat(dtype):
    for start in (1e-12, 1e-8, 1e-4):
        res = Way(None, dtype, False)(lambda x: 1 + x[0] ** 2 + 2 * x[1] ** 2, [start, start])
        assert (res.success, res.flat) == (True, False)


def test_a_strong_saddle_that_no_search_can_leave_is_no_success():
    def fun(x, v):
        misfit = np.outer(x, x) - np.outer(v, v)
        return np.sum(misfit**2), 4 * misfit @ x

    for seed in range(20):
        v = np.float32(10 * np.random.default_rng(seed).normal(size=16))
        res = minimize(fun, 0 * v, (v,), jac=True, jit=False)
        assert res.success == (res.fun < 1e-6 * (v @ v) ** 2)


def test_a_probe_that_a_bound_has_shifted_is_shortened_too():
    """f curves down from the bound, within a far shorter distance than the size of x suggests."""

    def fun(x):
        y = (x - 1e7) ** 2
        return np.sum(y**2 - 2 * y), 4 * (x - 1e7) * (y - 1)

    res = minimize(fun, [1e7], jac=True, jit=False, bounds=(1e7, None))
    assert (res.success, res.fun) == (True, pytest.approx(-1))
