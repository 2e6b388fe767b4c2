"""Fit many neighbouring sets of rows in three passes.

An estimate is defined by its cold start: the GMM steps on its own rows.

1. `_anchors`: a few sets are fitted cold.
2. `_fill`: each finer level starts between the sets already solved. That only saves time.
3. `_recheck`: where such a start failed, jumped or was poorly determined, the cold answer replaces it. There the
   estimate of the set before is offered as a start too, and the lower criterion wins.

Each pass names the jobs of one round, and one loop runs them all, so that traced code holds the estimator once.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gelkit._arrays import Array, first_wanted, join, loop, namespace, pick, placeholder, prefix_sums, put, take
from gelkit._estimation.estimation import Estimation
from gelkit._estimation.inference import Estimate
from gelkit._estimation.plan import STRIDES, Plan
from gelkit._estimation.warm_starts import From, Jobs, Origins, distance, starts
from gelkit._estimators.problems import JUMP, Start
from gelkit._solvers import status as code
from gelkit._solvers.linalg import diagonal
from gelkit._sums.batching import in_parallel, shares
from gelkit._sums.row_sums import running_totals
from gelkit._sums.sets import Sets

_NEARBY = STRIDES[1]  # sets, as far as one set's news reaches
_OWN_THREAD = 2**15  # numbers in the (q, q) matrices of a batch, from which those too are worth sharing among cores
_SMALL = 1e6  # numbers in the rows of all the sets, up to which one cold batch is quicker than several levels

# From some sets' positions, their starts, and a guess at the multiplier at the reference.
Fit = Callable[[Array, Start, Array], Estimate]


class _State(NamedTuple):
    """For each set."""

    best: Any  # its `Estimate`; None until the first batch is fitted
    solved: Array
    wants_cold: Array
    had_cold: Array
    wants_reference: Array
    offered: Array  # (P,) its last start from an earlier set
    took_offer: Array  # whether such a start gave its best estimate
    disputed: Array  # whether two starts have given it different answers


class _Attempt(NamedTuple):
    members: Array  # a traced batch is padded with members past the end
    own: Array  # the same, with the first in their place
    kind: Array
    start: Start
    found: Estimate


def fit_by_levels(
    estimation: Estimation,
    sets: Sets,
    fit: Fit,
    width: int,
    known: tuple[Estimate, Array] | None = None,
    origins: Origins | None = None,
) -> Estimate:
    """Neighbours are adjacent in `sets` (S, R), with the larger first.

    Args:
        width: How many sets `fit` takes at once.
        known: Estimates from a shortcut, and whether each can stand for a cold fit.
        origins: Each set's own, if they are not those of the estimation.
    """
    xp, count = namespace(estimation), len(sets.begin)
    is_traced = xp is jnp
    plan = Plan.of(sets, has_levels=is_traced or sets.begin.size * estimation.sample.numbers > _SMALL)
    totals = estimation.reference_rows and running_totals(estimation.reference_rows, sets) if plan.level.any() else None
    plan, origins = jax.tree.map(xp.asarray, plan), origins or Origins.of(estimation, count)

    def attempt(state: _State, jobs: Jobs, members: Array, own: Array) -> _Attempt:
        start, restricted_lam = starts(estimation, state.best, *take((jobs, origins), own), own, totals)
        return _Attempt(members, own, jobs.kind[own], start, fit(own, start, restricted_lam))

    def template() -> Estimate:
        some = np.zeros(width, int)
        start = estimation.cold_start(width)._replace(patience=xp.full(width, np.inf))
        return take(fit(some, start, start.lam), np.zeros(count, int))

    def one_round(state: _State, jobs: Jobs) -> tuple[_State, Jobs]:
        if is_traced:
            attempts = attempt(state, jobs, *first_wanted(jobs.kind, width))
        else:
            parts = shares(np.flatnonzero(jobs.kind), least=_OWN_THREAD / estimation.moments.q**2, most=width)
            attempts = join(in_parallel(lambda part: attempt(state, jobs, part, part), parts, "Fitting"))
        state = _record(estimation, state, attempts, origins.reference is not None)
        return state, _next_jobs(estimation, plan, state)

    no = xp.zeros(count, bool)
    best, solved = known or (placeholder(is_traced, template), no)
    state = _State(
        best,
        solved,
        wants_cold=no,
        had_cold=solved,
        wants_reference=no,
        offered=xp.full_like(origins.cold, np.nan),
        took_offer=no,
        disputed=no,
    )
    first = state, _next_jobs(estimation, plan, state)
    return loop(lambda now: now[1].kind.any(), lambda now: one_round(*now), first)[0].best


def _next_jobs(estimation: Estimation, plan: Plan, state: _State) -> Jobs:
    xp = namespace(state.solved, plan.level)
    kind = xp.where(_anchors(plan, state), From.COLD, _fill(plan, state) * From.COARSER_LEVEL)
    jobs = Jobs(kind, plan.left, plan.right)
    if xp is np and kind.any():
        return jobs
    return pick(kind.any(), jobs, _recheck(estimation, plan, state))


def _anchors(plan: Plan, state: _State) -> Array:
    """The sets to fit cold. Next to an anchor that failed, a warm start is unlikely to save anything."""
    is_cold = plan.level == 0
    if state.best is not None:
        failed = state.solved & ~code.usable(state.best.status)
        is_cold = is_cold | failed[plan.anchors[0]] | failed[plan.anchors[1]]
    return is_cold & ~state.solved


def _fill(plan: Plan, state: _State) -> Array:
    """The sets that are left on the coarsest level that has any."""
    level = namespace(state.solved, plan.level).where(state.solved, plan.level.max(), plan.level).min()
    return ~state.solved & (plan.level == level)


def _recheck(estimation: Estimation, plan: Plan, state: _State) -> Jobs:
    xp, best = namespace(state.solved), state.best
    x, information, ok = best.solution.x, best.parts.information, code.usable(best.status)
    index = np.arange(len(ok))
    before = np.maximum(index - 1, 0)

    has_one_minimum = bool(estimation.steps) and estimation.moments.is_affine
    can_follow = plan.follows & ok[before] & (not has_one_minimum)
    jumps = can_follow & ~(ok & (distance(estimation, information, x - x[before]) <= JUMP))
    wants_cold = (state.wants_cold | jumps | xp.roll(jumps, -1)) & ~state.had_cold

    was_offered = distance(estimation, information[before], x[before] - state.offered) <= 1e-6
    is_in_doubt = jumps | state.disputed | state.disputed[before]
    is_checked = ~(wants_cold | state.wants_reference)
    offer = can_follow & is_in_doubt & ~was_offered & is_checked[before]

    # A lower minimum that has passed from one set to the next may well go on, so the sets after get it at once.
    spreading = _latest(offer & jumps & state.took_offer[before])
    is_in_reach = (spreading > _latest(~plan.follows)) & (index - spreading < _NEARBY) & state.had_cold
    source = xp.where(offer | ~is_in_reach, before, spreading - 1)

    kind = xp.where(state.wants_reference, From.REFERENCE, (offer | is_in_reach) * From.EARLIER_SET)
    return Jobs(xp.where(wants_cold, From.COLD, kind).astype(int), source, source)


def _latest(marked: Array) -> Array:
    """For each set, the last one up to it that is marked, or -1."""
    xp = namespace(marked)
    places = xp.where(marked, np.arange(len(marked)), -1)
    return np.maximum.accumulate(places) if xp is np else jax.lax.cummax(places)


def _record(estimation: Estimation, state: _State, attempt: _Attempt, has_reference: bool) -> _State:
    """Keep each set's better answer, and note what must be checked."""
    members, own, kind, start, new = attempt
    xp = namespace(members)
    if state.best is None:
        state = state._replace(best=take(new, np.zeros(len(state.solved), int)))
    old = take(state.best, own)
    is_cold, is_offer, was_solved = ~start.warm, kind == From.EARLIER_SET, state.solved[own]
    ok, was_ok = code.usable(new.status), was_solved & code.usable(old.status)

    is_lower = old.solution.rank - new.solution.rank > 1e-7 * abs(new.solution.rank) + 1e-9
    is_kept = is_cold | ~was_solved | (ok & (~was_ok | is_lower))
    apart = ((new.solution.x - old.solution.x) ** 2 > 1e-6 * diagonal(new.cov)).any(axis=1)
    differs = was_solved & ((ok != was_ok) | (ok & apart))
    is_beaten = ok & has_reference & _is_above_reference(new)
    is_doubtful = (kind == From.COARSER_LEVEL) & (~ok | new.solution.doubtful | is_beaten)

    # One disagreement with the cold start has every set nearby checked.
    wants_cold = state.wants_cold | _nearby(put(xp.zeros_like(state.solved), members, is_cold & differs))
    overruled = ~is_cold & (old.solution.overruled | (state.had_cold[own] & was_ok & apart))
    misses_minimum = is_beaten | (new.status == code.OUTSIDE_HULL)
    new = new._replace(solution=new.solution._replace(overruled=overruled))
    updated = _State(
        best=pick(is_kept, new, old),
        solved=xp.ones_like(was_solved),
        wants_cold=wants_cold[own] | is_doubtful,
        had_cold=state.had_cold[own] | is_cold,
        wants_reference=is_cold & misses_minimum & (has_reference and _tries_reference(estimation, new)),
        offered=pick(is_offer, start.x, state.offered[own]),
        took_offer=xp.where(is_kept & differs, is_offer, state.took_offer[own]),
        disputed=state.disputed[own] | (is_kept & differs),
    )
    return put(state._replace(wants_cold=wants_cold), members, updated)


def _is_above_reference(found: Estimate) -> Array:
    """A minimum above the criterion at the full sample's estimate is not the one wanted."""
    return found.parts.criterion.sum(axis=1) > found.restricted.criterion.sum(axis=1) * (1 + 1e-10) + 1e-6


def _tries_reference(estimation: Estimation, found: Estimate) -> bool:
    """Whether the full sample's estimate may start a descent: that of CUE or GEL, and not GMM's or a likelihood's."""
    is_exactly_identified = found.solution.x.shape[1] == found.parts.lam[0].size
    is_likelihood = estimation.moments.kind == "loglike" and is_exactly_identified
    return estimation.steps is None and not is_likelihood


def _nearby(marked: Array) -> Array:
    """The sets within reach of one that is marked."""
    so_far, index = prefix_sums(1 * marked), np.arange(len(marked))
    return so_far[np.minimum(index + _NEARBY + 1, len(index))] > so_far[np.maximum(index - _NEARBY, 0)]
