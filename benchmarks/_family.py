"""Compiling once for a whole family of problems, and for all methods that differ only in β.

The papers' experiments are thousands of solves that each take less time than compiling one. Here
the objective is a `lax.switch` over all problems of one size, so that they share a program. Every
method pays the same small price for the switch. Compile times in these rows mean nothing, and of
the methods that share a program, the first is slower, since it finds the caches cold.
"""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import jaxcg
from jaxcg.benchmark import Row
from jaxcg.beta import Rule
from jaxcg.methods import Method
from jaxcg.problems import Problem


def _but_for_rule(method: Method) -> Method:
    is_rule = isinstance(method.direction, Rule)
    return dataclasses.replace(method, direction="fr") if is_rule else method


def _one_of(methods: Sequence[Method], number: Array) -> Method:
    """The method with this number, of several that differ at most in their rule."""

    def formula(products: Any, number: Any = None) -> Array:
        return lax.select_n(number, *(method.direction.of(products) for method in methods))

    if len(methods) == 1:
        return methods[0]
    rule = Rule("one of several", formula).with_options(number=number)
    return dataclasses.replace(methods[0], direction=rule)


class _Family:
    """Problems that share programs. With `pads`, idle unknowns give them all one size."""

    def __init__(self, problems: Sequence[Problem], methods: Sequence[Method], pads: bool) -> None:
        self.problems, self.methods = problems, methods
        self.padded_size = max(problem.n for problem in problems) if pads else None
        self.program = functools.cache(self._compile)

    def _members(self, size: int) -> list[Problem]:
        return [problem for problem in self.problems if (self.padded_size or problem.n) == size]

    def _compile(self, methods: tuple[Method, ...], size: int, **settings: Any) -> Any:
        branches = [jax.value_and_grad(lambda x, p=p: p.fun(x[: p.n])) for p in self._members(size)]

        def solve(x0: Array, problem: Array, method: Array) -> dict[str, Array]:
            objective = functools.partial(lax.switch, problem, branches)
            chosen = _one_of(methods, method)
            result = jaxcg.minimize(objective, x0, jac=True, method=chosen, **settings)
            return {key: getattr(result, key) for key in ("x", "nit", "nfev", "njev", "nrestart")}

        return jax.jit(solve).lower(np.zeros(size), np.int32(0), np.int32(0)).compile()

    def solver(self, method: Method) -> Callable[..., Any]:
        """The method, in the form that `jaxcg.benchmark.run` takes."""
        alike = tuple(m for m in self.methods if _but_for_rule(m) == _but_for_rule(method))

        def prepare(fun: Any, x0: Array, gtol: float, norm: float, maxiter: int) -> Any:
            size = self.padded_size or x0.size
            program = self.program(alike, size, gtol=gtol, norm=norm, maxiter=maxiter)
            problem = [(p.fun, p.n) for p in self._members(size)].index((fun, x0.size))
            start = jnp.asarray(np.pad(x0, (0, size - x0.size)))
            numbers = jax.device_put((np.int32(problem), np.int32(alike.index(method))))

            def solve() -> dict[str, Any]:
                answer = program(start, *numbers)
                return answer | {"x": np.asarray(answer["x"])[: x0.size]}

            return solve

        return prepare


def run(
    methods: Mapping[str, Method],
    families: Sequence[Sequence[Problem]],
    path: Path,
    pads: bool = False,
    **settings: Any,
) -> list[Row]:
    """`jaxcg.benchmark.run`, one family at a time so that few programs are alive at once."""
    rows = []
    for problems in families:
        family = _Family(problems, list(methods.values()), pads)
        solvers = {label: family.solver(method) for label, method in methods.items()}
        rows += jaxcg.benchmark.run(solvers, problems, path=path, repeats=1, **settings)
        jax.clear_caches()
    return rows
