"""Small symmetric systems and sums over rows.

The elimination is plain array code: it fuses with its neighbours, batches and lowers everywhere, and its verdict on
singularity does not depend on units.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gelkit._arrays import Array, namespace

# Past this variance inflation, fewer than four digits of an inverse are right.
MAX_INFLATION = 1e12
_NO_PIVOT = 1e-14


class Whitener(NamedTuple):
    """The inverse Cholesky factor of a symmetric matrix. Dependent directions are left out."""

    factor: Array  # (..., n, n), lower triangular
    regular: Array  # (...,) positive definite, and safely so

    @property
    def inverse(self) -> Array:
        return product(self.factor.mT, self.factor)

    def solve(self, vector: Array) -> Array:
        return apply(self.factor.mT, apply(self.factor, vector))

    def norm2(self, vector: Array) -> Array:
        """vector' inverse vector."""
        return (apply(self.factor, vector) ** 2).sum(-1)

    def sandwich(self, rows: Array) -> Array:
        """rows inverse rows', for rows of shape (..., k, n)."""
        white = product(rows, self.factor.mT)
        return product(white, white.mT)


def whiten(matrix: Array) -> Whitener:
    xp = namespace(matrix)
    n = matrix.shape[-1]
    scale = diagonal(matrix)
    position = np.arange(n)[:, None]

    def eliminate(k: Array, work: Array) -> Array:
        pivot = _take(_take(work, k, -2), k, -1)
        good = pivot > _NO_PIVOT * xp.abs(_take(scale, k, -1))
        row = _take(work, k, -2) * xp.where(good, xp.where(good, pivot, 1.0) ** -0.5, 0.0)[..., None]
        below = work - row[..., :n, None] * row[..., None, :]
        return xp.where(position > k, below, xp.where(position == k, row[..., None, :], work))

    work = xp.concatenate([matrix, xp.broadcast_to(np.eye(n), matrix.shape)], axis=-1)
    if xp is np:
        for k in range(n):
            work = eliminate(k, work)
    else:
        work = jax.lax.fori_loop(0, n, eliminate, work)
    factor = work[..., n:]
    inflation = (factor**2).sum(-2) * scale
    return Whitener(factor, ((diagonal(factor) > 0) & (inflation < MAX_INFLATION)).all(-1))


def _take(x: Array, k: Array, axis: int) -> Array:
    if isinstance(k, int):
        return x.take(k, axis)
    return jax.lax.dynamic_index_in_dim(x, k, x.ndim + axis, keepdims=False, allow_negative_indices=False)


def restrict(matrix: Array, free: Array) -> Array:
    """The matrix with the rows and columns that are not free replaced by the identity's."""
    return namespace(matrix, free).where(free[..., :, None] & free[..., None, :], matrix, np.eye(matrix.shape[-1]))


def diagonal(matrix: Array) -> Array:
    if namespace(matrix) is np:
        return np.diagonal(matrix, axis1=-2, axis2=-1)
    return jnp.where(np.eye(matrix.shape[-1], dtype=bool), matrix, 0).sum(-1)


def apply(matrix: Array, vector: Array) -> Array:
    return (matrix * vector[..., None, :]).sum(-1)


def quadratic(matrix: Array, vector: Array) -> Array:
    return (matrix * vector[..., None, :] * vector[..., :, None]).sum((-2, -1))


def product(a: Array, b: Array) -> Array:
    """a @ b. Small products are written out, since a library call costs more than their arithmetic."""
    if namespace(a, b) is np or a.shape[-2] * a.shape[-1] * b.shape[-1] > 1000:
        return a @ b
    return (a[..., :, :, None] * b[..., None, :, :]).sum(-2)


def gram(a: Array, b: Array) -> Array:
    """Sums of products over the last axis: (j, T) and (k, T) give (j, k)."""
    if namespace(a, b) is np or len(a) * len(b) > 150:
        return a @ b.T
    return (a[:, None] * b).sum(-1)


def combine(weights: Array, rows: Array) -> Array:
    """The weighted sum over the second-last axis: (q,) and (..., q, T) give (..., T)."""
    if rows.shape[-2] > 12:
        return namespace(weights, rows).einsum("q,...qt->...t", weights, rows)
    return sum(weights[j] * rows[..., j, :] for j in range(rows.shape[-2]))
