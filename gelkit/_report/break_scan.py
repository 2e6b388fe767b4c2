"""The report of a break scan."""

from typing import TYPE_CHECKING, ClassVar

import numpy as np

from gelkit._arrays import Array
from gelkit._model.labels import Labels
from gelkit._report import wording
from gelkit._report.fit import Fit
from gelkit._report.panels import Curve, Level, Panel
from gelkit._report.path_report import PathReport
from gelkit._report.report import STARS
from gelkit._report.result import pytree, static
from gelkit._report.summary import Heading, Notes, Summary, Table
from gelkit._solvers.status import Status
from gelkit._stability.outcome import Statistic
from gelkit._stability.splits import Splits

if TYPE_CHECKING:
    import pandas

REMEDY = "Try a larger trim, or weak_id_scan if the parameters are weakly identified."


@pytree
class BreakScan(PathReport):
    """Estimates on both sides of each split, and the tests for one break.

    Attributes:
        fit: The full-sample fit.
        before, after: (S, p) estimates, flat.
        se_before, se_after: (S, p) their standard errors.
        lam_before, lam_after: (S, q) multipliers.
        status: (S,) codes of `Status`. A failed split holds NaN.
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
    _statistics: tuple[Statistic, ...] = static()
    _splits: Splits = static()
    _changing: tuple[int, ...] = static()
    _null: str = static()
    _labels: Labels = static()

    def path_frame(self) -> "pandas.DataFrame":
        """One row for each split: its status, its statistics and the estimates on both sides."""
        import pandas

        self._require_single()
        columns = {"split": self.splits, "status": [str(Status(code)) for code in self.status]}
        columns |= {name: self._paths[name] for name in self.names}
        for k, name in enumerate(self.fit.names):
            columns |= {f"{name} before": self.before[:, k], f"{name} after": self.after[:, k]}
        return pandas.DataFrame(columns, index=pandas.Index(self.dates, name="date"))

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

    def _summary(self) -> Summary:
        title = Heading(f"Break scan by {self.fit._method.title}")
        if not self.ok.any():
            return self._nothing_left(title, REMEDY)
        blocks = self._section(self._question(self._changing), self._of("bridge"), "constant parameters")
        blocks.append(self._estimates())
        if self._of("overid"):
            question = "Does the model fail on either side of some date, even with its own parameters there?"
            blocks += self._section(question, self._of("overid"), "valid moments on both sides")
        return Summary(
            title,
            f"{self.fit._setting()} {self._search()} {STARS}",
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
        if "lr" in self._paths:
            if infinite := int(np.isinf(self._paths["lr"]).sum()):
                notes.append(
                    f"LR is infinite at {wording.count(infinite, 'split')}: no reweighting of one side's rows fits the "
                    "full-sample estimate. That counts as a rejection."
                )
            wald, lr = self.test("wald"), self.test("lr")
            if wald.pvalue <= 0.05 and lr.pvalue > 0.10:
                notes.append("Wald rejects and LR does not. Wald is the less reliable of the two in short samples.")
        if self._of("overid") and np.median([test.pvalue for test in self._tests(self._of("overid"))]) <= 0.05:
            notes.append("Most O tests reject, so the moments fail somewhere, and the estimates may mean little there.")
        shortest = min(self.splits[0], self.fit.nobs - self.splits[-1]) / (2 * self.fit._half_width + 1)
        if shortest < 10 * len(self._labels.moments) and self._null != "bootstrap":
            notes.append(
                f"The shortest side has the equivalent of {shortest:.0f} independent rows for "
                f"{wording.count(len(self._labels.moments), 'moment')}. Asymptotic p-values are often too small then."
            )
        return notes

    def _panels(self, names: tuple[str, ...], everything: bool) -> list[Panel]:
        titles = {"bridge": "Tests of constant parameters", "overid": "Tests of valid moments on both sides"}
        chosen = {title: [name for name in self._of(process) if name in names] for process, title in titles.items()}
        panels = [self._path_panel(title, shown) for title, shown in chosen.items() if shown]
        for k, name in enumerate(self.fit.names if everything else ()):
            curves = [
                Curve("before the date, with 95% band", self.before[:, k], 1.96 * self.se_before[:, k]),
                Curve("after the date", self.after[:, k], 1.96 * self.se_after[:, k]),
            ]
            levels = [Level("full sample", self.fit._theta[k])]
            panels.append(Panel(name, self._labels, self.splits - 1, curves, levels, panels[0].marks, minor=True))
        return panels
