"""A small set of rows without which a break scan no longer rejects (Broderick, Giordano and Meager, 2020).

Derivatives in the rows' weights say which rows to try. Only a scan of the remaining rows says whether that worked.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from gelkit._calibration.series import Series
from gelkit._calibration.verdict import Verdict
from gelkit._errors import ConvergenceError, InputError
from gelkit._estimation.full_sample import FullSample, fit_all_rows, pose
from gelkit._nulls.distribution import NullDistribution
from gelkit._stability.break_scan import Scan
from gelkit._stability.influence import influence
from gelkit._stability.splits import Splits, choose_splits, rows_needed
from gelkit._sums.covariance import Cluster


class Found(NamedTuple):
    rows: np.ndarray  # sorted; empty if nothing rejects, or if no set was found
    before: dict[str, float]  # the p-values of "wald" and "verdict"
    after: dict[str, float]  # without `rows`; or if there are none, without the most that were tried
    tried: np.int64


class _Trial(NamedTuple):
    dropped: np.ndarray  # in the order of their choice
    pvalues: dict[str, float]
    peaks: dict[str, int]  # as splits of the whole sample
    excess: float  # of sup-Wald over its critical value


def search(scan: Scan, splits: Splits, null: str, wald: np.ndarray, judged: Verdict, level: float, most: int) -> Found:
    finder = _Finder(scan, splits, null, wald, level)
    first = last = finder.assess(np.zeros(0, int), splits, wald, judged)
    rejecting = 0  # the most rows that are known not to suffice
    while finder.rejects(last) and len(last.dropped) < most:
        rejecting, trial = len(last.dropped), finder.without(finder.extended(last, most))
        if trial is None or len(trial.dropped) == rejecting:
            break
        last = trial
    tried = np.int64(len(last.dropped))
    if finder.rejects(last):
        return Found(first.dropped, first.pvalues, last.pvalues, tried)
    while len(last.dropped) - rejecting > 1:  # the last step may have been too long
        middle = (rejecting + len(last.dropped)) // 2
        trial = finder.without(last.dropped[:middle])
        rejecting, last = (middle, last) if trial is None or finder.rejects(trial) else (rejecting, trial)
    return Found(np.sort(last.dropped), first.pvalues, last.pvalues, tried)


@dataclasses.dataclass(frozen=True)
class _Finder:
    scan: Scan
    splits: Splits
    null: str
    wald: np.ndarray
    level: float

    def rejects(self, trial: _Trial) -> bool:
        return not all(pvalue > self.level for pvalue in trial.pvalues.values())

    def extended(self, trial: _Trial, most: int) -> np.ndarray:
        """With as many more rows as the derivatives say are needed, at the peak of a test that still rejects."""
        splits, name = self.splits.values, "wald" if trial.pvalues["wald"] <= self.level else "verdict"
        nearest = [np.where(np.isnan(self.wald), np.inf, np.abs(splits - trial.peaks[name])).argmin()]
        # The verdict refits nothing, and so moves with LM.
        ranked_by = "wald" if name == "wald" or self.scan.estimation.steps == 1 else "lm"
        effect = np.nan_to_num(influence(self.scan, splits[nearest], self.wald[nearest], ranked_by, "sup"))
        effect[trial.dropped] = 0
        order = np.argsort(-effect)[: (effect > 0).sum()]
        needed = np.searchsorted(effect[order].cumsum(), trial.excess) + 1
        return np.append(trial.dropped, order[: max(needed, len(trial.dropped) // 2)])[:most]

    def without(self, dropped: np.ndarray) -> _Trial | None:
        """None if the remaining rows cannot be scanned."""
        assert isinstance(self.scan.full, FullSample)
        model, options = self.scan.full.problem.model, self.scan.full.problem.options
        kept = np.delete(np.arange(model.moments.rows), dropped)
        if isinstance(cov := options.method.cov, Cluster):
            method = dataclasses.replace(options.method, cov=Cluster(cov._codes[kept]))
            options = dataclasses.replace(options, method=method)
        try:
            problem = pose(model.only_rows(kept), options)
            at = np.unique(np.searchsorted(kept, self.splits.values)).tolist()
            where = {"at": at} if self.splits.trim is None else {"trim": self.splits.trim}
            splits, full = choose_splits(problem.model.labels, rows_needed(problem), **where), fit_all_rows(problem)
        except (InputError, ConvergenceError):
            return None
        scan = Scan.of(full, self.scan.changing, self.scan.multiplier_cov, every_split=False)
        wald = scan.run(splits.values)[0].paths["wald"]
        if np.isnan(wald).all():
            return None
        return self.assess(dropped, splits, wald, Series(full, scan.changing, splits.values).verdict(0, None))

    def assess(self, dropped: np.ndarray, splits: Splits, wald: np.ndarray, judged: Verdict) -> _Trial:
        law = NullDistribution("bridge", "sup", len(self.scan.changing), splits.support(self.null))
        kept, peak = np.delete(np.arange(self.splits.rows), dropped), np.nanargmax(wald)
        pvalues = {"wald": law.sf(wald[peak]), "verdict": judged.pvalue}
        peaks = {"wald": kept[splits.values[peak]], "verdict": kept[judged.split]}
        return _Trial(dropped, pvalues, peaks, wald[peak] - law.isf(self.level))
