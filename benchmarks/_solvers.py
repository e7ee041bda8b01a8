"""jaxcg and its peers, behind the interface of `jaxcg.benchmark.run`.

Each compiles, then returns a function that solves. All get the same objective and stop on the
max-norm of the gradient, with their other stopping tests switched off. For solvers driven from
Python, `nfev` counts calls of the compiled objective, whether for the value, the gradient or both.
"""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.optimize
from jax import Array, lax

import jaxcg

Objective = Callable[[Array], Array]
Solve = Callable[[], dict[str, Any]]

# A JAX peer that is lost would search for minutes. It is stopped at this many times `maxiter`
# evaluations, which is also the only limit that optimistix can be given: it counts nothing else.
EVALUATIONS_AN_ITERATION = 5


class _FromPython:
    """A compiled objective for a solver that works on NumPy arrays."""

    def __init__(self, fun: Objective, x0: Array) -> None:
        self.calls = 0
        self._value, self._both = jax.jit(fun), jax.jit(jax.value_and_grad(fun))
        self.x0 = np.array(x0)
        self.both(self.x0)

    def value(self, x: np.ndarray) -> float:
        self.calls += 1
        return float(self._value(x))

    def both(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        self.calls += 1
        value, grad = self._both(x)
        return float(value), np.asarray(grad)

    def both_into(self, out: np.ndarray, x: np.ndarray) -> float:
        value, out[:] = self.both(x)
        return value

    def grad_into(self, out: np.ndarray, x: np.ndarray) -> None:
        self.both_into(out, x)


def cg_descent(fun: Objective, x0: Array, gtol: float, maxiter: int, **options: Any) -> Solve:
    """Hager and Zhang's C code, through pycgdescent."""
    import pycgdescent

    objective = _FromPython(fun, x0)
    objective.value(objective.x0)
    settings = pycgdescent.OptimizeOptions(maxit=maxiter, PrintLevel=0, **options)

    def solve() -> dict[str, Any]:
        objective.calls = 0
        result = pycgdescent.minimize(
            objective.value,
            objective.x0.copy(),
            jac=objective.grad_into,
            funjac=objective.both_into,
            tol=gtol,
            options=settings,
        )
        return {"x": result.x, "nit": result.nit, "nfev": objective.calls}

    return solve


def by_scipy(method: str, fun: Objective, x0: Array, bounds: Any = None, **options: Any) -> Solve:
    """`scipy.optimize.minimize`."""
    objective = _FromPython(fun, x0)

    def solve() -> dict[str, Any]:
        objective.calls = 0
        with warnings.catch_warnings(action="ignore"):
            result = scipy.optimize.minimize(
                objective.both,
                objective.x0,
                jac=True,
                method=method,
                bounds=bounds,
                options=options,
            )
        return {"x": result.x, "nit": result.nit, "nfev": objective.calls}

    return solve


def scipy_cg(fun: Objective, x0: Array, gtol: float, maxiter: int) -> Solve:
    """SciPy's Polak–Ribière."""
    return by_scipy("CG", fun, x0, gtol=gtol, maxiter=maxiter)


def scipy_lbfgsb(fun: Objective, x0: Array, gtol: float, maxiter: int) -> Solve:
    """SciPy's L-BFGS-B."""
    return by_scipy("L-BFGS-B", fun, x0, gtol=gtol, ftol=0, maxiter=maxiter, maxfun=10**9)


def _unfinished(grad: Array, nfev: Array, gtol: float, maxiter: int) -> Array:
    large = jnp.max(jnp.abs(grad)) > gtol  # False for NaN too, which ends a lost run.
    return large & (nfev < EVALUATIONS_AN_ITERATION * maxiter)


def optax_lbfgs(fun: Objective, x0: Array, gtol: float, maxiter: int) -> dict[str, Any]:
    """`optax.lbfgs` in the loop that its documentation gives."""
    optimiser, value_and_grad = optax.lbfgs(), optax.value_and_grad_from_state(fun)

    def step(carry: tuple[Array, Any, Array]) -> tuple[Array, Any, Array]:
        x, state, nfev = carry
        value, grad = value_and_grad(x, state=state)
        update, state = optimiser.update(grad, state, x, value=value, grad=grad, value_fn=fun)
        return x + update, state, nfev + optax.tree.get(state, "num_linesearch_steps")

    def goes_on(carry: tuple[Array, Any, Array]) -> Array:
        count, grad = (optax.tree.get(carry[1], name) for name in ("count", "grad"))
        return (count == 0) | ((count < maxiter) & _unfinished(grad, carry[2], gtol, maxiter))

    x, state, nfev = lax.while_loop(goes_on, step, (x0, optimiser.init(x0), jnp.asarray(1)))
    return {"x": x, "nit": optax.tree.get(state, "count"), "nfev": nfev}


def jaxopt_cg(fun: Objective, x0: Array, gtol: float, maxiter: int) -> dict[str, Any]:
    """`jaxopt.NonlinearCG`, stepped until the shared test passes."""
    with warnings.catch_warnings(action="ignore"):
        import jaxopt

    solver = jaxopt.NonlinearCG(fun, maxiter=maxiter)

    def goes_on(carry: tuple[Array, Any]) -> Array:
        _, state = carry
        unfinished = _unfinished(state.grad, state.num_fun_eval, gtol, maxiter)
        return unfinished & (state.iter_num < maxiter)

    start = (x0, solver.init_state(x0))
    x, state = lax.while_loop(goes_on, lambda carry: tuple(solver.update(*carry)), start)
    return {"x": x, "nit": state.iter_num, "nfev": state.num_fun_eval}


def _optimistix(name: str, fun: Objective, x0: Array, gtol: float, maxiter: int) -> dict[str, Any]:
    """One of optimistix's solvers, stepped until the shared test passes. A step is one trial."""
    import equinox
    import optimistix

    solver = getattr(optimistix, name)(rtol=0, atol=0)
    fixed = {"fn": lambda x, _: (fun(x), None), "args": None, "options": {}, "tags": frozenset()}
    start = solver.init(y=x0, f_struct=jax.eval_shape(fun, x0), aux_struct=None, **fixed)
    start, rest = equinox.partition(start, equinox.is_array)

    def step(carry: tuple[Array, Any, Array]) -> tuple[Array, Any, Array]:
        x, state, _ = solver.step(y=carry[0], state=equinox.combine(carry[1], rest), **fixed)
        arrays = jax.tree.leaves(equinox.filter(state, equinox.is_array))
        return x, jax.tree.structure(start).unflatten(arrays), carry[2] + 1

    def goes_on(carry: tuple[Array, Any, Array]) -> Array:
        _, state, trials = carry
        return (trials == 0) | _unfinished(state.f_info.grad, trials, gtol, maxiter)

    x, _, trials = lax.while_loop(goes_on, step, (x0, start, jnp.asarray(0)))
    return {"x": x, "nfev": trials}


optimistix_cg = functools.partial(_optimistix, "NonlinearCG")
optimistix_lbfgs = functools.partial(_optimistix, "LBFGS")


def ours(fun: Objective, x0: Array, gtol: float, maxiter: int, **options: Any) -> dict[str, Any]:
    """`jaxcg.minimize`, in the same form as the others."""
    result = jaxcg.minimize(fun, x0, gtol=gtol, maxiter=maxiter, **options)
    return {"x": result.x, "nit": result.nit, "nfev": result.nfev}


def compiled_whole(solver: Callable[..., dict[str, Any]], **options: Any) -> Callable[..., Solve]:
    """Compile a JAX solver ahead of time. The next start of the same problem shares the program."""

    @functools.lru_cache(1)
    def program(fun: Objective, shape: tuple[int, ...], gtol: float, maxiter: int) -> Any:
        solve = jax.jit(lambda x0: solver(fun, x0, gtol, maxiter, **options))
        return solve.lower(np.zeros(shape)).compile()

    def prepare(fun: Objective, x0: Array, gtol: float, maxiter: int) -> Solve:
        return functools.partial(program(fun, x0.shape, gtol, maxiter), x0)

    return prepare


JAX_PEERS = {"optax.lbfgs": optax_lbfgs, "optimistix CG": optimistix_cg, "jaxopt CG": jaxopt_cg}

DEFAULT = compiled_whole(ours)
HZ = compiled_whole(ours, beta="hz")

PEERS = {
    "CG_DESCENT memory=0": functools.partial(cg_descent, memory=0),
    "CG_DESCENT": cg_descent,
    "SciPy CG": scipy_cg,
    "SciPy L-BFGS-B": scipy_lbfgsb,
    **{name: compiled_whole(peer) for name, peer in JAX_PEERS.items()},
}
