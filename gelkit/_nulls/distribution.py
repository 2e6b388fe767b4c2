"""Null distributions of the process (M20) and its kin, for any degrees of freedom and any set of splits."""

from __future__ import annotations

import dataclasses
import functools
import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gelkit._arrays import is_traced, namespace
from gelkit._errors import InputError, is_number
from gelkit._nulls import chain, chisquare, quadratic, supremum
from gelkit._nulls.functionals import Functional, rate_of
from gelkit._nulls.table import Table
from gelkit._precision import float64
from gelkit._types import Real

_OVERSHOOT = 0.5826  # -zeta(1/2) / sqrt(2 pi): how far a random walk passes a barrier, in steps (Siegmund, 1985)


@dataclasses.dataclass(frozen=True)
class Support:
    """The fractions of the sample at which the process is observed: an interval's two ends, or a list."""

    fractions: tuple[float, ...]
    continuous: bool


WHOLE = Support((0.0, 1.0), continuous=True)


@dataclasses.dataclass(frozen=True)
class NullDistribution:
    """The law of a test statistic when there is no break. `null_distribution` makes one.

    Attributes:
        process, functional, df: As given there.

    Examples:
        >>> law = gk.null_distribution("bridge", "exp", df=2)
        >>> print(f"{law.isf(0.05):.2f}", f"{law.sf(5.0):.3f}")
        3.22 0.008
    """

    process: str
    functional: Functional | None
    df: int
    _support: Support = dataclasses.field(repr=False)

    @float64
    def sf(self, x: ArrayLike) -> Real:
        """The p-value of x, which may be an array. It is never below 1e-300."""
        x = namespace(x).asarray(x, dtype=float) / rate_of(self.functional)
        if self._pointwise:
            return chisquare.sf(x, self._pointwise)[()]
        return namespace(x).exp(self._table.log_sf(x))[()]

    @float64
    def isf(self, p: ArrayLike) -> Real:
        """The critical value at level p."""
        if is_traced(p) or not ((np.asarray(p) > 0) & (np.asarray(p) < 1)).all():
            raise InputError(f"A level must lie strictly between 0 and 1; got {p!r}.")
        if self._pointwise:
            return rate_of(self.functional) * np.vectorize(chisquare.isf)(p, self._pointwise)[()]
        return rate_of(self.functional) * self._table.isf(np.asarray(p, float))[()]

    @property
    def _pointwise(self) -> int:
        """The degrees of freedom of the chi-square that one known split gives, or zero."""
        return (len(self._support.fractions) == 1) * self.df * (2 if self.process == "overid" else 1)

    @property
    def _table(self) -> Table:
        return _tabulate(self.process, self.functional, self.df, self._support)


def parse_trim(trim: Any, allow_zero: bool, allow_half: bool = False) -> tuple[float, float]:
    pair = (trim, trim) if is_number(trim) else trim
    if isinstance(pair, str) or np.shape(pair) != (2,) or not all(map(is_number, pair)):
        raise InputError(f"trim must be a fraction of the sample, or a pair (left, right); got {trim!r}.")
    left, right = map(float, pair)
    if min(left, right) < 0 or (min(left, right) == 0 and not allow_zero):
        raise InputError(f"trim must be above zero; got {trim!r}.")
    if left + right > 1 or (left + right == 1 and not allow_half):
        raise InputError(
            f"trim={trim!r} leaves no splits. It is the fraction cut from each end, so it must be below 0.5; "
            "a pair must sum to less than 1."
        )
    return left, right


@functools.lru_cache(maxsize=256)
def _tabulate(process: str, functional: Functional | None, df: int, support: Support) -> Table:
    """In the units of Q, where the "overid" law is the "bridge" law plus an independent chi-square."""
    if process == "overid":
        return _tabulate("bridge", functional, df, support).plus_chisquare(df)
    fractions = np.array(support.fractions)
    if process == "nyblom":
        return _weighted_sum(quadratic.nyblom_weights(), df)
    if functional == "ave":
        return _weighted_sum(quadratic.bridge_weights(fractions, support.continuous), df)
    times = np.log(fractions / (1 - fractions))
    if functional == "sup":
        return _supremum(df, times, support.continuous)
    return _exponential(df, times, support.continuous, rate_of(functional))


def _weighted_sum(weights: np.ndarray, df: int) -> Table:
    mean, spread = df * weights.sum(), math.sqrt(2 * df * weights @ weights)
    x = np.linspace(math.sqrt(max(mean - 7 * spread, 0)), math.sqrt(mean + 8 * spread + 90 * weights[0]), 121)[1:] ** 2
    return Table.through(x, quadratic.log_sf(x, weights, df))


def _supremum(df: int, times: np.ndarray, continuous: bool) -> Table:
    gaps = np.diff(times)
    if not continuous and (len(times) < 100 or gaps.max() > 0.1):
        return Table.through(*chain.supremum(df, times))
    # On a fine grid the process is missed between splits, which has the effect of a slightly higher barrier.
    shift = 0.0 if continuous else _OVERSHOOT * (gaps**1.5).sum() / gaps.sum()
    roots = np.linspace(max(math.sqrt(df) - 6, 0), math.sqrt(df) + 13, 161)[1:]
    return Table.through(roots**2, supremum.log_sf((roots + shift) ** 2, df, times[-1] - times[0]))


def _exponential(df: int, times: np.ndarray, continuous: bool, rate: float) -> Table:
    duration = times[-1] - times[0]
    # exp(rate Q) moves faster when Q is large, as it is with many degrees of freedom.
    steps = int(np.clip(duration * (10 + 2 * rate * df), 8, 250))
    if not continuous and (len(times) <= steps or np.diff(times).max() > 2 * duration / steps):
        return Table.through(*chain.exponential(df, times, np.ones(len(times)), rate))
    edges = np.linspace(times[0], times[-1], steps + 1)
    mass = np.diff(1 / (1 + np.exp(-edges)))
    if not continuous:
        mass = np.diff(np.interp(edges, times, np.arange(len(times))))
    return Table.through(*chain.exponential(df, (edges[1:] + edges[:-1]) / 2, mass, rate))
