"""Fixed effects, swept out of a regression's columns."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from gelkit._arrays import Array, is_traced, namespace
from gelkit._errors import InputError
from gelkit._model.panel import Panel

_MOST_LEVELS = 5000  # in all factors but the largest
_SPARSE = 4  # cells for each row, beyond which most pairs of levels never meet


@dataclasses.dataclass(frozen=True)
class Absorption:
    """A regression before the sweep, so that any set of rows can have effects of its own."""

    codes: tuple[np.ndarray, ...]  # (T,) for each factor
    data: dict[str, Array]  # y, x and perhaps z
    weights: np.ndarray  # (T,)

    @classmethod
    def of(cls, codes: list[np.ndarray], data: dict[str, Array], weights: Array | None) -> "Absorption":
        if is_traced(weights):
            raise InputError("With absorb=, the weights must be known.")
        return cls(tuple(codes), data, np.ones(len(codes[0])) if weights is None else weights)

    @functools.cached_property
    def _sweep(self) -> "_Sweep":
        return _Sweep(self.codes, self.weights)

    def swept(self) -> dict[str, Array]:
        """The columns less their effects, times the weights' roots."""
        return {key: self._sweep(x.reshape(len(x), -1)).reshape(x.shape) for key, x in self.data.items()}

    def on(self, rows: slice | np.ndarray) -> "Absorption":
        data = {key: x[rows] for key, x in self.data.items()}
        return Absorption(tuple(_numbered(codes[rows]) for codes in self.codes), data, self.weights[rows])

    def within(self, regimes: np.ndarray) -> "Absorption":
        """With effects of their own for the rows of each regime (T,)."""
        codes = tuple(_numbered(one * (regimes.max() + 1) + regimes) for one in self.codes)
        return Absorption(codes, self.data, self.weights)

    @property
    def count(self) -> int:
        """Of the effects that are not redundant."""
        return int(self._sweep.count)

    @functools.cached_property
    def is_singleton(self) -> np.ndarray:
        """(T,) the rows that are alone in a group, and so fit exactly. To leave one out may leave another alone."""
        is_left = np.ones(len(self.weights), bool)
        while (is_alone := is_left & np.any([np.bincount(one, is_left)[one] == 1 for one in self.codes], axis=0)).any():
            is_left = is_left & ~is_alone
        return ~is_left

    def inflation(self, is_homoskedastic: bool, ways: list[np.ndarray], panel: Panel | None) -> float:
        """The factor on the moments' covariance that makes up for the degrees of freedom that the effects use.

        An effect within one cluster, of any of the `ways` to cluster, shrinks the regressors as it does the residuals,
        so it costs nothing. A panel's periods cost G / (G - 1) for G clusters, the small-sample factor that no
        covariance here has. So do its units, if the clusters are its periods.
        """
        used, spare = ~self.is_singleton, max(len(self.weights) - self.count, 1)
        if is_homoskedastic or not ways or not used.any():
            return max(len(used) if is_homoskedastic else used.sum(), 1) / spare
        across = [] if panel is None else [panel.units if _are_alike(ways[0], panel.periods) else panel.periods]
        codes = [one[used] for one in self.codes]
        is_free = [
            np.any([_is_within(one, way[used]) for way in ways], axis=0)
            | any(_are_alike(one, other[used]) for other in across)
            for one in codes
        ]
        if np.all(is_free):
            return 1.0
        # The other levels of a factor become one, which stands for the constant.
        free = tuple(_numbered(np.where(own, one, -1)) for one, own in zip(codes, is_free, strict=True))
        return (used.sum() - _Sweep(free, self.weights[used]).count) / spare

    def check(self, swept: dict[str, Array], names: Mapping[str, Any]) -> None:
        for key in swept if not is_traced(swept) else ():
            before, after = (np.abs(x[key]).reshape(len(self.weights), -1).max(axis=0) for x in (self.data, swept))
            if (is_gone := after <= 1e-11 * before).any():
                raise InputError(
                    f"{names[key][is_gone.argmax()]} does not vary within the absorbed effects, so nothing is left of "
                    "it. Take it out of the formula."
                )


def _is_within(groups: np.ndarray, others: np.ndarray) -> np.ndarray:
    """(T,) whether each row's group lies within one of the other groups."""
    one_other = np.zeros(groups.max() + 1, int)
    one_other[groups] = others
    return np.bincount(groups, one_other[groups] != others)[groups] == 0


def _are_alike(groups: np.ndarray, others: np.ndarray) -> bool:
    return bool(_is_within(groups, others).all() and _is_within(others, groups).all())


def _numbered(labels: np.ndarray) -> np.ndarray:
    """From zero, in order and without gaps. They are whole numbers from -1 on."""
    return (np.bincount(labels + 1) > 0).cumsum()[labels + 1] - 1


class _Sweep:
    """The factor with the most levels goes by its means, and the dummies of the others by least squares."""

    def __init__(self, codes: tuple[np.ndarray, ...], weights: np.ndarray) -> None:
        self._largest, *others = sorted(codes, key=lambda one: -one.max())
        self._weights, totals = weights[:, None], np.bincount(self._largest, weights)
        self._inverse_totals, self.count = (totals > 0) / np.where(totals > 0, totals, 1), int((totals > 0).sum())
        offsets = np.cumsum([0, *(one.max() + 1 for one in others)])
        self._others, self._levels = [one + offset for one, offset in zip(others, offsets, strict=False)], offsets[-1]
        if self._levels > _MOST_LEVELS:
            raise InputError(f"Only one absorbed factor may be large; the others have over {_MOST_LEVELS:,} levels.")
        if others:
            values, vectors = np.linalg.eigh(self._gram(weights))
            kept = values > 1e-10 * weights.sum()
            self._inverse, self.count = vectors[:, kept] / values[kept] @ vectors[:, kept].T, self.count + kept.sum()

    def _gram(self, weights: np.ndarray) -> np.ndarray:
        """Of the other factors' dummies, less their means within the largest."""
        levels, shape = self._levels, (len(self._inverse_totals), self._levels)
        among = sum(np.bincount(a * levels + b, weights, levels**2) for a in self._others for b in self._others)
        rows, columns = np.tile(self._largest, len(self._others)), np.concatenate(self._others)
        entries = np.tile(weights * self._inverse_totals[self._largest] ** 0.5, len(self._others))
        if shape[0] * levels <= _SPARSE * len(entries):
            cross = np.bincount(rows * levels + columns, entries, shape[0] * levels).reshape(shape)
            return np.reshape(among, (levels, levels)) - cross.T @ cross
        from scipy import sparse

        cross = sparse.csr_array((entries, (rows, columns)), shape)
        return np.reshape(among, (levels, levels)) - (cross.T @ cross).toarray()

    def __call__(self, x: Array) -> Array:
        x = self._less_means(x)
        if self._others:
            effects = self._inverse @ sum(_sums(one, self._weights * x, self._levels) for one in self._others)
            x = x - self._less_means(sum(effects[one] for one in self._others))
        return self._weights**0.5 * x

    def _less_means(self, x: Array) -> Array:
        means = _sums(self._largest, self._weights * x, len(self._inverse_totals)) * self._inverse_totals[:, None]
        return x - means[self._largest]


def _sums(codes: np.ndarray, x: Array, levels: int) -> Array:
    if is_traced(x):
        return namespace(x).zeros((levels, x.shape[1])).at[codes].add(x)
    return np.column_stack([np.bincount(codes, column, levels) for column in x.T])
