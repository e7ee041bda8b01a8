"""Solving with a Hessian that is too large to form, by preconditioned conjugate gradient.

A solve goes through these phases, each of which asks for products with H:

1. `_PROBING`: estimate C ≈ diag(H)⁻¹, which is the scaling and, unless the user gave one, the
   preconditioner M. `_RESCALING` takes the last probe of a round, and renews C. If some rows are
   weak, three more products find those that are mere drift: `_TESTING_ROWS` repeats that probe
   beside x, `_MOVING_STIFF` takes its stiff entries there, and `_TESTING_STIFF` takes those at x.
2. `_ITERATING`: conjugate gradient. It pauses at a direction of weak curvature, and
   `_TESTING_DIRECTION` decides whether to go on, to leave that direction out, or to fail.
3. `_VERIFYING`: take the true residual. If that does not bound the error well enough, solve for the
   residual too. This is iterative refinement, and the size of the correction is the error.

All phases share one loop, so that the product is compiled once. `jax.scipy.sparse.linalg.cg` would
not do: it reports neither failure nor negative curvature, and takes complex operators to be
complex-linear, which the Hessian of a real function is not.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg._core import _vectors
from jaxcg._core._vectors import FEW_ROUNDINGS, Tree
from jaxcg._hessian import _probing, _scaling, _system
from jaxcg._hessian._probing import MOST_ROUNDS, PROBES, Scaling
from jaxcg._hessian._system import (
    MOST_CORRECTIONS,
    MOST_DRIFT,
    MOST_ERROR,
    WEAK,
    Failure,
    Linear,
    System,
)

_PROBING, _RESCALING, _TESTING_ROWS, _MOVING_STIFF, _TESTING_STIFF = range(5)
_ITERATING, _TESTING_DIRECTION, _VERIFYING, _DONE = range(5, 9)

# Rounding leaves x a little off its manifold, where the large normal part of the gradient gives a
# free direction some curvature. That was seen to reach three times the nominal rounding.
_ROUNDING_ON_A_MANIFOLD = 8
_NEXT_PAUSE = 100  # After a weak direction that was real, pause at one that is so much weaker.
# Drift is measured over a few scaled gradient steps, as one is shorter than the Newton step. To
# second order it moves the curvature by ‖ΔH u‖² over that of the other directions, taken as 1/10.
_STRIDE, _SECOND_ORDER = 4, 10
# This allows for a right-hand side with a tenth of its size along a weak direction.
_WEAK_BY_SIZE = 10 * WEAK
_CORRECTION_RTOL = 1e-3  # The residual is white noise, so each direction has a share of 1/√n.


class Limits(NamedTuple):
    """When to stop. Residuals are relative to the right-hand side."""

    goal: float
    required: float  # What will do if the products run out.
    products: int


class _Iteration(NamedTuple):
    """Conjugate gradient, for a right-hand side with r·Mr = 1.

    Its own residuals may rise, and do so without end beside a flat direction. So the solution is
    the mean of its iterates, weighted by 1 / r·Mr. That is the iterate of MINRES, whose residual is
    least.
    """

    direction: Tree
    product: Tree  # With the direction that was multiplied last.
    residual: Tree
    iterate: Tree
    solution: Tree
    rz: Array  # r·Mr.
    least: Array  # The same for the residual of the solution.
    curvature: Array  # p·Hp / p·M⁻¹p of the direction that was multiplied last.
    stiffest: Array  # An estimate of ‖MH‖.
    weakest: Array  # The least curvature along which a step was taken.
    products: Array
    is_paused: Array


class _State(NamedTuple):
    phase: Array
    failure: Array
    scaling: Scaling
    iteration: _Iteration
    solution: Tree  # Without what the present iteration has found.
    unit: Array  # The size of the present iteration's right-hand side,
    first_unit: Array  # and that of b.
    corrections: Array
    # Relative to the stiffest curvature, it pauses within ±`weak` and below `lowest`.
    weak: Array
    lowest: Array


def solve(system: System, rhs: Tree, limits: Limits) -> tuple[Tree, Array]:
    """The solution, and the `Failure`. The right-hand side is finite."""

    def attempt(uses_kept: Array | bool) -> tuple[Tree, Array]:
        solver = _Solver(system, rhs, limits, uses_kept)
        end = lax.while_loop(lambda now: now.phase != _DONE, solver.advance, solver.start())
        return end.solution, end.failure

    if system.kept is None:
        return attempt(False)
    # Kept curvature may be stale. It is trusted only with a system that gives no cause for doubt,
    # and any other is solved again without it.
    start = jnp.int32(0), _vectors.zeros_like(rhs), jnp.int32(Failure.MISLED)
    return lax.while_loop(
        lambda now: (now[0] < 2) & (now[2] != Failure.NONE.value),
        lambda now: (now[0] + 1, *attempt(now[0] == 0)),
        start,
    )[1:]


class _Solver:
    """The phases. Each takes the state, and the iteration after the products that it asked for."""

    def __init__(self, system: System, rhs: Tree, limits: Limits, uses_kept: Array | bool) -> None:
        self.system, self.rhs, self.limits, self.uses_kept = system, rhs, limits, uses_kept
        self.dtype, self.eps = _vectors.real_dtype(rhs), _vectors.epsilon(rhs)
        self.most_error = max(MOST_ERROR, math.sqrt(limits.required))
        # Beside a preconditioner of the user's, the scaling only judges, and can be done without.
        spare = limits.products - 1 if system.precondition is None else limits.products // 4
        self.rounds = min(MOST_ROUNDS, spare // PROBES)

    def start(self) -> _State:
        zeros, ones = _vectors.zeros_like(self.rhs), _scaling.ones(self.rhs)
        zero, count = jnp.zeros((), self.dtype), jnp.int32(0)
        # The scaling gives the rows a norm of about 1. The user's preconditioner may have any size.
        stiffest = jnp.where(self.uses_kept, 0, zero + (self.system.precondition is None))
        scalars = zero + 1, zero + 1, zero, stiffest, zero + jnp.inf, count, jnp.bool_(False)
        iteration = _Iteration(self._probe(ones, count), zeros, zeros, zeros, zeros, *scalars)
        phase = jnp.where(_vectors.max_norm(self.rhs) > 0, jnp.int32(_PROBING), _DONE)
        scaling = Scaling(ones, ones, ones)
        state = _State(phase, count, scaling, iteration, zeros, zero, zero, count, zero, zero)
        if self.rounds:
            return state
        if self.system.precondition is None:
            return _failed(state, True, Failure.RAN_OUT)
        return _vectors.where(phase == _DONE, state, self._restarted(state, self.rhs))

    def advance(self, now: _State) -> _State:
        """Linearise at the point that this phase asks for, and keep that while it serves."""
        system, inverse = self.system, now.scaling.inverse
        downhill = jax.tree.map(lambda c, g: -_STRIDE * c * g, inverse, system.gradient)
        is_of_rows = now.phase == _TESTING_ROWS
        step = _vectors.where(is_of_rows, _system.stiff_step(inverse, system.gradient), downhill)
        point = system.nearest(_system.beside(system.x, system.free(step), is_of_rows))
        is_beside = _is_beside(now.phase)
        hessian_times = system.hessian_at(_vectors.where(is_beside, point, system.x))
        return lax.while_loop(
            lambda now: (now.phase != _DONE) & (_is_beside(now.phase) == is_beside),
            partial(self._act, hessian_times),
            now,
        )

    def _act(self, hessian_times: Linear, now: _State) -> _State:
        after = self._iterate(now, hessian_times)
        phases = (
            *(
                self._probed,
                self._rescaled,
                self._rows_tested,
                self._stiff_moved,
                self._stiff_tested,
            ),
            *(self._stopped, self._direction_tested, self._verified),
        )
        counted = now._replace(iteration=now.iteration._replace(products=after.products))
        state, restarts = lax.switch(now.phase, phases, counted, after)
        return lax.cond(restarts, self._restarted, lambda s, _: s, state, state.iteration.residual)

    def _precondition(self, state: _State) -> Linear:
        def scale(residual: Tree) -> Tree:
            scaled = jax.tree.map(jnp.multiply, state.scaling.inverse, residual)
            kept = self.system.kept
            return (
                scaled if kept is None else _vectors.where(self.uses_kept, kept(residual), scaled)
            )

        free, apply = self.system.free, self.system.precondition or scale
        return lambda residual: free(apply(free(residual)))

    # The iteration.

    def _goal(self, state: _State) -> Array:
        return jnp.where(state.corrections == 0, self.limits.goal, _CORRECTION_RTOL)

    def _iterate(self, state: _State, hessian_times: Linear) -> _Iteration:
        """Iterate until there is something to decide. In any other phase, only multiply once."""
        precondition, goal = self._precondition(state), self._goal(state)
        is_iterating, before = state.phase == _ITERATING, state.iteration
        weak = jnp.where(is_iterating, state.weak, jnp.nan)
        resumes_at = jnp.where(is_iterating & before.is_paused, before.products, -1)

        def goes_on(now: _Iteration) -> Array:
            has_work = (now.least > goal * goal) & (now.products < self.limits.products)
            return ~now.is_paused & (has_work | ~is_iterating)

        def step(now: _Iteration) -> _Iteration:
            product = hessian_times(now.direction)
            along = _vectors.dot(now.direction, product) / now.rz
            curvature = along * (now.least / now.rz)  # Since p·M⁻¹p = rz² / least.
            # `along` is a pivot of Lanczos's matrix, and below ‖MH‖ until one has been negative.
            stiffest = jnp.maximum(now.stiffest, jnp.where(state.lowest == 0, along, 0))
            stiffest = jnp.maximum(stiffest, abs(curvature))
            moves = (abs(curvature) > weak * stiffest) & (curvature >= state.lowest * stiffest)
            moves |= now.products == resumes_at

            length = jnp.where(moves, 1 / along, 0)
            residual = _vectors.add_scaled(now.residual, -length, product)
            z = precondition(residual)
            rz = _vectors.dot(residual, z)
            iterate = _vectors.add_scaled(now.iterate, length, now.direction)
            weight = jnp.where(moves, now.least / (now.least + rz), 0)
            towards = _vectors.subtract(iterate, now.solution)
            conjugate = _vectors.add_scaled(z, rz / now.rz, now.direction)
            return _Iteration(
                direction=_vectors.where(moves, conjugate, now.direction),
                product=product,
                residual=residual,
                iterate=iterate,
                solution=_vectors.add_scaled(now.solution, weight, towards),
                rz=rz,
                least=jnp.where(moves, weight * rz, now.least),
                curvature=curvature,
                stiffest=stiffest,
                weakest=jnp.where(moves, jnp.minimum(now.weakest, abs(curvature)), now.weakest),
                products=now.products + 1,
                is_paused=~moves,
            )

        return lax.while_loop(goes_on, step, before._replace(is_paused=jnp.bool_(False)))

    def _restarted(self, state: _State, rhs: Tree) -> _State:
        """About to iterate on this right-hand side, scaled so that no square leaves the range."""
        size = _gradient_norm(state.scaling.inverse, rhs)
        residual = _vectors.scale(1 / size, rhs)
        z = self._precondition(state)(residual)
        root, zeros = jnp.sqrt(_vectors.dot(residual, z)), _vectors.zeros_like(rhs)
        one = jnp.ones((), self.dtype)
        iteration = state.iteration._replace(
            direction=_vectors.scale(1 / root, z),
            residual=_vectors.scale(1 / root, residual),
            iterate=zeros,
            solution=zeros,
            rz=one,
            least=one,
            is_paused=jnp.bool_(False),
        )
        state = state._replace(
            phase=jnp.int32(_ITERATING),
            iteration=iteration,
            unit=size * root,
            first_unit=jnp.where(state.corrections == 0, size * root, state.first_unit),
            weak=WEAK * one,
            lowest=0 * one,
        )
        return _failed(state, ~(root > 0), Failure.MISLED)

    def _stopped(self, now: _State, after: _Iteration) -> tuple[_State, Array]:
        now = now._replace(iteration=after)
        required = jnp.maximum(self._goal(now), self.limits.required)
        tests = now._replace(phase=jnp.int32(_TESTING_DIRECTION))
        state = _vectors.where(after.is_paused, tests, self._to_verify(now, after.solution))
        state = _failed(state, ~after.is_paused & (after.least > required**2), Failure.RAN_OUT)
        state = _failed(state, after.is_paused & self.uses_kept, Failure.MISLED)
        is_finite = jnp.isfinite(after.curvature + after.least)
        return _failed(state, ~is_finite, Failure.NOT_FINITE), jnp.bool_(False)

    def _direction_tested(self, now: _State, after: _Iteration) -> tuple[_State, Array]:
        """Judge the direction u at which the iteration paused, from its product near x.

        The residual of the solution so far lies along u. All sizes are relative to ‖H‖ ‖u‖.
        """
        at, inverse, precondition = now.iteration, now.scaling.inverse, self._precondition(now)
        stiffest = jnp.maximum(at.stiffest, jnp.finfo(self.dtype).tiny)

        def size(product: Tree) -> Array:
            square = _vectors.dot(product, precondition(product))
            return _finite_or_zero(jnp.sqrt(square * at.least) / at.rz / stiffest)

        curvature, error = at.curvature / stiffest, FEW_ROUNDINGS * self.eps
        drift = size(_vectors.subtract(after.product, at.product))
        shift = _finite_or_zero(abs(after.curvature - at.curvature) / stiffest)
        unresolved = error + (shift / _STRIDE + _SECOND_ORDER * (drift / _STRIDE) ** 2) / MOST_DRIFT

        distance = _STRIDE * _gradient_norm(inverse, self.system.gradient)
        angle = _system.turn(drift, distance / _step_norm(inverse, self.system.x))
        ended = self._to_verify(now, at.solution)
        share = jnp.sqrt(at.least) * now.unit / now.first_unit
        is_explained = _system.is_explained(share, error, angle, self._amplification(ended))
        spurious = _system.spurious_curvature(curvature, share, error, angle)
        if any(self.system.is_curved):
            spurious = jnp.maximum(spurious, _ROUNDING_ON_A_MANIFOLD * error)
        flat = jnp.where(is_explained, jnp.maximum(unresolved, spurious), unresolved)
        # If H is semidefinite, ‖H u‖² ≤ u·Hu. But on the way to negative curvature, the two signs
        # cancel along some u. Where that may be so, and matters, H u itself must be lost.
        is_unlikely = (now.lowest == 0) & (is_explained | (flat <= WEAK / _NEXT_PAUSE))
        is_harmless = is_explained & (now.corrections > 0)
        most = jnp.where(
            is_unlikely, FEW_ROUNDINGS * jnp.minimum(flat, WEAK), FEW_ROUNDINGS * error
        )
        most = jnp.where(is_harmless, jnp.inf, most + angle * angle)
        is_flat = (abs(curvature) <= flat) & (size(at.product) ** 2 <= most)

        lowest = jnp.maximum(_NEXT_PAUSE * curvature, self.system.lowest_allowed)
        state = now._replace(
            phase=jnp.int32(_ITERATING),
            weak=jnp.minimum(now.weak, jnp.maximum(abs(curvature) / _NEXT_PAUSE, flat)),
            lowest=jnp.minimum(now.lowest, lowest).astype(self.dtype),
        )
        state = _failed(state, curvature < self.system.lowest_allowed, Failure.SADDLE)
        state = _failed(state, is_flat, Failure.SINGULAR)
        return _vectors.where(is_flat & is_explained, ended, state), jnp.bool_(False)

    def _amplification(self, state: _State) -> Array:
        """‖H‖ b·y / ‖b‖², which is a lower bound on ‖H‖ ‖y‖ / ‖b‖."""
        b, y = (_vectors.scale(1 / state.first_unit, v) for v in (self.rhs, state.solution))
        return state.iteration.stiffest * abs(_vectors.dot(b, y))

    # The error.

    def _to_verify(self, now: _State, found: Tree) -> _State:
        solution = _vectors.add_scaled(now.solution, now.unit, found)
        iteration = now.iteration._replace(direction=solution, solution=found)
        return now._replace(phase=jnp.int32(_VERIFYING), iteration=iteration, solution=solution)

    def _verified(self, now: _State, after: _Iteration) -> tuple[_State, Array]:
        at, inverse = now.iteration, now.scaling.inverse
        residual = self.system.free(_vectors.subtract(self.rhs, after.product))
        scaled = _vectors.scale(1 / now.first_unit, residual)
        left = jnp.sqrt(_vectors.dot(scaled, self._precondition(now)(scaled)))
        # Over a full spectrum, the curvature along the directions tends to √(λ_min λ_max).
        condition = jnp.maximum(at.stiffest / at.weakest, 1) ** 2
        bound = left * condition / jnp.maximum(self._amplification(now), 1)
        size = _step_norm(inverse, now.solution)
        measured = now.unit * _step_norm(inverse, at.solution) / size
        error = jnp.where(now.corrections == 0, bound, measured)
        is_accurate = (error <= self.most_error) | (left == 0)

        state = now._replace(
            phase=jnp.where(is_accurate, jnp.int32(_DONE), _VERIFYING),
            iteration=at._replace(residual=residual),
            corrections=now.corrections + 1,
        )
        if self.system.kept is not None:
            # It can hide a weak direction from the iteration, but not from the solution's size.
            norm = _gradient_norm(inverse, self.rhs)
            is_in_doubt = ~(
                _gradient_norm(inverse, residual)
                <= math.sqrt(self.limits.required) * self.most_error * norm
            )
            is_in_doubt |= ~(_WEAK_BY_SIZE * size <= norm)
            state = _failed(state, is_in_doubt & self.uses_kept, Failure.MISLED)
        if self.system.precondition is not None:
            # In a norm with the wrong units, a small residual may have left out whole unknowns.
            allowed = self.most_error * _gradient_norm(inverse, self.rhs)
            allowed += FEW_ROUNDINGS**2 * self.eps * size * (self.rounds > 0)
            is_misled = is_accurate & (_gradient_norm(inverse, residual) > allowed)
            state = _failed(state, is_misled, Failure.MISLED)
        is_last = now.corrections == MOST_CORRECTIONS
        state = _failed(state, ~is_accurate & is_last, Failure.SINGULAR)
        state = _failed(state, ~jnp.isfinite(left), Failure.NOT_FINITE)
        return state, state.phase != _DONE

    # The scaling.

    def _probe(self, inverse: Tree, seed: Array) -> Tree:
        return self.system.free(_scaling.probe(self.rhs, inverse, seed))

    def _probed(self, now: _State, after: _Iteration) -> tuple[_State, Array]:
        old, count = now.scaling, after.products
        state = now._replace(
            phase=jnp.where((count + 1) % PROBES == 0, jnp.int32(_RESCALING), _PROBING),
            scaling=_probing.widened(old, after.direction, after.product, count),
            iteration=now.iteration._replace(direction=self._probe(old.inverse, count)),
        )
        is_lost = _vectors.zero_if_finite(after.product) != 0
        return _failed(state, is_lost, Failure.NOT_FINITE), jnp.bool_(False)

    def _rescaled(self, now: _State, after: _Iteration) -> tuple[_State, Array]:
        old, count = now.scaling, after.products
        seen = _probing.widened(old, after.direction, after.product, count)
        inverse, is_settled = _probing.renewed(seen, is_first_round=count == PROBES)
        is_over = is_settled | (count == PROBES * self.rounds)
        is_unseen = jax.tree.map(lambda low: is_over & _probing.is_empty(low), seen.low)
        inverse = _probing.stiffest_at(is_unseen, inverse)
        inverse = _vectors.where(is_over, _probing.evened(inverse, self.system.is_curved), inverse)

        # For the test of the rows, 1 / `low` stays their size in the new scaling.
        low = jax.tree.map(lambda low, a, b: low * jnp.sqrt(a / b), seen.low, old.inverse, inverse)
        tests_rows = is_over & self.system.is_converged
        tests_rows &= _system.any_entry(_system.weak_rows(inverse))
        iteration = now.iteration._replace(
            direction=_vectors.where(is_over, after.direction, self._probe(inverse, count)),
            product=after.product,
            residual=_vectors.where(is_over, self.rhs, now.iteration.residual),
        )
        state = now._replace(
            phase=jnp.where(tests_rows, jnp.int32(_TESTING_ROWS), _PROBING),
            scaling=Scaling(inverse, low, seen.high),
            iteration=iteration,
        )
        if self.system.precondition is None and self.rounds < MOST_ROUNDS:
            state = _failed(state, is_over & ~is_settled, Failure.RAN_OUT)
        state = _failed(state, _vectors.zero_if_finite(after.product) != 0, Failure.NOT_FINITE)
        return state, is_over & (state.phase == _PROBING)

    def _rows_tested(self, now: _State, after: _Iteration) -> tuple[_State, Array]:
        """Keep the change in each row. The probe's weak entries have mixed into all of them."""
        scaling = now.scaling._replace(high=_changes(now, after))
        stiff = _vectors.without(_system.weak_rows(scaling.inverse), after.direction)
        iteration = now.iteration._replace(direction=stiff)
        state = now._replace(phase=jnp.int32(_MOVING_STIFF), scaling=scaling, iteration=iteration)
        return state, jnp.bool_(False)

    def _stiff_moved(self, now: _State, after: _Iteration) -> tuple[_State, Array]:
        iteration = now.iteration._replace(product=after.product)
        return now._replace(phase=jnp.int32(_TESTING_STIFF), iteration=iteration), jnp.bool_(False)

    def _stiff_tested(self, now: _State, after: _Iteration) -> tuple[_State, Array]:
        inverse = now.scaling.inverse
        is_drift, is_in_doubt = _system.drifting_rows(
            inverse, now.scaling.high, _changes(now, after)
        )
        scaling = now.scaling._replace(inverse=_probing.stiffest_at(is_drift, inverse))
        return _failed(now._replace(scaling=scaling), is_in_doubt, Failure.INEXACT), ~is_in_doubt


def _changes(now: _State, after: _Iteration) -> Tree:
    """How far the last two products differ, relative to the size of each row."""
    change, (inverse, low, _) = _vectors.subtract(after.product, now.iteration.product), now.scaling
    return jax.tree.map(lambda c, a, low: jnp.sqrt(c) * abs(a) * low, inverse, change, low)


def _is_beside(phase: Array) -> Array:
    """Whether this phase takes its product a step away from x. Two in a row share the point."""
    return (phase == _TESTING_ROWS) | (phase == _MOVING_STIFF) | (phase == _TESTING_DIRECTION)


def _gradient_norm(inverse: Tree, vector: Tree) -> Array:
    return _vectors.norm(jax.tree.map(lambda c, v: v * jnp.sqrt(c), inverse, vector))


def _step_norm(inverse: Tree, vector: Tree) -> Array:
    return _vectors.norm(jax.tree.map(lambda c, v: v / jnp.sqrt(c), inverse, vector))


def _finite_or_zero(number: Array) -> Array:
    return jnp.where(jnp.isfinite(number), number, 0)


def _failed(state: _State, condition: Array | bool, failure: Failure) -> _State:
    """The state, ended if the condition holds. A later call overrides the cause."""
    return state._replace(
        phase=jnp.where(condition, jnp.int32(_DONE), state.phase),
        failure=jnp.where(condition, jnp.int32(failure), state.failure),
    )
