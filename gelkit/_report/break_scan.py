"""The report of a break scan."""

import dataclasses
import functools
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from gelkit._arrays import Array
from gelkit._errors import InputError, probability, warn, whole_number
from gelkit._estimation.full_sample import FullSample
from gelkit._model.labels import Labels
from gelkit._nulls.empirical import Empirical
from gelkit._nulls.functionals import STANDARD, Functional
from gelkit._precision import float64, in_float64
from gelkit._report import verdicts, wording
from gelkit._report.fit import Fit, report_fit
from gelkit._report.fragility import Fragility
from gelkit._report.panels import Curve, Level, Panel
from gelkit._report.path_report import PathReport
from gelkit._report.report import STARS, TestResult, tests_table
from gelkit._report.result import pytree, static, transient
from gelkit._report.summary import Block, Heading, Notes, Summary, Table
from gelkit._solvers.status import Status
from gelkit._stability import bootstrap, dating, reliability, trending
from gelkit._stability.anchors import Scanned
from gelkit._stability.break_scan import Scan
from gelkit._stability.fragility import search
from gelkit._stability.influence import influence
from gelkit._stability.outcome import Statistic
from gelkit._stability.splits import Splits
from gelkit._stability.verdict import Test, Verdict
from gelkit._sums.batching import one_blas_thread

if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure

REMEDY = (
    "Try a larger trim, bounds that keep the search in a sensible region, or weak_id_scan if the parameters are "
    "weakly identified."
)
_UNCHECKED = (
    "This scan has left its model behind, so the date interval takes it on trust that no regressor trends. "
    "To check that, scan outside JAX's transformations."
)
_MISSES = "The interval is built around Wald's peak, and misses the verdict's: trust neither date."
_APPROXIMATE = "Peaks are exact, and other dates within 0.001 (1 + the statistic); exact=True fits them all. "


@pytree
class BreakScan(PathReport):
    """Estimates on both sides of each split, and the tests for one break.

    Attributes:
        fit: The full-sample fit.
        before, after: (S, p) estimates, flat.
        se_before, se_after: (S, p) their standard errors.
        lam_before, lam_after: (S, q) multipliers.
        status: (S,) codes of `Status`. A failed split holds NaN.
        exact: Whether every split was fitted. If not, statistics away from the peaks are within 1e-3 (1 + their value).
    """

    _TITLES: ClassVar = {"wald": "Wald", "lm": "LM", "lr": "LR", "o": "O", "o_gel": "O-GEL", "lm_o": "LM^O"}

    fit: Fit
    before: Array
    after: Array
    se_before: Array
    se_after: Array
    lam_before: Array
    lam_after: Array
    status: Array
    _paths: dict[str, Array]
    _share: Array
    _resampled: dict[str, Array] | None  # (reps, 3) for each test
    _recipe: tuple[Array, Array] | None  # the bootstrap's seed and block
    _statistics: tuple[Statistic, ...] = static()
    _splits: Splits = static()
    _changing: tuple[int, ...] = static()
    exact: bool = static()
    _null: str = static()
    _labels: Labels = static()
    _source: Scan | None = transient()

    @classmethod
    def _of_scan(cls, found: Scanned, full: FullSample, **fields: Any) -> Self:
        (before, after), (se_before, se_after), (lam_before, lam_after) = ((x[:, 0], x[:, 1]) for x in found[:3])
        sides = before, after, se_before, se_after, lam_before, lam_after
        return cls(report_fit(full), *sides, found.status, found.paths, found.share, **fields)

    def path_frame(self) -> "pandas.DataFrame":
        """One row for each split: its status, its statistics and the estimates on both sides."""
        import pandas

        self._require_single()
        columns = {"split": self.splits, "status": [str(Status(code)) for code in self.status]}
        columns |= {name: self._paths[name] for name in self.names}
        for k, name in enumerate(self.fit.names):
            columns |= {f"{name} before": self.before[:, k], f"{name} after": self.after[:, k]}
        return pandas.DataFrame(columns, index=pandas.Index(self.dates, name="date"))

    @float64
    def verdict(self, *, seed: int = 0, reps: int | None = None) -> TestResult:
        """Did the parameters change? One test, whose p-value holds its level on this model and sample.

        It is exp-LM on the full-sample scores, compared with draws that flip their signs. Its `null` says how.

        Args:
            seed: For the draws.
            reps: Their number. By default up to 1,999, and fewer once a rejection is out of the question.
        """
        self._require_single()
        seed, reps = whole_number("seed", seed), None if reps is None else whole_number("reps", reps, 19)
        found = self._verdict if (seed, reps) == (0, None) else self._judge(seed, reps)
        return verdicts.as_test(found, self.splits, self._paths["wald"], len(self._changing), self._labels)

    def _judge(self, seed: int, reps: int | None) -> Verdict:
        full = self._scan("The verdict").full
        with one_blas_thread:
            return Test.of(full, self._changing, self.splits).run(seed, reps)

    @functools.cached_property
    @in_float64
    def _verdict(self) -> Verdict:
        return self._judge(0, None)

    def _scan(self, what: str) -> Scan:
        return self._kept(self._source, what)

    @property
    def _has_model(self) -> bool:
        return self._source is not None

    @property
    def _has_verdict(self) -> bool:
        return self._has_model or "_verdict" in self.__dict__

    @functools.cached_property
    @in_float64
    def _false_alarms(self) -> dict[str, float]:
        """The asymptotic tests that reject too many draws with no break, with the share that they reject.

        It is NaN for one whose only fault is to reject firmly where the verdict finds nothing.
        """
        if self._null == "bootstrap" or not self._has_model:
            return {}
        rates = self._rejection_rates()
        doubted = [
            name for name in self._of("bridge") if self.test(name).pvalue <= 0.01 and self.verdict().pvalue > 0.1
        ]
        too_often = {name: rates[name] for name in self._of("bridge") if rates.get(name, 0) >= reliability.TOO_OFTEN}
        return dict.fromkeys(doubted, np.nan) | too_often

    def _rejection_rates(self) -> dict[str, float]:
        critical, is_dependent = self._limit("wald", "sup").isf(0.05), self._verdict.order > 0
        found_break = self._verdict.splits[1] if self.verdict().pvalue <= 0.1 else None
        scan = self._scan("Marking tests")
        return reliability.rejection_rates(scan, self.splits, critical, is_dependent, found_break)

    @float64
    def fragility(self, level: float = 0.05, *, most: int | None = None) -> Fragility:
        """The few rows on which a rejection rests: without them neither the verdict nor sup-Wald rejects at `level`.

        Rows are ranked by their influence, and every answer is confirmed by a new scan without them.

        Args:
            most: How many rows may be dropped; by default 5% of them, and at least 5.
        """
        self._require_single()
        most = max(self.fit.nobs // 20, 5) if most is None else whole_number("most", most, 1)
        scan, level = self._scan("fragility"), probability("level", level)
        found = search(scan, self._splits, self._null, self._paths["wald"], self._verdict, level, most)
        return Fragility(*found, level=level, _labels=self._labels)

    @float64
    def date_interval(self, level: float = 0.95) -> np.ndarray:
        """The first and last split of an interval for the break at Wald's peak. It needs a clear break."""
        self._require_single()
        limits, clipped = self._date_interval(probability("level", level))
        if clipped:
            warn(dating.CLIPPED)
        if not self._has_model and "_dating" not in self.__dict__:
            warn(_UNCHECKED)
        if self._misses_the_verdict(*limits):
            warn(_MISSES)
        return limits

    def _misses_the_verdict(self, first: int, last: int) -> bool:
        """At a faint break, such as a kink, no peak dates it, and the interval does not rest on one."""
        if not self._has_verdict or self._dating.misfit is not None:
            return False
        test = self.verdict()
        return bool(test.pvalue <= 0.05 and test.split not in range(first, last + 1))

    def _date_interval(self, level: float) -> tuple[np.ndarray, bool]:
        return dating.interval(self._dating if self._has_model else self._at_peak, self._splits.rows, level)

    @property
    def _at_peak(self) -> dating.Evidence:
        """What is known without the model: all, if the scan had it when it was pickled."""
        evidence = self.__dict__.get("_dating")
        return evidence or dating.at_wald_peak(self._paths["wald"], self._share, self.splits, 0, self.fit.nobs)

    @functools.cached_property
    @in_float64
    def _dating(self) -> dating.Evidence:
        full, theta = self._kept(self._source, "date_interval").full, np.stack([self.before, self.after], axis=1)
        peak = int(np.nanargmax(self._paths["wald"]))
        return self._at_peak._replace(misfit=trending.misfit(full, theta, self.splits, peak, 0, self.fit.nobs))

    def __getstate__(self) -> dict[str, Any]:
        known = self._has_model and self._is_single() and not np.isnan(self._paths["wald"]).all()
        lazy = ("_dating", "_verdict", "_false_alarms") if known else ()
        return super().__getstate__() | {name: getattr(self, name) for name in lazy}

    def _draws(self, name: str, functional: Functional | None) -> Empirical | None:
        if self._resampled is None or self._recipe is None or functional is None:
            return None
        if isinstance(functional, str):
            return Empirical(self._resampled[name][..., STANDARD.index(functional)], counts_sample=True)
        scan, reps = self._kept(self._source, "The bootstrap of Exp(c)"), len(self._resampled[name])
        return Empirical(bootstrap.draws(scan, self._splits, (functional,), reps, *self._recipe)[name][:, 0], True)

    @float64
    def influence(self, name: str = "wald", functional: Functional = "sup") -> np.ndarray:
        """(T,) the derivative of a statistic in each row's weight. Without the row it would be lower by about this."""
        self._require_single()
        test = self.test(name, functional)
        if not np.isfinite(test.statistic):
            raise InputError(f"{functional}-{name} is {test.statistic}, so it has no derivative. Try another test.")
        return influence(self._scan("influence"), self.splits, self._paths[test.name], test.name, functional)

    def plot_influence(self, name: str = "wald", functional: Functional = "sup", *, ax: Any = None) -> "Figure":
        """Draw `influence`, with the most influential rows in the title."""
        from gelkit._report.drawing import draw

        effect, test = self.influence(name, functional), self.test(name, functional)
        largest = ", ".join(self._labels.text(row) for row in np.argsort(-np.abs(effect))[:3])
        title = (
            f"Each row's effect on {functional}-{self._TITLES[test.name]} = {test.statistic:.1f}; largest: {largest}"
        )
        curves = [Curve("rise in the statistic for a unit of weight", effect, bars=True)]
        return draw(
            [Panel(title, self._labels, np.arange(len(effect)), curves, marks=[test.split - 1] if test.split else [])],
            ax,
        )

    def _why_absent(self, name: str) -> str:
        if name not in self._TITLES:
            return ""
        if self.fit._method.name == "onestep":
            return "One-step GMM offers Wald alone, since the others need the efficient weight."
        if self.fit.df == 0:
            return "The O tests need more moments than parameters."
        if len(self._changing) < len(self.fit.names):
            return "The O tests need every parameter to change: leave out `changing`."
        return "It needs a GEL method, such as 'et'."

    def _of(self, process: str) -> list[str]:
        return [one.name for one in self._statistics if one.process == process]

    def _display(self) -> Summary:
        p, q, rows = len(self.fit.names), len(self._labels.moments), self.fit.nobs
        is_quick = "_verdict" in self.__dict__ or (min(rows, 1000) * p * p < 2e5 and rows * p * q < 2e7)
        with np.errstate(all="ignore"):
            return self._summary(with_verdict=is_quick)

    def _lead(self, with_verdict: bool) -> list[Block]:
        """The verdict, and a date if it finds a break."""
        if not (with_verdict and self._has_verdict):
            return [verdicts.TOO_SLOW if self._has_verdict else verdicts.ABSENT]
        test = self.verdict()
        blocks: list[Block] = [verdicts.finding(test, self._labels, is_searched=len(self._splits) > 1)]
        if len(self._splits) > 2 and test.pvalue <= 0.05:
            (first, last), clipped = self._date_interval(0.95)
            blocks.append(
                f"If there is one break, a 95% interval for the old regime's last period is "
                f"{self._labels.span(first - 1, last - 1)}{', cut off at the end of the sample' * clipped}."
                + f" {_MISSES}"
                * self._misses_the_verdict(first, last)
            )
        return blocks

    def _summary(self, with_verdict: bool = True) -> Summary:
        title = Heading(f"Break scan by {self.fit._method.title}")
        if not self.ok.any():
            return self._nothing_left(title, REMEDY)
        unreliable = self._false_alarms if with_verdict and self._has_verdict else {}
        tests = self._tests(self._of("bridge"))
        blocks: list[Block] = [
            Heading(self._question(self._changing)),
            *self._lead(with_verdict),
            f"The classical tests of constant parameters (df {len(self._changing)}). {self._pvalues()} {STARS}",
            tests_table(tests, self._TITLES, self._null == "bootstrap", unreliable),
            verdicts.warning({self._TITLES[name]: rate for name, rate in unreliable.items()}),
        ]
        blocks.append(self._estimates())
        if self._of("overid"):
            question = "Does the model fail on either side of some date, even with its own parameters there?"
            blocks += self._section(question, self._of("overid"), "valid moments on both sides")
        return Summary(
            title,
            f"{self.fit._setting()} {self._dates_searched()} {'' if self.exact else _APPROXIMATE}".strip(),
            *blocks,
            self.fit._overidentification() if self.fit.df else "",
            Notes(self._notes()),
        )

    def _estimates(self) -> Table:
        i = int(np.nanargmax(self._paths["wald"]))
        split = self.splits[i]
        columns = [
            (self.fit._theta, self.fit._se),
            (self.before[i], self.se_before[i]),
            (self.after[i], self.se_after[i]),
        ]
        return Table(
            ["estimate (std. error)", "full sample", self._labels.span(0, split - 1), self._labels.span(split, -1)],
            [
                [name, *(f"{wording.number(theta[k])} ({wording.number(se[k], 3)})" for theta, se in columns)]
                for k, name in enumerate(self.fit.names)
            ],
        )

    def _notes(self) -> list[str]:
        notes = self.fit._notes() + self._split_notes(REMEDY)
        if (self.status == Status.OUTSIDE_HULL).any():
            notes.append(
                "Outside the hull, no reweighting of one side's rows fits the moments. A break can cause that, so the "
                "tests lose power without those splits. 'twostep' has an estimate there."
            )
        if self._resampled is not None and self._recipe is not None:
            draws = self._resampled["wald"][:, 0]
            notes.append(
                f"The bootstrap has {wording.count(len(draws), 'draw')}, in blocks of "
                f"{wording.count(int(self._recipe[1]), 'row')}; {np.isnan(draws).sum()} failed."
            )
        if infinite := int(np.isinf(self._paths.get("lr", 0.0)).sum()):
            notes.append(
                f"LR is infinite at {wording.count(infinite, 'split')}: no reweighting of one side's rows fits the "
                "full-sample estimate. That counts as a rejection."
            )
        if self._of("overid") and np.median([test.pvalue for test in self._tests(self._of("overid"))]) <= 0.05:
            notes.append("Most O tests reject, so the moments fail somewhere, and the estimates may mean little there.")
        shortest = min(self.splits[0], self.fit.nobs - self.splits[-1]) / (2 * self.fit._half_width + 1)
        if shortest < 10 * len(self._labels.moments) and self._null != "bootstrap" and not self._labels.units:
            notes.append(
                f"The shortest side has the equivalent of {shortest:.0f} independent rows for "
                f"{wording.count(len(self._labels.moments), 'moment')}. Asymptotic p-values are often too small then."
            )
        return notes

    def _panels(self, names: tuple[str, ...], everything: bool) -> list[Panel]:
        titles = {"bridge": "Tests of constant parameters", "overid": "Tests of valid moments on both sides"}
        chosen = {title: [name for name in self._of(process) if name in names] for process, title in titles.items()}
        panels = [self._path_panel(title, shown) for title, shown in chosen.items() if shown]
        if self._has_verdict and chosen[titles["bridge"]]:
            test = self.verdict()
            curves = [
                dataclasses.replace(curve, label=f"{curve.label} (unreliable here)")
                if name in self._false_alarms
                else curve
                for name, curve in zip(chosen[titles["bridge"]], panels[0].curves, strict=True)
            ]
            marks = [test.split - 1] if test.split and test.pvalue <= 0.05 else []
            panels[0] = dataclasses.replace(panels[0], title=verdicts.headline(test), curves=curves, marks=marks)
        for k, name in enumerate(self.fit.names if everything else ()):
            curves = [
                Curve("before the date, with 95% band", self.before[:, k], 1.96 * self.se_before[:, k]),
                Curve("after the date", self.after[:, k], 1.96 * self.se_after[:, k]),
            ]
            levels = [Level("full sample", self.fit._theta[k])]
            panels.append(Panel(name, self._labels, self.splits - 1, curves, levels, panels[0].marks, minor=True))
        return panels
