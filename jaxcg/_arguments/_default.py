"""Choosing the method of `minimize` when none is named.

Remembering curvature saves evaluations, but costs arithmetic and memory at each step. So the choice
between dense BFGS, L-BFGS and conjugate gradient weighs the number of unknowns, n, against the
cost of an evaluation. docs/choosing.md has the resulting table, and `benchmarks.fits`,
`benchmarks.applications` and `benchmarks.networks` measure it.

A stored state names the method that was chosen, so the thresholds may change without a new format.
"""

import math
from typing import Any

import jax

from jaxcg._core import _vectors
from jaxcg._core._vectors import Tree
from jaxcg._xla import _cost
from jaxcg.directions import LBFGS
from jaxcg.directions._adaptive import PairsThenMatrix, ScaledLBFGS
from jaxcg.methods import CONJUGATE_GRADIENT, Method, by_name, quasi_newton

# Dense BFGS is used up to this n, if an evaluation costs at most this much. It takes more
# evaluations than L-BFGS there, but far less arithmetic.
_DENSE_SIZE, _DENSE_WORK = 32, 50_000
# Up to this n, the two-loop recursion costs less than the fixed overhead of an evaluation.
_SMALL_SIZE = 200
# The range of L-BFGS's memory, in pairs (s, y). If the fewest are too costly, CG is used.
_MIN_PAIRS, _MAX_PAIRS = 10, 40
# One pair is kept for every 16 n operations of an evaluation. The recursion then adds less than
# half to the time of an evaluation.
_WORK_PER_PAIR = 16
# The pairs and the matrix of one solve may hold this many numbers, 32 MB in float64, or as many as
# an evaluation holds anyway.
_BUDGET = 2**22
# In a sequence, a kept matrix saves four evaluations in five. It pays while its n² operations cost
# no more than about this many evaluations.
_MATRIX_IN_SEQUENCE = 8


def choose(
    x: Tree, jaxpr: Any, is_preconditioned: bool, is_bounded: bool, begins_sequence: bool = False
) -> Method:
    """The method for the unknowns x. `jaxpr` is that of an evaluation, or None for plain Python."""
    size, is_python = _vectors.real_size(x), jaxpr is None
    # A call into Python costs more than any pairs, and what it holds is not known.
    work = math.inf if is_python else _cost.estimate(jaxpr)
    budget = _BUDGET if is_python else max(_BUDGET, _cost.peak_size(jaxpr))
    allows_matrix = not (
        is_preconditioned or any(map(_vectors.is_explicitly_sharded, jax.tree.leaves(x)))
    )
    is_tiny = size <= _DENSE_SIZE and work <= _DENSE_WORK
    is_worth_keeping = size <= _SMALL_SIZE or (
        not is_python and size**2 <= min(_MATRIX_IN_SEQUENCE * work, _BUDGET)
    )
    if allows_matrix and begins_sequence and is_worth_keeping and size > _DENSE_SIZE:
        # Among so many unknowns some are near 0 by chance, so their sizes are no scales to keep.
        return by_name("enlarged-bfgs")
    is_small = size <= _SMALL_SIZE if is_python or begins_sequence else is_tiny
    if allows_matrix and is_small:
        return by_name("dense-bfgs")
    affordable = math.inf if size <= _SMALL_SIZE else work / (_WORK_PER_PAIR * size)
    if is_bounded:  # CG loses its conjugacy at each change of the active set.
        affordable = max(affordable, _MIN_PAIRS)
    pairs = int(min(_MAX_PAIRS, affordable, budget / (2 * size)))
    if pairs < _MIN_PAIRS:
        return CONJUGATE_GRADIENT
    if is_preconditioned:
        return quasi_newton(LBFGS(pairs))
    # A learned diagonal H₀ also moves x along directions of almost no curvature. In float32 the
    # gradient is too coarse to bring it back, unless the pairs span the whole space. So there the
    # diagonal is used only once plain L-BFGS stalls.
    is_float32 = _vectors.epsilon(x) > 1e-10
    direction = ScaledLBFGS(pairs, is_late=is_float32 and size > _DENSE_SIZE)
    # A long solve goes on with a dense matrix if n is far above the number of pairs, and the n²
    # operations of an update cost about one evaluation and fit in the budget.
    matrix_pays = size > _SMALL_SIZE and size**2 <= min(2 * work, _BUDGET - 2 * pairs * size)
    has_matrix = allows_matrix and matrix_pays and not is_python
    return quasi_newton(PairsThenMatrix(direction) if has_matrix else direction)
