"""What programs hold when they are lowered for a GPU or a TPU. None of them is run there."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from tests.helpers import BUMPY_START, bumpy


def lowered(function, platform, *arguments):
    return jax.jit(function).trace(*arguments).lower(lowering_platforms=(platform,)).as_text()


@pytest.mark.parametrize("options", [{}, {"beta": "hz", "bounds": (-1, 1)}], ids=str)
@pytest.mark.parametrize("n", [12, 300])
def test_a_tpu_is_not_asked_for_the_bits_of_a_float64(options, n):
    def casts(platform):
        text = lowered(lambda x: jaxcg.minimize(bumpy, x, **options), platform, np.ones(n))
        return re.findall(r"bitcast_convert.*[fi]64>", text)

    assert casts("cpu")
    assert casts("tpu") == []


def misfit(w, rows):
    return jnp.sum(jnp.cosh(rows @ w - 1))


USES = {
    "minimize": lambda rows: jaxcg.minimize(misfit, jnp.zeros(12, "float32"), rows).x,
    "covariance": lambda rows: jaxcg.covariance(misfit, jnp.zeros(12, "float32"), rows).errors,
    "derivative": jax.grad(lambda rows: jaxcg.minimize(misfit, rows[0], rows, beta="hz").x.sum()),
}


@pytest.mark.parametrize("use", USES)
def test_matrix_products_have_full_precision(use):
    batch = np.ones((3, 20, 12), "float32")
    products = re.findall(r"stablehlo\.dot_general.*", lowered(jax.vmap(USES[use]), "cuda", batch))
    assert any("3x20x12" in product for product in products)
    assert [product for product in products if "[HIGHEST, HIGHEST]" not in product] == []


def test_a_precision_that_the_user_has_set_is_kept():
    with jax.default_matmul_precision("high"):
        text = lowered(USES["minimize"], "cuda", np.tile(np.float32(BUMPY_START), (20, 1)))
    products = re.findall(r"stablehlo\.dot_general.*20x12.*", text)
    assert products
    assert all("[HIGH, HIGH]" in product for product in products)
