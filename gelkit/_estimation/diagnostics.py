"""What the rows say at the full-sample estimate."""

import numpy as np

from gelkit._arrays import Array
from gelkit._estimation.divergences import Quadratic
from gelkit._estimation.full_sample import FullSample
from gelkit._nulls import chisquare
from gelkit._solvers.linalg import whiten

_LAGS = 4


def implied_probabilities(full: FullSample) -> Array:
    """Weights on the rows that set the moments to zero. GMM gets those of Back and Brown (1993), which are CUE's."""
    g, rho = full.rows, full.problem.spec.rho
    lam = -whiten(g @ g.T).solve(g.sum(axis=1)) if rho is None else full.estimate.parts.lam
    tilt = (rho or Quadratic()).slopes(lam @ g)[0]
    return tilt / tilt.sum()


def serial_correlation(g: np.ndarray) -> tuple[int, float]:
    """The most autocorrelated of the moments (q, T), and a Bonferroni p-value that allows for heteroskedasticity."""
    g = g - g.mean(axis=1, keepdims=True)
    products = [g[:, lag:] * g[:, :-lag] for lag in range(1, min(_LAGS, g.shape[1] // 4 + 1) + 1)]
    squared_t = np.array([x.sum(axis=1) ** 2 / np.maximum((x**2).sum(axis=1), 1e-300) for x in products])
    first, joint = squared_t[0], squared_t.sum(axis=0)
    pvalues = np.minimum(chisquare.sf(first, 1), chisquare.sf(joint, len(products)))
    return int(pvalues.argmin()), float(min(2 * len(g) * pvalues.min(), 1.0))
