"""A warning for a solve that could not start, because f does not answer to x."""

import dataclasses
import warnings

import jax
import numpy as np

from jaxcg._base import _checks
from jaxcg._curvature import _site
from jaxcg._inputs._objective import Objective
from jaxcg._inputs._options import Options
from jaxcg._outputs._result import Result
from jaxcg._solver._search import REACH


def warn(result: Result, objective: Objective, options: Options) -> Result:
    """The result, after up to two more evaluations if it is flat at its start, and has no slope."""
    if not options.ends_by_curvature or options.manifold or _checks.any_traced(result):
        return result
    is_suspect = result.flat and result.nit == 0 and result.nfev + 2 <= options.maxfev
    if not is_suspect or any(leaf.any() for leaf in jax.tree.leaves(result.jac)):
        return result
    sizes = _site.magnitudes(result.x, result.x)
    for fraction in (REACH, -REACH):
        moved = jax.tree.map(lambda x, size, t=fraction: x + t * size, result.x, sizes)
        moved = moved if options.box is None else options.box.clip(moved)
        is_numpy = isinstance(result.fun, np.generic)
        value = objective.value(jax.tree.map(np.array, moved) if is_numpy else moved)
        result = dataclasses.replace(result, nfev=result.nfev + 1)
        if value != result.fun:
            return result
    warnings.warn(
        "f does not respond to x at the start, so the solve could not move. Look for rounding, "
        "a cast to integers or stop_gradient in it, or start where it is not saturated.",
        RuntimeWarning,
        stacklevel=3,
    )
    return result
