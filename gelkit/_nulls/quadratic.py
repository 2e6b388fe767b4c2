"""Weighted sums of chi-squares, such as averages of the squared bridge."""

import numpy as np

from gelkit._arrays import Array, namespace
from gelkit._nulls.chisquare import SMALLEST

_TERMS = 40
_GRID = 200


def bridge_weights(fractions: np.ndarray, continuous: bool) -> np.ndarray:
    """The eigenvalues of the standardised bridge's covariance, under equal weight on the fractions."""
    if continuous and fractions[0] == 0 and fractions[-1] == 1:
        k = np.arange(1.0, 2000)
        return np.append(1 / (k * (k + 1)), np.full(4000, 1 / (2000 * 4000)))
    if continuous:
        edges = fractions[0] + (fractions[-1] - fractions[0]) * (1 - np.cos(np.linspace(0, np.pi, _GRID + 1))) / 2
        points, mass = (edges[1:] + edges[:-1]) / 2, np.diff(edges) / (edges[-1] - edges[0])
    else:  # neighbours are pooled when there are many
        blocks = np.array_split(fractions, min(len(fractions), 2 * _GRID))
        points, mass = np.array([b.mean() for b in blocks]), np.array([len(b) / len(fractions) for b in blocks])
    time = np.log(points / (1 - points))
    return np.linalg.eigvalsh(np.exp(-np.abs(time[:, None] - time) / 2) * np.sqrt(np.outer(mass, mass)))[::-1]


def nyblom_weights() -> np.ndarray:
    """The same for the plain bridge on the unit interval."""
    leading = (np.pi * np.arange(1.0, 2000)) ** -2
    return np.append(leading, np.full(6000, (1 / 6 - leading.sum()) / 6000))


def log_sf(x: Array, weights: Array, df: int) -> Array:
    """Invert the moment generating function along a parabola through its saddle point. The largest weight is first.

    This is Imhof's integral on a contour where it does not oscillate, so small tails keep their digits.
    """
    xp, shapes = namespace(x, weights), np.full(min(len(weights), _TERMS), df / 2)
    rest = weights[_TERMS:]
    scales = 2 * weights[:_TERMS]
    if len(rest):  # the small terms become one, with their mean and variance
        scales = xp.append(scales, 2 * (rest @ rest) / rest.sum())
        shapes = xp.append(shapes, df / 2 * rest.sum() ** 2 / (rest @ rest))
    upper = x > shapes @ scales

    # The saddle lies right of the pole at zero for the upper tail, and left of it for the lower.
    low, high = xp.where(upper, 0.0, -(shapes.sum() + 1) / x), xp.where(upper, 1 / scales[0], 0.0)
    for _ in range(40):
        saddle = (low + high) / 2
        rising = (scales / (1 - saddle[:, None] * scales)) @ shapes - 1 / saddle > x
        low, high = xp.where(rising, low, saddle), xp.where(rising, saddle, high)
    ratio = scales / (1 - saddle[:, None] * scales)
    width = (ratio**2 @ shapes + saddle**-2) ** -0.5
    bend = xp.maximum(ratio**3 @ shapes - saddle**-3, ratio**3 @ shapes) * width**3 / 3
    step = 0.3
    t = step * (np.arange(40) + 0.5)
    offset = width[:, None] * (1j * t + bend[:, None] * t**2)
    factors = 1 - offset[..., None] * ratio[:, None]  # NumPy's complex logarithm is slow near one
    exponent = -xp.log(xp.abs(factors)) @ shapes - 1j * (xp.angle(factors) @ shapes) - offset * x[:, None]
    integrand = xp.exp(exponent) * width[:, None] * (1j + 2 * bend[:, None] * t) / (saddle[:, None] + offset)
    log_mass = xp.log(xp.abs(integrand.imag.sum(axis=1)) * step / np.pi)
    log_mass += -xp.log(1 - saddle[:, None] * scales) @ shapes - saddle * x
    return xp.where(upper, log_mass, xp.log1p(-xp.exp(xp.where(upper, -1.0, log_mass))))


def sf(x: Array, weights: Array, df: int = 1) -> Array:
    """For one number, in any units."""
    xp = namespace(x, weights)
    scaled = xp.clip(xp.reshape(x / weights[0], 1), 1e-12, 1e6)
    return xp.maximum(xp.exp(log_sf(scaled, xp.maximum(weights / weights[0], 1e-12), df)[0]), SMALLEST)
