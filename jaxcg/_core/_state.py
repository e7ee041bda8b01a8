"""All that a solve remembers between two evaluations.

`Iteration` and `Health` are stored under the names and in the order of their fields, in `res.state`
and in the optax states, and `stepwise_cg` stores a `Search` and a `Reading` too. Changing any of
these is a new version of those formats.
"""

import enum
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._core._bracket import Bracket, Point
from jaxcg._core._first_step import FIRST_STEPS
from jaxcg._core._geometry import Ray, Space
from jaxcg._core._preconditioner import Preconditioner
from jaxcg._core._vectors import Tree
from jaxcg.beta import Rule
from jaxcg.directions import Conjugate, Direction, Heading
from jaxcg.line_search import LineSearch
from jaxcg.methods import Method, direction_of, search_of


class Phase(enum.IntEnum):
    """Why the point that a state names is to be evaluated."""

    # On the search line.
    TRIAL = 0
    ACCELERATION = 1  # Andrei's secant step from the accepted trial.
    RETURN = 2  # Only the latest gradient is kept, so an earlier, better trial is evaluated again.
    # At x itself.
    START = 3  # Nothing is known of the objective.
    RESUMPTION = 4  # The objective may have changed since the state was stored.
    CHECK = 5  # The estimates at x are in doubt: the evaluation replaces them.
    LOOK = 6  # Only the caller wants it: the estimates stay, so looking changes no iterate.
    DONE = 7


class Health(NamedTuple):
    """What a solve has learned about the accuracy of f and about its own progress."""

    start_value: Array
    observed_noise: Array  # A small f may be a difference of large terms, and as noisy as they.
    record_value: Array
    record_gg: Array
    record_nfev: Array
    failures: Array


class Iteration(NamedTuple):
    """All that one iteration hands to the next."""

    x: Tree
    f: Array
    g: Tree  # The direction of steepest ascent: for complex x, the conjugate of JAX's gradient.
    gg: Array
    heading: Heading
    first_step: Array
    memory: Any
    age: Array  # Steps since the last restart.
    last_step: Array
    interpolated: Array  # Whether f and g are estimates.
    quadratic_run: Array
    health: Health
    nit: Array
    nfev: Array
    status: Array

    @property
    def ray(self) -> Ray:
        """What the path of the next search depends on."""
        return Ray(self.x, self.g, self.heading)


class Search(NamedTuple):
    """Where the search from `Iteration.x` stands. An evaluation at x is a search of one trial."""

    step: Array  # The one to evaluate next.
    reach: Array  # No trial goes past this, or far past the longest that has descended.
    negligible: Array  # A search that can gain no more than this ends early.
    best: Point  # The start, if no trial was better.
    accepted_step: Array  # The step that met the conditions, before any acceleration; else 0.
    bracket: Bracket
    contradiction: Array  # The most that f rose where slopes said it fell steadily.
    steady_step: Array  # The longest such step.
    fell_to_infinity: Array
    trials: Array
    sufficed: Array  # Whether the step is to be interpolated from `best`.
    has_ended: Array
    room: Array | None = None  # In a box, the step at which the path first bends.


class Checks(NamedTuple):
    """What the latest check by curvature found, and what all have cost. See `_ending`."""

    jitter: Array  # The noise in f that the last search met, if it failed.
    value: Array
    gain: Array
    threshold: Array  # With a small gradient, the next is due when no more than this is promised.
    went_down: Array  # Whether its probe was along negative curvature.
    nfev: Array  # When it was made.
    nhev: Array
    is_flat: Array


class Reading(NamedTuple):
    """What the caller is told about `Iteration.x`."""

    value: Array
    norm: Array  # Of the gradient, as the stopping test measures it.
    initial_norm: Array  # What rtol is relative to.
    is_latest: Array  # Whether the latest evaluation was made there.


class State(NamedTuple):
    """A solve. It names the point `at.x + search.step * at.heading.d`."""

    at: Iteration
    search: Search
    reading: Reading
    phase: Array
    status: Array
    checks: Checks | None = None  # Only with no tolerance given.

    @property
    def is_running(self) -> Array:
        """Whether it wants more evaluations."""
        # Either test would do. On a loop whose test reads one scalar, XLA spends half a second
        # looking for a trip count.
        return (self.phase != Phase.DONE.value) & (self.status < 0)

    @property
    def is_searching(self) -> Array:
        """Whether it wants another evaluation before it has anything to conclude."""
        return self.is_running & ~self.search.has_ended

    @property
    def is_on_line(self) -> Array:
        """Whether a line search is under way."""
        return self.phase <= Phase.RETURN.value

    def is_in(self, phase: Phase) -> Array:
        """Whether it is in this phase."""
        return self.phase == phase.value


def first_that_holds(*cases: tuple[Array, int | Array], otherwise: int | Array) -> Array:
    """The status or phase of the first case whose condition holds."""
    code = jnp.asarray(otherwise, jnp.int32)
    for condition, outcome in reversed(cases):
        code = jnp.where(condition, jnp.asarray(outcome, jnp.int32), code)
    return code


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
