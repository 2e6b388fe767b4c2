"""The inner problem of a saddle point: maximise the sum of rho(lam' g_t) over lam, for a concave rho."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gelkit._arrays import ALL, Array, Members, is_traced, iterate, namespace, pick, placeholder
from gelkit._solvers import status as code
from gelkit._solvers.linalg import Whitener, whiten

_ITERATIONS = 100


class Concave(NamedTuple):
    """The sum at one lam, for each of (S, R) problems."""

    value: Array
    gradient: Array  # (q,)
    curvature: Array  # (q, q) minus the Hessian
    not_below: Array  # whether there is a row in which lam' g is not negative
    others: Any = None  # whatever else the caller wants at the last lam


class Multiplier(NamedTuple):
    """The last point evaluated, and the Newton step that finishes the job."""

    at: Array  # (q,)
    step: Array  # (q,)
    reached: Array  # the sum at `at`
    decrement: Array  # twice what the step gains
    curvature: Whitener
    status: Array
    others: Any

    @property
    def lam(self) -> Array:
        return self.at + self.step

    @property
    def value(self) -> Array:
        return self.reached + self.decrement / 2

    def supremum(self, limit: float | None) -> Array:
        """Outside the hull it is approached but not attained. That is a rejection, not a failure."""
        xp = namespace(self.reached)
        beyond = xp.where(self.status == code.OUTSIDE_HULL, np.inf if limit == np.inf else self.reached, np.nan)
        return xp.where(self.status == code.CONVERGED, self.value, beyond)


class _Ascent(NamedTuple):
    best: Multiplier
    count: Array  # (S,)
    started: Array  # whether any point has been accepted


def maximize(
    evaluate: Callable[[Members, Array], Concave],
    start: Array,
    n: Array,
    limit: float | None,
    tolerance: Array,
    enough: Array | None = None,
) -> Multiplier:
    """Damped Newton from `start` (S, R, q), on sets of n (S, R) rows.

    Args:
        limit: rho at minus infinity if rho falls everywhere, so that the maximum may not exist; else None.
        tolerance: (S, R) for the decrement.
        enough: (S, 1) a sum above which the caller has no use for the maximum.
    """
    xp = namespace(start, n)

    def step(members: Members, ascent: _Ascent) -> _Ascent:
        old, count, started = ascent
        lam = old.lam
        new = _newton_step(lam, evaluate(members, lam), n[members], limit, tolerance[members])
        if enough is not None:
            new = _stopped(new, (new.status == code.RUNNING) & (new.reached > enough[members]))
        if old.others is None:
            old = old._replace(others=new.others)
        # A start that is worse than zero, or degenerate, says nothing about the problem: go back towards zero.
        rises = new.reached >= old.reached - 1e-11 * (1 + old.reached)
        accepted = (lam == 0).all(axis=-1) | (rises & (started | new.curvature.regular))
        is_running = old.status == code.RUNNING
        if xp is np and (accepted & is_running).all() and count.max() + 1 < _ITERATIONS:
            return _Ascent(new, count + 1, accepted)
        retreat = old._replace(step=(started | (count[:, None] == 0))[..., None] * old.step / 2)
        best = pick(is_running, pick(accepted, new, retreat), old)
        spent = (best.status == code.RUNNING) & (count[:, None] + 1 >= _ITERATIONS)
        best = best._replace(status=xp.where(spent, code.OUTSIDE_HULL, best.status))
        return _Ascent(best, count + 1, started | accepted)

    zero, running = xp.zeros(n.shape), xp.full(n.shape, code.RUNNING, int)
    others = placeholder(is_traced(start, n), lambda: evaluate(ALL, start).others)
    curvature = Whitener(xp.zeros((*start.shape, start.shape[-1])), zero)
    first = Multiplier(xp.zeros_like(start), start, zero, zero, curvature, running, others)
    ascent = _Ascent(first, xp.zeros(len(n), int), xp.zeros(n.shape, bool))
    return iterate(step, ascent, lambda ascent: (ascent.best.status == code.RUNNING).any(axis=1)).best


def _stopped(found: Multiplier, where: Array) -> Multiplier:
    if not is_traced(where) and not where.any():
        return found
    ended = found._replace(step=0 * found.step, decrement=0 * found.decrement, status=0 * found.status + code.CONVERGED)
    return pick(where, ended, found)


def _newton_step(lam: Array, sums: Concave, n: Array, limit: float | None, tolerance: Array) -> Multiplier:
    xp, value = namespace(lam, sums.value), sums.value
    curvature = whiten(sums.curvature)
    step = curvature.solve(sums.gradient)
    decrement = (sums.gradient * step).sum(axis=-1)

    status = xp.where(decrement < tolerance, code.CONVERGED, code.RUNNING)
    if xp is np and (curvature.regular & sums.not_below & np.isfinite(decrement)).all():
        return Multiplier(lam, step, value, decrement, curvature, status, sums.others)
    status = xp.where(curvature.regular, status, code.SINGULAR if limit is None else code.OUTSIDE_HULL)
    if limit is not None:
        # Every row on one side of a plane through zero: the supremum is the limit, and is not attained.
        separated = ~sums.not_below
        value = xp.where(separated, limit * n, value)
        status = xp.where(separated, code.OUTSIDE_HULL, status)
    at_zero = (lam == 0).all(axis=-1)
    status = xp.where(at_zero & ~curvature.regular, code.SINGULAR, status)
    status = xp.where(at_zero & ~xp.isfinite(decrement), code.NON_FINITE, status)
    return Multiplier(lam, step, value, decrement, curvature, status.astype(int), sums.others)
