"""All that a solve remembers between two evaluations.

`Iteration` and `Health` are stored under the names and in the order of their fields, in `res.state`
and in the optax states, and `stepwise_cg` stores a `Search` and a `Reading` too. Changing any of
these is a new version of those formats.
"""

import enum
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._geometry._space import Ray
from jaxcg._parts._bracket import Bracket, Point
from jaxcg._parts._directions import Heading
from jaxcg._vectors._tree import Tree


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
