"""Which leaves of x0, or of a model's parameters, are the unknowns."""

import numbers
import sys
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg import _validation
from jaxcg._arguments import _skeleton
from jaxcg._arguments._skeleton import Skeleton, is_array
from jaxcg._core import _vectors
from jaxcg._core._vectors import Tree


def precision(jit: bool, x: Tree = None) -> Any:
    """A context in which a plain Python objective keeps float64, unless x is known to lack it."""
    is_wanted = not jit and (x is None or _vectors.real_dtype(x) == "float64")
    return jax.enable_x64(_validation.has_x64() or is_wanted)


def split_start(x0: Tree) -> tuple[Tree, Skeleton]:
    """The unknowns as floating-point arrays, with None for the other leaves, and those leaves."""
    if x0 is None:
        raise ValueError("x0 holds no numbers to optimise: None.")
    if _is_typed_out(x0):
        try:
            x0 = np.asarray(x0)
        except ValueError:
            raise ValueError(f"x0 is a ragged list of numbers: {x0!r:.200}.") from None
    elif hasattr(x0, "__array__") and jax.tree_util.all_leaves([x0]) and not is_array(x0):
        x0 = np.asarray(x0)
    x, held = _split(x0, _moves(x0, _is_numeric))
    if not jax.tree.leaves(x):  # Perhaps NNX variables of the user's own kind, picked on purpose.
        x, held = _split(x0, [*map(_is_inexact, jax.tree.leaves(x0))])
    if not any(leaf.size for leaf in jax.tree.leaves(x)):
        raise ValueError(f"x0 holds no numbers to optimise: {x0!r:.200}.")
    return x, held


def split_params(params: Tree) -> tuple[Tree, Skeleton]:
    """The same for an optax transformation, whose lists are pytrees and may be empty."""
    if params is None:
        raise ValueError("This transformation needs the parameters: update(grad, state, params).")
    x, held = _split(params, _moves(params, _is_numeric))
    if held.ties is not None:
        raise ValueError(
            "params is a model with tied weights, which optax.apply_updates would untie. Pass "
            "nnx.state(model, nnx.Param), as nnx.Optimizer does."
        )
    return x, held


def _split(params: Tree, moves: list[bool]) -> tuple[Tree, Skeleton]:
    leaves, structure = jax.tree.flatten(params)
    if ties := _skeleton.find(params):
        moves = [moves and not again for moves, again in zip(moves, ties.is_repeat, strict=True)]
    held = replace(Skeleton.without(structure, leaves, moves), ties=ties)
    return jax.tree.map(_as_unknown, held.select(params)), held


def _moves(node: Tree, is_unknown: Any) -> list[bool]:
    """For each leaf, whether it is an unknown. A model sets the test for what lies inside it."""
    is_unknown = _test_inside(node) or is_unknown
    children = jax.tree.leaves(node, lambda n: n is not node and _test_inside(n) is not None)
    if len(children) == 1 and children[0] is node:
        return [is_unknown(node)]
    return [moves for child in children for moves in _moves(child, is_unknown)]


def _test_inside(node: Any) -> Any:
    """What is trainable inside a node from Equinox or Flax NNX; None for any other node."""
    # A model can only come from a library that is imported already.
    equinox, nnx = sys.modules.get("equinox"), sys.modules.get("flax.nnx")
    if equinox is not None and isinstance(node, equinox.Module):
        if isinstance(node, equinox.nn.StateIndex):
            return _nothing
        # In the library's own layers a Python float is a setting, such as the rate of Dropout.
        return _is_inexact_array if type(node).__module__.startswith("equinox.") else _is_inexact
    if nnx is not None and isinstance(node, nnx.Variable):
        return _is_inexact if isinstance(node, nnx.Param) else _nothing
    if nnx is not None and isinstance(node, nnx.Module):
        return _nothing
    return None


def _nothing(leaf: Any) -> bool:
    return False


def _has_type(leaf: Any, *kinds: Any) -> bool:
    is_shaped = is_array(leaf) or isinstance(leaf, jax.ShapeDtypeStruct)
    return is_shaped and any(jnp.issubdtype(leaf.dtype, kind) for kind in kinds)


def _is_inexact_array(leaf: Any) -> bool:
    return _has_type(leaf, jnp.inexact)


def _is_inexact(leaf: Any) -> bool:
    return _is_inexact_array(leaf) or isinstance(leaf, float | complex)


def _is_numeric(leaf: Any) -> bool:
    return _has_type(leaf, jnp.number, jnp.bool_) or _is_number(leaf)


def _is_number(leaf: Any) -> bool:
    return isinstance(leaf, numbers.Number) and not isinstance(leaf, bool)


def _is_typed_out(x0: Any) -> bool:
    return type(x0) in (list, tuple) and all(_is_number(e) or _is_typed_out(e) for e in x0)


def _as_unknown(leaf: Any) -> jax.Array:
    if isinstance(leaf, jax.ShapeDtypeStruct):
        leaf = jnp.zeros_like(leaf)
    elif isinstance(leaf, np.ndarray):
        # A copy in any case: JAX may read it in place, and after the call has returned.
        leaf = leaf.astype(float if leaf.dtype.kind in "biu" else leaf.dtype)
    array = jnp.asarray(float(leaf) if isinstance(leaf, int) else leaf)
    if jnp.issubdtype(array.dtype, jnp.integer) or array.dtype == bool:
        return array.astype(float)
    if array.dtype.name not in ("float32", "float64", "complex64", "complex128"):
        raise TypeError(
            f"x0 holds an array of type {array.dtype}. A line search needs float32, float64, "
            "complex64 or complex128: convert it, or pass it in args if it is not an unknown."
        )
    return array.astype(array.dtype) if array.weak_type else array  # Weak types drift in loops.
