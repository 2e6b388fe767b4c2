"""The report of the CUSUM tests."""

from __future__ import annotations

from typing import Any, Literal

import numpy as np

from gelkit._arrays import Array, namespace
from gelkit._errors import InputError
from gelkit._nulls import boundaries
from gelkit._nulls.functionals import Functional, reduce_path
from gelkit._report import wording
from gelkit._report.fit import Fit
from gelkit._report.panels import Curve, Level, Panel
from gelkit._report.report import STARS, Report, TestResult, tests_table
from gelkit._report.result import pytree, static
from gelkit._report.summary import Heading, Notes, Summary
from gelkit._stability.cusum import Sums

_TITLES = {"ols": "OLS-CUSUM", "recursive": "Recursive CUSUM"}


@pytree
class Cusum(Report):
    """Cumulative sums. `path(name)` has one value for each row: the largest sum there, over its boundary's shape.

    Attributes:
        fit: The full-sample fit.

    Examples:
        >>> nile = gk.Model.from_formula("volume ~ 1", gk.datasets.load("nile"))
        >>> sums = gk.cusum(nile)
        >>> print(sums.test("ols").date, sums.process("ols").shape)
        1898 (100, 1)
    """

    _sums: Sums
    fit: Fit
    _series: tuple[str, ...] = static()

    def process(self, name: Literal["ols", "recursive"] = "ols") -> np.ndarray:
        """(T, d) the signed sums: of the residuals, or of each parameter's scores."""
        return self._sums.bridge if self._known(name) == "ols" else self._sums.motion

    def _is_batch(self) -> bool:
        return self.fit._is_batch()

    def _offered(self) -> dict[str, tuple[Functional | None, ...]]:
        return dict.fromkeys(_TITLES, ("sup",))

    def _shape(self, name: str) -> Array:
        return 1 + 2 * self._sums.elapsed * (name == "recursive")

    def _path(self, name: Any) -> Array:
        return abs(self.process(name)).max(axis=-1) / self._shape(name)

    def _test(self, name: str, functional: Functional | None) -> TestResult:
        if functional != "sup":
            raise InputError("A CUSUM test is a supremum. For averages of the same sums use score_tests.")
        path, law = (
            self._path(name),
            boundaries.Largest(boundaries.bridge if name == "ols" else boundaries.widening, len(self._series)),
        )
        xp, statistic = namespace(path), reduce_path(path, "sup")
        pvalue, critical = law.sf(statistic), law.isf(np.array(wording.LEVELS))
        split = xp.argmax(xp.nan_to_num(path[..., :-1]), axis=-1) + 1
        return TestResult(
            statistic, pvalue, pvalue, critical, split, np.int64(0), name, "sup", law.count, self.fit._labels
        )

    def _summary(self) -> Summary:
        what = "each parameter's scores, and the statistic is the largest of them"
        if self._series == ("residuals",):
            what = "residuals, so they see changes that move the mean error, and take the errors to be homoskedastic"
        late = int(np.isnan(self._sums.motion[:, 0]).sum())
        return Summary(
            Heading(f"CUSUM tests, after {self.fit._method.title}"),
            f"{self.fit._setting()} The sums are of {what}. The recursive sum starts after "
            f"{wording.count(late, 'row')}, and peaks later than a break. {STARS}",
            Heading("Did the model change?"),
            f"Null: constant parameters. OLS-CUSUM {wording.verdict(self.test().pvalue)}.",
            tests_table(self._tests(), _TITLES),
            Notes(self.fit._notes()),
        )

    def _panels(self, names: tuple[Any, ...], everything: bool) -> list[Panel]:
        panels = []
        for name in names:
            edge = self.test(name).critical_values[0.05] * self._shape(name)
            curves = [Curve(label, x) for label, x in zip(self._series, self.process(name).T, strict=True)]
            levels = [Level("5% boundary", edge), Level("", -edge)]
            panels.append(Panel(_TITLES[name], self.fit._labels, np.arange(self.fit.nobs), curves, levels))
        return panels
