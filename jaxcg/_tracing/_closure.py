"""A function as it is now: its jaxpr, and all the data that it reads."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend import core

from jaxcg._base import _checks
from jaxcg._vectors import _tree


def checking_leaks() -> bool:
    """Whether JAX objects to any reference to a tracer that outlives its trace, even if unused."""
    return jax.config.jax_check_tracer_leaks  # type: ignore[attr-defined]


@dataclass(frozen=True)
class Closure:
    """A traced function. The jaxpr's constants and then its first inputs are the `data`."""

    jaxpr: Any
    data: list[Any]
    examples: tuple[Any, ...]  # The shapes of its arguments.
    returns: Any  # The shapes of what it returns.

    def __call__(self, *args: Any) -> Any:
        """What the function returns."""
        return evaluate(self.jaxpr, _tree.structure(self.returns), self.data, *args)


def trace(function: Callable[..., Any], given: Any, *examples: Any) -> Closure:
    """Trace `function(given, *args)` as a function of args, which are like the examples."""
    # The wrapper is new each time, so that JAX does not answer from its own cache.
    make_jaxpr = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)
    with jax.disable_jit(False):  # Its loops would have to be run, and on tracers.
        traced, returns = make_jaxpr(given, *examples)
    data = [*traced.consts, *jax.tree.leaves(given)]
    return Closure(traced.jaxpr, data, examples, returns)


def evaluate(jaxpr: Any, structure: Any, data: Sequence[Any], *args: Any) -> Any:
    """Call a closure's jaxpr, and give the results this structure."""
    count = len(jaxpr.constvars)
    results = jax.core.eval_jaxpr(jaxpr, data[:count], *data[count:], *jax.tree.leaves(args))
    return structure.unflatten(map(jnp.asarray, results))  # Constants come back as literals.


def bind(equation: Any, operands: list[Any]) -> list[Any]:
    """The results of one equation of a jaxpr."""
    found = equation.primitive.get_bind_params(equation.params)
    functions, options = found if isinstance(found, tuple) else ((), found)  # A pair in older JAX.
    with equation.ctx.manager:
        results = equation.primitive.bind(*functions, *operands, **options)
    return results if equation.primitive.multiple_results else [results]


def inner_jaxprs(equation: Any) -> list[Any]:
    """The bodies of an equation that is a call, a loop or a branch."""
    options = jax.tree.leaves(dict(equation.params))
    return [getattr(o, "jaxpr", o) for o in options if isinstance(o, core.Jaxpr | core.ClosedJaxpr)]


def hoist(closure: Closure) -> tuple[Callable[..., Any], list[Array]]:
    """Free a closure of tracers, for a derivative rule that runs after their trace has ended.

    Unlike `jax.closure_convert`, this hoists integer tracers too.

    Returns:
        `pure` and `closed`, where `pure(closed, *args)` calls the function.
    """
    jaxpr, structure = closure.jaxpr, _tree.structure(closure.returns)
    concrete = [None if _checks.is_traced(datum) else datum for datum in closure.data]

    def pure(closed: list[Array], *args: Any) -> Any:
        supply = iter(closed)
        return evaluate(
            jaxpr, structure, [next(supply) if c is None else c for c in concrete], *args
        )

    closed = [datum for datum in closure.data if _checks.is_traced(datum)]
    if closed and checking_leaks():  # In newer JAX, a jaxpr refers to its constants.
        again = trace(lambda _, *args: pure(*args), None, closed, *closure.examples)
        return partial(hoist(again)[0], []), closed
    return pure, closed
