"""Run solvers over test problems, keep the results, and compare them as the literature does."""

from jaxcg.benchmark._compare import (
    HeadToHead,
    cost_ratios,
    head_to_head,
    performance_profile,
    plot_profile,
    summary,
)
from jaxcg.benchmark._rows import Row, load
from jaxcg.benchmark._run import run

__all__ = [
    "HeadToHead",
    "Row",
    "cost_ratios",
    "head_to_head",
    "load",
    "performance_profile",
    "plot_profile",
    "run",
    "summary",
]
