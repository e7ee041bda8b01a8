"""What a call costs: the first, a repeated one, and one through SciPy with a NumPy objective."""

import subprocess
import sys
import time
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

import jaxcg
from benchmarks import _common
from benchmarks._solvers import optax_lbfgs, ours

SIZE = 10_000
SOLVERS = {
    "optax.lbfgs": (optax_lbfgs, 1e-6),
    'beta="hz", gtol=1e-6': (partial(ours, beta="hz"), 1e-6),
    'beta="hz"': (partial(ours, beta="hz"), None),
    "the default": (ours, None),
}


def rosenbrock(n: int) -> tuple[Callable[[jax.Array], jax.Array], jax.Array]:
    """An objective that compiles quickly, and its start."""
    problem = jaxcg.problems.get("ext_rosenbrock", n)
    return problem.fun, problem.x0


def layers(count: int, width: int = 16) -> tuple[Callable[[jax.Array], jax.Array], jax.Array]:
    """The loss of a network whose layers are written out, so that it is slow to compile."""
    rng = np.random.default_rng(0)
    inputs, targets = rng.normal(size=(2, 32, width))

    def loss(x: jax.Array) -> jax.Array:
        signal = inputs
        for weights in x.reshape(count, width, width):
            signal = signal + jax.nn.gelu(jax.nn.standardize(signal) @ weights)
        return jnp.mean((signal - targets) ** 2)

    return loss, jnp.asarray(rng.normal(size=count * width**2) / width)


OBJECTIVES = {
    "n = 10": partial(rosenbrock, 10),
    "n = 100": partial(rosenbrock, 100),
    "n = 10000": partial(rosenbrock, SIZE),
    "30 layers": partial(layers, 30),
}


def first_call(solver: str, objective: str) -> None:
    """Print the time to trace and compile, in a process that has compiled no solve."""
    jax.config.update("jax_enable_x64", True)
    (solve, gtol), (fun, x0) = SOLVERS[solver], OBJECTIVES[objective]()
    began = time.perf_counter()
    jax.jit(lambda x0: solve(fun, x0, gtol, 20_000)).lower(x0).compile()
    print(time.perf_counter() - began)


def first_calls(objective: str, rounds: int) -> list[object]:
    """A row: optax's least time, and the others' over that. They are taken in turns."""

    def in_new_process(solver: str) -> float:
        program = f"from benchmarks.calls import first_call; first_call({solver!r}, {objective!r})"
        return float(subprocess.check_output([sys.executable, "-c", program]))

    peer, *others = np.min([[*map(in_new_process, SOLVERS)] for _ in range(rounds)], 0)
    return [objective, f"{peer:.1f} s", *(seconds / peer for seconds in others)]


def repeated_call() -> list[list[object]]:
    """Milliseconds for a small solve that is compiled already."""
    rows, y = np.random.default_rng(0).normal(size=(100, 5)), np.ones(100)

    def solve(y: jax.Array) -> jax.Array:
        return jaxcg.minimize(lambda w: jnp.mean(jnp.logaddexp(0, -y * (rows @ w))), np.zeros(5)).x

    ways = {"eager": solve, "under jit": jax.jit(solve)}
    for way in ways.values():
        way(y)
    return [[label, 1e3 * _common.best_time(partial(way, y))[1]] for label, way in ways.items()]


def _numpy_problems(n: int) -> dict[str, tuple[object, np.ndarray]]:
    weights = np.linspace(1, 1000, n)

    def rosenbrock(x: np.ndarray) -> tuple[float, np.ndarray]:
        a, gap = x[::2], x[1::2] - x[::2] ** 2
        grad = np.stack([-400 * a * gap - 2 * (1 - a), 200 * gap], 1).ravel()
        return np.sum(100 * gap**2 + (1 - a) ** 2), grad

    return {
        "Rosenbrock": (rosenbrock, np.resize([-1.2, 1.0], n)),
        "quadratic": (lambda x: (weights @ x**2, 2 * weights * x), np.ones(n)),
        "exponential": (lambda x: (weights @ (np.expm1(x) - x), weights * np.expm1(x)), np.ones(n)),
    }


def through_scipy(n: int) -> list[list[object]]:
    """Our speed by default and as plain CG, against SciPy's like, and the evaluations of each."""
    rows = []
    for name, (fun, x0) in _numpy_problems(n).items():
        solve = partial(optimize.minimize, fun, x0, jac=True, tol=1e-5)
        for peer, options, its_own in (("L-BFGS-B", {}, {"ftol": 0}), ("CG", {"beta": "hz"}, {})):
            ours = partial(solve, method=jaxcg.scipy_method, options=options)
            ours()
            (mine, seconds), (theirs, other) = _common.in_turns(
                ours, partial(solve, method=peer, options=its_own)
            )
            counts = (f"{res.nfev}{'' if res.success else ', fails'}" for res in (mine, theirs))
            rows.append([name, peer, other / seconds, *counts])
    return rows


def main() -> None:
    """Print the tables."""
    parser = _common.parser(__doc__)
    parser.add_argument("--rounds", type=int, default=2, help="of each first call")
    options = parser.parse_args()
    _common.begin(options)
    if not options.quick:
        _common.table(
            ["first call", *SOLVERS], (first_calls(o, options.rounds) for o in OBJECTIVES)
        )
        _common.table(["repeated call", "ms"], repeated_call())
    header = ["through SciPy", "in place of", "our speed", "our evaluations", "its evaluations"]
    _common.table(header, through_scipy(10 if options.quick else SIZE))


if __name__ == "__main__":
    main()
