"""Second derivatives that see through `stop_gradient`.

Holding the solution of an inner problem fixed, as variable projection does, leaves the gradient
g(x, θ) right and its derivatives wrong. The minimiser is a root of g as a numerical function, so
each `stop_gradient` on something that depends on x is taken out of g's program. One on θ alone is
the user's wish, and stays.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._arguments._objective import Evaluation
from jaxcg._core._vectors import Tree
from jaxcg._xla import _jaxprs
from jaxcg._xla._jaxprs import Operation

Objective = Callable[[list[Array], Tree], Evaluation]  # Of θ and x.


def is_in(jaxpr: Any) -> bool:
    """Whether the program has a `stop_gradient`."""
    return any(_uses(equation, "stop_gradient") for equation in jaxpr.eqns)


def _uses(equation: Any, *names: str) -> bool:
    inner = (e for jaxpr in _jaxprs.inner_jaxprs(equation) for e in jaxpr.eqns)
    return equation.primitive.name in names or any(_uses(e, *names) for e in inner)


def lifted(objective: Objective, theta: list[Array], x: Tree) -> tuple[Objective, bool]:
    """The objective with that gradient, and whether anything that depends on x is still held."""
    listed = _jaxprs.listing(lambda x, theta: objective(theta, x).grad, x, theta)
    operations, outputs, structure = listed.operations, listed.outputs, listed.returns
    others = listed.values[len(jax.tree.leaves((x, theta))) :]
    holding = _holding(operations, len(jax.tree.leaves(x)))
    direct = {op.results[0] for op in holding if op.equation.primitive.name == "stop_gradient"}

    def gradient(theta: list[Array], x: Tree) -> Tree:
        values = [*jax.tree.leaves((x, theta)), *others]
        for operation in operations:
            if direct.intersection(operation.results):
                values[operation.results[0]] = values[operation.operands[0]]
            else:
                _jaxprs.run([operation], values)
        return structure.unflatten(jnp.asarray(_jaxprs.read(o, values)) for o in outputs)

    # Around a loop of unknown length, `stop_gradient` is what lets JAX differentiate at all, or
    # keeps it out of an ODE solver's choice of steps. A `custom_vjp` has no forward mode.
    is_opaque = any(
        op.equation.effects or _uses(op.equation, "while", "custom_vjp_call") for op in operations
    )
    if not direct or is_opaque or not _is_differentiable(gradient, theta, x):
        return objective, bool(holding)

    def evaluate(theta: list[Array], x: Tree) -> Evaluation:
        return objective(theta, x)._replace(grad=gradient(theta, x))

    return evaluate, len(direct) < len(holding)


def _holding(operations: list[Operation], leaves_of_x: int) -> list[Operation]:
    """Those that read x, and are or contain a `stop_gradient`.

    A maximum does not count as reading x. `logsumexp` and `softmax` hold one as a shift that
    cancels, and its derivative would only cost time.
    """
    varies, found = set(range(leaves_of_x)), []
    for operation in operations:
        equation = operation.equation
        if varies & _jaxprs.reads([operation]) and equation.primitive.name != "reduce_max":
            varies.update(operation.results)
            found += [operation] * _uses(equation, "stop_gradient")
    return found


def _is_differentiable(function: Callable[..., Tree], *arguments: Any) -> bool:
    def pull_back(*arguments: Any) -> Any:
        result, backward = jax.vjp(function, *arguments)
        return backward(result)

    try:
        jax.eval_shape(pull_back, *arguments)
    except Exception:  # Callbacks and primitives refuse with errors of every kind.
        return False
    return True
