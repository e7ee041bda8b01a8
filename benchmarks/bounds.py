"""Problems with bounds, by jaxcg, SciPy's L-BFGS-B and TNC, and jaxopt's LBFGSB.

A problem is solved if the max-norm of clip(x − g) − x is at most 1e-6 at the point returned. Every
solver may make 15000 evaluations, which is the limit that L-BFGS-B has by default.
"""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from scipy.optimize import Bounds

import jaxcg
from benchmarks import _boxes, _common
from benchmarks._boxes import Boxed
from benchmarks._common import mean_ratio, solved, table
from benchmarks._solvers import Solve, by_scipy
from jaxcg import problems
from jaxcg.benchmark import Row

GTOL, MAXFEV, SIZE = 1e-6, 15_000, 300


def _compiled(solve: Callable[..., dict[str, Any]], case: Boxed) -> Solve:
    arguments = jax.device_put((case.problem.x0, (case.lower, case.upper)))
    return functools.partial(jax.jit(solve).lower(*arguments).compile(), *arguments)


def ours(case: Boxed, **options: Any) -> Solve:
    """`jaxcg.minimize`."""

    def solve(x0: Array, bounds: Any) -> dict[str, Any]:
        limits = {"bounds": bounds, "gtol": GTOL, "maxfev": MAXFEV}
        result = jaxcg.minimize(case.problem.fun, x0, **limits, **options)
        return {"x": result.x, "nfev": result.nfev}

    return _compiled(solve, case)


def of_scipy(method: str, case: Boxed, **options: Any) -> Solve:
    """One of SciPy's, with its other stopping tests switched off."""
    problem, bounds = case.problem, Bounds(case.lower, case.upper)
    return by_scipy(method, problem.fun, problem.x0, bounds, ftol=0, maxfun=MAXFEV, **options)


def jaxopt_lbfgsb(case: Boxed) -> Solve:
    """`jaxopt.LBFGSB`, stepped until the shared test passes."""
    with warnings.catch_warnings(action="ignore"):
        import jaxopt

    solver = jaxopt.LBFGSB(case.problem.fun)

    def solve(x0: Array, bounds: Any) -> dict[str, Any]:
        def goes_on(carry: tuple[Array, Any]) -> Array:
            x, state = carry
            return (_distance(x, state.grad, *bounds) > GTOL) & (state.num_fun_eval < MAXFEV)

        start = x0, solver.init_state(x0, bounds)
        x, state = lax.while_loop(goes_on, lambda c: tuple(solver.update(*c, bounds)), start)
        return {"x": x, "nfev": state.num_fun_eval}

    return _compiled(solve, case)


OURS = {"jaxcg": ours, "jaxcg hz": functools.partial(ours, beta="hz")}
PEERS = {
    "SciPy L-BFGS-B": functools.partial(of_scipy, "L-BFGS-B", gtol=GTOL),
    # TNC tests its gradient in scaled unknowns, and would stop early at the same tolerance.
    "SciPy TNC": functools.partial(of_scipy, "TNC", gtol=GTOL / 100, xtol=0),
    "jaxopt LBFGSB": jaxopt_lbfgsb,
}
BASE = "SciPy L-BFGS-B"


def _distance(x: Array, grad: Array, lower: Array, upper: Array) -> Array:
    # This is clip(x − g) − x, written so that a large x does not absorb g.
    return jnp.max(jnp.abs(jnp.clip(-grad, lower - x, upper - x)))


def measure(case: Boxed, solvers: dict[str, Any], repeats: int) -> list[Row]:
    """A row for each solver."""
    problem, rows, gradient = case.problem, [], jax.jit(jax.grad(case.problem.fun))
    for label, prepare in solvers.items():
        answer, seconds = _common.best_time(prepare(case), repeats)
        passes = _distance(answer["x"], gradient(answer["x"]), case.lower, case.upper) <= GTOL
        figures = {"nfev": int(answer["nfev"]), "solve_time": seconds}
        rows.append(Row(label, problem.name, problem.n, bool(passes), **figures))
    print(problem.name, *(row.nfev if row.solved else "fails" for row in rows), flush=True)
    jax.clear_caches()
    return rows


def main() -> None:
    """Print what each solver solves, and times on the applications."""
    parser = _common.parser(__doc__)
    parser.add_argument("--only", choices=("standard", "applications"))
    parser.add_argument("--every", type=int, default=1, help="take every so many large problems")
    _common.add_peers_flag(parser, [name for name in PEERS if name != BASE])
    options = parser.parse_args()
    _common.begin(options)
    solvers = OURS | {name: PEERS[name] for name in [BASE, *options.peers]}
    standard = [problems.get(name, SIZE) for name in problems.LARGE[:: options.every]]
    standard += map(problems.get, problems.SMALL)
    if options.quick:
        standard, solvers = standard[:1], {BASE: PEERS[BASE]}

    if options.only != "applications":
        rows = [row for p in standard for row in measure(_boxes.cut_off(p), solvers, 1)]
        header = ["solver", f"solved of {len(standard)}", "evaluations against L-BFGS-B"]
        table(header, ([s, solved(rows, s), mean_ratio(rows, s, BASE, "nfev")] for s in solvers))
    if options.only != "standard":
        cases = [make(4) if options.quick else make() for make in _boxes.APPLICATIONS]
        rows = [row for case in cases for row in measure(case, solvers, 5)]
        _common.time_table(rows)


if __name__ == "__main__":
    main()
