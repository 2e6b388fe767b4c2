"""Approximate sums for sets of rows near an anchor, at parameters near the anchor's estimate.

Each set's sums at that estimate are exact, from running sums. Their change with the parameters is a Taylor series,
whose highest terms come from the anchor's rows, by finite differences. The caller must measure the error.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from gelkit._arrays import Array, Members, join, take
from gelkit._solvers.linalg import apply, combine, quadratic
from gelkit._sums.polynomials import Polynomials
from gelkit._sums.row_sums import CovarianceSlopes, LikelihoodSums, MomentSums, RowSums, Totals
from gelkit._sums.sets import Sets

_STEP = 1e-3  # standard errors, for the differences


def slopes_of(function: Callable[[Array], Any], point: Array, scales: Array) -> tuple[Any, Any]:
    """At a point (R, d), for a function of a batch (S, R, d): its value (R, ...) and derivatives (R, d, ...)."""
    steps = _STEP * scales
    found = function(point + np.eye(1 + point.shape[1], point.shape[1], -1)[:, None] * steps)
    found = jax.tree.map(lambda x: x.astype(float), found)
    return take(found, 0), jax.tree.map(lambda x: ((x[1:] - x[0]).swapaxes(0, 1).T / steps.T).T, found)


@dataclasses.dataclass(frozen=True)
class Linear:
    """A pytree of sums for sets (S, R), to first order in the point (R, d) that they were taken at."""

    values: Array  # (S, R, K), flattened
    slopes: Array  # (R, d, K) for each row of the anchor
    n: Array
    point: Array
    form: Any

    @classmethod
    def of(cls, own: Sets, sets: Sets, point: Array, at_anchor: tuple[Any, Any], terms: Callable) -> "Linear":
        """
        Args:
            own: (R,) the anchor's sets.
            at_anchor: As from `slopes_of`.
            terms: From a group and a slice of rows, what each of those rows adds to the sums.
        """
        form, values = take(at_anchor[0], 0), _flat(at_anchor[0], 1) + np.zeros((len(sets.begin), 1, 1))
        for r in range(len(point)):
            for edges, edge, sign in ((sets.end[:, r], own.end[r], 1), (sets.begin[:, r], own.begin[r], -1)):
                first, last = min(edges.min(), edge), max(edges.max(), edge)
                if first < last:
                    running = np.pad(_flat(terms(r, slice(first, last)), 1).cumsum(axis=0), ((1, 0), (0, 0)))
                    values[:, r] += sign * (running[edges - first] - running[edge - first])
        return cls(values, _flat(at_anchor[1], 2) / own.sizes[:, None, None], sets.sizes, point, form)

    def __getitem__(self, members: Members) -> "Linear":
        return dataclasses.replace(self, values=self.values[members], n=self.n[members])

    def __call__(self, points: Array) -> tuple[Any, Any, Array]:
        """The sums at the anchor's point and at these (S, R, d), and the step between."""
        step = points - self.point
        moved = self.values + ((self.n[..., None] * step).swapaxes(0, 1) @ self.slopes).swapaxes(0, 1)
        return self._shaped(self.values), self._shaped(moved), step

    def _shaped(self, flat: Array) -> Any:
        leaves, structure = jax.tree.flatten(self.form)
        ends = np.cumsum([leaf.size for leaf in leaves])
        parts = (flat[..., end - leaf.size : end] for leaf, end in zip(leaves, ends, strict=True))
        return jax.tree.unflatten(
            structure, [x.reshape(x.shape[:2] + leaf.shape) for x, leaf in zip(parts, leaves, strict=True)]
        )


def _flat(tree: Any, leading: int) -> Array:
    leaves = jax.tree.leaves(tree)
    return np.concatenate([x.reshape(*x.shape[:leading], math.prod(x.shape[leading:])) for x in leaves], axis=-1)


def cubic(value: Array, gradient: Array, hessian: Array, moved_hessian: Array, step: Array) -> tuple[Array, Array]:
    """A function and its gradient after a step along which its Hessian is linear."""
    value = value + (gradient * step).sum(axis=-1) + quadratic(2 * hessian + moved_hessian, step) / 6
    return value, gradient + apply(hessian + moved_hessian, step) / 2


@dataclasses.dataclass(frozen=True)
class Curved:
    """`Sums` for GMM, CUE and likelihoods: polynomials around the anchor's estimates, with their sum's curvature."""

    around: list[tuple[Polynomials, Array]]  # each with the second derivatives (R, p, q, p) of the moments' mean
    at_reference: Polynomials

    @staticmethod
    def curvature(anchor: RowSums, theta: Array, scales: Array) -> Array:
        """For the anchor's sets (1, R), at theta (R, p)."""

        def jacobian(thetas: Array) -> Array:
            return anchor[[0] * len(thetas)].moments(thetas, None, outer=False).jacobian

        return np.moveaxis(slopes_of(jacobian, theta, scales)[1], 1, -1) / anchor.n[0, :, None, None, None]

    @property
    def n(self) -> Array:
        return self.at_reference.n

    def __getitem__(self, members: Members) -> "Curved":
        return Curved([(sums[members], curvature) for sums, curvature in self.around], self.at_reference[members])

    def _nearest(self, theta: Array) -> tuple[Polynomials, Array]:
        """The first step's estimate, the last one's and the reference each have their own expansion."""
        if (theta == self.at_reference.point).all():
            return self.at_reference, 0 * self.around[0][1] * self.n[..., None, None, None]
        scale = np.abs(self.around[0][0].point - self.around[-1][0].point) + 1e-300
        sums, curvature = min(self.around, key=lambda one: np.nanmedian(np.abs(theta - one[0].point) / scale))
        return sums, curvature * self.n[..., None, None, None]

    def moments(self, theta: Array, weight: Array | None, outer: bool) -> MomentSums:
        sums, curvature = self._nearest(theta)
        found, step = sums.moments(theta, None, outer), theta - sums.point
        change = apply(curvature, step[..., None, :])
        total = found.total + combine(step, change) / 2
        second = None if weight is None else combine(apply(weight, total)[..., None, :], curvature)
        return MomentSums(total, found.jacobian + change, found.outer, second)

    def likelihood(self, theta: Array) -> LikelihoodSums:
        """Its level is left out, since only differences matter."""
        sums, moved = self._nearest(theta)[0], self.moments(theta, None, outer=True)
        linear = sums.coefficients.linear
        value = cubic(0.0, linear[..., 0, :], linear[..., 1:, :], moved.jacobian, theta - sums.point)[0]
        return LikelihoodSums(value, *moved[:3])

    def covariance(self, theta: Array) -> Array:
        return self._nearest(theta)[0].covariance(theta)

    def totals(self, theta: Array) -> Totals:
        return Totals(*self.moments(theta, None, outer=True)[:3])

    def covariance_slopes(self, theta: Array, lam: Array) -> CovarianceSlopes:
        sums, curvature = self._nearest(theta)
        slopes, second = sums.covariance_slopes(theta, lam)
        return CovarianceSlopes(slopes, second + 2 * combine(lam[..., None, :], curvature))

    def first_products(self) -> Array:
        return self.at_reference.first_products()

    def total_at_reference(self) -> Array:
        return self.at_reference.total_at_reference()


def side_by_side(groups: list[Polynomials]) -> Polynomials:
    """From one for each group, whose points may differ."""
    return Polynomials(
        join([one.coefficients for one in groups], axis=1), None, np.stack([one.point for one in groups])
    )
