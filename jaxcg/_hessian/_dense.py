"""Solving with a Hessian that is formed, one product for each unknown, by its eigenvalues."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcg._core import _vectors
from jaxcg._core._status import first_that_holds
from jaxcg._core._vectors import Tree
from jaxcg._hessian import _scaling, _system
from jaxcg._hessian._scaling import Spectrum, from_row, to_row
from jaxcg._hessian._system import (
    MOST_CORRECTIONS,
    MOST_DRIFT,
    MOST_ERROR,
    WEAK,
    Failure,
    Linear,
    System,
)

# How far the rounding of eigenvalues was seen to exceed its nominal size, and to fall short of it.
_MOST_ROUNDING, _LEAST_ROUNDING = 2, 1 / 8


def times(a: Array, b: Array) -> Array:
    """A matrix product in full precision, which accelerators do not give unasked."""
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def rows_of(product: Linear, like: Tree) -> Array:
    """The Hessian as a matrix. The products take turns, and so need the memory of one."""
    numbers = jnp.arange(_vectors.real_size(like), dtype=jnp.int32)
    return lax.map(lambda index: to_row(product(_scaling.basis_vector(like, index))), numbers)


def blank_spectrum(row: Array) -> Spectrum:
    """Zeros for a loop to begin with, where vectors are like this row."""
    zeros = jnp.zeros_like(row)
    matrix = zeros[:, None] * zeros[None, :]
    return Spectrum(zeros, matrix, matrix, zeros, zeros[0], zeros[0] != 0)


def is_weak(found: Spectrum) -> Array:
    """Which eigenvalues are weak, or negative."""
    return found.values <= jnp.maximum(WEAK * found.values[-1], found.error)


def newton_step(found: Spectrum, gradient: Array) -> Array:
    """The step without its weak directions, along which the gradient may be mere noise."""
    lengths = jnp.where(is_weak(found), 0, times(found.directions, gradient) / found.values)
    return -times(lengths, found.directions)


class Drift(NamedTuple):
    """What a change ΔH does to each eigenvalue λ and its eigenvector v, in the scaled variables."""

    of_values: Array  # |Δλ|, to second order.
    of_vectors: Array  # The angle by which v turns towards the strong directions.
    of_products: Array  # ‖ΔH v‖.


def drift(found: Spectrum, change: Array) -> Drift:
    """The drift that this change of the rows brings. One that is not finite tells nothing."""
    change = jnp.where(jnp.isfinite(change), change, 0)
    coupling = times(times(found.directions, change), found.directions.T)
    is_own = jnp.eye(len(change), dtype=bool)
    weights = jnp.where(is_own | is_weak(found)[None, :], 0, 1 / found.values[None, :])
    shifts = jnp.diagonal(coupling) - jnp.sum(weights * coupling * coupling, 1)
    return Drift(abs(shifts), *(jnp.linalg.norm(a, axis=1) for a in (weights * coupling, coupling)))


def solve(system: System, rhs: Tree) -> tuple[Tree, Array]:
    """The solution, and the `Failure`."""
    found, moved, is_in_doubt = _examine(system)
    values, largest = found.values, jnp.maximum(jnp.max(abs(found.values)), 1)
    step = newton_step(found, to_row(system.gradient))
    distance = _vectors.norm(step * found.units) / _vectors.norm(to_row(system.x) * found.units)
    angles = _system.turn(moved.of_products / largest, distance)

    shares = times(found.directions, to_row(rhs))
    shares /= _vectors.norm(shares)
    spurious = _system.spurious_curvature(values, abs(shares), found.error / largest, angles)
    drifts = (moved.of_values > MOST_DRIFT * abs(values)) | (abs(values) <= largest * spurious)
    drifts &= is_weak(found)  # Far from a minimum, strong curvature drifts too.
    flat = drifts | (abs(values) <= found.error)
    flat |= jnp.any(flat) & (abs(values) <= _MOST_ROUNDING * found.error)
    is_explained = _system.is_explained(
        share=jnp.linalg.norm(jnp.where(flat, shares, 0)),
        error=found.error / largest,
        angle=jnp.max(jnp.where(flat, angles, 0)),
        amplification=largest * jnp.sum(jnp.where(flat, 0, shares * shares / abs(values))),
    )
    # Free directions stand apart. With no gap, the least eigenvalues are real ones.
    is_clear = is_explained & jnp.all(flat | (abs(values) > _system.GAP * found.error))

    # Otherwise nothing can be left out. `error` is only a bound, so measure how good the rest is.
    weights = jnp.where(is_clear & flat, 0, 1 / values)
    is_hopeless = ~is_clear & jnp.any(drifts | (abs(values) <= _LEAST_ROUNDING * found.error))
    solution, is_accurate = _refined(system, found, weights, rhs, is_clear | is_hopeless)
    failure = first_that_holds(
        (~found.is_finite, Failure.NOT_FINITE),
        (is_in_doubt, Failure.INEXACT),
        (jnp.any(~flat & (values / largest < system.lowest_allowed)), Failure.SADDLE),
        (is_hopeless | ~is_accurate, Failure.SINGULAR),
        otherwise=Failure.NONE,
    )
    return solution, failure


def _refined(
    system: System, found: Spectrum, weights: Array, rhs: Tree, needs_none: Array
) -> tuple[Tree, Array]:
    """Σ w d dᵀb after iterative refinement, and whether the last correction was small."""

    def solved(residual: Array) -> Array:
        return times(weights * times(found.directions, residual), found.directions)

    def correct(now: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        product = system.hessian_at(system.x)(from_row(now[0], rhs))
        correction = solved(to_row(_vectors.subtract(rhs, product)))
        error, size = (_vectors.norm(row * found.units) for row in (correction, now[0]))
        return now[0] + correction, error <= MOST_ERROR * size, now[2] + 1

    start = solved(to_row(rhs)), needs_none, jnp.int32(0)
    end = lax.while_loop(lambda now: ~now[1] & (now[2] < MOST_CORRECTIONS), correct, start)
    return from_row(end[0], rhs), end[1]


# Where the Hessian is formed: at x, after `stiff_step`, and after the Newton step. Most systems
# need only the first. One loop does all three, so that they share one compiled product.
_AT_X, _AFTER_STIFF_STEP, _AFTER_NEWTON_STEP, _DONE = range(4)


class _Examination(NamedTuple):
    stage: Array
    step: Array  # From x to where the Hessian is to be formed next.
    rows: Array  # At x.
    is_unscaled: Array  # The rows that are mere drift,
    is_in_doubt: Array  # and whether any other may be.
    change: Array  # Of the rows, over the Newton step.
    found: Spectrum


def _examine(system: System) -> tuple[Spectrum, Drift, Array]:
    """The spectrum at x, its drift if any of it is weak, and whether a weak row is in doubt."""
    x, gradient = system.x, to_row(system.gradient)

    def spectrum(rows: Array, is_unscaled: Array) -> Spectrum:
        stiffest = jnp.sqrt(jnp.max(abs(jnp.diagonal(rows))))
        least_units = jnp.where(is_unscaled, stiffest, 0)
        return _scaling.spectrum(rows, x, system.free, _vectors.epsilon(x), stiffest, least_units)

    def form(now: _Examination) -> _Examination:
        is_first, is_last = now.stage == _AT_X, now.stage == _AFTER_NEWTON_STEP
        is_of_rows = now.stage == _AFTER_STIFF_STEP
        point = system.nearest(_system.beside(x, from_row(now.step, x), is_of_rows))
        formed = rows_of(system.hessian_at(_vectors.where(is_first, x, point)), x)
        rows = jnp.where(is_first, formed, now.rows)

        # A row with nothing on its diagonal is as weak as can be, unless it is all 0.
        diagonal = jnp.maximum(abs(jnp.diagonal(rows)), jnp.finfo(rows.dtype).tiny)
        inverse, is_used = 1 / diagonal, jnp.any(rows != 0, 1)
        is_weak_row = _system.weak_rows(inverse)
        roots = jnp.sqrt(inverse)
        counts = ~is_weak_row[None, :] | jnp.eye(len(rows), dtype=bool)
        change = jnp.where(counts, (formed - rows) * roots[None, :], 0)
        changes = jnp.max(abs(change), 1) * roots
        tested = _system.drifting_rows(inverse, changes, changes)
        is_unscaled, is_in_doubt = _vectors.where(
            is_last, (now.is_unscaled, now.is_in_doubt), tested
        )
        found = lax.cond(is_last, lambda *_: now.found, spectrum, rows, is_unscaled)

        tests_rows = is_first & system.is_converged & jnp.any(is_weak_row & is_used)
        stage = first_that_holds(
            (is_last | ~found.is_finite, _DONE),
            (tests_rows, _AFTER_STIFF_STEP),
            (jnp.any(is_weak(found)), _AFTER_NEWTON_STEP),
            otherwise=_DONE,
        )
        step = jnp.where(
            tests_rows, _system.stiff_step(inverse, gradient), newton_step(found, gradient)
        )
        return _Examination(
            stage, step, rows, is_unscaled, is_in_doubt, jnp.where(is_last, formed - rows, 0), found
        )

    blank = blank_spectrum(gradient)
    row, matrix = blank.values, blank.vectors
    start = _Examination(jnp.int32(_AT_X), row, matrix, row != 0, jnp.bool_(False), matrix, blank)
    end = lax.while_loop(lambda now: now.stage != _DONE, form, start)
    return end.found, drift(end.found, end.change), end.is_in_doubt
