"""A linear model with lags of its response. A change in it moves those regressors too, and they hide part of it."""

from typing import NamedTuple

import numpy as np

from gelkit._calibration.matrices import symmetric
from gelkit._calibration.process import Process, hessian_noise
from gelkit._calibration.source import Samples, Source
from gelkit._solvers.linalg import whiten

_EXACT = 1e-7  # of a column's spread
_MOST_SPLITS = 15  # the mean over the splits needs no more


class Recursion(NamedTuple):
    """Some of the regressors and instruments w obey w_(t+1) = slopes w_t + response e_t + constant, with no noise."""

    columns: np.ndarray  # (p + q, T) the regressors, and then the instruments
    p: int
    rebuilt: np.ndarray  # (m,) the places of those that do
    slopes: np.ndarray  # (m, p + q)
    response: np.ndarray  # (m,)
    constant: np.ndarray  # (m,)

    @classmethod
    def find(cls, x: np.ndarray, z: np.ndarray, errors: np.ndarray) -> "Recursion | None":
        """None unless an error is part of the next row's regressors."""
        columns = np.vstack([x, z])
        if len(errors) < 2 * len(columns) or not errors.any():
            return None
        lagged = np.vstack([columns, errors, np.ones(len(errors))])[:, :-1]
        sizes = np.linalg.norm(lagged, axis=1).clip(1e-300)
        # A column that is both a regressor and an instrument shares its weight with its twin.
        weights = columns[:, 1:] @ np.linalg.pinv(lagged / sizes[:, None], rtol=1e-11) / sizes
        spread = columns.std(axis=1)
        is_exact = (columns[:, 1:] - weights @ lagged).std(axis=1) < _EXACT * spread
        if not (is_exact & (np.abs(weights[:, -2]) * errors.std() > 1e3 * _EXACT * spread)).any():
            return None
        own = weights[is_exact]
        return cls(columns, len(x), np.flatnonzero(is_exact), own[:, :-2], own[:, -2], own[:, -1])

    def explodes(self, k: int, change: float) -> bool:
        """With this change in parameter k, and faster than without."""
        changed = self.slopes + change * np.outer(self.response, np.eye(len(self.columns))[k])
        before, after = (np.abs(np.linalg.eigvals(one[:, self.rebuilt])).max() for one in (self.slopes, changed))
        return bool(after > max(before, 1) + 1e-6)

    def run(
        self, source: Source, innovations: np.ndarray, changes: np.ndarray, split: int
    ) -> tuple[Samples, np.ndarray]:
        """Draws whose parameters move by `changes` (N, p) after `split` rows; and what one fit would make of those."""
        scores, sample, (x, z) = source.scores, source.sample, np.split(self.columns, [self.p])
        noise = source.dependence.recolour(innovations)
        columns, errors = self._paths(noise[:, 0], changes, split)
        assert scores.instruments is not None
        instruments = scores.instruments @ np.linalg.pinv(z) @ columns[:, self.p :]
        seen = np.linalg.pinv(instruments @ columns[:, : self.p].mT) @ instruments @ (errors - noise).mT
        # What that fit misses of the change counts as noise, as it does in the verdict.
        innovations = innovations + source.dependence.innovations(errors - noise - seen.mT @ columns[:, : self.p])

        # Into the coordinates of the source's scores.
        regressors = np.linalg.pinv(x @ scores.instruments.T) @ columns[:, : self.p]
        white = whiten(symmetric(instruments @ regressors.mT)).factor
        instruments, regressors = white @ instruments, white @ regressors
        hessian = instruments[:, :, None] * regressors[:, None]
        tested = sample.process.splits[sample.tested]
        tested = tested[:: -(-len(tested) // _MOST_SPLITS)]
        splits = np.union1d(tested, sample.process.splits[:: -(-len(sample.tested) // _MOST_SPLITS)])
        process = Process.of(hessian, scores.r, scores.edges, splits, hessian_noise(scores.hessian))
        drawn = Samples.of(
            instruments * errors, process, np.isin(splits, tested), instruments * innovations, instruments
        )
        return drawn, seen[..., 0]

    def _paths(self, noise: np.ndarray, changes: np.ndarray, split: int) -> tuple[np.ndarray, np.ndarray]:
        """The columns (N, p + q, T), and the errors (N, 1, T) at the old parameters."""
        columns, errors = np.repeat(self.columns.T[..., None], len(noise), axis=-1), noise.T.copy()
        for t, now in enumerate(columns):
            if t >= split:
                errors[t] += (changes.T * now[: self.p]).sum(axis=0)
            if t + 1 < len(columns):
                shock = np.outer(self.response, errors[t]) + self.constant[:, None]
                columns[t + 1, self.rebuilt] = self.slopes @ now + shock
        return columns.T, errors.T[:, None]
