"""Fit a run of neighbouring sets of rows, each from the one before, and check that the shortcut changed nothing.

A fit is defined by its cold start: the GMM steps on its own rows. A warm start is checked against that at both ends
of the run, at regular anchors, and wherever it fails, jumps or is poorly determined. Of two answers the lower
criterion wins, and one disagreement has every set of the run checked. Runs are walked side by side, and then linked.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gelkit._arrays import Array, loop, namespace
from gelkit._estimation.estimator import JUMP, Solution, solve
from gelkit._estimation.groups import Groups
from gelkit._estimation.inference import Estimate, Part, Restricted, conclude, hold, totals_at
from gelkit._estimation.sample import weights_of
from gelkit._estimation.spec import Inputs, Spec, staged
from gelkit._solvers import status as code
from gelkit._solvers.fusing import fused
from gelkit._solvers.linalg import diagonal, quadratic
from gelkit._solvers.packing import pack, unpack

LENGTH = 64
_ANCHOR_EVERY = 32
WARM, COLD, FROM_REFERENCE = STARTS = range(3)


class Lane(NamedTuple):
    rows: Array  # (L, R, 6)
    planned: Array  # (L, 3) the starts that each set gets in any case
    ordinary: Array  # (L, 3) the starts that it gets after a disagreement; none for padding
    stored: Array  # (L, n) packed estimates
    known: Array  # (L,) which of them a shortcut has supplied
    follows: Array  # whether the first set is a neighbour of the last in the lane before
    before: Array  # (n,) that set's estimate, once it has been tried as a start


def neighbours(rows: np.ndarray) -> np.ndarray:
    """(S,) whether each set (S, R, 6) is so like the one before that it can start from its estimate."""
    size = (rows[..., 1] - rows[..., 0]).min(axis=1)
    moved = np.abs(np.diff(rows, axis=0, prepend=rows[:1])).max(axis=(1, 2))
    return (moved <= np.maximum(1, 0.02 * size)) & (np.arange(len(rows)) > 0)


def cut(x: Array, count: int, length: int) -> Array:
    """(N, length, ...) lanes that hold `count` of the sets each, padded with zeros."""
    xp, lanes = namespace(x), -(-len(x) // count)
    x = xp.concatenate([x, np.zeros((lanes * count - len(x), *x.shape[1:]), x.dtype)]).reshape(
        lanes, count, *x.shape[1:]
    )
    return xp.concatenate([x, np.zeros((lanes, length - count, *x.shape[2:]), x.dtype)], axis=1)


def plan(spec: Spec, rows: np.ndarray, count: int, length: int) -> Lane:
    """Lanes for sets of rows (S, R, 6)."""
    position = np.arange(len(rows)) % count
    near = neighbours(rows)
    warm = (position > 0) & near
    cold = ~warm | ~np.append(warm[1:], False) | (position % _ANCHOR_EVERY == 0)
    no = np.zeros_like(warm)
    planned, ordinary = np.stack([warm, cold, no], axis=1), np.stack([warm, ~no, no], axis=1)
    rows, planned, ordinary, known = (cut(x, count, length) for x in (rows, planned, ordinary, no))
    size = sum(leaf.size for leaf in jax.tree.leaves(template(spec)))
    stored = np.broadcast_to(0.0, (*known.shape, size))
    return Lane(rows, planned, ordinary, stored, known, near[::count], stored[:, 0])


def suspect(spec: Spec, inputs: Inputs, found: Estimate, warm: Array) -> tuple[Array, Array]:
    """Of a shortcut's estimates, along their last batch axis: where they jump, and where else they need a check."""
    xp, x, ok = namespace(found), found.solution.x, code.usable(found.status)
    step = x - xp.roll(x, 1, axis=-2)
    jumps = warm & ok & ~(quadratic(spec.add_matrices(found.parts.information), step) <= JUMP)
    return jumps, ok & _beaten(inputs, found)


def recheck(spec: Spec, inputs: Inputs, lane: Lane, found: Estimate, trusted: Array) -> Lane:
    """Store a shortcut's estimates, and plan only the fits that must replace or check them."""
    xp = namespace(found, trusted)
    jumps, doubtful = suspect(spec, inputs, found, lane.ordinary[..., WARM] & (not spec.is_gmm))
    jumps |= ~xp.roll(trusted, 1, axis=-1) & (not spec.is_gmm)  # the set before is yet to be fitted
    checks = xp.stack([jumps, jumps | doubtful, xp.zeros_like(jumps)], axis=-1) & lane.ordinary
    planned = xp.where(trusted[..., None], checks, lane.planned)
    return lane._replace(planned=planned, stored=pack(found, trusted.shape), known=trusted)


def link(spec: Spec, lanes: Lane) -> Lane:
    """For walked lanes (N, ...): where the path jumps or fails at a lane's start, plan a start from the lane before."""
    xp, form = namespace(lanes), template(spec)
    handed = xp.roll(lanes.stored[:, -1], 1, axis=0)
    last, first, tried = (unpack(x, form) for x in (handed, lanes.stored[:, 0], lanes.before))
    near = quadratic(spec.add_matrices(first.parts.information), first.solution.x - last.solution.x) <= JUMP
    wanted = lanes.follows & code.usable(last.status) & ~(near & code.usable(first.status))
    wanted &= (last.solution.x != tried.solution.x).any(axis=1)
    planned = wanted[:, None, None] & (np.arange(lanes.planned[0].size) == WARM).reshape(-1, len(STARTS))
    return lanes._replace(planned=planned, known=lanes.ordinary[..., COLD], before=handed)


def _beaten(inputs: Inputs, found: Estimate) -> Array:
    """A minimum that is higher than the criterion at the reference is not the one wanted."""
    held = found.restricted.criterion.sum(axis=-1)
    return inputs.compare & (found.parts.criterion.sum(axis=-1) > held * (1 + 1e-10) + 1e-6)


def template(spec: Spec) -> Estimate:
    """The shapes and types of an estimate."""
    (r, p), q, size = spec.places.shape, spec.moments.q, spec.places.max() + 1

    def real(*shape: int) -> np.ndarray:
        return np.zeros(shape)

    whole, truth = np.zeros((), int), np.zeros((), bool)
    solution = Solution(real(size), real(size), real(r, q), real(r, q, q), real(), whole, whole, real(), truth)
    one = real(r)
    part = Part(
        real(r, p), real(r, q), one, one, one, one, real(r, p, p), real(r, p, q), real(r, q, q), np.zeros(r, int)
    )
    return Estimate(solution, part, Restricted(real(r), real(r, q)), real(size, size), whole)


def walk(spec: Spec, inputs: Inputs, lane: Lane) -> Array:
    """(L, n) packed estimates."""
    spec, inputs = staged(spec, inputs)
    reference_rows = spec.moments(inputs.reference, inputs.arrays)

    def attempt(progress: _Progress) -> _Progress:
        turn = fused(_next_turn, spec, inputs, lane, progress)
        groups = Groups(spec, inputs, weights_of(turn.rows, spec.moments.rows))
        solution = solve(groups, turn.start, turn.lam, turn.kind != COLD)
        restricted = groups.each(functools.partial(hold, raw=reference_rows), solution.weight, turn.held)
        found = solution, totals_at(groups, solution), restricted
        best, wanted, done = fused(lambda: _judge(spec, inputs, lane, turn, conclude(spec, inputs, *found), progress))
        return _Progress(jax.lax.dynamic_update_index_in_dim(progress.stored, best, turn.set, 0), wanted, done)

    start = _Progress(lane.stored, lane.planned, jnp.zeros_like(lane.planned))
    return loop(lambda progress: (progress.wanted & ~progress.done).any(), attempt, start).stored


class _Progress(NamedTuple):
    stored: Array
    wanted: Array  # (L, 3) starts
    done: Array


class _Turn(NamedTuple):
    """One set from one start."""

    set: Array
    asked: Array  # the kind of start that was wanted
    kind: Array  # the one that it gets: there is no warm start from a failure
    rows: Array
    start: Array
    lam: Array
    held: Array  # where the multiplier at the reference starts
    kept: Array  # the set's best estimate so far, packed


def _next_turn(spec: Spec, inputs: Inputs, lane: Lane, progress: _Progress) -> _Turn:
    i, asked = jnp.divmod(jnp.argmax(progress.wanted & ~progress.done), len(STARTS))
    previous = unpack(jnp.where(i > 0, progress.stored[i - 1], lane.before), template(spec))
    warm = (asked == WARM) & code.usable(previous.status)
    kind = jnp.where((asked == WARM) & ~warm, COLD, asked)
    start = spec.collect(jnp.where(kind == COLD, inputs.base, inputs.reference))
    start, lam = jnp.where(warm, previous.solution.seed, start), jnp.where(warm, previous.solution.lam, 0.0)
    return _Turn(i, asked, kind, lane.rows[i], start, lam, previous.restricted.lam, progress.stored[i])


def _judge(
    spec: Spec, inputs: Inputs, lane: Lane, turn: _Turn, new: Estimate, progress: _Progress
) -> tuple[Array, Array, Array]:
    """The set's best estimate, packed, and the starts that are now wanted and done."""
    i, cold, kept, solution = turn.set, turn.kind == COLD, unpack(turn.kept, template(spec)), new.solution
    _, wanted, done = progress
    tried, ok, kept_ok = done[i].any() | lane.known[i], code.usable(new.status), code.usable(kept.status)
    gap = kept.solution.rank - solution.rank
    differs = jnp.abs(gap) > 1e-7 * jnp.abs(solution.rank) + 1e-9
    # A shortcut's answer has an infinite rank, and gives way.
    # With equal criteria, as two roots have, the cold answer is the estimate.
    wins = jnp.where(differs, gap > 0, cold)
    better = ~tried | jnp.where(kept_ok, ok & wins, ok | cold)
    apart = ((solution.x - kept.solution.x) ** 2 > 1e-6 * diagonal(new.cov)).any()
    disputed = (cold | lane.known[i]) & tried & ok & (~kept_ok | apart)

    beaten = ok & _beaten(inputs, new)
    check = ~ok | solution.doubtful | beaten
    retry = better & cold & inputs.compare & (beaten | (new.status == code.OUTSIDE_HULL))
    retry &= not (spec.is_gmm or spec.maximum_only)
    here, starts = np.arange(len(done))[:, None] == i, np.array(STARTS)
    more = ((starts == COLD) & check) | ((starts == FROM_REFERENCE) & retry)
    return (
        jnp.where(better, pack(new), turn.kept),
        wanted | (here & more) | (disputed & lane.ordinary),
        done | (here & ((starts == turn.kind) | (starts == turn.asked))),
    )
