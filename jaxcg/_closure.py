"""Making the traced values that a function closes over into arguments."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg import _checks, _tree


def checking_leaks() -> bool:
    """Whether JAX objects to any reference to a tracer that outlives its trace, even if unused."""
    return jax.config.jax_check_tracer_leaks  # type: ignore[attr-defined]


def hoist(
    function: Callable[..., Any], *examples: Any
) -> tuple[Callable[..., Any], list[Array], Any]:
    """Trace the function once and free it of tracers.

    Unlike `jax.closure_convert`, this hoists integer tracers too, which would otherwise leak into a
    derivative rule that runs after their trace has ended.

    Returns:
        `pure` and `closed`, where `pure(closed, *args)` is `function(*args)`, and the shapes of
        what it returns.
    """
    # The wrapper is new each time, so that JAX does not answer from a cache of stale tracers.
    traced, shapes = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(*examples)
    jaxpr, structure = traced.jaxpr, _tree.structure(shapes)
    concrete = [None if _checks.is_traced(const) else const for const in traced.consts]

    def pure(closed: list[Array], *args: Any) -> Any:
        supply = iter(closed)
        consts = [next(supply) if const is None else const for const in concrete]
        results = jax.core.eval_jaxpr(jaxpr, consts, *jax.tree.leaves(args))
        return structure.unflatten(map(jnp.asarray, results))  # Constants come back as literals.

    closed = [const for const in traced.consts if _checks.is_traced(const)]
    if closed and checking_leaks():  # In newer JAX, a jaxpr refers to its constants.
        return partial(hoist(pure, closed, *examples)[0], []), closed, shapes
    return pure, closed, shapes
