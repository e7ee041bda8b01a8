"""The path of a search: the line x + α d or, in a box, that line clipped.

An entry that the gradient presses against a bound is *held*. It counts as zero in the gradient and
in the direction, so every method runs as it would on the other entries alone. With no box, each
function here gives what it was given, or the plain line.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._parts._directions import Blend, Heading, Proposal
from jaxcg._solver._setup import Setup
from jaxcg._solver._state import Iteration
from jaxcg._vectors import _tree
from jaxcg._vectors._products import Known, StepProducts
from jaxcg._vectors._tree import Tree


class Bend(NamedTuple):
    """How the path to a trial differs from a line."""

    room: Array  # The step at which it first meets a bound.
    chord_slope: Array  # The slope at x towards the trial.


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
    """The gradient at x, without the entries that are held."""
    return g if setup.box is None else setup.box.project(x, g)


def point(setup: Setup, at: Iteration, step: Array) -> Tree:
    """The point at this step. At 0 it is x itself, whatever the direction holds."""
    return _tree.where(step > 0, inside(setup, _tree.add_scaled(at.x, step, at.heading.d)), at.x)


def slope(setup: Setup, at: Iteration, step: Array, g: Tree) -> Array:
    """The slope onwards from this step, where the gradient is g. NaN if no step could follow."""
    if setup.box is None:
        return _tree.dot(g, at.heading.d).astype(at.f.dtype)
    x = point(setup, at, step)
    moving = _tree.without(setup.box.blocks(x, at.heading.d), at.heading.d)
    needed = jax.tree.map(
        lambda d, g, free: jnp.where(d == 0, free, g), moving, g, setup.box.project(x, g)
    )
    return _tree.dot(needed, moving).astype(at.f.dtype)


def bend(setup: Setup, at: Iteration, step: Array) -> Bend | None:
    """What the box does to the path up to this step."""
    if setup.box is None:
        return None
    x, d, dtype = at.x, at.heading.d, at.f.dtype
    lost = _tree.subtract(d, setup.box.chord(x, d, step))
    chord_slope = at.heading.slope - _tree.dot(setup.box.project(x, at.g), lost).astype(dtype)
    return Bend(setup.box.room(x, d).astype(dtype), chord_slope)


def over_free_entries(
    setup: Setup, at: Iteration, x: Tree, g: Tree, p: StepProducts
) -> StepProducts:
    """The products of the step as it was taken, over the entries that are free at its end, x."""
    if setup.box is None:
        return p
    held, scaled = setup.box.holds(x, g), setup.precondition
    d = _tree.without(held, setup.box.chord(at.x, at.heading.d, p.step))
    h = _tree.without(held, p.h)
    pairs = (p.g, d), (h, d), (h, scaled(h)), (scaled.scale_step(d),) * 2
    gd, hd, hh, dd = (_tree.dot(*pair).astype(p.step.dtype) for pair in pairs)
    return StepProducts(p.g, h, d, Known(p.step, gd, hd, hh, dd, p.f_new, p.f_old, p.noise), scaled)


def confine(setup: Setup, x: Tree, g: Tree, p: StepProducts, proposal: Proposal) -> Proposal:
    """The proposal without the entries that are held at x, or that it would push out of the box."""
    if setup.box is None:
        return proposal
    heading = proposal.heading
    d = _tree.without(setup.box.holds(x, g), heading.d.form(p.pg, p.d, proposal.extra))
    d = _tree.without(setup.box.blocks(x, d), d)
    scaled, zero = setup.precondition.scale_step(d), jnp.zeros_like(heading.slope)
    along, square = (_tree.dot(*pair).astype(zero.dtype) for pair in ((p.g, d), (scaled, scaled)))
    along = jnp.where(jnp.isnan(heading.slope), jnp.nan, along)
    return Proposal(Heading(Blend(zero, zero, zero + 1), along, square), d, proposal.memory)
