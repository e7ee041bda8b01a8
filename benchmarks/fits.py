"""Statistical fits with no options, in both precisions, beside L-BFGS-B and the faster peers."""

import statistics
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxcg
from benchmarks import _common, _fits
from benchmarks._solvers import PEERS
from jaxcg.problems import Problem

GTOL, MAXITER = 1e-6, 20_000
TIMED = ("SciPy L-BFGS-B", "optax.lbfgs", "CG_DESCENT")
CLOSE = {64: 1e-8, 32: 1e-5}  # How far f may lie above the minimum, relative to it.


class Outcome(NamedTuple):
    """One solve."""

    x: np.ndarray
    nfev: int
    seconds: float
    success: bool = True
    method: str = ""


def by_default(problem: Problem) -> Outcome:
    """`jaxcg.minimize(fun, x0)`."""
    program = jax.jit(lambda x0: jaxcg.minimize(problem.fun, x0)).lower(problem.x0).compile()
    res, seconds = _common.best_time(lambda: program(problem.x0), repeats=3)
    return Outcome(np.float64(res.x), int(res.nfev), seconds, bool(res.success), res.method)


def by_peer(name: str, problem: Problem, gtol: float = GTOL) -> Outcome:
    """A peer, in float64."""
    answer, seconds = _common.best_time(PEERS[name](problem.fun, problem.x0, gtol, MAXITER), 3)
    return Outcome(np.asarray(answer["x"]), int(answer["nfev"]), seconds)


def measure(model: Any, timed: tuple[str, ...]) -> dict[str, Any]:
    """One row. The minimum is the lowest that any solve finds, a tight one among them."""
    problem = _fits.problem(model)
    with jax.enable_x64(False):
        ours = {32: by_default(_fits.problem(model))}
    ours[64] = by_default(problem)
    peers = {name: by_peer(name, problem) for name in timed}
    tight = PEERS[TIMED[0]](problem.fun, peers[TIMED[0]].x, 1e-10, MAXITER)()["x"]
    value = jax.jit(problem.fun)
    lowest = min(
        float(value(x)) for x in [tight, *(o.x for o in [*ours.values(), *peers.values()])]
    )

    row = {"fit": f"{problem.name}, n = {problem.n}", "method": ours[64].method}
    for bits in (64, 32):
        is_close = float(value(ours[bits].x)) - lowest <= CLOSE[bits] * abs(lowest)
        row[f"float{bits} arrives"] = "yes" if ours[bits].success and is_close else "NO"
        row[f"float{bits} evaluations"] = ours[bits].nfev / peers[TIMED[0]].nfev
    return row | {f"{name} time": peer.seconds / ours[64].seconds for name, peer in peers.items()}


def main() -> None:
    """Print evaluations relative to L-BFGS-B's, and peers' times relative to ours in float64."""
    options = _common.parser(__doc__).parse_args()
    _common.begin(options)
    models, timed = ([_fits.mixture], TIMED[:1]) if options.quick else (_fits.MODELS, TIMED)
    rows = [measure(model, timed) for model in models]
    means = [
        statistics.geometric_mean(row[key] for row in rows) if isinstance(entry, float) else ""
        for key, entry in rows[0].items()
    ]
    _common.table(list(rows[0]), [*(list(row.values()) for row in rows), ["mean", *means[1:]]])


if __name__ == "__main__":
    main()
