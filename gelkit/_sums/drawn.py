"""The rows of a bootstrap's draws, whose sums are weighted sums of the data's own rows."""

import dataclasses
import functools

import numpy as np

from gelkit._arrays import Array, namespace
from gelkit._solvers.linalg import apply
from gelkit._sums.covariance import own_cluster_sums
from gelkit._sums.rows import Mixed, Rows, total


def gathered_back(series: Array, order: Array) -> Array:
    """For each row of the data, the sum of series (S, ..., T) over the places where `order` (S, T) has it."""
    return own_cluster_sums(1.0 * series.reshape(len(series), -1, series.shape[-1]), order).reshape(series.shape)


@dataclasses.dataclass(frozen=True)
class Reordered(Mixed):
    order: Array  # (S, T) the row of the data at each place

    def _mix(self, series: Array) -> Array:
        count, k, rows = series.shape
        places = rows * np.arange(count * k).reshape(count, k, 1) + self.order[:, None]
        return namespace(series, places).ravel(series)[places]

    def _raw_weights(self, w: Array) -> Array:
        return gathered_back(w, self.order)

    def outer(self, w: Array) -> Array:
        return self.raw.outer(self._raw_weights(w))


@dataclasses.dataclass(frozen=True)
class Recentred(Rows):
    """g_t - c."""

    raw: Rows
    c: Array  # (q,)
    inside: Array

    @functools.cached_property
    def g(self) -> Array:
        return self.raw.g - self.c[:, None] * self.inside[:, None]

    def along(self, lam: Array) -> Array:
        return self.raw.along(lam) - (lam @ self.c)[:, None] * self.inside

    def slopes_along(self, lam: Array) -> Array:
        return self.raw.slopes_along(lam)

    def cross(self, series: Array) -> Array:
        return self.raw.cross(series) - series.sum(axis=-1)[..., None] * self.c

    def jacobian(self, w: Array) -> Array:
        return self.raw.jacobian(w)

    def outer(self, w: Array) -> Array:
        half = (total(self.raw, w) - w.sum(axis=-1)[:, None] * self.c / 2)[..., None] * self.c
        return self.raw.outer(w) - half - half.mT

    def second_derivatives(self, lam: Array, w: Array) -> Array:
        return self.raw.second_derivatives(lam, w)

    def chain_rule(self, lam: Array, first: Array, second: Array) -> tuple[Array, Array]:
        direct, cross = self.raw.chain_rule(lam, first, second)
        return direct, cross - apply(self.raw.jacobian(second), lam)[..., None] * self.c
