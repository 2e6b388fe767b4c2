"""Quantile regression by smoothed moments, z_t (tau - G((x_t' theta - y_t) / h)) (Kaplan and Sun, 2017).

G integrates a kernel of the fourth order, so the bias is of order h^4. The kernel is built on the normal density, whose
tails give the solver a slope everywhere.
"""

import dataclasses
from collections.abc import Mapping
from statistics import NormalDist
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gelkit._arrays import Array
from gelkit._errors import InputError, choose, is_number, positive_number, probability

_WIDTH = 1.5  # times Hall and Sheather's bandwidth; by simulation, for the coverage of intervals


@dataclasses.dataclass(frozen=True, eq=False)
class Quantile:
    tau: float
    given_bandwidth: float | None
    bandwidth: np.ndarray  # (1,) an array, so that a new one compiles nothing

    @classmethod
    def of(cls, tau: Any, bandwidth: Any) -> "Quantile":
        if not is_number(bandwidth):
            choose("bandwidth", bandwidth, ["auto"], "a positive number in the response's units")
        given = positive_number("bandwidth", bandwidth) if is_number(bandwidth) else None
        return cls(probability("quantile", tau), given, np.ones(1))

    def __call__(self, theta: Array, data: Mapping[str, Array]) -> Array:
        u = (data["x"] @ theta - data["y"]) / self.bandwidth
        return self.tau - (1 + jax.lax.erf(u / 2**0.5)) / 2 - u * jnp.exp(-u * u / 2) / (8 * np.pi) ** 0.5

    def fitted(self, data: Mapping[str, np.ndarray]) -> tuple["Quantile", np.ndarray]:
        """With the bandwidth for this data, and a start. Both come from a pilot that smooths less and less."""
        y, x, z = data["y"], data["x"], data.get("z", data["x"])
        scale = np.maximum(np.abs(x).max(axis=0), 1e-300)
        x, z = x / scale, z / np.maximum(np.abs(z).max(axis=0), 1e-300)
        instruments = z @ np.linalg.lstsq(z, x)[0]
        theta = np.linalg.lstsq(instruments, y)[0]
        width = np.abs(y - x @ theta).mean()
        for _ in range(40):
            if not width > 1e-10 * np.abs(y).mean():
                raise InputError(
                    f"Too many rows lie exactly on the {self.tau:g} quantile, as with a discrete or censored response. "
                    "Smoothed moments need a density there."
                )
            theta = self._root(y, x, instruments, theta, width)
            bandwidth = self.given_bandwidth or self._automatic(y - x @ theta)
            if width <= bandwidth / 3:
                break
            width /= 2
        return dataclasses.replace(self, bandwidth=np.array([bandwidth])), theta / scale

    def _automatic(self, residuals: np.ndarray) -> float:
        """Half the distance between the residuals' quantiles at tau plus and minus Hall and Sheather's (1988) share."""
        normal, count = NormalDist(), len(residuals)
        z = normal.inv_cdf(self.tau)
        share = (normal.inv_cdf(0.975) ** 2 * 1.5 * normal.pdf(z) ** 2 / (2 * z * z + 1) / count) ** (1 / 3)
        if count * min(self.tau, 1 - self.tau) < 3:
            raise InputError(
                f"{count} rows have fewer than three beyond their {self.tau:g} quantile. Choose a nearer one."
            )
        share = min(share, 0.8 * min(self.tau, 1 - self.tau))
        return _WIDTH * np.ptp(np.quantile(residuals, [self.tau - share, self.tau + share])) / 2

    def _root(self, y: np.ndarray, x: np.ndarray, z: np.ndarray, theta: np.ndarray, width: float) -> np.ndarray:
        """Damped Newton steps, with a logistic G."""

        def at(theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            below = (1 + np.tanh((x @ theta - y) / width / 2)) / 2
            return (self.tau - below) @ basis, below * (1 - below) / width

        basis = np.linalg.qr(z)[0]
        moments, density = at(theta)
        for _ in range(30):
            step = np.linalg.lstsq(basis.T * density @ x, moments)[0]
            trials = ((theta + step / 2**k, *at(theta + step / 2**k)) for k in range(20))
            better = next((one for one in trials if one[1] @ one[1] < moments @ moments), None)
            if better is None or moments @ moments < 1e-8:
                break
            theta, moments, density = better
        return theta
