"""GEL criteria at a given theta whose null distributions do not depend on identification.

One is the GEL ratio of all q moments. The other is the ratio of Kleibergen's p moments K_t = D' Omega^-1 g_t, where D
is the Jacobian weighted by the implied probabilities (Guay and Lamarche, section 3.3). Both run under JAX, on a tile.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gelkit._arrays import Array, Members, pick, shield, take
from gelkit._estimators.divergences import Divergence
from gelkit._estimators.gel import Tilting, in_lam
from gelkit._solvers import status as code
from gelkit._solvers.implicit import root
from gelkit._solvers.linalg import whiten
from gelkit._solvers.multiplier import Concave, maximize
from gelkit._sums.rows import General
from gelkit._sums.tile import Tile


class Ratio(NamedTuple):
    value: Array  # (S,)
    g: Array  # (S, q, T) or (S, p, T): the moments that it is the ratio of
    lam: Array
    status: Array


def ratio(rho: Divergence, tile: Tile, g: Array) -> Ratio:
    """Differentiable to any order in g."""
    weights, n = tile.weights, tile.n[:, None]

    def evaluate(_: Members, lam: Array) -> Concave:
        return take(in_lam(rho, General(jax.lax.stop_gradient(g)), weights, lam[:, 0]), np.s_[:, None])

    inner = take(maximize(evaluate, jnp.zeros_like(g[:, None, :, 0]), n, rho.limit, 1e-10 + 0 * n), np.s_[:, 0])
    solved = inner.status == code.CONVERGED
    g = shield(solved, g)

    def implicit(g: Array, w: Array, start: Array) -> Array:
        return root(lambda lam: g @ (w * rho.slopes(lam @ g)[0]), start)

    lam = jax.vmap(implicit)(g, weights, jnp.where(solved[:, None], inner.lam, 0.0))
    value = jnp.where(solved, (weights * rho.value(General(g).along(lam))).sum(axis=1), inner.supremum(rho.limit))
    return Ratio(2 / tile.sample.span * value, g, lam, inner.status)


def all_moments(rho: Divergence, tile: Tile) -> Ratio:
    return ratio(rho, tile, tile.rows.g)


def k_moments(rho: Divergence, tile: Tile) -> Ratio:
    """Where the ratio of all moments has no multiplier there is no D, and that ratio's supremum stands."""
    rows, whole = tile.rows, all_moments(rho, tile)
    tilted_jacobian = rows.jacobian(tile.weights * rho.slopes(rows.along(whole.lam))[0])
    found = ratio(rho, tile, tilted_jacobian @ whiten(rows.outer(tile.weights)).inverse @ rows.g)
    value, status = pick(whole.status == code.CONVERGED, (found.value, found.status), (whole.value, whole.status))
    return found._replace(value=value, status=status)


def multiplier_statistic(rho: Divergence, tile: Tile, found: Ratio, tilted: bool) -> Array:
    """LM^R or KLM^R. Outside the hull the multiplier is infinite."""
    rows, span = General(found.g), tile.sample.span
    if tilted and rho.limit is not None:
        value = Tilting.of(rho, rows, tile.weights, found.lam).statistic(found.lam, span)
    else:
        value = (tile.weights * rows.along(found.lam) ** 2).sum(axis=1) / span
    return jnp.where(found.status == code.OUTSIDE_HULL, np.inf, value)
