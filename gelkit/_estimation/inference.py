"""What follows from a solution: its covariance, its criterion, and each set's share of the test statistics."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from gelkit._arrays import Array, namespace
from gelkit._estimation.criteria import gel_value
from gelkit._estimation.divergences import tilted_likelihood
from gelkit._estimation.estimator import Solution
from gelkit._estimation.groups import Groups
from gelkit._estimation.sample import Sample
from gelkit._estimation.spec import Inputs, Spec
from gelkit._model.moments import with_slopes
from gelkit._solvers import status as code
from gelkit._solvers.linalg import apply, combine, diagonal, product, quadratic, restrict, whiten
from gelkit._solvers.multiplier import Concave, maximize, supremum
from gelkit._solvers.sums import row_sums

_VANISHED = 1e-7  # a moment whose tilted variance is this share of its plain one lives on rows with no probability


class Part(NamedTuple):
    """One group's results."""

    theta: Array  # (p,)
    lam: Array  # (q,)
    criterion: Array  # J, or the GEL ratio
    overid: Array  # n gbar' Omega^-1 gbar
    tilted: Array  # the multiplier statistic with the tilted covariance
    plain: Array  # and with Omega
    information: Array  # (p, p) n G' Omega^-1 G
    jacobian: Array  # (p, q) G', averaged
    omega: Array  # (q, q)
    status: Array


class Restricted(NamedTuple):
    """One group's criterion with theta held at the reference."""

    criterion: Array
    lam: Array


class Estimate(NamedTuple):
    solution: Solution
    parts: Part  # (R, ...)
    restricted: Restricted  # (R, ...)
    cov: Array  # (P, P)
    status: Array


class Tilting(NamedTuple):
    """Sums over a group's rows that involve the multiplier, with v = lam' g."""

    value: Array  # of rho(v)
    mass: Array  # of rho'(v)
    outer: Array  # (q, q) of rho'(v) g g'
    spread: Array  # (q, q) of rho'(v)^2 g g'
    squares: Array  # (q,) of g^2

    def statistic(self, lam: Array, span: Array) -> Array:
        """n / (2K + 1) lam' A B^-1 A lam (Imbens, Spady and Johnson, 1998).

        With implied probabilities pi, A is the sum of pi g g' and B is n times the sum of pi^2 g g'.
        """
        return whiten(self.spread).norm2(apply(self.outer, lam)) / span


class Totals(NamedTuple):
    """All that inference needs of a group's rows at its estimate."""

    n: Array
    total: Array  # (q,)
    jacobian: Array  # (p, q)
    covariance: Array  # (q, q) n Omega
    tilting: Tilting | None  # for a GEL method other than CUE


# The sums of terms over a set's rows, or over each of many sets, as `row_sums` gives them for all rows.
Add = Callable[..., list[Array]]


def weighted(weights: Array) -> Add:
    return lambda *terms: row_sums(*((weights, *term) for term in terms))


def tilting_of(rho: Concave, g: Array, lam: Array, add: Add) -> Tilting:
    v = combine(lam, g)
    tilt = rho.slopes(v)[0]
    return Tilting(*add((rho.value(v),), (tilt,), (tilt, g, g), (tilt, tilt, g, g), (g * g,)))


def totals_at(groups: Groups, solution: Solution) -> Totals:
    return groups.each(_totals, groups.spec.thetas(solution.x), solution.lam)


def _totals(sample: Sample, theta: Array, lam: Array) -> Totals:
    rho, tilting = sample.spec.rho, None
    if rho is not None and rho.limit is not None:
        tilting = tilting_of(rho, sample.rows(theta), lam, weighted(sample.weights))
    raw, slopes = with_slopes(sample.raw, theta)
    total, jacobian = row_sums((sample.spread, raw), (sample.spread, slopes))
    return Totals(sample.n, total, jacobian, sample.covariance(theta), tilting)


def conclude(spec: Spec, inputs: Inputs, solution: Solution, totals: Totals, restricted: Restricted) -> Estimate:
    """For one problem or a batch of them."""
    xp, x = namespace(solution, totals, inputs), solution.x
    parts = _parts(spec, inputs.span, solution, totals)
    lower, upper = spec.collect(inputs.lower), spec.collect(inputs.upper)
    free = lower < upper
    information = whiten(restrict(spec.add_matrices(parts.information), free))
    cov = information.inverse
    if spec.steps == 1 and spec.places.max() + 1 < len(spec.places) * spec.moments.q:
        n = totals.n[..., None, None]
        scores = product(parts.jacobian, solution.weight)
        bread = whiten(restrict(spec.add_matrices(n * product(scores, parts.jacobian.mT)), free)).inverse
        cov = bread @ spec.add_matrices(n * product(product(scores, parts.omega), scores.mT)) @ bread
    status = xp.where((free & ((x <= lower) | (x >= upper))).any(axis=-1), code.AT_BOUND, code.CONVERGED)
    status = xp.maximum(xp.where(information.regular, status, code.SINGULAR), parts.status.max(axis=-1))
    status = xp.where(solution.status == code.CONVERGED, status, solution.status)
    return Estimate(solution, parts, restricted, xp.where(free[:, None] & free, cov, 0.0), status)


def _parts(spec: Spec, span: Array, solution: Solution, totals: Totals) -> Part:
    xp, lam = namespace(solution, totals), solution.lam
    n, total, jacobian, covariance, tilting = totals
    whitener = whiten(covariance)
    criterion = overid = whitener.norm2(total)
    status = xp.where(whitener.regular, code.CONVERGED, code.SINGULAR)
    if spec.is_gmm:
        lam = -apply(solution.weight, total) / n[..., None]
        criterion = -(lam * total).sum(axis=-1)
    elif spec.rho is None:
        lam = -span * whitener.solve(total)
    tilted = plain = quadratic(covariance, lam) / span**2
    if tilting is not None:
        criterion, tilted = 2 / span * tilting.value, tilting.statistic(lam, span)
        if spec.etel:
            criterion = 2 / span * tilted_likelihood(n, -tilting.mass, (lam * total).sum(axis=-1))
        vanished = diagonal(tilting.spread) < (_VANISHED * tilting.mass / n)[..., None] ** 2 * tilting.squares
        if not spec.maximum_only:
            status = xp.where(whitener.regular & vanished.any(axis=-1), code.OUTSIDE_HULL, status)
    elif spec.rho is not None:
        criterion = -(lam * total).sum(axis=-1) / span
    status = xp.where(xp.isfinite(covariance.sum((-2, -1)) + jacobian.sum((-2, -1))), status, code.NON_FINITE)
    size, theta = n[..., None, None], spec.thetas(solution.x)
    information = whitener.sandwich(jacobian)
    return Part(theta, lam, criterion, overid, tilted, plain, information, jacobian / size, covariance / size, status)


def hold(sample: Sample, weight: Array, start: Array, raw: Array) -> Restricted:
    """The criterion at the reference, whose raw rows are `raw`: GMM keeps its last weight, GEL solves lam again."""
    spec, inputs = sample.spec, sample.inputs
    raw = sample.mask(raw)
    if spec.rho is None:
        total = apply(raw, sample.spread)
        if spec.updating:
            return Restricted(whiten(sample.covariance(inputs.reference)).norm2(total), start)
        return Restricted(quadratic(weight, total) / sample.n, start)
    g = sample.finish(raw)
    inner = maximize(spec.rho, g, sample.weights, start, 1e-12 if spec.etel else 1e-5, inputs.compare)
    lam = jnp.where(inner.status == code.CONVERGED, inner.lam, 0.0)
    value = 2 / inputs.span * supremum(spec.rho, inner)
    if spec.etel:
        value = jnp.where(inner.status == code.CONVERGED, gel_value(sample, g, lam), value + np.inf)
    return Restricted(value, lam)
