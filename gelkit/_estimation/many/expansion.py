"""The moments' sum and covariance on many sets of rows, as polynomials in theta around one point.

They are exact for affine moments. Other moments also get the curvature of their sum, and hold only nearby.
"""

from typing import NamedTuple

import numpy as np

from gelkit._arrays import Array, join, namespace
from gelkit._estimation.many.running import Running, from_an_end, sizes
from gelkit._estimation.sample import weight_from
from gelkit._estimation.spec import Inputs, Spec
from gelkit._model.moments import evaluate, factors, residual_slopes
from gelkit._solvers.linalg import apply, combine_batch, diagonal, whiten


class Polynomials(NamedTuple):
    """Arrays have the set and the group as their first axes. Coefficients multiply (1, theta - point)."""

    point: Array  # (p,)
    n: Array
    linear: Array  # (1 + p, q) of the sum
    curvature: Array | None  # (p, q, p)
    products: Array  # (1 + p, q, 1 + p, q) of a matrix that gives n Omega when its transpose is added
    magnitude: Array  # (1 + p, q) of the numbers that were added and subtracted on the way

    def powers(self, theta: Array) -> Array:
        return join([np.ones((*theta.shape[:-1], 1)), theta - self.point], axis=-1)

    def total(self, theta: Array) -> tuple[Array, Array]:
        """The sum (q,) and its Jacobian (p, q)."""
        total, jacobian = combine_batch(self.powers(theta), self.linear), self.linear[..., 1:, :]
        if self.curvature is None:
            return total, jacobian
        step = theta - self.point
        change = apply(self.curvature, step[..., None, :])
        return total + combine_batch(step, change) / 2, jacobian + change

    def covariance(self, theta: Array) -> Array:
        powers, (*batch, k, q) = self.powers(theta), self.linear.shape
        half = combine_batch(powers, self.products.reshape(*batch, k, -1)).reshape(*batch, q, k, q)
        half = combine_batch(powers[..., None, :], half)
        return half + half.mT

    def keeps_digits(self, theta: Array, covariance: Array) -> Array:
        """Whether cancellation in the polynomial leaves the covariance's inverse six digits or as many as it had."""
        bound = combine_batch(abs(self.powers(theta)), self.magnitude) ** 2
        mild = (bound <= 100 * diagonal(covariance)).all(axis=-1)
        if namespace(mild) is np and mild.all():
            return mild
        whitener = whiten(covariance)
        return mild | (whitener.regular & ((whitener.factor**2).sum(axis=-2) * bound < 1e9).all(axis=-1))


def numbers_per_row(spec: Spec) -> int:
    return len(spec.places) * ((spec.moments.p + 1) * spec.moments.q + 1) ** 2


class Expansion:
    def __init__(self, spec: Spec, inputs: Inputs, point: Array, curvature: Array | None = None) -> None:
        """`curvature` (p, q, p) is that of the moments' mean."""
        self.spec, self.point, self.curvature = spec, point, curvature
        moments, ones = spec.moments, np.ones((1, spec.moments.rows))
        g, slopes = evaluate(moments, point, inputs.arrays)
        series = inputs.smooth(join([g, slopes.reshape(-1, moments.rows)]))
        self._linear = self._means = Running(series, ones)
        if spec.covariance == "homoskedastic":
            residual, slopes = residual_slopes(moments, point, inputs.arrays)
            series, instruments = join([residual[None], slopes]), factors(moments, point, inputs.arrays)[1]
            self._means, self._instruments = Running(series, ones), Running(instruments, instruments)
        series = join([series, ones]) if spec.center else series
        right = series if inputs.window is not None else series * (inputs.span / 2)
        self._products = Running(series, right, inputs.window)

    def over(self, rows: np.ndarray) -> Polynomials:
        """For sets (S, R, 6)."""
        return join([self._of_group(group) for group in rows.swapaxes(0, 1)], axis=1)

    def _of_group(self, rows: np.ndarray) -> Polynomials:
        spec, (count, k, q) = self.spec, (len(rows), self.spec.moments.p + 1, self.spec.moments.q)
        n, total = sizes(rows), spec.moments.rows
        if spec.pooled:
            products, magnitude = self._covariances(np.array([[0, total, 0, 0, 0, 0]]))
            products, magnitude = products * (n / total)[:, None, None], magnitude * (n / total)[:, None]
        else:
            products, magnitude = self._covariances(rows)
        return Polynomials(
            point=namespace(self.point).broadcast_to(self.point, (count, 1, k - 1)),
            n=n[:, None],
            linear=self._linear(rows).reshape(count, 1, k, q),
            curvature=None if self.curvature is None else self.curvature * n.reshape(-1, 1, 1, 1, 1),
            products=products.reshape(count, 1, k, q, k, q),
            magnitude=abs(2 * magnitude).reshape(count, 1, k, q) ** 0.5,
        )

    def _covariances(self, rows: np.ndarray) -> tuple[Array, Array]:
        products, n = self._products(rows), sizes(rows)[:, None, None]
        xp, direct = namespace(products), from_an_end(rows, self.spec.moments.rows)[:, None]
        magnitude = diagonal(products)
        if not direct.all():
            magnitude = xp.where(direct, magnitude, diagonal(self._products.whole))
        if self.spec.center:
            mean, magnitude = self._means(rows) / n, magnitude[:, :-1]
            products = products[:, :-1] - mean * products[:, -1:]
            products = products[..., :-1] - products[..., -1:] * mean.mT
        if self.spec.covariance == "homoskedastic":
            instruments = self._instruments(rows) / n
            size = xp.where(direct, diagonal(instruments), diagonal(self._instruments.whole) / n[:, 0])
            magnitude = (magnitude[:, :, None] * size[:, None]).reshape(len(rows), -1)
            products = products[:, :, None, :, None] * instruments[:, None, :, None, :]
        return products.reshape(len(rows), magnitude.shape[1], -1), magnitude


class FirstWeights:
    """The first GMM step's weight on many sets."""

    def __init__(self, spec: Spec, inputs: Inputs) -> None:
        self._kind = spec.first_weight
        self._given: Array = inputs.weight
        if self._kind == "instruments":
            rows = factors(spec.moments, inputs.start, inputs.arrays)[1]
            self._products = Running(rows, rows)
        elif self._kind != "given":
            rows = evaluate(spec.moments, inputs.base, inputs.arrays)[0]
            self._products = Running(rows, rows)

    def over(self, rows: np.ndarray) -> Array:
        """(S, R, q, q) for sets (S, R, 6)."""
        if self._kind == "given":
            return self._given + np.zeros((*rows.shape[:2], 1, 1))
        products = join([self._products(group)[:, None] for group in rows.swapaxes(0, 1)], axis=1)
        return weight_from(self._kind, products / sizes(rows)[..., None, None])
