"""The one minimiser: safeguarded Newton steps on a batch of small problems.

Convergence needs a solved inner problem, positive curvature and a full Newton step that is tiny in standard errors. A
gradient that vanishes on a plateau, or on the way to infinity, passes none of these.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gelkit._arrays import ALL, Array, Members, iterate, namespace, pick, placeholder
from gelkit._solvers import status as code
from gelkit._solvers.criterion import TOLERANCE, Criterion, Evaluate, Minimum, Rules
from gelkit._solvers.linalg import apply, quadratic
from gelkit._solvers.trust_region import Proposal, propose, stay_inside

_WARM_TOLERANCE = 1e-7  # near a neighbour's solution, where convergence is already quadratic
_NEGLIGIBLE = 1e-13  # for a step that is forecast and not taken
_RUNAWAY = 1e8  # squared standard errors
_UPHILL = 2  # steps that a sum of squares may climb before a retreat, to follow a curved valley
_IDLE = 10  # steps along a flat ridge, after which there is taken to be no single minimum
FLAT = 4

AddsNothing = Callable[[Members, Array, Array], Array]  # see `minimize`


class Search(NamedTuple):
    """Where each descent of a batch stands."""

    found: Minimum  # `x` and `multiplier` are the next trial, and at the end the answer
    best_x: Array
    best: Criterion | None
    first_information: Array | None
    radius: Array
    length: Array  # of the last step away from the best point
    promised: Array  # the decrease that this step predicted
    size: Array  # of that step in squared standard errors, if it was a full Newton step; else zero
    idle: Array  # the steps in a row that were on a flat ridge
    climbs: Array  # the steps since the best point that went uphill
    start: Array
    lower: Array
    upper: Array
    warm: Array


class _Trial(NamedTuple):
    """How the criterion turned out at the point tried."""

    fault: Array  # CONVERGED if it could be evaluated
    gain: Array
    accepted: Array
    tolerated: Array  # worse, but the search goes on from there


def minimize(
    evaluate: Evaluate,
    start: Array,
    multiplier: Array | None,
    lower: Array,
    upper: Array,
    rules: Rules,
    warm: Array,
    adds_nothing: AddsNothing | None = None,
) -> Minimum:
    """Descend from each `start` (S, P) to a local minimum.

    Args:
        warm: (S,) whether the start solves a neighbouring problem.
        adds_nothing: From some descents' next points and their values so far, those that may stall where they are.
    """
    xp = namespace(start, multiplier, lower)
    zero, none = xp.zeros(len(start)), xp.zeros(len(start), int)
    best = placeholder(xp is not np, lambda: evaluate(ALL, start, multiplier, zero))
    found = Minimum(start, multiplier, zero + np.inf, none + code.RUNNING, none, zero, zero)
    information = best and best.information
    allowed = none + rules.iterations
    begun = Search(
        found,
        start,
        best,
        information,
        radius=zero + np.inf,
        length=zero,
        promised=zero,
        size=zero,
        idle=none,
        climbs=none,
        start=start,
        lower=lower,
        upper=upper,
        warm=warm,
    )

    def step(members: Members, search: Search) -> Search:
        found, box = search.found, (search.lower, search.upper)
        first, new = found.iterations == 0, evaluate(members, found.x, found.multiplier, found.value + 1)
        new = _with_second_derivatives(new, xp.isfinite(new.hessian).all(axis=(1, 2)))  # which only save steps
        old = new if search.best is None else search.best
        trial = _judge(search, old, new, rules)
        if rules.sum_of_squares:
            # Second derivatives help only once the part of the residual that x can remove is gone.
            near = trial.accepted & xp.where(first, search.warm, trial.gain < 0.2 * new.value)
            new = _with_second_derivatives(new, near)
        best_x, best = pick(trial.accepted | first, (found.x, new), (search.best_x, old))
        x, here = pick(trial.tolerated, (found.x, new), (best_x, best)) if rules.sum_of_squares else (best_x, best)

        radius = _radius(search, trial)
        if rules.may_lengthen:
            reach = radius = xp.where(first, here.longest_step, radius)
        else:
            reach = xp.minimum(xp.where(trial.tolerated, np.inf, radius), here.longest_step)
        proposal = propose(x, here, reach, *box)
        following, fraction = stay_inside(x, proposal.step, *box)
        promised = -fraction * (proposal.slope + fraction * proposal.curvature / 2)

        information = pick(first, new.information, search.first_information)
        travelled = quadratic(information, following - search.start)
        size, tolerance = _size(here, proposal, rules), _tolerance(search, trial, proposal, rules)
        status = _status(first, found.iterations + 1 >= allowed[members], trial, size, tolerance, proposal)
        idle = (search.idle + 1) * _is_on_a_ridge(trial, best, proposal, rules)
        status = xp.where((status == code.RUNNING) & (idle >= _IDLE), code.SINGULAR, status)
        if rules.may_diverge:
            status = _with_divergence(status, xp.where(first, 0.0, travelled))
        if adds_nothing is not None:
            is_idle = (status == code.RUNNING) & adds_nothing(members, following, best.value)
            status = xp.where(is_idle, code.STALLED, status)
        is_newton = trial.accepted & proposal.is_newton & (fraction == 1) & (near if rules.sum_of_squares else True)
        return search._replace(
            found=Minimum(
                x=pick(status > code.CONVERGED, best_x, following),
                multiplier=_multiplier_after(here, following - x),
                value=best.value - xp.where(status == code.CONVERGED, promised, 0.0),
                status=status,
                iterations=found.iterations + 1,
                travelled=travelled,
                flatness=proposal.flatness,
            ),
            best_x=best_x,
            best=best,
            first_information=information,
            radius=radius,
            length=xp.where(trial.tolerated, search.length, fraction * proposal.length),
            promised=xp.where(trial.tolerated, search.promised, promised),
            size=xp.where(is_newton, size, 0.0),
            idle=idle,
            climbs=trial.tolerated * (search.climbs + 1),
        )

    return iterate(step, begun, lambda search: search.found.status == code.RUNNING).found


def _judge(search: Search, old: Criterion, new: Criterion, rules: Rules) -> _Trial:
    xp, first = namespace(new.value), search.found.iterations == 0
    finite = xp.isfinite(new.value + new.gradient.sum(axis=1) + (new.hessian + new.information).sum(axis=(1, 2)))
    fault = xp.where(finite | (new.status == code.OUTSIDE_HULL), new.status, code.NON_FINITE)
    gain = xp.where(first, np.inf, old.value - new.value)
    noise = 1e-11 * (abs(new.value) + (not rules.sum_of_squares))
    if new.inner_gain is not None and old.inner_gain is not None:
        noise = noise + abs(new.inner_gain) ** 1.5 + abs(old.inner_gain) ** 1.5
    valid = fault == code.CONVERGED
    accepted = valid & (first | (gain + noise >= 0.01 * search.promised))
    return _Trial(fault, gain, accepted, valid & ~accepted & (search.climbs < _UPHILL * rules.sum_of_squares))


def _with_second_derivatives(criterion: Criterion, wanted: Array) -> Criterion:
    """Elsewhere the step is that of Gauss and Newton."""
    squares = criterion.squares
    if squares is not None:
        squares = squares._replace(second=namespace(wanted).where(wanted[:, None, None], squares.second, 0.0))
    return criterion._replace(hessian=pick(wanted, criterion.hessian, criterion.gauss_newton), squares=squares)


def _radius(search: Search, trial: _Trial) -> Array:
    xp = namespace(trial.gain)
    grown = xp.where(trial.gain > 0.5 * search.promised, xp.maximum(search.radius, 2.5 * search.length), search.radius)
    shrunk = xp.where(trial.fault == code.CONVERGED, 0.3, 0.15) * search.length
    return xp.where(trial.accepted, grown, xp.where(trial.tolerated, search.radius, shrunk))


def _size(criterion: Criterion, proposal: Proposal, rules: Rules) -> Array:
    """What is left to do, in squared standard errors."""
    size = quadratic(criterion.information, proposal.step)
    if criterion.inner_gain is not None:
        size = size + criterion.inner_gain
    return size if rules.sum_of_squares else size - proposal.slope / 2


def _tolerance(search: Search, trial: _Trial, proposal: Proposal, rules: Rules) -> Array:
    """Newton steps of sizes a and b foretell one of size b^3 / a^2, which need not be computed if it is negligible."""
    xp, is_curved = namespace(search.size), proposal.flatness < FLAT
    foretold = xp.minimum(_NEGLIGIBLE * search.size**2, _NEGLIGIBLE) ** (1 / 3) * trial.accepted
    enough = xp.maximum(search.warm * xp.maximum(_WARM_TOLERANCE, foretold), rules.tolerance)
    return xp.where(is_curved, enough, TOLERANCE)


def _status(first: Array, spent: Array, trial: _Trial, size: Array, tolerance: Array, proposal: Proposal) -> Array:
    xp, valid = namespace(size), trial.fault == code.CONVERGED
    stuck = ~trial.tolerated & ((size < xp.where(proposal.convex, 1e-24, TOLERANCE**1.5)) | ~proposal.found)
    reason = xp.where(valid, xp.where(proposal.convex, code.STALLED, code.SINGULAR), trial.fault)
    status = xp.where(stuck, reason, xp.where(spent, code.OUT_OF_ITERATIONS, code.RUNNING))
    converged = ~trial.tolerated & proposal.found & proposal.is_newton & (size < tolerance)
    return xp.where(first & ~valid, trial.fault, xp.where(converged, code.CONVERGED, status)).astype(int)


def _is_on_a_ridge(trial: _Trial, best: Criterion, proposal: Proposal, rules: Rules) -> Array:
    """Whether the last step gained next to nothing, where the criterion has little curvature in some direction."""
    unit = best.value if rules.sum_of_squares else 1.0
    return (abs(trial.gain) < 1e-7 * unit) & (~proposal.convex | (proposal.flatness > FLAT))


def _with_divergence(status: Array, travelled: Array) -> Array:
    """A descent that has failed far from its start was on its way to infinity, and so is one that is very far."""
    xp = namespace(status, travelled)
    is_far = travelled > xp.where(status == code.RUNNING, _RUNAWAY, _RUNAWAY**0.5)
    return xp.where(is_far & (status != code.CONVERGED), code.DIVERGED, status)


def _multiplier_after(criterion: Criterion, step: Array) -> Array | None:
    if criterion.multiplier_slope is None:
        return criterion.multiplier
    return criterion.multiplier + apply(criterion.multiplier_slope, step)
