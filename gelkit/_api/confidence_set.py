"""gelkit.confidence_set."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from gelkit._arrays import is_traced
from gelkit._errors import ConvergenceError, InputError, probability, warn
from gelkit._estimation.confidence_set import statistics
from gelkit._estimation.full_sample import Problem, pose, try_all_rows
from gelkit._estimation.options import parse
from gelkit._estimators.divergences import CressieRead
from gelkit._model.data import numeric
from gelkit._model.model import Model, contract_of
from gelkit._precision import float64
from gelkit._report.confidence_set import ConfidenceSet
from gelkit._sums.devices import using
from gelkit._sums.omega import Prewhitened

_MOST_POINTS = 10**7


@float64
def confidence_set(
    model: Model, method: Any = "cue", *, grid: Any = None, level: float = 0.95, devices: Any = None, **options: Any
) -> ConfidenceSet:
    """The values that "s", "k" and "clr" do not reject. They hold their level however weak the identification.

    Args:
        method: "cue" gives Stock and Wright's S and Kleibergen's K; "el", "et" and the like give their GEL forms.
        grid: A dict from parameters to rising values, or to None for the bounds or else the estimate plus or minus ten
            standard errors. By default all parameters. Those left out are estimated at each point, and must be well
            identified.
        devices: As in `break_scan`.
        **options: `smooth`, `cov` and `center`, as in `fit`.
    """
    contract, level = contract_of(model), probability("level", level)
    parsed, parameters = parse(contract, method, **options), contract.labels.parameters
    problem = pose(contract, parsed)
    if parsed.method.is_gmm or parsed.method.name == "etel" or parsed.method.covariance == Prewhitened():
        raise InputError("confidence_set needs 'cue' without prewhitening, or a GEL method other than 'etel'.")
    if parsed.method.center and parsed.method.name not in ("cue", CressieRead(1)):
        warn(f"center does not change the ratios of {parsed.method.title}. It applies with method='cue'.")
    grid = dict.fromkeys(parameters.names) if grid is None else grid
    if not isinstance(grid, Mapping) or len(gridded := parameters.positions(list(grid), "grid")) != len(grid):
        raise InputError(
            f"grid must be a dict from single parameters to values, such as {{{parameters.names[0]!r}: [0, 1]}}."
        )
    axes = tuple(_axis(problem, k, values, len(grid)) for k, values in zip(gridded, grid.values(), strict=True))
    shape = tuple(map(len, axes))
    if np.prod(shape, dtype=float) > _MOST_POINTS:
        raise InputError(f"A grid of shape {shape} is too large. The most points that work are {_MOST_POINTS:,}.")
    points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))
    with using(devices):
        values = statistics(problem, gridded, points).reshape(*shape, 3) / np.array([contract.noise()] * 2 + [1])
    spare = contract.moments.q - contract.moments.p
    result = ConfidenceSet(values, axes, gridded, (spare + len(axes), len(axes)), level, parsed.method, contract.labels)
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
            if not full.ok:
                raise ConvergenceError(f"The full-sample fit failed, so it gives no range for {name}. Give its grid.")
            limits = np.clip(full.theta[k] + np.array([-10, 10]) * full.estimate.cov[k, k] ** 0.5, *limits)
        return np.linspace(limits[0], limits[1], {1: 401, 2: 81}.get(dimensions, 21))
    axis = None if is_traced(values) else numeric(values)
    if axis is None or axis.ndim != 1 or not axis.size or not np.isfinite(axis).all() or (np.diff(axis) <= 0).any():
        raise InputError(f"The grid of {name} must be a list of known, finite, rising numbers.")
    return axis.astype(float)
