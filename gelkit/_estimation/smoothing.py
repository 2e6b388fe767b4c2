"""Kernels other than the uniform for smoothing the moments of GEL (Guay and Lamarche, section 2.1)."""

from __future__ import annotations

import dataclasses
import math

import numpy as np

from gelkit._errors import choose, positive_number
from gelkit._sums.filters import KERNELS, Filter
from gelkit._types import Kernel

# The integrals k1 of each kernel and k2 of its square.
_INTEGRALS = {"bartlett": (1, 2 / 3), "parzen": (3 / 4, 151 / 280), "quadratic-spectral": (2, 16 / 5)}


@dataclasses.dataclass(frozen=True)
class Smooth:
    """Each row of moments becomes a mean in which the row j away has the weight k(j / bandwidth).

    Args:
        kernel: "bartlett", "parzen", or "quadratic-spectral" for J1(6 pi x / 5) / x, the kernel whose covariance is the
            quadratic spectral one (Smith, 2011).
        bandwidth: A positive number.

    Examples:
        >>> nile = gk.Model.from_formula("volume ~ 1", gk.datasets.load("nile"))
        >>> print(gk.fit(nile, "et", smooth=gk.Smooth("bartlett", 4)).se.round(1))
        [29.4]
    """

    kernel: Kernel
    bandwidth: float

    def __post_init__(self) -> None:
        choose("smoothing kernel", self.kernel, _INTEGRALS)
        object.__setattr__(self, "bandwidth", positive_number("bandwidth", self.bandwidth))

    @property
    def _span(self) -> float:
        """What takes the place of 2K + 1."""
        k1, k2 = _INTEGRALS[self.kernel]
        return self.bandwidth * k1**2 / k2

    def _filter(self, rows: int) -> Filter:
        x, kernel = np.arange(rows) / self.bandwidth, KERNELS[self.kernel]
        if kernel.endless:
            from scipy.special import j1

            weights = np.append(0.6 * math.pi, j1(1.2 * math.pi * x[1:]) / x[1:])
        else:
            weights = kernel.weight(np, x)
        return Filter(weights / (self.bandwidth * _INTEGRALS[self.kernel][0]), kernel.endless)

    def _distortion(self, rows: int) -> float:
        """The factor by which the integrals overstate the covariance of independent rows, against the weights' sums."""
        taps = self._filter(rows).taps
        return self._span * (2 * taps @ taps - taps[0] ** 2) / (2 * taps.sum() - taps[0]) ** 2
