"""What each release stored opens and resumes. The folders data/release_* are never rewritten.

The states are those after five iterations or updates, or six of `stepwise_cg`, on `bumpy`.
"""

import pickle

import chex
import jax
import numpy as np
import orbax.checkpoint as ocp
import pytest
from scipy.optimize import Bounds

import jaxcg
from tests.helpers import BUMPY_START, DATA, bumpy, minimiser, steps, train

STORED = DATA / "release_320d832"
OPTIMISERS = {
    "nonlinear_cg": jaxcg.nonlinear_cg(),
    "nonlinear_cg_lbfgs": jaxcg.nonlinear_cg(method="lbfgs"),
    "scale_by_cg": jaxcg.scale_by_cg(),
}
LATER = STORED.with_name("release_8a566be")
STEPWISE = {
    "stepwise_cg": {},
    "stepwise_cg_lbfgs": {"method": "lbfgs"},
    "stepwise_cg_bounded": {"bounds": (-1, 0.25)},
}


def unpickle(name, folder=STORED):
    return pickle.loads((folder / f"{name}.pickle").read_bytes())


def fresh(name):
    return {"x": jax.numpy.asarray(BUMPY_START), "state": OPTIMISERS[name].init(BUMPY_START)}


@pytest.mark.parametrize("name", ["default", "lbfgs", "ascalcg"])
def test_pickled_result(name):
    old = unpickle("results")[name]
    assert isinstance(old, jaxcg.Result)
    assert isinstance(old.history, jaxcg.History)
    assert (old.nit, old.success) == (5, False)
    assert "iteration limit" in old.message
    assert old.history.fun[5] == old.fun == pytest.approx(float(bumpy(old.x)))

    method = None if name == "default" else name
    res = jaxcg.minimize(bumpy, BUMPY_START, method=method, state=old.state)
    assert res.success
    assert res.nit > 5
    np.testing.assert_allclose(res.x, minimiser(), atol=1e-5)


def test_pickled_scipy_result():
    assert unpickle("scipy_result").status is jaxcg.Status.CONVERGED


def test_pickled_options():
    old = unpickle("options")
    assert old["rule"] == jaxcg.beta.RULES["dl"].with_options(t=0.5)
    assert old["linear_solve"] == jaxcg.LinearSolve(damping=1.0)
    assert old["iterate"] == jaxcg.Iterate(1.0, 2.0, 3.0, None, 4, 5)
    assert old["table"]["Dixon"] == jaxcg.beta.RULES["cd"]
    assert old["row"] == jaxcg.benchmark.Row("hz", "beale", 2, True)
    assert old["methods"]["lbfgs"] == jaxcg.methods.METHODS["lbfgs"]
    assert jaxcg.minimize(bumpy, BUMPY_START, method=old["methods"]["ahybridm"]).success


@pytest.mark.parametrize("name", OPTIMISERS)
def test_optax_state_as_a_pickle_and_as_leaves(name):
    old, optimiser = unpickle("optax_states")[name], OPTIMISERS[name]
    leaves = unpickle("optax_leaves")[name]
    chex.assert_trees_all_equal(jax.tree.structure(fresh(name)).unflatten(leaves), old)
    if name == "scale_by_cg":
        expected, count = steps(optimiser, **fresh(name), count=8)[0], 3
    else:
        expected, count = minimiser(), 60
    np.testing.assert_allclose(steps(optimiser, **old, count=count)[0], expected, atol=1e-5)


def restore(folder, like):
    # The checkpoint names its device as another version of JAX does.
    here = jax.sharding.SingleDeviceSharding(jax.devices()[0])
    like = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=here), like)
    return ocp.StandardCheckpointer().restore(folder / "orbax", like)


def test_orbax_checkpoint():
    solver = jax.eval_shape(lambda: jaxcg.minimize(bumpy, BUMPY_START, beta="hz").state)
    found = restore(STORED, {"solver": solver, "optax": {name: fresh(name) for name in OPTIMISERS}})
    chex.assert_trees_all_equal(found["optax"], unpickle("optax_states"))
    chex.assert_trees_all_equal(found["solver"], unpickle("results")["default"].state)
    assert jaxcg.minimize(bumpy, BUMPY_START, state=found["solver"]).success


@pytest.mark.parametrize("name", ["default", "hz", "bounded", "finished", "plain python"])
def test_pickled_result_with_no_check_of_curvature(name):
    old, bounds = unpickle("results", LATER)[name], Bounds(-1, 0.25) if name == "bounded" else None
    assert (old.success, old.flat, old.nhev) == (name == "finished", False, 0)
    assert "flat" not in old.message
    assert jax.tree.map(np.asarray, old).fun == old.fun
    res = jaxcg.minimize(bumpy, BUMPY_START, state=old.state, bounds=bounds)
    assert (res.success, res.method) == (True, old.method)
    np.testing.assert_allclose(res.x, minimiser(bounds), atol=1e-5)


def test_stepwise_states_in_every_form():
    optimisers = {name: jaxcg.stepwise_cg(**options) for name, options in STEPWISE.items()}
    like = {
        name: {"x": BUMPY_START, "state": o.init(BUMPY_START)} for name, o in optimisers.items()
    }
    solver = jax.eval_shape(lambda: jaxcg.minimize(bumpy, BUMPY_START).state)
    old, found = unpickle("optax_states", LATER), restore(LATER, {"solver": solver, "optax": like})
    chex.assert_trees_all_equal(found["optax"], old)
    chex.assert_trees_all_equal(found["solver"], unpickle("results", LATER)["default"].state)
    for name, optimiser in optimisers.items():
        leaves = unpickle("optax_leaves", LATER)[name]
        chex.assert_trees_all_equal(jax.tree.structure(like[name]).unflatten(leaves), old[name])
        state, _ = train(optimiser, bumpy, old[name]["x"], 150, state=old[name]["state"])
        bounds = Bounds(-1, 0.25) if "bounded" in name else None
        np.testing.assert_allclose(state.best_params, minimiser(bounds), atol=1e-5)
