"""What an earlier release stored still opens. The files in data/format_* are never rewritten."""

import shutil

import jax
import numpy as np
import pytest
import scipy.optimize

import jaxcg
from tests.helpers import BUMPY_START, DATA, bumpy, evaluate, minimiser, steps, train

STORED = DATA / "format_1"


def read(name):
    """Arrays saved under their paths in the tree."""
    with np.load(STORED / f"{name}.npz") as arrays:
        return dict(arrays)


def as_state(stored):
    state = {"version": stored.pop("version")}
    for path, array in stored.items():
        group, key = path.split("/")
        state.setdefault(group, {})[key] = array
    return state


def path_name(path):
    return jax.tree_util.keystr(path, simple=True, separator="/")


def load_optax(name, optimiser):
    stored, fresh = read(name), {"x": BUMPY_START, "state": optimiser.init(BUMPY_START)}
    loaded = jax.tree.map_with_path(lambda path, _: stored.pop(path_name(path)), fresh)
    assert not stored
    return fresh, loaded


@pytest.mark.parametrize(
    ("name", "options"),
    [(name, {"method": name}) for name in ("lbfgs", "bfgs", "ssbroyden")]
    + [(name, {}) for name in ("default", "dense", "scaled", "late", "handover")],
)
def test_solver_state_after_five_iterations(name, options):
    state = as_state(read(f"minimize_{name}"))
    opened = jaxcg.minimize(bumpy, BUMPY_START, state=state, maxiter=0, **options)
    assert opened.nit == 5
    assert opened.state["arrays"].keys() == state["arrays"].keys()
    for key, array in state["arrays"].items():
        if key != "solver-nfev-0":  # Opening evaluates once.
            np.testing.assert_allclose(opened.state["arrays"][key], array, rtol=1e-12, err_msg=key)

    res = jaxcg.minimize(bumpy, BUMPY_START, state=state, maxiter=100, **options)
    assert res.success
    np.testing.assert_allclose(res.x, minimiser(), atol=1e-5)


@pytest.mark.parametrize("make", [jaxcg.nonlinear_cg, jaxcg.scale_by_cg])
def test_optax_state_after_five_updates(make):
    optimiser = make("hz")
    fresh, loaded = load_optax(make.__name__, optimiser)
    if make is jaxcg.scale_by_cg:
        resumed, _ = steps(optimiser, **loaded, count=3)
        np.testing.assert_allclose(resumed, steps(optimiser, **fresh, count=8)[0], atol=1e-9)
    else:  # Its search may be tuned, so only the end of the path is fixed.
        np.testing.assert_allclose(steps(optimiser, **loaded, count=60)[0], minimiser(), atol=1e-5)


def test_optax_state_with_bounds():
    optimiser = jaxcg.nonlinear_cg("hz", bounds=(-1, 0.25))
    _, loaded = load_optax("nonlinear_cg_bounded", optimiser)
    x, _ = steps(optimiser, **loaded, count=60)
    np.testing.assert_allclose(x, minimiser(scipy.optimize.Bounds(-1, 0.25)), atol=1e-5)


def test_stepwise_state_in_the_middle_of_a_solve():
    optimiser = jaxcg.stepwise_cg("hz")
    _, loaded = load_optax("stepwise_cg", optimiser)
    state, _ = train(optimiser, bumpy, loaded["x"], 150, state=loaded["state"])
    assert state.count == 156
    np.testing.assert_allclose(state.best_params, minimiser(), atol=1e-5)


def test_benchmark_rows(tmp_path):
    path = shutil.copy(STORED / "rows.jsonl", tmp_path)
    solved, failed = rows = jaxcg.benchmark.load(path)
    assert (solved.solver, solved.problem, solved.n, solved.solved) == ("hz", "raydan2", 6, True)
    assert None not in (solved.nit, solved.nfev, solved.njev, solved.solve_time)
    assert (failed.fun, failed.error) == (None, "ZeroDivisionError: division by zero")

    solvers = {"hz": "hz", "broken": "hz"}
    assert jaxcg.benchmark.run(solvers, "raydan2", 6, path=path, progress=False) == rows
    assert jaxcg.benchmark.load(path) == rows


def test_benchmark_rows_of_version_2():
    (row,) = jaxcg.benchmark.load(DATA / "format_2" / "rows.jsonl")
    assert (row.solver, row.solved, row.nrestart) == ("undefined", True, row.nit - 1)


def test_the_state_of_a_sequence():
    """It was stored after three solves, at shifts of 0, 0.1 and 0.2."""
    state = as_state(read("minimize_sequence"))

    def solve(**options):
        given = {"jac": True, "jit": False, "gtol": 1e-6, **options}
        return jaxcg.minimize(lambda x: evaluate(x - 0.3), minimiser() + 0.2, **given)

    res = solve(warm_start=state)
    np.testing.assert_allclose(res.x, minimiser() + 0.3, atol=1e-5)
    assert 2 * res.nfev < solve().nfev
    for name, kept in state["sequence"].items():
        np.testing.assert_array_equal(res.state["sequence"][name][1:], kept[:-1])
