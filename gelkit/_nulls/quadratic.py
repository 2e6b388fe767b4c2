"""Averages of the squared bridge, which are weighted sums of chi-squares."""

import numpy as np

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


def log_sf(x: np.ndarray, weights: np.ndarray, df: int) -> np.ndarray:
    """Invert the moment generating function along a parabola through its saddle point.

    This is Imhof's integral on a contour where it does not oscillate, so small tails keep their digits.
    """
    shapes = np.full(min(len(weights), _TERMS), df / 2)
    rest = weights[_TERMS:]
    scales = 2 * weights[:_TERMS]
    if len(rest):  # the small terms become one, with their mean and variance
        scales = np.append(scales, 2 * (rest @ rest) / rest.sum())
        shapes = np.append(shapes, df / 2 * rest.sum() ** 2 / (rest @ rest))
    upper = x > shapes @ scales

    # The saddle lies right of the pole at zero for the upper tail, and left of it for the lower.
    low, high = np.where(upper, 0.0, -(shapes.sum() + 1) / x), np.where(upper, 1 / scales[0], 0.0)
    for _ in range(40):
        saddle = (low + high) / 2
        rising = (scales / (1 - saddle[:, None] * scales)) @ shapes - 1 / saddle > x
        low, high = np.where(rising, low, saddle), np.where(rising, saddle, high)
    ratio = scales / (1 - saddle[:, None] * scales)
    width = (ratio**2 @ shapes + saddle**-2) ** -0.5
    bend = np.maximum(ratio**3 @ shapes - saddle**-3, ratio**3 @ shapes) * width**3 / 3
    step = 0.3
    t = step * (np.arange(40) + 0.5)
    offset = width[:, None] * (1j * t + bend[:, None] * t**2)
    factors = 1 - offset[..., None] * ratio[:, None]  # NumPy's complex logarithm is slow near one
    exponent = -np.log(np.abs(factors)) @ shapes - 1j * (np.angle(factors) @ shapes) - offset * x[:, None]
    integrand = np.exp(exponent) * width[:, None] * (1j + 2 * bend[:, None] * t) / (saddle[:, None] + offset)
    log_mass = np.log(np.abs(integrand.imag.sum(axis=1)) * step / np.pi)
    log_mass += -np.log(1 - saddle[:, None] * scales) @ shapes - saddle * x
    return np.where(upper, log_mass, np.log1p(-np.exp(np.where(upper, -1.0, log_mass))))
