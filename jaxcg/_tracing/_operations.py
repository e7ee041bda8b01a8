"""A function as one flat list of operations on numbered values."""

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend import core

# Those that every backend can do inside a reduction.
_ELEMENTARY = frozenset(
    """abs add and bitcast_convert_type convert_element_type div eq exp ge gt integer_pow is_finite
    le log lt max min mul ne neg not or pow rem select_n sqrt square sub""".split()  # noqa: SIM905
)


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


def is_elementary(equation: Any) -> bool:
    """Whether it is plain arithmetic or logic on scalars."""
    atoms = [*equation.invars, *equation.outvars]
    return equation.primitive.name in _ELEMENTARY and all(atom.aval.shape == () for atom in atoms)


def listing(function: Callable[..., Any], *arguments: Any) -> Listing:
    """Trace the function, and write out the jitted functions that it calls."""
    traced, returns = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*arguments)
    writer = _Writer(jax.tree.leaves(arguments))
    outputs = writer.write_out(traced, [*range(len(writer.values))])

    needed, kept = {output for output in outputs if isinstance(output, int)}, []
    for operation in reversed(writer.operations):
        if operation.equation.effects or needed.intersection(operation.results):
            needed |= reads([operation])
            kept.append(operation)
    return Listing(kept[::-1], outputs, writer.values, jax.tree.structure(returns))


class _Writer:
    """Collects operations. Scalar ones that repeat are listed once, since each costs to trace."""

    def __init__(self, values: list[Any]) -> None:
        self.values = values
        self.operations: list[Operation] = []
        self._known: dict[Hashable, list[int]] = {}

    def write_out(self, traced: Any, inputs: list[Any]) -> list[Any]:
        jaxpr, known = traced.jaxpr, [*map(self._new, traced.consts), *inputs]
        names = dict(zip([*jaxpr.constvars, *jaxpr.invars], known, strict=True))

        def name(atom: Any) -> Any:
            return atom if isinstance(atom, core.Literal) else names[atom]

        for equation in jaxpr.eqns:
            operands = [*map(name, equation.invars)]
            if equation.primitive.name == "jit":
                results = self.write_out(equation.params["jaxpr"], operands)
            else:
                results = self._add(equation, operands)
            names.update(zip(equation.outvars, results, strict=True))
        return [*map(name, jaxpr.outvars)]

    def _new(self, value: Any = None) -> int:
        self.values.append(value)
        return len(self.values) - 1

    def _add(self, equation: Any, operands: list[Any]) -> list[int]:
        key: Hashable = object()
        if is_elementary(equation):
            spelled = (
                o if isinstance(o, int) else (o.aval, np.asarray(o.val).tobytes()) for o in operands
            )
            key = equation.primitive, *equation.params.items(), *spelled
        if key not in self._known:
            self._known[key] = [self._new() for _ in equation.outvars]
            self.operations.append(Operation(equation, operands, self._known[key]))
        return self._known[key]
