"""From the argument `manifold=` to a manifold, or None, for each leaf of the unknowns."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp

from jaxcg import _validation
from jaxcg._arguments._skeleton import Skeleton
from jaxcg._core import _vectors
from jaxcg._core._geometry import Curved, Space
from jaxcg._core._vectors import Tree
from jaxcg._xla import _jaxprs, _programs
from jaxcg._xla._jaxprs import Closure
from jaxcg._xla._programs import Traced
from jaxcg.manifolds import Manifold, Sphere, Stiefel


@dataclass(frozen=True)
class Product:
    """The manifolds of all leaves together."""

    parts: tuple[Manifold | None, ...]

    def trace(self, method: str, x: Tree) -> Closure:
        """`project` or `retract`, as it is now, for whole trees like x."""

        def of_leaf(part: Manifold | None, x: Any, v: Any) -> Any:
            if part is None:
                return v if method == "project" else x + v
            result = getattr(part, method)(x, v)
            _validation.same_layout(f"{type(part).__name__}.{method}(x, v)", result, "x", x)
            return result.astype(x.dtype)

        def of_tree(_: None, x: Tree, v: Tree) -> Tree:
            leaves = map(of_leaf, self.parts, jax.tree.leaves(x), jax.tree.leaves(v))
            return _vectors.structure(x).unflatten(leaves)

        return _jaxprs.trace(of_tree, None, x, x)

    def within(self, flat: Space, x: Tree) -> Space:
        """The geometry."""
        project, retract = (_programs.capture(self.trace(m, x)) for m in ("project", "retract"))
        return Curved(project, retract, flat)

    def check_start(self, x: Tree) -> None:
        """Refuse a start that is known not to reach the manifold."""
        retract = _programs.capture(self.trace("retract", x))
        fits = _programs.call_quietly(_reaches, None, retract, x)
        for part, fit in zip(self.parts, fits, strict=True):
            if not _validation.is_traced(fit) and not fit:
                causes = {Sphere: "it holds a zero vector", Stiefel: "its columns are dependent"}
                cause = next((c for kind, c in causes.items() if isinstance(part, kind)), None)
                raise ValueError(
                    f"The start cannot be moved onto {type(part).__name__}: "
                    f"{cause or 'retract(x0, 0) is not finite'}."
                )


def _reaches(_: None, retract: Traced, x: Tree) -> list[Any]:
    """For each leaf, whether it does. One that is not finite is left to the solver's status."""
    pairs = zip(*map(jax.tree.leaves, (x, retract(x, _vectors.zeros_like(x)))), strict=True)
    return [jnp.isfinite(moved).all() | ~jnp.isfinite(leaf).all() for leaf, moved in pairs]


def read(manifold: Any, skeleton: Skeleton, bounded: list[bool]) -> Product | None:
    """The manifolds for these unknowns. One manifold, or None, may stand for a whole subtree."""
    if manifold is None:
        return None
    try:
        parts = skeleton.spread(manifold, lambda node: node is None or isinstance(node, Manifold))
    except (TypeError, ValueError):
        raise ValueError(
            f"manifold must be one manifold, or a pytree of them that fits x0, "
            f"{skeleton.structure!s:.200}, not {manifold!r:.200}."
        ) from None
    for part in parts:
        if not isinstance(part, Manifold | None):
            raise TypeError(
                f"manifold must hold instances such as jaxcg.manifolds.Sphere(), or None for a "
                f"free leaf, not {part!r:.200}."
            )
    _refuse_bounds(parts, bounded)
    return Product(tuple(parts)) if any(part is not None for part in parts) else None


def _refuse_bounds(parts: list[Any], bounded: list[bool]) -> None:
    for part, has_bounds in zip(parts, bounded, strict=False):
        if part is not None and has_bounds:
            raise ValueError(
                f"A leaf on {type(part).__name__} cannot also have bounds: clipping would take it "
                "off the manifold. Give None as both of its bounds."
            )
