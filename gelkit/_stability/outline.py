"""Many paths of statistics, from a cheap stand-in for each and its exact values at a few splits.

The gap between their square roots is taken for a Brownian motion in the splits' log odds. It is interpolated, and an
exact value is wanted wherever its spread leaves room for a new peak. So a rough path gets more of them.
"""

import numpy as np

from gelkit._arrays import Array

_FIRST = 9  # splits, for every draw
FEW = 20  # splits, which are all fitted
_ROOM = 1.0  # standard deviations of the gap
_WILD = 2.0  # the gap's standard deviation over a unit of log odds, beyond which the stand-in says nothing


class Outline:
    """For K tests, D draws and S splits."""

    def __init__(self, stand_in: Array, shares: np.ndarray) -> None:
        self._roots, self._odds = np.sqrt(stand_in), np.log(shares / (1 - shares))
        self._is_exact = np.zeros(stand_in.shape[1:], bool)
        self._gaps, self.paths = np.full((2, *stand_in.shape), np.nan)
        self.is_wild = np.zeros(stand_in.shape[1], bool)  # the draws that it gives up on, such as any with a failure

    @property
    def first_places(self) -> np.ndarray:
        """(S,)."""
        odds = self._odds
        nearest = np.abs(odds - np.linspace(odds[0], odds[-1], _FIRST)[:, None]).argmin(axis=1)
        return np.isin(np.arange(len(odds)), nearest) | (len(odds) <= FEW)

    def add(self, where: Array, values: Array) -> Array:
        """Take the exact values (K, N) at these places (D, S). The places that are wanted next."""
        self._gaps[:, where] = np.sign(values) * np.sqrt(abs(values)) - self._roots[:, where]
        self._is_exact |= where
        draws, wanted = where.any(axis=1), np.zeros_like(where)
        is_exact, odds, places = self._is_exact[draws], self._odds, np.arange(where.shape[1])
        left = np.maximum.accumulate(np.where(is_exact, places, 0), axis=1)
        right = np.minimum.accumulate(np.where(is_exact, places, places[-1])[:, ::-1], axis=1)[:, ::-1]
        on_left, on_right = (np.take_along_axis(self._gaps[:, draws], side[None], axis=-1) for side in (left, right))
        length = np.where(is_exact, 1, odds[right] - odds[left])
        share, change = (odds - odds[left]) / length, np.where(is_exact, 0, on_right - on_left)
        roots = self._roots[:, draws] + on_left + share * change
        self.paths[:, draws] = roots * abs(roots)

        rate = change**2 / length
        usual = rate.sum(axis=-1, keepdims=True) / np.maximum((~is_exact).sum(axis=-1, keepdims=True), 1)
        spread = np.sqrt(np.maximum(rate, usual) * length * share * (1 - share))
        room = (roots + _ROOM * spread - np.where(is_exact, roots, -np.inf).max(axis=-1, keepdims=True)).max(axis=0)
        could_be_peak = (room > 0.003) & _is_greatest_between(room, is_exact)
        self.is_wild[draws] = ~((usual < _WILD**2) & np.isfinite(roots)).all(axis=(0, 2))
        wanted[draws] = could_be_peak & ~is_exact & ~self.is_wild[draws, None]
        return wanted


def _is_greatest_between(values: Array, is_end: Array) -> Array:
    """(D, S) in each run from one end to the next. The first of every row is an end."""
    greatest = np.maximum.reduceat(values.ravel(), np.flatnonzero(is_end))
    return values == greatest[is_end.cumsum() - 1].reshape(values.shape)
