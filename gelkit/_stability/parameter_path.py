"""The path of parameters that drift, from one fit's scores (Mueller and Petalas, 2010; Elliott and Mueller, 2006).

Each row's score is a noisy reading of the parameters' deviation then. Under a random walk of size c those readings
are smoothed, in time linear in T; the path averages the sizes by their likelihood, and qLL is that of c = 10.
"""

from typing import NamedTuple

import jax
import numpy as np

from gelkit._arrays import Array, differentiable_where, is_traced, namespace
from gelkit._estimation.full_sample import Fitted
from gelkit._solvers.linalg import whiten

SIZES = np.arange(0.0, 51.0, 5.0)
TESTED_SIZE = 10.0
FEWEST_ROWS = 25


class Path(NamedTuple):
    theta: Array  # (T, p)
    se: Array
    weights: Array  # of each of the SIZES
    qll: Array


def qll_weights() -> np.ndarray:
    """Under the null, minus qLL is the sum of chi-squares with these weights, from the cosine transform."""
    leading = TESTED_SIZE**2 / (TESTED_SIZE**2 + (np.pi * np.arange(1.0, 2000)) ** 2)
    rest = (TESTED_SIZE / np.tanh(TESTED_SIZE) - 1) / 2 - leading.sum()
    return np.append(leading, np.full(6000, rest / 6000))


def estimate(full: Fitted, changing: tuple[int, ...], noise: float) -> Path:
    """`noise` is a simulation's factor on the variance of the full-sample estimate."""
    parts, cov, chosen = *differentiable_where(full.ok, (full.estimate.parts, full.estimate.cov)), np.array(changing)
    xp, rows = namespace(parts, full.raw), full.raw.shape[1]
    weighted = parts.jacobian[chosen] @ whiten(parts.omega).inverse
    white = whiten(weighted @ parts.jacobian[chosen].T).factor
    readings = -(white @ weighted @ (full.raw - full.raw.mean(axis=1, keepdims=True))).T  # of unit variance
    to_theta = white @ np.eye(len(parts.theta))[chosen]

    sizes = SIZES[0.8 * rows > SIZES]
    smoothed = xp.stack([0 * readings, *(_smooth(readings, 1 - size / rows) for size in sizes[1:])])
    qll, decay = -(smoothed * readings).sum(axis=(1, 2)), 1 - sizes[1:] / rows
    penalty = np.log(rows * (1 - decay**2) / (1 - decay ** (2 * rows))) + (rows - 1) * np.log(decay)
    evidence = (len(chosen) * np.append(0, penalty) - qll) / 2
    weights = xp.exp(evidence - evidence.max())
    weights = weights / weights.sum()

    deviations = smoothed @ to_theta
    mean = xp.tensordot(weights, deviations, 1)
    unknown = (weights @ _variance_factors(sizes, rows) - 1)[:, None] * (to_theta**2).sum(axis=0) / rows
    variance = noise * xp.diagonal(cov) + unknown + xp.tensordot(weights, (deviations - mean) ** 2, 1)
    return Path(
        parts.theta + mean,
        variance**0.5,
        xp.pad(weights, (0, len(SIZES) - len(sizes))),
        qll[SIZES.tolist().index(TESTED_SIZE)],
    )


def _smooth(x: Array, decay: float) -> Array:
    """(T, r) the posterior mean of a random walk, with no prior on its level."""
    z, start = _filter(x, decay), decay ** np.arange(len(x))
    z = z - start[:, None] * (start @ z) / (start @ start)
    return x - decay * _filter(z[::-1], decay)[::-1]


def _filter(x: Array, decay: float) -> Array:
    """z_t = decay z_(t-1) + x_t - x_(t-1), from zeros."""
    if not is_traced(x):
        from scipy.signal import lfilter

        return lfilter([1, -1], [1, -decay], x, axis=0)
    changes = namespace(x).diff(x, axis=0, prepend=0.0)
    return jax.lax.scan(lambda z, change: (decay * z + change,) * 2, 0 * x[0], changes)[1]


def _variance_factors(sizes: np.ndarray, rows: int) -> np.ndarray:
    """(sizes, T) the path's posterior variance, over the full-sample estimate's."""
    c, s = sizes[1:, None], np.arange(1, rows + 1) / rows
    factors = c * (1 + np.exp(-2 * c) + np.exp(-2 * c * s) + np.exp(-2 * c * (1 - s))) / (2 - 2 * np.exp(-2 * c))
    return np.vstack([np.ones(rows), factors])
