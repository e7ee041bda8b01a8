"""Estimating the Hessian's inverse diagonal in rounds of probes, for a derivative's large solve."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._core import _vectors
from jaxcg._core._vectors import Tree
from jaxcg._hessian import _scaling, _system

PROBES = 4  # In a round. All four err on the same side in one entry of eight.
MOST_ROUNDS = 12  # Each halves the orders of magnitude by which the scaling is wrong.
# The scaling has settled when a round changes it by less than these factors: in the mean, and at
# most. Among a million entries, chance alone changes one by a factor of about ten.
_SETTLED_MEAN, _SETTLED_MOST = 1.5, 30
_RANGE_ON_A_MANIFOLD = 30  # Of the scaling in one leaf. It magnifies x's error by the root of this.


class Scaling(NamedTuple):
    """The estimate of the inverse diagonal, and the range of factors that this round suggests."""

    inverse: Tree
    low: Tree
    high: Tree


def widened(old: Scaling, probe: Tree, product: Tree, count: Array) -> Scaling:
    """The range of this round after one more probe. `count` includes that one."""
    roots = jax.tree.map(jnp.sqrt, old.inverse)
    factors = _scaling.update_inverse_diagonal(
        jax.tree.map(lambda root: root * jnp.inf, roots),
        jax.tree.map(jnp.divide, probe, roots),
        jax.tree.map(jnp.multiply, product, roots),
    )

    def moved(choose: Callable[[Array, Array], Array], side: Tree) -> Tree:
        return _vectors.where(count % PROBES == 1, factors, jax.tree.map(choose, side, factors))

    return Scaling(old.inverse, moved(jnp.minimum, old.low), moved(jnp.maximum, old.high))


def renewed(seen: Scaling, is_first_round: Array) -> tuple[Tree, Array]:
    """The inverse diagonal after a round of probes, and whether it has settled.

    Terms cancel at random in a product, and a scaling that followed that noise would slow the
    iteration. So all entries change by one factor, and each by no more beyond it than it must to
    come within the range that its own probes gave.
    """
    is_unseen = jax.tree.map(is_empty, seen.low)

    def mean(tree: Tree) -> Array:
        counted = (_vectors.without(is_unseen, a) for a in (tree, _scaling.ones(tree)))
        total, count = _vectors.sums(*counted)
        return total / jnp.maximum(count, 1)

    common = mean(jax.tree.map(lambda a, b: (jnp.log(a) + jnp.log(b)) / 2, seen.low, seen.high))

    def beyond_common(low: Array, high: Array) -> Array:
        shared = common.astype(low.dtype)
        # A product of exactly 0 may only have been lost beside larger terms. It gets one more try.
        retry = is_first_round & (low < jnp.inf)
        if_empty = jnp.where(retry, -2 * math.log(jnp.finfo(low.dtype).eps), 0)
        own = jnp.clip(0, jnp.log(low) - shared, jnp.log(high) - shared)
        return jnp.where(is_empty(low), if_empty, own)

    def changed(inverse: Array, beyond: Array) -> Array:
        info = jnp.finfo(inverse.dtype)
        inverse = jnp.exp(jnp.log(inverse) + common.astype(inverse.dtype) + beyond)
        return jnp.clip(inverse, info.tiny / info.eps**0.5, info.max * info.eps**0.5)

    beyond = jax.tree.map(beyond_common, seen.low, seen.high)
    is_settled = mean(jax.tree.map(jnp.square, beyond)) <= math.log(_SETTLED_MEAN) ** 2
    is_settled &= _vectors.max_norm(beyond) <= math.log(_SETTLED_MOST)
    return jax.tree.map(changed, seen.inverse, beyond), is_settled


def is_empty(factors: Array) -> Array:
    """Where a product had nothing, so that `update_inverse_diagonal` gave its very large number."""
    return factors >= float(jnp.finfo(factors.dtype).max) ** 0.5 / 2


def stiffest_at(flags: Tree, inverse: Tree) -> Tree:
    """The inverse diagonal, with that of the stiffest other unknown where the flags hold."""
    others = _system.least(
        jax.tree.map(lambda flag, c: jnp.where(flag, jnp.inf, c), flags, inverse)
    )
    others = jnp.where(others < jnp.inf, others, 1)
    return jax.tree.map(lambda flag, c: jnp.where(flag, others.astype(c.dtype), c), flags, inverse)


def evened(inverse: Tree, is_curved: tuple[bool, ...]) -> Tree:
    """The inverse diagonal, with a narrow range in each leaf on a manifold.

    The entries of such a leaf have the same units. A row of it that is about 0 only lies near a
    normal, or near a free rotation, and must not be blown up.
    """
    pairs = zip(jax.tree.leaves(inverse), is_curved, strict=True)
    return _vectors.structure(inverse).unflatten(
        jnp.minimum(c, _RANGE_ON_A_MANIFOLD * _system.least(c)) if flag else c for c, flag in pairs
    )
