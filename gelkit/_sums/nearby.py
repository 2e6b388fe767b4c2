"""Approximate sums for sets of rows near an anchor, at parameters near the anchor's estimate.

Each set's sums at that estimate are exact, from running sums. Their change with the parameters is a Taylor series,
whose highest terms come from the anchor's rows, by finite differences. The caller must measure the error.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from gelkit._arrays import Array, Members, Packed, join, prefix_sums, put, take
from gelkit._solvers.linalg import apply, combine, quadratic
from gelkit._sums.batching import in_blocks
from gelkit._sums.polynomials import Polynomials
from gelkit._sums.row_sums import CovarianceSlopes, LikelihoodSums, MomentSums, RowSums, Totals
from gelkit._sums.sets import Sets

_STEP = 1e-3  # standard errors, for the differences
_BYTES_IN_A_ROW = 500  # about, in a piece's moments and sums


def slopes_of(function: Callable[[Array, Array], Any], points: Array, scales: Array) -> tuple[Any, Any]:
    """At the anchors' points (A, R, d): the values (A, R, ...) and derivatives (A, R, d, ...).

    The function takes the numbers of some anchors (S,), and a point for each (S, R, d).
    """
    count, groups, size = points.shape
    steps = _STEP * scales
    moved = points[:, None] + np.eye(1 + size, size, -1)[:, None] * steps[:, None]
    found = function(np.repeat(np.arange(count), 1 + size), moved.reshape(-1, groups, size))
    found = jax.tree.map(lambda x: x.reshape(count, 1 + size, *x.shape[1:]).astype(float), found)
    slopes = jax.tree.map(lambda x: ((x[:, 1:] - x[:, :1]).swapaxes(1, 2).T / steps.T).T, found)
    return take(found, np.s_[:, 0]), slopes


def runs(owners: Array) -> list[tuple[int, slice]]:
    """Each anchor's number and its sets, for sorted `owners`."""
    cuts = [0, *(np.flatnonzero(np.diff(owners)) + 1).tolist(), len(owners)]
    return [(owners[a], slice(a, b)) for a, b in itertools.pairwise(cuts)]


class Pieces(NamedTuple):
    """Short runs of rows, each at its anchor's point. They are sorted by anchor."""

    anchors: Array  # (N,)
    rows: Array  # (N, L) padded to one length
    weights: Array  # (N, L) zero for the padding


# From a group and its pieces: what each piece adds to the sums.
Terms = Callable[[int, Pieces], Any]


def _flat_changes(terms: Callable[[Pieces], Any], own: Sets, owners: Array, sets: Sets) -> Array:
    """(S, K) how the sums over sets (S,) differ from those over their owners' sets, by the rows between their edges."""
    signs = [-1, 1] + [1, -1] * len(sets.gaps)
    change = np.zeros((len(owners), 1))
    for sign, old, new in zip(signs, jax.tree.leaves(take(own, owners)), jax.tree.leaves(sets), strict=True):
        if len(moved := np.flatnonzero(new != old)):
            between = sign * _between(terms, owners[moved], old[moved], new[moved])
            change = change + put(np.zeros((len(owners), between.shape[1])), moved, between)
    return change


def _between(terms: Callable[[Pieces], Any], owners: Array, old: Array, new: Array) -> Array:
    """(S, K) the sums over the rows from each old edge up to the new one; negative if that comes first."""
    period = max(old.max(), new.max()) + 1
    old, new = owners * period + old, owners * period + new  # so that each anchor has a stretch of one line
    cuts = np.union1d(old, new)
    is_piece = np.diff(cuts // period) == 0
    begins, ends = cuts[:-1][is_piece], cuts[1:][is_piece]
    length = int(np.ceil((ends - begins).mean()))
    counts = -((begins - ends) // length)
    within = np.arange(counts.sum()) - np.repeat(counts.cumsum() - counts, counts)
    begins, ends = np.repeat(begins, counts) + length * within, np.repeat(ends, counts)[:, None]
    rows = begins[:, None] + np.arange(length)
    pieces = Pieces(begins // period, np.minimum(rows, ends - 1) % period, 1.0 * (rows < ends))

    sums = in_blocks(lambda some: Packed.of(terms(some)).numbers, pieces, _BYTES_IN_A_ROW * length)
    # Each anchor's running sums begin anew, so that a NaN stays with it.
    running = join([prefix_sums(sums[run]) for _, run in runs(pieces.anchors)])
    earlier_anchors = np.unique(owners, return_inverse=True)[1]
    at_new, at_old = (running[np.searchsorted(begins, edge) + earlier_anchors] for edge in (new, old))
    return at_new - at_old


@dataclasses.dataclass(frozen=True)
class Linear:
    """A pytree of sums for sets (S, R), to first order in the point that each set's anchor has."""

    values: Array  # (S, R, K), flattened
    n: Array
    owners: Array  # (S,) sorted
    points: Array  # (A, R, d)
    slopes: Array  # (A, R, d, K) for each row of the anchor
    form: Packed

    @classmethod
    def of(cls, own: Sets, points: Array, at_anchors: tuple, terms: Terms, owners: Array, sets: Sets) -> "Linear":
        """`own` (A, R) are the anchors' sets, and `at_anchors` is from `slopes_of`."""
        form = Packed.of(at_anchors[0], 2)
        values = form.numbers[owners]
        for r in range(points.shape[1]):
            own_sets, new_sets = take((own, sets), np.s_[:, r])
            values[:, r] += _flat_changes(functools.partial(terms, r), own_sets, owners, new_sets)
        slopes = Packed.of(at_anchors[1], 3).numbers / own.sizes[..., None, None]
        return cls(values, sets.sizes, owners, points, slopes, form)

    def __getitem__(self, members: Members) -> "Linear":
        return dataclasses.replace(self, values=self.values[members], n=self.n[members], owners=self.owners[members])

    def __call__(self, points: Array) -> tuple[Any, Any, Array]:
        """The sums at the anchors' points and at these (S, R, d), and the steps between."""
        step = points - self.points[self.owners]
        scaled = (self.n[..., None] * step).swapaxes(0, 1)
        change = join([scaled[:, run] @ self.slopes[anchor] for anchor, run in runs(self.owners)], axis=1)
        return self._shaped(self.values), self._shaped(self.values + change.swapaxes(0, 1)), step

    def _shaped(self, flat: Array) -> Any:
        return dataclasses.replace(self.form, numbers=flat).unpacked()


def cubic(value: Array, gradient: Array, hessian: Array, moved_hessian: Array, step: Array) -> tuple[Array, Array]:
    """A function and its gradient after a step along which its Hessian is linear."""
    value = value + (gradient * step).sum(axis=-1) + quadratic(2 * hessian + moved_hessian, step) / 6
    return value, gradient + apply(hessian + moved_hessian, step) / 2


@dataclasses.dataclass(frozen=True)
class Curved:
    """`Sums` for GMM, CUE and likelihoods: polynomials around the anchor's estimates, with their sum's curvature."""

    around: list[tuple[Polynomials, Array]]  # each with the second derivatives (S, R, p, q, p) of the moments' sum
    at_reference: Polynomials

    @staticmethod
    def curvature(anchors: RowSums, theta: Array, scales: Array) -> Array:
        """(A, R, p, q, p) of the moments' mean on the anchors' sets, at theta (A, R, p)."""

        def jacobian(numbers: Array, thetas: Array) -> Array:
            return anchors[numbers].moments(thetas, None, outer=False).jacobian

        return np.moveaxis(slopes_of(jacobian, theta, scales)[1], 2, -1) / anchors.n[..., None, None, None]

    @property
    def n(self) -> Array:
        return self.at_reference.n

    def __getitem__(self, members: Members) -> "Curved":
        return Curved([(sums[members], second[members]) for sums, second in self.around], self.at_reference[members])

    def _nearest(self, theta: Array) -> tuple[Polynomials, Array]:
        """The first step's estimate, the last one's and the reference each have their own expansion."""
        if (theta == self.at_reference.basis.point).all():
            return self.at_reference, 0 * self.around[0][1]
        scale = np.abs(self.around[0][0].basis.point - self.around[-1][0].basis.point) + 1e-300
        return min(self.around, key=lambda one: np.nanmedian(np.abs(theta - one[0].basis.point) / scale))

    def moments(self, theta: Array, weight: Array | None, outer: bool) -> MomentSums:
        sums, curvature = self._nearest(theta)
        found, step = sums.moments(theta, None, outer), theta - sums.basis.point
        change = apply(curvature, step[..., None, :])
        total = found.total + combine(step, change) / 2
        second = None if weight is None else combine(apply(weight, total)[..., None, :], curvature)
        return MomentSums(total, found.jacobian + change, found.outer, second)

    def likelihood(self, theta: Array) -> LikelihoodSums:
        """Its level is left out, since only differences matter."""
        sums, moved = self._nearest(theta)[0], self.moments(theta, None, outer=True)
        linear = sums.coefficients.linear
        value = cubic(0.0, linear[..., 0, :], linear[..., 1:, :], moved.jacobian, theta - sums.basis.point)[0]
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

    def covariance_at_reference(self) -> Array:
        return self.at_reference.covariance(self.at_reference.basis.point + np.zeros((*self.n.shape, 1)))

    def total_at_reference(self) -> Array:
        return self.at_reference.total_at_reference()
