"""gelkit.confidence_set."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from gelkit._arrays import is_traced
from gelkit._errors import ConvergenceError, InputError, probability, warn
from gelkit._estimation.confidence_set import statistics
from gelkit._estimation.full_sample import Problem, pose, try_all_rows
from gelkit._estimation.options import parse
from gelkit._estimation.reduced_form import AndersonRubin, ReducedForm, covariance_under
from gelkit._estimators.divergences import CressieRead
from gelkit._model.data import numeric
from gelkit._model.model import Model, contract_of
from gelkit._nulls import chisquare
from gelkit._precision import float64
from gelkit._report.confidence_set import ConfidenceSet
from gelkit._sums.batching import in_blocks
from gelkit._sums.devices import using
from gelkit._sums.omega import Prewhitened
from gelkit.typing import Devices, FitOptions, Method

_MOST_POINTS = 10**7
_MOST_AXES = 5  # of the default grid, which beyond that would have too many points


@float64
def confidence_set(
    model: Model,
    method: Method = "cue",
    *,
    grid: Mapping[Any, ArrayLike | None] | None = None,
    level: float = 0.95,
    devices: Devices | None = None,
    **options: Unpack[FitOptions],
) -> ConfidenceSet:
    """The values that "s", "k", "clr" and for linear IV "ar" do not reject, however weak the identification.

    Args:
        model: The moment conditions and their data.
        level: The confidence level.
        method: "cue" gives Stock and Wright's S and Kleibergen's K; "el", "et" and the like give their GEL forms.
        grid: A dict from parameters to rising values, or to None for the bounds or else the estimate plus or minus ten
            standard errors. For a single endogenous regressor, None also covers the AR set. Those left out are
            estimated at each point, and must be well identified. By default all parameters are in; or if they are
            more than five, the endogenous regressors.
        devices: As in `break_scan`.
        **options: `smooth`, `cov` and `center`, as in `fit`.

    Returns:
        A `ConfidenceSet`, with each test's p-value at each point of the grid.

    Examples:
        >>> macro = gk.datasets.load("us_macro")
        >>> model = gk.Model.from_formula("infl ~ [unemp ~ lag(unemp, 1)]", macro)
        >>> print(gk.confidence_set(model, grid={"unemp": None}).intervals("ar").round(2))
        [[-0.1  0.4]]
    """
    contract, level = contract_of(model), probability("level", level)
    parsed, parameters = parse(contract, method, "grid", **options), contract.labels.parameters
    problem = pose(contract, parsed)
    if parsed.method.is_gmm or parsed.method.name == "etel" or parsed.method.covariance == Prewhitened():
        raise InputError("confidence_set needs 'cue' without prewhitening, or a GEL method other than 'etel'.")
    if parsed.method.center and parsed.method.name not in ("cue", CressieRead(1)):
        warn(f"center does not change the ratios of {parsed.method.title}. It applies with method='cue'.")
    form = ReducedForm.of(contract)
    endogenous = () if form is None else tuple(form.endogenous.tolist())
    if grid is None:
        is_large = len(parameters) > _MOST_AXES and endogenous
        grid = dict.fromkeys([parameters.names[k] for k in endogenous] if is_large else parameters.names)
    if not isinstance(grid, Mapping) or len(gridded := parameters.positions(list(grid), "grid")) != len(grid):
        raise InputError(
            f"grid must be a dict from single parameters to values, such as {{{parameters.names[0]!r}: [0, 1]}}."
        )
    ar = None
    if form is not None and set(endogenous) <= set(gridded):
        sample, covariance = problem.estimation.sample, covariance_under(problem.estimation, contract.start)
        ar = AndersonRubin(form.slopes, form.joint(covariance, sample.is_homoskedastic))
    axes = tuple(_axis(problem, k, values, len(grid)) for k, values in zip(gridded, grid.values(), strict=True))
    if ar is not None and len(endogenous) == 1 and list(grid.values())[i := gridded.index(endogenous[0])] is None:
        limits = ar.limits(chisquare.isf(1 - level, len(ar.slopes)) * (1 - 1e-9))  # just inside the set
        axes = (
            *axes[:i],
            _through(axes[i], limits, contract.lower[gridded[i]], contract.upper[gridded[i]]),
            *axes[i + 1 :],
        )
    shape = tuple(map(len, axes))
    if np.prod(shape, dtype=float) > _MOST_POINTS:
        raise InputError(f"A grid of shape {shape} is too large. The most points that work are {_MOST_POINTS:,}.")
    points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))
    with using(devices):
        values = statistics(problem, gridded, points).reshape(*shape, 3) / np.array([contract.noise()] * 2 + [1])
    spare = contract.moments.q - contract.moments.p
    result = ConfidenceSet(values, axes, gridded, (spare + len(axes), len(axes)), level, parsed.method, contract.labels)
    if ar is not None:
        found = in_blocks(ar.at, points[:, [gridded.index(k) for k in endogenous]], 32 * len(ar.slopes) ** 2).reshape(
            shape
        )
        result = dataclasses.replace(result, _ar=found, _ar_df=len(ar.slopes), _endogenous=endogenous)
    if not is_traced(values) and np.isnan(values).all():
        raise ConvergenceError("No point of the grid could be tested. Check that the model is defined there.")
    if not is_traced(values) and np.isnan(values).any():
        warn(result._failure_note())
    return result


def _axis(problem: Problem, k: int, values: Any, dimensions: int) -> np.ndarray:
    model, name = problem.model, problem.model.labels.parameters.names[k]
    if values is None:
        if model.traced:
            raise InputError("Under a JAX transformation, give the grid's values.")
        limits = np.array([model.lower[k], model.upper[k]])
        if not np.isfinite(limits).all():
            full = try_all_rows(problem)
            if not full.ok:  # one step needs no inverse of the covariance
                full = try_all_rows(pose(model, parse(model, "onestep", "fit")))
            if not full.ok:
                raise ConvergenceError(f"The full-sample fit failed, so it gives no range for {name}. Give its grid.")
            limits = np.clip(full.theta[k] + np.array([-10, 10]) * full.estimate.cov[k, k] ** 0.5, *limits)
        return np.linspace(limits[0], limits[1], {1: 401, 2: 81}.get(dimensions, 21))
    axis = None if is_traced(values) else numeric(values)
    if axis is None or axis.ndim != 1 or not axis.size or not np.isfinite(axis).all() or (np.diff(axis) <= 0).any():
        raise InputError(f"The grid of {name} must be a list of known, finite, rising numbers.")
    return axis.astype(float)


def _through(axis: np.ndarray, limits: np.ndarray, lower: float, upper: float) -> np.ndarray:
    """Stretched to pass the limits that are within the bounds, and with a value moved onto each."""
    limits = limits[(lower < limits) & (limits < upper)]
    if not len(limits):
        return axis
    margin = max(np.ptp(limits) / 10, 2 * (axis[1] - axis[0]))
    ends = min(axis[0], max(limits[0] - margin, lower)), max(axis[-1], min(limits[-1] + margin, upper))
    axis = np.linspace(*ends, len(axis))
    free = list(range(1, len(axis) - 1))
    for limit in limits:
        axis[free.pop(int(np.abs(axis[free] - limit).argmin()))] = limit
    return np.sort(axis)
