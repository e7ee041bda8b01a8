"""Making `hess_inv`: from the Hessian if the check formed it, or else from the steps, as BFGS does.

A large estimate is kept as a few vectors until its entries are asked for. Its base class needs
scipy.optimize, which is slow to import, so this module is imported only when SciPy calls jaxcg.
"""

import copy
from collections import deque
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from scipy.optimize import LbfgsInvHessProduct
from scipy.sparse.linalg import LinearOperator

from jaxcg._frontends._hess_inv import ArrayAndOperator, InverseHessian, on_plain_arrays

# Up to this many unknowns the matrix is stored, in 320 kB at most, and is a true NumPy array.
# Above, it is formed only on demand, and is a true `LbfgsInvHessProduct`. Programs can test for
# these types, so the size is fixed. It changes the meaning of no operation.
_MAX_STORED_SIZE = 200
# The estimate uses as many of the last steps as would fill that matrix, but no fewer than L-BFGS-B
# does, and no more than the matrix has rows.
_MIN_PAIRS = 10


class InverseHessianProduct(ArrayAndOperator, NDArrayOperatorsMixin, LbfgsInvHessProduct):
    """An operator that also acts as an array.

    BFGS's update (Nocedal and Wright, 6.17) adds s wᵀ + w sᵀ to H, where
    w = ((1 + yᵀHy / sᵀy) s / 2 − Hy) / sᵀy. So H = H₀ + SᵀW + WᵀS, and products, sums, multiples
    and the diagonal need only the rows of S and W. H₀ is (sᵀy / yᵀy) I for the oldest pair (6.20).

    Any other use forms the n × n array, which from then on stands for the operator, so that it can
    be changed in place as BFGS's can.
    """

    def __init__(self, sk: np.ndarray, yk: np.ndarray, is_free: np.ndarray) -> None:
        LbfgsInvHessProduct.__init__(self, sk, yk)
        self._array: np.ndarray | None = None
        self._initial = is_free * (sk[0] @ yk[0] / (yk[0] @ yk[0]) if len(sk) else 1.0)
        self._s, self._w = sk, np.zeros_like(sk)
        for k, (s, y) in enumerate(zip(sk, yk, strict=True)):
            hy, sy = self._matvec(y), s @ y
            self._w[k] = ((1 + y @ hy / sy) / 2 * s - hy) / sy

    # The private attributes of the base class differ between versions of SciPy, so none is pickled.

    def __getstate__(self) -> dict[str, Any]:
        return {name: vars(self)[name] for name in ("sk", "yk", "_initial", "_s", "_w", "_array")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        LbfgsInvHessProduct.__init__(self, state["sk"], state["yk"])
        self.__dict__.update(state)

    def _matmat(self, other: np.ndarray) -> np.ndarray:
        if self._array is not None:
            return self._array @ other
        s, w = self._s, self._w
        return self._initial[:, None] * other + s.T @ (w @ other) + w.T @ (s @ other)

    def _matvec(self, vector: np.ndarray) -> np.ndarray:
        return self._matmat(np.reshape(vector, (-1, 1)))[:, 0]

    def _rmatmat(self, other: np.ndarray) -> np.ndarray:
        return self._transpose() @ other

    _rmatvec = _rmatmat

    def _transpose(self) -> Any:
        return self if self._array is None else self._array.T.view(InverseHessian)

    _adjoint = _transpose

    def todense(self) -> np.ndarray:
        """A copy, as a plain array."""
        if self._array is not None:
            return self._array.copy()
        half = self._s.T @ self._w
        return half + half.T + np.diag(self._initial)

    def diagonal(self, *args: Any, **options: Any) -> np.ndarray:
        """As an array's."""
        if args or options or self._array is not None:
            return np.asarray(self).diagonal(*args, **options)
        return self._initial + 2 * np.sum(self._s * self._w, axis=0)

    def dot(self, other: Any) -> Any:
        """The matrix product, or a multiple."""
        if isinstance(other, LinearOperator):
            return LinearOperator.dot(self, other)
        other = np.asarray(other)
        if other.ndim == 0:
            return self * other
        if other.ndim > 2:
            return np.asarray(self).dot(other)
        return self.matvec(other) if other.ndim == 1 else self.matmat(other)

    __call__ = dot

    def __matmul__(self, other: Any) -> Any:
        return self.dot(other) if isinstance(other, LinearOperator) else super().__matmul__(other)

    def __add__(self, other: Any) -> Any:
        if isinstance(other, InverseHessianProduct):
            if self._array is None and other._array is None and self.shape == other.shape:
                total = copy.copy(self)
                total._initial = self._initial + other._initial
                total._s, total._w = np.vstack([self._s, other._s]), np.vstack([self._w, other._w])
                return total
        elif isinstance(other, LinearOperator):
            return LinearOperator.__add__(self, other)
        return super().__add__(other)

    def __sub__(self, other: Any) -> Any:
        return self + -other if isinstance(other, LinearOperator) else super().__sub__(other)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        """Products and multiples, without forming the array."""
        if method == "__call__" and not options and self._array is None:
            is_first, other = inputs[0] is self, inputs[-1] if inputs[0] is self else inputs[0]
            if ufunc is np.matmul and np.ndim(other) in (1, 2):
                return self.dot(other) if is_first else self.dot(np.transpose(other)).T
            if ufunc is np.negative:
                return self._times(-1)
            if ufunc is np.multiply and np.ndim(other) == 0:
                return self._times(other)
            if ufunc is np.divide and is_first and np.ndim(other) == 0:
                return self._times(np.divide(1, other))
        return super().__array_ufunc__(ufunc, method, *inputs, **options)

    def _times(self, factor: Any) -> "InverseHessianProduct":
        multiple = copy.copy(self)
        multiple._initial, multiple._w = factor * self._initial, factor * self._w
        return multiple

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        """The shape, the diagonal and products, without forming the array."""
        if args and args[0] is self and not options:
            if function in (np.shape, np.ndim, np.size) and len(args) == 1:
                return getattr(self, function.__name__)
            if function in (np.diag, np.diagonal):
                return self.diagonal(*args[1:])
            if function is np.dot and len(args) == 2:
                return self.dot(args[1])
        return on_plain_arrays(function, args, options)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        if self._array is None:
            self._array = self.todense()
        return np.array(self._array, dtype, copy=copy)

    @property
    def size(self) -> int:
        """The number of entries."""
        return len(self) ** 2

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: Any) -> Any:
        return np.asarray(self)[index]

    def __setitem__(self, index: Any, value: Any) -> None:
        np.asarray(self)[index] = value

    def __getattr__(self, name: str) -> Any:
        """The other methods of an array, such as `tolist` and `trace`."""
        if name.startswith("_") or not hasattr(np.ndarray, name):
            raise AttributeError(f"hess_inv has no attribute {name!r}.")
        return getattr(np.asarray(self), name)


class SecantPairs:
    """The last steps s of a solve, and the changes y in the gradient over them."""

    def __init__(self, size: int) -> None:
        count = np.clip(_MAX_STORED_SIZE**2 // size, _MIN_PAIRS, _MAX_STORED_SIZE)
        self._pairs: deque[tuple[np.ndarray, np.ndarray]] = deque(maxlen=int(count))
        self._last: tuple[np.ndarray, np.ndarray] | None = None

    def add(self, x: np.ndarray, g: np.ndarray) -> None:
        """Record an iterate and its gradient."""
        if self._last is not None and np.isrealobj(x):
            self._pairs.append((x - self._last[0], g - self._last[1]))
        self._last = x, g

    def within(self, is_free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The pairs of positive curvature that moved only these unknowns, as the rows of S and Y.

        They satisfy the secant equation of the Hessian over those unknowns.
        """
        pairs = ((s, y * is_free) for s, y in self._pairs if not s[~is_free].any())
        kept = np.reshape([(s, y) for s, y in pairs if 0 < s @ y < np.inf], (-1, 2, is_free.size))
        return kept[:, 0], kept[:, 1]


def inverse_hessian(pairs: SecantPairs, inverse: np.ndarray | None, is_free: np.ndarray) -> Any:
    """The inverse of the Hessian if that is known, or else BFGS's estimate.

    Both are over the free unknowns, with zeros for the active ones, as in `covariance`.
    """
    if inverse is not None and np.isfinite(inverse).all():
        return inverse.view(InverseHessian)
    estimate = InverseHessianProduct(*pairs.within(is_free), is_free)
    return estimate if is_free.size > _MAX_STORED_SIZE else estimate.todense().view(InverseHessian)
