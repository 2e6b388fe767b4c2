"""The calibrated decisions about one time series: whether it broke, when, and whether it broke again."""

import copy
import dataclasses
import functools

import numpy as np

from gelkit._calibration import break_date, detection, shapes
from gelkit._calibration.bounded import Wild, bounded, wild_blocks
from gelkit._calibration.break_date import Dates, Profile
from gelkit._calibration.recursion import Recursion
from gelkit._calibration.scores import Scores, block_ends, linearise, row_scores
from gelkit._calibration.selection import Selection
from gelkit._calibration.source import Source
from gelkit._calibration.verdict import Verdict, judge
from gelkit._estimation.full_sample import Fitted

_FEW_SPLITS = 100  # which are each kept as the end of a block
_QUICK = 10**5  # numbers in the Hessians, for all the changing parameters: a few seconds
_DATING_NUMBERS = 2**19  # in the Hessians of the blocks that date a break


@dataclasses.dataclass(frozen=True)
class Series:
    full: Fitted
    changing: tuple[int, ...]
    splits: np.ndarray  # those that are tested
    is_bounded: bool = False

    refusal = ""  # why there can be no verdict

    def verdict(self, seed: int, reps: int | None, level: float = 0.05) -> Verdict:
        source, rng = self._source(seed)
        return judge(source, rng, reps, level)._replace(split=self._date)

    def bounded(self) -> "Series":
        return dataclasses.replace(self, is_bounded=True)

    def selection(self, verdict: Verdict) -> Selection:
        return Selection.of(self._profile, self.splits, verdict)

    def detectable(self, verdict: Verdict, split: int, power: float) -> np.ndarray:
        source = self._source(0)[0]
        noise = source.without_its_break() if verdict.pvalue <= 0.05 else source
        if (recursion := self._recursion(source)) is not None:
            return detection.with_lags(noise, recursion, self.changing, split, verdict.critical, power)
        return detection.over_time(noise, split, verdict.critical, power)

    @property
    def is_quick_to_detect(self) -> bool:
        """Lags of the response take new simulations for each parameter."""
        source = self._source(0)[0]
        return source.scores.hessian.size * len(self.changing) < _QUICK or self._recursion(source) is None

    def _recursion(self, source: Source) -> Recursion | None:
        """Not for a sample so long that its rows are summed. A detectable change is then too small to move the lags."""
        fixed, scores = self.full.sample.fixed, source.scores
        if fixed is None or fixed.at_zero is None or scores.errors is None or scores.count < scores.ends[-1]:
            return None
        return Recursion.find(np.asarray(fixed.x), fixed.z, scores.errors)

    def wild(self) -> Wild:
        """Of a block that has several rows, the one with the largest scores."""
        scores = self._source(0)[0].scores
        found, ends = wild_blocks(scores), np.append(0, scores.ends)
        if not len(found.rows) or scores.count == ends[-1]:
            return found
        sizes = (row_scores(self.full, self.changing, ends[[0, -1]], self.full.theta[None]) ** 2).sum(axis=0)
        return found._replace(rows=np.array([ends[i] + sizes[ends[i] : ends[i + 1]].argmax() for i in found.rows]))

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
        return self._linearise(ends, breaks, thetas)

    def _linearise(self, ends: np.ndarray, *regimes: np.ndarray | None, to_date: bool = False) -> Scores:
        scores = linearise(self.full, self.changing, ends, *regimes, to_date=to_date)
        return bounded(scores) if self.is_bounded else scores

    def _source(self, seed: int) -> tuple[Source, np.random.Generator]:
        """With the generator as building it left it. That of the default seed serves every decision."""
        source, rng = self._new_source(seed) if seed else self._default_source
        return source, copy.deepcopy(rng)

    def _new_source(self, seed: int) -> tuple[Source, np.random.Generator]:
        rng = np.random.default_rng(seed)
        return Source.of(self._scores(), self.splits, rng), rng

    @functools.cached_property
    def _default_source(self) -> tuple[Source, np.random.Generator]:
        return self._new_source(0)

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
        profile = Profile.of(self._linearise(ends, to_date=True), self.splits)
        if len(ends) == rows:
            return profile
        reach = max(2 * rows // len(ends), 250)
        ends = np.union1d(ends, np.clip(profile.split + np.arange(-reach, reach + 1), 1, rows))
        return Profile.of(self._linearise(ends, to_date=True), np.intersect1d(self.splits, ends))
