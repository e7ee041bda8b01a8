"""Running solvers over problems, checking each answer, and saving the rows as they finish."""

import itertools
import math
import os
import platform
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from tqdm.auto import tqdm

from jaxcg import _validation
from jaxcg._core import _vectors
from jaxcg.benchmark import _rows, _solvers
from jaxcg.benchmark._rows import Row
from jaxcg.benchmark._shared import Programs
from jaxcg.problems import LARGE, SMALL, Problem, get


def run(
    solvers: Any,
    problems: Iterable[str | Problem] | str | Problem = LARGE,
    sizes: Iterable[int] | int | None = None,
    *,
    gtol: float = 1e-6,
    norm: float = math.inf,
    maxiter: int = 20_000,
    path: str | os.PathLike[str] | None = None,
    progress: bool = True,
    repeats: int = 7,
) -> list[Row]:
    """Run every solver on every problem at every size.

    No solver is taken at its word: the gradient is recomputed at the point it returns. One that
    raises is recorded as failed. Turn on `jax_enable_x64` first for the usual tolerances.

    Names, methods and rules are compiled once for all problems of one shape, and each row has an
    equal share of that time.

    Args:
        solvers: A list, or a dict by label. Each is one of:

            - `"default"`, a method's name, or a rule's name (`"beta=ncg"` for a rule that shares
              its name with a method);
            - a `Method`, or a rule of your own that returns β or the whole direction;
            - a function of `(fun, x0)` that returns the final point, or a record with `x` and
              perhaps `nit`, `nfev`, `njev` and `nrestart`. It is also given those of `gtol`, `norm`
              and `maxiter` that it names. It runs twice, and what the first run takes longer counts
              as compiling; or it may only compile, and return a function of no arguments that
              solves.
        problems: Names from `jaxcg.problems`, or `Problem`s.
        sizes: The values of n for the large problems. The others keep their own size.
        gtol: A problem counts as solved when ‖g‖ ≤ gtol.
        norm: The order of that norm.
        maxiter: The iteration limit.
        path: A file to which each row is added as it finishes. Rows already there, matched by
            label, problem and size, are not run again.
        progress: Show a progress bar.
        repeats: The most times that a quick solve is timed. The best time is kept.

    Returns:
        The rows that were asked for.

    Examples:
        >>> rows = jaxcg.benchmark.run(["hz"], ["raydan2", "beale"], [100], progress=False)
        >>> [(row.problem, row.n, row.solved) for row in rows]
        [('raydan2', 100, True), ('beale', 2, True)]
    """
    _validation.at_least("gtol", gtol, 0)
    _validation.at_least("norm", norm, 1)
    _validation.whole_number("maxiter", maxiter, 0)
    _validation.whole_number("repeats", repeats, 1)
    settings = {"gtol": float(gtol), "norm": float(norm), "maxiter": int(maxiter)}
    by_label, cases = _solvers.labelled(solvers, settings), _cases(problems, sizes)

    rows: dict[tuple[str, str, int], Row] = {}
    if path is not None:
        stored = {**settings, "norm": str(settings["norm"]), "dtype": jnp.zeros(()).dtype.name}
        rows = {(r.solver, r.problem, r.n): r for r in _rows.resume(Path(path), stored, _machine())}

    wanted = [(label, case.name, case.n) for case in cases for label in by_label]
    left = {k: [c for c in cases if (k, c.name, c.n) not in rows] for k in by_label}
    programs = Programs([case for case in cases if any(case in own for own in left.values())])

    def measure(label: str, case: Problem) -> _solvers.Timed:
        if isinstance(solver := by_label[label], _solvers.Ours):
            compiled = programs.solver(solver.method, case, left[label], **settings)
            return _solvers.time_compiled(*compiled, repeats)
        return _solvers.measure(solver, case.fun, case.x0, repeats)

    done = sum(key in rows for key in wanted)
    with tqdm(total=len(wanted), initial=done, disable=not progress, unit="solve") as bar:
        for case, label in itertools.product(cases, by_label):
            if (key := (label, case.name, case.n)) in rows:
                continue
            bar.set_postfix_str(f"{label} on {case.name}, n={case.n}")
            rows[key] = _attempt(label, case, measure, programs, gtol, norm)
            if path is not None:
                _rows.append(Path(path), rows[key])
            bar.update()
    return [rows[key] for key in wanted]


def _cases(problems: Any, sizes: Any) -> list[Problem]:
    """Each problem at each size, once. A problem of fixed size ignores `sizes`."""
    sizes = list(sizes) if isinstance(sizes, Iterable) else [sizes]
    cases: dict[tuple[str, int], Problem] = {}
    for given in [problems] if isinstance(problems, str | Problem) else problems:
        if isinstance(given, Problem):
            if cases.setdefault((given.name, given.n), given) is not given:
                raise ValueError(f"Two problems of size {given.n} are named {given.name!r}.")
            continue
        for n in [None] if get(given).name in SMALL else sizes:
            case = get(given, n)
            cases[case.name, case.n] = case
    return list(cases.values())


def _machine() -> dict[str, Any]:
    device = jax.devices()[0]
    return {"jax": jax.__version__, "device": device.device_kind, "platform": platform.machine()}


def _field(answer: Any, name: str) -> Any:
    return answer.get(name) if isinstance(answer, Mapping) else getattr(answer, name, None)


def _is_record(answer: Any, x0: Any) -> bool:
    """Whether the answer is a record with the point in `x`, and not a point with a field `x`."""
    ambiguous = _field(x0, "x") is not None and _vectors.structure(answer) == _vectors.structure(x0)
    return _field(answer, "x") is not None and not ambiguous


def _attempt(
    label: str,
    case: Problem,
    measure: Callable[[str, Problem], _solvers.Timed],
    programs: Programs,
    gtol: float,
    norm: float,
) -> Row:
    """Run one solver on one problem, and judge it by the gradient at the point it returns."""
    try:
        answer, compile_time, solve_time = measure(label, case)
        record = answer if _is_record(answer, case.x0) else {"x": answer}
        x = _field(record, "x")
        _validation.same_layout("The point that a solver returns", x, "x0", case.x0)
        value, grad = programs.evaluate(case, x)
        reported = {name: _field(record, name) for name in ("nit", "nfev", "njev", "nrestart")}
        figures: dict[str, Any] = {k: int(v) for k, v in reported.items() if v is not None}
    except Exception as error:
        return Row(label, case.name, case.n, False, error=f"{type(error).__name__}: {error}")
    with np.errstate(all="ignore"):
        length = np.linalg.norm(np.concatenate([np.ravel(g) for g in jax.tree.leaves(grad)]), norm)
    fun, grad_norm = (float(v) if np.isfinite(v) else None for v in (value, length))
    solved = fun is not None and grad_norm is not None and grad_norm <= gtol
    figures |= {"compile_time": compile_time, "solve_time": solve_time}
    return Row(label, case.name, case.n, bool(solved), fun, grad_norm, **figures)
