"""The least change that the verdict would find: its statistic, in its own draws with a break planted in them."""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np

from gelkit._calibration.dependence import Dependence
from gelkit._calibration.process import Break, each
from gelkit._calibration.recursion import Recursion
from gelkit._calibration.source import Source, batches
from gelkit._calibration.unit_flips import Flips
from gelkit._nulls.functionals import reduce_path

_DRAWS = 100  # each of which gets a rise and a fall
_MOST_SPLITS = 25  # the mean over the splits needs no more
_LARGEST = 1e3  # standard errors
_STEP = 1.5
_MOST_TRIES = 7


def draws_for(power: float) -> int:
    """Enough that forty fall on the rarer side."""
    return max(_DRAWS, round(20 / min(power, 1 - power)))


def least_size(paths: Callable[[float], np.ndarray], critical: float, power: float, guess: float) -> float:
    """At which that share of the `paths` (N, K) reject. It is infinite if no size will do."""
    from scipy.optimize import brentq

    def margin(size: float) -> float:
        """In roots, which are nearly linear in the size."""
        statistics = reduce_path(np.concatenate([paths(size), paths(-size)]), "exp")
        return np.quantile(np.nan_to_num(statistics).clip(0) ** 0.5, 1 - power) - critical**0.5

    if not (np.isfinite(critical) and np.isfinite(guess)):
        return np.inf
    if guess == 0:  # there is no noise
        return 0.0
    low, high = 0.0, 4 * guess
    while margin(high) < 0:
        low, high = high, 2 * high
        if high > _LARGEST * guess:
            return np.inf
    return 0.0 if margin(low) >= 0 else brentq(margin, low, high, rtol=2e-3)


def over_time(source: Source, split: int, critical: float, power: float) -> np.ndarray:
    """(r,) for a change in each parameter alone, in its own units. The regressors are held as they are."""
    scores, sample, rng = source.scores, source.sample, np.random.default_rng(0)
    source, process = dataclasses.replace(source, feedback=None), sample.process
    blocks = int(np.clip(np.searchsorted(scores.ends, split) + 1, 1, scores.count - 1))
    stride = -(-sample.tested.sum() // _MOST_SPLITS)
    tested, white = np.flatnonzero(sample.tested)[::stride], sample.white[:, ::stride]
    effects = white[0] @ process.responses(blocks)[tested] @ scores.units  # (K, r, r)
    place = np.abs(process.splits - blocks).argmin()

    # A draw's path is quadratic in the size of the break, since its variance is taken within the regimes.
    terms = []
    for count in batches(draws_for(power), source.width):
        drawn = source.draw(rng, count)
        found = Break(np.full(count, place), process.changes(drawn.sums)[:, place])
        weight = drawn.weight(Dependence.fit(process.less(drawn.s[:, : scores.r], found)).long_run_covariance)
        sums = each(white, drawn.sums[:, tested])
        weighted = sums @ weight
        squares = np.stack([(effect * (weight @ effect)).sum(axis=1) for effect in effects], axis=1)
        terms.append((np.vecdot(weighted, sums), each(effects.mT[None], weighted), squares))
    level, slope, curvature = map(np.concatenate, zip(*terms, strict=True))

    def of_one(j: int) -> float:
        own_slope, own_curvature = slope[..., j].copy(), curvature[..., j].copy()
        with np.errstate(divide="ignore"):
            error = np.median(own_curvature.max(axis=1)) ** -0.5
        return least_size(lambda size: level + size * (2 * own_slope + size * own_curvature), critical, power, error)

    return np.array([*map(of_one, range(scores.r))])


def with_lags(
    source: Source, recursion: Recursion, changing: tuple[int, ...], split: int, critical: float, power: float
) -> np.ndarray:
    """The same for a model with lags of its response. Each size is sought near what it would be if they stayed."""
    innovations = source.innovations(np.random.default_rng(0), draws_for(power))
    count, units = len(innovations), np.eye(recursion.p)

    def statistics(changes: np.ndarray, split: int) -> tuple[np.ndarray, np.ndarray]:
        drawn, seen = recursion.run(source, innovations, changes, split)
        return np.nan_to_num(reduce_path(drawn.paths(), "exp")).clip(0), seen

    usual = statistics(np.zeros((count, recursion.p)), 0)[0].mean()

    def strength(k: int, size: float) -> float:
        """The root of the statistic that so many draws pass, over that of their critical value."""
        if not (stable := [change for change in (size, -size) if not recursion.explodes(k, change)]):
            return np.nan
        found, seen = statistics(np.outer(np.resize(stable, count), units[k]), split)
        # One fit takes part of the change for persistence, which raises the verdict's bar.
        bar = critical * statistics(seen, 0)[0].mean() / usual
        return (np.quantile(found, 1 - power) / bar) ** 0.5

    sizes = zip(changing, over_time(source, split, critical, power), strict=True)
    return np.array(
        [_crossing(functools.partial(strength, k), size) if 0 < size < np.inf else size for k, size in sizes]
    )


def _crossing(strength: Callable[[float], float], size: float) -> float:
    """Where it reaches one; infinite if it does not."""
    # Each try is a new simulation, so sizes go up or down in large steps, and the last two are interpolated.
    tried = [(size, strength(size))]
    is_enough = tried[0][1] >= 1
    while len(tried) < _MOST_TRIES and not np.isnan(tried[-1][1]) and (tried[-1][1] >= 1) == is_enough:
        size = size / _STEP if is_enough else size * _STEP
        tried.append((size, strength(size)))
    (first, weaker), (second, stronger) = sorted(tried[-2:]) if len(tried) > 1 else 2 * tried
    if not weaker < 1 <= stronger:
        return size if is_enough else np.inf
    return first + (second - first) * (1 - weaker) / (stronger - weaker)


def over_clusters(
    flips: Flips, rows: np.ndarray, rows_before: int, total: int, critical: float, power: float
) -> np.ndarray:
    """The same for a panel whose clusters are flipped, at splits (K,) with so many `rows` before them."""
    signs = flips.signs(np.random.default_rng(0), draws_for(power))
    kept = slice(None, None, -(-3 * len(rows) // _MOST_SPLITS))
    flips, rows = flips.at(kept), rows[kept]
    # The share of each side's rows that come after the break, by which its parameters seem to have moved.
    gaps = np.minimum((total - rows_before) / (total - rows), 1) - np.maximum(rows - rows_before, 0) / rows

    def of_one(j: int) -> float:
        shifts = gaps[:, None] * np.maximum(flips.contrast[j], 0)
        return least_size(
            lambda size: flips.paths(signs, ("lm",), size * shifts)["lm"], critical, power, flips.errors[j]
        )

    return np.array([*map(of_one, range(len(flips.contrast)))])
