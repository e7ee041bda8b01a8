"""Models from Equinox and Flax, and optax's own conventions, in float32."""

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx

import jaxcg

INPUTS = np.linspace(0.5, 2, 16, dtype="float32")
TRANSFORMATIONS = [jaxcg.nonlinear_cg, jaxcg.stepwise_cg, jaxcg.scale_by_cg]


@pytest.fixture(autouse=True)
def _as_users_have_it():
    with jax.enable_x64(False), jax.numpy_rank_promotion("allow"):
        yield


class Monomial(eqx.Module):
    w: jax.Array
    picks: jax.Array
    key: jax.Array
    dropout: eqx.nn.Dropout
    power: int = 2


def monomial():
    return Monomial(
        jnp.ones(2), jnp.array([1] * 16), jax.random.key(0), eqx.nn.Dropout(0.25, inference=True)
    )


def cubic_misfit(model):
    return jnp.mean((model.dropout(model.w[model.picks] * INPUTS**model.power) - INPUTS**3) ** 2)


BEST_W = [1, np.sum(INPUTS**5) / np.sum(INPUTS**4)]


@pytest.mark.parametrize("jit", [True, False])
def test_only_the_floats_of_an_equinox_module_move(jit):
    before = monomial()
    res = jaxcg.minimize(cubic_misfit, before, jit=jit)
    assert res.success
    np.testing.assert_allclose(res.x.w, BEST_W, rtol=1e-3)
    assert (type(res.x.power), res.x.power, res.x.dropout.p) == (int, 2, 0.25)
    assert res.x.picks is before.picks
    assert res.x.key is before.key


@pytest.mark.parametrize("make", [jaxcg.nonlinear_cg, jaxcg.stepwise_cg])
def test_an_equinox_module_through_optax(make):
    model, optimiser = monomial(), make()
    state = optimiser.init(eqx.filter(model, eqx.is_array))

    @eqx.filter_jit
    def step(model, state):
        value, grad = eqx.filter_value_and_grad(cubic_misfit)(model)
        known = {"value": value, "grad": grad, "value_fn": cubic_misfit}
        update, state = optimiser.update(grad, state, model, **known)
        return eqx.apply_updates(model, update), state

    for _ in range(3):
        model, state = step(model, state)
    np.testing.assert_allclose(model.w, BEST_W, rtol=1e-3)
    assert model.power == 2


def test_whole_numbers_beside_a_model_still_become_floats():
    res = jaxcg.minimize(
        lambda p: cubic_misfit(p["model"]) + (p["b"] - 0.5) ** 2, {"model": monomial(), "b": 3}
    )
    assert (res.x["b"], res.x["model"].power) == pytest.approx((0.5, 2), abs=1e-3)


class Normalised(nnx.Module):
    def __init__(self, rngs):
        self.linear, self.norm = nnx.Linear(1, 2, rngs=rngs), nnx.BatchNorm(2, rngs=rngs)
        self.dropout = nnx.Dropout(0.1, rngs=rngs)

    def __call__(self, x):
        return self.dropout(self.norm(self.linear(x[:, None]))).sum(1)


@pytest.mark.parametrize("mode", ["eval", "train"])
def test_only_the_params_of_an_nnx_model_move(mode):
    def loss(model):
        return jnp.mean((model(INPUTS) - 3 * INPUTS - 1) ** 2)

    model = Normalised(nnx.Rngs(0))
    getattr(model, mode)()
    res = jaxcg.minimize(loss, model, maxiter=50)
    assert res.fun < (1e-6 if mode == "eval" else 0.5 * loss(nnx.clone(model)))
    chex.assert_trees_all_equal(
        *(nnx.state(m, nnx.BatchStat, nnx.RngCount) for m in (res.x, model))
    )


def coupled(p, l2=0.0):
    return (
        jnp.sum(jnp.cosh(p["a"] - p["b"])) + jnp.sum((p["b"] - 5) ** 2) + l2 * jnp.sum(p["a"] ** 2)
    )


PARAMS = {"a": np.zeros(2, "float32"), "b": np.array([1.0, 2.0], "float32")}


def update(optimiser, params, state, **extra):
    value, grad = jax.value_and_grad(coupled)(params)
    return optimiser.update(grad, state, params, value=value, grad=grad, value_fn=coupled, **extra)


@pytest.mark.parametrize(
    "inner",
    [jaxcg.nonlinear_cg(), jaxcg.nonlinear_cg(method="lbfgs"), jaxcg.stepwise_cg()],
    ids=["cg", "lbfgs", "stepwise"],
)
def test_frozen_leaves_stay(inner):
    optimiser = optax.chain(optax.freeze({"a": False, "b": True}), inner)

    def step(_, carry):
        change, state = update(optimiser, *carry)
        return optax.apply_updates(carry[0], change), state

    params, _ = jax.lax.fori_loop(0, 30, step, (PARAMS, optimiser.init(PARAMS)))
    np.testing.assert_array_equal(params["b"], PARAMS["b"])
    np.testing.assert_allclose(params["a"], PARAMS["b"], atol=1e-3)


@pytest.mark.parametrize("make", TRANSFORMATIONS)
def test_a_misspelt_keyword_is_named(make):
    optimiser = make()
    with pytest.warns(UserWarning, match="given l_2, which"):
        jax.eval_shape(lambda: update(optimiser, PARAMS, optimiser.init(PARAMS), l_2=1.0, l2=1.0))


@pytest.mark.parametrize("make", TRANSFORMATIONS)
def test_optax_helpers(make):
    optimiser, state = make(), make().init(PARAMS)
    shapes = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), PARAMS)
    chex.assert_trees_all_equal_shapes_and_dtypes(optimiser.init(shapes), state)

    marked = optax.tree_map_params(optimiser, lambda _: "param", state)
    is_marked = [isinstance(leaf, str) for leaf in jax.tree.leaves(marked)]
    assert is_marked == [leaf.shape == (2,) for leaf in jax.tree.leaves(state)]

    groups = optax.partition({"ours": optimiser, "sgd": optax.sgd(1.0)}, {"a": "sgd", "b": "sgd"})
    step, _ = update(groups, PARAMS, groups.init(PARAMS))
    chex.assert_trees_all_close(step, optax.tree.scale(-1, jax.grad(coupled)(PARAMS)))
