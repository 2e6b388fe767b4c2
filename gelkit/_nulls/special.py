"""Two special functions. Importing SciPy's takes longer than all the null tables of a scan."""

import math

import numpy as np

_FAR = 40  # from here on the Bessel expansion's relative error is below 1e-7


def erfcx(x: np.ndarray) -> np.ndarray:
    """exp(x^2) erfc(x) for x >= 0."""
    near, far = np.minimum(x, 25), np.maximum(x, 25)
    series = np.polyval([-945, 105, -15, 3, -1, 1], 0.5 / far**2) / (far * math.sqrt(math.pi))
    return np.where(x < 25, np.exp(near**2) * np.vectorize(math.erfc, otypes=[float])(near), series)


def log_scaled_i(order: float, z: np.ndarray) -> np.ndarray:
    """log(exp(-z) I(z)) of the modified Bessel function, for z > 0 and an order of -1/2 or more."""
    far = np.hypot(order, z) > _FAR
    result = np.empty(z.shape)
    result[far], result[~far] = _by_debye(abs(order), z[far]), _by_series(order, z[~far])
    return result


def _by_debye(order: float, z: np.ndarray) -> np.ndarray:
    r = np.hypot(order, z)
    s = (order / r) ** 2
    first, second = (3 - 5 * s) / 24, (81 + s * (385 * s - 462)) / 1152
    third = (30375 + s * (s * (765765 - 425425 * s) - 369603)) / 414720
    factor = (1 + (first + (second + third / r) / r) / r) / np.sqrt(2 * np.pi * r)
    return order**2 / (r + z) + order * np.log(z / (order + r)) + np.log(factor)


def _by_series(order: float, z: np.ndarray) -> np.ndarray:
    total, square = np.ones(z.shape), z * z / 4
    for k in range(_FAR + 10, 0, -1):
        total = 1 + total * square / (k * (k + order))
    return order * np.log(z / 2) - math.lgamma(order + 1) + np.log(total) - z
