"""Verdicts with no options on NIST's 27 certified regressions, from both of their starts.

A run is certified at 4 digits in every parameter (2 in float32), or at the certified sum of
squares. A point is a minimum unless Levenberg–Marquardt in float64 from there gains over 1e-4 of f
(1e-2 after float32), beyond the rounding of the data.
"""

import functools
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

import jaxcg
from benchmarks import _common, _nist
from benchmarks._nist import Regression

DIGITS, LITTLE = {"float64": 4, "float32": 2}, {"float64": 1e-4, "float32": 1e-2}
COLUMNS = "certified", "false", "of them not flat", "failed at a minimum"


class Answer(NamedTuple):
    """How a solve ended."""

    x: Any
    success: Any
    flat: Any = False


def _ours(problem: Regression, dtype: str, **options: Any) -> Iterator[Answer]:
    fun = functools.partial(problem.squares, library=jnp if options.get("jit", True) else np)
    for start in problem.starts:
        with jax.enable_x64(dtype == "float64"):
            res = jaxcg.minimize(fun, start.astype(dtype), **options)
        yield Answer(res.x, res.success, res.flat)


def _gradient(problem: Regression) -> Callable[[np.ndarray], np.ndarray]:
    gradient = jax.jit(jax.grad(functools.partial(problem.squares, library=jnp)))
    return lambda b: np.asarray(gradient(b))


def _scipy(problem: Regression, dtype: str, method: str, exact: bool = True) -> Iterator[Answer]:
    jac = _gradient(problem) if exact else None
    for start in problem.starts:
        res = optimize.minimize(problem.squares, start, jac=jac, method=method)
        yield Answer(res.x, res.success)


def _minuit(problem: Regression, dtype: str) -> Iterator[Answer]:
    import iminuit

    gradient = _gradient(problem)
    for start in problem.starts:
        found = iminuit.Minuit(lambda b: problem.squares(b), start, grad=gradient).migrad()
        yield Answer(np.array(found.values), found.valid)


SOLVERS = {
    "float64": ("float64", _ours),
    "float32": ("float32", _ours),
    "differences": ("float64", functools.partial(_ours, jit=False)),
    "hz, float64": ("float64", functools.partial(_ours, beta="hz")),
    "hz, float32": ("float32", functools.partial(_ours, beta="hz")),
    "SciPy BFGS": ("float64", functools.partial(_scipy, method="BFGS")),
    "SciPy BFGS, differences": ("float64", functools.partial(_scipy, method="BFGS", exact=False)),
    "SciPy L-BFGS-B": ("float64", functools.partial(_scipy, method="L-BFGS-B")),
    "iminuit": ("float64", _minuit),
}


def judge(problem: Regression, answer: Answer, dtype: str) -> list[str]:
    """The columns in which this run counts."""
    x = np.float64(answer.x)
    value = problem.squares(x)
    rounding = np.finfo(dtype).eps * np.linalg.norm(problem.y)

    def is_near(least: float, share: float) -> bool:
        return abs(value - least) <= share * value or abs(value**0.5 - least**0.5) <= rounding

    has_digits = np.allclose(x, problem.certified, rtol=10.0 ** -DIGITS[dtype], atol=0)
    is_certified = has_digits or is_near(problem.least, 1e-9)
    is_minimum = np.isfinite(value) and is_near(_least_from(problem, x), LITTLE[dtype])
    is_false = answer.success and not is_minimum
    counts = is_certified, is_false, is_false and not answer.flat, is_minimum and not answer.success
    return [column for column, holds in zip(COLUMNS, counts, strict=True) if holds]


def _least_from(problem: Regression, x: np.ndarray) -> float:
    def jacobian(b: np.ndarray) -> np.ndarray:
        """By complex steps, which lose no digits."""
        rows = [problem.residuals(b + 1e-100j * unit).imag * 1e100 for unit in np.eye(b.size)]
        return np.nan_to_num(np.transpose(rows))

    tight = dict.fromkeys(("ftol", "xtol", "gtol"), 1e-15)
    found = optimize.least_squares(
        problem.residuals, x, jacobian, method="lm", x_scale="jac", max_nfev=5000, **tight
    )
    return 2 * found.cost


def main() -> None:
    """Print the counts for each half of the files, and the runs that are not simply right."""
    parser = _common.parser(__doc__)
    parser.add_argument("folder", type=Path, help="where Misra1a.dat and the other 26 files are")
    parser.add_argument("--only", choices=("seen", "held-out"))
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, default=list(SOLVERS))
    options = parser.parse_args()
    halves = {"seen": list(_nist.SEEN), "held-out": list(_nist.HELD_OUT)}
    try:
        files = {
            half: [
                _nist.read(options.folder, name) for name in names[: 1 if options.quick else None]
            ]
            for half, names in halves.items()
            if options.only in (None, half)
        }
    except (OSError, ValueError) as error:
        parser.error(str(error))
    _common.begin(options)
    warnings.simplefilter("ignore")
    for half, problems in files.items():
        rows = []
        for label in options.solvers:
            (dtype, solver), counts = SOLVERS[label], Counter[str]()
            for problem in problems:
                for start, answer in enumerate(solver(problem, dtype), 1):
                    counts.update(found := judge(problem, answer, dtype))
                    if found != ["certified"] and "SciPy" not in label and label != "iminuit":
                        print(f"{label}: {problem.name} from start {start}: {found or 'neither'}")
            rows.append([label, *(counts[column] for column in COLUMNS)])
            jax.clear_caches()
        _common.table([f"{half}, of {2 * len(problems)} runs", *COLUMNS], rows)


if __name__ == "__main__":
    main()
