"""One small solve under `jit`, and each of the ten fits, beside optax.lbfgs, to `gtol=1e-6`."""

import statistics
from typing import Any

from benchmarks import _common, _fits
from benchmarks._solvers import DEFAULT, PEERS
from jaxcg import problems

SMALL = (
    ("helical_valley", None),
    ("wood", None),
    ("gen_rosenbrock", 10),
    ("raydan1", 30),
    ("tridia", 100),
)


def measure(problem: problems.Problem) -> list[Any]:
    """One row."""
    solves = (
        make(problem.fun, problem.x0, 1e-6, 20_000) for make in (DEFAULT, PEERS["optax.lbfgs"])
    )
    (ours, seconds), (theirs, other) = _common.in_turns(*solves)
    return [
        f"{problem.name}, n = {problem.n}",
        int(ours["nfev"]) / int(theirs["nfev"]),
        other / seconds,
    ]


def main() -> None:
    """Print our evaluations and our speed, relative to the peer's."""
    options = _common.parser(__doc__).parse_args()
    _common.begin(options)
    groups = {"small": [problems.get(*case) for case in SMALL[: 1 if options.quick else None]]}
    if not options.quick:
        groups["fits"] = [*map(_fits.problem, _fits.MODELS)]
    for title, cases in groups.items():
        rows = [*map(measure, cases)]
        means = (statistics.geometric_mean(row[k] for row in rows) for k in (1, 2))
        _common.table([title, "our evaluations", "our speed"], [*rows, ["mean", *means]])


if __name__ == "__main__":
    main()
