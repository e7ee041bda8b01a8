"""The path of a search: the line x + α d or, in a box, that line clipped.

An entry that the gradient presses against a bound is *held*. It counts as zero in the gradient and
in the direction, so every method runs as it would on the other entries alone. With no box, each
function here gives what it was given, or the plain line.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._parts._directions import Blend, Heading, Proposal
from jaxcg._solver._records import Iteration
from jaxcg._solver._setup import Setup
from jaxcg._vectors import _tree
from jaxcg._vectors._products import Known, StepProducts
from jaxcg._vectors._tree import Tree


def inside(setup: Setup, x: Tree) -> Tree:
    """The nearest point that may be evaluated."""
    return x if setup.box is None else setup.box.clip(x)


def is_outside(setup: Setup, x: Tree) -> Array:
    """Whether x may not be evaluated."""
    return jnp.bool_(False) if setup.box is None else setup.box.excludes(x)


def update_to(setup: Setup, x: Tree, target: Tree) -> Tree:
    """What a caller is to add to x."""
    return _tree.subtract(target, x) if setup.box is None else setup.box.update_to(x, target)


def projected(setup: Setup, x: Tree, g: Tree) -> Tree:
    """The gradient at x, without the entries that are held there."""
    return g if setup.box is None else setup.box.project(x, g)


def point(setup: Setup, at: Iteration, step: Array) -> Tree:
    """The point at this step. At 0 it is x itself, whatever the direction holds."""
    return _tree.where(step > 0, inside(setup, _tree.add_scaled(at.x, step, at.heading.d)), at.x)


def room(setup: Setup, at: Iteration) -> Array | None:
    """The step at which the path from this iterate first meets a bound."""
    return None if setup.box is None else setup.box.room(at.x, at.heading.d).astype(at.f.dtype)


def slopes(setup: Setup, at: Iteration, step: Array, g: Tree) -> tuple[Array, Array]:
    """The slope onwards from this step, where the gradient is g, and the slope at x towards it."""
    box, d, dtype = setup.box, at.heading.d, at.f.dtype
    if box is None:
        return _tree.dot(g, d).astype(dtype), at.heading.slope
    x, excess = point(setup, at, step), box.excess(_tree.add_scaled(at.x, step, d))
    moving = _tree.without(box.blocks(x, d), d)
    # The slope is NaN if any entry that is not held has a gradient that is not finite.
    g = jax.tree.map(lambda d, g, free: jnp.where(d == 0, free, g), moving, g, box.project(x, g))
    h = jax.tree.map(lambda excess, h: jnp.where(excess == 0, 0, h), excess, at.g)
    onwards, lost = (product.astype(dtype) for product in _tree.dots((g, moving), (h, excess)))
    return onwards, at.heading.slope - lost / step


def over_free_entries(
    setup: Setup, before: Iteration, x: Tree, g: Tree, p: StepProducts
) -> StepProducts:
    """The products of the step as it was taken, over the entries that are free at its end, x."""
    if setup.box is None:
        return p
    touches, scaled = setup.box.touches(x), setup.precondition
    if before.memory is None:  # A bound ends conjugacy anyway, and the old x need not be kept.
        d = _tree.without(touches, p.d)
    else:
        chord = _tree.scale(jnp.where(p.step > 0, 1 / p.step, 0), _tree.subtract(x, before.x))
        d = setup.box.project(x, g, jax.tree.map(jnp.where, touches, chord, p.d))
    pairs = (p.g, d), (p.h, d), (p.h, scaled(p.h)), (scaled.scale_step(d),) * 2
    gd, hd, hh, dd = (product.astype(p.step.dtype) for product in _tree.dots(*pairs))
    known = Known(p.step, gd, hd, hh, dd, p.f_new, p.f_old, p.noise)
    return StepProducts(x, p.g, p.h, d, known, scaled, taken=(p.gg, p.gh))


def confine(setup: Setup, x: Tree, g: Tree, p: StepProducts, proposal: Proposal) -> Proposal:
    """The proposal without the entries that are held at x, or that it would push out of the box."""
    if setup.box is None:
        return proposal
    heading = proposal.heading
    d = setup.box.project(x, g, heading.d.form(p.pg, p.d, proposal.extra))
    d = _tree.without(setup.box.blocks(x, d), d)
    scaled, zero = setup.precondition.scale_step(d), jnp.zeros_like(heading.slope)
    along, square = (a.astype(zero.dtype) for a in _tree.dots((p.g, d), (scaled, scaled)))
    along = jnp.where(jnp.isnan(heading.slope), jnp.nan, along)
    return Proposal(Heading(Blend(zero, zero, zero + 1), along, square), d, proposal.memory)
