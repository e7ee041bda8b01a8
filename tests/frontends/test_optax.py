"""The two optax transformations, in optax's own loops."""

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxcg
from tests.helpers import (
    BUMPY_START,
    INPUTS,
    ROSENBROCK_START,
    bumpy,
    compilations,
    flax_model,
    misfit,
    rosenbrock,
)


def advance(optimiser, fun, params, state, **extra):
    value, grad = optax.value_and_grad_from_state(fun)(params, state=state, **extra)
    known = {"value": value, "grad": grad, "value_fn": fun}
    step, state = optimiser.update(optax.tree.conj(grad), state, params, **known, **extra)
    return optax.apply_updates(params, step), state


def train(optimiser, fun, params, steps, **extra):
    """The last state, and the parameters after each step."""

    def body(carry, _):
        carry = advance(optimiser, fun, *carry, **extra)
        return carry, carry[0]

    params = jax.tree.map(jnp.asarray, params)
    (_, state), path = jax.lax.scan(body, (params, optimiser.init(params)), length=steps)
    return state, path


def with_zoom(beta):
    search = optax.scale_by_zoom_linesearch(max_linesearch_steps=30, curv_rtol=0.1)
    return optax.chain(jaxcg.scale_by_cg(beta), optax.scale(-1), search)


@pytest.mark.parametrize("method", ["ahybridm", "cg-descent", "lbfgs"])
def test_same_iterates_as_minimize(method):
    _, path = train(jaxcg.nonlinear_cg(method=method), bumpy, BUMPY_START, 12)
    for k, x in enumerate(path, start=1):
        expected = jaxcg.minimize(bumpy, BUMPY_START, method=method, maxiter=k).x
        np.testing.assert_allclose(x, expected, atol=1e-10)


@pytest.mark.parametrize(
    "options",
    [{"beta": name} for name in jaxcg.beta.RULES] + [{"method": m} for m in jaxcg.methods.METHODS],
    ids=str,
)
def test_update_keeps_the_types_of_the_state(options):
    optimiser, params = jaxcg.nonlinear_cg(**options), jnp.zeros(2, "float32")
    before = optimiser.init(params)
    after = jax.eval_shape(lambda: advance(optimiser, rosenbrock, params, before))
    chex.assert_trees_all_equal_structs(after, (params, before))
    for new, old in zip(jax.tree.leaves(after), jax.tree.leaves((params, before)), strict=True):
        assert (new.shape, new.dtype, new.weak_type) == (old.shape, old.dtype, old.weak_type)


@pytest.mark.parametrize("options", [{}, {"method": "lbfgs"}], ids=str)
def test_stays_put_after_convergence(options):
    def fun(x):
        return rosenbrock(x) + 0.1 * x[0]

    state, path = train(jaxcg.nonlinear_cg(**options), fun, ROSENBROCK_START, 1500)
    chex.assert_tree_all_finite((path, state.value, state.grad))
    np.testing.assert_allclose(path[100:], np.broadcast_to([0.95, 0.9025], (1400, 2)), atol=1e-9)
    assert optax.tree.get(state, "num_linesearch_steps") == 0


def test_chain_with_extra_keywords_and_named_fields():
    def fun(x, *, shift):
        return bumpy(x - shift)

    optimiser = optax.chain(optax.identity(), jaxcg.nonlinear_cg("hz"))
    state, path = train(optimiser, fun, BUMPY_START, 5, shift=2.0)
    value, grad = jax.value_and_grad(fun)(path[-1], shift=2.0)
    found = [optax.tree.get(state, name) for name in ("count", "value", "grad")]
    chex.assert_trees_all_close(found, [5, value, grad], rtol=1e-10)
    assert optax.tree.get(state, "learning_rate") > 0


@pytest.mark.parametrize("wrap", [jax.jit, lambda f: f], ids=["jit", "eager"])
def test_a_second_update_compiles_nothing(wrap):
    def fun(x, scale):
        return scale * bumpy(x)

    optimiser = jaxcg.nonlinear_cg()

    @wrap
    def update(x, state, value, grad, scale):
        known = {"value": value, "grad": grad, "value_fn": fun, "scale": scale, "unused": 0}
        return optimiser.update(grad, state, x, **known)

    x, counts = jnp.asarray(BUMPY_START), []
    state = optimiser.init(x)
    for scale in (1.0, 5.0, 0.1):  # The objective changes, as with a new batch.
        value, grad = bumpy(x), jax.grad(bumpy)(x)
        value_now, grad_now = scale * value, scale * grad
        with compilations() as compiled:
            step, state = update(x, state, value_now, grad_now, scale)
        assert bumpy(x + step) < value
        x, counts = x + step, [*counts, len(compiled)]
    assert counts[1:] == [0, 0]


def test_a_nan_gradient_gives_a_zero_step():
    optimiser, x = jaxcg.nonlinear_cg(), jnp.zeros(2)
    known = {"value": 1.0, "grad": jnp.full(2, jnp.nan), "value_fn": rosenbrock}
    step, _ = optimiser.update(known["grad"], optimiser.init(x), x, **known)
    np.testing.assert_array_equal(step, 0)


def test_complex_parameters():
    target = jnp.array([1 + 2j, -1j])

    def fun(z):
        return jnp.sum(jnp.array([1, 7]) * jnp.abs(z - target) ** 2)

    optimiser, z = jaxcg.nonlinear_cg(), jnp.zeros(2, complex)
    state = optimiser.init(z)
    for _ in range(6):
        value, grad = optax.value_and_grad_from_state(fun)(z, state=state)
        step, state = optimiser.update(
            grad.conj(), state, z, value=value, grad=grad.conj(), value_fn=fun
        )
        z = z + step
        np.testing.assert_allclose(state.grad, jax.grad(fun)(z), atol=1e-12)
    np.testing.assert_allclose(z, target, atol=1e-8)


def test_scale_by_cg_returns_minus_the_direction():
    transformation = jaxcg.scale_by_cg("fr")
    h, g = jnp.array([2.0, 0.0]), jnp.array([0.0, 1.0])
    first, state = transformation.update(h, transformation.init(h), jnp.zeros(2))
    second, state = transformation.update(g, state, -h)
    chex.assert_trees_all_close((first, second), (h, g + h / 4))
    uphill = jnp.array([-3.0, -1.0])
    chex.assert_trees_all_close(transformation.update(uphill, state, -g)[0], uphill)


def test_update_without_params_is_explained():
    transformation = jaxcg.scale_by_cg()
    with pytest.raises(ValueError, match="needs the parameters"):
        transformation.update(jnp.ones(2), transformation.init(jnp.ones(2)))


def equinox_module():
    module = eqx.nn.MLP(1, 1, 8, 1, jnp.tanh, dtype=jnp.float32, key=jax.random.key(0))
    return module, lambda module: misfit(jax.vmap(module)(INPUTS))


def equinox_model():
    module, loss = equinox_module()
    arrays, rest = eqx.partition(module, eqx.is_array)
    return arrays, lambda arrays: loss(eqx.combine(arrays, rest))


@pytest.mark.parametrize("model", [flax_model, equinox_model])
@pytest.mark.parametrize("make", [jaxcg.nonlinear_cg, with_zoom])
def test_trains_a_model(model, make):
    with jax.enable_x64(False):
        params, loss = model()
        _, path = train(make("hz"), loss, params, 200)
        assert loss(jax.tree.map(lambda leaf: leaf[-1], path)) < 0.01 * loss(params)


@pytest.mark.parametrize("model", [lambda: flax_model("value"), equinox_module])
def test_minimize_takes_a_whole_model(model):
    params, loss = model()
    res = jaxcg.minimize(loss, params, gtol=1e-3)
    assert res.success
    assert loss(res.x) < 0.01 * loss(params)
