"""The user's objective, in any of its forms, as one function from x to value, gradient and aux."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxcg import _checks, _tree
from jaxcg._tree import Tree

_FORWARD_BATCH = 128  # Directional derivatives at a time, so that memory stays linear in n.

_NOT_TRACEABLE = (
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.ConcretizationTypeError,
)


class Evaluation(NamedTuple):
    """What the objective says at a point. The gradient follows the convention of `jax.grad`."""

    value: Array
    grad: Tree
    aux: Tree


def check_jac(jac: Any) -> None:
    """Refuse what `Objective` does not know."""
    if not (jac is None or isinstance(jac, bool) or callable(jac) or str(jac) == "forward"):
        raise ValueError(
            'jac must be None (reverse mode), "forward", True (fun returns the value and the '
            f"gradient) or a function, not {jac!r}."
        )


def _pair(returned: Any, when: str, wanted: str) -> tuple[Any, Any]:
    if not (isinstance(returned, tuple | list) and len(returned) == 2):
        raise TypeError(f"With {when}, fun must return {wanted}, not {_checks.layout(returned)}.")
    return returned[0], returned[1]


def _value_and_aux(returned: Any, has_aux: bool) -> tuple[Array, Tree]:
    value, aux = _pair(returned, "has_aux=True", "(value, aux)") if has_aux else (returned, None)
    if isinstance(value, tuple | list):
        raise TypeError(
            f"fun must return a real scalar, but returned a {type(value).__name__}. Pass "
            "has_aux=True if it returns (value, aux), or jac=True if it returns (value, gradient)."
        )
    value = _checks.real_scalar("fun", value)
    return value.astype(value.dtype if jnp.issubdtype(value.dtype, jnp.floating) else float), aux


def _forward_gradient(value_of: Callable[[Tree], Array], x: Tree) -> Tree:
    flat, unravel = ravel_pytree(jax.tree.map(lambda a: a.astype(_common_dtype(x)), x))

    def partial_derivative(index: Array) -> Array:
        unit = (jnp.arange(flat.size) == index).astype(flat.dtype)

        def along(direction: Array) -> Array:
            tangent = jax.tree.map(_cast_entries, unravel(direction), x)
            return jax.jvp(value_of, (x,), (tangent,))[1].astype(flat.dtype)

        return along(unit) - 1j * along(1j * unit) if jnp.iscomplexobj(flat) else along(unit)

    entries = jax.lax.map(partial_derivative, jnp.arange(flat.size), batch_size=_FORWARD_BATCH)
    return jax.tree.map(_cast_entries, unravel(entries), x)


def _common_dtype(x: Tree) -> jnp.dtype:
    return jnp.result_type(*jax.tree.leaves(x))


def _cast_entries(entries: Array, like: Array) -> Array:
    return (entries if jnp.iscomplexobj(like) else jnp.real(entries)).astype(like.dtype)


@dataclass(frozen=True)
class Objective:
    """`fun`, `jac`, `has_aux` and `args` together."""

    fun: Callable[..., Any]
    jac: Any
    has_aux: bool
    args: tuple[Any, ...]
    complete: Callable[[Tree], Tree]  # Puts back the leaves of x that are not unknowns.

    def __call__(self, x: Tree) -> Evaluation:
        """Evaluate at x."""
        try:
            (value, aux), grad = self._evaluate(x)
        except _NOT_TRACEABLE as error:
            raise TypeError(
                "The objective cannot be traced by JAX: it uses NumPy, math, float() or an `if` on "
                "a traced value. Write it with jax.numpy, and jnp.where or jax.lax.cond for "
                "branches. The error above shows where."
            ) from error
        _checks.same_layout("The gradient", grad, "x0", x)
        return Evaluation(value, _tree.cast_like(grad, x), aux)

    def _call(self, x: Tree) -> tuple[Array, Tree]:
        return _value_and_aux(self.fun(self.complete(x), *self.args), self.has_aux)

    def _evaluate(self, x: Tree) -> tuple[tuple[Array, Tree], Tree]:
        if self.jac is True:
            wanted = "((value, aux), gradient)" if self.has_aux else "(value, gradient)"
            returned, grad = _pair(self.fun(self.complete(x), *self.args), "jac=True", wanted)
            return _value_and_aux(returned, self.has_aux), _as_array_if(grad, x)
        if callable(self.jac):
            return self._call(x), _as_array_if(self.jac(self.complete(x), *self.args), x)
        if self.jac == "forward":
            return self._call(x), _forward_gradient(lambda x: self._call(x)[0], x)
        try:
            return jax.value_and_grad(self._call, has_aux=True)(x)
        except ValueError as error:
            if "Reverse-mode differentiation does not work" in str(error):
                error.add_note(
                    'Pass jac="forward" to differentiate this objective in forward mode.'
                )
            raise


def _as_array_if(grad: Tree, x: Tree) -> Tree:
    """A gradient may be written as a list where x is one array."""
    return jnp.asarray(grad) if isinstance(x, Array) and isinstance(grad, list | tuple) else grad
