"""gelkit.parameter_path."""

from __future__ import annotations

from typing import Unpack

from gelkit._api.break_scan import changing_positions
from gelkit._arrays import nan_unless
from gelkit._errors import InputError
from gelkit._estimation.full_sample import fit_all_rows, pose
from gelkit._estimation.options import parse_over_time
from gelkit._model.model import Model, contract_of
from gelkit._precision import float64
from gelkit._report.fit import report_fit
from gelkit._report.parameter_path import ParameterPath
from gelkit._stability import parameter_path as numerics
from gelkit.typing import FitOptions, Method, Selection


@float64
def parameter_path(
    model: Model, method: Method = "twostep", *, changing: Selection | None = None, **options: Unpack[FitOptions]
) -> ParameterPath:
    """Estimate parameters that drift (Mueller and Petalas, 2010), and test that by "qll" (Elliott and Mueller, 2006).

    Args:
        model: One series of moments; not a panel.
        method: As in `fit`.
        **options: `smooth`, `cov`, `center`, `weight` and `optimizer`, as in `fit`.
        changing: The parameters that may drift, by name or position.

    Returns:
        A `ParameterPath`, with the (T, p) estimates and standard errors at each date.

    Examples:
        >>> nile = gk.Model.from_formula("volume ~ 1", gk.datasets.load("nile"))
        >>> print(gk.parameter_path(nile).theta[[0, -1], 0].round())
        [1097.  839.]
    """
    contract = contract_of(model)
    contract.check_one_series("parameter_path")
    parsed, moving = parse_over_time(contract, method, **options), changing_positions(contract.labels, changing)
    if contract.moments.rows < numerics.FEWEST_ROWS:
        raise InputError(f"A parameter path needs {numerics.FEWEST_ROWS} rows; there are {contract.moments.rows}.")
    full = fit_all_rows(pose(contract, parsed))
    found = numerics.estimate(full, moving, contract.noise())
    theta, se, weights, qll = (nan_unless(full.ok, x) for x in found)
    return ParameterPath(theta, se, weights, qll, report_fit(full), moving)
