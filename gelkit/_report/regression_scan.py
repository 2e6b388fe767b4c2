"""The report of a regression scan."""

from __future__ import annotations

from typing import ClassVar

import numpy as np

from gelkit._arrays import Array
from gelkit._model.labels import Labels
from gelkit._nulls.distribution import WHOLE, NullDistribution
from gelkit._nulls.empirical import Empirical
from gelkit._nulls.functionals import STANDARD, Functional
from gelkit._report import wording
from gelkit._report.panels import Curve, Level, Panel
from gelkit._report.path_report import PathReport
from gelkit._report.report import STARS, TestResult
from gelkit._report.result import pytree, static
from gelkit._report.summary import Heading, Notes, Summary, Table
from gelkit._stability.outcome import Statistic
from gelkit._stability.regression_scan import Design, bootstrap
from gelkit._stability.splits import Splits

REMEDY = "A regressor is probably constant on one side. Try a larger trim, or leave it out of `changing`."


@pytree
class RegressionScan(PathReport):
    """The F path of a linear regression, and Nyblom's L.

    Attributes:
        theta: (p,) the full-sample coefficients.
        before, after: (S, p) the coefficients on each side of each split.
        status: (S,) codes of `Status`.

    Examples:
        >>> nile = gk.Model.from_formula("volume ~ 1", gk.datasets.load("nile"))
        >>> scan = gk.regression_scan(nile, bootstrap=None)
        >>> peak = scan.path("f").argmax()
        >>> print(scan.dates[peak], scan.before[peak].round(), scan.after[peak].round())
        1898 [1098.] [850.]
    """

    _TITLES: ClassVar = {"f": "F", "nyblom": "Nyblom's L"}

    theta: np.ndarray
    before: np.ndarray
    after: np.ndarray
    status: np.ndarray
    _paths: dict[str, Array]
    _resampled: Array | None  # (reps, 4)
    _recipe: tuple[Design, Array, Array] | None  # to draw again for another functional
    _correlation: Array  # the p-value of serial correlation in the residuals
    _statistics: tuple[Statistic, ...] = static()
    _splits: Splits = static()
    _changing: tuple[int, ...] = static()
    _bootstrap: str | None = static()
    _null: str = static()
    _labels: Labels = static()

    def _offered(self) -> dict[str, tuple[Functional | None, ...]]:
        return super()._offered() | {"nyblom": (None,)}

    def _test(self, name: str, functional: Functional | None) -> TestResult:
        if name == "f":
            return super()._test(name, functional)
        limit = NullDistribution("nyblom", None, len(self._changing), WHOLE)
        return self._result(name, None, self._paths[name].mean(axis=-1), limit, None, np.zeros((), int))

    def _draws(self, name: str, functional: Functional | None) -> Empirical | None:
        if self._resampled is None or self._recipe is None:
            return None
        if functional is None or isinstance(functional, str):
            return Empirical(self._resampled[..., (*STANDARD, None).index(functional)], counts_sample=True)
        design, scale, seed = self._recipe
        return Empirical(bootstrap(design, scale, (functional,), len(self._resampled), seed)[:, 0], counts_sample=True)

    def _summary(self) -> Summary:
        title = Heading("Regression scan (Hansen, 2000)")
        if not self.ok.any():
            return self._nothing_left(title, REMEDY)
        how = ""
        if self._resampled is not None:
            how = f" The bootstrap is {self._bootstrap}, with fixed regressors and {len(self._resampled):,} draws."
        i = int(np.nanargmax(self._paths["f"]))
        spans = self._labels.span(0, self.splits[i] - 1), self._labels.span(self.splits[i], -1)
        columns = zip(self._labels.parameters.names, self.theta, self.before[i], self.after[i], strict=True)
        return Summary(
            title,
            f"{wording.sample(self._labels, moments=False)} {self._search()}{how} F is not divided by its degrees of "
            f"freedom. Nyblom's L looks for coefficients that drift. {STARS}",
            *self._section(self._question(self._changing), list(self.names), "constant coefficients"),
            Table(["estimate", "full sample", *spans], [[name, *map(wording.number, row)] for name, *row in columns]),
            Notes(self._notes()),
        )

    def _notes(self) -> list[str]:
        notes = [*self._labels.notes, *self._split_notes(REMEDY)]
        if self._correlation < 0.01:
            notes.append(
                "The residuals are serially correlated, which neither F nor its bootstrap allows for. Add lags, or use "
                "break_scan with 'twostep' and cov=gk.HAC(). A break can also look like this."
            )
        if self._bootstrap is None:
            notes.append("Asymptotic p-values need homoskedastic errors and regressors whose distribution is stable.")
        return notes

    def _panels(self, names: tuple[str, ...], everything: bool) -> list[Panel]:
        panels = [self._path_panel("F for a break at each date", ["f"])] if "f" in names else []
        if "nyblom" in names:
            panels.append(mean_panel(self.test("nyblom"), "Nyblom's L", self._paths["nyblom"]))
        for k, name in enumerate(self._labels.parameters.names if everything else ()):
            curves = [Curve("before the date", self.before[:, k]), Curve("after the date", self.after[:, k])]
            levels = [Level("full sample", self.theta[k])]
            panels.append(Panel(name, self._labels, self.splits - 1, curves, levels, panels[0].marks, minor=True))
        return panels


def mean_panel(test: TestResult, title: str, terms: np.ndarray) -> Panel:
    """For a statistic that is the mean of a path over all rows."""
    levels = [Level("5% critical value of the mean", test.critical_values[0.05]), Level("its mean", test.statistic)]
    curves = [Curve("squared sum of scores", terms)]
    return Panel(
        f"{title} is the mean of this path", test._labels, np.arange(len(terms)), curves, levels, from_zero=True
    )
