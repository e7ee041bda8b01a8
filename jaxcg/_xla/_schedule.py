"""How the trips of the compiled loop are nested, to suit where it runs. The iterates are the same.

A GPU, and a batch anywhere, gets one loop whose every trip is a whole `advance`. A single solve on
a CPU gets a loop for each part, to skip vector work that is not due: without that,
`benchmarks.peers` takes 1.5 to 2.5 times as long. In every schedule the objective stands once.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxcg._core import _advance
from jaxcg._core._state import Phase, State
from jaxcg._hessian import _check
from jaxcg._xla import _kernels
from jaxcg._xla._kernels import fused

# These stand for the classes of `_frontends._loop`, which this folder does not import.
Loop = Any
Run = Any


class Parts(NamedTuple):
    """The two parts of `advance`, each traced once for all objectives."""

    observe: Callable[..., State]
    conclude: Callable[..., State]


_PLAIN = Parts(jax.jit(_advance.observe), jax.jit(_advance.conclude))
FUSED = Parts(fused(_advance.observe), fused(_advance.conclude))
advance = fused(_advance.advance)
_fused_step = functools.cache(fused)

# `when(is_due, act, carry)` acts once if that is due. Acting makes it no longer so.
When = Callable[[Callable[[Any], Array], Callable[[Any], Any], Any], Any]


def _by_branch(is_due: Callable[[Any], Array], act: Callable[[Any], Any], carry: Any) -> Any:
    return lax.cond(is_due(carry), act, lambda carry: carry, carry)


# A CPU updates a loop's carry in place, where it copies a branch's. Under `vmap` the loop runs only
# if some lane is due, where both sides of a branch always would.
_by_loop: When = lax.while_loop


def solve(loop: Loop, run: Run) -> Run:
    """Make trips until the solve is done or paused."""
    # `custom_vmap` would hide the caller's named axes, and cannot take references.
    if loop.objective.has_effects and loop.callback is None:
        return _flat(_by_loop, loop, run)
    return _scheduled(loop, run)


@custom_vmap
def _scheduled(loop: Loop, run: Run) -> Run:
    if loop.callback is not None:  # Its effects must not happen at every trial.
        return _nested(FUSED, loop, run)
    is_small = _kernels.xla_makes_one_kernel(
        loop.objective.body.jaxpr, loop, run._replace(check=None)
    )
    on_cpu = functools.partial(_nested, _PLAIN if is_small else FUSED)
    return lax.platform_dependent(
        loop, run, cpu=on_cpu, default=functools.partial(_flat, _by_branch)
    )


def _try_point(parts: Parts, loop: Loop, run: Run) -> Run:
    run, value = loop.evaluate(run)
    return run._replace(state=parts.observe(loop.setup, run.state, value, run.latest.grad))


def _conclude(parts: Parts, loop: Loop, run: Run) -> Run:
    return loop.watch(run, parts.conclude(loop.setup, run.state, run.latest.grad))


def _act_on_check(when: When, loop: Loop, run: Run) -> Run:
    """Take the steps of the check that are due."""
    if loop.plan is None:
        return run
    fixed, gradient = (loop.plan, loop.setup), run.latest.grad

    def take_steps(carry: Any) -> Any:
        for step, act in _check.steps(fixed[0]):
            act = functools.partial(_take, _fused_step(act), fixed, gradient)
            carry = when(functools.partial(_check.is_due, step), act, carry)
        return carry

    state, check = when(
        lambda carry: carry[0].is_in(Phase.CHECK), take_steps, (run.state, run.check)
    )
    return loop.record(run._replace(state=state, check=check))


def _take(act: Callable[..., Any], fixed: Any, gradient: Any, carry: Any) -> Any:
    return act(fixed, carry, gradient)


def _flat(when: When, loop: Loop, run: Run) -> Run:
    def trip(run: Run) -> Run:
        return _act_on_check(when, loop, _conclude(FUSED, loop, _try_point(FUSED, loop, run)))

    return lax.while_loop(loop.goes_on, trip, run)


def _nested(parts: Parts, loop: Loop, run: Run) -> Run:
    def iteration(run: Run) -> Run:
        try_point = functools.partial(_try_point, parts, loop)
        run = lax.while_loop(lambda r: r.state.is_searching, try_point, run)
        conclude = functools.partial(_conclude, parts, loop)
        if loop.plan is None:
            return conclude(run)
        # A probe leaves nothing to conclude.
        return _by_loop(lambda r: r.state.search.has_ended & r.state.is_descending, conclude, run)

    def descend(run: Run) -> Run:
        return lax.while_loop(
            lambda r: loop.goes_on(r) & ~r.state.is_in(Phase.CHECK), iteration, run
        )

    def descend_and_check(run: Run) -> Run:
        return _act_on_check(
            _by_loop, loop, descend(run._replace(check=None))._replace(check=run.check)
        )

    return (
        descend(run) if loop.plan is None else lax.while_loop(loop.goes_on, descend_and_check, run)
    )


@_scheduled.def_vmap
def _batched(size: int, is_batched: list[Any], loop: Loop, run: Run) -> tuple[Run, Any]:
    """A lane that is done stays as it is, so the loop needs no select over its whole carry."""
    axes, run_axes = jax.tree.map(lambda flag: 0 if flag else None, is_batched)
    all_batched, kind = jax.tree.map(lambda _: True, run), type(loop)
    if loop.callback is not None:
        return jax.vmap(functools.partial(_nested, FUSED), (axes, run_axes))(loop, run), all_batched

    def trip(run: Run) -> Run:
        run, value = jax.vmap(kind.evaluate, (axes, 0))(loop, run)
        seen = _kernels.apart(value), run.latest.grad
        state = jax.vmap(advance, (axes.setup, 0, 0, 0))(loop.setup, run.state, *seen)
        run = jax.vmap(kind.watch, (axes, 0, 0))(loop, run, state)
        return jax.vmap(functools.partial(_act_on_check, _by_loop), (axes, 0))(loop, run)

    run = jax.vmap(lambda run: run, (run_axes,), axis_size=size)(run)
    return lax.while_loop(lambda run: jnp.any(run.state.is_running), trip, run), all_batched
