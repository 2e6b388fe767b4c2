"""The moments' sum and covariance on many sets of rows, as polynomials in a `Basis` of functions of theta.

They are exact for moments that are linear in that basis, and give the estimators their sums without reading a row.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from gelkit._arrays import Array, Members, is_traced, join, namespace, take
from gelkit._model.moments import factors
from gelkit._solvers.linalg import apply, diagonal, inverse, product, whiten
from gelkit._sums.basis import Basis, Weights
from gelkit._sums.covariance import prewhitened_from_sums, uncorrelated
from gelkit._sums.row_sums import CovarianceSlopes, MomentSums, Totals
from gelkit._sums.running import Running, WithinClusters
from gelkit._sums.sample import Sample
from gelkit._sums.sets import Sets


class Lagged(NamedTuple):
    """For prewhitening. The first two are the `products` of (g_t, g_t-1, 1), for moments made uncorrelated."""

    plain: Array
    with_lags: Array  # under the HAC weights
    centre: Array  # (k, q) of their mean, or zero if they are not centred
    back: Array  # (q, q) to the moments themselves


class Coefficients(NamedTuple):
    """Of the k terms of each moment, for sets (S, R). The first is the moment itself at the basis's point."""

    n: Array
    linear: Array  # (k, q) of the sum
    products: Array  # (k, q, k, q) of a matrix that gives n Omega when its transpose is added
    magnitude: Array  # (k, q) of the numbers that were added and subtracted on the way
    lagged: Lagged | None = None


@dataclasses.dataclass(frozen=True)
class Polynomials:
    coefficients: Coefficients
    first: Array | None  # (S, R, q, q) for `first_products`
    basis: Basis  # whose point is the reference, if there is one

    @property
    def n(self) -> Array:
        return self.coefficients.n

    def __getitem__(self, members: Members) -> "Polynomials":
        return Polynomials(*take((self.coefficients, self.first), members), self.basis[members])

    def moments(self, theta: Array, weight: Array | None, outer: bool) -> MomentSums:
        terms, linear = self.basis(theta), self.coefficients.linear
        total = _over_terms(terms.values, linear)
        second = None if weight is None else terms.curvature(linear * apply(weight, total)[..., None, :])
        return MomentSums(total, terms.jacobian(linear), self._covariance(terms) if outer else None, second)

    def covariance(self, theta: Array) -> Array:
        return self._covariance(self.basis(theta))

    def _covariance(self, terms: Weights) -> Array:
        if (lagged := self.coefficients.lagged) is None:
            return _quadratic_form(terms.values, self.coefficients.products)
        centre = _over_terms(terms.values, join([lagged.centre] * 2, axis=-1))[..., None]
        centring = join([np.eye(centre.shape[-2]) + 0 * centre, -centre], axis=-1)
        plain, with_lags = (_quadratic_form(terms.values, one) for one in (lagged.plain, lagged.with_lags))
        plain, with_lags = (product(product(centring, one), centring.mT) for one in (plain, with_lags))
        return prewhitened_from_sums(plain, with_lags, lagged.back)

    def totals(self, theta: Array) -> Totals:
        return Totals(*self.moments(theta, None, outer=True)[:3])

    def covariance_slopes(self, theta: Array, lam: Array) -> CovarianceSlopes:
        """n lam' Omega lam is v' F v, where v holds each term's weight times its moment's lam."""
        terms, linear = self.basis(theta), self.coefficients.linear
        (*batch, k, q), lam = linear.shape, lam[..., None, :]
        half = self.coefficients.products.reshape(*batch, k * q, k * q)
        # v, and then its p derivatives.
        v = join([(terms.values * lam)[..., None, :, :], terms.slopes * lam[..., None, :]], axis=-3)
        v = v.reshape(*batch, -1, k * q)
        f_v = product(v, half + half.mT)
        second = product(f_v[..., 1:, :], v[..., 1:, :].mT)
        f_v = f_v.reshape(*batch, -1, k, q)
        slopes = terms.jacobian(f_v[..., 0, :, :]) + _over_terms(terms.values[..., None, :, :], f_v[..., 1:, :, :])
        return CovarianceSlopes(slopes, 2 * (second + terms.curvature((linear + f_v[..., 0, :, :]) * lam)))

    def first_products(self) -> Array:
        return self.first

    def total_at_reference(self) -> Array:
        return self.coefficients.linear[..., 0, :]

    def keeps_digits(self, theta: Array, covariance: Array) -> Array:
        """Whether cancellation in the polynomial leaves the covariance's inverse six digits or as many as it had."""
        weights = self.basis(theta).values
        bound = _over_terms(abs(weights), self.coefficients.magnitude)
        if (lagged := self.coefficients.lagged) is not None:
            # The VAR is fitted to the moments that the full sample makes uncorrelated, and recolouring hides any loss.
            white = inverse(lagged.back)
            covariance = product(product(white, _quadratic_form(weights, self.coefficients.products)), white.mT)
            return _has_digits(covariance, apply(abs(white), bound))
        is_mild = (bound**2 <= 100 * diagonal(covariance)).all(axis=-1)
        if namespace(is_mild) is np and is_mild.all():
            return is_mild
        return is_mild | _has_digits(covariance, bound)


def _over_terms(weights: Array, sums: Array) -> Array:
    """(..., q) from both of (..., k, q)."""
    return (weights * sums).sum(axis=-2) if is_traced(weights, sums) else np.einsum("...kq,...kq->...q", weights, sums)


def _quadratic_form(weights: Array, products: Array) -> Array:
    """(..., q, q) from weights (..., k, q) and products (..., k, q, k, q), with its transpose added."""
    if is_traced(weights, products):
        half = ((weights[..., None, None] * products).sum(axis=-4) * weights[..., None, :, :]).sum(axis=-2)
    else:
        weights = np.asfortranarray(weights) if abs(products.strides[0]) == 8 else weights  # to run along the sets
        half = np.einsum("...ajb,...jb->...ab", np.einsum("...ia,...iajb->...ajb", weights, products), weights)
    return half + half.mT


def _has_digits(covariance: Array, bound: Array) -> Array:
    """For a covariance that is what was left of products of numbers up to `bound` (q,)."""
    whitener = whiten(covariance)
    return whitener.regular & ((whitener.factor**2).sum(axis=-2) * bound**2 < 1e9).all(axis=-1)


class _RunningLagged:
    def __init__(self, series: Array, sample: Sample) -> None:
        """For the terms (k, q, T) of a basis that all moments share."""
        (self._white, self._back), self._center = uncorrelated(series[0]), sample.center
        series, (k, q, rows) = self._white @ series, series.shape
        ones = np.eye(k)[0, :, None, None] * np.ones(rows - 1)  # which has no slopes
        pairs = join([series[..., 1:], series[..., :-1], ones], axis=1).reshape(-1, rows - 1)
        pairs = join([np.zeros((len(pairs), 1)), pairs], axis=-1)
        self._sums, self._shape = (Running(pairs, pairs / 2), Running(pairs, pairs, sample.window)), (k, 2 * q + 1)

    def __call__(self, sets: Sets, means: Array) -> Lagged:
        later = sets._replace(begin=sets.begin + (sets.begin > 0))  # a set's first row has no lag in it
        plain, with_lags = (sums(later).reshape(-1, 1, *self._shape, *self._shape) for sums in self._sums)
        back = self._back + np.zeros((len(plain), 1, 1, 1))
        return Lagged(plain, with_lags, self._center * means @ self._white.T, back)


class Expansion:
    """Running sums of the rows' terms in a basis, and of their products."""

    def __init__(self, sample: Sample, basis: Basis) -> None:
        self.sample = sample
        moments, ones, terms = sample.moments, np.ones((1, sample.moments.rows)), basis.terms(sample)
        series, self._terms = sample.smooth(terms.reshape(-1, moments.rows)), len(terms)
        self.numbers_per_row = (len(series) + 1) ** 2
        self._linear = self._means = Running(series, ones)
        if sample.is_homoskedastic:
            residual, slopes, instruments = factors(moments, basis.point, sample.arrays)
            series = join([residual[None], slopes])
            self._means, self._instruments = Running(series, ones), Running(instruments, instruments)
        series = join([series, ones]) if sample.center else series
        window = sample.window if sample.clusters is None else WithinClusters(sample.clusters)
        self._lagged = None
        if sample.is_prewhitened:
            self._lagged, window = _RunningLagged(terms, sample), None
            self.numbers_per_row *= 10
        self._products = Running(series, series * sample.span / (2 if window is None else 1), window)

    def over(self, sets: Sets) -> Coefficients:
        return join([self._of_group(take(sets, np.s_[:, r])) for r in range(sets.begin.shape[1])], axis=1)

    def _of_group(self, sets: Sets) -> Coefficients:
        moments, n = self.sample.moments, sets.sizes
        count, k, q = len(n), self._terms, moments.q
        if self.sample.pooled:
            products, magnitude = self._covariances(Sets.of([0], moments.rows))
            share = n[:, None] / moments.rows
            products, magnitude = products * share[..., None], magnitude * share
        else:
            products, magnitude = self._covariances(sets)
        linear = self._linear(sets).reshape(count, 1, k, q)
        return Coefficients(
            n=n[:, None],
            linear=linear,
            products=products.reshape(count, 1, k, q, k, q),
            magnitude=abs(2 * magnitude).reshape(count, 1, k, q) ** 0.5,
            lagged=None if self._lagged is None else self._lagged(sets, linear / n[:, None, None, None]),
        )

    def _covariances(self, sets: Sets) -> tuple[Array, Array]:
        products, n = self._products(sets), sets.sizes[:, None, None]
        xp, direct = namespace(products), sets.reach_an_end(self.sample.moments.rows)[:, None]
        magnitude = diagonal(products)
        if not direct.all():
            magnitude = xp.where(direct, magnitude, diagonal(self._products.whole))
        if self.sample.center:
            mean, magnitude = self._means(sets) / n, magnitude[:, :-1]
            products = products[:, :-1] - mean * products[:, -1:]
            products = products[..., :-1] - products[..., -1:] * mean.mT
        if self.sample.is_homoskedastic:
            instruments = self._instruments(sets) / n
            size = xp.where(direct, diagonal(instruments), diagonal(self._instruments.whole) / n[:, 0])
            magnitude = (magnitude[:, :, None] * size[:, None]).reshape(len(n), -1)
            products = products[:, :, None, :, None] * instruments[:, None, :, None, :]
        return products.reshape(len(n), magnitude.shape[1], -1), magnitude
