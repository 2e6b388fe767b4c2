"""The chi-squared distribution, in logs so that tails do not underflow."""

import math

import numpy as np

from gelkit._arrays import Array, is_traced, namespace

SMALLEST = 1e-300


def sf(x: Array, df: int) -> Array:
    if is_traced(x):
        import jax.numpy as jnp
        from jax.scipy.special import gammaincc

        return jnp.maximum(gammaincc(df / 2, jnp.clip(x, 0, 1e300) / 2), SMALLEST)
    return np.maximum(np.exp(log_tail(np.clip(x, SMALLEST, 1e300), df)), SMALLEST)


def log_density(x: np.ndarray, df: int) -> np.ndarray:
    return (df / 2 - 1) * np.log(x / 2) - x / 2 - math.lgamma(df / 2) - math.log(2)


def log_tail(x: np.ndarray, df: int) -> np.ndarray:
    """For whole df the tail is a finite sum of densities."""
    tail = np.full(np.shape(x), -np.inf)
    with np.errstate(divide="ignore", invalid="ignore"):
        if df % 2:
            near = np.log(np.vectorize(math.erfc, otypes=[float])(np.sqrt(x / 2)))
            tail = np.where(x < 1000, near, log_density(x, 1) + np.log(2 * (x + 2) / (x + 3)))
        for k in range(df, 1, -2):
            tail = np.logaddexp(tail, math.log(2) + log_density(x, k))
    return np.minimum(tail, 0.0)


def isf(p: float, df: int) -> float:
    low, high = 0.0, 10.0 * df + 3000
    for _ in range(8):
        x = np.linspace(low, high, 65)
        i = int((log_tail(x[1:], df) > math.log(p)).sum())
        low, high = x[i], x[min(i + 1, 64)]
    return float((low + high) / 2)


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
