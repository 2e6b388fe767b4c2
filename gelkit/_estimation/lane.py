"""Fit a run of neighbouring sets of rows, each from the one before, and check that the shortcut changed nothing.

A fit is defined by its cold start: the GMM steps on its own rows. A warm start is checked against that at both ends
of the run, at regular anchors, and wherever it fails, jumps or is poorly determined. Of two answers the lower
criterion wins, and one disagreement has every set of the run checked.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gelkit._arrays import Array
from gelkit._estimation.estimator import Solution, solve
from gelkit._estimation.groups import Groups
from gelkit._estimation.inference import Estimate, Part, Restricted, describe, hold
from gelkit._estimation.sample import weights_of
from gelkit._estimation.spec import Inputs, Spec
from gelkit._solvers import status as code
from gelkit._solvers.packing import pack, unpack

LENGTH = 64
_ANCHOR_EVERY = 32
WARM, COLD, FROM_REFERENCE = STARTS = range(3)


class Lane(NamedTuple):
    rows: Array  # (L, R, 6)
    planned: Array  # (L, 3) the starts that each set gets in any case; none for padding


def plan(rows: np.ndarray, count: int, length: int) -> Lane:
    """Cut sets of rows (S, R, 6) into lanes that hold `count` sets each and are padded to `length`."""
    position = np.arange(len(rows)) % count
    size = (rows[..., 1] - rows[..., 0]).min(axis=1)
    moved = np.abs(np.diff(rows, axis=0, prepend=rows[:1])).max(axis=(1, 2))
    warm = (position > 0) & (moved <= np.maximum(1, 0.02 * size))
    cold = ~warm | ~np.append(warm[1:], False) | (position % _ANCHOR_EVERY == 0)
    planned = np.stack([warm, cold, np.zeros_like(warm)], axis=1)

    def cut(x: np.ndarray) -> np.ndarray:
        lanes = np.zeros((-(-len(x) // count), length, *x.shape[1:]), x.dtype)
        lanes[np.arange(len(x)) // count, position] = x
        return lanes

    return Lane(cut(rows), cut(planned))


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
    form = template(spec)
    reference_rows = spec.moments(inputs.reference, inputs.arrays)
    real = lane.planned.any(axis=1, keepdims=True)
    position, starts = np.arange(len(real))[:, None], np.array(STARTS)

    def attempt(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        stored, wanted, done = state
        i, kind = jnp.divmod(jnp.argmax(wanted & ~done), len(STARTS))
        previous, kept = unpack(stored[jnp.maximum(i - 1, 0)], form), unpack(stored[i], form)
        warm = (kind == WARM) & code.usable(previous.status)
        kind = jnp.where((kind == WARM) & ~warm, COLD, kind)

        groups = Groups(spec, inputs, weights_of(lane.rows[i], spec.moments.rows))
        start = spec.collect(jnp.where(kind == COLD, inputs.base, inputs.reference))
        lam = jnp.where(warm, previous.solution.lam, 0.0)
        solution = solve(groups, jnp.where(warm, previous.solution.seed, start), lam, kind != COLD)
        restricted = groups.each(functools.partial(hold, raw=reference_rows), solution.weight, previous.restricted.lam)
        new = describe(groups, solution, restricted)

        tried, ok, kept_ok = done[i].any(), code.usable(new.status), code.usable(kept.status)
        gap = kept.solution.rank - solution.rank
        differs = jnp.abs(gap) > 1e-7 * jnp.abs(solution.rank) + 1e-9
        # With equal criteria, as two roots have, the cold answer is the estimate.
        wins = jnp.where(differs, gap > 0, kind == COLD)
        better = ~tried | jnp.where(kept_ok, ok & wins, ok | (kind == COLD))
        apart = ((solution.x - kept.solution.x) ** 2 > 1e-6 * jnp.diagonal(new.cov)).any()
        disputed = (kind == COLD) & tried & ok & (~kept_ok | apart)

        beaten = inputs.compare & ok & (new.parts.criterion.sum() > restricted.criterion.sum() + 1e-6)
        check = ~ok | solution.doubtful | beaten
        retry = better & (kind == COLD) & inputs.compare & (beaten | (new.status == code.OUTSIDE_HULL))
        retry &= not (spec.is_gmm or spec.maximum_only)
        more = ((starts == COLD) & check) | ((starts == FROM_REFERENCE) & retry)
        wanted |= ((position == i) & more) | (disputed & real & (starts == COLD))
        done |= (position == i) & ((starts == kind) | (starts == WARM))
        return stored.at[i].set(jnp.where(better, pack(new), stored[i])), wanted, done

    size = sum(leaf.size for leaf in jax.tree.leaves(form))
    state = jnp.zeros((len(real), size)), lane.planned, jnp.zeros_like(lane.planned)
    return jax.lax.while_loop(lambda state: (state[1] & ~state[2]).any(), attempt, state)[0]
