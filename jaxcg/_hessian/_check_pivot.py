"""The curvature along one direction of the dense check, and the step that measures it best.

A first try moves no unknown by more than a share of its size. That says nothing of a date or a
wavelength, or of an unknown that is near 0 by chance, so a step that proves wrong is taken again.

Let ε be the relative error of a gradient, and t the step as a share of the distance over which f
curves. A central difference errs by ε/t from rounding and by t² from truncation. These balance at
t = ε^⅓, where both are ε^⅔ of Σ Hᵢᵢhᵢ². Errors of that size in earlier pivots leave their square in
a later one, so nothing below ε^(4/3) of that sum is a curvature.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._core import _vectors
from jaxcg._core._vectors import FEW_ROUNDINGS
from jaxcg._hessian import _check_model
from jaxcg._hessian._check_model import Centre, Difference

_MOST_RETRIES = 3  # Each cuts the exponent of a step's error to a third.
_UNRESOLVED = 1 / 4  # Where the two sides disagree by this much, a difference is no curvature.
_LONG = 4  # A step is long, and worth a try of its own, at so many times the usual one.
_IN_NOISE = 0.03  # The longest step, as a share of a size. Its truncation error is about 0.1%.


class Along(NamedTuple):
    """What bears on a step h = length × v. The last five are such lengths."""

    slope: Array  # g·v
    coupled: Array  # Σ Hᵢᵢvᵢ², less the curvature v·Hv that is to be measured.
    usual: Array  # About that of a first try.
    magnitude: Array  # That of x, along v.
    least: Array  # The rounding error of x, along v.
    size: Array  # Changes x by its generous size.
    unit: Array  # Changes x by 1.


class Trial(NamedTuple):
    """One try of a direction."""

    length: Array
    product: Array  # H h
    curvature: Array  # h·Hh
    steeper: Array  # The larger size of that curvature on the two sides.
    truncation: Array
    is_resolved: Array


class Retry(NamedTuple):
    """How far the tries of a direction have come."""

    number: Array  # Of the next try. 0 if the last was good enough, and a new direction is due.
    length: Array  # Of the next try.
    longest: Array  # That bounds allow.
    best: Trial


def first_try(zero: Array, row: Array) -> Retry:
    """The record before any try, where a vector is like this row of zeros."""
    return Retry(jnp.int32(0), zero, zero, Trial(zero, row, zero, zero, zero, jnp.bool_(False)))


def after_try(
    centre: Centre, v: Along, now: Retry, found: Difference, error: float, may_retry: Array
) -> Retry:
    """Take in a difference, whose product is a row. `error` is the relative one of a gradient."""
    earlier, share, is_retry = now.best, error ** (1 / 3), now.number > 0
    was_shortened = is_retry & (now.length < earlier.length)
    # An error that stays large at every step is that of a kink, or of a curvature that tends to 0.
    stays_wrong = was_shortened & (found.truncation > _UNRESOLVED**2)
    latest = Trial(
        length=now.length,
        product=found.product,
        curvature=found.curvature,
        steeper=abs(found.curvature) * (1 + jnp.fmin(found.asymmetry, 1 / error)),
        truncation=jnp.fmin(found.truncation, 1 / error),
        is_resolved=(found.asymmetry <= _UNRESOLVED) & ~stays_wrong,
    )
    # An error that grows as the step shrinks is noise, and the longer step was the better one.
    is_noise = was_shortened & (latest.truncation >= 2 * earlier.truncation)
    is_worse = is_noise | (is_retry & ~was_shortened & ~jnp.isfinite(found.curvature))
    # If noise hides the whole curvature from the values, it may be all that the gradient shows too.
    # The longest step is then the last try.
    is_drowned = is_noise & (earlier.truncation > 1)
    is_drowned |= abs(found.curvature) < centre.measured_noise * share**0.5

    better = _better_length(centre, v, latest, error, may_grow=~is_retry)
    length = jnp.where(is_drowned, _IN_NOISE / share * v.usual, better)
    length = jnp.minimum(jnp.maximum(length, FEW_ROUNDINGS * v.least), now.longest)
    is_wanted = is_drowned | (~is_worse & (now.number < _MOST_RETRIES))
    again = is_wanted & (abs(length - now.length) > now.length / 4) & may_retry
    number = jnp.where(again, jnp.where(is_drowned, _MOST_RETRIES, now.number + 1), 0)
    return Retry(number, length, now.longest, _vectors.where(is_worse, earlier, latest))


def _rounding(v: Along, tried: Trial, error: float) -> Array:
    """The error of a curvature, relative to Σ Hᵢᵢhᵢ², if rounding errors are independent."""
    return jnp.fmax(v.least / tried.length, error ** (2 / 3))


def _better_length(centre: Centre, v: Along, tried: Trial, error: float, may_grow: Array) -> Array:
    share, curvature = error ** (1 / 3), abs(tried.curvature)
    square = v.coupled * tried.length * tried.length + curvature
    # In a sum of squares, rounding acts on a soft direction only through the root of its curvature.
    rounding = _rounding(v, tried, error) * jnp.fmax(jnp.sqrt(square / curvature), 1)
    # Another try is not worth its evaluations while truncation leaves half of the digits.
    is_enough = tried.truncation <= jnp.minimum(FEW_ROUNDINGS * jnp.sqrt(rounding), _UNRESOLVED**2)
    factor = jnp.where(is_enough, 1, _check_model.shortening(tried.truncation, rounding, 2))
    # A step that left the domain of f has most likely reached 0, where logarithms and roots end.
    has_reached_zero = ~jnp.isfinite(curvature) & (2 * tried.length >= v.magnitude)
    within = jnp.where(has_reached_zero & (v.magnitude > 0), share * v.magnitude, jnp.inf)
    shorter = jnp.minimum(tried.length * factor, within)

    # Minuit's step is a share of the width √(|f|/Hᵢᵢ), and one that is far shorter may be lost in
    # rounding. A constant in f would mislead it, so the width is taken to be at most 1. But where a
    # gradient that has a slope changed by only its rounding, the width is at least |f/gᵢ|.
    is_lost = square <= share**2 * error**0.5 * abs(centre.f)
    is_straight = square < error * abs(v.slope) * tried.length
    widest = jnp.clip(jnp.where(is_straight, abs(centre.f / v.slope), 0), v.unit, v.unit / error**2)
    longer = share * jnp.fmin(tried.length * jnp.sqrt(abs(centre.f) / square), widest)
    return jnp.where(is_lost & may_grow & (longer > _LONG * tried.length), longer, shorter)


class Pivot(NamedTuple):
    """What the best try says of its step h."""

    size: Array  # What is to stand for |h·Hh|.
    is_trusted: Array  # Whether that is the measured one.
    relative: Array  # h·Hh / Σ Hᵢᵢhᵢ², or 0 if that is lost in its error.
    is_flat: Array  # Whether x can move far along h, and f change by less than its noise.


def pivot(centre: Centre, v: Along, tried: Trial, error: float) -> Pivot:
    """Judge the best try."""
    size, change = abs(tried.curvature), tried.length / v.size
    coupled, is_long = v.coupled * tried.length * tried.length, tried.length > _LONG * v.usual
    is_trusted = tried.is_resolved & (size > error ** (4 / 3) * (coupled + size))
    # Any other may be a jump in the gradient, which says nothing of f further on. Unless the step
    # was long, it counts as the error of a difference where f changes by its size over that of x.
    scale = jnp.maximum(coupled, (abs(centre.f) * change + abs(v.slope) * tried.length) * change)
    most = jnp.where(is_long, jnp.inf, FEW_ROUNDINGS * error ** (2 / 3) * scale)
    assumed = jnp.maximum(jnp.fmin(tried.steeper, most), error * scale)

    # A step that noise has forbidden to shorten may be as wrong as the longest.
    truncation = jnp.where(tried.truncation > _UNRESOLVED**2, _IN_NOISE**2, 0)
    relative = tried.curvature / (coupled + size)
    is_clear = abs(relative) > FEW_ROUNDINGS * jnp.maximum(_rounding(v, tried, error), truncation)
    # A step that had to grow has shown that x is near 0 by chance, and what its scale is instead.
    shown = jnp.where(is_trusted, jnp.minimum(tried.length / error ** (1 / 3), v.unit), 0)
    is_flat = size <= 2 * centre.noise * (tried.length / jnp.maximum(v.size, shown)) ** 2
    return Pivot(
        size=jnp.where(is_trusted, size, assumed),
        is_trusted=is_trusted,
        relative=jnp.where(is_trusted & is_clear, relative, 0),
        is_flat=is_flat | (is_long & (size < centre.measured_noise)),
    )
