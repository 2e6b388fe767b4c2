"""GEL for a batch of sets that start near their solutions: Newton's method on theta and lam together.

There are no safeguards here. A set that does not converge at once is left to a lane.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gelkit._arrays import Array, is_traced, join, loop, namespace, pick
from gelkit._estimation.estimator import Solution
from gelkit._estimation.inference import Add, Estimate, Restricted, Totals, conclude, tilting_of
from gelkit._estimation.spec import Inputs, Spec
from gelkit._model.moments import with_slopes
from gelkit._solvers import status as code
from gelkit._solvers.linalg import apply, combine, quadratic, whiten
from gelkit._solvers.multiplier import Concave

_ITERATIONS = 7
# Convergence is quadratic and the last step is taken. An estimate is left about this many standard errors off; a
# criterion that is only maximised, the square of that.
_TOLERANCE, _HELD_TOLERANCE = 1e-7, 1e-4


class Terms(NamedTuple):
    """Smoothed rows at one theta and lam."""

    g: Array  # (q, T)
    slopes: Array  # (p q, T)
    bend: Array  # (p p, T) second derivatives of lam' g


class Quadric(NamedTuple):
    """Derivatives of the sum of rho(lam' g), in theta and lam or in lam alone."""

    gradient: Array
    hessian: Array


class Sums(NamedTuple):
    """Functions that give sums (S, R, ...). Their last argument marks the sets that matter."""

    joint: Callable[[Array, Array, Array], Quadric]  # of theta and lam
    final: Callable[[Array, Array, Array], Totals]
    held: Callable[[Array, Array], Quadric]  # of lam, with theta at the reference
    held_value: Callable[[Array, Array], Array]


def applies(spec: Spec) -> bool:
    return spec.rho is not None and not spec.etel and spec.optimizer is None


def terms_at(spec: Spec, inputs: Inputs, theta: Array, lam: Array) -> Terms:
    def moments(theta: Array) -> tuple[Array, Array]:
        return with_slopes(lambda t: spec.moments(t, inputs.arrays), theta)

    g, slopes = moments(theta)
    bend = with_slopes(lambda t: combine(lam, moments(t)[1]), theta)[1]
    raw = (x.reshape(-1, spec.moments.rows) for x in (g, slopes, bend))
    return Terms(*(x if inputs.smoother is None else inputs.smoother(x) for x in raw))


def _plain(add: Add, rows: Array) -> Array:
    return add(rows, np.ones((1, rows.shape[1])))[..., 0]


def joint_sums(rho: Concave, terms: Terms, lam: Array, add: Add) -> Quadric:
    q, total = terms.g.shape
    p, v = len(terms.slopes) // q, combine(lam, terms.g)
    first, second = rho.slopes(v)
    both = join([combine(lam, terms.slopes.reshape(p, q, total)), terms.g])
    gradient, cross, direct = (add(x, first[None])[..., 0] for x in (both, terms.slopes, terms.bend))
    cross, direct = cross.reshape(*cross.shape[:-1], p, q), direct.reshape(*cross.shape[:-1], p, p)
    extra = join([join([direct, cross], -1), join([cross.mT, np.zeros((*cross.shape[:-2], q, q))], -1)], -2)
    return Quadric(gradient, add(both, both * second) + extra)


def held_sums(rho: Concave, g: Array, lam: Array, add: Add) -> Quadric:
    first, second = rho.slopes(combine(lam, g))
    return Quadric(add(g, first[None])[..., 0], add(g, g * second))


def held_value(rho: Concave, g: Array, lam: Array, add: Add) -> Array:
    return _plain(add, rho.value(combine(lam, g))[None])[..., 0]


def final_sums(spec: Spec, span: Array, terms: Terms, lam: Array, add: Add) -> Totals:
    assert spec.rho is not None
    g = terms.g
    n, total, jacobian = (_plain(add, x) for x in (np.ones((1, g.shape[1])), g, terms.slopes))
    outer = add(g, g) - spec.center * total[..., None] * (total / n)[..., None, :]
    tilting = None if spec.rho.limit is None else tilting_of(spec.rho, g, lam, add)
    return Totals(n[..., 0], total, jacobian.reshape(*total.shape[:-1], -1, len(g)), span * outer, tilting)


class _Newton(NamedTuple):
    point: Any
    extra: Any
    size: Array  # of the last step, in squared standard errors; NaN after a failure
    steps: Array


def _iterate(step: Callable[[Any, Array], tuple], point: Any, extra: Any, wanted: Array, tolerance: float) -> _Newton:
    def moving(state: _Newton) -> Array:
        return (state.size >= tolerance) & (state.steps < _ITERATIONS)

    def body(state: _Newton) -> _Newton:
        point, extra, size = step(state.point, moving(state))
        return pick(moving(state), _Newton(point, extra, size, state.steps + 1), state)

    state = _Newton(point, extra, namespace(wanted).where(wanted, np.inf, 0.0), np.zeros(len(wanted), int))
    return loop(lambda state: moving(state).any(), body, state, is_traced(point, wanted))


def solve(
    spec: Spec, inputs: Inputs, start: tuple[Array, Array, Array], wanted: Array, sums: Sums
) -> tuple[Estimate, Array]:
    """Estimates, and whether each converged. `start` is x (S, P), lam (S, R, q) and lam at the reference."""
    xp, p, (x, lam, held_lam) = namespace(start, inputs), spec.moments.p, start
    count, size = x.shape

    def joint_step(point: tuple[Array, Array], active: Array) -> tuple:
        gradient, hessian = sums.joint(spec.thetas(point[0]), point[1], active)
        inner, cross = whiten(-hessian[..., p:, p:]), hessian[..., :p, p:]
        rise = inner.solve(gradient[..., p:])
        slope = spec.add_vectors(gradient[..., :p] + apply(cross, rise))
        outer = whiten(spec.add_matrices(hessian[..., :p, :p] + inner.sandwich(cross)))
        step = -outer.solve(slope)
        decrement = (rise * gradient[..., p:]).sum(axis=(1, 2)) - (slope * step).sum(axis=1)
        sound = outer.regular & inner.regular.all(axis=1)
        moved = point[0] + step, point[1] + rise + inner.solve(apply(cross.mT, spec.thetas(step)))
        return moved, (outer.inverse, step), xp.where(sound, decrement, np.nan)

    def held_step(lam: Array, active: Array) -> tuple:
        gradient, hessian = sums.held(lam, active)
        inner = whiten(-hessian)
        rise = inner.solve(gradient)
        return lam + rise, None, xp.where(inner.regular, (rise * gradient).sum(axis=-1), np.nan).sum(axis=1)

    free = _iterate(joint_step, (x, lam), (np.zeros((count, size, size)), np.zeros((count, size))), wanted, _TOLERANCE)
    tied = _iterate(held_step, held_lam, None, wanted & inputs.compare, _HELD_TOLERANCE)
    (x, lam), (inverse, step), zero = free.point, free.extra, np.zeros(count)
    weight, status = np.zeros((*lam.shape, lam.shape[-1])), np.full(count, code.CONVERGED)
    solution = Solution(x, x, lam, weight, zero + np.inf, status, free.steps, free.size, zero > 0)
    restricted = Restricted(2 / inputs.span * sums.held_value(tied.point, wanted & inputs.compare), tied.point)
    found = conclude(spec, inputs, solution, sums.final(spec.thetas(x), lam, wanted), restricted)

    information = spec.add_matrices(found.parts.information)
    trusted = wanted & (free.size < _TOLERANCE) & (tied.size < _HELD_TOLERANCE) & (found.status == code.CONVERGED)
    trusted &= quadratic(information, step) < 10 * _TOLERANCE
    trusted &= xp.isfinite(found.parts.criterion + restricted.criterion).all(axis=1)  # inside the domain of rho
    if spec.maximum_only:
        trusted &= whiten(-found.parts.jacobian - found.parts.jacobian.mT).regular.all(axis=1)
    flat = (inverse * information).sum(axis=(1, 2)) * inputs.span / size > 4
    far = quadratic(information, x - start[0]) > 4
    return found._replace(solution=solution._replace(doubtful=flat | far)), trusted
