"""Time an iteration and memory against size and batch size, on whatever device JAX has.

Memory is the peak that the compiler plans for the whole program, objective included, without its
input. It is known before the solve starts, so it cannot depend on the number of iterations.

It runs `beta="hz"` and optax.lbfgs. On an NVIDIA GPU it also runs each with its whole loop as one
CUDA graph.
"""

import argparse
import itertools
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from matplotlib import pyplot

import jaxcg
from benchmarks import _common
from benchmarks._solvers import optax_lbfgs

SIZES = (10**3, 10**4, 10**5, 10**6)
BATCHES, BATCHED_SIZE = (1, 4, 16, 64), 10_000
DTYPES = ("float32", "float64")
ITERATIONS = 20
ON_GPU = 10**7, 1024  # One more size, and one more batch.


class Point(NamedTuple):
    """One measurement."""

    solver: str
    dtype: str
    n: int
    batch: int | None  # None for a solve without `vmap`.
    seconds: float  # For one iteration of all lanes.
    bytes: int
    evaluations: float  # For one iteration of one lane.

    @property
    def vectors(self) -> float:
        """The memory of one lane, in arrays of the size of x."""
        return self.bytes / (self.n * (self.batch or 1) * np.dtype(self.dtype).itemsize)


def objective(x: Array) -> Array:
    """Cheap, ill-conditioned and not quadratic, so that the solver's own work is what shows."""
    weights = jnp.linspace(1e-2, 1, x.size, dtype=x.dtype) ** 2
    return jnp.vdot(weights * x * x, 1 + x * x)


def _solve(x0: Array, bounds: Any = None, gtol: float | None = 0) -> jaxcg.Result:
    return jaxcg.minimize(objective, x0, beta="hz", bounds=bounds, gtol=gtol, maxiter=ITERATIONS)


def solvers(whole_loop: bool | None = None) -> dict[str, tuple[Any, dict[str, str] | None]]:
    """Each solver's function of x0, and its options for the compiler."""
    plain = {
        "jaxcg": lambda x0: vars(_solve(x0)),
        "optax.lbfgs": partial(optax_lbfgs, objective, gtol=0, maxiter=ITERATIONS),
    }
    found = {name: (solve, None) for name, solve in plain.items()}
    if jax.default_backend() == "gpu" if whole_loop is None else whole_loop:
        found |= {f"{name}, one graph": (f, _common.WHOLE_LOOP) for name, f in plain.items()}
    return found


def _planned_bytes(program: Any) -> int:
    plan = program.memory_analysis()
    return plan.temp_size_in_bytes + plan.output_size_in_bytes


def measure(dtype: str, n: int, batch: int | None = None, solver: str = "jaxcg") -> Point:
    """Run a fixed number of iterations."""
    solve, options = solvers(whole_loop=True)[solver]
    x0 = jnp.asarray(np.random.default_rng(0).uniform(1, 2, (batch, n) if batch else n), dtype)
    with jax.enable_x64(dtype == "float64"):  # Or optax would mix the two precisions.
        program = jax.jit(jax.vmap(solve) if batch else solve).lower(x0).compile(options)
        result, seconds = _common.best_time(lambda: program(x0), repeats=3)
    steps, nfev = np.max(np.asarray(result["nit"])), np.mean(np.asarray(result["nfev"]))
    return Point(solver, dtype, n, batch, seconds / steps, _planned_bytes(program), nfev / steps)


def sweep(
    quick: bool = False, dtypes: Sequence[str] = DTYPES, whole_loop: bool | None = None
) -> tuple[list[Point], list[Point]]:
    """The points by size, and by batch size."""
    sizes, batches, names = [*SIZES], [*BATCHES], [*solvers(whole_loop)]
    if jax.default_backend() != "cpu":
        sizes, batches = [*sizes, ON_GPU[0]], [*batches, ON_GPU[1]]
    if quick:
        sizes, batches, names, dtypes = [100], [2], names[::2], dtypes[:1]
    lines = list(itertools.product(names, dtypes))
    by_size = [measure(dtype, n, None, name) for name, dtype in lines for n in sizes]
    return by_size, [
        measure(dtype, BATCHED_SIZE, k, name) for name, dtype in lines for k in batches
    ]


def vectors(n: int, **options: Any) -> float:
    """The memory of a solve with these options, in arrays of the size of x."""
    program = jax.jit(partial(_solve, **options)).lower(np.ones(n)).compile()
    return _planned_bytes(program) / (8 * n)


def objective_vectors(n: int) -> float:
    """The scratch memory of one value and gradient, in arrays of the size of x."""
    x = jax.ShapeDtypeStruct((n,), "float32")
    program = jax.jit(jax.value_and_grad(objective)).lower(x).compile()
    return program.memory_analysis().temp_size_in_bytes / (n * x.dtype.itemsize)


def plot(by_size: Sequence[Point], by_batch: Sequence[Point]) -> Any:
    """Time above and memory below; size on the left and batch size on the right."""
    figure, axes = pyplot.subplots(2, 2, figsize=(9, 6), layout="constrained", sharex="col")
    columns = ((by_size, "n", "unknowns"), (by_batch, "batch", f"solves at n = {by_batch[0].n}"))
    for (time_ax, memory_ax), (points, field, label) in zip(axes.T, columns, strict=True):
        names = list(dict.fromkeys(point.solver for point in points))
        for line in dict.fromkeys(point[:2] for point in points):
            own = [point for point in points if point[:2] == line]
            sizes, marks = [getattr(p, field) for p in own], "o-" if line[1] == "float64" else "s--"
            style = f"C{names.index(line[0])}{marks}"
            time_ax.loglog(sizes, [1e3 * p.seconds for p in own], style, label=", ".join(line))
            memory_ax.loglog(sizes, [point.bytes / 1e6 for point in own], style)
        time_ax.set(ylabel="ms an iteration")
        memory_ax.set(xlabel=label, ylabel="peak memory, MB")
    for ax in axes.flat:
        ax.grid(alpha=0.3)
    axes[0, 0].legend()
    figure.suptitle(_common.machine(), fontsize="medium")
    return figure


def report(points: Sequence[Point]) -> None:
    """Print the measurements."""
    _common.table(
        [
            "solver",
            "dtype",
            "n",
            "batch",
            "ms an iteration",
            "evaluations in it",
            "memory, vectors",
        ],
        (
            [*p[:3], p.batch or "-", f"{1e3 * p.seconds:.3g}", p.evaluations, p.vectors]
            for p in points
        ),
    )


def main() -> None:
    """Measure, print and plot."""
    parser = _common.parser(__doc__)
    parser.add_argument("--dtypes", nargs="+", choices=DTYPES, default=DTYPES)
    parser.add_argument(
        "--whole-loop",
        action=argparse.BooleanOptionalAction,
        help="whether to add the runs as one CUDA graph (default: on a GPU)",
    )
    options = parser.parse_args()
    folder = _common.begin(options)
    by_size, by_batch = sweep(options.quick, options.dtypes, options.whole_loop)
    report(by_size + by_batch)
    n = by_size[-1].n
    print(f"Of jaxcg's vectors at n = {n}, the objective alone takes {objective_vectors(n):.2f}.")
    if not options.quick:
        print(f"With bounds, the solve takes {vectors(n, bounds=(1.2, 1.8)):.2f} in all.")
        print(f"With no tolerance, it takes {vectors(n, gtol=None):.2f}.")
    _common.save_figure(plot(by_size, by_batch), folder / "scaling.png")


if __name__ == "__main__":
    main()
