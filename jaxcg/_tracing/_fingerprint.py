"""Telling whether two jaxprs compute the same thing from their data.

Whatever is not understood is compared by its own equality or, failing that, differs from
everything. A needless compilation costs seconds; a wrong match costs the right answer.
"""

import hashlib
from collections.abc import Hashable, Mapping
from typing import Any

import jax
import numpy as np
from jax.extend import core

_CUSTOM_RULES = ("custom_jvp_call", "custom_vjp_call")
_LARGEST_KEPT = 1024  # Entries in an array that is part of a program and not an argument of it.


class Fingerprint:
    """What a jaxpr computes, as long as nobody differentiates it.

    Attributes:
        key: Equal for jaxprs that compute the same.
        inner_data: The constants of the calls that `opened` opens, in the order of evaluation.
        has_rules: Whether derivatives would use custom rules, of which the key knows nothing.
        is_reusable: Whether a program made from it may be kept.
    """

    def __init__(self, jaxpr: Any) -> None:
        self.inner_data: list[Any] = []
        self.has_rules, self.is_reusable = False, True
        self._seen: dict[int, Hashable] = {}
        self.key = self._jaxpr(jaxpr, is_outermost=True)

    def _jaxpr(self, jaxpr: Any, is_outermost: bool) -> Hashable:
        inputs = [*jaxpr.constvars, *jaxpr.invars]
        numbers: dict[Any, Hashable] = {variable: number for number, variable in enumerate(inputs)}

        def read(atom: Any) -> Hashable:
            is_literal = isinstance(atom, core.Literal)
            return (atom.aval, self._array(atom.val)) if is_literal else numbers[atom]

        rows: list[Hashable] = [tuple(variable.aval for variable in inputs)]
        for equation in jaxpr.eqns:
            operation = self._operation(equation, is_outermost)
            rows.append((operation, tuple(map(read, equation.invars))))
            numbers.update((result, (len(rows), k)) for k, result in enumerate(equation.outvars))
        return (*rows, tuple(map(read, jaxpr.outvars)))

    def _operation(self, equation: Any, is_outermost: bool) -> Hashable:
        options = equation.params
        if equation.primitive.name in _CUSTOM_RULES:
            self.has_rules, options = True, {"call_jaxpr": options["call_jaxpr"]}
        if is_outermost and (inner := opened(equation)) is not None:
            self.inner_data += inner.consts
            return repr(equation.ctx), self._jaxpr(inner.jaxpr, is_outermost=True)
        return equation.primitive, repr(equation.ctx), self._option(options)

    def _option(self, value: Any) -> Any:
        if isinstance(value, core.ClosedJaxpr | core.Jaxpr):
            if id(value) not in self._seen:
                consts = tuple(map(self._array, getattr(value, "consts", ())))
                self._seen[id(value)] = consts, self._jaxpr(getattr(value, "jaxpr", value), False)
            return self._seen[id(value)]
        if isinstance(value, Mapping):
            return tuple((name, self._option(entry)) for name, entry in value.items())
        if isinstance(value, tuple | list):
            return type(value), *map(self._option, value)
        if isinstance(value, float | complex | np.ndarray | np.generic | jax.Array):
            return self._array(value)
        try:
            hash(value)
        except TypeError:
            return self._unknown()
        return type(value), value

    def _array(self, value: Any) -> Hashable:
        if isinstance(value, jax.core.Tracer) or np.size(value) > _LARGEST_KEPT:
            return self._unknown()
        if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
            return value.dtype, self._array(jax.random.key_data(value))
        array = np.asarray(value)
        return array.dtype, array.shape, hashlib.blake2b(array.tobytes()).digest()

    def _unknown(self) -> Hashable:
        self.is_reusable = False
        return object()


def opened(equation: Any) -> Any:
    """The body of a call that holds data or a derivative rule, which a kept program must not."""
    if equation.primitive.name in _CUSTOM_RULES:
        return equation.params["call_jaxpr"]
    if equation.primitive.name != "jit":
        return None
    body = equation.params["jaxpr"]
    return body if body.consts or any(opened(e) is not None for e in body.jaxpr.eqns) else None
