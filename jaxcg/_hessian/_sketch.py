"""What a few products can tell of a Hessian too large to form, in four vectors of memory.

The first products find each unknown's curvature, so that units do not matter. The next looks for
negative curvature among the entries that showed some. The rest are steps of linear conjugate
gradient, whose gains bound the Newton gain from below.

    sketch = begin(site, allowed)
    while sketch.is_running:
        sketch = absorb(site, sketch, hessian_times(sketch.vector))
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg._core import _vectors
from jaxcg._core._vectors import Tree
from jaxcg._hessian._site import ROUNDINGS, Curvature, Site

_SCALINGS = 3  # Each halves the orders of magnitude by which the scales are wrong.
FEWEST_PRODUCTS = _SCALINGS + 3


class Sketch(NamedTuple):
    """The products so far."""

    vector: Tree  # The one to multiply next; at the end, the last that was.
    compliance: Tree  # An estimate of 1 / H_ii, which preconditions the steps.
    residual: Tree
    step: Tree
    rz: Array  # The residual's square in that scaling.
    gain: Array
    lowest: Array
    is_flat: Array
    stage: Array
    products: Array
    allowed: Array
    is_running: Array


def begin(site: Site, allowed: Array) -> Sketch:
    """Before the first of at most this many products."""
    zero, count = jnp.zeros_like(site.f), jnp.int32(0)
    ones = jax.tree.map(lambda leaf: jnp.real(leaf) + 1, _vectors.zeros_like(site.x))
    return Sketch(
        vector=site.free(_scattered(site.x, ones, _vectors.numbered(site.x))),
        compliance=ones,
        residual=_vectors.scale(-1, site.free(site.g)),
        step=_vectors.zeros_like(site.x),
        rz=zero,
        gain=zero,
        lowest=zero,
        is_flat=jnp.bool_(False),
        stage=count,
        products=count,
        allowed=allowed,
        is_running=jnp.bool_(True),
    )


def absorb(site: Site, now: Sketch, product: Tree, accuracy: float) -> Sketch:
    """Take in the Hessian times `now.vector`."""
    p, dtype = now.vector, now.rz.dtype
    is_scaling, is_stepping = now.stage < _SCALINGS, now.stage > _SCALINGS
    rescaled = jax.tree.map(_rescaled, now.compliance, p, product)
    compliance = _vectors.where(is_scaling, rescaled, now.compliance)
    terms = jax.tree.map(_vectors.real_product, p, product)
    along, against, square = _vectors.sums(
        terms,
        jax.tree.map(lambda term: jnp.minimum(term, 0), terms),
        jax.tree.map(lambda p, c: _vectors.real_product(p, p) / c, p, compliance),
    )
    along, square = along.astype(dtype), square.astype(dtype)
    error = ROUNDINGS * accuracy * square
    curves_down = ~is_scaling & (along < -(accuracy**0.5) * square)
    is_flat = is_stepping & (along <= error) & (square > 0)
    length = jnp.where(is_stepping & (square > 0), now.rz / jnp.maximum(abs(along), error), 0)
    gain = now.gain + length * now.rz / 2 + 0 * along  # NaN, if the product is not finite.

    step = _vectors.add_scaled(now.step, length, p)
    residual = _vectors.add_scaled(now.residual, -length, product)
    weighted = jax.tree.map(lambda r, c: _vectors.real_product(r, r) * c, residual, compliance)
    rz, moved = _vectors.sums(weighted, jax.tree.map(abs, step))
    rz = (rz + 0 * moved).astype(dtype)  # Waiting for the step, the next vector can overwrite p.

    stage = now.stage + 1
    stage += (stage == _SCALINGS) & ~(against < 0)
    is_running = (stage <= _SCALINGS) | (rz > accuracy**0.5 * gain)
    is_running &= ~curves_down & ~is_flat & ~jnp.isnan(gain) & (now.products + 1 < now.allowed)
    z = jax.tree.map(jnp.multiply, compliance, residual)
    opposed = jax.tree.map(
        lambda p, hp: jnp.where(_vectors.real_product(p, hp) < 0, p, 0), p, product
    )
    conjugate = _vectors.add_scaled(z, jnp.where(is_stepping, rz / now.rz, 0), p)
    scattered = _scattered(site.x, compliance, jax.tree.map(_bits, p))
    following = _vectors.where(
        stage < _SCALINGS, scattered, _vectors.where(stage == _SCALINGS, opposed, conjugate)
    )
    return Sketch(
        vector=_vectors.where(is_running, site.free(following), p),
        compliance=compliance,
        residual=residual,
        step=step,
        rz=rz,
        gain=gain,
        lowest=jnp.where(curves_down, along, 0),
        is_flat=is_flat | curves_down,
        stage=stage,
        products=now.products + 1,
        allowed=now.allowed,
        is_running=is_running,
    )


def curvature(site: Site, end: Sketch, noise: Array) -> Curvature:
    """What the products say, where changes in f of `noise` cannot be seen."""
    slack = jax.tree.map(lambda c, size: jnp.sqrt(c) / size, end.compliance, site.generous().sizes)
    loosest = _vectors.max_norm(site.space.inactive(site.x, site.g, slack))
    is_flat = end.is_flat | (2 * noise * loosest * loosest >= 1)
    # Negative curvature may end it before any step. The scaled gradient then has to do.
    has_stepped = (end.stage > _SCALINGS + 1) | jnp.isnan(end.gain)
    step = _vectors.where(
        has_stepped, end.step, jax.tree.map(jnp.multiply, end.compliance, end.residual)
    )
    return Curvature(
        step,
        jnp.where(has_stepped, end.gain, end.rz / 2),
        end.vector,
        end.lowest,
        is_flat,
        end.products,
    )


def _rescaled(compliance: Array, p: Array, product: Array) -> Array:
    """1 / H_ii if H is diagonal. For an unknown with no curvature at all, a very large number."""
    most = jnp.finfo(compliance.dtype).max ** 0.5
    return jnp.where(p == 0, compliance, jnp.minimum(abs(p) / abs(product), most))


def _bits(entries: Array) -> Array:
    return lax.bitcast_convert_type(jnp.real(entries).astype(jnp.float32), jnp.int32)


def _scattered(x: Tree, compliance: Tree, seeds: Tree) -> Tree:
    """Entries of either sign and of about one unit each, in the scaled variables.

    A multiplicative hash of the seeds does here, at a small part of the cost of `jax.random`. The
    sizes vary, so that the terms of a stencil do not cancel exactly.
    """

    def entries(seed: Array, like: Array, compliance: Array) -> Array:
        bits = seed.astype(jnp.uint32) + np.uint32(0x9E3779B9)
        for _ in range(2):
            bits = (bits ^ (bits >> 15)) * np.uint32(0x2C1B3C6D)
        uniform = bits.astype(jnp.int32).astype(compliance.dtype) / 2.0**32
        if jnp.iscomplexobj(like):
            return jnp.sqrt(compliance) * jnp.exp(2j * jnp.pi * uniform)
        return jnp.sqrt(compliance) * (uniform + jnp.where(uniform < 0, -0.75, 0.75))

    return _vectors.cast_like(jax.tree.map(entries, seeds, x, compliance), x)
