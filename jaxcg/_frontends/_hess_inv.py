"""`hess_inv`, which SciPy's users know as an array from BFGS and as an operator from L-BFGS-B.

A program may have been written for either, so ours acts as both. Where the two would give an
expression different meanings, it raises. Here is the form that stores its matrix, and what it
shares with the operator in `_hess_inv_estimate`.
"""

from typing import Any

import numpy as np

_AMBIGUOUS = (
    "{} is elementwise on the hess_inv of SciPy's BFGS, but a matrix product on that of L-BFGS-B. "
    "Use @ for the product, or hess_inv.todense() for a plain array."
)
# Sums and multiples of L-BFGS-B's hess_inv are operators again, so ours keep both sets of methods.
_LINEAR = (np.add, np.subtract, np.negative, np.multiply, np.divide)


class ArrayAndOperator:
    """What the two forms of `hess_inv` share: NumPy's ufuncs, and the refusal to guess."""

    ndim: Any

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        """Apply the ufunc to plain arrays. Arithmetic comes here too."""
        is_call = method == "__call__"
        if is_call and ufunc is np.multiply and _is_matrix_product_too(*inputs):
            raise TypeError(_AMBIGUOUS.format("Multiplying by an array with *"))
        if "out" in options:
            options["out"] = tuple(map(plain, options["out"]))
        result = getattr(ufunc, method)(*map(plain, inputs), **options)
        has_array = any(np.ndim(a) and not isinstance(a, ArrayAndOperator) for a in inputs)
        is_operator = is_call and ufunc in _LINEAR and not has_array and np.ndim(result) == 2
        return result.view(InverseHessian) if is_operator else result

    def __pow__(self, power: Any) -> Any:
        # An operator takes only whole powers that are not negative.
        if self.ndim == 2 and isinstance(power, int | np.integer) and power >= 0:
            raise TypeError(_AMBIGUOUS.format("A power with **"))
        return np.asarray(self) ** power


def plain(value: Any) -> Any:
    """A `hess_inv` as a plain array that shares its memory, and any other value as it is."""
    return np.asarray(value) if isinstance(value, ArrayAndOperator) else value


def _is_matrix_product_too(left: Any, right: Any) -> bool:
    """Whether an operator would accept `left * right`, and take it for `left @ right`."""
    has_matrix = any(isinstance(a, ArrayAndOperator) and a.ndim == 2 for a in (left, right))
    if not (has_matrix and np.ndim(left) in (1, 2) and np.ndim(right) in (1, 2)):
        return False
    return np.shape(left)[-1] == np.shape(right)[0] > 1


class InverseHessian(ArrayAndOperator, np.ndarray):  # type: ignore[misc]
    """An array that also has the methods of a `LinearOperator`."""

    def todense(self) -> np.ndarray:
        """A copy, as a plain array."""
        return np.array(self)

    def matvec(self, other: Any) -> np.ndarray:
        """The product with a vector or a matrix."""
        return np.asarray(self) @ other

    def rmatvec(self, other: Any) -> np.ndarray:
        """The same for the transpose."""
        return np.asarray(self).T @ other

    __call__ = matmat = matvec
    rmatmat = rmatvec

    def adjoint(self) -> "InverseHessian":
        """The transpose, since the matrix is real."""
        return self.T

    H = property(adjoint)

    # What is derived from the matrix, such as a block or its eigenvectors, is an ordinary array.

    def __getitem__(self, index: Any) -> Any:
        return np.asarray(self)[index]

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        return on_plain_arrays(function, args, options)

    def dot(self, other: Any, out: Any = None) -> Any:
        """As `numpy.dot`."""
        return np.dot(np.asarray(self), other, out)


def on_plain_arrays(function: Any, args: Any, options: dict[str, Any]) -> Any:
    """Call one of NumPy's functions, with each `hess_inv` among the arguments as a plain array."""

    def convert(value: Any) -> Any:
        return type(value)(map(convert, value)) if type(value) in (list, tuple) else plain(value)

    # An array's own hook runs the function without dispatching on its arguments again.
    options = {name: convert(value) for name, value in options.items()}
    return np.empty(0).__array_function__(function, (np.ndarray,), convert(args), options)
