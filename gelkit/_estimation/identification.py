"""How well the moments pin the parameters down: a test of the Jacobian's rank, and the first stage of linear IV."""

from typing import NamedTuple

import numpy as np

from gelkit._estimation.full_sample import FullSample
from gelkit._estimation.reduced_form import Covariance, ReducedForm, covariance_under, effective_f_critical
from gelkit._solvers.linalg import whiten
from gelkit._sums.omega import Robust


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
    effective_f_critical: float = np.nan
    df: np.ndarray | None = None  # (k,) of each F; if None, `excluded`


class Rank(NamedTuple):
    statistic: np.float64  # NaN if the Jacobian has no sampling error
    df: np.int64
    direction: np.ndarray  # (p,) the least identified, in each parameter's own error were the others known
    condition_number: np.float64
    first_stage: FirstStage | None


def assess(full: FullSample) -> Rank:
    sample, model, covariance = full.sample, full.problem.model, covariance_under(full.estimation, full.theta)
    free = full.estimation.lower < full.estimation.upper
    information = full.estimate.parts.information[np.ix_(free, free)]
    scale = np.diag(information) ** -0.5
    values, vectors = np.linalg.eigh(scale[:, None] * information * scale)
    direction, df = np.zeros(len(free)), np.int64(sample.moments.q - free.sum() + 1)
    direction[free] = vectors[:, 0]
    found = Rank(np.float64(np.nan), df, direction, np.sqrt(values[-1] / max(values[0], 1e-300)), None)
    if free.all() and (form := ReducedForm.of(model)) is not None:
        stage, rank_df = _first_stage(full, form, covariance)
        return found._replace(statistic=stage.kleibergen_paap_lm, df=np.int64(rank_df), first_stage=stage)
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


def _first_stage(full: FullSample, form: ReducedForm, covariance: Covariance) -> tuple[FirstStage, int]:
    """With the df of Kleibergen and Paap's LM."""
    instruments, slopes, errors = form.instruments, form.slopes[:, 1:], form.errors[:, 1:]
    (excluded, k), sample = slopes.shape, full.sample
    n, q = sample.moments.rows, sample.moments.q
    absorption = full.problem.model.absorption
    spare = n - q - (0 if absorption is None else absorption.count)
    if sample.clusters is not None:
        clusters = sample.clusters.max() + 1
        factor = (n - q) / (n - 1) * (clusters - 1) / clusters
    elif absorption is not None and sample.covariance == Robust():  # which has allowed for the effects already
        factor = spare / (n - absorption.count)
    else:
        factor = spare / n

    def wald(columns: np.ndarray, error: np.ndarray, moments: np.ndarray) -> tuple[np.float64, int]:
        """With its df. A regressor of one regime has no error in the others, whose instruments then do not count."""
        rows, count = np.abs(error) > 1e-8 * np.abs(error).max(), n
        values, vectors = np.linalg.eigh(columns[rows].T @ columns[rows])
        if (is_idle := values < 1e-8).any() and not is_idle.all():
            columns, moments, count = columns @ vectors[:, ~is_idle], moments @ vectors[:, ~is_idle], rows.sum()
        plain = np.eye(len(moments)) * (error @ error / count)
        return whiten(plain if sample.is_homoskedastic else covariance(columns.T * error)).norm2(moments), len(moments)

    fitted = slopes.T @ slopes
    total = fitted + errors.T @ errors
    # Kleibergen and Paap's (2006) test is in the direction of the least canonical correlation.
    white = whiten(total).factor
    left, correlations, right = np.linalg.svd(slopes @ white.T)
    weakest, unused = right[-1] @ white, left[:, k - 1 :]
    moments, error = unused.T @ slopes @ weakest, errors @ weakest
    joint, df = wald(instruments @ unused, error, moments)
    lm = wald(instruments @ unused, error + instruments @ slopes @ weakest, moments)[0]
    own, own_df = map(np.array, zip(*(wald(instruments, errors[:, j], slopes[:, j]) for j in range(k)), strict=True))
    stage = FirstStage(
        endogenous=form.endogenous,
        excluded=np.int64(excluded),
        partial_r2=np.diag(fitted) / np.diag(total),
        shea_r2=np.diag(whiten(total).inverse) / np.diag(whiten(fitted).inverse),
        f=own * factor / own_df,
        cragg_donald=correlations[-1] ** 2 / (1 - correlations[-1] ** 2) * spare / excluded,
        kleibergen_paap_f=joint * factor / own_df[np.abs(right[-1]).argmax()],
        kleibergen_paap_lm=lm,
        effective_f=np.float64(np.nan),
        df=own_df,
    )
    if k > 1:
        return stage, df
    variance = form.joint(covariance, sample.is_homoskedastic)
    effective = stage.f[0] if sample.is_homoskedastic else fitted[0, 0] / np.trace(variance[1, :, 1]) * factor
    return stage._replace(effective_f=effective, effective_f_critical=effective_f_critical(variance)), df
