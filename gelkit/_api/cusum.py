"""gelkit.cusum and gelkit.monitor."""

from __future__ import annotations

from typing import Any, Unpack

import numpy as np

from gelkit._arrays import is_traced
from gelkit._errors import InputError, is_number, probability, whole_number
from gelkit._estimation.full_sample import fit_all_rows, pose
from gelkit._estimation.options import parse, parse_over_time
from gelkit._model.labels import Labels
from gelkit._model.model import Model, contract_of
from gelkit._precision import float64
from gelkit._report.cusum import Cusum
from gelkit._report.fit import report_fit
from gelkit._report.monitor import Monitor, watch
from gelkit._stability import cusum as numerics
from gelkit._sums.covariance import Cluster
from gelkit.typing import Date, FitOptions, Method


@float64
def cusum(model: Model, method: Method = "twostep", **options: Unpack[FitOptions]) -> Cusum:
    """Test for any change by cumulative sums: "ols" at the full-sample estimate, and "recursive".

    Least squares with a constant sums its residuals, as R's strucchange does, unless `smooth`, HAC or clusters are
    asked for. Every other model sums each parameter's scores.

    Args:
        model: One series of moments; not a panel.
        method: As in `fit`.
        **options: `smooth`, `cov`, `center`, `weight` and `optimizer`, as in `fit`.

    Returns:
        A `Cusum`, with the two tests and their (T, d) sums.

    Examples:
        >>> nile = gk.Model.from_formula("volume ~ 1", gk.datasets.load("nile"))
        >>> print(f"{gk.cusum(nile).test('ols').statistic:.3f}")
        2.952
    """
    contract = contract_of(model)
    contract.check_one_series("cusum")
    parsed, regression = parse_over_time(contract, method, **options), contract.regression
    full = fit_all_rows(pose(contract, parsed))
    plain = not (contract.bounded or parsed.method.allows_dependence)
    if (
        regression is not None
        and regression.z is None
        and plain
        and (is_traced(regression.x) or numerics.has_constant(regression))
    ):
        return Cusum(numerics.of_residuals(regression), report_fit(full), ("residuals",))
    return Cusum(numerics.of_scores(full), report_fit(full), contract.labels.parameters.names)


@float64
def monitor(
    model: Model,
    history: int | Date,
    *,
    horizon: int | None = None,
    level: float = 0.05,
    seed: int = 0,
    method: Method = "twostep",
    **options: Unpack[FitOptions],
) -> Monitor:
    """Fit a stable history, and watch the later rows for a change in the parameters.

    The boundary comes from draws, and allows for serial correlation. A change in volatility alone raises no alarm.

    Args:
        model: One series of moments, with the history and any rows that have come since.
        history: The number of its rows, or the date of its last row. A whole number counts rows, unless it is larger
            than their number and is a label, such as a year.
        horizon: The most rows that will be watched. By default there is no limit, which costs a higher boundary.
        level: The chance of a false alarm during the watch.
        seed: For the draws.
        method: As in `fit`. Like the options, it concerns the history alone.
        **options: `smooth`, `cov`, `center`, `weight` and `optimizer`, as in `fit`.

    Returns:
        A `Monitor`, with the row and the date of the first alarm, if there is one.

    Examples:
        >>> nile = gk.Model.from_formula("volume ~ 1", gk.datasets.load("nile"))
        >>> print(gk.monitor(nile, history=25, horizon=75).date)
        1911
    """
    contract, level = contract_of(model), probability("level", level)
    contract.check_one_series("monitor")
    if contract.is_weighted:
        raise InputError("monitor takes no weights: its boundary needs later rows to be as noisy as the history's.")
    rows, q, history = contract.moments.rows, contract.moments.q, _history_rows(contract.labels, history)
    horizon, seed = None if horizon is None else whole_number("horizon", horizon, 1), whole_number("seed", seed)
    if not 2 * q < history <= rows:
        raise InputError(
            f"history={history} does not fit. The smallest value that works is {2 * q + 1}, and the largest {rows}."
        )
    if isinstance(options.get("cov"), Cluster):
        raise InputError("A monitor takes no clusters. For serial correlation use cov=gk.HAC().")
    past = contract.only_rows(np.arange(history))
    full = fit_all_rows(pose(past, parse(past, method, **options)))
    return watch(model, report_fit(full), numerics.standardiser(full), level, horizon, seed)


def _history_rows(labels: Labels, history: Any) -> int:
    is_year = is_number(history) and labels.dated and history > len(labels.index) and history in labels.index
    if is_year or (labels.dated and not is_number(history)):
        return labels.row_of(history) + 1
    return whole_number("history", history, 1)
