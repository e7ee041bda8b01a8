"""Nonlinear conjugate gradient for JAX."""

from jaxcg import benchmark, beta, directions, line_search, methods, problems
from jaxcg._history import History, plot_convergence
from jaxcg._linear_solve import LinearSolve
from jaxcg._minimize import minimize
from jaxcg._optax import nonlinear_cg
from jaxcg._result import Iterate, Result
from jaxcg._scale_by_cg import scale_by_cg
from jaxcg._scipy import scipy_method
from jaxcg._status import Status

__version__ = "0.1.0"

__all__ = [
    "History",
    "Iterate",
    "LinearSolve",
    "Result",
    "Status",
    "benchmark",
    "beta",
    "directions",
    "line_search",
    "methods",
    "minimize",
    "nonlinear_cg",
    "plot_convergence",
    "problems",
    "scale_by_cg",
    "scipy_method",
]
