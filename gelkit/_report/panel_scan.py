"""The reports of a panel's break tests, whose splits count periods."""

import functools
from typing import NoReturn

import numpy as np

from gelkit._errors import InputError
from gelkit._nulls.empirical import Empirical
from gelkit._nulls.functionals import STANDARD, Functional
from gelkit._report.break_scan import BreakScan
from gelkit._report.fit import Fit
from gelkit._report.multiple_breaks import MultipleBreaks
from gelkit._report.result import pytree, transient
from gelkit._stability import dating
from gelkit._stability.periods import Periods
from gelkit._stability.verdict import Test, Verdict
from gelkit._sums.batching import one_blas_thread

FEW_PERIODS = (
    "Driscoll and Kraay's covariance rests on the periods, and with under 100 in a regime Wald rejects far too often. "
    "Go by break_scan's verdict, or cluster by unit."
)
OWN_EFFECTS = "Each regime has fixed effects of its own, so a change in those alone is not a break."


@pytree
class PanelScan(BreakScan):
    """A `BreakScan` by period."""

    _periods: Periods | None = transient()

    @one_blas_thread
    def _judge(self, seed: int, reps: int | None) -> Verdict:
        periods = self._kept(self._periods, "The verdict")
        if periods.full.sample.window is None:
            flips = periods.flips(0, self.splits, self._splits.rows, periods.full.theta)
            return flips.verdict(self.splits, self.ok, seed, reps)
        ends = periods.panel.ends
        found = Test.of(periods.full, self._changing, ends[self.splits - 1], periods.panel.periods).run(seed, reps)
        return found._replace(splits=tuple((np.searchsorted(ends, found.splits) + 1).tolist()))

    @property
    def _has_model(self) -> bool:
        return self._periods is not None

    def _rejection_rates(self) -> dict[str, float]:
        return {}

    @functools.cached_property
    def _dating(self) -> dating.Evidence:
        return dating.at_wald_peak(self._paths["wald"], self._share, self.splits, 0, self._splits.rows)

    def _scan(self, what: str) -> NoReturn:
        raise InputError(f"{what} is for one time series, not for a panel.")

    def _draws(self, name: str, functional: Functional | None) -> Empirical | None:
        if self._resampled is None:
            return None
        if not isinstance(functional, str):
            raise InputError("A panel's draws are for 'sup', 'ave' and 'exp'.")
        return Empirical(self._resampled[name][..., STANDARD.index(functional)], counts_sample=True)

    def _pvalues(self) -> str:
        if self._resampled is None:
            return super()._pvalues()
        return f"The p-values are from {len(self._resampled['wald']):,} draws that flip the signs of whole clusters."

    def _why_absent(self, name: str) -> str:
        return "A panel has Wald; and LM, if its errors are clustered." if name in self._TITLES else ""

    def _notes(self) -> list[str]:
        return super()._notes() + _panel_notes(self.fit, min(self.splits[0], self._splits.rows - self.splits[-1]))


def _panel_notes(fit: Fit, shortest: float) -> list[str]:
    has_few = fit.bandwidth is not None and shortest < 100
    return [OWN_EFFECTS] * ("absorbed" in fit._labels.setting) + [FEW_PERIODS] * int(has_few)


@pytree
class PanelBreaks(MultipleBreaks):
    """`MultipleBreaks` by period. Its tests are "supf(1)" and "supf(l+1|l)"."""

    def _offered(self) -> dict[str, tuple[Functional | None, ...]]:
        return {
            name: functionals for name, functionals in super()._offered().items() if "|" in name or name == "supf(1)"
        }

    def _has_a_break(self) -> bool:
        return bool(self.test("supf(1)").pvalue <= self._level)

    def _why_absent(self, name: str) -> str:
        return "A panel's regimes share their units, so it is tested for one more break at a time."

    def _meanings(self) -> str:
        return "supF(1) tests no break against one, and supF(l+1|l) tests l against one more."

    def _notes(self) -> list[str]:
        return super()._notes() + _panel_notes(self.fit, self._trim * self._rows)
