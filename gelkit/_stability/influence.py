"""Which rows drive a break statistic: its derivative in each row's weight, with every estimate moving too."""

import jax
import numpy as np

from gelkit._arrays import Array, join, take
from gelkit._estimation.derivatives import differentiable
from gelkit._nulls.functionals import Functional, rate_of
from gelkit._stability.break_scan import Scan, paths_of, score_path
from gelkit._sums.batching import in_blocks, map_items


def influence(scan: Scan, splits: np.ndarray, path: np.ndarray, name: str, functional: Functional) -> np.ndarray:
    """(T,)."""
    present = ~np.isnan(path)
    if functional == "sup":
        shares = 1.0 * (np.arange(len(path)) == np.nanargmax(path))
    elif functional == "ave":
        shares = present / present.sum()
    else:
        shares = np.where(present, np.exp(rate_of(functional) * (path - np.nanmax(path))), 0.0)
        shares *= rate_of(functional) / shares.sum()
    used, full = shares > 1e-12 * shares.max(), scan.full
    splits, rows = splits[used], full.sample.moments.rows
    settings = tuple(scan.families), scan.changing, scan.multiplier_cov, name
    shared = full.estimation, scan.estimation, full.grouped
    items = splits, [family.sets(splits, rows) for family in scan.families], scan.fit(splits, lambda found: found)

    def block(part: tuple) -> np.ndarray:
        return part[0][None] @ map_items(_gradient, settings, shared, part[1])

    return in_blocks(block, (shares[used], items), 8 * rows).sum(axis=0)


def _gradient(settings: tuple, shared: tuple, item: tuple) -> Array:
    families, changing, multiplier_cov, name = settings
    on_all_rows, on_sides, full_estimate = shared
    split, sets, fits = item

    def statistic(weights: Array) -> Array:
        everything = take(on_all_rows.all_rows(), 0)
        parts = take(differentiable(on_all_rows.with_sample(row_weights=weights), everything, full_estimate).parts, 0)
        if name == "lm":
            rows = on_all_rows.sample.smooth(on_all_rows.sample.raw_at(parts.theta))
            return score_path(parts, rows, weights, split[None], changing)[0]
        moved = on_sides.with_sample(row_weights=weights).replace(reference=parts.theta)
        sides = [
            family.sides(take(differentiable(moved, own, fit), None))
            for family, own, fit in zip(families, sets, fits, strict=True)
        ]
        return paths_of(moved, join(sides, axis=1), changing, multiplier_cov)[name][0]

    return jax.grad(statistic)(np.ones(on_all_rows.moments.rows))
