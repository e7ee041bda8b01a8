"""The stored form of a solve, `res.state`: plain dicts of arrays that any checkpointer can keep.

Format 1 is `{"version": 1, "method": {label: 1}, "arrays": {name: array}}`. The label of the
method is a key, so that a mismatch is seen under `jit` too. An array's name is its path in `Saved`,
with the leaves of a vector numbered. So renaming a field needs a new version and a migration.
"""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg import _checks, _tree
from jaxcg._loop import Saved
from jaxcg._method import Method

VERSION = 1


def label(method: Method, preconditioned: bool) -> str:
    """The parts of a method that give the stored numbers their meaning."""
    flags = {
        "accelerated": method.accelerate,
        "interpolated": method.interpolate,
        "preconditioned": preconditioned,
    }
    chosen = (flag for flag, is_set in flags.items() if is_set)
    return " ".join([method._direction._label, method._search._label, *chosen])


def _named_leaves(node: Any, prefix: str = "") -> list[tuple[str, Any]]:
    if node is None:
        return []
    if isinstance(node, tuple) and type(node).__module__.startswith("jaxcg."):
        fields = node._asdict().items()  # type: ignore[attr-defined]
        return [e for name, child in fields for e in _named_leaves(child, f"{prefix}{name}-")]
    return [(f"{prefix}{i}", leaf) for i, leaf in enumerate(jax.tree.leaves(node))]


def store(saved: Saved, method_label: str) -> dict[str, Any]:
    """The stored form. Empty leaves are left out: Orbax refuses them."""
    arrays = {name: leaf for name, leaf in _named_leaves(saved) if leaf.size}
    return {"version": jnp.int32(VERSION), "method": {method_label: jnp.int32(1)}, "arrays": arrays}


def check_header(stored: Any, method_label: str) -> None:
    """Refuse anything but a state of this format and this method."""
    if not (isinstance(stored, Mapping) and {"version", "method", "arrays"} <= set(stored)):
        raise TypeError(
            f"state must be res.state of an earlier call of minimize, not {type(stored).__name__}."
        )
    version = stored["version"]
    if not _checks.is_traced(version) and np.any(np.asarray(version) != VERSION):
        raise ValueError(
            f"The state has format version {version}, and this jaxcg reads version {VERSION}. "
            "Upgrade jaxcg."
        )
    if list(stored["method"]) != [method_label]:
        raise ValueError(
            f"The state comes from another method, {next(iter(stored['method']), '')!r}, and this "
            f"call asks for {method_label!r}. Pass the same beta, method, line_search and "
            "precondition, or start afresh from res.x."
        )


def load(arrays: Mapping[str, Any], like: Saved) -> Saved:
    """The stored arrays in the structure of a fresh state for the same problem."""
    wanted = _named_leaves(like)
    names = {name for name, leaf in wanted if leaf.size}
    if names != set(arrays):
        raise ValueError(
            "The state does not fit this problem: its x has another structure than x0. "
            f"The arrays that only one side has are {sorted(names ^ set(arrays))[:6]}."
        )
    for name, leaf in wanted:
        if leaf.size and (arrays[name].shape, arrays[name].dtype) != (leaf.shape, leaf.dtype):
            raise ValueError(
                f"The state does not fit this problem: {name} has shape {arrays[name].shape} and "
                f"dtype {arrays[name].dtype}, where x0 calls for {leaf.shape} and {leaf.dtype}."
            )
    return _tree.structure(like).unflatten(arrays.get(name, leaf) for name, leaf in wanted)
