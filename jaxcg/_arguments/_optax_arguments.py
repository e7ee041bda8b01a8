"""Reading the arguments of an optax `update`, and shaping what it returns."""

import inspect
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

from jaxcg import _validation
from jaxcg._arguments._options import Options, region
from jaxcg._arguments._skeleton import Skeleton
from jaxcg._arguments._unknowns import split_params
from jaxcg._core import _preconditioner, _vectors
from jaxcg._core._box import Box
from jaxcg._core._vectors import Tree

T = TypeVar("T")

# Optax's line searches take these, and a chain passes every keyword to every transformation.
_LINE_SEARCH_KEYWORDS = {"value", "grad", "value_fn"}


def read_params(
    params: Tree, options: Options, bounds: Any, manifold: Any
) -> tuple[Tree, Skeleton, Options]:
    """The packed unknowns, the rest of the parameters, and the options for those unknowns."""
    x, skeleton = split_params(params)
    options = replace(options, rescales=False)
    if jax.tree.leaves(x):
        box, curved = region(bounds, manifold, x, skeleton, options.precondition)
        options, packed = replace(options, box=box, manifold=curved).packed(x)
        return packed, replace(skeleton, packing=options.packing), options
    # `optax.tree_map_params` passes a tree with no leaves, and expects a state of the usual form.
    options, packed = replace(options, precondition=None).packed(x)
    box = None if bounds is None else Box(packed, packed, jnp.bool_(True))
    return packed, replace(skeleton, packing=options.packing), replace(options, box=box)


def check_start(x: Tree, options: Options) -> None:
    """Refuse a preconditioner or a start that is known to be bad."""
    _preconditioner.check(options.precondition, options.packing.unpack(x))
    if options.manifold is not None:
        options.manifold.check_start(x)


def own_buffers(state: T) -> T:
    """The state with a buffer for each leaf, so that it and the parameters can be donated."""
    return jax.tree.map(jnp.copy, state)


def gradient_of(name: str, given: Tree, x: Tree, skeleton: Skeleton) -> Tree:
    """The leaves of a gradient that belong to the unknowns x, checked and cast to x's dtypes."""
    gradient = skeleton.select(given)
    x = skeleton.packing.unpack(x)
    _validation.same_layout(name, gradient, "params", x)
    return _vectors.cast_like(gradient, x)


def skeleton_of(updates: Tree, x: Tree) -> Skeleton:
    """The skeleton of the parameters, inferred from their gradient when they are not given."""
    leaves, structure = jax.tree.flatten(updates)
    is_unknown = jax.tree.leaves(jax.tree.map(lambda _, leaf: leaf is not None, updates, x))
    return Skeleton.without(structure, leaves, is_unknown)


def as_updates(step: Tree, like: Tree, skeleton: Skeleton) -> Tree:
    """The step in the structure of the incoming updates, with zeros for leaves that are fixed."""
    if skeleton.select(like) is like:
        return step
    supply = iter(jax.tree.leaves(step))

    def update(leaf: Any, incoming: Any) -> Any:
        if leaf is None:
            return next(supply)
        return None if incoming is None else jnp.zeros_like(leaf)

    return skeleton.structure.unflatten(
        map(update, skeleton.leaves, skeleton.structure.flatten_up_to(like))
    )


def keywords_for(value_fn: Callable[..., Any] | None, keywords: dict[str, Any]) -> dict[str, Any]:
    """The keywords that `value_fn` takes. Warns of any that optax's searches do not take either."""
    parameters = {} if value_fn is None else inspect.signature(value_fn).parameters
    if any(p.kind is p.VAR_KEYWORD for p in parameters.values()):
        return keywords
    if unused := sorted(set(keywords) - set(parameters) - _LINE_SEARCH_KEYWORDS):
        warnings.warn(
            f"update was given {', '.join(unused)}, which neither jaxcg nor value_fn takes. Check "
            "the spelling, unless another transformation in the chain takes it.",
            stacklevel=3,
        )
    return {name: value for name, value in keywords.items() if name in parameters}
