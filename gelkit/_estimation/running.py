"""GMM and CUE on any number of sets, from running sums in O(T), for moments linear in a few functions of theta."""

import numpy as np

from gelkit._arrays import Array, is_traced, join, take
from gelkit._estimation.estimation import Estimation
from gelkit._estimation.inference import Estimate, estimate
from gelkit._estimators.cue import CUE
from gelkit._estimators.divergences import Quadratic
from gelkit._estimators.gel import GEL
from gelkit._estimators.problems import Start
from gelkit._solvers import status as code
from gelkit._sums.basis import Basis, Separated, Tangent
from gelkit._sums.polynomials import Expansion, Polynomials
from gelkit._sums.running import Running, blocks
from gelkit._sums.sets import Sets

_FEW = 16  # sets, which are quicker from their rows
_PRODUCTS_PER_MOMENT = 4  # of two terms, which cost about as much as one moment in one row


def as_polynomial(estimation: Estimation) -> Estimation | None:
    """The same estimation, if it needs only the moments' sum and a covariance that is made of sums over rows."""
    sample, estimator = estimation.sample, estimation.estimator
    is_homoskedastic_system = sample.is_homoskedastic and sample.moments.kind == "system"
    if is_homoskedastic_system or estimation.optimizer is not None or sample.two_way is not None:
        return None
    if sample.is_prewhitened:  # CUE would need its derivatives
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


def basis_for(estimation: Estimation, sets: Sets) -> Basis | None:
    """If running sums serve these sets, and cost less than their rows."""
    sample, moments = estimation.sample, estimation.moments
    if len(sets.begin) <= _FEW or as_polynomial(estimation) is None or not has_running_sums(estimation, sets):
        return None
    # Sums that are taken far from the estimates would lose digits.
    point = estimation.start if estimation.reference is None else estimation.reference
    basis: Basis
    if moments.is_affine:
        basis = Tangent(point)
    elif moments.is_separable and not is_traced(estimation) and not sample.is_homoskedastic:
        basis = Separated(sample, point)
    else:
        return None
    return basis if (len(basis) * moments.q) ** 2 <= _PRODUCTS_PER_MOMENT * moments.rows * moments.q else None


def applies(estimation: Estimation, sets: Sets) -> bool:
    return basis_for(estimation, sets) is not None


class RunningSums:
    def __init__(self, estimation: Estimation, basis: Basis) -> None:
        self._estimation, self._basis = as_polynomial(estimation) or estimation, basis
        self._expansion = Expansion(estimation.sample, basis)
        self.numbers = len(estimation.layout.groups) * self._expansion.numbers_per_row  # for each problem
        rows = estimation.rows_for_first_weight()
        self._first = None if rows is None else Running(rows, rows)

    def blocks(self, sets: Sets) -> list[Sets]:
        return [take(sets, block) for block in blocks(sets, self.numbers, is_traced(self._estimation))]

    def estimate(self, sets: Sets, start: Start, restricted_lam: Array) -> tuple[Estimate, Array]:
        """For known sets (S, R), with whether each can be trusted."""
        estimation, parts = self._estimation, self.blocks(sets)
        first = self._first and join([*map(self._first.by_group, parts)])
        sums = Polynomials(join([*map(self._expansion.over, parts)]), first, self._basis)
        problems = estimation.problems(sets, sums).with_redundancy(self._basis.point)
        found = estimate(estimation, problems, start, restricted_lam)
        trusted = sums.keeps_digits(found.parts.theta, found.parts.omega * sums.n[..., None, None])
        if estimation.steps == 2:
            at_first_step = estimation.layout.thetas(found.solution.first)
            trusted &= sums.keeps_digits(at_first_step, sums.covariance(at_first_step))
        # A term that is not finite may be one that the set's rows do not read.
        return found, trusted.all(axis=1) & (found.status != code.NON_FINITE)
