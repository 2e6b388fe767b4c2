"""Fits whose clusters are too few for some of the moments, as in a panel's thin first years. Omega is then singular."""

import dataclasses

import numpy as np

from gelkit._arrays import is_traced
from gelkit._errors import InputError
from gelkit._estimation.full_sample import FullSample, try_all_rows
from gelkit._estimators.cue import CUE
from gelkit._estimators.gmm import GMM
from gelkit._solvers.linalg import MAX_INFLATION
from gelkit._solvers.status import SINGULAR

_LARGE = 100  # times the moments' own variances


def despite_thin_clusters(full: FullSample) -> FullSample:
    """The fit, with a note if it has fewer clusters than parameters; or again, if it needed the inverse of Omega."""
    sample = full.sample
    if sample.clusters is None or is_traced(full.estimate):
        return full
    if full.estimate.status == SINGULAR and full.estimation.steps != 1:
        return _with_ridge(full)
    if (count := sample.clusters.max() + 1) > sample.moments.p:
        return full
    note = (
        f"There are {count} clusters for {sample.moments.p} parameters. So no test can take more than {count - 1} "
        "restrictions, and the error of a parameter that rests on one cluster is far too small."
    )
    return dataclasses.replace(full, notes=(note,))


def _with_ridge(failed: FullSample) -> FullSample:
    """Combinations of the moments that have no variance at the first step get a large one, and so little weight.

    That is nearly the generalised inverse, which would lose any parameter that only those combinations identify.
    """
    problem = failed.problem
    pilot = try_all_rows(dataclasses.replace(problem, estimation=problem.estimation.replace(estimator=GMM(1))))
    if not pilot.ok:
        return failed
    omega = pilot.estimate.parts.omega
    scale = np.where(np.diag(omega) > 0, np.diag(omega), 1) ** 0.5
    values, vectors = np.linalg.eigh(omega / np.outer(scale, scale))
    null = vectors[:, values < values[-1] / MAX_INFLATION]
    if not (count := null.shape[1]):
        return failed
    first = problem.model.labels.moments[(null**2).sum(axis=1).argmax()]
    null = scale[:, None] * null
    method, estimation = problem.options.method, problem.estimation
    if not (method.is_gmm or method.name == "cue"):
        raise InputError(
            f"Too few clusters or units have some of the moments, such as {first}, for GEL to reweigh them. Use "
            "'twostep', or fewer moments."
        )
    estimation = estimation.with_sample(ridge=_LARGE * null @ null.T, dependent=count)
    estimation = estimation if method.is_gmm else estimation.replace(estimator=CUE())
    note = (
        f"Too few clusters have some of the moments, such as {first}, so their covariance lacks {count} of its "
        f"{len(omega)} dimensions. Those get little weight, and no degree of freedom."
    )
    if failed.sample.two_way is not None:
        note = f"The moments' two-way covariance is not positive definite. {note} Prefer 'onestep'."
    return dataclasses.replace(try_all_rows(dataclasses.replace(problem, estimation=estimation)), notes=(note,))
