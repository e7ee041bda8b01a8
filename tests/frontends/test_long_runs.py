"""A solve that Python drives can be watched, timed and interrupted, and loses nothing."""

import functools
import signal

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from jaxcg import Status, minimize
from jaxcg._frontends import _progress, _slices, _watching
from tests.helpers import BUMPY_START, bumpy, diagonal_quadratic, for_python, rosenbrock

WEIGHTS = np.geomspace(1, 1e3, 40)
BOTH = pytest.mark.parametrize("jit", [True, False])


def solve(jit, **options):
    """Plain CG on a quadratic, so that most iterates are interpolated and not evaluated."""
    fun, jac = (diagonal_quadratic, None) if jit else (for_python(diagonal_quadratic), True)
    return minimize(fun, np.zeros(40), WEIGHTS, beta="hz", jac=jac, jit=jit, **options)


def assert_true_and_resumable(res, status, jit):
    assert (res.status, bool(res.success)) == (status, False)
    assert "state=res.state" in res.message
    value, gradient = for_python(diagonal_quadratic)(res.x, WEIGHTS)
    np.testing.assert_allclose([res.fun, *res.jac], [value, *gradient], rtol=1e-12, atol=1e-300)
    whole, resumed = solve(jit), solve(jit, state=res.state)
    assert resumed.success
    np.testing.assert_allclose(resumed.x, whole.x, atol=1e-7)


@pytest.fixture
def clock(monkeypatch):
    """A clock that gains a second whenever it is read, so that no test depends on speed."""

    class Clock:
        now, tick = 0.0, 1

        def perf_counter(self):
            self.now += self.tick
            return self.now

    fake = Clock()
    for module in (_watching, _slices):
        monkeypatch.setattr(module, "time", fake)
    return fake


@BOTH
def test_a_callback_is_plain_python_and_changes_no_iterate(jit):
    seen = []
    res = solve(jit, gtol=1e-6, callback=lambda it: seen.append((int(it.nit), float(it.fun), it.x)))
    plain = solve(jit, gtol=1e-6)
    assert [nit for nit, *_ in seen] == list(range(1, plain.nit + 1))
    np.testing.assert_allclose(res.x, plain.x, atol=1e-12)
    for _, value, x in seen:  # Each array is still alive, and the callback's own.
        assert value == pytest.approx(float(WEIGHTS @ (np.asarray(x) - 1) ** 2 / 2), rel=1e-9)


@BOTH
def test_a_callback_can_read_the_clock_or_raise(jit):
    readings = iter(range(100))
    res = solve(jit, callback=lambda it: next(readings) > 3)
    assert res.nit == 5
    assert_true_and_resumable(res, Status.CALLBACK, jit)

    def as_in_scipy(iterate):
        raise StopIteration

    assert solve(jit, callback=as_in_scipy, maxiter=1).status == Status.CALLBACK
    with pytest.raises(ZeroDivisionError):
        solve(jit, callback=lambda it: 1 / 0)


@BOTH
def test_a_callback_that_returns_something_else_by_accident(jit):
    with pytest.warns(UserWarning, match="returned 5, which counts as true"):
        assert solve(jit, callback=lambda it: len("wrote")).status == Status.CALLBACK
    with pytest.raises(TypeError, match="True to stop the solve, or None to go on"):
        solve(jit, callback=lambda it: it.x)


def test_a_callback_does_not_change_the_trust_radius_after_an_interpolation():
    run = functools.partial(minimize, rosenbrock, beta="hz", gtol=0, maxiter=30)
    with jax.enable_x64(False):
        plain, watched = (run(np.full(250, -1.2), callback=c) for c in (None, lambda it: None))
    np.testing.assert_array_equal(watched.x, plain.x)


def test_under_a_transformation_an_error_says_how_to_reach_python():
    with pytest.raises(jax.errors.ConcretizationTypeError) as caught:
        jax.jit(lambda: solve(True, callback=lambda it: float(it.fun)))()
    assert "jax.debug.callback" in "".join(caught.value.__notes__)


@BOTH
def test_maxtime(jit, clock):
    assert_true_and_resumable(solve(jit, maxtime=10), Status.MAX_TIME, jit)
    np.testing.assert_array_equal(solve(jit, maxtime=np.inf).x, solve(jit).x)


@BOTH
def test_calls_with_no_time_at_all_still_advance_on_the_same_iterates(jit):
    res = solve(jit, maxtime=0)
    for nit in (1, 2, 3, 4):
        assert (res.status, res.nit) == (Status.MAX_TIME, nit)
        np.testing.assert_allclose(res.x, solve(jit, maxiter=nit).x, atol=1e-13)
        res = solve(jit, maxtime=0, state=res.state)


def test_maxtime_when_evaluations_turn_costly(clock):
    """The first 200 evaluations take no time on this clock, and each later one ten seconds."""
    calls = []

    def spend():
        calls.append(None)
        clock.now += 10 * (len(calls) > 200)

    def fun(x):
        jax.debug.callback(spend)
        return rosenbrock(x)

    clock.tick = 1e-6
    res = minimize(fun, np.full(100, -1.2), beta="hz", gtol=0, maxtime=5)
    assert res.status == Status.MAX_TIME
    assert 200 < len(calls) < 210


@BOTH
def test_time_that_runs_out_during_the_check(jit):
    stopped = solve(jit, maxtime=0, state=solve(jit).state)
    assert_true_and_resumable(stopped, Status.MAX_TIME, jit)


@pytest.mark.parametrize("transform", [jax.jit, jax.vmap, jax.grad])
def test_maxtime_is_refused_under_a_transformation(transform):
    with pytest.raises(TypeError, match="maxtime needs Python's clock"):
        transform(lambda c: solve(True, maxtime=1).fun + c.sum())(jnp.ones(1))


@pytest.mark.parametrize("maxtime", [-1, np.nan, "1", True])
def test_a_bad_maxtime(maxtime):
    with pytest.raises((TypeError, ValueError), match="maxtime must be"):
        solve(True, maxtime=maxtime)


@pytest.fixture
def ctrl_c():
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield functools.partial(signal.raise_signal, signal.SIGINT)
    assert signal.signal(signal.SIGINT, previous) is signal.default_int_handler


@BOTH
def test_ctrl_c_keeps_the_result_and_closes_the_bar(jit, ctrl_c, clock, monkeypatch, capsys):
    """It is pressed while the bar is drawn, and so within jaxcg's own code."""
    show, presses = _progress.Bar.show, [ctrl_c]

    def interrupted(bar, done, *figures):
        show(bar, done, *figures)
        if done >= 3 and presses:
            presses.pop()()

    monkeypatch.setattr(_progress.Bar, "show", interrupted)
    with pytest.raises(KeyboardInterrupt) as caught:
        solve(jit, progress=True, maxtime=1e9)
    assert capsys.readouterr().err.count("\n") == 1
    assert_true_and_resumable(caught.value.result, Status.INTERRUPTED, jit)
    nit = solve(jit, progress=True).nit
    assert f"{nit}/{nit}" in capsys.readouterr().err


@BOTH
def test_ctrl_c_within_a_callback(jit, ctrl_c):
    with pytest.raises(KeyboardInterrupt) as caught:
        solve(jit, callback=lambda it: it.nit == 4 and ctrl_c())
    assert caught.value.result.nit == 4
    assert_true_and_resumable(caught.value.result, Status.INTERRUPTED, jit)


def test_ctrl_c_at_any_call_of_a_python_objective(ctrl_c):
    def run(*when):
        calls = iter(range(10**6))

        def fun(x):
            if next(calls) in when:
                ctrl_c()
            return for_python(diagonal_quadratic)(x, WEIGHTS)

        with pytest.raises(KeyboardInterrupt) as caught:
            minimize(fun, np.zeros(40), beta="hz", jac=True, jit=False)
        return caught.value.result

    for when in (1, 2, 3, 20, solve(False).nfev - 30):
        assert_true_and_resumable(run(when), Status.INTERRUPTED, False)
    assert run(0) is None
    assert run(20, 21) is None  # The second press, during the last evaluation.


def test_ctrl_c_through_scipy(ctrl_c):
    from scipy import optimize

    with pytest.raises(KeyboardInterrupt) as caught:
        optimize.minimize(
            optimize.rosen, [-1.2, 1], method=jaxcg.scipy_method, callback=lambda x: ctrl_c()
        )
    res = caught.value.result
    assert (res.nit, res.status, res.fun) == (1, Status.INTERRUPTED, optimize.rosen(res.x))


def test_a_slice_counts_the_solvers_own_work(monkeypatch, ctrl_c):
    """An update of this matrix is 4e6 operations, so Python must have its turn every few."""
    monkeypatch.setattr(
        _progress.Bar, "show", lambda *_, presses=[ctrl_c]: presses and presses.pop()()
    )
    with pytest.raises(KeyboardInterrupt) as caught:
        minimize(rosenbrock, np.zeros(2000), method="bfgs", gtol=1e-6, progress=True)
    assert 0 < caught.value.result.nit < 10


def test_progress_outside_jit_needs_no_call_from_the_loop(monkeypatch, capsys):
    monkeypatch.setattr(jax.debug, "callback", None)
    res = solve(True, progress=True)
    assert f"{res.nit}/{res.nit}" in capsys.readouterr().err


def test_differences_of_an_objective_in_jax_are_not_taken_in_silence(recwarn):
    fun = jax.jit(bumpy)
    minimize(fun, BUMPY_START, jit=False, jac="3-point", maxiter=1)
    minimize(lambda x: x @ x, BUMPY_START, jit=False, maxiter=1)
    assert not recwarn.list
    minimize(fun, BUMPY_START, jit=False, maxiter=2)
    (warning,) = recwarn.list
    assert ("jac=jax.grad(fun)" in str(warning.message), warning.filename) == (True, __file__)
