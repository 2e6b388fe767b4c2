"""How well the moments pin the parameters down: a test of the Jacobian's rank, and the first stage of linear IV."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gelkit._arrays import take
from gelkit._estimation.full_sample import FullSample
from gelkit._model.contract import Regression
from gelkit._solvers.linalg import whiten
from gelkit._sums.omega import Robust

# From series (k, T), the covariance (k, k) of their sum.
Covariance = Callable[[np.ndarray], np.ndarray]


class FirstStage(NamedTuple):
    """With the exogenous regressors partialled out, and the small-sample factors of Stata's ivreg2."""

    endogenous: np.ndarray  # (k,) their positions
    excluded: np.int64  # the number of such instruments
    partial_r2: np.ndarray  # (k,)
    shea_r2: np.ndarray
    f: np.ndarray
    cragg_donald: np.float64
    kleibergen_paap_f: np.float64
    kleibergen_paap_lm: np.float64
    effective_f: np.float64  # NaN with several endogenous regressors


class Rank(NamedTuple):
    statistic: np.float64  # NaN if the Jacobian has no sampling error
    df: np.int64
    direction: np.ndarray  # (p,) the least identified, in each parameter's own error were the others known
    condition_number: np.float64
    first_stage: FirstStage | None


def assess(full: FullSample) -> Rank:
    sample, model = dataclasses.replace(full.sample, center=False), full.problem.model
    tile = sample.on(take(full.estimation.all_rows(), 0), full.theta[None])

    def covariance(series: np.ndarray) -> np.ndarray:
        return tile.covariance_of(sample.smooth(series)[None])[0]

    free = full.estimation.lower < full.estimation.upper
    information = full.estimate.parts.information[np.ix_(free, free)]
    scale = np.diag(information) ** -0.5
    values, vectors = np.linalg.eigh(scale[:, None] * information * scale)
    direction, df = np.zeros(len(free)), np.int64(sample.moments.q - free.sum() + 1)
    direction[free] = vectors[:, 0]
    found = Rank(np.float64(np.nan), df, direction, np.sqrt(values[-1] / max(values[0], 1e-300)), None)
    if model.regression is not None and free.all() and (stage := _first_stage(full, model.regression, covariance)):
        return found._replace(statistic=stage.kleibergen_paap_lm, first_stage=stage)
    if not model.labels.has_rows or model.simulated_rows < np.inf:
        return found
    statistic, direction[free] = _least_direction(scale[:, None, None] * sample.at(full.theta)[1][free], covariance)
    return found._replace(statistic=statistic)


def _least_direction(slopes: np.ndarray, covariance: Covariance) -> tuple[np.float64, np.ndarray]:
    """The least score statistic for E G_t a = 0 over the directions a (Cragg and Donald, 1997; Wright, 2003)."""
    p, q, _ = slopes.shape
    jacobian, joint = slopes.sum(axis=-1), covariance(slopes.reshape(p * q, -1)).reshape(p, q, p, q)
    weight = whiten(np.einsum("jajb->ab", joint)).inverse
    spread, tried = np.einsum("jakb,ab->jk", joint, weight), []
    for _ in range(20):  # each round solves the first-order conditions, given the last one's variance
        white = whiten(jacobian @ weight @ jacobian.T).factor
        direction = np.linalg.eigh(white @ spread @ white.T)[1][:, -1] @ white
        weight = whiten(np.einsum("j,jakb,k->ab", direction, joint, direction, optimize=True)).inverse
        weighted = weight @ (direction @ jacobian)
        tried.append((direction @ jacobian @ weighted, direction / np.linalg.norm(direction)))
        spread = np.einsum("a,jakb,b->jk", weighted, joint, weighted, optimize=True)
    return min(tried, key=lambda one: one[0])


def _orthonormal(columns: np.ndarray) -> np.ndarray:
    """A basis for them. For a long sample two rounds of Cholesky are as accurate as QR, and several times as quick."""
    if not (white := whiten(columns.T @ columns)).regular:
        return np.linalg.qr(columns)[0]
    columns = columns @ white.factor.T
    return columns @ whiten(columns.T @ columns).factor.T


def _first_stage(full: FullSample, regression: Regression, covariance: Covariance) -> FirstStage | None:
    if regression.z is None:
        return None
    x, basis = regression.x, _orthonormal(regression.z)
    (n, q), explained = basis.shape, basis.T @ x
    errors = x - basis @ explained
    is_endogenous = np.einsum("tj,tj->j", errors, errors) > 1e-16 * np.einsum("tj,tj->j", x, x)
    if not is_endogenous.any():
        return None
    rotation = np.linalg.qr(explained[:, ~is_endogenous], "complete")[0][:, (~is_endogenous).sum() :]
    instruments, slopes, errors = basis @ rotation, rotation.T @ explained[:, is_endogenous], errors[:, is_endogenous]
    (excluded, k), sample = slopes.shape, full.sample
    absorption = full.problem.model.absorption
    spare = n - q - (0 if absorption is None else absorption.count)
    if sample.clusters is not None:
        clusters = sample.clusters.max() + 1
        factor = (n - q) / (n - 1) * (clusters - 1) / clusters
    elif absorption is not None and sample.covariance == Robust():  # which has allowed for the effects already
        factor = spare / (n - absorption.count)
    else:
        factor = spare / n

    def variance(columns: np.ndarray, error: np.ndarray) -> np.ndarray:
        is_plain = sample.is_homoskedastic
        return np.eye(columns.shape[1]) * (error @ error / n) if is_plain else covariance(columns.T * error)

    fitted = slopes.T @ slopes
    total = fitted + errors.T @ errors
    # Kleibergen and Paap's (2006) test is in the direction of the least canonical correlation.
    white = whiten(total).factor
    left, correlations, right = np.linalg.svd(slopes @ white.T)
    weakest, unused = right[-1] @ white, left[:, k - 1 :]
    moments, error = unused.T @ slopes @ weakest, errors @ weakest
    wald, lm = (
        whiten(variance(instruments @ unused, e)).norm2(moments)
        for e in (error, error + instruments @ slopes @ weakest)
    )
    own = [variance(instruments, errors[:, j]) for j in range(k)]
    return FirstStage(
        endogenous=np.flatnonzero(is_endogenous),
        excluded=np.int64(excluded),
        partial_r2=np.diag(fitted) / np.diag(total),
        shea_r2=np.diag(whiten(total).inverse) / np.diag(whiten(fitted).inverse),
        f=np.array([whiten(own[j]).norm2(slopes[:, j]) for j in range(k)]) * factor / excluded,
        cragg_donald=correlations[-1] ** 2 / (1 - correlations[-1] ** 2) * spare / excluded,
        kleibergen_paap_f=wald * factor / excluded,
        kleibergen_paap_lm=lm,
        effective_f=fitted[0, 0] / np.trace(own[0]) * factor if k == 1 else np.float64(np.nan),
    )
