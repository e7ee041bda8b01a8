"""The inverse Hessian at a minimum, on the code of the check by curvature."""

import math
import warnings
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg import _validation
from jaxcg._arguments import _bounds, _objective, _python_objective, _unknowns
from jaxcg._arguments._objective import Evaluation, Objective
from jaxcg._arguments._python_objective import PythonObjective
from jaxcg._core import _vectors
from jaxcg._core._box import Box, space_of
from jaxcg._core._vectors import Tree
from jaxcg._hessian import _check, _host_check, _site, _whole
from jaxcg._hessian._check import Check
from jaxcg._hessian._site import Site
from jaxcg._xla import _programs
from jaxcg._xla._numpy import to_numpy
from jaxcg._xla._programs import Traced

MOST_UNKNOWNS = 4096  # The matrix then takes 134 MB, and its eigenvalues about ten seconds.


class Covariance(NamedTuple):
    """What `covariance` returns.

    Attributes:
        matrix: The inverse Hessian, over the unknowns in the order of `ravel_pytree`. The rows of
            one that is not determined are NaN, with inf on the diagonal.
        errors: The roots of its diagonal, shaped as x: inf for an unknown that is not determined,
            0 for one that is held on a bound, and NaN if x is no minimum. A leaf that is not an
            unknown is None.
    """

    matrix: Array
    errors: Tree


def covariance(
    fun: Callable[..., Any],
    x: Tree,
    args: Any = (),
    *,
    bounds: tuple[Tree, Tree] | None = None,
    jac: Callable[..., Tree] | Literal["forward", "2-point", "3-point"] | bool | None = None,
    has_aux: bool = False,
    jit: bool = True,
) -> Covariance:
    """The inverse Hessian of `fun` at the minimum x, and the standard errors that it gives.

    They are those of the estimates if `fun` is a negative log-likelihood. For χ², multiply the
    matrix by 2. The arguments are those of `minimize`, with up to 4096 real unknowns. It works
    under `jit` and `vmap`, and has no derivatives.

    Examples:
        >>> def surprise(x):
        ...     return jnp.sum(((x - 1) / jnp.array([0.5, 3.0])) ** 2) / 2
        >>> print(jaxcg.covariance(surprise, [1.0, 1.0]).errors.round(3))
        [0.5 3. ]
    """
    _validation.function("fun", fun)
    with _unknowns.precision(jit):
        x, held = _unknowns.split_start(x)
        _refuse_what_has_no_matrix(x)
        box = _bounds.read(bounds, x, held)
    objective = _objective.read(fun, _python_objective.read_jac(jac, jit), has_aux, args, held)
    if jit:
        closure = objective.trace(x)
        traced = _programs.capture(closure)
        arguments = traced, _check.prepare(closure, traced, x), x, box
        found = _programs.call_quietly(_compiled, None, *arguments)
    elif _validation.any_traced(x, args, box):
        raise TypeError(_python_objective.NOT_UNDER_JAX)
    else:
        with _unknowns.precision(jit, x):
            found = _on_host(objective, *jax.tree.map(to_numpy, (x, box)))
    if not _validation.any_traced(found) and any(
        np.isnan(e).any() for e in jax.tree.leaves(found.errors)
    ):
        warnings.warn(
            "The Hessian is not finite at x, or f curves down there: x is no minimum, and has no "
            "covariance. Pass res.x of a solve that succeeded, with the same bounds.",
            RuntimeWarning,
            stacklevel=2,
        )
    return found


def _refuse_what_has_no_matrix(x: Tree) -> None:
    if any(map(jnp.iscomplexobj, jax.tree.leaves(x))):
        raise TypeError("covariance needs real unknowns. Pass the real and imaginary parts apart.")
    if (size := _vectors.size(x)) > MOST_UNKNOWNS:
        raise ValueError(
            f"covariance takes at most {MOST_UNKNOWNS} unknowns, and x has {size}: the matrix "
            f"would take {size**2 * _vectors.real_dtype(x).itemsize / 1e9:.2g} GB."
        )


def _compiled(_: None, objective: Traced, check: Check, x: Tree, box: Box | None) -> Covariance:
    x = x if box is None else box.clip(x)
    site = _site_at(x, objective(x), box)

    def rows_at(site: Site) -> Array:
        times = _check.product(objective, check.exact, site, check.plan.gradient_error)
        return _check.rows_of(times, site)

    if check.exact is None:
        site = _refined(site, rows_at(site))
    return _inverted(check.plan, site, rows_at(site))


def _on_host(given: Objective, x: Tree, box: Box | None) -> Covariance:
    objective = PythonObjective(given, box)
    x = x if box is None else jax.tree.map(np.clip, x, box.lower, box.upper)
    seen = objective(x)
    site = jax.tree.map(to_numpy, _site_at(x, seen, box))
    plan = _check.plan(
        x, math.inf, True, objective.gradient_error(_vectors.epsilon((x, seen.value)))
    )
    rows = _host_check.rows_of(objective, site, plan)
    with _programs.quietly():
        site = jax.tree.map(to_numpy, _refined(site, rows))
    rows = _host_check.rows_of(objective, site, plan)
    return jax.tree.map(to_numpy, _programs.call_quietly(_inverted, plan, site, rows))


def _site_at(x: Tree, seen: Evaluation, box: Box | None) -> Site:
    value = jnp.asarray(seen.value, _vectors.real_dtype((x, seen.value)))
    return Site(x, value, seen.grad, _site.magnitudes(x, x), space_of(box))


def _refined(site: Site, rows: Any) -> Site:
    """Better sizes for differences. An unknown that is near 0 by chance gets its own error."""
    x, sizes = abs(_vectors.flatten(site.x)), _vectors.flatten(site.sizes)
    error = 1 / jnp.sqrt(abs(jnp.diagonal(rows)))
    # With no curvature seen, the step may have been lost in rounding.
    sizes = jnp.where(error < jnp.inf, jnp.clip(error, x, jnp.maximum(x, 1)), jnp.maximum(sizes, 1))
    return site._replace(sizes=_vectors.unflatten(sizes, site.sizes))


def _inverted(plan: _check.Plan, site: Site, rows: Array) -> Covariance:
    found = _whole.spectrum(site, rows, plan.accuracy)
    is_null = found.values <= found.resolution
    squares = found.directions * found.directions
    weights = jnp.where(is_null, 0, 1 / found.values)
    highest = lax.Precision.HIGHEST
    matrix = jnp.matmul(found.directions.T * weights[None, :], found.directions, precision=highest)
    matrix = (matrix + matrix.T) / 2

    # Even at the most curvature that it could have, a null direction would outweigh all the others.
    unresolved = jnp.matmul(is_null / found.resolution, squares, precision=highest)
    is_loose = unresolved > jnp.diagonal(matrix)
    matrix = jnp.where(is_loose[:, None] | is_loose[None, :], jnp.nan, matrix)
    matrix = jnp.where(jnp.diag(is_loose), jnp.inf, matrix)
    is_minimum = found.is_finite & jnp.isfinite(site.f) & (found.values[0] >= -found.resolution)
    matrix = jnp.where(is_minimum, matrix, jnp.nan)
    return Covariance(matrix, _vectors.unflatten(jnp.sqrt(jnp.diagonal(matrix)), site.x))
