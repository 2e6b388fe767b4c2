"""S (Stock and Wright, 2000), K (Kleibergen, 2005) and their GEL forms, at each point of a grid."""

import dataclasses

import jax.numpy as jnp
import numpy as np

from gelkit._arrays import Array, is_traced, join, namespace, take
from gelkit._estimation import robust
from gelkit._estimation.estimation import Estimation
from gelkit._estimation.full_sample import Problem
from gelkit._estimation.options import first_weight_kind
from gelkit._estimators.divergences import Divergence
from gelkit._estimators.gel import GEL
from gelkit._progress import progress
from gelkit._solvers import status as code
from gelkit._solvers.linalg import apply, whiten
from gelkit._sums.batching import check_not_sharded, map_items
from gelkit._sums.row_sums import with_batch_slopes
from gelkit._sums.rows import total
from gelkit._sums.tile import Tile

_WORK_AT_ONCE = 1e8


def statistics(problem: Problem, gridded: tuple[int, ...], points: Array) -> Array:
    """(N, 2) for points (N, len(gridded)). The other parameters are estimated at each."""
    first_weight = first_weight_kind(problem.model, problem.options, exact=False)
    estimation = problem.estimation.replace(first_weight=first_weight, bounded=True).prepared()
    if estimation.optimizer is not None:
        return map_items(_at_point, gridded, estimation, points, label="Grid")
    if is_traced(estimation):
        check_not_sharded()
        return _at_points(gridded, estimation, points)
    parts = np.array_split(points, -(-len(points) // max(int(_WORK_AT_ONCE / estimation.sample.numbers), 1)))
    return join([_at_points(gridded, estimation, part) for part in progress(parts, len(parts), "Grid")])


def _at_point(gridded: tuple[int, ...], estimation: Estimation, point: Array) -> Array:
    return _at_points(gridded, estimation, point[None])[0]


def _at_points(gridded: tuple[int, ...], estimation: Estimation, points: Array) -> Array:
    xp, count, p = namespace(estimation, points), len(points), estimation.moments.p
    problems, start = estimation.problems(take(estimation.all_rows(), [0] * count)), estimation.cold_start(count)
    held, values = np.isin(np.arange(p), gridded), points @ np.eye(p)[list(gridded)]
    x, lower, upper = (xp.where(held, values, free) for free in (start.x, problems.lower, problems.upper))
    status = np.full(count, code.CONVERGED)
    if len(gridded) < p:
        problems = dataclasses.replace(problems, lower=lower, upper=upper)
        solution = estimation.estimator.solve(problems, start._replace(x=x, first=x))
        x, status = solution.x, solution.status
    estimator = estimation.estimator
    tests = (
        _Ratios(estimator.rho) if isinstance(estimator, GEL) and estimator.rho.limit is not None else _quadratic_forms
    )
    both = problems.sums.of(tests, x[:, None], autodiff=tests is _quadratic_forms)[:, 0]
    failure = xp.where(status == code.OUTSIDE_HULL, np.inf, np.nan)
    return xp.where((status == code.CONVERGED)[:, None], both, failure[:, None])


@dataclasses.dataclass(frozen=True)
class _Ratios:
    rho: Divergence

    def __call__(self, tile: Tile) -> Array:
        ratios = [of(self.rho, tile).value for of in (robust.all_moments, robust.k_moments)]
        return namespace(ratios).stack(ratios, axis=1)


def _quadratic_forms(tile: Tile) -> Array:
    """K projects the moments' sum on the part of their Jacobian that is uncorrelated with it."""
    sample, (count, p), q = tile.sample, tile.theta.shape, tile.sample.moments.q
    if sample.covariance == "homoskedastic":
        covariance, cross = with_batch_slopes(lambda theta: sample.on(tile.sets, theta).covariance(), tile.theta)
        cross = cross / 2
    else:
        g, slopes = with_batch_slopes(lambda theta: sample.on(tile.sets, theta).rows.g, tile.theta)
        joint = tile.covariance_of(jnp.concatenate([g, slopes.reshape(count, p * q, -1)], axis=1))
        covariance, cross = joint[:, :q, :q], joint[:, q:, :q].reshape(count, p, q, q)
    omega, sum_of_g = whiten(covariance), total(tile.rows, tile.weights)
    weighted = omega.solve(sum_of_g)
    jacobian = tile.rows.jacobian(tile.weights) - apply(cross, weighted[:, None])
    k = whiten(omega.sandwich(jacobian)).norm2(apply(jacobian, weighted))
    return jnp.where(omega.regular[:, None], jnp.stack([omega.norm2(sum_of_g), k], axis=1), np.nan)
