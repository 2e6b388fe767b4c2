"""GEL criteria at a given theta whose null distributions do not depend on identification.

One is the GEL ratio of all q moments. The other is the ratio of Kleibergen's p moments K_t = D' Omega^-1 g_t, where D
is the Jacobian weighted by the implied probabilities (Guay and Lamarche, section 3.3).
"""

from typing import NamedTuple

import jax
import numpy as np

from gelkit._arrays import ALL, Array, Members, differentiable_where, namespace, pick, take
from gelkit._estimators.divergences import Rho
from gelkit._estimators.gel import Tilting, in_lam
from gelkit._solvers import status as code
from gelkit._solvers.implicit import root
from gelkit._solvers.linalg import Whitener, apply, combine, whiten
from gelkit._solvers.multiplier import Concave, maximize
from gelkit._sums.rows import General, Rows, total
from gelkit._sums.tile import Tile

TOLERANCE = 1e-7  # for a multiplier's decrement
_NEAR_HULL = 1e4  # times as collinear as the moments are without the implied probabilities


class Multipliers(NamedTuple):
    """From nearly the same theta, as starts. One that is None or NaN gives way to CUE's."""

    lam: Array = None  # (S, q) of all the moments
    mu: Array = None  # (S, p) of the K moments


UNKNOWN = Multipliers()


class Ratio(NamedTuple):
    value: Array  # (S,)
    rows: Rows  # the q moments, or the p, that it is the ratio of
    lam: Array
    status: Array


def ratio(rho: Rho, tile: Tile, rows: Rows, omega: Whitener, near: Array | None, tolerance: Array) -> Ratio:
    """Differentiable to any order in the rows. `omega` is from the sum of their outer products."""
    weights, xp = tile.observations[1], namespace(omega)
    n, start = weights.sum(axis=1, keepdims=True), -omega.solve(total(rows, weights))  # CUE's multiplier
    if near is not None:
        start = pick(xp.isfinite(near).all(axis=1), near, start)
    held = rows
    if xp is not np:
        held, start = General(jax.lax.stop_gradient(rows.g)), jax.lax.stop_gradient(start)

    def evaluate(members: Members, lam: Array) -> Concave:
        own = held if members is ALL else held.only(members)
        return take(in_lam(rho, own, weights[members], lam[:, 0]), np.s_[:, None])

    inner = take(maximize(evaluate, start[:, None], n, rho.limit, xp.reshape(tolerance, (-1, 1)) + 0 * n), np.s_[:, 0])
    solved = inner.status == code.CONVERGED
    lam, value = xp.where(solved[:, None], inner.lam, 0.0), inner.supremum(rho.limit)
    if xp is not np:

        def implicit(g: Array, w: Array, start: Array) -> Array:
            return root(lambda lam: g @ (w * rho.slopes(lam @ g)[0]), start)

        rows = General(differentiable_where(solved, rows.g))
        lam = jax.vmap(implicit)(rows.g, weights, lam)
        value = xp.where(solved, (weights * rho.value(rows.along(lam))).sum(axis=1), value)
    return Ratio(2 / tile.sample.span * value, rows, lam, inner.status)


def all_moments(rho: Rho, tile: Tile, near: Multipliers = UNKNOWN) -> Ratio:
    rows, w = tile.observations
    return ratio(rho, tile, rows, whiten(rows.outer(w)), near.lam, TOLERANCE)


def k_moments(rho: Rho, tile: Tile, near: Multipliers = UNKNOWN) -> Ratio:
    return _Projection.of(rho, tile, near, TOLERANCE).ratio


class _Projection(NamedTuple):
    ratio: Ratio  # of the K moments
    whole: Ratio  # of all the moments
    first: Array  # (S, T) w rho' at their multiplier
    second: Array  # and w rho''
    jacobian: Array  # (S, p, q) D'
    loadings: Array  # (S, p, q) D' Omega^-1
    omega: Whitener

    @classmethod
    def of(cls, rho: Rho, tile: Tile, near: Multipliers, tolerance: Array) -> "_Projection":
        """Where all the moments have no multiplier there is no D, and the supremum of their ratio stands."""
        rows, w = tile.observations
        omega = whiten(outer := rows.outer(w))
        whole = ratio(rho, tile, rows, omega, near.lam, tolerance)
        first, second = rho.weighted_slopes(rows.along(whole.lam), w)
        jacobian = rows.jacobian(first)
        loadings = jacobian @ omega.inverse
        k = namespace(loadings).stack([rows.along(one) for one in loadings.swapaxes(0, 1)], axis=1)
        found = ratio(rho, tile, General(k), whiten(loadings @ outer @ loadings.mT), near.mu, tolerance)
        value, status = pick(whole.status == code.CONVERGED, (found.value, found.status), (whole.value, whole.status))
        return cls(found._replace(value=value, status=status), whole, first, second, jacobian, loadings, omega)


def k_with_gradient(
    rho: Rho, tile: Tile, near: Multipliers = UNKNOWN, tolerance: Array = TOLERANCE
) -> tuple[Array, Array, Multipliers]:
    """The K moments' ratio, its gradient in theta, and both multipliers.

    By the envelope theorem their multiplier mu stays fixed. Theta moves s_t = mu' D' Omega^-1 g_t through g_t, through
    Omega and through D, and D also depends on lam.
    """
    found, whole, first, second, tilted_jacobian, loadings, omega = _Projection.of(rho, tile, near, tolerance)
    rows, w = tile.rows, tile.weights
    lam, mu, eta = whole.lam, found.lam, combine(found.lam, loadings)
    s = rows.along(eta)
    tilt = w * rho.slopes(s)[0]
    b = omega.solve(total(rows, tilt))
    through_g_and_omega = apply(rows.jacobian(tilt - w * rows.along(b)), eta) - apply(rows.jacobian(w * s), b)

    in_v = second * combine(mu, rows.slopes_along(b))  # the derivative of mu' D' b in each lam' g_t
    curvature = whiten(-rows.outer(second))
    through_lam = curvature.solve(total(rows, in_v))  # and in the conditions that lam solves
    through_v = apply(rows.jacobian(in_v + second * rows.along(through_lam)), lam)
    through_d = through_v + apply(tilted_jacobian, through_lam) + apply(rows.second_derivatives(b, first), mu)
    gradient = 2 / tile.sample.span * (through_g_and_omega + through_d)
    # Where zero nearly leaves the hull, rounding decides whether lam exists. A search must not end there.
    xp, is_clear = namespace(gradient), curvature.inflation < _NEAR_HULL * omega.inflation
    has_gradient = is_clear & (found.status == code.CONVERGED)
    value = xp.where(is_clear, found.value, whole.value)
    return value, xp.where(has_gradient[:, None], gradient, 0.0), Multipliers(lam, mu)


def gradient_of_all(rho: Rho, tile: Tile) -> Array:
    found, rows = all_moments(rho, tile), tile.rows
    tilted_jacobian = rows.jacobian(tile.weights * rho.slopes(rows.along(found.lam))[0])
    return 2 / tile.sample.span * apply(tilted_jacobian, found.lam)


def multiplier_statistic(rho: Rho, tile: Tile, found: Ratio, tilted: bool) -> Array:
    """LM^R or KLM^R. Outside the hull the multiplier is infinite."""
    rows, span = found.rows, tile.sample.span
    if tilted and rho.limit is not None:
        value = Tilting.of(rho, rows, tile.weights, found.lam).statistic(found.lam, span)
    else:
        value = (tile.weights * rows.along(found.lam) ** 2).sum(axis=1) / span
    return namespace(value).where(found.status == code.OUTSIDE_HULL, np.inf, value)
