"""Autoregressions for serially correlated scores: their long-run variance, and new samples (Bühlmann, 1997).

Series are (n, p, N), and each of their p components has an autoregression of its own.
"""

from typing import NamedTuple

import numpy as np

from gelkit._estimation.diagnostics import serial_correlation
from gelkit._solvers.linalg import whiten

_MOST_PERSISTENT = 0.97  # the sum of the coefficients
_MARGIN = 3  # standard errors of that sum
_RESOLVED = 2.3  # over the root of n: how far from one the margin stops
_BURN_IN = 50


class Autoregression(NamedTuple):
    slopes: np.ndarray  # (order, p, N)
    innovations: np.ndarray  # (n - order, p, N)

    @classmethod
    def fit(cls, series: np.ndarray, order: int) -> "Autoregression":
        """By Burg's recursion, which is always stationary and has the small bias of least squares."""
        slopes, ahead, behind = np.zeros((0, *series.shape[1:])), series, series
        for _ in range(order):
            ahead, behind = ahead[1:], behind[:-1]
            partial = 2 * _dot(ahead, behind) / (_dot(ahead, ahead) + _dot(behind, behind) + 1e-300)
            slopes = np.concatenate([slopes - partial * slopes[::-1], partial[None]])
            ahead, behind = ahead - partial * behind, behind - partial * ahead
        return cls(slopes, ahead)

    @property
    def _gain(self) -> np.ndarray:
        """(p, N) what a unit innovation adds to the series' sum."""
        return 1 / (1 - np.minimum(self.slopes.sum(axis=0), _MOST_PERSISTENT))

    def whitener(self) -> np.ndarray:
        """(N, p, p) for the sum of a series."""
        innovations = self.innovations.transpose(2, 1, 0)
        return whiten(innovations @ innovations.mT).factor / self._gain.T[:, None]

    def variance_ratio(self, series: np.ndarray) -> float:
        """Of the long-run variance to the plain one, on average."""
        return np.mean(self._gain**2 * (self.innovations**2).mean(axis=0) / ((series**2).mean(axis=0) + 1e-300))

    def less_bias(self, refitted: "Autoregression") -> "Autoregression":
        """By what refits on its own draws fall short of it, as far as it stays stationary (Kilian, 1998)."""
        shortfall = self.slopes - refitted.slopes.mean(axis=-1, keepdims=True)
        room = (_MOST_PERSISTENT - self.slopes.sum(axis=0)) / np.maximum(shortfall.sum(axis=0), 1e-9)
        return self._replace(slopes=self.slopes + np.clip(room, 0, 1) * shortfall)

    def with_margin(self, refitted: "Autoregression") -> "Autoregression":
        """As persistent as the series may be. Those that seem least so are the ones that reject by chance."""
        room = 1 - _RESOLVED / len(self.innovations) ** 0.5 - self.slopes.sum(axis=0)
        margin = np.clip(room, 0, _MARGIN * refitted.slopes.sum(axis=0).std(axis=-1, keepdims=True))
        raised = self._replace(slopes=np.concatenate([self.slopes[:1] + margin, self.slopes[1:]]))
        return raised._replace(slopes=np.where(raised._is_stationary, raised.slopes, self.slopes))

    @property
    def _is_stationary(self) -> np.ndarray:
        """(p, 1) for one series' fit."""
        return np.array([[(abs(np.roots([1, *-own])) < 1).all()] for own in self.slopes[..., 0].T])

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """(n, p, count) from one series' fit, with random signs on its innovations."""
        order, sizes = len(self.slopes), self.innovations
        burn_in = _BURN_IN * (order > 0)
        sizes = np.concatenate([np.resize(sizes, (burn_in + order, *sizes.shape[1:]))[::-1], sizes])
        series = sizes * (2.0 * rng.integers(2, size=(len(sizes), 1, count), dtype=np.int8) - 1)
        for t in range(order, len(series)) if order else ():
            series[t] += (self.slopes * series[t - order : t][::-1]).sum(axis=0)
        return series[burn_in:]


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("t...,t...->...", a, b)


def shows_dependence(series: np.ndarray) -> bool:
    """For one series (n, p). Its slowest swings are taken out first, since further breaks would make them."""
    count = len(series)
    cosines = np.cos(np.pi * np.arange(1, min(count // 25, 8) + 1)[:, None] * (np.arange(count) + 0.5) / count)
    return serial_correlation((series - cosines.T @ (cosines @ series) * 2 / count).T)[1] < 0.02


def choose_order(series: np.ndarray) -> int:
    """By Akaike's criterion, for one series (n, p, 1)."""
    count = len(series)
    orders = np.arange(1, int(np.clip(min(count / 20, 2 * count ** (1 / 3)), 1, 14)) + 1)
    squares = [
        (Autoregression.fit(series, int(order)).innovations[orders[-1] - order :] ** 2).sum(axis=0) for order in orders
    ]
    return int(orders[np.argmin(count * np.log(np.array(squares) + 1e-300).mean(axis=(1, 2)) + 2 * orders)])
