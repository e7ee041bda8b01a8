"""`beta="hz"` on manifolds beside Pymanopt's conjugate gradient, both with jitted objectives.

Both stop at a gradient of 2-norm 1e-6. Pymanopt's evaluations are its calls for a value; its calls
for a gradient at the same points are not counted. A problem is solved within 1e-9 of its least f.
"""

import statistics
from typing import Any

import jax
import numpy as np

import jaxcg
from benchmarks import _common, _curved
from benchmarks._curved import Problem

GTOL = 1e-6


def _pymanopt(problem: Problem) -> Any:
    import pymanopt

    manifold, calls = getattr(pymanopt.manifolds, problem.peer)(*problem.x0.shape), []
    value, gradient = jax.jit(problem.fun), jax.jit(jax.grad(problem.fun))
    wrap = pymanopt.function.numpy(manifold)
    cost = wrap(lambda x: calls.append(None) or float(value(x)))
    task = pymanopt.Problem(
        manifold, cost, euclidean_gradient=wrap(lambda x: np.conj(np.asarray(gradient(x))))
    )
    solver = pymanopt.optimizers.ConjugateGradient(
        max_iterations=20_000, max_cost_evaluations=10**6, min_gradient_norm=GTOL, verbosity=0
    )

    def solve() -> tuple[float, int]:
        calls.clear()
        return solver.run(task, initial_point=problem.x0).cost, len(calls)

    return solve


def measure(model: Any) -> list[Any]:
    """One row."""
    problem = model(np.random.default_rng(0))
    options = {"manifold": problem.manifold, "beta": "hz", "gtol": GTOL, "norm": 2}
    ours, theirs = (
        jax.jit(lambda x0: jaxcg.minimize(problem.fun, x0, **options)),
        _pymanopt(problem),
    )
    (res, seconds), ((value, nfev), other) = _common.in_turns(
        lambda: ours(problem.x0), theirs, rounds=3
    )
    solved = (abs(f - problem.least) <= 1e-9 * max(abs(problem.least), 1) for f in (res.fun, value))
    verdicts = ("yes" if holds else "NO" for holds in solved)
    name = f"{model.__name__}, n = {problem.x0.size}"
    return [name, *verdicts, int(res.nfev) / nfev, other / seconds]


def main() -> None:
    """Print our evaluations and our speed, relative to Pymanopt's."""
    options = _common.parser(__doc__).parse_args()
    _common.begin(options)
    rows = [measure(model) for model in _curved.MODELS[: 1 if options.quick else None]]
    means = (statistics.geometric_mean(row[k] for row in rows) for k in (3, 4))
    header = ["problem", "solved", "by Pymanopt", "our evaluations", "our speed"]
    _common.table(header, [*rows, ["mean", "", "", *means]])


if __name__ == "__main__":
    main()
