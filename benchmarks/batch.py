"""1024 small solves under `vmap`, by jaxcg and the JAX peers."""

import functools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from benchmarks import _common
from benchmarks._solvers import JAX_PEERS, ours
from jaxcg import problems

GTOL, MAXITER = 1e-6, 2000


class Batch(NamedTuple):
    """`fun(x, data)`, with a start and data for each lane."""

    name: str
    fun: Callable[[Array, Any], Array]
    starts: np.ndarray
    data: Any = None


def from_many_starts(name: str, n: int | None, lanes: int) -> Batch:
    """One test problem, from around its usual start."""
    problem = problems.get(name, n)
    starts = problem.x0 + 0.5 * np.random.default_rng(0).normal(size=(lanes, problem.n))
    return Batch(name, lambda x, _: problem.fun(x), np.asarray(starts))


def decays(lanes: int) -> Batch:
    """An exponential and a baseline, fitted to 30 points in each lane."""
    rng, t = np.random.default_rng(0), np.linspace(0, 4, 30)
    a, k, c = rng.uniform(0.5, 2, (3, lanes, 1))
    data = a * np.exp(-k * t) + c + 0.05 * rng.normal(size=(lanes, t.size))

    def misfit(p: Array, y: Array) -> Array:
        return jnp.mean((p[0] * jnp.exp(-p[1] * t) + p[2] - y) ** 2)

    return Batch("curve fit", misfit, np.ones((lanes, 3)), data)


def classifiers(lanes: int) -> Batch:
    """Logistic regression on 100 shared rows, with other labels in each lane."""
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(100, 20))
    labels = np.sign(rng.normal(size=(lanes, 20)) @ rows.T + 2 * rng.normal(size=(lanes, 100)))

    def loss(w: Array, y: Array) -> Array:
        return jnp.mean(jnp.logaddexp(0, -y * (rows @ w))) + 5e-3 * w @ w

    return Batch("logistic", loss, np.zeros((lanes, 20)), labels)


def _measure(solvers: Iterable[Callable[..., Any]], batch: Batch) -> list[tuple[int, float]]:
    """How many lanes each solver solves, and in how many seconds."""

    def compiled(solver: Callable[..., dict[str, Any]]) -> Callable[[], Array]:
        def solve(x0: Array, data: Any) -> Array:
            return solver(lambda x: batch.fun(x, data), x0, GTOL, MAXITER)["x"]

        program = jax.jit(jax.vmap(solve)).lower(batch.starts, batch.data).compile()
        return functools.partial(program, batch.starts, batch.data)

    def count(points: Array) -> int:
        gradients = jax.jit(jax.vmap(jax.grad(batch.fun)))(points, batch.data)
        return int(np.sum(np.abs(gradients).max(axis=1) <= GTOL))

    timed = _common.in_turns(*map(compiled, solvers), rounds=4)
    return [(count(points), seconds) for points, seconds in timed]


def main() -> None:
    """Print each solver's time relative to jaxcg's, and the lanes that it solves."""
    parser = _common.parser(__doc__)
    _common.add_peers_flag(parser, JAX_PEERS)
    options = parser.parse_args()
    _common.begin(options)
    solvers = {"jaxcg": ours, "jaxcg hz": functools.partial(ours, beta="hz")}
    solvers |= {name: JAX_PEERS[name] for name in options.peers}
    lanes = 4 if options.quick else 1024
    tests = (("rosenbrock", None), ("wood", None), ("raydan1", 10), ("gen_rosenbrock", 10))
    cases = [decays(lanes), classifiers(lanes), *(from_many_starts(*test, lanes) for test in tests)]
    if options.quick:
        solvers, cases = {"jaxcg": ours}, cases[:1]
    by_case = [_measure(solvers.values(), case) for case in cases]
    results = dict(zip(solvers, zip(*by_case, strict=True), strict=True))
    base = [seconds for _, seconds in results["jaxcg"]]
    _common.table(
        [
            f"time (solved of {lanes})",
            *(f"{case.name}, n = {case.starts.shape[1]}" for case in cases),
        ],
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
