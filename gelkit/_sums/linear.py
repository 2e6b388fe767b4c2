"""The sums of a linear regression on a few known sets. From step to step only the residual moves."""

import functools
from typing import Self

import numpy as np

from gelkit._arrays import Array, is_traced, take
from gelkit._sums.rows import weighted_products
from gelkit._sums.sample import Sample
from gelkit._sums.sets import Sets


class LinearSums:
    """Of the raw moments, for sets (S, R)."""

    def __init__(self, sample: Sample, sets: Sets) -> None:
        assert sample.fixed is not None
        self._rows = slice(sets.begin.min(), sets.end.max())
        self._sample, self._fixed = sample, take(sample.fixed, np.s_[..., self._rows])
        self._inside = sets.contain(np.arange(self._rows.start, self._rows.stop))
        self._weights = self._inside.astype(float)

    @classmethod
    def of(cls, sample: Sample, sets: Sets) -> Self | None:
        """None unless they are one tile of a linear model, whose rows are neither smoothed, weighted nor drawn."""
        if sample.fixed is None or sample.fixed.at_zero is None or sample.is_traced or is_traced(sets):
            return None
        changes = sample.smoother, sample.stretch, sample.row_weights, sample.centre, sets.counts, sets.order
        return cls(sample, sets) if sets.begin.size <= sample.width and all(x is None for x in changes) else None

    def _sum(self, w: Array, a: Array, b: Array, products: Array | None) -> np.ndarray:
        own = None if products is None else products[:, self._rows]
        return weighted_products(w.reshape(-1, w.shape[-1]), a, b, own).reshape(*w.shape[:2], len(a), len(b))

    @functools.cached_property
    def jacobian(self) -> np.ndarray:
        return self._sum(self._weights, self._fixed.x, self._fixed.z, self._sample.products.xz)

    def outer_of(self, held: Sample) -> np.ndarray:
        assert held.fixed is not None
        rows = held.fixed.z[:, self._rows]
        return self._sum(self._weights, rows, rows, held.products.zz)

    def at(self, theta: np.ndarray, outer: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        """The sums of g, of G' and, if asked for, of g g'."""
        z, residual = self._fixed.z, np.where(self._inside, self._fixed.linear_residual(theta), 0.0)
        products = self._sum(residual * residual, z, z, self._sample.products.zz) if outer else None
        return residual @ z.T, self.jacobian, products
