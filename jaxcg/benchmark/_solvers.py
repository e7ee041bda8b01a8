"""Reading each form of solver that `run` accepts, and timing it."""

import dataclasses
import functools
import inspect
import time
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import jax

from jaxcg._validation import Table
from jaxcg.beta import RULES, Rule
from jaxcg.methods import CONJUGATE_GRADIENT, METHODS, Method, resolve

Solver = Callable[..., Any]

_NAMED: Table[Method | None] = Table(
    "solver",
    {
        "default": None,
        **{f"beta={name}": resolve(beta=name) for name in RULES},
        **{name: resolve(beta=name) for name in RULES},
        **METHODS,
    },
    aliases=[("dixon", "cd")],
)

# One timing of a quick solve is noisy. It is repeated for this long, and the best time is kept.
_MIN_TIMED_SECONDS = 0.1


class Timed(NamedTuple):
    """What a solver returned and how long it took."""

    answer: Any
    compile_time: float
    solve_time: float


class Ours(NamedTuple):
    """A method of `minimize`, or None for its default. It is compiled for many problems at once."""

    method: Method | None


def _accepts(function: Any, count: int) -> bool:
    """Whether the function takes this many positional arguments."""
    try:
        inspect.signature(function).bind_partial(*range(count))
    except TypeError:
        return False
    return True


def _required(function: Any, settings: dict[str, Any]) -> int:
    """How many positional arguments the function must be given, besides the settings."""
    parameters = inspect.signature(function).parameters.values()
    return sum(
        p.default is p.empty and p.kind < p.VAR_POSITIONAL and p.name not in settings
        for p in parameters
    )


def _as_solver(given: Any, settings: dict[str, Any]) -> Solver | Ours:
    """Ours, or a function of (fun, x0), with those of the settings bound that the solver takes."""
    if isinstance(given, str):
        return Ours(_NAMED[given])
    if callable(given) and _required(given, settings) == 7:
        given = dataclasses.replace(CONJUGATE_GRADIENT, direction=given)
    if isinstance(given, Method):
        return Ours(given)
    if not (callable(given) and _accepts(given, 2) and _required(given, settings) <= 2):
        raise TypeError(
            "A solver is a name, a Method, a rule of seven arguments, or a function of "
            f"(fun, x0), not {given!r}."
        )
    named = inspect.signature(given).parameters
    return functools.partial(given, **{k: v for k, v in settings.items() if k in named})


def _label(given: Any) -> str:
    if isinstance(given, str):
        return _NAMED.spelling(given)
    if isinstance(given, Rule):
        return repr(given)
    if getattr(given, "__name__", "<").startswith("<"):
        raise ValueError(f"{given!r} has no name to file it under: pass a dict, label: solver.")
    return given.__name__


def labelled(solvers: Any, settings: dict[str, Any]) -> dict[str, Solver | Ours]:
    """Each solver under its label."""
    if not isinstance(solvers, Mapping):
        listed = (
            solvers if isinstance(solvers, Iterable) and not isinstance(solvers, str) else [solvers]
        )
        pairs = [(_label(given), given) for given in listed]
        solvers = dict(pairs)
        if len(solvers) < len(pairs):
            raise ValueError(f"Two solvers have the same label: {[label for label, _ in pairs]}.")
    return {str(label): _as_solver(given, settings) for label, given in solvers.items()}


def _timed_call(work: Callable[[], Any]) -> tuple[Any, float]:
    began = time.perf_counter()
    answer = work()
    jax.block_until_ready(answer)
    return answer, time.perf_counter() - began


def measure(solver: Solver, fun: Any, x0: Any, most_repeats: int) -> Timed:
    """Time a solver's compiling and its solving separately.

    If the solver returns a function, its own call was the compiling and that function solves.
    Otherwise compiling is the time by which its first call exceeds its best later one.
    """
    first, first_time = _timed_call(lambda: solver(fun, x0))
    if callable(first):
        return time_compiled(first, first_time, most_repeats)
    timed = time_compiled(functools.partial(solver, fun, x0), 0, most_repeats)
    return timed._replace(compile_time=max(first_time - timed.solve_time, 0.0))


def time_compiled(solve: Callable[[], Any], compile_time: float, most_repeats: int) -> Timed:
    """Time a solve that has been compiled."""
    answer, best = _timed_call(solve)
    spent, repeats = best, 1
    while spent < _MIN_TIMED_SECONDS and repeats < most_repeats:
        _, seconds = _timed_call(solve)
        best, spent, repeats = min(best, seconds), spent + seconds, repeats + 1
    return Timed(answer, compile_time, best)
