"""The S and P tests for a break that lasts only m rows (Andrews, 2003)."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gelkit._arrays import ALL, Array, Members, Tree, differentiable_where, is_traced, namespace, nan_unless, take
from gelkit._estimation import nearby, running
from gelkit._estimation.estimation import Estimation
from gelkit._estimation.full_sample import FullSample
from gelkit._estimation.least_squares import least_squares, leave_out
from gelkit._estimation.many import fit_sets
from gelkit._estimators.cue import CUE
from gelkit._estimators.gmm import GMM
from gelkit._model.contract import Regression
from gelkit._model.moments import Moments, Window, factors
from gelkit._solvers import status as code
from gelkit._solvers.linalg import apply, orthonormalize, quadratic, whiten
from gelkit._stability.windows import Windows
from gelkit._sums.batching import in_blocks, map_items, one_blas_thread
from gelkit._sums.sample import Sample
from gelkit._sums.sets import Sets

_LONG = 1500  # windows, from which their estimates come from a series around the full sample's
_TOLERANCE = 1e-4  # of a comparison window's statistic, relative


class Compared(NamedTuple):
    theta: Array  # (p,) from the full sample
    values: dict[str, Array]  # (W + 1,) the comparison windows, then the one under test
    status: Array  # (W,)
    is_exact: bool = True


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


def of_moments(full: FullSample, windows: Windows, window_cov: str, exact: bool) -> Compared:
    theta, moments = differentiable_where(full.ok, full.theta), full.sample.moments
    estimation = full.for_subsamples.replace(start=theta)
    # GMM and CUE keep the full sample's weight matrix; GEL solves its own problem on the rows kept.
    if estimation.steps and moments.kind != "loglike":
        weight = differentiable_where(full.ok, full.estimate.solution.weight[0])
        estimation = estimation.replace(estimator=GMM(1), first_weight="given", weight=weight).with_sample(pooled=True)
    elif full.problem.options.method.name == "cue":
        estimation = estimation.replace(estimator=CUE()).with_sample(pooled=True)
    arrays, sets = estimation.sample.arrays, take(windows.kept, np.s_[:, None])
    shared: tuple = (arrays,)
    if moments.kind == "residual":
        residual, _, instruments = factors(moments, theta, arrays)
        shared = arrays, instruments, _whiten_errors(residual, windows)

    def in_windows(starts: Array, thetas: Array, omegas: Array | None) -> dict[str, Array]:
        is_local = moments.program.locality is not None and (omegas is not None or window_cov != "full")
        size = 24 * (windows.m if is_local else moments.rows) * moments.q
        statistics = _residual_window if moments.kind == "residual" else _moment_window
        settings = moments, windows.m, window_cov
        return map_items(statistics, settings, shared, (starts, thetas, omegas), item_bytes=size, most=256)

    def exactly(chosen: Members) -> tuple[dict[str, Array], Array]:
        thetas, status = fit_sets(estimation, take(sets, chosen), lambda found: (found.solution.x, found.status))
        xp = namespace(thetas, full.theta)
        status = xp.where(full.ok, status, full.estimate.status)
        ok = xp.append(code.usable(status), full.ok)
        thetas = xp.where(ok[:, None], xp.concatenate([thetas, full.theta[None]]), theta)
        values = in_windows(np.append(windows.starts[chosen], windows.begin), thetas, None)
        return {name: nan_unless(ok, x) for name, x in values.items()}, status

    if exact or not _expansion_pays(estimation, sets):
        return Compared(nan_unless(full.ok, full.theta), *exactly(ALL))
    whole = Sets.of([[0]], moments.rows, (windows.begin, windows.begin + windows.m), (0, 0))
    with one_blas_thread:
        found = nearby.leave_out(estimation.replace(reference=theta), sets, whole)
    thetas = np.concatenate([np.where(found.status[:, None] == code.CONVERGED, found.solution.x, theta), theta[None]])
    omegas = _plain_covariances(estimation.sample, theta, thetas)
    distances = quadratic(full.estimate.parts.information, thetas[:-1] - theta)
    distances[found.status != code.CONVERGED] = np.inf
    return Compared(
        theta, *_checked(in_windows(windows.all_starts, thetas, omegas), distances, exactly), is_exact=False
    )


def _expansion_pays(estimation: Estimation, sets: Sets) -> bool:
    if is_traced(estimation) or len(sets.begin) < _LONG:
        return False
    if estimation.moments.is_affine and running.applies(estimation, sets):  # exact, and as fast
        return False
    return nearby.applies(estimation) and running.has_running_sums(estimation, sets)


def _plain_covariances(sample: Sample, point: Array, thetas: Array) -> Array:
    """(S, q, q) the mean of g g' over all rows, with g linear in theta around the point."""
    g, slopes = sample.at(point)
    series = np.concatenate([g[None], slopes])
    powers = np.column_stack([np.ones(len(thetas)), thetas - point])
    products = np.tensordot(series, series, (-1, -1)) / g.shape[1]
    return np.einsum("sj,sk,jakb->sab", powers, powers, products, optimize=True)


def _checked(values: dict[str, Array], distances: Array, exactly: Callable) -> tuple[dict[str, Array], Array]:
    """Refit the windows that move the estimate most, in growing batches, until a whole batch had been right."""
    values, status = jax.tree.map(np.array, values), np.full(len(distances), code.CONVERGED)
    waiting, count = np.argsort(-distances), 16
    while len(waiting):
        chosen, waiting, count = np.sort(waiting[:count]), waiting[count:], 2 * count
        exact, status[chosen] = exactly(chosen)
        places = np.append(chosen, -1)
        were_right = all(np.allclose(values[name][places], x, _TOLERANCE, 0) for name, x in exact.items())
        for name, x in exact.items():
            values[name][places] = x
        if were_right and np.isfinite(distances[chosen]).all():
            break
    return values, status


def _whiten_errors(residual: Array, windows: Windows) -> Array:
    """Sigma^(-1/2), from every window of the rows in their original order; equation (2.13)."""
    starts = np.arange(windows.rows - windows.m + 1)

    def block(starts: np.ndarray) -> Array:
        errors = residual[windows.members(starts)]
        return (errors.T @ errors)[None]

    whitener = whiten(in_blocks(block, starts, 8 * windows.m).sum(axis=0) / len(starts))
    return nan_unless(whitener.regular, whitener.factor)


def _projections(errors: Array, instruments: Array, fixed: Array, white: Array) -> dict[str, Array]:
    """(M23), the paper's (3.8) to (3.11), for errors (..., m) and instruments (..., d, m). V uses the `fixed` ones."""
    errors = errors @ white.T
    p = (errors**2).sum(axis=-1)
    if len(white) <= instruments.shape[-2]:
        return {"s": p, "p": p}
    scores = apply(instruments @ white.T, errors)
    return {"s": (orthonormalize(fixed @ white.T, scores[..., None])[1] ** 2).sum(axis=(-2, -1)), "p": p}


def _rows_from(moments: Moments, function: Callable[[Window | None], Tree], start: Array, m: int) -> Tree:
    """Those m rows of a function of the model, without computing the others if that can be done."""
    if moments.program.locality is not None and not moments.resampled:
        return function(Window(start, m))
    return jax.tree.map(lambda x: jax.lax.dynamic_slice_in_dim(x, start, m, -1), function(None))


def _residual_window(settings: tuple[Moments, int, str], shared: tuple, item: tuple) -> dict[str, Array]:
    (moments, m, _), (arrays, fixed, white), (start, theta, _) = settings, shared, item
    errors, instruments = _rows_from(moments, lambda window: moments.factors(theta, arrays, window), start, m)
    return _projections(errors, instruments, jax.lax.dynamic_slice_in_dim(fixed, start, m, -1), white)


def _moment_window(settings: tuple[Moments, int, str], shared: tuple, item: tuple) -> dict[str, Array]:
    """Equation (3.13), weighted by (3.15), by (3.14) or by the identity. The item may bring (3.15) with it."""
    (moments, m, window_cov), (arrays,), (start, theta, omega) = settings, shared, item
    inside = _rows_from(moments, lambda window: moments(theta, arrays, window), start, m)
    total = inside.sum(axis=1)
    if window_cov == "identity":
        return {"s": total @ total}
    if window_cov == "window":
        return {"s": jnp.sum(orthonormalize(inside, total[:, None])[1] ** 2)}
    if omega is None:
        g = moments(theta, arrays)
        omega = g @ g.T / moments.rows
    return {"s": whiten(omega).norm2(total)}
