"""Where a set's fit begins, given the estimates of its neighbours."""

import enum
from typing import NamedTuple

import jax
import numpy as np

from gelkit._arrays import Array, namespace, pick, take
from gelkit._estimation.estimation import Estimation
from gelkit._estimation.inference import Estimate
from gelkit._estimators.problems import JUMP, Start
from gelkit._solvers import status as code
from gelkit._solvers.linalg import apply, combine, quadratic, whiten

_PATIENCE = 40  # Newton steps; a neighbour's estimate that needs more is not near a minimum


class From(enum.IntEnum):
    NOWHERE = 0
    COLD = 1
    COARSER_LEVEL = 2
    EARLIER_SET = 3
    REFERENCE = 4


class Jobs(NamedTuple):
    """For each set."""

    kind: Array  # a `From`
    left: Array  # the sets that a warm start lies between
    right: Array


class Origins(NamedTuple):
    """For each set, (S, P) the starts that need no neighbour."""

    cold: Array
    reference: Array | None  # the full sample's estimate

    @classmethod
    def of(cls, estimation: Estimation, count: int) -> "Origins":
        cold, reference = estimation.cold_start(count).x, estimation.reference
        return cls(cold, None if reference is None else estimation.layout.collect(reference) + 0 * cold)


class _Guess(NamedTuple):
    x: Array
    first: Array  # the estimate of GMM's first step
    lam: Array
    restricted_lam: Array


def distance(estimation: Estimation, information: Array, step: Array) -> Array:
    """In squared standard errors."""
    return quadratic(estimation.layout.add_matrices(information), step)


def starts(
    estimation: Estimation, best: Estimate | None, jobs: Jobs, origins: Origins, members: Array, totals: Array | None
) -> tuple[Start, Array]:
    """For the members' jobs: their starts, and guesses at the multiplier at the reference.

    Args:
        best: Every set's estimate so far.
        totals: (S, R, q) every set's sum of moments at the reference.
    """
    xp = namespace(members)
    start = estimation.cold_start(len(members))._replace(x=origins.cold, first=origins.cold)
    restricted_lam = start.lam
    if (x := origins.reference) is not None:
        start = pick(jobs.kind == From.REFERENCE, Start(x, x, start.lam, ~start.warm), start)
    if best is None:
        return start, restricted_lam

    guess = _from_neighbours(estimation, best, jobs, members, totals)
    has_neighbour = code.usable(best.status[jobs.left]) | code.usable(best.status[jobs.right])
    warm = has_neighbour & ((jobs.kind == From.COARSER_LEVEL) | (jobs.kind == From.EARLIER_SET))
    start = pick(warm, Start(guess.x, guess.first, guess.lam, warm), start)
    return start._replace(patience=xp.where(warm, _PATIENCE, np.inf)), pick(warm, guess.restricted_lam, restricted_lam)


def _from_neighbours(
    estimation: Estimation, best: Estimate, jobs: Jobs, members: Array, totals: Array | None
) -> _Guess:
    """Between two neighbours that agree; else the estimate of the one with more rows, if it has one."""
    known = _Guess(best.solution.x, best.solution.first, best.solution.lam, best.restricted.lam)
    left, right = take(known, jobs.left), take(known, jobs.right)
    gap = jobs.right - jobs.left
    share = (members - jobs.left) / namespace(gap).maximum(gap, 1)
    between = _interpolated(left, right, share)
    if totals is not None:
        surprise = totals[members] - _interpolated(totals[jobs.left], totals[jobs.right], share)
        corrected = _corrected(estimation, take(best, jobs.left), between, surprise)
        between = pick(jobs.kind == From.COARSER_LEVEL, corrected, between)

    has_left, has_right = code.usable(best.status[jobs.left]), code.usable(best.status[jobs.right])
    agree = distance(estimation, best.parts.information[jobs.left], right.x - left.x) <= JUMP * (1 + gap / 4)
    return pick(has_left & has_right & agree, between, pick(has_left, left, right))


def _interpolated(left: Array, right: Array, share: Array) -> Array:
    return jax.tree.map(lambda a, b: a + (share * (b - a).T).T, left, right)


def _corrected(estimation: Estimation, neighbour: Estimate, guess: _Guess, surprise: Array) -> _Guess:
    """One linear GMM step for the `surprise` (S, R, q): what the rows between two sets add beyond a straight line."""
    layout, parts = estimation.layout, neighbour.parts
    omega = whiten(parts.omega)
    weighted = omega.solve(surprise)
    step = -apply(neighbour.cov, layout.add_vectors(apply(parts.jacobian, weighted)))
    left_over = surprise + parts.n[..., None] * combine(layout.thetas(step), parts.jacobian)
    scale = -estimation.sample.span / parts.n[..., None]
    moved = _Guess(
        x=guess.x + step,
        first=guess.first + step,
        lam=guess.lam + scale * omega.solve(left_over),
        restricted_lam=guess.restricted_lam + scale * weighted,
    )
    lower, upper = layout.collect(estimation.lower), layout.collect(estimation.upper)
    inside = (moved.x > lower) & (moved.x < upper) & (moved.first > lower) & (moved.first < upper)
    is_small = distance(estimation, parts.information, step) <= JUMP
    return pick(is_small & (inside | (step == 0)).all(axis=1), moved, guess)
