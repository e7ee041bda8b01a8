"""`hess_inv`, in programs that were written for SciPy's BFGS or for its L-BFGS-B."""

import copy
import functools
import pickle
import tracemalloc

import numpy as np
import pytest
import scipy.linalg
from scipy import optimize
from scipy.sparse.linalg import LinearOperator, aslinearoperator, cg

import jaxcg

pytestmark = pytest.mark.no_flags

SIZES = [3, 200, 201]


def solve(n, **options):
    weights = np.linspace(1, 3, n)

    def both(x):
        return weights @ (x - 1) ** 2, 2 * weights * (x - 1)

    return optimize.minimize(both, np.zeros(n), jac=True, method=jaxcg.scipy_method, **options)


@functools.cache
def _solved(n):
    return solve(n, options={"maxiter": 3}).hess_inv


def fresh(n):
    """One that no test has changed, and its entries as its products give them."""
    ours = copy.deepcopy(_solved(n))
    return ours, np.transpose([ours.matvec(unit) for unit in np.eye(n)])


def ramp(h):
    return np.arange(1.0, h.shape[0] + 1)


def changed_in_place(h):
    h[0, 1] = 7
    h *= 2
    np.fill_diagonal(h, 3)
    return h @ ramp(h)


ON_AN_ARRAY = {
    "errors": lambda h: np.sqrt(np.diag(h)),
    "errors of a multiple": lambda h: np.sqrt((2 * h).diagonal()) * ramp(h),
    "a band": lambda h: np.diag(h, 1),
    "an entry": lambda h: h[1, 2],
    "a block": lambda h: h[:2, :2] * np.ones((2, 2)),
    "rows": lambda h: [row * ramp(h) for row in h],
    "products": lambda h: [h @ ramp(h), ramp(h) @ h, h.dot(ramp(h)), np.dot(h, ramp(h))],
    "a sandwich": lambda h: h @ np.diag(ramp(h)) @ h.T,
    "a list": lambda h: h @ list(ramp(h)),
    "symmetrised": lambda h: (h + h.T) / 2,
    "shifted": lambda h: [h + 1, 1 - h, h - np.eye(len(h))],
    "correlations": lambda h: h / np.sqrt(np.outer(np.diag(h), np.diag(h))),
    "other units": lambda h: ramp(h)[:, None] * h * ramp(h),
    "roots": lambda h: abs(h) ** 0.5,
    "ufuncs": lambda h: [np.isfinite(h).all(), (h > 0).sum(), np.max(h)],
    "methods": lambda h: [h.trace(), h.sum(), h.size, h.ndim, len(h), *np.shape(h)],
    "copies": lambda h: [h.copy(), h.tolist(), np.array(h), h.astype(complex)],
    "inverse": lambda h: np.linalg.inv(h) * ramp(h),
    "eigenvalues": lambda h: np.linalg.eigvalsh(h),
    "SciPy's Cholesky": lambda h: scipy.linalg.cholesky(h),
    "stacked": lambda h: np.block([[h, h]]),
    "einsum": lambda h: np.einsum("ij,j", h, ramp(h)),
    "samples": lambda h: np.random.default_rng(0).multivariate_normal(
        ramp(h), h, method="cholesky"
    ),
    "in place": changed_in_place,
}
ON_AN_OPERATOR = {
    "products": lambda h: [h(ramp(h)), h.matvec(ramp(h)), h.rmatvec(ramp(h)), h.dot(ramp(h))],
    "a column": lambda h: h @ ramp(h)[:, None],
    "matrices": lambda h: [f(np.outer(ramp(h), [1, 2])) for f in (h.matmat, h.rmatmat, h, h.dot)],
    "transposes": lambda h: [t.matvec(ramp(h)) for t in (h.T, h.H, h.adjoint(), h.transpose())],
    "multiples": lambda h: [m.matvec(ramp(h)) for m in (2 * h, h * np.float64(2), h / 4, -h)],
    "sums": lambda h: [(h + h.T).matvec(ramp(h)), (h - 3 * h).matvec(ramp(h))],
    "squared": lambda h: h @ h @ ramp(h),
    "wrapped": lambda h: aslinearoperator(h).matvec(ramp(h)),
    "solved with": lambda h: cg(h, ramp(h), rtol=1e-13)[0],
}


def assert_same(ours, theirs):
    assert np.shape(ours) == np.shape(theirs)
    np.testing.assert_allclose(ours, theirs, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("n", SIZES)
@pytest.mark.parametrize("name", ON_AN_ARRAY)
def test_what_works_on_the_array_of_bfgs(name, n):
    ours, array = fresh(n)
    assert_same(ON_AN_ARRAY[name](ours), ON_AN_ARRAY[name](array))


@pytest.mark.parametrize("n", SIZES)
@pytest.mark.parametrize("has_been_indexed", [False, True])
@pytest.mark.parametrize("name", ON_AN_OPERATOR)
def test_what_works_on_the_operator_of_lbfgsb(name, has_been_indexed, n):
    ours, array = fresh(n)
    if has_been_indexed:
        assert ours[0, 0] > 0
    assert_same(ON_AN_OPERATOR[name](ours), ON_AN_OPERATOR[name](aslinearoperator(array)))
    assert type(ours.todense()) is np.ndarray
    assert_same((2 * ours).todense(), 2 * array)


@pytest.mark.parametrize("n", SIZES)
@pytest.mark.parametrize(
    "use",
    [
        lambda h: h * ramp(h),
        lambda h: ramp(h) * h,
        lambda h: 2 * h.T * ramp(h),
        lambda h: h * np.outer(ramp(h), ramp(h)),
        lambda h: h * h,
        lambda h: h**2,
    ],
)
def test_what_has_two_meanings_in_scipy_is_refused(use, n):
    with pytest.raises(TypeError, match=r"Use @ for the product, or hess_inv.todense\(\)"):
        use(fresh(n)[0])


@pytest.mark.parametrize("n", SIZES)
def test_it_keeps_its_type_and_can_be_stored_and_passed_back(n):
    ours, array = fresh(n)
    again = pickle.loads(pickle.dumps(ours))
    assert isinstance(again, np.ndarray if n <= 200 else optimize.LbfgsInvHessProduct)
    assert_same(again(ramp(ours)), array @ ramp(ours))
    assert solve(n, tol=1e-6, options={"hess_inv0": (ours + ours.T) / 2}).success


def test_a_large_one_combines_with_other_operators():
    ours, array = fresh(201)
    other, v = aslinearoperator(np.diag(ramp(ours))), np.ones(201)
    for use in (lambda h: h + other, lambda h: h - other, lambda h: h @ other, lambda h: other @ h):
        assert isinstance(use(ours), LinearOperator)
        assert_same(use(ours) @ v, use(aslinearoperator(array)) @ v)


def test_errors_and_products_of_a_large_one_take_no_matrix():
    n = 4000
    ours = solve(n, options={"maxiter": 5}).hess_inv
    tracemalloc.start()
    try:
        errors = np.sqrt(np.diag(3 * (ours + ours.T) / 2))
        products = ours @ errors, errors @ ours, np.dot(ours, errors), np.shape(ours), repr(ours)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 200 * n * 8
    assert errors[7] ** 2 == pytest.approx(3 * ours.matvec(np.arange(n) == 7)[7])
    assert_same(products[0], products[1])


@pytest.mark.parametrize("n", [20, 201])
def test_the_estimate_is_that_of_bfgs(n):
    res = solve(n, options={"maxiter": 6, "return_all": True})
    steps = np.diff(res.allvecs[1:], axis=0)
    changes = 2 * np.linspace(1, 3, n) * steps
    scale = steps[0] @ changes[0] / (changes[0] @ changes[0])
    expected = scale * optimize.LbfgsInvHessProduct(steps / scale, changes).todense()
    np.testing.assert_allclose(res.hess_inv, expected, atol=1e-8)


HESSIAN = np.array([[4e4, 1, 30], [1, 1e-2, 0.01], [30, 0.01, 1]])


def on_a_bound(bound, **options):
    def both(x):
        return (x - 1) @ HESSIAN @ (x - 1) / 2, HESSIAN @ (x - 1)

    bounds = [(None, None), (None, None), bound]
    method = jaxcg.scipy_method
    return optimize.minimize(both, np.zeros(3), jac=True, bounds=bounds, method=method, **options)


@pytest.mark.parametrize("bound", [(0, 0.5), (2, None), (0.3, 0.3)])
@pytest.mark.parametrize("hess", [None, lambda x: HESSIAN])
def test_errors_beside_an_active_bound_are_those_of_the_free_unknowns(bound, hess):
    expected = np.pad(np.linalg.inv(HESSIAN[:2, :2]), (0, 1))
    np.testing.assert_allclose(on_a_bound(bound, hess=hess).hess_inv, expected, rtol=1e-6)


def test_a_bound_that_is_not_active_changes_nothing():
    np.testing.assert_allclose(on_a_bound((-5, 5)).hess_inv, np.linalg.inv(HESSIAN), rtol=1e-6)


@pytest.mark.parametrize("n", [20, 300])
def test_the_estimate_leaves_out_active_unknowns_too(n):
    is_active = np.arange(n) % 2 == 0
    upper = np.where(is_active, 0.5, np.inf)
    res = solve(n, bounds=optimize.Bounds(-np.inf, upper), tol=1e-9)
    variances = np.diag(res.hess_inv)
    assert not res.hess_inv.todense()[is_active].any()
    assert np.all((variances[~is_active] > 1 / 7) & (variances[~is_active] < 0.6))  # 1/6 to 1/2.
