"""From one iterate to the next: move, turn to a new direction, or restart.

These functions work on scalars. They leave x and g to the caller, and name d by a `Blend`.
"""

import jax.numpy as jnp
from jax import Array

from jaxcg._core import _interpolation, _noise, _vectors
from jaxcg._core._bracket import Line, Point
from jaxcg._core._first_step import FIRST_STEPS, Opening, Past
from jaxcg._core._products import Known, StepProducts, finite_or
from jaxcg._core._state import Iteration, Search, Setup
from jaxcg._core._status import RETRY, RUNNING, Status
from jaxcg._core._vectors import Tree
from jaxcg.directions import Direction, Heading, steepest


def blank(direction: Direction, x: Tree, dtype: jnp.dtype) -> Iteration:
    """An iterate at x that has yet to be evaluated. Scalars have this dtype."""
    zero, count, zeros = jnp.zeros((), dtype), jnp.int32(0), _vectors.zeros_like(x)
    return Iteration(
        x=x,
        f=zero,
        g=zeros,
        gg=zero,
        heading=Heading(zeros, zero, zero),
        first_step=zero,
        memory=direction.empty_memory(x, dtype),
        age=count,
        last_step=zero,
        interpolated=jnp.bool_(False),
        quadratic_run=count,
        health=_noise.begin(zero, zero, count),
        nit=count,
        nfev=count,
        status=jnp.int32(RETRY),
    )


def products(setup: Setup, at: Iteration, line: Line, end: Point, x: Tree, g: Tree) -> StepProducts:
    """The products of the step to `end`, which is the point x with the gradient g."""
    known = Known(
        step=end.step,
        gd=end.slope,
        hd=at.heading.slope,
        hh=at.gg,
        dd=at.heading.square,
        f_new=end.value,
        f_old=at.f,
        noise=line.noise,
    )
    return setup.space.products(at.ray, x, g, known, setup.precondition.at(x))


def turn(
    setup: Setup, at: Iteration, line: Line, search: Search, p: StepProducts
) -> tuple[Iteration, Tree]:
    """The iterate after a search has ended, and the extra vector of its next direction.

    Of `at`, only x and g are those at the end of the step.
    """
    run = _interpolation.count(at.quadratic_run, line, search.best, p)
    due = setup.method.restart.is_due(p, at.age + 1, run)
    proposal = setup.direction.propose(p, at.memory, due)
    proposed, extra, memory = setup.space.confine(p, at.g, proposal)
    refused = ~setup.method.restart.allows(proposed, p)
    heading = _vectors.where(refused, steepest(p.gg), proposed)

    searched = jnp.where(search.accepted_step > 0, search.accepted_step, p.step)
    past = Past(first=at.first_step, accepted=searched, restarted=due | (at.nit == 0))
    first_step = FIRST_STEPS[setup.method.first_step].following(p, past, heading)
    usable = (heading.slope < 0) & (first_step > 0) & jnp.isfinite(heading.slope * first_step)

    health, status = _noise.judge(setup, at.health, line, search, p.f_new, p.gg, at.nfev)
    return at._replace(
        f=p.f_new,
        gg=p.gg,
        heading=heading,
        first_step=finite_or(first_step, 1).astype(at.f.dtype),
        memory=setup.direction.forget(memory, refused),
        age=jnp.where(due | refused, 0, at.age + 1),
        last_step=p.step,
        interpolated=jnp.where(p.step > 0, search.sufficed, at.interpolated),
        quadratic_run=run,
        health=health,
        nit=jnp.where(p.step > 0, at.nit + 1, at.nit),
        status=jnp.where((status == RUNNING) & ~usable, RETRY, status),
    ), extra


def adopt(at: Iteration, seen: Point, gg: Array, resets: Array) -> Iteration:
    """Go on from an evaluation at x. With `resets`, forget what was known of the objective."""
    must_restart = resets | ((at.status == RUNNING) & ~(seen.slope < 0))
    return at._replace(
        f=seen.value,
        gg=gg,
        heading=at.heading._replace(slope=seen.slope),
        interpolated=jnp.bool_(False),
        health=_vectors.where(resets, _noise.begin(seen.value, gg, at.nfev), at.health),
        status=jnp.where(must_restart, RETRY, at.status),
    )


def restart(setup: Setup, at: Iteration, when: Array, sizes: Opening) -> Iteration:
    """Take the steepest descent, and a first trial that owes nothing to earlier steps."""
    # Where g·g overflows or underflows, the direction is scaled to a max-norm of 1, and its largest
    # entry stands in for the rest.
    info = jnp.finfo(at.gg.dtype)
    is_plain = (at.gg > info.tiny / info.eps) & (at.gg < info.max)
    is_plain |= ~(sizes.pace >= info.tiny)  # A GPU keeps smaller numbers, and 1 over them is inf.
    factor = 1 / jnp.where(is_plain, 1, sizes.pace)
    descent = factor * at.gg
    descent = jnp.where(
        is_plain | (at.gg < 0) | (descent > 0) & (descent < jnp.inf), descent, sizes.pace
    )
    heading = steepest(descent, factor)

    opening = FIRST_STEPS[setup.method.first_step].opening
    restarted = at._replace(
        heading=heading,
        first_step=finite_or(opening(sizes._replace(pace=factor * sizes.pace), heading), 1),
        age=jnp.int32(0),
        quadratic_run=jnp.minimum(at.quadratic_run, 0),
        # Only a preconditioner that is not positive definite makes this direction climb.
        status=jnp.where(descent < 0, jnp.int32(Status.LINE_SEARCH_FAILED), RUNNING),
    )
    return _vectors.where(when, restarted, at)._replace(
        memory=setup.direction.forget(at.memory, when)
    )


def start_over(at: Iteration, when: Array) -> Iteration:
    """After f proved bad at an interpolated point, stop interpolating. The caller moves x back."""
    back = at._replace(
        status=jnp.int32(RETRY),
        last_step=jnp.zeros_like(at.last_step),
        quadratic_run=jnp.int32(_interpolation.BARRED),
    )
    return _vectors.where(when, back, at)
