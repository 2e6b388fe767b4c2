"""One-step, two-step and iterated GMM (Hansen, 1982; Guay and Lamarche, Definition 2.1).

A weight W is held as L with W = L'L, so that the criterion is a sum of squares.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gelkit._arrays import ALL, Array, Members, is_traced, iterate, namespace, only, pick, take
from gelkit._estimators import likelihood
from gelkit._estimators.estimator import AtEstimate, Restricted, stationary, totals_at, whiten_in
from gelkit._estimators.problems import Problems, Solution, Start
from gelkit._solvers import implicit, qr
from gelkit._solvers import status as code
from gelkit._solvers.criterion import TOLERANCE, Criterion, Minimum, Rules, Squares
from gelkit._solvers.linalg import apply, between, combine, diagonal, product, semidefinite_root, whiten
from gelkit._sums.row_sums import RowSums

ITERATED = 1000  # the most steps that iterated GMM takes
_SETTLED = 1e-15  # squared standard errors between two of them; far below TOLERANCE, as they converge only linearly
_FOR_A_START = 1e-5  # the tolerance of steps that another estimator only starts from
DESCENT = Rules(iterations=100, may_diverge=True)  # from the two-step estimate to that of CUE or GEL
Descent = Callable[[Problems, Array, Array, Array], Solution]  # from x and lam, which may be warm


def criterion(problems: Problems, theta: Array, _: None, root: Array, efficient: Array | None = None) -> Criterion:
    """Equation (M3): n gbar' W gbar = |r|^2, where r = L sum g / sqrt(n).

    The root of an `efficient` weight from nearby saves finding the covariance, which only measures the steps.
    """
    scale = problems.sums.n[..., None, None] ** -0.5
    root = root * scale
    # With as many moments as unknowns r ends at zero, and so does the term with its second derivatives.
    has_second = not (problems.exactly_identified or problems.moments.is_affine)
    sums = problems.sums.moments(theta, product(root.mT, root) if has_second else None, outer=efficient is None)
    residual, jacobian = apply(root, sums.total), product(sums.jacobian, root.mT)
    value, gauss_newton = (residual**2).sum(axis=-1), 2 * product(jacobian, jacobian.mT)
    second = 2 * sums.second if has_second else np.zeros(gauss_newton.shape)
    if efficient is None:
        information = whiten_in(problems, sums.outer, sums.jacobian, theta).sandwich(sums.jacobian)
    else:
        information = between(sums.jacobian, efficient * scale)
    squares = None
    if problems.first_weight == "given" or problems.moments.is_affine:
        needed = ~(whiten(gauss_newton).inflation <= qr.WELL_CONDITIONED)
        if not problems.moments.is_affine and (is_traced(needed) or needed.any()):
            # Where the model itself is nearly singular, the long steps that factoring allows would do harm.
            needed &= ~(whiten(gauss_newton).inflation <= 1e4 * whiten(information).inflation)
        squares = Squares(jacobian, residual, second, needed)
    return Criterion(
        value=value,
        gradient=2 * apply(jacobian, residual),
        hessian=gauss_newton + second,
        gauss_newton=gauss_newton,
        information=information,
        longest_step=2 * value**0.5,
        status=np.full(value.shape, code.CONVERGED),
        squares=squares,
    )


def minimum(problems: Problems, root: Array, x: Array, warm: Array, rules: Rules, efficient: Array | None) -> Minimum:
    """One GMM step, from x, which is `warm` if it solves a problem nearby. `efficient` is for `criterion`."""

    def by_newton(chosen: Members) -> Minimum:
        return problems[chosen].minimize(
            criterion, x[chosen], None, rules, warm[chosen], *take((root, efficient), chosen)
        )

    if not problems.moments.is_affine or problems.optimizer is not None:
        return by_newton(ALL)
    found = _least_squares(problems, root, x)
    outside = ((found.x < problems.lower) | (found.x > problems.upper)).any(axis=1)
    return only(outside, by_newton, found) if problems.bounded else found


def _least_squares(problems: Problems, root: Array, start: Array) -> Minimum:
    """The closed form for affine moments. From a distant start it loses digits, which a second step restores."""
    xp, layout, root = namespace(start, root), problems.layout, root / problems.sums.n[..., None, None] ** 0.5
    sums = problems.sums.moments(layout.thetas(start), None, outer=False)
    jacobian = layout.side_by_side(product(sums.jacobian, root.mT))
    factored = qr.factor(jacobian, problems.lower < problems.upper)

    def step(x: Array, total: Array) -> tuple[Array, Array]:
        """The new x, and the residual that it leaves."""
        residual = apply(root, total).reshape(len(x), -1)
        explained = apply(factored.orthonormal, residual)
        return x - combine(explained, factored.basis), residual - combine(explained, factored.orthonormal)

    x = step(start, sums.total)[0]
    x, residual = step(x, problems.sums.moments(layout.thetas(x), None, outer=False).total)
    value = (residual**2).sum(axis=1)
    status = xp.where(xp.isfinite(value), xp.where(factored.regular, code.CONVERGED, code.SINGULAR), code.NON_FINITE)
    travelled = (combine(x - start, jacobian) ** 2).sum(axis=1)  # in standard errors under an efficient weight
    return Minimum(x, None, value, status.astype(int), xp.ones(len(x), int), travelled, xp.ones(len(x)))


def _differentiable_step(problems: Problems, root: Array, x: Array) -> Array:
    """For a batch of one. Its conditions are taken in coordinates u where the weighted Jacobian is orthonormal."""
    layout, free = problems.layout, (x > problems.lower) & (x < problems.upper)
    anchor = jnp.where(free, x, jnp.where(x <= problems.lower, problems.lower, problems.upper))

    def weighted(x: Array) -> tuple[Array, Array]:
        sums = problems.sums.moments(layout.thetas(x), None, outer=False)
        return layout.side_by_side(product(sums.jacobian, root.mT)), apply(root, sums.total).reshape(1, -1)

    jacobian, residual = jax.lax.stop_gradient(weighted(x))
    factored = qr.pivoted(jacobian, free)
    basis = factored.basis[0]
    # At the minimum this part of the residual is zero. Its rounding would swamp the small moments' derivatives.
    rounding = combine(apply(factored.orthonormal, residual), factored.orthonormal)

    def conditions(u: Array) -> Array:
        jacobian, residual = weighted(anchor + u @ basis)
        return (basis @ jacobian[0]) @ (residual - rounding)[0]

    return anchor + implicit.root(conditions, jnp.zeros(len(basis)), held=~basis.any(axis=1)) @ basis


def first_root(problems: Problems) -> Array:
    """Of the first step's weight, which is one of these:

    - given by the user, or the identity, which is the default for general moments;
    - (Z'Z / n)^-1 for a residual times instruments, as in 2SLS;
    - for a GMM that only supplies a start, one from the moments at the start, so that units do not matter.
    """
    n, identity = problems.sums.n[..., None, None], np.eye(problems.moments.q)
    if problems.given_weight is not None:
        return semidefinite_root(problems.given_weight) + 0 * n
    products = problems.sums.first_products() / n
    if problems.first_weight == "instruments":
        return whiten(products * problems.moments.share_an_equation).factor
    scale = identity * diagonal(products)[..., None]
    # Far from the solution a few rows can dominate; the ridge keeps every moment in play.
    return whiten(scale if problems.first_weight == "scaled" else products + 1e-11 * scale).factor


def efficient_root(problems: Problems, x: Array) -> tuple[Array, Array]:
    """For the weight (M4), the inverse of Omega; and whether that exists (S,)."""
    if problems.allows_noiseless:
        omega = totals_at(problems, x)[1]
    else:
        omega = whiten(problems.filled(problems.sums.covariance(problems.layout.thetas(x))))
    return omega.factor * problems.sums.n[..., None, None] ** 0.5, omega.regular.all(axis=1)


class Steps(NamedTuple):
    solution: Solution
    taken: Array
    solves_moments: Array  # the moments' sum is zero, or a likelihood's at its maximum: every method's estimate
    finished: Array


def take_steps(problems: Problems, start: Start, steps: int, is_estimator: bool) -> Steps:
    """Step 1 minimises under the first weight. Each later one does so under Omega^-1 at the estimate before it.

    They are one loop, so that traced code holds the minimiser once. GMM that only supplies a start, or is iterated,
    needs no more of its first step than a weight, so that step need not converge.
    """
    xp = namespace(start.first)
    first_must_converge = is_estimator and steps <= 2
    tolerance = TOLERANCE if is_estimator or problems.exactly_identified else _FOR_A_START

    def step(members: Members, state: Steps) -> Steps:
        own, before, is_first = problems[members], state.solution, state.taken == 0
        root, has_weight = _weight(own, before, is_first)

        # A neighbour has an estimate for each of the first two steps.
        warm = start.warm[members] & (state.taken < 2)
        is_warm_second = warm & ~is_first
        x = pick(is_warm_second, start.x[members], before.x)
        iterations = xp.where(is_first.any() & (not first_must_converge), 50, 200)
        rules = Rules(iterations, sum_of_squares=True, tolerance=tolerance)
        # From the third step on the start is near too. Steps without second derivatives could circle it for ever.
        is_near = warm | (state.taken >= 2)
        found = minimum(own, root, x, is_near, rules, efficient=root if xp is np and is_warm_second.all() else None)

        status = xp.where(has_weight, found.status, code.SINGULAR)
        solves_moments = problems.exactly_identified & (status == code.CONVERGED) & own.inside(found.x)
        if not first_must_converge:
            status = xp.where(is_first & (status != code.NON_FINITE), code.CONVERGED, status)
        has_settled = (state.taken > 1) & (found.travelled < _SETTLED)
        finished = (status != code.CONVERGED) | solves_moments | has_settled
        is_last = state.taken + 1 >= steps
        if steps == ITERATED:
            status = xp.where(is_last & ~finished, code.OUT_OF_ITERATIONS, status)

        after = Solution.at(found, before.lam, root)
        after = after._replace(
            first=pick(is_first, after.x, before.first),
            # The second weight depends on the first minimum, so rival two-step estimates are ranked by that.
            rank=xp.where(is_first | (not first_must_converge), after.rank, before.rank),
            status=status,
            iterations=before.iterations + after.iterations,
            doubtful=before.doubtful | (after.doubtful & warm),
        )
        return Steps(after, state.taken + 1, solves_moments, finished | is_last)

    begun = _before_any_step(problems, start)
    if problems.moments.kind == "loglike":
        begun = _after_maximum_likelihood(problems, start, begun, steps)
        if problems.exactly_identified:
            return begun
    return iterate(step, begun, lambda state: ~state.finished)


def _weight(problems: Problems, before: Solution, is_first: Array) -> tuple[Array, Array]:
    """The root of a step's weight, and whether it exists."""
    root = only(is_first, lambda own: first_root(problems[own]), before.weight_root)
    return only(~is_first, lambda own: efficient_root(problems[own], before.x[own]), (root, is_first))


def _before_any_step(problems: Problems, start: Start) -> Steps:
    xp, lam = namespace(start.first), problems.no_multipliers()
    solution = Solution.begun(start.first, lam, weight_root=xp.zeros((*lam.shape, lam.shape[-1])))
    no = xp.zeros(len(lam), bool)
    return Steps(solution, taken=solution.iterations, solves_moments=no, finished=no)


def _after_maximum_likelihood(problems: Problems, start: Start, begun: Steps, steps: int) -> Steps:
    """That is a likelihood's first step, and its only one unless two sides share parameters."""
    found = likelihood.maximum(problems, start.first, start.warm)
    solution, taken = Solution.at(found, begun.solution.lam, begun.solution.weight_root), begun.taken + 1
    if problems.exactly_identified:
        return Steps(solution, taken, solves_moments=~begun.solves_moments, finished=~begun.finished)
    solution = solution._replace(weight_root=likelihood.weight_root(problems, solution.x))
    return Steps(solution, taken, begun.solves_moments, finished=(solution.status != code.CONVERGED) | (steps == 1))


def after_two_steps(problems: Problems, start: Start, descent: Descent) -> Solution:
    """CUE and GEL are the local minimum that bounded steps reach from the two-step estimate, or from a neighbour's."""
    xp = namespace(start.first)

    def two_steps(members: Members) -> tuple[Solution, Array]:
        own = problems[members]
        if isinstance(own.sums, RowSums) and not problems.exactly_identified:
            own = dataclasses.replace(own, sums=own.sums.in_numpy())
        found = take_steps(own, take(start, members), 2, is_estimator=False)
        return found.solution._replace(first=found.solution.x, weight_root=None), found.solves_moments

    given = Solution.begun(start.x, start.lam), xp.zeros(len(start.x), bool)
    begun, finished = only(~start.warm | problems.exactly_identified, two_steps, given)

    def descend(members: Members) -> Solution:
        own = take(begun, members)
        found = descent(problems[members], own.x, own.lam, start.warm[members])
        return found._replace(iterations=own.iterations + found.iterations)

    if problems.exactly_identified and (problems.moments.kind == "loglike" or not problems.bounded):
        # With no root inside the bounds the Jacobian is singular at any minimum, so there is no estimate.
        return begun._replace(status=xp.where(finished | (begun.status > 0), begun.status, code.SINGULAR))
    return only((begun.status == code.CONVERGED) & ~finished, descend, begun)


@dataclasses.dataclass(frozen=True)
class GMM:
    steps: int

    def solve(self, problems: Problems, start: Start) -> Solution:
        return take_steps(problems, start, self.steps, is_estimator=True).solution

    def at_estimate(self, problems: Problems, solution: Solution) -> AtEstimate:
        (totals, omega), root, n = totals_at(problems, solution.x), solution.weight_root, problems.sums.n
        is_likelihood = problems.moments.kind == "loglike"
        if problems.exactly_identified and (self.steps > 1 or is_likelihood):
            # Where a step solved the moments, the steps that it spared would have ended with this weight.
            root = pick(problems.inside(solution.x) | is_likelihood, omega.factor * n[..., None, None] ** 0.5, root)
        residual = apply(root, totals.total)
        lam = -combine(residual, root) / n[..., None]
        return AtEstimate(totals, omega, lam, (residual**2).sum(axis=-1) / n, weight_root=root)

    def restricted(self, problems: Problems, solution: Solution, theta: Array, lam: Array) -> Restricted:
        """It keeps the last weight, unless the moments are a likelihood's scores.

        Their scale changes with theta, as the information does. Where a short side's estimate strays along a flat
        direction, its weight is huge for the scores at the reference. Those are weighed by their own covariance.
        """
        total = problems.sums.total_at_reference()
        if problems.moments.kind == "loglike":
            return Restricted(whiten(problems.sums.covariance_at_reference()).norm2(total), lam)
        return Restricted((apply(solution.weight_root, total) ** 2).sum(axis=-1) / problems.sums.n, lam)

    def differentiable(self, problems: Problems, solution: Solution) -> Solution:
        def iterated_gradient(theta: Array) -> Array:
            total, jacobian, covariance = problems.sums.totals(theta)
            return apply(jacobian, whiten(covariance).solve(total))

        is_likelihood = problems.moments.kind == "loglike"
        if is_likelihood and problems.exactly_identified:
            return solution._replace(x=likelihood.differentiable(problems, solution.x))
        if self.steps == ITERATED:
            x = stationary(problems, iterated_gradient, solution.x)
            return solution._replace(x=x, weight_root=efficient_root(problems, x)[0])
        if is_likelihood:
            x = likelihood.differentiable(problems, solution.first)
            root = likelihood.weight_root(problems, x)
        else:
            root = first_root(problems)
            x = _differentiable_step(problems, root, solution.first)
        if self.steps == 2:
            last = efficient_root(problems, x)[0]
            return solution._replace(x=_differentiable_step(problems, last, solution.x), weight_root=last)
        return solution._replace(x=x, weight_root=root)

    def differentiable_restricted(
        self, problems: Problems, solution: Solution, theta: Array, found: Restricted
    ) -> Restricted:
        return self.restricted(problems, solution, theta, found.lam)
