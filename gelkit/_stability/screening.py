"""Where in a box the global search should start, for every split at once.

At a fixed theta the CUE forms of both weak-identification criteria are functions of running sums, so one pass over
the rows values a point for all splits. Points that are lower than their neighbours become starts.
"""

import functools
from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np

from gelkit._arrays import Array, is_traced, join, namespace, pieces
from gelkit._estimation.estimation import Estimation
from gelkit._estimation.starts import spread_points
from gelkit._solvers.linalg import apply, product, whiten
from gelkit._sums.batching import in_parallel, map_items
from gelkit._sums.devices import current_mesh
from gelkit._sums.sample import Sample
from gelkit._sums.sets import Sets

_NUMBERS_AT_ONCE = 2**19  # in the products of the points that NumPy takes together
_NUMBERS_IN_A_TILE = 2**21  # in their g and G, which are written out even where the moments are factored
_SPLITS = 256  # at most this many are screened, and the others borrow. A minimum of KGEL may last only a few.


def default_points(p: int) -> int:
    return min(32 * 4**p, 2048)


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
    shared, numbers = (sample, splits[chosen]), sample.moments.rows * q * q * (p + 1)
    if is_traced(sample, points) or current_mesh() is not None:
        values = map_items(_screen_one, None, shared, points, item_bytes=16 * numbers, most=64, label="Screening")
    else:
        batches = pieces(points, min(_NUMBERS_IN_A_TILE * q // numbers, sample.width))
        values = join(in_parallel(functools.partial(_screen, *shared), batches, "Screening"))
    xp = namespace(values)
    values = xp.where(xp.isfinite(values), values, np.inf)

    distance = (unit**2).sum(axis=1) - 2 * unit @ unit.T
    neighbours = np.argpartition(distance, 2 * p + 1, axis=1)[:, : 2 * p + 2]  # each point is among its own
    lowest = functools.reduce(xp.minimum, (values[column] for column in neighbours.T))
    values = xp.where(values <= lowest, values, np.inf)
    best = xp.argsort(values, axis=0)[:most]
    ranked = xp.take_along_axis(values, best, axis=0)
    starts = xp.where((ranked < 2 * ranked[0] + 10)[..., None], points[best], np.nan)
    nearest = np.abs(np.arange(len(splits))[:, None] - chosen).argmin(axis=1) if len(splits) > _SPLITS else chosen
    return xp.moveaxis(starts, 0, 2)[:, nearest]


def _screen_one(_: None, shared: tuple[Sample, Array], theta: Array) -> Array:
    return _screen(*shared, theta[None])[0]


def _screen(sample: Sample, splits: Array, thetas: Array) -> Array:
    """(B, 2, S) for points (B, p)."""
    q, total, count = sample.moments.q, sample.moments.rows, len(thetas)
    rows = sample.on(Sets.of([0] * count, total), thetas).rows
    xp = namespace(sample, thetas)
    slopes = xp.stack([rows.slopes_along(np.tile(one, (count, 1))) for one in np.eye(q)], axis=2)
    series = join([rows.g, slopes.reshape(count, -1, total)], axis=1)
    factors = join([rows.g, np.ones((count, 1, total))], axis=1)
    whole = xp.moveaxis(series @ factors.mT, 0, -1)[:, :, None]

    def both_sides(before: Array) -> Array:
        sides = (xp.moveaxis(one.reshape(*one.shape[:2], -1), -1, 0) for one in (before, whole - before))
        first, second = (_cue_forms(sums, sample.moments.p, q) for sums in sides)
        return (first + second).reshape(2, -1, count)

    values = join([*map(both_sides, _sums_before(series, factors, splits))], axis=1)
    return xp.moveaxis(values, -1, 0) / sample.span


def _sums_before(left: Array, right: Array, splits: Array) -> Iterator[Array]:
    """(j, k, splits, B) the sums of products of series (B, j, T) and (B, k, T), for one run of splits after another.

    The points are innermost in memory, where NumPy is fast.
    """
    if is_traced(left, splits):
        yield jnp.moveaxis((left[:, :, None] * right[:, None]).cumsum(axis=-1)[..., splits - 1], 0, -1)
        return
    running = (left[..., : splits[0]] @ right[..., : splits[0]].mT).transpose(1, 2, 0).copy()
    left, right = (x[..., splits[0] : splits[-1]].T.copy() for x in (left, right))
    row = 0
    for run in pieces(splits - splits[0], _NUMBERS_AT_ONCE // running.size):
        sums = np.empty((*running.shape[:2], len(run), running.shape[2]))
        for i, end in enumerate(run):
            running += np.einsum("tjb,tkb->jkb", left[row:end], right[row:end])
            sums[:, :, i], row = running, end
        yield sums


def _cue_forms(sums: Array, p: int, q: int) -> Array:
    """(2, N) S and K, from the sums (N, q + p q, q + 1) of g and G times g and one."""
    whitener = whiten(sums[:, :q, :q])
    mean = apply(whitener.factor, sums[:, :q, q])
    lam = -apply(whitener.factor.mT, mean)
    tilted = (sums[:, q:, q] + apply(sums[:, q:, :q], lam)).reshape(-1, p, q)
    tilted = product(tilted, whitener.factor.mT)
    k = whiten(product(tilted, tilted.mT)).norm2(apply(tilted, mean))
    xp = namespace(sums)
    return xp.where(whitener.regular, xp.stack([(mean**2).sum(axis=-1), k]), np.inf)
