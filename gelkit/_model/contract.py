"""All that the rest of the package knows of a model."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from gelkit._arrays import Array, is_traced
from gelkit._errors import InputError
from gelkit._model.absorption import Absorption
from gelkit._model.groups import Groups
from gelkit._model.indexes import only_counts, positions_of
from gelkit._model.labels import Labels
from gelkit._model.moments import Arrays, Moments
from gelkit._model.panel import Panel


@dataclasses.dataclass(frozen=True)
class Regression:
    y: Array  # (T,)
    x: Array  # (T, p)
    z: Array | None  # (T, q), or None for least squares


class Dynamics(NamedTuple):
    """What a dynamic panel adds to a regression with instruments."""

    weight: np.ndarray  # (q, q) Arellano and Bond's, for the first step
    y: np.ndarray  # the equation in first differences, whatever transform is estimated
    x: np.ndarray
    units: np.ndarray  # of those rows, numbered as in the model's panel
    times: np.ndarray
    groups: dict[str, tuple[int, ...]]  # the instruments that belong together


@dataclasses.dataclass(frozen=True)
class Contract:
    moments: Moments
    arrays: Arrays
    start: Array  # (p,)
    lower: Array
    upper: Array
    labels: Labels
    regression: Regression | None = None
    _: dataclasses.KW_ONLY
    data_rows: range | np.ndarray  # (T,) the row of the data that each moment row belongs to
    data_length: int
    frame_index: Any = None  # the data's own pandas index at the moment rows, whatever labels their dates
    times: np.ndarray | None = None  # (T,) periods since the first row, unless each row is the next period
    panel: Panel | None = None  # whose rows are in the order of time
    absorption: Absorption | None = None
    dynamics: Dynamics | None = None
    weights: Array | None = None  # (T,) with a mean of one
    groups: Groups = dataclasses.field(default_factory=Groups)
    residuals: tuple[str, ...] = ()  # the names of those that the program gives
    simulated_rows: float = np.inf
    has_instruments: bool = True  # not if the moments are known to be a regression's own, or scores

    @property
    def traced(self) -> bool:
        return is_traced(self.arrays, self.start, self.lower, self.upper)

    @property
    def is_weighted(self) -> bool:
        return self.weights is not None

    @property
    def bounded(self) -> bool:
        return is_traced(self.lower, self.upper) or bool(np.isfinite([self.lower, self.upper]).any())

    @property
    def calendar(self) -> Labels:
        """The labels of what splits count: rows, or a panel's periods."""
        return self.labels if self.panel is None else dataclasses.replace(self.labels, index=self.panel.period_labels)

    def noise(self, rows: Array | None = None) -> Array:
        """The factor by which a simulation's noise raises the variance of the moments' mean over so many rows."""
        return 1 + (self.moments.rows if rows is None else rows) / self.simulated_rows

    def resample(self, rows: Array, centre: Array) -> "Contract":
        """The model whose moments are these rows of this one's, less `centre`. Its labels are the first rows'."""
        moments = dataclasses.replace(self.moments, rows=len(rows), resampled=True)
        arrays, labels = (*self.arrays, rows, centre), self.labels.part(range(len(rows)))
        return dataclasses.replace(self, moments=moments, arrays=arrays, labels=labels, regression=None)

    def only_rows(self, rows: np.ndarray) -> "Contract":
        """They keep their places in time."""
        times = with_gaps(rows if self.times is None else self.times[rows])
        return dataclasses.replace(self.resample(rows, np.zeros((self.moments.q, 1))), times=times)

    def for_moment_rows(self, what: str, values: np.ndarray, index: Any) -> np.ndarray:
        """From values for each row of the data or of the moments. If they have a pandas index, it says which row."""
        rows, own = self.moments.rows, np.asarray(self.data_rows)
        known: list[Any] = [
            one for one in (self.frame_index, None if self.panel else self.labels.index) if hasattr(one, "nlevels")
        ]
        for labels in known if index is not None else ():
            if (positions := positions_of(labels, index)) is not None:
                return values[positions]
        is_whole = len(values) == self.data_length
        if index is not None and known and not only_counts(index) and not (is_whole and known[0].equals(index[own])):
            raise InputError(
                f"{what} is indexed by {index[0]} to {index[-1]}, which does not hold each of the model's rows, "
                f"{known[0][0]} to {known[0][-1]}, once. Align it, or pass a plain array to match rows by position."
            )
        if self.panel is not None and not is_whole:
            raise InputError(
                f"{what} has {len(values)} values; wanted {self.data_length}, one for each row of the data."
            )
        if not is_whole and len(values) != rows:
            raise InputError(f"{what} has {len(values)} values; wanted {rows}, one for each moment row.")
        return values[own] if is_whole and own.max() < len(values) else values

    def check_has_rows(self, caller: str) -> None:
        if not self.labels.has_rows:
            raise InputError(f"{caller} needs rows of data, and a model from Model.from_statistics has none.")

    def check_one_series(self, caller: str) -> None:
        self.check_has_rows(caller)
        if self.panel is not None or self.absorption is not None:
            raise InputError(
                f"{caller} needs one time series, and takes neither panel= nor absorb=. For a panel, break_scan, "
                "multiple_breaks and rolling work by period."
            )

    def least_squares(self, caller: str) -> Regression:
        self.check_one_series(caller)
        if self.regression is None or self.regression.z is not None or self.bounded:
            raise InputError(f"{caller} needs a regression from Model.ols or an OLS formula, with no bounds.")
        return self.regression


def with_gaps(times: np.ndarray) -> np.ndarray | None:
    return None if (np.diff(times) == 1).all() else times - times[0]
