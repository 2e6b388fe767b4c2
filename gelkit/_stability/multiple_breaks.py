"""Several breaks: their dates, Wald tests of their number, and what their intervals need."""

import functools
import itertools
from typing import NamedTuple

import numpy as np

from gelkit._arrays import take
from gelkit._estimation.covariance import HAC
from gelkit._estimation.full_sample import FullSample, fit_all_rows, pose
from gelkit._estimation.inference import Estimate
from gelkit._estimation.many.sets import fit_sets
from gelkit._estimation.options import parse_over_time
from gelkit._estimation.sample import interval
from gelkit._model.model import Model, contract_of
from gelkit._solvers.linalg import basis_of, quadratic, whiten
from gelkit._solvers.status import usable
from gelkit._stability import dating
from gelkit._stability.break_scan import wald
from gelkit._stability.partitions import Likelihood, Partition, Squares

_ROUNDS = 10


class Found(NamedTuple):
    partitions: list[Partition]  # with their two ends, for no break and more
    sup_f: np.ndarray  # (most,) for one break and more
    sequential: np.ndarray  # (most,) for one more break than 0, 1, ...
    dating: list[np.ndarray]  # (k, 2, 2) each break's drifts and variances
    pairs: list[tuple[int, int]]  # the ends of every regime of any partition
    fits: Estimate  # for each of them


def dating_problem(full: FullSample, exact: bool) -> tuple[FullSample, Squares | Likelihood | None]:
    """The fit whose breaks are dated and tested, and its loss if it has one.

    For IV that is the second stage, with one first stage for all regimes (Hall, Han and Boldea, 2012).
    """
    model, method = full.problem.model, full.problem.options.method
    if model.regression is None or model.bounded:
        return full, Likelihood(full, exact) if model.moments.kind == "loglike" else None
    if model.regression.z is not None:
        basis = basis_of(model.regression.z)
        model = contract_of(Model.ols(model.regression.y, basis.T @ (basis @ model.regression.x)))
        # For least squares, smoothing is a Bartlett covariance.
        cov = HAC(bandwidth=float(full.inputs.span)) if method.smooth != 0 else method.cov
        full = fit_all_rows(pose(model, parse_over_time(model, "twostep", cov=cov)))
    return full, Squares(model.least_squares("multiple_breaks"))


def bic(loss: Squares | Likelihood | None, totals: np.ndarray, rows: int, p: int) -> np.ndarray:
    """From the loss with no break and more."""
    size = np.arange(1, len(totals) + 1) * (p + 1)  # each regime's coefficients, the dates, and a regression's variance
    if isinstance(loss, Squares):
        return rows * (np.log(2 * np.pi * totals / rows) + 1) + size * np.log(rows)
    return totals + (size - 1) * np.log(rows) if loss else totals * np.nan


def regimes(full: FullSample, pairs: list[tuple[int, int]]) -> Estimate:
    return fit_sets(full.spec, full.inputs._replace(compare=np.False_), interval(*np.array(pairs).T)[:, None])


class Search:
    """With a loss the dates minimise it. Without one, they are the peaks of Wald between their neighbours."""

    def __init__(self, full: FullSample, loss: Squares | Likelihood | None, shortest: int) -> None:
        self.full, self.loss, self.shortest, self.failed = full, loss, shortest, 0
        self._split = functools.cache(self._best_split)
        # Bai and Perron's F has one error variance for all regimes.
        self._pooled = isinstance(loss, Squares) and full.spec.covariance == "homoskedastic"

    def run(self, most: int) -> Found:
        partitions = self._one_by_one(most) if self.loss is None else self.loss.best(self.shortest, most)
        pairs = sorted({pair for edges in partitions for pair in itertools.pairwise(edges)})
        fits = regimes(self.full, pairs)
        sup_f, sequential, terms = np.full(most, np.nan), np.full(most, np.nan), []
        for k, edges in enumerate(partitions):
            own = take(fits, np.array([pairs.index(pair) for pair in itertools.pairwise(edges)]))
            terms.append(np.array([self._dating(take(own, slice(i, i + 2)), edges[i : i + 3]) for i in range(k)]))
            if k:
                sup_f[k - 1] = self._equality(own, edges) / k
            if k < most:
                sequential[k] = np.fmax.reduce([self._split(*pair)[0] for pair in itertools.pairwise(edges)])
        return Found(partitions, sup_f, sequential, terms, pairs, fits)

    def _equality(self, fits: Estimate, edges: Partition) -> float:
        """Wald, that all regimes have the same parameters."""
        if self._pooled and self.loss is not None:
            free, rows = self.loss.total(edges), edges[-1] - edges[0]
            return (self.loss.total((edges[0], edges[-1])) / free - 1) * (rows - fits.solution.x.size)
        if not usable(fits.status).all():
            self.failed += 1
            return np.nan
        information, theta = whiten(fits.cov).inverse, fits.solution.x - fits.solution.x[0]
        common = whiten(information.sum(axis=0)).solve(np.einsum("rij,rj->i", information, theta))
        return quadratic(information, theta - common).sum()

    def _best_split(self, begin: int, end: int) -> tuple[float, int]:
        """The statistic for one more break in these rows, NaN if there is no room, and its split."""
        splits = np.arange(begin + self.shortest, end - self.shortest + 1)
        if not len(splits):
            return np.nan, 0
        if self.loss is not None:
            begins, ends = np.full_like(splits, begin), np.full_like(splits, end)
            losses = self.loss.loss(begins, splits) + self.loss.loss(splits, ends)
            split = int(splits[losses.argmin()])
            return self._equality(regimes(self.full, [(begin, split), (split, end)]), (begin, split, end)), split
        rows = np.concatenate([interval(begin, splits[::-1]), interval(splits, end)])[:, None]
        inputs = self.full.inputs._replace(compare=np.False_)
        found = fit_sets(self.full.spec, inputs, rows, lambda fits: (fits.solution.x, fits.cov, usable(fits.status)))
        theta, cov, ok = (np.stack([x[: len(splits)][::-1], x[len(splits) :]], axis=1) for x in found)
        self.failed += int((~ok.all(axis=1)).sum())
        path = np.where(ok.all(axis=1), wald(theta, cov)[0], -np.inf)
        return path.max() if ok.all(axis=1).any() else np.nan, int(splits[path.argmax()])

    def _one_by_one(self, most: int) -> list[Partition]:
        partitions: list[Partition] = [(0, self.full.spec.moments.rows)]
        while len(partitions) <= most:
            options = [self._split(*pair) for pair in itertools.pairwise(partitions[-1])]
            if not (options := [option for option in options if not np.isnan(option[0])]):
                break
            edges = sorted([*partitions[-1], max(options)[1]])
            for _ in range(_ROUNDS):
                before = list(edges)
                for i in range(1, len(edges) - 1):
                    statistic, split = self._split(edges[i - 1], edges[i + 1])
                    edges[i] = edges[i] if np.isnan(statistic) else split
                if edges == before:
                    break
            partitions.append(tuple(edges))
        return partitions

    def _dating(self, sides: Estimate, edges: Partition) -> np.ndarray:
        theta, parts = sides.solution.x, sides.parts
        if not usable(sides.status).all():
            return np.full((2, 2), np.nan)
        if self.loss is not None:
            return np.array(dating.of_loss(theta[1] - theta[0], -parts.jacobian[:, 0], parts.omega[:, 0]))
        statistic, share = wald(theta[None], sides.cov[None])
        return np.array(dating.of_wald(statistic[0], share[0], *np.diff(edges)))
