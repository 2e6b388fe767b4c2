"""The reports of a panel's break tests, whose splits count periods."""

from typing import Any, NoReturn

import numpy as np

from gelkit._errors import InputError
from gelkit._nulls.empirical import Empirical
from gelkit._nulls.functionals import STANDARD, Functional
from gelkit._report.break_scan import BreakScan
from gelkit._report.fit import Fit
from gelkit._report.multiple_breaks import MultipleBreaks
from gelkit._report.result import pytree
from gelkit._stability.sides import Pair

FEW_PERIODS = (
    "Driscoll and Kraay's covariance rests on the periods, and with under 100 in a regime Wald rejects far too often. "
    "Go by break_scan's verdict, or cluster by unit."
)
OWN_EFFECTS = "Each regime has fixed effects of its own, so a change in those alone is not a break."


@pytree
class PanelScan(BreakScan):
    """A `BreakScan` by period."""

    def _rejection_rates(self) -> dict[str, float]:
        return {}

    def _scan(self, what: str) -> NoReturn:
        raise InputError(f"{what} is for one time series, not for a panel.")

    def _sides(self, split: int, theta: np.ndarray) -> tuple[Pair, dict[str, Any]]:
        decisions = self._kept(self._decisions, "change")
        clusters = decisions.periods.full.sample.clusters
        count = 0 if clusters is None else int(clusters.max()) + 1
        fields = {"_response": None, "_clusters": count, "_is_over_time": decisions.flips_periods or not count}
        return decisions.periods.pair(split, theta), fields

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
