"""Serial dependence, as one autoregression (M27) for each of the directions in which a series is most predictable.

Series are (..., d, n). The directions are eigenvectors of the autocovariances (Lam and Yao, 2012), so neither the order
nor the units nor the origin of the parameters matter. Each autoregression has one lag or more, as a sieve does
(Bühlmann, 1997).
"""

import math
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from gelkit._arrays import Array, namespace
from gelkit._calibration.matrices import power, symmetric

_NORMAL = NormalDist()
_MOST_LAGS = 13  # a year of months, and one more
_EDGE = _NORMAL.inv_cdf(0.99)  # the normal score of a statistic that only just rejects, at the strictest usual level


def most_lags(count: int) -> int:
    return min(max(count // 20, 1), _MOST_LAGS)


class Dependence(NamedTuple):
    unmixing: Array  # (..., d, d) from the series to uncorrelated components, whose squares sum to one
    mixing: Array  # (..., d, d) and back
    partials: Array  # (..., d, lags) each component's partial autocorrelations, which are zero beyond its order

    @classmethod
    def fit(cls, series: Array) -> "Dependence":
        xp, count = namespace(series), series.shape[-1]
        covariance = series @ series.mT
        white = power(covariance, -0.5)
        lags = np.arange(1, most_lags(count) + 1)
        whitened = white @ series
        lagged = xp.stack([symmetric(whitened[..., j:] @ whitened[..., :-j].mT) for j in lags], axis=-3)
        directions = xp.linalg.eigh((lagged @ lagged / lags[:, None, None]).sum(axis=-3))[1]
        autocorrelations = (directions[..., None, :, :] * (lagged @ directions[..., None, :, :])).sum(axis=-2).mT
        partials = _up_to_best_order(_partials(autocorrelations), count)
        return cls(directions.mT @ white, covariance @ white @ directions, partials)

    def less_bias(self, drawn: np.ndarray, statistics: np.ndarray) -> "Dependence":
        """Corrected by what refits on N of its own draws (N, d, n) fall short of it.

        The samples that seem least persistent are the ones that reject by chance. So the shortfall that counts is that
        of draws at the edge of rejection, and it is read off a regression on the normal scores of their statistics.
        """
        components, count = self.unmixing @ drawn, drawn.shape[-1]
        lags = range(1, self.partials.shape[-1] + 1)
        products = np.stack([np.vecdot(components[..., j:], components[..., :-j]) for j in lags], axis=-1)
        refits = _partials(products / (np.vecdot(components, components)[..., None] + 1e-300))

        ranks = (statistics.argsort().argsort() + 0.5) / len(statistics)
        normal_scores = np.array([*map(_NORMAL.inv_cdf, ranks)])
        slope = np.tensordot(normal_scores, refits, 1) / (normal_scores @ normal_scores)
        shortfall = self.partials - refits.mean(axis=0) - _EDGE * slope
        largest = 1 - 2 / (count + 2)
        partials = np.clip(self.partials + shortfall, -largest, largest) * (self.partials != 0)
        return self._replace(partials=partials).if_positive()

    def if_positive(self) -> "Dependence":
        """Without any that calms a sum. It is mostly found by chance, and to count on it would invent breaks."""
        return self._replace(partials=self.partials * (self._long_run_ratios > 1)[..., None])

    @property
    def _long_run_ratios(self) -> Array:
        """(..., d) each component's long-run variance over its variance."""
        return ((1 + self.partials) / (1 - self.partials)).prod(axis=-1)

    @property
    def order(self) -> int:
        return int((self.partials != 0).sum(axis=-1).max(initial=1))

    @property
    def long_run_covariance(self) -> Array:
        """(..., d, d) of the series' sum."""
        return self.mixing * self.if_positive()._long_run_ratios[..., None, :] @ self.mixing.mT

    @property
    def innovation_covariance(self) -> Array:
        """(..., d, d) of the innovations' sum."""
        return self.mixing * (1 - self.partials**2).prod(axis=-1)[..., None, :] @ self.mixing.mT

    @property
    def _slopes(self) -> Array:
        """(..., d, lags)."""
        slopes = self.partials[..., :0]
        for j in range(self.partials.shape[-1]):
            slopes = _one_more_lag(slopes, self.partials[..., j : j + 1])
        return slopes

    def innovations(self, series: Array) -> Array:
        """What earlier rows do not predict. Rows before the first count as zero."""
        xp, slopes = namespace(series, self), self._slopes
        components, lags, count = self.unmixing @ series, slopes.shape[-1], series.shape[-1]
        padded = xp.concatenate([xp.zeros((*components.shape[:-1], lags)), components], axis=-1)
        predicted = sum(slopes[..., j, None] * padded[..., lags - 1 - j :][..., :count] for j in range(lags))
        return series - self.mixing @ predicted

    def recolour(self, innovations: np.ndarray) -> np.ndarray:
        """The inverse of `innovations`, for N series (N, d, n) that share this one fit."""
        slopes, order = self._slopes[:, : self.order].T[::-1, :, None], self.order
        components = np.zeros((order + innovations.shape[-1], *innovations.shape[-2::-1]))
        components[order:] = (self.unmixing @ innovations).T
        for t in range(order, len(components)):
            components[t] += (slopes * components[t - order : t]).sum(axis=0)
        return self.mixing @ np.ascontiguousarray(components[order:].T)


def _one_more_lag(slopes: Array, partial: Array) -> Array:
    return namespace(partial).concatenate([slopes - partial * slopes[..., ::-1], partial], axis=-1)


def _partials(autocorrelations: Array) -> Array:
    """By the recursion of Levinson and Durbin, whose autoregression is always stationary."""
    xp, slopes, found = namespace(autocorrelations), autocorrelations[..., :0], []
    for j in range(autocorrelations.shape[-1]):
        earlier = autocorrelations[..., :j]
        unexplained = autocorrelations[..., j] - (slopes * earlier[..., ::-1]).sum(axis=-1)
        found.append(unexplained / (1 - (slopes * earlier).sum(axis=-1)))
        slopes = _one_more_lag(slopes, found[-1][..., None])
    return xp.stack(found, axis=-1)


def _up_to_best_order(partials: Array, count: int) -> Array:
    """By the criterion of Hannan and Quinn (1979)."""
    xp, lags = namespace(partials), np.arange(partials.shape[-1])
    criterion = count * xp.log1p(-(partials**2)).cumsum(axis=-1) + 2 * math.log(math.log(count + 2)) * lags
    return partials * (lags <= criterion.argmin(axis=-1)[..., None])
