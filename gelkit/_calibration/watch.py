"""The detector of a monitor, and its boundary.

Each new row's scores are taken at the estimate from all the rows before it (Brown, Durbin and Evans, 1975), less what
the history's autoregression predicts. The detector is their t-ratio over the latest rows, in windows of several
lengths. Each window's variance is its own, so a change in volatility alone raises no alarm.
"""

import math
from typing import NamedTuple

import jax
import numpy as np

from gelkit._arrays import Array, is_traced, namespace
from gelkit._calibration.dependence import Dependence
from gelkit._calibration.matrices import power
from gelkit._calibration.scores import errors_of
from gelkit._calibration.source import batches
from gelkit._nulls.empirical import Empirical

_SHORTEST = 16  # rows in a window
_LONGEST_HISTORY = 300  # rows in that of a draw. A longer one's boundary is a little lower.
_ENDLESS = 4  # histories, after which the boundary has risen so far that a first alarm is rare
_PILOT, _DRAWS, _MOST_DRAWS = 60, 299, 1999
_NUMBERS_AT_ONCE = 2**16


class Rows(NamedTuple):
    """At the history's estimate."""

    s: Array  # (p, T) the scores
    hessian: Array  # (p, p, T) minus their derivatives
    instruments: Array  # (p, T) if the scores are these times an error, and else zeros

    def first(self, count: int) -> "Rows":
        return Rows(*(x[..., :count] for x in self))


def detector(rows: Rows, history: int) -> Array:
    """(T - history, p)."""
    xp, (s, hessian, instruments) = namespace(rows), rows
    hessian = _relative(hessian, history)
    known = np.maximum(np.arange(s.shape[-1]), history) - 1  # the last row that each row's estimate rests on
    steps = xp.linalg.solve(hessian.cumsum(axis=0)[known], s.T.cumsum(axis=0)[known, :, None])
    surprises = s - (hessian @ steps)[..., 0].T
    # The scores' dependence varies with persistent instruments, where that of the error does not.
    of_errors = instruments * _innovations(errors_of(surprises, instruments), history)
    innovations = xp.where(instruments.any(), of_errors, _innovations(surprises, history))
    return _largest_ratios(innovations, xp.diagonal(hessian, 0, 1, 2).T, history, floor=1.0).T


def _innovations(series: Array, history: int) -> Array:
    return Dependence.fit(series[..., :history]).if_positive().innovations(series)


def _relative(hessian: Array, history: int) -> Array:
    """(T, p, p) in parameters for which the history's sum is the identity."""
    xp = namespace(hessian)
    return xp.moveaxis(hessian, -1, 0) @ xp.linalg.inv(hessian[..., :history].sum(axis=-1))


def _largest_ratios(innovations: Array, slopes: Array, history: int, floor: float) -> Array:
    """(..., p, T - history) the largest of (M35) over the windows that end at each row.

    `slopes` are each score's in its own parameter. A window's variance is at least `floor` times the history's.
    """
    xp, rows = namespace(innovations, slopes), innovations.shape[-1]
    usual = floor * (innovations[..., :history] ** 2).mean(axis=-1, keepdims=True)
    products = innovations, innovations**2, innovations * slopes, slopes**2, (slopes**2) ** 2
    running = [xp.concatenate([0 * x[..., :1], x.cumsum(axis=-1)], axis=-1) for x in products]

    ends, largest = np.arange(history + 1, rows + 1), 0 * innovations[..., history:]
    length, count = _SHORTEST, rows - history
    while length < 2 * max(count, _SHORTEST):
        # Before a window is full it reaches back into the history for its variance, but not for its sum.
        before, own = xp.split(_variances(running, np.arange(history + 1 - length, rows + 1), length), [length], -1)
        variance = xp.maximum(xp.maximum(own, xp.concatenate([before, own], axis=-1)[..., :count]), usual)
        begins = np.maximum(ends - length, history)
        used = np.maximum(ends - begins, _SHORTEST)
        # Short windows and late rows are many, so they need more (after Dümbgen and Spokoiny, 2001).
        growth = 1 + np.log(np.maximum(ends / used, 1) * ends / history) / 4
        sums = running[0][..., history + 1 :] - running[0].take(begins, -1)
        ratios = sums / xp.sqrt(variance * (used * growth) + 1e-300)
        # A window that is longer than the watch so far has nothing new, and must not rewrite the past.
        is_larger = (xp.abs(ratios) > xp.abs(largest)) & (length < 2 * np.maximum(ends - history, _SHORTEST))
        largest, length = xp.where(is_larger, ratios, largest), 2 * length
    return largest


def _variances(running: list[Array], ends: np.ndarray, length: int) -> Array:
    """Of a row in each window, after a change of the parameter there is taken out."""
    xp, ends = namespace(running), np.maximum(ends, min(_SHORTEST, running[0].shape[-1] - 1))
    begins = np.maximum(ends - length, 0)
    squares, cross, information, fourth = (x.take(ends, -1) - x.take(begins, -1) for x in running[1:])
    information = information + 1e-12 * running[3].take(ends, -1) + 1e-150
    leverage = xp.clip(fourth / information**2, 0, 0.9)
    return (squares - cross**2 / information) / ((1 - leverage) * (ends - begins))


def boundary(past: Rows, horizon: int | None, level: float, seed: int) -> Array:
    """From the history's rows. Under a JAX transformation it is found on the host."""
    xp, (s, hessian, instruments) = namespace(past), past
    relative = _relative(hessian, s.shape[-1])
    rows = xp.stack([s - (relative @ s.sum(axis=-1)).T, xp.diagonal(relative, 0, 1, 2).T, instruments])
    if not is_traced(rows):
        return _boundary(rows, horizon, level, seed)

    def on_host(bits: np.ndarray) -> np.ndarray:
        """Numbers travel as their bits, since JAX's own threads would cut them to float32."""
        found = _boundary(np.ascontiguousarray(bits).view(np.float64)[..., 0], horizon, level, seed)
        return np.array([found]).view(np.uint32)

    bits = jax.lax.bitcast_convert_type(jax.lax.stop_gradient(rows), np.uint32)
    found = jax.pure_callback(on_host, jax.ShapeDtypeStruct((2,), np.uint32), bits, vmap_method="sequential")
    return jax.lax.bitcast_convert_type(found, np.float64)


def _boundary(rows: np.ndarray, horizon: int | None, level: float, seed: int) -> np.float64:
    """What the detector passes in a share `level` of draws, each of a history and of the rows that follow it.

    Rows that have not yet come have no signs to flip. So runs of the history's rows stand for them, which keeps the
    persistence of the instruments and of the volatility.
    """
    if not np.isfinite(rows).all():
        return np.float64(np.nan)
    (s, slopes, instruments), rng = rows, np.random.default_rng(seed)
    series, factors = (errors_of(s, instruments), instruments) if instruments.any() else (s, np.ones_like(s))
    history = min(s.shape[-1], _LONGEST_HISTORY)
    total = history + math.ceil(history * min(_ENDLESS, (horizon or np.inf) / s.shape[-1]))

    def draw(dependence: Dependence, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The histories (N, d, history), and the detector's largest values."""
        chosen = _runs(rng, s.shape[-1], count, total)
        innovations, own_factors, own_slopes = (
            x[:, chosen].swapaxes(0, 1).copy() for x in (dependence.innovations(series), factors, slopes)
        )
        drawn = dependence.recolour(innovations * rng.choice([-1.0, 1.0], (count, 1, total)))
        known = np.maximum(np.arange(total), history)
        surprises = drawn - drawn.cumsum(axis=-1)[..., known - 1] / known
        if instruments.any():  # estimation hides some dependence for each persistent instrument
            past = own_factors[..., :history]
            surprises[..., :history] -= surprises[..., :history] @ past.mT @ power(past @ past.mT, -1) @ past
        # Later rows may be louder than the history, whose variance is then less of a floor.
        ratios = _largest_ratios(own_factors * _innovations(surprises, history), own_slopes, history, floor=0.5)
        return surprises[..., :history], np.abs(ratios).max(axis=(1, 2))

    def draws(dependence: Dependence, count: int) -> list[np.ndarray]:
        parts = [draw(dependence, one) for one in batches(count, max(_NUMBERS_AT_ONCE // (total * len(s)), 10))]
        return [*map(np.concatenate, zip(*parts, strict=True))]

    fitted = Dependence.fit(series)
    count = int(np.clip(15 / level, _DRAWS, _MOST_DRAWS))
    largest = draws(fitted.less_bias(*draws(fitted, _PILOT)), count)[1]
    # Beyond what the draws resolve, the tail is taken to be normal.
    resolved = max(level, 10 / count)
    return np.sqrt(Empirical(largest, True).isf(np.array([resolved]))[0] ** 2 + 2 * math.log(resolved / level))


def _runs(rng: np.random.Generator, rows: int, count: int, total: int) -> np.ndarray:
    """(count, total) rows, in runs of a quarter of them that wrap round. The first row has no innovation."""
    length = max(min(rows, _LONGEST_HISTORY) // 4, 1)
    begins = rng.integers(rows - 1, size=(count, -(-total // length), 1))
    return 1 + (begins + np.arange(length)).reshape(count, -1)[:, :total] % (rows - 1)
