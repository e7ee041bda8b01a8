"""What a quadratic model says of an iterate: a minimum, a failure, or a direction to go on along.

docs/stopping.md states these criteria in formulas, under the same names.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._core import _advance, _ending, _step, _stopping, _vectors
from jaxcg._core._state import Iteration, Phase, Report, Setup, State
from jaxcg._core._status import Status, any_holds, first_that_holds
from jaxcg._core._vectors import FEW_ROUNDINGS, SUM_ROUNDINGS, Tree
from jaxcg._hessian._check_model import Centre, QuadraticModel, relative_change

_DETERMINED = 0.01  # An unknown that can change by more than this, unnoticed, has no two digits.
# Newton steps converge in about as many. After them, checks may take half the time.
_FREE_CHECKS = 8


class Verdict(NamedTuple):
    """What the latest check found."""

    f_scale: Array
    value: Array
    newton_decrement: Array
    was_saddle: Array
    had_stalled: Array
    nfev: Array
    checks: Array  # In this call.
    is_flat: Array


def before_any(iterate: Iteration) -> Verdict:
    """The record at the start of a call."""
    never, no = jnp.full_like(iterate.f, jnp.inf), jnp.bool_(False)
    return Verdict(iterate.f_scale, never, never, no, no, jnp.int32(0), jnp.int32(0), no)


def sensitivity(centre: Centre, sizes: Tree) -> Array:
    """Σ|gᵢsᵢ|: to first order, the most that f changes if each unknown changes by its s."""
    return _vectors.sums(_slope_terms(centre, sizes))[0].astype(centre.f.dtype)


def _slope_terms(centre: Centre, sizes: Tree) -> Tree:
    return jax.tree.map(lambda g, size: abs(g * size), centre.free(centre.g), sizes)


def most_to_pass(setup: Setup, iterate: Iteration, centre: Centre) -> Array:
    """A Newton decrement above which `judge` finds no success."""
    small = centre.noise / setup.eps**0.5 + _ending.unwanted_decrease(iterate)
    return jnp.where(_ending.has_vanished(iterate), jnp.inf, small)


class _Changes(NamedTuple):
    """The most that some unknown changes, as a share of its size."""

    since_start: Array
    by_newton: Array
    by_newton_generously: Array  # Of `Centre.generous_sizes`.


@dataclass(frozen=True)
class _Criteria:
    """The questions that are asked of one iterate."""

    setup: Setup
    iterate: Iteration
    centre: Centre
    model: QuadraticModel
    predicted: Array  # The decrease that the solver's own next search predicted.
    last: Verdict
    report: Report

    @cached_property
    def _sums(self) -> list[Array]:
        centre = self.centre
        terms = (_slope_terms(centre, sizes) for sizes in (centre.x, centre.sizes))
        return [total.astype(centre.f.dtype) for total in _vectors.sums(*terms)]

    @property
    def slope_terms(self) -> Array:
        """Σ|gᵢxᵢ|."""
        return self._sums[0]

    @property
    def slope_over_sizes(self) -> Array:
        """Σ|gᵢsᵢ|."""
        return self._sums[1]

    @cached_property
    def changes(self) -> "_Changes":
        centre, step, share = self.centre, self.model.newton_step, _ending.settled(self.setup)

        # The start gives an unknown a size only if the model takes all of f away, as at a zero.
        takes_all = FEW_ROUNDINGS * self.model.newton_decrement >= abs(centre.f)
        of_start = jnp.where(takes_all, _ending.zero_share(self.setup) / share, 0)

        def own_size(x: Array, start: Array, size: Array) -> Array:
            own = jnp.maximum(abs(x), of_start.astype(size.dtype) * size)
            return jnp.where(abs(x) < share**2 * abs(start), jnp.inf, own)

        pairs = [
            (_vectors.subtract(centre.x, centre.start), centre.sizes),
            (step, jax.tree.map(own_size, centre.x, centre.start, centre.sizes)),
            (step, centre.generous_sizes),
        ]
        shares = (
            jax.tree.map(lambda d, size: jnp.where(d == 0, 0, abs(d) / size), *pair)
            for pair in pairs
        )
        return _Changes(*_vectors.max_norms(*shares))

    @cached_property
    def decrement(self) -> Array:
        """Where H is not finite, it is taken to change f by its own size over that of x."""
        slope, found = self.slope_over_sizes, self.model.newton_decrement
        guess = jnp.fmax(self.predicted, slope / (2 * abs(self.iterate.f)) * slope)
        return jnp.where(jnp.isnan(found), guess, found)

    @cached_property
    def is_settled(self) -> Array:
        """Whether f has vanished, and each unknown has too or a Newton step would not change it."""
        is_still = self.changes.by_newton <= _ending.settled(self.setup)
        is_still &= ~jnp.isnan(self.model.newton_decrement)
        # At a kink f and x vanish too, but no curvature is resolved and the slope stays. At a
        # smooth zero the gradient falls as the square root of f, or to its own rounding.
        has_eased = self.report.norm <= _ending.DIGITS**0.5 * self.report.initial_norm
        has_eased |= self.has_flattened
        return is_still & _ending.has_vanished(self.iterate) & (has_eased | ~self.model.is_flat)

    @cached_property
    def is_converged(self) -> Array:
        """A Newton step would gain nothing that can be seen or is wanted."""
        nothing = self.centre.noise + _ending.unwanted_decrease(self.iterate)
        return (self.decrement <= nothing) | self.is_settled

    @cached_property
    def is_close(self) -> Array:
        """It would change only the last half of the digits of f."""
        half = self.setup.eps**0.5 * (abs(self.iterate.f) + self.slope_terms)
        return self.is_converged | (self.decrement <= half)

    @cached_property
    def is_saddle(self) -> Array:
        """Not where f is noisy: so is its curvature, and a search would find only lucky values."""
        is_smooth = self.centre.latest_noise == 0
        return self.is_close & (self.model.lowest_curvature < 0) & is_smooth

    @cached_property
    def has_stalled(self) -> Array:
        """Since the last check, f has not fallen and the decrement has not halved."""
        last, centre = self.last, self.centre
        ratio = self.iterate.f_scale / last.f_scale
        has_fallen = last.value * ratio - centre.f > centre.noise + centre.latest_noise
        has_halved = self.decrement < last.newton_decrement * ratio / 2
        return ~has_fallen & ~has_halved & (last.was_saddle | ~self.is_saddle)

    @cached_property
    def is_stuck(self) -> Array:
        """In a narrow valley one stretch may gain nothing by chance, so there it takes two."""
        return self.has_stalled & (self.is_level | self.last.had_stalled)

    @cached_property
    def is_flat(self) -> Array:
        """Some curvature is unresolved, or a Newton step would change x much and f little."""
        moves_far = self.changes.by_newton_generously > _DETERMINED
        gains_little = self.is_close | (self.decrement <= _DETERMINED * abs(self.iterate.f))
        return self.model.is_flat | (moves_far & gains_little)

    @cached_property
    def is_level(self) -> Array:
        """No direction that the check left unresolved can hide much of a slope.

        In a narrow valley rounding x disturbs f, by eps Σ|gᵢxᵢ|, far more than rounding f does.
        """
        f = self.iterate.f
        is_zero = ((f >= 0) & (f <= self.centre.noise)) | self.is_settled
        is_undisturbed = self.slope_terms <= max(1 / 2, _ending.DIGITS / self.setup.eps) * abs(f)
        return self.is_resolved | is_zero | is_undisturbed

    @property
    def is_resolved(self) -> Array:
        return self.model.is_complete & ~self.is_flat

    @cached_property
    def has_flattened(self) -> Array:
        """The gradient has fallen to the rounding error of the first."""
        return self.report.norm <= SUM_ROUNDINGS * self.setup.eps * self.report.initial_norm

    @cached_property
    def began_on_a_floor(self) -> Array:
        """Whether x has not moved, and f and g are only the rounding of terms that cancel."""
        centre, eps = self.centre, self.setup.eps
        values = abs(self.iterate.progress.start_value) + abs(centre.f)
        is_rounding = values + self.slope_over_sizes <= FEW_ROUNDINGS * eps * self.model.stiffness
        return self.is_flat & (self.changes.since_start <= eps**0.5) & is_rounding

    @property
    def is_minimum(self) -> Array:
        has_arrived = (self.is_converged & ~self.is_saddle) | (self.is_stuck & self.is_close)
        # A vast fall of f may show only that the start was bad, so the gradient must agree.
        has_ended = self.is_stuck | _ending.has_vanished(self.iterate)
        is_credible = self.is_level | (has_ended & self.has_flattened)
        return (has_arrived & is_credible) | (self.began_on_a_floor & ~self.is_saddle)

    @property
    def is_worth_polishing(self) -> Array:
        """The gradient has far more digits than a difference of f, so one more step improves x."""
        would_move = self.changes.by_newton > _ending.settled(self.setup)
        would_gain = self.decrement > self.centre.noise + _ending.unwanted_decrease(self.iterate)
        is_useful = would_move | would_gain
        return self.is_minimum & self.is_resolved & (self.iterate.nit > 0) & is_useful

    @property
    def is_running_off(self) -> Array:
        """The fall dwarfs the start, and the slope has not eased."""
        has_run_off = _ending.is_far_below(self.setup, self.iterate) & (
            self.changes.since_start > 1 / 2
        )
        # Along a straight fall Σ|gᵢxᵢ| is at least |f|.
        is_steep = (2 * self.slope_terms > abs(self.iterate.f)) & ~self.is_resolved
        return has_run_off & is_steep


def is_level(
    setup: Setup, state: State, last: Verdict, centre: Centre, model: QuadraticModel
) -> Array:
    """Whether a success by this model could be given without the warning of `flat`."""
    unused = jnp.zeros_like(centre.f)  # The solver's own prediction takes no part in it.
    return _Criteria(setup, state.iterate, centre, model, unused, last, state.report).is_level


def judge(
    setup: Setup,
    state: State,
    last: Verdict,
    centre: Centre,
    model: QuadraticModel,
    predicted: Array,
    cost: Array,
) -> tuple[State, Verdict]:
    """End the solve, or begin a search along the Newton step or down the negative curvature.

    `predicted` is the decrease that the solver expected of its next search, and `cost` is the
    number of evaluations that this check took.
    """
    iterate, progress, trigger = state.iterate, state.iterate.progress, state.trigger
    assert trigger is not None
    found = _Criteria(setup, iterate, centre, model, predicted, last, state.report)
    searching = _search_from(setup, state, centre, model, found.is_saddle, found.slope_terms)

    # While searches are failing, `_noise` has yet to say why.
    fails = found.is_stuck & ((progress.failed_searches == 0) | progress.has_given_up)
    fails |= ~(searching.iterate.direction.slope < 0)
    reasons: list[tuple[Array, int | Array]] = [
        (found.is_running_off & (found.is_stuck | found.is_close | fails), Status.UNBOUNDED),
        (found.is_minimum, _stopping.success(setup, state.report)),
        (fails & progress.has_given_up, progress.failure),
        (fails, Status.PRECISION_LIMIT),
        (iterate.nit >= setup.limits.nit, Status.MAX_ITERATIONS),
        (_step.evaluations_left(setup, iterate) <= 0, Status.MAX_EVALUATIONS),
    ]
    has_room = (iterate.nit < setup.limits.nit) & (_step.evaluations_left(setup, iterate) > 2)
    polishes = found.is_worth_polishing & has_room & ~fails
    ends = any_holds(reasons) & ~polishes
    trigger = trigger._replace(
        has_passed=polishes,
        # The next check waits until the decrease that this one found has all but been made.
        threshold=jnp.maximum(_ending.unwanted_decrease(iterate), setup.eps**0.5 * found.decrement),
        earliest=iterate.nfev + jnp.where(last.checks < _FREE_CHECKS, 0, cost),
    )
    # A later call that resumes from here gets the patience of a new solve.
    patient = searching.iterate.progress._replace(
        failed_searches=jnp.int32(0), best_nfev=iterate.nfev
    )
    progress = _vectors.where(ends, patient, searching.iterate.progress)
    state = searching._replace(
        iterate=searching.iterate._replace(progress=progress),
        search=searching.search._replace(step=jnp.where(ends, 0, searching.search.step)),
        phase=jnp.where(ends, jnp.int32(Phase.DONE), Phase.SEARCH.value),
        status=first_that_holds(*reasons, otherwise=state.status),
        trigger=trigger,
    )
    return state, Verdict(
        f_scale=iterate.f_scale,
        value=iterate.f,
        newton_decrement=found.decrement,
        was_saddle=found.is_saddle,
        had_stalled=found.has_stalled,
        nfev=iterate.nfev,
        checks=last.checks + 1,
        is_flat=ends & (found.is_flat | (found.is_minimum & ~found.is_level)),
    )


def _search_from(
    setup: Setup,
    state: State,
    centre: Centre,
    model: QuadraticModel,
    is_saddle: Array,
    slope_terms: Array,
) -> State:
    """The state at the first trial along the Newton step, or along the negative curvature."""
    iterate, g = state.iterate, centre.free(centre.g)
    is_known = ~jnp.isnan(model.newton_decrement)
    d = _vectors.where(is_saddle, _downhill(centre, model.lowest_direction), model.newton_step)
    d = setup.space.feasible(centre.x, centre.g, _vectors.where(is_known, d, _vectors.scale(-1, g)))
    radius = _step.TRUSTED_SHARE / relative_change(d, centre.sizes).astype(iterate.f.dtype)
    # At a saddle the slope is 0, so the search is given that of the model's chord.
    to_zero = jnp.where(iterate.f == 0, jnp.inf, jnp.sqrt(abs(iterate.f / model.lowest_curvature)))
    descent = jnp.fmin(radius, to_zero)
    slope = _vectors.dot(g, d).astype(iterate.f.dtype)
    slope += jnp.where(is_saddle, model.lowest_curvature * descent / 2, 0)
    first_step = jnp.where(is_saddle, descent, jnp.where(is_known, 1, radius))

    state = _advance.redirect(setup, state, d, slope, first_step, radius, is_saddle)
    negligible = _ending.negligible_in_search(setup, iterate, slope_terms)
    return state._replace(search=state.search._replace(negligible=negligible))


def _downhill(centre: Centre, d: Tree) -> Tree:
    """The direction or its opposite: whichever a bound leaves more of, or else descends."""
    ahead, back = (centre.space.feasible(centre.x, centre.g, _vectors.scale(s, d)) for s in (1, -1))
    slope, ahead, back = _vectors.dots((centre.free(centre.g), d), (ahead, ahead), (back, back))
    is_ahead = jnp.where(ahead == back, slope <= 0, ahead > back)
    return _vectors.scale(jnp.where(is_ahead, 1, -1), d)
