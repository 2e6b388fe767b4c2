"""The best dates for each number of breaks, by dynamic programming over a loss (Bai and Perron, 2003)."""

import itertools
from collections.abc import Callable

import numpy as np

from gelkit._arrays import Array
from gelkit._estimation.full_sample import FullSample
from gelkit._estimation.many import fit_sets
from gelkit._estimators.gmm import GMM
from gelkit._solvers.status import usable
from gelkit._sums.sets import Sets

Partition = tuple[int, ...]
_ROUNDS = 10
_MOST_FITS = 30_000


def two_regimes(loss: Callable, begin: Array, splits: np.ndarray, end: Array) -> np.ndarray:
    """The loss of these rows with a break at each split."""
    edges = np.array(np.broadcast_arrays(begin, splits, end))
    return loss(edges[:2].ravel(), edges[1:].ravel()).reshape(2, -1).sum(axis=0)


def trace_back(best: np.ndarray, last: np.ndarray, points: np.ndarray) -> list[Partition]:
    """With their two ends, for as many breaks as have a finite loss."""
    found = []
    for regimes in range(1, len(best)):
        if not np.isfinite(best[regimes, -1]):
            break
        edges = [len(points) - 1]
        for k in range(regimes, 0, -1):
            edges.append(last[k, edges[-1]])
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

    def between(self, begin: Array, splits: np.ndarray, end: Array) -> np.ndarray:
        return two_regimes(self.loss, begin, splits, end)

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
    last = np.zeros(best.shape, int)
    for k in range(1, most + 2):
        totals = best[k - 1, :, None] + table
        last[k] = totals.argmin(axis=0)
        best[k] = totals[last[k], np.arange(len(points))]
    return trace_back(best, last, points)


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
