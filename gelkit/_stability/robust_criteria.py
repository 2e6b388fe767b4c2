"""GELR and KGEL at a split: each is the sum of a ratio on both sides, which have one theta and a multiplier each."""

import abc
import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from gelkit._arrays import Array, Members, namespace, nan_unless, pick
from gelkit._estimation import robust
from gelkit._estimation.robust import Multipliers
from gelkit._estimators.estimator import short_step
from gelkit._estimators.gel import GEL
from gelkit._estimators.problems import Problems
from gelkit._solvers import status as code
from gelkit._solvers.criterion import Criterion, Evaluate, Minimum, Rules
from gelkit._solvers.linalg import whiten
from gelkit._solvers.newton import AddsNothing, minimize
from gelkit._solvers.secant import Memory, with_secant_hessian
from gelkit._sums.tile import Tile

_ROUGH = 1e-2  # the decrement at which a multiplier is good enough for a descent that has far to go
_SHORT = 1e-3  # the size of a step after which the last multipliers are a better start than CUE's


class End(NamedTuple):
    """Of each descent."""

    x: Array  # (S, p)
    value: Array
    multipliers: Multipliers  # (S, 2, ...)


@dataclasses.dataclass(frozen=True)
class RobustCriterion(abc.ABC):
    gel: GEL
    tilted: bool  # the covariance in the multiplier statistic

    @abc.abstractmethod
    def ratio(self, tile: Tile, near: Multipliers) -> robust.Ratio: ...

    @abc.abstractmethod
    def gradient(self, tile: Tile) -> Array: ...

    @abc.abstractmethod
    def unknown(self, problems: Problems) -> Multipliers:
        """NaN in their shapes."""

    @abc.abstractmethod
    def descend(self, problems: Problems, start: Array, adds_nothing: AddsNothing) -> End: ...

    def statistics(self, tile: Tile, near: Multipliers) -> tuple[Array, Array]:
        """The ratio, and LM^R or KLM^R."""
        found = self.ratio(tile, near)
        return found.value, robust.multiplier_statistic(self.gel.rho, tile, found, self.tilted)


def _box(problems: Problems) -> Array:
    """(p, p) a curvature. Where standard errors are huge, the box gives the scale."""
    return np.eye(problems.moments.p) * (4 / (problems.upper[0] - problems.lower[0])) ** 2


def _minimize(evaluate: Evaluate, problems: Problems, start: Array, carried: Any, adds_nothing: AddsNothing) -> Minimum:
    cold = np.zeros(len(start), bool)
    return minimize(evaluate, start, carried, problems.lower, problems.upper, Rules(iterations=60), cold, adds_nothing)


@dataclasses.dataclass(frozen=True)
class GELR(RobustCriterion):
    def ratio(self, tile: Tile, near: Multipliers) -> robust.Ratio:
        return robust.all_moments(self.gel.rho, tile, near)

    def gradient(self, tile: Tile) -> Array:
        return robust.gradient_of_all(self.gel.rho, tile)

    def unknown(self, problems: Problems) -> Multipliers:
        return Multipliers(np.nan + problems.no_multipliers())

    def _on_each_side(self, problems: Problems, theta: Array, lam: Array) -> Criterion:
        """A side that is outside the hull adds its supremum, which for ET is finite and flat."""
        criterion = self.gel.criterion(problems, theta, lam, _ROUGH)
        if self.gel.rho.limit in (None, np.inf):
            return criterion
        flat = jax.tree.map(namespace(theta).zeros_like, criterion)
        flat = flat._replace(value=criterion.value, longest_step=criterion.longest_step)
        return pick(criterion.status == code.OUTSIDE_HULL, flat, criterion)

    def descend(self, problems: Problems, start: Array, adds_nothing: AddsNothing) -> End:
        box, zeros = _box(problems), problems.no_multipliers()

        def evaluate(*arguments: Any) -> Criterion:
            both = problems.summed(self._on_each_side)(*arguments)
            return both._replace(gauss_newton=both.gauss_newton + box)

        found = _minimize(evaluate, problems, start, zeros.reshape(len(start), -1), adds_nothing)
        return End(found.x, found.value, Multipliers(found.multiplier.reshape(zeros.shape)))


@dataclasses.dataclass(frozen=True)
class KGEL(RobustCriterion):
    def ratio(self, tile: Tile, near: Multipliers) -> robust.Ratio:
        return robust.k_moments(self.gel.rho, tile, near)

    def gradient(self, tile: Tile) -> Array:
        return robust.k_with_gradient(self.gel.rho, tile)[1]

    def unknown(self, problems: Problems) -> Multipliers:
        lam = np.nan + problems.no_multipliers()
        return Multipliers(lam, lam[..., : problems.moments.p])

    def _sums(self, tile: Tile, near: Multipliers, tolerance: Array) -> tuple[Any, ...]:
        """With the sums of g g' and of G', which measure the steps."""
        found = robust.k_with_gradient(self.gel.rho, tile, near, tolerance)
        return *found, tile.raw.outer(tile.weights), tile.rows.jacobian(tile.weights)

    def descend(self, problems: Problems, start: Array, adds_nothing: AddsNothing) -> End:
        box, layout = _box(problems), problems.layout

        def evaluate(members: Members, x: Array, last: Multipliers, moved: Array) -> Criterion:
            xp, near = namespace(moved), Multipliers(*(nan_unless(moved[:, 0] < _SHORT, one) for one in last))
            # After a long step the next gains are large too, and the multipliers need few digits.
            tolerance = xp.clip(1e-5 * moved**2, robust.TOLERANCE, _ROUGH) + np.zeros(2)
            sums = problems[members].sums.of(self._sums, layout.thetas(x), near, tolerance, iterates=True)
            value, gradient, multipliers, outer, jacobian = sums
            information, status = whiten(outer).sandwich(jacobian), np.full(value.shape, code.CONVERGED)
            sides = Criterion(value, gradient, information, information, information, short_step(value), status)
            both = layout.add(sides)
            guess = 2 * both.information + box
            return both._replace(hessian=guess, gauss_newton=guess, multiplier=multipliers)

        memory = Memory.empty(start.shape, self.unknown(problems))
        found = _minimize(with_secant_hessian(evaluate), problems, start, memory, adds_nothing)
        return End(found.x, found.value, found.multiplier.multiplier)
