"""The rows of a batch of sets, each at its own theta. It is the only caller of the model in a fit."""

import dataclasses
import functools
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from gelkit._arrays import ALL, Array, Members, is_traced, join, namespace, only, pieces, take
from gelkit._model import moments as model
from gelkit._sums.covariance import cluster_sums
from gelkit._sums.drawn import Recentred, Reordered, gathered_back
from gelkit._sums.places import Place, Windows, place_of
from gelkit._sums.rows import ByUnit, Factored, General, Indexed, Products, Rows, Smoothed
from gelkit._sums.sets import Sets

if TYPE_CHECKING:
    from gelkit._sums.sample import Sample

_ONE_BY_ONE = 8  # calls, which cost about as much as a full tile


def _call(program: Any, sample: "Sample", *batch: Array, settings: tuple = ()) -> Any:
    """One of the model's programs. A known batch has one of two sizes, so that it needs one of two compilations."""
    count, static = len(batch[0]), (sample.moments, sample.window_length, *settings)
    if count in (1, sample.width) or sample.is_traced or is_traced(batch):
        return program(static, *batch, sample.arrays)
    if count > sample.width:
        return join([_call(program, sample, *part, settings=settings) for part in pieces(batch, sample.width)])
    if count * 8 <= sample.width and (count <= _ONE_BY_ONE or sample.moments.has_recursion):
        return join([program(static, *take(batch, [i]), sample.arrays) for i in range(count)])
    padded = take(batch, np.minimum(np.arange(sample.width), count - 1))
    return take(program(static, *padded, sample.arrays), slice(count))


def _second_derivatives(
    sample: "Sample", theta: Array, place: Place, by_row: Array | None, lam: Array | None, w: Array
) -> Array:
    moments = sample.moments
    if moments.is_affine:
        return np.zeros((len(w), moments.p, moments.p))
    if by_row is not None:
        return (by_row @ w[:, None, :, None])[..., 0]
    batch = theta, lam, place.for_model(w), place.first

    def by_mode(is_reverse: bool, members: Members = ALL) -> Array:
        return _call(model.second_derivatives, sample, *take(batch, members), settings=(is_reverse,))

    if moments.p <= 3 or not moments.has_reverse_mode:
        return by_mode(False)
    found = by_mode(True)
    xp = namespace(found)
    is_spoilt = ~xp.isfinite(found).all(axis=(1, 2)) & xp.isfinite(w.sum(axis=1) + theta.sum(axis=1))
    return only(is_spoilt, functools.partial(by_mode, False), found)


class Tile:
    """The rows of S sets, each at its own theta (S, p).

    Rows outside a set are replaced by zeros, never multiplied by them: the model may not be finite there.
    """

    def __init__(self, sample: "Sample", sets: Sets, theta: Array) -> None:
        self.sample, self.sets, self.theta = sample, sets, theta
        self._xp = jnp if sample.is_traced else namespace(sets, theta)
        self._near = sets if sample.smoother is None else sets.widened(sample.smoother.reach)
        self._place = place_of(self._near, sample, is_known=self._xp is np)
        self.inside = self._place.contain(sets)
        self.weights = self.inside.astype(float)
        self.n, self._row_weights = sets.sizes, None
        if (given := sample.row_weights if sets.counts is None else sets.counts) is not None:
            self._row_weights = self._place.cut(given).astype(float)
            self.weights = self.weights * self._row_weights
            self.inside = self.inside if sets.counts is None else self.weights > 0
            self.n = self.weights.sum(axis=-1)

    @functools.cached_property
    def _is_near(self) -> Array:
        """(S, T) the rows that its sums read."""
        return self.inside if self.sample.smoother is None else self._place.contain(self._near)

    def _by_row_of_data(self, w: Array) -> Array:
        return w if self.sets.order is None else gathered_back(w, self.sets.order)

    @functools.cached_property
    def _fixed(self) -> model.Fixed | None:
        return jax.tree.map(self._place.cut_fixed, self.sample.fixed)

    @functools.cached_property
    def _values(self) -> model.Values:
        if self._xp is np and self._fixed is not None and self._fixed.at_zero is not None:
            # With no call to the model, there is no program to compile for a batch.
            read = self._is_near if self.sets.order is None else self._by_row_of_data(self._is_near) > 0
            return model.Values(np.where(read, self._fixed.linear_residual(self.theta), 0.0), 1.0 * read)
        sets = self._near if self.sets.order is None else self.sets.everything(self.sample.moments.rows)
        spans = namespace(sets).stack([sets.begin, sets.end], axis=1)
        found = self._place.cut_values(_call(model.values, self.sample, self.theta, spans, self._place.first))
        if sets.gaps or sets.counts is not None or sets.order is not None:
            read = self._by_row_of_data(self._is_near) > 0
            found = jax.tree.map(lambda x: self._xp.where(read.reshape(len(x), *[1] * (x.ndim - 2), -1), x, 0.0), found)
        return found

    @functools.cached_property
    def _of_data(self) -> Rows:
        sample, known = self.sample, None if self.sample.is_held else self._values.second
        # Not a method, since a cycle would keep the rows in memory until Python's collector came.
        second = functools.partial(_second_derivatives, sample, self.theta, self._place, known)
        if self._fixed is None:
            return General(self._values.rows, self._values.slopes, second)
        z, x = self._fixed.z, self._fixed.x
        is_shared = not isinstance(self._place, Windows) or self._place.run > 4
        products = jax.tree.map(self._place.cut_fixed, sample.products if is_shared else Products())
        if sample.is_held:
            return Factored(1.0 * (self._by_row_of_data(self.inside) > 0), None, z, products, second)
        residual, slopes = self._values[:2]
        if x is None:
            return Factored(residual, slopes, z, products, second)
        return Indexed(residual, slopes, z, products, second, x, known)

    @functools.cached_property
    def raw(self) -> Rows:
        rows = self._of_data if self.sets.order is None else Reordered(self._of_data, self._is_near, self.sets.order)
        return rows if self.sample.centre is None else Recentred(rows, self.sample.centre, self._is_near)

    @functools.cached_property
    def rows(self) -> Rows:
        """Smoothed, if the sample is."""
        return self.raw if self.sample.smoother is None else Smoothed(self.raw, self.inside, self.sample.smoother)

    @functools.cached_property
    def observations(self) -> tuple[Rows, Array]:
        """What GEL weighs, with its weights: the rows, or a panel's units. One with no row here has moments of zero."""
        if not (count := self.sample.units):
            return self.rows, self.weights
        units, weights = self._place.cut(self.sample.clusters), self._xp.ones((len(self.theta), count))
        if self._row_weights is not None:
            rows = cluster_sums(self._xp.ones(units.shape), units, count)
            weights = weights * cluster_sums(self._row_weights, units, count) / rows
        return ByUnit(self.raw, units, count, self.inside), weights

    def loglike_by_row(self) -> Array:
        """(S, T)."""
        centre = self.sample.centre
        return self._values.loglike if centre is None else self._values.loglike - (self.theta @ centre)[:, None]

    def loglike(self) -> Array:
        """(S,)."""
        w, centre = self.sample.smooth(self.weights), self.sample.centre
        value = (self._values.loglike * self._by_row_of_data(w)).sum(axis=-1)
        return value if centre is None else value - w.sum(axis=-1) * (self.theta @ centre)

    def loglike_in_reverse(self) -> tuple[Array, Rows, Array]:
        """The same with the scores and the Hessian, for a sample that is neither smoothed nor drawn."""
        w = self.weights
        rows, scores, hessian = _call(model.loglike_in_reverse, self.sample, self.theta, w, self._place.first)
        return (rows * w).sum(axis=-1), General(scores), hessian

    def covariance(self) -> Array:
        """(S, q, q) n Omega."""
        sample = self.sample
        if not sample.pooled:
            return sample.covariance.of_moments(self)
        whole = dataclasses.replace(sample, pooled=False).on(self.sets.everything(sample.moments.rows), self.theta)
        return whole.covariance() * (self.n / whole.n)[:, None, None]

    def covariance_of(self, series: Array) -> Array:
        """The same for the sum of any series (S, k, T) that are smoothed, and zero outside the set."""
        return self.sample.covariance.of_series(self, self.centred(series))

    def centred(self, series: Array) -> Array:
        """If the sample's covariance is."""
        if not self.sample.center:
            return series
        mean = series @ self.weights[..., None] / self.n[:, None, None]
        return self._xp.where(self.inside[:, None], series - mean, 0.0)

    @property
    def roots_of_weights(self) -> Array:
        return 1.0 if self._row_weights is None else self._xp.sqrt(self._row_weights)[..., None, :]

    @property
    def clusters(self) -> Array:
        return self._place.cut(self.sample.clusters)

    def by_cluster(self, series: Array) -> Array:
        """(S, k, C) sums of series (S, k, T), for known clusters."""
        clusters = np.asarray(self.sample.clusters)
        return cluster_sums(series, self._place.cut(clusters), clusters.max() + 1)

    def factors(self) -> tuple[Array, Array]:
        """The residuals (S, 1, T), or each moment's in a system (S, q, T); and (S, q, q) the instruments' Z'Z."""
        raw = self._of_data
        if isinstance(raw, Factored):
            return raw.residual[:, None], dataclasses.replace(raw, residual=1.0 * self.inside).outer(self.weights)
        found = [model.factors(self.sample.moments, theta, self.sample.arrays) for theta in self.theta]
        residual, _, z = jax.tree.map(lambda *x: self._place.cut(self._xp.stack(x)), *found)
        residual = self._xp.where(self.inside[:, None], residual.reshape(len(z), -1, z.shape[-1]), 0.0)
        z = self._xp.where(self.inside[:, None], z, 0.0)
        return residual, (z * self.weights[:, None]) @ z.mT
