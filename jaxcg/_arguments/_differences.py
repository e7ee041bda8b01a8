"""Gradients by finite differences, in NumPy."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

SCHEMES = ("2-point", "3-point")
_FLOAT32 = float(np.finfo(np.float32).eps)


class Estimate(NamedTuple):
    """What differences say of each entry."""

    slope: np.ndarray
    curvature: np.ndarray  # 0, with forward differences.
    steps: np.ndarray

    @property
    def response(self) -> np.ndarray:
        """How much f changed."""
        return self.steps * (np.abs(self.slope) + self.steps * np.abs(self.curvature) / 2)

    def is_noisier_than(self, other: "Estimate") -> bool:
        """Whether a shorter step has parted the slopes on its two sides, which it should join."""
        mine, theirs = (found.steps * np.abs(found.curvature) for found in (self, other))
        return bool(np.any((2 * self.steps < other.steps) & (mine > theirs)))


@dataclass(frozen=True)
class Differences:
    """Forward or central differences of a function of one real vector.

    Attributes:
        relative: The step as a fraction of max(1, |x|), as in SciPy. The default is a fraction of
            each unknown's own size that balances the scheme's error against that of rounding.
        absolute: The step itself, if given.
        map_calls: Makes the calls of one gradient, like `map`.
    """

    central: bool
    relative: Any = None
    absolute: Any = None
    map_calls: Callable[..., Iterable[Any]] = map

    def cost(self, size: int) -> int:
        """The calls for one value and gradient."""
        return 1 + size * (2 if self.central else 1)

    @property
    def is_automatic(self) -> bool:
        """Whether the steps are ours to choose."""
        return self.relative is None and self.absolute is None

    def error(self, eps: float) -> float:
        """The relative error of a gradient, where x and f have this rounding."""
        return eps ** (2 / 3 if self.central else 1 / 2)

    def steps(self, x: np.ndarray, sizes: np.ndarray, eps: float) -> np.ndarray:
        """How far each entry is moved, where the unknowns have these sizes."""
        size = sizes if self.is_automatic else np.maximum(1, np.abs(x))
        balanced = size * eps / self.error(eps)
        wanted = balanced if self.relative is None else size * self.relative
        wanted = np.abs(wanted if self.absolute is None else self.absolute)
        return np.where(x + wanted == x, balanced, wanted)

    def estimate(
        self,
        values_at: Callable[..., np.ndarray],
        x: np.ndarray,
        value: float,
        steps: np.ndarray,
        limits: tuple[Any, Any],
    ) -> Estimate:
        """The gradient. `values_at(entries)` gives f with each entry of x replaced in turn."""

        def probe(offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            entries = np.clip(x + offsets, *limits).astype(x.dtype)
            values = values_at(entries)
            with np.errstate(all="ignore"):
                return entries - x, (values - value) / (entries - x)

        # Near a bound, both probes go to the side that has more room.
        below, above = x - limits[0], limits[1] - x
        fits = (above >= steps) & ((below >= steps) | (not self.central))
        inwards = np.where(above >= below, 1, -1) * np.minimum(steps, np.maximum(below, above) / 2)
        a, slope = probe(np.where(fits, steps, inwards))
        curvature = np.zeros_like(slope)
        if self.central:
            b, other = probe(np.where(fits, -steps, 2 * inwards))
            with np.errstate(all="ignore"):
                both = (slope * b - other * a) / (b - a)  # Of the parabola through all three.
                curvature = np.nan_to_num(2 * (slope - other) / (a - b))
            # At the edge of f's domain, one side is all there is.
            slope = np.select([np.isfinite(both), np.isfinite(slope)], [both, slope], other)
        return Estimate(np.where(a == 0, 0, slope), curvature, steps)


class Differencing:
    """The gradients of one solve. It learns the size of each unknown, and the precision of f.

    A start that f responds to gives an unknown its size; any other counts as 1. Later, curvature
    may show that f changes wholly over a shorter distance. Noise in f looks like curvature too, and
    the more so the shorter the step, so once it is seen, curvature no longer counts.
    """

    def __init__(self, scheme: Differences, limits: tuple[Any, Any], eps: float) -> None:
        self.scheme, self.eps, self._limits = scheme, eps, limits
        self._typical: Any = None
        self._last: Any = None
        self._is_noisy = False
        self._least_height = 0.0

    def __call__(
        self, values_at: Callable[..., np.ndarray], x: np.ndarray, value: float, tries: float
    ) -> Estimate:
        """The estimate at x, which may be taken up to `tries` times."""
        if self._typical is None:
            self._last = self._first(values_at, x, value, tries)
            return self._last
        found = self._estimate(values_at, x, value, self._sizes(x, value))
        if tries >= 2 and not self._is_noisy and found.is_noisier_than(self._last):
            longer = self._estimate(values_at, x, value, np.maximum(np.abs(x), self._typical))
            if found.is_noisier_than(longer):  # It is not that the curvature has changed.
                found, self._is_noisy = longer, True
        self._last = found
        return found

    def _sizes(self, x: np.ndarray, value: float) -> np.ndarray:
        if self._is_noisy:
            return np.maximum(np.abs(x), self._typical)
        with np.errstate(all="ignore"):
            widths = [
                np.sqrt(f / np.abs(self._last.curvature))
                for f in (max(abs(value), self._least_height), abs(value))
            ]
        wide, narrow = (np.where(width > 0, width, np.inf) for width in widths)
        sizes = np.maximum(np.abs(x), np.minimum(self._typical, wide))
        # In a narrow well f is small, and so is its rounding: the balance lies at a shorter step.
        return sizes * np.sqrt(np.clip(narrow / sizes, self.eps**0.5, 1))

    def _first(
        self, values_at: Callable[..., np.ndarray], x: np.ndarray, value: float, tries: float
    ) -> Estimate:
        seen = [np.array([value])]

        def recorded(entries: np.ndarray) -> np.ndarray:
            seen.append(values_at(entries))
            return seen[-1]

        self._typical = np.where(x == 0, 1, np.abs(x))
        found = self._estimate(recorded, x, value, self._typical)
        if not self.scheme.is_automatic or tries < 2:
            return found
        # A small start that leaves over half of the digits of a difference to rounding is no guide.
        is_unfelt = ~(found.response >= self.scheme.error(self.eps) ** -0.5 * self.eps * abs(value))
        if np.any(is_unfelt & (self._typical < 1)):
            self._typical, tries = np.maximum(self._typical, is_unfelt), tries - 1
            found = self._estimate(recorded, x, value, self._typical)
        if self.eps < _FLOAT32 and tries >= 2 and _fit_float32(np.concatenate(seen)):
            fine, self.eps = self.eps, _FLOAT32
            coarse = self._estimate(recorded, x, value, self._typical)
            is_rounded = _fit_float32(np.concatenate(seen)) and np.any(coarse.response > 0)
            found, self.eps = (coarse, _FLOAT32) if is_rounded else (found, fine)
        with np.errstate(all="ignore"):  # Nor is one over which f changes little.
            self._typical = np.fmax(self._typical, np.fmin(abs(value) / np.abs(found.slope), 1))
        # An f that passes through 0 is still as noisy as the terms that cancel in it.
        self._least_height = self.eps**0.5 * abs(value)
        return found

    def _estimate(
        self, values_at: Callable[..., np.ndarray], x: np.ndarray, value: float, sizes: np.ndarray
    ) -> Estimate:
        steps = self.scheme.steps(x, sizes, self.eps)
        return self.scheme.estimate(values_at, x, value, steps, self._limits)


def _fit_float32(values: np.ndarray) -> bool:
    """A value that float64 computed does so by chance once in 2²⁹ times."""
    with np.errstate(over="ignore"):
        return bool(np.all(values == values.astype(np.float32)))
