"""What an estimator must provide, and what several have in common."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np

from gelkit._arrays import Array, is_traced, namespace
from gelkit._estimators.problems import Problems, Solution, Start
from gelkit._solvers.implicit import root
from gelkit._solvers.linalg import Whitener, diagonal, whiten
from gelkit._sums.covariance import noiseless, size_of_terms
from gelkit._sums.row_sums import Totals


class AtEstimate(NamedTuple):
    """For each group, (S, R, ...)."""

    totals: Totals
    omega: Whitener  # of n Omega
    lam: Array  # (q,)
    criterion: Array  # J, or the GEL ratio
    tilted: Array | None = None  # the multiplier statistic with the tilted covariance, if the method has one
    outside_hull: Array | None = None
    weight_root: Array | None = None  # of GMM's last weight


class Restricted(NamedTuple):
    """Each group's criterion with theta held at the full sample's estimate."""

    criterion: Array
    lam: Array


class Estimator(Protocol):
    """Its instances are hashable, and hold no arrays."""

    def solve(self, problems: Problems, start: Start) -> Solution: ...

    def at_estimate(self, problems: Problems, solution: Solution) -> AtEstimate: ...

    def restricted(self, problems: Problems, solution: Solution, theta: Array, lam: Array) -> Restricted:
        """`theta` (S, R, p) is the restricted estimate, and `lam` a guess at its multiplier."""

    def differentiable(self, problems: Problems, solution: Solution) -> Solution:
        """For a traced batch of one: the same solution, as a function of the data through its conditions."""

    def differentiable_restricted(
        self, problems: Problems, solution: Solution, theta: Array, found: Restricted
    ) -> Restricted: ...


def short_step(value: Array) -> Array:
    """About one standard error, and more where the fit is bad. Longer steps can cross a ridge to a spurious minimum."""
    return 1.5 + 0.25 * abs(value) ** 0.5


def whiten_moments(covariance: Array, jacobian: Array, theta: Array) -> Whitener:
    """A noiseless moment is given a tiny variance, so that it holds exactly and its rounding counts for nothing."""
    floored = noiseless(diagonal(covariance), jacobian, theta)
    if not is_traced(floored) and not floored.any():
        return whiten(covariance)
    floor = floored * (1e-9 * size_of_terms(jacobian, theta)) ** 2
    return whiten(covariance + floor[..., None] * np.eye(floor.shape[-1]))


def whiten_in(problems: Problems, covariance: Array, jacobian: Array, theta: Array) -> Whitener:
    covariance = problems.filled(covariance)
    return whiten_moments(covariance, jacobian, theta) if problems.allows_noiseless else whiten(covariance)


def totals_at(problems: Problems, x: Array, totals: Totals | None = None) -> tuple[Totals, Whitener]:
    theta = problems.layout.thetas(x)
    totals = totals or problems.sums.totals(theta)
    return totals, whiten_in(problems, totals.covariance, totals.jacobian, theta)


def stationary(problems: Problems, gradient: Callable[[Array], Array], x: Array) -> Array:
    """x (1, P), with the derivatives that keep the groups' gradient(theta) at a sum of zero."""
    lower, upper, layout = problems.lower[0], problems.upper[0], problems.layout
    held = (x[0] <= lower) | (x[0] >= upper)
    bound = namespace(x, lower).where(x[0] <= lower, lower, upper)

    def conditions(x: Array) -> Array:  # an estimate on a bound moves with the bound
        return layout.add_vectors(gradient(layout.thetas(jnp.where(held, bound, x)[None])))[0]

    return jnp.where(held, bound, root(conditions, x[0], held))[None]
