"""Estimate on many sets of rows: the one entry to the solver, for known and for traced data."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from gelkit._arrays import float64, is_traced
from gelkit._estimation import lane
from gelkit._estimation.derivatives import differentiable
from gelkit._estimation.inference import Estimate
from gelkit._estimation.sample import weights_of
from gelkit._estimation.spec import Inputs, Spec
from gelkit._solvers.batching import chunk_width, map_items
from gelkit._solvers.packing import unpack

_LANE_WORK = 2e8  # numbers in all of a lane's derivatives: a few seconds, after which Ctrl-C is heard


def fit_sets(spec: Spec, inputs: Inputs, rows: np.ndarray, keep: Callable[[Estimate], Any] = lambda x: x) -> Any:
    """keep(estimates) for sets of rows (S, R, 6). Neighbours should be adjacent, with the larger sets first."""
    if is_traced(inputs):
        return keep(_traced(spec, rows, inputs))
    return _walk(spec, rows, inputs, keep)


def _walk(spec: Spec, rows: np.ndarray, inputs: Inputs, keep: Callable[[Estimate], Any]) -> Any:
    moments = spec.moments
    numbers = moments.rows * moments.q * (moments.p + 1) * rows.shape[1]
    count = int(np.clip(_LANE_WORK // numbers, 8, lane.LENGTH))
    # Known data always gets full lanes, so that a fit and a scan share one compiled program.
    length = min(count, len(rows)) if is_traced(inputs) else count
    form = lane.template(spec)
    found = map_items(
        lane.walk,
        spec,
        inputs,
        lane.plan(rows, count, length),
        width=chunk_width(40 * numbers, loops=True),
        keep=lambda packed: jax.tree.map(lambda x: x.copy(), keep(unpack(packed, form))),
        label="Fitting",
    )
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[: len(rows)], found)


def _traced(spec: Spec, rows: np.ndarray, inputs: Inputs) -> Estimate:
    @jax.custom_jvp
    @float64
    def estimates(inputs: Inputs) -> Estimate:
        return _walk(spec, rows, inputs, lambda x: x)

    @estimates.defjvp
    @float64
    def _(primals: tuple[Inputs], tangents: tuple[Inputs]) -> tuple[Estimate, Estimate]:
        found = estimates(jax.lax.stop_gradient(primals[0]))
        return jax.jvp(functools.partial(_again, spec, rows, found), primals, tangents)

    return estimates(inputs)


@functools.partial(jax.jit, static_argnums=0)
def _again(spec: Spec, rows: np.ndarray, found: Estimate, inputs: Inputs) -> Estimate:
    @jax.checkpoint  # so that reverse mode holds one set's rows at a time
    def one(item: tuple[Any, Estimate]) -> Estimate:
        return differentiable(spec, inputs, weights_of(item[0], spec.moments.rows), item[1])

    return jax.lax.map(one, (rows, found))
