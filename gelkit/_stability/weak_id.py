"""Break tests that are valid under weak identification (Guay and Lamarche, section 3.3).

Theta is common to both sides, each of which has its own multiplier. The minimum must be global over the box.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from gelkit._arrays import Array, Members, blank, is_traced, join, loop, namespace, only, pick, shield, take
from gelkit._compile import on_cpu
from gelkit._estimation import robust
from gelkit._estimation.estimation import Estimation
from gelkit._estimators.divergences import Divergence
from gelkit._estimators.estimator import short_step, stationary
from gelkit._estimators.gel import GEL
from gelkit._estimators.problems import Layout, Problems
from gelkit._progress import progress
from gelkit._solvers import status as code
from gelkit._solvers.criterion import Criterion, Rules
from gelkit._solvers.linalg import quadratic, whiten
from gelkit._solvers.newton import minimize
from gelkit._solvers.secant import no_memory, with_secant_hessian
from gelkit._stability.screening import default_points, promising_starts
from gelkit._sums.batching import check_not_sharded, map_items, one_blas_thread
from gelkit._sums.sets import Sets
from gelkit._sums.tile import Tile
from gelkit._sums.tiling import solves_within

_BESIDE = 0.02  # of the box; a start so near the best point, and within a third of a standard error, adds nothing
_ROUGH = 1e-2  # the decrement at which a multiplier is good enough for a descent that has far to go
_WORTH_COMPILING = 2.5e6  # numbers in the rows, over all of KGEL's starts
_TRACED_WIDTH = 4
_WORK_AT_ONCE = 2e7  # numbers in the rows of the splits that are searched together


class Searched(NamedTuple):
    theta: Array  # (S, 2, p) the minimisers of the two criteria
    status: Array  # (S,)
    paths: dict[str, Array]


@dataclasses.dataclass(frozen=True)
class _Ratio:
    """GELR or KGEL, on one side."""

    rho: Divergence
    of: Callable[[Divergence, Tile], robust.Ratio]
    tilted: bool

    @solves_within
    def statistics(self, tile: Tile) -> tuple[Array, Array]:
        found = self.of(self.rho, tile)
        return found.value, robust.multiplier_statistic(self.rho, tile, found, self.tilted)

    @solves_within
    def with_gradient(self, tile: Tile, tolerance: Array = robust.TOLERANCE) -> tuple[Array, ...]:
        """Its value and gradient; and the sums of g g' and of G', which measure steps."""
        of = robust.k_with_gradient if self.of is robust.k_moments else robust.all_with_gradient
        value, gradient = of(self.rho, tile, tolerance)
        return value, gradient, tile.raw.outer(tile.weights), tile.rows.jacobian(tile.weights)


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
    ratios = [robust.all_moments] + [robust.k_moments] * (moments.q > moments.p)  # with q = p they are the same
    for of, candidates in zip(ratios, screened, strict=False):
        ratio, starts = _Ratio(gel.rho, of, tilted), xp.concatenate([guess[:, None], candidates], axis=1)
        is_long = not traced and np.isfinite(starts[..., 0]).sum() * fixed.sample.numbers > _WORTH_COMPILING
        own = fixed.with_sample(is_compiled=bool(is_long and of is robust.k_moments and not moments.calls_host))
        searches = (
            _search(own.problems(take(sets, part)), gel, ratio, starts[part], information[part])
            for part in parts
            if len(part)
        )
        guess = join(list(progress(searches, len(parts), "Searching")))
        if traced:  # only then can a derivative be asked for
            found.append(map_items(_differentiable, ratio, estimation, (sets, guess)))
        else:
            found.append((guess, *_statistics(estimation.problems(sets), ratio, guess)))
    (theta, gelr, lm_r), (k_theta, kgel, klm_r) = found[0], found[-1]
    on_bound = ((theta <= estimation.lower) | (theta >= estimation.upper)).any(axis=1)
    status = xp.where(xp.isnan(gelr + kgel), code.SINGULAR, xp.where(on_bound, code.AT_BOUND, code.CONVERGED))
    ok = code.usable(status)
    paths = {"gelr": gelr, "lm_r": lm_r, "kgel": kgel, "klm_r": klm_r}
    return Searched(blank(ok, xp.stack([theta, k_theta], axis=1)), status, {k: blank(ok, x) for k, x in paths.items()})


def _gelr(problems: Problems, gel: GEL, theta: Array, lam: Array) -> Criterion:
    """A side that is outside the hull adds its supremum, which for ET is finite and flat."""
    criterion = gel.criterion(problems, theta, lam, _ROUGH)
    if gel.rho.limit in (None, np.inf):
        return criterion
    flat = jax.tree.map(namespace(theta).zeros_like, criterion)
    flat = flat._replace(value=criterion.value, longest_step=criterion.longest_step)
    return pick(criterion.status == code.OUTSIDE_HULL, flat, criterion)


def _kgel(problems: Problems, ratio: _Ratio, theta: Array, moved: Array) -> Criterion:
    """After a long step the next gains are large too, and the multipliers need few digits."""
    xp = namespace(moved)
    tolerance = xp.clip(1e-5 * moved**2, robust.TOLERANCE, _ROUGH) + xp.zeros(theta.shape[:2])
    value, gradient, outer, jacobian = problems.sums.of(ratio.with_gradient, theta, tolerance)
    information, status = whiten(outer).sandwich(jacobian), np.full(value.shape, code.CONVERGED)
    return Criterion(value, gradient, 2 * information, 2 * information, information, short_step(value), status)


class _Best(NamedTuple):
    """For each split, so far."""

    x: Array  # (S, p)
    value: Array
    information: Array  # (S, p, p)
    reach: Array  # (S, p)

    def is_beside(self, points: Array) -> Array:
        """(S, C) for points (S, C, p) from which a descent would add nothing."""
        step = points - self.x[:, None]
        return (abs(step) < self.reach[:, None]).all(axis=2) & (quadratic(self.information[:, None], step) < 0.1)


def _descend(problems: Problems, gel: GEL, ratio: _Ratio, start: Array, best: _Best) -> tuple[Array, Array]:
    """Where each descent ends, and the criterion there. One that comes beside the best point ends early."""
    is_kgel = ratio.of is robust.k_moments
    box = np.eye(start.shape[1]) * (4 / (problems.upper[0] - problems.lower[0])) ** 2

    def in_box(both: Criterion) -> Criterion:
        """Where standard errors are huge, the box gives the scale."""
        return both._replace(gauss_newton=both.gauss_newton + box, hessian=both.hessian + is_kgel * box)

    def gelr(*arguments: Any) -> Criterion:
        return in_box(problems.summed(lambda own, theta, lam: _gelr(own, gel, theta, lam))(*arguments))

    def kgel(members: Members, x: Array, moved: Array) -> Criterion:
        return in_box(problems.layout.add(_kgel(problems[members], ratio, problems.layout.thetas(x), moved)))

    def returns_to_best(members: Members, x: Array, value: Array) -> Array:
        own = take(best, members)
        return own.is_beside(x[:, None])[:, 0] & (value > own.value)

    method = with_secant_hessian(kgel) if is_kgel else gelr
    carried = no_memory(*start.shape) if is_kgel else problems.no_multipliers().reshape(len(start), -1)
    cold = np.zeros(len(start), bool)
    found = minimize(
        method, start, carried, problems.lower, problems.upper, Rules(iterations=60), cold, returns_to_best
    )
    return found.x, found.value


class _Search(NamedTuple):
    waiting: Array  # (S, C + 2) each split's starts that are still to be tried; the last two are its neighbours' best
    best: _Best


def _search(problems: Problems, gel: GEL, ratio: _Ratio, starts: Array, information: Array) -> Array:
    """(S, p): for each split the lowest point reached from its starts (S, C, p) and from its neighbours' best."""
    xp, index = namespace(starts), np.arange(len(starts))
    neighbours = np.clip(index[:, None] + [-1, 1], 0, len(index) - 1)

    # A traced batch has a fixed size and waits for its slowest member. So it takes one start each, of a few splits.
    traced = is_traced(starts, problems)
    at_once = 1 if traced else starts.shape[1] + 2
    width = min(_TRACED_WIDTH, len(index)) if traced and on_cpu() else len(index)
    splits = xp.repeat(index, at_once)

    def next_starts(search: _Search) -> _Search:
        best, is_first = search.best, xp.isnan(search.best.x).any(axis=1)
        candidates = join([starts, best.x[neighbours]], axis=1)
        waiting = search.waiting & ~best.is_beside(candidates)
        # The first start goes alone, since what it finds spares many of the others.
        tried = waiting & (waiting.cumsum(axis=1) <= xp.where(is_first, 1, at_once)[:, None])
        tried &= (tried.any(axis=1).cumsum() <= width)[:, None]
        chosen = splits, xp.argsort(~tried, axis=1, stable=True)[:, :at_once].ravel()
        start = blank(tried[chosen], candidates[chosen])

        def descend(members: Members) -> tuple[Array, Array]:
            return _descend(problems[splits[members]], gel, ratio, start[members], take(best, splits[members]))

        ends, values = only(tried[chosen], descend, (best.x[splits], xp.full(len(splits), np.inf)), most=width)
        lowest = at_once * index + xp.fmin(values, np.inf).reshape(-1, at_once).argmin(axis=1)
        x, value, busy = ends[lowest], values[lowest], tried.any(axis=1)
        is_news = busy & (is_first | (value < best.value - 1e-6))
        offered = join([np.zeros(starts.shape[:2], bool), is_news[neighbours]], axis=1)
        x = pick(busy & (is_first | (value < best.value)), x, best.x)
        return _Search((waiting & ~tried) | offered, best._replace(x=x, value=xp.fmin(value, best.value)))

    reach = _BESIDE * (problems.upper - problems.lower)
    nothing = _Best(xp.full_like(starts[:, 0], np.nan), xp.full(len(index), np.inf), information, reach)
    waiting = join([xp.isfinite(starts).all(axis=2), np.zeros(neighbours.shape, bool)], axis=1)
    return loop(lambda search: search.waiting.any(), next_starts, _Search(waiting, nothing)).best.x


def _statistics(problems: Problems, ratio: _Ratio, x: Array) -> list[Array]:
    return [side.sum(axis=1) for side in problems.sums.of(ratio.statistics, problems.layout.thetas(x))]


def _differentiable(ratio: _Ratio, estimation: Estimation, item: tuple[Sets, Array]) -> tuple[Array, ...]:
    sets, x = take(item, None)
    problems = shield(jax.numpy.isfinite(x).all(), estimation).problems(sets)
    x = stationary(problems, lambda theta: problems.sums.of(ratio.with_gradient, theta)[1], x)
    return take((x, *_statistics(problems, ratio, x)), 0)
