"""`scipy_method` inside statsmodels and scikit-learn, beside the method that each would use.

It needs both libraries. Evaluations are calls of the objective or of its gradient, whichever are
more, and a Hessian that the host passes counts as one for each unknown.
"""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import optimize

import jaxcg
from benchmarks import _common


def _models() -> dict[str, Any]:
    import statsmodels.api as sm

    def read(name: str) -> tuple[np.ndarray, np.ndarray]:
        data = getattr(sm.datasets, name).load_pandas()
        return np.asarray(data.endog), sm.add_constant(np.asarray(data.exog))

    affairs, traits = read("fair")
    return {
        "Logit, spector": sm.Logit(*read("spector")),
        "Logit, fair": sm.Logit(affairs > 0, traits),
        "Probit, spector": sm.Probit(*read("spector")),
        "Poisson, randhie": sm.Poisson(*read("randhie")),
        "MNLogit, anes96": sm.MNLogit(*read("anes96")),
    }


def _in_statsmodels(model: Any, method: Any, **limits: int) -> tuple[float, int, bool]:
    plain, found = optimize.minimize, []

    def recorded(*args: Any, **keywords: Any) -> Any:
        found.append(plain(*args, **keywords))
        return found[-1]

    optimize.minimize = recorded
    try:
        fit = model.fit(method="minimize", min_method=method, disp=False, **limits)
    finally:
        optimize.minimize = plain
    return -fit.llf, _evaluations(found[-1]), found[-1].success


def _in_sklearn(method: Any) -> tuple[float, int, bool]:
    from sklearn.gaussian_process import GaussianProcessRegressor, kernels

    rng, found = np.random.default_rng(0), []
    at = rng.uniform(-3, 3, (200, 1))
    y = np.sin(4 * at[:, 0]) + np.cos(2 * at[:, 0]) + 0.3 * rng.normal(size=200)

    def optimiser(fun: Callable[..., Any], x0: np.ndarray, bounds: Any) -> tuple[Any, float]:
        found.append(optimize.minimize(fun, x0, jac=True, bounds=bounds, method=method))
        return found[-1].x, found[-1].fun

    kernel = kernels.ConstantKernel() * kernels.RBF() + kernels.WhiteKernel()
    GaussianProcessRegressor(kernel, optimizer=optimiser).fit(at, y)
    return found[-1].fun, _evaluations(found[-1]), found[-1].success


def _evaluations(result: Any) -> int:
    return max(result.nfev, result.njev) + result.get("nhev", 0)


def main() -> None:
    """Print how each ends: f above the lower of the two, and evaluations."""
    _common.begin(_common.parser(__doc__).parse_args())
    warnings.simplefilter("ignore")
    pairs = {}
    for name, model in _models().items():
        for label, limits in [(name, {}), (f"{name}, maxiter=1000", {"maxiter": 1000})]:
            pairs[label] = [
                _in_statsmodels(model, m, **limits) for m in (jaxcg.scipy_method, "BFGS")
            ]
            if all(success for *_, success in pairs[label]):
                break
    pairs["Gaussian process"] = [_in_sklearn(m) for m in (jaxcg.scipy_method, "L-BFGS-B")]

    def row(label: str, ours: Any, theirs: Any) -> list[Any]:
        least = min(ours[0], theirs[0])
        cells = (
            f"{f - least:.0e} in {n}{'' if ok else ', unfinished'}" for f, n, ok in (ours, theirs)
        )
        return [label, *cells, ours[1] / theirs[1]]

    header = ["fit", "jaxcg", "the incumbent", "evaluations"]
    _common.table(header, (row(label, *pair) for label, pair in pairs.items()))


if __name__ == "__main__":
    main()
