"""The order in which neighbouring sets of rows are fitted: a few anchors first, then ever finer levels between them."""

from typing import NamedTuple

import jax
import numpy as np

from gelkit._sums.sets import Sets

STRIDES = (128, 32, 4, 1)  # sets from one to the next, at each level
_LONG = 640  # rows; shorter sets differ more from their neighbours, and are anchors on the second level too
_ALIKE = 400  # rows, from which the second level starts the finest well enough, and the third is left out
_FEW = 20  # sets, which cost less as anchors than as a level of their own


class Plan(NamedTuple):
    """For each set."""

    follows: np.ndarray  # whether the set before is its neighbour
    level: np.ndarray  # zero for an anchor
    left: np.ndarray  # the nearest sets on a coarser level
    right: np.ndarray
    anchors: np.ndarray  # (2, S) the nearest anchors

    @classmethod
    def of(cls, sets: Sets, has_levels: bool) -> "Plan":
        follows = _follows(sets)
        index = np.arange(len(follows))
        level = _levels(follows, sets.sizes.min(axis=1)) if has_levels else np.zeros_like(index)
        left, right = index.copy(), index.copy()
        for finer in range(1, len(STRIDES)):
            own = level == finer
            left[own], right[own] = _nearest(np.flatnonzero(level < finer), index[own])
        return cls(follows, level, left, right, _nearest(np.flatnonzero(level == 0), index))


def _follows(sets: Sets) -> np.ndarray:
    """Neighbours' edges differ by one row, or by at most 2% of their length."""
    edges = np.stack(jax.tree.leaves(sets), axis=-1)
    moved = np.abs(np.diff(edges, axis=0)).max(axis=(1, 2))
    length = (sets.end - sets.begin).min(axis=1)
    return np.append(False, moved <= np.maximum(1, 0.02 * length[1:]))


def _levels(follows: np.ndarray, rows: np.ndarray) -> np.ndarray:
    index = np.arange(len(follows))
    place_in_run = index - np.maximum.accumulate(np.where(follows, 0, index))
    level = np.argmax(place_in_run[:, None] % STRIDES == 0, axis=1)
    level[~np.append(follows[1:], False)] = 0  # the last of a run
    level[(level == 1) & (rows < _LONG)] = 0
    if (level == 1).sum() < _FEW:
        level[level == 1] = 0
    if np.median(rows) >= _ALIKE:
        level[level == 2] = len(STRIDES) - 1
    return level


def _nearest(among: np.ndarray, places: np.ndarray) -> np.ndarray:
    """(2, N) those at or before each place, and at or after it."""
    return among[np.array([np.searchsorted(among, places, "right") - 1, np.searchsorted(among, places)])]
