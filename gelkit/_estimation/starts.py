"""A full-sample fit from many starts at once, for a criterion with several minima."""

from typing import NamedTuple

import numpy as np

from gelkit._arrays import Array, join, take
from gelkit._estimation.estimation import Estimation
from gelkit._estimation.inference import Estimate
from gelkit._estimation.many import fit_batch
from gelkit._estimators.problems import Start
from gelkit._solvers.linalg import quadratic
from gelkit._solvers.status import usable
from gelkit._sums.batching import one_blas_thread

_REACHES = (1.0, 3.0, 0.3)  # of a parameter's size, in turn


class Minima(NamedTuple):
    """The distinct ones, lowest first."""

    theta: Array  # (M, p)
    criterion: Array
    starts: Array  # how many led to each


def spread_points(count: int, p: int) -> np.ndarray:
    """(count, p) even over the unit cube (Roberts's additive sequence)."""
    golden = 2.0
    for _ in range(60):
        golden = (1 + golden) ** (1 / (p + 1))
    return (0.5 + np.arange(count)[:, None] * golden ** -np.arange(1.0, p + 1)) % 1


def _spread(estimation: Estimation, default: Estimate, count: int) -> np.ndarray:
    """Over the bounds; or, with none, over a few times the size of the start, the estimate and its error."""
    start, lower, upper = estimation.start, estimation.lower, estimation.upper
    size = np.abs(start)
    if usable(default.status[0]):
        size = np.fmax.reduce([size, np.abs(default.solution.x[0]), 5 * np.diag(default.cov[0]) ** 0.5])
    reach = 2 * np.resize(_REACHES, (count, 1)) * np.where(size > 0, size, 1.0)
    is_boxed = np.isfinite(upper - lower)
    low = np.where(is_boxed, lower, np.maximum(start - reach, lower))
    high = np.where(is_boxed, upper, np.minimum(start + reach, upper))
    return low + (high - low) * spread_points(count + 1, len(start))[1:]


@one_blas_thread
def search(estimation: Estimation, default: Estimate, count: int) -> tuple[Estimate, Minima]:
    """The lowest estimate, as a batch of one like `default`, which stays if no other is clearly lower."""
    points = _spread(estimation, default, count)

    def fit(own: Estimation, x: Array, first: Array, warm: bool) -> Estimate:
        lam = own.cold_start(len(x)).lam
        return fit_batch(
            own.prepared(), take(own.all_rows(), [0] * len(x)), Start(x, first, lam, np.full(len(x), warm)), lam
        )

    moments = estimation.moments
    is_likelihood, is_exact = moments.kind == "loglike", moments.q == moments.p
    # The two steps that begin CUE and GEL would gather the starts into their own minima.
    found = join([default, fit(estimation, points, points, warm=estimation.steps is None and not is_exact)])
    if estimation.steps == 2 and not is_exact and usable(found.status).any():
        # Second steps can be compared only under one weight: that of the best first step.
        best = take(found, [_lowest(found.solution.rank, found.status)])
        points = np.vstack([best.solution.x, points])
        found = fit(estimation, points, np.tile(best.solution.first, (len(points), 1)), warm=True)
    values = found.solution.rank if is_likelihood else found.parts.criterion[:, 0]
    if not usable(found.status).any():
        return default, Minima(np.zeros((0, moments.p)), np.zeros(0), np.zeros(0, int))
    best_place = _lowest(values, found.status)
    return take(found, [best_place]), _distinct(found, values, best_place)


def _lowest(values: Array, status: Array) -> int:
    """The first, unless another is lower by more than rounding."""
    values = np.where(usable(status), values, np.inf)
    return 0 if values[0] <= values.min() + 1e-7 * abs(values.min()) + 1e-12 else int(values.argmin())


def _distinct(found: Estimate, values: Array, best: int) -> Minima:
    x, information = found.solution.x, found.parts.information[:, 0]
    waiting = np.append(best, [i for i in np.argsort(values) if i != best and usable(found.status[i])]).astype(int)
    chosen, counts = [], []
    while len(waiting):
        is_same = quadratic(information[waiting[[0]]], x[waiting] - x[waiting[0]]) < 1e-4
        is_same[0] = True
        chosen.append(waiting[0])
        counts.append(is_same.sum())
        waiting = waiting[~is_same]
    return Minima(x[chosen], values[chosen], np.array(counts))
