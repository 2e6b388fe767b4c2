"""Maximum likelihood: the first step of every method for a model from a log-likelihood."""

import numpy as np

from gelkit._arrays import Array, namespace
from gelkit._estimators.estimator import stationary, whiten_in
from gelkit._estimators.problems import Problems
from gelkit._solvers import status as code
from gelkit._solvers.criterion import Criterion, Minimum, Rules
from gelkit._solvers.linalg import whiten


def criterion(problems: Problems, theta: Array, _: None) -> Criterion:
    """Minus twice the log-likelihood."""
    sums = problems.sums.likelihood(theta)
    return Criterion(
        value=-2 * sums.loglike,
        gradient=-2 * sums.score,
        hessian=-sums.hessian - sums.hessian.mT,
        gauss_newton=2 * sums.outer,
        information=whiten_in(problems, sums.outer, sums.hessian, theta).sandwich(sums.hessian),
        longest_step=namespace(theta).sqrt(problems.sums.n),
        status=np.full(theta.shape[:2], code.CONVERGED),
    )


def maximum(problems: Problems, start: Array, warm: Array) -> Minimum:
    # Far from the maximum the scores are huge, and a step that is long by their measure is short in fact.
    return problems.minimize(criterion, start, None, Rules(may_lengthen=True), warm)


def weight_root(problems: Problems, x: Array) -> Array:
    """Of the weight under which GMM on the scores has the likelihood's first-order conditions."""
    hessian = problems.sums.moments(problems.layout.thetas(x), None, outer=False).jacobian
    return whiten(-hessian / problems.sums.n[..., None, None]).factor


def differentiable(problems: Problems, x: Array) -> Array:
    return stationary(problems, lambda theta: problems.sums.moments(theta, None, outer=False).total, x)
