"""L-BFGS that also learns the scale of each unknown, for the default."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._parts import _pairs
from jaxcg._parts._directions import Direction, Proposal, whole
from jaxcg._parts._pairs import Pairs
from jaxcg._vectors import _tree
from jaxcg._vectors._products import StepProducts, finite_or
from jaxcg._vectors._tree import Tree

# Steps after which a late direction takes up its diagonal: if it stalls, and in any case.
_SOONEST, _WAIT = 100, 1000
_PROMISING = 30  # Times the noise in f. If the diagonal promises less, a stall is just the end.


class ScaledPairs(NamedTuple):
    """Stored steps, and the diagonal matrix that they update."""

    pairs: Pairs
    diagonal: Tree
    steps: Array | None = None  # In the whole solve, for a late direction. A stall sets it ahead.


@dataclass(frozen=True)
class ScaledLBFGS(Direction):
    """L-BFGS from a diagonal that is itself updated at each step. Gilbert and Lemaréchal (1989).

    One that `is_late` begins as plain L-BFGS, and uses the diagonal once that stalls or drags on.
    """

    memory: int
    is_late: bool = False

    @property
    def label(self) -> str:
        """The name in stored states."""
        return f"{'late-' if self.is_late else ''}scaled-lbfgs-{self.memory}"

    def empty_memory(self, x: Tree, dtype: jnp.dtype) -> ScaledPairs:
        """No pairs, and the identity."""
        ones = jax.tree.map(lambda leaf: jnp.real(leaf) + 1, _tree.zeros_like(x))
        steps = jnp.int32(0) if self.is_late else None
        return ScaledPairs(_pairs.empty(x, self.memory, dtype), ones, steps)

    def forget(self, memory: ScaledPairs, when: Array) -> ScaledPairs:
        """Drop the pairs. The scales of the unknowns stay true."""
        return memory._replace(pairs=_pairs.clear(memory.pairs, when))

    def remember(self, stepped: Array, proposed: ScaledPairs, before: ScaledPairs) -> ScaledPairs:
        """The proposed memory if there was a step."""
        pairs = _pairs.choose(stepped, proposed.pairs, before.pairs)
        return _tree.where(stepped, proposed._replace(pairs=pairs), before._replace(pairs=pairs))

    def propose(self, p: StepProducts, memory: ScaledPairs, restart: Array) -> Proposal:
        """−H g."""
        pairs = _pairs.clear(memory.pairs, restart)
        pairs = _pairs.add(pairs, p, pairs.stored % self.memory)
        diagonal, steps = _updated_diagonal(memory.diagonal, p), memory.steps
        used = diagonal
        if steps is not None:
            promised = _tree.dot(jax.tree.map(jnp.multiply, diagonal, p.g), p.g)
            stalls = (p.f_old - p.f_new <= p.noise) & (promised > _PROMISING * p.noise)
            stalls &= steps >= _SOONEST
            steps, scale = jnp.where(stalls, _WAIT, steps + 1), finite_or(p.sy / p.yy, 1)
            used = jax.tree.map(lambda a: jnp.where(steps < _WAIT, scale.astype(a.dtype), a), used)
        d = _pairs.descent(pairs, p.g, lambda v: jax.tree.map(jnp.multiply, used, v))
        return whole(p, d, _tree.dot(d, d), ScaledPairs(pairs, diagonal, steps))


def _updated_diagonal(diagonal: Tree, p: StepProducts) -> Tree:
    """The diagonal of the BFGS update, after a rescaling that fits the curvature along the step."""
    pull = jax.tree.map(jnp.divide, p.s, diagonal)
    stiffening = _tree.dot(jax.tree.map(jnp.multiply, diagonal, p.y), p.y) / p.sy
    pull_along = _tree.dot(pull, p.s)

    def update(old: Array, y: Array, u: Array) -> Array:
        k, sy, us = (scalar.astype(old.dtype) for scalar in (stiffening, p.sy, pull_along))
        y, u = jnp.abs(y), jnp.abs(u)
        new = 1 / (k * jnp.maximum(1 / old - u * (u / us), 0) + y * (y / sy))
        return jnp.where((sy > 0) & (new > 0) & (new < jnp.inf), new, old)

    return jax.tree.map(update, diagonal, p.y, pull)
