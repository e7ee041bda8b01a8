"""The solver: a state that names a point, and `advance`, which takes the evaluation there.

    state = start(setup, x0)
    while state.is_running:
        state = advance(setup, state, *evaluate(point(setup, state)))

`advance` is `observe` and then `conclude`. The second changes nothing until a search has ended, so
a driver may leave it out until then. Neither has a loop or a branch: each computes every outcome,
and selects among them. A state that is done stays as it is.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._core import _ending, _interpolation, _noise, _search, _step, _stopping, _vectors
from jaxcg._core._bracket import Line, Point
from jaxcg._core._first_step import Sizes
from jaxcg._core._products import StepProducts
from jaxcg._core._state import Iteration, Phase, Report, Setup, State
from jaxcg._core._status import Status
from jaxcg._core._vectors import Tree
from jaxcg.directions import unchanged

# Up to this many unknowns, a step is compared with each one's own size. Among more, one is always
# near 0 by chance, and the comparison costs a tenth of an iteration.
_MOST_OWN_SIZES = 2048


def start(setup: Setup, x0: Tree) -> State:
    """A state that names x0."""
    iterate = _step.blank(setup.direction_rule, x0, setup.limits.gtol.dtype)
    return resume(setup, iterate, iterate.f, iterate.f, jnp.int32(Phase.START))


def resume(
    setup: Setup, iterate: Iteration, value: Array, initial_norm: Array, phase: Array
) -> State:
    """A state that names `iterate.x`, where f was last found to be `value`."""
    iterate = iterate._replace(x=setup.space.nearest(iterate.x))
    search = _search.begin(_step.line(setup, iterate), 0, _step.first_breakpoint(setup, iterate))
    report = Report(value, initial_norm, initial_norm, is_evaluated=jnp.bool_(False))
    checks = _ending.before_any_check(iterate.f) if setup.ends_by_curvature else None
    return State(iterate, search, report, phase, jnp.int32(Status.MAX_ITERATIONS), checks)


def point(setup: Setup, state: State) -> Tree:
    """Where the objective is to be evaluated next; when the solve is done, where it ended."""
    return _step.point(setup, state.iterate, state.search.step)


def advance(setup: Setup, state: State, value: Array, gradient: Tree) -> State:
    """Take in one evaluation, and name the next point to evaluate."""
    return conclude(setup, observe(setup, state, value, gradient), gradient)


def observe(setup: Setup, state: State, value: Array, gradient: Tree) -> State:
    """Hand an evaluation to the line search. Outside a search, hold it for `conclude`."""
    iterate, search = state.iterate, state.search
    slope, chord_slope = _step.slopes(setup, iterate, search.step, gradient)
    seen = Point(search.step, value.astype(iterate.f.dtype), slope)
    tried = _search.take_trial(setup.policy, _step.line(setup, iterate), search, seen, chord_slope)
    is_trial = state.is_in(Phase.SEARCH)
    return state._replace(
        search=tried._replace(
            step=jnp.where(is_trial, tried.step, 0),
            best=_vectors.where(is_trial, tried.best, seen),
            is_interpolated=is_trial & tried.is_interpolated,
            has_ended=~is_trial | tried.has_ended,
        )
    )


def conclude(setup: Setup, state: State, gradient: Tree) -> State:
    """Act on a search that has ended, or on an evaluation at x. `gradient` is the latest."""
    line = _step.line(setup, state.iterate)
    event = _classify(setup, state, line)

    # 1. Move x and g, and make the passes over the vectors. All that follows is on scalars.
    x, g = _move(setup, state.iterate, event, gradient)
    p = _step.products(setup, state.iterate, line, event.end, x, g)
    reported = _vectors.where(event.is_at_x, gradient, g)
    reported = setup.space.free(x, reported, reported)
    sizes, norm = _measure(setup, x, reported, p)

    # 2. Choose the next direction: the method's, or the steepest descent if that is unusable.
    iterate, extra = _update(setup, state, line, event, g, p, sizes)
    is_evaluated = (event.is_at_x & ~event.goes_back) | (event.has_moved & ~iterate.is_interpolated)
    iterate = _step.restart(setup, iterate, is_evaluated & iterate.must_restart, sizes)

    # 3. Begin the search along it, unless the solve is over or needs an evaluation at x first.
    initial_norm = jnp.where(event.is_new_objective, norm, state.report.initial_norm)
    report = Report(event.end.value, norm, initial_norm, is_evaluated)
    following = _begin_search(setup, state._replace(iterate=iterate, report=report), sizes)
    if setup.ends_by_curvature:
        following = _ending.take_note(setup, following, state.search, event.ends_search)
        sensitivity = _ending.relative_sensitivity(x, reported).astype(norm.dtype)
        seems_converged, negligible = _ending.trigger(setup, following, sensitivity)
        following = following._replace(search=following.search._replace(negligible=negligible))
    else:
        seems_converged = norm <= _stopping.tolerance(setup, report)
    following = _stopping.next_phase(
        setup, following, sizes.x_norm, event.has_moved, seems_converged
    )

    # 4. If there was nothing to conclude, steps 1 and 2 left the iterate as it was.
    state = _vectors.where(event.has_happened, following, state._replace(iterate=iterate))
    return _form_direction(setup, state, p, extra)


class _Event(NamedTuple):
    """What the latest evaluation calls for. In mid-search, and after the end, no flag holds."""

    end: Point  # Where the search ended, or the evaluation at x. Its step is 0 unless x moves.
    extrapolation: Array  # g there is the latest gradient plus this multiple of its change from x.
    ends_search: Array
    is_at_x: Array  # The evaluation was made at x. The other flags say what to do with it.
    adopts: Array  # It replaces f and g.
    resets: Array  # The record of progress begins again.
    is_new_objective: Array  # So does rtol's reference.
    goes_back: Array  # Interpolation has led to a bad point, so the solve returns to its start.

    @property
    def has_happened(self) -> Array:
        return self.ends_search | self.is_at_x

    @property
    def has_moved(self) -> Array:
        return self.end.step > 0


def _classify(setup: Setup, state: State, line: Line) -> _Event:
    iterate, search = state.iterate, state.search
    ends_search = search.has_ended & state.is_in(Phase.SEARCH)
    is_at_x = search.has_ended & ~state.is_in(Phase.SEARCH) & state.is_running
    end, extrapolation, goes_back = search.best, jnp.zeros_like(iterate.f), jnp.bool_(False)

    # A resumed solve gets a fresh record if its objective has changed, or if it had given up.
    resumes = is_at_x & state.is_in(Phase.RESUME)
    has_changed = _noise.differs(iterate.progress, end.value, state.report.value, setup.eps)
    is_new = (is_at_x & state.is_in(Phase.START)) | (resumes & has_changed)
    resets = is_new | (resumes & iterate.progress.has_given_up)

    if setup.method.interpolate:
        is_sound = jnp.isfinite(end.value) & jnp.isfinite(end.slope) & (end.value <= line.ceiling)
        tests_estimate = is_at_x & ~resumes & iterate.is_interpolated & iterate.may_interpolate
        goes_back = tests_estimate & ~is_sound
        lowest, fraction = _interpolation.minimum(line.start, end)
        end, extrapolation = _vectors.where(
            search.is_interpolated, (lowest, fraction - 1), (end, extrapolation)
        )
    is_wanted = state.is_in(Phase.REFRESH) | iterate.must_restart
    adopts = resets | (is_at_x & is_wanted & ~goes_back)
    end = end._replace(step=jnp.where(ends_search, end.step, 0))
    return _Event(end, extrapolation, ends_search, is_at_x, adopts, resets, is_new, goes_back)


def _move(setup: Setup, iterate: Iteration, event: _Event, gradient: Tree) -> tuple[Tree, Tree]:
    """The new x and g."""
    x = _step.point(setup, iterate, event.end.step)
    if setup.method.interpolate:
        x = _vectors.where(event.goes_back, setup.origin, x)
        change = _vectors.subtract(gradient, iterate.g)
        estimate = _vectors.add_scaled(gradient, event.extrapolation, change)
        estimate = setup.space.estimated(estimate, gradient)
        gradient = _vectors.where(event.has_moved & (event.extrapolation != 0), estimate, gradient)
    return x, _vectors.where(event.has_moved | event.adopts, gradient, iterate.g)


def _measure(setup: Setup, x: Tree, g: Tree, p: StepProducts) -> tuple[Sizes, Array]:
    """The sizes that limit a first trial, and the norm of the stopping test, in one pass."""
    vectors = {"x": x, "g": g} | ({} if setup.precondition.is_identity else {"pg": p.pg})
    if setup.is_safeguarded and _vectors.size(x) <= _MOST_OWN_SIZES:
        vectors["pg / x"] = jax.tree.map(_relative, vectors.get("pg", g), x)
    found = (norm.astype(p.gg.dtype) for norm in _vectors.max_norms(*vectors.values()))
    norms = dict(zip(vectors, found, strict=True))
    d_norm = norms.get("pg", norms["g"])
    effective = d_norm / norms["pg / x"] if "pg / x" in norms else norms["x"]
    norm = norms["g"] if setup.norm == math.inf else _vectors.norm(g, setup.norm)
    return Sizes(norms["x"], d_norm, p.f_new, effective), norm.astype(d_norm.dtype)


def _relative(entries: Array, x: Array) -> Array:
    return jnp.where(x == 0, 0, entries / x)


def _update(
    setup: Setup, state: State, line: Line, event: _Event, g: Tree, p: StepProducts, sizes: Sizes
) -> tuple[Iteration, Tree]:
    """The iterate after the event, and the extra vector of its direction."""
    before, search = state.iterate, state.search
    iterate = before._replace(
        x=p.x,
        g=g,
        direction=unchanged(before.direction),
        nfev=before.nfev + jnp.where(event.has_happened, search.trials, 0),
    )
    # Only a quasi-Newton update needs s exactly where a bound cut the step short. For CG, doing
    # without the old x saves a vector.
    taken = setup.space.as_taken(p, g, None if before.memory is None else before.x)
    stepped, extra = _step.after_search(setup, iterate, line, search, taken)
    if setup.is_safeguarded and before.memory is not None:
        trusted = _step.trusted_newton_step(setup, stepped, sizes, jnp.sqrt(taken.ss))
        stepped = stepped._replace(first_step=trusted)

    adopted = _step.adopt(iterate, event.end, taken.gg, event.resets)
    stayed = _vectors.where(event.adopts, adopted, iterate)
    if setup.method.interpolate:
        stayed = _vectors.where(event.goes_back, _step.without_interpolation(stayed), stayed)

    # The memory is selected by its owner, which knows how to do that without copying it.
    memory = setup.direction_rule.remember(event.ends_search, stepped.memory, before.memory)
    stepped, stayed = stepped._replace(memory=memory), stayed._replace(memory=memory)
    return _vectors.where(event.ends_search, stepped, stayed), extra


def _begin_search(setup: Setup, state: State, sizes: Sizes) -> State:
    iterate = state.iterate
    radius = _step.trust_radius(setup, iterate, sizes)
    if iterate.memory is not None:  # `trusted_newton_step` has limited this trial already.
        radius = jnp.maximum(radius, iterate.first_step)
    # The new breakpoint has to wait for `_form_direction`.
    search = _search.begin(_step.line(setup, iterate), radius, state.search.first_breakpoint)
    return state._replace(search=search)


def _form_direction(setup: Setup, state: State, p: StepProducts, extra: Tree) -> State:
    """Compute d, which until here was only named by its weights."""
    direction = state.iterate.direction
    direction = direction._replace(d=direction.d.form(p.pg, p.d, extra))
    iterate = state.iterate._replace(direction=direction)
    search = state.search._replace(first_breakpoint=_step.first_breakpoint(setup, iterate))
    return state._replace(iterate=iterate, search=search)
