"""Dating a break that the rows beside it hardly show, as at a kink in a trend.

Wald's variances are estimated afresh at each split, and near such a break their noise outweighs its signal. Each split
is then tested as the true date instead, after Elliott and Mueller (2007): if it is, the rows next to it fit their side.
"""

import numpy as np

from gelkit._estimation.full_sample import Fitted
from gelkit._solvers.linalg import whiten
from gelkit._sums.sets import Sets

_MOST_SPLITS = 150  # that are tested; those between are interpolated


def is_faint(full: Fitted, theta: np.ndarray, begin: int, split: int, end: int) -> bool:
    """Whether the rows beside the split tell the regimes' estimates (2, p) apart much less than the others do."""
    return any(side.fades_near_split() or side.rests_on_a_row() for side in _sides(full, theta, begin, split, end))


def has_trend(full: Fitted, begin: int, end: int) -> bool:
    """Whether some derivative of the moments moves closely with time in these rows, as a trending regressor's does."""
    slopes = full.slopes[..., begin:end]
    varying = slopes[np.ptp(slopes, axis=-1) > 1e-10 * np.abs(slopes).max(axis=-1)]
    correlations = np.corrcoef(np.arange(begin, end), varying)[0, 1:] if len(varying) else np.zeros(0)
    return bool((np.abs(correlations) > 0.6).any())


def misfit(full: Fitted, theta: np.ndarray, splits: np.ndarray, peak: int, begin: int, end: int) -> np.ndarray | None:
    """(S,) the largest squared t-ratio of a run of rows next to each split; None if the break is sharp.

    Args:
        theta: (S, 2, p) estimates on both sides, within the rows from `begin` up to `end`.
        peak: The position of Wald's peak.
    """

    if not is_faint(full, theta[peak], begin, splits[peak], end):
        return None

    def sides(i: int) -> list[_Side]:
        return _sides(full, theta[i], begin, splits[i], end)

    dependence = [side.long_run_ratio() for side in sides(peak)]
    fitted = np.flatnonzero(np.isfinite(theta).all(axis=(1, 2)))
    tested = fitted[np.unique(np.linspace(0, len(fitted) - 1, _MOST_SPLITS).round().astype(int))]
    values = [max(side.misfit() / ratio for side, ratio in zip(sides(i), dependence, strict=True)) for i in tested]
    return np.interp(splits, splits[tested], values)


def _sides(full: Fitted, theta: np.ndarray, begin: int, split: int, end: int) -> list["_Side"]:
    before, after = np.arange(split - 1, begin - 1, -1), np.arange(split, end)
    return [_Side(full, before, theta[0], theta[1]), _Side(full, after, theta[1], theta[0])]


class _Side:
    """One regime's rows, from the split outwards, with their scores towards the other regime's parameters."""

    def __init__(self, full: Fitted, rows: np.ndarray, own: np.ndarray, other: np.ndarray) -> None:
        g, slopes = (x.take(rows, axis=-1) for x in full.sample.at(own))
        loading = slopes.sum(axis=-1) @ whiten(g @ g.T).inverse  # G' Omega^-1
        self.full, self.rows, self.change = full, rows, other - own
        self.scores = loading @ g  # (p, n)
        self.towards = -self.change @ self.scores  # (n,) positive where a row prefers the other regime
        self.towards_slopes = -self.change @ loading @ slopes  # (p, n)
        self.curvature = loading @ slopes.sum(axis=-1).T
        self.leverage = np.einsum("kq,kqt->t", whiten(self.curvature).inverse @ loading, slopes)

    def rests_on_a_row(self) -> bool:
        """Whether a row next to the split alone settles a parameter, and so fits this side wherever it belongs."""
        return bool(self.leverage[:3].max() > 0.4)

    def fades_near_split(self) -> bool:
        """Whether the nearest quarter of the rows tells the regimes apart by clearly less than half the average."""
        drift = -self.change @ self.towards_slopes
        near = drift[: max(len(drift) // 4, 2)]
        return bool(near.mean() < min(drift.mean() / 2, drift.mean() - 3 * drift.std() / len(near) ** 0.5))

    def misfit(self) -> float:
        """The variance of a partial sum allows for the estimate's having used the same rows (Hansen, 1990)."""
        absorbed = whiten(self.curvature).inverse @ self.towards_slopes.cumsum(axis=1)
        variance = (self.towards**2).cumsum()
        variance -= 2 * (absorbed * (self.scores * self.towards).cumsum(axis=1)).sum(axis=0)
        variance += (absorbed * (self.scores @ self.scores.T @ absorbed)).sum(axis=0)
        total = self.towards.cumsum() - self.scores.sum(axis=1) @ absorbed
        runs = slice(0, max(2 * len(total) // 3, 1))
        return float(np.nan_to_num(np.maximum(total[runs], 0) ** 2 / variance[runs]).max())

    def long_run_ratio(self) -> float:
        """How much the dependence that the fit allows for adds to the variance of a sum."""
        sample = self.full.sample
        series = np.zeros((1, 1, sample.moments.rows))
        series[..., self.rows] = self.towards
        everything = sample.on(Sets.of([0], sample.moments.rows), self.full.theta[None])
        return max(everything.covariance_of(sample.smooth(series)).item() / (series**2).sum(), 1.0)
