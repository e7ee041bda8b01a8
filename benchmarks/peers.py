"""jaxcg beside CG_DESCENT, SciPy, optax, optimistix and jaxopt on the standard test problems."""

import argparse
import dataclasses
import statistics
from pathlib import Path
from typing import Any

import jax

from benchmarks import _common, _fits
from benchmarks._common import mean_ratio, of, solved, table
from benchmarks._solvers import DEFAULT, HZ, PEERS
from jaxcg import benchmark, problems
from jaxcg.benchmark import Row

OURS = {"jaxcg": DEFAULT, "jaxcg hz": HZ}
SHORT_RUN = 50  # Evaluations by jaxcg.


def _against_peers(rows: list[Row], ours: str, peers: list[str]) -> None:
    print(f"{ours} solves {solved(rows, ours)} of {len(of(rows, ours))}.\n")
    table(
        ["peer", "solves", "our speed", "on short runs", "our evaluations", "our compile time"],
        (
            [
                peer,
                solved(rows, peer),
                mean_ratio(rows, peer, ours, "solve_time"),
                mean_ratio(rows, peer, ours, "solve_time", keep=lambda row: row.nfev <= SHORT_RUN),
                mean_ratio(rows, ours, peer, "nfev"),
                mean_ratio(rows, ours, peer, "compile_time"),
            ]
            for peer in peers
        ),
    )


def _solvers(options: argparse.Namespace) -> dict[str, Any]:
    return {name: (OURS | PEERS)[name] for name in [*options.ours, *options.peers]}


def large(options: argparse.Namespace, folder: Path) -> None:
    """The 86 large problems, by the default and by plain conjugate gradient."""
    names, n = (problems.LARGE[2:3], 100) if options.quick else (problems.LARGE, options.n)
    solvers, rows = _solvers(options), []
    settings = {"path": folder / "large.jsonl", "maxiter": options.maxiter, "progress": False}
    for name in names:
        rows += benchmark.run(solvers, name, n, **settings)
        print(f"{name}: {sum(row.solved for row in rows[-len(solvers) :])} solved it", flush=True)
        jax.clear_caches()  # A thousand live programs would use up the process's memory maps.
    for ours in options.ours:
        _against_peers(rows, ours, options.peers)
    seconds = statistics.median(row.compile_time for row in of(rows, options.ours[0]))
    print(f"The median compile time of jaxcg is {seconds:.2f} s.")
    ax = benchmark.plot_profile(of(rows, options.ours[0], *options.peers), "solve_time")
    ax.set_xlim(1, 256)
    _common.save_figure(ax.figure, folder / "peers.png")


def small(options: argparse.Namespace, folder: Path) -> None:
    """The 35 small problems from x0, 10 x0 and 100 x0, and from x0 with rescaled unknowns."""
    solvers, factors, names = _solvers(options), (1, 10, 100), problems.SMALL
    if options.quick:
        names, solvers = names[:1], dict(list(solvers.items())[:1])
    rows = []
    for problem in map(problems.get, names):
        cases = [
            dataclasses.replace(problem, name=f"{problem.name} from {k} x0", x0=k * problem.x0)
            for k in factors
        ]
        cases.append(_fits.badly_scaled(problem))
        settings = {"path": folder / "small.jsonl", "maxiter": options.maxiter, "progress": False}
        rows += benchmark.run(solvers, cases, **settings)
        jax.clear_caches()

    def counts(solver: str) -> list[int]:
        *plain, rescaled = (solved(of(rows, solver)[i::4], solver) for i in range(4))
        return [*plain, sum(plain), rescaled]

    header = ["solver", *(f"from {k} x0" for k in factors), f"in all, of {3 * len(names)}"]
    table([*header, "rescaled"], ([solver, *counts(solver)] for solver in solvers))


def main() -> None:
    """Run the sets named on the command line, or both."""
    parser = _common.parser(__doc__)
    parser.add_argument("--only", choices=("large", "small"))
    parser.add_argument("--n", type=int, default=10_000, help="the size of the large problems")
    parser.add_argument("--maxiter", type=int, default=20_000)
    parser.add_argument("--ours", nargs="+", choices=OURS, default=list(OURS), help="default: both")
    _common.add_peers_flag(parser, PEERS)
    options = parser.parse_args()
    folder = _common.begin(options)
    for run in (large, small):
        if options.only in (None, run.__name__):
            run(options, folder)


if __name__ == "__main__":
    main()
