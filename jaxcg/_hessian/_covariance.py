"""The inverse Hessian at a minimum, and the standard errors that it gives.

The Hessian is formed twice: at x, and a Newton step further. As in a derivative, curvature that is
lost in rounding or that drifts between the two is not resolved. See `_system`.
"""

import warnings
from collections.abc import Callable
from functools import partial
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
from jaxcg._core._status import first_that_holds
from jaxcg._core._vectors import FEW_ROUNDINGS, Tree
from jaxcg._hessian import _autodiff, _dense, _differences, _scaling, _system
from jaxcg._hessian._dense import times
from jaxcg._hessian._differences import Point, Scheme, Vector
from jaxcg._hessian._scaling import Spectrum, from_row, to_row
from jaxcg._xla import _programs
from jaxcg._xla._jaxprs import Closure
from jaxcg._xla._numpy import to_numpy
from jaxcg._xla._programs import Traced

MOST_UNKNOWNS = 4096  # The matrix then takes 134 MB, and its eigenvalues about ten seconds.
_ONE_STANDARD_ERROR = 0.5  # From the minimum, in a negative log-likelihood.
# A squared share s of a flat direction adds s / λ to a variance of at least 1, and λ may be far
# below the error of the eigenvalues. So this part of that error counts already.
_LEAST_SHARE = 0.003
# Rounding mostly moves an eigenvalue by up to an eighth of its error bound. At this multiple of the
# bound, that leaves a standard error within about 3%.
_CLEAR = 2
_LARGEST_RESOLUTION = 1e-3  # A squared share above this always counts, however much H drifts.

_NOT_FINITE, _NOT_STATIONARY, _SADDLE = range(1, 4)
_CAUSES = {
    _NOT_FINITE: "f or its derivatives are not finite there",
    _NOT_STATIONARY: "f is least more than a standard error away",
    _SADDLE: "f curves down there",
}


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

    An unknown is not determined if it shares in a direction whose curvature cannot be resolved. x
    is no minimum if f curves down there, or if a Newton step would lower f by more than 1/2, which
    is one standard error. Outside `jit` and `vmap`, a warning then says which.

    Examples:
        >>> def misfit(x):
        ...     return jnp.sum(((x - 1) / jnp.array([0.5, 3.0])) ** 2) / 2
        >>> print(jaxcg.covariance(misfit, [1.0, 1.0]).errors.round(3))
        [0.5 3. ]
    """
    _validation.function("fun", fun)
    with _unknowns.precision(jit):
        x, skeleton = _unknowns.split_start(x)
        _refuse_what_has_no_matrix(x)
        box = _bounds.read(bounds, x, skeleton)
    objective = _objective.read(fun, _python_objective.read_jac(jac, jit), has_aux, args, skeleton)
    if jit:
        found, cause = _by_jax(objective.trace(x), x, box)
    elif _validation.any_traced(x, args, box):
        raise TypeError(_python_objective.NOT_UNDER_JAX)
    else:
        with _unknowns.precision(jit, x):
            found, cause = _on_host(objective, *jax.tree.map(to_numpy, (x, box)))
    if not _validation.is_traced(cause) and cause:
        warnings.warn(
            f"x is no minimum, and has no covariance: {_CAUSES[int(cause)]}. Pass res.x of a solve "
            "that succeeded, with the same bounds.",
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


class _Hessians(NamedTuple):
    """The Hessian at x, and how it changes over a Newton step."""

    rows: Vector
    found: Spectrum
    change: Vector


def _point(x: Tree, seen: Evaluation, box: Box | None) -> Point:
    ones = _scaling.ones(x)
    is_free = to_row(space_of(box).free(x, seen.grad, ones)) != 0
    sides = jax.tree.map(lambda side: jax.tree.map(lambda _: side, x), (-jnp.inf, jnp.inf))
    lower, upper = (to_row(jax.tree.map(jnp.multiply, ones, side)) for side in (box or sides)[:2])
    gradient = jnp.where(is_free, to_row(seen.grad), 0)
    return Point(to_row(x), seen.value, gradient, is_free, lower, upper)


def _spectrum(accuracy: float, point: Point, rows: Array) -> tuple[Spectrum, Array]:
    """The spectrum, and where the Newton step leads."""
    found = _scaling.spectrum(rows, point.x, lambda v: jnp.where(point.is_free, v, 0), accuracy)
    nearer = _system.beside(point.x, _dense.newton_step(found, point.gradient))
    return found, jnp.where(point.is_free, jnp.clip(nearer, point.lower, point.upper), point.x)


def _inverted(
    how: tuple[float, bool], x: Tree, point: Point, hessians: _Hessians
) -> tuple[Covariance, Array]:
    """The covariance, and the cause if there is none."""
    (eps, by_differences), found = how, hessians.found
    drift = _dense.drift(found, hessians.change)
    # The second differences had longer steps, so their change also holds the error of the first.
    shifts = jnp.maximum(drift.of_values, by_differences * drift.of_products)
    is_flat = abs(found.values) <= jnp.maximum(_CLEAR * found.error, shifts / _system.MOST_DRIFT)
    weights = jnp.where(is_flat, 0, 1 / found.values)
    matrix = times(found.directions.T * weights[None, :], found.directions)
    matrix = (matrix + matrix.T) / 2

    # An unknown shares in the flat directions if its part of them is more than their own error.
    shares = times(is_flat.astype(weights.dtype), found.vectors**2)
    turned = jnp.sum(jnp.where(is_flat, FEW_ROUNDINGS * drift.of_vectors, 0) ** 2)
    resolution = jnp.minimum(_LEAST_SHARE * found.error + turned, _LARGEST_RESOLUTION)
    is_loose = point.is_free & (shares > resolution)
    matrix = jnp.where(is_loose[:, None] | is_loose[None, :], jnp.nan, matrix)
    matrix = jnp.where(jnp.diag(is_loose), jnp.inf, matrix)

    # What a Newton step would gain, beyond what the rounding of x accounts for.
    rounding = (
        FEW_ROUNDINGS**3 * eps * _vectors.norm(jnp.where(point.is_free, point.x, 0) * found.units)
    )
    slopes = jnp.maximum(abs(times(found.directions, point.gradient)) - rounding, 0)
    gain = jnp.sum(slopes * (slopes / jnp.maximum(abs(found.values), found.error))) / 2
    is_finite = found.is_finite & jnp.isfinite(point.value) & jnp.isfinite(point.gradient).all()
    cause = first_that_holds(
        (~is_finite, _NOT_FINITE),
        (jnp.any(~is_flat & (found.values < 0)), _SADDLE),
        (gain > _ONE_STANDARD_ERROR + eps**0.5 * abs(point.value), _NOT_STATIONARY),
        otherwise=0,
    )
    matrix = jnp.where(cause == 0, matrix, jnp.nan)
    return Covariance(matrix, from_row(jnp.sqrt(jnp.diagonal(matrix)), x)), cause


# Objectives that JAX can trace.


def _by_jax(closure: Closure, x: Tree, box: Box | None) -> tuple[Covariance, Array]:
    """By autodiff, unless that fails or is wrong, as where `stop_gradient` hides curvature."""
    objective, product = _programs.capture(closure), _autodiff.captured_product(closure)
    by_differences = partial(_programs.call_quietly, _by_differences, None, objective, x, box)
    if product is None:
        return by_differences()
    found, is_wrong = _programs.call_quietly(_by_autodiff, None, objective, product, x, box)
    if not _validation.is_traced(is_wrong):
        return by_differences() if is_wrong else found
    # Under `vmap` a branch would always run both sides. This loop runs only if some lane needs it.
    return lax.while_loop(
        lambda now: now[1], lambda _: (by_differences(), jnp.bool_(False)), (found, is_wrong)
    )[0]


def _evaluated(
    objective: Traced, x: Tree, box: Box | None
) -> tuple[Point, Callable[[Array], Array], float]:
    """The point, the gradient as a function of a flat vector, and the rounding."""
    x = space_of(box).nearest(x)
    seen = objective(x)

    def gradient(row: Array) -> Array:
        return to_row(objective(from_row(row, x)).grad)

    return _point(x, seen, box), gradient, _vectors.epsilon((x, seen.value))


def _formed_twice(
    rows_at: Callable[[Array, Array], Array], point: Point, accuracy: float
) -> _Hessians:
    """Call `rows_at(x, turn)` in a loop of two turns, so that it is compiled once."""

    def form(turn: Array, now: tuple[Array, _Hessians]) -> tuple[Array, _Hessians]:
        (x, kept), rows = now, rows_at(now[0], turn)
        found, x = lax.cond(
            turn == 0, partial(_spectrum, accuracy, point), lambda _: (kept.found, x), rows
        )
        return x, _Hessians(jnp.where(turn == 0, rows, kept.rows), found, rows - kept.rows)

    blank = _dense.blank_spectrum(point.x)
    return lax.fori_loop(0, 2, form, (point.x, _Hessians(blank.vectors, blank, blank.vectors)))[1]


def _by_autodiff(
    _: None, objective: Traced, product: Traced, x: Tree, box: Box | None
) -> tuple[tuple[Covariance, Array], Array]:
    """The result, and whether a difference of gradients contradicts it."""
    point, gradient, eps = _evaluated(objective, x, box)

    def rows_at(row: Array, _: Array) -> Array:
        return _differences.over_free(point, _dense.rows_of(partial(product, from_row(row, x)), x))

    hessians = _formed_twice(rows_at, point, eps)
    found = hessians.found
    curvatures = jnp.where(abs(found.values) > found.error, abs(found.values), 1)
    basis = found.directions / jnp.sqrt(curvatures)[:, None]
    step = times(_scaling.probe(point.x, _scaling.ones(point.x), 0), basis)
    is_wrong = _differences.contradicts(gradient, point, hessians.rows, basis, step, eps)
    return _inverted((eps, False), x, point, hessians), is_wrong


def _by_differences(
    _: None, objective: Traced, x: Tree, box: Box | None
) -> tuple[Covariance, Array]:
    point, gradient, eps = _evaluated(objective, x, box)
    scheme = Scheme(1, eps)

    def rows(at: Point, steps: Array) -> Array:
        ahead, behind = (to_row(from_row(side, x)) for side in _differences.straddle(at, steps))
        return _differences.rows_from_gradients(gradient, at, ahead, behind)

    def rows_at(row: Array, turn: Array) -> Array:
        return rows(point._replace(x=row), jnp.where(turn == 0, steps, 2 * steps))

    steps = _differences.find_steps(lambda steps: jnp.diagonal(rows(point, steps)), point, scheme)
    return _inverted((eps, True), x, point, _formed_twice(rows_at, point, scheme.accuracy))


# Objectives in plain Python.


def _on_host(given: Objective, x: Tree, box: Box | None) -> tuple[Covariance, Any]:
    def run(function: Callable[..., Any], static: Any, *arguments: Any) -> Any:
        return jax.tree.map(to_numpy, _programs.call_quietly(function, static, *arguments))

    objective, leaves = PythonObjective(given, box), jax.tree.leaves(x)
    x = x if box is None else jax.tree.map(np.clip, x, box.lower, box.upper)
    seen = objective(x)._replace(aux=None)
    point = run(_point_on_host, None, x, seen, box)
    has_gradient = given.jac is True or callable(given.jac)
    scheme = Scheme(1 if has_gradient else 2, _vectors.epsilon((x, seen.value)))

    def unflattened(row: np.ndarray) -> list[np.ndarray]:
        parts = np.split(row, np.cumsum([leaf.size for leaf in leaves])[:-1])
        return [a.astype(b.dtype).reshape(b.shape) for a, b in zip(parts, leaves, strict=True)]

    def flattened(tree: Tree) -> np.ndarray:
        return np.concatenate([np.ravel(a) for a in jax.tree.leaves(tree)], dtype=point.x.dtype)

    def gradient(row: np.ndarray) -> np.ndarray:
        return flattened(objective(_vectors.structure(x).unflatten(unflattened(row))).grad)

    def value(row: np.ndarray) -> float:
        return np.asarray(given.value(unflattened(row))).item()

    def formed(
        at: Point, steps: np.ndarray, is_whole: bool = True
    ) -> tuple[np.ndarray, np.ndarray]:
        """The rows and the gradient, with steps as they are after rounding."""
        ahead, behind = (flattened(unflattened(side)) for side in _differences.straddle(at, steps))
        if has_gradient:
            return _differences.rows_from_gradients(gradient, at, ahead, behind), at.gradient
        between = flattened(unflattened(np.clip(at.x, at.lower + steps, at.upper - steps)))
        return _differences.from_values(value, at, (ahead, between, behind), is_whole)

    steps = _differences.find_steps(
        lambda h: np.diagonal(formed(point, h, False)[0]), point, scheme
    )
    rows, slopes = formed(point, steps)
    point = point._replace(gradient=slopes)
    found, nearer = run(_spectrum, scheme.accuracy, point, rows)
    change = np.zeros_like(rows)
    # Far from a minimum the step may leave the domain of f, and no second Hessian is needed.
    result, cause = run(_inverted, (scheme.eps, True), x, point, _Hessians(rows, found, change))
    if cause in (_NOT_FINITE, _NOT_STATIONARY):
        return result, cause
    there = point._replace(x=nearer, value=point.value if has_gradient else value(nearer))
    change = formed(there, 2 * steps)[0] - rows
    return run(_inverted, (scheme.eps, True), x, point, _Hessians(rows, found, change))


def _point_on_host(_: None, x: Tree, seen: Evaluation, box: Box | None) -> Point:
    return _point(x, seen, box)
