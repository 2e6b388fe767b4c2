"""gelkit.regression_scan."""

from __future__ import annotations

from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from gelkit._api.break_scan import without_fixed
from gelkit._api.failures import announce
from gelkit._arrays import is_traced, namespace
from gelkit._errors import choose, random_seed, repetitions
from gelkit._estimation.diagnostics import serial_correlation
from gelkit._model.model import Model, contract_of
from gelkit._nulls.functionals import STANDARD
from gelkit._precision import float64
from gelkit._report.regression_scan import REMEDY, RegressionScan
from gelkit._stability import regression_scan as numerics
from gelkit._stability.outcome import Statistic
from gelkit._stability.splits import choose_splits
from gelkit._sums.devices import using
from gelkit.typing import Dates, Devices, Fixed, Selection, Trim


@float64
def regression_scan(
    model: Model,
    *,
    trim: Trim = 0.15,
    at: ArrayLike | None = None,
    date: Dates | None = None,
    changing: Selection | None = None,
    fixed: Fixed | None = None,
    bootstrap: Literal["heteroskedastic", "homoskedastic"] | None = "heteroskedastic",
    reps: int = 999,
    seed: int = 0,
    devices: Devices | None = None,
) -> RegressionScan:
    """Test a least-squares regression for one break, by "f" and "nyblom" (Hansen, 2000).

    The fixed-regressor bootstrap stays valid when the regressors trend or break themselves.

    Args:
        model: From `Model.ols`, or a formula with no instruments.
        trim, at, date, changing, devices: As in `break_scan`.
        fixed: As in `fit`. The result has only the other parameters.
        bootstrap: "heteroskedastic", "homoskedastic", or None for asymptotic p-values alone.
        reps: The number of bootstrap draws.
        seed: For those draws.

    Returns:
        A `RegressionScan`, with the two tests and the (S, p) coefficients on each side of the S splits.

    Examples:
        >>> nile = gk.Model.from_formula("volume ~ 1", gk.datasets.load("nile"))
        >>> test = gk.regression_scan(nile).test("f", "sup")
        >>> print(f"{test.statistic:.2f}", test.date)
        75.93 1898
    """
    contract, moving = without_fixed(contract_of(model), fixed, changing, as_least_squares=True)
    regression, labels = contract.least_squares("regression_scan"), contract.labels
    if bootstrap is not None:
        choose("bootstrap", bootstrap, ("heteroskedastic", "homoskedastic"), "None")
    reps, seed = repetitions("reps", reps, 1), random_seed(seed)
    splits = choose_splits(labels, len(moving) + 1, trim, at, date)
    found = numerics.scan(regression, splits.values, moving)
    announce(found.status, "split", REMEDY)
    resampled = recipe = None
    if bootstrap is not None:
        scale = found.broken_residual if bootstrap == "heteroskedastic" else np.ones(splits.rows)
        recipe = found.design, scale, namespace(seed).asarray(seed)
        with using(devices):
            resampled = numerics.bootstrap(found.design, scale, STANDARD, reps, recipe[2])
    return RegressionScan(
        theta=found.theta,
        before=found.sides[:, 0],
        after=found.sides[:, 1],
        status=found.status,
        _paths={"f": found.f, "nyblom": found.nyblom},
        _resampled=resampled,
        _recipe=recipe,
        _correlation=np.nan if is_traced(found) else serial_correlation(found.broken_residual[None])[1],
        _statistics=(Statistic("f", "bridge", len(moving)),),
        _splits=splits,
        _changing=moving,
        _bootstrap=bootstrap,
        _null="asymptotic" if bootstrap is None else "bootstrap",
        _labels=labels,
    )
