"""The best dates for each number of breaks, by dynamic programming over a loss (Bai and Perron, 2003)."""

import functools
import itertools
import math
from collections.abc import Callable

import numpy as np

from gelkit._arrays import Array
from gelkit._estimation.full_sample import FullSample
from gelkit._estimation.least_squares import is_rounding, least_squares
from gelkit._estimation.many import fit_sets
from gelkit._estimators.gmm import GMM
from gelkit._model.contract import Regression
from gelkit._progress import progress
from gelkit._solvers.linalg import places_of_pairs, upper_triangle
from gelkit._solvers.status import usable
from gelkit._sums.batching import in_parallel
from gelkit._sums.sets import Sets

Partition = tuple[int, ...]
_NUMBERS_AT_ONCE = 2**19  # in the products of the segments that are taken together
_WORTH_THREADS = 4  # such blocks
_ROUNDS = 10
_MOST_FITS = 30_000
_ACCURATE = 0.02  # of a series' sum of squares, which it must keep in a regime after those before it
_NO_PIVOT = 1e-13  # in a basis whose squares sum to one over the sample


class Squares:
    """The least sum of squares on any segment, from running sums in an orthonormal basis."""

    failed, exact = 0, True
    most_rivals = np.inf  # other dates that an interval considers

    def __init__(self, regression: Regression) -> None:
        fit = least_squares(regression.y, regression.x)
        self.size = np.abs(regression.y).max()
        self.rows = np.concatenate([fit.regressors, fit.residual[None]])
        first, second = upper_triangle(len(self.rows))
        self._sums: Array = np.zeros((len(first), len(fit.residual) + 1))
        np.cumsum(self.rows[first] * self.rows[second], axis=-1, out=self._sums[:, 1:])
        self._of_rows = functools.cache(self._least_squares)
        self._known: dict[Partition, float] = {}

    def products(self, begins: np.ndarray, ends: np.ndarray) -> Array:
        return self._sums.take(ends, axis=-1) - self._sums.take(begins, axis=-1)

    def loss(self, begins: np.ndarray, ends: np.ndarray) -> np.ndarray:
        return left_over(self.products(begins, ends))

    def careful_loss(self, begins: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """The same, from the rows wherever a very large break elsewhere leaves the running sums few digits."""
        losses = self.loss(begins, ends)
        for i in np.flatnonzero(losses < 1e-6 * self._sums[-1, -1]):
            losses[i] = self._of_rows((begins[i], ends[i]))
        return losses

    def between(self, begin: Array, splits: np.ndarray, end: Array) -> np.ndarray:
        return _two_regimes(self.loss, begin, splits, end)

    def total(self, edges: Partition) -> float:
        return sum(self._known.get(pair) or self._of_rows(pair) for pair in itertools.pairwise(edges))

    def _note(self, partitions: list[Partition]) -> None:
        """Their regimes' losses, unless a large break or a nearly constant regressor costs the running sums digits."""
        pairs = [pair for edges in partitions for pair in itertools.pairwise(edges)]
        triangle = self.products(*np.array(pairs).T)
        losses, diagonal = left_over(triangle), places_of_pairs(len(self.rows)).diagonal()
        is_accurate = (triangle[diagonal] > _ACCURATE * self._sums[diagonal, -1:]).all(axis=0)
        self._known.update(itertools.compress(zip(pairs, losses, strict=True), is_accurate))

    def _least_squares(self, edges: Partition) -> float:
        x, y = self._regressors(edges), self.rows[-1, edges[0] : edges[-1]]
        residual = y - np.linalg.lstsq(x.T, y, 1e-7)[0] @ x
        return 0.0 if is_rounding(residual, self.size) else residual @ residual

    def _regressors(self, edges: Partition) -> np.ndarray:
        return self.rows[:-1, edges[0] : edges[-1]]

    def best(self, shortest: int, most: int) -> list[Partition]:
        total = self.rows.shape[1]
        points = np.r_[0, shortest : total - shortest + 1, total]
        sums, count = self._sums.take(points, axis=-1), len(points)
        # As a matrix product, the differences of all pairs take half the time.
        at_ends, at_begins = np.stack([sums, 0 * sums + 1], axis=-1), np.stack([0 * sums + 1, -sums], axis=-2)
        # For each point, at how many of the first ones a regime that ends there can begin.
        begins: Array = np.searchsorted(points, points - shortest, "right")
        best = np.full((most + 2, count), np.inf)  # the least loss of k regimes on the rows before points[j]
        last = np.zeros(best.shape, int)  # and the point at which the last of them begins

        def ending_at(ends: slice) -> Array:
            """(E, B) for regimes that begin at each of the first points."""
            few, many = begins[ends][[0, -1]]
            loss = left_over(at_ends[:, ends] @ at_begins[..., :many])
            loss[:, few:][np.arange(few, many) >= begins[ends, None]] = np.inf
            return loss

        def extend(ends: slice) -> None:
            loss = ending_at(ends)
            best[1, ends] = loss[:, 0]
            for k in range(1, most + 1):  # regimes before this one, which need rows of their own
                if (low := (k - 1) * shortest + 1) < (high := loss.shape[1]):
                    last[k + 1, ends] = own = low + (best[k, low:high] + loss[:, low:]).argmin(axis=-1)
                    best[k + 1, ends] = best[k, own] + loss[np.arange(len(own)), own]

        # No regime fits between the ends of one wave, so they do not depend on each other.
        waves = [*itertools.pairwise([*range(1, count - 1, shortest), count - 1, count])]
        for first, stop in progress(waves, len(waves), "Dating"):
            width = max(_NUMBERS_AT_ONCE // (len(sums) * begins[stop - 1]), 1)
            blocks = [slice(i, min(i + width, stop)) for i in range(first, stop, width)]
            if len(blocks) > _WORTH_THREADS:
                in_parallel(extend, blocks)
            else:
                for ends in blocks:
                    extend(ends)
        partitions = _trace_back(best, last, points)
        self._note(partitions)
        return partitions


def _two_regimes(loss: Callable, begin: Array, splits: np.ndarray, end: Array) -> np.ndarray:
    """The loss of these rows with a break at each split."""
    edges = np.array(np.broadcast_arrays(begin, splits, end))
    return loss(edges[:2].ravel(), edges[1:].ravel()).reshape(2, -1).sum(axis=0)


def eliminated(triangle: Array, count: int) -> Array:
    """The upper triangle of products (pairs, ...) with the first series partialled out. It is overwritten.

    A series that adds nothing on a segment is skipped there.
    """
    size = math.isqrt(2 * len(triangle))
    edges = list(itertools.accumulate(range(size, 0, -1), initial=0))
    rows = [triangle[a:b] for a, b in itertools.pairwise(edges)]
    for k, top in enumerate(rows[:count]):
        pivot = top[0] if top[0].min() > _NO_PIVOT else np.where(top[0] > _NO_PIVOT, top[0], np.inf)
        for i, row in enumerate(rows[k + 1 :], 1):
            row -= top[i] / pivot * top[i:]
    return triangle[edges[count] :]


def left_over(triangle: Array) -> Array:
    """The last series' sum of squares after all the others."""
    return eliminated(triangle, math.isqrt(2 * len(triangle)) - 1)[0]


def _trace_back(best: np.ndarray, last: np.ndarray, points: np.ndarray) -> list[Partition]:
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
    last = np.zeros(best.shape, int)
    for k in range(1, most + 2):
        totals = best[k - 1, :, None] + table
        last[k] = totals.argmin(axis=0)
        best[k] = totals[last[k], np.arange(len(points))]
    return _trace_back(best, last, points)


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
