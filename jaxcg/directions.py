"""Search directions other than −g + β d, to put into a [`Method`][jaxcg.methods.Method]."""

from jaxcg._parts._directions import LBFGS, ScaledDaiYuan, ThreeTerm, TwoPairBFGS

__all__ = ["LBFGS", "ScaledDaiYuan", "ThreeTerm", "TwoPairBFGS"]
