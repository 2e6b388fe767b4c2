"""The moments on one weighted set of rows."""

import dataclasses

import jax.numpy as jnp
import numpy as np

from gelkit._arrays import Array
from gelkit._estimation.covariance import long_run
from gelkit._estimation.spec import Inputs, Spec
from gelkit._model.moments import with_slopes
from gelkit._solvers.linalg import apply, diagonal, whiten
from gelkit._solvers.sums import gram, row_sums


def interval(begin: Array, end: Array, *gaps: Array) -> np.ndarray:
    """Sets of rows as integers: the rows from begin up to end, less up to two gaps, each given by its begin and end."""
    return np.stack(np.broadcast_arrays(begin, end, *gaps, *[0] * (4 - len(gaps))), axis=-1).astype(np.int64)


def weights_of(rows: Array, total: int) -> Array:
    t = jnp.arange(total)
    inside, gap, other_gap = ((t >= rows[..., i, None]) & (t < rows[..., i + 1, None]) for i in (0, 2, 4))
    return (inside & ~gap & ~other_gap).astype(float)


class Sample:
    """Rows outside the set are replaced by zeros, never multiplied by them: the model may not be finite there."""

    def __init__(self, spec: Spec, inputs: Inputs, weights: Array) -> None:
        self.spec, self.inputs, self.weights = spec, inputs, weights
        self.inside = weights > 0
        self.n = weights.sum()
        # Smoothing runs across the set's edges, so a sum of smoothed rows is a weighted sum of raw ones.
        self.spread = inputs.smooth(weights)
        self.near = self.spread != 0

    def finish(self, raw: Array) -> Array:
        """Smoothed rows of this set, from raw ones that are already masked."""
        return raw if self.inputs.smoother is None else jnp.where(self.inside, self.inputs.smooth(raw), 0.0)

    def mask(self, raw: Array) -> Array:
        return jnp.where(self.near, raw, 0.0)

    def raw(self, theta: Array) -> Array:
        return self.mask(self.spec.moments(theta, self.inputs.arrays))

    def rows(self, theta: Array) -> Array:
        return self.finish(self.raw(theta))

    def total(self, theta: Array) -> Array:
        """(q,) the sum of the smoothed moments."""
        return apply(self.raw(theta), self.spread)

    def loglike(self, theta: Array) -> Array:
        return self.mask(self.spec.moments.loglike(theta, self.inputs.arrays)) @ self.spread

    def outer(self, theta: Array) -> Array:
        """(q, q) the sum of outer products of the raw moments: a yardstick for steps."""
        g = self.raw(theta)
        return row_sums((self.weights, g, g))[0]

    def covariance(self, theta: Array) -> Array:
        """(q, q) n Omega."""
        spec, inputs = self.spec, self.inputs
        if spec.pooled:
            whole = Sample(dataclasses.replace(spec, pooled=False), inputs, np.ones(spec.moments.rows))
            return whole.covariance(theta) * self.n / whole.n
        if spec.covariance == "homoskedastic":
            residual = self._centred(self.mask(spec.moments.factors(theta, inputs.arrays)[0]))
            return (residual**2 @ self.weights) / self.n * self.instrument_products(theta)
        return self.covariance_of(self.rows(theta))

    def covariance_of(self, rows: Array) -> Array:
        """The long-run covariance of the sum of any series (k, T) that are smoothed and masked."""
        spec, inputs, g = self.spec, self.inputs, self._centred(rows)
        if inputs.clusters is not None:
            sums = jnp.zeros_like(g).at[:, inputs.clusters].add(g * self.weights)
            return gram(sums, sums)
        if inputs.window is not None:
            return long_run(g * jnp.sqrt(self.weights), self.inside, inputs.window, spec.covariance == "prewhitened")
        return inputs.span * row_sums((self.weights, g, g))[0]

    def instrument_products(self, theta: Array) -> Array:
        z = self.mask(self.spec.moments.factors(theta, self.inputs.arrays)[1])
        return row_sums((self.weights, z, z))[0]

    def _centred(self, x: Array) -> Array:
        return jnp.where(self.inside, x - (x @ self.weights)[..., None] / self.n, 0.0) if self.spec.center else x


def first_weight(sample: Sample) -> Array:
    kind, inputs = sample.spec.first_weight, sample.inputs
    if kind == "given":
        return inputs.weight
    products = sample.instrument_products(inputs.start) if kind == "instruments" else sample.outer(inputs.base)
    return weight_from(kind, products / sample.n)


def weight_from(kind: str, products: Array) -> Array:
    """A first step's weight, from the mean outer product of the instruments, or of the moments at the start."""
    if kind == "instruments":
        return whiten(products).inverse
    # Far from the solution a few rows can dominate; the ridge keeps every moment in play.
    scale = np.eye(products.shape[-1]) * diagonal(products)[..., None]
    return whiten(scale if kind == "scaled" else products + 1e-11 * scale).inverse


def efficient_weight(sample: Sample, theta: Array) -> tuple[Array, Array]:
    """The inverse of Omega, and whether it exists."""
    whitener = whiten(sample.covariance(theta) / sample.n)
    return whitener.inverse, whitener.regular


def likelihood_weight(sample: Sample, theta: Array) -> Array:
    """The weight under which GMM on the scores has the likelihood's first-order conditions."""
    return whiten(-with_slopes(sample.total, theta)[1] / sample.n).inverse
