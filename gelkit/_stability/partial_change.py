"""Several breaks in only some of the parameters (Bai and Perron, 2003, section 3.4).

The regimes are then one joint problem, so the best dates no longer follow from each segment's own loss.
"""

import itertools
import math

import numpy as np

from gelkit._arrays import Array, nan_unless, take
from gelkit._estimation.full_sample import FullSample
from gelkit._estimation.inference import Estimate
from gelkit._estimation.many import fit_sets
from gelkit._estimators.gmm import GMM
from gelkit._model.contract import Regression
from gelkit._solvers.linalg import places_of_pairs, quadratic, whiten
from gelkit._solvers.status import usable
from gelkit._stability.break_scan import joint_estimation
from gelkit._stability.likelihood_breaks import Likelihood
from gelkit._stability.multiple_breaks import Search
from gelkit._stability.partitions import Partition
from gelkit._stability.squares import Squares, eliminated, left_over
from gelkit._sums.batching import in_blocks
from gelkit._sums.sets import Sets

_EXHAUSTIVE = 3e6  # partitions times products, up to which all are tried


class PartialSquares(Squares):
    """The least sum of squares of any partition, when the coefficients after the first r are common to its regimes."""

    def __init__(self, regression: Regression, changing: tuple[int, ...]) -> None:
        order = [*changing, *(k for k in range(regression.x.shape[1]) if k not in changing)]
        super().__init__(Regression(regression.y, regression.x[:, order], None))
        self._r, self.exact = len(changing), True

    def _common(self, edges: np.ndarray) -> np.ndarray:
        """For partitions (N, m): products of the common regressors and the residual, less each regime's own."""
        return np.sum([eliminated(self.products(*pair), self._r) for pair in itertools.pairwise(edges.T)], axis=0)

    def totals(self, edges: np.ndarray) -> np.ndarray:
        return in_blocks(lambda own: left_over(self._common(own)), edges, 32 * len(self.rows) ** 2)

    def between(self, begin: Array, splits: np.ndarray, end: Array) -> np.ndarray:
        return self.totals(np.column_stack(np.broadcast_arrays(begin, splits, end)))

    def total(self, edges: Partition) -> float:
        return self._of_rows(edges)

    def _regressors(self, series: np.ndarray, edges: Partition) -> np.ndarray:
        rows, t = super()._regressors(series, edges), np.arange(edges[0], edges[-1])
        own = [rows[: self._r] * ((t >= a) & (t < b)) for a, b in itertools.pairwise(edges)]
        return np.vstack([*own, rows[self._r :]])

    def best(self, shortest: int, most: int) -> list[Partition]:
        """By trying every partition while they are few; then by descent from several."""
        total = self.rows.shape[1]
        found: list[Partition] = [(0, total)]
        starts: list[list[Partition]] = []
        for k in range(1, most + 1):
            if math.comb(total - (k + 1) * shortest + k, k) * len(self.rows) ** 2 <= _EXHAUSTIVE or k == 1:
                found.append(self._least(_every_partition(total, shortest, k)))
                continue
            self.exact = False
            starts = starts or [super().best(shortest, most), self._given_common(found[0], shortest, most)]
            tried = [*(one[k] for one in starts), self._given_common(found[-1], shortest, k)[k]]
            tried += [self._least(more)] if len(more := _with_one_more(found[-1], shortest)) else []
            found.append(self._least(np.array([self._descend(edges, shortest) for edges in set(tried)])))
        return found

    def _least(self, partitions: np.ndarray) -> Partition:
        return tuple(partitions[self.totals(partitions).argmin()].tolist())

    def _given_common(self, edges: Partition, shortest: int, most: int) -> list[Partition]:
        """The best partitions if the common coefficients stay as they are under this one."""
        products = self._common(np.array([edges]))[places_of_pairs(len(self.rows) - self._r), 0]
        y = self.rows[-1] - whiten(products[:-1, :-1]).solve(products[-1, :-1]) @ self.rows[self._r : -1]
        return Squares(Regression(y, self.rows[: self._r].T, None)).best(shortest, most)

    def _descend(self, edges: Partition, shortest: int) -> Partition:
        """Bai and Perron's iteration; and moves of one break to anywhere, with every coefficient fitted again."""
        while True:
            k = len(edges) - 2
            moves = [_with_one_more(edges[:i] + edges[i + 1 :], shortest) for i in range(1, k + 1)]
            better = self._least(np.vstack([[edges, self._given_common(edges, shortest, k)[k]], *moves]))
            if better == edges:
                return edges
            edges = better


def _every_partition(total: int, shortest: int, breaks: int) -> np.ndarray:
    edges = np.zeros((1, 1), int)
    for left in range(breaks, 0, -1):
        counts = total - left * shortest - (edges[:, -1] + shortest) + 1
        edges = np.repeat(edges, counts, axis=0)
        steps = np.arange(len(edges)) - np.repeat(counts.cumsum() - counts, counts)
        edges = np.column_stack([edges, edges[:, -1] + shortest + steps])
    return np.column_stack([edges, np.full(len(edges), total)])


def _with_one_more(edges: Partition, shortest: int) -> np.ndarray:
    splits = np.concatenate([np.arange(a + shortest, b - shortest + 1) for a, b in itertools.pairwise(edges)])
    return np.sort(np.column_stack([np.tile(edges, (len(splits), 1)), splits]), axis=1)


class PartialSearch(Search):
    _tests_need_fits = False

    def _joint(self, edges: np.ndarray, full: FullSample | None = None) -> tuple[Estimate, np.ndarray]:
        """For partitions (S, m), with the places (m - 1, p) of each regime's parameters among the unknowns."""
        own = full or self.full
        estimation = joint_estimation(own.for_subsamples, own.problem, self.changing, edges.shape[1] - 1)
        if full is None and self.loss is not None:  # a regression's tests are those of least squares
            estimation = estimation.replace(estimator=GMM(1), first_weight="instruments")
        estimation = estimation.replace(
            allows_noiseless=estimation.steps == 1
        )  # a regressor may be constant in a regime
        return fit_sets(estimation, Sets.of(edges[:, :-1], edges[:, 1:])), estimation.layout.places

    def regimes(self, partitions: list[Partition], full: FullSample | None = None) -> list[Estimate]:
        found = []
        for edges in partitions:
            joint, places = self._joint(np.array([edges]), full)
            each, root = take(joint, [0] * len(places)), joint.solution.weight_root
            parts, restricted = take((joint.parts, joint.restricted), np.s_[0, :, None])
            solution = each.solution._replace(
                x=parts.theta[:, 0], lam=parts.lam, weight_root=None if root is None else root[0, :, None]
            )
            cov = joint.cov[0, places[:, :, None], places[:, None]]
            cov = 0 * cov if self._fits_exactly(edges) and (full is None or full is self.full) else cov
            found.append(Estimate(solution, parts, restricted, cov, each.status))
        return found

    def _walds(self, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For partitions (S, m): the estimates, Wald for no change, and the first regime's share of its variance."""
        joint, places = self._joint(edges)
        own = places[:, list(self.changing)]
        scale = np.repeat(self._expected_share(np.diff(edges)) ** -0.5, own.shape[1], axis=1)
        cov = joint.cov[:, own.reshape(-1, 1), own.ravel()] * scale[:, None] * scale[..., None]
        contrast = np.kron(np.diff(np.eye(len(own)), axis=0), np.eye(own.shape[1]))
        change = joint.solution.x[:, own.ravel()] @ contrast.T
        variance, r = whiten(contrast @ cov @ contrast.T), own.shape[1]
        direction, ok = variance.solve(change), usable(joint.status) & variance.regular
        self.failed += int((~ok).sum())
        wald = (direction * change).sum(axis=1)
        return (
            nan_unless(ok, joint.parts.theta),
            nan_unless(ok, wald),
            np.clip(quadratic(cov[:, :r, :r], direction[:, :r]) / wald, 0, 1),
        )

    def _equalities(self, partitions: list[Partition], fits: list[Estimate] | None = None) -> np.ndarray:
        return np.array([*map(self._equality, partitions)])

    def _equality(self, edges: Partition) -> float:
        # With no noise Wald would divide by rounding. F is then infinite, or zero if that takes no break.
        if self._pooled or self._fits_exactly(edges):
            return self._pooled_f(edges)
        return self._walds(np.array([edges]))[1][0]

    def _fits_exactly(self, edges: Partition) -> bool:
        return self.loss is not None and self.loss.total(edges) == 0

    def _scan_between(self, begin: int, end: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self._walds(np.column_stack(np.broadcast_arrays(begin, self._splits_between(begin, end), end)))


def loss_of(tested: FullSample, changing: tuple[int, ...], exact: bool) -> Squares | Likelihood | None:
    model, is_pure = tested.problem.model, len(changing) == len(tested.theta)
    if model.regression is None or model.bounded:
        return Likelihood(tested, exact) if model.moments.kind == "loglike" and is_pure else None
    return Squares(model.regression) if is_pure else PartialSquares(model.regression, changing)


def search_of(
    tested: FullSample, loss: Squares | Likelihood | None, shortest: int, debias: bool, changing: tuple[int, ...]
) -> Search:
    return (Search if len(changing) == len(tested.theta) else PartialSearch)(tested, loss, shortest, debias, changing)
