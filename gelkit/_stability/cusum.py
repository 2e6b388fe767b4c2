"""Cumulative sums of residuals or scores: for CUSUM tests, and for monitoring."""

from typing import NamedTuple

import numpy as np

from gelkit._arrays import Array, is_traced, join, namespace, nan_unless, prefix_sums
from gelkit._estimation.full_sample import FullSample
from gelkit._estimation.least_squares import least_squares, outer_products
from gelkit._model.contract import Regression
from gelkit._solvers.linalg import basis_of, diagonal, whiten
from gelkit._stability.score_tests import score_loading, scores_of


class Sums(NamedTuple):
    """Each has unit variance at the end of the sample."""

    bridge: Array  # (T, d) of residuals or scores at the full-sample estimate
    motion: Array  # (T, d) of those that earlier rows could not predict; NaN until there are enough
    elapsed: Array  # (T,) the share of those so far


def has_constant(regression: Regression) -> Array:
    basis = basis_of(regression.x)
    return (basis.sum(axis=1) ** 2).sum() > len(regression.y) * (1 - 1e-9)


def of_residuals(regression: Regression) -> Sums:
    """Ploberger and Kraemer (1992), and Brown, Durbin and Evans (1975)."""
    fit = least_squares(regression.y, regression.x)
    xp, basis, residual = namespace(fit), fit.regressors, fit.residual
    p, n = basis.shape
    bridge = xp.cumsum(residual) / xp.sqrt(residual @ residual * n / (n - p))
    before = prefix_sums(outer_products(basis, join([basis, residual[None]])))[:-1]
    whitener = whiten(before[..., :p])
    known = xp.cumsum(whitener.regular & (np.arange(n) >= p) & ((whitener.factor**2).sum((-2, -1)) < 1e14)) > 0
    error = residual - (whitener.solve(before[..., p]) * basis.T).sum(axis=1)
    recursive, count = xp.where(known, error / xp.sqrt(1 + whitener.norm2(basis.T)), 0.0), known.sum()
    variance = (recursive @ recursive - recursive.sum() ** 2 / count) / (count - 1)
    motion = nan_unless(known, xp.cumsum(recursive) / xp.sqrt(variance * count))
    bridge = nan_unless(has_constant(regression), bridge) if is_traced(bridge) else bridge
    return Sums(bridge[:, None], motion[:, None], xp.cumsum(known) / count)


def standardiser(full: FullSample) -> Array:
    """(p, q) turns moments into scores whose sums over the sample are uncorrelated, with unit variance.

    The symmetric root of their correlations keeps each score with its parameter, in any order and units.
    """
    scores = scores_of(full)
    xp, half = namespace(scores), scores.left @ scores.right.T
    scale = diagonal(2 * half) ** -0.5
    values, vectors = xp.linalg.eigh(scale[:, None] * (half + half.T) * scale)
    return (vectors / xp.sqrt(values)) @ vectors.T * scale @ score_loading(full)


def of_scores(full: FullSample) -> Sums:
    """Zeileis and Hornik (2007). The recursive form compares each row's scores with the mean of those before."""
    scores = nan_unless(full.ok, standardiser(full) @ full.rows).T
    xp, n = namespace(scores), len(scores)
    sums, t = xp.cumsum(scores, axis=0), np.arange(1.0, n + 1)[:, None]
    surprises = (scores[1:] - sums[:-1] / t[:-1]) * np.sqrt(t[:-1] / t[1:] * n / (n - 1))
    motion = join([np.full((1, scores.shape[1]), np.nan), xp.cumsum(surprises, axis=0)])
    return Sums(sums - t / n * sums[-1], motion, np.arange(n) / (n - 1))
