"""GEL for a batch of sets that start near their solutions: Newton's method on theta and lam together.

There are no safeguards here. A set that does not converge at once is not trusted.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gelkit._arrays import Array, join
from gelkit._estimation.estimator import Solution
from gelkit._estimation.inference import Add, Estimate, Restricted, Totals, conclude, tilting_of
from gelkit._estimation.spec import Inputs, Spec
from gelkit._model.moments import with_slopes
from gelkit._solvers import status as code
from gelkit._solvers.linalg import apply, combine, whiten
from gelkit._solvers.multiplier import Concave
from gelkit._solvers.newton import WARM_TOLERANCE

_ITERATIONS = 7


class Terms(NamedTuple):
    """Smoothed rows at one theta and lam."""

    g: Array  # (q, T)
    slopes: Array  # (p, q, T)
    bend: Array  # (p, p, T) second derivatives of lam' g


class Quadric(NamedTuple):
    """Derivatives of the sum of rho(lam' g), in theta and lam or in lam alone."""

    gradient: Array
    hessian: Array


class Sums(NamedTuple):
    """Functions that give sums (S, R, ...)."""

    joint: Callable[[Array, Array], Quadric]  # of theta and lam
    final: Callable[[Array, Array], Totals]
    held: Callable[[Array], Quadric]  # of lam, with theta at the reference
    held_value: Callable[[Array], Array]


def applies(spec: Spec) -> bool:
    return spec.rho is not None and not spec.etel and spec.optimizer is None


def terms_at(spec: Spec, inputs: Inputs, theta: Array, lam: Array) -> Terms:
    def moments(theta: Array) -> tuple[Array, Array]:
        return with_slopes(lambda t: spec.moments(t, inputs.arrays), theta)

    g, slopes = moments(theta)
    bend = with_slopes(lambda t: combine(lam, moments(t)[1]), theta)[1]
    return Terms(*map(inputs.smooth, (g, slopes, bend)))


def joint_sums(rho: Concave, terms: Terms, lam: Array, add: Add) -> Quadric:
    first, second = rho.slopes(combine(lam, terms.g))
    both = join([combine(lam, terms.slopes), terms.g])
    gradient, cross, direct, outer = add(
        (first, both), (first, terms.slopes), (first, terms.bend), (second, both, both)
    )
    corner = np.zeros((*cross.shape[:-2], len(lam), len(lam)))
    return Quadric(gradient, outer + join([join([direct, cross], -1), join([cross.mT, corner], -1)], -2))


def held_sums(rho: Concave, g: Array, lam: Array, add: Add) -> Quadric:
    first, second = rho.slopes(combine(lam, g))
    return Quadric(*add((first, g), (second, g, g)))


def held_value(rho: Concave, g: Array, lam: Array, add: Add) -> Array:
    return add((rho.value(combine(lam, g)),))[0]


def final_sums(spec: Spec, span: Array, terms: Terms, lam: Array, add: Add) -> Totals:
    assert spec.rho is not None
    g = terms.g
    n, total, jacobian, outer = add((np.ones(g.shape[1]),), (g,), (terms.slopes,), (g, g))
    outer = outer - spec.center * total[..., None] * (total / n[..., None])[..., None, :]
    tilting = None if spec.rho.limit is None else tilting_of(spec.rho, g, lam, add)
    return Totals(n, total, jacobian, span * outer, tilting)


def solve(spec: Spec, inputs: Inputs, x: Array, lam: Array, held: Array, sums: Sums) -> tuple[Estimate, Array]:
    """Estimates, and whether each converged, from x (S, P), lam (S, R, q) and the lam at the reference."""
    p = spec.moments.p
    for _ in range(_ITERATIONS):
        gradient, hessian = sums.joint(spec.thetas(x), lam)
        inner, cross = whiten(-hessian[..., p:, p:]), hessian[..., :p, p:]
        rise = inner.solve(gradient[..., p:])
        slope = spec.add_vectors(gradient[..., :p] + apply(cross, rise))
        outer = whiten(spec.add_matrices(hessian[..., :p, :p] + inner.sandwich(cross)))
        step = -outer.solve(slope)
        x, lam = x + step, lam + rise + inner.solve(apply(cross.mT, spec.thetas(step)))

        held_gradient, held_hessian = sums.held(held)
        alone = whiten(-held_hessian)
        held_rise = alone.solve(held_gradient)
        held = held + held_rise
        gains = (rise * gradient[..., p:]).sum(axis=-1) + (held_rise * held_gradient).sum(axis=-1)
        size = gains.sum(axis=1) - (slope * step).sum(axis=1)
        size = np.where(outer.regular & (inner.regular & alone.regular).all(axis=1), size, np.nan)
        if not (size >= WARM_TOLERANCE).any():
            break

    zero, weight = np.zeros(len(x)), np.zeros((*lam.shape, lam.shape[-1]))
    solution = Solution(x, x, lam, weight, zero + np.inf, np.full(len(x), code.CONVERGED), zero, size, zero > 0)
    restricted = Restricted(2 / inputs.span * sums.held_value(held), held)
    found = conclude(spec, inputs, solution, sums.final(spec.thetas(x), lam), restricted)
    trusted = (size < WARM_TOLERANCE) & (found.status == code.CONVERGED)
    if spec.maximum_only:
        trusted &= whiten(-found.parts.jacobian - found.parts.jacobian.mT).regular.all(axis=1)
    return found, trusted & np.isfinite(found.parts.criterion + restricted.criterion).all(axis=1)
