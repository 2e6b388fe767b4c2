"""Checks on the values of a model's moments and derivatives."""

from collections.abc import Iterator

import numpy as np

from gelkit._arrays import Array, largest
from gelkit._errors import InputError
from gelkit._model.contract import Contract, Regression
from gelkit._model.moments import evaluate
from gelkit._solvers.linalg import MAX_INFLATION, whiten

_STEPS = frozenset(
    {"lt", "le", "gt", "ge", "round", "floor", "ceil", "sign", "argmax", "argmin", "convert_element_type"}
)


def check_values(model: Contract) -> None:
    """A fault is reported only if it shows at other points too, since it may belong to `start` alone."""
    if model.regression is not None and _is_plainly_sound(model.regression, model.start):
        return
    try:
        g, slopes = evaluate(model.moments, model.start, model.arrays)
    except (TypeError, ValueError, NotImplementedError) as error:
        raise InputError(
            f"JAX cannot differentiate the {model.moments.kind} function in forward mode. Write it with jax.numpy, "
            f"and give any function of your own a jax.custom_jvp rule, not a custom_vjp; or give the model "
            f"derivatives='numeric'. {type(error).__name__}: {error}"
        ) from error
    _check_finite(model, g, slopes)
    flat = ~slopes.any(axis=2)
    collinear = _collinear(model, g)
    for other_g, other_slopes in _elsewhere(model) if flat.all(axis=1).any() or collinear else ():
        flat &= ~other_slopes.any(axis=2)
        collinear = collinear and _collinear(model, other_g)
    _check_derivatives(model, g, flat)
    if collinear:
        names = ", ".join(model.labels.moments[j] for j in collinear)
        if len(collinear) == 1:
            raise InputError(f"This moment is zero in every row: {names}. Drop it.")
        raise InputError(
            f"These moments are duplicates or collinear: {names}. Drop one of them; if they are only nearly so, as "
            "powers of a calendar year are, centre the variables first."
        )


def _collinear(model: Contract, g: Array) -> list[int]:
    """A system with fewer rows than moments is judged one equation at a time."""
    if not model.labels.has_rows:
        return []
    together = np.unique(model.moments.share_an_equation | (len(g) < g.shape[1]), axis=0)
    return next((np.flatnonzero(own)[found].tolist() for own in together if (found := dependent(g[own]))), [])


def _is_plainly_sound(regression: Regression, start: Array) -> bool:
    """Moments that are independent on some rows are so on all, which spares a long regression its derivatives."""
    y, x, z = regression.y, regression.x, regression.x if regression.z is None else regression.z
    some = slice(None, None, len(y) // 2000 + 1)
    if not all(np.isfinite(part.ravel("K") @ part.ravel("K")) for part in (y, x, z)):
        return False
    return bool((x[some].T @ z[some]).any(axis=1).all()) and not dependent((y[some] - x[some] @ start) * z[some].T)


def check_identified(model: Contract) -> None:
    """Name the parameters that enter only in combination. Weak-identification tests allow that; a fit does not."""
    tied: list[int] = []
    for _, slopes in _elsewhere(model):
        tied = dependent((slopes / largest(slopes, (0, 2))).reshape(len(slopes), -1))
        if not tied:
            return
    if tied:
        names = ", ".join(model.labels.parameters.names[k] for k in tied)
        raise InputError(
            f"These parameters enter the moments only in combination, so no data can tell them apart: {names}. "
            "Drop one of them, or the collinear regressor that it belongs to."
        )


def dependent(rows: Array) -> list[int]:
    """The first set of linearly dependent series among (k, T), whatever the scale of each series and period."""
    for axis in (1, 0, 1):
        rows = rows / largest(rows, axis)
    products = rows @ rows.T
    if whiten(products).regular:
        return []
    k = next(k for k in range(len(rows)) if not whiten(products[: k + 1, : k + 1]).regular)
    if k == 0 or products[k, k] == 0:
        return [k]
    shares = np.abs(whiten(products[:k, :k]).solve(products[k, :k])) * np.sqrt(np.diag(products)[:k] / products[k, k])
    return [*np.flatnonzero(shares > MAX_INFLATION**-0.25).tolist(), k]


def _check_finite(model: Contract, g: Array, slopes: Array) -> None:
    labels = model.labels
    if not (labels.has_rows or np.isfinite(g).all()):
        raise InputError(f"Statistic {np.isfinite(g[:, 0]).argmin()}, or its prediction at start, is not finite.")
    if not np.isfinite(g).all():
        bad = ~np.isfinite(g.T)
        row, j = np.argwhere(bad)[0]
        raise InputError(
            f"The moments are not finite at start: {labels.moments[j]} is {g[j, row]} at {labels.place(row)}, and "
            f"{bad.any(axis=1).sum()} of {len(bad)} rows have NaN or inf. Fill or remove missing data, such as the "
            "rows that lags leave empty; missing='drop' does that. If no data is missing there, choose a start where "
            "the model is defined."
        )
    if not np.isfinite(slopes).all():
        row, j, k = np.argwhere(~np.isfinite(slopes.T))[0]
        raise InputError(
            f"The derivative of {labels.moments[j]} in {labels.parameters.names[k]} is not finite at start, first at "
            f"{labels.place(row)}. Look for a root, power or logarithm of zero, or move the start."
        )


def _check_derivatives(model: Contract, g: Array, flat: Array) -> None:
    """`flat` (p, q) marks the derivatives that are zero in every row."""
    names = model.labels.parameters.names
    if model.moments.program.operations & _STEPS and model.moments.program.may_hide_slopes:
        for k in np.flatnonzero(flat.any(axis=1)).tolist():
            for point in _points(model):
                moved = np.where(np.arange(len(point)) == k, point, model.start)
                other_g, other_slopes = evaluate(model.moments, moved, model.arrays)
                changed = (np.abs(other_g - g) > 1e-6 * np.abs(g).max(axis=1, keepdims=True)).any(axis=1)
                jumps = flat[k] & ~other_slopes[k].any(axis=1) & changed
                if jumps.any() and _is_flat_between(model, moved, k, jumps):
                    raise InputError(
                        f"{model.labels.moments[jumps.argmax()]} changes with {names[k]} only by jumps, so its "
                        "derivative is zero and of no use. Replace indicators, sign and round by smooth functions, "
                        "such as jax.nn.sigmoid(x / h) for x > 0."
                    )
    unused = [name for name, nowhere in zip(names, flat.all(axis=1), strict=True) if nowhere]
    if unused:
        raise InputError(
            f"No moment has a derivative in {', '.join(unused)}. Remove any parameter that enters no moment; if it "
            "enters only through an indicator, sign or round, use a smooth function instead."
        )


def _is_flat_between(model: Contract, moved: Array, k: int, moments: Array) -> bool:
    """A smooth function can be flat at both ends, as one that is clipped is."""
    between = (model.start + share * (moved - model.start) for share in (0.03, 0.2, 0.5, 0.8))
    return not any(evaluate(model.moments, point, model.arrays)[1][k][moments].any() for point in between)


def _points(model: Contract) -> list[Array]:
    """A few arbitrary points in the box, near `start` and far from it."""
    start = model.start
    wobble = np.random.default_rng(0).uniform(0.5, 1.0, (4, len(start)))
    near = 0.1 * np.where(start == 0, 1.0, np.abs(start))
    points = [start + near * wobble[0], start - 10 * near * wobble[1], wobble[2], 1e-9 * wobble[3]]
    return [np.clip(point, model.lower, model.upper) for point in points]


def _elsewhere(model: Contract) -> Iterator[tuple[Array, Array]]:
    for point in _points(model):
        g, slopes = evaluate(model.moments, point, model.arrays)
        if np.isfinite(g).all() and np.isfinite(slopes).all():
            yield g, slopes
