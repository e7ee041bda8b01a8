"""The stored form of a solve, `res.state`: plain dicts of arrays that any checkpointer can keep.

Format 1 is `{"version": 1, "method": {label: 1}, "arrays": {name: array}}`. The label of the
method is a key, so that a mismatch is seen under `jit` too. An array's name is its path in `Saved`,
with the leaves of a vector numbered. So renaming a field needs a new version and a migration.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg import _validation
from jaxcg._core import _advance, _vectors
from jaxcg._core._state import Iteration, Limits, Phase, Setup, State
from jaxcg._core._vectors import Tree
from jaxcg.methods import Method, direction_of, search_of

VERSION = 1


class Saved(NamedTuple):
    """What a later call needs in order to go on."""

    solver: Iteration
    initial_norm: Array  # What rtol is relative to.
    last_value: Array  # The true f at solver.x. If it differs on resuming, the problem has changed.


def label(method: Method, preconditioned: bool) -> str:
    """The parts of a method that give the stored numbers their meaning."""
    flags = {
        "accelerated": method.accelerate,
        "interpolated": method.interpolate,
        "preconditioned": preconditioned,
    }
    chosen = (flag for flag, is_set in flags.items() if is_set)
    return " ".join([direction_of(method).label, search_of(method).label, *chosen])


def _named_leaves(node: Any, prefix: str = "") -> list[tuple[str, Any]]:
    if node is None:
        return []
    if isinstance(node, tuple) and type(node).__module__.startswith("jaxcg."):
        fields = node._asdict().items()  # type: ignore[attr-defined]
        return [e for name, child in fields for e in _named_leaves(child, f"{prefix}{name}-")]
    return [(f"{prefix}{i}", leaf) for i, leaf in enumerate(jax.tree.leaves(node))]


def _saved(state: State) -> Saved:
    return Saved(state.at, state.reading.initial_norm, state.reading.value)


def store(state: State, method_label: str) -> dict[str, Any]:
    """The stored form. Empty leaves are left out: Orbax refuses them."""
    arrays = {name: leaf for name, leaf in _named_leaves(_saved(state)) if leaf.size}
    return {"version": np.int32(VERSION), "method": {method_label: np.int32(1)}, "arrays": arrays}


def read_label(stored: Any) -> str:
    """The label of a stored state's method. Anything but a state of this format is refused."""
    if not (isinstance(stored, Mapping) and {"version", "method", "arrays"} <= set(stored)):
        raise TypeError(
            f"state must be res.state of an earlier call of minimize, not {type(stored).__name__}."
        )
    version = stored["version"]
    if not _validation.is_traced(version) and np.any(np.asarray(version) != VERSION):
        raise ValueError(
            f"The state has format version {version}, and this jaxcg reads version {VERSION}. "
            "Upgrade jaxcg."
        )
    return next(iter(stored["method"]), "unknown")


def check_label(stored_label: str | None, method_label: str) -> None:
    """Refuse a state of another method."""
    if stored_label not in (None, method_label):
        raise ValueError(
            f"The state comes from another method, {stored_label!r}, and this "
            f"call asks for {method_label!r}. Pass the same beta, method, line_search and "
            "precondition, or start afresh from res.x."
        )


def begin(setup: Setup, x0: Tree, arrays: Mapping[str, Any] | None) -> tuple[Setup, State]:
    """The first state of a call, fresh or from stored arrays, and a setup that counts from it."""
    state, origin = _advance.start(setup, x0), x0
    if arrays is not None:
        saved = _load(arrays, _saved(state))
        origin, phase = saved.solver.x, jnp.int32(Phase.RESUMPTION)
        state = _advance.resume(setup, saved.solver, saved.last_value, saved.initial_norm, phase)
    at, limits = state.at, setup.limits
    limits = limits._replace(nit=limits.nit + at.nit, nfev=limits.nfev + at.nfev)
    return counting_from(setup, limits, origin), state


def counting_from(setup: Setup, limits: Limits, origin: Tree) -> Setup:
    """The setup of a call that has these totals as its limits, and begins at this x."""
    return replace(setup, limits=limits, origin=origin if setup.method.interpolate else None)


def _load(arrays: Mapping[str, Any], like: Saved) -> Saved:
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
    return _vectors.structure(like).unflatten(arrays.get(name, leaf) for name, leaf in wanted)
