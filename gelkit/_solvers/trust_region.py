"""One Newton step for each criterion of a batch, inside its trust region and its box."""

from typing import NamedTuple

import numpy as np

from gelkit._arrays import Array, Members, is_traced, iterate, namespace, only, pick, take
from gelkit._solvers import qr
from gelkit._solvers.criterion import Criterion
from gelkit._solvers.linalg import apply, combine, diagonal, product, quadratic, restrict, whiten

_ATTEMPTS = 60
_LARGEST_SHIFT = 1.5  # that may serve to make a Hessian positive definite


class Proposal(NamedTuple):
    step: Array  # (S, P)
    slope: Array  # the gradient times the step
    curvature: Array  # the Hessian's quadratic form in it
    length: Array  # in the norm of the Gauss-Newton matrix
    shift: Array  # the multiple of that matrix that was added to the Hessian
    has_hessian: Array  # if not, the Gauss-Newton matrix stands in its place
    blocked: Array  # (S, P) unknowns that stay on their bound
    convex: Array  # whether the Hessian was positive definite before any shift
    flatness: Array
    attempts: Array
    found: Array

    @property
    def is_newton(self) -> Array:
        return self.convex & (self.shift == 0)


class _Quadratic(NamedTuple):
    """A criterion's expansion in coordinates u, whose step is u @ basis."""

    gradient: Array
    hessian: Array
    norm: Array
    basis: Array | None  # None for the identity


def propose(x: Array, criterion: Criterion, radius: Array, lower: Array, upper: Array) -> Proposal:
    """The Newton step, shifted by a multiple of the Gauss-Newton matrix until it is a descent and fits the radius.

    A Hessian that needs a whole multiple to be positive definite is left out. Such a shift is owed to one direction,
    and would leave a crawl in all the others.
    """
    xp = namespace(x, criterion.value)
    at_lower, at_upper = x <= lower, x >= upper

    def attempt(members: Members, last: Proposal) -> Proposal:
        free, reach = ~last.blocked, radius[members]
        model = _expansion(take(criterion, members), free)
        without_hessian = model.norm + np.eye(x.shape[1]) * (diagonal(model.norm) == 0)[:, None]
        hessian = pick(last.has_hessian, model.hessian, without_hessian)
        system = whiten(hessian + last.shift[:, None, None] * model.norm)
        u = -system.solve(model.gradient)
        step = u if model.basis is None else combine(u, model.basis)
        curvature = quadratic(hessian, u)
        length = xp.sqrt(quadratic(model.norm, u))

        is_descent = system.regular
        outward = is_descent[:, None] & ((at_lower[members] & (step < 0)) | (at_upper[members] & (step > 0)))
        newly_blocked = outward.any(axis=1)  # the other unknowns are then a new problem
        fits = is_descent & (length <= reach)
        # The step's length is nearly inversely proportional to the shifted curvature along it.
        along = curvature / length**2
        to_fit = (last.shift + along) * 1.2 * length / reach - along
        shift = xp.where(fits, last.shift, xp.where(is_descent, to_fit, _raised(last.shift, model, is_descent)))
        drops_hessian = last.has_hessian & ~is_descent & (shift > _LARGEST_SHIFT)
        inverse_curvature = (product(system.factor, model.norm) * system.factor).sum(axis=(1, 2))
        return Proposal(
            step=step,
            slope=(model.gradient * u).sum(axis=1),
            curvature=curvature,
            length=length,
            shift=xp.where(newly_blocked | drops_hessian, 0.0, shift),
            has_hessian=newly_blocked | (last.has_hessian & ~drops_hessian),
            blocked=last.blocked | outward,
            convex=newly_blocked | (last.convex & is_descent),
            flatness=inverse_curvature / x.shape[1],
            attempts=last.attempts + ~newly_blocked,
            found=fits & ~newly_blocked,
        )

    pushed_out = (at_lower & (criterion.gradient >= 0)) | (at_upper & (criterion.gradient <= 0))
    blocked = pushed_out | (diagonal(criterion.gauss_newton) <= 0)
    zero, yes = xp.zeros(len(x)), xp.ones(len(x), bool)
    hopeless = ~xp.isfinite(criterion.gradient.sum(axis=1) + criterion.hessian.sum(axis=(1, 2)))
    first = Proposal(xp.zeros_like(x), zero, zero, zero, zero, yes, blocked, yes, zero, hopeless * _ATTEMPTS, ~yes)
    return iterate(attempt, first, lambda proposal: ~proposal.found & (proposal.attempts < _ATTEMPTS))


def _raised(shift: Array, model: _Quadratic, regular: Array) -> Array:
    """The next shift in the series 1e-6, 4e-6, ... NumPy skips those that leave a Hessian indefinite."""
    shift = namespace(shift, regular).maximum(4 * shift, 1e-6)
    if is_traced(shift, regular) or regular.all():
        return shift
    root = whiten(model.norm).factor
    lowest = np.linalg.eigvalsh(np.nan_to_num(root @ model.hessian @ root.mT, posinf=0, neginf=0))[:, 0]
    return shift * 4 ** np.ceil(np.log2(np.maximum(-lowest / shift, 1)) / 2)


def _expansion(criterion: Criterion, free: Array) -> _Quadratic:
    xp, identity = namespace(criterion.value, free), np.eye(free.shape[1])
    norm = criterion.gauss_newton * (1 + 1e-8 * identity)  # so that no direction is free of charge
    plain = _Quadratic(criterion.gradient, criterion.hessian, norm, None)
    if xp is not np or not free.all():
        both = free[:, None] & free[..., None]
        plain = _Quadratic(free * criterion.gradient, restrict(criterion.hessian, free), both * norm, None)
    if (squares := criterion.squares) is None or (xp is np and not squares.needed.any()):
        return plain

    def factored(members: Members) -> _Quadratic:
        found, second = qr.pivoted(squares.jacobian[members], free[members]), squares.second[members]
        norm = 2 * identity + xp.zeros_like(second)
        hessian = norm + found.basis @ second @ found.basis.mT
        return _Quadratic(2 * apply(found.orthonormal, squares.residual[members]), hessian, norm, found.basis)

    return only(squares.needed, factored, plain._replace(basis=identity + xp.zeros_like(norm)))


def stay_inside(x: Array, step: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    """Go along the step as far as the first bound, and land on it exactly. Also the fraction of the step taken."""
    xp = namespace(x, step)
    bound = xp.where(step > 0, upper, lower)
    room = xp.where(step == 0, np.inf, (bound - x) / step)
    fraction = xp.minimum(1.0, room.min(axis=1, keepdims=True))
    moved = xp.where(room <= fraction, bound, x + fraction * step)
    return xp.minimum(xp.maximum(moved, lower), upper), fraction[:, 0]
