"""F and Nyblom's L in a linear regression, and the fixed-regressor bootstraps (Hansen, 2000)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gelkit._arrays import Array, namespace, nan_unless, prefix_sums
from gelkit._estimation.least_squares import least_squares, outer_products, suffix_sums
from gelkit._model.contract import Regression
from gelkit._nulls.functionals import Functional, reduce_path
from gelkit._solvers import status as code
from gelkit._solvers.linalg import MAX_INFLATION, Whitener, apply, product, whiten
from gelkit._sums.batching import map_items


class Design(NamedTuple):
    """All that depends on the regressors alone. With it, any y costs O(T)."""

    basis: Array  # (m, T) orthonormal, with the r regressors that may change first
    factor: Array  # (r, r, S) whitens the partial sums of their scores; equation (18)
    ok: Array  # (S,)
    splits: Array


class Scanned(NamedTuple):
    design: Design
    f: Array  # (S,)
    nyblom: Array  # (T,) terms whose mean is L
    theta: Array  # (m,)
    sides: Array  # (S, 2, m)
    broken_residual: Array  # (T,) at the least-squares date
    status: Array


def bridge_whitener(before: Array, after: Array) -> Whitener:
    """For r partial sums, from those rows (S, r, p) of the two sides' variances, which add up to the identity.

    V - V V is the product of the two, which has no cancellation.
    """
    variance = product(before, after.mT)
    whitener = whiten((variance + variance.mT) / 2)
    has_variance = (whitener.factor**2).sum((-2, -1)) < 10 * MAX_INFLATION
    return whitener._replace(inflation=namespace(whitener).where(has_variance, whitener.inflation, np.inf))


def scan(regression: Regression, splits: np.ndarray, changing: tuple[int, ...]) -> Scanned:
    r, m = len(changing), regression.x.shape[1]
    order = np.array([*changing, *(k for k in range(m) if k not in changing)])
    fit = least_squares(regression.y, regression.x[:, order])
    xp, basis = namespace(fit), fit.regressors
    products = outer_products(basis, basis)
    before = prefix_sums(products)[splits]
    whitener = bridge_whitener(before[:, :r], suffix_sums(products)[splits, :r])
    design = Design(basis, xp.moveaxis(whitener.factor, 0, -1), whitener.regular, splits)
    f, nyblom, sums = _statistics(design, fit.residual)

    # The coefficients of the first regime's extra regressors, and what they take from the common ones.
    extra = whitener.solve(sums.T)
    late = -apply(before[:, :, :r], extra)
    changes = xp.stack([late + xp.pad(extra, ((0, 0), (0, m - r))), late], axis=1)
    best = xp.argmax(xp.where(design.ok, f, -np.inf))
    fitted = changes[best] @ basis
    broken = fit.residual - xp.where(np.arange(basis.shape[1]) < xp.asarray(splits)[best], fitted[0], fitted[1])
    restore = np.argsort(order)
    sides = nan_unless(design.ok, (fit.theta + changes @ fit.back)[..., restore])
    status = xp.where(design.ok, code.CONVERGED, code.SINGULAR)
    return Scanned(design, f, nyblom, fit.theta[restore], sides, broken, status)


def _statistics(design: Design, residual: Array) -> tuple[Array, Array, Array]:
    """F by (M22) and L, which are the paper's (6) and (7); and the partial sums (r, S)."""
    xp = namespace(design, residual)
    r, (m, n) = len(design.factor), design.basis.shape
    running = xp.cumsum(design.basis[:r] * residual, axis=1)
    sums = running[:, design.splits - 1]
    total = residual @ residual
    gain = sum(sum(design.factor[i, j] * sums[j] for j in range(i + 1)) ** 2 for i in range(r))
    f = gain / xp.maximum(total - gain, 1e-16 * total) * (n - m - r)
    return nan_unless(design.ok, f), (running**2).sum(axis=0) / total * (n - m), sums


def bootstrap(design: Design, scale: Array, functionals: tuple[Functional, ...], reps: int, seed: Array) -> Array:
    """(reps, functionals + 1): F's functionals, then L, when y is `scale` (T,) times normal draws."""
    shared = jax.lax.stop_gradient((design, scale, seed)) if namespace(design, scale) is jnp else (design, scale, seed)
    return map_items(
        _draw, functionals, shared, np.arange(reps), item_bytes=24 * design.basis.size, most=1024, label="Bootstrap"
    )


def _draw(functionals: tuple[Functional, ...], shared: tuple[Design, Array, Array], number: Array) -> Array:
    design, scale, seed = shared
    y = scale * jax.random.normal(jax.random.fold_in(jax.random.key(seed), number), scale.shape)
    f, nyblom, _ = _statistics(design, y - (design.basis @ y) @ design.basis)
    return jnp.stack([*(reduce_path(f, functional) for functional in functionals), nyblom.mean()])
