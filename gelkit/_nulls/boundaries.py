"""The chance that Brownian motion crosses a boundary, for CUSUM tests and monitoring. Each is a series of images."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from gelkit._arrays import Array, is_traced, namespace
from gelkit._nulls.chisquare import SMALLEST

_J = np.arange(1.0, 60)
_SIGNS = (-1.0) ** (_J + 1)


def _normal_tail(x: Array) -> Array:
    if is_traced(x):
        import jax.scipy.special

        return jax.scipy.special.ndtr(-x)
    return np.vectorize(math.erfc, otypes=[float])(x / math.sqrt(2)) / 2


def bridge(x: Array) -> Array:
    """sup |B(t)| > x."""
    return 2 * namespace(x).exp(-2 * (_J * x[..., None]) ** 2) @ _SIGNS


def motion(x: Array) -> Array:
    """sup |W(t)| > x on the unit interval."""
    return 4 * _normal_tail((2 * _J - 1) * x[..., None]) @ _SIGNS


def widening(x: Array) -> Array:
    """|W(t)| > x (1 + 2t) somewhere on the unit interval."""
    y = x[..., None]
    images = namespace(x).exp(-4 * (_J * y) ** 2) * (_normal_tail((2 * _J - 3) * y) - _normal_tail((2 * _J + 3) * y))
    return 2 * _normal_tail(3 * x) + 2 * images @ _SIGNS


@dataclasses.dataclass(frozen=True)
class Largest:
    """The largest of `count` independent statistics, each with this tail."""

    tail: Callable[[Array], Array]
    count: int

    def sf(self, x: Any) -> Array:
        xp = namespace(x)
        one = xp.clip(self.tail(xp.maximum(xp.asarray(x, float), 0.1)), SMALLEST, 1 - 1e-16)
        return -xp.expm1(self.count * xp.log1p(-one))

    def isf(self, levels: Any) -> np.ndarray:
        low, high = np.zeros(np.shape(levels)), np.full(np.shape(levels), 40.0)
        for _ in range(40):
            middle = (low + high) / 2
            low, high = np.where(self.sf(middle) > levels, (middle, high), (low, middle))
        return high
