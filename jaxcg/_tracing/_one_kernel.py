"""Telling whether XLA's CPU backend is likely to compile a whole small loop into one kernel.

That backend calls a loop's kernels one by one, which on small arrays takes several times as long as
their arithmetic. From JAX 0.12 on it compiles a small loop whole by itself, if nothing in it is left
to a library, but not through the reductions of `_kernels`. So such a loop is written without them.
Nothing is asked of the compiler: a wrong guess here costs only time.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg._tracing._closure import inner_jaxprs
from jaxcg._vectors import _tree

_IS_AVAILABLE = jax.__version_info__ >= (0, 12)

_LIBRARY_SIZE = 4096  # From so many entries on, XLA hands sums and products to a library.
_TYPES = frozenset(map(np.dtype, "bool int32 int64 uint32 uint64 float32 float64".split()))  # noqa: SIM905
_INLINE = frozenset(
    """abs add add_any and atan atan2 bitcast_convert_type broadcast_in_dim concatenate cond
    convert_element_type copy cos div dot_general dynamic_slice dynamic_update_slice eq erf exp
    expm1 ge gt integer_pow iota is_finite jit le log log1p logistic lt max min mul ne neg not
    optimization_barrier or pad platform_index pow reduce reduce_and reduce_max reduce_min reduce_or
    reduce_prod reduce_sum rem reshape rev rsqrt scan select_n sign sin slice split sqrt square
    squeeze stack stop_gradient sub tan tanh transpose unstack while""".split()  # noqa: SIM905
)


def is_worth_trying(part: Any, *arguments: Any) -> bool:
    """Whether a function that takes these arguments and runs this jaxpr could be one kernel."""
    is_small = all(jnp.size(leaf) < _LIBRARY_SIZE for leaf in jax.tree.leaves(arguments))
    is_on_cpu = jax.default_backend() == "cpu" and _tree.has_one_device()
    return _IS_AVAILABLE and is_on_cpu and is_small and _is_inline(part)


def _is_inline(jaxpr: Any) -> bool:
    """Whether XLA would write out all of it, with no call to a library or to its runtime."""
    return not jaxpr.effects and all(
        equation.primitive.name in _INLINE
        and _is_small(equation)
        and all(map(_is_inline, inner_jaxprs(equation)))
        for equation in jaxpr.eqns
    )


def _is_small(equation: Any) -> bool:
    arrays = [atom.aval for atom in [*equation.invars, *equation.outvars]]
    sizes = [array.size for array in arrays]
    if equation.primitive.name == "dot_general":  # This counts its multiplications.
        summed = equation.params["dimension_numbers"][0][0]
        sizes.append(sizes[-1] * math.prod(arrays[0].shape[axis] for axis in summed))
    return all(array.dtype in _TYPES for array in arrays) and max(sizes, default=0) < _LIBRARY_SIZE
