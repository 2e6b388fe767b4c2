"""Intervals for a break's date (Bai, 1997).

Near the true date the objective is a two-sided Brownian motion. On each side a row lowers it by a drift, and adds
noise with four times a variance; the two sides may differ.
"""

import math

import numpy as np

from gelkit._nulls.special import erfcx

CLIPPED = "A break date's interval reaches past the sample, and was cut off there. That break is poorly located."


def of_loss(change: np.ndarray, curvatures: np.ndarray, omegas: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Drifts and variances for least squares or a likelihood, from each side's mean Hessian and Omega (2, p, p)."""
    return curvatures @ change @ change, omegas @ change @ change


def of_wald(statistic: float, share: float, before: int, after: int) -> tuple[np.ndarray, np.ndarray]:
    """The same for the Wald path, from its derivative as one row changes sides."""
    n = np.array([before, after], float)
    spread = statistic * np.array([share, 1 - share]) * n
    drifts = 2 * statistic / n[::-1] + (spread - 2 * spread[::-1]) / n[::-1] ** 2 + spread / n**2
    return drifts, spread * (1 / n).sum() ** 2


def interval(split: int, rows: int, drifts: np.ndarray, variances: np.ndarray, level: float) -> tuple[np.ndarray, bool]:
    """The first and last split, and whether they were clipped to the sample."""
    reach = [math.inf, math.inf]
    if (drifts > 0).all() and (variances > 0).all():
        rates = drifts / variances
        reach = [_quantile((1 - level) / 2, rates[1 - i] / rates[i]) / (rates[i] * drifts[i]) for i in range(2)]
    limits = np.array([split - np.ceil(reach[1]), split + np.ceil(reach[0])])
    return np.clip(limits, 1, rows - 1).astype(int), bool(limits[0] < 1 or limits[1] > rows - 1)


def around_peak(
    path: np.ndarray, shares: np.ndarray, splits: np.ndarray, rows: int, level: float
) -> tuple[np.ndarray, bool]:
    """Bai's interval at Wald's peak, widened to every split whose statistic is not significantly below the peak's.

    Bai's alone covers too seldom here, because Wald's variances are estimated afresh at each split.
    """
    i = int(np.nanargmax(path))
    drifts, variances = of_wald(path[i], shares[i], splits[i], rows - splits[i])
    limits, clipped = interval(splits[i], rows, drifts, variances, level)
    near = splits[path >= path[i] + 2 * math.log((1 - level) / 2) * (variances / drifts).max()]
    return np.array([near.min(initial=limits[0]), near.max(initial=limits[1])]), clipped


def _tail(x: np.ndarray, ratio: float) -> np.ndarray:
    """The chance that the peak is beyond x on one side. `ratio` is drift over variance, there to here."""
    root, weight = np.sqrt(x / 2), (1 + 2 * ratio) / (ratio * (1 + ratio))
    near = (weight * (1 + 2 * ratio) - 2 + x / 2) * erfcx(root / 2) - weight * erfcx((0.5 + ratio) * root)
    return np.exp(-x / 8) * (near / 2 - root / math.sqrt(math.pi))


def _quantile(chance: float, ratio: float) -> float:
    x = np.linspace(0, 15, 3001) ** 2
    return float(np.interp(-chance, -_tail(x, float(np.clip(ratio, 1e-6, 1e6))), x))
