"""The chi-squared distribution, in logs so that tails do not underflow."""

import math

import jax
import numpy as np
from scipy import special

from gelkit._arrays import Array, is_traced, namespace

SMALLEST = 1e-300


def sf(x: Array, df: int) -> Array:
    xp, gammaincc = namespace(x), jax.scipy.special.gammaincc if is_traced(x) else special.gammaincc
    return xp.maximum(gammaincc(df / 2, xp.clip(x, 0, 1e300) / 2), SMALLEST)


def log_density(x: np.ndarray, df: int) -> np.ndarray:
    return (df / 2 - 1) * np.log(x / 2) - x / 2 - math.lgamma(df / 2) - math.log(2)


def log_tail(x: np.ndarray, df: int) -> np.ndarray:
    """Where the tail underflows, its ratio to the density is nearly 2 x / (x - df + 2)."""
    tail = sf(x, df)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(tail > SMALLEST, np.log(tail), log_density(x, df) + np.log(2 * x / (x - df + 2)))


def isf(p: float, df: int) -> float:
    return float(special.chdtri(df, p))


def conditional_lr_sf(x: Array, strength: Array, df: int, spare: int) -> Array:
    """Moreira's (2003) law. LR exceeds x when K + J x / (x + strength) does, for chi-squares with `df` and `spare`."""
    if not spare:
        return sf(x, df)
    nodes, weights = np.polynomial.legendre.leggauss(96)
    angles = (nodes + 1) * np.pi / 4  # K / (K + J) is the squared sine of an angle with this density
    weights = weights * np.sin(angles) ** (df - 1) * np.cos(angles) ** (spare - 1)
    share = (x / (x + strength + SMALLEST))[..., None]
    share = namespace(share).where(share == share, share, 1.0)
    return sf(x[..., None] / (np.sin(angles) ** 2 + share * np.cos(angles) ** 2), df + spare) @ weights / weights.sum()
