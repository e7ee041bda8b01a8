"""The method of `minimize` when none is named: as much memory as pays.

A stored state names what was chosen for it, so the thresholds may change without a new format.
"""

import math
import re

import jax

from jaxcg._parts._directions import LBFGS, Direction
from jaxcg._parts._learned import DenseBFGS, ScaledLBFGS
from jaxcg._parts._method import Method
from jaxcg._parts._methods import CONJUGATE_GRADIENT
from jaxcg._parts._searches import StrongWolfe
from jaxcg._vectors import _tree
from jaxcg._vectors._tree import Tree

# A whole matrix takes more evaluations than pairs, but far less arithmetic when it is small.
_FEW, _CHEAP = 32, 50_000
_SMALL = 200  # Up to here, pairs cost less than an evaluation's own overhead.
_MOST_PAIRS, _FEWEST_PAIRS = 40, 10
_WORK_A_PAIR = 16  # For each unknown. The pairs then add less than half to an evaluation's time.
_BUDGET = 2**22  # Numbers in all the pairs of one solve.


def choose(x: Tree, work: float, is_preconditioned: bool, is_bounded: bool) -> Method:
    """The method for these unknowns, where an evaluation computes `work` numbers."""
    leaves = jax.tree.leaves(x)
    size = _tree.real_size(x)
    if (
        size <= _FEW
        and work <= _CHEAP
        and not is_preconditioned
        and not any(map(_tree.is_explicitly_sharded, leaves))
    ):
        return _quasi_newton(DenseBFGS())
    paying = math.inf if size <= _SMALL else work / (_WORK_A_PAIR * size)
    if is_bounded:  # Each change in the entries that are held costs CG its conjugacy.
        paying = max(paying, _FEWEST_PAIRS)
    pairs = int(min(_MOST_PAIRS, paying, _BUDGET / (2 * size)))
    if pairs < _FEWEST_PAIRS:
        return CONJUGATE_GRADIENT
    if is_preconditioned:
        return _quasi_newton(LBFGS(pairs))
    # A learned diagonal moves x along nearly flat directions too. Float32 cannot see the way back,
    # unless the pairs span every direction, so there it is kept for solves that stall.
    return _quasi_newton(ScaledLBFGS(pairs, is_late=_tree.epsilon(x) > 1e-10 and size > _FEW))


def named(direction: str) -> Method:
    """The choice whose direction has this label. Any other label gets conjugate gradient."""
    if direction == DenseBFGS.label:
        return _quasi_newton(DenseBFGS())
    if found := re.fullmatch(r"(late-)?scaled-lbfgs-(\d+)", direction):
        return _quasi_newton(ScaledLBFGS(int(found[2]), is_late=bool(found[1])))
    if found := re.fullmatch(r"lbfgs-(\d+)", direction):
        return _quasi_newton(LBFGS(int(found[1])))
    return CONJUGATE_GRADIENT


def _quasi_newton(direction: Direction) -> Method:
    return Method(direction, StrongWolfe(c2=0.9), first_step="cautious-newton")
