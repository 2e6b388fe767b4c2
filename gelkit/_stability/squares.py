"""The sum of squares of a regression on every segment of its rows, and the dates (M25) that minimise it."""

import functools
import itertools
import math
from collections.abc import Callable

import numpy as np

from gelkit._arrays import Array, largest
from gelkit._estimation.least_squares import is_rounding, least_squares
from gelkit._model.contract import Regression
from gelkit._progress import progress
from gelkit._solvers.linalg import places_of_pairs, upper_triangle
from gelkit._stability.partitions import Partition, trace_back, two_regimes
from gelkit._sums.batching import in_parallel

_NUMBERS_AT_ONCE = 2**19  # in the products of the segments that are taken together
_WORTH_THREADS = 4  # such blocks
_ACCURATE = 0.02  # of a series' sum of squares, which it must keep in a regime after those before it
_NO_PIVOT = 1e-13  # in a basis whose squares sum to one over the sample
_SIGNS = np.array([1.0, 1, -1, -1, 1, 1])[:, None, None]  # of the six terms in `_across`


class Squares:
    """The least sum of squares on any segment, from running sums in an orthonormal basis."""

    failed, exact = 0, True
    most_rivals = np.inf  # other dates that an interval considers

    def __init__(self, regression: Regression) -> None:
        fit = least_squares(regression.y, regression.x)
        self._x, self.size = regression.x, np.abs(regression.y).max()
        self.rows = np.concatenate([fit.regressors, fit.residual[None]])
        first, second = upper_triangle(len(self.rows))
        self._sums: Array = np.zeros((len(first), len(fit.residual) + 1))
        np.cumsum(self.rows[first] * self.rows[second], axis=-1, out=self._sums[:, 1:])
        self._of_rows = functools.cache(self._least_squares)
        self._known: dict[Partition, float] = {}

    @functools.cached_property
    def _columns(self) -> np.ndarray:
        """(p, T) the regressors as given, without the rounding that stands for zero in a second stage."""
        sizes = np.abs(self._x)
        return np.where(sizes > 1e-12 * sizes.max(axis=0), self._x, 0.0).T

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
        return two_regimes(self.loss, begin, splits, end)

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
        x, y = self._regressors(self.rows[:-1], edges), self.rows[-1, edges[0] : edges[-1]]
        theta, _, rank, _ = np.linalg.lstsq(x.T, y, 1e-7)
        if rank < len(x):  # a regressor that is huge elsewhere may be lost in the basis, and not on its own scale
            own = _rescaled(self._regressors(self._columns, edges))
            other, _, own_rank, _ = np.linalg.lstsq(own.T, y, 1e-7)
            x, theta = (own, other) if own_rank > rank else (x, theta)
        residual = y - theta @ x
        return 0.0 if is_rounding(residual, self.size) else residual @ residual

    def _regressors(self, series: np.ndarray, edges: Partition) -> np.ndarray:
        return series[:, edges[0] : edges[-1]]

    def loses_a_regressor(self, shortest: int) -> bool:
        """Whether on some segment the running sums take for zero a regressor that is only small."""
        begins = np.linspace(0, self.rows.shape[1] - shortest, 2 * self.rows.shape[1] // shortest).astype(int)
        triangle = self.products(begins, begins + shortest)
        left_over(triangle)
        ranks = (triangle[places_of_pairs(len(self.rows)).diagonal()[:-1]] > _NO_PIVOT).sum(axis=0)
        short = np.flatnonzero(ranks < len(self.rows) - 1)
        own = (_rescaled(self._columns[:, begin : begin + shortest]) for begin in begins[short])
        return any(np.linalg.matrix_rank(x, rtol=1e-7) > rank for x, rank in zip(own, ranks[short], strict=True))

    def best(self, shortest: int, most: int) -> list[Partition]:
        total = self.rows.shape[1]
        points = np.r_[0, shortest : total - shortest + 1, total]
        sums, count = self._sums.take(points, axis=-1), len(points)
        # For each point, at how many of the first ones a regime that ends there can begin.
        begins: Array = np.searchsorted(points, points - shortest, "right")
        best = np.full((most + 2, count), np.inf)  # the least loss of k regimes on the rows before points[j]
        last = np.zeros(best.shape, int)  # and the point at which the last of them begins

        def extend(losses: Callable[[slice, int], Array], ends: slice) -> None:
            few, many = begins[ends][[0, -1]]
            loss = losses(ends, many)
            loss[:, few:][np.arange(few, many) >= begins[ends, None]] = np.inf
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
            step = functools.partial(extend, _across(sums[:, :stop], first - 1))
            if len(blocks) > _WORTH_THREADS:
                in_parallel(step, blocks)
            else:
                for ends in blocks:
                    step(ends)
        partitions = trace_back(best, last, points)
        self._note(partitions)
        return partitions


def _rescaled(series: np.ndarray) -> np.ndarray:
    return series / largest(series, 1)


def _across(sums: Array, middle: int) -> Callable[[slice, int], Array]:
    """From running sums at some points: the losses (E, B) from each of the first B to E that are after the middle.

    A segment's products are those before the middle plus those after. With the first series partialled out they are
    (a w - u v) / a, whose numerator has six terms in one side times the other. So a matrix product gives all pairs.
    """
    size, halves = math.isqrt(2 * len(sums)), sums - sums[:, middle, None]
    halves[:, :middle] *= -1
    halves[0, middle + 1 :] = np.maximum(halves[0, middle + 1 :], _NO_PIVOT)
    a, w = halves[0], halves[size:]
    u, v = (halves[1:].take(index, axis=0) for index in upper_triangle(size - 1))
    terms = np.empty((6, *w.shape))
    for term, value in zip(terms, (a * w - u * v, a, u, v, w, 1.0), strict=True):
        term[:] = value
    after = (terms[::-1, :, middle:] * _SIGNS).transpose(1, 2, 0)

    def losses(ends: slice, begins: int) -> Array:
        scale = a[ends, None] + a[:begins]
        numerators = after[:, ends.start - middle : ends.stop - middle] @ terms[..., :begins].swapaxes(0, 1)
        return eliminated(numerators, size - 2, scale)[0] / scale

    return losses


def eliminated(triangle: Array, count: int, scale: Array = 1.0) -> Array:
    """The upper triangle of products (pairs, ...) with the first series partialled out. It is overwritten.

    A series that adds nothing on a segment is skipped there. The products may come times a `scale` of at most one.
    """
    size = math.isqrt(2 * len(triangle))
    edges = list(itertools.accumulate(range(size, 0, -1), initial=0))
    rows = [triangle[a:b] for a, b in itertools.pairwise(edges)]
    for k, top in enumerate(rows[:count]):
        pivot = top[0] if top[0].min() > _NO_PIVOT else np.where(top[0] > _NO_PIVOT * scale, top[0], np.inf)
        for i, row in enumerate(rows[k + 1 :], 1):
            row -= top[i] / pivot * top[i:]
    return triangle[edges[count] :]


def left_over(triangle: Array) -> Array:
    """The last series' sum of squares after all the others."""
    return eliminated(triangle, math.isqrt(2 * len(triangle)) - 1)[0]
