"""Sets on which the unknowns may be kept, for `manifold=`."""

import abc
from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array, lax

__all__ = ["Grassmann", "Manifold", "Sphere", "Stiefel"]

_DEPENDENT = 4  # Roundings of a column: what is left of one that the others span.


class Manifold(abc.ABC):
    """A smooth set of arrays, with the inner product of the space around it. Subclass it.

    Examples:
        >>> class SumsToOne(jaxcg.manifolds.Manifold):
        ...     def project(self, x, v):
        ...         return v - v.mean()
        ...
        ...     def retract(self, x, v):
        ...         return x + v - (x + v).mean() + 1 / x.size
        >>> print(jaxcg.minimize(lambda x: x @ x, jnp.arange(4.0), manifold=SumsToOne()).x.round(3))
        [0.25 0.25 0.25 0.25]
    """

    @abc.abstractmethod
    def project(self, x: Array, v: Array) -> Array:
        """The orthogonal projection of v onto the tangent space at x. JAX differentiates it."""

    @abc.abstractmethod
    def retract(self, x: Array, v: Array) -> Array:
        """A point of the manifold that is x + v to first order, for a tangent v.

        With v = 0 it must move a nearby x onto the manifold, or give NaN if it cannot.
        """


@dataclass(frozen=True)
class Sphere(Manifold):
    """Arrays of unit norm, real or complex.

    Attributes:
        axis: With None, the whole leaf has unit norm; else each slice along this axis.

    Examples:
        >>> sphere = jaxcg.manifolds.Sphere()
        >>> res = jaxcg.minimize(lambda x: 3 * x[0] + 4 * x[1], [1.0, 0], manifold=sphere)
        >>> print(res.x.round(3))
        [-0.6 -0.8]
    """

    axis: int | tuple[int, ...] | None = None

    def project(self, x: Array, v: Array) -> Array:
        """Take from v its part along x."""
        return v - x * self._dot(x, v)

    def retract(self, x: Array, v: Array) -> Array:
        """Normalise x + v."""
        moved = x + v
        moved /= jnp.max(abs(moved), self.axis, keepdims=True)  # Keeps the squares in range.
        return moved / jnp.sqrt(self._dot(moved, moved))

    def _dot(self, a: Array, b: Array) -> Array:
        return jnp.sum(jnp.real(jnp.conj(a) * b), self.axis, keepdims=True)


@dataclass(frozen=True)
class Stiefel(Manifold):
    """Matrices with orthonormal columns, in the last two axes: if square, orthogonal or unitary."""

    def project(self, x: Array, v: Array) -> Array:
        """Take from v what would change the inner products of the columns."""
        overlaps = _times(_adjoint(x), v)
        return v - _times(x, (overlaps + _adjoint(overlaps)) / 2)

    def retract(self, x: Array, v: Array) -> Array:
        """The Q of x + v = Q R, where R has a positive diagonal."""
        if x.ndim < 2 or x.shape[-1] > x.shape[-2]:
            raise ValueError(
                f"{type(self).__name__} needs matrices with no more columns than rows, in the last "
                f"two axes, but the leaf has shape {x.shape}."
            )
        q, r = jnp.linalg.qr(x + v)
        diagonal = jnp.diagonal(r, 0, -2, -1)
        rounding = _DEPENDENT * x.shape[-2] ** 0.5 * jnp.finfo(x.dtype).eps * jnp.max(abs(r), -2)
        signs = jnp.where(abs(diagonal) > rounding, diagonal / abs(diagonal), jnp.nan)
        return q * signs[..., None, :]


@dataclass(frozen=True)
class Grassmann(Stiefel):
    """The same matrices, for an f that depends only on the span of their columns."""

    def project(self, x: Array, v: Array) -> Array:
        """Take from v its part within that span."""
        return v - _times(x, _times(_adjoint(x), v))


def _adjoint(matrices: Array) -> Array:
    return jnp.conj(jnp.swapaxes(matrices, -1, -2))


def _times(a: Array, b: Array) -> Array:
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)
