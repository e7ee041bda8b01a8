"""The record of a solve, one row of scalars an iteration."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg._base import _checks, _plotting
from jaxcg._solver._records import State

MAX_LENGTH = 10_000_000


class History(NamedTuple):
    """Arrays of length `maxiter + 1`: entry 0 is the start of the call and entry k its k-th step.

    Entries after the last step hold NaN (inf under `jax_debug_nans`), or 0 and False.

    Attributes:
        fun: The objective.
        grad_norm: The gradient, in the norm of the stopping test.
        step: The α in x + α d that led here.
        nfev: Evaluations so far.
        estimated: Where `fun` and `grad_norm` were interpolated and not evaluated. The last
            entry never is.
    """

    fun: Array
    grad_norm: Array
    step: Array
    nfev: Array
    estimated: Array


class Plan(NamedTuple):
    """What must be known of a history before compiling."""

    length: int
    is_debugging: bool  # Whether a NaN in it would raise an alarm.


def plan(maxiter: Any) -> Plan:
    """The plan for a call with this limit."""
    if _checks.is_traced(maxiter):
        raise TypeError("history=True needs a maxiter that is not traced: it sets an array size.")
    if maxiter > MAX_LENGTH:
        raise ValueError(
            f"history=True holds at most {MAX_LENGTH} iterations, but maxiter is {maxiter}. "
            "Lower maxiter and go on with state=res.state."
        )
    return Plan(int(maxiter) + 1, jax.config.jax_debug_nans)  # type: ignore[attr-defined]


def empty(planned: Plan | None, dtype: jnp.dtype, library: Any = jnp) -> History | None:
    """A history with nothing in it, in JAX's arrays or NumPy's."""
    if planned is None:
        return None
    length, blank = planned.length, np.inf if planned.is_debugging else np.nan
    floats = (library.full(length, blank, dtype) for _ in range(3))
    return History._make((*floats, library.zeros(length, np.int32), library.zeros(length, bool)))


def _row(history: History, state: State, index: Array, library: Any) -> History:
    at, reading = state.at, state.reading
    # A search that failed took no step, and leaves the one that led here.
    earlier = library.nan_to_num(history.step[index], posinf=0)
    step = library.where(at.last_step > 0, at.last_step, earlier)
    return History(reading.value, reading.norm, step, at.nfev, at.interpolated & ~reading.is_latest)


def record(history: History, state: State, first: Array) -> History:
    """The history with the state's iterate in it. `first` is the iteration that row 0 holds."""
    index = state.at.nit - first
    row = _row(history, state, index, jnp)
    return jax.tree.map(lambda old, new: old.at[index].set(new.astype(old.dtype)), history, row)


def write(history: Any, state: State, first: int) -> None:
    """`record`, in place, for NumPy's arrays."""
    index = state.at.nit - first
    for column, entry in zip(history, _row(history, state, index, np), strict=True):
        column[index] = entry


def plot_convergence(results: Any, ax: Any = None) -> Any:
    """Plot the gradient norm against evaluations. Needs the `plot` extra.

    Args:
        results: A result of `minimize(..., history=True)`, or a dict of them by label.
        ax: The Matplotlib axes to draw on; by default, those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> res = jaxcg.minimize(lambda x: jnp.sum(jnp.cosh(x)), jnp.arange(4.0), history=True)
        >>> jaxcg.plot_convergence({"default": res}).get_yscale()
        'log'
    """
    labelled = results if isinstance(results, dict) else {None: results}
    for result in labelled.values():
        if result.history is None:
            raise ValueError("This result has no history. Solve with history=True.")
        if result.history.fun.ndim != 1:
            raise ValueError("Plot one solve of a batch: jax.tree.map(lambda a: a[0], res).")
    ax = _plotting.axes(ax)
    lines = []
    for number, result in enumerate(labelled.values()):
        nfev, norm = np.asarray(result.history.nfev), np.asarray(result.history.grad_norm)
        lines += ax.semilogy(nfev[nfev > 0], norm[nfev > 0], **_plotting.line_style(number))
    ax.set(xlabel="evaluations", ylabel="gradient norm")
    if isinstance(results, dict):
        _plotting.legend(ax, lines, results)
    return ax
