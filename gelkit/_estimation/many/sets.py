"""Estimate on many sets of rows: the one entry to the solver, for known and for traced data."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from gelkit._arrays import is_traced, join, loop, take
from gelkit._estimation.derivatives import differentiable
from gelkit._estimation.inference import Estimate
from gelkit._estimation.many import affine, lane
from gelkit._estimation.many.expansion import numbers_per_row
from gelkit._estimation.many.running import blocks
from gelkit._estimation.sample import weights_of
from gelkit._estimation.spec import Inputs, Spec
from gelkit._precision import in_float64
from gelkit._solvers.batching import chunk_width, in_parallel, map_items
from gelkit._solvers.packing import unpack

_LANE_WORK = 2e8  # numbers in all of a lane's derivatives: a few seconds, after which Ctrl-C is heard
_AT_ONCE = 256 * lane.LENGTH  # sets whose whole estimates are held together

Keep = Callable[[Estimate], Any]


def fit_sets(spec: Spec, inputs: Inputs, rows: np.ndarray, keep: Keep = lambda x: x) -> Any:
    """keep(estimates) for sets of rows (S, R, 6). Neighbours should be adjacent, with the larger sets first."""
    if is_traced(inputs):
        return keep(_traced(spec, _Static(rows), inputs))
    return _fit(spec, rows, inputs, keep)


def _fit(spec: Spec, rows: np.ndarray, inputs: Inputs, keep: Keep) -> Any:
    if affine.applies(spec, inputs, rows):
        return _by_sums(spec, rows, inputs, keep)
    parts = []
    for part in np.split(rows, range(_AT_ONCE, len(rows), _AT_ONCE)):
        lanes = lane.plan(spec, part, *_lane_size(spec, inputs, part))
        parts.append(_unpacked(spec, _settle(spec, inputs, lanes), len(part), keep))
    return join(parts)


def _numbers(spec: Spec) -> int:
    return spec.moments.rows * spec.moments.q * (spec.moments.p + 1) * len(spec.places)


def _lane_size(spec: Spec, inputs: Inputs, rows: np.ndarray) -> tuple[int, int]:
    """Known data always gets lanes of one length, so that a fit and a scan share one compiled program."""
    count = int(np.clip(_LANE_WORK // _numbers(spec), 8, lane.LENGTH))
    if is_traced(inputs):
        return (min(count, len(rows)),) * 2
    return count if lane.neighbours(rows).any() else min(count, -(-len(rows) // 8)), count


def _unpacked(spec: Spec, lanes: lane.Lane, count: int, keep: Keep) -> Any:
    real = lanes.ordinary.reshape(-1, 3).any(axis=1)
    packed = lanes.stored.reshape(len(real), -1)
    packed = packed[:count] if is_traced(packed) else packed[real]
    return jax.tree.map(lambda x: x.copy(), keep(unpack(packed, lane.template(spec))))


def _walk(spec: Spec, inputs: Inputs, lanes: lane.Lane) -> lane.Lane:
    width = chunk_width(40 * _numbers(spec), loops=True)
    walk = functools.partial(map_items, lane.walk, spec, inputs, width=width, label="Fitting")
    if is_traced(inputs, lanes):
        return lanes._replace(stored=walk(lanes))
    busy, stored = lanes.planned.any(axis=(1, 2)), lanes.stored.copy()
    if busy.any():
        stored[busy] = walk(take(lanes, busy))
    return lanes._replace(stored=stored)


def _settle(spec: Spec, inputs: Inputs, lanes: lane.Lane) -> lane.Lane:
    """Walk, and walk again wherever a lane should have started from the one before."""
    if not np.any(lanes.follows):
        return _walk(spec, inputs, lanes)
    traced = is_traced(inputs, lanes)
    return loop(lambda x: x.planned.any(), lambda x: lane.link(spec, _walk(spec, inputs, x)), lanes, traced)


def _by_sums(spec: Spec, rows: np.ndarray, inputs: Inputs, keep: Keep) -> Any:
    solver = affine.Affine(spec, inputs, rows)

    @in_float64
    def run(block: slice) -> Any:
        sets = rows[block]
        found, trusted = solver(sets)
        if not is_traced(found) and trusted.all():
            unique = spec.is_gmm or not np.any(lane.suspect(spec, inputs, found, lane.neighbours(sets)))
            if unique:
                return keep(found)
        size = _lane_size(spec, inputs, sets)
        guess = jax.tree.map(lambda x: lane.cut(x, *size), (found, trusted))
        lanes = lane.recheck(spec, inputs, lane.plan(spec, sets, *size), *guess)
        return _unpacked(spec, _settle(spec, inputs, lanes), len(sets), keep)

    parts = blocks(rows, numbers_per_row(spec), is_traced(inputs))
    return join([*map(run, parts)] if is_traced(inputs) else in_parallel(run, parts, "Fitting"))


class _Static:
    """Sets of rows as a static argument, so that a second call with the same sets traces and compiles nothing."""

    def __init__(self, rows: np.ndarray) -> None:
        self.rows, self._key = rows, (rows.shape, rows.tobytes())

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Static) and self._key == other._key


@functools.partial(jax.jit, static_argnums=(0, 1))
def _fit_once(spec: Spec, sets: _Static, inputs: Inputs) -> Estimate:
    return _fit(spec, sets.rows, inputs, lambda x: x)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
@in_float64
def _traced(spec: Spec, sets: _Static, inputs: Inputs) -> Estimate:
    return _fit_once(spec, sets, inputs)


@_traced.defjvp
@in_float64
def _implicitly(
    spec: Spec, sets: _Static, primals: tuple[Inputs], tangents: tuple[Inputs]
) -> tuple[Estimate, Estimate]:
    found = _traced(spec, sets, jax.lax.stop_gradient(primals[0]))
    return jax.jvp(functools.partial(_again, spec, sets.rows, found), primals, tangents)


@functools.partial(jax.jit, static_argnums=0)
def _again(spec: Spec, rows: np.ndarray, found: Estimate, inputs: Inputs) -> Estimate:
    @jax.checkpoint  # so that reverse mode holds one set's rows at a time
    def one(item: tuple[Any, Estimate]) -> Estimate:
        return differentiable(spec, inputs, weights_of(item[0], spec.moments.rows), item[1])

    return jax.lax.map(one, (rows, found))
