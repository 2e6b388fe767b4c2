"""From a batch of problems to their estimates: the solution, its covariance, and each group's part in the tests."""

import dataclasses
from typing import NamedTuple

import numpy as np

from gelkit._arrays import ALL, Array, Members, namespace, only, take
from gelkit._estimation.estimation import Estimation
from gelkit._estimators import likelihood
from gelkit._estimators.estimator import AtEstimate, Restricted
from gelkit._estimators.problems import Layout, Problems, Solution, Start
from gelkit._solvers import qr
from gelkit._solvers import status as code
from gelkit._solvers.linalg import diagonal, product, quadratic, restrict, whiten
from gelkit._sums.covariance import noiseless


class Part(NamedTuple):
    """One group's results."""

    n: Array
    theta: Array  # (p,)
    lam: Array  # (q,)
    criterion: Array  # J, or the GEL ratio
    overid: Array  # n gbar' Omega^-1 gbar
    tilted: Array  # the multiplier statistic with the tilted covariance
    plain: Array  # and with Omega
    information: Array  # (p, p) n G' Omega^-1 G
    jacobian: Array  # (p, q) G', averaged
    omega: Array  # (q, q)


class Estimate(NamedTuple):
    solution: Solution
    parts: Part  # (R, ...)
    restricted: Restricted  # (R, ...); zero if there is no reference
    cov: Array  # (P, P)
    status: Array


def estimate(estimation: Estimation, problems: Problems, start: Start, restricted_lam: Array) -> Estimate:
    """`restricted_lam` (S, R, q) is a guess at the multiplier at the reference."""
    solution = estimation.estimator.solve(dataclasses.replace(problems, patience=start.patience), start)
    compared = None if estimation.reports_reference else ~start.warm
    return complete(estimation, problems, solution, restricted_lam, compared)


def complete(
    estimation: Estimation, problems: Problems, solution: Solution, restricted_lam: Array, compared: Array | None = None
) -> Estimate:
    """Only the `compared` (S,) get their criterion at the reference, by default all. For the others it is infinite."""
    estimator, zeros = estimation.estimator, np.zeros(restricted_lam.shape[:2])
    found = estimator.at_estimate(problems, solution)
    solution = solution._replace(weight_root=found.weight_root)

    def at_reference(members: Members) -> Restricted:
        theta = estimation.reference + zeros[..., None]
        return estimator.restricted(problems[members], *take((solution, theta, restricted_lam), members))

    if estimation.reference is None:
        restricted = Restricted(zeros, restricted_lam)
    elif compared is None:
        restricted = at_reference(ALL)
    else:
        restricted = only(compared, at_reference, Restricted(zeros + np.inf, restricted_lam))
    return conclude(estimation, problems, solution, found, restricted)


def conclude(
    estimation: Estimation, problems: Problems, solution: Solution, found: AtEstimate, restricted: Restricted
) -> Estimate:
    xp, x, layout = namespace(solution.x, found.criterion), solution.x, problems.layout
    (total, jacobian, covariance), theta, n = found.totals, layout.thetas(x), problems.sums.n[..., None, None]
    plain = quadratic(covariance, found.lam) / problems.span**2
    parts = Part(
        n=problems.sums.n,
        theta=theta,
        lam=found.lam,
        criterion=found.criterion,
        overid=found.omega.norm2(total),
        tilted=plain if found.tilted is None else found.tilted,
        plain=plain,
        information=found.omega.sandwich(jacobian),
        jacobian=jacobian / n,
        omega=covariance / n,
    )
    free = problems.lower < problems.upper
    cov, regular = _covariance(estimation, problems, solution, found, parts)
    status = xp.where((free & ((x <= problems.lower) | (x >= problems.upper))).any(axis=1), code.AT_BOUND, 0)
    if found.outside_hull is not None:
        status = xp.where(found.outside_hull.any(axis=1), code.OUTSIDE_HULL, status)
    status = xp.where(regular, status, code.SINGULAR)
    finite = xp.isfinite(covariance.sum(axis=(1, 2, 3)) + jacobian.sum(axis=(1, 2, 3)))
    status = xp.where(solution.status == code.CONVERGED, xp.where(finite, status, code.NON_FINITE), solution.status)
    return Estimate(solution, parts, restricted, xp.where(free[:, None] & free[..., None], cov, 0.0), status)


def _covariance(
    estimation: Estimation, problems: Problems, solution: Solution, found: AtEstimate, parts: Part
) -> tuple[Array, Array]:
    """(S, P, P) by (M10), or after one step by (M11); and whether it exists."""
    layout, free, (_, jacobian, covariance) = problems.layout, problems.lower < problems.upper, found.totals
    information = whiten(restrict(layout.add_matrices(parts.information), free))
    has_weight = found.omega.regular.all(axis=1)
    # A step that weighs a noiseless moment heavily leaves more than rounding in it, and that spoils the information.
    rounding = namespace(information).where(information.regular, 1e-14, 1e-11)[:, None, None]
    has_noise = has_weight & ~noiseless(diagonal(covariance), jacobian, parts.theta, rounding).any(axis=(1, 2))
    cov, regular = information.inverse, information.regular & has_noise

    # On a bound, or with a parameter fixed, the moments do not sum to zero, and the weight matters after all.
    root, exact = found.omega.factor, problems.exactly_identified and not problems.bounded
    if exact:
        root = np.eye(problems.moments.q) + np.zeros(root.shape)
    elif estimation.steps == 1:
        root = solution.weight_root / problems.sums.n[..., None, None] ** 0.5
        is_maximum = problems.exactly_identified and problems.moments.kind == "loglike"
        root = likelihood.weight_root(problems, solution.x) if is_maximum else root
        cov = sandwich(layout, jacobian, root, covariance, free)[0]
    if not estimation.allows_noiseless:
        return cov, regular

    def without_inverse(members: Members) -> tuple[Array, Array]:
        return sandwich(layout, *take((jacobian, root, covariance, free), members))

    return only(~has_noise & (has_weight | exact | (estimation.steps == 1)), without_inverse, (cov, regular))


def sandwich(layout: Layout, jacobian: Array, root: Array, covariance: Array, free: Array) -> tuple[Array, Array]:
    """Equation (M11) for W = L'L, and whether G has full rank. It needs no inverse of Omega."""
    left, regular = bread(layout, jacobian, root, free)
    return product(product(left, covariance), left.mT).sum(axis=1), regular


def bread(layout: Layout, jacobian: Array, root: Array, free: Array) -> tuple[Array, Array]:
    """(S, R, P, q) (G'WG)^-1 G'W, by which each group's sum of moments moves the unknowns; and whether it exists."""
    factored = qr.factor(layout.side_by_side(product(jacobian, root.mT)), free)
    count, groups, q = root.shape[:3]
    return product(factored.pseudo_inverse.reshape(count, -1, groups, q).swapaxes(1, 2), root), factored.regular
