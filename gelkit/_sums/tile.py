"""The rows of a batch of sets, each at its own theta. It is the only caller of the model in a fit."""

import dataclasses
import functools
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from gelkit._arrays import Array, is_traced, join, namespace, take
from gelkit._model import moments as model
from gelkit._sums import covariance as estimators
from gelkit._sums.rows import ByUnit, Factored, General, Indexed, Rows, Smoothed
from gelkit._sums.sets import Sets

if TYPE_CHECKING:
    from gelkit._sums.sample import Sample


def _call(program: Any, sample: "Sample", *batch: Array) -> Any:
    """One of the model's programs. A known batch has one of two sizes, so that it needs one of two compilations."""
    count, static = len(batch[0]), (sample.moments, sample.stretch)
    if count in (1, sample.width) or is_traced(sample, batch):
        return program(static, *batch, sample.arrays)
    if count * 8 <= sample.width:
        return join([program(static, *take(batch, [i]), sample.arrays) for i in range(count)])
    padded = take(batch, np.minimum(np.arange(sample.width), count - 1))
    return take(program(static, *padded, sample.arrays), slice(count))


class _Span(NamedTuple):
    """The rows that any set of a tile has. NumPy leaves out the others."""

    rows: slice
    total: int

    @property
    def t(self) -> np.ndarray:
        return np.arange(self.rows.start, self.rows.stop)

    def contain(self, sets: Sets) -> Array:
        kind = np.int16 if self.total < 2**14 else np.int32  # narrow integers compare several times faster
        return sets.contain(self.t) if is_traced(sets) else jax.tree.map(kind, sets).contain(self.t.astype(kind))

    def cut(self, series: Array) -> Array:
        """From the whole sample's (..., T)."""
        return series[..., self.rows]

    def cut_values(self, values: Array) -> Array:
        return self.cut(values)

    def for_model(self, w: Array) -> tuple[Array, Array]:
        """The first row that the model computes for each set, and weights (S, T) for all those rows."""
        padding = self.rows.start, self.total - self.rows.stop
        return np.zeros(len(w), int), np.pad(w, ((0, 0), padding)) if any(padding) else w


class _Windows(NamedTuple):
    """The same for a tile in which each set has its own rows."""

    first: Array  # (S,)
    length: int

    def contain(self, sets: Sets) -> Array:
        return jax.tree.map(lambda edge: edge - self.first, sets).contain(np.arange(self.length))

    def cut(self, series: Array) -> Array:
        if is_traced(series, self.first):
            return jax.vmap(lambda first: jax.lax.dynamic_slice_in_dim(series, first, self.length, -1))(self.first)
        return np.moveaxis(np.lib.stride_tricks.sliding_window_view(series, self.length, -1), -2, 0)[self.first]

    def cut_values(self, values: Array) -> Array:
        return values

    def for_model(self, w: Array) -> tuple[Array, Array]:
        return self.first, w


def _second_derivatives(
    sample: "Sample", theta: Array, place: _Span | _Windows, by_row: Array | None, lam: Array | None, w: Array
) -> Array:
    moments = sample.moments
    if moments.is_affine:
        return np.zeros((len(w), moments.p, moments.p))
    if by_row is not None:
        return (by_row @ w[:, None, :, None])[..., 0]
    first, w = place.for_model(w)
    return _call(model.second_derivatives, sample, theta, first, lam, w)


class Tile:
    """The rows of S sets, each at its own theta (S, p).

    Rows outside a set are replaced by zeros, never multiplied by them: the model may not be finite there.
    """

    def __init__(self, sample: "Sample", sets: Sets, theta: Array) -> None:
        self.sample, self.sets, self.theta = sample, sets, theta
        self._xp = namespace(sample, sets, theta)
        self._near = near = sets if sample.smoother is None else sets.widened(sample.smoother.reach)
        rows = sample.moments.rows
        self._place: _Span | _Windows = _Span(slice(0, rows), rows)
        if sample.stretch is not None:
            self._place = _Windows(model.first_row(near.begin, rows, sample.stretch), sample.stretch)
        elif self._xp is np and sample.times is None:
            self._place = _Span(slice(max(near.begin.min(), 0), min(near.end.max(), rows)), rows)
        self.inside = self._place.contain(sets)
        self.weights = self.inside.astype(float)
        if sample.row_weights is not None:
            self.weights = self.weights * self._row_weights
            self.inside = self.inside if sets.draw is None else self.weights > 0
        self.n = sets.sizes if sample.row_weights is None else self.weights.sum(axis=-1)

    @property
    def _row_weights(self) -> Array:
        weights = self.sample.row_weights
        return self._place.cut(weights if self.sets.draw is None else weights[self.sets.draw])  # type: ignore[index]

    @functools.cached_property
    def _values(self) -> model.Values:
        spans = namespace(self._near).stack([self._near.begin, self._near.end], axis=1)
        found = jax.tree.map(self._place.cut_values, _call(model.values, self.sample, self.theta, spans))
        is_drawn = self.sets.draw is not None and self.sample.smoother is None
        if self.sets.gaps or is_drawn:
            near = self.inside if is_drawn else self._place.contain(self._near)
            found = jax.tree.map(lambda x: self._xp.where(near.reshape(len(x), *[1] * (x.ndim - 2), -1), x, 0.0), found)
        return found

    @functools.cached_property
    def raw(self) -> Rows:
        sample, known = self.sample, None if self.sample.is_held else self._values.second
        # Not a method, since a cycle would keep the rows in memory until Python's collector came.
        second = functools.partial(_second_derivatives, sample, self.theta, self._place, known)
        if sample.fixed is None:
            return General(self._values.rows, self._values.slopes, second)
        (z, x), products = jax.tree.map(self._place.cut, (sample.fixed, sample.products))
        if sample.is_held:
            return Factored(self.inside.astype(float), None, z, products, second)
        residual, slopes = self._values[:2]
        if x is None:
            return Factored(residual, slopes, z, products, second)
        return Indexed(residual, slopes, z, products, second, x, known)

    @functools.cached_property
    def rows(self) -> Rows:
        """Smoothed, if the sample is."""
        return self.raw if self.sample.smoother is None else Smoothed(self.raw, self.sample.smoother, self.inside)

    @functools.cached_property
    def observations(self) -> tuple[Rows, Array]:
        """What GEL weighs, with its weights: the rows, or a panel's units. One with no row here has moments of zero."""
        if not (count := self.sample.units):
            return self.rows, self.weights
        units, weights = self._place.cut(self.sample.clusters), self._xp.ones((len(self.theta), count))
        if self.sample.row_weights is not None:
            rows = estimators.cluster_sums(self._xp.ones(units.shape), units, count)
            weights = weights * estimators.cluster_sums(self._row_weights, units, count) / rows
        return ByUnit(self.raw, units, count, self.inside), weights

    def loglike(self) -> Array:
        """(S,)."""
        return (self._values.loglike * self.sample.smooth(self.weights)).sum(axis=-1)

    def covariance(self) -> Array:
        """(S, q, q) n Omega."""
        sample = self.sample
        if sample.pooled:
            whole = dataclasses.replace(sample, pooled=False).on(self.sets.everything(sample.moments.rows), self.theta)
            return whole.covariance() * (self.n / whole.n)[:, None, None]
        if sample.covariance == "homoskedastic":
            return self._homoskedastic()
        if sample.covariance == "robust" and not sample.center:
            return sample.span * self.rows.outer(self.weights)
        return self.covariance_of(self.rows.g)

    def covariance_of(self, series: Array) -> Array:
        """The long-run covariance of the sum of any series (S, k, T) that are smoothed, and zero outside the set."""
        sample, weights, series = self.sample, self.weights[:, None], self._centred(series)
        roots = 1.0 if sample.row_weights is None else self._xp.sqrt(self._row_weights)[..., None, :]
        if sample.clusters is not None:
            is_plain = sample.row_weights is None
            weighted = series if is_plain else series * (roots if sample.weighs_clusters else weights)
            return estimators.clustered(weighted, self._place.cut(sample.clusters))
        if sample.window is not None:
            return estimators.long_run(series * roots, self.inside, sample.window, sample.covariance == "prewhitened")
        return sample.span * (series * weights) @ series.mT

    def by_cluster(self, series: Array) -> Array:
        """(S, k, C) sums of series (S, k, T), for known clusters."""
        clusters = np.asarray(self.sample.clusters)
        return estimators.cluster_sums(series, self._place.cut(clusters), clusters.max() + 1)

    def with_neighbours(self, series: Array) -> Array:
        """K series, where the covariance of any series (S, k, T) is series K series'. Not if centred or prewhitened."""
        sample = self.sample
        if sample.clusters is not None:
            clusters = self._place.cut(sample.clusters)
            series = estimators.cluster_sums(series, clusters)[..., clusters]
        return self.inside[:, None] * (sample.span * series if sample.window is None else sample.window(series))

    def _homoskedastic(self) -> Array:
        """For a system, each pair of moments has the covariance of its two residuals."""
        raw = self.raw
        if isinstance(raw, Factored):
            residual = raw.residual[:, None]
            products = dataclasses.replace(raw, residual=1.0 * self.inside).outer(self.weights)
        else:
            found = [model.factors(self.sample.moments, theta, self.sample.arrays) for theta in self.theta]
            residual, _, z = jax.tree.map(lambda *x: self._place.cut(self._xp.stack(x)), *found)
            residual, z = (
                self._xp.where(self.inside[:, None], x.reshape(len(z), -1, z.shape[-1]), 0.0) for x in (residual, z)
            )
            products = (z * self.weights[:, None]) @ z.mT
        residual = self._centred(residual)
        variance = (residual * self.weights[:, None]) @ residual.mT / self.n[:, None, None]
        return variance * products / (1 - self.sample.lost)

    def _centred(self, series: Array) -> Array:
        if not self.sample.center:
            return series
        mean = series @ self.weights[..., None] / self.n[:, None, None]
        return self._xp.where(self.inside[:, None], series - mean, 0.0)
