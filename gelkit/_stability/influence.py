"""Which rows drive a break statistic: its derivative in each row's weight, with every estimate moving too."""

import jax
import numpy as np

from gelkit._arrays import Array, join, take
from gelkit._estimation.derivatives import differentiable
from gelkit._estimation.sample import Sample, weights_of
from gelkit._nulls.functionals import Functional, rate_of
from gelkit._solvers.batching import in_blocks, map_items
from gelkit._stability.break_scan import Scan, paths_of, score_path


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
    splits = splits[used]
    settings = full.spec, tuple(scan.families), scan.changing, scan.multiplier_cov, name
    shared = full.own_inputs, scan.inputs, full.grouped
    items = splits, [family.rows(splits) for family in scan.families], scan.fit(splits, lambda found: found)

    def block(part: tuple) -> np.ndarray:
        return part[0][None] @ map_items(_gradient, settings, shared, part[1])

    return in_blocks(block, (shares[used], items), 8 * full.spec.moments.rows).sum(axis=0)


def _gradient(settings: tuple, shared: tuple, item: tuple) -> Array:
    (spec, families, changing, multiplier_cov, name), (own_inputs, inputs, whole) = settings, shared
    split, sets, fits = item

    def statistic(weights: Array) -> Array:
        parts = take(differentiable(spec, own_inputs, weights[None], whole).parts, 0)
        if name == "lm":
            rows = Sample(spec, inputs, np.ones(len(weights))).rows(parts.theta)
            return score_path(parts, rows, weights, split[None], changing)[0]
        moved = inputs._replace(reference=parts.theta)
        sides = [
            family.sides(take(differentiable(family.spec, moved, weights * weights_of(rows, len(weights)), fit), None))
            for family, rows, fit in zip(families, sets, fits, strict=True)
        ]
        return paths_of(spec, join(sides, axis=1), changing, multiplier_cov)[name][0]

    return jax.grad(statistic)(np.ones(spec.moments.rows))
