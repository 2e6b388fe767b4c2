"""All that the rest of the package knows of a model."""

import dataclasses

import numpy as np

from gelkit._arrays import Array, is_traced
from gelkit._errors import InputError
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
    dropped: tuple[int, int] = (0, 0)  # rows that a formula left out at the two ends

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

    def least_squares(self, caller: str) -> Regression:
        if self.regression is None or self.regression.z is not None or self.bounded:
            raise InputError(f"{caller} needs a regression from Model.ols or an OLS formula, with no bounds.")
        return self.regression
