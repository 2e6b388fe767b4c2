"""Small symmetric systems, in batches. The verdict on their singularity does not depend on units."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri

from gelkit._arrays import Array, is_traced, namespace, repeat

# Past this variance inflation, fewer than four digits of an inverse are right.
MAX_INFLATION = 1e12
_NO_PIVOT = 1e-14
_FEW = 50  # matrices, up to which NumPy's cost is in its calls and not in their arithmetic
_SMALL = 16  # rows of a matrix, up to which LAPACK's cost is in its calls too


class Whitener(NamedTuple):
    """The inverse Cholesky factor of a symmetric matrix. Dependent directions are left out."""

    factor: Array  # (..., n, n), lower triangular
    inflation: Array  # (...,) the largest variance inflation factor; infinite unless the matrix is positive definite

    @property
    def regular(self) -> Array:
        return self.inflation < MAX_INFLATION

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
        return between(rows, self.factor)


def between(rows: Array, root: Array) -> Array:
    """rows L'L rows', for the root L of a weight."""
    weighted = product(rows, root.mT)
    return product(weighted, weighted.mT)


def whiten(matrix: Array, least_pivot: float = _NO_PIVOT) -> Whitener:
    """By an elimination that skips small pivots. LAPACK is quicker for few or large matrices, if it need skip none."""
    n = matrix.shape[-1]
    if is_traced(matrix) or (matrix.size > _FEW * n * n and n <= _SMALL):
        return _by_elimination(matrix, least_pivot)
    matrices = matrix.reshape(-1, n, n)
    factor = np.array([*map(_inverse_cholesky, matrices)]).reshape(matrices.shape)
    inflation = _inflation(matrices, factor).max(-1)
    if not (is_sound := inflation < 1e10).all():
        factor[~is_sound], inflation[~is_sound] = _by_elimination(matrices[~is_sound], least_pivot)
    return Whitener(factor.reshape(matrix.shape), inflation.reshape(matrix.shape[:-2])[()])


def _inverse_cholesky(matrix: np.ndarray) -> np.ndarray:
    upper, has_failed = dpotrf(matrix.T)
    return np.full(matrix.shape, np.nan) if has_failed else dtrtri(upper)[0].T


def _by_elimination(matrix: Array, least_pivot: float) -> Whitener:
    xp = namespace(matrix)
    factor = (_eliminate if xp is np else _eliminate_traced)(matrix, least_pivot)
    return Whitener(factor, xp.where(diagonal(factor) > 0, _inflation(matrix, factor), np.inf).max(-1))


def dependent_rows(matrix: Array) -> Array:
    """(..., n) the rows of a semidefinite matrix that are combinations of those before them."""
    return diagonal(whiten(matrix, least_pivot=1 / MAX_INFLATION).factor) == 0


def semidefinite_root(matrix: Array) -> Array:
    """L, where L'L is the matrix. It is Cholesky's, with a row of zeros for each dependent direction."""
    return whiten(matrix, least_pivot=1 / MAX_INFLATION).factor @ matrix


def _inflation(matrix: Array, factor: Array) -> Array:
    return (factor * factor).sum(-2) * diagonal(matrix)


def inverse(matrix: Array) -> Array:
    """Of any square matrices. One that has none gives NaN."""
    if namespace(matrix) is jnp:
        return jnp.linalg.inv(matrix)
    sound = (np.abs(np.linalg.det(matrix)) > 0)[..., None, None]
    return np.where(sound, np.linalg.inv(np.where(sound, matrix, np.eye(matrix.shape[-1]))), np.nan)


def _reciprocal_root(pivot: Array, least: Array) -> Array:
    xp = namespace(pivot)
    good = pivot > xp.abs(least)
    return good / xp.sqrt(xp.where(good, pivot, 1.0))


def _eliminate(matrix: np.ndarray, least_pivot: float) -> np.ndarray:
    """Row operations turn [matrix, identity] into [Cholesky factor', its inverse]. The batch is the innermost axis."""
    n, every = matrix.shape[-1], np.arange(matrix.shape[-1])
    work = np.zeros((n, 2 * n, matrix.size // n**2))
    work[:, :n] = matrix.reshape(-1, n, n).transpose(1, 2, 0)
    work[every, n + every] = 1
    least = least_pivot * work[every, every]
    for k in range(n):
        in_play = slice(k + 1, n + k + 1)
        row = work[k, in_play]
        row *= _reciprocal_root(work[k, k], least[k])
        work[k + 1 :, in_play] -= row[: n - k - 1, None] * row
    return np.ascontiguousarray(work[:, n:].transpose(2, 0, 1)).reshape(matrix.shape)


def _eliminate_traced(matrix: Array, least_pivot: float) -> Array:
    """The same as a loop whose shapes do not change."""
    n, scale = matrix.shape[-1], diagonal(matrix)
    position = np.arange(n)[:, None]

    def eliminate(k: Array, work: Array) -> Array:
        row = work[..., k, :] * _reciprocal_root(work[..., k, k], least_pivot * scale[..., k])[..., None]
        below = work - row[..., :n, None] * row[..., None, :]
        return jnp.where(position > k, below, jnp.where(position == k, row[..., None, :], work))

    work = jnp.concatenate([matrix, jnp.broadcast_to(np.eye(n), matrix.shape)], axis=-1)
    return repeat(n, eliminate, work)[..., n:]


def orthonormalize(rows: Array, along: Array) -> tuple[Array, Array]:
    """An orthonormal basis for the leading rows of (..., k, n), in turn, and `along` after the same row operations.

    A row that depends on earlier ones becomes zero. Gram-Schmidt, done twice, keeps the digits that the normal
    equations would lose.
    """
    xp, n = namespace(rows, along), rows.shape[-1]
    work = xp.concatenate([rows, along], axis=-1)
    done = work[..., :0, :]
    for k in range(rows.shape[-2]):
        row = work[..., k, :]
        for _ in range(2 if k else 0):
            row = row - (apply(done[..., :n], row[..., :n])[..., None] * done).sum(-2)
        length = _reciprocal_root((row[..., :n] ** 2).sum(-1), 1e-22 * (rows[..., k, :] ** 2).sum(-1))
        done = xp.concatenate([done, (row * length[..., None])[..., None, :]], axis=-2)
    return done[..., :n], done[..., n:]


def basis_of(columns: Array) -> Array:
    """(k, T) orthonormal rows that span the columns of (T, k)."""
    return orthonormalize(columns.T, np.zeros((columns.shape[1], 0)))[0]


def restrict(matrix: Array, free: Array) -> Array:
    """The matrix with the rows and columns that are not free replaced by the identity's."""
    return namespace(matrix, free).where(free[..., :, None] & free[..., None, :], matrix, np.eye(matrix.shape[-1]))


@functools.cache
def upper_triangle(n: int) -> tuple[np.ndarray, ...]:
    """The rows and the columns of its entries, row by row."""
    return np.triu_indices(n)


@functools.cache
def places_of_pairs(n: int) -> np.ndarray:
    """(n, n) where each entry of a symmetric matrix stands in its upper triangle, read row by row."""
    places = np.zeros((n, n), int)
    places[upper_triangle(n)] = np.arange(n * (n + 1) // 2)
    return np.maximum(places, places.T)


def diagonal(matrix: Array) -> Array:
    if not is_traced(matrix):
        return matrix.diagonal(0, -2, -1)
    return jnp.where(np.eye(matrix.shape[-1], dtype=bool), matrix, 0).sum(-1)


def apply(matrix: Array, vector: Array) -> Array:
    if is_traced(matrix, vector):
        return (matrix * vector[..., None, :]).sum(-1)
    return (
        (matrix @ vector[..., None])[..., 0] if len(matrix) <= _FEW else np.einsum("...ij,...j->...i", matrix, vector)
    )


def quadratic(matrix: Array, vector: Array) -> Array:
    if is_traced(matrix, vector):
        return (matrix * vector[..., None, :] * vector[..., :, None]).sum((-2, -1))
    return (apply(matrix, vector) * vector).sum(-1)


def product(a: Array, b: Array) -> Array:
    """a @ b, by whichever way is fastest for small matrices."""
    if is_traced(a, b):  # a library call would cost more than the arithmetic
        return a @ b if a.shape[-2] * a.shape[-1] * b.shape[-1] > 1000 else (a[..., None] * b[..., None, :, :]).sum(-2)
    if len(a) <= _FEW:
        return a @ b
    # NumPy multiplies a batch one matrix at a time. Where the batch is innermost it is faster to run along it.
    if a.ndim > 2 and 8 in (abs(a.strides[0]), abs(b.strides[0])) and a.shape[-1] < 12:
        return np.einsum("...ij,...jk->...ik", _batch_innermost(a), _batch_innermost(b))
    return np.ascontiguousarray(a) @ np.ascontiguousarray(b)


def _batch_innermost(x: np.ndarray) -> np.ndarray:
    return x if abs(x.strides[0]) <= 8 else np.asfortranarray(x)


def combine(weights: Array, rows: Array) -> Array:
    """weights (..., k) times rows (..., k, n)."""
    return product(weights[..., None, :], rows)[..., 0, :]
