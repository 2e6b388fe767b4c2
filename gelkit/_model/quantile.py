"""Quantile regression by smoothed moments, z_t (tau - G((x_t' theta - y_t) / h_t)) (Kaplan and Sun, 2017).

G integrates a normal kernel of the fourth order, so the bias is of order h^4.
"""

import dataclasses
from collections.abc import Mapping
from statistics import NormalDist
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gelkit._arrays import Array
from gelkit._errors import InputError, choose, is_number, positive_number, probability, warn
from gelkit._solvers.linalg import basis_of

_WIDTH = 1.5  # times Hall and Sheather's bandwidth; by simulation, for the coverage of intervals
_FEWEST = 15  # rows on each side of the quantile within its share, times the root of p
_LARGEST_MASS = 0.2  # of the rows within a bandwidth; a response that is only rounded has less at each value


@dataclasses.dataclass(frozen=True, eq=False)
class Quantile:
    tau: float
    given_bandwidth: float | None
    bandwidth: np.ndarray  # for each row or for all; an array, so that a new one compiles nothing

    @classmethod
    def of(cls, tau: Any, bandwidth: Any) -> "Quantile":
        if not is_number(bandwidth):
            choose("bandwidth", bandwidth, ["auto"], "a positive number in the response's units")
        given = positive_number("bandwidth", bandwidth) if is_number(bandwidth) else None
        return cls(probability("quantile", tau), given, np.ones(1))

    def __call__(self, theta: Array, data: Mapping[str, Array]) -> Array:
        is_for_these_rows = len(self.bandwidth) == len(data["y"])
        u = (data["x"] @ theta - data["y"]) / (self.bandwidth if is_for_these_rows else np.median(self.bandwidth))
        return self.tau - (1 + jax.lax.erf(u / 2**0.5)) / 2 - u * jnp.exp(-u * u / 2) / (8 * np.pi) ** 0.5

    def fitted(self, data: Mapping[str, np.ndarray], weights: np.ndarray | None) -> tuple["Quantile", np.ndarray]:
        """With the bandwidths for this data, and a start. Both come from a pilot that smooths less and less."""
        y, x, basis = data["y"], data["x"], basis_of(data.get("z", data["x"]))
        weights, scale = np.ones(len(y)) if weights is None else weights, np.maximum(np.abs(x).max(axis=0), 1e-300)
        x = x / scale
        instruments = np.linalg.qr(basis.T @ (basis @ x) * weights[:, None])[0]
        theta = np.linalg.lstsq(instruments.T @ x, instruments.T @ y)[0]
        width = np.abs(y - x @ theta).mean()
        for _ in range(40):
            if not width > 1e-10 * np.abs(y).mean():
                raise InputError(
                    f"Too many rows lie exactly on the {self.tau:g} quantile, as with a discrete or censored response. "
                    "Smoothed moments need a density there."
                )
            theta = self._root(y, x, instruments, theta, width)
            bandwidth = np.full(
                len(y), self.given_bandwidth or self._automatic(y - x @ theta, basis, weights, len(theta))
            )
            if width <= np.quantile(bandwidth, 0.1) / 3:
                break
            width /= 2
        self._warn_of_mass(y[np.abs(y - x @ theta) < bandwidth])
        return dataclasses.replace(self, bandwidth=bandwidth), theta / scale

    def _warn_of_mass(self, near: np.ndarray) -> None:
        """`near` are the responses within a bandwidth of the quantile."""
        values, counts = np.unique(near, return_counts=True)
        if counts.max(initial=0) >= max(_LARGEST_MASS * len(near), 10):
            warn(
                f"Of the rows near the {self.tau:g} quantile, {counts.max() / len(near):.0%} have the one value "
                f"{values[counts.argmax()]:g}. Smoothed moments need a density there, so the estimates may be off by "
                "part of the bandwidth, and the errors wrong."
            )

    def _automatic(self, residuals: np.ndarray, basis: np.ndarray, weights: np.ndarray, p: int) -> np.ndarray:
        """Half the distance between the residuals' quantiles at tau plus and minus Hall and Sheather's (1988) share."""
        normal, count, tail = NormalDist(), weights.sum() ** 2 / (weights @ weights), min(self.tau, 1 - self.tau)
        if count * tail < 3:
            raise InputError(
                f"{count:.0f} rows have under three beyond their {self.tau:g} quantile. Choose a nearer one."
            )
        z, spread = normal.inv_cdf(self.tau), _spread(residuals, basis)
        share = (normal.inv_cdf(0.975) ** 2 * 1.5 * normal.pdf(z) ** 2 / (2 * z * z + 1) / count) ** (1 / 3)
        share = min(max(share, _FEWEST * p**0.5 / count), 0.8 * tail, max(share, tail / 2, 0.08))
        order = np.argsort(residuals / spread)
        levels = (weights[order].cumsum() - weights[order] / 2) / weights.sum()
        low, high = np.interp([self.tau - share, self.tau + share], levels, (residuals / spread)[order])
        return _WIDTH * (high - low) / 2 * spread

    def _root(self, y: np.ndarray, x: np.ndarray, z: np.ndarray, theta: np.ndarray, width: float) -> np.ndarray:
        """Damped Newton steps, with a logistic G."""

        def at(theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            below = (1 + np.tanh((x @ theta - y) / width / 2)) / 2
            return (self.tau - below) @ z, below * (1 - below) / width

        moments, density = at(theta)
        for _ in range(30):
            step = np.linalg.lstsq(z.T * density @ x, moments)[0]
            trials = ((theta + step / 2**k, *at(theta + step / 2**k)) for k in range(20))
            better = next((one for one in trials if one[1] @ one[1] < moments @ moments), None)
            if better is None or moments @ moments < 1e-8:
                break
            theta, moments, density = better
        return theta


def _spread(residuals: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Each row's, from a regression of the residuals' size on the instruments; ones if they explain little of it."""
    size = np.abs(residuals)
    fitted = (basis @ size) @ basis
    if len(size) * fitted.var() <= (8 + 2 * len(basis)) * size.var():
        return np.ones(len(size))
    return np.maximum(fitted, max(np.quantile(size, 0.25), 1e-6 * size.mean()))
