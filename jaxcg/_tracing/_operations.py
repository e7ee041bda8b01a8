"""A function as one flat list of operations on numbered values."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax.extend import core


class Operation(NamedTuple):
    """An equation whose operands are literals or the numbers of values."""

    equation: Any
    operands: list[Any]
    results: list[int]


class Listing(NamedTuple):
    """The operations that the outputs need. The first values are the leaves of the arguments."""

    operations: list[Operation]
    outputs: list[Any]
    values: list[Any]  # The arguments and constants, and None for what is computed.
    returns: Any


def reads(operations: list[Operation]) -> set[int]:
    """The values that these operations take."""
    return {operand for op in operations for operand in op.operands if isinstance(operand, int)}


def listing(function: Callable[..., Any], *arguments: Any) -> Listing:
    """Trace the function, and write out the jitted functions that it calls."""
    traced, returns = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*arguments)
    values: list[Any] = jax.tree.leaves(arguments)
    operations: list[Operation] = []
    outputs = _write_out(traced, [*range(len(values))], values, operations)

    needed, kept = {output for output in outputs if isinstance(output, int)}, []
    for operation in reversed(operations):
        if operation.equation.effects or needed.intersection(operation.results):
            needed |= reads([operation])
            kept.append(operation)
    return Listing(kept[::-1], outputs, values, jax.tree.structure(returns))


def _write_out(
    traced: Any, inputs: list[Any], values: list[Any], operations: list[Operation]
) -> list[Any]:
    def new(value: Any = None) -> int:
        values.append(value)
        return len(values) - 1

    jaxpr, known = traced.jaxpr, [*map(new, traced.consts), *inputs]
    names = dict(zip([*jaxpr.constvars, *jaxpr.invars], known, strict=True))

    def name(atom: Any) -> Any:
        return atom if isinstance(atom, core.Literal) else names[atom]

    for equation in jaxpr.eqns:
        operands = [*map(name, equation.invars)]
        if equation.primitive.name == "jit":
            results = _write_out(equation.params["jaxpr"], operands, values, operations)
        else:
            results = [new() for _ in equation.outvars]
            operations.append(Operation(equation, operands, results))
        names.update(zip(equation.outvars, results, strict=True))
    return [*map(name, jaxpr.outvars)]
