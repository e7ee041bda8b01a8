"""Gradients by finite differences, whose steps follow the curvature and the noise of f."""

import functools
import math
import zlib

import numpy as np
import pytest
from scipy import optimize
from scipy.optimize import rosen, rosen_der

import jaxcg
from jaxcg._arguments._differences import Differences, Differencing
from tests.helpers import Counted

minimize = functools.partial(jaxcg.minimize, jit=False)
START = np.array([-1.2, 1.0])
PATH = np.array([START, [-0.5, 0.3], [3.0, -2.0], [0.4, 0.1], [0.9, 0.8], [1.001, 1.003]])


def estimates(fun, path, central=True):
    """The differences at each point of a path, as in one solve."""
    differencing = Differencing(Differences(central), path[0], (-np.inf, np.inf), 2.0**-52)

    def values(points):
        return np.array([fun(point) for point in points])

    return [differencing(values, x, fun(x), math.inf) for x in path]


def steps(fun, path):
    return np.array([found.steps for found in estimates(fun, path)])


def lifted(x):
    return rosen(x) + 1


@pytest.mark.parametrize("shift", [0, 1e3, 1e7, -1e9])
@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
def test_the_gradient_is_accurate_whatever_the_origin_and_units_of_x(shift, unit):
    unit = 2.0 ** round(math.log2(unit))  # So that the objective itself rounds nothing more.
    path = (PATH + shift) * unit
    for x, found in zip(path, estimates(lambda x: lifted(x / unit - shift), path), strict=True):
        exact = rosen_der(x / unit - shift)
        tolerance = 1e-7 if abs(shift) < 1e9 else 1e-4  # There, x itself has only seven decimals.
        assert np.abs(found.slope * unit - exact).max() <= tolerance * np.abs(exact).max()


@pytest.mark.parametrize(("shift", "unit"), [(1e3, 1), (1e5, 1), (0, 2.0**-30), (0, 2.0**30)])
def test_the_steps_hardly_depend_on_the_origin_or_units_of_x(shift, unit):
    moved = steps(lambda x: lifted(x / unit - shift), (PATH + shift) * unit) / unit
    ratios = moved / steps(lifted, PATH)
    assert np.all((ratios > 1 / 10) & (ratios < 10))


@pytest.mark.parametrize("factor", [2.0**-600, 2.0**-30, 2.0**7, 2.0**600])
@pytest.mark.parametrize(
    "fun", [lifted, rosen, lambda x: float(rosen(np.float32(x)))], ids=["lifted", "to 0", "float32"]
)
@pytest.mark.parametrize("central", [True, False])
def test_the_units_of_f_change_no_step(fun, factor, central):
    scaled = estimates(lambda x: factor * fun(x), PATH, central)
    for ours, plain in zip(scaled, estimates(fun, PATH, central), strict=True):
        np.testing.assert_array_equal(ours.steps, plain.steps)
        np.testing.assert_array_equal(ours.slope, factor * plain.slope)


@pytest.mark.parametrize("shift", [0, 1e3, 1e5, 1e7])
@pytest.mark.parametrize("tol", [None, 1e-5])
def test_an_unknown_far_from_zero(shift, tol):
    res = optimize.minimize(
        lambda x: lifted(x - shift), START + shift, method=jaxcg.scipy_method, tol=tol
    )
    assert res.success
    assert res.fun == pytest.approx(1, abs=1e-9)


def test_forward_differences_far_from_zero():
    res = minimize(lambda x: lifted(x - 1e7), START + 1e7, jac="2-point", gtol=1e-3)
    assert (res.success, res.fun < 1 + 1e-5) == (True, True)


def test_a_peak_one_second_wide_at_a_date():
    res = minimize(lambda t: -np.exp(-((t - 1.7e9) ** 2)), 1.7e9 + 1.5, gtol=1e-5)
    assert (res.success, abs(res.x - 1.7e9) < 1e-5) == (True, True)


@pytest.mark.parametrize("seed", range(5))
def test_steps_that_grew_on_a_straight_slope_shorten_at_its_foot(seed):
    start = 1e7 - 1e5 * np.random.default_rng(seed).random(2)
    res = minimize(lambda x: np.sum(np.logaddexp(0, x - 1e7) - (x - 1e7) / 10), start, gtol=1e-6)
    np.testing.assert_allclose(res.x - 1e7, -np.log(9), atol=1e-4)


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_a_start_of_zero_says_nothing_of_the_units(unit):
    res = minimize(lambda x: lifted(x / unit), np.zeros(2))
    np.testing.assert_allclose(res.x / unit, 1, atol=1e-4)


@pytest.mark.parametrize(
    ("fun", "error"),
    [
        (lambda x: (rosen(x) + 1e3) - 1e3, 1e-7),
        (lambda x: rosen(x) + 1e-10 * zlib.crc32(x.tobytes()) / 2**32, 1e-4),
        (lambda x: round(rosen(x), 10), 1e-4),
    ],
    ids=["cancellation", "noise", "printed to ten places"],
)
def test_error_in_f_does_not_shorten_the_steps_as_f_falls_to_zero(fun, error):
    path = 1 + np.outer(0.5 ** np.arange(25), START - 1)
    for x, found in zip(path[10:], estimates(fun, path)[10:], strict=True):
        np.testing.assert_allclose(found.slope, rosen_der(x), atol=error)


def test_a_step_does_not_run_away_along_an_unknown_that_f_ignores():
    fun = Counted(lambda x: lifted(x[:2]))
    minimize(fun, [*START, 0.5])
    assert max(abs(x[2] - 0.5) for x in fun.points) < 0.01


def test_a_minimum_close_to_the_edge_of_the_domain():
    res = minimize(lambda x: 1 + x - 1e-7 * math.log(x) if x > 0 else math.nan, 1.0, gtol=1e-3)
    assert res.x == pytest.approx(1e-7, rel=2e-3)


@pytest.mark.parametrize("jac", ["2-point", "3-point"])
def test_finding_the_steps_stays_within_maxfev(jac):
    for maxfev in range(6, 60):
        fun = Counted(lambda x: lifted(x - 1e7))
        res = minimize(fun, START + 1e7, jac=jac, maxfev=maxfev)
        assert res.nfev == len(fun.points) <= maxfev


def test_a_limit_that_is_not_reached_changes_nothing():
    free, limited = (minimize(lifted, START, **options) for options in ({}, {"maxfev": 10**4}))
    assert (limited.nfev, *limited.x) == (free.nfev, *free.x)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("start", [START, [0.3, -1.1], [1.5, 0.2]])
def test_a_value_in_float32_ends_within_a_few_of_its_roundings(start, dtype):
    res = minimize(lambda x: float(100 + rosen(np.float32(x))), np.array(start, dtype))
    assert rosen(np.float64(res.x)) < 10 * np.spacing(np.float32(100))
