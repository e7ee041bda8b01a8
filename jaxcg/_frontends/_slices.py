"""The compiled loop outside any transformation, where it runs for a moment at a time.

Python has its turn between two slices: for Ctrl-C, the clock, the progress bar and a callback. The
loop pauses only between iterations, so the iterates are those of one long run.
"""

import contextlib
import dataclasses
import math
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg._core import _stopping, _vectors
from jaxcg._core._state import Phase
from jaxcg._core._status import Status
from jaxcg._frontends._loop import NEVER, Loop, Run
from jaxcg._frontends._progress import Bar
from jaxcg._frontends._watching import Watcher
from jaxcg._results import Iterate
from jaxcg._xla import _cost, _programs

_SECONDS = 0.1  # Of a slice. Beginning one takes about half a millisecond.
_FIRST_WORK = 3e7  # Numbers that a CPU computes in less than that time.
_OVERHEAD = 1e4  # What an evaluation costs however small it is, as a count of numbers.
_PASSES = 4  # That the solver makes over all that it holds, for each evaluation.
_FEWEST = 2  # Evaluations: the first of the call, and a search, so that each call advances.
_FASTEST_GROWTH = 8  # Of one slice over the last, whose evaluations may have been unusually quick.
# Where the cost of an evaluation may depend on x, the last slice does not tell how long the next
# will take. It then has at most so many evaluations, or one iteration if there is a time limit.
_MOST_IF_COST_VARIES = 32
_GO_ON = -1  # In place of a status to stop with.


def run_in_slices(
    loop: Loop, run: Run, watcher: Watcher, progress: bool, unpack: Callable[[Iterate], Iterate]
) -> Run:
    """Run to the end, or until the watcher asks for it."""
    is_alone = all(leaf.is_fully_addressable for leaf in jax.tree.leaves(run))
    if watcher.maxtime is not None and not is_alone:
        raise ValueError("maxtime cannot stop several processes together. Use maxiter or maxfev.")
    program = _programs.compiled(minimize_a_slice, None, loop, run, donates=1)

    def advance(run: Run, pause: float) -> tuple[Run, Iterate | None]:
        until: Any = np.int32(min(pause, NEVER))
        with _programs.quietly():
            stop = np.int32(watcher.stop or _GO_ON)
            return program(dataclasses.replace(loop, pause=until), run, stop)

    count, most = _first_count(loop, run), math.inf
    if _cost.may_vary(loop.objective.body.jaxpr):
        most = _MOST_IF_COST_VARIES if watcher.maxtime is None else 1
        count = min(count, most)
    if watcher.maxtime is not None:  # An empty slice compiles the program before the clock starts.
        run, count = advance(run, 0)[0], _FEWEST
    first, limit, nfev = int(loop.first), int(loop.setup.limits.nit), int(run.state.iterate.nfev)
    watcher.begin()
    with contextlib.closing(Bar()) as bar:
        while True:
            began, before, has_asked = time.perf_counter(), nfev, watcher.stop is not None
            run, shown = advance(run, nfev + (1 if has_asked else count))
            nfev, is_done = int(run.state.iterate.nfev), int(run.state.phase) == Phase.DONE
            rate = (nfev - before) / (time.perf_counter() - began)
            if progress:
                done = int(run.state.iterate.nit) - first
                bar.show(done, limit - first, *run.state.report[:2])
            if shown is not None and int(shown.nit) > int(run.reported):  # type: ignore[arg-type]
                watcher.show(unpack(shown))
            # A callback's wish takes the place of a limit that was reached with the same step.
            if is_done and (has_asked or watcher.stop != Status.CALLBACK):
                return run
            watcher.look_at_clock()
            if is_alone:  # Several processes must pause together, so they ask no clock.
                seconds = min(_SECONDS, watcher.seconds_left)
                count = max(min(rate * seconds, _FASTEST_GROWTH * count, most), 1)
            else:
                count = min(2 * count, _FASTEST_GROWTH * _first_count(loop, run))


def _first_count(loop: Loop, run: Run) -> float:
    """The evaluations of the first slice. Most small solves end within it."""
    work = _cost.estimate(loop.objective.body.jaxpr, unknown=_FIRST_WORK)
    held = _vectors.size((run.state, run.latest))
    return max(_FIRST_WORK / (work + _OVERHEAD + _PASSES * held), _FEWEST)


def minimize_a_slice(_: None, loop: Loop, run: Run, stop: Array) -> tuple[Run, Iterate | None]:
    """The compiled program. It also returns a copy of what the callback is to see."""
    run = loop.as_reported(run)._replace(state=_stopping.wind_up(run.state, stop != _GO_ON, stop))
    run = loop.solve(run, is_first=(run.state.iterate.nfev == 0) & (loop.pause > 0))
    if run.reported is None:
        return run, None
    shown = loop.shown(run)
    shown = shown._replace(nit=jnp.where(loop.is_unreported(run), shown.nit, run.reported))
    return run, jax.tree.map(jnp.copy, shown)
