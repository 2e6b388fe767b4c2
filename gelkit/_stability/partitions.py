"""The best dates for each number of breaks, by dynamic programming over a loss (Bai and Perron, 2003)."""

import functools
import itertools
from collections.abc import Callable

import numpy as np

from gelkit._arrays import Array
from gelkit._estimation.full_sample import FullSample
from gelkit._estimation.least_squares import is_rounding, least_squares
from gelkit._estimation.many import fit_sets
from gelkit._estimators.gmm import GMM
from gelkit._model.contract import Regression
from gelkit._progress import progress
from gelkit._solvers.status import usable
from gelkit._sums.batching import in_parallel, one_blas_thread
from gelkit._sums.sets import Sets

Partition = tuple[int, ...]
_NUMBERS_AT_ONCE = 2**18  # in the products of the segments that are taken together
_ROUNDS = 10
_MOST_FITS = 30_000
_NO_PIVOT = 1e-13  # in a basis whose squares sum to one over the sample


class Squares:
    """The least sum of squares on any segment, from running sums in an orthonormal basis."""

    failed, exact = 0, True
    most_rivals = np.inf  # other dates that an interval considers

    def __init__(self, regression: Regression) -> None:
        fit = least_squares(regression.y, regression.x)
        self.size = np.abs(regression.y).max()
        self.rows = np.concatenate([fit.regressors, fit.residual[None]])
        self.sums = np.zeros((len(self.rows), len(self.rows), len(fit.residual) + 1))
        np.cumsum(self.rows[:, None] * self.rows, axis=-1, out=self.sums[..., 1:])
        self._of_regime = functools.cache(self._from_rows)

    def loss(self, begins: np.ndarray, ends: np.ndarray) -> np.ndarray:
        return _left_over(self.sums[..., ends] - self.sums[..., begins])

    def between(self, begin: int, splits: np.ndarray, end: int) -> np.ndarray:
        return _two_regimes(self.loss, begin, splits, end)

    def total(self, edges: Partition) -> float:
        return sum(itertools.starmap(self._of_regime, itertools.pairwise(edges)))

    def _from_rows(self, begin: int, end: int) -> float:
        """Since a very large break costs the running sums digits."""
        x, y = self.rows[:-1, begin:end].T, self.rows[-1, begin:end]
        residual = y - x @ np.linalg.lstsq(x, y, 1e-7)[0]
        return 0.0 if is_rounding(residual, self.size) else residual @ residual

    @one_blas_thread
    def best(self, shortest: int, most: int) -> list[Partition]:
        total = self.sums.shape[-1] - 1
        points = np.r_[0, shortest : total - shortest + 1, total]
        sums: Array = self.sums.take(points, axis=-1)
        best = np.full((most + 2, len(points)), np.inf)
        best[0, 0] = 0  # best[k, j] is the least loss of k regimes on the rows before points[j]

        def ending_at(ends: np.ndarray) -> Array:
            """(E, B) for regimes that begin at each of the first points."""
            begins = points[points <= points[ends[-1]] - shortest]
            loss = _left_over(sums[..., ends, None] - sums[..., None, : len(begins)])
            return np.where(begins <= points[ends, None] - shortest, loss, np.inf)

        def extend(ends: np.ndarray) -> None:
            loss = ending_at(ends)
            best[1:, ends] = (best[:-1, None, : loss.shape[1]] + loss).min(axis=-1)

        # No regime fits between the ends of one wave, so they do not depend on each other.
        waves = [*np.split(np.arange(1, len(points) - 1), range(shortest, len(points) - 2, shortest)), np.array([-1])]
        for wave in progress(waves, len(waves), "Dating"):
            numbers = len(wave) * len(sums) ** 2 * (points <= points[wave].max(initial=0) - shortest).sum()
            in_parallel(extend, np.array_split(wave, min(-(-numbers // _NUMBERS_AT_ONCE), len(wave))))
        return _trace_back(best, functools.cache(lambda end: ending_at(np.array([end]))[0]), points)


def _two_regimes(loss: Callable, begin: int, splits: np.ndarray, end: int) -> np.ndarray:
    """The loss of these rows with a break at each split."""
    return loss(np.full_like(splits, begin), splits) + loss(splits, np.full_like(splits, end))


def eliminated(products: Array, count: int) -> Array:
    """(k, k, N) products, with the first series partialled out. One that adds nothing on a segment is skipped."""
    for _ in range(count):
        pivot, column = products[0, 0], products[1:, 0]
        explained = column[:, None] * (column * ((pivot > _NO_PIVOT) / np.maximum(pivot, _NO_PIVOT)))
        products = np.subtract(products[1:, 1:], explained, out=explained)
    return products


def _left_over(products: Array) -> Array:
    return eliminated(products, len(products) - 1)[0, 0]


def _trace_back(best: np.ndarray, ending_at: Callable[[int], np.ndarray], points: np.ndarray) -> list[Partition]:
    """With their two ends, for as many breaks as have a finite loss.

    `ending_at` gives the loss of a regime that ends at one of the points, and begins at each of the first ones.
    """
    found = []
    for regimes in range(1, len(best)):
        if not np.isfinite(best[regimes, -1]):
            break
        edges = [len(points) - 1]
        for k in reversed(range(regimes)):
            loss = ending_at(edges[-1])
            edges.append(int((best[k, : len(loss)] + loss).argmin()))
        found.append(tuple(points[edges[::-1]].tolist()))
    return found


class Likelihood:
    """Minus twice the greatest log-likelihood on any segment. Each is a fit, so they are kept."""

    most_rivals = 150

    def __init__(self, full: FullSample, exact: bool) -> None:
        plain = {"covariance": "robust", "smoother": None, "span": np.ones(()), "window": None, "clusters": None}
        self.estimation = full.for_subsamples.replace(estimator=GMM(2)).with_sample(**plain)
        self.exact = exact
        self._known: dict[tuple[int, int], float] = {}

    @property
    def failed(self) -> int:
        return int(np.isinf(list(self._known.values())).sum())

    def loss(self, begins: np.ndarray, ends: np.ndarray) -> np.ndarray:
        pairs = list(zip(*(x.tolist() for x in np.broadcast_arrays(begins, ends)), strict=True))
        if new := sorted(set(pairs) - self._known.keys(), key=lambda pair: (pair[0], -pair[1])):
            sets = Sets.of(*np.array(new).T[..., None])
            rank, status = fit_sets(self.estimation, sets, lambda found: (found.solution.rank, found.status))
            self._known.update(zip(new, np.where(usable(status), rank, np.inf), strict=True))
        return np.array([self._known[pair] for pair in pairs])

    def between(self, begin: int, splits: np.ndarray, end: int) -> np.ndarray:
        return _two_regimes(self.loss, begin, splits, end)

    def total(self, edges: Partition) -> float:
        return self.loss(np.array(edges[:-1]), np.array(edges[1:])).sum()

    def best(self, shortest: int, most: int) -> list[Partition]:
        """Over all dates if that takes few enough fits; else over a grid, and then over all dates near the best."""
        total = self.estimation.moments.rows
        inner = max(total - 3 * shortest, 0) ** 2 / 2 * (most > 1)
        step = 1 if self.exact else int(np.ceil(np.sqrt(max(inner / _MOST_FITS, 1))))
        self.exact, dates = step == 1, np.arange(shortest, total - shortest + 1)
        grid = np.union1d(dates[::step], dates[(dates % shortest == 0) | ((total - dates) % shortest == 0)])
        found, before = best_partitions(self.loss, grid, total, shortest, most), None
        while step > 1 and found != before:
            near = np.abs(dates[:, None] - np.concatenate(found)).min(axis=1) <= 2 * step
            found, before = best_partitions(self.loss, dates[near], total, shortest, most), found
        return found


def best_partitions(loss: Callable, dates: np.ndarray, total: int, shortest: int, most: int) -> list[Partition]:
    points = np.concatenate([[0], dates, [total]])
    wanted = points - points[:, None] >= shortest
    wanted[1:, :-1] &= most > 1
    table = np.full(wanted.shape, np.inf)
    table[wanted] = loss(*points[np.array(np.nonzero(wanted))])
    best = np.full((most + 2, len(points)), np.inf)
    best[0, 0] = 0
    for k in range(1, most + 2):
        best[k] = (best[k - 1, :, None] + table).min(axis=0)
    return _trace_back(best, lambda end: table[:, end], points)


def one_by_one(peak: Callable[[int, int], tuple[float, int]], total: int, most: int) -> list[Partition]:
    """Without a loss: add the highest peak(begin, end), then date each break again between its neighbours."""
    partitions: list[Partition] = [(0, total)]
    while len(partitions) <= most:
        options = [peak(*pair) for pair in itertools.pairwise(partitions[-1])]
        if not (options := [option for option in options if not np.isnan(option[0])]):
            break
        edges = sorted([*partitions[-1], max(options)[1]])
        for _ in range(_ROUNDS):
            before = list(edges)
            for i in range(1, len(edges) - 1):
                statistic, split = peak(edges[i - 1], edges[i + 1])
                edges[i] = edges[i] if np.isnan(statistic) else split
            if edges == before:
                break
        partitions.append(tuple(edges))
    return partitions
