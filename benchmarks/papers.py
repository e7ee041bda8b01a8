"""Rerun the experiment of one of the five papers, or run the methods side by side."""

import argparse
import csv
import dataclasses
import statistics
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from matplotlib import pyplot

from benchmarks import _common, _family
from benchmarks._common import mean_ratio, of, solved, table
from jaxcg import benchmark, problems
from jaxcg.benchmark import Row
from jaxcg.directions import LBFGS
from jaxcg.line_search import StrongWolfe
from jaxcg.methods import METHODS, Method

NCG_TABLE = Path(__file__).parents[1] / "tests" / "data" / "ncg_published.csv"

# Andrei gives no iteration limit, nor the restart of his baselines. They get HYBRID's: Powell's.
ANDREI = {"maxiter": 10_000}
ANDREI_SIZES = range(1000, 10_001, 1000)


def _named(*names: str) -> dict[str, Method]:
    return {name: METHODS[name] for name in names}


def _rules_on(method: str, *rules: str) -> dict[str, Method]:
    return {rule: dataclasses.replace(METHODS[method], direction=rule) for rule in rules}


def _run_large(
    options: argparse.Namespace,
    methods: Mapping[str, Method],
    sizes: Sequence[int],
    file: str,
    **settings: Any,
) -> list[Row]:
    names, sizes = problems.LARGE, options.sizes or sizes
    if options.quick:
        names, sizes, methods = _common.QUICK_PROBLEMS, [12], dict(list(methods.items())[:2])
    families = [[problems.get(name, n) for name in names] for n in sizes]
    # A few problems need a multiple of 3 or 4 unknowns, and so have a few less than the rest.
    return _family.run(methods, families, options.folder / f"{file}.jsonl", pads=True, **settings)


def _report(options: argparse.Namespace, rows: list[Row]) -> None:
    """Andrei's table for the first solver against each other one, and the profiles."""
    hero, *rivals = dict.fromkeys(row.solver for row in rows)
    metrics = ("nit", "nfev", "solve_time")

    def against(rival: str) -> list[str]:
        counts = (benchmark.head_to_head(rows, hero, rival, metric) for metric in metrics)
        return [f"{count.better} / {count.worse} / {count.equal}" for count in counts]

    print(f"\n{hero} solves {solved(rows, hero)} of {len(of(rows, hero))}.", end=" ")
    print("It is better / worse / equal in:\n")
    table(
        ["against", "which solves", "iterations", "evaluations", "time"],
        ([rival, solved(rows, rival), *against(rival)] for rival in rivals),
    )
    figure, axes = pyplot.subplots(1, 2, figsize=(10.5, 4.2), layout="constrained")
    for ax, metric in zip(axes, metrics[:2], strict=True):
        benchmark.plot_profile(rows, metric, ax)
        ax.set_xlim(1, min(32, ax.get_xlim()[1]))
    _common.save_figure(figure, options.folder / f"{options.paper}.png")


def ahybridm(options: argparse.Namespace) -> None:
    """Andrei's accelerated hybrid method against HYBRID, four classical rules and four hybrids."""
    rivals = _rules_on("hybrid", "hs", "dy", "prp", "ls", "hdy", "hdyz", "gn", "ls-cd")
    methods = _named("ahybridm", "hybrid") | rivals
    # Not in the paper: it tells what the formula adds to the acceleration.
    methods["hs, accelerated"] = _rules_on("ahybridm", "hs")["hs"]
    _report(options, _run_large(options, methods, ANDREI_SIZES, "andrei", **ANDREI))


def amdyn(options: argparse.Namespace) -> None:
    """Andrei's modified Dai–Yuan methods against five rules and four well-known codes."""
    methods = _named("amdyn", "amdyc") | _rules_on("hybrid", "dy", "hdy", "hdyz", "hs", "prp")
    methods |= _named("cg-descent", "conmin", "ascalcg")
    methods["lbfgs, m=3"] = dataclasses.replace(METHODS["lbfgs"], direction=LBFGS(memory=3))
    _report(options, _run_large(options, methods, ANDREI_SIZES, "andrei", **ANDREI))


def nk1(options: argparse.Namespace) -> None:
    """Abbo and Hameed's blend against its two ingredients."""
    sizes, methods = range(100, 1001, 100), _rules_on("nk1", "nk1", "ls", "cd")
    _report(options, _run_large(options, methods, sizes, "nk1", norm=2, maxiter=1000))


def ncg(options: argparse.Namespace) -> None:
    """Hong, Mo and Wei's 47 cases, scored by NF + 5 NG."""
    strong = dataclasses.replace(METHODS["ncg"], line_search=StrongWolfe(c1=0.01, c2=0.1))
    rules = {"PRPSWP": "prp", "PRP+SWP": "prp+", "CGSWP": "hz"}
    methods = {label: dataclasses.replace(strong, direction=rule) for label, rule in rules.items()}
    methods |= {"NCGRWP": METHODS["ncg"], "NCGWWP": METHODS["ncg-wwp"]}
    with NCG_TABLE.open() as lines:
        cases = list(dict.fromkeys((row["id"], int(row["n"])) for row in csv.DictReader(lines)))
    if options.quick:
        cases, methods = cases[:2], {label: methods[label] for label in ("PRPSWP", "NCGRWP")}
    family = [
        problems.get(name if name in problems.SMALL else f"{name}_mgh", n) for name, n in cases
    ]
    rows = _family.run(methods, [family], options.folder / "ncg.jsonl", gtol=1e-5, norm=2)
    scores = benchmark.cost_ratios(rows, "PRPSWP")
    table(
        ["method", f"solved of {len(cases)}", "score"],
        ([m, solved(rows, m), scores[m]] for m in methods),
    )
    _report(options, of(rows, *reversed(methods)))


def mhs(options: argparse.Namespace) -> None:
    """Chen, Zhang, Ye and Chen's MHS+ against CG_DESCENT, Yao's method and PRP+."""
    methods = _named("mhs+", "cg-descent", "yao")
    methods["prp+"] = Method("prp+", StrongWolfe(c1=1e-4, c2=0.1), first_step="same-length")
    rows = _run_large(options, methods, (1000, 10_000, 15_000), "mhs")
    _report(options, rows)
    if options.published:
        _against_published(rows, options.published)


def _against_published(rows: list[Row], path: Path) -> None:
    with path.open(encoding="utf-8-sig") as lines:
        # Number 45 is listed under a wrong name, and what function it was is not known.
        counts = {
            (row["method"].lower(), row["id"], int(row["size_index"])): int(row["iterations"])
            for row in csv.DictReader(lines)
            if row["iterations"] and row["number"] != "45"
        }
    lines = []
    for solver in ("cg-descent", "mhs+", "yao"):
        for size_index, n in enumerate((1000, 10_000, 15_000), start=1):
            ours = (row for row in of(rows, solver) if row.solved and n - 4 < row.n <= n)
            ratios = [
                row.nit / counts[k]
                for row in ours
                if (k := (solver, row.problem, size_index)) in counts
            ]
            if ratios:
                lines.append([solver, n, len(ratios), statistics.geometric_mean(ratios)])
    table(["method", "n", "both solve", "iterations over the published"], lines)


def methods(options: argparse.Namespace) -> None:
    """Every published method on the large problems, and two on the search that is printed."""
    printed = {
        f"{name}, as printed": dataclasses.replace(METHODS[name], line_search="weak-wolfe")
        for name in ("hybrid", "ahybridm")
    }
    rows = _run_large(options, {**METHODS, **printed}, [1000], "mhs")
    names = dict.fromkeys(row.solver for row in rows)

    def line(name: str) -> list[Any]:
        each = statistics.median(row.nfev / max(row.nit, 1) for row in of(rows, name))
        return [name, solved(rows, name), each, mean_ratio(rows, name, next(iter(names)), "nfev")]

    header = ["method", f"solved of {len(rows) // len(names)}", "evaluations an iteration"]
    table([*header, "evaluations against the first"], map(line, names))


EXPERIMENTS = {run.__name__: run for run in (ahybridm, amdyn, ncg, nk1, mhs, methods)}


def main() -> None:
    """Run the experiments named on the command line."""
    parser = _common.parser(__doc__)
    parser.add_argument("papers", nargs="+", choices=EXPERIMENTS)
    parser.add_argument("--sizes", nargs="+", type=int, help="in place of the paper's values of n")
    parser.add_argument("--published", type=Path, help="for mhs: a CSV file of the authors' counts")
    options = parser.parse_args()
    options.folder = _common.begin(options)
    for paper in options.papers:
        EXPERIMENTS[paper](argparse.Namespace(paper=paper, **vars(options)))


if __name__ == "__main__":
    main()
