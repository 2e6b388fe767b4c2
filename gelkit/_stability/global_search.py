"""The lowest minimum of a criterion at each split, from many starts and from the minima of the splits beside it."""

from typing import NamedTuple

import numpy as np

from gelkit._arrays import Array, Members, is_traced, join, loop, namespace, nan_unless, only, pick, take
from gelkit._estimators.problems import Problems
from gelkit._hardware import on_cpu
from gelkit._solvers.linalg import quadratic
from gelkit._stability.robust_criteria import End, RobustCriterion

_BESIDE = 0.02  # of the box; a start so near the best point, and within a third of a standard error, adds nothing
_TRACED_WIDTH = 4


class _Best(NamedTuple):
    """For each split, so far."""

    end: End
    information: Array  # (S, p, p)
    reach: Array  # (S, p)

    def is_beside(self, points: Array) -> Array:
        """(S, C) for points (S, C, p) from which a descent would add nothing."""
        step = points - self.end.x[:, None]
        return (abs(step) < self.reach[:, None]).all(axis=2) & (quadratic(self.information[:, None], step) < 0.1)

    def is_returned_to(self, members: Members, x: Array, value: Array) -> Array:
        """By descents from above, which may then end early."""
        own = take(self, members)
        return own.is_beside(x[:, None])[:, 0] & (value > own.end.value)


class _Search(NamedTuple):
    waiting: Array  # (S, C + 2) each split's starts that are still to be tried; the last two are its neighbours' best
    best: _Best


def search(problems: Problems, criterion: RobustCriterion, starts: Array, information: Array) -> End:
    """`starts` (S, C, p) may hold NaN. `information` (S, p, p) turns a distance into squared standard errors."""
    xp, index = namespace(starts), np.arange(len(starts))
    neighbours = np.clip(index[:, None] + [-1, 1], 0, len(index) - 1)
    nothing = End(xp.full_like(starts[:, 0], np.nan), xp.full(len(index), np.inf), criterion.unknown(problems))

    # A traced batch has a fixed size and waits for its slowest member. So it takes one start each, of a few splits.
    traced = is_traced(starts, problems)
    at_once = 1 if traced else starts.shape[1] + 2
    width = min(_TRACED_WIDTH, len(index)) if traced and on_cpu() else len(index)
    splits = xp.repeat(index, at_once)

    def next_starts(state: _Search) -> _Search:
        best, old = state.best, state.best.end
        candidates, is_first = join([starts, old.x[neighbours]], axis=1), xp.isnan(old.x).any(axis=1)
        waiting = state.waiting & ~best.is_beside(candidates)
        # The first start goes alone, since what it finds spares many of the others.
        tried = waiting & (waiting.cumsum(axis=1) <= xp.where(is_first, 1, at_once)[:, None])
        tried &= (tried.any(axis=1).cumsum() <= width)[:, None]
        chosen = splits, xp.argsort(~tried, axis=1, stable=True)[:, :at_once].ravel()
        start = nan_unless(tried[chosen], candidates[chosen])

        def descend(members: Members) -> End:
            own = splits[members]
            return criterion.descend(problems[own], start[members], take(best, own).is_returned_to)

        untried = take(old._replace(value=xp.full(len(index), np.inf)), splits)
        ends = only(tried[chosen], descend, untried, most=width)
        new = take(ends, at_once * index + xp.fmin(ends.value, np.inf).reshape(-1, at_once).argmin(axis=1))
        busy = tried.any(axis=1)
        is_news = busy & (is_first | (new.value < old.value - 1e-6))
        offered = join([np.zeros(starts.shape[:2], bool), is_news[neighbours]], axis=1)
        end = pick(busy & (is_first | (new.value < old.value)), new, old)._replace(value=xp.fmin(new.value, old.value))
        return _Search((waiting & ~tried) | offered, best._replace(end=end))

    waiting = join([xp.isfinite(starts).all(axis=2), np.zeros(neighbours.shape, bool)], axis=1)
    begun = _Search(waiting, _Best(nothing, information, _BESIDE * (problems.upper - problems.lower)))
    return loop(lambda state: state.waiting.any(), next_starts, begun).best.end
