"""One search at a time, judged by its inequalities at the step it returns."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxcg
from jaxcg._core import _search
from jaxcg._core._bracket import Line, Point
from jaxcg.line_search import Armijo, HagerZhang, RestrictedWolfe, StrongWolfe, WeakWolfe
from jaxcg.methods import Method


def wavy(step, shape):
    """Falls at 0 with slope −1, is bounded below, and may have many local minima."""
    length, power, ripple, frequency = shape
    u = step / length
    return length * (u**2 / 100 + u**power - u + ripple * (1 - jnp.cos(frequency * u)))


shapes = st.tuples(
    st.floats(-6, 6).map(lambda e: 10**e), st.floats(2, 8), st.floats(0, 0.5), st.floats(0, 30)
)


def run(conditions, phi, first_step):
    """The point at which one search from 0 ends. Values are taken to be exact."""
    zero, evaluate = jnp.zeros(()), jax.value_and_grad(phi)
    start = Point(zero, *evaluate(zero))
    line = Line(start, zero + first_step, max_step=zero + 1e200, noise=zero, ceiling=start.value)

    def take_trial(search):
        seen = Point(search.step, *evaluate(search.step))
        return _search.take_trial(_search.Policy(conditions), line, search, seen)

    return jax.lax.while_loop(lambda s: ~s.has_ended, take_trial, _search.begin(line)).best


@functools.partial(jax.jit, static_argnums=0)
def run_wavy(kind, c1, c2, shape):
    """Traced constants let every example share one program; the constructor would refuse them."""
    search = kind()
    object.__setattr__(search, "c1", c1)
    object.__setattr__(search, "c2", c2)
    return run(search, lambda step: wavy(step, shape), 1.0)


wavy_with_slope = jax.jit(jax.value_and_grad(wavy))


@pytest.mark.parametrize("kind", [StrongWolfe, WeakWolfe, HagerZhang, Armijo])
@settings(max_examples=300)
@given(c1=st.floats(1e-8, 0.45), gap=st.floats(1e-4, 0.99), shape=shapes)
def test_the_step_meets_the_conditions(kind, c1, gap, shape):
    c2 = c1 + gap * (1 - c1)
    step = float(run_wavy(kind, c1, c2, shape).step)
    value, slope = map(float, wavy_with_slope(step, shape))
    approximately = kind is HagerZhang and value <= 0 and slope <= 1 - 2 * c1
    assert step > 0
    assert value <= -c1 * step or approximately
    assert slope >= -c2 or kind is Armijo
    assert slope <= c2 or kind is not StrongWolfe


@given(c1=st.floats(0.01, 0.45), ratio=st.floats(0.1, 0.99), shape=shapes)
def test_restricted_wolfe_meets_its_conditions_or_at_least_descends(c1, ratio, shape):
    found = run_wavy(RestrictedWolfe, c1, ratio * c1, shape)
    assert wavy_with_slope(found.step, shape)[0] < 0

    parabola = (shape[0], 2.0, 0.0, 0.0)  # Here such a step always exists.
    step = run_wavy(RestrictedWolfe, c1, ratio * c1, parabola).step
    value, slope = wavy_with_slope(step, parabola)
    assert value <= -c1 * step
    assert slope >= -ratio * c1


def test_tight_search():
    def phi(step):
        return (1.001 + jnp.cos(jnp.pi * (step + 0.01))) ** 3

    solve = jax.jit(functools.partial(run, StrongWolfe(c1=1e-8, c2=1e-7), phi))
    start, descent = jax.value_and_grad(phi)(0.0)
    for first_step in (1e-3, 0.1, 1.0, 10.0):
        step = solve(first_step).step
        assert phi(step) <= start + 1e-8 * step * descent
        assert abs(jax.grad(phi)(step)) <= -1e-7 * descent


def test_a_search_out_of_trials_returns_the_lowest_it_saw():
    seen = []

    def phi(step):
        value = jnp.abs(step - 0.7)
        jax.debug.callback(seen.append, jax.lax.stop_gradient(value))
        return value

    for trials in (2, 5):
        seen.clear()
        best = jax.block_until_ready(
            jax.jit(lambda t=trials: run(StrongWolfe(max_trials=t), phi, 1.0))()
        )
        assert best.value == min(seen)
        assert len(seen) <= trials + 2  # The start, and the return to the best.


def test_largest_step():
    res = jaxcg.minimize(
        lambda x: (x - 100) ** 2, 0.0, line_search=StrongWolfe(max_step=0.1), history=True
    )
    assert res.success
    assert np.nanmax(res.history.step) == 0.1


def test_armijo_shrinks_by_its_factor():
    method = Method("fr", Armijo(shrink=0.3), first_step="one")
    res = jaxcg.minimize(lambda x: 5 * x**2, 1.0, method=method, maxiter=1)
    assert res.x == pytest.approx(1 - 0.3**2 * 10)
