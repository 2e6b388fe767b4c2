"""The supremum of the squared, standardised Brownian bridge.

In the time t = logit(fraction), y = Q / 2 is a stationary diffusion with generator y f'' + (df / 2 - y) f'. The
Laplace transform in t of the chance that it reaches a level is a ratio of Kummer functions. Inverting that on Talbot's
contour keeps the relative error near 1e-8, however far out in the tail.
"""

import numpy as np

from gelkit._nulls.chisquare import log_density, log_tail

_NODES = 20


def log_sf(x: np.ndarray, df: int, duration: float) -> np.ndarray:
    angle = np.pi * np.arange(1, _NODES) / _NODES
    cotangent = 1 / np.tan(angle)
    radius = 2 * _NODES / (5 * duration)
    s = radius * np.append(1, angle * (cotangent + 1j))
    turn = np.append(0.5, 1 + 1j * (angle + (angle * cotangent - 1) * cotangent))
    weights = radius / _NODES * np.exp(duration * s) * turn / s**2
    crossings = (_log_slope(s, df / 2, x[:, None] / 2) @ weights).real
    return np.logaddexp(log_tail(x, df), np.log(x * crossings) + log_density(x, df))


def _log_slope(a: np.ndarray, b: float, y: np.ndarray) -> np.ndarray:
    """M'(a, b, y) / M(a, b, y), by the recurrence in b, which is stable downwards."""
    depth = int(60 + 8 * np.sqrt(y.max()) + 3 * np.sqrt(np.abs(a).max() * y.max()))
    slope = np.zeros(np.broadcast_shapes(a.shape, y.shape), complex)
    for c in b + np.arange(min(depth, 3000))[::-1]:
        rise = y * slope
        slope = (a + rise) / (c + rise)
    return slope
