"""Fit many neighbouring sets of rows from coarse to fine, and check that the shortcut changed nothing.

An estimate is defined by its cold start: the GMM steps on its own rows. A few anchors get that, and each finer level
starts between the sets already solved. Such a start only saves time: wherever it fails, jumps or is poorly determined,
the cold answer replaces it. There the set's immediate neighbour is tried as a start too, and the lower criterion wins.
"""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gelkit._arrays import Array, Tree, first_wanted, join, namespace, pick, placeholder, put, take
from gelkit._estimation.estimation import Estimation
from gelkit._estimation.inference import Estimate
from gelkit._estimators.problems import JUMP, Start
from gelkit._solvers import status as code
from gelkit._solvers.linalg import apply, combine, diagonal, quadratic, whiten
from gelkit._sums.batching import in_parallel, shares
from gelkit._sums.row_sums import running_totals
from gelkit._sums.sets import Sets

STRIDES = (128, 32, 4, 1)  # sets from one to the next, at each level
_LONG = 640  # rows; shorter sets differ more from their neighbours, and are anchors on the second level too
_ALIKE = 400  # rows, from which the second level starts the finest well enough, and the third is left out
_FEW = 20  # sets, which cost less as anchors than as a level of their own
_OWN_THREAD = 2**15  # numbers in the (q, q) matrices of a batch, from which those too are worth sharing among cores
_SMALL = 1e6  # numbers in the rows of all the sets, up to which one cold batch is quicker than several levels

# From sets, their starts, and a guess at the multiplier at the reference.
Fit = Callable[[Sets, Start, Array], Estimate]


class From(enum.IntEnum):
    NOWHERE = 0
    COLD = 1
    COARSER_LEVEL = 2
    SET_BEFORE = 3
    REFERENCE = 4


class Plan(NamedTuple):
    """For each set."""

    follows: np.ndarray  # whether the set before is its neighbour
    level: np.ndarray
    left: np.ndarray  # the nearest sets on a coarser level
    right: np.ndarray
    anchors: np.ndarray  # (2, S) the nearest on the coarsest

    @classmethod
    def of(cls, sets: Sets, has_levels: bool) -> "Plan":
        edges = np.stack(jax.tree.leaves(sets), axis=-1)
        moved = np.abs(np.diff(edges, axis=0)).max(axis=(1, 2))
        follows = np.append(False, moved <= np.maximum(1, 0.02 * (sets.end - sets.begin).min(axis=1)[1:]))
        index = np.arange(len(follows))
        position = index - np.maximum.accumulate(np.where(follows, 0, index))
        level = np.argmax(position[:, None] % STRIDES == 0, axis=1) * np.append(follows[1:], False) * has_levels
        level[(level == 1) & (sets.sizes.min(axis=1) < _LONG)] = 0
        level[(level == 1) & ((level == 1).sum() < _FEW)] = 0
        level[(level == 2) & (np.median(sets.sizes.min(axis=1)) >= _ALIKE)] = len(STRIDES) - 1
        left, right = index.copy(), index.copy()
        for finer in range(1, len(STRIDES)):
            coarser, own = np.flatnonzero(level < finer), level == finer
            after = np.searchsorted(coarser, index[own])
            left[own], right[own] = coarser[after - 1], coarser[after]
        coarsest = np.flatnonzero(level == 0)
        anchors = coarsest[np.array([np.searchsorted(coarsest, index, "right") - 1, np.searchsorted(coarsest, index)])]
        return cls(follows, level, left, right, anchors)


class _State(NamedTuple):
    """For each set."""

    best: Any  # its `Estimate`; None until the first batch is fitted
    solved: Array
    wants_cold: Array
    had_cold: Array
    wants_reference: Array
    offered: Array  # (P,) its last start from the set before
    disputed: Array  # whether two starts have given it different answers


class _Jobs(NamedTuple):
    kind: Array
    left: Array  # the sets that a warm start lies between
    right: Array


class _Attempt(NamedTuple):
    members: Array  # a traced batch is padded with members past the end
    own: Array  # the same, with the first in their place
    kind: Array
    start: Start
    found: Estimate


def fit_by_levels(
    estimation: Estimation, sets: Sets, fit: Fit, width: int, known: tuple[Estimate, Array] | None = None
) -> Estimate:
    """Neighbours are adjacent in `sets` (S, R), with the larger first.

    Args:
        width: How many sets `fit` takes at once.
        known: Estimates from a shortcut, and whether each can stand for a cold fit.
    """
    xp, count = namespace(estimation), len(sets.begin)
    plan = Plan.of(sets, has_levels=xp is jnp or sets.begin.size * estimation.sample.numbers > _SMALL)
    traced, cold = xp is jnp, estimation.cold_start(count)
    totals = estimation.reference_rows and running_totals(estimation.reference_rows, sets) if plan.level.any() else None
    sets, plan = jax.tree.map(xp.asarray, (sets, plan))

    def attempt(state: _State, jobs: _Jobs, members: Array, own: Array) -> _Attempt:
        start, restricted_lam = _starts(estimation, state.best, take(jobs, own), own, totals)
        return _Attempt(members, own, jobs.kind[own], start, fit(take(sets, own), start, restricted_lam))

    def template() -> Estimate:
        some = np.zeros(width, int)
        return take(fit(take(sets, some), take(cold, some), cold.lam[some]), np.zeros(count, int))

    no = xp.zeros(count, bool)
    best, solved = known or (placeholder(traced, template), no)
    state = _State(best, solved, no, solved, no, xp.full_like(cold.x, np.nan), no)
    if traced:

        def advance(carry: tuple[_State, _Jobs]) -> tuple[_State, _Jobs]:
            state = _record(estimation, carry[0], attempt(*carry, *first_wanted(carry[1].kind, width)))
            return state, _next_jobs(estimation, plan, state)

        first = state, _next_jobs(estimation, plan, state)
        state = jax.lax.while_loop(lambda carry: carry[1].kind.any(), advance, first)[0]
    while not traced and (jobs := _next_jobs(estimation, plan, state)).kind.any():
        parts = shares(np.flatnonzero(jobs.kind), least=_OWN_THREAD / estimation.moments.q**2, most=width)
        attempts = in_parallel(lambda part: attempt(state, jobs, part, part), parts, "Fitting")  # noqa: B023
        state = _record(estimation, state, join(attempts))
    return state.best


def _distance(estimation: Estimation, information: Array, step: Array) -> Array:
    """In squared standard errors."""
    return quadratic(estimation.layout.add_matrices(information), step)


def _next_jobs(estimation: Estimation, plan: Plan, state: _State) -> _Jobs:
    """The coarsest level that is not solved; and when all are, the checks."""
    xp = namespace(state.solved, plan.level)
    level = xp.where(state.solved, len(STRIDES), plan.level).min()
    due = ~state.solved & (plan.level == level)
    cold = due & (level == 0)
    if state.best is not None:  # next to an anchor that failed, a warm start is unlikely to save anything
        failed = state.solved & ~code.usable(state.best.status)
        cold = cold | (~state.solved & (failed[plan.anchors[0]] | failed[plan.anchors[1]]))
    jobs = _Jobs(xp.where(cold, From.COLD, due * From.COARSER_LEVEL), plan.left, plan.right)
    if xp is np and due.any():
        return jobs
    return pick(due.any(), jobs, _checks(estimation, plan, state))


def _checks(estimation: Estimation, plan: Plan, state: _State) -> _Jobs:
    xp, best = namespace(state.solved), state.best
    x, ok, before = best.solution.x, code.usable(best.status), np.maximum(np.arange(len(best.status)) - 1, 0)
    has_one_minimum = bool(estimation.steps) and estimation.moments.is_affine
    can_follow = plan.follows & ok[before] & (not has_one_minimum)
    jumps = can_follow & ~(ok & (_distance(estimation, best.parts.information, x - x[before]) <= JUMP))
    wants_cold = (state.wants_cold | jumps | xp.roll(jumps, -1)) & ~state.had_cold

    was_offered = _distance(estimation, best.parts.information[before], x[before] - state.offered) <= 1e-6
    offer = can_follow & (jumps | state.disputed | state.disputed[before]) & ~was_offered
    # The set before must first have its own answer checked.
    offer &= ~(wants_cold | state.wants_reference)[before]
    kind = xp.where(state.wants_reference, From.REFERENCE, offer * From.SET_BEFORE)
    return _Jobs(xp.where(wants_cold, From.COLD, kind).astype(int), before, before)


def _starts(
    estimation: Estimation, best: Estimate | None, jobs: _Jobs, members: Array, totals: Array | None
) -> tuple[Start, Array]:
    """Between two neighbours that agree; else from the one with more rows; and cold if neither has an estimate."""
    xp, cold = namespace(members), estimation.cold_start(len(members))
    if best is None:
        return cold, cold.lam
    known = best.solution.x, best.solution.first, best.solution.lam, best.restricted.lam
    left, right = take(known, jobs.left), take(known, jobs.right)
    has_left, has_right = code.usable(best.status[jobs.left]), code.usable(best.status[jobs.right])
    gap = jobs.right - jobs.left
    near = _distance(estimation, best.parts.information[jobs.left], right[0] - left[0]) <= JUMP * (1 + gap / 4)
    share = (members - jobs.left) / xp.maximum(gap, 1)
    between = _between(left, right, share)
    if totals is not None:
        surprise = totals[members] - _between(totals[jobs.left], totals[jobs.right], share)
        corrected = _corrected(estimation, take(best, jobs.left), between, surprise)
        between = pick(jobs.kind == From.COARSER_LEVEL, corrected, between)
    x, first, lam, restricted_lam = pick(has_left & has_right & near, between, pick(has_left, left, right))

    warm = ((jobs.kind == From.COARSER_LEVEL) | (jobs.kind == From.SET_BEFORE)) & (has_left | has_right)
    start = pick(warm, Start(x, first, lam, warm), cold)
    if estimation.reference is not None:
        x = estimation.layout.collect(estimation.reference) + xp.zeros_like(cold.x)
        start = pick(jobs.kind == From.REFERENCE, Start(x, x, cold.lam, ~cold.warm), start)
    return start, pick(warm, restricted_lam, cold.lam)


def _between(left: Tree, right: Tree, share: Array) -> Tree:
    return jax.tree.map(lambda a, b: a + (share * (b - a).T).T, left, right)


def _corrected(estimation: Estimation, neighbour: Estimate, guess: tuple, surprise: Array) -> tuple:
    """One linear GMM step for the `surprise` (S, R, q): what the rows between two sets add beyond a straight line."""
    (x, first, lam, restricted_lam), layout, parts = guess, estimation.layout, neighbour.parts
    omega = whiten(parts.omega)
    weighted = omega.solve(surprise)
    step = -apply(neighbour.cov, layout.add_vectors(apply(parts.jacobian, weighted)))
    scale = -estimation.sample.span / parts.n[..., None]
    lam_step = scale * omega.solve(surprise + parts.n[..., None] * combine(layout.thetas(step), parts.jacobian))
    lower, upper = layout.collect(estimation.lower), layout.collect(estimation.upper)
    inside = ((x + step > lower) & (x + step < upper) & (first + step > lower) & (first + step < upper)) | (step == 0)
    is_small = inside.all(axis=1) & (_distance(estimation, parts.information, step) <= JUMP)
    return pick(is_small, (x + step, first + step, lam + lam_step, restricted_lam + scale * weighted), guess)


def _record(estimation: Estimation, state: _State, attempt: _Attempt) -> _State:
    """Keep each set's better answer, and note what must be checked."""
    members, own, kind, start, new = attempt
    xp, cold = namespace(members), ~start.warm
    if state.best is None:
        state = state._replace(best=take(new, np.zeros(len(state.solved), int)))
    old, solved = take(state.best, own), state.solved[own]
    ok, was_ok = code.usable(new.status), solved & code.usable(old.status)

    gain = old.solution.rank - new.solution.rank
    lower = ok & (~was_ok | (gain > 1e-7 * abs(new.solution.rank) + 1e-9))
    better = cold | ~solved | lower
    apart = ((new.solution.x - old.solution.x) ** 2 > 1e-6 * diagonal(new.cov)).any(axis=1)
    differs = solved & ((ok != was_ok) | (ok & apart))

    beaten, retry = xp.zeros_like(ok), xp.zeros_like(ok)
    if estimation.reference is not None:  # a minimum above the criterion at the reference is not the one wanted
        beaten = ok & (new.parts.criterion.sum(axis=1) > new.restricted.criterion.sum(axis=1) * (1 + 1e-10) + 1e-6)
        exact = len(start.x.T) == new.parts.lam[0].size
        if estimation.steps is None and not (estimation.moments.kind == "loglike" and exact):
            retry = cold & (beaten | (new.status == code.OUTSIDE_HULL))
    doubtful = (kind == From.COARSER_LEVEL) & (~ok | new.solution.doubtful | beaten)

    # One disagreement with the cold start has every set nearby checked.
    disputes = put(xp.zeros(len(state.solved), int), members, 1 * (cold & differs)).cumsum()
    index = np.arange(len(disputes))
    behind = xp.where(index > STRIDES[1], disputes[np.maximum(index - STRIDES[1] - 1, 0)], 0)
    wants_cold = state.wants_cold | (disputes[np.minimum(index + STRIDES[1], len(index) - 1)] > behind)
    overruled = ~cold & (old.solution.overruled | (state.had_cold[own] & was_ok & apart))
    new = new._replace(solution=new.solution._replace(overruled=overruled))
    updated = _State(
        best=pick(better, new, old),
        solved=xp.ones_like(solved),
        wants_cold=wants_cold[own] | doubtful,
        had_cold=state.had_cold[own] | cold,
        wants_reference=retry,
        offered=pick(kind == From.SET_BEFORE, start.x, state.offered[own]),
        disputed=state.disputed[own] | (better & differs),
    )
    return put(state._replace(wants_cold=wants_cold), members, updated)
