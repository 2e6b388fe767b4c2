"""Exponentially tilted empirical likelihood (Schennach, 2007): ET's probabilities, judged by their likelihood.

The multiplier is ET's, and does not maximise this criterion. So its own derivatives count, and autodiff supplies them.
"""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from gelkit._arrays import Array, namespace
from gelkit._estimators.divergences import Divergence, ExponentialTilting
from gelkit._estimators.estimator import Restricted, short_step
from gelkit._estimators.gel import GEL, Tilting
from gelkit._estimators.problems import Problems, Solution
from gelkit._solvers import status as code
from gelkit._solvers.criterion import Criterion
from gelkit._solvers.linalg import Whitener
from gelkit._sums.row_sums import with_batch_slopes
from gelkit._sums.rows import total
from gelkit._sums.tile import Tile


class _Derivatives(NamedTuple):
    value: Array
    gradient: Array  # (p,)
    hessian: Array  # (p, p)
    lam_slope: Array  # (p, q)
    jacobian: Array  # (p, q)


def _ratio(n: Array, sum_of_v: Array, sum_of_exp: Array) -> Array:
    """Minus the sum of log(n pi_t), where pi_t = exp(v_t) / sum exp(v)."""
    return n * namespace(sum_of_exp).log(sum_of_exp / n) - sum_of_v


def _ratio_on(tile: Tile, lam: Array) -> Array:
    v, w = tile.rows.along(lam), tile.weights
    return _ratio(tile.n, (w * v).sum(axis=-1), (w * namespace(v).exp(v)).sum(axis=-1))


def _derivatives(tile: Tile, lam: Array, curvature: Whitener) -> _Derivatives:
    def at(theta: Array) -> tuple[Array, Array]:
        moved, solved = tile.sample.on(tile.sets, theta), lam
        for _ in range(2):  # each Newton step from the solution makes one more derivative right
            tilt = moved.weights * namespace(theta).exp(moved.rows.along(solved))
            solved = solved - curvature.solve(total(moved.rows, tilt))
        return _ratio_on(moved, solved), solved

    values, seconds = with_batch_slopes(lambda theta: with_batch_slopes(at, theta), tile.theta)
    (value, _), (gradient, lam_slope) = values
    return _Derivatives(value, gradient, seconds[1][0], lam_slope, tile.rows.jacobian(tile.weights))


@dataclasses.dataclass(frozen=True)
class ETEL(GEL):
    rho: Divergence = dataclasses.field(default_factory=ExponentialTilting)

    def ratio(self, n: Array, sum_of_v: Array, tilting: Tilting) -> Array:
        return _ratio(n, sum_of_v, -tilting.mass)

    def criterion(self, problems: Problems, theta: Array, lam: Array, tolerance: Any = None) -> Criterion:
        inner, scale = self.multiplier(problems, self.lam_sums, theta, lam, 1e-16), 2 / problems.span
        found = problems.sums.of(_derivatives, theta, inner.lam, inner.curvature, autodiff=True)
        information = inner.curvature.sandwich(found.jacobian) / problems.span
        return Criterion(
            value=scale * found.value,
            gradient=scale * found.gradient,
            hessian=scale * found.hessian,
            gauss_newton=2 * information,
            information=information,
            longest_step=short_step(scale * found.value),
            status=inner.status,
            multiplier=inner.lam,
            multiplier_slope=found.lam_slope.mT,
            inner_gain=np.zeros(found.value.shape),
        )

    def restricted(self, problems: Problems, solution: Solution, theta: Array, lam: Array) -> Restricted:
        inner = self.multiplier(problems, self.lam_sums, None, lam, 1e-12)
        xp, solved = namespace(inner.at), inner.status == code.CONVERGED
        lam = xp.where(solved[..., None], inner.lam, 0.0)
        value = 2 / problems.span * problems.sums.at_reference(_ratio_on, lam)
        return Restricted(xp.where(solved, value, inner.supremum(np.inf)), lam)

    def gradient(self, problems: Problems, theta: Array, lam: Array) -> Array:
        return with_batch_slopes(lambda each: self.value(problems, each[None], lam)[0], theta[0])[1][None]
