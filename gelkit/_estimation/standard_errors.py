"""Covariances of a full-sample estimate that allow for more than the first-order theory does."""

import dataclasses

import numpy as np

from gelkit._arrays import Array, is_traced, join, namespace, take
from gelkit._errors import ConvergenceError
from gelkit._estimation import derivatives
from gelkit._estimation.full_sample import FullSample
from gelkit._estimation.inference import sandwich
from gelkit._estimation.many import fit_batch
from gelkit._estimators import gmm
from gelkit._estimators.cue import CUE
from gelkit._estimators.gel import GEL
from gelkit._estimators.problems import Problems, Start
from gelkit._progress import progress
from gelkit._solvers.linalg import inverse, restrict, whiten
from gelkit._solvers.status import usable
from gelkit._sums.batching import one_blas_thread

_WEIGHTS_AT_ONCE = 2e6


def windmeijer(full: FullSample) -> Array:
    """For the noise in an estimated weight (Windmeijer, 2005; for CUE and GEL, Newey and Windmeijer, 2009)."""
    estimation, moments = full.estimation, full.sample.moments
    if estimation.steps == 1 or (moments.q == moments.p and not full.problem.options.fixed):
        return full.estimate.cov  # no weight was estimated, or none matters
    problems = estimation.prepared().problems(estimation.all_rows())
    free = estimation.lower < estimation.upper
    cov = _through_the_weight(full, problems, free) if estimation.steps else _with_many_moments(full, problems, free)
    return namespace(cov).where(free[:, None] & free, cov, 0.0)


def _through_the_weight(full: FullSample, problems: Problems, free: Array) -> Array:
    """D is the estimate's derivative in the theta at which its weight was computed."""
    solution, sums, is_iterated = full.estimate.solution, problems.sums, full.estimation.steps != 2
    theta, before = full.theta[None, None], (full.theta if is_iterated else solution.first)[None, None]
    weight = solution.weight[0] / full.sample.moments.rows
    total, jacobian, _, second = take(sums.moments(theta, weight[None, None], outer=False), (0, 0))
    information = restrict(jacobian @ weight @ jacobian.T, free)
    slopes = sums.covariance_slopes(before, (weight @ total)[None, None]).slopes[0, 0]
    d = inverse(restrict(information + second, free)) @ (jacobian @ weight @ slopes.T * free[:, None] * free)
    plain = whiten(information).inverse
    if is_iterated:  # the weight's theta is the estimate itself
        feedback = inverse(np.eye(len(d)) - d)
        return feedback @ plain @ feedback.T
    _, first_jacobian, covariance = sums.totals(before)
    if full.sample.ridge is not None:  # which serves only the weight
        covariance = covariance - full.sample.moments.rows * full.sample.ridge
    first = sandwich(problems.layout, first_jacobian, gmm.first_root(problems), covariance, free[None])[0][0]
    return plain + d @ plain + plain @ d.T + d @ first @ d.T


def _with_many_moments(full: FullSample, problems: Problems, free: Array) -> Array:
    """A sandwich of the criterion's own Hessian, around the Jacobian less its regression on the moments."""
    estimator, parts = full.estimation.estimator, full.estimate.parts
    theta, lam = take((parts.theta, parts.lam), (None, None))
    if isinstance(estimator, GEL):
        hessian = estimator.criterion(problems, theta, lam, 1e-12).hessian
        jacobian = problems.sums.of(estimator.tilted_jacobian, theta, lam)[0, 0]
    else:
        assert isinstance(estimator, CUE)
        hessian = estimator.criterion(problems, theta).hessian
        jacobian = parts.n * parts.jacobian + problems.sums.covariance_slopes(theta, lam).slopes[0, 0] / 2
    bread = whiten(restrict(hessian[0, 0] / 2, free)).inverse
    return bread @ restrict(whiten(parts.n * parts.omega).sandwich(jacobian), free) @ bread


def misspecified(full: FullSample) -> Array:
    """From each row's influence on the estimator and its weight (Hansen and Lee, 2021; Hwang and others, 2022)."""
    moments = full.sample.moments
    if full.sample.clusters is not None and moments.q == moments.p and not full.estimation.bounded:
        return full.estimate.cov  # as many moments as parameters cannot be false, and Omega may have no inverse
    estimation = full.estimation.with_sample(weighs_clusters=True)
    influence = derivatives.influence(None, estimation, full.grouped).T
    sample = dataclasses.replace(full.sample, center=False)
    return sample.on(take(estimation.all_rows(), 0), full.theta[None]).covariance_of(influence[None])[0]


def hessian(full: FullSample) -> Array:
    """The inverse of the observed information."""
    parts, free = full.estimate.parts, full.estimation.lower < full.estimation.upper
    information = whiten(restrict(-parts.n * (parts.jacobian + parts.jacobian.T) / 2, free))
    if not (is_traced(information) or information.regular):
        raise ConvergenceError(
            "The Hessian is not negative definite, as may be so on a bound. Leave se out, or use fixed=."
        )
    return namespace(information).where(free[:, None] & free, information.inverse, 0.0)


def made_semidefinite(cov: Array) -> np.ndarray | None:
    """With its negative eigenvalues at zero, in units of each estimate's own error. None if it has none."""
    if is_traced(cov) or not np.isfinite(cov).all():
        return None
    scale = np.where(cov.diagonal() != 0, np.abs(cov.diagonal()), 1.0) ** 0.5
    values, vectors = np.linalg.eigh(cov / np.outer(scale, scale))
    if values[0] > -1e-6:
        return None
    return np.outer(scale, scale) * (vectors * values.clip(0) @ vectors.T)


@one_blas_thread
def bootstrap(full: FullSample, reps: int, seed: int, block: int) -> tuple[Array, int]:
    """The covariance of estimates on rows, circular blocks or clusters drawn with replacement; and how many failed.

    A draw is a count for each row, so all the draws are one batch. They are not recentred (Lee, 2014).
    """
    rng, sample, solution = np.random.default_rng(seed), full.sample, full.estimate.solution
    rows, panel = sample.moments.rows, full.problem.model.panel
    by_period = panel.periods if panel is not None and sample.window is not None else np.arange(rows)
    groups = by_period if sample.clusters is None else sample.clusters
    total = groups.max() + 1

    def counts() -> np.ndarray:
        drawn = (rng.integers(total, size=(-(-total // block), 1)) + np.arange(block)).ravel()[:total] % total
        return np.bincount(drawn, minlength=total)[groups]

    estimation = full.estimation.replace(sample=dataclasses.replace(sample, weighs_clusters=True).for_scan()).prepared()

    def fit(count: int) -> tuple[Array, Array]:
        sets = take(estimation.all_rows(), [0] * count).with_counts(np.array([[counts()] for _ in range(count)]))
        start = take(Start(solution.x[None], solution.first[None], solution.lam[None], np.ones(1, bool)), [0] * count)
        found = fit_batch(estimation, sets, start, start.lam)
        return found.solution.x, usable(found.status)

    batches = np.diff(np.append(np.arange(0, reps, max(int(_WEIGHTS_AT_ONCE / rows), 1)), reps))
    thetas, ok = join([fit(count) for count in progress(batches, len(batches), "Bootstrap")])
    return np.atleast_2d(np.cov(thetas[ok].T)) if ok.sum() > 1 else np.nan * full.estimate.cov, int((~ok).sum())
