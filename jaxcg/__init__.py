"""Nonlinear conjugate gradient for JAX."""

from jaxcg import benchmark, beta, directions, line_search, methods, problems
from jaxcg._history import History, plot_convergence
from jaxcg._linear_solve import LinearSolve
from jaxcg._minimize import minimize
from jaxcg._result import Iterate, Result
from jaxcg._status import Status

__version__ = "0.1.0"
