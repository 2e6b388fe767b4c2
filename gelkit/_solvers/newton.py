"""The one minimiser: Newton steps inside a trust region and a box.

Every decision uses norms that the criterion supplies, so none depends on the units of the parameters.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gelkit._arrays import Array, loop, select
from gelkit._solvers import status as code
from gelkit._solvers.fusing import fused
from gelkit._solvers.linalg import apply, diagonal, quadratic, restrict, whiten
from gelkit._solvers.packing import pack, unpack

# Squared standard errors. The last step is still taken, which leaves an error of about this many standard errors.
TOLERANCE = 1e-9
WARM_TOLERANCE = 1e-7  # from a neighbour's solution, where convergence is already quadratic
_RUNAWAY = 1e8
_UPHILL = 2  # steps that a sum of squares may climb before a retreat, to follow a curved valley


class Local(NamedTuple):
    """A criterion near one point. `dual` solves its inner problem, if it has one."""

    value: Array
    gradient: Array  # (p,)
    hessian: Array  # (p, p)
    damping: Array  # (p, p) positive semi-definite, in the Hessian's units: the shape of the trust region
    reach: Array  # the longest step allowed, in the norm of `damping`
    metric: Array  # (p, p) turns a step into squared standard errors
    dual: Array  # (d,)
    dual_slope: Array  # (d, p)
    slack: Array  # what the inner problem had left to gain
    status: Array


class Policy(NamedTuple):
    iterations: int = 200
    squares: bool = False  # a sum of squares in any units, with its Gauss-Newton matrix as `damping`; else chi-squared
    leashed: bool = False  # the start is a consistent estimate, so a long way from it means divergence
    tolerance: Array = TOLERANCE


class Minimum(NamedTuple):
    x: Array
    dual: Array
    value: Array
    status: Array
    iterations: Array
    step: Array  # size of the last step, in squared standard errors
    travelled: Array  # from the start, in squared standard errors there
    flatness: Array  # about 1 where the curvature matches `damping`, large where the criterion is flatter


Evaluate = Callable[[Array, Array], Local]


class _Step(NamedTuple):
    step: Array
    shift: Array  # the multiple of `damping` that was added to the Hessian
    frozen: Array
    convex: Array
    flatness: Array
    tries: Array
    done: Array


def _propose(x: Array, local: Local, radius: Array, lower: Array, upper: Array) -> _Step:
    """The Newton step, shifted until the Hessian is positive definite and the step fits the radius."""
    at_lower, at_upper = x <= lower, x >= upper
    scale = diagonal(local.damping)
    damping = local.damping + 1e-8 * np.eye(len(x)) * scale

    def attempt(s: _Step) -> _Step:
        system = whiten(restrict(local.hessian + s.shift * damping, ~s.frozen))
        step = -system.solve(jnp.where(s.frozen, 0.0, local.gradient))
        length2 = quadratic(damping, step)
        outward = system.regular & ((at_lower & (step < 0)) | (at_upper & (step > 0)))
        fits = system.regular & (length2 <= radius**2)
        along = quadratic(local.hessian, step) / length2
        shorter = (s.shift + along) * 1.2 * jnp.sqrt(length2) / radius - along
        shift = jnp.where(system.regular, shorter, jnp.maximum(4 * s.shift, 1e-6))
        return _Step(
            step=step,
            shift=jnp.where(fits | outward.any(), s.shift, shift),
            frozen=s.frozen | outward,
            convex=s.convex & system.regular,
            flatness=jnp.where(s.frozen[:, None] | s.frozen, 0.0, system.inverse * damping).sum() / len(x),
            tries=s.tries + 1,
            done=fits & ~outward.any(),
        )

    blocked = (at_lower & (local.gradient >= 0)) | (at_upper & (local.gradient <= 0)) | (scale <= 0)
    first = _Step(jnp.zeros_like(x), 0.0, blocked, True, 0.0, 0, False)
    return loop(lambda s: ~s.done & (s.tries < 60), attempt, first)


def _stay_inside(x: Array, step: Array, lower: Array, upper: Array) -> Array:
    """Walk along the step as far as the first bound, and land on it exactly."""
    wall = jnp.where(step > 0, upper, lower)
    room = jnp.where(step == 0, jnp.inf, (wall - x) / step)
    fraction = jnp.minimum(1.0, room.min())
    return jnp.clip(jnp.where(room <= fraction, wall, x + fraction * step), lower, upper)


class _State(NamedTuple):
    out: Minimum  # `x` and `dual` are the next trial, and at the end the answer
    best_x: Array
    best: Local
    first_metric: Array
    radius: Array
    length: Array  # of the last step away from the best point
    promised: Array  # the decrease that this step predicted
    strikes: Array


def minimize(
    evaluate: Evaluate, start: Array, dual: Array, lower: Array, upper: Array, policy: Policy, run: Array = True
) -> Minimum:
    """Descend from `start` to a local minimum. With `run` false nothing is evaluated and the start comes back.

    Convergence needs a solved inner problem, positive curvature and a full Newton step that is tiny in standard
    errors. A gradient that vanishes on a plateau, or on the way to infinity, passes none of these.
    """

    def iterate(packed: Array) -> Array:
        trial = unpack(packed, form).out
        new = evaluate(trial.x, trial.dual)
        return fused(lambda: pack(decide(unpack(packed, form), new)))

    def decide(s: _State, new: Local) -> _State:
        trial, first = s.out.x, s.out.iterations == 0
        finite = jnp.isfinite(new.value + new.gradient.sum() + new.hessian.sum() + new.metric.sum())
        fault = jnp.where(finite | (new.status == code.OUTSIDE_HULL), new.status, code.NON_FINITE)
        valid = fault == code.CONVERGED

        gain = s.best.value - new.value
        noise = 1e-11 * (jnp.abs(new.value) + (not policy.squares)) + new.slack**1.5 + s.best.slack**1.5
        good = valid & (first | (gain + noise >= 0.01 * s.promised))
        lenient = valid & ~good & (s.strikes < _UPHILL * policy.squares)
        if policy.squares:
            # Second derivatives help only once the part of the residual that x can remove is gone.
            settled = good & (gain < 0.2 * new.value)
            new = new._replace(hessian=jnp.where(settled, new.hessian, new.damping))
        grown = jnp.where(gain > 0.5 * s.promised, jnp.maximum(s.radius, 2.5 * s.length), s.radius)
        radius = jnp.where(good, grown, jnp.where(lenient, s.radius, jnp.where(valid, 0.3, 0.15) * s.length))
        best_x, best = select(good, (trial, new), (s.best_x, s.best))
        x, local = select(lenient, (trial, new), (best_x, best)) if policy.squares else (best_x, best)

        proposal = _propose(x, local, jnp.minimum(jnp.where(lenient, jnp.inf, radius), local.reach), lower, upper)
        following = _stay_inside(x, proposal.step, lower, upper)
        step = following - x
        size = quadratic(local.metric, proposal.step) + local.slack
        if not policy.squares:
            size = size - local.gradient @ proposal.step / 2
        promised = -local.gradient @ step - quadratic(local.hessian, step) / 2
        first_metric = jnp.where(first, new.metric, s.first_metric)
        travelled = quadratic(first_metric, following - start)

        stuck = ~lenient & ((size < jnp.where(proposal.convex, 1e-24, TOLERANCE**1.5)) | ~proposal.done)
        spent = s.out.iterations + 1 >= policy.iterations
        reason = jnp.where(valid, jnp.where(proposal.convex, code.STALLED, code.SINGULAR), fault)
        status = jnp.where(stuck, reason, jnp.where(spent, code.OUT_OF_ITERATIONS, code.RUNNING))
        if policy.leashed:
            status = jnp.where(travelled > jnp.where(stuck | spent, _RUNAWAY**0.5, _RUNAWAY), code.DIVERGED, status)
        converged = ~lenient & proposal.done & (proposal.shift == 0) & (size < policy.tolerance)
        status = jnp.where(first & ~valid, fault, jnp.where(converged, code.CONVERGED, status))

        out = Minimum(
            x=jnp.where(status > code.CONVERGED, best_x, following),
            dual=local.dual + apply(local.dual_slope, step),
            value=best.value - jnp.where(converged, promised, 0.0),
            status=status,
            iterations=s.out.iterations + 1,
            step=size,
            travelled=travelled,
            flatness=proposal.flatness,
        )
        length = jnp.where(lenient, s.length, jnp.sqrt(quadratic(local.damping, step)))
        promised = jnp.where(lenient, s.promised, promised)
        return _State(out, best_x, best, first_metric, radius, length, promised, jnp.where(lenient, s.strikes + 1, 0))

    p = len(start)
    square = np.zeros((p, p))
    nothing = Local(np.inf, np.zeros(p), square, square, 0.0, square, dual, np.zeros((len(dual), p)), 0.0, 0)
    out = Minimum(start, dual, np.inf, jnp.where(run, np.int64(code.RUNNING), code.CONVERGED), 0, 0.0, 0.0, 0.0)
    # The state is one vector, since a loop copies each of its arrays in every round.
    form = jax.tree.map(jnp.asarray, _State(out, start, nothing, square, np.inf, 0.0, 0.0, 0))
    return unpack(loop(lambda packed: unpack(packed, form).out.status == code.RUNNING, iterate, pack(form)), form).out
