"""The report of the rows on which a rejection rests."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from gelkit._arrays import Array
from gelkit._model.labels import Labels
from gelkit._report import wording
from gelkit._report.result import Result, pytree, static
from gelkit._report.summary import Heading, Summary, Table

if TYPE_CHECKING:
    import pandas

_TITLES = {"verdict": "verdict", "wald": "sup-Wald"}


@pytree
class Fragility(Result):
    """A small set of rows without which a break scan no longer rejects. A smaller one may exist.

    Attributes:
        rows: Their positions among the moment rows, from 0. Empty if nothing rejects, or if no set was found.
        original_pvalues: Of "verdict" and of the asymptotic sup-Wald, "wald", with all rows.
        pvalues: The same without `rows`; or if no set was found, without the most rows that were tried.
        level: The level of the tests.

    Examples:
        >>> y = np.random.default_rng(3).normal(size=60) + 0.9 * (np.arange(60) >= 30)
        >>> fragile = gk.break_scan(gk.Model.ols(y, np.ones(60)), "twostep").fragility()
        >>> print(fragile.rows, fragile.pvalue > 0.05)
        [1 6] True
    """

    rows: np.ndarray
    original_pvalues: dict[str, float]
    pvalues: dict[str, float]
    _tried: Array
    level: float = static()
    _labels: Labels = static()

    @property
    def dates(self) -> pandas.Index | np.ndarray:
        """The labels of `rows`."""
        return self._labels.at(self.rows)

    @property
    def pvalue(self) -> float:
        """From `pvalues`: of a test that still rejects; else of sup-Wald, if it had rejected; else of the verdict."""
        still = [name for name in _TITLES if self.pvalues[name] <= self.level]
        return self.pvalues[still[0] if still else "wald" if self.original_pvalues["wald"] <= self.level else "verdict"]

    def to_frame(self) -> pandas.DataFrame:
        """One row for each of `rows`."""
        import pandas

        return pandas.DataFrame({"row": self.rows}, index=pandas.Index(self.dates, name="date"))

    def _is_batch(self) -> bool:
        return False

    def _summary(self) -> Summary:
        count = len(self.rows) or int(self._tried)
        rows = f"{wording.count(count, 'row')} of {len(self._labels.index):,}"
        if len(self.rows):
            finding = f"The rejection rests on {rows}: {', '.join(self._labels.text(row) for row in self.rows)}."
        elif min(self.original_pvalues.values()) > self.level:
            finding = "Neither test rejects, so there is nothing to overturn."
        else:
            finding = f"No small set was found: a rejection survives the removal of the {rows} that matter most."
        header = ["p-value", "all rows", f"without the {count:,}"][: 2 + bool(count)]
        columns = [self.original_pvalues, self.pvalues][: len(header) - 1]
        table = [
            [title, *(wording.pvalue(np.float64(one[name])) for one in columns)] for name, title in _TITLES.items()
        ]
        return Summary(Heading(f"Fragility at the {100 * self.level:g}% level"), finding, Table(header, table))
