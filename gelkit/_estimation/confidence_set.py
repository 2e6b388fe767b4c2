"""S (Stock and Wright, 2000), K (Kleibergen, 2005) and their GEL forms, at each point of a grid."""

import dataclasses

import jax
import numpy as np

from gelkit._arrays import Array, is_traced, join, namespace, take
from gelkit._compile import kernel
from gelkit._estimation import robust
from gelkit._estimation.estimation import Estimation
from gelkit._estimation.full_sample import Problem
from gelkit._estimation.options import first_weight_kind
from gelkit._estimators.divergences import Rho
from gelkit._estimators.gel import GEL
from gelkit._model.moments import Arrays, Moments, factors
from gelkit._progress import progress
from gelkit._solvers import status as code
from gelkit._solvers.linalg import Whitener, apply, whiten
from gelkit._sums.batching import check_not_sharded, map_items
from gelkit._sums.rows import total
from gelkit._sums.tile import Tile

_WORK_AT_ONCE = 1e8


def statistics(problem: Problem, gridded: tuple[int, ...], points: Array) -> Array:
    """(N, 3) S, K and the strength of identification, for points (N, len(gridded)). Others are estimated at each."""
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
    both = problems.sums.of(tests, x[:, None])[:, 0]
    failure = xp.where(status == code.OUTSIDE_HULL, np.inf, np.nan)
    return xp.where((status == code.CONVERGED)[:, None], both, failure[:, None])


@dataclasses.dataclass(frozen=True)
class _Ratios:
    rho: Rho

    def __call__(self, tile: Tile) -> Array:
        ratios = [of(self.rho, tile).value for of in (robust.all_moments, robust.k_moments)]
        return namespace(ratios).stack([*ratios, _quadratic_forms(tile)[:, 2]], axis=1)


def _quadratic_forms(tile: Tile) -> Array:
    """K, equation (M12), projects the moments' sum on D, the part of their Jacobian that is uncorrelated with it.

    The third number is the least eigenvalue of D' Omega^-1 D against D's own noise. It depends on D alone, so CLR can
    condition on it; in linear IV with homoskedastic errors it is Moreira's (2003).
    """
    rows, xp = tile.rows, namespace(tile.sample, tile.theta)
    omega, sum_of_g = whiten(tile.covariance()), total(rows, tile.weights)
    weighted = omega.solve(sum_of_g)
    cross, noise = (_homoskedastic_parts if tile.sample.is_homoskedastic else _parts)(tile, omega)
    jacobian = rows.jacobian(tile.weights) - apply(cross, weighted[:, None])
    information = whiten(omega.sandwich(jacobian))
    white_cross = omega.factor[:, None] @ cross @ omega.factor[:, None].mT
    noise = noise - xp.einsum("sjab,skab->sjk", white_cross, white_cross) / sum_of_g.shape[1]
    relative = xp.nan_to_num(information.factor @ noise @ information.factor.mT, posinf=0, neginf=0)
    strength = information.regular / xp.maximum(xp.linalg.eigvalsh(relative)[:, -1], 1e-12)
    found = xp.stack([omega.norm2(sum_of_g), information.norm2(apply(jacobian, weighted)), strength], axis=1)
    return xp.where(omega.regular[:, None], found, np.nan)


def _parts(tile: Tile, omega: Whitener) -> tuple[Array, Array]:
    """(S, p, q, q) the covariance of G with g; and (S, p, p) that of the whitened G, averaged over the moments."""
    rows, p, q = tile.rows, tile.theta.shape[1], tile.sample.moments.q
    xp, cross, noise = namespace(tile.sample, tile.theta), [], 0.0
    for a in range(q):
        slopes = rows.slopes_along(omega.factor[:, a])
        joint = tile.covariance_of(join([slopes, slopes - slopes.mean(axis=-1, keepdims=True), rows.g], axis=1))
        cross.append(joint[:, :p, 2 * p :])
        noise = noise + joint[:, p : 2 * p, p : 2 * p] / q
    return (tile.covariance() @ omega.factor.mT)[:, None] @ xp.stack(cross, axis=2), noise


def _homoskedastic_parts(tile: Tile, omega: Whitener) -> tuple[Array, Array]:
    """The same from the residuals and their slopes. The noise in those is what the instruments leave unexplained."""
    sample, xp = tile.sample, namespace(tile.sample, tile.theta)
    residual, slopes, z = _factors(sample.moments, tile.theta, sample.arrays)
    rows = z.shape[-1] / sample.span
    if sample.center:
        residual, slopes = (x - x.mean(axis=-1, keepdims=True) for x in (residual, slopes))
    residual, slopes = residual.reshape(len(z), 1, -1, z.shape[-1]), slopes.reshape(*tile.theta.shape, -1, z.shape[-1])
    products = z @ z.mT
    cross = slopes @ residual.mT / rows * products[:, None]
    if sample.moments.kind == "system":
        return cross, _parts(tile, omega)[1]
    slopes = slopes[:, :, 0]
    unexplained = slopes @ slopes.mT - whiten(products).sandwich(slopes @ z.mT)
    return cross, unexplained / xp.sum(residual**2, axis=-1)


@kernel
def _factors(moments: Moments, thetas: Array, arrays: Arrays) -> tuple[Array, Array, Array]:
    return jax.vmap(lambda theta: factors(moments, theta, arrays))(thetas)
