import csv

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxcg import problems
from tests.helpers import DATA


def reference(file):
    with (DATA / file).open() as lines:
        return list(csv.DictReader(lines))


def check(problem, row, perturbed, rtol):
    evaluate = jax.jit(jax.value_and_grad(problem.fun))
    x0 = np.asarray(problem.x0)
    value, grad = evaluate(x0)
    moved, _ = evaluate(x0 + 0.1 * np.sin(np.arange(1, problem.n + 1)))
    expected = [float(row[column]) for column in ("f_x0", "grad_inf_x0", perturbed)]
    np.testing.assert_allclose([value, np.abs(grad).max(), moved], expected, rtol=rtol)


def small_name(row):
    return row["id"].replace("broyden_tridiagonal", "broyden_tridiagonal_mgh")


@pytest.mark.parametrize("row", reference("andrei_reference.csv"), ids=lambda r: r["id"] + r["n"])
def test_large_problem_matches_reference(row):
    check(problems.get(row["id"], int(row["n"])), row, "f_x1", rtol=1e-10)


@pytest.mark.parametrize("row", reference("mgh_reference.csv"), ids=lambda r: r["id"] + r["n"])
def test_small_problem_matches_reference(row):
    problem = problems.get(small_name(row), int(row["n"]))
    check(problem, row, "f_perturbed", rtol=1e-9 if row["id"] == "trigonometric" else 1e-12)
    if row["f_min_published"]:
        assert problem.minimum == pytest.approx(float(row["f_min_published"]), rel=1e-5, abs=0)


def test_reference_covers_every_problem():
    assert {row["id"] for row in reference("andrei_reference.csv")} == set(problems.LARGE)
    assert {small_name(row) for row in reference("mgh_reference.csv")} == set(problems.SMALL)
    assert (len(problems.LARGE), len(problems.SMALL)) == (86, 35)


def test_helical_valley_in_the_third_quadrant():
    value = problems.get("helical_valley").fun(jnp.array([-1.0, -1.0, 0.0]))
    assert value == pytest.approx(3923.407287525381, rel=1e-13)


def test_objectives_keep_float32():
    for name in problems.LARGE + problems.SMALL:
        problem = problems.get(name)
        assert jax.eval_shape(problem.fun, problem.x0.astype("float32")).dtype == "float32", name


def test_size_rounds_down_to_whole_blocks():
    assert [problems.get(name, 103).n for name in ("Ext-Wood", "dixmaanb", "power")] == [
        100,
        102,
        103,
    ]


@pytest.mark.parametrize(
    ("name", "n", "complaint"),
    [
        ("ext_rosenbrok", 10, "Did you mean 'ext_rosenbrock'"),
        ("power", 5, "from 6 to"),
        ("power", 10**12, "to 100000000"),
        ("power", 10.5, "whole number"),
        ("beale", 3, "must be 2"),
    ],
)
def test_bad_requests_are_explained(name, n, complaint):
    with pytest.raises(ValueError, match=complaint):
        problems.get(name, n)
