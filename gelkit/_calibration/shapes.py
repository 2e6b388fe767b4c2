"""Change of any shape, taken out of the scores so that it is not mistaken for dependence.

The candidates are more and more breaks, and smoother and smoother paths. Each is judged with its own autoregression, so
it must beat the explanation that the noise is persistent (after Davis, Lee and Rodriguez-Yam, 2006).
"""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from gelkit._calibration.dependence import Dependence
from gelkit._calibration.process import MOST_LEVERAGE, Process, hessian_noise
from gelkit._calibration.scores import Scores

_MOST_BREAKS = 10
_DEGREES = (1, 2, 4, 6, 9, 13, 18)  # of the polynomials in time
_MOST_TERMS = 400
_NUMBERS_IN_A_SEARCH = 2**14


def shortest_regime(count: int, r: int) -> int:
    """A twentieth of the blocks, and enough of them that a regime cannot fit its own noise."""
    return max(count // 20, 2 * r, 2)


def splits_within(edges: np.ndarray, shortest: int) -> np.ndarray:
    return np.concatenate([np.arange(a + shortest, b - shortest + 1) for a, b in itertools.pairwise(edges)])


def beyond_one_break(scores: Scores, s: np.ndarray, first: int, less_one: np.ndarray) -> np.ndarray | None:
    """The centred scores s (p, n) less their change; None if `less_one`, with a break at `first`, does as well."""
    r, count = scores.r, scores.count
    information = np.trace(scores.hessian[:r, :r])
    # A few rows that hold most of the information are fewer observations than they seem.
    rows = min(information.sum() ** 2 / (information**2).sum(), count)
    rounding = 1e-20 * (s**2).sum() + 1e-300

    def criterion(residual: np.ndarray, paths: int, dates: int) -> float:
        """Schwarz's, in which a date counts as two parameters since it was searched for."""
        dependence = Dependence.fit(residual[:r])
        variances = np.linalg.eigvalsh(dependence.innovation_covariance)
        parameters = paths * r + 2 * dates + np.count_nonzero(dependence.partials) / r
        return rows * np.log(variances.clip(0) + rounding).mean() + math.log(count) * parameters

    best, least = None, criterion(less_one, 1, 1)
    for basis, dates in _candidates(scores, s, first):
        residual, leverage = _fit(scores, s, basis)
        # Each row is left out of its own fit, so nothing is gained by fitting an outlier.
        residual = np.where(leverage < MOST_LEVERAGE, residual / (1 - leverage.clip(0, MOST_LEVERAGE)), less_one)
        if (value := criterion(residual, len(basis), dates)) < least:
            best, least = residual, value
    return best


def _candidates(scores: Scores, s: np.ndarray, first: int) -> Iterator[tuple[np.ndarray, int]]:
    """Paths (m, n) that the changing parameters may follow, and how many dates were chosen."""
    r, t = scores.r, np.arange(scores.count)
    most = min(scores.count // (4 * r) - len(scores.edges) + 1, _MOST_TERMS // r)
    noise, dates = hessian_noise(scores.hessian), [first]
    while len(dates) < min(most, _MOST_BREAKS) and (date := _next_break(scores, s, dates, noise)):
        dates.append(date)
        for i in range(len(dates) - 1):  # earlier dates were chosen without this one
            dates[i] = _next_break(scores, s, dates[:i] + dates[i + 1 :], noise) or dates[i]
        yield t < np.array(dates)[:, None], len(dates)
    for degree in _DEGREES:
        if degree <= most:
            smooth = np.polynomial.legendre.legvander(np.linspace(-1, 1, len(t)), degree).T[1:]
            yield np.vstack([t < first, smooth]), 2


def _next_break(scores: Scores, s: np.ndarray, dates: list[int], noise: float) -> int | None:
    edges = np.union1d(scores.edges, dates).astype(int)
    if not len(splits := splits_within(edges, shortest_regime(scores.count, scores.r))):
        return None
    r = scores.r

    def best_of(splits: np.ndarray) -> int:
        process = Process.of(scores.hessian[None, :r, :r], r, edges, splits, noise)
        return int(splits[process.best_break(process.sums(process.centre(s[None, :r]))).place[0]])

    # Each split costs a few (r, r) factorisations. With many of those, only the splits near the best of some are tried.
    stride = min(len(splits) * r * r // _NUMBERS_IN_A_SEARCH, math.isqrt(len(splits) // 2))
    return best_of(splits if stride < 2 else splits[np.abs(splits - best_of(splits[::stride])) < stride])


def _fit(scores: Scores, s: np.ndarray, basis: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The scores (p, n) with the changing parameters on the best of these paths, and each block's leverage."""
    hessian, r, t = scores.hessian, scores.r, np.arange(scores.count)
    regimes = (t >= scores.edges[:-1, None]) & (t < scores.edges[1:, None])
    # Unknown j moves one parameter along one path.
    paths = np.concatenate([regimes.repeat(len(s), axis=0), basis.repeat(r, axis=0)]).astype(float)
    parameter = np.concatenate([np.tile(np.arange(len(s)), len(regimes)), np.tile(np.arange(r), len(basis))])
    owners = [np.flatnonzero(parameter == i) for i in range(len(s))]
    effects = hessian[:, parameter] * paths  # (p, unknowns, n)
    normal = np.empty((len(paths), len(paths)))
    for i, own in enumerate(owners):
        normal[own] = paths[own] @ effects[i].T
    inverse = np.linalg.inv(normal + 1e-11 * np.eye(len(normal)))
    residual = s - inverse @ np.vecdot(paths, s[parameter]) @ effects
    leverage = np.sum([(effects[i] * (inverse[:, own] @ paths[own])).sum(axis=0) for i, own in enumerate(owners)], 0)
    return residual, leverage
