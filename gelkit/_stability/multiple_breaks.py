"""Several breaks: their dates, Wald tests of their number, and what their intervals need."""

import dataclasses
import functools
import itertools
from typing import NamedTuple

import jax
import numpy as np

from gelkit._arrays import join, largest, nan_unless, place_of_peak, take
from gelkit._estimation.full_sample import FullSample, fit_all_rows, pose
from gelkit._estimation.inference import Estimate
from gelkit._estimation.least_squares import is_rounding
from gelkit._estimation.many import fit_sets
from gelkit._estimation.options import parse_over_time
from gelkit._model.model import Model, contract_of
from gelkit._solvers.linalg import apply, basis_of, quadratic, whiten
from gelkit._solvers.status import Status, usable
from gelkit._stability import dating, trending
from gelkit._stability.break_scan import wald
from gelkit._stability.likelihood_breaks import Likelihood
from gelkit._stability.partitions import Partition, one_by_one
from gelkit._stability.squares import Squares
from gelkit._sums.covariance import HAC
from gelkit._sums.sets import Sets


class Found(NamedTuple):
    partitions: list[Partition]  # with their two ends, for no break and more
    sup_f: np.ndarray  # (most,) for one break and more
    sequential: np.ndarray  # (most,) for one more break than 0, 1, ...
    fits: list[Estimate]  # of each partition's regimes


def dating_fit(full: FullSample, breaks: tuple[int, ...]) -> FullSample:
    """The fit whose breaks are dated and tested.

    For IV that is the second stage, with one first stage for all regimes (Hall, Han and Boldea, 2012).
    """
    model, method = full.problem.model, full.problem.options.method
    if model.regression is None or model.bounded or model.regression.z is None:
        return full
    basis = basis_of(model.regression.z)
    second_stage = Model.ols(model.regression.y, basis.T @ (basis @ model.regression.x))
    model = dataclasses.replace(contract_of(second_stage), times=model.times)
    # For least squares, smoothing is a Bartlett covariance.
    cov = HAC(bandwidth=float(full.sample.span)) if method.smooth != 0 else method.cov
    return fit_all_rows(pose(model, parse_over_time(model, "twostep", cov=cov, center=method.center), breaks))


def bic(loss: Squares | Likelihood | None, totals: np.ndarray, rows: int, p: int, r: int, noiseless: int) -> np.ndarray:
    """From the loss with no break and more. The `noiseless` rows, in regimes that fit exactly, show no variance."""
    size = p + 1 + np.arange(len(totals)) * (r + 1)  # the coefficients, the dates, and a regression's variance
    if isinstance(loss, Squares):
        noisy = rows - noiseless or rows
        return noisy * (np.log(2 * np.pi * totals / noisy) + 1) + size * np.log(rows)
    return totals + (size - 1) * np.log(rows) if loss else totals * np.nan


def _pairs(partitions: list[Partition]) -> list[tuple[int, int]]:
    """The begin and end of each regime that is in any of them."""
    return sorted({pair for edges in partitions for pair in itertools.pairwise(edges)})


def _padded(statistics: np.ndarray, most: int) -> np.ndarray:
    return np.append(statistics, np.full(most - len(statistics), np.nan))


def _regimes(full: FullSample, pairs: list[tuple[int, int]]) -> Estimate:
    found = fit_sets(full.for_subsamples, Sets.of(*np.array(pairs).T[..., None]))
    model = full.problem.model
    if model.regression is None or model.bounded:
        return found
    size, firsts = np.abs(model.regression.y).max(), [begin for begin, _ in pairs]
    first_residuals = model.regression.y[firsts] - (model.regression.x[firsts] * found.solution.x).sum(axis=1)
    if (usable(found.status) & (np.abs(first_residuals) > 1e-6 * size)).all():
        return found
    found = jax.tree.map(np.array, found)
    for i, (begin, end) in enumerate(pairs):
        y, x = model.regression.y[begin:end], model.regression.x[begin:end]
        if usable(found.status[i]) and np.abs(y - x @ found.solution.x[i]).max() > 1e-6 * size:
            continue
        scale = largest(x, 0)[0]
        theta, _, rank, _ = np.linalg.lstsq(x / scale, y)
        if rank == len(theta) and is_rounding(y - x @ (theta / scale), size):
            # With no noise, as under a peg, there is no efficient weight, and every weight gives this estimate.
            z = x if model.regression.z is None else model.regression.z[begin:end]
            parts = found.parts
            found.solution.x[i] = parts.theta[i] = theta / scale
            parts.jacobian[i] = -x.T @ z / len(y)
            found.cov[i] = parts.omega[i] = parts.lam[i] = parts.criterion[i] = 0
            found.status[i] = Status.CONVERGED
    return found


class Search:
    """With a loss the dates minimise it. Without one, they are the peaks of Wald between their neighbours."""

    def __init__(
        self,
        full: FullSample,
        loss: Squares | Likelihood | None,
        shortest: int,
        debias: bool,
        changing: tuple[int, ...],
    ) -> None:
        self.full, self.loss, self.shortest, self.debias, self.failed = full, loss, shortest, debias, 0
        self.changing, self._scan = changing, functools.cache(self._scan_between)
        # Bai and Perron's F has one error variance for all regimes.
        self._pooled = isinstance(loss, Squares) and full.sample.is_homoskedastic

    @property
    def _tests_need_fits(self) -> bool:
        return not self._pooled

    def run(self, most: int, partitions: list[Partition] | None) -> Found:
        """`partitions` are the best by the loss, if there is one."""
        partitions = partitions or one_by_one(self._peak, self.full.sample.moments.rows, most)
        count, broken = len(partitions), self._broken(partitions[:most])
        fits = self.regimes(partitions + broken * self._tests_need_fits)  # in one batch
        walds = self._equalities([*partitions[1:], *broken], fits[1:])
        sup_f = walds[: count - 1] / np.arange(1, count)
        sequential = self._largest(partitions[:most], broken, walds[count - 1 :])
        return Found(partitions, _padded(sup_f, most), _padded(sequential, most), fits[:count])

    def regimes(self, partitions: list[Partition], full: FullSample | None = None) -> list[Estimate]:
        """The fits of each one's regimes: those that are tested, or those of another model or method."""
        if not (pairs := _pairs(partitions)):
            return []
        places = [pairs.index(pair) for edges in partitions for pair in itertools.pairwise(edges)]
        fits = take(_regimes(full or self.full, pairs), np.array(places))
        firsts = itertools.accumulate((len(edges) - 1 for edges in partitions), initial=0)
        return [take(fits, slice(*own)) for own in itertools.pairwise(firsts)]

    def against_none(self, most: int, partitions: list[Partition] | None) -> np.ndarray:
        """supF(k) alone."""
        broken = (partitions or one_by_one(self._peak, self.full.sample.moments.rows, most))[1:]
        return _padded(self._equalities(broken) / np.arange(1, len(broken) + 1), most)

    def one_more(self, edges: Partition) -> np.ndarray:
        """(1,) supF(l+1|l) alone."""
        broken = self._broken([edges])
        return self._largest([edges], broken, self._equalities(broken))

    def evidence(self, edges: Partition, fits: Estimate) -> list[dating.Evidence]:
        """For each break."""
        return [self._evidence(take(fits, slice(i, i + 2)), *edges[i : i + 3]) for i in range(len(edges) - 2)]

    def _broken(self, partitions: list[Partition]) -> list[Partition]:
        """Each of their regimes that has room for a break, cut where the loss is least."""
        roomy = [(begin, end) for begin, end in _pairs(partitions) if end - begin >= 2 * self.shortest]
        if self.loss is None or not roomy:
            return []
        splits = [*itertools.starmap(self._splits_between, roomy)]
        counts = np.array([*map(len, splits)])
        begins, ends = np.repeat(roomy, counts, axis=0).T
        losses = np.split(self.loss.between(begins, np.concatenate(splits), ends), counts.cumsum()[:-1])
        return [(a, int(own[loss.argmin()]), b) for (a, b), own, loss in zip(roomy, splits, losses, strict=True)]

    def _largest(self, partitions: list[Partition], broken: list[Partition], walds: np.ndarray) -> np.ndarray:
        """For each partition, of the statistics for a break within one of its regimes."""
        within = {(begin, end): wald for (begin, _, end), wald in zip(broken, walds, strict=True)}
        if self.loss is None:
            within = {pair: self._peak(*pair)[0] for pair in _pairs(partitions)}
        regimes = ([within.get(pair, np.nan) for pair in itertools.pairwise(edges)] for edges in partitions)
        return np.array([*map(np.fmax.reduce, regimes)])

    def _expected_share(self, rows: np.ndarray) -> np.ndarray:
        """Of the true long-run variance, what the kernel finds in this many independent rows less their mean.

        A regime can be only a few bandwidths long, and the tests would then find breaks that are not there.
        """
        if not self.debias:
            return np.ones(np.shape(rows))
        sample = self.full.sample
        lags = np.arange(sample.moments.rows)
        taps = np.maximum(1 - lags / sample.span, 0) if sample.window is None else sample.window.taps
        weights = np.where(lags == 0, 1, 2) * taps
        return 1 - (rows * weights.cumsum()[rows - 1] - (lags * weights).cumsum()[rows - 1]) / rows**2

    def _pooled_f(self, edges: Partition) -> float:
        assert self.loss is not None
        joined, free = self.loss.total((edges[0], edges[-1])), self.loss.total(edges)
        spare = edges[-1] - edges[0] - len(self.full.theta) - (len(edges) - 2) * len(self.changing)
        return np.divide(joined - free, free) * spare if joined else 0.0

    def _equalities(self, partitions: list[Partition], fits: list[Estimate] | None = None) -> np.ndarray:
        """For each partition: Wald, that all its regimes have the same parameters."""
        if self._pooled or not partitions:
            return np.array([*map(self._pooled_f, partitions)])
        theta, cov, status = join([(own.solution.x, own.cov, own.status) for own in fits or self.regimes(partitions)])
        sizes, counts = np.concatenate([*map(np.diff, partitions)]), np.array([*map(len, partitions)]) - 1
        firsts, owners = counts.cumsum() - counts, np.repeat(np.arange(len(counts)), counts)
        over_regimes = functools.partial(np.add.reduceat, indices=firsts)

        noiseless = ~cov.any(axis=(1, 2))
        information = whiten(cov / self._expected_share(sizes)[:, None, None]).inverse  # zero if there is no noise
        # A regime with no noise knows the common parameters exactly.
        gaps = theta - theta[np.lexsort((~noiseless, owners))[firsts]][owners]
        common = whiten(over_regimes(information)).solve(over_regimes(apply(information, gaps)))
        gaps -= np.where(over_regimes(noiseless)[:, None], 0, common)[owners]
        contradicts = noiseless & (np.abs(gaps) > 1e-8 * np.sqrt(np.diag(self.full.estimate.cov))).any(axis=1)
        walds = over_regimes(np.where(contradicts, np.inf, quadratic(information, gaps)))
        failed = over_regimes(~usable(status)) > 0
        self.failed += int(failed.sum())
        return nan_unless(~failed, walds)

    def _splits_between(self, begin: int, end: int) -> np.ndarray:
        return np.arange(begin + self.shortest, end - self.shortest + 1)

    def _peak(self, begin: int, end: int) -> tuple[float, int]:
        """Wald's in these rows, NaN if there is no room, and its split."""
        splits = self._splits_between(begin, end)
        if not len(splits):
            return np.nan, 0
        path = self._scan(begin, end)[1]
        return np.fmax.reduce(path), int(splits[place_of_peak(path)])

    def _scan_between(self, begin: int, end: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """At each split: both sides' estimates, Wald, and the first side's share of its variance."""
        splits = self._splits_between(begin, end)
        sets = join([Sets.of(begin, splits[::-1, None]), Sets.of(splits[:, None], end)])
        found = fit_sets(self.full.for_subsamples, sets, lambda fits: (fits.solution.x, fits.cov, usable(fits.status)))
        theta, cov, sides_ok = (np.stack([x[: len(splits)][::-1], x[len(splits) :]], axis=1) for x in found)
        ok = np.asarray(sides_ok.all(axis=1))
        self.failed += int((~ok).sum())
        sizes = np.stack([splits - begin, end - splits], axis=1)
        path, share = wald(theta, cov / self._expected_share(sizes)[..., None, None])
        return nan_unless(ok, theta), nan_unless(ok, path), share

    def _evidence(self, sides: Estimate, begin: int, split: int, end: int) -> dating.Evidence:
        splits, unknown = self._splits_between(begin, end), np.full(2, np.nan)
        if not usable(sides.status).all() and isinstance(self.loss, Squares):  # a regressor is constant in a regime
            variances = np.array([self.loss.total(pair) / np.ptp(pair) for pair in ((begin, split), (split, end))])
            return self._with_rivals(dating.Evidence(split, None, variances, splits, splits), begin, end)
        if not usable(sides.status).all() or np.isnan(self._peak(begin, end)[0] if self.loss is None else 0):
            return dating.Evidence(split, unknown, unknown, splits[:0], unknown[:0])
        if self.loss is None:
            theta, path, share = self._scan(begin, end)
            misfit = trending.misfit(self.full, theta, splits, int(np.nanargmax(path)), begin, end)
            return dating.at_wald_peak(path, share, splits, begin, end)._replace(split=split, misfit=misfit)
        theta, parts = sides.solution.x, sides.parts
        omegas = parts.omega[:, 0] / self._expected_share(np.diff([begin, split, end]))[:, None, None]
        drifts, variances = dating.of_loss(theta[1] - theta[0], -parts.jacobian[:, 0], omegas)
        evidence = dating.Evidence(split, drifts, variances, splits[:0], unknown[:0])
        if trending.has_trend(self.full, begin, end) or trending.is_faint(self.full, theta, begin, split, end):
            return self._with_rivals(evidence, begin, end)
        return evidence

    def _with_rivals(self, evidence: dating.Evidence, begin: int, end: int) -> dating.Evidence:
        assert self.loss is not None
        splits = self._splits_between(begin, end)
        rivals = np.append(splits[:: max(int(len(splits) / self.loss.most_rivals), 1)], evidence.split)
        losses = self.loss.between(begin, rivals, end)
        return evidence._replace(rivals=rivals, shortfall=losses - losses[-1])
