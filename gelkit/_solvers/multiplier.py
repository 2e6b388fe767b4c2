"""The inner problem of a saddle point: maximise sum_t w_t rho(lam' g_t) over lam, for a concave rho."""

from typing import NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np

from gelkit._arrays import Array, loop, select
from gelkit._solvers import status as code
from gelkit._solvers.fusing import fused
from gelkit._solvers.linalg import Whitener, combine, whiten
from gelkit._solvers.sums import row_sums

_ITERATIONS = 100


class Concave(Protocol):
    """rho, with rho(0) = 0 and rho'(0) = rho''(0) = -1."""

    @property
    def limit(self) -> float | None:
        """rho at minus infinity if rho falls everywhere, so that the maximum may not exist; else None."""

    def value(self, v: Array) -> Array:
        """NaN or minus infinity outside the domain."""

    def slopes(self, v: Array) -> tuple[Array, Array]: ...


class Multiplier(NamedTuple):
    """The last point evaluated, and the Newton step that finishes the job."""

    at: Array  # (q,)
    step: Array  # (q,)
    reached: Array  # the sum at `at`
    decrement: Array  # twice what the step gains
    factor: Array  # (q, q) whitens minus the Hessian at `at`
    status: Array

    @property
    def lam(self) -> Array:
        return self.at + self.step

    @property
    def value(self) -> Array:
        return self.reached + self.decrement / 2

    @property
    def curvature(self) -> Whitener:
        return Whitener(self.factor, True)


def maximize(rho: Concave, g: Array, weights: Array, start: Array, tolerance: Array, run: Array = True) -> Multiplier:
    """Damped Newton from `start`, for rows g (q, T) that are zero wherever their weight (T,) is."""

    def iterate(state: tuple[Multiplier, Array, Array]) -> tuple[Multiplier, Array, Array]:
        old, count, started = state
        lam = old.lam
        v = combine(lam, g)
        first, second = rho.slopes(v)
        value, astray, gradient, hessian = row_sums(
            (weights, rho.value(v)), (weights, jnp.where(v < 0, 0.0, 1.0)), (weights, first, g), (weights, second, g, g)
        )
        curvature = whiten(-hessian)
        step = curvature.solve(gradient)
        decrement = gradient @ step

        at_zero = (lam == 0).all()
        status = jnp.where(decrement < tolerance, code.CONVERGED, code.RUNNING)
        status = jnp.where(curvature.regular, status, code.SINGULAR if rho.limit is None else code.OUTSIDE_HULL)
        if rho.limit is not None:
            # Every row on one side of a plane through zero: the supremum is the limit, and is not attained.
            apart = astray == 0
            value = jnp.where(apart, rho.limit * size, value)
            status = jnp.where(apart, code.OUTSIDE_HULL, status)
        status = jnp.where(at_zero & ~curvature.regular, code.SINGULAR, status)
        status = jnp.where(jnp.isfinite(decrement) | ~at_zero, status, code.NON_FINITE)
        # A start that is worse than zero, or degenerate, says nothing about the problem: go back towards zero.
        good = at_zero | ((value >= old.reached - 1e-11 * (1 + old.reached)) & (started | curvature.regular))
        retreat = old._replace(step=jnp.where(started | (count == 0), old.step / 2, 0.0))
        new = select(good, Multiplier(lam, step, value, decrement, curvature.factor, status), retreat)
        spent = (new.status == code.RUNNING) & (count + 1 >= _ITERATIONS)
        return new._replace(status=jnp.where(spent, code.OUTSIDE_HULL, new.status)), count + 1, started | good

    q, size = len(start), weights.sum()
    first = Multiplier(
        np.zeros(q), start, 0.0, 0.0, np.zeros((q, q)), jnp.where(run, np.int64(code.RUNNING), code.CONVERGED)
    )
    return fused(lambda: loop(lambda state: state[0].status == code.RUNNING, iterate, (first, 0, False))[0])


def supremum(rho: Concave, inner: Multiplier) -> Array:
    """Outside the hull it is approached but not attained. That is a rejection, not a failure."""
    beyond = np.inf if rho.limit == np.inf else inner.reached
    solved, outside = inner.status == code.CONVERGED, inner.status == code.OUTSIDE_HULL
    return jnp.where(solved, inner.value, jnp.where(outside, beyond, np.nan))
