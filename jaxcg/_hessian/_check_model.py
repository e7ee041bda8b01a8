"""The point that is checked, differences of gradients around it, and the model that they give."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._core import _vectors
from jaxcg._core._geometry import Space
from jaxcg._core._vectors import Tree


class Centre(NamedTuple):
    """A point that has been evaluated, and what is known of the scales there."""

    x: Tree
    f: Array
    g: Tree
    start: Tree  # x at the beginning of the call.
    largest: Array  # The max-norm of those two together, or 1 if they are 0.
    sensitivity: Array  # Σ|gᵢxᵢ|
    noise: Array  # In a difference of f.
    measured_noise: Array  # The part of it that a failed search has shown; else 0.
    space: Space

    def free(self, vector: Tree) -> Tree:
        """The part of the vector along which x can move."""
        return self.space.free(self.x, self.g, vector)

    @property
    def sizes(self) -> Tree:
        """The magnitude of each unknown: the larger of its value and its start.

        A start of 0 says nothing, and nor does one that is rounding error beside the others.
        """
        least = _vectors.epsilon(self.x) * self.largest

        def size(x: Array, start: Array) -> Array:
            floor = jnp.where(start == 0, jnp.minimum(self.largest, 1), least)
            return jnp.maximum(jnp.maximum(abs(x), abs(start)), floor.astype(abs(x).dtype))

        return jax.tree.map(size, self.x, self.start)

    @property
    def generous_sizes(self) -> Tree:
        """The sizes by which to call f flat. They allow that an unknown is near 0 by chance."""
        least = jnp.minimum(self.largest, 1)
        return jax.tree.map(lambda size: jnp.maximum(size, least.astype(size.dtype)), self.sizes)


class QuadraticModel(NamedTuple):
    """What the Hessian H says of f near a point."""

    newton_step: Tree
    newton_decrement: Array  # g·H⁻¹g/2, which that step would gain. NaN if H is not finite.
    diagonal: Tree  # Hᵢᵢ
    scales: Tree  # The sizes, as corrected by steps that proved too long or too short.
    weakest: Array  # The least curvature d·Hd / Σ Hᵢᵢdᵢ² that was met; 0 if lost in its error.
    weakest_direction: Tree  # That d, if it curves down. It is as long as its probe was,
    weakest_curvature: Array  # and this is d·Hd.
    is_flat: Array  # Whether some direction lets x move by its own size within the noise.
    is_complete: Array  # Whether every direction was probed. If not, the decrement may be larger.


class Side(NamedTuple):
    """An evaluation beside the centre, less the one at the centre."""

    rise: Array
    change: Tree  # Of the free gradient.


class Difference(NamedTuple):
    """H h by a difference of gradients, and two measures of how far f is from quadratic over h."""

    product: Tree
    curvature: Array  # h·Hh
    asymmetry: Array  # The relative disagreement of the two sides on that curvature.
    truncation: Array  # An estimate of the product's relative error, from that and from values.


def difference(centre: Centre, h: Tree, ahead: Side, behind: Side | None) -> Difference:
    """The central difference over ±h, or with no `behind` the forward one."""
    dtype, g = centre.f.dtype, centre.free(centre.g)
    if behind is None:
        slope, curvature = (a.astype(dtype) for a in _vectors.dots((h, g), (h, ahead.change)))
        # The trapezoid rule is exact on a quadratic.
        misfit = abs(ahead.rise - slope - curvature / 2)
        truncation = _share(misfit - centre.noise, curvature)
        return Difference(ahead.change, curvature, jnp.zeros_like(slope), truncation)
    products = _vectors.dots((h, g), (h, ahead.change), (h, behind.change))
    slope, up, down = (a.astype(dtype) for a in products)
    # The third derivative shows in the asymmetry, and the fourth in the values.
    curvature, third = (up - down) / 2, abs(up + down)
    fourth = abs(ahead.rise + behind.rise - curvature) - 2 * centre.noise
    # Beside a bound the two probes do not straddle x, so comparing them with it shows nothing. The
    # trapezoid rule between them errs by two thirds of the same third derivative.
    is_centred = centre.space.shift_for(centre.x, h)[1]
    misfit = abs(ahead.rise - behind.rise - 2 * slope - up - down) - 2 * centre.noise
    third, fourth = jnp.where(is_centred, third, 1.5 * misfit), jnp.where(is_centred, fourth, 0)
    asymmetry = _share(third, up - down)
    product = _vectors.scale(0.5, _vectors.subtract(ahead.change, behind.change))
    return Difference(product, curvature, asymmetry, asymmetry**2 + _share(fourth, curvature))


def _share(part: Array, whole: Array) -> Array:
    return jnp.where(part <= 0, 0, part / abs(whole))


def shortening(truncation: Array, rounding: Array | float, order: int) -> Array:
    """The factor on a step h that balances truncation, which grows as hᵒʳᵈᵉʳ, and rounding, as 1/h.

    It is at most 1. Past an error of 100%, or where f was not finite, the estimate says only that
    the step is far too long.
    """
    factor = (rounding / jnp.fmin(truncation, 1)) ** (1 / (order + 1))
    return jnp.minimum(factor, 1)
