"""Telling, with no tolerance given, that a solve has arrived. Every test is free of units.

A small gradient proves little when f is tiny or x is huge, so the evidence is what the last
searches achieved. One is *quiet* if it changed f or x by little, and *idle* if by no more than
rounding. Quiet ones make a small gradient believable; idle ones show the floor that rounding sets.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._solver._state import Calm, Iteration, Reading, Search
from jaxcg._solver._status import RUNNING, Status
from jaxcg._vectors import _tree
from jaxcg._vectors._products import StepProducts
from jaxcg._vectors._tree import Tree

_ENOUGH = 3  # Searches in a row. A direction with memory jams less, and needs one fewer.
_PATIENCE = 16  # A slow solve has long plateaus: one more idle search for so many iterations.
_LONG, _VERY_LONG = 32, 128  # Iterations.
_LEVEL = 2e-5  # A leverage, relative to f.
_SHORT_OF_MINIMUM = 0.5  # The slope at the end of a step, relative to that at its start.
_VANISHING = 1e-3  # A gain, relative to the rounding of f.
_QUIET = 1e-10  # A gain, relative to f.
_ROUNDINGS = 4
_EXACT_FIT = 32  # Roundings of x.
_LOST = 100  # A gradient grown by this factor, while f has fallen by less.
_FLAT = 8  # Times the fourth root of eps: 1e-3 in float64, 0.15 in float32. A stall has 1 or more.


class Signs(NamedTuple):
    """Vectors whose max-norms tell of arrival, and then those norms."""

    size: Tree  # x
    step: Tree
    stir: Tree  # The entries of the step that are too long for a quiet one.
    creep: Tree  # And for an idle one.
    leverage: Tree  # g x. Over f, it is Dennis and Schnabel's relative gradient.
    blind: Tree  # The entries of g that the step left as they were: their curvature is unknown.


def begin(like: Array) -> Calm:
    """Before the first search."""
    none = jnp.int32(0)
    return Calm(none, none, jnp.zeros_like(like), jnp.bool_(False), jnp.int32(RUNNING), none)


def signs(x: Tree, g: Tree, search: Search, p: StepProducts, eps: float) -> Signs:
    """The entries of each sign, after the search that led to x."""
    step = _tree.scale(_extent(search, p), p.d)

    def beyond(fraction: float) -> Tree:
        return jax.tree.map(lambda s, x: jnp.where(abs(s) <= fraction * abs(x), 0, s), step, x)

    return Signs(
        size=x,
        step=step,
        stir=beyond(eps**0.5),
        creep=beyond(_ROUNDINGS * eps),
        leverage=jax.tree.map(jnp.multiply, g, x),
        blind=jax.tree.map(lambda g, y: jnp.where(abs(y) < eps**0.5 * abs(g), g, 0), g, p.y),
    )


def count(
    calm: Calm, at: Iteration, search: Search, p: StepProducts, peaks: Signs, eps: float
) -> Calm:
    """The runs of quiet and idle searches, after the one that led to this iterate."""
    # By slopes, which stay accurate long after differences of f are noise.
    gained = calm.gained - p.step * (p.hd + p.gd) / 2
    gain, fallen = -_extent(search, p) * p.hd / 2, _fallen(gained, at)
    # A start from which the first search gains nothing is an earlier answer, and one search tells.
    is_first = (at.nit <= jnp.where(p.step > 0, 1, 0)) & (calm.quiet == 0)
    is_short = peaks.step <= jnp.where(is_first, eps ** (1 / 3), eps ** (2 / 3)) * peaks.size
    # A constant added to f must not end the solve early, so while x moves only its fall counts.
    scale = jnp.where(is_short, jnp.abs(at.f), jnp.minimum(jnp.abs(at.f), fallen))
    is_idle = (gain <= eps * scale) | (peaks.creep == 0)
    is_idle |= is_first & _is_exact_fit(at, peaks, eps) & (peaks.stir == 0)
    # Where x and f both tend to 0, the fall is the only scale left.
    is_quiet = (gain <= max(_QUIET, _ROUNDINGS * eps) * scale + eps**2 * fallen) | (peaks.stir == 0)

    # A search also gains nothing against a wall of NaN, or along a wrong gradient's promise.
    is_noise = -p.hd * search.steady_step <= p.noise + _ROUNDINGS * eps * peaks.leverage
    is_sound = (search.accepted_step > 0) | (is_noise & (search.bracket.high.value < jnp.inf))
    # Steps that gain little and leave f falling as steeply are how a solve leaves a saddle.
    falls_short = (p.gd < _SHORT_OF_MINIMUM * p.hd) & ~is_first
    falls_short &= gain > eps * (_VANISHING * scale + eps * fallen)
    is_informed = ((peaks.blind == 0) & ~falls_short) | (peaks.creep == 0) | (p.step == 0)
    is_near = is_near_fit(at, peaks.leverage, eps)
    is_answer = is_first & (_is_level(at, peaks, eps) | _is_exact_fit(at, peaks, eps))

    def extend(run: Array, holds: Array, suffices: Array) -> Array:
        longer = jnp.where(suffices, _ENOUGH, run + 1)
        longer = jnp.where(is_informed | is_near, longer, run)
        return jnp.where(holds & (is_sound | is_near), longer, 0)

    return calm._replace(
        quiet=extend(calm.quiet, is_quiet, is_first),
        idle=extend(calm.idle, is_idle, is_answer),
        gained=gained,
        is_sound=is_sound,
    )


def has_settled(calm: Calm, at: Iteration, reading: Reading) -> Array:
    """Whether a small gradient may be believed. In a slow solve, a quiet step shows less."""
    return (calm.quiet >= _needed(at) + _patience(calm, at) // 2) | (reading.norm == 0)


def verdict(calm: Calm, at: Iteration, reading: Reading, peaks: Signs, eps: float) -> Array:
    """The iterate's status, or success if rounding is all that keeps it from a minimum."""
    is_stuck = calm.idle >= _needed(at) + _patience(calm, at)
    is_stuck |= (at.status == Status.PRECISION_LIMIT.value) & calm.is_sound
    # A solve that a probe has had to rescue, or plain CG in a long valley, is apt to stall early.
    is_suspect = (calm.since > 0) | ((at.memory is None) & (at.nit >= _VERY_LONG))
    flat = jnp.where(is_suspect, eps ** (1 / 3), _FLAT * eps**0.25)
    is_flat = (peaks.leverage > 0) & (peaks.leverage <= flat * jnp.abs(at.f))
    # Where x has run off so far that rounding swamps f, any value looks like an exact fit.
    is_lost = (reading.norm > _LOST * reading.initial_norm) & (_LOST * at.f > at.health.start_value)
    arrived = is_stuck & (is_flat | (_is_exact_fit(at, peaks, eps) & ~is_lost))
    status = jnp.where(arrived, jnp.int32(Status.CONVERGED_TO_ROUNDING), at.status)
    return jnp.where(calm.put_off >= 0, calm.put_off, status)


def is_sloped(at: Iteration, leverage: Array, eps: float) -> Array:
    """Whether f still answers to relative changes in x. A long solve can afford to be stricter."""
    level = eps ** (1 / 3)
    return leverage > jnp.where(at.nit < _LONG, level, min(level, _LEVEL)) * jnp.abs(at.f)


def is_spent(calm: Calm, at: Iteration, leverage: Array, eps: float) -> Array:
    """Whether f is as good as 0."""
    return jnp.abs(at.f) <= jnp.maximum(eps**0.6 * leverage, eps**2 * _fallen(calm.gained, at))


def prepare(search: Search, calm: Calm, at: Iteration, peaks: Signs, eps: float) -> Search:
    """Keep the next search from spending trials on what cannot matter."""
    # If the start may be an earlier answer, look close by first.
    is_first = (at.nit == 0) & (at.health.failures == 0) & (peaks.leverage > 0)
    reach = jnp.where(_is_level(at, peaks, eps), eps**0.5 * search.step, search.reach)
    to_zero = jnp.maximum(-2 * at.f / at.heading.slope, _EXACT_FIT * eps * search.step)
    reach = jnp.where(is_near_fit(at, peaks.leverage, eps), to_zero, reach)
    reach = jnp.where(is_first & (reach > 0), reach, search.reach)

    scale = jnp.minimum(jnp.abs(at.f), jnp.where(is_first, jnp.inf, _fallen(calm.gained, at)))
    negligible = eps * (scale + _ROUNDINGS * peaks.leverage)
    negligible = jnp.where(is_first & is_near_fit(at, peaks.leverage, eps), jnp.inf, negligible)
    return search._replace(step=jnp.minimum(search.step, reach), reach=reach, negligible=negligible)


def _extent(search: Search, p: StepProducts) -> Array:
    """The step taken or, after a search that failed, the longest that it did not rule out."""
    return jnp.where(
        search.accepted_step > 0, p.step, jnp.maximum(p.step, search.bracket.high.step)
    )


def _fallen(gained: Array, at: Iteration) -> Array:
    return jnp.maximum(gained, at.health.start_value - at.f)


def _needed(at: Iteration) -> int:
    return _ENOUGH - (at.memory is not None)


def _patience(calm: Calm, at: Iteration) -> Array:
    return (at.nit - calm.since) // _PATIENCE


def _is_level(at: Iteration, peaks: Signs, eps: float) -> Array:
    return peaks.leverage <= eps**0.5 * jnp.abs(at.f)


def is_near_fit(at: Iteration, leverage: Array, eps: float) -> Array:
    """Whether f is what an error in the last half of the digits of x makes of an exact fit."""
    return (at.f > 0) & (at.f <= eps**0.4 * leverage)


def _is_exact_fit(at: Iteration, peaks: Signs, eps: float) -> Array:
    return (at.f >= 0) & (at.f < _EXACT_FIT * eps * peaks.leverage)
