"""Several breaks that a panel's units have in common: their dates, and tests for one more."""

import functools
import itertools

import numpy as np

from gelkit._arrays import place_of_peak
from gelkit._stability import dating
from gelkit._stability.anchors import Scanned
from gelkit._stability.partitions import Partition, best_partitions, one_by_one
from gelkit._stability.periods import Periods
from gelkit._stability.squares import Squares


class PanelSearch:
    """Least squares is dated by its sum of squares, and any other model by the peaks of Wald."""

    def __init__(self, periods: Periods, shortest: int) -> None:
        self._periods, self._shortest, self._total = periods, shortest, len(periods.panel.period_labels)
        model = periods.full.problem.model
        is_least_squares = model.regression is not None and model.regression.z is None and not model.bounded
        self._squares = Squares(model.regression) if model.regression and is_least_squares else None
        self.scan, self.regimes = functools.cache(self._scan), functools.cache(periods.regimes)
        self.has_loss, self.failed = is_least_squares, 0

    def partitions(self, most: int) -> list[Partition]:
        if not self.has_loss:
            return one_by_one(self.peak, self._total, most)
        dates = np.arange(self._shortest, self._total - self._shortest + 1)
        return best_partitions(self.loss, dates, self._total, self._shortest, most)

    def loss(self, begins: np.ndarray, ends: np.ndarray) -> np.ndarray:
        assert self._squares is not None
        absorption, rows = self._periods.full.problem.model.absorption, self._periods.rows(np.array([begins, ends]))
        if absorption is None:
            return self._squares.careful_loss(*rows)
        return np.array([_within(self._periods, *one) for one in rows.T.tolist()])

    def _splits(self, begin: int, end: int) -> np.ndarray:
        return np.arange(begin + self._shortest, end - self._shortest + 1)

    def _scan(self, begin: int, end: int) -> Scanned:
        found = self._periods.scan(begin, self._splits(begin, end), end)
        self.failed += int(np.isnan(found.paths["wald"]).sum())
        return found

    def peak(self, begin: int, end: int) -> tuple[float, int]:
        """Wald's in these periods, NaN if there is no room, and its split."""
        if not len(splits := self._splits(begin, end)):
            return np.nan, 0
        path = self.scan(begin, end).paths["wald"]
        return np.fmax.reduce(path), int(splits[place_of_peak(path)])

    def one_more(self, edges: Partition, reps: int, seed: int) -> tuple[float, np.ndarray]:
        """The largest sup-Wald of any regime; and its draws, in which a unit has one sign for all the regimes."""
        peaks, draws = [np.nan], [np.full(reps, np.nan)]
        for (begin, end), theta in zip(
            itertools.pairwise(edges), self.regimes(edges).estimates.solution.x, strict=True
        ):
            peaks.append(self.peak(begin, end)[0])
            if not np.isnan(peaks[-1]) and self._periods.shares_clusters:
                flips, ok = (
                    self._periods.flips(begin, self._splits(begin, end), end, theta),
                    ~np.isnan(self.scan(begin, end).paths["wald"]),
                )
                draws.append(self._periods.draws(flips, ok, reps, seed)["wald"][:, 0])
        return np.fmax.reduce(peaks), np.fmax.reduce(draws)

    def evidence(self, begin: int, split: int, end: int) -> dating.Evidence:
        if np.isnan(self.peak(begin, end)[0]):
            return dating.Evidence(split, np.full(2, np.nan), np.full(2, np.nan), np.zeros(0, int), np.zeros(0))
        found = self.scan(begin, end)
        return dating.at_wald_peak(found.paths["wald"], found.share, self._splits(begin, end), begin, end)._replace(
            split=split
        )


def _within(periods: Periods, begin: int, end: int) -> float:
    """The sum of squares on these rows, with effects of their own."""
    absorption = periods.full.problem.model.absorption
    assert absorption is not None
    y, x = periods.swept(begin, end).columns
    x = x / np.maximum(np.abs(absorption.data["x"][begin:end]).max(axis=0), 1e-300)
    residual = y - x @ np.linalg.lstsq(x, y, 1e-10)[0]
    return residual @ residual
