"""Several breaks: their dates, Wald tests of their number, and what their intervals need."""

import functools
import itertools
from typing import NamedTuple

import numpy as np

from gelkit._arrays import take
from gelkit._estimation.full_sample import FullSample
from gelkit._estimation.inference import Estimate
from gelkit._estimation.many.sets import fit_sets
from gelkit._estimation.sample import interval
from gelkit._solvers.linalg import quadratic, whiten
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
        pairs = [pair for edges in partitions for pair in itertools.pairwise(edges)]
        fits = regimes(self.full, pairs)
        sup_f, sequential, terms = np.full(most, np.nan), np.full(most, np.nan), []
        for k, edges in enumerate(partitions):
            own = take(fits, np.array([pairs.index(pair) for pair in itertools.pairwise(edges)]))
            terms.append(np.array([self._dating(take(own, slice(i, i + 2)), edges[i : i + 3]) for i in range(k)]))
            if k:
                sup_f[k - 1] = self._equality(own, edges) / k
            if k < most:
                sequential[k] = np.fmax.reduce([self._split(*pair)[0] for pair in itertools.pairwise(edges)])
        return Found(partitions, sup_f, sequential, terms)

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
            losses = self.loss.loss(np.full_like(splits, begin), splits) + self.loss.loss(
                splits, np.full_like(splits, end)
            )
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
