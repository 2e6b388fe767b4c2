"""An estimate again, as a differentiable function of its inputs, through the estimator's first-order conditions."""

import jax
import numpy as np

from gelkit._arrays import Array, differentiable_where, take
from gelkit._compile import kernel
from gelkit._estimation.estimation import Estimation
from gelkit._estimation.inference import Estimate, conclude
from gelkit._solvers.status import usable
from gelkit._sums.sets import Sets


def differentiable(estimation: Estimation, sets: Sets, found: Estimate) -> Estimate:
    """For one problem, whose sets are (R,)."""
    estimation, estimator = differentiable_where(usable(found.status), estimation).prepared(), estimation.estimator
    sets, found = take((sets, found), None)
    problems, restricted = estimation.problems(sets).with_redundancy(estimation.start), found.restricted
    solution = estimator.differentiable(problems, found.solution)
    at_estimate = estimator.at_estimate(problems, solution)
    solution = solution._replace(weight_root=at_estimate.weight_root)
    if estimation.reference is not None and estimation.reports_reference:
        theta = estimation.reference + np.zeros((*sets.begin.shape, 1))
        restricted = estimator.differentiable_restricted(problems, solution, theta, restricted)
    return take(conclude(estimation, problems, solution, at_estimate, restricted)._replace(status=found.status), 0)


@kernel
def influence(_: None, estimation: Estimation, found: Estimate) -> Array:
    """(T, p) derivatives of a full-sample estimate in the rows' weights."""

    def estimate(weights: Array) -> Array:
        everything = take(estimation.all_rows(), 0)
        return differentiable(estimation.with_sample(row_weights=weights), everything, found).solution.x

    return jax.jacrev(estimate)(np.ones(estimation.moments.rows)).T
