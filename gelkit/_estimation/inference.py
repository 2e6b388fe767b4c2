"""What follows from a solution: its covariance, its criterion, and each set's share of the test statistics."""

from typing import NamedTuple

import jax.numpy as jnp

from gelkit._arrays import Array
from gelkit._estimation.estimator import Solution
from gelkit._estimation.groups import Groups
from gelkit._estimation.sample import Sample
from gelkit._model.moments import with_slopes
from gelkit._solvers import status as code
from gelkit._solvers.linalg import apply, combine, diagonal, gram, product, quadratic, restrict, whiten
from gelkit._solvers.multiplier import Concave, maximize, supremum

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


def describe(groups: Groups, solution: Solution, restricted: Restricted) -> Estimate:
    spec, x = groups.spec, solution.x
    parts = groups.each(_part, groups.thetas(x), solution.lam, solution.weight)
    free = groups.lower < groups.upper
    information = whiten(restrict(groups.add_matrices(parts.information), free))
    cov = information.inverse
    if spec.steps == 1 and spec.places.max() + 1 < len(spec.places) * spec.moments.q:
        n = groups.weights.sum(axis=1)[:, None, None]
        scores = product(parts.jacobian, solution.weight)
        bread = whiten(restrict(groups.add_matrices(n * product(scores, parts.jacobian.mT)), free)).inverse
        cov = bread @ groups.add_matrices(n * product(product(scores, parts.omega), scores.mT)) @ bread
    status = jnp.where((free & ((x <= groups.lower) | (x >= groups.upper))).any(), code.AT_BOUND, code.CONVERGED)
    status = jnp.maximum(jnp.where(information.regular, status, code.SINGULAR), parts.status.max())
    status = jnp.where(solution.status == code.CONVERGED, status, solution.status)
    return Estimate(solution, parts, restricted, jnp.where(free[:, None] & free, cov, 0.0), status)


def _part(sample: Sample, theta: Array, lam: Array, weight: Array) -> Part:
    spec, n, span = sample.spec, sample.n, sample.inputs.span
    total, jacobian = with_slopes(sample.total, theta)
    covariance = sample.covariance(theta)
    whitener = whiten(covariance)
    criterion = overid = whitener.norm2(total)
    status = jnp.where(whitener.regular, code.CONVERGED, code.SINGULAR)
    if spec.is_gmm:
        lam = -apply(weight, total) / n
        criterion = -lam @ total
    elif spec.rho is None:
        lam = -span * whitener.solve(total)
    tilted = plain = quadratic(covariance, lam) / span**2
    if spec.rho is not None and spec.rho.limit is not None:
        g = sample.rows(theta)
        criterion = 2 / span * spec.rho.value(combine(lam, g)) @ sample.weights
        tilted, vanished = tilted_statistic(spec.rho, g, sample.weights, lam, span)
        if not spec.maximum_only:
            status = jnp.where(whitener.regular & vanished, code.OUTSIDE_HULL, status)
    elif spec.rho is not None:
        criterion = -lam @ total / span
    status = jnp.where(jnp.isfinite(covariance.sum() + jacobian.sum()), status, code.NON_FINITE)
    information = whitener.sandwich(jacobian)
    return Part(theta, lam, criterion, overid, tilted, plain, information, jacobian / n, covariance / n, status)


def tilted_statistic(rho: Concave, g: Array, weights: Array, lam: Array, span: Array) -> tuple[Array, Array]:
    """n / (2K + 1) lam' A B^-1 A lam (Imbens, Spady and Johnson, 1998), and whether B has collapsed.

    With implied probabilities pi, A is the sum of pi g g' and B is n times the sum of pi^2 g g'.
    """
    v = combine(lam, g)
    tilt = rho.slopes(v)[0]
    b = gram(g * (weights * tilt**2), g)
    vanished = (diagonal(b) < (_VANISHED * (tilt @ weights) / weights.sum()) ** 2 * apply(g**2, weights)).any()
    return whiten(b).norm2(apply(g, weights * tilt * v)) / span, vanished


def hold(sample: Sample, weight: Array, start: Array, raw: Array) -> Restricted:
    """The criterion at the reference, whose raw rows are `raw`: GMM keeps its last weight, GEL solves lam again."""
    spec, inputs = sample.spec, sample.inputs
    raw = sample.mask(raw)
    if spec.rho is None:
        total = apply(raw, sample.spread)
        if spec.updating:
            return Restricted(whiten(sample.covariance(inputs.reference)).norm2(total), start)
        return Restricted(quadratic(weight, total) / sample.n, start)
    inner = maximize(spec.rho, sample.finish(raw), sample.weights, start, 1e-7, inputs.compare)
    lam = jnp.where(inner.status == code.CONVERGED, inner.lam, 0.0)
    return Restricted(2 / inputs.span * supremum(spec.rho, inner), lam)
