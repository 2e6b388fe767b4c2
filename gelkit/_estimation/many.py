"""Estimate on many sets of rows: the one entry to the estimators, for known and for traced data."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from gelkit._arrays import Array, is_traced, join, namespace, only, pieces, take
from gelkit._estimation import running
from gelkit._estimation.derivatives import differentiable
from gelkit._estimation.estimation import Estimation
from gelkit._estimation.inference import Estimate, estimate
from gelkit._estimation.levels import Fit, fit_by_levels
from gelkit._estimators.problems import Start
from gelkit._hardware import fetch, is_for_accelerator, on_cpu, send, widest
from gelkit._precision import in_float64
from gelkit._sums.batching import check_not_sharded, in_parallel, map_items, one_blas_thread
from gelkit._sums.devices import current_mesh
from gelkit._sums.sets import Sets

_AT_ONCE = 16_384  # sets whose whole estimates are held together
_WORK_AT_ONCE = 2e8  # numbers in the rows of one batch: a few seconds, so that a progress bar moves
_SUMS_AT_ONCE = 2**22  # numbers in the running sums of one batch
_TRACED_WIDTH = 32
_ROUNDS = 16  # in which an accelerator takes the sets, so that the few that are mostly padding add little

Keep = Callable[[Estimate], Any]


def fit_sets(estimation: Estimation, sets: Sets, keep: Keep = lambda found: found) -> Any:
    """keep(estimates) for known sets (S, R). Neighbours should be adjacent, with the larger sets first."""
    if not is_traced(estimation):
        return _fit(estimation, sets, keep)
    check_not_sharded()
    return keep(_traced(_Static(sets), estimation))


def fit_batch(estimation: Estimation, sets: Sets, start: Start, restricted_lam: Array) -> Estimate:
    """For a prepared estimation. An optax optimizer is JAX code, which takes one problem at a time."""
    if estimation.optimizer is not None:
        return map_items(_fit_one, None, estimation, (sets, start, restricted_lam))
    return (_compiled_batch if is_traced(estimation) else _batch)(estimation, sets, start, restricted_lam)


def _batch(estimation: Estimation, sets: Sets, start: Start, restricted_lam: Array) -> Estimate:
    problems = estimation.problems(sets).with_redundancy(estimation.start)
    return estimate(estimation, problems, start, restricted_lam)


_compiled_batch = jax.jit(_batch)  # so that it is traced once


def _fit_one(_: None, estimation: Estimation, item: tuple) -> Estimate:
    return take(_batch(estimation, *take(item, None)), 0)


def _fit(estimation: Estimation, sets: Sets, keep: Keep, width: int | None = None) -> Any:
    if len(sets.begin) == 1 and estimation.reference is None:
        start = estimation.cold_start(1)
        return keep(fit_batch(estimation.prepared(), sets, start, start.lam))
    return _fit_many(estimation, sets, keep, width)


@one_blas_thread
def _fit_many(estimation: Estimation, sets: Sets, keep: Keep, width: int | None) -> Any:
    basis = running.basis_for(estimation, sets)
    if basis is not None:
        return _from_running_sums(estimation, running.RunningSums(estimation, basis), sets, keep)
    if _suits_accelerator(estimation, sets):
        return keep(_on_accelerator(estimation, sets))
    sample = estimation.sample.for_scan(sets).compiled_for(sets) if len(sets.begin) > 4 else estimation.sample
    prepared = estimation.replace(sample=sample).prepared()
    parts = [sets] if is_traced(estimation) else pieces(sets, _AT_ONCE)
    return join([_copied(keep(_from_rows(prepared, part, width=width))) for part in parts])


def _from_running_sums(estimation: Estimation, sums: running.RunningSums, sets: Sets, keep: Keep) -> Any:
    """A set whose sums would lose digits goes back to its rows."""
    prepare = functools.cache(estimation.prepared)

    def from_sums_or_rows(part: Sets, start: Start, restricted_lam: Array) -> Estimate:
        found, trusted = sums.estimate(part, start, restricted_lam)
        return only(~trusted, lambda own: fit_batch(prepare(), *take((part, start, restricted_lam), own)), found)

    def by_levels(part: Sets) -> Any:
        width = _SUMS_AT_ONCE // sums.numbers + 1
        return _copied(keep(fit_by_levels(prepare(), part, _by_position(from_sums_or_rows, part), width)))

    def all_cold(part: Sets) -> Any:
        cold = estimation.cold_start(len(part.begin))
        found, trusted = sums.estimate(part, cold, cold.lam)
        may_have_rivals = estimation.steps is None  # CUE has several minima even for affine moments
        if is_traced(found) or may_have_rivals or not trusted.all():
            found = _from_rows(prepare(), part, (found, trusted))
        return _copied(keep(found))

    if not estimation.moments.is_affine:
        return join([*map(by_levels, pieces(sets, _AT_ONCE))])
    blocks = sums.blocks(sets)  # GMM's steps have a closed form, so a neighbour's start would save little
    return join([*map(all_cold, blocks)] if is_traced(estimation) else in_parallel(all_cold, blocks, "Fitting"))


def _suits_accelerator(estimation: Estimation, sets: Sets) -> bool:
    needs_host = estimation.moments.calls_host or estimation.optimizer is not None
    if needs_host or is_traced(estimation) or current_mesh() is not None:
        return False
    return is_for_accelerator(sets.begin.size * estimation.sample.numbers)


def _on_accelerator(estimation: Estimation, sets: Sets) -> Estimate:
    """As one program, with the levels and Newton's steps in it. So the data is sent once."""
    with jax.core.eval_context():
        sent, most = send(estimation), _traced_width(estimation, len(sets.begin))
        width = widest(lambda width: _compiled_fit.lower(_Static(sets, width), sent), most, most)
        return fetch(_compiled_fit(_Static(sets, width), sent))


def _traced_width(estimation: Estimation, count: int) -> int:
    """Every round of the levels is padded to it, and waits for its slowest member."""
    numbers = estimation.sample.numbers * len(estimation.layout.groups)
    if on_cpu():
        return int(np.clip(2e7 / numbers, 1, _TRACED_WIDTH))
    return int(np.clip(2e8 / numbers, 1, max(count // _ROUNDS, _TRACED_WIDTH)))


def _copied(kept: Any) -> Any:
    """So that a view does not keep a whole batch of estimates in memory."""
    return jax.tree.map(lambda x: x.copy(order="K") if isinstance(x, np.ndarray) else x, kept)


def _from_rows(
    estimation: Estimation, sets: Sets, known: tuple[Estimate, Array] | None = None, width: int | None = None
) -> Estimate:
    if is_traced(estimation):
        width = width or _traced_width(estimation, len(sets.begin))
    else:
        width = max(int(_WORK_AT_ONCE / (estimation.sample.numbers * len(estimation.layout.groups))), 64)
    fit = functools.partial(fit_batch, estimation)
    if known is None and len(sets.begin) <= width and estimation.steps in (1, 2) and estimation.moments.is_affine:
        cold = estimation.cold_start(len(sets.begin))  # a closed form has no use for a neighbour's start
        return fit(sets, cold, cold.lam)
    return fit_by_levels(estimation, sets, _by_position(fit, sets), min(width, len(sets.begin)), known)


def _by_position(fit: Callable[[Sets, Start, Array], Estimate], sets: Sets) -> Fit:
    return lambda own, *start: fit(take(jax.tree.map(namespace(own).asarray, sets), own), *start)


class _Static:
    """Sets of rows as a static argument, so that a second call with the same sets traces and compiles nothing."""

    def __init__(self, sets: Sets, width: int | None = None) -> None:
        self.sets, self.width = sets, width
        self._key = (width, sets.begin.shape, *(edge.tobytes() for edge in jax.tree.leaves(sets)))

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Static) and self._key == other._key


@functools.partial(jax.jit, static_argnums=0)
def _compiled_fit(static: _Static, estimation: Estimation) -> Estimate:
    return _fit(estimation, static.sets, lambda found: found, static.width)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
@in_float64
def _traced(static: _Static, estimation: Estimation) -> Estimate:
    return _compiled_fit(static, estimation)


@_traced.defjvp
@in_float64
def _implicitly(static: _Static, primals: tuple[Estimation], tangents: tuple[Estimation]) -> tuple[Estimate, Estimate]:
    found = _traced(static, jax.lax.stop_gradient(primals[0]))
    return jax.jvp(functools.partial(_again, static.sets, found), primals, tangents)


@jax.jit
def _again(sets: Sets, found: Estimate, estimation: Estimation) -> Estimate:
    @jax.checkpoint  # so that reverse mode holds one set's rows at a time
    def one(item: tuple[Sets, Estimate]) -> Estimate:
        return differentiable(estimation, *item)

    return jax.lax.map(one, (sets, found))
