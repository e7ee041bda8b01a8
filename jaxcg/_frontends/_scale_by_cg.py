"""The direction alone as an optax transformation, for a search that is not ours."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import optax
from jax import Array

from jaxcg._arguments import _optax_arguments, _packing, _rules
from jaxcg._arguments._packing import Packing
from jaxcg._arguments._unknowns import split_params
from jaxcg._compat import VERSION, ScaleByCGState
from jaxcg._core import _vectors
from jaxcg._core._products import Products, finite_or
from jaxcg._core._vectors import Tree
from jaxcg.beta import BetaFunction
from jaxcg.directions import Conjugate, Custom
from jaxcg.methods import Method, direction_of, resolve


def scale_by_cg(
    beta: str | BetaFunction = "hz", *, direction: Callable[..., Tree] | None = None
) -> optax.GradientTransformationExtraArgs:
    """The conjugate gradient direction alone, to chain with optax's own line searches.

    Like optax's other `scale_by_*` transformations it returns −d, so `optax.scale(-1)` follows it.
    A direction that is not downhill is replaced by the steepest descent. Rules that use values of f
    read the keyword `value`, and take f to be quadratic without it.

    Args:
        beta: A name in `jaxcg.beta.RULES`, or a rule of your own.
        direction: In place of `beta`, a function that returns the whole direction.

    Examples:
        >>> import optax
        >>> search = optax.scale_by_zoom_linesearch(max_linesearch_steps=30, curv_rtol=0.1)
        >>> optimiser = optax.chain(jaxcg.scale_by_cg("prp+"), optax.scale(-1), search)
    """
    method = resolve(None if direction is not None and beta == "hz" else beta, direction=direction)
    if not isinstance(given := direction_of(method), Conjugate | Custom):
        raise TypeError(f"scale_by_cg takes a beta rule; use nonlinear_cg for {given!r}.")

    def init(params: Tree) -> ScaleByCGState:
        x, _ = split_params(params)
        zeros, value = _vectors.zeros_like(x), jnp.zeros((), _vectors.real_dtype(x))
        state = ScaleByCGState(jnp.int32(VERSION), jnp.int32(0), zeros, zeros, value, zeros)
        return _optax_arguments.own_buffers(state)

    def update(
        updates: Tree,
        state: ScaleByCGState,
        params: Tree = None,
        *,
        value: Array | None = None,
        **extra: Any,
    ) -> tuple[Tree, ScaleByCGState]:
        x, skeleton = split_params(params)
        _optax_arguments.keywords_for(extra.get("value_fn"), extra)
        if not _vectors.size(x):
            return _optax_arguments.as_updates(x, updates, skeleton), state
        g = _optax_arguments.gradient_of("The gradient", updates, x, skeleton)
        packing = _packing.plan(x)
        vectors = x, g, state.last_params, state.last_gradient, state.direction
        f, d = _next_direction(method, packing, state, value, *map(packing.pack, vectors))
        step, d = packing.unpack(_vectors.scale(-1, d)), packing.unpack(d)
        state = ScaleByCGState(state.version, optax.safe_increment(state.count), x, g, f, d)
        return _optax_arguments.as_updates(step, updates, skeleton), _optax_arguments.own_buffers(
            state
        )

    return optax.GradientTransformationExtraArgs(init, update)


def _next_direction(
    method: Method,
    packing: Packing,
    state: ScaleByCGState,
    value: Array | None,
    *vectors: Tree,
) -> tuple[Array, Tree]:
    """The value, or its estimate by the trapezoid rule, and the direction. Vectors are packed."""
    x, g, last_x, h, d = vectors
    s, y = _vectors.subtract(x, last_x), _vectors.subtract(g, h)
    if value is None:
        value = state.last_value + (_vectors.dot(g, s) + _vectors.dot(h, s)) / 2
    f = jnp.asarray(value).astype(state.last_value.dtype)
    p = Products(g, h, s, y, d, f, state.last_value)
    steepest = _vectors.scale(-1, g)
    fixed, rule = _rules.split(method, x, f.dtype, packing)
    if isinstance(fixed.direction, Custom):
        proposed = rule(*p.arguments())
    else:
        beta: Any = rule if _rules.users_function(method) else method.direction
        proposed = _vectors.add_scaled(steepest, finite_or(Conjugate(beta).factor(p), 0), d)
    slope = _vectors.dot(g, proposed)
    descends = (state.count > 0) & (slope < -p.rounding * p.gg) & jnp.isfinite(slope)
    return f, _vectors.where(descends, proposed, steepest)
