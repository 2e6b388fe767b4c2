"""The S and P tests for a break that lasts only m rows (Andrews, 2003)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gelkit._arrays import Array, blank, namespace, shield, take
from gelkit._estimation.full_sample import FullSample
from gelkit._estimation.least_squares import least_squares, leave_out
from gelkit._estimation.many import fit_sets
from gelkit._estimators.cue import CUE
from gelkit._estimators.gmm import GMM
from gelkit._model.contract import Regression
from gelkit._model.moments import Arrays, Moments, factors
from gelkit._solvers import status as code
from gelkit._solvers.linalg import apply, orthonormalize, whiten
from gelkit._stability.windows import Windows
from gelkit._sums.batching import chunk_width, in_blocks, map_items


class Compared(NamedTuple):
    theta: Array  # (p,) from the full sample
    values: dict[str, Array]  # (W + 1,) the comparison windows, then the one under test
    status: Array  # (W,)


def of_regression(regression: Regression, windows: Windows) -> Compared:
    """LS or 2SLS, in closed form."""
    fit = least_squares(regression.y, regression.x, regression.z)
    xp = namespace(fit)
    changes = xp.pad(leave_out(fit, windows.kept), ((0, 1), (0, 0)))
    z = regression.x if regression.z is None else regression.z
    white = _whiten_errors(fit.residual, windows)

    def block(items: tuple[Array, Array]) -> dict[str, Array]:
        members = windows.members(items[0])
        instruments = z[members].mT
        errors = fit.residual[members] - apply(fit.regressors.T[members], items[1])
        return _projections(errors, instruments, instruments, white)

    values = in_blocks(block, (windows.all_starts, changes), 8 * windows.m * z.shape[1])
    return Compared(fit.theta, values, np.full(len(changes) - 1, code.CONVERGED))


def of_moments(full: FullSample, windows: Windows, window_cov: str) -> Compared:
    theta, moments = full.compared.reference, full.sample.moments
    estimation = full.for_subsamples.replace(start=theta)
    # GMM and CUE keep the full sample's weight matrix; GEL solves its own problem on the rows kept.
    if estimation.steps and moments.kind != "loglike":
        weight = shield(full.ok, full.estimate.solution.weight[0])
        estimation = estimation.replace(estimator=GMM(1), first_weight="given", weight=weight).with_sample(pooled=True)
    elif full.problem.options.method.name == "cue":
        estimation = estimation.replace(estimator=CUE()).with_sample(pooled=True)
    sets, arrays = take(windows.kept, np.s_[:, None]), estimation.sample.arrays
    thetas, status = fit_sets(estimation, sets, lambda found: (found.solution.x, found.status))
    xp = namespace(thetas, full.theta)
    status = xp.where(full.ok, status, full.estimate.status)
    ok = xp.append(code.usable(status), full.ok)
    thetas = xp.where(ok[:, None], xp.concatenate([thetas, full.theta[None]]), theta)

    width = min(chunk_width(24 * moments.rows * moments.q), 256)
    if moments.kind == "residual":
        residual, _, instruments = factors(moments, theta, arrays)
        shared = arrays, instruments, _whiten_errors(residual, windows)
        values = map_items(_residual_window, (moments, windows.m), shared, (windows.all_starts, thetas), width=width)
    else:
        settings = moments, windows.m, window_cov
        values = map_items(_moment_window, settings, arrays, (windows.all_starts, thetas), width=width)
    return Compared(blank(full.ok, full.theta), {name: blank(ok, x) for name, x in values.items()}, status)


def _whiten_errors(residual: Array, windows: Windows) -> Array:
    """Sigma^(-1/2), from every window of the rows in their original order; equation (2.13)."""
    starts = np.arange(windows.rows - windows.m + 1)

    def block(starts: np.ndarray) -> Array:
        errors = residual[windows.members(starts)]
        return (errors.T @ errors)[None]

    whitener = whiten(in_blocks(block, starts, 8 * windows.m).sum(axis=0) / len(starts))
    return blank(whitener.regular, whitener.factor)


def _projections(errors: Array, instruments: Array, fixed: Array, white: Array) -> dict[str, Array]:
    """Equations (3.8) to (3.11), for errors (..., m) and instruments (..., d, m). V uses the `fixed` instruments."""
    errors = errors @ white.T
    p = (errors**2).sum(axis=-1)
    if len(white) <= instruments.shape[-2]:
        return {"s": p, "p": p}
    scores = apply(instruments @ white.T, errors)
    return {"s": (orthonormalize(fixed @ white.T, scores[..., None])[1] ** 2).sum(axis=(-2, -1)), "p": p}


def _residual_window(settings: tuple[Moments, int], shared: tuple, item: tuple[Array, Array]) -> dict[str, Array]:
    (moments, m), (arrays, fixed, white), (start, theta) = settings, shared, item
    errors, instruments, fixed = (
        jax.lax.dynamic_slice_in_dim(x, start, m, -1) for x in (*moments.factors(theta, arrays), fixed)
    )
    return _projections(errors, instruments, fixed, white)


def _moment_window(settings: tuple[Moments, int, str], arrays: Arrays, item: tuple[Array, Array]) -> dict[str, Array]:
    """Equation (3.13), weighted by (3.15), by (3.14) or by the identity."""
    (moments, m, window_cov), (start, theta) = settings, item
    g = moments(theta, arrays)
    inside = jax.lax.dynamic_slice_in_dim(g, start, m, -1)
    total = inside.sum(axis=1)
    if window_cov == "identity":
        return {"s": total @ total}
    if window_cov == "window":
        return {"s": jnp.sum(orthonormalize(inside, total[:, None])[1] ** 2)}
    return {"s": whiten(g @ g.T / moments.rows).norm2(total)}
