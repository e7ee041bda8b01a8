"""1024 small solves by jaxcg and the JAX peers: under `vmap`, and one by one under `lax.map`."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from benchmarks import _common
from benchmarks._solvers import JAX_PEERS, ours
from jaxcg import problems
from jaxcg.problems import Problem

CASES = (("rosenbrock", None), ("wood", None), ("raydan1", 10), ("gen_rosenbrock", 10))
GTOL, MAXITER = 1e-6, 2000


def _one_by_one(solve: Callable[[Any], Any]) -> Callable[[Any], Any]:
    return functools.partial(jax.lax.map, solve)


SOLVERS = {
    **{name: (solver, jax.vmap) for name, solver in {"jaxcg": ours, **JAX_PEERS}.items()},
    "jaxcg, lax.map": (ours, _one_by_one),
    "optax.lbfgs, lax.map": (JAX_PEERS["optax.lbfgs"], _one_by_one),
}


def _measure(
    solver: Callable[..., dict[str, Any]], over: Callable[..., Any], problem: Problem, lanes: int
) -> tuple[int, float]:
    """How many lanes the solver solves, and in how many seconds."""
    starts = problem.x0 + 0.5 * np.random.default_rng(0).normal(size=(lanes, problem.n))
    solve = over(lambda x0: solver(problem.fun, x0, GTOL, MAXITER)["x"])
    program = jax.jit(solve).lower(starts).compile()
    points, seconds = _common.best_time(lambda: program(starts))
    gradients = jax.jit(jax.vmap(jax.grad(problem.fun)))(points)
    return int(np.sum(np.abs(gradients).max(axis=1) <= GTOL)), seconds


def main() -> None:
    """Print each solver's time relative to jaxcg's, and the lanes that it solves."""
    options = _common.parser(__doc__).parse_args()
    _common.begin(options)
    solvers, lanes, cases = SOLVERS, 1024, [problems.get(*c) for c in CASES]
    if options.quick:
        solvers, lanes, cases = {"jaxcg": SOLVERS["jaxcg"]}, 4, cases[:1]
    results = {name: [_measure(*s, case, lanes) for case in cases] for name, s in solvers.items()}
    base = [seconds for _, seconds in results["jaxcg"]]
    _common.table(
        [f"time (solved of {lanes})", *(f"{case.name}, n = {case.n}" for case in cases)],
        (
            [
                name,
                *(f"{t / unit:.2f} ({count})" for (count, t), unit in zip(row, base, strict=True)),
            ]
            for name, row in results.items()
        ),
    )
    print("jaxcg takes", ", ".join(f"{1e3 * seconds:.1f}" for seconds in base), "ms.")


if __name__ == "__main__":
    main()
