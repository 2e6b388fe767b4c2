"""A model with its data and the dependence that is allowed for among its rows."""

import dataclasses
import functools
from typing import Any, Literal

import jax
import numpy as np

from gelkit._arrays import Array, is_traced, join, namespace, take
from gelkit._compile import on_device
from gelkit._model import moments as model
from gelkit._model.moments import Arrays, Moments
from gelkit._sums import covariance as estimators
from gelkit._sums.filters import Filter
from gelkit._sums.rows import Factored, General, Rows, Smoothed, products_in_pairs
from gelkit._sums.sets import Sets

Covariance = Literal["robust", "homoskedastic", "hac", "prewhitened", "cluster"]
_TILE_NUMBERS = 2**18  # in the rows and slopes of the sets that NumPy takes together, which should stay in a cache
_MOST_PAIRS = 2**23


def static(default: Any = dataclasses.MISSING) -> Any:
    """A field that is compiled into a program. The others are passed to it, so that new values compile nothing."""
    return dataclasses.field(default=default, metadata={"static": True})


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class Sample:
    moments: Moments = static()
    arrays: Arrays
    covariance: Covariance = static("robust")
    center: bool = static(False)
    pooled: bool = static(False)  # every set takes its covariance from the full sample
    smoother: Filter | None = None
    span: Array = 1.0  # 2K + 1
    window: Filter | None = None  # HAC weights
    clusters: Array | None = None  # (T,) numbered from zero
    row_weights: Array | None = None  # (T,) ones, for derivatives in them
    instruments: Array | None = None  # (q, T) z of factored moments; see `prepared` and `held_at`
    pairs: Array | None = None
    is_held: bool = static(False)
    is_scanned: bool = static(False)  # whether many sets of it are being fitted
    is_compiled: bool = static(False)  # whether their sums are, on a CPU

    @functools.cached_property
    def on_device(self) -> "Sample":
        return on_device(self)

    def smooth(self, x: Array) -> Array:
        return x if self.smoother is None else self.smoother(x)

    def at(self, theta: Array) -> tuple[Array, Array]:
        """The raw g (q, T) and G (p, q, T) at one theta."""
        return model.evaluate(self.moments, theta, self.arrays, self.instruments)

    def raw_at(self, theta: Array) -> Array:
        """The same g alone."""
        rows = model.at_one_theta(self.moments, theta, self.arrays).rows
        return rows if self.instruments is None else rows * self.instruments

    def prepared(self) -> "Sample":
        """With the work done that is the same at every theta."""
        sample = dataclasses.replace(self, arrays=on_device(self.arrays))
        if not self.moments.is_factored:
            return dataclasses.replace(sample, instruments=None, pairs=None)
        return sample._with(model.fixed_instruments(self.moments, self.arrays))

    def held_at(self, g: Array) -> "Sample":
        """The sample whose rows are g (q, T) whatever theta: they are instruments, times a residual of one."""
        return dataclasses.replace(self, arrays=(), smoother=None, is_held=True, is_compiled=False)._with(g)

    def _with(self, z: Array) -> "Sample":
        pairs = products_in_pairs(z) if z.size * len(z) <= _MOST_PAIRS else None
        return dataclasses.replace(self, instruments=z, pairs=pairs)

    @property
    def numbers(self) -> int:
        """How many are held for one set."""
        p, q, rows = self.moments.p, self.moments.q, self.moments.rows
        needs_g = self.smoother is not None or self.covariance not in ("robust", "homoskedastic") or self.pairs is None
        if self.instruments is None:
            return (1 + p) * q * rows
        return (2 if self.is_held else 1 + p) * rows + needs_g * q * rows

    @property
    def width(self) -> int:
        """The sets in a tile. It depends on the model alone, so that every method shares one program."""
        p, q, rows = self.moments.p, self.moments.q, self.moments.rows
        numbers = (1 + p) * rows * (1 if self.moments.is_factored else q)
        return min(max(_TILE_NUMBERS // numbers, 1), 64)

    def on(self, sets: Sets, theta: Array) -> "Tile":
        return Tile(self, sets, theta)


def _known_mask(sets: Sets, span: slice) -> np.ndarray:
    """Narrow integers compare several times faster."""
    kind = np.int16 if span.stop < 2**15 else np.int32
    return jax.tree.map(kind, sets).contain(np.arange(span.start, span.stop, dtype=kind))


def _call(program: Any, sample: Sample, *batch: Array) -> Any:
    """One of the model's programs. A known batch has one of two sizes, so that it needs one of two compilations."""
    count = len(batch[0])
    if count in (1, sample.width) or is_traced(sample, batch):
        return program(sample.moments, *batch, sample.arrays)
    if count * 8 <= sample.width:
        return join([program(sample.moments, *take(batch, [i]), sample.arrays) for i in range(count)])
    padded = take(batch, np.minimum(np.arange(sample.width), count - 1))
    return take(program(sample.moments, *padded, sample.arrays), slice(count))


def _second_derivatives(
    sample: Sample, theta: Array, span: slice, by_row: Array | None, lam: Array | None, w: Array
) -> Array:
    """The weights w are those of the rows in `span`."""
    moments = sample.moments
    if moments.is_affine:
        return np.zeros((len(w), moments.p, moments.p))
    if by_row is not None:
        return (by_row @ w[:, None, :, None])[..., 0]
    if w.shape[-1] < moments.rows:
        w = np.pad(w, ((0, 0), (span.start, moments.rows - span.stop)))
    return _call(model.second_derivatives, sample, theta, lam, w)


class Tile:
    """The rows of S sets, each at its own theta (S, p).

    Rows outside a set are replaced by zeros, never multiplied by them: the model may not be finite there.
    """

    def __init__(self, sample: Sample, sets: Sets, theta: Array) -> None:
        self.sample, self.sets, self.theta = sample, sets, theta
        self.traced = is_traced(sample, sets, theta)
        self._near = sets if sample.smoother is None else sets.widened(sample.smoother.reach)
        rows = sample.moments.rows
        # NumPy can leave out the rows that no set has.
        known_span = (0, rows) if self.traced else (max(self._near.begin.min(), 0), min(self._near.end.max(), rows))
        self._span = slice(*known_span)
        self._t = np.arange(*known_span)
        self.inside = sets.contain(self._t) if self.traced else _known_mask(sets, self._span)
        self.weights = self.inside * (1.0 if sample.row_weights is None else sample.row_weights[self._span])
        self.n = sets.sizes if sample.row_weights is None else self.weights.sum(axis=-1)

    @functools.cached_property
    def _values(self) -> model.Values:
        spans = namespace(self._near).stack([self._near.begin, self._near.end], axis=1)
        found = take(_call(model.values, self.sample, self.theta, spans), np.s_[..., self._span])
        if self.sets.gaps:
            near = self._near.contain(self._t)
            found = jax.tree.map(lambda x: self._xp.where(near.reshape(len(x), *[1] * (x.ndim - 2), -1), x, 0.0), found)
        return found

    @property
    def _xp(self) -> Any:
        return jax.numpy if self.traced else np

    @functools.cached_property
    def raw(self) -> Rows:
        sample, known = self.sample, None if self.sample.is_held else self._values.second
        # Not a method, since a cycle would keep the rows in memory until Python's collector came.
        second = functools.partial(_second_derivatives, sample, self.theta, self._span, known)
        if sample.instruments is None:
            return General(self._values.rows, self._values.slopes, second)
        residual, slopes = (1.0 * self.inside, None) if sample.is_held else self._values[:2]
        z, pairs = take((sample.instruments, sample.pairs), np.s_[:, self._span])
        return Factored(residual, slopes, z, pairs, second)

    @functools.cached_property
    def rows(self) -> Rows:
        """Smoothed, if the sample is."""
        return self.raw if self.sample.smoother is None else Smoothed(self.raw, self.sample.smoother, self.inside)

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
        if sample.clusters is not None:
            return estimators.clustered(series * weights, sample.clusters[self._span])
        if sample.window is not None:
            weighted = series if sample.row_weights is None else series * self._xp.sqrt(sample.row_weights[self._span])
            return estimators.long_run(weighted, self.inside, sample.window, sample.covariance == "prewhitened")
        return sample.span * (series * weights) @ series.mT

    def _homoskedastic(self) -> Array:
        raw = self.raw
        if isinstance(raw, Factored):
            residual = raw.residual
            products = dataclasses.replace(raw, residual=1.0 * self.inside).outer(self.weights)
        else:
            found = [model.factors(self.sample.moments, theta, self.sample.arrays) for theta in self.theta]
            residual, _, z = take(jax.tree.map(lambda *x: self._xp.stack(x), *found), np.s_[..., self._span])
            residual, z = self._xp.where(self.inside, residual, 0.0), self._xp.where(self.inside[:, None], z, 0.0)
            products = (z * self.weights[:, None]) @ z.mT
        variance = (self._centred(residual[:, None])[:, 0] ** 2 * self.weights).sum(axis=-1) / self.n
        return variance[:, None, None] * products

    def _centred(self, series: Array) -> Array:
        if not self.sample.center:
            return series
        mean = series @ self.weights[..., None] / self.n[:, None, None]
        return self._xp.where(self.inside[:, None], series - mean, 0.0)
