"""Generalized empirical likelihood (Guay and Lamarche, Definitions 2.3 and 2.4).

The criterion (M7) is 2 / (2K + 1) times the maximum over lam of the sum of rho(v_t), with v_t = lam' g_t(theta) for the
smoothed moments. Its Hessian is assembled from g and its Jacobian G, with one second derivative from autodiff.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np

from gelkit._arrays import Array, Members, differentiable_where, is_traced, namespace, only
from gelkit._estimators import likelihood
from gelkit._estimators.divergences import Rho
from gelkit._estimators.estimator import AtEstimate, Restricted, short_step, stationary, totals_at
from gelkit._estimators.gmm import DESCENT, after_two_steps
from gelkit._estimators.problems import Problems, Solution, Start
from gelkit._solvers import status as code
from gelkit._solvers.criterion import Criterion
from gelkit._solvers.implicit import root
from gelkit._solvers.linalg import apply, diagonal, product, whiten
from gelkit._solvers.multiplier import Concave, Multiplier, maximize
from gelkit._sums.row_sums import Totals, totals_of
from gelkit._sums.rows import Rows, total
from gelkit._sums.tile import Tile

# The outer iteration finishes the inner problem as it goes, so that may stop at these decrements.
_INNER_TOLERANCE, _WARM_INNER_TOLERANCE = 1e-4, 0.1
_VANISHED = 1e-7  # a moment whose tilted variance is this share of its plain one lives on rows with no probability


class ThetaSums(NamedTuple):
    """Derivatives of the sum of rho(v) that involve theta, where u_t = lam' G_t."""

    gradient: Array  # (p,) the sum of rho' u
    cross: Array  # (p, q) in theta and lam: the sum of rho' G' + rho'' u g'
    direct: Array  # (p, p) twice in theta: the sum of rho'' u u' and of rho' times v's second derivatives
    jacobian: Array  # (p, q) the sum of G'


class Tilting(NamedTuple):
    """Sums at the estimate that involve the implied probabilities (M8), which are proportional to rho'(v)."""

    value: Array  # of rho(v)
    mass: Array  # of rho'(v)
    outer: Array  # (q, q) of rho'(v) g g'
    spread: Array  # (q, q) of rho'(v)^2 g g'

    @classmethod
    def of(cls, rho: Rho, rows: Rows, w: Array, lam: Array, value: Array | None = None) -> "Tilting":
        v = rows.along(lam)
        first = rho.slopes(v)[0]
        tilt = w * first
        value = rho.total(v, w, tilt) if value is None else value
        return cls(value, tilt.sum(axis=-1), rows.outer(tilt), rows.outer(tilt * first))

    def statistic(self, lam: Array, span: Array) -> Array:
        """One side's term of (M17): n / (2K + 1) lam' A B^-1 A lam (Imbens, Spady and Johnson, 1998).

        With implied probabilities pi, A is the sum of pi g g' and B is n times the sum of pi^2 g g'.
        """
        return whiten(self.spread).norm2(apply(self.outer, lam)) / span


def not_below(v: Array, w: Array) -> Array:
    if not is_traced(v, w) and (is_above := v.max(axis=-1) > 0).all():
        return is_above
    return ((w > 0) & ~(v < 0)).any(axis=-1)


def in_lam(rho: Rho, rows: Rows, w: Array, lam: Array, with_theta: bool = False) -> Concave:
    """The sum of rho(v) in (M7), with its derivatives in lam, and if asked those in theta."""
    v = rows.along(lam)
    first, second = rho.weighted_slopes(v, w)
    sums = Concave(
        value=rho.total(v, w, first),
        gradient=total(rows, first),
        curvature=-rows.outer(second),
        not_below=not_below(v, w),
    )
    if not with_theta:
        return sums
    direct, cross = rows.chain_rule(lam, first, second)
    tilted_jacobian = rows.jacobian(first)
    gradient = apply(tilted_jacobian, lam)
    return sums._replace(others=ThetaSums(gradient, tilted_jacobian + cross, direct, rows.jacobian(w)))


@dataclasses.dataclass(frozen=True)
class GEL:
    rho: Rho
    cold_tolerance: ClassVar[float] = _INNER_TOLERANCE

    # Sums over the rows of a tile

    def lam_sums(self, tile: Tile, lam: Array) -> Concave:
        return in_lam(self.rho, *tile.observations, lam)

    def saddle_sums(self, tile: Tile, lam: Array) -> Concave:
        return in_lam(self.rho, *tile.observations, lam, with_theta=True)

    def final_sums(self, tile: Tile, lam: Array) -> tuple[Totals, Tilting]:
        return totals_of(tile), Tilting.of(self.rho, *tile.observations, lam)

    # The estimate

    def multiplier(
        self, problems: Problems, sums: Callable, theta: Array, start: Array, tolerance: Any, enough: Any = None
    ) -> Multiplier:
        """With no theta, at the restricted estimate."""

        def evaluate(members: Members, lam: Array) -> Concave:
            own = problems[members]
            found = own.sums.at_reference(sums, lam) if theta is None else own.sums.of(sums, theta[members], lam)
            return found._replace(curvature=own.filled(found.curvature))

        n = problems.observations
        return maximize(evaluate, start, n, self.rho.limit, tolerance + np.zeros(n.shape), enough)

    def criterion(self, problems: Problems, theta: Array, lam: Array, tolerance: Any = _INNER_TOLERANCE) -> Criterion:
        """By the envelope theorem its gradient is that at a fixed lam, and its Hessian adds lam's response.

        lam's last Newton step is not evaluated, so the gradient is moved along it. The climb in lam also stops once
        it has passed the `ceiling`, since this theta is then known to be worse than the best so far.
        """
        scale = 2 / problems.span
        enough = None if problems.ceiling is None else problems.ceiling[:, None] / scale
        inner = self.multiplier(problems, self.saddle_sums, theta, lam, tolerance, enough)
        sums = inner.others
        value, information = scale * inner.value, inner.curvature.sandwich(sums.jacobian) / problems.span
        white = product(inner.curvature.factor, sums.cross.mT)
        return Criterion(
            value=value,
            gradient=scale * (sums.gradient + apply(sums.cross, inner.step)),
            hessian=scale * (sums.direct + product(white.mT, white)),
            gauss_newton=2 * information,
            information=information,
            longest_step=short_step(value),
            status=inner.status,
            multiplier=inner.lam,
            multiplier_slope=product(inner.curvature.factor.mT, white),
            inner_gain=inner.decrement,
        )

    def descend(self, problems: Problems, x: Array, lam: Array, warm: Array) -> Solution:
        tolerance = namespace(warm).where(warm, _WARM_INNER_TOLERANCE, self.cold_tolerance)[:, None]
        found = problems.minimize(self.criterion, x, lam, DESCENT, warm, tolerance)
        return Solution.at(found, found.multiplier.reshape(lam.shape))

    def solve(self, problems: Problems, start: Start) -> Solution:
        solution = after_two_steps(problems, start, self.descend)
        if not (problems.moments.kind == "loglike" and problems.exactly_identified and problems.bounded):
            return solution

        def on_bound(members: Members) -> Array:  # only there do a likelihood's scores not sum to zero
            theta = problems.layout.thetas(solution.x[members])
            return self.multiplier(problems[members], self.lam_sums, theta, solution.lam[members], 1e-12).lam

        return solution._replace(lam=only(~problems.inside(solution.x), on_bound, solution.lam))

    # Inference

    def ratio(self, n: Array, sum_of_v: Array, tilting: Tilting) -> Array:
        """Half the criterion, before the division by 2K + 1."""
        return tilting.value

    def at_estimate(self, problems: Problems, solution: Solution) -> AtEstimate:
        lam, n, span = solution.lam, problems.observations, problems.span
        totals, tilting = problems.sums.of(self.final_sums, problems.layout.thetas(solution.x), lam)
        criterion = 2 / span * self.ratio(n, (lam * totals.total).sum(axis=-1), tilting)
        found = AtEstimate(*totals_at(problems, solution.x, totals), lam, criterion)
        if self.rho.limit is None:  # implied probabilities may be negative, so there is no hull to leave
            return found
        found = found._replace(tilted=tilting.statistic(lam, span))
        if problems.moments.kind == "loglike" and problems.exactly_identified:
            return found
        least = (_VANISHED * tilting.mass / n)[..., None] ** 2 * diagonal(totals.covariance) / span
        return found._replace(outside_hull=(diagonal(tilting.spread) < least).any(axis=-1))

    def restricted(self, problems: Problems, solution: Solution, theta: Array, lam: Array) -> Restricted:
        """It solves lam again. The last step's gain is counted, which leaves an error below 1e-6."""
        inner = self.multiplier(problems, self.lam_sums, None, lam, 1e-4)
        lam = namespace(inner.at).where((inner.status == code.CONVERGED)[..., None], inner.lam, 0.0)
        return Restricted(2 / problems.span * inner.supremum(self.rho.limit), lam)

    # Derivatives in the data

    def implicit_multiplier(self, problems: Problems, theta: Array, lam: Array) -> Array:
        """lam, which solves the inner problem at theta, as a function of theta and the data."""

        def conditions(flat: Array) -> Array:
            return problems.sums.of(self.lam_sums, theta, flat.reshape(lam.shape)).gradient.ravel()

        return root(conditions, lam.ravel()).reshape(lam.shape)

    def value(self, problems: Problems, theta: Array, lam: Array) -> Array:
        """The criterion, as a function of theta and the data."""
        lam = self.implicit_multiplier(problems, theta, lam)
        totals, tilting = problems.sums.of(self.final_sums, theta, lam)
        return 2 / problems.span * self.ratio(problems.observations, (lam * totals.total).sum(axis=-1), tilting)

    def tilted_jacobian(self, tile: Tile, lam: Array) -> Array:
        rows, w = tile.observations
        return rows.jacobian(w * self.rho.slopes(rows.along(lam))[0])

    def gradient(self, problems: Problems, theta: Array, lam: Array) -> Array:
        lam = self.implicit_multiplier(problems, theta, lam)
        return apply(problems.sums.of(self.tilted_jacobian, theta, lam), lam)

    def differentiable(self, problems: Problems, solution: Solution) -> Solution:
        if problems.moments.kind == "loglike" and problems.exactly_identified:
            x = likelihood.differentiable(problems, solution.x)
        else:
            x = stationary(problems, lambda theta: self.gradient(problems, theta, solution.lam), solution.x)
        return solution._replace(x=x, lam=self.implicit_multiplier(problems, problems.layout.thetas(x), solution.lam))

    def differentiable_restricted(
        self, problems: Problems, solution: Solution, theta: Array, found: Restricted
    ) -> Restricted:
        attained = (found.lam != 0).any(axis=-1)  # a supremum that is not does not move with the data
        sums = dataclasses.replace(problems.sums, sample=differentiable_where(attained.any(), problems.sums.sample))
        value = self.value(dataclasses.replace(problems, sums=sums), differentiable_where(attained, theta), found.lam)
        return Restricted(jnp.where(attained, value, found.criterion), found.lam)
