"""A function as it is now: its jaxpr, and all the data that it reads."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core

from jaxcg import _validation
from jaxcg._core import _vectors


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
        return evaluate(self.jaxpr, _vectors.structure(self.returns), self.data, *args)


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
    jaxpr, structure = closure.jaxpr, _vectors.structure(closure.returns)
    concrete = [None if _validation.is_traced(datum) else datum for datum in closure.data]

    def pure(closed: list[Array], *args: Any) -> Any:
        supply = iter(closed)
        return evaluate(
            jaxpr, structure, [next(supply) if c is None else c for c in concrete], *args
        )

    closed = [datum for datum in closure.data if _validation.is_traced(datum)]
    if closed and checking_leaks():  # In newer JAX, a jaxpr refers to its constants.
        again = trace(lambda _, *args: pure(*args), None, closed, *closure.examples)
        return partial(hoist(again)[0], []), closed
    return pure, closed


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
