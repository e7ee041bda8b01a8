"""What a test problem is before its size is chosen, and the index tricks that both sets use."""

from collections.abc import Callable
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

MAX_SIZE = 100_000_000

Objective = Callable[[Array], Array]
Start = tuple[float, ...] | Callable[[int], ArrayLike]
Minimum = float | Callable[[int], float | None] | None


@dataclass(frozen=True)
class Definition:
    """A problem for every size it allows.

    `start` is a pattern to repeat or a function of n. `minimum` is a number or a function of n.
    """

    fun: Objective
    start: Start
    minimum: Minimum
    default_size: int
    smallest: int
    largest: int = MAX_SIZE
    multiple_of: int = 1


def one_to(n: int) -> np.ndarray:
    """1, 2, ..., n on the host, for start points and known minima."""
    return np.arange(1.0, n + 1)


def index(x: Array) -> Array:
    """The position of each entry, counted from 1 as the literature does."""
    return jnp.arange(1, x.size + 1, dtype=x.dtype)


def blocks(x: Array, width: int) -> list[Array]:
    """The first, second, ... entries of consecutive blocks."""
    rows = x.reshape(-1, width)
    return [rows[:, column] for column in range(width)]


def neighbours(x: Array) -> tuple[Array, Array]:
    """The entries before and after each one, with zeros past the ends."""
    padded = jnp.pad(x, 1)
    return padded[:-2], padded[2:]
