"""Inference on a change whose date was searched for, and which is reported because the verdict rejected.

An estimate is taken to be normal. Moving it, with all that is uncorrelated with it held still, shows for which values
the same date would have won and the verdict would have rejected. Its law given those is a truncated normal. This is
the hybrid of Andrews, Kitagawa and McCloskey (2021), which stays within an interval that holds at every date at once.
"""

from typing import NamedTuple

import numpy as np

from gelkit._calibration.break_date import Profile
from gelkit._calibration.verdict import Verdict
from gelkit._nulls.distribution import NullDistribution
from gelkit._nulls.functionals import reduce_path

_MOST_SPLITS = 100
_CELLS = 1200  # on each side of the estimate
_OUTER_SHARE = 0.01  # of the error rate; it is small since a rejection by chance multiplies it by twenty
_FARTHEST = 12.0  # standard deviations, beyond which no value has any weight


class Selection(NamedTuple):
    """If the change were larger by d (r,), a break at each split would gain `gain + 2 slope d + d' curvature d`."""

    gain: np.ndarray  # (K,)
    slope: np.ndarray  # (K, r)
    curvature: np.ndarray  # (K, r, r)
    place: int  # of the date
    scale: float  # times the gains, a path that has the verdict's statistic
    critical: float  # which that passed; minus infinity if it did not

    @classmethod
    def of(cls, profile: Profile, splits: np.ndarray, verdict: Verdict) -> "Selection":
        from scipy.optimize import brentq

        process, scores, best = profile.process, profile.scores, profile.best.place[0]
        tested = np.flatnonzero(np.isin(scores.ends[process.splits - 1], splits))
        kept = np.union1d(tested[:: -(-len(tested) // _MOST_SPLITS) or 1], [best])
        sums = process.sums(profile.s)[0, kept]
        # A break's effect is in terms of before less after.
        effect = -process.responses(process.splits[best])[kept] @ scores.units
        inverse = np.linalg.inv(process.information[0, kept] + 1e-11 * np.eye(scores.r))
        slope, curvature = (sums[:, None] @ inverse @ effect)[:, 0], effect.mT @ inverse @ effect
        gain, place = profile.gains[kept], int(np.searchsorted(kept, best))
        if not (verdict.pvalue <= 0.05 and gain.max() > 0):
            return cls(gain, slope, curvature, place, 0.0, -np.inf)
        highest = 2 * (verdict.statistic + np.log(len(gain)) + 1)
        peak = brentq(lambda peak: reduce_path(peak * gain / gain.max(), "exp") - verdict.statistic, 0, 2 * highest)
        return cls(gain, slope, curvature, place, peak / gain.max(), verdict.critical)

    def is_selected(self, direction: np.ndarray, steps: np.ndarray, given_rejection: bool) -> np.ndarray:
        """For a change that is larger by each of these multiples of the direction (r,)."""
        gains = self.gain + steps[:, None] * (
            2 * self.slope @ direction + steps[:, None] * (self.curvature @ direction @ direction)
        )
        # A panel's date may come from refits, which the linearised gains need not agree with.
        is_rival = self.gain <= self.gain[self.place]
        wins = gains[:, self.place] >= gains[:, is_rival].max(axis=1)
        return wins & (reduce_path(self.scale * gains, "exp") >= self.critical) if given_rejection else wins

    def limits(self, direction: np.ndarray, level: float, sup: NullDistribution) -> np.ndarray:
        """(2,) of (M36), less the estimate, in standard deviations. One of those moves the change by `direction`.

        Args:
            sup: The law of the largest squared t-ratio over the splits.
        """
        from scipy.optimize import brentq

        outer = _OUTER_SHARE * (1 - level)
        reach, tail = float(sup.isf(outer)) ** 0.5, (1 - level - outer) / (1 - outer) / 2
        steps = self._support(direction, 2 * reach, given_rejection=True)

        def excess(mean: float, share: float) -> float:
            near = steps[np.abs(steps - mean) <= reach + 2 * reach / _CELLS]
            return share - _chance_below(near, mean)

        def solve(share: float, edge: float) -> float:
            ends = excess(-reach, share), excess(reach, share)
            return brentq(excess, -reach, reach, (share,), xtol=1e-6) if ends[0] < 0 < ends[1] else edge

        # After a near tie both limits can fall on one side of the estimate, and even beyond zero.
        return np.array([min(solve(1 - tail, -reach), 0.0), max(solve(tail, reach), 0.0)])

    def pvalue(self, direction: np.ndarray, ratio: float, sup: NullDistribution) -> float:
        """Of no change, for an estimate of so many standard deviations. It allows for the search.

        A test given the date is sharper for a plain break, and one over all dates for a faint one. Each has half.
        """
        below = _chance_below(self._support(direction, _FARTHEST, given_rejection=False), -ratio)
        return min(2 * 2 * min(below, 1 - below), 2 * float(sup.sf(ratio**2)), 1.0)

    def _support(self, direction: np.ndarray, reach: float, given_rejection: bool) -> np.ndarray:
        """The middles of the cells in which the estimate could have fallen, less itself."""
        steps = (np.arange(-_CELLS, _CELLS) + 0.5) * reach / _CELLS
        is_beside = np.abs(steps) < reach / _CELLS
        return steps[self.is_selected(direction, steps, given_rejection) | is_beside]


def _chance_below(steps: np.ndarray, mean: float) -> float:
    """Of the estimate, under a normal law with this mean that is confined to these cells."""
    logs = -((steps - mean) ** 2) / 2
    weights = np.exp(logs - logs.max())
    return weights[steps < 0].sum() / weights.sum()


def holm(pvalues: np.ndarray, most_true: int) -> np.ndarray:
    """Holm's (1979) p-values for a family in which at most so many nulls can be true (Shaffer, 1986)."""
    order = np.argsort(pvalues)
    factors = np.minimum(np.arange(len(order), 0, -1), most_true)
    return np.minimum(np.maximum.accumulate(factors * pvalues[order]), 1.0)[order.argsort()]
