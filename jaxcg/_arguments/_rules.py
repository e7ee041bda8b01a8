"""A rule of the user's: a function of seven arguments that returns β, or the whole direction."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg import _validation
from jaxcg._arguments._packing import Packing
from jaxcg._core import _vectors
from jaxcg._core._vectors import Tree
from jaxcg._xla import _jaxprs, _programs
from jaxcg.beta import Rule
from jaxcg.directions import Conjugate, Custom
from jaxcg.methods import Method, direction_of


def users_function(method: Method) -> Callable[..., Any] | None:
    """The function that gives the method's directions, unless it is one of jaxcg's."""
    given = direction_of(method)
    if isinstance(given, Conjugate) and not isinstance(given.beta, Rule):
        return given.beta
    return given.function if isinstance(given, Custom) else None


def split(method: Method, x: Tree, dtype: Any, packing: Packing) -> tuple[Method, Any]:
    """The method without what may change from call to call, and that as `Setup.rule`."""
    if isinstance(method.direction, Rule):
        fixed, options = method.direction.split_options()
        return dataclasses.replace(method, direction=fixed), options or None
    if (function := users_function(method)) is None:
        return method, None
    kinds = []

    def rule(_: None, *arguments: Any) -> Any:
        answer, like = packing.on_packed(function, 5)(*arguments), packing.unpack(arguments[0])
        kinds.append(Custom if _is_direction(method.direction, answer, like) else Conjugate)
        if kinds[0] is Custom:
            return packing.pack(_checked_direction(answer, like))
        return _validation.real_scalar("A beta rule", answer)

    value = jax.ShapeDtypeStruct((), dtype)
    try:
        traced = _programs.capture(_jaxprs.trace(rule, None, *[x] * 5, value, value))
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
        error.add_note(
            "A rule is always traced, even with jit=False. Write it in jax.numpy, with jnp.where "
            "in place of if."
        )
        raise
    # Only the kind is left in the method, so that a new function of the same form compiles nothing.
    return dataclasses.replace(method, direction=kinds[0](None)), traced  # type: ignore[arg-type]


def _is_direction(given: Any, answer: Any, x: Tree) -> bool:
    """Whether the answer is a whole direction. A bare function, in a `Method`, may give either."""
    is_vector = _vectors.size(answer) > 1
    if isinstance(given, Conjugate) and is_vector:
        raise TypeError(
            f"A beta rule must return a real scalar, but returned {_validation.layout(answer)}. "
            "If that is the whole next direction, pass the function as direction=."
        )
    return isinstance(given, Custom) or is_vector


def _checked_direction(answer: Any, x: Tree) -> Tree:
    if not _validation.has_layout(answer, x):
        advice = " If that is β, pass the function as beta=." * (_vectors.size(answer) == 1)
        raise TypeError(
            f"A direction must have the structure and shapes of x0, {_validation.layout(x)}, but "
            f"the rule returned {_validation.layout(answer)}.{advice}"
        )
    pairs = zip(jax.tree.leaves(answer), jax.tree.leaves(x), strict=True)
    if any(jnp.iscomplexobj(entries) and not np.iscomplexobj(leaf) for entries, leaf in pairs):
        raise TypeError("The direction is complex where x0 is real. Take jnp.real of its factors.")
    return _vectors.cast_like(answer, x)
