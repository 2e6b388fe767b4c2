"""A long scan from exact fits at a few splits, with the error measured at every split.

The splits between two anchors are approximated twice, once from each. At the ends of that stretch one of the two
answers is exact. Both could be wrong alike where the estimates stray from both anchors, so the farthest split is fitted
exactly too. A stretch whose answers differ by more than the tolerance is cut in two.
"""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from gelkit._arrays import Array, pick, take
from gelkit._errors import warn
from gelkit._precision import in_float64
from gelkit._solvers.status import CONVERGED
from gelkit._sums.batching import in_parallel

_TOLERANCE = 4e-4  # times one plus the statistic; well inside what is promised
_ESTIMATE_TOLERANCE = 0.02  # standard errors
_AFFORDABLE = 3e8  # splits times rows: an exact scan of about a minute
_TOO_SHORT = 16  # splits; such a stretch is fitted exactly


class Scanned(NamedTuple):
    theta: Array  # (S, 2, p)
    se: Array
    lam: Array  # (S, 2, q)
    status: Array  # (S,)
    share: Array  # (S,) the first side's part in Wald's variance
    paths: dict[str, Array]


def pays(splits: np.ndarray, rows: int, has_multiplier: bool) -> bool:
    """A series in GEL's multiplier holds over a shorter range, so it needs more anchors."""
    return rows >= 3000 and len(splits) >= 1000 and len(splits) * rows >= (2.5e7 if has_multiplier else 1e7)


def approximate(
    splits: np.ndarray,
    rows: int,
    exact: Callable[[np.ndarray], Scanned],
    anchor: Callable[[np.ndarray], tuple[Scanned, list]],
    near: Callable[[Any, int, np.ndarray], Scanned],
) -> Scanned | None:
    """`anchor(splits)` is `exact` with each split's fits too, and `near(fits, split, splits)` expands around them.

    None means that the criterion has several minima, among which only an exact scan can choose.
    """
    shorter = np.minimum(splits, rows - splits)[1:]
    pace = np.append(0, np.diff(splits) / (shorter * np.clip(shorter / 20_000, 0.1, 0.3))).cumsum()
    points = np.union1d(np.unique(pace.astype(int), return_index=True)[1], len(splits) - 1).tolist()
    found, fits = anchor(splits[points])
    result = jax.tree.map(lambda x: np.zeros((len(splits), *x.shape[1:]), x.dtype), found)
    solved, left_over = np.zeros((2, len(splits)), bool)
    stretches, new = list(itertools.pairwise(points)), dict(zip(points, fits, strict=True))
    views: dict[int, tuple[int, Scanned]] = {}  # from each anchor: the first split that it covers, and its answers

    def store(where: Any, found: Scanned, exactly: bool) -> None:
        solved[where] = exactly
        for target, source in zip(jax.tree.leaves(result), jax.tree.leaves(found), strict=True):
            target[where] = source

    @in_float64
    def expand(point: int) -> tuple[int, Scanned]:
        ends = [end for stretch in stretches if point in stretch for end in stretch]
        return min(ends), near(new[point], splits[point], splits[min(ends) : max(ends) + 1])

    store(points, found, exactly=True)
    while stretches:
        sound = [point for point in new if result.status[point] == CONVERGED]
        views |= dict(zip(sound, in_parallel(expand, sound, "Expanding"), strict=True))
        probes = {}
        for a, b in stretches:
            both = [take(views[i][1], slice(a - views[i][0], b + 1 - views[i][0])) for i in (a, b) if i in views]
            if not both or b - a <= _TOO_SHORT:
                left_over[a : b + 1] = True
            elif len(both) == 2 and _agree(*both):
                distance = [
                    (((one.theta - result.theta[i]) / one.se) ** 2).sum((1, 2))
                    for one, i in zip(both, (a, b), strict=True)
                ]
                store(slice(a + 1, b), take(pick(distance[0] < distance[1], *both), slice(1, -1)), exactly=False)
                probes[a + 1 + int(np.minimum(*distance)[1:-1].argmax())] = a, b, True
            else:
                probes[(a + b) // 2] = a, b, False
        stretches, new = [], {}
        if probes:
            found, fits = anchor(splits[list(probes)])
            for i, (point, (a, b, agreed)) in enumerate(probes.items()):
                if not (agreed and _agree(take(found, i), take(result, point))):
                    stretches, new[point] = [*stretches, (a, point), (point, b)], fits[i]
            store(list(probes), found, exactly=True)

    rivals: list[int] = []
    while True:  # then every peak, until each path has its own at an exact split
        if left_over.any():
            found = exact(splits[left_over])
            # These fits also start from their neighbours, and so may find a lower minimum than an anchor did.
            moved = (np.abs(found.theta - result.theta[left_over]) > 0.1 * found.se).any(axis=(1, 2))
            rivals += splits[left_over][moved & solved[left_over]].tolist()
            store(left_over, found, exactly=True)
        left_over = np.zeros(len(splits), bool)
        left_over[[np.nan_to_num(path, nan=-np.inf).argmax() for path in result.paths.values()]] = True
        left_over &= ~solved
        if not left_over.any():
            break
    if rivals and len(splits) * rows <= _AFFORDABLE:
        return None
    if rivals:
        warn(
            f"The criterion has more than one minimum near split {rivals[0]}. Around there this approximate scan may "
            "follow another than the exact one would. Check with exact=True, or with at= for the splits that matter."
        )
    return result


def _agree(one: Scanned, other: Scanned) -> bool:
    """A failure is NaN, which agrees with nothing."""
    pairs = ((path, other.paths[name]) for name, path in one.paths.items())
    return bool(
        all((np.abs(a - b) <= _TOLERANCE * (1 + np.minimum(a, b))).all() for a, b in pairs)
        and (np.abs(one.theta - other.theta) <= _ESTIMATE_TOLERANCE * one.se).all()
        and (np.abs(one.se - other.se) <= 2 * _TOLERANCE * one.se).all()
    )
