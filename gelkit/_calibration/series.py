"""The calibrated decisions about one time series: whether it broke, when, and whether it broke again."""

import dataclasses
import functools

import numpy as np

from gelkit._calibration import break_date, shapes
from gelkit._calibration.break_date import Dates, Profile
from gelkit._calibration.scores import Scores, block_ends, linearise
from gelkit._calibration.source import Source
from gelkit._calibration.verdict import Verdict, judge
from gelkit._estimation.full_sample import Fitted

_FEW_SPLITS = 100  # which are each kept as the end of a block
_DATING_NUMBERS = 2**19  # in the Hessians of the blocks that date a break


@dataclasses.dataclass(frozen=True)
class Series:
    full: Fitted
    changing: tuple[int, ...]
    splits: np.ndarray  # those that are tested

    refusal = ""  # why there can be no verdict

    def verdict(self, seed: int, reps: int | None, level: float = 0.05) -> Verdict:
        source, rng = self._source(seed)
        return judge(source, rng, reps, level)._replace(split=self._date)

    def dates(self, verdict: Verdict) -> Dates:
        (source, rng), profile = self._source(0), self._profile
        variance = break_date.variance_along(profile.best.change[0], source.long_run_covariance)
        return profile.dates(variance, break_date.shortfall_draws(source, profile, verdict, rng), profile.spread)

    def one_more(self, breaks: np.ndarray, thetas: np.ndarray, shortest: int, seed: int, level: float) -> float:
        """The p-value of these breaks, with these estimates between them, against one more. NaN with no room."""
        scores = self._scores(breaks, thetas)
        splits = shapes.splits_within(np.append(0, scores.ends)[scores.edges], shortest)
        if not len(splits := np.intersect1d(splits, scores.ends)):
            return np.nan
        rng = np.random.default_rng([seed, len(breaks)])
        return judge(Source.of(scores.around(splits), splits, rng), rng, None, level).pvalue

    def _scores(self, breaks: np.ndarray | None = None, thetas: np.ndarray | None = None) -> Scores:
        sample = self.full.sample
        ends = block_ends(sample.moments.rows, self._kept_splits if breaks is None else breaks, sample.clusters)
        return linearise(self.full, self.changing, ends, breaks, thetas)

    def _source(self, seed: int) -> tuple[Source, np.random.Generator]:
        rng = np.random.default_rng(seed)
        return Source.of(self._scores(), self.splits, rng), rng

    @property
    def _kept_splits(self) -> np.ndarray:
        return self.splits if len(self.splits) <= _FEW_SPLITS else self.splits[[0, -1]]

    @property
    def _date(self) -> int:
        return int(self.splits[np.abs(self.splits - self._profile.split).argmin()])

    @functools.cached_property
    def _profile(self) -> Profile:
        """Row by row; or in a very long sample by blocks, and then by rows near the best of those."""
        rows, most = self.full.sample.moments.rows, max(_DATING_NUMBERS // len(self.full.theta) ** 2, 1000)
        ends = block_ends(rows, self._kept_splits, None, most)
        profile = Profile.of(linearise(self.full, self.changing, ends, to_date=True), self.splits)
        if len(ends) == rows:
            return profile
        reach = max(2 * rows // len(ends), 250)
        ends = np.union1d(ends, np.clip(profile.split + np.arange(-reach, reach + 1), 1, rows))
        return Profile.of(linearise(self.full, self.changing, ends, to_date=True), np.intersect1d(self.splits, ends))
