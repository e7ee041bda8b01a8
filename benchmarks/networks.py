"""Small networks trained to high accuracy: the loss against evaluations and against time.

Every solver stops after 2000 evaluations, or SciPy's BFGS after a time limit. optax.lbfgs runs on
for as long as the default took. Times along a curve are those of the run, spread evenly.
"""

import statistics
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax
from scipy import optimize

import jaxcg
from benchmarks import _common, _networks

DEFAULT, PEER = "the default", "ssbroyden-optimistix"


class Curve(NamedTuple):
    """The lowest loss so far, after each count of evaluations."""

    nfev: np.ndarray
    loss: np.ndarray
    seconds: np.ndarray

    def after(self, column: str, limit: float) -> float:
        """The loss within this many evaluations or seconds."""
        return float(self.loss[max(np.searchsorted(getattr(self, column), limit, "right") - 1, 0)])

    def time_to(self, loss: float) -> float:
        """When it first gets this low; inf if it never does."""
        return float(np.min(self.seconds[self.loss <= loss], initial=np.inf))


def _compiled(run: Callable[..., tuple[Array, Array]], x0: Array) -> Callable[..., Curve]:
    program = jax.jit(run).lower(x0, 0).compile()

    def timed(x0: Array, evaluations: int) -> Curve:
        began = time.perf_counter()
        nfev, loss = map(np.asarray, program(x0, evaluations))
        seconds, kept = time.perf_counter() - began, nfev > 0
        return Curve(nfev[kept], np.fmin.accumulate(loss[kept]), seconds * nfev[kept] / nfev.max())

    return timed


def _ours(fun: Any, method: str | None) -> Callable[..., Any]:
    def run(x0: Array, evaluations: Array) -> tuple[Array, Array]:
        history = jaxcg.minimize(fun, x0, method=method, maxfev=evaluations, history=True).history
        return history.nfev, history.fun

    return run


def _recorded(step: Callable[[Any], Any], first: Any, evaluations: Array) -> tuple[Array, Array]:
    """Take steps, each of which gives its state, its evaluations and the loss."""

    def trip(carry: Any) -> Any:
        state, count, row, nfev, loss = carry
        state, spent, value = step(state)
        count += spent
        return state, count, row + 1, nfev.at[row].set(count), loss.at[row].set(value)

    start = first, 0, 0, jnp.zeros(20_000, int), jnp.zeros(20_000)
    return lax.while_loop(lambda carry: carry[1] < evaluations, trip, start)[3:]


def _optax(fun: Any) -> Callable[..., Any]:
    optimiser = optax.lbfgs()

    def step(carry: Any) -> Any:
        x, state = carry
        value, grad = optax.value_and_grad_from_state(fun)(x, state=state)
        update, state = optimiser.update(grad, state, x, value=value, grad=grad, value_fn=fun)
        spent, value = (optax.tree.get(state, name) for name in ("num_linesearch_steps", "value"))
        return (x + update, state), spent, value

    return lambda x0, evaluations: _recorded(step, (x0, optimiser.init(x0)), evaluations)


def _optimistix(fun: Any) -> Callable[..., Any]:
    import equinox
    import ssbroyden_optimistix

    solver = ssbroyden_optimistix.SSBroyden(rtol=0, atol=0)
    fixed = {"fn": lambda x, _: (fun(x), None), "args": None, "options": {}, "tags": frozenset()}

    def run(x0: Array, evaluations: Array) -> tuple[Array, Array]:
        state = solver.init(y=x0, f_struct=jax.eval_shape(fun, x0), aux_struct=None, **fixed)
        arrays, rest = equinox.partition(state, equinox.is_array)

        def step(carry: Any) -> Any:
            x, state, _ = solver.step(y=carry[0], state=equinox.combine(carry[1], rest), **fixed)
            return (x, equinox.filter(state, equinox.is_array)), 1, state.f_info.f

        return _recorded(step, (x0, arrays), evaluations)

    return run


def _scipy(fun: Any, patience: float) -> Callable[..., Curve]:
    both = jax.jit(jax.value_and_grad(fun))

    def timed(x0: Array, evaluations: int) -> Curve:
        rows, began = [], (both(x0), time.perf_counter())[1]

        def evaluate(x: np.ndarray) -> tuple[float, np.ndarray]:
            value, grad = both(x)
            rows.append((len(rows) + 1, float(value), time.perf_counter() - began))
            return float(value), np.asarray(grad)

        def stop(_: Any) -> None:
            if len(rows) >= evaluations or rows[-1][2] > patience:
                raise StopIteration

        optimize.minimize(evaluate, x0, jac=True, method="BFGS", tol=0, callback=stop)
        nfev, loss, seconds = np.transpose(rows)
        return Curve(nfev, np.fmin.accumulate(loss), seconds)

    return timed


def measure(model: Any, seeds: int, evaluations: int, patience: float) -> list[dict[str, Curve]]:
    """For each seed, each solver's curve."""
    problems = _networks.problems(model, seeds)
    fun, x0 = problems[0].fun, problems[0].x0
    runs = {DEFAULT: _ours(fun, None), **{name: _ours(fun, name) for name in ("ssbroyden", "bfgs")}}
    runs |= {PEER: _optimistix(fun), "optax.lbfgs": _optax(fun)}
    solvers = {name: _compiled(run, x0) for name, run in runs.items()}
    solvers["SciPy BFGS"] = _scipy(fun, patience)
    found = []
    for problem in problems:
        curves = {name: solve(problem.x0, evaluations) for name, solve in solvers.items()}
        longer = curves[DEFAULT].seconds[-1] / curves["optax.lbfgs"].seconds[-1]
        if longer > 1:
            curves["optax.lbfgs"] = solvers["optax.lbfgs"](problem.x0, int(evaluations * longer))
        found.append(curves)
    return found


def _ratios(curves: dict[str, Curve], evaluations: int) -> list[float]:
    ours, peer = curves[DEFAULT], curves[PEER]
    # If ours ends above the peer, both are timed to the loss that ours reaches.
    goal = max(peer.loss[-1], curves["ssbroyden"].loss[-1])
    return [
        ours.loss[-1] / curves["bfgs"].after("nfev", evaluations),
        ours.loss[-1] / curves["optax.lbfgs"].after("seconds", ours.seconds[-1]),
        curves["ssbroyden"].time_to(goal) / peer.time_to(goal),
    ]


def _plot(found: dict[str, list[dict[str, Curve]]]) -> Any:
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(
        2, len(found), figsize=(13, 6.5), squeeze=False, layout="constrained"
    )
    for column, (title, seeds) in zip(axes.T, found.items(), strict=True):
        for ax, field, label in zip(
            column, ("nfev", "seconds"), ("evaluations", "seconds"), strict=True
        ):
            for curves in seeds:
                for number, (name, curve) in enumerate(curves.items()):
                    name = name if curves is seeds[0] else None
                    ax.semilogy(getattr(curve, field), curve.loss, f"C{number}", lw=1, label=name)
            ax.set(xlabel=label, ylabel="loss")
        column[0].set(title=title, xlim=(0, seeds[0]["bfgs"].nfev[-1]))
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=6)
    return figure


def main() -> None:
    """Print the losses and three ratios, as geometric means over the seeds, and draw the curves."""
    parser = _common.parser(__doc__)
    parser.add_argument("--patience", type=float, default=4, help="seconds for SciPy's BFGS")
    options = parser.parse_args()
    folder = _common.begin(options)
    models, *size = (_networks.MODELS[:1], 1, 20) if options.quick else (_networks.MODELS, 3, 2000)
    found = {
        f"{model.__name__}, n = {_networks.problems(model, 1)[0].n}": measure(
            model, *size, options.patience
        )
        for model in models
    }

    def losses(name: str) -> list[str]:
        last = (
            [curves[name].after("nfev", size[1]) for curves in seeds] for seeds in found.values()
        )
        return [name, *(f"{statistics.geometric_mean(seeds):.0e}" for seeds in last)]

    _common.table(["loss", *found], map(losses, next(iter(found.values()))[0]))
    logs = np.log([[_ratios(curves, size[1]) for curves in seeds] for seeds in found.values()])
    means = np.exp([*logs.mean(1), logs.mean((0, 1))])
    header = ["", "loss against bfgs", "against optax.lbfgs at equal time", f"time against {PEER}"]
    rows = zip([*found, "mean"], means, strict=True)
    _common.table(header, ([title, *(f"{r:.2g}" for r in row)] for title, row in rows))
    _common.save_figure(_plot(found), folder / "networks.png")


if __name__ == "__main__":
    main()
