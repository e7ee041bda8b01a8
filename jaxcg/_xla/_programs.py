"""Compiled programs, kept for as long as the functions in them trace to the same thing.

A function's identity is no key: what it closes over may have changed. So each call traces the
user's functions, and passes their data to the compiled program as arguments.
"""

import contextlib
import hashlib
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core

from jaxcg import _validation
from jaxcg._core import _vectors
from jaxcg._xla import _jaxprs, _numpy
from jaxcg._xla._jaxprs import Closure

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


T = TypeVar("T")

PROGRAMS_KEPT = 64


class _Recent:
    """The things most recently used."""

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
_bodies = _Recent(6 * PROGRAMS_KEPT)  # An objective, its Hessian, a rule and so on, for each.


@dataclass(frozen=True, eq=False)
class _Body:
    """A jaxpr that holds none of the user's data. There is one for each fingerprint."""

    jaxpr: Any
    returns: Any
    is_reusable: bool


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Traced:
    """A user's function as a pytree whose leaves are its data. Its custom derivatives are gone."""

    data: list[Any]
    body: _Body = field(metadata={"static": True})

    def __call__(self, *args: Any) -> Any:
        """What the function returns."""
        return _jaxprs.evaluate(self.body.jaxpr, _vectors.structure(self.returns), self.data, *args)

    @property
    def has_effects(self) -> bool:
        """Whether it prints, names an axis or uses a reference."""
        return bool(self.body.jaxpr.effects)

    @property
    def returns(self) -> Any:
        """The shapes of what it returns."""
        return self.body.returns


def capture(closure: Closure) -> Traced:
    """The closure, in the form that `call` takes."""
    found = Fingerprint(closure.jaxpr)
    data = [*map(_snapshot, [*closure.data, *found.inner_data])]
    count = len(closure.data)

    def run(data: list[Any], *args: Any) -> list[Any]:
        return _open_calls(
            closure.jaxpr, [*data[:count], *jax.tree.leaves(args)], iter(data[count:])
        )

    def make() -> _Body:
        traced = jax.make_jaxpr(run)(data, *closure.examples)
        assert not traced.consts
        return _Body(traced.jaxpr, closure.returns, found.is_reusable)

    key = found.key, _vectors.structure(closure.returns)
    return Traced(data, _bodies.get(key, make) if found.is_reusable else make())


def derived(transform: Callable[..., Any], closure: Closure, traced: Traced) -> Traced | None:
    """`transform(function, x, v)` of a captured function of x, with its custom rules in force.

    It is traced once for each program. Rules that give one function two derivatives are not told
    apart. None stands for a function that has effects, or that JAX cannot so transform.
    """
    count = len(closure.data)

    def run(data: list[Any], x: Any, v: Any) -> Any:
        def function(x: Any) -> Any:
            inputs = [*data[:count], *jax.tree.leaves(x)]
            results = _open_calls(closure.jaxpr, inputs, iter(data[count:]), keeps_rules=True)
            return _vectors.structure(closure.returns).unflatten(map(jnp.asarray, results))

        return transform(function, x, v)

    def make() -> tuple[_Body | None, list[Any]]:
        try:
            found = capture(_jaxprs.trace(run, traced.data, *closure.examples * 2))
        except Exception:  # Libraries refuse a second derivative with errors of every kind.
            return None, []
        return found.body, found.data

    def make_to_keep() -> tuple[_Body | None, bool]:
        body, data = make()
        return body, body is not None and len(data) > len(traced.data)

    if closure.jaxpr.effects:
        return None
    key = transform, traced.body
    body, has_own_data = _bodies.get(key, make_to_keep) if traced.body.is_reusable else (None, True)
    body, data = make() if has_own_data else (body, traced.data)
    return None if body is None else Traced(data, body)


def _snapshot(datum: Any) -> Any:
    """JAX may read a NumPy array in place, and after the call has returned."""
    if isinstance(datum, jax.Array | int | float | complex) or _validation.is_traced(datum):
        return datum
    return np.array(datum) if hasattr(datum, "__array__") else datum


def _open_calls(
    jaxpr: Any, inputs: list[Any], inner_data: Iterator[Any], keeps_rules: bool = False
) -> list[Any]:
    """Evaluate a jaxpr, with the bodies of the calls that `opened` names written out in it."""
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, core.Literal) else values[atom]

    for equation in jaxpr.eqns:
        operands = [*map(read, equation.invars)]
        with equation.ctx.manager:
            if (body := opened(equation)) is None:
                results = _jaxprs.bind(equation, operands)
            elif keeps_rules and equation.primitive.name != "jit":
                skipped = [*body.consts, *Fingerprint(body.jaxpr).inner_data]
                _ = [next(inner_data) for _ in skipped]
                results = _jaxprs.bind(equation, operands)
            else:
                consts = [next(inner_data) for _ in body.consts]
                results = _open_calls(body.jaxpr, [*consts, *operands], inner_data, keeps_rules)
        values.update(zip(equation.outvars, results, strict=True))
    return [*map(read, jaxpr.outvars)]


def compiled(
    function: Callable[..., T], static: Hashable, *arguments: Any, donates: int | None = None
) -> Callable[..., T]:
    """`function(static, ...)`, jitted. The function is one of ours, and has no closure.

    The arguments must include every `Traced` that it will be called with. It may overwrite
    the one whose number is `donates`.
    """

    def make() -> Callable[..., T]:
        def program(*arguments: Any) -> T:
            return function(static, *arguments)

        program.__name__ = function.__name__
        return jax.jit(program, donate_argnums=donates)

    return _kept((function, static, donates), arguments, make)


def call(function: Callable[..., T], static: Hashable, *arguments: Any) -> T:
    """`function(static, *arguments)`, compiled."""
    return compiled(function, static, *arguments)(*arguments)


def call_quietly(function: Callable[..., T], static: Hashable, *arguments: Any) -> T:
    """`call`, `quietly` and with no derivatives."""
    fixed = jax.tree.map(_held_fixed, arguments)
    with quietly():
        return call(function, static, *fixed)


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """Run our programs compiled, and with no alarm for NaN: it stands for what does not exist."""
    with jax.debug_nans(False), jax.debug_infs(False), jax.disable_jit(False):
        yield


def _held_fixed(leaf: Any) -> Any:
    is_array = _validation.is_traced(leaf) and isinstance(jax.typeof(leaf), jax.core.ShapedArray)
    return lax.stop_gradient(leaf) if is_array else leaf


def on_host(function: Callable[..., Any], *examples: Any) -> _numpy.Translated:
    """One of our functions in NumPy, for arguments with the shapes and types of these."""
    types = tuple((leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(examples))
    key = function, types, _validation.has_x64()
    return _kept(key, examples, lambda: _numpy.translate(function, *examples))


def _kept(key: Hashable, arguments: Any, make: Callable[[], T]) -> T:
    nodes = jax.tree.leaves(arguments, is_leaf=lambda node: isinstance(node, Traced))
    if all(node.body.is_reusable for node in nodes if isinstance(node, Traced)):
        return _compiled.get((key, _vectors.structure(arguments)), make)
    return make()
