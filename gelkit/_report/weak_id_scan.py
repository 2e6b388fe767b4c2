"""The report of a scan that is robust to weak identification."""

from __future__ import annotations

from typing import ClassVar

import numpy as np

from gelkit._arrays import Array
from gelkit._model.labels import Labels
from gelkit._report import wording
from gelkit._report.fit import Fit
from gelkit._report.panels import Panel
from gelkit._report.path_report import PathReport
from gelkit._report.report import STARS
from gelkit._report.result import pytree, static
from gelkit._report.summary import Heading, Notes, Summary
from gelkit._solvers.status import AT_BOUND
from gelkit._stability.outcome import Statistic
from gelkit._stability.splits import Splits

REMEDY = "The moments are collinear or not finite on one side. Try a larger trim, or other bounds."


@pytree
class WeakIdScan(PathReport):
    """Break tests whose p-values are upper bounds, however weakly the parameters are identified.

    Attributes:
        fit: The full-sample fit. It holds NaN if it failed, which these tests do not mind.
        theta: (S, p) the common value that minimises GELR at each split.
        theta_k: (S, p) the one that minimises KGEL.
        box: (2, p) the lower and upper limits of the search.
        status: (S,) codes of `Status`.

    Examples:
        >>> nile = gk.Model.from_formula("volume ~ 1", gk.datasets.load("nile"), bounds=([500], [1500]))
        >>> scan = gk.weak_id_scan(nile, "cue")
        >>> print(scan.names, scan.test("gelr").pvalue < 0.05)
        ('gelr', 'lm_r', 'kgel', 'klm_r') True
    """

    _TITLES: ClassVar = {"gelr": "GELR", "lm_r": "LM^R", "kgel": "KGEL", "klm_r": "KLM^R"}

    fit: Fit
    theta: np.ndarray
    theta_k: np.ndarray
    box: np.ndarray
    status: np.ndarray
    _paths: dict[str, Array]
    _statistics: tuple[Statistic, ...] = static()
    _splits: Splits = static()
    _guessed_box: bool = static()
    _null: str = static()
    _labels: Labels = static()

    def _box_text(self) -> str:
        limits = zip(self.fit.names, *self.box, strict=True)
        return ", ".join(f"{name} in [{low:.4g}, {high:.4g}]" for name, low, high in limits)

    def _box_note(self) -> str:
        return (
            "With no finite bounds, the search covers the estimate plus or minus ten standard errors: "
            f"{self._box_text()}. The tests are valid only if this box holds the true value. "
            "Give the model bounds to choose it yourself."
        )

    def _bound_note(self) -> str:
        return (
            f"At {wording.count(int((self.status == AT_BOUND).sum()), 'split')} the minimum is on the edge of the box. "
            "A wider box could lower the statistics."
        )

    def _summary(self) -> Summary:
        title = Heading(f"Break scan robust to weak identification, by {self.fit._method.title}")
        if not self.ok.any():
            return self._nothing_left(title, REMEDY)
        notes = [self._box_note()] * self._guessed_box + self._split_notes(REMEDY)
        failed = f"The full-sample fit failed ({self.fit.status}). These tests do not need it."
        return Summary(
            title,
            f"{self.fit._setting()} {self._search()} Each statistic is a minimum over {self._box_text()}.",
            f"Every p-value is an upper bound: a rejection holds even if the parameters are not identified, but the "
            f"tests are conservative, so a failure to reject says little. {STARS}",
            *self._section("Does one theta satisfy all the moments on both sides?", ["gelr", "lm_r"], "it does"),
            *self._section("Did the parameters change?", ["kgel", "klm_r"], "constant parameters"),
            Notes((self.fit._notes() if self.fit.ok else [*self._labels.notes, failed]) + notes),
        )

    def _panels(self, names: tuple[str, ...], everything: bool) -> list[Panel]:
        pairs = {"Tests of all the moments": ("gelr", "lm_r"), "Tests of constant parameters": ("kgel", "klm_r")}
        chosen = {title: [name for name in pair if name in names] for title, pair in pairs.items()}
        return [self._path_panel(title, shown) for title, shown in chosen.items() if shown]
