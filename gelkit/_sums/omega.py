"""One class for each kind of covariance: from the rows of a tile of sets to n Omega, (S, q, q); equation (M2)."""

import abc
import dataclasses
from typing import TYPE_CHECKING, ClassVar

from gelkit._arrays import Array
from gelkit._sums import covariance as formulas

if TYPE_CHECKING:
    from gelkit._sums.tile import Tile


@dataclasses.dataclass(frozen=True)
class Covariance(abc.ABC):
    """It holds no arrays. A window or clusters are the sample's, so that new ones compile nothing."""

    is_bilinear: ClassVar[bool] = True  # whether n Omega is g K g', for a (T, T) matrix K that the rows do not move
    pairs_rows: ClassVar[bool] = True  # whether it has products of different rows

    def of_moments(self, tile: "Tile") -> Array:
        return self.of_series(tile, tile.centred(tile.rows.g))

    @abc.abstractmethod
    def of_series(self, tile: "Tile", series: Array) -> Array:
        """The covariance of the sum of any series (S, k, T) that are smoothed, and zero outside the set."""

    @abc.abstractmethod
    def times_k(self, tile: "Tile", series: Array) -> Array:
        """K series, if it is bilinear."""


@dataclasses.dataclass(frozen=True)
class Robust(Covariance):
    """The sum of g_t g_t' (White, 1980), times 2K + 1 for smoothed moments."""

    pairs_rows = False

    def of_moments(self, tile: "Tile") -> Array:
        return super().of_moments(tile) if tile.sample.center else tile.sample.span * tile.rows.outer(tile.weights)

    def of_series(self, tile: "Tile", series: Array) -> Array:
        return tile.sample.span * (series * tile.weights[:, None]) @ series.mT

    def times_k(self, tile: "Tile", series: Array) -> Array:
        return tile.sample.span * series


@dataclasses.dataclass(frozen=True)
class Homoskedastic(Robust):
    """The residual's variance times Z'Z. In a system, each pair of moments has the covariance of its two residuals."""

    is_bilinear = False

    def of_moments(self, tile: "Tile") -> Array:
        residual, instruments_squared = tile.factors()
        return self.of_series(tile, tile.centred(residual)) / tile.n[:, None, None] * instruments_squared


@dataclasses.dataclass(frozen=True)
class LongRun(Covariance):
    """The sum of k((t - s) / bandwidth) g_t g_s' (Newey and West, 1987; Andrews, 1991)."""

    def of_series(self, tile: "Tile", series: Array) -> Array:
        assert tile.sample.window is not None
        return formulas.long_run(series * tile.roots_of_weights, tile.sample.window)

    def times_k(self, tile: "Tile", series: Array) -> Array:
        assert tile.sample.window is not None
        return tile.sample.window(series)


@dataclasses.dataclass(frozen=True)
class Prewhitened(LongRun):
    """The same for the innovations of a VAR(1), which is then put back (Andrews and Monahan, 1992)."""

    is_bilinear = False

    def of_moments(self, tile: "Tile") -> Array:
        g = tile.rows.g
        if not tile.sample.is_held:  # rounding must not be a regressor of the VAR
            g = g * ~formulas.noiseless((g * g).sum(axis=-1), tile.rows.jacobian(tile.weights), tile.theta)[..., None]
        return self.of_series(tile, tile.centred(g))

    def of_series(self, tile: "Tile", series: Array) -> Array:
        assert tile.sample.window is not None
        innovations, recolour = formulas.prewhitened(series * tile.roots_of_weights, tile.inside, tile.sample.times)
        return recolour @ formulas.long_run(innovations, tile.sample.window) @ recolour.mT


@dataclasses.dataclass(frozen=True)
class Clustered(Covariance):
    """The sum of s_c s_c', where s_c sums the rows of cluster c (Liang and Zeger, 1986)."""

    def of_moments(self, tile: "Tile") -> Array:
        found, ridge = super().of_moments(tile), tile.sample.ridge
        return found if ridge is None else found + tile.n[:, None, None] * ridge

    def of_series(self, tile: "Tile", series: Array) -> Array:
        weights = tile.roots_of_weights if tile.sample.weighs_clusters else tile.roots_of_weights**2
        return tile.sample.span * formulas.clustered(series * weights, tile.clusters)

    def times_k(self, tile: "Tile", series: Array) -> Array:
        return tile.sample.span * formulas.cluster_sums(series, tile.clusters)[..., tile.clusters]


@dataclasses.dataclass(frozen=True)
class TwoWay(Clustered):
    """That by each way, less that by the cells which both count (Cameron, Gelbach and Miller, 2011)."""

    def of_series(self, tile: "Tile", series: Array) -> Array:
        series = series * (tile.roots_of_weights if tile.sample.weighs_clusters else tile.roots_of_weights**2)
        assert tile.sample.two_way is not None
        first, second, cells = (formulas.clustered(series, way) for way in tile.sample.two_way)
        return tile.sample.span * (first + second - cells)

    def times_k(self, tile: "Tile", series: Array) -> Array:
        assert tile.sample.two_way is not None
        first, second, cells = (formulas.cluster_sums(series, way)[..., way] for way in tile.sample.two_way)
        return tile.sample.span * (first + second - cells)
