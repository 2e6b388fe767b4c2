"""The null distribution of a break scan, from resampled rows of moments.

Rows drawn at random have no break, and their mean at the full-sample estimate is taken out so that the moments hold
(Hall and Horowitz, 1996). Each draw is fitted and scanned as the sample was, with the sample's bandwidth:
all together at the splits that matter, or one at a time at every split.
"""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np

from gelkit._arrays import Array, is_traced, join, namespace, pieces, take
from gelkit._compile import kernel
from gelkit._estimation import running
from gelkit._estimation.full_sample import Fitted, Problem, single
from gelkit._estimation.many import fit_sets
from gelkit._hardware import is_for_accelerator
from gelkit._nulls.functionals import Functional, reduce_path
from gelkit._progress import progress
from gelkit._stability.break_scan import Scan
from gelkit._stability.drawn_scans import DrawnScans
from gelkit._stability.splits import Splits
from gelkit._sums.batching import map_items
from gelkit._sums.devices import current_mesh

_WORTH_COMPILING = 60  # draws that are scanned at every split


def block_length(problem: Problem) -> Array:
    """One row if the moments are taken to be uncorrelated; else twice the covariance's reach, or T^(1/3) if longer."""
    if not problem.options.method.allows_dependence:
        return np.int64(1)
    rows = problem.model.moments.rows if problem.model.panel is None else len(problem.model.panel.period_labels)
    reach = problem.estimation.sample.span if problem.bandwidth is None else problem.bandwidth
    xp = namespace(reach)
    return xp.ceil(xp.clip(2 * reach, rows ** (1 / 3), max(rows / 8, rows ** (1 / 3)))).astype(int)


def orders(rows: int, numbers: Array, seed: Array, block: Array) -> Array:
    """(D, T) the rows of the draws with these numbers (D,), in circular blocks."""
    t, firsts = np.arange(rows), _random_rows(rows, numbers, seed)
    return (namespace(firsts, block).asarray(firsts)[:, t // block] + t % block) % rows


@kernel
def _random_rows(rows: int, numbers: Array, seed: Array) -> Array:
    """From JAX's generator, so that a seed gives the same draws under `jit` as outside it."""

    def one(number: Array) -> Array:
        key = jax.random.fold_in(jax.random.key(seed, impl="threefry2x32"), number)
        return jax.random.randint(key, (rows,), 0, rows)

    with jax.threefry_partitionable(True):
        return jax.vmap(one)(numbers)


class _Settings(NamedTuple):
    splits: Splits
    changing: tuple[int, ...]
    multiplier_cov: str
    functionals: tuple[Functional, ...]


def is_outlined(scan: Scan, splits: Splits, seed: Array, block: Array) -> bool:
    """Whether the draws are fitted only where their peaks may be. For affine moments every split costs little."""
    estimation = scan.estimation
    if scan.every_split or is_traced(estimation, seed, block) or estimation.optimizer is not None:
        return False
    return not running.applies(estimation, scan.families[0].sets(splits.values, splits.rows))


def draws(
    scan: Scan, splits: Splits, functionals: tuple[Functional, ...], reps: int, seed: Array, block: Array
) -> dict:
    """(reps, functionals) for each test; NaN where a draw failed."""
    settings = _Settings(splits, scan.changing, scan.multiplier_cov, functionals)
    estimation, numbers = scan.estimation, np.arange(reps)
    if not is_outlined(scan, splits, seed, block):
        is_quick = running.applies(estimation, scan.families[0].sets(splits.values, splits.rows))
        return _one_by_one(scan, settings, numbers, seed, block, is_quick)

    scans = DrawnScans(scan, splits.values, reps)
    batches = progress(pieces(numbers, scans.width), -(-reps // scans.width), "Bootstrap")
    return join([_reduced(scans.paths(orders(splits.rows, batch, seed, block)), functionals) for batch in batches])


def _reduced(paths: dict[str, Array], functionals: tuple[Functional, ...]) -> dict[str, Array]:
    xp = namespace(paths)
    return {name: xp.stack([reduce_path(path, one) for one in functionals], axis=-1) for name, path in paths.items()}


def _one_by_one(
    scan: Scan, settings: _Settings, numbers: np.ndarray, seed: Array, block: Array, is_quick: bool
) -> dict:
    full, splits = scan.full, settings.splits
    shared = full.for_subsamples, scan.estimation, full.raw.mean(axis=1, keepdims=True), seed, block
    shared = jax.lax.stop_gradient(shared) if is_traced(shared) else shared
    # Each side of each split reads the rows, unless running sums stand in for them.
    each = 0 if is_quick or full.sample.moments.calls_host else 2 * len(splits) * full.sample.numbers
    is_sent = is_for_accelerator(each * len(numbers))
    is_compiled = len(numbers) > _WORTH_COMPILING * (10 if is_quick else 1) or scan.estimation.optimizer is not None
    if not (is_sent or is_compiled or is_traced(shared) or current_mesh()):
        return join([take(_draw(settings, shared, i), None) for i in progress(numbers, len(numbers), "Bootstrap")])
    return map_items(_draw, settings, shared, numbers, item_bytes=8 * each * is_sent, most=256, label="Bootstrap")


def _draw(settings: _Settings, shared: tuple, number: Array) -> dict[str, Array]:
    on_all_rows, on_sides, centre, seed, block = shared
    sample = on_all_rows.sample
    rows = orders(sample.moments.rows, namespace(number).array([number]), seed, block)[0]
    moments = dataclasses.replace(sample.moments, resampled=True)
    drawn = dataclasses.replace(sample, moments=moments, arrays=(*sample.arrays, rows, centre)).prepared()
    on_all_rows = on_all_rows.replace(sample=drawn)
    full = Fitted(on_all_rows, single(fit_sets(on_all_rows, on_all_rows.all_rows()), 0))
    on_sides = full.compared.replace(layout=on_sides.layout, first_weight=on_sides.first_weight)
    scan = Scan(full, on_sides, settings.changing, settings.multiplier_cov, every_split=True)
    return _reduced(scan.run(settings.splits.values)[0].paths, settings.functionals)
