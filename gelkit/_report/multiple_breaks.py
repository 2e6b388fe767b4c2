"""The report of a search for several breaks."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, Self

import numpy as np

from gelkit._arrays import Array, is_traced
from gelkit._calibration.verdict import Verdict
from gelkit._errors import InputError, probability, warn, whole_number
from gelkit._model.labels import Labels
from gelkit._nulls.distribution import NullDistribution, Support
from gelkit._nulls.empirical import Empirical
from gelkit._nulls.functionals import Functional
from gelkit._nulls.partitions import sup_f_draws
from gelkit._precision import float64
from gelkit._report import wording
from gelkit._report.fit import Fit
from gelkit._report.panels import Curve, Level, Panel
from gelkit._report.report import STARS, TestResult, tests_table
from gelkit._report.result import Deferred, pytree, static, transient
from gelkit._report.summary import Heading, Notes, Summary, Table
from gelkit._report.verdicts import Decisions, Judged
from gelkit._stability import dating
from gelkit._stability.break_count_draws import Draws
from gelkit._stability.splits import trimmed_rows
from gelkit._sums.batching import one_blas_thread

if TYPE_CHECKING:
    import pandas

_HOW = {
    "squares": "The dates minimise the sum of squares over all partitions. For IV, they and the tests are those of "
    "the second stage.",
    "squares by descent": "The dates lower the sum of squares until no step of Bai and Perron's, and no move "
    "of one break, does.",
    "peaks": "The dates are peaks of Wald, each between its neighbours.",
    "likelihood": "The dates maximise the likelihood over all partitions in which every regime has a maximum.",
    "likelihood grid": "The dates maximise the likelihood over the segments that a screen kept; exact=True fits all.",
    "moments": "The dates are peaks of Wald, each between its neighbours; supF(k) at them is a lower bound.",
}
_NO_MAXIMUM = " A run of equal outcomes, such as zeros, has no maximum, so a break is dated a row beyond its end."
_MARKED = "(!) Unreliable on this model: the calibrated tests find no such break. Go by their count."
_DEBIASED = "The bandwidth was chosen within the regimes, and the tests allow for the kernel's bias in short ones. "


@pytree
class MultipleBreaks(Judged):
    """The best dates for each number of breaks, and tests of that number.

    The tests are "udmax" and "wdmax" for any breaks, "supf(k)" for k against none, and "supf(l+1|l)" for one more.

    Attributes:
        fit: The full-sample fit.
        criterion: For 0 to `max_breaks` breaks: the sum of squares, minus twice the log-likelihood, or the sum of the
            regimes' J or GEL ratios. NaN where no partition was found.
        bic: The same for BIC; NaN for a model with neither a sum of squares nor a likelihood.

    Examples:
        >>> nile = gk.Model.from_formula("volume ~ 1", gk.datasets.load("nile"))
        >>> breaks = gk.multiple_breaks(nile, max_breaks=2)
        >>> print(breaks.dates(2).tolist(), np.round([fit.theta[0] for fit in breaks.fits(2)]))
        [1898, 1953] [1098.  836.  895.]
    """

    fit: Fit
    criterion: np.ndarray
    bic: np.ndarray
    _fits: Sequence[list[Fit]]
    _sup_f: Array
    _sequential: Array
    _dating: Sequence[list[dating.Evidence]]
    _resampled: Draws | None
    _partitions: tuple[tuple[int, ...], ...] = static()
    _changing: tuple[int, ...] = static()
    _trim: float = static()
    _grid: float = static()
    _select: str = static()
    _level: float = static()
    _how: str = static()
    _failed: int = static()
    _labels: Labels = static()
    _pvalues: tuple[float, ...] = static(default=())  # calibrated, for one more break than 0, 1, ...
    _decisions: Decisions | None = transient()

    def __post_init__(self) -> None:
        super().__post_init__()
        # Most partitions are never looked at. A loaded result has them all, in the same form.
        self.__dict__.update(_fits=Deferred.of(self._fits), _dating=Deferred.of(self._dating))

    @property
    def n_breaks(self) -> int:
        """The number of breaks that `select` chose."""
        if self._select == "bic":
            return int(np.nanargmin(self.bic))
        if self._select == "sequential":
            return sum(pvalue <= self._level for pvalue in self._pvalues)
        return self._asymptotic_count()

    @one_blas_thread
    def _calibrated(self, seed: int) -> Self:
        """With the count from the verdict, and then from the same test given one break, two and so on."""
        assert self._decisions is not None
        first = self._at_first_break(self._decisions.verdict(seed, None, self._level))
        pvalues = [float(first.pvalue)][: len(self._partitions) - 1]
        while 0 < (count := len(pvalues)) < len(self._partitions) - 1 and pvalues[-1] <= self._level:
            # Where a regime's fit failed, the model is linearised at the full sample's.
            thetas = np.array([fit._theta if fit.ok else self.fit._theta for fit in self._fits[count]])
            shortest = trimmed_rows(self._trim, self._rows)
            pvalues.append(float(self._decisions.one_more(self.partition(count), thetas, shortest, seed, self._level)))
        result = dataclasses.replace(self, _select="sequential", _pvalues=tuple(pvalues))
        result.__dict__["_verdict"] = first
        return result

    def _judge(self, seed: int, reps: int | None) -> Verdict:
        return self._at_first_break(super()._judge(seed, reps))

    def _at_first_break(self, verdict: Verdict) -> Verdict:
        return verdict._replace(split=self._partitions[1][1]) if self._partitions[1:] else verdict

    @property
    def _is_searched(self) -> bool:
        return self._trim < 0.5 or self._rows % 2 == 1

    def _asymptotic_count(self) -> int:
        """Bai and Perron's rule."""
        count = int(self._has_a_break())
        while 0 < count < len(self._partitions) - 1 and self.test(f"supf({count + 1}|{count})").pvalue <= self._level:
            count += 1
        return count

    def _has_a_break(self) -> bool:
        if self._resampled is None and self._one_break_law().sf(np.fmax.reduce(self._sup_f)) > 1.5 * self._level:
            return False  # UDmax is never below supF(1), whose law needs no simulation
        return bool(self.test("udmax").pvalue <= self._level)

    @property
    def _rows(self) -> int:
        """Or a panel's periods."""
        return len(self._labels.index)

    def partition(self, k: int | None = None) -> np.ndarray:
        """(k,) the splits of k breaks, by default of the number chosen."""
        return np.array(self._edges(k)[1:-1], int)

    def dates(self, k: int | None = None) -> pandas.Index | np.ndarray:
        """(k,) the label of the last row before each of k breaks, by default of the number chosen."""
        return self._labels.at(self.partition(k) - 1)

    def fits(self, k: int | None = None) -> list[Fit]:
        """A `Fit` for each of the k + 1 regimes. Their standard errors take the dates as known."""
        return list(self._fits[len(self.partition(k))])

    @float64
    def intervals(self, k: int | None = None, level: float = 0.95) -> np.ndarray:
        """(k, 2) the first and last split of each break's interval. Regressors may trend, and variances differ."""
        limits, clipped = self._intervals(k, probability("level", level))
        if any(clipped):
            warn(dating.CLIPPED)
        return limits

    def _intervals(self, k: int | None, level: float) -> tuple[np.ndarray, list[bool]]:
        found = [one.interval(self._rows, level) for one in self._dating[len(self.partition(k))]]
        return np.array([limits for limits, _ in found], int).reshape(-1, 2), [clipped for _, clipped in found]

    def _edges(self, k: int | None) -> tuple[int, ...]:
        k = self.n_breaks if k is None else whole_number("k", k)
        if k >= len(self._partitions):
            raise InputError(
                f"No partition with {k} breaks was found. The largest k that works is {len(self._partitions) - 1}."
            )
        return self._partitions[k]

    @property
    def _is_traced(self) -> bool:
        return is_traced(self.criterion)

    def _is_batch(self) -> bool:
        return False

    def _offered(self) -> dict[str, tuple[Functional | None, ...]]:
        counts = range(1, len(self._sup_f) + 1)
        names = ["udmax", "wdmax", *(f"supf({k})" for k in counts), *(f"supf({k}|{k - 1})" for k in counts[1:])]
        return dict.fromkeys(names, (None,))

    def _path(self, name: str) -> Array:
        """Each family of statistics, by the number of breaks under the alternative."""
        return self._sequential if "|" in name else self._sup_f * (self._weights() if name == "wdmax" else 1)

    def _draws(self) -> np.ndarray:
        return sup_f_draws(len(self._changing), self._trim, len(self._sup_f), self._grid)

    def _weights(self) -> np.ndarray:
        critical = np.quantile(self._draws(), 1 - self._level, axis=1)
        return critical[0] / critical

    def _one_break_law(self) -> NullDistribution:
        rows, support = self._rows, Support((self._trim, 1 - self._trim), continuous=True)
        if self._grid < np.inf or self._trim == 0.5:
            edge = trimmed_rows(self._trim, rows)
            support = Support(tuple(np.arange(edge, rows - edge + 1) / rows), continuous=False)
        return NullDistribution("bridge", "sup", len(self._changing), support)

    def _test(self, name: str, functional: Functional | None) -> TestResult:
        levels, df = np.array(wording.LEVELS), len(self._changing)
        k = 0 if name.endswith("max") else int(name[5:-1].split("|")[0])
        if k == 1 or "|" in name:  # the largest of k independent tests for one break
            law, statistic, step = self._one_break_law(), self._path(name)[k - 1], 0.0
            pvalue, critical = -np.expm1(k * np.log1p(-law.sf(statistic))), law.isf(1 - (1 - levels) ** (1 / k))
        else:
            draws = self._draws() * (self._weights()[:, None] if name == "wdmax" else 1)
            statistic = self._path(name)[k - 1] if k else np.fmax.reduce(self._path(name))
            simulated = Empirical(draws[k - 1] if k else draws.max(axis=0), counts_sample=True)
            pvalue, critical, step = simulated.sf(statistic), simulated.isf(levels), simulated.resolution
        asymptotic, failed = pvalue, np.int64(self._failed)
        if self._resampled is not None:
            drawn = Empirical(self._resampled_statistics(self._resampled, name, k), counts_sample=True)
            pvalue, critical, step = drawn.sf(statistic), drawn.isf(levels), drawn.resolution
        return TestResult(statistic, pvalue, asymptotic, critical, None, failed, name, None, df, self._labels, step)

    def _resampled_statistics(self, draws: Draws, name: str, k: int) -> np.ndarray:
        if k:
            return (draws.sequential if "|" in name else draws.sup_f)[k - 1]
        return np.fmax.reduce(draws.sup_f * (self._weights()[:, None] if name == "wdmax" else 1))

    def _failure_note(self) -> str:
        return (
            f"{wording.count(self._failed, 'fit')} on segments failed, so a break there could be missed, and tests or "
            f"regimes that need them hold NaN. Try a larger trim.{_NO_MAXIMUM * self._how.startswith('likelihood')}"
        )

    def _rounding_notes(self) -> list[str]:
        """The search compares running sums, whose rounding is a share of the sum of squares with no break."""
        variance = np.fmin.reduce(self.criterion) / self._rows
        if not (self._how.startswith("squares") and 0 < variance < 1e-12 * self.criterion[0]):
            return []
        return [
            "One break is so much larger than the noise that rounding may have misplaced the others. Run the search "
            "again on the rows before it, and on those after."
        ]

    def _display(self) -> Summary:
        return self.summary()

    def _summary_with(self, instead: str) -> Summary:
        count, labels = self.n_breaks, self._labels
        kind = "Calibrated" if self._select == "sequential" else "Sequential"
        rule = "BIC chooses" if self._select == "bic" else f"{kind} tests at {100 * self._level:g}% choose"
        titles = {name: name.replace("supf", "supF").replace("udm", "UDm").replace("wdm", "WDm") for name in self.names}
        table = [
            [
                str(k),
                wording.number(self.criterion[k]),
                wording.number(self.bic[k]),
                ", ".join(labels.text(s - 1) for s in edges[1:-1]),
            ]
            for k, edges in enumerate(self._partitions)
        ]
        limits, clipped = self._intervals(count, 0.95)
        breaks = [
            [labels.boundary(split), labels.span(low - 1, high - 1) + " (cut off)" * cut]
            for split, (low, high), cut in zip(self.partition(count), limits, clipped, strict=True)
        ]
        regimes = [
            [
                fit._labels.span(0, -1),
                *(f"{wording.number(x)} ({wording.number(se, 3)})" for x, se in zip(fit._theta, fit._se, strict=True)),
            ]
            for fit in self.fits(count)
        ]
        changing = [self.fit.names[k] for k in self._changing]
        only = f"Only {wording.listing(changing)} may change. " * (len(changing) < len(self.fit.names))
        tests, is_resampled = self._tests(), self._resampled is not None
        marked, is_judged = self._unreliable(tests), self._select == "sequential"
        return Summary(
            Heading(f"Multiple breaks: {rule} {count}"),
            self._calibrated_tests(),
            self._what_could_be_found() if is_judged and not count else "",
            Table(["break", "Bai's 95% interval for the last period before it"], breaks) if count else "",
            Table(["regime", *self.fit.names], regimes),
            Heading("The dates, and the classical tests of their number"),
            f"{self.fit._setting()} {_DEBIASED * self.fit._method.chooses_bandwidth}{_HOW[self._how]} {only}"
            f"{self._meanings()} {'The p-values are from a bootstrap. ' * is_resampled}{STARS}",
            tests_table([one for one in tests if not np.isnan(one.statistic)] or tests, titles, is_resampled, marked),
            _MARKED if marked else "",
            Table(["breaks", "criterion", "BIC", "last periods before them"], table),
            Notes(self._notes() + (self._wild_notes() if is_judged else [])),
        )

    def _calibrated_tests(self) -> str:
        if self._select != "sequential":
            return ""
        steps = [
            f"{wording.pvalue(pvalue)} for {k} against {k + 1}"
            for k, pvalue in enumerate(self._pvalues)
            if k and pvalue > 0
        ]
        first = f"The verdict, which tests no break against any, has a p-value of {wording.pvalue(self._pvalues[0])}."
        return f"{first} For one more break, the same test gives {wording.listing(steps)}." if steps else first

    def _unreliable(self, tests: list[TestResult]) -> set[str]:
        """The classical tests that reject where the calibrated test of their null does not, or that come after it."""
        if self._select != "sequential":
            return set()
        nulls = {test.name: int(test.name[:-1].split("|")[1]) if "|" in test.name else 0 for test in tests}
        return {test.name for test in tests if test.pvalue <= self._level and nulls[test.name] >= self.n_breaks}

    def _meanings(self) -> str:
        return "UDmax and WDmax test none against any; supF(k), none against k; supF(l+1|l), l against one more."

    def _notes(self) -> list[str]:
        count, labels = self.n_breaks, self._labels
        notes = self.fit._notes() + [self._failure_note()] * bool(self._failed) + self._rounding_notes()
        if self._select != "sequential":
            notes.append(
                "This count is not calibrated. With serial correlation, heavy tails or short regimes it is often too "
                "high; select='sequential' allows for those."
            )
        if count and np.diff(self._edges(count)).min() == trimmed_rows(self._trim, self._rows):
            notes.append("A regime is as short as trim allows, so its dates may be forced. Try a smaller trim.")
        if count == len(self._partitions) - 1:
            notes.append("This is the most breaks that the search allowed. There may be more, or gradual change.")
        if any(not fit._se.any() for fit in self.fits(count)):
            notes.append("The model fits a regime exactly, so its standard errors are zero and tests may be infinite.")
        shortest = trimmed_rows(self._trim, self._rows)
        reach = max(self.fit.bandwidth or 0, 2 * self.fit._half_width + 1)
        if shortest < 10 * max(len(labels.moments), reach) and self._resampled is None and not labels.units:
            notes.append(
                f"Regimes may be as short as {shortest} rows, where the classical tests often reject too much. "
                "Try a larger trim, or null='bootstrap'."
            )
        return notes

    def _panels(self, names: tuple[str, ...], everything: bool) -> list[Panel]:
        fits, marks, rows = self.fits(), (self.partition() - 1).tolist(), np.arange(self._rows)
        theta, se = (
            np.repeat([getattr(fit, x) for fit in fits], np.diff(self._edges(None)), axis=0) for x in ("_theta", "_se")
        )
        spans = [(low - 1, high - 1) for low, high in self._intervals(None, 0.95)[0]]
        return [
            Panel(
                f"{name}; shaded dates are the breaks' 95% intervals" if spans and not k else name,
                self._labels,
                rows,
                [Curve("each regime, with 95% band", theta[:, k], 1.96 * se[:, k])],
                [Level("full sample", self.fit._theta[k])],
                marks,
                minor=len(self.fit.names) > 3,
                spans=spans,
            )
            for k, name in enumerate(self.fit.names)
        ]
