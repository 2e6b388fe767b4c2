"""Each estimator's criterion on one set of rows, with the derivatives that Newton's method needs.

Hessians are assembled from the moments g and their Jacobian G; autodiff is asked for second derivatives only once,
for one scalar. All criteria but the first GMM step's are in chi-squared units.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np

from gelkit._arrays import Array
from gelkit._estimation.divergences import tilted_likelihood
from gelkit._estimation.sample import Sample
from gelkit._estimation.spec import Spec
from gelkit._model.moments import with_slopes
from gelkit._solvers import status as code
from gelkit._solvers.fusing import fused
from gelkit._solvers.linalg import apply, combine, product, quadratic, whiten
from gelkit._solvers.multiplier import maximize
from gelkit._solvers.newton import Local
from gelkit._solvers.sums import row_sums

# The outer iteration finishes the inner problem as it goes, so the inner loop may stop early.
_INNER_TOLERANCE = 1e-4


def without_dual(value: Array, gradient: Array, hessian: Array, damping: Array, reach: Array, metric: Array) -> Local:
    no_slope = np.zeros((0, len(gradient)))
    return Local(value, gradient, hessian, damping, reach, metric, np.zeros(0), no_slope, 0.0, code.CONVERGED)


def short_reach(value: Array) -> Array:
    """About one standard error, and more where the fit is bad. Longer steps can cross a ridge to a spurious minimum."""
    return 1.5 + 0.25 * abs(value) ** 0.5


def yardstick(sample: Sample, theta: Array, jacobian: Array) -> Array:
    """n G' Omega^-1 G with the plainest Omega, for measuring steps in standard errors."""
    return whiten(sample.outer(theta)).sandwich(jacobian)


def gmm(sample: Sample, theta: Array, _: Array, weight: Array) -> Local:
    """n gbar' W gbar (Definition 2.1)."""
    local, pull = fused(_squares, sample, *with_slopes(sample.raw, theta), weight)
    if len(pull) == len(theta) and len(sample.spec.places) == 1:
        return local
    return _with_bend(sample, theta, local, pull, sample.spread)


def _squares(sample: Sample, raw: Array, raw_slopes: Array, weight: Array) -> tuple[Local, Array]:
    """All but the moments' second derivatives, with the combination of moments that those are wanted of."""
    spread, weight = sample.spread, weight / sample.n
    total, jacobian, outer = row_sums((spread, raw), (spread, raw_slopes), (sample.weights, raw, raw))
    pull = apply(weight, total)
    value, gauss_newton = (total * pull).sum(), 2 * product(product(jacobian, weight), jacobian.T)
    gradient, metric = 2 * apply(jacobian, pull), whiten(outer).sandwich(jacobian)
    return without_dual(value, gradient, gauss_newton, gauss_newton, 2 * jnp.sqrt(value), metric), 2 * pull


def _with_bend(sample: Sample, theta: Array, local: Local, lam: Array, weights: Array) -> Local:
    """Add the second derivatives of the weighted sum of lam' g to the Hessian."""
    bend = sample.spec.moments.hessian(lambda t: (combine(lam, sample.raw(t)) * weights).sum(), theta)
    return local._replace(hessian=local.hessian + bend)


def likelihood(sample: Sample, theta: Array, _: Array) -> Local:
    """Minus twice the log-likelihood."""
    score, curvature = with_slopes(sample.total, theta)
    outer = sample.outer(theta)
    metric = whiten(outer).sandwich(curvature)
    reach = jnp.sqrt(sample.n)
    return without_dual(-2 * sample.loglike(theta), -2 * score, -curvature - curvature.T, 2 * outer, reach, metric)


def continuously_updated(sample: Sample, theta: Array, _: Array) -> Local:
    """n gbar' Omega(theta)^-1 gbar, as the maximum over lam of -2 lam' sum g - n lam' Omega lam."""
    (total, covariance), (jacobian, slopes) = with_slopes(lambda t: (sample.total(t), sample.covariance(t)), theta)
    whitener = whiten(covariance)
    lam = -whitener.solve(total)
    value = -lam @ total
    gradient = -2 * apply(jacobian, lam) - quadratic(slopes, lam)
    direct = sample.spec.moments.hessian(
        lambda t: -2 * sample.total(t) @ lam - quadratic(sample.covariance(t), lam), theta
    )
    hessian = direct + 2 * whitener.sandwich(jacobian + apply(slopes, lam))
    metric = whitener.sandwich(jacobian)
    local = without_dual(value, gradient, hessian, 2 * metric, short_reach(value), metric)
    return local._replace(status=jnp.where(whitener.regular, code.CONVERGED, code.SINGULAR))


def gel(sample: Sample, theta: Array, lam: Array) -> Local:
    """2 / (2K + 1) times the maximum over lam of sum rho(lam' g) (Definitions 2.3 and 2.4)."""
    return _with_bend(sample, theta, *fused(_saddle, sample, *with_slopes(sample.raw, theta), lam))


def _saddle(sample: Sample, raw: Array, raw_slopes: Array, lam: Array) -> tuple[Local, Array, Array]:
    """All but the moments' second derivatives, with the multiplier and the rows' weights that those need."""
    rho, weights, scale = sample.spec.rho, sample.weights, 2 / sample.inputs.span
    assert rho is not None
    g = sample.finish(raw)
    inner = maximize(rho, g, weights, lam, _INNER_TOLERANCE)
    first, second = (weights * slope for slope in rho.slopes(combine(inner.at, g)))
    tilt = sample.inputs.smooth(first)
    u = sample.finish(combine(inner.at, raw_slopes))  # (p, T): the derivative of lam' g

    tilted_jacobian, jacobian, direct, cross = row_sums(
        (tilt, raw_slopes), (sample.spread, raw_slopes), (second, u, u), (second, u, g)
    )
    cross += tilted_jacobian
    metric = inner.curvature.sandwich(jacobian) / sample.inputs.span
    value = scale * inner.value
    local = Local(
        value=value,
        gradient=scale * (apply(tilted_jacobian, inner.at) + apply(cross, inner.step)),
        hessian=scale * (direct + inner.curvature.sandwich(cross)),
        damping=2 * metric,
        reach=short_reach(value),
        metric=metric,
        dual=inner.lam,
        dual_slope=product(inner.curvature.inverse, cross.T),
        slack=inner.decrement,
        status=inner.status,
    )
    return local, inner.at, scale * tilt


def gel_value(sample: Sample, g: Array, lam: Array) -> Array:
    """The criterion for rows g and their multiplier."""
    assert sample.spec.rho is not None
    v, weights = combine(lam, g), sample.weights
    if sample.spec.etel:
        return 2 / sample.inputs.span * tilted_likelihood(sample.n, jnp.exp(v) @ weights, v @ weights)
    return 2 / sample.inputs.span * sample.spec.rho.value(v) @ weights


def etel(sample: Sample, theta: Array, lam: Array) -> Local:
    """The multiplier does not maximise this criterion, so its own derivatives count."""
    rho, weights = sample.spec.rho, sample.weights
    assert rho is not None
    inner = maximize(rho, sample.rows(theta), weights, lam, 1e-16)

    def value(theta: Array) -> tuple[Array, Array]:
        g, lam = sample.rows(theta), inner.lam
        for _ in range(2):  # each Newton step from the solution makes one more derivative right
            lam = lam + inner.curvature.solve(apply(g, weights * rho.slopes(combine(lam, g))[0]))
        return gel_value(sample, g, lam), lam

    ((level, lam), (gradient, lam_slope)), (_, (hessian, _)) = with_slopes(lambda t: with_slopes(value, t), theta)
    metric = inner.curvature.sandwich(with_slopes(sample.total, theta)[1]) / sample.inputs.span
    return Local(level, gradient, hessian, 2 * metric, short_reach(level), metric, lam, lam_slope.T, 0.0, inner.status)


def beyond_gmm(spec: Spec) -> Callable[[Sample, Array, Array], Local]:
    """The criterion that follows the GMM steps."""
    return continuously_updated if spec.updating else etel if spec.etel else gel
