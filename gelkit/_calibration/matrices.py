"""Functions of symmetric matrices. Unlike a triangular factor, they do not depend on the order of the parameters."""

from gelkit._arrays import Array, namespace

_NEGLIGIBLE = 1e-12  # an eigenvalue, as a share of the largest


def symmetric(matrix: Array) -> Array:
    return (matrix + matrix.mT) / 2


def power(matrix: Array, exponent: float) -> Array:
    """Of a covariance (..., d, d). Directions with no variance are left out."""
    xp = namespace(matrix)
    values, vectors = xp.linalg.eigh(matrix)
    has_variance = values > _NEGLIGIBLE * values[..., -1:] + 1e-200
    powers = has_variance * xp.where(has_variance, values, 1.0) ** exponent
    return vectors * powers[..., None, :] @ vectors.mT


def at_least(matrix: Array, floor: Array) -> Array:
    """The symmetric matrix (..., d, d) with no eigenvalue below the floor (...)."""
    xp = namespace(matrix)
    values, vectors = xp.linalg.eigh(matrix)
    return vectors * xp.maximum(values, floor[..., None])[..., None, :] @ vectors.mT
