"""Sums of products over many sets of rows, from running sums."""

import functools
import itertools
from typing import NamedTuple

import jax
import numpy as np

from gelkit._arrays import Array, is_traced, join, namespace, take
from gelkit._sums.filters import Filter
from gelkit._sums.sets import Sets

_CHECKPOINT = 2048  # rows between stored sums; they also keep rounding errors from piling up
_FEW = 32  # sets, whose sums are faster as matrix products than as running sums
_BLOCK_BYTES = 2**23
_TRACED_BLOCK_BYTES = 2**28


def blocks(sets: Sets, numbers: int, traced: bool = False) -> list[slice]:
    """Runs of the sets (S, R) whose edges lie close together, for sums of this many numbers for each row."""
    count = len(sets.begin)
    if count <= _FEW:
        return [slice(0, count)]
    width = max((_TRACED_BLOCK_BYTES if traced else _BLOCK_BYTES) // (8 * numbers), 4)
    moved = np.max([np.abs(np.diff(edge, axis=0)).max(axis=1) for edge in jax.tree.leaves(sets)], axis=0)
    cuts = [0, *(np.flatnonzero(np.diff(np.append(0, np.maximum(moved, 1).cumsum()) // width)) + 1).tolist(), count]
    return [slice(a, b) for a, b in itertools.pairwise(cuts)]


class _Prefixes:
    def __init__(self, left: Array, right: Array) -> None:
        self.left, self.right = left, right

    @functools.cached_property
    def _stored(self) -> Array:
        count = self.left.shape[1] // _CHECKPOINT
        left, right = (x[:, : count * _CHECKPOINT].reshape(len(x), count, -1) for x in (self.left, self.right))
        return (left.transpose(1, 0, 2) @ right.transpose(1, 2, 0)).cumsum(axis=0)

    def __call__(self, ends: np.ndarray) -> Array:
        """(S, j, k) over the rows before each end."""
        low, high = int(ends.min()), int(ends.max())
        count = low // _CHECKPOINT
        base = self.left[:, count * _CHECKPOINT : low] @ self.right[:, count * _CHECKPOINT : low].T
        base = base + self._stored[count - 1] if count else base
        if len(ends) <= _FEW or low == high:
            edges, places = np.unique(ends, return_inverse=True)
            steps = [self.left[:, a:b] @ self.right[:, a:b].T for a, b in itertools.pairwise(edges)]
            return namespace(base).stack([base, *steps]).cumsum(axis=0)[places]
        # The set is the innermost axis in memory, where NumPy is fast with small matrices.
        left, right = self.left[:, None, low:high], self.right[:, low:high]
        if is_traced(left, right):
            sums = join([base[..., None], left * right], axis=-1).cumsum(axis=-1)
        else:
            sums = np.empty((*base.shape, high - low + 1))
            sums[..., 0] = base
            np.multiply(left, right, out=sums[..., 1:])
            np.cumsum(sums, axis=-1, out=sums)
        in_order = len(ends) == high - low + 1 and (np.abs(np.diff(ends)) == 1).all()
        sums = sums[..., :: 1 if ends[0] == low else -1] if in_order else sums.take(ends - low, axis=-1)
        return sums.transpose(2, 0, 1)


class WithinClusters(NamedTuple):
    """Clusters that are runs of rows, as a window: it gives every lag in a row's own cluster a weight of one."""

    clusters: np.ndarray  # (T,)

    @property
    def reversed(self) -> "WithinClusters":
        return WithinClusters(self.clusters[::-1])

    def behind(self, x: Array) -> Array:
        begins = np.append(True, np.diff(self.clusters) != 0)
        first, sums = np.maximum.accumulate(begins * np.arange(len(begins))), x.cumsum(axis=-1)
        return sums - (sums - x)[..., first] - x / 2


class Running:
    """Sums of left_t right_t', for (j, T) and (k, T).

    With a HAC window, right_t is replaced by its weighted lags inside the set. That gives half of a long-run
    covariance, whose other half is its transpose, for sets with no gaps that are longer than the window.
    """

    def __init__(self, left: Array, right: Array, window: Filter | WithinClusters | None = None) -> None:
        self._left, self._right, self._window, self._total = left, right, window, left.shape[1]

    @functools.cached_property
    def _forward(self) -> _Prefixes:
        return _Prefixes(self._left, self._right if self._window is None else self._window.behind(self._right))

    @functools.cached_property
    def _backward(self) -> _Prefixes:
        left, window = namespace(self._left).array(self._left[:, ::-1]), self._window
        right = left if self._right is self._left else namespace(left).array(self._right[:, ::-1])
        return _Prefixes(left, right if window is None else window.reversed.behind(right))

    @functools.cached_property
    def whole(self) -> Array:
        return self._forward(np.array([self._total]))[0]

    def by_group(self, sets: Sets) -> Array:
        """(S, R, j, k) for sets (S, R)."""
        return join([self(take(sets, np.s_[:, r]))[:, None] for r in range(sets.begin.shape[1])], axis=1)

    def __call__(self, sets: Sets) -> Array:
        """(S, j, k) for sets (S,). Those that reach an end need no subtraction, and lose no digits to other rows."""
        kinds = np.where(sets.reach_an_end(self._total), np.where(sets.begin == 0, "first", "last"), "inner")
        cuts = [0, *(np.flatnonzero(kinds[1:] != kinds[:-1]) + 1), len(kinds)]
        return join([self._of_kind(kinds[a], take(sets, slice(a, b))) for a, b in itertools.pairwise(cuts)])

    def _of_kind(self, kind: str, sets: Sets) -> Array:
        if kind == "first":
            return self._forward(sets.end)
        if kind == "last":
            return self._backward(self._total - sets.begin)
        if self._window is not None:
            return self._forward(sets.end) + self._backward(self._total - sets.begin) - self.whole
        left_out = sum(self._forward(end) - self._forward(begin) for begin, end in sets.gaps)
        return self._forward(sets.end) - self._forward(sets.begin) - left_out
