"""The sums that estimators ask for, computed from the rows themselves.

A batch is S problems with R sets of rows each, so every array here has (S, R) as its leading axes.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, Self

import jax
import numpy as np

from gelkit._arrays import Array, Members, is_traced, only, take
from gelkit._compile import by_value
from gelkit._solvers.linalg import apply, quadratic
from gelkit._sums.executors import executor_for
from gelkit._sums.rows import total
from gelkit._sums.running import Running
from gelkit._sums.sample import Sample
from gelkit._sums.sets import Sets
from gelkit._sums.tile import Tile


class MomentSums(NamedTuple):
    total: Array  # (q,) of g
    jacobian: Array  # (p, q) of G'
    outer: Array | None  # (q, q) of g g', unsmoothed: the plainest covariance, to measure steps in standard errors
    second: Array | None  # (p, p) second derivatives of m' total, for the m = weight @ total at this theta


class LikelihoodSums(NamedTuple):
    loglike: Array
    score: Array  # (p,)
    hessian: Array  # (p, p)
    outer: Array  # (p, p) of the scores


class Totals(NamedTuple):
    """Equations (M1) and (M2), each times n."""

    total: Array  # (q,)
    jacobian: Array  # (p, q)
    covariance: Array  # (q, q) n Omega


class CovarianceSlopes(NamedTuple):
    """With lam held fixed."""

    slopes: Array  # (p, q) derivatives of n Omega lam
    second: Array  # (p, p) second derivatives of 2 lam' total + n lam' Omega lam


class Sums(Protocol):
    """What GMM, CUE and a likelihood need. `Polynomials` gives the same without reading rows."""

    @property
    def n(self) -> Array: ...

    def __getitem__(self, members: Members) -> Self: ...

    def moments(self, theta: Array, weight: Array | None, outer: bool) -> MomentSums:
        """`second` is computed only for a weight (q, q)."""

    def likelihood(self, theta: Array) -> LikelihoodSums: ...

    def covariance(self, theta: Array) -> Array: ...

    def totals(self, theta: Array) -> Totals: ...

    def covariance_slopes(self, theta: Array, lam: Array) -> CovarianceSlopes: ...

    def first_products(self) -> Array:
        """(q, q) the sum of outer products that the first GMM step's weight comes from."""

    def total_at_reference(self) -> Array: ...

    def covariance_at_reference(self) -> Array:
        """Only a likelihood needs it."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class RowSums:
    sample: Sample
    sets: Sets  # (S, R)
    first_rows: Sample | None = None  # held at the rows behind `first_products`
    reference_rows: Sample | None = None  # held at the smoothed moments of the restricted estimate
    references: Array | None = None  # (S, R, p) in its place, if each set has its own

    @property
    def n(self) -> Array:
        sets, weights = self.sets, self.sample.row_weights
        return sets.sizes if weights is None else sets.contain(np.arange(len(weights))) @ weights

    def __getitem__(self, members: Members) -> "RowSums":
        return dataclasses.replace(self, sets=take(self.sets, members), references=take(self.references, members))

    def in_numpy(self) -> "RowSums":
        """For steps that only a few of a scan's sets take, which would not repay programs of their own."""
        return dataclasses.replace(self, sample=dataclasses.replace(self.sample, is_compiled=False))

    def of(
        self,
        function: Callable[..., Any],
        theta: Array,
        *arguments: Array,
        autodiff: bool = False,
        iterates: bool = False,
    ) -> Any:
        """function(tile, *arguments) for every set. It is hashable, and with `autodiff` it runs only under JAX."""
        count, groups = self.sets.begin.shape
        # Neighbours within a group have nearly the same rows, so they should share a tile.
        batch = jax.tree.map(_by_group, (self.sets, theta, arguments))
        found = executor_for(self.sample, batch, autodiff, iterates)(by_value(function), self.sample, batch)
        return jax.tree.map(lambda x: x.reshape(groups, count, *x.shape[1:]).swapaxes(0, 1), found)

    def at_reference(self, function: Callable[..., Any], *arguments: Array) -> Any:
        """The same as `of`, with every set at the restricted estimate."""
        if self.reference_rows is None:
            return self.of(function, self.references, *arguments)
        return RowSums(self.reference_rows, self.sets).of(function, self.sets.begin, *arguments)

    def moments(self, theta: Array, weight: Array | None, outer: bool) -> MomentSums:
        return self.of(_moments_and_outer if outer else _moments, theta, weight)

    def likelihood(self, theta: Array) -> LikelihoodSums:
        if not self.sample.prefers_reverse_mode or self.sets.order is not None or is_traced(self, theta):
            return self.of(_likelihood, theta)
        sums = self.of(_likelihood_in_reverse, theta)
        is_spoilt = np.isfinite(sums.loglike.sum(axis=1)) & ~np.isfinite(sums.hessian.sum(axis=(1, 2, 3)))
        return only(is_spoilt, lambda members: self[members].in_numpy().of(_likelihood, theta[members]), sums)

    def covariance(self, theta: Array) -> Array:
        return self.of(_covariance, theta)

    def totals(self, theta: Array) -> Totals:
        """Where a descent's own sums will do, they save compiling a program."""
        if not self.sample.is_plain:
            return self.of(totals_of, theta)
        if self.sample.moments.kind == "loglike":
            total, jacobian, outer = self.likelihood(theta)[1:]
        else:
            total, jacobian, outer = self.moments(theta, None, outer=True)[:3]
        return Totals(total, jacobian, self.sample.span * outer)

    def covariance_slopes(self, theta: Array, lam: Array) -> CovarianceSlopes:
        sample = self.sample
        is_bilinear = sample.covariance.is_bilinear and not (sample.center or sample.pooled)
        is_weighted = sample.row_weights is not None or self.sets.counts is not None
        if is_bilinear and not is_weighted and sample.window_length is None and not is_traced(self, theta, lam):
            return self.of(_bilinear_slopes, theta, lam)
        return self.of(_covariance_slopes, theta, lam, autodiff=True)

    def first_products(self) -> Array:
        assert self.first_rows is not None
        return RowSums(self.first_rows, self.sets).of(_outer, self.sets.begin)

    def covariance_at_reference(self) -> Array:
        return self.at_reference(Tile.covariance)

    def total_at_reference(self) -> Array:
        return self.at_reference(_total)


def running_totals(held: Sample, sets: Sets) -> Array:
    """(S, R, q) the sums of a held sample's rows, for known sets."""
    assert held.fixed is not None
    return Running(held.fixed.z, np.ones((1, held.moments.rows))).by_group(sets)[..., 0]


def _by_group(x: Array) -> Array:
    return x.swapaxes(0, 1).reshape(x.shape[0] * x.shape[1], *x.shape[2:])


def _total(tile: Tile) -> Array:
    return total(tile.rows, tile.weights)


def _outer(tile: Tile) -> Array:
    return tile.raw.outer(tile.weights)


def _covariance(tile: Tile) -> Array:
    return tile.covariance()


def _moments(tile: Tile, weight: Array | None) -> MomentSums:
    rows, w = tile.rows, tile.weights
    sum_of_g = total(rows, w)
    second = None if weight is None else rows.second_derivatives(apply(weight, sum_of_g), w)
    return MomentSums(sum_of_g, rows.jacobian(w), None, second)


def _moments_and_outer(tile: Tile, weight: Array | None) -> MomentSums:
    return _moments(tile, weight)._replace(outer=_outer(tile))


def _likelihood(tile: Tile) -> LikelihoodSums:
    return LikelihoodSums(tile.loglike(), _total(tile), tile.rows.jacobian(tile.weights), _outer(tile))


def _likelihood_in_reverse(tile: Tile) -> LikelihoodSums:
    loglike, scores, hessian = tile.loglike_in_reverse()
    return LikelihoodSums(loglike, total(scores, tile.weights), hessian, scores.outer(tile.weights))


def totals_of(tile: Tile) -> Totals:
    return Totals(_total(tile), tile.rows.jacobian(tile.weights), tile.covariance())


def with_batch_slopes(function: Callable[[Array], Any], theta: Array) -> tuple[Any, Any]:
    """For a function that treats each theta (S, p) apart: its value, and derivatives with p as their second axis."""

    def along(direction: Array) -> tuple[Any, Any]:
        return jax.jvp(function, (theta,), (jax.numpy.broadcast_to(direction, theta.shape),))

    return jax.vmap(along, out_axes=(None, 1))(np.eye(theta.shape[-1]))


def _bilinear_slopes(tile: Tile, lam: Array) -> CovarianceSlopes:
    """For a covariance g K g', with v = lam' g and u = lam' G."""
    rows = tile.rows
    u = rows.slopes_along(lam)
    v = rows.along(lam)[:, None]
    spread_u = tile.inside[:, None] * tile.sample.covariance.times_k(tile, u)
    spread_v = tile.inside * tile.sample.covariance.times_k(tile, v)[:, 0]
    second = spread_u @ u.mT + rows.second_derivatives(lam, tile.weights + spread_v)
    return CovarianceSlopes(rows.jacobian(spread_v) + rows.cross(spread_u), 2 * second)


def _covariance_slopes(tile: Tile, lam: Array) -> CovarianceSlopes:
    def at(theta: Array) -> tuple[Array, Array]:
        moved = tile.sample.on(tile.sets, theta)
        covariance = moved.covariance()
        return apply(covariance, lam), 2 * (lam * _total(moved)).sum(axis=-1) + quadratic(covariance, lam)

    (slopes, _), (_, second) = with_batch_slopes(lambda theta: with_batch_slopes(at, theta)[1], tile.theta)
    return CovarianceSlopes(slopes, second)
