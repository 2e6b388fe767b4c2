"""The continuously updated estimator (Hansen, Heaton and Yaron, 1996), with any covariance.

With the plain covariance it is also GEL with a quadratic rho, which needs no autodiff beyond the model's.
"""

import dataclasses

from gelkit._arrays import Array, namespace
from gelkit._estimators import likelihood
from gelkit._estimators.estimator import AtEstimate, Restricted, short_step, stationary, totals_at
from gelkit._estimators.gmm import DESCENT, after_two_steps
from gelkit._estimators.problems import Problems, Solution, Start
from gelkit._solvers import status as code
from gelkit._solvers.criterion import Criterion
from gelkit._solvers.linalg import apply, whiten


@dataclasses.dataclass(frozen=True)
class CUE:
    def criterion(self, problems: Problems, theta: Array, _: None = None) -> Criterion:
        """Equation (M5), n gbar' Omega(theta)^-1 gbar, as the maximum over lam of -2 lam' sum g - n lam' Omega lam."""
        total, jacobian, covariance = problems.sums.totals(theta)
        omega = whiten(problems.filled(covariance))
        lam = -omega.solve(total)
        slopes, second = problems.sums.covariance_slopes(theta, lam)
        value, information = -(lam * total).sum(axis=-1), omega.sandwich(jacobian)
        return Criterion(
            value=value,
            gradient=-apply(2 * jacobian + slopes, lam),
            hessian=2 * omega.sandwich(jacobian + slopes) - second,
            gauss_newton=2 * information,
            information=information,
            longest_step=short_step(value),
            status=namespace(value).where(omega.regular, code.CONVERGED, code.SINGULAR),
        )

    def descend(self, problems: Problems, x: Array, lam: Array, warm: Array) -> Solution:
        return Solution.at(problems.minimize(self.criterion, x, None, DESCENT, warm), lam)

    def solve(self, problems: Problems, start: Start) -> Solution:
        return after_two_steps(problems, start, self.descend)

    def at_estimate(self, problems: Problems, solution: Solution) -> AtEstimate:
        totals, omega = totals_at(problems, solution.x)
        return AtEstimate(totals, omega, -problems.span * omega.solve(totals.total), omega.norm2(totals.total))

    def restricted(self, problems: Problems, solution: Solution, theta: Array, lam: Array) -> Restricted:
        total, _, covariance = problems.sums.totals(theta)
        return Restricted(whiten(covariance).norm2(total), lam)

    def differentiable(self, problems: Problems, solution: Solution) -> Solution:
        if problems.moments.kind == "loglike" and problems.exactly_identified:
            return solution._replace(x=likelihood.differentiable(problems, solution.x))
        return solution._replace(x=stationary(problems, lambda t: self.criterion(problems, t).gradient, solution.x))

    def differentiable_restricted(
        self, problems: Problems, solution: Solution, theta: Array, found: Restricted
    ) -> Restricted:
        return self.restricted(problems, solution, theta, found.lam)
