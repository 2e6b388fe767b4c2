"""The null distribution of a break scan, from resampled rows of moments.

Rows drawn at random have no break, and their mean at the full-sample estimate is taken out so that the moments hold
(Hall and Horowitz, 1996). Each draw is fitted and scanned as the sample was, with the sample's bandwidth.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gelkit._arrays import Array, is_traced, namespace
from gelkit._compile import on_cpu
from gelkit._estimation.full_sample import Fitted, Problem, single
from gelkit._estimation.many import fit_sets
from gelkit._nulls.functionals import Functional, reduce_path
from gelkit._stability.break_scan import Scan
from gelkit._stability.splits import Splits
from gelkit._sums.batching import chunk_width, map_items


def block_length(problem: Problem) -> Array:
    """One row if the moments are taken to be uncorrelated; else twice the covariance's reach, or T^(1/3) if longer."""
    if not problem.options.method.allows_dependence:
        return np.int64(1)
    rows = problem.model.moments.rows if problem.model.panel is None else len(problem.model.panel.period_labels)
    reach = problem.estimation.sample.span if problem.bandwidth is None else problem.bandwidth
    xp = namespace(reach)
    return xp.ceil(xp.clip(2 * reach, rows ** (1 / 3), max(rows / 8, rows ** (1 / 3)))).astype(int)


class _Settings(NamedTuple):
    splits: Splits
    changing: tuple[int, ...]
    multiplier_cov: str
    functionals: tuple[Functional, ...]


def draws(
    scan: Scan, splits: Splits, functionals: tuple[Functional, ...], reps: int, seed: Array, block: Array
) -> dict:
    """(reps, functionals) for each test; NaN where a draw failed."""
    full = scan.full
    settings = _Settings(splits, scan.changing, scan.multiplier_cov, functionals)
    shared = full.for_subsamples, scan.estimation, full.raw.mean(axis=1, keepdims=True), seed, block
    shared = jax.lax.stop_gradient(shared) if is_traced(shared) else shared
    width = 1 if on_cpu() else min(chunk_width(8 * len(splits) * full.raw.size * len(full.theta) ** 2), 64)
    return map_items(_draw, settings, shared, np.arange(reps), width=width, label="Bootstrap")


def _draw(settings: _Settings, shared: tuple, number: Array) -> dict[str, Array]:
    on_all_rows, on_sides, centre, seed, block = shared
    total = on_all_rows.moments.rows
    t, key = jnp.arange(total), jax.random.fold_in(jax.random.key(seed), number)
    rows = (jax.random.randint(key, (total,), 0, total)[t // block] + t % block) % total
    sample = on_all_rows.sample
    moments = dataclasses.replace(sample.moments, resampled=True)
    drawn = dataclasses.replace(sample, moments=moments, arrays=(*sample.arrays, rows, centre)).prepared()
    on_all_rows = on_all_rows.replace(sample=drawn)
    full = Fitted(on_all_rows, single(fit_sets(on_all_rows, on_all_rows.all_rows()), 0))
    on_sides = full.compared.replace(layout=on_sides.layout, first_weight=on_sides.first_weight)
    scan = Scan(full, on_sides, settings.changing, settings.multiplier_cov)
    paths = scan.run(settings.splits.values, exact=True)[0].paths
    return {
        name: jnp.stack([*map(functools.partial(reduce_path, path), settings.functionals)])
        for name, path in paths.items()
    }
