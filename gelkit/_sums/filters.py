"""Symmetric moving sums over time, for smoothing and for HAC covariances.

The weights are data, not part of the compiled program, so a new bandwidth compiles nothing and may be traced.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gelkit._arrays import Array, namespace


@dataclasses.dataclass(frozen=True)
class Kernel:
    """A lag window k(x) for x >= 0, with its constants from Andrews (1991) and Newey and West (1994)."""

    weight: Callable[[Any, Array], Array]
    order: int  # the characteristic exponent
    constant: float
    pilot_rate: float
    endless: bool = False


def _parzen(xp: Any, x: Array) -> Array:
    return xp.where(x <= 0.5, 1 - 6 * x**2 + 6 * x**3, 2 * xp.maximum(1 - x, 0) ** 3)


def _quadratic_spectral(xp: Any, x: Array) -> Array:
    near_zero = x < 1e-3
    z = 1.2 * np.pi * xp.where(near_zero, 1.0, x)
    return xp.where(near_zero, 1 - (1.2 * np.pi * x) ** 2 / 10, 3 * (xp.sin(z) / z - xp.cos(z)) / z**2)


KERNELS = {
    "bartlett": Kernel(lambda xp, x: xp.maximum(1 - x, 0), 1, 1.1447, 2 / 9),
    "parzen": Kernel(_parzen, 2, 2.6614, 4 / 25),
    "quadratic-spectral": Kernel(_quadratic_spectral, 2, 1.3221, 2 / 25, endless=True),
}


@functools.partial(jax.tree_util.register_dataclass, data_fields=["taps", "times"], meta_fields=["endless"])
@dataclasses.dataclass(frozen=True)
class Filter:
    taps: Array  # (T,) the weight of lags and leads 0, 1, 2, ...
    endless: bool = False
    times: Array | None = None  # (T,) of rows that skip periods or share them; there is then a tap for each period

    def on(self, times: np.ndarray | None) -> "Filter":
        return dataclasses.replace(self, times=times)

    @property
    def reversed(self) -> "Filter":
        """For the rows in reverse order."""
        return self if self.times is None else self.on(self.times[-1] - self.times[::-1])

    @property
    def reach(self) -> Array:
        """The last lag with any weight."""
        return ((self.taps != 0) * np.arange(len(self.taps))).max()

    @functools.cached_property
    def _lags(self) -> list[int]:
        """Those with any weight, of known taps."""
        return (np.flatnonzero(self.taps[1:]) + 1).tolist()

    def __call__(self, x: Array) -> Array:
        """sum_j taps[|j|] x[..., t - j], with zeros beyond the ends."""
        if self.times is not None:
            return self.on(None)(by_period(x, self.times, len(self.taps)))[..., self.times]
        if self.endless:
            return _by_transform(x, self.taps)
        if namespace(x, self.taps) is jnp:
            return _by_lags(x, self.taps)
        weighted, tap = self.taps[0] * x, self.taps[0]
        total = weighted.copy()
        for lag in self._lags:
            if self.taps[lag] != tap:
                weighted, tap = self.taps[lag] * x, self.taps[lag]
            total[..., lag:] += weighted[..., :-lag]
            total[..., :-lag] += weighted[..., lag:]
        return total

    def behind(self, x: Array) -> Array:
        """The part of that sum that comes from earlier rows and half of the current one."""
        if self.times is not None:
            return self.on(None).behind(by_period(x, self.times, len(self.taps)))[..., self.times]
        if self.endless or namespace(x, self.taps) is jnp:
            return _by_transform(x, self.taps, one_sided=True)
        total, lags = self.taps[0] / 2 * x, self._lags
        if len(lags) > 12:  # one pass over the rows in place of one for each lag
            taps = np.append(0, self.taps[1 : lags[-1] + 1])
            return total + np.apply_along_axis(lambda row: np.convolve(row, taps)[: len(row)], -1, x)
        for lag in lags:
            total[..., lag:] += self.taps[lag] * x[..., :-lag]
        return total


def by_period(x: Array, times: Array, periods: int) -> Array:
    """(..., periods) the sum of each one's rows, for rising times."""
    if namespace(x, times) is jnp:
        return jnp.zeros((*x.shape[:-1], periods)).at[..., times].add(x)
    sums, begins = np.zeros((*x.shape[:-1], periods)), np.flatnonzero(np.diff(times, prepend=-1))
    sums[..., times[begins]] = x if len(begins) == len(times) else np.add.reduceat(x, begins, axis=-1)
    return sums


def uniform(half_width: Array, rows: int) -> Filter:
    """The smoothing of equation (M6)."""
    return Filter((np.arange(rows) <= half_width) / (2 * half_width + 1))


def lag_window(kernel: Kernel, bandwidth: Array, rows: int) -> Filter:
    xp = namespace(bandwidth)
    return Filter(kernel.weight(xp, np.arange(rows) / xp.maximum(bandwidth, 1e-10)), kernel.endless)


def _by_transform(x: Array, taps: Array, one_sided: bool = False) -> Array:
    xp = namespace(x, taps)
    rows = x.shape[-1]
    size = 1 << (2 * rows - 1).bit_length()
    response = xp.fft.rfft(taps[:rows], size) - taps[0] / 2
    response = response if one_sided else 2 * response.real
    return xp.fft.irfft(xp.fft.rfft(x, size) * response, size)[..., :rows]


@jax.custom_jvp
def _by_lags(x: Array, taps: Array) -> Array:
    rows, taps = x.shape[-1], jnp.asarray(taps)
    padded = jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(rows, rows)])

    def add(lag: Array, total: Array) -> Array:
        behind, ahead = (jax.lax.dynamic_slice_in_dim(padded, rows + j, rows, -1) for j in (-lag, lag))
        return total + taps[lag] * (behind + ahead)

    last = jnp.where(taps[:rows] != 0, jnp.arange(rows), 0).max()
    return jax.lax.fori_loop(1, last + 1, add, taps[0] * x)


# A loop of unknown length cannot be run in reverse, so derivatives take the other route to the same sums.
_by_lags.defjvps(lambda dx, _, x, taps: _by_transform(dx, taps), lambda dtaps, _, x, taps: _by_transform(x, dtaps))
