"""Solve one estimation problem: the GMM steps, then the GEL or CUE descent that starts from them."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gelkit._arrays import Array, loop
from gelkit._estimation import criteria
from gelkit._estimation.groups import Groups
from gelkit._estimation.sample import Sample, efficient_weight, first_weight, likelihood_weight
from gelkit._estimation.spec import ITERATED
from gelkit._solvers import status as code
from gelkit._solvers.first_order import descend
from gelkit._solvers.multiplier import maximize
from gelkit._solvers.newton import TOLERANCE, WARM_TOLERANCE, Evaluate, Minimum, Policy, minimize

_LEAST_SQUARES = Policy(squares=True)
_BOUNDED = Policy(iterations=100, leashed=True)
JUMP = 0.5  # squared standard errors from a neighbour's estimate
SETTLED = 1e-15  # squared standard errors between two steps of iterated GMM


class Solution(NamedTuple):
    x: Array  # (P,) the unknowns
    seed: Array  # (P,) where a neighbouring problem's first descent should begin
    lam: Array  # (R, q)
    weight: Array  # (R, q, q) of the last GMM step
    rank: Array  # the criterion of the descent that chose among minima; lower is better
    status: Array
    iterations: Array
    step: Array
    doubtful: Array  # a warm start that ended here should be checked


def solve(groups: Groups, start: Array, lam: Array, warm: Array) -> Solution:
    """With `warm`, a GEL or CUE descent begins at (start, lam); otherwise the GMM steps begin at `start`."""
    spec = groups.spec
    steps = jnp.where(groups.inputs.pilot, spec.pilot_steps, spec.steps)
    steps = steps if spec.is_gmm else jnp.where(warm, 0, steps)
    weight = np.zeros((*lam.shape, lam.shape[1]))
    initial = Solution(start, start, jnp.zeros_like(lam), weight, 0.0, code.CONVERGED, 0, 0.0, False)
    if spec.moments.kind == "loglike":  # its maximum is the first step
        run = spec.maximum_only or steps > 0
        peak = _minimize(groups, groups.criterion(criteria.likelihood), start, np.zeros(0), Policy(), run)
        if spec.maximum_only:
            return _at_maximum(groups, peak)
        initial = _ending(peak, initial.lam, groups.each(likelihood_weight, spec.thetas(peak.x)))
    initial = _gmm(groups, initial, int(spec.moments.kind == "loglike"), steps)
    if spec.is_gmm:
        return initial
    run = (initial.status == code.CONVERGED) & ~groups.inputs.pilot
    dual = np.zeros(0) if spec.updating else (lam * warm).ravel()
    policy = _BOUNDED._replace(tolerance=jnp.where(warm, WARM_TOLERANCE, TOLERANCE))
    found = _minimize(groups, groups.criterion(criteria.beyond_gmm(spec)), initial.x, dual, policy, run)
    if not spec.updating:
        initial = initial._replace(lam=found.dual.reshape(lam.shape))
    return _ending(found, initial.lam, initial.weight)._replace(
        status=jnp.where(run, found.status, initial.status), iterations=initial.iterations + found.iterations
    )


def _minimize(groups: Groups, evaluate: Evaluate, start: Array, dual: Array, policy: Policy, run: Array) -> Minimum:
    optimizer = groups.spec.optimizer
    method = minimize if optimizer is None else functools.partial(descend, optimizer, groups.weights.sum())
    return method(evaluate, start, dual, groups.lower, groups.upper, policy, run)


def _ending(found: Minimum, lam: Array, weight: Array) -> Solution:
    doubtful = (found.travelled > JUMP) | (found.iterations > 6) | (found.flatness > 4)
    return Solution(found.x, found.x, lam, weight, found.value, found.status, found.iterations, found.step, doubtful)


def _gmm(groups: Groups, initial: Solution, taken: int, steps: Array) -> Solution:
    spec = groups.spec
    # Where the first step only supplies a start, it need not converge.
    first_counts = spec.is_gmm and spec.steps <= 2

    def step(state: tuple[Solution, Array, Array]) -> tuple[Solution, Array, Array]:
        old, taken, _ = state
        first = taken == 0
        weight, regular = jax.lax.cond(
            first,
            lambda: groups.each(lambda sample: (first_weight(sample), True)),
            lambda: groups.each(efficient_weight, spec.thetas(old.x)),
        )
        found = _minimize(groups, groups.criterion(criteria.gmm, weight), old.x, np.zeros(0), _LEAST_SQUARES, True)
        new = _ending(found, old.lam, weight)
        status = jnp.where(regular.all(), found.status, code.SINGULAR)
        if not first_counts:
            status = jnp.where(first & (status != code.NON_FINITE), code.CONVERGED, status)
        done = (status != code.CONVERGED) | ((taken > 1) & (found.travelled < SETTLED))
        if spec.steps == ITERATED:
            status = jnp.where(~done & (taken + 1 == ITERATED), code.OUT_OF_ITERATIONS, status)
        new = new._replace(
            seed=jnp.where(first, new.x, old.seed),
            rank=jnp.where(first, new.rank, old.rank) if first_counts else new.rank,
            status=status,
            iterations=old.iterations + new.iterations,
            doubtful=jnp.where(first, new.doubtful, old.doubtful),
        )
        return new, taken + 1, done

    state = initial, taken, initial.status != code.CONVERGED
    return loop(lambda state: (state[1] < steps) & ~state[2], step, state)[0]


def _at_maximum(groups: Groups, peak: Minimum) -> Solution:
    """The scores sum to zero except on a bound, and only there is the multiplier not zero."""
    spec = groups.spec

    def finish(sample: Sample, theta: Array) -> tuple[Array, Array]:
        lam = np.zeros(spec.moments.q)
        if spec.rho is not None:
            lam = maximize(spec.rho, sample.rows(theta), sample.weights, lam, 1e-12).lam
        return lam, efficient_weight(sample, theta)[0]

    return _ending(peak, *groups.each(finish, spec.thetas(peak.x)))
