"""Derivatives of a finished solve, by the implicit function theorem.

The gradient g(x, θ) is zero at the minimiser for every θ, so H dx = −(∂g/∂θ) dθ. The loop itself
is never differentiated.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxcg._base import _checks
from jaxcg._derivatives import _hessian, _linear_solve
from jaxcg._derivatives._linear_solve import LinearSolve
from jaxcg._inputs._objective import Evaluation
from jaxcg._tracing import _closure, _programs
from jaxcg._tracing._closure import Closure, hoist
from jaxcg._tracing._fingerprint import Fingerprint
from jaxcg._tracing._programs import Traced
from jaxcg._vectors import _tree
from jaxcg._vectors._tree import Tree

Closed = list[Array]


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
    solution: Solution,
    objective: Closure,
    precondition: Closure,
    project: Closure | None,
    options: LinearSolve,
) -> Solution:
    """The solution as it is, with derivatives by the traced values that the objective reads.

    `precondition` and `project` are functions of x and a vector. The second is a manifold's.
    """
    pure_objective, theta = hoist(objective)
    pure_preconditioner, scaling = hoist(precondition)
    pure_projection, shape = (None, []) if project is None else hoist(project)
    differentiable = _differentiable(
        pure_objective, _Metric(pure_preconditioner, pure_projection), options
    )
    return differentiable(solution, theta, lax.stop_gradient([scaling, shape]))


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
        is_eager = not _checks.any_traced(given)
        is_staged = _checks.is_traced(lax.neg(np.int32(0)))  # Under jit, even this is traced.
        chosen = replace(options, explain=not is_staged) if options.explain is None else options
        linear = partial(_tangents, objective, metric, chosen)
        closure = _closure.trace(linear, given, d_theta)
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
        return _tree.conj(tangent(_tree.conj(gradient), x))

    def evaluate(x: Tree, moved: dict[int, Array]) -> Evaluation:
        seen = objective([moved.get(i, fixed) for i, fixed in enumerate(theta)], x)
        return seen._replace(grad=cotangent(seen.grad, x))

    _, direct = jax.jvp(lambda moved: evaluate(x, moved), (at,), (d_theta,))
    hessian_times = _hessian.product(lambda x: evaluate(x, at).grad, x)

    # Conjugating makes JAX's gradients ordinary ones, whose Hessian is positive definite.
    def damped(v: Tree) -> Tree:
        assert hessian_times is not None
        return _tree.add_scaled(
            cotangent(hessian_times(tangent(v))), options.damping, _tree.conj(v)
        )

    def solve(times: Callable[[Tree], Tree], rhs: Tree) -> Tree:
        return _linear_solve.solve(
            lambda v: _tree.conj(times(v)),
            _tree.conj(rhs),
            lambda residual: tangent(metric.precondition(scaling, x, tangent(residual))),
            options,
        )

    if hessian_times is None:
        dx = _hessian.refusal(x, d_theta)
    else:
        rhs = _tie_leaves(_tree.scale(-1, direct.grad))
        dx = tangent(lax.custom_linear_solve(damped, rhs, solve, symmetric=True))
    _, d_aux = jax.jvp(lambda x, moved: evaluate(x, moved).aux, (x, at), (dx, d_theta))
    # f is stationary in x, so its derivative does not wait for dx.
    return Solution(dx, direct.value, d_aux)


def _tie_leaves(tree: Tree) -> Tree:
    """The same tree, with each leaf a function of all the others.

    JAX can transpose a linear solve only if every leaf of the right-hand side depends on the input.
    """
    zero = _tree.zero_if_finite(tree)
    return jax.tree.map(lambda leaf: leaf + zero.astype(leaf.dtype), tree)
