"""Estimators of the long-run covariance of the moments.

Each returns n Omega, the covariance of the moments' sum, from rows (..., q, T) that are zero outside the set.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from gelkit._arrays import Array, is_traced, join, namespace
from gelkit._errors import InputError, choose, flag, is_number, positive_number, whole_number
from gelkit._model.groups import codes_of
from gelkit._solvers.linalg import apply, inverse, product, whiten
from gelkit._sums.filters import KERNELS, Filter, lag_window
from gelkit._types import Column, Kernel

RULES = ("newey-west", "andrews")


@dataclasses.dataclass(frozen=True)
class HAC:
    """A covariance that allows for serial correlation: lag j has the weight k(j / bandwidth), as in R's sandwich.

    Args:
        kernel: "bartlett", "parzen" or "quadratic-spectral"; or the function k itself, with a number for `bandwidth`.
        bandwidth: A number, "newey-west" (1994) or "andrews" (1991). A rule is applied once, to the full sample.
        lags: The last lag with any weight, in place of `bandwidth`, which is then `lags + 1`.
        prewhiten: Filter the moments by a VAR(1) first (Andrews and Monahan, 1992).

    Examples:
        >>> nile = gk.Model.from_formula("volume ~ 1", gk.datasets.load("nile"))
        >>> print(gk.fit(nile, "twostep").se.round(1), gk.fit(nile, "twostep", cov=gk.HAC(lags=4)).se.round(1))
        [16.8] [27.2]
    """

    kernel: Kernel | Callable[[Any], ArrayLike] = "bartlett"
    _: dataclasses.KW_ONLY
    bandwidth: float | Literal["newey-west", "andrews"] = "newey-west"
    lags: int | None = None
    prewhiten: bool = False

    def __post_init__(self) -> None:
        if not callable(self.kernel):
            choose("HAC kernel", self.kernel, KERNELS, "a function of lag over bandwidth")
        elif not is_number(self.bandwidth) or self.lags is not None:
            raise InputError("A kernel of your own needs a number for bandwidth, since the rules need its constants.")
        flag("prewhiten", self.prewhiten)
        if is_number(self.bandwidth):
            object.__setattr__(self, "bandwidth", positive_number("bandwidth", self.bandwidth))
        else:
            choose("bandwidth", self.bandwidth, RULES, "a positive number")
        if self.lags is not None:
            object.__setattr__(self, "lags", whole_number("lags", self.lags))
            if self.bandwidth != RULES[0]:
                raise InputError("Give HAC either lags or bandwidth, not both.")
            if KERNELS[str(self.kernel)].endless:
                raise InputError(f"The {self.kernel} kernel weighs every lag, so lags does not apply. Use bandwidth.")

    def _window(self, bandwidth: Array, periods: int) -> Filter:
        if isinstance(self.kernel, str):
            return lag_window(KERNELS[self.kernel], bandwidth, periods)
        x = np.arange(periods) / max(bandwidth, 1e-10)
        with jax.core.eval_context():
            try:
                taps = np.array(self.kernel(x), float)
            except (TypeError, ValueError):  # it takes one number at a time
                taps = np.array([self.kernel(one) for one in x], float)
        if taps.shape == x.shape and np.isnan(taps[0]):
            raise InputError("The kernel is NaN at zero, where it must be 1. For 0 / 0, use np.sinc or np.where.")
        if taps.shape != x.shape or not np.isfinite(taps).all() or abs(taps[0] - 1) > 1e-9:
            raise InputError("A kernel must give one finite weight for each lag over bandwidth, and 1 at zero.")
        return Filter(taps, endless=bool(np.count_nonzero(taps) > max(bandwidth + 1, periods / 2)))

    @property
    def _fixed_bandwidth(self) -> float | None:
        if self.lags is not None:
            return self.lags + 1.0
        return None if isinstance(self.bandwidth, str) else self.bandwidth


def noiseless(variances: Array, jacobian: Array, theta: Array, rounding: Array = 1e-14) -> Array:
    """(q,) the moments that are only rounding in every row, as that of a dummy for one period is at the estimate."""
    return variances < (rounding * size_of_terms(jacobian, theta)) ** 2


def size_of_terms(jacobian: Array, theta: Array) -> Array:
    size = apply(abs(jacobian).mT, abs(theta))
    return jax.lax.stop_gradient(size) if is_traced(size) else size


def long_run(g: Array, window: Filter) -> Array:
    total = g @ window(g).mT
    return (total + total.mT) / 2


def prewhitened(g: Array, inside: Array, times: Array | None) -> tuple[Array, Array]:
    """The innovations, and the matrix that gives them the long-run covariance of g."""
    white, back = uncorrelated(g)
    innovations, slope = autoregression(white @ g, inside, times)
    return innovations, back @ inverse(np.eye(g.shape[-2]) - slope)


def uncorrelated(g: Array) -> tuple[Array, Array]:
    """The matrix that makes these moments orthonormal, and its inverse.

    Recolouring magnifies a VAR's rounding errors, so it must not be fitted to nearly collinear moments.
    """
    white = whiten(squares := g @ g.mT).factor
    return white, squares @ white.mT


def prewhitened_from_sums(plain: Array, with_lags: Array, back: Array) -> Array:
    """The same `long_run`, from the squares and the long-run covariance (2q, 2q) of `uncorrelated` (g_t, g_t-1)."""
    q = back.shape[-1]
    slope = product(plain[..., :q, q:], whiten(plain[..., q:, q:]).inverse)
    recolour = product(back, inverse(np.eye(q) - slope))
    both = join([recolour, -product(recolour, slope)], axis=-1)
    return product(product(both, with_lags), both.mT)


def autoregression(g: Array, inside: Array, times: Array | None = None) -> tuple[Array, Array]:
    """The residuals (q, T) and the slope of a VAR(1) with no constant, on the rows whose lag is in the set too."""
    xp, paired, scale = namespace(g, inside, times), (inside[..., 1:] & inside[..., :-1])[..., None, :], 1.0
    if times is not None:  # a row after a gap has no innovation, so the others stand for it
        scale, paired = paired.sum(axis=-1, keepdims=True), paired & (xp.diff(times) == 1)
        scale = (scale / xp.maximum(paired.sum(axis=-1, keepdims=True), 1)) ** 0.5
    now, before = xp.where(paired, g[..., 1:], 0.0), xp.where(paired, g[..., :-1], 0.0)
    slope = now @ before.mT @ whiten(before @ before.mT).inverse
    return xp.concatenate([xp.zeros_like(g[..., :1]), scale * (now - slope @ before)], axis=-1), slope


def clustered(g: Array, clusters: Array) -> Array:
    """From the sums within the clusters (T,). Or each set has its own (S, T), in which they are runs of rows."""
    sums = own_cluster_sums(g, clusters - clusters[:, :1]) if clusters.ndim > 1 else cluster_sums(g, clusters)
    return sums @ sums.mT


def cluster_sums(series: Array, clusters: Array, count: int | None = None) -> Array:
    """(..., count) from (..., T). Without a count, there are zeros after the last cluster if the rows are traced."""
    if is_traced(series, clusters):
        return jnp.zeros((*series.shape[:-1], count or len(clusters))).at[..., clusters].add(series)
    rows, count = series.reshape(-1, len(clusters)), count or clusters.max() + 1
    if len(clusters) > 2000:
        return np.array([np.bincount(clusters, row, count) for row in rows]).reshape(*series.shape[:-1], count)
    places = count * np.arange(len(rows))[:, None] + clusters
    return np.bincount(places.ravel(), rows.ravel(), count * len(rows)).reshape(*series.shape[:-1], count)


def own_cluster_sums(g: Array, clusters: Array) -> Array:
    """The same for g (S, k, T), where each set has its own clusters (S, T). There are T sums."""
    if is_traced(g, clusters):
        return jax.vmap(lambda rows, own: jnp.zeros_like(rows).at[:, own].add(rows))(g, clusters)
    places = np.arange(0, g.size, g.shape[-1]).reshape(*g.shape[:2], 1) + clusters[:, None]
    return np.bincount(places.ravel(), g.ravel(), g.size).reshape(g.shape)


class Cluster:
    """A covariance that allows any correlation among rows with the same id. It has no small-sample factor.

    Args:
        ids: A column's name, or one label for each row; a pandas Series is matched by its index. Stability tests need
            each cluster to be a run of neighbouring rows.
        other: The same for a second way to cluster (Cameron, Gelbach and Miller, 2011).

    Examples:
        >>> nile = gk.Model.from_formula("volume ~ 1", gk.datasets.load("nile"))
        >>> print(gk.fit(nile, "twostep", cov=gk.Cluster(np.arange(100) // 10)).se.round(1))
        [34.7]
    """

    def __init__(self, ids: Column, other: Column | None = None) -> None:
        given: list[Any] = [ids] if other is None else [ids, other]
        for one in given:
            if not isinstance(one, str) and (np.ndim(one) != 1 or is_traced(one)):
                raise InputError(
                    f"ids must hold one known label for each row, or name a column; got shape {np.shape(one)}."
                )
        self._ways: list[Any] = [one if isinstance(one, str) else codes_of(one) for one in given]
        self._indexes = [one.index if hasattr(one, "iloc") else None for one in given]

    @property
    def _codes(self) -> np.ndarray:
        """Once a model has read the names: those of the way with fewer clusters, which limits what can be tested."""
        return min(self._ways, key=np.max)

    @property
    def _key(self) -> tuple:
        return tuple(way if isinstance(way, str) else way.tobytes() for way in self._ways)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Cluster) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def __repr__(self) -> str:
        ways = (repr(way) if isinstance(way, str) else f"{len(set(way))} clusters" for way in self._ways)
        return f"Cluster({', '.join(ways)})"
