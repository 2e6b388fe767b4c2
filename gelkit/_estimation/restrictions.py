"""A fitted criterion under restrictions: for LR and LM tests, LR intervals, and tests of some of the moments.

GMM keeps the unrestricted fit's last weight. The search follows the criterion from the estimate, in standard errors.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gelkit._arrays import take
from gelkit._errors import ConvergenceError
from gelkit._estimation.full_sample import FullSample, fit_all_rows
from gelkit._estimators import gmm, likelihood
from gelkit._estimators.cue import CUE
from gelkit._estimators.etel import ETEL
from gelkit._estimators.gel import GEL
from gelkit._solvers.linalg import restrict, whiten
from gelkit._solvers.status import CONVERGED, OUTSIDE_HULL

_WALL = 1e12  # stands in for a criterion that is not defined, so that a line search turns back
_SHORTEST_STRIDE = 1e-3  # of the way from the estimate to the restrictions
_FARTHEST = 1e4  # standard errors; an interval that is still open there is taken to be endless

# theta gives the restrictions (r,), which should be zero, and their derivatives (p, r).
Restriction = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


class Constrained(NamedTuple):
    theta: np.ndarray
    lr: float
    lm: float
    converged: bool


class Profile:
    """Of the estimator's criterion; or with `of_likelihood`, of minus twice the log-likelihood."""

    def __init__(self, full: FullSample, of_likelihood: bool = False) -> None:
        self.of_likelihood = of_likelihood
        self.full, self.estimation, self.theta = full, full.estimation, np.asarray(full.theta)
        self.problems = self.estimation.problems(self.estimation.all_rows())
        self.free = self.estimation.lower < self.estimation.upper
        self.basis = np.zeros((len(self.theta), self.free.sum()))
        self.basis[self.free] = np.linalg.cholesky(full.estimate.cov[np.ix_(self.free, self.free)])
        self.lowest = float(self._at(self.theta)[0])

    def _at(self, theta: np.ndarray) -> tuple[float, np.ndarray, int]:
        """The criterion's value, gradient and status."""
        estimator, problems, theta = self.estimation.estimator, self.problems, theta[None, None]
        if self.of_likelihood:
            found = likelihood.criterion(problems, theta, None)
        elif isinstance(estimator, GEL):
            found = estimator.criterion(problems, theta, problems.no_multipliers(), tolerance=1e-12)
        elif isinstance(estimator, CUE):
            found = estimator.criterion(problems, theta)
        else:
            found = gmm.criterion(problems, theta, None, self.full.estimate.solution.weight_root[None])
        return found.value.item(), found.gradient[0, 0], found.status.item()

    def _score_statistic(self, theta: np.ndarray) -> float:
        total, jacobian, covariance = (x[0, 0] for x in self.problems.sums.totals(theta[None, None]))
        root = self.full.estimate.solution.weight_root
        root = whiten(covariance).factor if root is None else root[0] / self.estimation.moments.rows**0.5
        white = jacobian @ root.T
        return whiten(restrict(white @ white.T, self.free)).norm2(self.free * (white @ root @ total))

    def _beyond_hull(self, value: float) -> float:
        """LR, from the criterion's supremum."""
        estimator = self.estimation.estimator
        unbounded = isinstance(estimator, ETEL) or (isinstance(estimator, GEL) and estimator.rho.limit == np.inf)
        return np.inf if unbounded else value - self.lowest

    def test(self, restriction: Restriction) -> Constrained:
        """As `under`; but GEL approaches the restrictions in stages where one step leaves the hull.

        If the edge of the hull comes first, no value of the other parameters on this path can meet them: a rejection.
        """
        if self.of_likelihood or not isinstance(self.estimation.estimator, GEL):
            return self.under(restriction)
        gap, theta, reached, stride = restriction(self.theta)[0], self.theta, 0.0, 1.0

        def part_way(share: float) -> Restriction:
            return lambda theta: (restriction(theta)[0] - (1 - share) * gap, restriction(theta)[1])

        while stride > _SHORTEST_STRIDE:
            stage = part_way(reached + stride)
            start = self._onto(stage, theta)
            if self._at(start)[2] != CONVERGED or not (found := self.under(stage, start)).converged:
                stride /= 2
                continue
            theta, reached = found.theta, reached + stride
            if reached == 1:
                return found
            stride = min(stride, 1 - reached)
        for _ in range(20):
            theta = self._onto(restriction, theta)
        value, _, status = self._at(theta)
        is_met = (np.abs(restriction(theta)[0]) <= 1e-6 * np.abs(gap).max()).all()
        score = self._score_statistic(theta) if len(gap) == self.free.sum() else np.nan
        return Constrained(theta, self._beyond_hull(value), score, bool(status == OUTSIDE_HULL and is_met))

    def _onto(self, restriction: Restriction, theta: np.ndarray) -> np.ndarray:
        """The shortest step, in standard errors, that meets the restrictions to first order."""
        left, slopes = (np.nan_to_num(x) for x in restriction(theta))
        moved = theta - self.basis @ np.linalg.lstsq(slopes.T @ self.basis, left)[0]
        return np.clip(moved, self.estimation.lower, self.estimation.upper)

    def under(self, restriction: Restriction, start: np.ndarray | None = None) -> Constrained:
        from scipy.optimize import minimize

        basis, lower, upper = self.basis, self.estimation.lower, self.estimation.upper
        scale = np.linalg.norm(restriction(self.theta)[1].T @ basis, axis=1)
        low, high = (np.isfinite(bound) & self.free for bound in (lower, upper))
        walls = np.concatenate([basis[low], -basis[high]])
        room = np.concatenate([(self.theta - lower)[low], (upper - self.theta)[high]])
        walls, room = (x / np.linalg.norm(walls, axis=1).reshape(-1, *[1] * (x.ndim - 1)) for x in (walls, room))

        def place(u: np.ndarray) -> np.ndarray:
            return np.clip(self.theta + basis @ u, lower, upper)

        def objective(u: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient, status = self._at(place(u))
            sound = status == CONVERGED and np.isfinite(value + gradient.sum())
            return ((value - self.lowest) / 2, gradient @ basis / 2) if sound else (_WALL, np.zeros(len(u)))

        def gap(u: np.ndarray) -> np.ndarray:
            return restriction(place(u))[0] / scale

        def slopes(u: np.ndarray) -> np.ndarray:
            return restriction(place(u))[1].T @ basis / scale[:, None]

        u = (
            np.zeros(basis.shape[1])
            if start is None
            else np.linalg.solve(basis[self.free], (start - self.theta)[self.free])
        )
        if len(scale) == len(u):  # nothing is left to estimate
            for _ in range(50):
                u = u - np.linalg.lstsq(slopes(u), np.nan_to_num(gap(u)))[0] * (np.abs(gap(u)).max() > 1e-12)
        else:
            constraints = [{"type": "eq", "fun": gap, "jac": slopes}]
            constraints += [{"type": "ineq", "fun": lambda u: room + walls @ u, "jac": lambda _: walls}] * bool(
                len(room)
            )
            options = {"ftol": 1e-12, "maxiter": 200}
            u = minimize(objective, u, jac=True, method="SLSQP", constraints=constraints, options=options).x

        (value, gradient, status), score = self._at(place(u)), self._score_statistic(place(u))
        met = bool((np.abs(gap(u)) < 1e-6).all())
        if status == OUTSIDE_HULL and len(scale) == len(u):
            return Constrained(place(u), self._beyond_hull(value), score, met)
        if status != CONVERGED or not met:
            return Constrained(place(u), np.inf, np.nan, False)
        normals = np.concatenate([slopes(u), walls[room + walls @ u < 1e-8]]).T
        gradient = gradient @ basis
        left = gradient - normals @ np.linalg.lstsq(normals, gradient)[0]
        return Constrained(place(u), value - self.lowest, score, bool(left @ left < 1e-6 * (1 + abs(value))))

    def limit(self, k: int, side: int, critical: float) -> float:
        """Where the profiled criterion of parameter k first rises by `critical`, going down (-1) or up (1)."""
        from scipy.optimize import brentq

        if not self.free[k]:
            return self.theta[k]
        se, unit, inside = np.linalg.norm(self.basis[k]), np.eye(len(self.theta))[:, [k]], self.theta
        bound = (self.estimation.upper if side > 0 else self.estimation.lower)[k]

        def at(value: float) -> Constrained:
            return self.under(lambda theta: (theta[[k]] - value, unit), inside)

        step = critical**0.5 / 2 * se
        while True:
            trial = side * min(side * (inside[k] + side * step), side * bound)
            found = at(trial)
            if not found.lr < critical:
                break
            if trial == bound or abs(trial - self.theta[k]) > _FARTHEST * se:
                return bound
            inside, step = found.theta, 1.3 * step
        edge = brentq(lambda value: min(at(value).lr, _WALL) - critical, inside[k], trial, xtol=1e-9 * se)
        if not ((found := at(edge)).converged and abs(found.lr - critical) < 1e-4):
            name = self.full.problem.model.labels.parameters.names[k]
            raise ConvergenceError(f"The criterion could not be followed past {name} = {edge:.4g}. Try confidence_set.")
        return edge


def criterion_without(full: FullSample, dropped: tuple[int, ...]) -> float:
    """The least criterion of the other moments. GMM weighs them by the same Omega, so that it cannot be higher."""
    estimation = full.estimation
    kept = tuple(j for j in range(estimation.moments.q) if j not in dropped)
    moments = dataclasses.replace(estimation.moments, q=len(kept), columns=kept)
    ridge = take(estimation.sample.ridge, np.ix_(kept, kept))
    sample = dataclasses.replace(estimation.sample, moments=moments, ridge=ridge).prepared()
    estimation = estimation.replace(sample=sample, start=full.theta, reference=full.theta, weight=np.eye(len(kept)))
    if estimation.steps:
        omega = whiten(full.estimate.solution.weight[0]).inverse
        weight = whiten(omega[np.ix_(kept, kept)]).inverse
        estimation = estimation.replace(estimator=gmm.GMM(1), first_weight="given", weight=weight)
    return fit_all_rows(dataclasses.replace(full.problem, estimation=estimation)).estimate.parts.criterion
