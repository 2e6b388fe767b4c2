"""GMM and CUE with affine moments, on any number of sets, from running sums in O(T)."""

import numpy as np

from gelkit._arrays import Array, is_traced, take
from gelkit._estimation.estimation import Estimation
from gelkit._estimation.inference import Estimate, estimate
from gelkit._estimators.cue import CUE
from gelkit._estimators.divergences import Quadratic
from gelkit._estimators.gel import GEL
from gelkit._solvers import status as code
from gelkit._sums.polynomials import Expansion, Polynomials
from gelkit._sums.running import Running, blocks
from gelkit._sums.sets import Sets

_FEW = 16  # sets, which are quicker from their rows


def as_polynomial(estimation: Estimation) -> Estimation | None:
    """The same estimation, if it needs only the moments' sum and a covariance that is made of sums over rows."""
    sample, estimator = estimation.sample, estimation.estimator
    is_homoskedastic_system = sample.covariance == "homoskedastic" and sample.moments.kind == "system"
    if is_homoskedastic_system or estimation.optimizer is not None:
        return None
    if sample.covariance == "prewhitened":  # CUE would need its derivatives
        return estimation if estimation.steps and sample.times is None and not sample.pooled else None
    if sample.clusters is not None and (is_traced(sample.clusters) or (np.diff(sample.clusters) < 0).any()):
        return None
    if estimator == GEL(Quadratic()) and not sample.center:
        return estimation.replace(estimator=CUE())
    return None if isinstance(estimator, GEL) else estimation


def has_running_sums(estimation: Estimation, sets: Sets) -> bool:
    """A covariance with lags is a difference of running sums only on sets with no gaps that outrun those lags."""
    sample, inner = estimation.sample, ~sets.reach_an_end(estimation.moments.rows)
    if (sample.window is None and sample.clusters is None) or sample.pooled or not inner.any():
        return True
    if (
        sets.gaps
        or sample.times is not None
        or (sample.window is not None and (sample.window.endless or is_traced(sample.window)))
    ):
        return False
    reach = np.bincount(np.asarray(sample.clusters)).max() if sample.window is None else sample.window.reach
    return reach < sets.sizes[inner].min()


def applies(estimation: Estimation, sets: Sets) -> bool:
    polynomial = estimation.moments.is_affine and as_polynomial(estimation) is not None
    return polynomial and len(sets.begin) > _FEW and has_running_sums(estimation, sets)


class Affine:
    def __init__(self, estimation: Estimation) -> None:
        self.estimation = as_polynomial(estimation) or estimation
        # Sums that are taken far from the estimates would lose digits.
        self._point = estimation.start if estimation.reference is None else estimation.reference
        self._expansion = Expansion(estimation.sample, self._point)
        rows = estimation.rows_for_first_weight()
        self._first = None if rows is None else Running(rows, rows)

    def blocks(self, sets: Sets) -> list[Sets]:
        numbers = len(self.estimation.layout.groups) * self._expansion.numbers_per_row
        return [take(sets, block) for block in blocks(sets, numbers, is_traced(self.estimation))]

    def estimate(self, sets: Sets) -> tuple[Estimate, Array]:
        """For neighbouring sets (S, R), with whether each can be trusted."""
        estimation, layout = self.estimation, self.estimation.layout
        sums = Polynomials(self._expansion.over(sets), self._first and self._first.by_group(sets), self._point)
        start = estimation.cold_start(len(sets.begin))
        found = estimate(estimation, estimation.problems(sets, sums).with_redundancy(self._point), start, start.lam)
        trusted = sums.keeps_digits(found.parts.theta, found.parts.omega * sums.n[..., None, None])
        if estimation.steps == 2:
            first = layout.thetas(found.solution.first)
            trusted &= sums.keeps_digits(first, sums.covariance(first))
        clear = code.usable(found.status) | ((found.status == code.SINGULAR) & bool(estimation.steps))
        return found, trusted.all(axis=1) & clear
