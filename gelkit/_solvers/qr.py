"""Least squares without normal equations, for Jacobians whose moments differ in scale by many powers of ten."""

from typing import NamedTuple

import jax
import numpy as np

from gelkit._arrays import Array, is_traced, namespace, only, repeat
from gelkit._solvers.linalg import apply, combine, product, whiten

WELL_CONDITIONED = 1e6  # up to this variance inflation, normal equations keep ten digits
_ROUNDING = 1e-12


class QR(NamedTuple):
    """For a batch of A (S, p, m), whose rows are the Jacobian's columns: basis @ A is orthonormal."""

    basis: Array  # (S, p, p); a direction that depends on the others is zero
    orthonormal: Array  # (S, p, m)
    regular: Array  # (S,)

    @property
    def pseudo_inverse(self) -> Array:
        """(S, p, m) (A A')^-1 A."""
        return product(self.basis.mT, self.orthonormal)

    @property
    def inverse(self) -> Array:
        """(S, p, p) (A A')^-1."""
        return product(self.basis.mT, self.basis)


def factor(rows: Array, free: Array) -> QR:
    """Of the rows that are `free` (S, p)."""
    xp = namespace(rows, free)
    rows = xp.where(free[..., None], rows, 0.0)
    normal = whiten(product(rows, rows.mT) + ~free[..., None] * np.eye(free.shape[-1]))
    basis = normal.factor * free[..., None]
    quick = QR(basis, product(basis, rows), normal.regular)
    return only(~(normal.inflation < WELL_CONDITIONED), lambda members: pivoted(rows[members], free[members]), quick)


def pivoted(rows: Array, free: Array) -> QR:
    """Gram-Schmidt, twice, on the longest remaining row first. That keeps the small moments' digits (Bjorck, 1996)."""
    xp, (p, m) = namespace(rows, free), rows.shape[-2:]
    rows = xp.where(free[..., None], rows, 0.0)
    units = _units_of_parameters(rows)
    work = xp.concatenate([rows, free[..., None] * np.eye(p)], axis=-1) / units
    noise = _ROUNDING * abs(work[..., :m]).max(axis=-2)

    def next_row(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        work, done = state
        chosen = (work[..., :m] ** 2).sum(axis=-1).argmax(axis=-1)[..., None] == np.arange(p)
        row = combine(1.0 * chosen, work)
        row = row - combine(apply(done[..., :m], row[..., :m]), done)
        independent = (abs(row[..., :m]) > noise).any(axis=-1, keepdims=True)
        length2 = xp.where(independent, (row[..., :m] ** 2).sum(axis=-1, keepdims=True), 1.0)
        row = independent * row / xp.sqrt(length2)
        work = ~chosen[..., None] * (work - apply(work[..., :m], row[..., :m])[..., None] * row[..., None, :])
        return work, done + (np.arange(p) == k)[:, None] * row[..., None, :]

    state = repeat(p, next_row, (work, xp.zeros_like(work)))
    orthonormal, basis = state[1][..., :m], state[1][..., m:]
    return QR(basis, orthonormal, (orthonormal != 0).any(axis=-1).sum(axis=-1) == free.sum(axis=-1))


def _units_of_parameters(rows: Array) -> Array:
    """(S, p, 1) the size of each row once the moments are on one scale."""
    xp, size = namespace(rows), abs(jax.lax.stop_gradient(rows) if is_traced(rows) else rows)
    units = xp.ones_like(size[..., :1])
    for _ in range(2):
        scales = (size / units).max(axis=-2, keepdims=True)
        units = (size / xp.where(scales > 0, scales, 1.0)).max(axis=-1, keepdims=True)
        units = xp.where(units > 0, units, 1.0)
    return units
