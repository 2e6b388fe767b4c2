"""A null distribution given by resampled statistics."""

import dataclasses

import numpy as np

from gelkit._arrays import Array, namespace


@dataclasses.dataclass(frozen=True)
class Empirical:
    """Draws are on the last axis; those that failed are NaN and are left out.

    A bootstrap counts the sample itself as one more draw, which makes its test exact and its p-value positive.
    """

    draws: Array
    counts_sample: bool

    @property
    def _size(self) -> Array:
        return (~namespace(self.draws).isnan(self.draws)).sum(axis=-1) + self.counts_sample

    @property
    def resolution(self) -> float:
        return 1 / (self.draws.shape[-1] + self.counts_sample)

    def sf(self, x: Array) -> Array:
        xp = namespace(self.draws, x)
        x = xp.asarray(x)
        # A draw that ties with the sample does so only up to rounding.
        reached = (self.draws >= (x * (1 - 1e-9 * xp.sign(x)))[..., None]).sum(axis=-1) + self.counts_sample
        return xp.where(xp.isnan(x) | (self._size == self.counts_sample), np.nan, reached / self._size)[()]

    def isf(self, levels: np.ndarray) -> Array:
        """The values that a statistic must exceed for its p-value to be at most each level."""
        xp = namespace(self.draws)
        size = xp.asarray(self._size)[..., None]
        rank = size - 1 - xp.floor(levels * size + 1e-9).astype(int)
        ordered = xp.sort(self.draws, axis=-1)
        value = xp.take_along_axis(ordered, xp.clip(rank, 0, ordered.shape[-1] - 1), axis=-1)
        return xp.where(rank >= size - self.counts_sample, np.inf, value)
