"""The solver in NumPy, for a loop in Python."""

from typing import Any

import jax
import numpy as np
from jax import Array

from jaxcg._inputs._objective import Evaluation
from jaxcg._outputs import _checkpoint
from jaxcg._solver import _advance, _stopping
from jaxcg._solver._records import Phase, State
from jaxcg._solver._setup import Setup
from jaxcg._tracing import _programs
from jaxcg._tracing._on_host import to_numpy
from jaxcg._vectors import _tree
from jaxcg._vectors._tree import Tree


class HostSolver:
    """A state, and the point that it names.

    It works on the state's leaves, since building the tree costs as much as judging a trial. So
    `state` is as it stood when the latest search ended.
    """

    state: State
    _leaves: list[Any]

    def __init__(self, setup: Setup, x0: Tree, stored: dict[str, Array] | None) -> None:
        arguments = jax.tree.map(to_numpy, (setup, x0, stored))
        begun = _programs.on_host(_checkpoint.begin, *arguments)(*arguments)
        self.setup, state = jax.tree.map(to_numpy, begun)  # Copies, which are ours to change.
        self._fixed = jax.tree.leaves(self.setup)
        self.take(state)
        self._has_ended = (
            _tree.structure(state).unflatten(range(len(self._leaves))).search.has_ended
        )
        self._point = _programs.on_host(_advance.point, self.setup, state)
        self._judge = _programs.on_host(_advance.judge, self.setup, state, state.at.f, state.at.x)
        self._conclude = _programs.on_host(_advance.conclude, self.setup, state, state.at.x)

    @property
    def point(self) -> Tree:
        """Where the objective is to be evaluated next."""
        return self._point.returns.unflatten(self._point.on_leaves(*self._fixed, *self._leaves))

    @property
    def tolerance(self) -> float:
        """The largest norm of the gradient that passes."""
        given = self.setup, self.state.reading
        return float(_programs.on_host(_stopping.tolerance, *given)(*given))

    def advance(self, seen: Evaluation) -> bool:
        """Take in the evaluation at `point`, and say whether it has ended a search."""
        gradient = [leaf.conj() for leaf in jax.tree.leaves(seen.grad)]
        value = self.state.at.f.dtype.type(seen.value)
        self._leaves = self._judge.on_leaves(*self._fixed, *self._leaves, value, *gradient)
        if not self._leaves[self._has_ended]:
            return False
        self._leaves = self._conclude.on_leaves(*self._fixed, *self._leaves, *gradient)
        self.state = self._conclude.returns.unflatten(self._leaves)
        return True

    def interrupt(self) -> None:
        """End the solve, after a look at x itself if the latest evaluation was elsewhere."""
        state = self.state
        if state.is_running and not state.reading.is_latest:
            search = state.search._replace(step=0 * state.search.step)
            self.take(state._replace(search=search, phase=to_numpy(np.int32(Phase.LOOK))))
        else:
            self.take(_programs.on_host(_advance.interrupt, state, np.True_)(state, np.True_))

    def take(self, state: State) -> None:
        """Go on from this state."""
        self.state, self._leaves = state, jax.tree.leaves(state)
