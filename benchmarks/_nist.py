"""NIST's certified nonlinear regressions (StRD): their models, and a reader for their files."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np


def _saturation(m: Any, b: Any, x: Any) -> Any:
    return b[0] * (1 - m.exp(-b[1] * x))


def _chwirut(m: Any, b: Any, x: Any) -> Any:
    return m.exp(-b[0] * x) / (b[1] + b[2] * x)


def _gauss(m: Any, b: Any, x: Any) -> Any:
    peaks = (b[k] * m.exp(-((x - b[k + 1]) ** 2) / b[k + 2] ** 2) for k in (2, 5))
    return b[0] * m.exp(-b[1] * x) + sum(peaks)


def _lanczos(m: Any, b: Any, x: Any) -> Any:
    return sum(b[k] * m.exp(-b[k + 1] * x) for k in (0, 2, 4))


def _rational(m: Any, b: Any, x: Any) -> Any:
    degree = len(b) // 2
    below = 1 + sum(b[degree + k] * x**k for k in range(1, degree + 1))
    return sum(b[k] * x**k for k in range(degree + 1)) / below


def _cycles(m: Any, b: Any, x: Any) -> Any:
    angles = ((2 * m.pi * x / period, k) for period, k in ((12, 1), (b[3], 4), (b[6], 7)))
    return b[0] + sum(b[k] * m.cos(angle) + b[k + 1] * m.sin(angle) for angle, k in angles)


# Each is a function of NumPy or jax.numpy, the parameters and the predictors. The solver's
# constants were settled with the first group in view, and before it had met the second.
SEEN: dict[str, Callable[..., Any]] = {
    "Bennett5": lambda m, b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD": _saturation,
    "Chwirut1": _chwirut,
    "Hahn1": _rational,
    "Kirby2": _rational,
    "Lanczos1": _lanczos,
    "Lanczos3": _lanczos,
    "MGH10": lambda m, b, x: b[0] * m.exp(b[1] / (x + b[2])),
    "MGH17": lambda m, b, x: b[0] + b[1] * m.exp(-x * b[3]) + b[2] * m.exp(-x * b[4]),
    "Misra1a": _saturation,
    "Misra1b": lambda m, b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda m, b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda m, b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Rat43": lambda m, b, x: b[0] / (1 + m.exp(b[1] - b[2] * x)) ** (1 / b[3]),
}
HELD_OUT: dict[str, Callable[..., Any]] = {
    "Chwirut2": _chwirut,
    "DanWood": lambda m, b, x: b[0] * x ** b[1],
    "ENSO": _cycles,
    "Eckerle4": lambda m, b, x: b[0] / b[1] * m.exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    "Gauss1": _gauss,
    "Gauss2": _gauss,
    "Gauss3": _gauss,
    "Lanczos2": _lanczos,
    "MGH09": lambda m, b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "Nelson": lambda m, b, x: b[0] - b[1] * x[0] * m.exp(-b[2] * x[1]),
    "Rat42": lambda m, b, x: b[0] / (1 + m.exp(b[1] - b[2] * x)),
    "Roszman1": lambda m, b, x: b[0] - b[1] * x - m.arctan(b[2] / (x - b[3])) / m.pi,
    "Thurber": _rational,
}
MODELS = SEEN | HELD_OUT


class Regression(NamedTuple):
    """One file."""

    name: str
    x: np.ndarray
    y: np.ndarray
    starts: np.ndarray
    certified: np.ndarray
    deviations: np.ndarray
    least: float  # The certified sum of squares.

    def residuals(self, b: Any, library: Any = np) -> Any:
        """The misfits, computed by this library in the precision of b."""
        x, y = (library.asarray(column.astype(b.dtype)) for column in (self.x, self.y))
        return MODELS[self.name](library, b, x) - y

    def squares(self, b: Any, library: Any = np) -> Any:
        """The objective."""
        with np.errstate(all="ignore"):
            return library.sum(self.residuals(b, library) ** 2)


def read(folder: Path, name: str) -> Regression:
    """The regression in `folder / f"{name}.dat"`."""
    path = folder / f"{name}.dat"
    text = path.read_text("utf-8-sig")
    try:
        table = np.array([row.split() for row in re.findall(r"^\s*b\d+ =(.*)$", text, re.M)], float)
        (least,) = re.findall(r"Residual Sum of Squares:\s*(\S+)", text)
        (count,) = re.findall(r"Number of Observations:\s*(\d+)", text)
        y, *x = np.loadtxt(text.rpartition("Data:")[2].splitlines()[1:], unpack=True)
        *starts, certified, deviations = table.T
        if y.size != int(count):
            raise ValueError(f"it has {y.size} of its {count} observations")
    except ValueError as error:
        raise ValueError(f"{path} is not in NIST's format: {error}") from None
    y = np.log(y) if name == "Nelson" else y
    return Regression(name, np.squeeze(x), y, np.array(starts), certified, deviations, float(least))
