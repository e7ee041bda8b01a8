"""`hess_inv` for SciPy's users, who know it as an array from BFGS and an operator from L-BFGS-B."""

from collections import deque
from typing import Any

import numpy as np

_MOST_ROWS = 200  # Beyond this it is an operator.
_PAIRS = 10  # Of such an operator, as in L-BFGS-B.


class InverseHessian(np.ndarray):
    """An array that also has the two methods of the operator that programs call."""

    def todense(self) -> np.ndarray:
        """The plain array."""
        return np.array(self)

    def matvec(self, vector: np.ndarray) -> np.ndarray:
        """The product with a vector."""
        return np.asarray(self) @ vector


class Steps:
    """The last steps of a solve, and the changes in the gradient over them."""

    def __init__(self, size: int) -> None:
        self._size, self._last = size, None
        self._pairs: deque[Any] = deque(maxlen=_PAIRS if size > _MOST_ROWS else _MOST_ROWS)

    def add(self, x: np.ndarray, g: np.ndarray) -> None:
        """Take in an iterate."""
        if self._last is not None:
            s, y = x - self._last[0], g - self._last[1]
            if np.isrealobj(s) and 0 < s @ y < np.inf:
                self._pairs.append((s, y))
        self._last = x, g  # type: ignore[assignment]

    def inverse(self, hessian: np.ndarray | None) -> Any:
        """The inverse of the Hessian if that is known and positive definite; else BFGS's."""
        from scipy.optimize import LbfgsInvHessProduct

        if hessian is not None and (inverse := _inverted(hessian)) is not None:
            return inverse.view(InverseHessian)
        if self._size > _MOST_ROWS:
            pairs = np.reshape(self._pairs, (-1, 2, self._size))
            return LbfgsInvHessProduct(pairs[:, 0], pairs[:, 1])
        matrix = np.eye(self._size)
        for s, y in list(self._pairs)[:1]:
            matrix *= s @ y / (y @ y)
        for s, y in self._pairs:
            hy, sy = matrix @ y, s @ y
            w = ((1 + y @ hy / sy) / 2 * s - hy) / sy
            matrix += np.outer(s, w) + np.outer(w, s)
        return matrix.view(InverseHessian)


def _inverted(hessian: np.ndarray) -> np.ndarray | None:
    try:
        root = np.linalg.inv(np.linalg.cholesky((hessian + hessian.T) / 2))
    except np.linalg.LinAlgError:
        return None
    return root.T @ root if np.isfinite(root).all() else None
