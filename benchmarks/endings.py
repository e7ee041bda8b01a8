"""How often a solve with no tolerance is wrong about having arrived, on rescaled problems.

A tight float64 solve goes on from each answer, in the problem's own units. The answer was at a
minimum if that gains little. The problems of one size share a program, as in `_family`.
"""

import functools
import itertools
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array, lax

import jaxcg
from benchmarks import _common
from jaxcg import problems

SIZES = 12, 120
SPREADS = 0, 2, 4, 6  # The orders of magnitude that the units of the unknowns span.
MAXITER = 5000
LITTLE = {"float32": (1e-3, 1e-4), "float64": (1e-6, 1e-8)}  # A gain: relative, and absolute.
OUTCOMES = {  # By success, and by being at a minimum.
    (True, True): "succeeds",
    (True, False): "false success",
    (False, True): "fails at a minimum",
    (False, False): "fails",
}
FLAT = "false, but flat"


def _objective(names: Sequence[str], n: int) -> Callable[[Array, Array], tuple[Array, Array]]:
    """The value and gradient of the problem with a given number."""
    branches = [jax.value_and_grad(problems.get(name, n).fun) for name in names]
    return lambda number, x: lax.switch(number, branches, x)


def _units(n: int, spread: int) -> Iterator[np.ndarray]:
    for seed in range(2 if spread else 1):
        yield 10 ** np.random.default_rng(seed).permutation(np.linspace(-1, 1, n) * spread / 2)


def _answers(names: Sequence[str], n: int, dtype: str, beta: str | None) -> list[Any]:
    """For each solve: the problem's number, the spread, x in its own units, and the verdict."""
    with jax.enable_x64(dtype == "float64"):
        objective = _objective(names, n)

        @jax.jit
        def solve(number: Array, x0: Array, units: Array) -> tuple[Array, ...]:
            def rescaled(x: Array) -> tuple[Array, Array]:
                value, gradient = objective(number, x * units)
                return value, gradient * units

            result = jaxcg.minimize(rescaled, x0 / units, jac=True, beta=beta, maxiter=MAXITER)
            return result.x * units, result.success, result.flat

        return [
            (number, spread, *jax.device_get(solve(number, problems.get(name, n).x0, units)))
            for (number, name), spread in itertools.product(enumerate(names), SPREADS)
            for units in _units(n, spread)
        ]


def _judge(names: Sequence[str], n: int) -> Callable[[int, np.ndarray, str], bool]:
    objective = _objective(names, n)

    @jax.jit
    def values(number: Array, x: Array) -> tuple[Array, Array]:
        fun = functools.partial(objective, number)
        further = jaxcg.minimize(fun, x, jac=True, method="lbfgs", gtol=1e-8, maxiter=1500)
        return fun(x)[0], further.fun

    def is_at_minimum(number: int, x: np.ndarray, dtype: str) -> bool:
        (value, least), (relative, absolute) = values(number, x.astype(float)), LITTLE[dtype]
        return bool(value - least <= relative * abs(least) + absolute)

    return is_at_minimum


def main() -> None:
    """Print the count of each outcome, for the plain problems and the rescaled ones."""
    options = _common.parser(__doc__).parse_args()
    _common.begin(options)
    names, sizes = problems.LARGE, SIZES
    settings = list(itertools.product(LITTLE, (None, "hz")))
    if options.quick:
        names, sizes, settings = names[:1], sizes[:1], settings[1:2]

    counts: dict[tuple[str, str, str], Counter[str]] = {}
    for n in sizes:
        is_at_minimum = _judge(names, n)
        for dtype, beta in settings:
            for number, spread, x, success, flat in _answers(names, n, dtype, beta):
                outcome = OUTCOMES[bool(success), is_at_minimum(number, x, dtype)]
                outcome = FLAT if flat and outcome == "false success" else outcome
                row = dtype, beta or "the default", "rescaled" if spread else "plain"
                counts.setdefault(row, Counter())[outcome] += 1
                if outcome == "false success":
                    print(f"{outcome}: {names[number]}, n = {n}, {spread} orders,", *row[:2])
    header = ["precision", "solver", "units", *OUTCOMES.values(), FLAT]
    _common.table(header, ([*row, *(c[o] for o in header[3:])] for row, c in counts.items()))


if __name__ == "__main__":
    main()
