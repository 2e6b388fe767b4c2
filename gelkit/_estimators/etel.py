"""Exponentially tilted empirical likelihood (Schennach, 2007): ET's probabilities, judged by their likelihood.

The criterion is n log(S / n) - sum v, with v_t = lam' g_t and S = sum exp(v). The multiplier is ET's, which solves
sum exp(v) g = 0 and does not maximise this criterion. So its response to theta counts. Adding a' sum exp(v) g, for the
a that makes the whole stationary in lam, gives a Lagrangian with the same derivatives along the solution.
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
from gelkit._solvers.linalg import apply, whiten
from gelkit._solvers.multiplier import Concave
from gelkit._sums.rows import total
from gelkit._sums.tile import Tile


class Derivatives(NamedTuple):
    value: Array
    gradient: Array  # (p,)
    hessian: Array  # (p, p)
    lam_slope: Array  # (p, q)
    jacobian: Array  # (p, q)

    @classmethod
    def from_sums(cls, et: Concave, sum_of_g: Array, n: Array, lam: Array) -> "Derivatives":
        """From ET's sums at its multiplier. They give all but the Hessian, for which ET's stands in."""
        mass, in_theta = n - et.value, et.others
        lam_slope = in_theta.cross @ whiten(et.curvature).inverse
        gradient = -(n / mass)[..., None] * in_theta.gradient - apply(in_theta.jacobian, lam)
        value, hessian = _ratio(n, (lam * sum_of_g).sum(axis=-1), mass), in_theta.direct + lam_slope @ in_theta.cross.mT
        return cls(value, gradient - apply(lam_slope, sum_of_g), hessian, lam_slope, in_theta.jacobian)


def _ratio(n: Array, sum_of_v: Array, sum_of_exp: Array) -> Array:
    """Minus the sum of log(n pi_t), where pi_t = exp(v_t) / sum exp(v)."""
    return n * namespace(sum_of_exp).log(sum_of_exp / n) - sum_of_v


def derivatives(tile: Tile, lam: Array) -> Derivatives:
    rows, w = tile.observations
    n = w.sum(axis=-1)
    v, u = rows.along(lam), rows.slopes_along(lam)
    tilt = w * namespace(v).exp(v)
    mass, curvature = tilt.sum(axis=-1), whiten(rows.outer(tilt))
    lam_slope = -(rows.jacobian(tilt) + rows.cross(u * tilt[:, None])) @ curvature.inverse
    a = curvature.solve(total(rows, w))
    b, b_slopes, v_slopes = rows.along(a), rows.slopes_along(a), u + lam_slope @ rows.g

    in_v = tilt * ((n / mass)[:, None] + b)  # less w, this is the Lagrangian's derivative in v_t
    mass_slopes = apply(v_slopes, tilt)
    mixed = rows.jacobian(in_v - w) @ lam_slope.mT + (v_slopes * tilt[:, None]) @ b_slopes.mT
    hessian = (v_slopes * in_v[:, None]) @ v_slopes.mT + mixed + mixed.mT
    hessian = hessian - (n / mass**2)[:, None, None] * mass_slopes[:, None] * mass_slopes[..., None]
    hessian = hessian + rows.second_derivatives(lam, in_v - w) + rows.second_derivatives(a, tilt)
    value = _ratio(n, (w * v).sum(axis=-1), mass) + (tilt * b).sum(axis=-1)
    return Derivatives(value, apply(u, in_v - w) + apply(b_slopes, tilt), hessian, lam_slope, rows.jacobian(w))


@dataclasses.dataclass(frozen=True)
class ETEL(GEL):
    rho: Divergence = dataclasses.field(default_factory=ExponentialTilting)

    def ratio(self, n: Array, sum_of_v: Array, tilting: Tilting) -> Array:
        return _ratio(n, sum_of_v, -tilting.mass)

    def criterion(self, problems: Problems, theta: Array, lam: Array, tolerance: Any = 1e-12) -> Criterion:
        tolerance = namespace(tolerance).minimum(1e-4 * tolerance, 1e-9)  # an error in lam moves this gradient
        inner, scale = self.multiplier(problems, self.lam_sums, theta, lam, tolerance), 2 / problems.span
        found = problems.sums.of(derivatives, theta, inner.lam)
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
        n, sum_of_v = problems.observations, (lam * problems.sums.total_at_reference()).sum(axis=-1)
        value = 2 / problems.span * _ratio(n, sum_of_v, n - inner.value)
        return Restricted(xp.where(solved, value, inner.supremum(np.inf)), lam)

    def gradient(self, problems: Problems, theta: Array, lam: Array) -> Array:
        return problems.sums.of(derivatives, theta, self.implicit_multiplier(problems, theta, lam)).gradient
