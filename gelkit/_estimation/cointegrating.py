"""Estimators of a cointegrating regression, on all rows and with rows left out.

Leads, lags and differences are built on the full sample, before any row is left out.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gelkit._arrays import Array, is_traced, join, namespace, take
from gelkit._errors import InputError, whole_number
from gelkit._estimation.bandwidth import automatic_bandwidth
from gelkit._estimation.least_squares import least_squares, leave_out, solve_with_ridge
from gelkit._estimation.options import check_reach
from gelkit._model.contract import Regression
from gelkit._solvers.linalg import basis_of, whiten
from gelkit._sums.batching import map_items
from gelkit._sums.covariance import HAC
from gelkit._sums.filters import Filter
from gelkit._sums.sets import Sets

_FEW_VALUES = 5
_FEW_SURPRISES = 15  # a kink in a trend makes two, and a jump three
_LONGEST_CYCLE = 52


@dataclasses.dataclass(frozen=True)
class FMOLS:
    """Fully modified least squares (Phillips and Hansen, 1990), as the estimator of `cointegration_breakdown`.

    Args:
        hac: How the long-run covariances are estimated. It cannot prewhiten.

    Examples:
        >>> model = gk.Model.from_formula("log(realcons) ~ log(realdpi)", gk.datasets.load("us_macro"))
        >>> print(gk.cointegration_breakdown(model, 8, estimator=gk.FMOLS(gk.HAC(lags=4))).theta.round(2))
        [-0.38  1.03]
    """

    hac: HAC = dataclasses.field(default_factory=HAC)

    def __post_init__(self) -> None:
        if not isinstance(self.hac, HAC) or self.hac.prewhiten:
            raise InputError(f"FMOLS takes a gelkit.HAC without prewhitening, such as HAC(lags=4); got {self.hac!r}.")

    def __str__(self) -> str:
        return "fully modified OLS"


@dataclasses.dataclass(frozen=True)
class DOLS:
    """Dynamic least squares (Stock and Watson, 1993), as the estimator of `cointegration_breakdown`.

    It adds the regressors' differences to the regression.

    Args:
        leads, lags: How many leads and lags of those differences.

    Examples:
        >>> model = gk.Model.from_formula("log(realcons) ~ log(realdpi)", gk.datasets.load("us_macro"))
        >>> print(gk.cointegration_breakdown(model, 8, estimator=gk.DOLS(2, 2)).theta.round(2))
        [-0.41  1.04]
    """

    leads: int
    lags: int

    def __post_init__(self) -> None:
        for name in ("leads", "lags"):
            object.__setattr__(self, name, whole_number(name, getattr(self, name)))

    def __str__(self) -> str:
        return f"dynamic OLS (leads {self.leads}, lags {self.lags})"


def rows_needed(estimator: Any, p: int) -> int:
    if isinstance(estimator, DOLS):
        return (p + 1) * (estimator.leads + estimator.lags + 2)
    return p + 1 + isinstance(estimator, FMOLS)


def estimate(estimator: Any, regression: Regression, sets: Sets) -> tuple[Array, Array]:
    """beta (p,) on the full sample, and (S, p) on the sets of rows (S,), which are all of one size."""
    y, x = regression.y, regression.x
    if isinstance(estimator, FMOLS):
        return _fully_modified(estimator.hac, y, x, sets)
    if callable(estimator):
        return _by_function(estimator, y, x, sets)
    p = x.shape[1]
    if isinstance(estimator, DOLS):
        first, end = estimator.lags + 1, len(y) - estimator.leads
        steps = (x[1:] - x[:-1]) * _stochastic(x)
        shifted = [steps[first - 1 + j : end - 1 + j] for j in range(-estimator.lags, estimator.leads + 1)]
        y, x = y[first:end], namespace(x).concatenate([x[first:end], *shifted], axis=1)
        sets = jax.tree.map(lambda edge: np.clip(edge - first, 0, len(y)), sets)
    fit = least_squares(y, x)
    return fit.theta[:p], (fit.theta + leave_out(fit, sets) @ fit.back)[:, :p]


def _stochastic(x: Array) -> Array:
    """(p,) false for constants, trends up to the square, dummies, broken trends and calendars.

    Their second differences take few values. So do those of a series that moves in ticks, as a policy rate does; but
    it visits many levels, and its moves follow no cycle.
    """
    xp = namespace(x)
    bends, tiny = xp.diff(x, 2, axis=0), 1e-12 * xp.abs(x).max(axis=0)

    def varied(series: Array) -> Array:
        return (xp.diff(xp.sort(series, axis=0), axis=0) > tiny).sum(axis=0) >= _FEW_VALUES

    cycles = range(1, min(len(x) // 3, _LONGEST_CYCLE) + 1)
    surprises = xp.stack([(xp.abs(bends[cycle:] - bends[:-cycle]) > tiny).sum(axis=0) for cycle in cycles])
    return varied(bends) | (varied(x) & (surprises.min(axis=0) > _FEW_SURPRISES))


def _fully_modified(hac: HAC, y: Array, x: Array, sets: Sets) -> tuple[Array, Array]:
    check_reach(hac, len(y))
    fit = least_squares(y, x)
    xp, stochastic = namespace(fit), _stochastic(x)
    if not is_traced(x) and not stochastic.any():
        raise InputError(
            "FMOLS needs at least one stochastic regressor; all of these are constants, trends or dummies."
        )
    trends = basis_of(x * ~stochastic)
    shocks = xp.pad(xp.diff(x.T - (x.T @ trends.T) @ trends, axis=1), ((0, 0), (1, 0))) * stochastic[:, None]
    series = xp.concatenate([fit.residual[None], shocks])[:, 1:]
    bandwidth = hac._fixed_bandwidth or automatic_bandwidth(hac, series)
    shared = fit.regressors, fit.residual, shocks, fit.back, hac._window(bandwidth, len(y))
    everything = Sets.of([0], len(y), *[(0, 0)] * len(sets.gaps))
    changes = map_items(_modify, None, shared, join([everything, sets]), item_bytes=200 * x.size, most=256)
    thetas = fit.theta + changes @ fit.back
    return thetas[0], thetas[1:]


def _modify(_: None, shared: tuple[Array, Array, Array, Array, Filter], own: Sets) -> Array:
    basis, residual, shocks, back, window = shared
    weights = 1.0 * own.contain(np.arange(len(residual)))
    errors = residual - solve_with_ridge((basis * weights) @ basis.T, basis @ (weights * residual)) @ basis
    weights = weights.at[0].set(0)  # the first row has no difference
    series = jnp.concatenate([errors[None], shocks]) * weights
    half = series @ window.behind(series).T
    two_sided, one_sided = half + half.T, half + series @ series.T / 2
    slope = whiten(two_sided[1:, 1:]).solve(two_sided[0, 1:])
    bias = one_sided[0, 1:] - slope @ one_sided[1:, 1:]
    right = basis @ (weights * (residual - slope @ shocks)) - back @ bias
    return solve_with_ridge((basis * weights) @ basis.T, right)


def _by_function(function: Callable, y: Array, x: Array, sets: Sets) -> tuple[Array, Array]:
    theta = function(y, x)
    theta = namespace(theta).asarray(theta, dtype=float)
    if theta.shape != x.shape[1:]:
        raise InputError(f"estimator(y, x) returned shape {theta.shape}; wanted {x.shape[1:]}, one for each regressor.")
    if not is_traced(theta) and not np.isfinite(theta).all():
        raise InputError(f"estimator(y, x) returned {theta} on the full sample; it must return finite numbers.")
    t, size = np.arange(len(y)), int(sets.sizes[0])
    if is_traced(y, x):
        kept = jax.vmap(lambda one: jnp.nonzero(one.contain(t), size=size)[0])(sets)
        return theta, jax.lax.map(lambda chosen: function(y[chosen], x[chosen]), kept, batch_size=64)
    # With known data the function may be any Python code, such as another package's estimator.
    masks = (take(sets, i).contain(t) for i in range(len(sets.begin)))
    return theta, np.array([function(y[mask], x[mask]) for mask in masks], dtype=float)
