"""What the rows say at the full-sample estimate."""

import numpy as np

from gelkit._arrays import Array
from gelkit._estimation.full_sample import FullSample
from gelkit._estimators.estimator import whiten_moments
from gelkit._estimators.gel import GEL
from gelkit._nulls import chisquare

_LAGS = 4


def implied_probabilities(full: FullSample) -> Array:
    """Weights on the rows that set the moments to zero. GMM gets those of Back and Brown (1993), which are CUE's."""
    g, parts, estimator = full.rows, full.estimate.parts, full.estimation.estimator
    if isinstance(estimator, GEL):
        tilt = estimator.rho.slopes(parts.lam @ g)[0]
    else:
        tilt = 1 - whiten_moments(g @ g.T, g.shape[1] * parts.jacobian, parts.theta).solve(g.sum(axis=1)) @ g
    return tilt / tilt.sum()


def serial_correlation(g: np.ndarray) -> tuple[int, float]:
    """The most autocorrelated of the moments (q, T), and a Bonferroni p-value that allows for heteroskedasticity."""
    g = g - g.mean(axis=1, keepdims=True)
    products = [g[:, lag:] * g[:, :-lag] for lag in range(1, min(_LAGS, g.shape[1] // 4 + 1) + 1)]
    squared_t = np.array([x.sum(axis=1) ** 2 / np.maximum((x**2).sum(axis=1), 1e-300) for x in products])
    first, joint = squared_t[0], squared_t.sum(axis=0)
    pvalues = np.minimum(chisquare.sf(first, 1), chisquare.sf(joint, len(products)))
    return int(pvalues.argmin()), float(min(2 * len(g) * pvalues.min(), 1.0))
