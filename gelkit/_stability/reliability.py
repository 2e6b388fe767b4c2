"""How often the asymptotic tests would reject with no break, from the sample's own rows in a random order.

The moments are taken to be linear in the changing parameters, and each side gets two GMM steps. A few splits stand for
all of them. So the rates are cheap, and on the low side.
"""

from typing import NamedTuple

import numpy as np

from gelkit._arrays import join, pieces
from gelkit._solvers.linalg import Whitener, apply, whiten
from gelkit._stability.break_scan import Scan, wald
from gelkit._sums import covariance, filters
from gelkit._sums.batching import in_parallel, one_blas_thread
from gelkit._sums.sample import Sample

TOO_OFTEN = 0.10
_DRAWS, _FEWEST_DRAWS, _SPLITS = 100, 40, 6
_MOST_ROWS = 3000
_WORK = 1.5e8  # products, in one pass over all the draws' rows
_NUMBERS_AT_ONCE = 2**19  # in the rows of the draws that are taken together
_AMPLE = 60  # independent rows for each moment and parameter on the shortest side, with which draws are not needed


class _Rows(NamedTuple):
    g: np.ndarray  # (q, T), with a mean of zero
    slopes: np.ndarray  # (r, q, T)


class _Draws(NamedTuple):
    """N orders of the same rows. Time comes before the moments here, so that a row is taken in one piece."""

    g: np.ndarray  # (T, q)
    slopes: np.ndarray  # (r, T, q)
    orders: np.ndarray  # (N, n)
    centre: np.ndarray  # (N, 1, q) the mean of each draw's g

    @classmethod
    def of(cls, g: np.ndarray, slopes: np.ndarray, orders: np.ndarray) -> "_Draws":
        centre = g[orders].mean(axis=1, keepdims=True)
        if orders.size < len(g):  # a long sample has rows that none of them takes
            return cls(
                g[orders.ravel()], slopes[:, orders.ravel()], np.arange(orders.size).reshape(orders.shape), centre
            )
        return cls(g, slopes, orders, centre)

    def sums(self) -> tuple[np.ndarray, np.ndarray]:
        """(N, q) of g, and (N, r, q) of its slopes."""
        counts = np.array([np.bincount(order, minlength=len(self.g)) for order in self.orders], float)
        return counts @ self.g - self.orders.shape[1] * self.centre[:, 0], (counts @ self.slopes).swapaxes(0, 1)

    def rows(self, change: np.ndarray | None = None) -> np.ndarray:
        """(N, q, n) with the parameters moved by `change` (N, r)."""
        rows = self.g.take(self.orders, axis=0)
        rows -= self.centre
        if change is not None:
            places = len(self.g) * np.arange(len(change))[:, None] + self.orders
            rows += (
                (change @ self.slopes.reshape(len(self.slopes), -1)).reshape(-1, rows.shape[-1]).take(places, axis=0)
            )
        return rows.mT


class _Setting(NamedTuple):
    window: filters.Filter | None
    omega: np.ndarray  # (q, q) of one row, from the full sample
    is_pooled: bool  # whether each side takes that for its own
    restricts_weight: bool  # whether LR weighs by the covariance at the full-sample estimate

    def whitener(self, g: np.ndarray) -> Whitener:
        if self.is_pooled:
            return whiten(np.broadcast_to(g.shape[-1] * self.omega, (len(g), *self.omega.shape)))
        return whiten(_covariance(g, self.window))


def _covariance(g: np.ndarray, window: filters.Filter | None) -> np.ndarray:
    """(N, q, q) of the sums of rows (N, q, T)."""
    return g @ g.mT if window is None else covariance.long_run(g, window)


@one_blas_thread
def rejection_rates(
    scan: Scan, splits: np.ndarray, critical: float, is_dependent: bool, found_break: int | None
) -> dict[str, float]:
    """For sup-Wald, sup-LM and sup-LR, against this critical value. `found_break` is the verdict's split."""
    full, sample = scan.full, scan.full.sample
    total, q, r = sample.moments.rows, sample.moments.q, len(scan.changing)
    window = sample.window or (sample.smoother and filters.lag_window(filters.KERNELS["bartlett"], sample.span, total))
    window = window and window.on(None)
    reach = 1 if window is None else window.taps.sum() * 2 - 1
    rows_in_cluster = 1 if sample.clusters is None else total / (sample.clusters[-1] + 1)
    is_ignored = is_dependent and window is None
    if min(splits[0], total - splits[-1]) > _AMPLE * (q + r) * reach * rows_in_cluster and not is_ignored:
        return {}

    g, slopes = sample.at(full.theta)
    rows, omega = _Rows(g - g.mean(axis=1, keepdims=True), slopes[list(scan.changing)]), full.estimate.parts.omega
    if found_break is not None and is_dependent:
        rows, omega = _without_break(rows, omega, found_break, sample, window)
    splits = splits[np.linspace(0, len(splits) - 1, _SPLITS).round().astype(int)]
    if sample.clusters is not None:
        begins = np.unique(sample.clusters, return_index=True)[1]
        rows, splits, total = (
            _Rows(*(np.add.reduceat(x, begins, -1) for x in rows)),
            sample.clusters[splits],
            len(begins),
        )
    count = min(total, _MOST_ROWS)  # the short sides matter, and keep their length
    splits = np.unique(np.where(splits < count / 2, splits, np.maximum(count - (total - splits), count // 2)))
    block = int(min(max(3 * reach, 2 * total ** (1 / 3)), count / 12) + 1) if is_dependent else 1
    restricts_weight = full.estimation.steps is None or sample.moments.kind == "loglike"
    setting = _Setting(window, omega * rows_in_cluster, sample.is_homoskedastic, restricts_weight)

    rng, draws = np.random.default_rng(0), int(np.clip(_WORK / (count * q * (q + r)), _FEWEST_DRAWS, _DRAWS))
    firsts = np.array([rng.integers(total) + block * rng.permutation(-(-total // block)) for _ in range(draws)])
    orders = (firsts[:, : -(-count // block), None] + np.arange(block)).reshape(draws, -1)[:, :count] % total

    g, slopes = (np.ascontiguousarray(x.mT) for x in rows)

    def peaks(orders: np.ndarray) -> np.ndarray:
        return np.fmax.reduce(_statistics(setting, _Draws.of(g, slopes, orders), splits[splits > 0]))

    batches = pieces(orders, min(_NUMBERS_AT_ONCE // (total * q), -(-draws // 2)))
    rates = (join(in_parallel(peaks, batches)) > critical).mean(axis=0)
    return dict(zip(("wald", "lm", "lr"), rates.tolist(), strict=True))


def _without_break(
    rows: _Rows, omega: np.ndarray, split: int, sample: Sample, window: filters.Filter | None
) -> tuple[_Rows, np.ndarray]:
    """Runs of rows would carry the break into the draws. So each regime is centred, and Omega shrinks to match."""
    centred = np.hstack([side - side.mean(axis=1, keepdims=True) for side in np.split(rows.g, [split], axis=1)])
    both = np.stack([centred, rows.g])
    new, old = _covariance(both if sample.clusters is None else covariance.cluster_sums(both, sample.clusters), window)
    shrink = new @ whiten(new).factor.T @ whiten(old).factor
    return rows._replace(g=centred), shrink @ omega @ shrink.T


def _statistics(setting: _Setting, draws: _Draws, splits: np.ndarray) -> list[np.ndarray]:
    """For each split, (N, 3) Wald, LM and LR."""
    count, omega = draws.orders.shape[1], whiten(setting.omega)
    jacobian = draws.sums()[1] / count
    information = whiten(omega.sandwich(jacobian))

    def at(split: int) -> np.ndarray:
        before, after = (draws._replace(orders=orders) for orders in np.split(draws.orders, [split], axis=1))
        sides = [_side(setting, omega, side) for side in (before, after)]
        theta, cov, gain, total = (np.stack(parts, axis=1) for parts in zip(*sides, strict=True))
        lm = information.norm2(apply(jacobian, omega.solve(total[:, 0]))) / (split * (1 - split / count))
        return np.column_stack([wald(theta, cov)[0], lm, gain.sum(axis=1)])

    return [*map(at, splits)]


def _side(setting: _Setting, first_weight: Whitener, side: _Draws) -> tuple[np.ndarray, ...]:
    """The estimate less the full sample's, its covariance, what it gains in the criterion, and the sum of g."""
    total, jacobian = side.sums()

    def step(omega: Whitener) -> tuple[np.ndarray, np.ndarray]:
        score = apply(jacobian, omega.solve(total))
        change = -whiten(omega.sandwich(jacobian)).solve(score)
        return change, -(change * score).sum(axis=-1)

    first = step(first_weight)[0]
    second, gain = step(setting.whitener(side.rows(first)))
    cov = whiten(setting.whitener(side.rows(second)).sandwich(jacobian)).inverse
    if setting.restricts_weight:
        gain = step(setting.whitener(side.rows()))[1]
    return second, cov, gain, total
