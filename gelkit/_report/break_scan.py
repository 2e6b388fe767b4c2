"""The report of a break scan."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Container, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Literal, Self

import numpy as np

from gelkit._arrays import Array, namespace
from gelkit._calibration.break_date import Dates
from gelkit._errors import ConvergenceError, InputError, probability, warn, whole_number
from gelkit._estimation.full_sample import FullSample
from gelkit._model.labels import Labels
from gelkit._nulls.empirical import Empirical
from gelkit._nulls.functionals import STANDARD, Functional
from gelkit._precision import float64, in_float64
from gelkit._report import verdicts, wording
from gelkit._report.change import Change
from gelkit._report.fit import Fit, report_fit
from gelkit._report.fragility import Fragility
from gelkit._report.panels import Curve, Level, Panel
from gelkit._report.path_report import PathReport
from gelkit._report.report import STARS, TestResult
from gelkit._report.result import pytree, static, transient
from gelkit._report.summary import Heading, Notes, Summary, Table
from gelkit._report.verdicts import Decisions, Judged
from gelkit._solvers.status import Status, usable
from gelkit._stability import bootstrap, dating, reliability
from gelkit._stability.anchors import Scanned
from gelkit._stability.break_scan import Scan
from gelkit._stability.fragility import search
from gelkit._stability.influence import influence
from gelkit._stability.outcome import Statistic
from gelkit._stability.sides import Pair
from gelkit._stability.splits import Splits
from gelkit._sums.batching import one_blas_thread

if TYPE_CHECKING:
    import pandas
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

REMEDY = (
    "Try a larger trim, bounds that keep the search in a sensible region, or weak_id_scan if the parameters are "
    "weakly identified."
)
_UNCALIBRATED = (
    "This scan has left its model behind, so the date interval is the asymptotic one around Wald's peak, and may be "
    "too short. For the calibrated one, scan outside JAX's transformations."
)
_AT_THE_TRIM = " The date is at the end of those scanned, so the break may lie beyond it: try a smaller trim."
_APPROXIMATIONS = {
    "series": "Peaks are exact, and other dates within 0.001 (1 + the statistic); exact=True fits them all. ",
    "outlines": "The bootstrap's draws are fitted only where their peaks may be; exact=True fits them at every date. ",
}
_WITHOUT_WILD_ROWS = (
    "This date and these estimates give them full weight. To leave them out, build the model with weights of zero."
)


@pytree
class BreakScan(Judged, PathReport):
    """Estimates on both sides of each split, and the tests for one break.

    Attributes:
        fit: The full-sample fit.
        before, after: (S, p) estimates, flat.
        se_before, se_after: (S, p) their standard errors.
        lam_before, lam_after: (S, q) multipliers.
        status: (S,) codes of `Status`. A failed split holds NaN.
        approximations: "series" if statistics away from the peaks are only within 1e-3 (1 + their value); "outlines"
            if the bootstrap's draws were fitted only where their peaks may be.

    Examples:
        >>> nile = gk.Model.from_formula("volume ~ 1", gk.datasets.load("nile"))
        >>> scan = gk.break_scan(nile, "twostep")
        >>> print(scan.verdict().date, scan.change().estimate.round(), scan.before.shape)
        1898 [-248.] (71, 1)
    """

    _TITLES: ClassVar = {"wald": "Wald", "lm": "LM", "lr": "LR", "o": "O", "o_gel": "O-GEL", "lm_o": "LM^O"}

    fit: Fit
    before: np.ndarray
    after: np.ndarray
    se_before: np.ndarray
    se_after: np.ndarray
    lam_before: np.ndarray
    lam_after: np.ndarray
    status: np.ndarray
    _paths: dict[str, Array]
    _share: Array
    _resampled: dict[str, Array] | None  # (reps, 3) for each test
    _recipe: tuple[Array, Array] | None  # the bootstrap's seed and block
    _statistics: tuple[Statistic, ...] = static()
    _splits: Splits = static()
    _changing: tuple[int, ...] = static()
    approximations: tuple[str, ...] = static()
    _null: str = static()
    _labels: Labels = static()
    _source: Scan | None = transient()
    _decisions: Decisions | None = transient()
    _free: np.ndarray | None = transient()  # the parameters that those two have, if others are fixed

    @classmethod
    def _of_scan(cls, found: Scanned, full: FullSample, **fields: Any) -> Self:
        (before, after), (se_before, se_after), (lam_before, lam_after) = ((x[:, 0], x[:, 1]) for x in found[:3])
        sides = before, after, se_before, se_after, lam_before, lam_after
        return cls(report_fit(full), *sides, found.status, found.paths, found.share, **fields)

    def path_frame(self) -> pandas.DataFrame:
        """One row for each split: its status, its statistics and the estimates on both sides."""
        import pandas

        self._require_single()
        columns = {"split": self.splits, "status": [str(Status(code)) for code in self.status]}
        columns |= {name: self._paths[name] for name in self.names}
        for k, name in enumerate(self.fit.names):
            columns |= {f"{name} before": self.before[:, k], f"{name} after": self.after[:, k]}
        return pandas.DataFrame(columns, index=pandas.Index(self.dates, name="date"))

    @property
    def exact(self) -> bool:
        """Whether no approximation was used."""
        return not self.approximations

    @property
    def _is_searched(self) -> bool:
        return len(self._splits) > 1

    def _scan(self, what: str) -> Scan:
        return self._kept(self._source, what)

    @functools.cached_property
    @in_float64
    def _false_alarms(self) -> dict[str, float]:
        """The asymptotic tests that reject too many draws with no break, with the share that they reject.

        It is NaN for one whose only fault is to reject firmly where the verdict finds nothing.
        """
        if self._null == "bootstrap" or self._decisions is None or self._why_no_verdict:
            return {}
        rates = self._rejection_rates()
        doubted = [
            name for name in self._of("bridge") if self.test(name).pvalue <= 0.01 and self.verdict().pvalue > 0.1
        ]
        too_often = {name: rates[name] for name in self._of("bridge") if rates.get(name, 0) >= reliability.TOO_OFTEN}
        return dict.fromkeys(doubted, np.nan) | too_often

    def _rejection_rates(self) -> dict[str, float]:
        critical, is_dependent = self._limit("wald", "sup").isf(0.05), self._verdict.is_dependent
        found_break = self._verdict.split if self.verdict().pvalue <= 0.1 else None
        scan = self._scan("Marking tests")
        return reliability.rejection_rates(scan, self.splits, critical, is_dependent, found_break)

    @float64
    def fragility(self, level: float = 0.05, *, most: int | None = None) -> Fragility:
        """The few rows on which a rejection rests: without them neither the verdict nor sup-Wald rejects at `level`.

        Rows are ranked by their influence, and every answer is confirmed by a new scan without them.

        Args:
            level: Of both tests.
            most: How many rows may be dropped; by default 5% of them, and at least 5.

        Returns:
            A `Fragility`, with the rows and their dates.
        """
        self._require_single()
        most = max(self.fit.nobs // 20, 5) if most is None else whole_number("most", most, 1)
        scan, level = self._scan("fragility"), probability("level", level)
        found = search(scan, self._splits, self._null, self._paths["wald"], self._verdict, level, most)
        return Fragility(*found, level=level, _labels=self._labels)

    @float64
    def date_interval(self, level: float = 0.95) -> np.ndarray:
        """A confidence interval for the date of one break, at this `level`.

        Returns:
            (2,) its first and last split, each a number of rows before the break. It holds the verdict's `split`.
        """
        self._require_single()
        if self._decisions is not None and self._decisions.refusal:
            raise InputError(self._decisions.refusal)
        limits, clipped = self._date_interval(probability("level", level))
        if clipped:
            warn(dating.CLIPPED)
        if self._decisions is None and "_dating" not in self.__dict__:
            warn(_UNCALIBRATED)
        return limits

    def _date_interval(self, level: float) -> tuple[np.ndarray, bool]:
        rows = self._splits.rows
        if self._decisions is None and "_dating" not in self.__dict__:
            return dating.at_wald_peak(self._paths["wald"], self._share, self.splits, 0, rows).interval(rows, level)
        return self._dating.interval(rows, level)

    @functools.cached_property
    @in_float64
    def _dating(self) -> Dates | dating.Evidence:
        """A result that was saved in format 1 holds the second."""
        with one_blas_thread:
            return self._kept(self._decisions, "date_interval").dates(self._verdict)

    @float64
    def change(self) -> Change:
        """What changed at the verdict's date and by how much, with intervals that allow for how it was found."""
        self._require_single()
        if self._decisions is not None and self._decisions.refusal:
            raise InputError(self._decisions.refusal)
        if self._change is None:
            raise ConvergenceError(
                f"There is no estimate on one side of the date, {self._labels.boundary(self._verdict.split)}. Choose a "
                "date with at= or date=, among those that path_frame() shows as converged; or try 'twostep'."
            )
        return self._change

    @functools.cached_property
    @in_float64
    @one_blas_thread
    def _change(self) -> Change | None:
        decisions = self._kept(self._decisions, "change")
        place, verdict = self._verdict_place, self._verdict
        free = np.arange(len(self.fit.names)) if self._free is None else self._free
        if not self.ok[place]:
            return None
        pair, fields = self._sides(verdict.split, np.array([self.before[place], self.after[place]])[:, free])
        if not usable(pair.status):
            return None
        return Change._of(
            pair.among(self.fit._theta, free),
            self._changing,
            self._labels,
            split=verdict.split,
            _selection=decisions.selection(verdict) if self._is_searched else None,
            _verdict_pvalue=verdict.pvalue,
            _splits=self._splits,
            _cautions=tuple(f"{note} {_WITHOUT_WILD_ROWS}" for note in self._wild_notes()),
            **fields,
        )

    def _sides(self, split: int, theta: np.ndarray) -> tuple[Pair, dict[str, Any]]:
        """With those fields of a `Change` that differ for a panel."""
        pair, model = self._scan("change").pair(split, theta), self._kept(self.fit._source, "change").problem.model
        is_plain = model.regression is not None and not model.is_weighted and self._free is None
        response = pair.fitted(model.regression) if is_plain else None
        return pair, {"_response": response, "_clusters": 0, "_is_over_time": True}

    @property
    def _found_change(self) -> Change | None:
        """For a summary or a plot of a rejection."""
        return self._change if self._can_give("_change") and self._verdict.pvalue <= 0.05 else None

    def _with_fixed(self, fit: Fit, free: np.ndarray) -> Self:
        """For a scan of the `free` parameters of the model that has this fit."""

        def among(values: Array, others: Array) -> Array:
            placing = np.eye(len(fit.names))[free]
            return namespace(values, others).where(placing.any(axis=0), values[:, placing.argmax(axis=0)], others)

        return dataclasses.replace(
            self,
            fit=fit,
            before=among(self.before, fit._theta),
            after=among(self.after, fit._theta),
            se_before=among(self.se_before, 0.0),
            se_after=among(self.se_after, 0.0),
            _changing=tuple(free[list(self._changing)].tolist()),
            _labels=dataclasses.replace(self._labels, parameters=fit._form),
            _free=free,
        )

    @property
    def _saved_with_it(self) -> tuple[str, ...]:
        return (*super()._saved_with_it, "_dating", "_false_alarms", "_change") if self.ok.any() else ()

    def _draws(self, name: str, functional: Functional | None) -> Empirical | None:
        if self._resampled is None or self._recipe is None or functional is None:
            return None
        if isinstance(functional, str):
            return Empirical(self._resampled[name][..., STANDARD.index(functional)], counts_sample=True)
        scan, reps = self._kept(self._source, "The bootstrap of Exp(c)"), len(self._resampled[name])
        return Empirical(bootstrap.draws(scan, self._splits, (functional,), reps, *self._recipe)[name][:, 0], True)

    @float64
    def influence(
        self, name: Literal["wald", "lm", "lr", "o", "o_gel", "lm_o"] = "wald", functional: Functional = "sup"
    ) -> np.ndarray:
        """(T,) the derivative of a statistic in each row's weight. Without the row it would be lower by about this."""
        self._require_single()
        test = self.test(name, functional)
        if not np.isfinite(test.statistic):
            raise InputError(f"{functional}-{name} is {test.statistic}, so it has no derivative. Try another test.")
        return influence(self._scan("influence"), self.splits, self._paths[test.name], test.name, functional)

    def plot_influence(
        self,
        name: Literal["wald", "lm", "lr", "o", "o_gel", "lm_o"] = "wald",
        functional: Functional = "sup",
        *,
        ax: Axes | Sequence[Axes] | None = None,
    ) -> Figure:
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

    def _summary_with(self, instead: str) -> Summary:
        title = Heading(f"Break scan by {self.fit._method.title}")
        if not self.ok.any():
            return self._nothing_left(title, REMEDY)
        unreliable = {} if instead else self._false_alarms
        classical = f"{self._pvalues()} {STARS}"
        if self._of("overid"):
            classical += " The O tests ask whether the moments fail on either side, even with its own parameters."
        return Summary(
            Heading(self._question(self._changing)),
            instead or self._finding(self._interval_in_words(), self._moves_in_words()),
            self._estimates(np.nanargmax(self._paths["wald"]) if instead else self._verdict_place),
            title,
            f"{self.fit._setting()} {self._dates_searched()} "
            f"{''.join(_APPROXIMATIONS[name] for name in self.approximations)}{classical}",
            self._classical_table(unreliable),
            verdicts.warning({self._TITLES[name]: rate for name, rate in unreliable.items()}),
            self.fit._overidentification() if self.fit.df else "",
            Notes(self._notes() + ([] if instead else self._wild_notes())),
        )

    @property
    def _verdict_place(self) -> np.intp:
        return np.searchsorted(self.splits, self._verdict.split)

    @property
    def _is_dated(self) -> bool:
        """Whether there is an interval to show."""
        return not self._why_no_verdict and len(self._splits) > 2 and self._verdict.pvalue <= 0.05

    def _interval_in_words(self) -> str:
        if not self._is_dated:
            return ""
        (first, last), clipped = self._date_interval(0.95)
        span = self._labels.span(first - 1, last - 1) + ", cut off at the end of the sample" * clipped
        is_at_trim = self._verdict.split in self.splits[[0, -1]]
        return f"A 95% interval for the old regime's last period is {span}." + _AT_THE_TRIM * is_at_trim

    def _moves_in_words(self) -> str:
        if (change := self._found_change) is None:
            return ""
        return change._finding() + " The errors below ignore the search; change() allows for it." * self._is_searched

    def _estimates(self, i: np.intp) -> Table:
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

    def _classical_table(self, unreliable: Container[str]) -> Table:
        """One row for each path, with its functionals side by side."""

        def cell(test: TestResult) -> str:
            mark = "(!)" if test.name in unreliable else wording.stars(test.pvalue)
            return f"{wording.statistic(test.statistic)} ({test._printed_pvalue}) {mark}"

        rows = []
        for name in self.names:
            tests = self._tests([name])
            peak = [self._labels.text(split - 1) if (split := tests[0].split) else ""] * self._is_searched
            rows.append([self._TITLES[name], str(tests[0].df), *map(cell, tests), *peak])
        columns = [f"{one} (p-value)    " for one in (STANDARD if self._is_searched else ["statistic"])]
        return Table(["", "df", *columns, *["peak"] * self._is_searched], rows)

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
        """The verdict and the estimates; or the classical paths that were named."""
        spans = [tuple(self._date_interval(0.95)[0] - 1)] if everything and self._is_dated else []
        panels = (self._verdict_panels(spans) if everything else []) or self._classical_panels(names)
        for k in self._changing if everything else ():
            curves = [
                Curve("before the date, with 95% band", self.before[:, k], 1.96 * self.se_before[:, k]),
                Curve("after the date", self.after[:, k], 1.96 * self.se_after[:, k]),
            ]
            name, levels = self.fit.names[k], [Level("full sample", self.fit._theta[k])]
            panels.append(Panel(name, self._labels, self.splits - 1, curves, levels, panels[0].marks, minor=True))
        if everything and not self._why_no_verdict and (change := self._found_change) is not None:
            panels.append(change._leading_panel())
        return panels

    def _classical_panels(self, names: tuple[str, ...]) -> list[Panel]:
        titles = {"bridge": "Tests of constant parameters", "overid": "Tests of valid moments on both sides"}
        panels = []
        for process, title in titles.items():
            if not (shown := [name for name in self._of(process) if name in names]):
                continue
            panel = self._path_panel(title, shown)
            if process == "bridge" and not self._why_no_verdict:
                curves = [
                    dataclasses.replace(curve, label=curve.label + " (unreliable here)" * (name in self._false_alarms))
                    for name, curve in zip(shown, panel.curves, strict=True)
                ]
                marks = [self._verdict.split - 1] if self._verdict.pvalue <= 0.05 else []
                panel = dataclasses.replace(panel, curves=curves, marks=marks)
            panels.append(panel)
        return panels
