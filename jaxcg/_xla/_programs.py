"""The cache of compiled programs, keyed by what the user's functions compute.

A function's identity is not a safe key, because the data that it closes over may have changed. So
each call traces the user's functions again:

1. `Fingerprint` reduces a jaxpr to a hashable key that leaves out the user's arrays.
2. `capture` turns a traced function into a `Traced`, a pytree whose leaves are those arrays and
   whose static part is the one jaxpr kept for that key.
3. `compiled`, `call` and `on_host` look up one of jaxcg's own functions by the structure of its
   arguments, which includes each `Traced`, and jit or translate it only if it is new.
"""

import contextlib
import hashlib
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeVar

import jax
import numpy as np
from jax import lax
from jax.extend import core

from jaxcg import _validation
from jaxcg._core import _vectors
from jaxcg._xla import _jaxprs, _numpy
from jaxcg._xla._jaxprs import Closure

_CUSTOM_RULES = ("custom_jvp_call", "custom_vjp_call")
# An array that cannot be made an argument stays embedded in its program, and is hashed at every
# call. A program with a larger one than this is not cached, so the cache holds no large data.
_MAX_EMBEDDED_SIZE = 1024
# The size of the cache. It only limits memory: a program that was dropped is compiled again.
PROGRAMS_KEPT = 64

T = TypeVar("T")


class Fingerprint:
    """A hashable description of the values that a jaxpr computes. It ignores derivative rules.

    Attributes:
        key: Jaxprs with equal keys compute the same function of their inputs and data.
        inner_data: The constants inside the calls that are inlined (see `_inlined_body`), in the
            order of evaluation. They are left out of the key, and become arguments.
        has_rules: Whether the jaxpr has a `custom_jvp` or `custom_vjp`. If so, equal keys do not
            imply equal derivatives.
        is_reusable: Whether the key is complete, so that a program may be cached under it.
    """

    def __init__(self, jaxpr: Any) -> None:
        self.inner_data: list[Any] = []
        self.has_rules, self.is_reusable = False, True
        self._inner_keys: dict[int, Hashable] = {}
        self.key = self._jaxpr_key(jaxpr, is_inlined=True)

    def _jaxpr_key(self, jaxpr: Any, is_inlined: bool) -> Hashable:
        """The equations, with each variable replaced by its position.

        `is_inlined` is false inside a loop or a branch, whose constants cannot be made arguments.
        """
        inputs = [*jaxpr.constvars, *jaxpr.invars]
        numbers: dict[Any, Hashable] = {variable: number for number, variable in enumerate(inputs)}

        def read(atom: Any) -> Hashable:
            is_literal = isinstance(atom, core.Literal)
            return (atom.aval, self._array_key(atom.val)) if is_literal else numbers[atom]

        rows: list[Hashable] = [tuple(variable.aval for variable in inputs)]
        for equation in jaxpr.eqns:
            operation = self._operation_key(equation, is_inlined)
            rows.append((operation, tuple(map(read, equation.invars))))
            numbers.update((result, (len(rows), k)) for k, result in enumerate(equation.outvars))
        return (*rows, tuple(map(read, jaxpr.outvars)))

    def _operation_key(self, equation: Any, is_inlined: bool) -> Hashable:
        options = equation.params
        if equation.primitive.name in _CUSTOM_RULES:
            self.has_rules, options = True, {"call_jaxpr": options["call_jaxpr"]}
        if is_inlined and (inner := _inlined_body(equation)) is not None:
            self.inner_data += inner.consts
            return repr(equation.ctx), self._jaxpr_key(inner.jaxpr, is_inlined=True)
        return equation.primitive, repr(equation.ctx), self._parameter_key(options)

    def _parameter_key(self, value: Any) -> Any:
        if isinstance(value, core.ClosedJaxpr | core.Jaxpr):
            if id(value) not in self._inner_keys:
                consts = tuple(map(self._array_key, getattr(value, "consts", ())))
                self._inner_keys[id(value)] = (
                    consts,
                    self._jaxpr_key(getattr(value, "jaxpr", value), is_inlined=False),
                )
            return self._inner_keys[id(value)]
        if isinstance(value, Mapping):
            return tuple((name, self._parameter_key(entry)) for name, entry in value.items())
        if isinstance(value, tuple | list):
            return type(value), *map(self._parameter_key, value)
        if isinstance(value, float | complex | np.ndarray | np.generic | jax.Array):
            return self._array_key(value)
        try:
            hash(value)
        except TypeError:
            return self._unique_key()
        return type(value), value

    def _array_key(self, value: Any) -> Hashable:
        if isinstance(value, jax.core.Tracer) or np.size(value) > _MAX_EMBEDDED_SIZE:
            return self._unique_key()
        if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
            return value.dtype, self._array_key(jax.random.key_data(value))
        array = np.asarray(value)
        return array.dtype, array.shape, hashlib.blake2b(array.tobytes()).digest()

    def _unique_key(self) -> Hashable:
        """A key equal to no other, for a value that cannot be compared. It rules out caching."""
        self.is_reusable = False
        return object()


def _inlined_body(equation: Any) -> Any:
    """The body of a call that must be inlined before caching, or None for any other equation.

    A custom derivative rule, or a jitted function with constants, holds on to the user's data.
    Inlining it drops the rule, and lets the constants be passed as arguments.
    """
    if equation.primitive.name in _CUSTOM_RULES:
        return equation.params["call_jaxpr"]
    if equation.primitive.name != "jit":
        return None
    body = equation.params["jaxpr"]
    return (
        body if body.consts or any(_inlined_body(e) is not None for e in body.jaxpr.eqns) else None
    )


class _Recent:
    """A thread-safe cache that drops the least recently used entry when it is full."""

    def __init__(self, size: int) -> None:
        self._size, self._lock = size, threading.Lock()
        self._entries: OrderedDict[Hashable, Any] = OrderedDict()

    def get(self, key: Hashable, make: Callable[[], T]) -> T:
        with self._lock:
            found = self._entries.pop(key, None)
        found = make() if found is None else found
        with self._lock:
            self._entries[key] = found
            if len(self._entries) > self._size:
                self._entries.popitem(last=False)
        return found


_compiled = _Recent(PROGRAMS_KEPT)
# One program may use several user functions: an objective, its Hessian product, a rule and so on.
_bodies = _Recent(6 * PROGRAMS_KEPT)


@dataclass(frozen=True, eq=False)
class _Body:
    """A jaxpr without the user's data. Each fingerprint has one, so they compare by identity."""

    jaxpr: Any
    returns: Any
    is_reusable: bool


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Traced:
    """A user's function, as a pytree whose leaves are its data. It has no custom derivatives."""

    data: list[Any]
    body: _Body = field(metadata={"static": True})

    def __call__(self, *args: Any) -> Any:
        """Evaluate the function."""
        return _jaxprs.evaluate(self.body.jaxpr, _vectors.structure(self.returns), self.data, *args)

    @property
    def has_effects(self) -> bool:
        """Whether it has side effects in JAX's sense: prints, named axes or mutable references."""
        return bool(self.body.jaxpr.effects)

    @property
    def returns(self) -> Any:
        """The shapes of what it returns."""
        return self.body.returns


def capture(closure: Closure) -> Traced:
    """Split a traced function into its data and a cached body, to be an argument of `call`."""
    found = Fingerprint(closure.jaxpr)
    data = [*map(_snapshot, [*closure.data, *found.inner_data])]
    count = len(closure.data)

    def run(data: list[Any], *args: Any) -> list[Any]:
        return _evaluate_inlined(
            closure.jaxpr, [*data[:count], *jax.tree.leaves(args)], iter(data[count:])
        )

    def make() -> _Body:
        traced = jax.make_jaxpr(run)(data, *closure.examples)
        assert not traced.consts
        return _Body(traced.jaxpr, closure.returns, found.is_reusable)

    key = found.key, _vectors.structure(closure.returns)
    return Traced(data, _bodies.get(key, make) if found.is_reusable else make())


def _snapshot(datum: Any) -> Any:
    """Copy a NumPy array. JAX may read it asynchronously, after the user has changed it."""
    if isinstance(datum, jax.Array | int | float | complex) or _validation.is_traced(datum):
        return datum
    return np.array(datum) if hasattr(datum, "__array__") else datum


def _evaluate_inlined(jaxpr: Any, inputs: list[Any], inner_data: Iterator[Any]) -> list[Any]:
    """Evaluate a jaxpr, inlining the calls that `_inlined_body` selects.

    Their constants are taken from `inner_data`.
    """
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, core.Literal) else values[atom]

    for equation in jaxpr.eqns:
        operands = [*map(read, equation.invars)]
        with equation.ctx.manager:
            if (body := _inlined_body(equation)) is None:
                results = _jaxprs.bind(equation, operands)
            else:
                consts = [next(inner_data) for _ in body.consts]
                results = _evaluate_inlined(body.jaxpr, [*consts, *operands], inner_data)
        values.update(zip(equation.outvars, results, strict=True))
    return [*map(read, jaxpr.outvars)]


def compiled(
    function: Callable[..., T], static: Hashable, *arguments: Any, donates: int | None = None
) -> Callable[..., T]:
    """`function` jitted, with `static` as its first argument. It must not be a closure.

    The arguments serve as the cache's key, and must include every `Traced` that the program will be
    called with. `donates` is the index of an argument whose buffers the program may overwrite.
    """

    def make() -> Callable[..., T]:
        def program(*arguments: Any) -> T:
            return function(static, *arguments)

        program.__name__ = function.__name__
        return jax.jit(program, donate_argnums=donates)

    return _cached((function, static, donates), arguments, make)


def call(function: Callable[..., T], static: Hashable, *arguments: Any) -> T:
    """`function(static, *arguments)`, compiled."""
    return compiled(function, static, *arguments)(*arguments)


def call_quietly(function: Callable[..., T], static: Hashable, *arguments: Any) -> T:
    """`call` inside `quietly`, with the arguments treated as constants by autodiff."""
    fixed = jax.tree.map(_stop_gradient, arguments)
    with quietly():
        return call(function, static, *fixed)


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """Turn off JAX's debugging modes for jaxcg's own programs.

    The solver marks missing values with NaN and inf, which `jax_debug_nans` would report as errors.
    """
    with jax.debug_nans(False), jax.debug_infs(False), jax.disable_jit(False):
        yield


def _stop_gradient(leaf: Any) -> Any:
    is_array = _validation.is_traced(leaf) and isinstance(jax.typeof(leaf), jax.core.ShapedArray)
    return lax.stop_gradient(leaf) if is_array else leaf


def on_host(function: Callable[..., Any], *examples: Any) -> _numpy.Translated:
    """One of jaxcg's functions in NumPy, for arguments with the examples' shapes and types."""
    types = tuple((leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(examples))
    key = function, types, _validation.has_x64()
    return _cached(key, examples, lambda: _numpy.translate(function, *examples))


def _cached(key: Hashable, arguments: Any, make: Callable[[], T]) -> T:
    """The cached result of `make`, or a new one if some user function cannot be cached."""
    nodes = jax.tree.leaves(arguments, is_leaf=lambda node: isinstance(node, Traced))
    if all(node.body.is_reusable for node in nodes if isinstance(node, Traced)):
        return _compiled.get((key, _vectors.structure(arguments)), make)
    return make()
