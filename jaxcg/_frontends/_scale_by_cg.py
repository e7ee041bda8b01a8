"""The direction alone as an optax transformation, for a search that is not ours."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from jaxcg._arguments import _optax_arguments
from jaxcg._arguments._unknowns import split_params
from jaxcg._core import _vectors
from jaxcg._core._products import Products, finite_or
from jaxcg._core._vectors import Tree
from jaxcg.beta import BetaFunction
from jaxcg.directions import Conjugate
from jaxcg.methods import direction_of, resolve

STATE_VERSION = 1


class ScaleByCGState(NamedTuple):
    """No field is named `value` or `grad`: those belong to the line search that follows."""

    version: Array
    count: Array  # type: ignore[assignment]  # Optax's name, though tuples have it too.
    last_params: Tree
    last_gradient: Tree
    last_value: Array
    direction: Tree


def scale_by_cg(beta: str | BetaFunction = "hz") -> optax.GradientTransformationExtraArgs:
    """The conjugate gradient direction alone, to chain with optax's own line searches.

    Like optax's other `scale_by_*` transformations it returns −d, so `optax.scale(-1)` follows it.
    A direction that is not downhill is replaced by the steepest descent. Rules that use values of f
    read the keyword `value`, and take f to be quadratic without it.

    Args:
        beta: A name in `jaxcg.beta.RULES`, or a rule of your own.

    Examples:
        >>> import optax
        >>> search = optax.scale_by_zoom_linesearch(max_linesearch_steps=30, curv_rtol=0.1)
        >>> optimiser = optax.chain(jaxcg.scale_by_cg("prp+"), optax.scale(-1), search)
    """
    direction = direction_of(resolve(beta))
    if not isinstance(direction, Conjugate):
        raise TypeError(f"scale_by_cg takes a beta rule; use nonlinear_cg for {direction!r}.")

    def init(params: Tree) -> ScaleByCGState:
        x, _ = split_params(params)
        zeros, value = _vectors.zeros_like(x), jnp.zeros((), _vectors.real_dtype(x))
        return ScaleByCGState(jnp.int32(STATE_VERSION), jnp.int32(0), zeros, zeros, value, zeros)

    def update(
        updates: Tree,
        state: ScaleByCGState,
        params: Tree = None,
        *,
        value: Array | None = None,
        **extra: Any,
    ) -> tuple[Tree, ScaleByCGState]:
        x, held = split_params(params)
        _optax_arguments.keywords_for(extra.get("value_fn"), extra)
        if not _vectors.size(x):
            return _optax_arguments.as_updates(x, updates, held), state
        g = _optax_arguments.gradient_of("The gradient", updates, x, held)
        h, d = state.last_gradient, state.direction
        s, y = _vectors.subtract(x, state.last_params), _vectors.subtract(g, h)
        if value is None:
            value = state.last_value + (_vectors.dot(g, s) + _vectors.dot(h, s)) / 2
        f = jnp.asarray(value).astype(state.last_value.dtype)
        p = Products(g, h, s, y, d, f, state.last_value)
        factor = finite_or(direction.factor(p), 0)
        descends = (state.count > 0) & (factor * p.gd < (1 - p.rounding) * p.gg)
        steepest = _vectors.scale(-1, g)
        d = _vectors.where(descends, _vectors.add_scaled(steepest, factor, d), steepest)
        count = optax.safe_increment(state.count)
        return _optax_arguments.as_updates(_vectors.scale(-1, d), updates, held), ScaleByCGState(
            state.version, count, x, g, f, d
        )

    return optax.GradientTransformationExtraArgs(init, update)
