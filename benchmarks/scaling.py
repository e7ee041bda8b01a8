"""Time an iteration and memory against size and batch size, on whatever device JAX has.

Memory is the peak that the compiler plans for the whole program, objective included, without its
input. It is known before the solve starts, so it cannot depend on the number of iterations.
"""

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

SIZES = (10**3, 10**4, 10**5, 10**6, 10**7)
BATCHES, BATCHED_SIZE = (1, 4, 16, 64, 256, 1024), 10_000
DTYPES = ("float32", "float64")
ITERATIONS = 20


class Point(NamedTuple):
    """One measurement."""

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


def _solve(x0: Array, bounds: Any = None) -> jaxcg.Result:
    return jaxcg.minimize(objective, x0, beta="hz", bounds=bounds, gtol=0, maxiter=ITERATIONS)


def _planned_bytes(program: Any) -> int:
    plan = program.memory_analysis()
    return plan.temp_size_in_bytes + plan.output_size_in_bytes


def measure(dtype: str, n: int, batch: int | None = None) -> Point:
    """Run a fixed number of iterations."""
    x0 = jnp.asarray(np.random.default_rng(0).uniform(1, 2, (batch, n) if batch else n), dtype)
    program = jax.jit(jax.vmap(_solve) if batch else _solve).lower(x0).compile()
    result, seconds = _common.best_time(lambda: program(x0))
    memory, steps = _planned_bytes(program), int(result.nit.max())
    return Point(dtype, n, batch, seconds / steps, memory, float(result.nfev.mean()) / steps)


def bounded_vectors(n: int) -> float:
    """The memory of a solve with bounds, in arrays of the size of x."""
    program = jax.jit(partial(_solve, bounds=(1.2, 1.8))).lower(np.ones(n)).compile()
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
        for dtype in dict.fromkeys(point.dtype for point in points):
            own = [point for point in points if point.dtype == dtype]
            sizes = [getattr(point, field) for point in own]
            time_ax.loglog(sizes, [1e3 * point.seconds for point in own], "o-", label=dtype)
            memory_ax.loglog(sizes, [point.bytes / 1e6 for point in own], "o-")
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
        ["dtype", "n", "batch", "ms an iteration", "evaluations in it", "memory, vectors"],
        (
            [p.dtype, p.n, p.batch or "-", f"{1e3 * p.seconds:.3g}", p.evaluations, p.vectors]
            for p in points
        ),
    )


def main() -> None:
    """Measure, print and plot."""
    options = _common.parser(__doc__).parse_args()
    folder = _common.begin(options)
    dtypes, sizes, batches = (DTYPES[:1], [100], [2]) if options.quick else (DTYPES, SIZES, BATCHES)
    by_size = [measure(dtype, n) for dtype in dtypes for n in sizes]
    by_batch = [measure(dtype, BATCHED_SIZE, batch) for dtype in dtypes for batch in batches]
    report(by_size + by_batch)
    print(f"Of those, the objective alone takes {objective_vectors(max(sizes)):.2f} vectors.")
    print(f"With bounds, the largest solve takes {bounded_vectors(max(sizes)):.2f} in all.")
    _common.save_figure(plot(by_size, by_batch), folder / "scaling.png")


if __name__ == "__main__":
    main()
