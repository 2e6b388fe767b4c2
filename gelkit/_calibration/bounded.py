"""Scores that no few rows dominate: Huber's (1964) weights on their size, and Mallows's on their leverage.

Sizes are measured against the covariance of the bounded scores, so that wild rows cannot hide each other.
"""

from typing import NamedTuple

import numpy as np

from gelkit._calibration.matrices import at_least, power, symmetric
from gelkit._calibration.scores import Scores, errors_of
from gelkit._solvers.linalg import whiten

_BOUND = 1.75  # times the size that a tenth of the rows exceed: for a normal mean, 2.9 standard deviations
_WILD = 5.0  # the same, for a row to be named
_DOMINANT = 1 / 3  # of the scores' variance in some direction
_STEPS = 8


class Wild(NamedTuple):
    rows: np.ndarray  # the largest first
    share: float  # of the scores' variance, in the direction where it is highest


class _Weights(NamedTuple):
    of_leverage: np.ndarray  # (n,)
    s: np.ndarray  # (p, n) at the estimate that the bounded scores give
    sizes: np.ndarray  # (n,) of those times the first weights, over the size that a tenth exceed

    @property
    def bounded(self) -> np.ndarray:
        return self.s * self.of_leverage * _huber(self.sizes, _BOUND)


def _huber(sizes: np.ndarray, bound: float) -> np.ndarray:
    return bound / np.maximum(sizes, bound)


def _relative(sizes: np.ndarray) -> np.ndarray:
    """Rows of zeros, as a censored or an absent series has, say nothing of the others' size."""
    return sizes / np.quantile(sizes[sizes > 0], 0.9) if sizes.any() else sizes


def _sizes(s: np.ndarray, bounded: np.ndarray) -> np.ndarray:
    return _relative(np.linalg.norm(power(bounded @ bounded.T, -0.5) @ s, axis=0))


def _weights(scores: Scores) -> _Weights:
    hessian, of_leverage = scores.hessian, np.ones(scores.count)
    for _ in range(_STEPS):
        leverage = np.tensordot(np.linalg.pinv(hessian @ of_leverage, rtol=1e-10).T, hessian, 2)
        of_leverage = _huber(_relative(np.abs(leverage)), _BOUND**2)
    found = _Weights(of_leverage, scores.s, np.zeros(scores.count))
    for _ in range(_STEPS):
        found = found._replace(sizes=_sizes(found.s * of_leverage, found.bounded))
        weighted = hessian @ (of_leverage * _huber(found.sizes, _BOUND))
        step = np.linalg.pinv(weighted, rtol=1e-10) @ found.bounded.sum(axis=1)
        found = found._replace(s=found.s - step @ hessian)
    return found._replace(sizes=_sizes(found.s * of_leverage, found.bounded))


def bounded(scores: Scores) -> Scores:
    """In coordinates where their H sum to the identity again."""
    weights = _weights(scores)
    hessian = scores.hessian * weights.of_leverage
    white = whiten(at_least(symmetric(hessian.sum(axis=-1)), np.array(1e-8))).factor
    found = scores._replace(s=white @ weights.bounded, hessian=white @ np.tensordot(white, hessian, 1))
    if scores.instruments is None:
        return found
    instruments = white @ scores.instruments * weights.of_leverage**0.5
    return found._replace(instruments=instruments, errors=errors_of(found.s, instruments)[0])


def wild_blocks(scores: Scores) -> Wild:
    """Those that are far out, if together they dominate the scores."""
    weights = _weights(scores)
    sizes = _sizes(weights.s, weights.bounded)
    far = np.argsort(-sizes)[: (sizes > _WILD).sum()]
    white = power(weights.s @ weights.s.T, -0.5) @ weights.s[:, far]
    share = np.linalg.eigvalsh(white @ white.T)[-1]
    return Wild(far if share > _DOMINANT else far[:0], share)
