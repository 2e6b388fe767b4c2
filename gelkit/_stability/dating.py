"""Asymptotic intervals for the dates of several breaks.

Bai (1997) takes the objective near the true date to be a two-sided Brownian motion: on each side a row lowers it by a
drift, and adds noise with four times a variance. That needs every row to be as informative as the average one, which a
trend denies. The interval then also takes in each split that the objective cannot reject (Hansen, 2000).
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import erfcx

from gelkit._nulls.distribution import NullDistribution, Support

CLIPPED = "A break date's interval reaches past the sample, and was cut off there. That break is poorly located."


class Evidence(NamedTuple):
    """What the data say about one break's date."""

    split: int
    drifts: np.ndarray | None  # (2,) before and after it; None if only the objective can tell, as when a fit failed
    variances: np.ndarray  # (2,)
    rivals: np.ndarray  # (S,) the splits where it could be
    shortfall: np.ndarray  # (S,) how much worse the objective is there
    misfit: np.ndarray | None = None  # (S,) the statistic of `trending.misfit`, where Wald's path cannot be trusted

    def interval(self, rows: int, level: float) -> tuple[np.ndarray, bool]:
        """The first and last split, and whether they were clipped to the sample."""
        split, drifts, variances, rivals, shortfall, misfit = self
        later, earlier = (0, 0) if drifts is None else np.ceil(_reach(drifts, variances, level))
        noise = (variances if drifts is None else variances / drifts).max()
        # The likelihood ratio for a threshold exceeds x with a chance below 2 exp(-x / 2), in units of the variance.
        accepted = shortfall <= -2 * math.log((1 - level) / 2) * noise
        if misfit is not None:
            critical = NullDistribution("bridge", "sup", 1, Support((0.05, 0.95), continuous=True)).isf(1 - level)
            # A model that fits nowhere, as with a second break, is judged against its best split.
            accepted |= misfit <= max(critical, np.fmin.reduce(misfit) + critical / 2)
        first = rivals[accepted].astype(float).min(initial=split - earlier)
        last = rivals[accepted].astype(float).max(initial=split + later)
        return np.clip([first, last], 1, rows - 1).astype(int), bool(first < 1 or last > rows - 1)


def of_loss(change: np.ndarray, curvatures: np.ndarray, omegas: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Drifts and variances for least squares or a likelihood, from each side's mean Hessian and Omega (2, p, p)."""
    return curvatures @ change @ change, omegas @ change @ change


def at_wald_peak(path: np.ndarray, shares: np.ndarray, splits: np.ndarray, begin: int, end: int) -> Evidence:
    """The drifts and variances come from Wald's derivative as one row changes sides."""
    i = int(np.nanargmax(path))
    n = np.array([splits[i] - begin, end - splits[i]], float)
    spread = path[i] * np.array([shares[i], 1 - shares[i]]) * n
    drifts = 2 * path[i] / n[::-1] + (spread - 2 * spread[::-1]) / n[::-1] ** 2 + spread / n**2
    return Evidence(int(splits[i]), drifts, spread * (1 / n).sum() ** 2, splits, path[i] - path)


def _reach(drifts: np.ndarray, variances: np.ndarray, level: float) -> list[float]:
    """How far into the first and into the second regime the estimate may stray. Not at all, if that has no noise."""
    if not ((drifts > 0).all() and (variances >= 0).all()):
        return [math.inf, math.inf]
    noise = np.maximum(variances / drifts, 1e-6 * (variances / drifts).max())
    return [
        _quantile((1 - level) / 2, noise[i] / noise[1 - i]) * noise[i] / drifts[i] if variances[i] else 0.0
        for i in range(2)
    ]


def _tail(x: np.ndarray, ratio: float) -> np.ndarray:
    """The chance that the peak is beyond x on one side. `ratio` is drift over variance, there to here."""
    root, weight = np.sqrt(x / 2), (1 + 2 * ratio) / (ratio * (1 + ratio))
    near = (weight * (1 + 2 * ratio) - 2 + x / 2) * erfcx(root / 2) - weight * erfcx((0.5 + ratio) * root)
    return np.exp(-x / 8) * (near / 2 - root / math.sqrt(math.pi))


def _quantile(chance: float, ratio: float) -> float:
    x = np.linspace(0, 15, 3001) ** 2
    return float(np.interp(-chance, -_tail(x, ratio), x))
