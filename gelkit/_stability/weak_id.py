"""Break tests that are valid under weak identification (Guay and Lamarche, section 3.3).

Theta is common to both sides, each of which has its own multiplier. The minimum (M19) must be global over the box.
"""

from typing import NamedTuple

import jax
import numpy as np

from gelkit._arrays import Array, differentiable_where, is_traced, join, namespace, nan_unless, take
from gelkit._estimation.estimation import Estimation
from gelkit._estimation.robust import UNKNOWN, Multipliers
from gelkit._estimators.estimator import stationary
from gelkit._estimators.gel import GEL
from gelkit._estimators.problems import Layout, Problems
from gelkit._progress import progress
from gelkit._solvers import status as code
from gelkit._solvers.linalg import whiten
from gelkit._stability.global_search import search
from gelkit._stability.robust_criteria import GELR, KGEL, RobustCriterion
from gelkit._stability.screening import default_points, promising_starts
from gelkit._sums.batching import check_not_sharded, map_items, one_blas_thread
from gelkit._sums.sets import Sets

_WORTH_COMPILING = 2.5e6  # numbers in the rows, over all of KGEL's starts
_WORK_AT_ONCE = 2e7  # numbers in the rows of the splits that are searched together


class Searched(NamedTuple):
    theta: Array  # (S, 2, p) the minimisers of the two criteria
    status: Array  # (S,)
    paths: dict[str, Array]


@one_blas_thread
def scan(estimation: Estimation, gel: GEL, splits: np.ndarray, points: int, tilted: bool) -> Searched:
    """`estimation` has a finite box, and as its start a guess that joins the screened ones."""
    moments, traced = estimation.moments, is_traced(estimation)
    if traced:
        check_not_sharded()
    estimation = estimation.replace(layout=Layout((tuple(range(moments.p)),) * 2), sample=estimation.sample.for_scan())
    fixed = jax.lax.stop_gradient(estimation) if traced else estimation
    # A finer screen shows more minima. It ranks them by CUE, so GELR, whose descents are cheap, tries many.
    most = (4 + 2 * moments.p) * int(np.clip(points / default_points(moments.p), 1, 4))
    screened = promising_starts(fixed, splits, points, 3 * most)
    screened = screened[0], screened[1, :, :most]
    xp = namespace(screened)
    sets = Sets.of(np.outer(splits, [0, 1]), np.outer(splits, [1, 0]) + np.array([0, moments.rows]))
    sets = jax.tree.map(xp.asarray, sets)
    parts = np.array_split(
        np.arange(len(splits)), 1 if traced else -(-len(splits) * fixed.sample.numbers // int(_WORK_AT_ONCE))
    )

    found, guess = [], xp.broadcast_to(fixed.start, (len(splits), moments.p))
    at_guess = fixed.problems(sets).sums.moments(fixed.layout.thetas(guess), None, outer=True)
    information = whiten(at_guess.outer).sandwich(at_guess.jacobian).sum(axis=1)
    criteria = [GELR(gel, tilted), KGEL(gel, tilted)][: 1 + (moments.q > moments.p)]  # with q = p they are the same
    for criterion, candidates in zip(criteria, screened, strict=False):
        starts = xp.concatenate([guess[:, None], candidates], axis=1)
        is_long = not traced and np.isfinite(starts[..., 0]).sum() * fixed.sample.numbers > _WORTH_COMPILING
        own = fixed.with_sample(is_compiled=bool(is_long and isinstance(criterion, KGEL) and not moments.calls_host))
        searches = (
            search(own.problems(take(sets, part)), criterion, starts[part], information[part])
            for part in parts
            if len(part)
        )
        guess, _, multipliers = join(list(progress(searches, len(parts), "Searching")))
        if traced:  # only then can a derivative be asked for
            found.append(map_items(_differentiable, criterion, estimation, (sets, guess)))
        else:
            found.append((guess, *_statistics(estimation.problems(sets), criterion, guess, multipliers)))
    (theta, gelr, lm_r), (k_theta, kgel, klm_r) = found[0], found[-1]
    on_bound = ((theta <= estimation.lower) | (theta >= estimation.upper)).any(axis=1)
    status = xp.where(xp.isnan(gelr + kgel), code.SINGULAR, xp.where(on_bound, code.AT_BOUND, code.CONVERGED))
    ok = code.usable(status)
    paths = {"gelr": gelr, "lm_r": lm_r, "kgel": kgel, "klm_r": klm_r}
    return Searched(
        nan_unless(ok, xp.stack([theta, k_theta], axis=1)), status, {k: nan_unless(ok, x) for k, x in paths.items()}
    )


def _statistics(problems: Problems, criterion: RobustCriterion, x: Array, near: Multipliers) -> list[Array]:
    sides = problems.sums.of(criterion.statistics, problems.layout.thetas(x), near, iterates=True)
    return [side.sum(axis=1) for side in sides]


def _differentiable(criterion: RobustCriterion, estimation: Estimation, item: tuple[Sets, Array]) -> tuple[Array, ...]:
    sets, x = take(item, None)
    problems = differentiable_where(jax.numpy.isfinite(x).all(), estimation).problems(sets)
    x = stationary(problems, lambda theta: problems.sums.of(criterion.gradient, theta), x)
    return take((x, *_statistics(problems, criterion, x, UNKNOWN)), 0)
