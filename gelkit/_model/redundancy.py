"""Columns that repeat what others hold: which they are, and the note that counts them."""

from collections.abc import Sequence

import numpy as np

from gelkit._solvers.linalg import whiten

_DOUBLE = 1e-11  # the share of a column that rounding may have made, with room for the arithmetic behind it
_SINGLE = 2e-7
_SWEPT = 1e-6  # of a column's spread, which is left when effects take all but its written digits


def rounding(columns: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
    """(k,) the length of the rounding error in each of the columns (T, k), judged at its own precision."""
    is_single = (columns.astype(np.float32) == columns).all(axis=0)
    # Whole numbers and halves are exact in any precision.
    is_single[is_single] = (columns[:, is_single] * 256 % 1 > 0).any(axis=0)
    return np.where(is_single, _SINGLE, _DOUBLE) * _lengths(columns, weights)


def after_sweep(columns: np.ndarray, swept: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
    """What fixed effects leave of the columns, with zeros where that is only rounding."""
    least = np.maximum(rounding(columns, weights), _SWEPT * _lengths(columns - columns.mean(axis=0), weights))
    return swept * (_lengths(swept) > least)


def _lengths(columns: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
    return np.sqrt((columns**2).sum(axis=0) if weights is None else weights @ columns**2)


def independent(columns: np.ndarray, noise: np.ndarray | None = None) -> np.ndarray:
    """(k,) whether each of the columns (T, k) adds more than its `noise` to the span of those before it."""
    noise = rounding(columns) if noise is None else noise
    lengths = _lengths(columns)
    kept = lengths > noise
    if not kept.any():
        return kept
    scaled, noise = columns[:, kept] / lengths[kept], noise[kept] / lengths[kept]
    inflation = whiten(scaled.T @ scaled).inflation
    if not (inflation < 1e10 and inflation * noise.sum() ** 2 < 0.01):
        kept[kept] = _add_to_span(np.asarray(np.linalg.qr(scaled, mode="r")), noise)
    return kept


def _add_to_span(columns: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """By Gram-Schmidt. A column that is a combination of others has their noise too."""
    rows, count = columns.shape
    basis, made_of, kept = np.zeros((count, rows)), np.zeros((count, count)), np.zeros(count, bool)
    for j in range(count):
        left, combination = columns[:, j], np.eye(1, count, j)[0]
        for _ in range(2):
            along = basis @ left
            left, combination = left - along @ basis, combination - along @ made_of
        length = np.linalg.norm(left)
        if length > np.linalg.norm(combination * noise):
            basis[j], made_of[j], kept[j] = left / length, combination / length, True
    return kept


def note(what: str, names: Sequence[str]) -> list[str]:
    """`what` says what these columns are, and why they went."""
    shown = ", ".join(names[:5]) + ", ..." * (len(names) > 5)
    return [f"{what} were left out: {len(names):,} ({shown})."] if len(names) else []
