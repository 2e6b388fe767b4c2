"""Reports whose tests are functionals of a path over the splits."""

from __future__ import annotations

from typing import TYPE_CHECKING, ClassVar

import numpy as np

from gelkit._arrays import Array, namespace
from gelkit._model.labels import Labels
from gelkit._nulls.distribution import NullDistribution
from gelkit._nulls.empirical import Empirical
from gelkit._nulls.functionals import STANDARD, Functional, reduce_path
from gelkit._precision import float64
from gelkit._report import wording
from gelkit._report.panels import Curve, Level, Panel
from gelkit._report.report import Report, TestResult, tests_table
from gelkit._report.summary import Block, Heading, Summary
from gelkit._solvers.status import AT_BOUND, usable
from gelkit._stability.outcome import Statistic
from gelkit._stability.splits import Splits

if TYPE_CHECKING:
    import pandas


class PathReport(Report):
    _TITLES: ClassVar[dict[str, str]]

    status: np.ndarray
    _paths: dict[str, Array]
    _statistics: tuple[Statistic, ...]
    _splits: Splits
    _null: str
    _labels: Labels

    @property
    def splits(self) -> np.ndarray:
        """(S,) the number of rows in the first regime."""
        return self._splits.values

    @property
    def dates(self) -> pandas.Index | np.ndarray:
        """(S,) the label of the first regime's last row."""
        return self._labels.at(self.splits - 1)

    @property
    @float64
    def ok(self) -> np.ndarray:
        """(S,) whether the split's fits can be used."""
        return usable(self.status)

    def _is_batch(self) -> bool:
        return np.ndim(self.status) > 1

    def _offered(self) -> dict[str, tuple[Functional | None, ...]]:
        return {one.name: STANDARD if len(self._splits) > 1 else ("sup",) for one in self._statistics}

    def _path(self, name: str) -> Array:
        return self._paths[name]

    def _limit(self, name: str, functional: Functional | None) -> NullDistribution:
        (described,) = (one for one in self._statistics if one.name == name)
        return NullDistribution(described.process, functional, described.df, self._splits.support(self._null))

    def _draws(self, name: str, functional: Functional | None) -> Empirical | None:
        """The resampled statistics, in a report that has them."""
        return None

    def _test(self, name: str, functional: Functional | None) -> TestResult:
        assert functional is not None
        path = self._paths[name]
        xp = namespace(path)
        failed = xp.isnan(path)
        split = xp.asarray(self.splits)[xp.argmax(xp.where(failed, -np.inf, path), axis=-1)]
        statistic = reduce_path(path, functional)
        return self._result(name, functional, statistic, self._limit(name, functional), split, failed.sum(axis=-1))

    def _result(
        self,
        name: str,
        functional: Functional | None,
        statistic: Array,
        limit: NullDistribution,
        split: Array | None,
        n_failed: Array,
    ) -> TestResult:
        draws = self._draws(name, functional)
        asymptotic = limit.sf(statistic)
        pvalue = asymptotic if draws is None else draws.sf(statistic)
        critical = (draws or limit).isf(np.array(wording.LEVELS))
        resolution = 0.0 if draws is None else draws.resolution
        return TestResult(
            statistic,
            pvalue,
            asymptotic,
            critical,
            split,
            n_failed,
            name,
            functional,
            # At one date an O test is the sum of both sides' chi-squares.
            limit.df * (2 if limit.process == "overid" and len(self._splits) == 1 else 1),
            self._labels,
            resolution,
        )

    def _path_panel(self, title: str, names: list[str]) -> Panel:
        tests = [self.test(name) for name in names]
        critical: dict[float, list[str]] = {}
        for test in tests:
            critical.setdefault(test.critical_values[0.05], []).append(self._TITLES[test.name])
        label = "5% critical value" + " of the sup" * (len(self._splits) > 1)
        return Panel(
            title,
            self._labels,
            self.splits - 1,
            curves=[Curve(self._TITLES[name], self._paths[name]) for name in names],
            levels=[Level(label + f" ({', '.join(of)})" * (len(critical) > 1), at) for at, of in critical.items()],
            marks=[tests[0].split - 1] if tests[0].split else [],
            from_zero=True,
        )

    def _section(self, question: str, names: list[str], null: str) -> list[Block]:
        tests = self._tests(names)
        lead = tests[0]
        title = "sup-" * (len(self._splits) > 1) + self._TITLES[lead.name]
        finding = f"Null: {null} (df {lead.df}). {title} {wording.verdict(lead.pvalue)}"
        if len(self._splits) > 1 and lead.pvalue <= 0.10 and lead.split:
            finding += f", with its peak at {self._labels.boundary(lead.split)}"
        if len(tests) > 1:
            finding += f". Of all {len(tests)} tests here, {sum(test.pvalue <= 0.05 for test in tests)} reject at 5%"
        return [Heading(question), finding + ".", tests_table(tests, self._TITLES, self._null == "bootstrap")]

    def _question(self, changing: tuple[int, ...]) -> str:
        names = self._labels.parameters.names
        held = " while the other parameters stayed the same" * (len(changing) < len(names))
        return f"Did {wording.listing([names[k] for k in changing])} change{held}?"

    def _nothing_left(self, title: Heading, remedy: str) -> Summary:
        return Summary(title, f"{wording.failures(self.status, 'split')}. {remedy}")

    def _search(self) -> str:
        return f"{self._dates_searched()} {self._pvalues()}"

    def _dates_searched(self) -> str:
        first, last = (self._labels.boundary(split) for split in self.splits[[0, -1]])
        if len(self._splits) == 1:
            return f"One break at a known date, {first}."
        return f"One break at an unknown date, among {len(self._splits):,} from {first} to {last}."

    def _pvalues(self) -> str:
        if len(self._splits) == 1:
            return (
                "The p-values are from a bootstrap."
                if self._null == "bootstrap"
                else "The tests have chi-squared p-values."
            )
        source = {
            "asymptotic": "asymptotic, and allow for the search",
            "grid": "those of the limit process at these dates",
            "bootstrap": "from a bootstrap",
        }["grid" if self._splits.trim is None and self._null == "asymptotic" else self._null]
        return (
            f"The p-values are {source}. sup is the largest statistic over the dates; ave and exp are averages, with "
            "more power against small or gradual change."
        )

    def _bound_note(self) -> str:
        splits = wording.count(int((self.status == AT_BOUND).sum()), "split")
        return f"At {splits} an estimate is at a bound, where p-values do not hold."

    def _split_notes(self, remedy: str) -> list[str]:
        notes = []
        if failures := wording.failures(self.status, "split"):
            failed = self.splits[~self.ok]
            notes.append(
                f"{failures}, between {self._labels.text(failed[0] - 1)} and {self._labels.text(failed[-1] - 1)}. "
                f"The tests use the others, so a break at those dates could be missed. {remedy}"
            )
        if (self.status == AT_BOUND).any():
            notes.append(self._bound_note())
        first = self.test(self._statistics[0].name)
        if len(self._splits) > 2 and first.pvalue <= 0.10 and first.split in self.splits[[0, -1]]:
            notes.append(
                "The peak is at the edge of the dates searched. The break may lie outside them (see end_of_sample), "
                "or the short side may be too short to estimate well."
            )
        return notes
