"""Least squares and two-stage least squares in an orthonormal basis, where trends and collinearity cost no digits."""

from typing import NamedTuple

import numpy as np

from gelkit._arrays import Array, is_traced, namespace, prefix_sums
from gelkit._errors import InputError
from gelkit._solvers.linalg import apply, basis_of, orthonormalize, product, whiten
from gelkit._sums.sets import Sets

# Directions that the rows kept say nothing about, such as a dummy for rows left out, keep their full-sample value.
_RIDGE = 1e-11


class LeastSquares(NamedTuple):
    """The regressors are recombined so that their projections on the instruments are orthonormal."""

    theta: Array  # (p,)
    residual: Array  # (T,)
    regressors: Array  # (p, T)
    instruments: Array | None  # (q, T) orthonormal; None if they are the regressors
    back: Array  # (p, p): coefficients on `regressors`, times this, are coefficients on x


def least_squares(y: Array, x: Array, z: Array | None = None) -> LeastSquares:
    identity = np.eye(x.shape[1])
    if z is None:
        instruments = None
        regressors, back = orthonormalize(x.T, identity)
        fitted = regressors
    else:
        instruments = basis_of(z)
        fitted, back = orthonormalize(x.T @ instruments.T, identity)
        fitted, regressors = fitted @ instruments, back @ x.T
    coefficients = fitted @ y
    residual = y - coefficients @ regressors
    correction = fitted @ residual  # rounding in a large y
    residual = residual - correction @ regressors
    check_not_exact(y, residual)
    return LeastSquares((coefficients + correction) @ back, residual, regressors, instruments, back)


def is_rounding(residual: Array, size: float) -> bool:
    """Whether the residuals are zero, to the digits that a response of this size has."""
    return bool(np.abs(residual).max() <= 1e-13 * size)


def check_not_exact(y: Array, residual: Array) -> None:
    if not is_traced(residual) and is_rounding(residual, np.abs(y).max()):
        raise InputError("The regressors fit y exactly, so there are no errors to test. Is y among the regressors?")


def suffix_sums(x: Array) -> Array:
    return prefix_sums(x[::-1])[::-1]


def outer_products(a: Array, b: Array) -> Array:
    """(j, T) and (k, T) give (T, j, k)."""
    return a.T[:, :, None] * b.T[:, None, :]


def leave_out(fit: LeastSquares, sets: Sets) -> Array:
    """(S, p) changes in the coefficients on `fit.regressors` for sets of rows (S,), with the full-sample weight."""
    z = fit.regressors if fit.instruments is None else fit.instruments
    running = prefix_sums(outer_products(z, namespace(fit).concatenate([fit.regressors, fit.residual[None]])))
    sums = running[sets.end] - running[sets.begin] - sum(running[end] - running[begin] for begin, end in sets.gaps)
    if fit.instruments is not None:
        sums = product(sums[..., :-1].mT, sums)
    return solve_with_ridge(sums[..., :-1], sums[..., -1])


def solve_with_ridge(matrix: Array, right: Array) -> Array:
    system = whiten(matrix + _RIDGE * np.eye(matrix.shape[-1]))
    solution = system.solve(right)
    return solution + system.solve(right - apply(matrix, solution))
