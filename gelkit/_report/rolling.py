"""The report of rolling estimates."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from gelkit._model.labels import Labels
from gelkit._precision import float64
from gelkit._report import wording
from gelkit._report.fit import Fit
from gelkit._report.panels import Curve, Level, Panel
from gelkit._report.result import Result, pytree, static
from gelkit._report.summary import Heading, Notes, Summary, Table
from gelkit._solvers.status import AT_BOUND, Status, usable
from gelkit._types import Selection

if TYPE_CHECKING:
    import pandas
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

REMEDY = "Try a longer window, or for CUE and GEL 'twostep'."


@pytree
class Rolling(Result):
    """Estimates on each window. A failed one holds NaN.

    Attributes:
        theta, se: (W, p), flat.
        criterion: (W,) J, or the GEL ratio.
        status: (W,) codes of `Status`.
        fit: The full-sample fit.

    Examples:
        >>> nile = gk.Model.from_formula("volume ~ 1", gk.datasets.load("nile"))
        >>> windows = gk.rolling(nile, 50, "twostep", step=25)
        >>> print(windows.dates.tolist(), windows.theta.ravel().round())
        [1920, 1945, 1970] [984. 850. 854.]
    """

    theta: np.ndarray
    se: np.ndarray
    criterion: np.ndarray
    status: np.ndarray
    fit: Fit
    _ends: range = static()
    _expanding: bool = static()
    _labels: Labels = static()

    @property
    @float64
    def ok(self) -> np.ndarray:
        """(W,) whether the window's fit can be used."""
        return usable(self.status)

    @property
    def ends(self) -> np.ndarray:
        """(W,) one past each window's last row."""
        return np.array(self._ends)

    @property
    def starts(self) -> np.ndarray:
        """(W,) each window's first row."""
        return (self.ends - self._ends.start) * (not self._expanding)

    @property
    def dates(self) -> pandas.Index | np.ndarray:
        """(W,) the label of each window's last row."""
        return self._labels.at(self.ends - 1)

    def to_frame(self) -> pandas.DataFrame:
        """One row for each window."""
        import pandas

        self._require_single()
        columns = {"criterion": self.criterion, "status": [str(Status(code)) for code in self.status]}
        for k, name in enumerate(self.fit.names):
            columns |= {f"{name} estimate": self.theta[:, k], f"{name} se": self.se[:, k]}
        return pandas.DataFrame(columns, index=pandas.Index(self.dates, name="date"))

    def plot(self, parameter: Selection | None = None, *, ax: Axes | Sequence[Axes] | None = None) -> Figure:
        """Draw each parameter, or those named, against the window's last date."""
        from gelkit._report.drawing import draw

        self._require_single()
        labels, names = self._labels, self.fit.names
        chosen = range(len(names)) if parameter is None else labels.parameters.positions(parameter, "plot")
        panels = []
        for k in chosen:
            curves = [Curve("window that ends at the date, with 95% band", self.theta[:, k], 1.96 * self.se[:, k])]
            levels = [Level("full sample", self.fit._theta[k])]
            panels.append(Panel(names[k], labels, self.ends - 1, curves, levels, minor=len(chosen) > 3))
        return draw(panels, ax)

    def _is_batch(self) -> bool:
        return np.ndim(self.status) > 1

    def _summary(self) -> Summary:
        def at(k: int, i: Any) -> str:
            return f"{wording.number(self.theta[i, k])} ({self._labels.text(self.ends[i] - 1)})"

        title = Heading(f"{'Expanding' if self._expanding else 'Rolling'} estimates by {self.fit._method.title}")
        failures = wording.failures(self.status, "window")
        if not self.ok.any():
            return Summary(title, f"{failures}. {REMEDY}")
        rows = [
            [
                name,
                wording.number(self.fit._theta[k]),
                *(at(k, f(self.theta[:, k])) for f in (np.nanargmin, np.nanargmax)),
            ]
            for k, name in enumerate(self.fit.names)
        ]
        unit = "periods" if self._labels.units else "rows"
        notes = self.fit._notes() + [f"{failures}. {REMEDY}"] * bool(failures)
        if bound := int((self.status == AT_BOUND).sum()):
            notes.append(
                f"In {wording.count(bound, 'window')} an estimate is at a bound, where its band does not hold."
            )
        notes.append("The bands hold for one window at a time, so leaving them is no test. For that use break_scan.")
        return Summary(
            title,
            f"{self.fit._setting()} {wording.count(len(self._ends), 'window')} of {self._ends.start} {unit}"
            f"{' and more' * self._expanding}, dated by their last {unit}.",
            Table(["", "full sample", "lowest", "highest"], rows),
            Notes(notes),
        )
