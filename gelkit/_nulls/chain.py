"""Functionals of the bridge at finitely many times, by backward recursion on a grid.

The root of Q is a Markov process, the length of an Ornstein-Uhlenbeck vector. Its transition density is known, so the
chance that a functional exceeds each level follows by quadrature, one time after another. No draws are involved, and
all terms are positive, so small tails keep their digits.
"""

import functools
import math

import numpy as np
from scipy import special

from gelkit._nulls.chisquare import log_density

_FLOOR = 1e-100  # products of smaller numbers would be subnormal, and slow


class Chain:
    def __init__(self, df: int, times: np.ndarray) -> None:
        self.df = df
        self.gaps = np.diff(times)
        self.spacing = float(np.clip(0.6 * np.sqrt(self.gaps.min()), 0.04, 0.1))
        # Levels are the cells' edges, and states their middles.
        self.levels = np.arange(max(math.sqrt(df) - 7, 0), math.sqrt(df) + 10.5, self.spacing)
        self.states = self.levels + self.spacing / 2
        density = np.exp(log_density(self.states**2, df)) * self.states
        self.stationary = density / density.sum()
        self._transition = functools.cache(self._build)

    def _build(self, gap: float) -> np.ndarray:
        variance = -math.expm1(-gap)
        here, there = np.meshgrid(self.states * math.exp(-gap / 2), self.states, indexing="ij")
        band = np.abs(np.sqrt(here**2 + variance * (self.df - 1)) - there) < 12 * math.sqrt(variance)
        a, b = here[band], there[band]
        order = self.df / 2 - 1
        log_bessel = np.log(special.ive(order, a * b / variance))
        log_kernel = np.full(band.shape, -np.inf)
        log_kernel[band] = order * np.log(b / a) + np.log(b) - (a - b) ** 2 / (2 * variance) + log_bessel
        matrix = np.exp(log_kernel - log_kernel.max(axis=1, keepdims=True))
        return matrix / matrix.sum(axis=1, keepdims=True)

    def transitions(self) -> list[np.ndarray | None]:
        """From the last gap to the first. Gaps are rounded so that matrices are shared, and the error is carried."""
        matrices: list[np.ndarray | None] = []
        owed = 0.0
        for gap in self.gaps[::-1]:
            owed += gap
            if owed < (0.8 * self.spacing) ** 2:  # too short for the grid to see
                matrices.append(None)
                continue
            unit = self.gaps[-1]
            rounded = unit * 1.04 ** round(math.log(owed / unit, 1.04))
            matrices.append(self._transition(rounded))
            owed = owed - rounded if len(self.gaps) > 20 else 0.0
        return matrices

    def table(self, exceeds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Levels of Q and their log tail probabilities, short of the grid's end, where mass is cut off."""
        keep = self.levels < self.levels[-1] - 1.5
        return self.levels[keep] ** 2, np.log(self.stationary @ exceeds)[keep]


def supremum(df: int, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    chain = Chain(df, times)
    above = chain.states[:, None] > chain.levels
    exceeds = above.astype(float)
    for matrix in chain.transitions():
        if matrix is not None:
            exceeds = np.where(above, 1.0, matrix @ exceeds)
    return chain.table(exceeds)


def exponential(df: int, times: np.ndarray, mass: np.ndarray, rate: float) -> tuple[np.ndarray, np.ndarray]:
    """Of log(sum mass exp(rate Q)) / rate.

    exceeds[i, j] is the chance that this mean, over the times from now on, passes level j when the state is i.
    """
    chain = Chain(df, times)
    levels2, count = chain.levels**2, len(chain.levels)
    excess = np.expm1(np.minimum(rate * (chain.states[:, None] ** 2 - levels2), 700))
    exceeds = (excess > 0).astype(float)
    later = mass[-1]
    base = np.arange(count)[:, None] * (count + 3)
    for matrix, now in zip(chain.transitions(), mass[-2::-1], strict=True):
        ahead = np.log(np.maximum(exceeds if matrix is None else matrix @ exceeds, _FLOOR))
        # The level that the later times must pass, given the state now.
        needed = levels2 + np.log(np.maximum(1 - now / later * excess, _FLOOR)) / rate
        passed = now * excess >= later
        place = np.clip((np.sqrt(np.maximum(needed, 0)) - chain.levels[0]) / chain.spacing, 0, count - 1)
        exceeds = np.where(passed, 1.0, np.exp(_interpolate(ahead, base, place)))
        later += now
    return chain.table(exceeds)


def _interpolate(table: np.ndarray, base: np.ndarray, place: np.ndarray) -> np.ndarray:
    """Cubic interpolation along each row of a falling table, kept between its two neighbours."""
    padded = np.pad(table, ((0, 0), (1, 2)), mode="edge").ravel()
    cell = place.astype(int)
    u = place - cell
    a, b, c, d = (padded[k:].take(base + cell) for k in range(4))
    cubic = b + u * (c - b) + u * (u - 1) / 6 * ((2 - u) * (a - 2 * b + c) + (1 + u) * (b - 2 * c + d))
    return np.minimum(np.maximum(cubic, c), b)
