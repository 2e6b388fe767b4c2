"""The partial sums of the full-sample scores, with a variance that allows the regressors and errors to drift.

With no break the sum over the first k rows is U_k - P_k U_T, where U sums the scores at the true parameters and P_k is
those rows' share of the Hessian. If B_k is their share of the variance, the sum's variance is
(I - P) B (I - P)' + P (I - B) P'. In a stationary sample both shares are k / T, and the statistic is Andrews's LM.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from gelkit._arrays import take
from gelkit._estimation.full_sample import Fitted
from gelkit._solvers.linalg import apply, whiten

_MOST_ROWS = 1000  # beyond which neighbouring rows are summed in blocks
_BLOCKS = 500
_NOISE = 3.0  # a drift of up to so many times what chance would give is taken for chance


class Scores(NamedTuple):
    """Sums over n blocks of rows, with the changing parameters first."""

    s: np.ndarray  # (n, p), whose outer products sum to the identity
    hessian: np.ndarray  # (n, p, p) their derivatives, which sum to the identity
    ends: np.ndarray  # (n,) the rows up to each block's end

    @classmethod
    def of(cls, full: Fitted, changing: tuple[int, ...], ends: np.ndarray) -> "Scores":
        estimation, parts, p = full.estimation, full.estimate.parts, len(full.theta)
        order = [*changing, *(k for k in range(p) if k not in changing)]
        weighted = parts.jacobian[order] @ whiten(parts.omega).inverse
        white = whiten(weighted @ parts.jacobian[order].T).factor
        loadings, begins = white @ weighted, np.append(0, ends[:-1])

        rows = full.sample.on(take(estimation.all_rows(), 0), full.theta[None]).raw
        slopes = np.array([np.add.reduceat(rows.slopes_along(one[None])[0], begins, axis=1) for one in loadings])
        slopes = slopes[:, order].transpose(2, 0, 1)
        # A parameter on its bound was not estimated, so its rows' own derivatives say nothing of the scores' sum.
        is_held = ((full.theta <= estimation.lower) | (full.theta >= estimation.upper))[order]
        slopes[..., is_held] = (ends - begins)[:, None, None] * slopes[..., is_held].sum(axis=0) / ends[-1]
        hessian = slopes @ white.T
        hessian = hessian @ np.linalg.inv(hessian.sum(axis=0))

        s = np.add.reduceat(loadings @ full.raw, begins, axis=1).T
        s = s - hessian @ s.sum(axis=0)
        outer = s.T @ s
        white = whiten(outer).factor
        return cls(s @ white.T, white @ hessian @ outer @ white.T, ends)


def block_ends(rows: int, splits: np.ndarray, clusters: np.ndarray | None) -> np.ndarray:
    """Blocks are rows or clusters, or runs of them if there are many. A few splits are always among their ends."""
    ends = np.arange(1, rows + 1) if clusters is None else np.append(np.flatnonzero(np.diff(clusters)) + 1, rows)
    if len(ends) <= _MOST_ROWS:
        return ends
    wanted = splits if len(splits) <= _BLOCKS else splits[[0, -1]]
    return np.union1d(ends[np.linspace(-1, len(ends) - 1, _BLOCKS + 1)[1:].astype(int)], np.intersect1d(wanted, ends))


@dataclasses.dataclass(frozen=True)
class Process:
    """Turns any scores (n, p, N) of these blocks into statistics at K splits."""

    hessian: np.ndarray  # (n, p, p)
    tested: np.ndarray  # (K,) the last block before each split
    share: np.ndarray  # (K, p, p) P, with the drift that is only noise taken out
    inverse_shares: np.ndarray  # (2, K, p, p) of P and of I - P, kept away from singular
    white: np.ndarray  # (2, K, r, r) for the changing parameters: with a smoothed B, and with the scores' own

    @classmethod
    def of(cls, scores: Scores, splits: np.ndarray, r: int) -> "Process":
        s, hessian, ends = scores
        identity, sizes = np.eye(s.shape[1]), np.diff(ends, prepend=0) / ends[-1]
        tested = np.unique(np.clip(np.searchsorted(ends, splits), 0, len(ends) - 2))
        even = sizes[:, None, None] * identity
        smoothed = even + max(1 - _NOISE / _drift(hessian - even, sizes), 0) * (hessian - even)
        share = smoothed.cumsum(axis=0)[tested]
        values, vectors = np.linalg.eigh((share + share.mT) / 2)
        least = 0.3 * min(ends[tested[0]], ends[-1] - ends[tested[-1]]) / ends[-1]
        inverse_shares = vectors / np.clip([values, 1 - values], least, 1)[:, :, None] @ vectors.mT

        # The variance follows the Hessian, unless the scores show otherwise.
        outer = s[:, :, None] * s[:, None]
        follows, own = vectors * np.clip(values, 1e-4, 1 - 1e-4)[:, None] @ vectors.mT, outer.cumsum(axis=0)[tested]
        trust = np.clip(_drift(outer - (smoothed + smoothed.mT) / 2, sizes) + 1 - _NOISE, 0, 1)
        before, rest = np.stack([follows + trust * (own - follows), own]), identity - share
        variance = rest @ before @ rest.mT + share @ (identity - before) @ share.mT
        return cls(hessian, tested, share, inverse_shares, whiten(variance[..., :r, :r]).factor)

    @property
    def r(self) -> int:
        return self.white.shape[-1]

    def sums(self, s: np.ndarray) -> np.ndarray:
        """(K, p, N)."""
        return s.cumsum(axis=0)[self.tested] - self.share @ s.sum(axis=0)

    def path(self, sums: np.ndarray) -> np.ndarray:
        """(N, K). The larger variance counts: one misses a few huge scores, the other is too small for skewed ones."""
        white = self.white @ sums[:, : self.r]
        return np.einsum("jkrn,jkrn->jnk", white, white).min(axis=0)

    def within_regimes(self, s: np.ndarray, sums: np.ndarray) -> np.ndarray:
        """The scores after one Newton step on each side of their peak, so that a break does not look like noise."""
        peaks, total = self.path(sums).argmax(axis=1), s.sum(axis=0)
        steps = apply(self.inverse_shares[:, peaks], sums[peaks, :, np.arange(len(peaks))])
        before, after = (np.tensordot(self.hessian, total + step.T, 1) for step in (steps[0], -steps[1]))
        return s - np.where(np.arange(len(s))[:, None, None] <= self.tested[peaks], before, after)

    def leverage(self, peak: int) -> np.ndarray:
        """(n,) each block's, on its side of that split."""
        side = 1 * (np.arange(len(self.hessian)) > self.tested[peak])
        return np.einsum("nij,nji->n", self.hessian, self.inverse_shares[side, peak])


def _drift(series: np.ndarray, sizes: np.ndarray) -> float:
    """The mean square of the partial sums of matrices that sum to zero, over what it would be in a random order."""
    expected = (series**2).sum() / 6
    return sizes @ (series.cumsum(axis=0) ** 2).sum(axis=(1, 2)) / expected if expected > 1e-20 else 1.0
