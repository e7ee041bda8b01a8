"""What release 275f981 stored opens and resumes. Its folder in data/ is never rewritten.

The tables below are the calls that made the samples. Solves were stopped after five iterations, and
optax's loops after five updates. `onward.pickle` holds x as that release had it two steps later,
and its products of `hess_inv` with ones.
"""

import functools
import pickle
import shutil

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest
import scipy.optimize

import jaxcg
from jaxcg import directions, line_search
from jaxcg.manifolds import Grassmann, Sphere, Stiefel
from jaxcg.methods import METHODS, Method, Restart
from tests.helpers import BUMPY_START, DATA, bumpy

STORED = DATA / "release_275f981"
BOX = (-1, 0.25)
V = BUMPY_START
LEAVES = {"bias": V[:2], "layer": (V[2:8].reshape(2, 3), V[8]), "scale": V[9:]}
# The complex leaf lies between the real ones, so grouping leaves by dtype changes their order.
MIXED = {"a": V[:4].reshape(2, 2), "b": V[4:7] + 1j * V[7:10], "c": V[10:]}
CURVED = {"axis": V[:4], "frame": np.eye(3, 2) + V[4:10].reshape(3, 2) / 3, "free": V[10:]}
MANIFOLDS = {"axis": Sphere(), "frame": Stiefel(), "free": None}
ON_MANIFOLDS = np.concatenate([[0.8, 0.2, -0.4, -0.4], np.eye(3, 2).ravel(), [1, 2]])


def as_vector(tree):
    parts = [[a.real, a.imag] if jnp.iscomplexobj(a) else [a] for a in jax.tree.leaves(tree)]
    return jnp.concatenate([jnp.ravel(part) for leaf in parts for part in leaf])


def of_tree(tree):
    return bumpy(as_vector(tree))


def planted(tree):
    return jnp.sum(jnp.arange(1, 13) * (jnp.cosh(as_vector(tree) - ON_MANIFOLDS) - 1))


# A name: the start, and the options.
SOLVES = {
    "default": (V, {"history": True}),
    "finished": (V, {}),
    "plain python": (V, {"jit": False}),
    "bounded": (V, {"bounds": BOX}),
    "hz": (V, {"beta": "hz"}),
    "scaled": (V, {"method": "scaled-lbfgs-4"}),
    "late": (V, {"method": "late-scaled-lbfgs-4"}),
    "pairs then matrix": (V, {"method": "scaled-lbfgs-4-then-ssbroyden"}),
    "bfgs": (V, {"method": "bfgs"}),
    "ssbroyden": (V, {"method": "ssbroyden"}),
    "manifolds": (CURVED, {"manifold": MANIFOLDS}),
    "manifolds hz": (CURVED, {"manifold": MANIFOLDS, "beta": "hz"}),
    "leaves default": (LEAVES, {}),
    "leaves lbfgs": (LEAVES, {"method": "lbfgs"}),
    "leaves bfgs": (LEAVES, {"method": "bfgs"}),
    "leaves conmin": (LEAVES, {"method": "conmin"}),
    "leaves pairs then matrix": (LEAVES, {"method": "scaled-lbfgs-4-then-ssbroyden"}),
    "mixed lbfgs": (MIXED, {"method": "lbfgs"}),
    "mixed bfgs": (MIXED, {"method": "bfgs"}),
}
LOOPS = {
    f"{front_end} {name}": case
    for front_end in ("nonlinear_cg", "stepwise_cg")
    for name, case in {
        "ssbroyden": (V, {"method": "ssbroyden"}),
        "manifolds": (CURVED, {"manifold": MANIFOLDS}),
        "leaves bounded": (LEAVES, {"bounds": BOX}),
        "leaves lbfgs": (LEAVES, {"method": "lbfgs"}),
        "mixed bfgs": (MIXED, {"method": "bfgs"}),
    }.items()
} | {"stepwise_cg searching": (LEAVES, {}), "scale_by_cg leaves": (LEAVES, {})}


def options():
    """One of each kind of object that configures a solve."""
    searches = ["Armijo", "HagerZhang", "RestrictedWolfe", "StrongWolfe", "WeakWolfe"]
    return {
        "methods": dict(METHODS),
        "rules": dict(jaxcg.beta.RULES),
        "rule": jaxcg.beta.RULES["dl"].with_options(t=0.5),
        "method": Method("prp+", line_search.WeakWolfe(c2=0.5), restart=Restart(powell=0.2)),
        "searches": [getattr(line_search, name)(max_trials=30) for name in searches],
        "directions": [
            directions.LBFGS(3),
            directions.ScaledDaiYuan("conjugacy"),
            directions.ThreeTerm(),
            directions.TwoPairBFGS("spectral"),
        ],
        "manifolds": [Sphere(), Sphere(axis=0), Stiefel(), Grassmann()],
        "preconditioner": jaxcg.LocalPreconditioner(max),
        "linear_solve": jaxcg.LinearSolve(rtol=1e-8, maxiter=9, damping=1.0, explain=True),
        "iterate": jaxcg.Iterate(1.0, 2.0, 3.0, None, 4, 5),
        "statuses": [jaxcg.Status(number) for number in range(10)],
        "row": jaxcg.benchmark.Row("hz", "beale", 2, True),
        "head_to_head": jaxcg.benchmark.HeadToHead(1, 2, 3, 4),
    }


def unpickle(name):
    return pickle.loads((STORED / f"{name}.pickle").read_bytes())


def objective(given):
    return planted if "manifold" in given else of_tree


@functools.cache
def with_gradient(fun):
    return jax.jit(jax.value_and_grad(fun))


def minimiser(given):
    if "manifold" in given:
        return ON_MANIFOLDS
    bounds = scipy.optimize.Bounds(*BOX) if "bounds" in given else None
    return scipy.optimize.minimize(with_gradient(bumpy), V, jac=True, bounds=bounds, tol=1e-14).x


def solve(name, **more):
    x0, given = SOLVES[name]
    if given.get("jit", True):
        return jaxcg.minimize(objective(given), x0, **given, **more)
    return jaxcg.minimize(with_gradient(objective(given)), x0, jac=True, **given, **more)


def optimiser(name):
    return getattr(jaxcg, name.split()[0])(**LOOPS[name][1])


def fresh(name):
    x = jax.tree.map(jnp.asarray, LOOPS[name][0])
    return {"x": x, "state": optimiser(name).init(x)}


@functools.partial(jax.jit, static_argnums=0)
def go_on(name, carry, count):
    fun = objective(LOOPS[name][1])

    def step(_, carry):
        x = carry["x"]
        value, grad = jax.value_and_grad(fun)(x)
        grad = jax.tree.map(jnp.conj, grad)
        known = {"value": value, "grad": grad, "value_fn": fun}
        update, state = optimiser(name).update(grad, carry["state"], x, **known)
        if name.startswith("scale_by_cg"):
            update = jax.tree.map(lambda leaf: -0.01 * leaf, update)
        return {"x": optax.apply_updates(x, update), "state": state}

    return jax.lax.fori_loop(0, count, step, carry)


def is_published(given):
    """Such a method is never tuned, so its next steps show that its memory was read rightly."""
    return given.get("method", "") in METHODS


@pytest.mark.parametrize("name", SOLVES)
def test_pickled_result(name):
    old, (x0, given) = unpickle("results")[name], SOLVES[name]
    assert isinstance(old, jaxcg.Result)
    assert isinstance(old.message, str)
    assert (old.success, old.flat, old.nhev > 0) == (name == "finished", False, name == "finished")
    assert jax.tree.map(np.asarray, old).fun == pytest.approx(float(objective(given)(old.x)))
    chex.assert_trees_all_equal_shapes(old.x, old.jac, x0)

    res = solve(name, state=old.state)
    assert (res.success, res.method, res.nfev > old.nfev) == (True, old.method, True)
    np.testing.assert_allclose(as_vector(res.x), minimiser(given), atol=1e-5)


@pytest.mark.parametrize("name", [name for name in SOLVES if is_published(SOLVES[name][1])])
def test_a_published_method_takes_the_steps_that_it_would_have(name):
    res = solve(name, state=unpickle("results")[name].state, maxiter=2)
    chex.assert_trees_all_close(res.x, unpickle("onward")[name], atol=1e-9)


def test_pickled_history_and_flat_result():
    results = unpickle("results")
    assert isinstance(results["default"].history, jaxcg.History)
    assert results["default"].history.fun[5] == results["default"].fun
    assert (results["flat"].success, results["flat"].flat) == (True, True)
    assert "flat" in results["flat"].message


@pytest.mark.parametrize("name", LOOPS)
def test_optax_state_as_a_pickle_and_as_leaves(name):
    old, leaves = unpickle("optax_states")[name], unpickle("optax_leaves")[name]
    chex.assert_trees_all_equal(jax.tree.structure(fresh(name)).unflatten(leaves), old)
    assert optax.tree.get(old["state"], "version") == 1
    if is_published(LOOPS[name][1]) or name.startswith("scale_by_cg"):
        chex.assert_trees_all_close(go_on(name, old, 2)["x"], unpickle("onward")[name], atol=1e-9)
    if not name.startswith("scale_by_cg"):
        end = go_on(name, old, 200)
        x = optax.tree.get(end["state"], "best_params", end["x"])
        np.testing.assert_allclose(as_vector(x), minimiser(LOOPS[name][1]), atol=1e-5)


IN_ORBAX = ["default", "manifolds", "leaves lbfgs", "leaves pairs then matrix", "mixed bfgs"]


def test_orbax_checkpoint(tmp_path):
    shutil.unpack_archive(STORED / "orbax.zip", tmp_path)
    like = {
        "solver": {name: jax.eval_shape(lambda n=name: solve(n).state) for name in IN_ORBAX},
        "optax": {name: jax.eval_shape(lambda n=name: fresh(n)) for name in LOOPS},
    }
    # The checkpoint names its device as one version of JAX does.
    here = jax.sharding.SingleDeviceSharding(jax.devices()[0])
    like = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=here), like)
    found = ocp.StandardCheckpointer().restore(tmp_path, like)
    chex.assert_trees_all_equal(found["optax"], unpickle("optax_states"))
    for name, state in found["solver"].items():
        chex.assert_trees_all_equal(state, unpickle("results")[name].state)
        res = solve(name, state=state)
        np.testing.assert_allclose(as_vector(res.x), minimiser(SOLVES[name][1]), atol=1e-5)


def test_pickled_covariance():
    old = unpickle("covariance")
    assert isinstance(old, jaxcg.Covariance)
    expected = np.linalg.inv(jax.hessian(bumpy)(minimiser({})))
    np.testing.assert_allclose(old.matrix, expected, atol=1e-5)
    np.testing.assert_allclose(as_vector(old.errors), np.diag(expected) ** 0.5, atol=1e-5)


SCIPY_CANNOT_READ = pytest.mark.xfail(
    hasattr(scipy.optimize.LbfgsInvHessProduct, "__setstate__"),
    reason="The operator is SciPy's own, and this SciPy cannot open those that 1.17 pickled.",
    raises=KeyError,
    strict=False,
)


@pytest.mark.parametrize("n", [3, pytest.param(201, marks=SCIPY_CANNOT_READ)])
def test_pickled_scipy_result(n):
    """Of Σ w (x − 1)² from 0, with w = linspace(1, 2, n). The larger is an operator."""
    old = unpickle(f"scipy_result_{n}")
    assert (old.success, old.status) == (True, jaxcg.Status.CONVERGED)
    np.testing.assert_allclose(old.x, 1, atol=1e-6)
    expected = unpickle("onward")[f"hess_inv {n}"]
    np.testing.assert_allclose(old.hess_inv.matvec(np.ones(n)), expected)
    np.testing.assert_allclose(old.hess_inv.todense() @ np.ones(n), expected)


@pytest.mark.parametrize("name", options())
def test_pickled_options_equal_those_made_today(name):
    old, new = unpickle("options")[name], options()[name]
    if isinstance(old, dict):  # The tables may have grown.
        new = {key: new[key] for key in old}
    assert old == new


def test_pickled_options_solve():
    old = unpickle("options")
    for method in (old["method"], old["methods"]["ssbroyden"]):
        res = jaxcg.minimize(with_gradient(bumpy), V, jac=True, jit=False, method=method)
        np.testing.assert_allclose(res.x, minimiser({}), atol=1e-5)


def test_benchmark_rows(tmp_path):
    path = shutil.copy(STORED / "rows.jsonl", tmp_path)
    solved, failed = rows = jaxcg.benchmark.load(path)
    assert (solved.solver, solved.problem, solved.n, solved.solved) == ("hz", "raydan2", 6, True)
    assert solved.fun == pytest.approx(6)
    assert (failed.fun, failed.error) == (None, "ZeroDivisionError: division by zero")
    solvers = {"hz": "hz", "broken": "hz"}
    assert jaxcg.benchmark.run(solvers, "raydan2", 6, path=path, progress=False) == rows
