"""GMM and CUE for a batch of sets whose sums are polynomials in theta. No row is read here."""

from typing import NamedTuple

import numpy as np

from gelkit._arrays import Array, is_traced, loop, namespace, pick
from gelkit._estimation.criteria import short_reach
from gelkit._estimation.estimator import SETTLED, Solution
from gelkit._estimation.inference import Estimate, Restricted, Totals, conclude
from gelkit._estimation.many.expansion import Polynomials
from gelkit._estimation.spec import ITERATED, Inputs, Spec
from gelkit._solvers import status as code
from gelkit._solvers.linalg import apply, combine_batch, product, quadratic, whiten
from gelkit._solvers.newton import TOLERANCE

_CURVED_STEPS = 4
_MOST_STEPS = 60


def gmm_step(spec: Spec, sums: Polynomials, x: Array, weight: Array | None) -> tuple[Array, Array]:
    """The minimum, and whether it is unique. With no weight, the maximum of a likelihood whose scores these are."""
    for _ in range(1 if sums.curvature is None else _CURVED_STEPS):
        total, jacobian = sums.total(spec.thetas(x))
        if weight is None:
            gradient, hessian = -total, -jacobian
        else:
            weighted = product(jacobian, weight) / sums.n[..., None, None]
            gradient, hessian = apply(weighted, total), product(weighted, jacobian.mT)
            if sums.curvature is not None:
                pull = apply(weight, total) / sums.n[..., None]
                hessian = hessian + combine_batch(pull[..., None, :], sums.curvature)
        system = whiten(spec.add_matrices(hessian))
        x = x - system.solve(spec.add_vectors(gradient))
    return x, system.regular


def estimate(
    spec: Spec, inputs: Inputs, first: Array, weight: Array, sums: Polynomials, early: Polynomials, x: Array
) -> tuple[Estimate, Array]:
    """All that follows the first step, and whether it can be trusted. `early` holds near `first`, `sums` near `x`."""
    xp, traced = namespace(sums, first), is_traced(sums, first)
    n, count = sums.n[..., None, None], len(first)
    regular, trusted, steps = np.ones(count, bool), _inside(spec, inputs, first), np.ones(count, int)

    def reweigh(sums: Polynomials, x: Array) -> tuple[Array, Array, Array]:
        covariance = sums.covariance(spec.thetas(x))
        whitener, digits = whiten(covariance / n), sums.keeps_digits(spec.thetas(x), covariance)
        return whitener.inverse, whitener.regular.all(axis=1), digits.all(axis=1)

    def again(state: tuple) -> tuple:
        x, _, moving, steps = state
        weight = reweigh(sums, x)[0]
        new = gmm_step(spec, sums, x, weight)[0]
        change = combine_batch(spec.thetas(new - x), sums.linear[..., 1:, :])
        return new, weight, (quadratic(weight, change) / sums.n).sum(axis=1) > SETTLED, steps + moving

    if spec.steps == 1 or spec.maximum_only:
        x, weight = first, reweigh(sums, first)[0] if spec.maximum_only else weight
    else:
        weight, regular, digits = reweigh(early, first)
        (x, unique), steps = gmm_step(spec, sums, x, weight), steps + 1
        regular, trusted = regular & unique, trusted & digits
    if spec.steps == ITERATED and not spec.maximum_only:
        state = x, weight, regular, steps
        x, weight, moving, steps = loop(lambda s: (s[2] & (s[3] < _MOST_STEPS)).any(), again, state, traced)
        trusted &= ~moving | ~regular
    elif not spec.is_gmm:
        x, found, taken = _updating(spec, sums, x, regular)
        trusted, steps = trusted & (found | ~regular), steps + taken

    theta = spec.thetas(x)
    totals = Totals(sums.n, *sums.total(theta), sums.covariance(theta), None)
    lam = np.zeros(totals.total.shape)
    if spec.rho is not None:
        lam = -inputs.span * whiten(totals.covariance).solve(totals.total)
    status, zero = xp.where(regular, code.CONVERGED, code.SINGULAR), np.zeros(count)
    solution = Solution(x, first if spec.is_gmm else x, lam, weight, zero + np.inf, status, steps, zero, zero > 0)
    found = conclude(spec, inputs, solution, totals, Restricted(np.zeros(sums.n.shape), np.zeros(lam.shape)))
    trusted &= sums.keeps_digits(theta, totals.covariance).all(axis=1) & _inside(spec, inputs, x)
    return found, trusted & (found.status != code.NON_FINITE)


def restricted(spec: Spec, inputs: Inputs, found: Estimate, held: Polynomials) -> Estimate:
    """Add the criterion at the reference, near which `held` must hold."""
    theta, lam = inputs.reference + np.zeros((*held.n.shape, 1)), found.restricted.lam
    total = held.total(theta)[0]
    if spec.is_gmm:
        return found._replace(restricted=Restricted(quadratic(found.solution.weight, total) / held.n, lam))
    whitener = whiten(held.covariance(theta))
    lam = lam if spec.rho is None else -inputs.span * whitener.solve(total)
    return found._replace(restricted=Restricted(whitener.norm2(total), lam))


def _inside(spec: Spec, inputs: Inputs, x: Array) -> Array:
    return ((x > spec.collect(inputs.lower)) & (x < spec.collect(inputs.upper))).all(axis=1)


class _Descent(NamedTuple):
    x: Array
    value: Array
    step: Array
    done: Array
    steps: Array


def _updating(spec: Spec, sums: Polynomials, x: Array, wanted: Array) -> tuple[Array, Array, Array]:
    """CUE by bounded Newton steps from the two-step estimate: where they end, whether they converged, how many."""
    xp, (*batch, k, q) = namespace(sums, x), sums.linear.shape
    products = sums.products.reshape(*batch, k * q, k * q)
    products = (products + products.mT).reshape(*batch, k * q * k, q)

    def iterate(old: _Descent) -> _Descent:
        x = old.x + old.step
        theta = spec.thetas(x)
        (total, jacobian), powers, whitener = sums.total(theta), sums.powers(theta), whiten(sums.covariance(theta))
        lam = -whitener.solve(total)
        pulled = product(products, lam[..., None]).reshape(*batch, k, q, k)
        bent = combine_batch(lam[..., None, :], pulled)  # lam' Omega lam is its quadratic form in the powers
        turned = apply(pulled, powers[..., None, :]) + combine_batch(powers[..., None, :], pulled.swapaxes(-3, -2)).mT
        hessian = whitener.sandwich(jacobian + turned[..., 1:, :]) - bent[..., 1:, 1:]
        if sums.curvature is not None:
            hessian = hessian - combine_batch(lam[..., None, :], sums.curvature)
        gradient = spec.add_vectors(-apply(jacobian, lam) - apply(bent, powers)[..., 1:])
        value, metric = -(lam * total).sum(axis=(1, 2)), spec.add_matrices(whitener.sandwich(jacobian))

        system = whiten(spec.add_matrices(hessian))
        step = -xp.where(system.regular[:, None], system.solve(gradient), whiten(metric).solve(gradient))
        size = quadratic(metric, step)
        step = step * xp.minimum(1, short_reach(value) / xp.sqrt(2 * size + 1e-300))[:, None]
        done = system.regular & (size - (gradient * step).sum(axis=1) < TOLERANCE)
        lower = whitener.regular.all(axis=1) & (value <= old.value + 1e-11 * (1 + value))
        new = pick(lower, _Descent(x, value, step, done, old.steps), old._replace(step=old.step / 4))
        return pick(old.done, old, new._replace(steps=old.steps + 1))

    start = _Descent(x, np.full(len(x), np.inf), xp.zeros_like(x), ~wanted, np.zeros(len(x), int))
    end = loop(lambda s: (~s.done & (s.steps < _MOST_STEPS)).any(), iterate, start, is_traced(sums, x))
    return end.x + end.step, end.done, end.steps
