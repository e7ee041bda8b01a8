"""Reading the arguments of an optax `update`, and shaping what it returns."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxcg import _validation
from jaxcg._arguments._skeleton import Skeleton
from jaxcg._core import _vectors
from jaxcg._core._vectors import Tree

_OF_LINE_SEARCHES = {"value", "grad", "value_fn"}


def gradient_of(name: str, given: Tree, x: Tree, held: Skeleton) -> Tree:
    """The part of a gradient that belongs to the unknowns, in their types."""
    gradient = held.select(given)
    _validation.same_layout(name, gradient, "params", x)
    return _vectors.cast_like(gradient, x)


def skeleton_of(updates: Tree, x: Tree) -> Skeleton:
    """What the parameters hold beside the unknowns x, as far as their gradient shows it."""
    leaves, structure = jax.tree.flatten(updates)
    places = jax.tree.leaves(jax.tree.map(lambda _, leaf: leaf is not None, updates, x))
    return Skeleton.without(structure, leaves, places)


def as_updates(step: Tree, like: Tree, held: Skeleton) -> Tree:
    """The step, with zeros for the other leaves that the incoming updates have."""
    if held.select(like) is like:
        return step
    supply = iter(jax.tree.leaves(step))

    def update(leaf: Any, incoming: Any) -> Any:
        if leaf is None:
            return next(supply)
        return None if incoming is None else jnp.zeros_like(leaf)

    return held.structure.unflatten(map(update, held.leaves, held.structure.flatten_up_to(like)))


def keywords_for(value_fn: Callable[..., Any] | None, keywords: dict[str, Any]) -> dict[str, Any]:
    """The keywords that `value_fn` takes. Any that a line search would not take either is named."""
    parameters = {} if value_fn is None else inspect.signature(value_fn).parameters
    if any(p.kind is p.VAR_KEYWORD for p in parameters.values()):
        return keywords
    if unused := sorted(set(keywords) - set(parameters) - _OF_LINE_SEARCHES):
        warnings.warn(
            f"update was given {', '.join(unused)}, which neither jaxcg nor value_fn takes. Check "
            "the spelling, unless another transformation in the chain takes it.",
            stacklevel=3,
        )
    return {name: value for name, value in keywords.items() if name in parameters}
