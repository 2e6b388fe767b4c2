"""A fitted criterion under restrictions: for LR and LM tests, LR intervals, and tests of some of the moments.

GMM keeps the unrestricted fit's last weight. The search follows the criterion from the estimate, in standard errors.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from gelkit._arrays import Array
from gelkit._compile import kernel
from gelkit._errors import ConvergenceError
from gelkit._estimation import criteria
from gelkit._estimation.full_sample import FullSample, fit_all_rows
from gelkit._estimation.sample import Sample
from gelkit._estimation.spec import Inputs, Spec
from gelkit._model.moments import with_slopes
from gelkit._solvers.linalg import restrict, whiten
from gelkit._solvers.status import CONVERGED, OUTSIDE_HULL

_WALL = 1e12  # stands in for a criterion that is not defined, so that a line search turns back
_FARTHEST = 1e4  # standard errors; an interval that is still open there is taken to be endless

# theta gives the restrictions (r,), which should be zero, and their derivatives (p, r).
Restriction = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


class Constrained(NamedTuple):
    theta: np.ndarray
    lr: float
    lm: float
    converged: bool


@kernel
def _criterion(spec: Spec, inputs: Inputs, weight: Array, theta: Array) -> tuple[Array, Array, Array, Array]:
    """Its value, gradient and status, and the score statistic."""
    sample = Sample(spec, inputs, np.ones(spec.moments.rows))
    if spec.is_gmm:
        local, weight = criteria.gmm(sample, theta, np.zeros(0), weight), weight / sample.n
    else:
        criterion = criteria.beyond_gmm(spec)
        local = criterion(sample, theta, np.zeros(0 if spec.updating else spec.moments.q))
        local = criterion(sample, theta, jnp.where(local.status == CONVERGED, local.dual, 0))  # for its last digits
        weight = whiten(sample.covariance(theta)).inverse
    total, jacobian = with_slopes(sample.total, theta)
    free = inputs.lower < inputs.upper
    score = whiten(restrict(jacobian @ weight @ jacobian.T, free)).norm2(free * (jacobian @ weight @ total))
    return local.value, local.gradient, local.status, score


class Profile:
    def __init__(self, full: FullSample) -> None:
        self.full, self.inputs, self.theta = full, full.problem.inputs, np.asarray(full.theta)
        self.free = self.inputs.lower < self.inputs.upper
        self.basis = np.zeros((len(self.theta), self.free.sum()))
        self.basis[self.free] = np.linalg.cholesky(full.estimate.cov[np.ix_(self.free, self.free)])
        self.lowest = float(self._at(self.theta)[0])

    def _at(self, theta: np.ndarray) -> tuple:
        return _criterion(self.full.problem.spec, self.inputs, self.full.estimate.solution.weight[0], theta)

    def under(self, restriction: Restriction, start: np.ndarray | None = None) -> Constrained:
        from scipy.optimize import minimize

        basis, lower, upper = self.basis, self.inputs.lower, self.inputs.upper
        scale = np.linalg.norm(restriction(self.theta)[1].T @ basis, axis=1)
        low, high = (np.isfinite(bound) & self.free for bound in (lower, upper))
        walls = np.concatenate([basis[low], -basis[high]])
        room = np.concatenate([(self.theta - lower)[low], (upper - self.theta)[high]])
        walls, room = (x / np.linalg.norm(walls, axis=1).reshape(-1, *[1] * (x.ndim - 1)) for x in (walls, room))

        def place(u: np.ndarray) -> np.ndarray:
            return np.clip(self.theta + basis @ u, lower, upper)

        def objective(u: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient, status, _ = self._at(place(u))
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

        value, gradient, status, score = self._at(place(u))
        met = bool((np.abs(gap(u)) < 1e-6).all())
        if status == OUTSIDE_HULL and len(scale) == len(u):
            return Constrained(place(u), np.inf if self.full.problem.spec.etel else value - self.lowest, score, met)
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
        bound = (self.inputs.upper if side > 0 else self.inputs.lower)[k]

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
    problem = full.problem
    spec, kept = problem.spec, tuple(j for j in range(problem.spec.moments.q) if j not in dropped)
    moments = dataclasses.replace(spec.moments, q=len(kept), columns=kept)
    inputs = problem.inputs._replace(base=full.theta, reference=full.theta, weight=np.eye(len(kept)))
    spec = dataclasses.replace(spec, moments=moments)
    if spec.is_gmm:
        omega = whiten(full.estimate.solution.weight[0]).inverse
        spec = dataclasses.replace(spec, steps=1, first_weight="given")
        inputs = inputs._replace(weight=whiten(omega[np.ix_(kept, kept)]).inverse)
    inputs = inputs._replace(compare=np.True_)
    return fit_all_rows(dataclasses.replace(problem, spec=spec, inputs=inputs)).estimate.parts.criterion
