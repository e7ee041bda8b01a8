"""The record of a solve, one row of scalars an iteration."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg import _checks, _plotting

MAX_LENGTH = 10_000_000


class History(NamedTuple):
    """Arrays of length `maxiter + 1`: entry 0 is the start of the call and entry k its k-th step.

    Entries after the last step hold NaN, or 0 and False.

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


def check_length(maxiter: Any) -> int:
    """The length of the arrays, which must be known before compiling."""
    if _checks.is_traced(maxiter):
        raise TypeError("history=True needs a maxiter that is not traced: it sets an array size.")
    if maxiter > MAX_LENGTH:
        raise ValueError(
            f"history=True holds at most {MAX_LENGTH} iterations, but maxiter is {maxiter}. "
            "Lower maxiter and go on with state=res.state."
        )
    return int(maxiter) + 1


def empty(length: int, dtype: jnp.dtype) -> History:
    """A history with nothing in it."""
    blank = jnp.full(length, jnp.nan, dtype)
    return History(blank, blank, blank, jnp.zeros(length, jnp.int32), jnp.zeros(length, bool))


def record(history: History, index: Array, row: History) -> History:
    """Write one row."""
    return jax.tree.map(lambda old, new: old.at[index].set(new.astype(old.dtype)), history, row)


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
