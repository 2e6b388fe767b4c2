"""What the rows say at the full-sample estimate."""

from typing import Any

import numpy as np

from gelkit._arrays import Array
from gelkit._estimation.full_sample import FullSample
from gelkit._estimators.estimator import whiten_moments
from gelkit._estimators.gel import GEL
from gelkit._model.moments import at_one_theta, factors
from gelkit._model.panel import rows_before
from gelkit._nulls import chisquare
from gelkit._sums.covariance import cluster_sums

_LAGS = 4


def implied_probabilities(full: FullSample) -> Array:
    """Weights on the rows, or units, that set the moments to zero. GMM gets those of Back and Brown (1993)."""
    g, parts, estimator = full.rows, full.estimate.parts, full.estimation.estimator
    if full.sample.units:
        g = cluster_sums(g, full.own(full.sample.clusters), full.sample.units)
    if isinstance(estimator, GEL):
        tilt = estimator.rho.slopes(parts.lam @ g)[0]
    else:
        tilt = 1 - whiten_moments(g @ g.T, parts.n * parts.jacobian, parts.theta).solve(g.sum(axis=1)) @ g
    return tilt / tilt.sum()


def serial_correlation(g: np.ndarray) -> tuple[int, float]:
    """The most autocorrelated of the moments (q, T), and a Bonferroni p-value that allows for heteroskedasticity."""
    g = g - g.mean(axis=1, keepdims=True)
    squares, lags = g * g, range(1, min(_LAGS, g.shape[1] // 4 + 1) + 1)
    sums, variances = (np.array([np.vecdot(x[:, lag:], x[:, :-lag]) for lag in lags]) for x in (g, squares))
    squared_t = sums**2 / np.maximum(variances, 1e-300)
    first, joint = squared_t[0], squared_t.sum(axis=0)
    pvalues = np.minimum(chisquare.sf(first, 1), chisquare.sf(joint, len(lags)))
    return int(pvalues.argmin()), float(min(2 * len(g) * pvalues.min(), 1.0))


def arellano_bond(full: FullSample, lever: np.ndarray, cov: np.ndarray, order: int) -> float:
    """Their z for correlation of that order in the differenced errors; NaN if no unit has errors so far apart.

    `lever` (p, q) is the estimate's response to the moments' sum.
    """
    dynamics, panel = full.problem.model.dynamics, full.problem.model.panel
    assert dynamics is not None and panel is not None
    errors, before = dynamics.y - dynamics.x @ full.theta, rows_before(dynamics.units, dynamics.times, order)
    lagged, count = np.where(before >= 0, errors[before], 0.0), len(panel.unit_labels)
    products, slopes = np.bincount(dynamics.units, errors * lagged, count), lagged @ dynamics.x
    with_estimate = lever @ (full.raw @ products[panel.units])
    return products.sum() / np.sqrt(products @ products - 2 * slopes @ with_estimate + slopes @ cov @ slopes)


def loglike(full: FullSample) -> Array:
    sample = full.sample
    return full.own(at_one_theta(sample.moments, full.theta, sample.arrays).loglike).sum()


def residuals(full: FullSample) -> tuple[np.ndarray, Any, tuple[str, ...]]:
    """(T, m) in the order of the data; with the rows' labels and the equations' names."""
    model = full.problem.model
    if model.regression is not None:
        values = (model.regression.y - model.regression.x @ full.theta)[None]
    else:
        values = np.atleast_2d(factors(model.moments, full.theta, model.arrays)[0])
        values = values[np.unique(model.moments.equations or [0], return_index=True)[1]]
    values = values.T if model.weights is None else (values / model.weights**0.5).T
    if model.panel is None:
        return values, model.labels.index, model.residuals
    order = np.argsort(model.data_rows, kind="stable")
    index = np.asarray(model.data_rows) if model.frame_index is None else model.frame_index
    return values[order], index[order], model.residuals
