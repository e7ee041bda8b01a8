"""The method of `minimize` when none is named: as much memory as pays.

A stored state names what was chosen for it, so the thresholds may change without a new format.
"""

import math

import jax

from jaxcg._core import _vectors
from jaxcg._core._vectors import Tree
from jaxcg.directions import LBFGS
from jaxcg.directions._adaptive import PairsThenMatrix, ScaledLBFGS
from jaxcg.methods import CONJUGATE_GRADIENT, Method, by_name, quasi_newton

# On few unknowns a matrix takes more evaluations than pairs, but far less arithmetic.
_FEW, _CHEAP = 32, 50_000
_SMALL = 200  # Up to here, pairs cost less than an evaluation's own overhead.
_MOST_PAIRS, _FEWEST_PAIRS = 40, 10
_WORK_A_PAIR = 16  # For each unknown. The pairs then add less than half to an evaluation's time.
_BUDGET = 2**22  # Numbers in the matrix and all the pairs of one solve.


def choose(x: Tree, work: float, is_preconditioned: bool, is_bounded: bool) -> Method:
    """The method for these unknowns, where an evaluation computes `work` numbers, or is Python."""
    size, is_python = _vectors.real_size(x), work == math.inf
    is_plain = not (
        is_preconditioned or any(map(_vectors.is_explicitly_sharded, jax.tree.leaves(x)))
    )
    if is_plain and size <= (_SMALL if is_python else _FEW if work <= _CHEAP else 0):
        return by_name("dense-bfgs")
    paying = math.inf if size <= _SMALL else work / (_WORK_A_PAIR * size)
    if is_bounded:  # Each change in the entries that are held costs CG its conjugacy.
        paying = max(paying, _FEWEST_PAIRS)
    pairs = int(min(_MOST_PAIRS, paying, _BUDGET / (2 * size)))
    if pairs < _FEWEST_PAIRS:
        return CONJUGATE_GRADIENT
    if is_preconditioned:
        return quasi_newton(LBFGS(pairs))
    # A learned diagonal moves x along nearly flat directions too. Float32 cannot see the way back,
    # unless the pairs span every direction, so there it is kept for solves that stall.
    direction = ScaledLBFGS(pairs, is_late=_vectors.epsilon(x) > 1e-10 and size > _FEW)
    # Pairs cannot span so many unknowns, and here the matrix costs about one evaluation.
    matrix_pays = size > _SMALL and size**2 <= min(2 * work, _BUDGET - 2 * pairs * size)
    has_matrix = is_plain and matrix_pays and not is_python
    return quasi_newton(PairsThenMatrix(direction) if has_matrix else direction)
