"""S (Stock and Wright, 2000), K (Kleibergen, 2005) and their GEL forms, at each point of a grid."""

import dataclasses

import jax.numpy as jnp
import numpy as np

from gelkit._arrays import Array
from gelkit._estimation import robust
from gelkit._estimation.estimator import solve
from gelkit._estimation.full_sample import Problem, hold_fixed
from gelkit._estimation.groups import Groups
from gelkit._estimation.options import first_weight_kind
from gelkit._estimation.sample import Sample
from gelkit._estimation.spec import Inputs, Spec, staged
from gelkit._model.moments import with_slopes
from gelkit._solvers import status as code
from gelkit._solvers.batching import chunk_width, map_items
from gelkit._solvers.linalg import whiten


def statistics(problem: Problem, gridded: tuple[int, ...], points: Array) -> Array:
    """(N, 2) for points (N, len(gridded)). The other parameters are estimated at each."""
    moments = problem.spec.moments
    spec = dataclasses.replace(problem.spec, first_weight=first_weight_kind(problem.model, problem.options, False))
    width = min(chunk_width(200 * moments.rows * moments.q * (moments.p + 1), loops=True), 1024)
    return map_items(_at_point, (spec, gridded), problem.inputs, points, width=width, label="Grid")


def _at_point(settings: tuple[Spec, tuple[int, ...]], inputs: Inputs, point: Array) -> Array:
    spec, gridded = settings
    p, q, ones = spec.moments.p, spec.moments.q, np.ones(spec.moments.rows)
    inputs = hold_fixed(inputs, np.isin(np.arange(p), gridded), point @ np.eye(p)[list(gridded)])
    theta, status = inputs.start, code.CONVERGED
    if len(gridded) < p:
        found = solve(Groups(*staged(spec, inputs), ones[None]), theta, np.zeros((1, q)), False)
        theta, status = found.x, found.status
    sample = Sample(spec, inputs, ones)
    if spec.rho is None or spec.rho.limit is None:
        both = _quadratic_forms(sample, theta)
    else:
        both = jnp.stack([robust.all_moments(sample, theta).value, robust.k_moments(sample, theta).value])
    return jnp.where(status == code.CONVERGED, both, jnp.where(status == code.OUTSIDE_HULL, np.inf, np.nan))


def _quadratic_forms(sample: Sample, theta: Array) -> Array:
    """K projects the moments' sum on the part of their Jacobian that is uncorrelated with it."""
    p, q = len(theta), sample.spec.moments.q
    g, slopes = with_slopes(sample.rows, theta)
    if sample.spec.covariance == "homoskedastic":
        covariance, cross = with_slopes(sample.covariance, theta)
        cross = cross / 2
    else:
        joint = sample.covariance_of(jnp.concatenate([g, slopes.reshape(p * q, -1)]))
        covariance, cross = joint[:q, :q], joint[q:, :q].reshape(p, q, q)
    whitener, total = whiten(covariance), g.sum(axis=1)
    jacobian = slopes.sum(axis=-1) - cross @ whitener.solve(total)
    k = whiten(whitener.sandwich(jacobian)).norm2(jacobian @ whitener.solve(total))
    return jnp.where(whitener.regular, jnp.stack([whitener.norm2(total), k]), np.nan)
