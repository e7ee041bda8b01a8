"""The beta rules, against their formulas written out in NumPy and against the papers' theorems."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

from jaxcg.beta import RULES
from tests.helpers import in_numpy, random_step

steps = st.builds(random_step, st.integers(0, 10**6))


@jax.jit
def all_rules(*step):
    return {name: rule(*step) for name, rule in RULES.items()}


def betas(step):
    return {name: float(value) for name, value in all_rules(*step).items()}


@given(steps)
def test_every_rule_matches_its_formula(step):
    assert betas(step) == pytest.approx(in_numpy(*step), rel=1e-8)


@given(steps)
def test_rules_see_a_complex_pytree_as_one_real_vector(step):
    trees = [{"z": v[:2] + 1j * v[2:4], "rest": (v[4], None, np.zeros(0))} for v in step[:5]]
    assert betas([*trees, *step[5:]]) == pytest.approx(betas(step), rel=1e-8)


@given(st.integers(0, 10**6), st.sampled_from([1e-100, 1e100]))
def test_no_guard_is_absolute(seed, scale):
    plain, scaled = betas(random_step(seed)), betas(random_step(seed, scale))
    for name in set(RULES) - {"hz", "ncg"}:  # Their published floor has units.
        assert scaled[name] == pytest.approx(plain[name], rel=1e-8), name


@given(steps)
def test_sufficient_descent_whatever_the_step(step):
    g, d, beta = step[0], step[4], betas(step)
    for name, bound in {"hz": 7 / 8, "ncg": 7 / 8, "mhs": 7 / 8, "mhs+": 0.3}.items():
        assert g @ (beta[name] * d - g) <= -bound * (g @ g) * (1 - 1e-9), name


@pytest.mark.parametrize(
    ("name", "ends", "newton"),
    [
        ("nk1", ("ls", "cd"), 0),
        ("ccomb", ("prp", "dy"), 0),
        ("hybrid", ("hs", "dy"), 1),
        ("ndomb", ("prp", "dy"), 1),
    ],
)
@given(step=steps)
def test_a_blend_inside_its_range_meets_its_condition(name, ends, newton, step):
    (g, _, s, y, d, *_), beta = step, betas(step)
    low, high = sorted(beta[end] for end in ends)
    assume(low + 1e-6 < beta[name] < high - 1e-6)
    assert y @ (beta[name] * d - g) == pytest.approx(-newton * (s @ g), abs=1e-8)


@given(steps)
def test_hybridm_inside_its_range_is_andreis_closed_form(step):
    (g, h, s, y, d, f_new, f_old), beta = step, betas(step)
    low, high = sorted((beta["hs"], beta["dy"]))
    assume(low + 1e-6 < beta["hybridm"] < high - 1e-6)
    eta = 2 * (f_old - f_new) + (g + h) @ s
    on_s = (y @ g - (1 - eta / (s @ s)) * (s @ g)) / (y @ s + eta)
    np.testing.assert_allclose(beta["hybridm"] * d, on_s * s, rtol=1e-7)


@given(steps)
def test_special_cases(step):
    g, h, s, y, d, _, f_old = step
    assert RULES["hybridm"](*step, delta=0) == pytest.approx(RULES["hybrid"](*step))
    on_quadratic = betas((g, h, s, y, d, f_old + (g + h) @ s / 2, f_old))
    assert on_quadratic["ncg"] == pytest.approx(on_quadratic["hz"])


def test_exact_steps_on_a_quadratic_give_linear_cg():
    rng = np.random.default_rng(0)
    root = rng.normal(size=(12, 5))
    matrix, x = root.T @ root, rng.normal(size=5)
    h = matrix @ x
    d = -h
    for _ in range(4):
        s = (h @ h) / (d @ matrix @ d) * d
        g = matrix @ (x + s)
        linear = g @ g / (h @ h)
        beta = betas((g, h, s, g - h, d, (x + s) @ g / 2, x @ h / 2))
        assert beta == pytest.approx(dict.fromkeys(RULES, linear), rel=1e-7)
        x, h, d = x + s, g, linear * d - g


def test_vanishing_denominators_give_a_restart():
    g, _, s, _, d, *values = random_step(0)
    zero = np.zeros(5)
    assert set(betas((zero, zero, zero, zero, zero, 0.0, 0.0)).values()) == {0}
    equal_gradients = betas((g, g, s, zero, d, *values))
    assert np.isfinite(list(equal_gradients.values())).all()
    assert [equal_gradients[name] for name in ("hs", "dy", "hz", "dk+", "mhs+")] == [0] * 5


def test_eta_below_rounding_counts_as_zero():
    g, h, s, y, d, *_ = random_step(3, scale=1e-6)
    beta = betas((g, h, s, y, d, 1e6, np.nextafter(1e6, 2e6)))
    assert (beta["ncg"], beta["hybridm"]) == pytest.approx((beta["hz"], beta["hybrid"]))


def test_constants_are_options():
    step = g, h, s, y, d, *_ = random_step(1)
    beta, spectral = in_numpy(*step), s @ y / (s @ s)
    assert RULES["dl"](*step, t=2) == pytest.approx(beta["hs"] - 2 * (g @ s) / (d @ y))
    assert RULES["dk"](*step, tau=spectral + 1) == pytest.approx(beta["dk"] - (g @ s) / (d @ y))
    assert RULES["hdy"](*step, sigma=1) == pytest.approx(beta["hdyz"])
    assert RULES["dl"].with_options(t=2)(*step) == functools.partial(RULES["dl"], t=2)(*step)

    gamma = ((d @ h) * (y @ g) + (g @ g) * (s @ y)) / ((s @ y) * (g @ h))
    gamma = gamma if 0 <= gamma <= 1 else 1
    printed = (gamma * beta["ls"] + (1 - gamma) * beta["cd"]) * s
    np.testing.assert_allclose(RULES["nk1"](*step, as_printed=True) * d, printed)
    with pytest.raises(TypeError, match="no option 'tau'; its options are t"):
        RULES["dl"](*step, tau=1)


def test_float32_stays_float32():
    result = jax.eval_shape(all_rules, *(jnp.float32(part) for part in random_step(0)))
    assert {value.dtype.name for value in result.values()} == {"float32"}


def test_names():
    assert len(RULES) == 29
    assert RULES["LS_CD"] is RULES["ls-cd"]
    assert RULES["Dixon"] is RULES["cd"]
