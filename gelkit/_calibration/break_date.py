"""The date of one break, and the dates that the data cannot tell from it.

The date is where a break takes most off the linearised criterion, which for a regression is least squares. Its interval
holds each split that falls short of that by no more than the true date may (Siegmund, 1988; Hansen, 2000).
"""

import dataclasses
import functools
import math
from typing import NamedTuple

import numpy as np

from gelkit._calibration import shapes
from gelkit._calibration.process import Break, Process, hessian_noise
from gelkit._calibration.scores import Scores
from gelkit._calibration.source import Source, batches
from gelkit._calibration.verdict import Verdict
from gelkit._nulls.functionals import reduce_path

_DRAWS = 400
_FEWEST_KEPT = 40


class Dates(NamedTuple):
    """All that an interval needs. Shortfalls are in units of the noise's long-run variance."""

    rivals: np.ndarray  # (S,) splits that could end an interval; 0 and T stand for any beyond those tried
    shortfall: np.ndarray  # (S,)
    draws: np.ndarray  # of the true date's shortfall
    spread: float  # the noisier side's variance over the average

    def interval(self, rows: int, level: float) -> tuple[np.ndarray, bool]:
        """The first and last split that (M34) accepts, and whether they were clipped to the sample."""
        # In the limit the true date falls short by more than x with a chance below 2 exp(-x / 2).
        limit = -2 * math.log((1 - level) / 2) * self.spread
        accepted = self.rivals[self.shortfall <= max(limit, np.quantile(self.draws, level))]
        first, last = accepted.min(), accepted.max()
        return np.clip([first, last], 1, rows - 1), bool(first < 1 or last > rows - 1)


@dataclasses.dataclass(frozen=True)
class Profile:
    """The criterion at every split that leaves room for two regimes."""

    scores: Scores
    process: Process
    s: np.ndarray  # (1, p, n) centred
    gains: np.ndarray  # (K,)
    best: Break  # among the splits that were asked for

    @classmethod
    def of(cls, scores: Scores, splits: np.ndarray) -> "Profile":
        """Where blocks hold several rows, a split stands for the end of its block."""
        rows, wanted = scores.ends[-1], np.minimum(np.searchsorted(scores.ends, splits) + 1, scores.count - 1)
        margin = shapes.shortest_regime(rows, scores.r)
        has_room = (scores.ends >= min(margin, splits[0])) & (scores.ends <= max(rows - margin, splits[-1]))
        grid = np.union1d(np.flatnonzero(has_room) + 1, wanted)
        process = Process.of(scores.hessian[None], scores.r, scores.edges, grid, hessian_noise(scores.hessian))
        s = process.centre(scores.s[None])
        sums = process.sums(s)
        gains = process.gains(sums)[0]
        place = np.where(np.isin(grid, wanted), gains, -np.inf).argmax(axis=0, keepdims=True)
        return cls(scores, process, s, gains, Break(place, process.changes(sums)[0, place]))

    @property
    def split(self) -> int:
        return int(self.scores.ends[self._blocks_before - 1])

    @property
    def gain(self) -> float:
        return self.gains[self.best.place[0]]

    @property
    def _blocks_before(self) -> int:
        return self.process.splits[self.best.place[0]]

    @functools.cached_property
    def _along_the_change(self) -> tuple[np.ndarray, np.ndarray]:
        """(n,) each block's score within its regime, and its curvature."""
        r, change = self.scores.r, self.best.change[0]
        residual = (self.s[:, :r] - self.process.effect(self.best, r))[0]
        return change @ residual, change @ (change @ self.scores.hessian[:r, :r])

    @property
    def spread(self) -> float:
        score, curvature = self._along_the_change
        squares, sizes = (np.add.reduceat(x, [0, self._blocks_before]) for x in (score**2, np.abs(curvature)))
        return (squares / (sizes + 1e-300)).max() * sizes.sum() / (squares.sum() + 1e-300)

    def dates(self, variance: np.ndarray, draws: np.ndarray, spread: float) -> Dates:
        shortfall = np.minimum(self.gain - self.gains, self._misfit()) / (variance + 1e-14 * self.gain + 1e-300)
        ends, splits = np.append(0, self.scores.ends), self.process.splits
        # Limits are rounded outwards to the blocks beside them.
        firsts, lasts = np.append(0, ends[splits[1:] - 1] + 1), np.append(ends[splits[:-1] + 1] - 1, ends[-1])
        # A split ends an interval only if it is better than all those farther out.
        is_first = shortfall <= np.minimum.accumulate(shortfall)
        is_last = shortfall <= np.minimum.accumulate(shortfall[::-1])[::-1]
        return Dates(
            np.concatenate([firsts[is_first], lasts[is_last], [self.split]]),
            np.concatenate([shortfall[is_first], shortfall[is_last], [0.0]]),
            draws,
            spread,
        )

    def _misfit(self) -> np.ndarray:
        """(K,) how badly the rows between a split and the date would fit the other regime, as a squared sum of scores.

        For least squares that is never below the shortfall. With instruments a row's curvature can be negative, so that
        it seems to prefer the wrong regime however large the break; its fit in the right one has no such noise.
        """
        score, curvature = self._along_the_change
        before, splits = self._blocks_before, self.process.splits - 1
        in_other_regime = score + np.where(np.arange(len(score)) < before, curvature, -curvature)
        sums, sizes = (x[splits] - x[before - 1] for x in (in_other_regime.cumsum(), np.abs(curvature).cumsum()))
        return sums**2 / (np.abs(sizes) + 1e-300)


def variance_along(change: np.ndarray, long_run_covariance: np.ndarray) -> np.ndarray:
    """Of the scores, for a unit of curvature in the direction of a change (..., r)."""
    return np.vecdot(change, (long_run_covariance @ change[..., None])[..., 0]) / (np.vecdot(change, change) + 1e-300)


def shortfall_draws(source: Source, profile: Profile, verdict: Verdict, rng: np.random.Generator) -> np.ndarray:
    """The true date's shortfall in draws that have a break there, and in which the verdict finds it.

    A break that was found by a search looks larger than it is. So the draws' break is smaller by what the search gives.
    """
    sample, source = source.sample, source.without_its_break()
    tested = np.flatnonzero(sample.tested)
    place = tested[np.abs(source.scores.ends[sample.process.splits[tested] - 1] - profile.split).argmin(keepdims=True)]
    change = profile.best.change * max(1 - verdict.band / (verdict.path.max() + 1e-300), 0) ** 0.5

    shortfall, statistics = [], []
    for count in batches(_DRAWS, source.width):
        drawn = source.draw(rng, count, Break(place, change))
        gains = drawn.process.gains(drawn.sums)
        variance = variance_along(drawn.best_break.change, drawn.long_run_covariance)
        shortfall.append((gains[:, tested].max(axis=1) - gains[:, place[0]]) / (variance + 1e-300))
        statistics.append(reduce_path(drawn.paths(), "exp"))
    statistic = np.concatenate(statistics)
    return np.concatenate(shortfall)[statistic >= min(verdict.critical, np.sort(statistic)[-_FEWEST_KEPT])]
