"""Compiling a method once for a whole family of problems.

The papers' experiments are thousands of solves that each take less time than compiling one. Here
the objective is a `lax.switch` over all problems of one size, so that they share a program. Every
method pays the same small price for the switch. Compile times in these rows mean nothing.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax import Array, lax

import jaxcg
from jaxcg.benchmark import Row
from jaxcg.methods import Method
from jaxcg.problems import Problem


def _solver(method: Method, problems: Sequence[Problem]) -> Callable[..., Any]:
    def family(n: int) -> list[Callable[[Array], Array]]:
        return [problem.fun for problem in problems if problem.n == n]

    @functools.cache
    def program(n: int, gtol: float, norm: float, maxiter: int) -> Callable[..., dict[str, Array]]:
        branches = [jax.value_and_grad(fun) for fun in family(n)]

        def solve(x0: Array, which: Array) -> dict[str, Array]:
            result = jaxcg.minimize(
                lambda x: lax.switch(which, branches, x),
                x0,
                jac=True,
                method=method,
                gtol=gtol,
                norm=norm,
                maxiter=maxiter,
            )
            return {"x": result.x, "nit": result.nit, "nfev": result.nfev, "njev": result.njev}

        return jax.jit(solve).lower(np.zeros(n), np.int32(0)).compile()

    def prepare(fun: Any, x0: Array, gtol: float, norm: float, maxiter: int) -> Callable[[], Any]:
        which = jax.device_put(np.int32(family(x0.size).index(fun)))
        return functools.partial(program(x0.size, gtol, norm, maxiter), x0, which)

    return prepare


def run(
    methods: Mapping[str, Method],
    families: Sequence[Sequence[Problem]],
    path: Path,
    **settings: Any,
) -> list[Row]:
    """`jaxcg.benchmark.run`, one family at a time so that few programs are alive at once."""
    rows = []
    for problems in families:
        solvers = {label: _solver(method, problems) for label, method in methods.items()}
        rows += jaxcg.benchmark.run(solvers, problems, path=path, **settings)
        jax.clear_caches()
    return rows
