"""The default beside `method="lbfgs"`, on large objectives that are costly.

Each count is the evaluations that it takes to come as low as L-BFGS is after 40, or as the default
is by then if that is higher. Nothing is timed.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import jaxcg
from benchmarks import _common

EVALUATIONS = 40

Problem = tuple[Callable[[Array], Array], Any]


def assimilation(n: int, rng: np.random.Generator) -> Problem:
    """4D-Var on the Lorenz-96 model: the first state, from half of the next eight."""

    def rate(x: Array) -> Array:
        return (jnp.roll(x, -1) - jnp.roll(x, 2)) * jnp.roll(x, 1) - x + 8

    def step(x: Array, _: None) -> tuple[Array, Array]:
        x += 0.025 * rate(x + 0.0125 * rate(x))
        return x, x[::2]

    truth = lax.scan(lambda x, _: (step(x, _)[0], None), 8 + rng.normal(size=n), length=40)[0]
    seen = lax.scan(step, truth, length=8)[1] + 0.5 * rng.normal(size=(8, n // 2))
    prior = truth + 0.5 * rng.normal(size=n)

    def misfit(x: Array) -> Array:
        return jnp.sum((x - prior) ** 2) + jnp.sum((lax.scan(step, x, length=8)[1] - seen) ** 2)

    return misfit, prior


def waves(n: int, rng: np.random.Generator) -> Problem:
    """The speed of sound in each cell of a line, from a wave after 12 steps."""
    first = jnp.asarray(rng.normal(size=n))

    def wave(x: Array) -> Array:
        def step(now: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
            bend = jnp.roll(now[0], 1) - 2 * now[0] + jnp.roll(now[0], -1)
            return (2 * now[0] - now[1] + jax.nn.sigmoid(x) * bend, now[0]), None

        return lax.scan(step, (first, first), length=12)[0][0]

    seen = wave(0.2 * jnp.asarray(rng.normal(size=n)))
    return lambda x: jnp.sum((wave(x) - seen) ** 2) + x @ x / 10, np.zeros(n)


def measure(make: Callable[..., Problem], n: int) -> list[Any]:
    """One row."""
    fun, x0 = make(n, np.random.default_rng(0))

    def solve(evaluations: int, **method: str) -> tuple[str, jaxcg.History]:
        res = jaxcg.minimize(fun, x0, gtol=0, maxfev=evaluations, history=True, **method)
        return res.method, res.history

    (name, ours), (_, lbfgs) = solve(EVALUATIONS), solve(EVALUATIONS, method="lbfgs")
    level = max(np.nanmin(ours.fun), np.nanmin(lbfgs.fun))
    counts = [int(run.nfev[np.argmax(run.fun <= level)]) for run in (ours, lbfgs)]
    return [f"{make.__name__}, n = {n}", name, *counts, counts[0] / counts[1]]


def main() -> None:
    """Print the table."""
    options = _common.parser(__doc__).parse_args()
    _common.begin(options)
    cases = [(assimilation, 250_000), (assimilation, 10**6), (waves, 500_000)]
    header = ["problem", "the default", "its evaluations", "those of L-BFGS", "ratio"]
    _common.table(header, (measure(*case) for case in ([(waves, 100)] if options.quick else cases)))


if __name__ == "__main__":
    main()
