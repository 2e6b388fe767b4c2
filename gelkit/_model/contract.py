"""All that the rest of the package knows of a model."""

import dataclasses
from typing import Any

import numpy as np

from gelkit._arrays import Array, is_traced
from gelkit._errors import InputError
from gelkit._model.indexes import only_counts, positions_of
from gelkit._model.labels import Labels
from gelkit._model.moments import Arrays, Moments


@dataclasses.dataclass(frozen=True)
class Regression:
    y: Array  # (T,)
    x: Array  # (T, p)
    z: Array | None  # (T, q), or None for least squares


@dataclasses.dataclass(frozen=True)
class Contract:
    moments: Moments
    arrays: Arrays
    start: Array  # (p,)
    lower: Array
    upper: Array
    labels: Labels
    regression: Regression | None = None
    dropped: tuple[int, int] = (0, 0)  # the data's rows at the two ends that have no moment row
    frame_index: Any = None  # the data's own pandas index at the moment rows, whatever labels their dates

    @property
    def traced(self) -> bool:
        return is_traced(self.arrays, self.start, self.lower, self.upper)

    @property
    def bounded(self) -> bool:
        return is_traced(self.lower, self.upper) or bool(np.isfinite([self.lower, self.upper]).any())

    def resample(self, rows: Array, centre: Array) -> "Contract":
        """The model whose moments are these rows of this one's, less `centre`. Its labels are the first rows'."""
        moments = dataclasses.replace(self.moments, rows=len(rows), resampled=True)
        arrays, labels = (*self.arrays, rows, centre), self.labels.part(range(len(rows)))
        return dataclasses.replace(self, moments=moments, arrays=arrays, labels=labels, regression=None)

    def only_rows(self, rows: np.ndarray) -> "Contract":
        return self.resample(rows, np.zeros((self.moments.q, 1)))

    def for_moment_rows(self, what: str, values: np.ndarray, index: Any) -> np.ndarray:
        """From values for each row of the data or of the moments. If they have a pandas index, it says which row."""
        rows, (first, last) = self.moments.rows, self.dropped
        known = [labels for labels in (self.frame_index, self.labels.index) if hasattr(labels, "nlevels")]
        for labels in known if index is not None else ():
            if (positions := positions_of(labels, index)) is not None:
                return values[positions]
        same_run = index is not None and any(labels.equals(index[first : first + rows]) for labels in known)
        if index is not None and known and not only_counts(index) and not same_run:
            raise InputError(
                f"{what} is indexed by {index[0]} to {index[-1]}, which does not hold each of the model's rows, "
                f"{known[0][0]} to {known[0][-1]}, once. Align it, or pass a plain array to match rows by position."
            )
        if len(values) not in (rows, first + rows + last):
            raise InputError(f"{what} has {len(values)} values; wanted {rows}, one for each moment row.")
        return values if len(values) == rows else values[first : first + rows]

    def least_squares(self, caller: str) -> Regression:
        if self.regression is None or self.regression.z is not None or self.bounded:
            raise InputError(f"{caller} needs a regression from Model.ols or an OLS formula, with no bounds.")
        return self.regression
