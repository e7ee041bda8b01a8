"""Checks on the numbers that users pass as options."""

import math
import numbers
from typing import Any

import jax
import numpy as np


def _scalar(name: str, value: Any) -> numbers.Real:
    if isinstance(value, np.ndarray | jax.Array) and not is_traced(value) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a real number, not {value!r}.")
    return value


def is_traced(value: Any) -> bool:
    """Whether the value is unknown until the compiled program runs."""
    return isinstance(value, jax.core.Tracer)


def at_least(name: str, value: Any, low: float) -> None:
    """Require low <= value."""
    if not float(_scalar(name, value)) >= low:
        raise ValueError(f"{name} must be at least {low:g}, not {value}.")


def between(name: str, value: Any, low: float, high: float) -> None:
    """Require low < value < high."""
    if not low < float(_scalar(name, value)) < high:
        raise ValueError(f"{name} must lie strictly between {low:g} and {high:g}, not {value}.")


def whole_number(name: str, value: Any, low: int, high: float = math.inf) -> None:
    """Require a whole number from low to high; 1e4 counts as one."""
    number = float(_scalar(name, value))
    if not (low <= number <= high and number.is_integer()):
        if low == high:
            wanted = f"{low}"
        elif high == math.inf:
            wanted = f"a whole number of at least {low}"
        else:
            wanted = f"a whole number from {low} to {high}"
        raise ValueError(f"{name} must be {wanted}, not {value}.")
