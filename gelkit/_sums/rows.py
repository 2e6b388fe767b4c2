"""The moments g_t and their derivatives G_t for a batch of S parameters, and the sums that estimators take of them.

Weights w are (S, T), and multipliers lam are (S, q). The three kinds of rows differ only in how they get the same sums.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Protocol

import numpy as np

from gelkit._arrays import Array, namespace
from gelkit._sums.filters import Filter

# From lam, or None, and weights: the second derivatives of the weighted sum of lam' g_t, or of the residual.
SecondDerivatives = Callable[[Array | None, Array], Array]


class Rows(Protocol):
    @property
    def g(self) -> Array:
        """(S, q, T)."""

    def along(self, lam: Array) -> Array:
        """(S, T) lam' g_t."""

    def slopes_along(self, lam: Array) -> Array:
        """(S, p, T) lam' G_t."""

    def cross(self, series: Array) -> Array:
        """(S, k, q) the sum of series_t g_t', for series (S, k, T)."""

    def jacobian(self, w: Array) -> Array:
        """(S, p, q) the sum of w_t G_t'."""

    def outer(self, w: Array) -> Array:
        """(S, q, q) the sum of w_t g_t g_t'."""

    def second_derivatives(self, lam: Array, w: Array) -> Array:
        """(S, p, p) of the sum of w_t lam' g_t."""


def total(rows: Rows, w: Array) -> Array:
    """(S, q) the sum of w_t g_t."""
    return rows.cross(w[:, None])[:, 0]


@dataclasses.dataclass(frozen=True)
class General:
    g: Array  # (S, q, T)
    slopes: Array = None  # (S, p, q, T), where derivatives are wanted
    second: SecondDerivatives | None = None

    def along(self, lam: Array) -> Array:
        return (lam[:, None] @ self.g)[:, 0]

    def slopes_along(self, lam: Array) -> Array:
        return (lam[:, None, None] @ self.slopes)[:, :, 0]

    def cross(self, series: Array) -> Array:
        return series @ self.g.mT

    def jacobian(self, w: Array) -> Array:
        return (self.slopes @ w[:, None, :, None])[..., 0]

    def outer(self, w: Array) -> Array:
        return (self.g * w[:, None]) @ self.g.mT

    def second_derivatives(self, lam: Array, w: Array) -> Array:
        assert self.second is not None
        return self.second(lam, w)


@dataclasses.dataclass(frozen=True)
class Factored:
    """g_t = e_t z_t, with the same z for the whole batch, so that each sum is one matrix product."""

    residual: Array  # (S, T)
    slopes: Array  # (S, p, T)
    instruments: Array  # (q, T)
    pairs: Array | None  # `products_in_pairs` of them
    second: SecondDerivatives

    @property
    def g(self) -> Array:
        return self.residual[:, None] * self.instruments

    def along(self, lam: Array) -> Array:
        return self.residual * (lam @ self.instruments)

    def slopes_along(self, lam: Array) -> Array:
        return self.slopes * (lam @ self.instruments)[:, None]

    def cross(self, series: Array) -> Array:
        return self._times_instruments(series * self.residual[:, None])

    def jacobian(self, w: Array) -> Array:
        return self._times_instruments(self.slopes * w[:, None])

    def outer(self, w: Array) -> Array:
        squares = w * self.residual * self.residual
        if self.pairs is None or len(w) < 8:  # too few sets to repay reading them
            return (self.instruments * squares[:, None]) @ self.instruments.T
        return (squares @ self.pairs.T)[:, _places_of_pairs(len(self.instruments))]

    def second_derivatives(self, lam: Array, w: Array) -> Array:
        return self.second(None, w * (lam @ self.instruments))

    def _times_instruments(self, series: Array) -> Array:
        return (series.reshape(-1, series.shape[-1]) @ self.instruments.T).reshape(*series.shape[:-1], -1)


def products_in_pairs(z: Array) -> Array:
    """(q (q + 1) / 2, T) the different entries of z_t z_t'."""
    first, second = np.triu_indices(len(z))
    return z[first] * z[second]


@functools.cache
def _places_of_pairs(q: int) -> np.ndarray:
    places = np.zeros((q, q), int)
    places[np.triu_indices(q)] = np.arange(q * (q + 1) // 2)
    return np.maximum(places, places.T)


@dataclasses.dataclass(frozen=True)
class Smoothed:
    """Smoothing runs across a set's edges (Definition 2.4), so a sum of smoothed rows is a weighted sum of raw ones."""

    raw: Rows
    smoother: Filter
    inside: Array  # (S, T)

    @functools.cached_property
    def g(self) -> Array:
        return self._smooth(self.raw.g)

    def along(self, lam: Array) -> Array:
        return self._smooth(self.raw.along(lam)[:, None])[:, 0]

    def slopes_along(self, lam: Array) -> Array:
        return self._smooth(self.raw.slopes_along(lam))

    def cross(self, series: Array) -> Array:
        return self.raw.cross(self.smoother(series))

    def jacobian(self, w: Array) -> Array:
        return self.raw.jacobian(self.smoother(w))

    def outer(self, w: Array) -> Array:
        return (self.g * w[:, None]) @ self.g.mT

    def second_derivatives(self, lam: Array, w: Array) -> Array:
        return self.raw.second_derivatives(lam, self.smoother(w))

    def _smooth(self, series: Array) -> Array:
        return namespace(series, self.inside).where(self.inside[:, None], self.smoother(series), 0.0)
