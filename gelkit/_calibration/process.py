"""The partial sums of the scores, and what they say of one more break at each date.

With the parameters re-estimated, the sum up to split k is D = U_k - P U_n. U sums the noise, and P is the share of the
Hessian before the split. So if B and C are the noise's variances before and after it, that of D is
(I - P) B (I - P)' + P C P'. In a stationary sample P is k / n, and D' V^-1 D is Andrews's (1993) LM.
"""

import dataclasses
import functools
import itertools
from typing import NamedTuple

import numpy as np

from gelkit._calibration.matrices import at_least, power, symmetric

_OWN_SQUARES = 0.7  # their weight in V. The level holds for any, since draws have the same V; it bears on power.
MOST_LEVERAGE = 0.8  # a row with more fits itself, and tells nothing of its own noise


def times(hessian: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """(N, d, n) each block's H (N or 1, d, p, n) times the steps (N, p)."""
    if len(hessian) > 1:
        return (steps[:, None, None] @ hessian)[:, :, 0]
    return (steps @ hessian[0]).swapaxes(0, 1)


def _running(x: np.ndarray, places: np.ndarray) -> np.ndarray:
    """(N, K, ...) the sums of x (N, ..., n) over the blocks before each place."""
    cuts = np.unique(np.append(places, 0))
    cuts = cuts[cuts < x.shape[-1]]
    sums = np.add.reduceat(x, cuts, axis=-1).cumsum(axis=-1)
    sums = np.concatenate([np.zeros_like(sums[..., :1]), sums], axis=-1)
    return np.moveaxis(sums[..., np.searchsorted(cuts, places)], -1, 1)


def _inverse(matrix: np.ndarray) -> np.ndarray:
    """A dummy that is zero throughout a regime leaves its Hessian singular."""
    return np.linalg.pinv(matrix, rtol=1e-10)


def hessian_noise(hessian: np.ndarray) -> float:
    """The standard error of the sum of H (p, p, n), as far as its rows' negative eigenvalues show it.

    It is zero for least squares, whose H are the very information that the rows hold.
    """
    trace = np.trace(hessian)
    is_a_square = (trace >= 0) & np.isclose(np.einsum("ijn,ijn->n", hessian, hessian), trace**2, 1e-12, 0)
    negative = np.minimum(np.linalg.eigvalsh(symmetric(hessian[..., ~is_a_square].T)), 0)
    return float(np.sqrt((negative**2).sum() / len(hessian)))


class Break(NamedTuple):
    place: np.ndarray  # (N,) among the splits
    change: np.ndarray  # (N, r) before less after


@dataclasses.dataclass(frozen=True)
class Process:
    """For K splits, each within one of the null's regimes. Scores are (N, p, n), and share one H or have their own."""

    hessian: np.ndarray  # (N or 1, p, p, n)
    edges: np.ndarray  # the blocks before each regime, and then n
    splits: np.ndarray  # (K,) the blocks before each
    inverses: np.ndarray  # (N or 1, regimes, p, p) of each regime's H
    before: np.ndarray  # (N or 1, K, p, p) the H of its regime before each split
    information: np.ndarray  # (N or 1, K, r, r) on the change: the derivative of D in it

    @classmethod
    def of(cls, hessian: np.ndarray, r: int, edges: np.ndarray, splits: np.ndarray, noise: float) -> "Process":
        regime = np.searchsorted(edges, splits) - 1
        running = _running(hessian, np.concatenate([edges, splits]))
        at_edges, at_splits = np.split(running, [len(edges)], axis=1)
        inverses, before = _inverse(np.diff(at_edges, axis=1)), at_splits - at_edges[:, regime]
        share = before @ inverses[:, regime]
        information = symmetric(before[..., :r, :r] - share[..., :r, :] @ before[..., :r])
        if noise > 1e-8:  # information is believed down to two of its standard errors, or half of an even share
            left, right = splits - edges[regime], edges[regime + 1] - splits
            even = left * right / (left + right) / edges[-1]
            information = at_least(information, np.minimum(2 * noise * even**0.5, even / 2))
        return cls(hessian, edges, splits, inverses, before, information)

    @property
    def r(self) -> int:
        return self.information.shape[-1]

    @property
    def regime(self) -> np.ndarray:
        """(K,) of each split."""
        return np.searchsorted(self.edges, self.splits) - 1

    @functools.cached_property
    def leverage(self) -> np.ndarray:
        """(n,) each block's within its regime, for one H."""
        return np.einsum("nij,jin->n", self.inverses[0].repeat(np.diff(self.edges), axis=0), self.hessian[0])

    def centre(self, s: np.ndarray) -> np.ndarray:
        """The scores after each regime's parameters are estimated again, when they sum to zero there."""
        parts = []
        for j, rows in enumerate(itertools.starmap(slice, itertools.pairwise(self.edges))):
            steps = (self.inverses[:, j] @ s[..., rows].sum(axis=-1, keepdims=True))[..., 0]
            parts.append(s[..., rows] - times(self.hessian[..., rows], steps))
        return np.concatenate(parts, axis=-1)

    def sums(self, centred: np.ndarray) -> np.ndarray:
        """(N, K, r) D, equation (M29)."""
        return _running(centred[:, : self.r], self.splits)

    def changes(self, sums: np.ndarray) -> np.ndarray:
        """(N, K, r) the estimate of the change at each split. A direction with no information there gets none."""
        return each(np.linalg.inv(self.information + 1e-11 * np.eye(self.r)), sums)

    def gains(self, sums: np.ndarray) -> np.ndarray:
        """(N, K) equation (M33): what a break at each split takes off the criterion, such as a sum of squares."""
        return np.vecdot(sums, self.changes(sums))

    def best_break(self, sums: np.ndarray) -> Break:
        changes = self.changes(sums)
        place = np.vecdot(sums, changes).argmax(axis=1)
        return Break(place, changes[np.arange(len(sums)), place])

    def effect(self, found: Break, count: int) -> np.ndarray:
        """(N, count, n) what that break adds to the first `count` of the centred scores."""
        t, regime, hessian = np.arange(self.edges[-1]), self.regime[found.place], self.hessian[:, :count]
        own = np.arange(len(regime)) % len(self.hessian)
        # Estimation absorbs part of the break, and spreads that over the whole regime.
        absorbed = self.inverses[own, regime] @ self.before[own, found.place, :, : self.r] @ found.change[..., None]
        is_before = t < self.splits[found.place, None, None]
        effect = times(hessian[:, :, : self.r], found.change) * is_before - times(hessian, absorbed[..., 0])
        if len(self.edges) > 2:
            effect *= (t >= self.edges[regime, None, None]) & (t < self.edges[regime + 1, None, None])
        return effect

    def responses(self, blocks: int) -> np.ndarray:
        """(K, r, r) the derivative of D in a change after so many blocks, for one H and one regime."""
        r, before, earlier = self.r, self.before[0], self.hessian[0, ..., :blocks].sum(axis=-1)
        both = np.where((self.splits < blocks)[:, None, None], before[:, :r, :r], earlier[:r, :r])
        return both - before[:, :r] @ (self.inverses[0, 0] @ earlier[:, :r])

    def less(self, s: np.ndarray, found: Break) -> np.ndarray:
        """The first d centred scores (N, d, n) within the regimes of that break.

        Its effect is a shift in their mean, and a part that varies with H. Where H is much noisier than the scores, as
        for GARCH, a change that is only chance would add that noise to them. So that part goes only as far as it fits.
        """
        effect = self.effect(found, s.shape[1])
        t, regime, split = np.arange(self.edges[-1]), self.regime[found.place, None], self.splits[found.place, None]
        before, after = (t >= self.edges[regime]) & (t < split), (t >= split) & (t < self.edges[regime + 1])
        step = before / before.sum(axis=1, keepdims=True) - after / after.sum(axis=1, keepdims=True)
        shift = s @ before[..., None] * step[:, None]
        s, varying = s - shift, effect - shift
        fitted = np.vecdot(s, varying).sum(axis=1) / (np.vecdot(varying, varying).sum(axis=1) + 1e-300)
        return s - np.clip(fitted, 0, 1)[:, None, None] * varying

    def variances(self, noise: np.ndarray) -> np.ndarray:
        """(N or 1, K, r, r) V, from equation (M30), for rows of noise (N or 1, p, n) that are uncorrelated.

        The rows' own squares allow for any heteroskedasticity, but are erratic on a short side. So they are averaged
        with the variance that the information implies, at each regime's level of noise.
        """
        r, regime = self.r, self.regime
        running = _running(noise[:, :, None] * noise[:, None], np.concatenate([self.edges, self.splits]))
        at_edges, at_splits = np.split(running, [len(self.edges)], axis=1)
        share = (self.before @ self.inverses[:, regime])[..., :r, :]
        rest = np.eye(r, noise.shape[1]) - share
        own = (
            rest @ (at_splits - at_edges[:, regime]) @ rest.mT
            + share @ (at_edges[:, regime + 1] - at_splits) @ share.mT
        )

        totals = np.diff(_running(np.trace(self.hessian[:, :r, :r], 0, 1, 2), self.edges), axis=1) / r
        levels = np.diff(at_edges, axis=1)[..., :r, :r] / np.abs(totals[..., None, None]).clip(1e-12)
        scale = power(levels, 0.5)[:, regime]
        return _OWN_SQUARES * own + (1 - _OWN_SQUARES) * scale @ self.information @ scale


def each(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Matrices (N or 1, K, r, r) times vectors (N, K, r)."""
    if len(matrices) > 1:
        return (matrices @ vectors[..., None])[..., 0]
    return (vectors.swapaxes(0, 1) @ matrices[0].mT).swapaxes(0, 1)
