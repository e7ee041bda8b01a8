"""What it costs that the unknowns are a pytree of many leaves, and not one array."""

import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

import jaxcg
from benchmarks import _common

WIDTH, SAMPLES, EVALUATIONS = 16, 64, 300


def seconds(work: Callable[[], Any]) -> float:
    """The time of a first call, with nothing left from an earlier one."""
    jax.clear_caches()
    began = time.perf_counter()
    jax.block_until_ready(work())
    return time.perf_counter() - began


def network(layers: int, **options: Any) -> list[Any]:
    """A row: compiling and an evaluation, over those of the same weights ravelled by hand."""
    rng = np.random.default_rng(0)
    inputs, targets = rng.normal(size=(2, SAMPLES, WIDTH))
    tree = [(rng.normal(size=(WIDTH, WIDTH)) / 4, np.zeros(WIDTH)) for _ in range(layers)]
    flat, unravel = ravel_pytree(tree)

    def loss(tree: Any) -> Array:
        signal = inputs
        for weights, bias in tree:
            signal = jnp.tanh(signal @ weights + bias[None])
        return jnp.mean((signal - targets) ** 2)

    def compiled(fun: Any, x0: Any) -> tuple[Callable[[], Any], float]:
        solve = jax.jit(lambda x0: jaxcg.minimize(fun, x0, maxfev=EVALUATIONS, **options))
        x0, programs = jax.device_put(x0), []
        taken = min(seconds(lambda: programs.append(solve.lower(x0).compile())) for _ in range(2))
        return lambda: programs[0](x0), taken

    (ours, compiling), (theirs, by_hand) = (
        compiled(loss, tree),
        compiled(lambda flat: loss(unravel(flat)), flat),
    )
    (a, first), (b, second) = _common.in_turns(ours, theirs, rounds=5)
    return [a.method, compiling / by_hand, float(first / a.nfev / (second / b.nfev))]


def many_small(count: int) -> None:
    """Print the first call on leaves of three numbers."""
    tree = [jnp.asarray(row) for row in np.random.default_rng(0).normal(size=(count, 3))]

    def fun(tree: list[Array]) -> Array:
        return sum(jnp.sum(jnp.cosh(leaf - 1)) for leaf in tree)

    gradient = seconds(lambda: jax.jit(jax.value_and_grad(fun))(tree))
    one = seconds(lambda: jaxcg.minimize(fun, [jnp.concatenate(tree)]))
    whole = seconds(lambda: jaxcg.minimize(fun, tree))
    print(
        f"{count} leaves: a first call takes {whole:.1f} s, {whole / (gradient + one):.2f} times "
        f"the gradient's ({gradient:.1f} s) and a call on one leaf ({one:.1f} s) together."
    )


def main() -> None:
    """Print both comparisons."""
    options = _common.parser(__doc__).parse_args()
    _common.begin(options)
    layers, settings = (2, [{}]) if options.quick else (24, [{}, {"method": "lbfgs"}])
    header = [f"a network of {2 * layers} leaves", "compiling", "an evaluation"]
    _common.table(header, (network(layers, **setting) for setting in settings))
    many_small(5 if options.quick else 1000)


if __name__ == "__main__":
    main()
