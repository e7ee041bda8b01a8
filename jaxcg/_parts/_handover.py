"""Pairs at first and a whole matrix later, for the default.

Shapes do not tell a fit that pairs finish in a few hundred steps from a network that they never
finish. On the first a matrix takes twice as long, and on the second it gains orders of magnitude.
So the length of the solve decides.
"""

import copy
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcg._parts._dense import SSBROYDEN, Matrix
from jaxcg._parts._directions import Direction, Proposal
from jaxcg._parts._learned import ScaledLBFGS, ScaledPairs
from jaxcg._vectors._products import StepProducts
from jaxcg._vectors._tree import Tree

STEPS_BY_PAIRS = 500


class PairsAndMatrix(NamedTuple):
    """Both memories, and the steps of the whole solve."""

    early: ScaledPairs
    late: Matrix
    steps: Array


@dataclass(frozen=True)
class PairsThenMatrix(Direction):
    """The direction `early`, and after `STEPS_BY_PAIRS` steps a new self-scaled matrix."""

    early: ScaledLBFGS

    @property
    def label(self) -> str:
        """The name in stored states."""
        return f"{self.early.label}-then-{SSBROYDEN.label}"

    def empty_memory(self, x: Tree, dtype: jnp.dtype) -> PairsAndMatrix:
        """Neither has learned anything."""
        late = SSBROYDEN.empty_memory(x, dtype)  # First, since it refuses too many unknowns.
        return PairsAndMatrix(self.early.empty_memory(x, dtype), late, jnp.int32(0))

    def forget(self, memory: PairsAndMatrix, when: Array) -> PairsAndMatrix:
        """A restart does not go back to the pairs."""
        early, late = self.early.forget(memory.early, when), SSBROYDEN.forget(memory.late, when)
        return PairsAndMatrix(early, late, memory.steps)

    def remember(
        self, stepped: Array, proposed: PairsAndMatrix, before: PairsAndMatrix
    ) -> PairsAndMatrix:
        """The proposed memories if there was a step."""
        early = self.early.remember(stepped, proposed.early, before.early)
        late = SSBROYDEN.remember(stepped, proposed.late, before.late)
        return PairsAndMatrix(early, late, before.steps + stepped)

    def propose(self, p: StepProducts, memory: PairsAndMatrix, restart: Array) -> Proposal:
        """The matrix is not touched until it is due."""
        by_pairs = self.early.propose(p, memory.early, restart)

        def by_matrix(carry: tuple[Array, Proposal]) -> tuple[Array, Proposal]:
            is_due, so_far = carry
            # `p` keeps the products that it computes, and these must not leave the loop.
            return ~is_due, SSBROYDEN.propose(copy.copy(p), so_far.memory, restart)

        # A loop of one trip or none updates the matrix in place, where `lax.cond` copies it.
        start = memory.steps >= STEPS_BY_PAIRS, by_pairs._replace(memory=memory.late)
        _, chosen = lax.while_loop(lambda carry: carry[0], by_matrix, start)
        return chosen._replace(memory=PairsAndMatrix(by_pairs.memory, chosen.memory, memory.steps))
