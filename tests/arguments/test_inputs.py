"""What people pass to minimize: every form that should work, and a clear error for the rest."""

import collections
import math
import subprocess
import sys

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from jaxcg import minimize
from jaxcg.directions import LBFGS, ScaledDaiYuan
from jaxcg.line_search import Armijo, HagerZhang, RestrictedWolfe, StrongWolfe
from jaxcg.methods import Method, Restart
from tests.helpers import ROSENBROCK_START, compilations, logistic, logistic_data, rosenbrock


def near_two(tree):
    return sum(jnp.sum(jnp.cosh(leaf - 2)) for leaf in jax.tree.leaves(tree))


@pytest.mark.parametrize(
    "x0", [0.5, 1, np.float64(3), [0, 1.5], (0, 1), np.zeros(2), np.arange(2), jnp.arange(2)]
)
def test_x0_as_people_type_it(x0):
    res = minimize(near_two, x0)
    assert res.success
    assert (res.x.shape, res.x.dtype) == (np.shape(x0), np.float64)
    np.testing.assert_allclose(res.x, 2, atol=1e-5)


@pytest.mark.parametrize("options", [{}, {"beta": "dk+"}, {"method": "lbfgs"}], ids=str)
def test_each_leaf_of_an_odd_pytree_keeps_its_shape_and_dtype(options):
    x0 = {"a": np.ones((2, 3), "float32"), "b": [np.zeros(0), None, np.ones(())], "value": 3.0}
    res = minimize(near_two, x0, **options)
    assert res.success
    chex.assert_trees_all_equal_shapes_and_dtypes(res.x, res.jac, jax.tree.map(jnp.asarray, x0))
    chex.assert_trees_all_close(res.x, jax.tree.map(lambda a: 0 * a + 2, x0), atol=1e-3)


def test_float32_start_with_float64_data():
    res = minimize(logistic, np.zeros(10, "float32"), logistic_data("float64"))
    assert res.success
    assert res.x.dtype == res.jac.dtype == "float32"


@pytest.mark.parametrize("name", [None, *jaxcg.methods.METHODS])
@pytest.mark.parametrize("x64", [True, False])
def test_float32_needs_no_promotion(name, x64):
    with jax.enable_x64(x64), jax.numpy_dtype_promotion("strict"):
        res = jax.eval_shape(lambda x: minimize(rosenbrock, x, method=name), np.zeros(2, "float32"))
    types = {leaf.dtype.name for leaf in jax.tree.leaves(res)}
    assert types <= {"float32", "int32", "int16", "bool"}  # The state's mark of a method is int16.


@pytest.mark.parametrize("options", [{}, {"method": "lbfgs"}, {"direction": lambda g, *_: g}])
def test_nor_does_a_sequence_on_many_leaves(options):
    def solve(x):
        def fun(leaves):
            return rosenbrock(jnp.concatenate(leaves))

        first = minimize(fun, x, warm_start=True, gtol=1e-3, **options)
        return minimize(fun, first.x, warm_start=first.state, gtol=1e-3, **options)

    with jax.numpy_dtype_promotion("strict"):
        res = jax.eval_shape(solve, [np.zeros(2, "float32")] * 20)
    assert {leaf.dtype.name for leaf in jax.tree.leaves(res)} <= {
        "float32",
        "int32",
        "int16",
        "int8",
        "bool",
    }


@pytest.mark.parametrize(
    "options", [{}, {"beta": "dk+"}, {"method": "lbfgs"}, {"jac": "forward"}], ids=str
)
def test_complex(options):
    target, weights = np.array([2 - 1j, 1j, -3]), np.array([1.0, 2, 5])

    def fun(z):
        return jnp.sum(weights * jnp.abs(z - target) ** 2)

    x0 = np.array([1 + 1j, 2 + 2j, 3 + 3j])
    np.testing.assert_allclose(minimize(fun, x0, **options).x, target, atol=1e-6)
    early = minimize(fun, x0, maxiter=1, **options)
    np.testing.assert_allclose(early.jac, jax.grad(fun)(early.x))


def with_aux(x):
    return rosenbrock(x), {"twice": 2 * x}


@pytest.mark.parametrize(
    ("fun", "options"),
    [
        (with_aux, {"has_aux": True}),
        (jax.value_and_grad(rosenbrock), {"jac": True}),
        (jax.value_and_grad(with_aux, has_aux=True), {"jac": True, "has_aux": True}),
        (rosenbrock, {"jac": jax.grad(rosenbrock)}),
    ],
    ids=["aux", "jac=True", "both", "callable"],
)
def test_forms_of_the_objective(fun, options):
    res = minimize(fun, ROSENBROCK_START, **options)
    assert res.success
    np.testing.assert_allclose(res.x, 1, atol=1e-5)
    chex.assert_trees_all_equal(res.aux, {"twice": 2 * res.x} if "has_aux" in options else None)


def test_forward_only_objective():
    def fun(x):
        _, power = jax.lax.while_loop(lambda c: c[0] < 2, lambda c: (c[0] + 1, c[1] * x), (0, x))
        return jnp.sum((power - 8) ** 2)

    np.testing.assert_allclose(minimize(fun, [1.0, 3.0], jac="forward").x, 2, atol=1e-6)
    with pytest.raises(ValueError, match='jac="forward"'):
        minimize(fun, [1.0, 3.0])


def test_args_that_are_not_a_plain_tuple_are_one_argument():
    shift = collections.namedtuple("Shift", "by")(3.0)
    assert minimize(lambda x, shift: (x - shift.by) ** 2, 0.0, shift).x == pytest.approx(3)


def test_a_second_call_compiles_nothing():
    def fun(x, shift):
        return jnp.sum((x - shift) ** 2)

    with compilations() as first:
        minimize(fun, np.zeros(2), (1.0,), beta="hz", line_search=StrongWolfe(c2=0.2), gtol=1e-5)
    with compilations() as second:
        res = minimize(
            fun, [5, 6], (2.0,), beta="HZ", line_search=StrongWolfe(c2=0.2), gtol=1e-8, maxiter=9
        )
    assert first
    assert not second
    np.testing.assert_allclose(res.x, 2)


@pytest.mark.parametrize(
    ("fun", "options", "complaint"),
    [
        (lambda x: x**2, {}, r"shape \(2,\). Reduce it"),
        (lambda x: jnp.sum(x) * 1j, {}, "complex number. Take jnp.real"),
        (with_aux, {}, "has_aux=True"),
        (lambda x: None, {}, "returned NoneType"),
        (lambda x: np.sum(np.square(x)), {}, "Write it with jax.numpy"),
        (lambda x: math.cos(x[0]), {}, "Write it with jax.numpy"),
        (rosenbrock, {"has_aux": True}, r"must return \(value, aux\)"),
        (rosenbrock, {"jac": True}, r"must return \(value, gradient\)"),
        (rosenbrock, {"jac": lambda x: x[:1]}, "The gradient must have the structure"),
        (rosenbrock, {"beta": lambda g, *_: g}, "A beta rule must return a real scalar"),
        (rosenbrock, {"precondition": np.ones(3)}, "structure and shapes of x0"),
        (rosenbrock, {"precondition": lambda g: g[0]}, r"precondition\(g\) must have"),
        ("rosenbrock", {}, "fun must be a function"),
    ],
)
def test_misuse_names_the_cause(fun, options, complaint):
    with pytest.raises((TypeError, ValueError), match=complaint):
        minimize(fun, ROSENBROCK_START, **options)


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"gtol": -1}, "gtol must be at least 0"),
        ({"rtol": np.nan}, "rtol must be at least 0"),
        ({"gtol": "1e-6"}, "gtol must be a real number"),
        ({"norm": 0.5}, "norm must be at least 1"),
        ({"maxiter": -1}, "maxiter must be a whole number"),
        ({"maxfev": 0}, "maxfev must be a whole number"),
        ({"beta": "hzz"}, "Did you mean 'hz'"),
        ({"beta": "lbfgs"}, "pass it as method="),
        ({"beta": lambda g: 0}, "function of .g_new"),
        ({"method": "custom"}, "pass that as beta="),
        ({"method": "lbgfs"}, "Did you mean 'lbfgs'"),
        ({"line_search": "wolfe"}, "Did you mean"),
        ({"line_search": StrongWolfe}, "a configured search"),
        ({"jac": "2-point"}, "jac must be"),
        ({"history": True, "maxiter": 10**12}, "holds at most 10000000"),
        ({"precondition": np.array([1.0, -1.0])}, "positive"),
        ({"callback": 3}, "callback must be a function"),
        ({"state": "checkpoint"}, "state must be res.state"),
        ({"x0": []}, "no numbers"),
        ({"x0": "1, 2"}, "no numbers"),
        ({"x0": [[1], [2, 3]]}, "ragged"),
        ({"x0": np.ones(2, "float16")}, "float16"),
    ],
)
def test_bad_options_fail_before_any_tracing(options, complaint):
    def untouchable(x):
        raise AssertionError("traced")

    with pytest.raises((TypeError, ValueError), match=complaint):
        minimize(untouchable, **{"x0": np.ones(2), **options})


@pytest.mark.parametrize(
    ("part", "options", "complaint"),
    [
        (StrongWolfe, {"c1": 0}, "c1 must lie"),
        (StrongWolfe, {"c1": 0.5, "c2": 0.1}, "c2, which must exceed c1"),
        (StrongWolfe, {"c2": 1}, "c2"),
        (StrongWolfe, {"max_trials": 0}, "max_trials"),
        (StrongWolfe, {"max_step": -1}, "max_step"),
        (RestrictedWolfe, {"c2": 0.9}, "c2, which must be below c1"),
        (HagerZhang, {"c1": 0.6}, "c1 must lie"),
        (Armijo, {"shrink": 1}, "shrink"),
        (LBFGS, {"memory": 10**6}, "from 1 to 1000"),
        (ScaledDaiYuan, {"target": "n"}, "'newton' or 'conjugacy'"),
        (Restart, {"angle": 2}, "angle"),
        (Method, {"direction": "hz", "restart": "powell"}, "restart must be"),
        (Method, {"direction": "hz", "accelerate": True, "interpolate": True}, "choose one"),
        (jaxcg.LinearSolve, {"damping": -1}, "damping"),
    ],
)
def test_bad_parts_are_refused_when_made(part, options, complaint):
    with pytest.raises((TypeError, ValueError), match=complaint):
        part(**options)


def test_importing_changes_no_setting():
    program = "import jax; was = jax.config.values; import jaxcg; print(was == jax.config.values)"
    assert subprocess.check_output([sys.executable, "-c", program], text=True).strip() == "True"
