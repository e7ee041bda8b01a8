"""All that stays fixed during a solve."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
from jax import Array

from jaxcg._geometry._space import Space
from jaxcg._parts._directions import Conjugate, Direction
from jaxcg._parts._first_step import FIRST_STEPS
from jaxcg._parts._method import Method, direction_of, search_of
from jaxcg._parts._rule import Rule
from jaxcg._parts._searches import LineSearch
from jaxcg._vectors._precondition import Preconditioner
from jaxcg._vectors._tree import Tree

NO_LIMIT = 2**30  # Counts are int32.


class Limits(NamedTuple):
    """The stopping test, and the counts at which the solve ends."""

    gtol: Array
    rtol: Array
    nit: Array
    nfev: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Setup:
    """A pytree: its leaves are arguments of the compiled program, and the rest picks the program.

    Attributes:
        beta: What the method's rule takes at run time: nothing, a dict of its traced options, or a
            user's rule as a pytree that can be called.
        origin: The start, for a method that interpolates and may have to go back there.
        eps: The coarsest rounding among x and f.
        norm: The order of the stopping test's norm.
        looks: Whether every iterate must be evaluated, for a callback.
        ends_by_curvature: Whether no tolerance was given, so that `_ending` decides.
        has_values: Whether f is evaluated, and not estimated from slopes.
    """

    precondition: Preconditioner
    space: Space
    beta: Any
    limits: Limits
    origin: Tree
    method: Method = field(metadata={"static": True})
    eps: float = field(metadata={"static": True})
    norm: float = field(metadata={"static": True})
    looks: bool = field(metadata={"static": True})
    ends_by_curvature: bool = field(metadata={"static": True})
    has_values: bool = field(default=True, metadata={"static": True})

    @property
    def direction(self) -> Direction:
        """The method's direction, with what it takes at run time."""
        if isinstance(self.beta, dict):
            assert isinstance(self.method.direction, Rule)
            return Conjugate(self.method.direction.with_options(**self.beta))
        return direction_of(self.method) if self.beta is None else Conjugate(self.beta)

    @property
    def is_cautious(self) -> bool:
        """Whether searches have jaxcg's own safeguards, which would change a paper's steps."""
        return FIRST_STEPS[self.method.first_step].is_cautious

    @property
    def search(self) -> LineSearch:
        """The method's line search."""
        return search_of(self.method)
