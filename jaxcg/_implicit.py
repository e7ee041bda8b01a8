"""Derivatives of a finished solve, by the implicit function theorem.

The gradient g(x, θ) is zero at the minimiser for every θ, so H dx = −(∂g/∂θ) dθ. The loop itself
is never differentiated.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxcg import _linear_solve, _tree
from jaxcg._linear_solve import LinearSolve
from jaxcg._objective import Evaluation
from jaxcg._tree import Tree

Closed = list[Array]


class Solution(NamedTuple):
    """The parts of a result that have derivatives."""

    x: Tree
    value: Array
    aux: Tree


def differentiable(
    objective: Callable[[Closed, Tree], Evaluation],
    precondition: Callable[[Closed, Tree], Tree],
    options: LinearSolve,
) -> Callable[[Solution, Closed, Closed], Solution]:
    """A function that returns its solution as it is, with derivatives by the objective's values.

    Its other two arguments are what the objective and the preconditioner close over.
    """

    @jax.custom_jvp
    def attach(solution: Solution, theta: Closed, scaling: Closed) -> Solution:
        return solution

    def rule(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Solution, Solution]:
        _, theta, scaling = primals
        solution = attach(*primals)  # So that higher derivatives see x move.

        # Values that are held fixed stay out of it: their zero times an infinite slope is NaN.
        moving = [i for i, dt in enumerate(tangents[1]) if not isinstance(dt, SymbolicZero)]
        at, d_theta = {i: theta[i] for i in moving}, {i: tangents[1][i] for i in moving}

        def evaluate(x: Tree, moved: dict[int, Array]) -> Evaluation:
            return objective([moved.get(i, fixed) for i, fixed in enumerate(theta)], x)

        _, direct = jax.jvp(lambda moved: evaluate(solution.x, moved), (at,), (d_theta,))
        _, hessian_times = jax.linearize(lambda x: evaluate(x, at).grad, solution.x)

        # Conjugating makes JAX's gradients ordinary ones, whose Hessian is positive definite.
        def damped(v: Tree) -> Tree:
            return _tree.add_scaled(hessian_times(v), options.damping, _tree.conj(v))

        def solve(times: Callable[[Tree], Tree], rhs: Tree) -> Tree:
            return _linear_solve.solve(
                lambda v: _tree.conj(times(v)),
                _tree.conj(rhs),
                lambda residual: precondition(scaling, residual),
                options,
            )

        rhs = _tie_leaves(_tree.scale(-1, direct.grad))
        dx = lax.custom_linear_solve(damped, rhs, solve, symmetric=True)
        _, d_aux = jax.jvp(lambda x, moved: evaluate(x, moved).aux, (solution.x, at), (dx, d_theta))
        # f is stationary in x, so its derivative does not wait for dx.
        return solution, Solution(dx, direct.value, d_aux)

    attach.defjvp(rule, symbolic_zeros=True)
    return attach


def _tie_leaves(tree: Tree) -> Tree:
    """The same tree, with each leaf a function of all the others.

    JAX can transpose a linear solve only if every leaf of the right-hand side depends on the input.
    """
    zero = _tree.zero_if_finite(tree)
    return jax.tree.map(lambda leaf: leaf + zero.astype(leaf.dtype), tree)
