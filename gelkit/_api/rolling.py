"""gelkit.rolling."""

from __future__ import annotations

from typing import Unpack

import numpy as np

from gelkit._api.failures import announce
from gelkit._arrays import is_traced, namespace, nan_unless, take
from gelkit._errors import InputError, warn, whole_number
from gelkit._estimation.full_sample import fit_all_rows, pose
from gelkit._estimation.inference import Estimate
from gelkit._estimation.many import fit_sets
from gelkit._estimation.options import parse, with_fixed
from gelkit._model.model import Model, contract_of
from gelkit._precision import float64
from gelkit._report import wording
from gelkit._report.fit import report_fit
from gelkit._report.rolling import REMEDY, Rolling
from gelkit._solvers.status import usable
from gelkit._stability.periods import Periods, period_labels
from gelkit._stability.splits import DEFAULT_TRIM, rows_needed, trimmed_rows
from gelkit._sums.devices import using
from gelkit._sums.sets import Sets
from gelkit.typing import Devices, FitOptions, Fixed, Method

_RIVALS = (
    "The criterion has more than one minimum in {}, of which the first ends at {}. They hold the lower one, found from "
    "another start, and not the one that fit finds on their rows. That is a sign of weak identification: try a "
    "longer window, bounds, or 'twostep'."
)


@float64
def rolling(
    model: Model,
    window: int | None,
    method: Method = "et",
    *,
    step: int = 1,
    first: int | None = None,
    fixed: Fixed | None = None,
    devices: Devices | None = None,
    **options: Unpack[FitOptions],
) -> Rolling:
    """Fit the model on a window that moves through the sample.

    Args:
        model: The moment conditions and their data, oldest row first.
        window: Its number of rows, or for a panel of periods. None keeps the first row and lets the window expand.
        step: The rows from one window's end to the next.
        first: The rows in the first expanding window; by default 15% of the sample.
        method, fixed, devices: As in `break_scan`.
        **options: `smooth`, `cov`, `center`, `weight` and `optimizer`, as in `fit`.

    Returns:
        A `Rolling`, with the (W, p) estimates and standard errors of the W windows.

    Examples:
        >>> nile = gk.Model.from_formula("volume ~ 1", gk.datasets.load("nile"))
        >>> print(gk.rolling(nile, 25, "twostep", step=25).theta.ravel().round())
        [1095.  873.  827.  882.]
    """
    contract = contract_of(model)
    contract.check_has_rows("rolling")
    is_panel = contract.panel is not None or contract.absorption is not None
    labels = period_labels(contract, "rolling") if is_panel else contract.labels
    parsed = with_fixed(contract, parse(contract, method, **options), fixed)
    problem, rows = pose(contract, parsed).allowing_noiseless(), len(labels.index)
    periods = Periods(fit_all_rows(problem), ()) if is_panel else None
    least, step = periods.least if periods else rows_needed(problem), whole_number("step", step, 1)
    if window is not None and first is not None:
        raise InputError("first applies to an expanding window. Leave it out, or pass window=None.")
    name, size = ("first", first) if window is None else ("window", window)
    size = max(trimmed_rows(DEFAULT_TRIM, rows), least) if size is None else whole_number(name, size, 1)
    if not least <= size <= rows:
        raise InputError(
            f"{name}={size} does not fit. The smallest value that works is {least}, and the largest {rows}."
        )
    full = periods.full if periods else fit_all_rows(problem)
    ends = np.arange(size, rows + 1, step)[::-1]  # an expanding window is fitted from its longest sample
    sets = take(Sets.of(0 if window is None else ends - size, ends), np.s_[:, None])

    def keep(found: Estimate) -> tuple:
        noise = contract.noise(found.parts.n)
        se = (found.cov.diagonal(0, -2, -1) * noise) ** 0.5
        return found.solution.x, se, (found.parts.criterion / noise)[:, 0], found.status, found.solution.overruled

    with using(devices):
        estimation = full.compared.replace(reports_reference=False, allows_noiseless=True)
        found = keep(periods.windows(sets.begin[:, 0], ends)) if periods else fit_sets(estimation, sets, keep)
    *values, status, has_rival = take(found, slice(None, None, -1))
    status = namespace(status).where(full.ok, status, full.estimate.status)
    announce(status, "window", REMEDY)
    if not is_traced(has_rival) and has_rival.any():
        warn(_RIVALS.format(wording.count(has_rival.sum(), "window"), labels.place(ends[::-1][has_rival][0] - 1)))
    theta, se, criterion = (nan_unless(usable(status), x) for x in values)
    return Rolling(theta, se, criterion, status, report_fit(full), range(size, rows + 1, step), window is None, labels)
