"""Derivatives of a finished solve, by the implicit function theorem.

The gradient g(x, θ) is zero at the minimiser for every θ, so H dx = −(∂g/∂θ) dθ. The loop itself
is never differentiated.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxcg import _validation
from jaxcg._arguments._objective import Evaluation
from jaxcg._arguments._options import Options
from jaxcg._core import _vectors
from jaxcg._core._box import Box
from jaxcg._core._vectors import Tree
from jaxcg._hessian import _autodiff, _linear_solve
from jaxcg._hessian._linear_solve import LinearSolve
from jaxcg._xla import _jaxprs, _programs
from jaxcg._xla._jaxprs import Closure, hoist
from jaxcg._xla._programs import Fingerprint, Traced

Closed = list[Array]


class Ending(NamedTuple):
    """Where a solve ended, and how."""

    x: Tree
    fun: Array
    jac: Tree
    aux: Tree
    status: Array


class Solution(NamedTuple):
    """The parts of a result that have derivatives."""

    x: Tree
    value: Array
    aux: Tree


class _Metric(NamedTuple):
    """The preconditioner and the projection, as functions of what they close over, x and v."""

    precondition: Callable[[Closed, Tree, Tree], Tree]
    project: Callable[[Closed, Tree, Tree], Tree] | None


def attach(
    ending: Ending, objective: Closure, options: Options, linear_solve: LinearSolve
) -> Solution:
    """The solution as it is, with derivatives by the bounds and by what the objective reads."""
    x = ending.x
    face = options.box and face_of(options.box, x, ending.jac)
    pure_objective, theta = hoist(face.restrict(objective, x) if face else objective)
    pure_preconditioner, scaling = hoist(options.trace_preconditioner(x))
    manifold = options.manifold
    pure_projection, shape = hoist(manifold.trace("project", x)) if manifold else (None, [])
    differentiable = _differentiable(
        pure_objective, _Metric(pure_preconditioner, pure_projection), linear_solve
    )
    solution = Solution(x, ending.fun, ending.aux)
    solution = differentiable(solution, theta, lax.stop_gradient([scaling, shape]))
    return solution._replace(x=face.place(solution.x)) if face else solution


def _differentiable(
    objective: Callable[[Closed, Tree], Evaluation],
    metric: _Metric,
    options: LinearSolve,
) -> Callable[[Solution, Closed, list[Closed]], Solution]:
    """A function that returns its solution as it is, with derivatives by the objective's values.

    Its other two arguments are what the objective and the metric close over.
    """

    @jax.custom_jvp
    def attach(solution: Solution, theta: Closed, scaling: list[Closed]) -> Solution:
        return solution

    def rule(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Solution, Solution]:
        _, theta, scaling = primals
        solution = attach(*primals)  # So that higher derivatives see x move.
        # Values that are held fixed stay out of it: their zero times an infinite slope is NaN.
        d_theta = {i: dt for i, dt in enumerate(tangents[1]) if not isinstance(dt, SymbolicZero)}

        given = solution.x, theta, scaling
        is_eager = not _validation.any_traced(given)
        is_staged = _validation.is_traced(lax.neg(np.int32(0)))  # Under jit, even this is traced.
        chosen = replace(options, explain=not is_staged) if options.explain is None else options
        linear = partial(_tangents, objective, metric, chosen)
        closure = _jaxprs.trace(linear, given, d_theta)
        # A kept program has lost its custom rules, which only a higher derivative would need.
        if is_eager or not Fingerprint(closure.jaxpr).has_rules:
            return solution, _programs.call(_apply, None, _programs.capture(closure), d_theta)
        return solution, closure(d_theta)

    attach.defjvp(rule, symbolic_zeros=True)
    return attach


def _apply(_: None, function: Traced, d_theta: dict[int, Array]) -> Solution:
    return function(d_theta)


def _tangents(
    objective: Callable[[Closed, Tree], Evaluation],
    metric: _Metric,
    options: LinearSolve,
    given: tuple[Tree, Closed, list[Closed]],
    d_theta: dict[int, Array],
) -> Solution:
    """How the solution moves when the values with these numbers do."""
    x, theta, (scaling, shape) = given
    at = {i: theta[i] for i in d_theta}

    def tangent(v: Tree, x: Tree = x) -> Tree:
        return v if metric.project is None else metric.project(shape, x, v)

    def cotangent(gradient: Tree, x: Tree = x) -> Tree:
        return _vectors.conj(tangent(_vectors.conj(gradient), x))

    def evaluate(x: Tree, moved: dict[int, Array]) -> Evaluation:
        seen = objective([moved.get(i, fixed) for i, fixed in enumerate(theta)], x)
        return seen._replace(grad=cotangent(seen.grad, x))

    _, direct = jax.jvp(lambda moved: evaluate(x, moved), (at,), (d_theta,))
    hessian_times = _autodiff.product(lambda x: evaluate(x, at).grad, x)

    # Conjugating makes JAX's gradients ordinary ones, whose Hessian is positive definite.
    def damped(v: Tree) -> Tree:
        assert hessian_times is not None
        return _vectors.add_scaled(
            cotangent(hessian_times(tangent(v))), options.damping, _vectors.conj(v)
        )

    def solve(times: Callable[[Tree], Tree], rhs: Tree) -> Tree:
        return _linear_solve.solve(
            lambda v: _vectors.conj(times(v)),
            _vectors.conj(rhs),
            lambda residual: tangent(metric.precondition(scaling, x, tangent(residual))),
            options,
        )

    if hessian_times is None:
        dx = _autodiff.refusal(x, d_theta)
    else:
        rhs = _tie_leaves(_vectors.scale(-1, direct.grad))
        dx = tangent(lax.custom_linear_solve(damped, rhs, solve, symmetric=True))
    _, d_aux = jax.jvp(lambda x, moved: evaluate(x, moved).aux, (x, at), (dx, d_theta))
    # f is stationary in x, so its derivative does not wait for dx.
    return Solution(dx, direct.value, d_aux)


def _tie_leaves(tree: Tree) -> Tree:
    """The same tree, with each leaf a function of all the others.

    JAX can transpose a linear solve only if every leaf of the right-hand side depends on the input.
    """
    zero = _vectors.zero_if_finite(tree)
    return jax.tree.map(lambda leaf: leaf + zero.astype(leaf.dtype), tree)


class Face(NamedTuple):
    """The part of the box on which a solution lies."""

    is_held: Tree
    bound: Tree  # What holds each such entry. It carries the bounds' own derivatives.
    relief: Tree  # A step off the bound where the slope is infinite, since 0 times that is NaN.

    def place(self, x: Tree) -> Tree:
        """The point with its held entries taken from the bounds."""
        return jax.tree.map(jnp.where, self.is_held, self.bound, x)

    def restrict(self, objective: Closure, solution: Tree) -> Closure:
        """The objective on the face. Its Hessian is the identity in the held entries."""

        def evaluate(_: None, x: Tree) -> Evaluation:
            seen = objective(jax.tree.map(jnp.add, self.place(x), self.relief))
            return seen._replace(grad=jax.tree.map(jnp.where, self.is_held, x, seen.grad))

        return _jaxprs.trace(evaluate, None, solution)


def face_of(box: Box, x: Tree, g: Tree) -> Face:
    """The face at x, where the gradient is g. On a bound, a gradient of 0 counts as holding."""

    def is_held(low: Array, high: Array, x: Array, g: Array) -> Array:
        return ((x == low) & (g >= 0)) | ((x == high) & (g <= 0)) | (low == high)

    def bound(low: Array, high: Array, x: Array, g: Array) -> Array:
        return jnp.where((x == high) & ((g < 0) | (low < high)), high, low)

    def relief(low: Array, high: Array, x: Array, g: Array) -> Array:
        info = jnp.finfo(x.dtype)
        least = jnp.minimum(jnp.maximum(info.eps * jnp.abs(x), info.tiny**0.4), high - low)
        return lax.stop_gradient(jnp.where(jnp.isinf(g), jnp.sign(g) * least, 0))

    return Face(
        *(jax.tree.map(part, box.lower, box.upper, x, g) for part in (is_held, bound, relief))
    )
