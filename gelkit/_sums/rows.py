"""The moments g_t and their derivatives G_t for a batch of S parameters, and the sums that estimators take of them.

Weights w are (S, T), and multipliers lam are (S, q). The kinds of rows differ only in how they get the same sums.
"""

import abc
import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gelkit._arrays import Array, is_traced, namespace
from gelkit._model.moments import combination
from gelkit._solvers.linalg import places_of_pairs, upper_triangle
from gelkit._sums.covariance import cluster_sums
from gelkit._sums.filters import Filter

_CACHED_ROWS = 8192
# From lam, or None, and weights: the second derivatives of the weighted sum of lam' g_t, or of the residual.
SecondDerivatives = Callable[[Array | None, Array], Array]


class Rows(abc.ABC):
    g: Array  # (S, q, T)

    @abc.abstractmethod
    def along(self, lam: Array) -> Array:
        """(S, T) v_t = lam' g_t."""

    @abc.abstractmethod
    def slopes_along(self, lam: Array) -> Array:
        """(S, p, T) u_t = lam' G_t."""

    @abc.abstractmethod
    def cross(self, series: Array) -> Array:
        """(S, k, q) the sum of series_t g_t', for series (S, k, T)."""

    @abc.abstractmethod
    def jacobian(self, w: Array) -> Array:
        """(S, p, q) the sum of w_t G_t'."""

    @abc.abstractmethod
    def second_derivatives(self, lam: Array, w: Array) -> Array:
        """(S, p, p) of the sum of w_t v_t."""

    def only(self, members: np.ndarray) -> "Rows":
        """The moments of some of the batch, without their derivatives."""
        return General(self.g[members])

    def outer(self, w: Array) -> Array:
        """(S, q, q) the sum of w_t g_t g_t'."""
        return (self.g * w[:, None]) @ self.g.mT

    def chain_rule(self, lam: Array, first: Array, second: Array) -> tuple[Array, Array]:
        """For functions of v_t with these two derivatives: their sum's Hessian in theta, and the sum of second u g'."""
        u = self.slopes_along(lam)
        weighted = u * second[:, None]
        return weighted @ u.mT + self.second_derivatives(lam, first), self.cross(weighted)

    def product_rule(self, lam: Array, a: Array, first: Array, second: Array, tilt: Array) -> tuple[Array, ...]:
        """`chain_rule` where each function has a term tilt_t a' g_t, whose tilt is its own derivative in v_t.

        The third result is the sum of tilt u g'.
        """
        u, b = self.slopes_along(lam), self.slopes_along(a)
        tilted = u * tilt[:, None]
        weighted = u * second[:, None] + b * tilt[:, None]
        curved = self.second_derivatives(lam, first) + self.second_derivatives(a, tilt)
        return weighted @ u.mT + tilted @ b.mT + curved, self.cross(weighted), self.cross(tilted)


def total(rows: Rows, w: Array) -> Array:
    """(S, q) the sum of w_t g_t."""
    return rows.cross(w[:, None])[:, 0]


@dataclasses.dataclass(frozen=True)
class General(Rows):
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

    def second_derivatives(self, lam: Array, w: Array) -> Array:
        assert self.second is not None
        return self.second(lam, w)


class Products(NamedTuple):
    """Of the fixed series in pairs, (pairs, T). With them a weighted sum for many sets is one matrix product."""

    zz: Array = None
    xz: Array = None
    xx: Array = None

    @classmethod
    def of(cls, z: Array, x: Array | None, most: int) -> "Products":
        """Those that take at most so many numbers."""

        def pairs(a: Array | None, b: Array) -> Array | None:
            if a is None or len(a) * b.size > most:
                return None
            first, second = upper_triangle(len(a)) if a is b else np.indices((len(a), len(b))).reshape(2, -1)
            return a[first] * b[second]

        return cls(pairs(z, z), pairs(x, z), pairs(x, x))


# A fixed series is (k, T) if all the sets have the same rows. If not, it is (N, k, T): one window of it for each of
# N equal runs of sets.


def _sums(series: Array, fixed: Array) -> Array:
    """(S, ..., k) the sum of series_t fixed_t, for series (S, ..., T)."""
    return (series.reshape(*fixed.shape[:-2], -1, series.shape[-1]) @ fixed.mT).reshape(*series.shape[:-1], -1)


def _times(series: Array, fixed: Array) -> Array:
    """(S, k, T) series_t fixed_t, for series (S, T)."""
    runs = series.reshape(*fixed.shape[:-2], -1, 1, series.shape[-1])
    return (runs * fixed[..., None, :, :]).reshape(len(series), *fixed.shape[-2:])


def weighted_products(w: Array, a: Array, b: Array, products: Array | None) -> Array:
    """(S, j, k) the sum of w_t a_t b_t'."""
    if products is None or len(w) < 4:  # too few sets to repay reading them
        length = w.shape[-1] if is_traced(w, a, b) else _CACHED_ROWS
        pieces = (slice(t, t + length) for t in range(0, w.shape[-1], length))
        return sum(_sums(_times(w[:, rows], a[..., rows]), b[..., rows]) for rows in pieces)
    j, k = a.shape[-2], b.shape[-2]
    sums, has_every_pair = _sums(w, products), products.shape[-2] == j * k
    return sums.reshape(len(w), j, k) if has_every_pair else sums[:, places_of_pairs(j)]


@dataclasses.dataclass(frozen=True)
class Factored(Rows):
    """g_t = e_t z_t. Sets with the same rows have the same z, so each sum is one matrix product for all of them."""

    residual: Array  # (S, T)
    slopes: Array  # (S, p, T)
    z: Array  # (q, T), or (N, q, T)
    products: Products
    second: SecondDerivatives

    @functools.cached_property
    def g(self) -> Array:
        return _times(self.residual, self.z)

    def only(self, members: np.ndarray) -> Rows:
        if self.z.ndim > 2:  # its runs of windows would be broken
            return super().only(members)
        return Factored(self.residual[members], None, self.z, self.products, self.second)

    def along(self, lam: Array) -> Array:
        return self.residual * self._combined(lam)

    def slopes_along(self, lam: Array) -> Array:
        return self.slopes * self._combined(lam)[:, None]

    def cross(self, series: Array) -> Array:
        return _sums(series * self.residual[:, None], self.z)

    def jacobian(self, w: Array) -> Array:
        return _sums(self.slopes * w[:, None], self.z)

    def outer(self, w: Array) -> Array:
        return weighted_products(w * self._squares, self.z, self.z, self.products.zz)

    def second_derivatives(self, lam: Array, w: Array) -> Array:
        return self.second(None, w * self._combined(lam))

    @functools.cached_property
    def _squares(self) -> Array:
        return self.residual * self.residual

    def _combined(self, lam: Array) -> Array:
        """(S, T) lam' z_t. Several sums ask for the same one or two."""
        for known, found in self._latest:
            if known is lam:
                return found
        self._latest[:] = [(lam, combination(lam, self.z)), *self._latest[:1]]
        return self._latest[0][1]

    @functools.cached_property
    def _latest(self) -> list[tuple[Array, Array]]:
        return []


@dataclasses.dataclass(frozen=True)
class Indexed(Factored):
    """e_t = f_t(x_t' theta), whose `slopes` are f' (S, T). No array has an axis for both the rows and theta."""

    x: Array  # (p, T), or (N, p, T)
    curvature: Array | None  # (S, T) f'', if it is at hand

    def slopes_along(self, lam: Array) -> Array:
        return _times(self.slopes * self._combined(lam), self.x)

    def jacobian(self, w: Array) -> Array:
        return weighted_products(w * self.slopes, self.x, self.z, self.products.xz)

    def second_derivatives(self, lam: Array, w: Array) -> Array:
        if self.curvature is None:
            return super().second_derivatives(lam, w)
        return weighted_products(w * self._combined(lam) * self.curvature, self.x, self.x, self.products.xx)

    def chain_rule(self, lam: Array, first: Array, second: Array) -> tuple[Array, Array]:
        combined = self._combined(lam)
        weighted = second * combined * self.slopes
        cross = weighted_products(weighted * self.residual, self.x, self.z, self.products.xz)
        if self.curvature is None:
            direct = weighted_products(weighted * self.slopes * combined, self.x, self.x, self.products.xx)
            return direct + self.second_derivatives(lam, first), cross
        both = (weighted * self.slopes + first * self.curvature) * combined
        return weighted_products(both, self.x, self.x, self.products.xx), cross

    def product_rule(self, lam: Array, a: Array, first: Array, second: Array, tilt: Array) -> tuple[Array, ...]:
        if self.curvature is None:
            return super().product_rule(lam, a, first, second, tilt)
        combined, with_a = self._combined(lam), tilt * self._combined(a)
        u = self.slopes * combined  # like the others here, without its factor x
        tilted_b = with_a * self.slopes
        weighted = second * u + tilted_b
        both = (weighted + tilted_b) * u + (first * combined + with_a) * self.curvature
        cross = (weighted_products(w * self.residual, self.x, self.z, self.products.xz) for w in (weighted, tilt * u))
        return weighted_products(both, self.x, self.x, self.products.xx), *cross


@dataclasses.dataclass(frozen=True)
class Mixed(Rows):
    """Each row is a linear combination of raw ones. So a weighted sum of them is one of the raw rows."""

    raw: Rows
    inside: Array  # (S, T)

    @abc.abstractmethod
    def _mix(self, series: Array) -> Array:
        """For series (S, k, T) on the raw rows."""

    @abc.abstractmethod
    def _raw_weights(self, w: Array) -> Array:
        """Its transpose, for (S, ..., T)."""

    @functools.cached_property
    def g(self) -> Array:
        return self._within_set(self.raw.g)

    def along(self, lam: Array) -> Array:
        return self._within_set(self.raw.along(lam)[:, None])[:, 0]

    def slopes_along(self, lam: Array) -> Array:
        return self._within_set(self.raw.slopes_along(lam))

    def cross(self, series: Array) -> Array:
        return self.raw.cross(self._raw_weights(series))

    def jacobian(self, w: Array) -> Array:
        return self.raw.jacobian(self._raw_weights(w))

    def second_derivatives(self, lam: Array, w: Array) -> Array:
        return self.raw.second_derivatives(lam, self._raw_weights(w))

    def _within_set(self, series: Array) -> Array:
        return namespace(series, self.inside).where(self.inside[:, None], self._mix(series), 0.0)


@dataclasses.dataclass(frozen=True)
class Smoothed(Mixed):
    """Smoothing runs across a set's edges (Definition 2.4). Its weights are symmetric."""

    smoother: Filter

    def _mix(self, series: Array) -> Array:
        return self.smoother(series)

    def _raw_weights(self, w: Array) -> Array:
        return self.smoother(w)


@dataclasses.dataclass(frozen=True)
class ByUnit(Rows):
    """A panel's rows, summed within each of its N units, which take the place of T."""

    raw: Rows
    units: Array  # (T,)
    count: int
    inside: Array  # (S, T)

    @functools.cached_property
    def g(self) -> Array:
        return cluster_sums(self.raw.g, self.units, self.count)

    def along(self, lam: Array) -> Array:
        return cluster_sums(self.raw.along(lam), self.units, self.count)

    def slopes_along(self, lam: Array) -> Array:
        return cluster_sums(self.raw.slopes_along(lam), self.units, self.count)

    def cross(self, series: Array) -> Array:
        return series @ self.g.mT

    def jacobian(self, w: Array) -> Array:
        return self.raw.jacobian(w[:, self.units] * self.inside)

    def second_derivatives(self, lam: Array, w: Array) -> Array:
        return self.raw.second_derivatives(lam, w[:, self.units] * self.inside)
