"""GEL criteria at a given theta whose null distributions do not depend on identification.

One is the GEL ratio of all q moments. The other is the ratio of Kleibergen's p moments K_t = D' Omega^-1 g_t, where D
is the Jacobian weighted by the implied probabilities (Guay and Lamarche, section 3.3).
"""

from typing import NamedTuple

import jax
import numpy as np

from gelkit._arrays import Array, Members, namespace, pick, shield, take
from gelkit._estimators.divergences import Divergence
from gelkit._estimators.gel import Tilting, in_lam
from gelkit._solvers import status as code
from gelkit._solvers.implicit import root
from gelkit._solvers.linalg import Whitener, apply, combine, whiten
from gelkit._solvers.multiplier import Concave, maximize
from gelkit._sums.rows import General, total
from gelkit._sums.tile import Tile


class Ratio(NamedTuple):
    value: Array  # (S,)
    g: Array  # (S, q, T) or (S, p, T): the moments that it is the ratio of
    lam: Array
    status: Array


def ratio(rho: Divergence, tile: Tile, g: Array) -> Ratio:
    """Differentiable to any order in g."""
    weights, xp = tile.observations[1], namespace(g)
    n = weights.sum(axis=1, keepdims=True)
    constant = g if xp is np else jax.lax.stop_gradient(g)

    def evaluate(members: Members, lam: Array) -> Concave:
        return take(in_lam(rho, General(constant[members]), weights[members], lam[:, 0]), np.s_[:, None])

    start = xp.zeros_like(g[:, None, :, 0])
    inner = take(maximize(evaluate, start, n, rho.limit, 1e-7 + 0 * n, np.inf + n), np.s_[:, 0])
    solved = inner.status == code.CONVERGED
    lam, value = xp.where(solved[:, None], inner.lam, 0.0), inner.supremum(rho.limit)
    if xp is not np:

        def implicit(g: Array, w: Array, start: Array) -> Array:
            return root(lambda lam: g @ (w * rho.slopes(lam @ g)[0]), start)

        g = shield(solved, g)
        lam = jax.vmap(implicit)(g, weights, lam)
        value = xp.where(solved, (weights * rho.value(General(g).along(lam))).sum(axis=1), value)
    return Ratio(2 / tile.sample.span * value, g, lam, inner.status)


def all_moments(rho: Divergence, tile: Tile) -> Ratio:
    return ratio(rho, tile, tile.observations[0].g)


def k_moments(rho: Divergence, tile: Tile) -> Ratio:
    return _k_ratio(rho, tile)[0]


def _k_ratio(rho: Divergence, tile: Tile) -> tuple[Ratio, Array, Array, Whitener]:
    """With the multiplier of all moments, D' Omega^-1 (S, p, q), and Omega.

    Where that multiplier does not exist there is no D, and the supremum of the ratio of all moments stands.
    """
    (rows, w), whole = tile.observations, all_moments(rho, tile)
    omega = whiten(rows.outer(w))
    loadings = rows.jacobian(w * rho.slopes(rows.along(whole.lam))[0]) @ omega.inverse
    found = ratio(rho, tile, loadings @ whole.g)
    value, status = pick(whole.status == code.CONVERGED, (found.value, found.status), (whole.value, whole.status))
    return found._replace(value=value, status=status), whole.lam, loadings, omega


def k_with_gradient(rho: Divergence, tile: Tile) -> tuple[Array, Array]:
    """The K moments' ratio, and its gradient in theta.

    By the envelope theorem their multiplier mu stays fixed. Theta moves s_t = mu' D' Omega^-1 g_t through g_t, through
    Omega and through D, and D also depends on lam.
    """
    (found, lam, loadings, omega), rows, w = _k_ratio(rho, tile), tile.rows, tile.weights
    mu, eta = found.lam, combine(found.lam, loadings)
    s = rows.along(eta)
    tilt = w * rho.slopes(s)[0]
    b = omega.solve(total(rows, tilt))
    through_g = apply(rows.jacobian(tilt), eta)
    through_omega = apply(rows.jacobian(w * rows.along(b)), eta) + apply(rows.jacobian(w * s), b)

    first, second = (w * slope for slope in rho.slopes(rows.along(lam)))
    in_v = second * combine(mu, rows.slopes_along(b))  # the derivative of mu' D' b in each lam' g_t
    cross = rows.jacobian(first) + rows.cross(rows.slopes_along(lam) * second[:, None])
    through_lam = apply(cross, whiten(-rows.outer(second)).solve(total(rows, in_v)))
    through_d = apply(rows.jacobian(in_v), lam) + through_lam + apply(rows.second_derivatives(b, first), mu)
    gradient = 2 / tile.sample.span * (through_g - through_omega + through_d)
    return found.value, namespace(gradient).where((found.status == code.CONVERGED)[:, None], gradient, 0.0)


def all_with_gradient(rho: Divergence, tile: Tile) -> tuple[Array, Array]:
    found, rows = all_moments(rho, tile), tile.rows
    tilted_jacobian = rows.jacobian(tile.weights * rho.slopes(rows.along(found.lam))[0])
    return found.value, 2 / tile.sample.span * apply(tilted_jacobian, found.lam)


def multiplier_statistic(rho: Divergence, tile: Tile, found: Ratio, tilted: bool) -> Array:
    """LM^R or KLM^R. Outside the hull the multiplier is infinite."""
    rows, span = General(found.g), tile.sample.span
    if tilted and rho.limit is not None:
        value = Tilting.of(rho, rows, tile.weights, found.lam).statistic(found.lam, span)
    else:
        value = (tile.weights * rows.along(found.lam) ** 2).sum(axis=1) / span
    return namespace(value).where(found.status == code.OUTSIDE_HULL, np.inf, value)
