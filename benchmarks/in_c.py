"""`beta="hz"` beside CG_DESCENT with its objectives in C, which are built with `cc` when it runs.

The last column is the limit: CG_DESCENT's time over that of our evaluations alone, in a bare loop.
"""

import ctypes
import statistics
import subprocess
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax import lax

from benchmarks import _common
from benchmarks._solvers import HZ
from jaxcg import problems

GTOL, MAXITER = 1e-6, 20_000
SHORT = (
    "ext_rosenbrock",
    "ext_wood",
    "dqdrtic",
    "engval1",
    "edensch",
    "liarwhd",
    "vardim",
    "himmelbg",
)
LONG = "raydan1", "tridia", "partial_perturbed_quadratic", "sinquad"  # Minutes each at n = 1e6.


def build(folder: Path) -> ctypes.CDLL:
    """The objectives, compiled for this processor."""
    source, library = Path(__file__).with_name("objectives.c"), folder.absolute() / "objectives.so"
    flags = ["-O3", "-march=native", "-shared", "-fPIC"]
    subprocess.run(["cc", *flags, source, "-o", library, "-lm"], check=True)
    return ctypes.CDLL(library)


def _cg_descent(function: Any, problem: problems.Problem) -> Any:
    import pycgdescent

    function.restype = ctypes.c_double
    function.argtypes = ctypes.c_long, ctypes.c_void_p, ctypes.c_void_p
    x0, scratch, calls = np.array(problem.x0), np.empty(problem.n), []

    def both(out: np.ndarray, x: np.ndarray) -> float:
        calls.append(None)
        return function(x.size, x.ctypes.data, out.ctypes.data)

    nearby = x0 + np.random.default_rng(0).uniform(0, 0.01, x0.size)
    value, gradient = jax.value_and_grad(problem.fun)(nearby)
    np.testing.assert_allclose(both(scratch, nearby), value, rtol=1e-8)
    np.testing.assert_allclose(scratch, gradient, rtol=1e-8, atol=1e-8)
    settings = pycgdescent.OptimizeOptions(maxit=MAXITER, PrintLevel=0, memory=0)
    given = {"jac": lambda out, x: both(out, x) and None, "funjac": both, "options": settings}

    def solve() -> dict[str, Any]:
        calls.clear()
        result = pycgdescent.minimize(lambda x: both(scratch, x), x0.copy(), tol=GTOL, **given)
        return {"x": result.x, "nfev": len(calls)}

    return solve


def _evaluations_alone(problem: problems.Problem, count: int) -> Any:
    def trip(_: int, carry: Any) -> Any:
        value, gradient = jax.value_and_grad(problem.fun)(carry[0])
        return carry[0] - 1e-300 * gradient, carry[1] + value

    program = jax.jit(lambda x0: lax.fori_loop(0, count, trip, (x0, 0.0)))
    return lambda: program(problem.x0)


def measure(library: ctypes.CDLL, problem: problems.Problem) -> list[Any]:
    """One row."""
    ours = HZ(problem.fun, problem.x0, GTOL, MAXITER)
    works = ours, _cg_descent(library[problem.name], problem)
    works += (_evaluations_alone(problem, int(ours()["nfev"])),)
    timed = _common.in_turns(*works, rounds=1 if problem.n > 10**5 else 4)
    (mine, seconds), (theirs, other), (_, alone) = timed
    largest = (np.abs(jax.grad(problem.fun)(answer["x"])).max() for answer in (mine, theirs))
    solved = ", ".join("yes" if g <= 2 * GTOL else "NO" for g in largest)
    return [
        problem.name,
        solved,
        int(mine["nfev"]) / theirs["nfev"],
        other / seconds,
        other / alone,
    ]


def main() -> None:
    """Print a table for each size. Means are over the problems that both solve."""
    options = _common.parser(__doc__).parse_args()
    library = build(_common.begin(options))
    for n, names in (
        [(100, SHORT[:1])] if options.quick else [(10**4, SHORT + LONG), (10**6, SHORT)]
    ):
        rows = [measure(library, problems.get(name, n)) for name in names]
        both = [row[2:] for row in rows if "NO" not in row[1]]
        means = map(statistics.geometric_mean, zip(*both, strict=True))
        header = [f"n = {n}", "solved by us, by it", "our evaluations", "our speed", "the limit"]
        _common.table(header, [*rows, ["mean", "", *means]])


if __name__ == "__main__":
    main()
