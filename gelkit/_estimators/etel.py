"""Exponentially tilted empirical likelihood (Schennach, 2007): ET's probabilities, judged by their likelihood.

The criterion is n log(S / n) - sum v, with v_t = lam' g_t and S = sum exp(v). The multiplier is ET's, which solves
sum exp(v) g = 0 and does not maximise this criterion. So its response to theta counts. Adding a' sum exp(v) g, for the
a that makes the whole stationary in lam, gives a Lagrangian with the same derivatives along the solution.
"""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from gelkit._arrays import Array, namespace
from gelkit._estimators.divergences import ExponentialTilting, Rho
from gelkit._estimators.estimator import Restricted, short_step
from gelkit._estimators.gel import GEL, Tilting, not_below
from gelkit._estimators.problems import Problems, Solution
from gelkit._solvers import status as code
from gelkit._solvers.criterion import Criterion
from gelkit._solvers.linalg import apply, product, whiten
from gelkit._solvers.multiplier import Concave
from gelkit._sums.rows import total
from gelkit._sums.tile import Tile


class Lagrangian(NamedTuple):
    """At one theta and lam, which need not solve ET's problem yet."""

    value: Array
    in_theta: Array  # (p,)
    in_lam: Array  # (q,)
    theta_theta: Array  # (p, p)
    theta_lam: Array  # (p, q)
    lam_lam: Array  # (q, q)
    response: Array  # (p, q) of sum exp(v) g to theta
    jacobian: Array  # (p, q) the sum of G'

    @classmethod
    def from_sums(cls, et: Concave, sum_of_g: Array, n: Array, lam: Array) -> "Lagrangian":
        """From ET's sums. They give all but the second derivatives, for which ET's stand in."""
        mass, sums, a = n - et.value, et.others, whiten(et.curvature).solve(sum_of_g)
        ratio = (n / mass)[..., None]
        value = _ratio(n, (lam * sum_of_g).sum(axis=-1), mass) - (a * et.gradient).sum(axis=-1)
        in_theta = -ratio * sums.gradient - apply(sums.jacobian, lam) - apply(sums.cross, a)
        second = sums.direct, 0 * sums.cross, et.curvature
        return cls(value, in_theta, -ratio * et.gradient, *second, -sums.cross, sums.jacobian)


def _ratio(n: Array, sum_of_v: Array, sum_of_exp: Array) -> Array:
    """The sum in (M9): minus that of log(n pi_t), where pi_t = exp(v_t) / sum exp(v)."""
    return n * namespace(sum_of_exp).log(sum_of_exp / n) - sum_of_v


def lagrangian_sums(tile: Tile, lam: Array) -> Concave:
    """ET's inner problem, with the `Lagrangian`. Here u = lam' G."""
    rows, w = tile.observations
    n, v = w.sum(axis=-1), rows.along(lam)
    tilt = w * namespace(v).exp(v)
    mass, tilted, curvature, sum_of_g = tilt.sum(axis=-1), total(rows, tilt), rows.outer(tilt), total(rows, w)
    jacobian, tilted_jacobian, a = rows.jacobian(w), rows.jacobian(tilt), whiten(curvature).solve(sum_of_g)

    in_v = tilt * ((n / mass)[:, None] + rows.along(a))  # less w, this is the Lagrangian's derivative in v_t
    direct, cross, tilted_cross = rows.product_rule(lam, a, in_v - w, in_v, tilt)
    weighted_jacobian = rows.jacobian(in_v) - jacobian
    mass_slopes, of_log = apply(tilted_jacobian, lam)[..., None], (n / mass**2)[:, None, None]
    found = Lagrangian(
        value=_ratio(n, (lam * sum_of_g).sum(axis=-1), mass) + (a * tilted).sum(axis=-1),
        in_theta=apply(weighted_jacobian, lam) + apply(tilted_jacobian, a),
        in_lam=(n / mass)[:, None] * tilted,
        theta_theta=direct - of_log * mass_slopes * mass_slopes.mT,
        theta_lam=weighted_jacobian + cross - of_log * mass_slopes * tilted[:, None],
        lam_lam=rows.outer(in_v) - of_log * tilted[..., None] * tilted[:, None],
        response=tilted_jacobian + tilted_cross,
        jacobian=jacobian,
    )
    return Concave((w - tilt).sum(axis=-1), -tilted, curvature, not_below(v, w), found)


@dataclasses.dataclass(frozen=True)
class ETEL(GEL):
    rho: Rho = dataclasses.field(default_factory=ExponentialTilting)
    cold_tolerance = 1e-8  # an error in lam turns a long step more than it does at a saddle point

    def ratio(self, n: Array, sum_of_v: Array, tilting: Tilting) -> Array:
        return _ratio(n, sum_of_v, -tilting.mass)

    def criterion(self, problems: Problems, theta: Array, lam: Array, tolerance: Any = 1e-12) -> Criterion:
        """The Lagrangian after lam's last Newton step, and along lam's response to theta."""
        inner, scale = self.multiplier(problems, lagrangian_sums, theta, lam, tolerance), 2 / problems.span
        at, step = inner.others, inner.step
        lam_slope = -product(at.response, inner.curvature.inverse)
        in_lam = at.in_lam + apply(at.lam_lam, step)
        value = scale * (at.value + ((at.in_lam + in_lam) * step).sum(axis=-1) / 2)
        mixed = product(at.theta_lam + product(lam_slope, at.lam_lam) / 2, lam_slope.mT)
        information = inner.curvature.sandwich(at.jacobian) / problems.span
        return Criterion(
            value=value,
            gradient=scale * (at.in_theta + apply(at.theta_lam, step) + apply(lam_slope, in_lam)),
            hessian=scale * (at.theta_theta + mixed + mixed.mT),
            gauss_newton=2 * information,
            information=information,
            longest_step=short_step(value),
            status=inner.status,
            multiplier=inner.lam,
            multiplier_slope=lam_slope.mT,
            inner_gain=inner.decrement,
        )

    def restricted(self, problems: Problems, solution: Solution, theta: Array, lam: Array) -> Restricted:
        inner = self.multiplier(problems, self.lam_sums, None, lam, 1e-7)
        xp, solved = namespace(inner.at), inner.status == code.CONVERGED
        lam = xp.where(solved[..., None], inner.lam, 0.0)
        n, sum_of_v = problems.observations, (lam * problems.sums.total_at_reference()).sum(axis=-1)
        value = 2 / problems.span * _ratio(n, sum_of_v, n - inner.value)
        return Restricted(xp.where(solved, value, inner.supremum(np.inf)), lam)

    def gradient(self, problems: Problems, theta: Array, lam: Array) -> Array:
        return problems.sums.of(lagrangian_sums, theta, self.implicit_multiplier(problems, theta, lam)).others.in_theta
