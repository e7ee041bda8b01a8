"""Leaves are packed for the solver, and users see the structure of x0 all the same."""

import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.flatten_util import ravel_pytree

import jaxcg
from jaxcg._arguments import _packing
from jaxcg._core import _vectors
from tests.helpers import BUMPY_START, bumpy

TREE = {
    "a": BUMPY_START[:6].reshape(2, 3),
    "b": BUMPY_START[6],
    "c": [BUMPY_START[7:], np.zeros(0)],
}
UNRAVEL = ravel_pytree(TREE)[1]


def ravel(tree):
    return ravel_pytree(tree)[0]


def of_tree(tree):
    return bumpy(ravel(tree))


leaves = st.tuples(
    st.lists(st.integers(0, 3), max_size=2), st.sampled_from(["float32", "float64", "complex128"])
)


@given(st.lists(leaves, min_size=1, max_size=6))
def test_packing_can_be_undone_and_knows_the_order_of_entries(kinds):
    rng = np.random.default_rng(0)
    drawn = [(rng.normal(size=shape) + 1j * rng.normal(size=shape), t) for shape, t in kinds]
    tree = [np.asarray(a if "complex" in dtype else a.real, dtype) for a, dtype in drawn]
    packing = _packing.plan(tree)
    packed = packing.pack(tree)
    assert len(packed) == len({dtype for _, dtype in kinds})
    chex.assert_trees_all_equal(packing.unpack(packed), tree)
    order = packing.real_order(packed)
    flat = _vectors.flatten(tree)
    np.testing.assert_array_equal(_vectors.flatten(packed), flat if order is None else flat[order])


@pytest.mark.parametrize("jit", [True, False])
@pytest.mark.parametrize("method", [None, "hz", "scaled-lbfgs-5"])
def test_a_tree_takes_the_iterates_of_its_ravelled_form(method, jit):
    def solve(fun, x0, lower, **more):
        options = {"method": method, "gtol": 0, "maxiter": 4, "jac": True, "jit": jit}
        return jaxcg.minimize(jax.value_and_grad(fun), x0, bounds=(lower, 0.9), **options, **more)

    lower = {"a": -0.5, "b": None, "c": [np.full(5, -0.2), 0.0]}
    flat_lower = np.r_[[-0.5] * 6, -np.inf, [-0.2] * 5]
    tree, flat = solve(of_tree, TREE, lower), solve(bumpy, BUMPY_START, flat_lower)
    tree = solve(of_tree, TREE, lower, state=tree.state)
    flat = solve(bumpy, BUMPY_START, flat_lower, state=flat.state)
    chex.assert_trees_all_close(
        (tree.x, tree.jac), (UNRAVEL(flat.x), UNRAVEL(flat.jac)), atol=1e-11
    )
    assert tree.state["arrays"]["solver-x-0"].shape == (2, 3)


@pytest.mark.parametrize("jit", [True, False])
def test_users_functions_see_the_structure_of_x0(jit):
    seen = set()

    def note(name, *trees):
        chex.assert_trees_all_equal_shapes(TREE, *trees)
        seen.add(name)

    def rule(*arguments):
        note("rule", *arguments[:5])
        return jaxcg.beta.RULES["prp+"](*arguments)

    def precondition(x, g):
        note("precondition", x, g)
        return jax.tree.map(lambda leaf: leaf / 2, g)

    res = jaxcg.minimize(
        of_tree,
        TREE,
        jac=jax.jit(jax.grad(of_tree)),
        beta=rule,
        precondition=jaxcg.LocalPreconditioner(precondition),
        callback=lambda it: note("callback", it.x, it.jac),
        gtol=1e-8,
        jit=jit,
    )
    assert (res.success, seen) == (True, {"rule", "precondition", "callback"})
    assert abs(jax.grad(bumpy)(ravel(res.x))).max() <= 1e-8


def test_a_leaf_on_a_manifold_stays_apart_and_derivatives_pass_through():
    def solve(c):
        def fun(p):
            return (p["a"] - c) ** 2 - p["u"] @ jnp.array([3, 4 * c]) + jnp.sum((p["z"] + c) ** 2)

        x0 = {"a": 0.0, "u": jnp.array([1.0, 0]), "z": jnp.ones(2)}
        manifold = {"a": None, "u": jaxcg.manifolds.Sphere(), "z": None}
        return ravel(jaxcg.minimize(fun, x0, manifold=manifold, gtol=1e-10).x)

    x, slope = jax.jvp(solve, (1.0,), (1.0,))
    np.testing.assert_allclose(x, [1, 0.6, 0.8, -1, -1], atol=1e-9)
    np.testing.assert_allclose(slope, [1, -0.384, 0.288, -1, -1], atol=1e-8)


@pytest.mark.parametrize("front_end", ["minimize", "nonlinear_cg", "stepwise_cg", "scale_by_cg"])
def test_the_solvers_arithmetic_does_not_grow_with_the_leaves(front_end):
    def fun(x):
        return jnp.sum(jnp.cosh(jnp.concatenate(x)))

    def run(x):
        if front_end == "minimize":
            return jaxcg.minimize(fun, x, method="lbfgs")
        optimiser = optax.with_extra_args_support(getattr(jaxcg, front_end)())
        known = {"value": fun(x), "grad": x, "value_fn": fun}
        return optimiser.update(x, optimiser.init(x), x, **known)

    def reductions(count):
        text = jax.jit(run).lower([jnp.ones(600 // count)] * count).as_text()
        return len(re.findall(r"stablehlo\.(reduce|dot_general)", text))

    assert 0 < reductions(2) == reductions(20)


def test_many_leaves_that_are_alike():
    """They are cut out at offsets that are data, in two groups here, and by derivatives too."""
    x0 = [np.zeros(2, "float32" if k % 3 else "float64") for k in range(24)]

    def solve(t):
        def fun(leaves):
            return sum(jnp.sum((1 + k) * (leaf - t * k) ** 2) for k, leaf in enumerate(leaves))

        return jnp.stack(jaxcg.minimize(fun, x0, beta="hz", gtol=1e-3).x)

    slopes = np.outer(np.arange(24), [1, 1])
    np.testing.assert_allclose(solve(0.5), 0.5 * slopes, atol=1e-3)
    found = jax.jit(jax.vmap(jax.value_and_grad(lambda t: solve(t).sum())))(np.array([0.1, 0.2]))
    np.testing.assert_allclose(found, np.array([[0.1, 0.2], [1, 1]]) * slopes.sum(), rtol=1e-3)
