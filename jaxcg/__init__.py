"""Nonlinear conjugate gradient for JAX."""

from jaxcg import _released, benchmark, beta, directions, line_search, manifolds, methods, problems
from jaxcg._derivatives._linear_solve import LinearSolve
from jaxcg._drivers._covariance import Covariance, covariance
from jaxcg._drivers._minimize import minimize
from jaxcg._drivers._nonlinear_cg import nonlinear_cg
from jaxcg._drivers._scale_by_cg import scale_by_cg
from jaxcg._drivers._scipy import scipy_method
from jaxcg._drivers._stepwise_cg import stepwise_cg
from jaxcg._outputs._history import History, plot_convergence
from jaxcg._outputs._result import Iterate, Result
from jaxcg._solver._status import Status
from jaxcg._vectors._precondition import LocalPreconditioner

_released.register()

__version__ = "0.1.0"

__all__ = [
    "Covariance",
    "History",
    "Iterate",
    "LinearSolve",
    "LocalPreconditioner",
    "Result",
    "Status",
    "benchmark",
    "beta",
    "covariance",
    "directions",
    "line_search",
    "manifolds",
    "methods",
    "minimize",
    "nonlinear_cg",
    "plot_convergence",
    "problems",
    "scale_by_cg",
    "scipy_method",
    "stepwise_cg",
]
