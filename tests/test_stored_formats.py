"""What an earlier release stored still opens. The files in data/format_* are never rewritten."""

import shutil
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxcg
from tests.objectives import BUMPY_START, bumpy

STORED = Path(__file__).parent / "data" / "format_1"


def read(name):
    """Arrays saved under their paths in the tree."""
    with np.load(STORED / f"{name}.npz") as arrays:
        return dict(arrays)


def path_name(path):
    return jax.tree_util.keystr(path, simple=True, separator="/")


@pytest.mark.parametrize(("name", "method"), [("default", None), ("lbfgs", "lbfgs")])
def test_solver_state_after_five_iterations(name, method):
    stored = read(f"minimize_{name}")
    state = {"version": stored.pop("version")}
    for path, array in stored.items():
        group, key = path.split("/")
        state.setdefault(group, {})[key] = array

    res = jaxcg.minimize(bumpy, BUMPY_START, method=method, state=state, maxiter=3)
    straight = jaxcg.minimize(bumpy, BUMPY_START, method=method, maxiter=8)
    assert res.nit == 8
    np.testing.assert_allclose(res.x, straight.x, atol=1e-9)


def steps(optimiser, x, state, count):
    for _ in range(count):
        value, grad = jax.value_and_grad(bumpy)(x)
        update, state = optimiser.update(grad, state, x, value=value, grad=grad, value_fn=bumpy)
        x = x + update * (1 if hasattr(state, "solver") else -0.01)
    return x, state


@pytest.mark.parametrize("make", [jaxcg.nonlinear_cg, jaxcg.scale_by_cg])
def test_optax_state_after_five_updates(make):
    optimiser, stored = make("hz"), read(make.__name__)
    fresh = {"x": BUMPY_START, "state": optimiser.init(BUMPY_START)}
    loaded = jax.tree.map_with_path(lambda path, _: stored.pop(path_name(path)), fresh)
    assert not stored

    resumed, _ = steps(optimiser, **loaded, count=3)
    np.testing.assert_allclose(resumed, steps(optimiser, **fresh, count=8)[0], atol=1e-9)


def test_benchmark_rows(tmp_path):
    path = shutil.copy(STORED / "rows.jsonl", tmp_path)
    solved, failed = rows = jaxcg.benchmark.load(path)
    assert (solved.solver, solved.problem, solved.n, solved.solved) == ("hz", "raydan2", 6, True)
    assert None not in (solved.nit, solved.nfev, solved.njev, solved.solve_time)
    assert (failed.fun, failed.error) == (None, "ZeroDivisionError: division by zero")

    solvers = {"hz": "hz", "broken": "hz"}
    assert jaxcg.benchmark.run(solvers, "raydan2", 6, path=path, progress=False) == rows
