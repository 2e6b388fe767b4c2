"""A watch on the rows that follow a stable history."""

from typing import TYPE_CHECKING, Any

import numpy as np

from gelkit._arrays import Array, is_traced, namespace
from gelkit._errors import InputError
from gelkit._model.labels import Labels
from gelkit._model.model import Model, contract_of
from gelkit._model.moments import evaluate
from gelkit._nulls import boundaries
from gelkit._precision import float64
from gelkit._report import wording
from gelkit._report.fit import Fit
from gelkit._report.panels import Curve, Level, Panel
from gelkit._report.result import Result, pytree, static, transient
from gelkit._report.summary import Heading, Notes, Summary

if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure


@pytree
class Monitor(Result):
    """Sums of the scores since the history ended, at the history's estimate.

    Attributes:
        process: (N, p) those sums for the N later rows, each divided by its boundary's growth.
        fit: The fit on the history.
        level: The chance of ever raising a false alarm.
    """

    process: Array
    fit: Fit
    _standardiser: Array
    level: float = static()
    _labels: Labels = static()
    _model: Model | None = transient()

    @property
    def history(self) -> int:
        return self.fit.nobs

    @property
    def boundary(self) -> float:
        """An alarm is raised when any column of `process` passes this in size."""
        return float(boundaries.Largest(boundaries.motion, len(self.fit.names)).isf(self.level))

    @property
    @float64
    def crossed(self) -> Array:
        """(N,) whether each later row is past the boundary."""
        return (abs(self.process) > self.boundary).any(axis=-1)

    @property
    @float64
    def alarm(self) -> Any:
        """The row of the first alarm, counted from 0, or None. When traced or batched, -1 stands for None."""
        xp, crossed = namespace(self.process), self.crossed
        row = xp.where(crossed.any(axis=-1), self.history + (xp.cumsum(crossed, axis=-1) == 0).sum(axis=-1), -1)
        return row if is_traced(row) or self._is_batch() else int(row) if row >= 0 else None

    @property
    def date(self) -> Any:
        """That row's label, or None."""
        self._require_single()
        return None if self.alarm is None else self._labels.at(self.alarm)

    @float64
    def update(self, data: Any, *, index: Any = None) -> "Monitor":
        """A new monitor with these rows added. `data` holds only the new rows, in the form that `with_data` takes."""
        return watch(self._kept(self._model, "update")._extended(data, index), self.fit, self._standardiser, self.level)

    def to_frame(self) -> "pandas.DataFrame":
        """One row for each row after the history."""
        import pandas

        self._require_single()
        frame = pandas.DataFrame(self.process, pandas.Index(self._labels.at(self._rows), name="date"), self.fit.names)
        return frame.assign(**{"past the boundary": self.crossed})

    def plot(self, *, ax: Any = None) -> "Figure":
        from gelkit._report.drawing import draw

        self._require_single()
        curves = [Curve(name, x) for name, x in zip(self.fit.names, self.process.T, strict=True)]
        levels = [Level(f"{100 * self.level:g}% boundary", self.boundary), Level("", -self.boundary)]
        marks = [] if self.alarm is None else [self.alarm]
        return draw([Panel(self._finding(), self._labels, self._rows, curves, levels, marks)], ax)

    @property
    def _rows(self) -> np.ndarray:
        return np.arange(self.history, len(self._labels.index))

    def _is_batch(self) -> bool:
        return np.ndim(self.process) > 2

    def _finding(self) -> str:
        if self.alarm is None:
            return f"No alarm in {wording.count(len(self.process), 'row')} since the history"
        name = self.fit.names[np.abs(self.process[self.alarm - self.history]).argmax()]
        return f"Alarm at {self._labels.place(self.alarm)}, in the scores of {name}"

    def _summary(self) -> Summary:
        if not self.fit.ok:
            return Summary(Heading("Monitor"), f"The fit on the history failed: {self.fit.status}.")
        notes = [*self.fit._notes(), "The history must itself be stable. Test it with break_scan."]
        return Summary(
            Heading(self._finding()),
            f"History, by {self.fit._method.title}: {self.fit._setting()} With no change, the chance of ever raising "
            f"an alarm is at most {100 * self.level:g}% if the history is long. An alarm comes after the change.",
            Notes(notes),
        )


def watch(model: Model, fit: Fit, standardiser: Array, level: float) -> Monitor:
    contract = contract_of(model)
    g = evaluate(contract.moments, fit._theta, contract.arrays)[0][:, fit.nobs :]
    if not is_traced(g) and not np.isfinite(g).all():
        place = contract.labels.place(fit.nobs + np.isfinite(g).all(axis=0).argmin())
        raise InputError(f"At the history's estimate the moments are not finite in {place}, so they cannot be watched.")
    growth = 1 + np.arange(1, g.shape[1] + 1) / fit.nobs
    process = ((standardiser @ g).cumsum(axis=1) / growth).T
    return Monitor(process, fit, standardiser, level, contract.labels, _model=model)
