"""Sequences of 30 similar solves in one `scan`, each from the last solution, with `warm_start=`.

Evaluations and times are those of the whole sequence, its first solve included. The peers stop at a
gradient of 1e-6. An abrupt change is a jump from one end of a sequence to a problem of new data.
"""

import statistics
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import jaxcg
from benchmarks import _common
from benchmarks._solvers import optax_lbfgs, optimistix_lbfgs

GTOL, MAXITER, LENGTH = 1e-6, 5000, 30


class Sequence(NamedTuple):
    """`fun(x, given, data)`, where solve k + 1 is given `following(k, given, x, last_x)`."""

    fun: Callable[[Array, Any, Any], Array]
    x0: Any
    given: Any
    following: Callable[[Array, Any, Array, Array], Any]
    draw_data: Callable[[np.random.Generator], Any]


def cloth(side: int = 9) -> Sequence:
    """Implicit Euler steps of a sheet of masses and springs that swings from one edge."""
    grid, dt, mass = np.arange(side**2).reshape(side, side), 1 / 60, 0.01
    heads = np.concatenate([grid[1:], grid[:, 1:], grid[1:, 1:], grid[1:, :-1]], None)
    tails = np.concatenate([grid[:-1], grid[:, :-1], grid[:-1, :-1], grid[:-1, 1:]], None)
    rest = np.stack(np.divmod(np.arange(side**2), side), 1) / side
    lengths = np.linalg.norm(rest[heads] - rest[tails], axis=1)

    def energy(x: Array, coasting: Array, stiffness: Array) -> Array:
        points = jnp.concatenate([rest[:side], x.reshape(-1, 2)])
        stretch = jnp.linalg.norm(points[heads] - points[tails], axis=1) - lengths
        inertia = mass / dt**2 * jnp.sum((x - coasting) ** 2) / 2
        return inertia + stiffness @ stretch**2 / 2 + mass * 9.81 * jnp.sum(x[1::2])

    def draw(rng: np.random.Generator) -> Any:
        return 10 ** rng.uniform(2, 4, len(heads))

    x0 = rest[side:].ravel()
    return Sequence(energy, x0, x0, lambda k, given, x, last: 2 * x - last, draw)


def controller(horizon: int = 30) -> Sequence:
    """Model-predictive control of a pendulum: its torques, of which the first is applied."""

    def moved(state: Array, torque: Array) -> Array:
        speed = state[1] + 0.1 * (torque - jnp.sin(state[0]))
        return jnp.stack([state[0] + 0.1 * speed, speed])

    def cost(torques: Array, state: Array, weights: Array) -> Array:
        angles = lax.scan(lambda now, u: (moved(now, u), now[0]), state, torques)[1]
        return weights[0] @ (angles - 2) ** 2 + weights[1] @ torques**2 / 10

    def draw(rng: np.random.Generator) -> Any:
        return 10 ** rng.uniform(-1, 1, (2, horizon))

    return Sequence(cost, np.zeros(horizon), np.zeros(2), lambda k, s, u, _: moved(s, u[0]), draw)


def penalty_path(features: int = 100) -> Sequence:
    """A logistic regression on correlated features, as its penalty falls from 1 to 1e-3."""

    def loss(w: Array, penalty: Array, rows: Array) -> Array:
        return jnp.mean(jnp.logaddexp(0, -rows @ w)) + penalty * w @ w / 2

    def draw(rng: np.random.Generator) -> Any:
        mixing = rng.normal(size=(features, features)) * np.geomspace(0.02, 0.5, features)[:, None]
        rows = rng.normal(size=(500, features)) @ mixing
        scores = rows @ rng.normal(size=features) / 5 + rng.logistic(size=len(rows))
        return rows * np.sign(scores)[:, None]

    factor = 1e-3 ** (1 / (LENGTH - 1))
    return Sequence(loss, np.zeros(features), 1.0, lambda k, penalty, *_: factor * penalty, draw)


def moving_window(features: int = 24, width: int = 200) -> Sequence:
    """A Poisson regression on a window that takes in ten new samples at each step."""

    def loss(w: Array, first: Array, data: Array) -> Array:
        window = lax.dynamic_slice_in_dim(data, first, width)
        scores = window[:, 1:] @ w
        return jnp.mean(jnp.exp(scores) - window[:, 0] * scores)

    def draw(rng: np.random.Generator) -> Any:
        mixing = rng.normal(size=(features, features)) / features**0.5 + np.eye(features)
        rows = rng.normal(size=(width + 10 * LENGTH, features)) @ mixing
        return np.c_[rng.poisson(np.exp(rows @ rng.normal(size=features) / 10)), rows]

    return Sequence(loss, np.zeros(features), 0, lambda k, first, *_: first + 10, draw)


def phase_field(side: int = 100) -> Sequence:
    """Implicit Euler steps of the Allen–Cahn equation on a periodic grid, as a drop shrinks."""

    def energy(x: Array, last: Array, diffusion: Array) -> Array:
        u = x.reshape(side, side)
        slopes = sum((jnp.roll(u, 1, axis) - u) ** 2 for axis in (0, 1))
        return jnp.sum(diffusion * slopes) / 2 + jnp.sum((x**2 - 1) ** 2 / 4 + (x - last) ** 2)

    def draw(rng: np.random.Generator) -> Any:
        return np.kron(10 ** rng.uniform(0.5, 1.5, (5, 5)), np.ones((side // 5, side // 5)))

    across, down = np.mgrid[:side, :side] - side / 2
    x0 = np.tanh((side / 3 - np.hypot(across, 1.3 * down)) / 4).ravel()
    return Sequence(energy, x0, x0, lambda k, given, x, last: x, draw)


SEQUENCES = cloth, controller, penalty_path, moving_window, phase_field

Solver = Callable[[Callable[[Array], Array], Array, Any], tuple[Array, Array, Any]]


def by_jaxcg(gtol: float | None, is_warm: bool, fun: Any, x0: Array, kept: Any) -> tuple[Any, ...]:
    """The solution, the evaluations (NaN after a failure) and what to keep."""
    warm_start = is_warm and (True if kept is None else kept)
    res = jaxcg.minimize(fun, x0, gtol=gtol, maxiter=MAXITER, warm_start=warm_start)
    return res.x, jnp.where(res.success, res.nfev, jnp.nan), res.state if is_warm else None


def by_peer(peer: Any, fun: Any, x0: Array, kept: None) -> tuple[Any, ...]:
    """The same, afresh each time."""
    answer = peer(fun, x0, GTOL, MAXITER)
    return answer["x"], answer["nfev"], None


SOLVERS: dict[str, Solver] = {
    "warm": partial(by_jaxcg, GTOL, True),
    "cold": partial(by_jaxcg, GTOL, False),
    "optax.lbfgs": partial(by_peer, optax_lbfgs),
    "optimistix": partial(by_peer, optimistix_lbfgs),
    "warm, no tolerance": partial(by_jaxcg, None, True),
    "cold, no tolerance": partial(by_jaxcg, None, False),
}


def run(sequence: Sequence, solver: Solver, data: Any, last_data: Any) -> Array:
    """The evaluations of each solve. The last one has `last_data`."""

    def step(carry: Any, k: Array) -> tuple[Any, Array]:
        last, given, kept = carry
        now = jnp.where(k == LENGTH - 1, last_data, data)
        x, nfev, kept = solver(lambda x: sequence.fun(x, given, now), last, kept)
        return (x, sequence.following(k, given, x, last), kept), nfev

    carry, first = step((jnp.asarray(sequence.x0), jnp.asarray(sequence.given), None), 0)
    return jnp.append(first, lax.scan(step, carry, jnp.arange(1, LENGTH))[1])


def measure(make: Callable[[], Sequence], labels: list[str]) -> dict[str, float]:
    """The figures of one sequence."""
    sequence, rng = make(), np.random.default_rng(0)
    data, other = (jnp.asarray(sequence.draw_data(rng)) for _ in range(2))
    programs = {label: jax.jit(partial(run, sequence, SOLVERS[label])) for label in labels}
    works = (partial(program, data, data) for program in programs.values())
    timed = dict(zip(labels, _common.in_turns(*works, rounds=3), strict=True))
    nfev = {label: float(counts.sum()) for label, (counts, _) in timed.items()}
    after_jump = [float(programs[label](data, other)[-1]) for label in ("warm", "cold")]
    figures = {"n": sequence.x0.size, "evaluations against cold": nfev["warm"] / nfev["cold"]}
    if "warm, no tolerance" in nfev:
        figures["with no tolerance"] = nfev["warm, no tolerance"] / nfev["cold, no tolerance"]
    figures["after an abrupt change"] = after_jump[0] / after_jump[1]
    for label in labels[1:4]:
        figures[f"time against {label}"] = timed["warm"][1] / timed[label][1]
    return figures


def main() -> None:
    """Print a row for each sequence, and the means."""
    options = _common.parser(__doc__).parse_args()
    _common.begin(options)
    chosen, labels = ([controller], [*SOLVERS][:2]) if options.quick else (SEQUENCES, [*SOLVERS])
    found = {make.__name__.replace("_", " "): measure(make, labels) for make in chosen}
    _, *columns = zip(*(figures.values() for figures in found.values()), strict=True)
    rows = [[name, *figures.values()] for name, figures in found.items()]
    means = ["mean", "", *map(statistics.geometric_mean, columns)]
    _common.table(["sequence", *next(iter(found.values()))], [*rows, means])


if __name__ == "__main__":
    main()
