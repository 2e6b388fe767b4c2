"""The report of a test for a break that lasts only a few rows."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from gelkit._arrays import Array, namespace
from gelkit._model.labels import Labels
from gelkit._nulls.empirical import Empirical
from gelkit._nulls.functionals import Functional
from gelkit._precision import float64
from gelkit._report import wording
from gelkit._report.panels import Curve, Level, Panel
from gelkit._report.report import STARS, Report, TestResult, tests_table
from gelkit._report.result import pytree, static
from gelkit._report.summary import Heading, Notes, Summary, Table
from gelkit._solvers.status import usable
from gelkit._stability.windows import Windows
from gelkit._types import Pytree

if TYPE_CHECKING:
    import pandas

REMEDY = "Try a shorter window, or another method."


@pytree
class WindowTests(Report):
    """One window of m rows, compared with all the other windows of that length.

    `path(name)` holds the statistics of those other windows, and a p-value is the share of them that are as large.

    Attributes:
        status: (W,) codes of `Status` for the estimates behind them.

    Examples:
        >>> nile = gk.Model.from_formula("volume ~ 1", gk.datasets.load("nile"))
        >>> tests = gk.end_of_sample(nile, 3, begin_date=1913)
        >>> print(tests.begin, f"{tests.test('s').pvalue:.2f}")
        42 0.04
    """

    _theta: Array
    status: np.ndarray
    _values: dict[str, Array]
    _windows: Windows = static()
    _title: str = static()
    _meanings: tuple[tuple[str, str], ...] = static()
    _cautions: tuple[str, ...] = static()
    _labels: Labels = static()

    @property
    @float64
    def theta(self) -> Pytree:
        """The full-sample estimate, shaped like `start`."""
        return self._labels.parameters.unflatten(self._theta)

    @property
    def m(self) -> int:
        """The number of rows in each window."""
        return self._windows.m

    @property
    def begin(self) -> int:
        """The first row of the window under test."""
        return self._windows.begin

    @property
    def starts(self) -> np.ndarray:
        """(W,) the first rows of the other windows."""
        return self._windows.starts

    @property
    def dates(self) -> pandas.Index | np.ndarray:
        """(W,) the labels of the other windows' first rows."""
        return self._labels.at(self.starts)

    @property
    @float64
    def ok(self) -> np.ndarray:
        """(W,) whether the estimate behind each of the other windows can be used."""
        return usable(self.status)

    def _is_batch(self) -> bool:
        return np.ndim(self._theta) > 1

    def _offered(self) -> dict[str, tuple[Functional | None, ...]]:
        return {name: (None,) for name, _ in self._meanings}

    def _why_absent(self, name: str) -> str:
        return "P needs a residual: build the model with from_residual, ols or iv." * (name == "p")

    def _path(self, name: str) -> Array:
        return self._values[name][..., :-1]

    def _test(self, name: str, functional: Functional | None) -> TestResult:
        others, statistic = Empirical(self._path(name), counts_sample=False), self._values[name][..., -1]
        failed = namespace(others.draws).isnan(others.draws).sum(axis=-1)
        critical = others.isf(np.array(wording.LEVELS))
        split = np.asarray(self.begin)
        return TestResult(
            statistic,
            others.sf(statistic),
            np.nan,
            critical,
            split,
            failed,
            name,
            None,
            None,
            self._labels,
            others.resolution,
        )

    def _summary(self) -> Summary:
        span = self._labels.span(self.begin, self.begin + self.m - 1)
        lead, count = self.test(), len(self.starts)
        notes = [*self._labels.notes, *self._cautions]
        if failures := wording.failures(self.status, "comparison window"):
            notes.append(f"{failures}. The p-values use the others. {REMEDY}")
        if count < 50:
            notes.append(f"With only {wording.count(count, 'window')} to compare, p-values are coarse.")
        estimates = zip(self._labels.parameters.names, map(wording.number, self._theta), strict=True)
        return Summary(
            Heading(self._title),
            f"{wording.sample(self._labels, moments=False)} The window of {wording.count(self.m, 'row')} is compared "
            f"with {wording.count(count, 'other window')} of that length, and a p-value is the share of them with as "
            f"large a statistic. {' '.join(meaning for _, meaning in self._meanings)} {STARS}",
            Heading(f"Does the model that fits the other rows fail in {span}?"),
            "Null: it holds there too, with errors like those elsewhere. "
            f"{lead.name.upper()} {wording.verdict(lead.pvalue)}.",
            tests_table(self._tests(), {name: name.upper() for name in self.names}),
            Table(["", "full-sample estimate"], list(estimates)),
            Notes(notes),
        )

    def _panels(self, names: tuple[str, ...], everything: bool) -> list[Panel]:
        rows, panels = np.arange(self._windows.rows - self.m + 1), []
        for name in names:
            others, tested = np.full((2, len(rows)), np.nan)
            others[self.starts], tested[self.begin] = self._path(name), self._values[name][-1]
            curves = [Curve("other windows", others), Curve("window under test", tested, points=True)]
            levels = [Level("5% critical value", self.test(name).critical_values[0.05])]
            title = f"{name.upper()} for the {wording.count(self.m, 'row')} from each date"
            panels.append(Panel(title, self._labels, rows, curves, levels, from_zero=True))
        return panels
