"""The wrapper that gives a formula over `Products` the seven-argument form of a beta rule."""

import inspect
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcg._base import _checks
from jaxcg._vectors import _tree
from jaxcg._vectors._products import Products, finite_or
from jaxcg._vectors._tree import Tree

BetaFunction = Callable[[Tree, Tree, Tree, Tree, Tree, Array, Array], ArrayLike]


@dataclass(frozen=True, repr=False)
class Rule:
    """A built-in formula for β in d_new = −g_new + β d. Its constants are keyword options.

    Examples:
        >>> g_new, g_old, d = jnp.array([1.0, 2.0]), jnp.array([2.0, 0.0]), jnp.array([-2.0, 0.0])
        >>> arguments = g_new, g_old, 0.5 * d, g_new - g_old, d, 1.0, 2.5
        >>> float(jaxcg.beta.RULES["dl"](*arguments, t=1.0))
        2.0
    """

    name: str
    _formula: Callable[..., Array]
    _options: tuple[tuple[str, Any], ...] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "__doc__", self._formula.__doc__)

    def __call__(
        self,
        g_new: Tree,
        g_old: Tree,
        s: Tree,
        y: Tree,
        d: Tree,
        f_new: ArrayLike,
        f_old: ArrayLike,
        **options: Any,
    ) -> Array:
        """β, which is always finite: 0, a restart, where a denominator vanishes."""
        vectors = jax.tree.map(_inexact, (g_new, g_old, s, y, d))
        values = (jnp.asarray(f).astype(_tree.real_dtype(vectors)) for f in (f_new, f_old))
        return finite_or(self.with_options(**options).of(Products(*vectors, *values)), 0)

    def with_options(self, **options: Any) -> "Rule":
        """The same rule with other constants, to pass as `beta=`.

        Examples:
            >>> jaxcg.beta.RULES["dl"].with_options(t=0.5)
            Rule('dl', t=0.5)
        """
        _, *known = inspect.signature(self._formula).parameters
        for option, value in options.items():
            if option not in known:
                offer = f"its options are {', '.join(known)}" if known else "it has none"
                raise TypeError(f"The rule {self.name!r} has no option {option!r}; {offer}.")
            if not (value is None or isinstance(value, bool) or _checks.is_traced(value)):
                _checks.at_least(option, value, 0)
                _checks.between(option, value, -math.inf, math.inf)
                options[option] = float(value)
        return replace(self, _options=tuple(sorted((dict(self._options) | options).items())))

    def split_options(self) -> tuple["Rule", dict[str, Array]]:
        """The rule without its traced options, and those."""
        traced = {name: value for name, value in self._options if _checks.is_traced(value)}
        return replace(self, _options=tuple(o for o in self._options if o[0] not in traced)), traced

    def of(self, products: Products) -> Array:
        """β, or NaN where it does not exist."""
        return self._formula(products, **dict(self._options))

    def __repr__(self) -> str:
        return f"Rule({self.name!r}{''.join(f', {k}={v}' for k, v in self._options)})"


def _inexact(leaf: ArrayLike) -> Array:
    array = jnp.asarray(leaf)
    return array if jnp.issubdtype(array.dtype, jnp.inexact) else array.astype(float)
