"""Persistent regressors that answer to past errors, as a lagged response or a dividend yield does.

Draws that hold them fixed miss the bias that each side of a split has (Stambaugh, 1999). So each draw rebuilds them
from its own errors (Diebold and Chen, 1996).
"""

from typing import NamedTuple

import numpy as np

from gelkit._calibration.matrices import power
from gelkit._nulls import chisquare
from gelkit._solvers.linalg import whiten

_EVIDENT = 0.001  # the p-value of the errors' effect on the next row
_PILOT = 100  # draws that measure the bias of the autoregression


class Feedback(NamedTuple):
    """x_(t+1) = slopes x_t + response e_t + rest_t, for regressors that are centred and whitened."""

    slopes: np.ndarray  # (d, d)
    response: np.ndarray  # (d,)
    rest: np.ndarray  # (d, n) whose first column is x_0
    mean: np.ndarray  # (p, 1) of the regressors
    mixing: np.ndarray  # (p, d) from x to those

    @classmethod
    def find(cls, regressors: np.ndarray, errors: np.ndarray, rng: np.random.Generator) -> "Feedback | None":
        """None unless the errors evidently move the regressors (p, n), with an effect that lasts."""
        count, mean = len(errors), regressors.mean(axis=1, keepdims=True)
        vectors, sizes, x = np.linalg.svd(regressors - mean, full_matrices=False)
        varies = sizes > 1e-7 * np.linalg.norm(regressors)
        x, mixing = x[varies], vectors[:, varies] * sizes[varies]
        if not len(x) or count < 4 * (len(x) + 2) or not errors.any():
            return None
        lagged = np.vstack([x[:, :-1], errors[:-1] / np.linalg.norm(errors), np.ones(count - 1)])
        weights = np.linalg.pinv(lagged)
        residual = x[:, 1:] - x[:, 1:] @ weights @ lagged
        slopes, response = (x[:, 1:] @ weights)[:, :-2], x[:, 1:] @ weights[:, -2]
        influence = residual * weights[:, -2]
        wald = response @ np.linalg.solve(influence @ influence.T + 1e-12 * np.eye(len(x)), response)
        later = np.linalg.matrix_power(slopes, -(-count // 50)) @ response
        if chisquare.sf(wald, len(x)) > _EVIDENT or later @ later < response @ response / 4:
            return None
        response = response / np.linalg.norm(errors)
        rest = np.hstack([x[:, :1], x[:, 1:] - slopes @ x[:, :-1] - np.outer(response, errors[:-1])])
        return cls(slopes, response, rest, mean, mixing)._less_bias(errors, rng)

    def _less_bias(self, errors: np.ndarray, rng: np.random.Generator) -> "Feedback":
        """Least squares understates persistence. It is corrected as far as no root becomes explosive (Kilian, 1998)."""
        x = self._paths(errors * rng.choice([-1.0, 1.0], (_PILOT, len(errors))))
        earlier = x[..., :-1] - x[..., :-1].mean(axis=-1, keepdims=True)
        shortfall = self.slopes - (x[..., 1:] @ earlier.mT @ power(earlier @ earlier.mT, -1)).mean(axis=0)
        candidates = self.slopes + np.linspace(0, 1, 21)[:, None, None] * shortfall
        roots = np.abs(np.linalg.eigvals(candidates)).max(axis=1)
        return self._replace(slopes=candidates[roots <= max(roots[0], 1) + 1e-9][-1])

    def _paths(self, errors: np.ndarray) -> np.ndarray:
        x = np.repeat(self.rest.T[..., None], len(errors), axis=-1)
        x[1:] += self.response[:, None] * errors.T[:-1, None]
        for t in range(1, len(x)):
            x[t] += self.slopes @ x[t - 1]
        return np.ascontiguousarray(x.T)

    def rebuild(self, errors: np.ndarray) -> np.ndarray:
        """(N, p, n) the regressors that these errors (N, n) would give, with products that sum to the identity."""
        regressors = self.mean + self.mixing @ self._paths(errors)
        # A triangular factor keeps the meaning of the first r.
        return whiten(regressors @ regressors.mT).factor @ regressors
