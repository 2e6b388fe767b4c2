"""Linear IV as regressions on its instruments, and what follows from them however weak those are."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gelkit._arrays import take
from gelkit._estimation.estimation import Estimation
from gelkit._model.contract import Contract
from gelkit._solvers.linalg import whiten

# From series (k, T), the covariance (k, k) of their sum.
Covariance = Callable[[np.ndarray], np.ndarray]

_BIAS = 0.1  # of two-stage least squares, as a share of its worst case
_ANGLES = np.linspace(0, np.pi, 2000)


def covariance_under(estimation: Estimation, theta: np.ndarray) -> Covariance:
    sample = dataclasses.replace(estimation.sample, center=False)
    tile = sample.on(take(estimation.all_rows(), 0), theta[None])
    return lambda series: tile.covariance_of(sample.smooth(series)[None])[0]


class ReducedForm(NamedTuple):
    """Of the response and then the k endogenous regressors, with the exogenous ones partialled out."""

    endogenous: np.ndarray  # (k,) their positions
    instruments: np.ndarray  # (T, K) the excluded ones, made orthonormal
    slopes: np.ndarray  # (K, 1 + k)
    errors: np.ndarray  # (T, 1 + k)

    @classmethod
    def of(cls, model: Contract) -> "ReducedForm | None":
        """None unless the model is linear IV on known data, with an endogenous regressor."""
        if model.regression is None or model.regression.z is None or model.traced:
            return None
        columns, basis = np.column_stack([model.regression.y, model.regression.x]), _orthonormal(model.regression.z)
        explained = basis.T @ columns
        errors = columns - basis @ explained
        is_kept = np.einsum("tj,tj->j", errors, errors) > 1e-16 * np.einsum("tj,tj->j", columns, columns)
        is_kept[0] = True
        if not is_kept[1:].any():
            return None
        rotation = np.linalg.qr(explained[:, ~is_kept], "complete")[0][:, (~is_kept).sum() :]
        return cls(
            np.flatnonzero(is_kept[1:]), basis @ rotation, rotation.T @ explained[:, is_kept], errors[:, is_kept]
        )

    def joint(self, covariance: Covariance, is_homoskedastic: bool) -> np.ndarray:
        """(1 + k, K, 1 + k, K) the covariance of the slopes."""
        (rows, excluded), columns = self.instruments.shape, self.errors.shape[1]
        if is_homoskedastic:
            joint = np.kron(covariance(self.errors.T) / rows, np.eye(excluded))
        else:
            joint = covariance((self.errors.T[:, None] * self.instruments.T).reshape(-1, rows))
        return joint.reshape(columns, excluded, columns, excluded)


def _orthonormal(columns: np.ndarray) -> np.ndarray:
    """A basis for them. For a long sample two rounds of Cholesky are as accurate as QR, and several times as quick."""
    if not (white := whiten(columns.T @ columns)).regular:
        return np.linalg.qr(columns)[0]
    columns = columns @ white.factor.T
    return columns @ whiten(columns.T @ columns).factor.T


class AndersonRubin(NamedTuple):
    """Wald's test that the excluded instruments do not explain y - x'beta (Chernozhukov and Hansen, 2008)."""

    slopes: np.ndarray  # (K, 1 + k)
    joint: np.ndarray  # (1 + k, K, 1 + k, K)

    def at(self, betas: np.ndarray) -> np.ndarray:
        """(N,) for (N, k)."""
        b = np.column_stack([np.ones(len(betas)), -betas])
        variance = whiten(np.einsum("ni,iajb,nj->nab", b, self.joint, b, optimize=True))
        return np.where(variance.regular, variance.norm2(b @ self.slopes.T), np.nan)

    def limits(self, critical: float) -> np.ndarray:
        """For one regressor, the betas at which the test is on the edge: there critical V - pi pi' is singular."""
        from scipy.linalg import eigvals

        scale = np.einsum("iaia->i", self.joint) ** 0.5
        terms = critical * self.joint - np.einsum("ai,bj->iajb", self.slopes, self.slopes)
        (yy, yx), (xy, xx) = terms.transpose(0, 2, 1, 3) / np.outer(scale, scale)[..., None, None]
        one, zero = np.eye(len(yy)), np.zeros(yy.shape)
        roots = eigvals(np.block([[zero, one], [-yy, yx + xy]]), np.block([[one, zero], [zero, xx]]))
        return np.sort(roots[np.isfinite(roots) & (roots.imag == 0)].real) * scale[0] / scale[1]


def effective_f_critical(joint: np.ndarray) -> float:
    """At 5%, for two-stage least squares (Montiel Olea and Pflueger, 2013, Theorem 1 and Patnaik's approximation)."""
    from scipy import special

    # In these coordinates the errors' total variances are one and their covariance zero, so that a beta is an angle.
    white = whiten(np.einsum("iaja->ij", joint)[::-1, ::-1]).factor
    (w2, _), (w12, _) = np.einsum("ki,iajb,lj->klab", white, joint[::-1, :, ::-1], white)
    mixed, own = np.cos(_ANGLES)[:, None, None] * (w12 + w12.T) / 2, np.sin(_ANGLES)[:, None, None] * w2
    stride = 1 if len(w2) < 20 else 20  # many instruments make the bias nearly flat in the angle
    values = np.linalg.eigvalsh((mixed + own)[::stride])
    worst = np.abs(values.sum(axis=1, keepdims=True) - 2 * values[:, [0, -1]]).max()
    x, spectrum = min(worst, 1.0) / _BIAS, np.linalg.eigvalsh(w2)
    df = (1 + 2 * x) / (spectrum @ spectrum + 2 * x * spectrum[-1])
    return special.chndtrix(0.95, df, max(x, 1e-9) * df) / df
