"""A watch on the rows that follow a stable history."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from gelkit._arrays import Array, is_traced, namespace
from gelkit._calibration import watch as numerics
from gelkit._calibration.scores import errors_of, is_an_error
from gelkit._errors import InputError
from gelkit._model.labels import Labels
from gelkit._model.model import Model, contract_of
from gelkit._model.moments import evaluate, fixed_parts
from gelkit._precision import float64
from gelkit._report import wording
from gelkit._report.fit import Fit
from gelkit._report.panels import Curve, Level, Panel
from gelkit._report.result import Result, pytree, static, transient
from gelkit._report.summary import Heading, Notes, Summary
from gelkit._types import Column, Label, Pytree

if TYPE_CHECKING:
    import pandas
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@pytree
class Monitor(Result):
    """The evidence of a change at each row after the history.

    Attributes:
        process: (N, p) for each of the N later rows, each score's largest t-ratio over the windows that end there,
            divided by its boundary's growth. The scores are G'Wg, so a parameter's rise makes its own negative.
        fit: The fit on the history.
        level: The chance of a false alarm during the watch.
        horizon: The most rows that will be watched, or None for no limit.

    Examples:
        >>> flow = gk.datasets.load("nile")
        >>> watch = gk.monitor(gk.Model.from_formula("volume ~ 1", flow[:25]), history=25, horizon=75)
        >>> print(watch.date, watch.update(flow[25:]).date)
        None 1911
    """

    process: np.ndarray
    fit: Fit
    _standardiser: Array
    _boundary: Array
    level: float = static()
    horizon: int | None = static()
    _labels: Labels = static()
    _model: Model | None = transient()

    @property
    def history(self) -> int:
        """The number of rows in the history."""
        return self.fit.nobs

    @property
    def boundary(self) -> float:
        """An alarm is raised when any column of `process` passes this in size. A float, unless traced or batched."""
        return self._boundary if is_traced(self._boundary) or self._is_batch() else float(self._boundary)

    @property
    @float64
    def crossed(self) -> np.ndarray:
        """(N,) whether each later row is past the boundary."""
        return (abs(self.process) > self._boundary[..., None, None]).any(axis=-1)

    @property
    @float64
    def alarm(self) -> int | None:
        """The row of the first alarm, counted from 0, or None. When traced or batched, -1 stands for None."""
        xp, crossed = namespace(self.process), self.crossed
        row = xp.where(crossed.any(axis=-1), self.history + (xp.cumsum(crossed, axis=-1) == 0).sum(axis=-1), -1)
        return row if is_traced(row) or self._is_batch() else int(row) if row >= 0 else None

    @property
    def date(self) -> Label:
        """The label of the row of the first alarm, or None."""
        self._require_single()
        return None if self.alarm is None else self._labels.at(self.alarm)

    @float64
    def update(self, data: Pytree, *, index: Column | None = None) -> Monitor:
        """A new monitor with these rows added. `data` holds only the new rows, in the form that `with_data` takes."""
        model = self._kept(self._model, "update")._extended(data, index)
        rows, past = (_rows(one, self.fit, self._standardiser, self.horizon) for one in (model, self._model))
        if not is_traced(rows) and not np.allclose(rows.first(past.s.shape[-1]).s, past.s, 1e-6, 1e-6 * past.s.std()):
            raise InputError(
                "The new rows change the moments of earlier ones, as a column's mean or a two-sided filter does. So "
                "the watch would rewrite its past. Use center() or scale() in a formula, or a fixed number."
            )
        process = numerics.detector(rows, self.history)
        return dataclasses.replace(self, process=process, _labels=contract_of(model).labels, _model=model)

    def to_frame(self) -> pandas.DataFrame:
        """One row for each row after the history."""
        import pandas

        self._require_single()
        frame = pandas.DataFrame(self.process, pandas.Index(self._labels.at(self._rows), name="date"), self.fit.names)
        return frame.assign(**{"past the boundary": self.crossed})

    def plot(self, *, ax: Axes | Sequence[Axes] | None = None) -> Figure:
        """Draw the detector against its boundary, on `ax` if it is given, and return the figure."""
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
        if self.history < max(100, 25 * len(self.fit.names)):
            notes.append("The history is short. With persistent data, false alarms can be three times as common.")
        during = "at any time" if self.horizon is None else f"within {wording.count(self.horizon, 'row')}"
        return Summary(
            Heading(self._finding()),
            f"History, by {self.fit._method.title}: {self.fit._setting()} With no change, the chance of an alarm "
            f"{during} is about {100 * self.level:g}%. An alarm comes after the change.",
            Notes(notes),
        )


def watch(model: Model, fit: Fit, standardiser: Array, level: float, horizon: int | None, seed: int) -> Monitor:
    rows, history = _rows(model, fit, standardiser, horizon), fit.nobs
    boundary, process = numerics.boundary(rows.first(history), horizon, level, seed), numerics.detector(rows, history)
    return Monitor(process, fit, standardiser, boundary, level, horizon, contract_of(model).labels, _model=model)


def _rows(model: Model | None, fit: Fit, standardiser: Array, horizon: int | None) -> numerics.Rows:
    contract = contract_of(model)
    if horizon is not None and (watched := contract.moments.rows - fit.nobs) > horizon:
        raise InputError(
            f"There are {watched:,} rows after the history, and the boundary holds for horizon={horizon}. Start a new "
            "monitor with a longer history, or with a longer horizon."
        )
    fixed = fixed_parts(contract.moments, contract.arrays) if contract.moments.is_factored else None
    g, slopes = evaluate(contract.moments, fit._theta, contract.arrays, fixed)
    if not is_traced(g) and not (is_finite := np.isfinite(g + slopes).all(axis=(0, 1))).all():
        place = contract.labels.place(is_finite.argmin())
        raise InputError(f"At the history's estimate the moments are not finite in {place}, so they cannot be watched.")
    s = standardiser @ g
    instruments = 0 * s if fixed is None else standardiser @ fixed.z
    has_errors = is_an_error(errors_of(s, instruments)[0, : fit.nobs])
    return numerics.Rows(s, -(standardiser @ slopes).swapaxes(0, 1), instruments * has_errors)
