"""A pytree with its scalars stacked, since a compiled call costs microseconds for each array."""

from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

T = TypeVar("T")


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Packed(Generic[T]):
    """The scalars by the name of their type, and the other leaves."""

    scalars: dict[str, Any]
    arrays: list[Any]
    structure: Any = field(metadata={"static": True})
    kinds: tuple[str | None, ...] = field(metadata={"static": True})

    def unpack(self, on_host: bool = False) -> T:
        """The pytree again. On the host its scalars are NumPy's, and nothing is compiled."""
        entries = np.array if on_host else jnp.unstack
        supply: dict[str | None, Any] = {k: iter(entries(v)) for k, v in self.scalars.items()}
        supply[None] = iter(self.arrays)
        return self.structure.unflatten([next(supply[kind]) for kind in self.kinds])


def pack(tree: T) -> Packed[T]:
    """Pack a pytree of arrays."""
    leaves, structure = jax.tree.flatten(tree)
    kinds = tuple(None if leaf.ndim else leaf.dtype.name for leaf in leaves)

    def of_kind(wanted: str | None) -> list[Any]:
        return [leaf for leaf, kind in zip(leaves, kinds, strict=True) if kind == wanted]

    scalars = {kind: jnp.stack(of_kind(kind)) for kind in dict.fromkeys(kinds) if kind}
    return Packed(scalars, of_kind(None), structure, kinds)
