"""Gradients by finite differences, in NumPy."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

SCHEMES = ("2-point", "3-point")


@dataclass(frozen=True)
class Differences:
    """Forward or central differences of a function of one real vector.

    Attributes:
        relative: The step as a fraction of max(1, |x|). The default balances the scheme's own error
            against that of rounding.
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

    def steps(self, x: np.ndarray, eps: float) -> np.ndarray:
        """How far each entry is moved, where x and f have this rounding."""
        balanced = eps ** (1 / 3 if self.central else 1 / 2)
        size = np.maximum(1, np.abs(x))
        wanted = size * (balanced if self.relative is None else self.relative)
        wanted = np.abs(wanted if self.absolute is None else self.absolute)
        return np.where(x + wanted == x, balanced * size, wanted)

    def gradient(
        self,
        values_at: Callable[..., np.ndarray],
        x: np.ndarray,
        value: float,
        steps: np.ndarray,
        limits: tuple[Any, Any],
    ) -> np.ndarray:
        """The estimate. `values_at(entries)` gives f with each entry of x replaced in turn."""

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
        if self.central:
            b, other = probe(np.where(fits, -steps, 2 * inwards))
            with np.errstate(all="ignore"):
                both = (slope * b - other * a) / (b - a)  # Of the parabola through all three.
            # At the edge of f's domain, one side is all there is.
            slope = np.select([np.isfinite(both), np.isfinite(slope)], [both, slope], other)
        return np.where(a == 0, 0, slope)
