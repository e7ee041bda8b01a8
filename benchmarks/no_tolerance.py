"""The time of `beta="hz"` with no tolerance, over that with `gtol=1e-6`, on the large problems."""

import statistics
from functools import partial

import jax

import jaxcg
from benchmarks import _common
from jaxcg import problems


def measure(problem: problems.Problem) -> list[object] | None:
    """One row, or None if the tolerance is not reached."""

    def program(**options: float) -> partial[jaxcg.Result]:
        solve = jax.jit(partial(jaxcg.minimize, problem.fun, beta="hz", **options))
        return partial(solve.lower(problem.x0).compile(), problem.x0)

    given = program(gtol=1e-6)
    first, seconds = _common.best_time(given, repeats=1)
    if not first.success:
        return None
    rounds = max(1, min(7, int(0.2 / seconds)))
    (_, seconds), (res, without) = _common.in_turns(given, program(), rounds=rounds)
    counts = int(first.nfev), int(res.nfev)
    return [problem.name, *counts, "yes" if res.success else "NO", without / seconds]


def main() -> None:
    """Print each ratio, their mean and the worst."""
    parser = _common.parser(__doc__)
    parser.add_argument("--every", type=int, default=1, help="take one problem in so many")
    options = parser.parse_args()
    _common.begin(options)
    names, n = (problems.LARGE[2:3], 200) if options.quick else (problems.LARGE, 10_000)
    rows = []
    for name in names[:: options.every]:
        rows += filter(None, [measure(problems.get(name, n))])
        jax.clear_caches()
    header = ["problem", "evaluations with gtol", "without", "succeeds", "time"]
    _common.table(header, rows)
    ratios = [row[-1] for row in rows]
    print(f"Mean {statistics.geometric_mean(ratios):.2f}; worst {max(ratios):.2f}.")


if __name__ == "__main__":
    main()
