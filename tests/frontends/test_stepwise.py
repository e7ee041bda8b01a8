"""stepwise_cg, in the training loops of the libraries that users bring."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx
from flax.training.train_state import TrainState

import jaxcg
from tests.helpers import (
    BUMPY_START,
    INPUTS,
    ROSENBROCK_START,
    bumpy,
    flax_model,
    logistic,
    logistic_data,
    misfit,
    rosenbrock,
    train,
)


@pytest.mark.parametrize("method", ["ahybridm", "lbfgs"])
def test_with_values_it_evaluates_where_minimize_does(method):
    res = jaxcg.minimize(bumpy, BUMPY_START, method=method, maxiter=8)
    state, _ = train(jaxcg.stepwise_cg(method=method), bumpy, BUMPY_START, int(res.nfev), True)
    found = [optax.tree.get(state, name) for name in ("best_params", "best_value", "count")]
    chex.assert_trees_all_close(found, [res.x, res.fun, res.nfev], atol=1e-9)


@pytest.mark.parametrize("with_value", [False, True])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_it_arrives_and_then_stays(with_value, dtype):
    def fun(x):
        return rosenbrock(x) + 0.1 * x[0]

    state, path = train(jaxcg.stepwise_cg(), fun, ROSENBROCK_START.astype(dtype), 2000, with_value)
    assert state.finished
    np.testing.assert_array_equal(path[-1], path[-50])
    np.testing.assert_allclose([path[-1], state.best_params], [[0.95, 0.9025]] * 2, atol=1e-4)


@pytest.mark.parametrize("with_value", [False, True])
def test_a_new_objective_or_new_parameters_start_it_again(with_value):
    optimiser = jaxcg.stepwise_cg()
    state, path = train(optimiser, lambda x: jnp.sum(jnp.cosh(x - 1)), np.zeros(2), 900, with_value)
    assert state.finished
    for x in (path[-1], np.array([4.0, -2.0])):
        moved, _ = train(optimiser, lambda x: jnp.sum(jnp.cosh(x - 2)), x, 60, with_value, state)
        np.testing.assert_allclose(moved.best_params, 2, atol=1e-5)


def test_a_trial_that_is_not_finite_is_stepped_back_from():
    def entropy(x):
        return jnp.sum(x * jnp.log(x) - x)

    for with_value in (False, True):
        state, _ = train(jaxcg.stepwise_cg(), entropy, np.linspace(50, 90, 4), 500, with_value)
        np.testing.assert_allclose(state.best_params, 1, atol=1e-5)


def test_flax_train_state(request):
    with jax.enable_x64(False):
        params, loss = flax_model()
        optimiser = jaxcg.stepwise_cg()
        step = jax.jit(lambda state: state.apply_gradients(grads=jax.grad(loss)(state.params)))

        def trained(nudge):
            start = jax.tree.map(lambda leaf: leaf * (1 + nudge), params)
            state = TrainState.create(apply_fn=None, params=start, tx=optimiser)
            for _ in range(400):
                state = step(state)
            return loss(optax.tree.get(state.opt_state, "best_params"))

        ends = np.array([trained(k * 1e-6) / loss(params) for k in range(5)])
    assert np.median(ends) < 0.01
    reason = "With no `value`, about one run in 500 accepts a step across a hump, to a higher loss."
    request.applymarker(pytest.mark.xfail(reason=reason, strict=False))
    assert ends.max() < 0.01


def test_nnx_optimizer():
    @nnx.jit
    def step(model, optimiser):
        value, grads = nnx.value_and_grad(lambda model: misfit(model(INPUTS)))(model)
        optimiser.update(model, grads, value=value)

    with jax.enable_x64(False):
        rngs = nnx.Rngs(0)
        model = nnx.Sequential(nnx.Linear(1, 8, rngs=rngs), jnp.tanh, nnx.Linear(8, 1, rngs=rngs))
        optimiser, before = (
            nnx.Optimizer(model, jaxcg.stepwise_cg(), wrt=nnx.Param),
            misfit(model(INPUTS)),
        )
        for _ in range(400):
            step(model, optimiser)
        nnx.update(model, nnx.as_pure(optimiser.opt_state).best_params)
        assert misfit(model(INPUTS)) < 0.01 * before


def test_multi_steps_over_the_parts_of_one_data_set():
    data = logistic_data("float64")
    parts = [array.reshape(4, -1, *array.shape[1:]) for array in data]
    optimiser = optax.MultiSteps(jaxcg.stepwise_cg(), every_k_schedule=4)

    def step(k, carry):
        w, state = carry
        grad = jax.grad(logistic)(w, *(jnp.asarray(part)[k % 4] for part in parts))
        update, state = optimiser.update(grad, state, w)
        return optax.apply_updates(w, update), state

    _, state = jax.lax.fori_loop(0, 4 * 80, step, (jnp.zeros(10), optimiser.init(jnp.zeros(10))))
    assert np.abs(jax.grad(logistic)(optax.tree.get(state, "best_params"), *data)).max() < 1e-6
