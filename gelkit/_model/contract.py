"""All that the rest of the package knows of a model."""

import dataclasses

from gelkit._arrays import Array, is_traced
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

    @property
    def traced(self) -> bool:
        return is_traced(self.arrays, self.start, self.lower, self.upper)
