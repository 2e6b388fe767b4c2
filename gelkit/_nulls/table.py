"""A distribution held as its log tail probability on a grid, so that p-values can be traced."""

import dataclasses
import functools

import numpy as np

from gelkit._arrays import Array, namespace
from gelkit._nulls.chisquare import SMALLEST, log_density, log_tail

_REFINEMENT = 16


@dataclasses.dataclass(frozen=True)
class Table:
    x: np.ndarray  # rising from zero
    log_tail: np.ndarray  # falling from zero

    @classmethod
    def through(cls, x: np.ndarray, values: np.ndarray) -> "Table":
        """From values at points whose roots are evenly spaced; cubic interpolation fills in between."""
        place = np.arange((len(x) - 1) * _REFINEMENT + 1) / _REFINEMENT
        first = np.clip(place.astype(int) - 1, 0, len(x) - 4)
        u = place - first
        fine = sum(
            values[first + i] * functools.reduce(np.multiply, [(u - j) / (i - j) for j in range(4) if j != i])
            for i in range(4)
        )
        points = np.interp(place, np.arange(len(x)), np.sqrt(x)) ** 2
        positive = points > 0
        return cls(np.append(0, points[positive]), np.minimum.accumulate(np.append(0, np.asarray(fine)[positive])))

    @property
    def _slope(self) -> float:
        """Beyond the grid the log tail is continued as a line."""
        return (self.log_tail[-1] - self.log_tail[-_REFINEMENT - 1]) / (self.x[-1] - self.x[-_REFINEMENT - 1])

    def log_sf(self, x: Array) -> Array:
        xp = namespace(x)
        value = xp.interp(x, self.x, self.log_tail) + self._slope * xp.maximum(x - self.x[-1], 0)
        return xp.maximum(value, np.log(SMALLEST))

    def isf(self, p: np.ndarray) -> np.ndarray:
        target = np.log(p)
        return np.interp(-target, -self.log_tail, self.x) + np.minimum(target - self.log_tail[-1], 0) / self._slope

    def plus_chisquare(self, df: int) -> "Table":
        """Add an independent chi-square."""
        x = np.linspace(0, np.sqrt(self.x[-1] + 2 * df), 150)[1:, None] ** 2
        angle = (np.arange(300) + 0.5) * np.pi / 600
        z = x * np.sin(angle) ** 2
        # Integrating the tail's excess over the chi-square's own, normalised, cancels the rule's leading error.
        log_mass = log_density(z, df) + np.log(np.sin(2 * angle))
        log_mass -= np.logaddexp.reduce(log_mass, axis=1, keepdims=True)
        beyond = log_tail(x[:, 0], df)
        within = np.logaddexp.reduce(log_mass + self.log_sf(x - z), axis=1) + np.log(-np.expm1(beyond) + SMALLEST)
        return Table.through(x[:, 0], np.logaddexp(beyond, within))
