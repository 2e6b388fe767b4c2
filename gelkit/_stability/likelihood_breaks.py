"""The dates of several breaks that maximise a likelihood. Each segment is a fit, so most are only screened.

The segments of a coarse grid are fitted first. Any other segment's loss is at most that at the estimates of the grid's
segments around it, which running sums give at once. The segments of the best partitions by those bounds are fitted too.
"""

import itertools

import numpy as np

from gelkit._arrays import Array, join, pieces, prefix_sums
from gelkit._estimation.full_sample import FullSample
from gelkit._estimation.many import fit_sets
from gelkit._estimators.gmm import GMM
from gelkit._solvers.status import usable
from gelkit._stability.partitions import Partition, best_partitions, least_losses, segments, trace_back, two_regimes
from gelkit._sums.omega import Robust
from gelkit._sums.sets import Sets

_FEW = 2000  # segments, which are all fitted
_GRID = 40  # dates
_SCREENED = 2000  # dates; a longer sample's best are then moved row by row
_PROMISING = 400  # segments
_IMPOSSIBLE = 1e9  # the loss of a row whose likelihood is zero or undefined


class Likelihood:
    """Minus twice the greatest log-likelihood on any segment."""

    most_rivals = 150

    def __init__(self, full: FullSample, exact: bool) -> None:
        plain = {"covariance": Robust(), "smoother": None, "span": np.ones(()), "window": None, "clusters": None}
        self.estimation = full.for_subsamples.replace(estimator=GMM(2)).with_sample(**plain)
        self.exact = exact
        self._losses: dict[tuple[int, int], float] = {}
        self._estimates: dict[tuple[int, int], np.ndarray] = {}

    @property
    def failed(self) -> int:
        return int(np.isinf(list(self._losses.values())).sum())

    def loss(self, begins: np.ndarray, ends: np.ndarray) -> np.ndarray:
        pairs = list(zip(*(x.tolist() for x in np.broadcast_arrays(begins, ends)), strict=True))
        if new := sorted(set(pairs) - self._losses.keys(), key=self._place_among_neighbours):
            sets = Sets.of(*np.array(new).T[..., None])
            x, rank, status = fit_sets(self.estimation, sets, lambda f: (f.solution.x, f.solution.rank, f.status))
            self._losses.update(zip(new, np.where(usable(status), rank, np.inf), strict=True))
            self._estimates.update(zip(new, x, strict=True))
        return np.array([self._losses[pair] for pair in pairs])

    def _place_among_neighbours(self, pair: tuple[int, int]) -> tuple[int, ...]:
        """Each follows one that is a row longer."""
        begin, end = pair
        return (-1, begin) if end == self.estimation.moments.rows else (begin, -end)

    def between(self, begin: Array, splits: np.ndarray, end: Array) -> np.ndarray:
        return two_regimes(self.loss, begin, splits, end)

    def total(self, edges: Partition) -> float:
        return self.loss(np.array(edges[:-1]), np.array(edges[1:])).sum()

    def best(self, shortest: int, most: int) -> list[Partition]:
        total = self.estimation.moments.rows
        dates = np.arange(shortest, total - shortest + 1)
        self.exact = self.exact or most == 1 or max(total - 3 * shortest, 0) ** 2 / 2 <= _FEW
        if self.exact:
            return best_partitions(self.loss, dates, total, shortest, most)

        def thinned(count: int) -> np.ndarray:
            """With the two ends, and the dates that leave room for the most regimes."""
            is_tight = (dates % shortest == 0) | ((total - dates) % shortest == 0)
            return np.unique([0, *dates[:: -(-len(dates) // count)], *dates[is_tight], total])

        points = thinned(_SCREENED)
        table = self._bounds(points, thinned(_GRID), shortest, most)
        shortfall = _shortfall(table, most)
        promising = np.isfinite(table) & (shortfall <= np.partition(shortfall.ravel(), _PROMISING)[_PROMISING])
        self.loss(*points[np.array(np.nonzero(promising))])
        found, reach = self._best_of_those_fitted(most), np.diff(points[1:-1]).max() - 1
        while reach:
            near = np.abs(dates[:, None] - np.concatenate(found)).min(axis=1) <= reach
            best_partitions(self.loss, dates[near], total, shortest, most)
            found, before = self._best_of_those_fitted(most), found
            reach *= found != before
        return found

    def _bounds(self, points: np.ndarray, grid: np.ndarray, shortest: int, most: int) -> np.ndarray:
        """(N, N) on the loss between each two points."""
        cells = np.argwhere(segments(grid, shortest, most))
        cells = cells[np.isfinite(self.loss(*grid[cells.T]))]
        thetas = np.array([self._estimates[begin, end] for begin, end in grid[cells].tolist()])
        # The points from the grid's date before each, to the one after.
        after, before = np.append(grid[1:], grid[-1]), np.append(0, grid[:-1])
        around = [*map(slice, np.searchsorted(points, before), np.searchsorted(points, after, "right"))]
        table = np.full((len(points), len(points)), np.inf)
        for (i, j), so_far in zip(cells, self._running_losses(thetas, points), strict=True):
            block = table[around[i], around[j]]
            np.minimum(block, so_far[around[j]] - so_far[around[i], None], out=block)
        return np.where(segments(points, shortest, most), table, np.inf)

    def _running_losses(self, thetas: np.ndarray, points: np.ndarray) -> np.ndarray:
        """(S, N) of the rows before each point, at each theta."""
        sample = self.estimation.sample

        def at(some: np.ndarray) -> np.ndarray:
            rows = -2 * sample.on(Sets.of([0] * len(some), sample.moments.rows), some).loglike_by_row()
            return prefix_sums(np.where(rows < _IMPOSSIBLE, rows, _IMPOSSIBLE).T)[points].T

        return join([*map(at, pieces(thetas, sample.width))]) if len(thetas) else np.zeros((0, len(points)))

    def _best_of_those_fitted(self, most: int) -> list[Partition]:
        points, places = np.unique(list(self._losses), return_inverse=True)
        table = np.full((len(points), len(points)), np.inf)
        table[tuple(places.reshape(-1, 2).T)] = list(self._losses.values())
        return trace_back(*least_losses(table, most), points)


def _shortfall(table: np.ndarray, most: int) -> np.ndarray:
    """(N, N) how far the best partition with each segment falls short of the best with as many regimes."""
    up_to = least_losses(table, most)[0]
    onward = least_losses(table[::-1, ::-1].T, most)[0][:, ::-1]
    found = np.full(table.shape, np.inf)
    for before, after in itertools.product(range(most + 1), repeat=2):
        if before + after <= most and np.isfinite(best := up_to[before + after + 1, -1]):
            found = np.minimum(found, up_to[before, :, None] + table + onward[after] - best)
    return found
