"""Automatic bandwidths, on moments scaled to unit mean square and weighted equally."""

import math

import numpy as np

from gelkit._arrays import Array, namespace
from gelkit._sums.covariance import HAC, autoregression
from gelkit._sums.filters import KERNELS, Kernel, by_period


def automatic_bandwidth(hac: HAC, g: Array, times: np.ndarray | None = None) -> Array:
    """For rows (q, T), which may skip or share periods. One that is zero throughout has no say."""
    g = g if times is None else by_period(g, times, times[-1] + 1)
    rows = g.shape[1]
    g = g / _nonzero((g**2).mean(axis=1, keepdims=True)) ** 0.5
    if hac.prewhiten:
        g = autoregression(g, np.ones(rows, bool))[0][:, 1:]
    kernel = KERNELS[str(hac.kernel)]
    if hac.bandwidth == "andrews":
        growth = _andrews(kernel, g) * g.shape[1]
    else:
        lags = math.floor((3 if hac.prewhiten else 4) * (rows / 100) ** kernel.pilot_rate)
        growth = _newey_west(kernel, g.sum(axis=0), lags) * rows
    return kernel.constant * growth ** (1 / (2 * kernel.order + 1))


def automatic_half_width(g: Array, times: np.ndarray | None) -> Array:
    """K from the Newey-West bandwidth M of the Bartlett kernel (Guay and Lamarche, section 4)."""
    xp = namespace(g)
    return xp.maximum(xp.floor((automatic_bandwidth(HAC(), g, times) - 1) / 2), 0.0)


def _nonzero(x: Array) -> Array:
    return x + (x == 0)


def _newey_west(kernel: Kernel, series: Array, lags: int) -> Array:
    products = [series[lag:] @ series[:-lag] for lag in range(1, lags + 1)]
    moment = 2 * sum(lag**kernel.order * value for lag, value in enumerate(products, 1))
    return (moment / _nonzero(series @ series + 2 * sum(products))) ** 2


def _andrews(kernel: Kernel, g: Array) -> Array:
    """From an AR(1) with a constant for each moment (Andrews, 1991, equation 6.4)."""
    now, before = (part - part.mean(axis=1, keepdims=True) for part in (g[:, 1:], g[:, :-1]))
    slope = (now * before).sum(axis=1) / _nonzero((before**2).sum(axis=1))
    variance = ((now - slope[:, None] * before) ** 2).mean(axis=1)
    spectrum2 = variance**2 / (1 - slope) ** 4
    shape = (1 - slope) * (1 + slope) if kernel.order == 1 else (1 - slope) ** 2
    return (spectrum2 * (2 * slope / shape) ** 2).sum() / _nonzero(spectrum2.sum())
