"""Where in a box the global search should start, for every split at once.

At a fixed theta the CUE forms of both weak-identification criteria are functions of running sums, so one pass over
the rows values a point for all splits. Points that are lower than their neighbours become starts.
"""

import jax.numpy as jnp
import numpy as np

from gelkit._arrays import Array, namespace
from gelkit._estimation.estimation import Estimation
from gelkit._estimation.least_squares import outer_products, prefix_sums
from gelkit._estimation.starts import spread_points
from gelkit._solvers.linalg import apply, product, whiten
from gelkit._sums.batching import chunk_width, map_items
from gelkit._sums.sample import Sample

_SPLITS = 256  # at most this many are screened; the others borrow from the nearest


def _points(count: int, p: int) -> np.ndarray:
    """(count, p) even over the unit cube. The outermost are moved onto its faces."""
    margin = min(0.5 * count ** (-1 / p), 0.05)
    return np.clip(spread_points(count, p) * (1 + 2 * margin) - margin, 0, 1)


def promising_starts(estimation: Estimation, splits: np.ndarray, count: int, most: int) -> Array:
    """(2, S, most, p) for the two criteria, best first. Places that are not worth a descent hold NaN."""
    sample, p, q = estimation.sample, estimation.moments.p, estimation.moments.q
    unit = _points(count, p)
    points = estimation.lower + unit * (estimation.upper - estimation.lower)
    chosen = np.linspace(0, len(splits) - 1, min(len(splits), _SPLITS)).round().astype(int)
    width = min(chunk_width(16 * sample.moments.rows * q * q * (p + 1)), 64)
    values = map_items(_screen, None, (sample, splits[chosen]), points, width=width, label="Screening")
    xp = namespace(values)
    values = xp.where(xp.isfinite(values), values, np.inf)

    distance = (unit**2).sum(axis=1) - 2 * unit @ unit.T
    neighbours = np.argsort(distance, axis=1, kind="stable")[:, 1 : 2 * p + 2]
    lowest = xp.min(xp.stack([values[column] for column in neighbours.T]), axis=0)
    values = xp.where(values <= lowest, values, np.inf)
    best = xp.argsort(values, axis=0)[:most]
    ranked = xp.take_along_axis(values, best, axis=0)
    starts = xp.where((ranked < 2 * ranked[0] + 10)[..., None], points[best], np.nan)
    nearest = np.abs(np.arange(len(splits))[:, None] - chosen).argmin(axis=1) if len(splits) > _SPLITS else chosen
    return xp.moveaxis(starts, 0, 2)[:, nearest]


def _screen(_: None, shared: tuple[Sample, Array], theta: Array) -> Array:
    """(2, S)."""
    sample, splits = shared
    p, q, total = sample.moments.p, sample.moments.q, sample.moments.rows
    g, slopes = sample.at(theta)
    stacked = sample.smooth(jnp.concatenate([g, slopes.reshape(p * q, total)]))
    running = prefix_sums(outer_products(stacked, jnp.concatenate([stacked[:q], np.ones((1, total))])))
    sums = jnp.stack([running[splits], running[-1] - running[splits]])  # (2, S, q + p q, q + 1)

    whitener = whiten(sums[..., :q, :q])
    mean = apply(whitener.factor, sums[..., :q, q])
    lam = -apply(whitener.factor.mT, mean)
    tilted = (sums[..., q:, q] + apply(sums[..., q:, :q], lam)).reshape(2, -1, p, q)
    tilted = product(tilted, whitener.factor.mT)
    k = whiten(product(tilted, tilted.mT)).norm2(apply(tilted, mean))
    both = jnp.stack([(mean**2).sum(axis=-1), k])
    return jnp.where(whitener.regular, both, np.inf).sum(axis=1) / sample.span
