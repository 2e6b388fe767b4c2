"""GEL criteria at a given theta whose null distributions do not depend on identification.

One is the GEL ratio of all q moments. The other is the ratio of Kleibergen's p moments K_t = D' Omega^-1 g_t, where D
is the Jacobian weighted by the implied probabilities (Guay and Lamarche, section 3.3).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gelkit._arrays import Array, shield
from gelkit._estimation.inference import tilting_of, weighted
from gelkit._estimation.sample import Sample
from gelkit._model.moments import with_slopes
from gelkit._solvers import status as code
from gelkit._solvers.implicit import root
from gelkit._solvers.linalg import apply, combine, product, whiten
from gelkit._solvers.multiplier import maximize, supremum
from gelkit._solvers.sums import row_sums


class Ratio(NamedTuple):
    value: Array
    rows: Array  # (q, T) or (p, T): the moments that it is the ratio of
    lam: Array
    status: Array


def ratio(sample: Sample, g: Array) -> Ratio:
    """Differentiable to any order in g."""
    rho, weights = sample.spec.rho, sample.weights
    assert rho is not None
    inner = maximize(rho, jax.lax.stop_gradient(g), weights, np.zeros(len(g)), 1e-10)
    solved = inner.status == code.CONVERGED
    g, start = shield(solved, g), jnp.where(solved, inner.lam, 0.0)
    lam = root(lambda lam: apply(g, weights * rho.slopes(combine(lam, g))[0]), start)
    value = jnp.where(solved, rho.value(combine(lam, g)) @ weights, supremum(rho, inner))
    return Ratio(2 / sample.inputs.span * value, g, lam, inner.status)


def all_moments(sample: Sample, theta: Array) -> Ratio:
    return ratio(sample, sample.rows(theta))


def k_moments(sample: Sample, theta: Array) -> Ratio:
    """Where the ratio of all moments has no multiplier there is no D, and that ratio's supremum stands."""
    assert sample.spec.rho is not None
    raw, slopes = with_slopes(sample.raw, theta)
    g = sample.finish(raw)
    whole = ratio(sample, g)
    tilt = sample.inputs.smooth(sample.weights * sample.spec.rho.slopes(combine(whole.lam, g))[0])
    white = whiten(row_sums((sample.weights, g, g))[0]).factor
    loading = product(product(apply(slopes, tilt), white.T), white)
    found = ratio(sample, product(loading, g))
    solved = whole.status == code.CONVERGED
    return found._replace(
        value=jnp.where(solved, found.value, whole.value), status=jnp.where(solved, found.status, whole.status)
    )


def multiplier_statistic(sample: Sample, found: Ratio, tilted: bool) -> Array:
    """LM^R or KLM^R. Outside the hull the multiplier is infinite."""
    rho, span = sample.spec.rho, sample.inputs.span
    assert rho is not None
    value = combine(found.lam, found.rows) ** 2 @ sample.weights / span
    if tilted and rho.limit is not None:
        value = tilting_of(rho, found.rows, found.lam, weighted(sample.weights)).statistic(found.lam, span)
    return jnp.where(found.status == code.OUTSIDE_HULL, np.inf, value)
