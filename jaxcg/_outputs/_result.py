"""What `minimize` hands back, and what a callback sees."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxcg._base import _checks
from jaxcg._inputs._objective import Evaluation
from jaxcg._outputs import _checkpoint, _history
from jaxcg._outputs._history import History
from jaxcg._solver._records import State
from jaxcg._solver._status import FLAT, MESSAGES, Status
from jaxcg._vectors._tree import Tree


class Iterate(NamedTuple):
    """What a callback is given after each iteration: true evaluations, named as in `Result`."""

    x: Tree
    fun: Array
    jac: Tree
    aux: Tree
    nit: Array
    nfev: Array


class Outputs(NamedTuple):
    """What a solve is to show and to keep."""

    label: str  # Of the method, in the stored state.
    history: _history.Plan | None
    progress: bool


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Result:
    """The outcome of `minimize`. It is a pytree, so it passes through `jit`, `vmap` and `scan`.

    Attributes:
        x: The last point. From a finite start it is finite and, to within rounding, no worse.
        fun: The objective, evaluated at `x`.
        jac: Its gradient, evaluated at `x`, as `jax.grad` would give it.
        nit: Iterations, those before a resumed `state` included.
        nfev: Evaluations of the objective, counted in the same way.
        status: An integer that compares with `Status`.
        aux: With `has_aux=True`, what the objective returned at `x` beside its value.
        history: With `history=True`, a `History`.
        state: Nested dicts of arrays. Pass it as `state=` to go on, or store it.
        flat: Whether the check that ended the solve found f flat along some direction, to this
            precision. `x` is then not determined. With a tolerance there is no check.
        nhev: Products with the Hessian by autodiff, in this call. Those by differences are
            evaluations, and count in `nfev`.
    """

    x: Tree
    fun: Array
    jac: Tree
    nit: Array
    nfev: Array
    status: Array
    aux: Tree
    history: History | None = field(repr=False)
    state: dict[str, Any] = field(repr=False)
    # Earlier pickles have neither, and read these.
    flat: Any = False
    nhev: Any = 0

    @property
    def success(self) -> Array:
        """Whether `jac` passes the test that was given or, with none, whether `x` is a minimum."""
        converged = self.status == Status.CONVERGED.value
        return converged | (self.status == Status.CONVERGED_TO_ROUNDING.value)

    @property
    def method(self) -> str:
        """What gave the directions, such as `"hz"`, `"dense-bfgs"` or `"scaled-lbfgs-40"`."""
        return next(iter(self.state["method"])).split()[0]

    @property
    def njev(self) -> Array:
        """Evaluations of the gradient, which always comes with the value."""
        return self.nfev

    @property
    def message(self) -> Any:
        """The status in words, with what to try next; for a batch, a list of such strings."""
        if _checks.is_traced(self.status):
            return "The status is not known while tracing. Return the result and read it outside."
        return np.vectorize(_message, [object])(self.status, self.flat).tolist()


def _message(code: int, is_flat: bool) -> str:
    return MESSAGES[Status(code)] + (FLAT if is_flat else "")


def _register_for_export() -> None:
    for kind in (History, Iterate):
        jax.export.register_namedtuple_serialization(kind, serialized_name=f"jaxcg.{kind.__name__}")
    jax.export.register_pytree_node_serialization(
        Result,
        serialized_name="jaxcg.Result",
        serialize_auxdata=lambda _: b"",
        deserialize_auxdata=lambda _: (),
    )


_register_for_export()


def assemble(state: State, latest: Evaluation, history: History | None, label: str) -> Result:
    """The result of a solve that is done. `label` names its method in the stored state."""
    at, stored = state.at, _checkpoint.store(state, label)
    checks: Any = state.checks
    flat, nhev = (checks.is_flat, checks.nhev) if checks else (np.False_, np.int32(0))
    value, gradient, aux = latest
    return Result(
        at.x, value, gradient, at.nit, at.nfev, state.status, aux, history, stored, flat, nhev
    )
