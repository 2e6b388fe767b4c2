"""gelkit.weak_id_scan."""

from __future__ import annotations

from typing import Literal, Unpack

import numpy as np
from numpy.typing import ArrayLike

from gelkit._api.break_scan import check_multiplier_cov, without_fixed
from gelkit._api.failures import announce
from gelkit._arrays import is_traced, namespace, nan_unless
from gelkit._errors import ConvergenceError, InputError, repetitions, warn
from gelkit._estimation.full_sample import pose, try_all_rows
from gelkit._estimation.options import parse
from gelkit._estimators.etel import ETEL
from gelkit._estimators.gel import GEL
from gelkit._model.model import Model, contract_of
from gelkit._precision import float64
from gelkit._report.fit import report_fit
from gelkit._report.weak_id_scan import REMEDY, WeakIdScan
from gelkit._stability import weak_id as numerics
from gelkit._stability.outcome import Statistic
from gelkit._stability.screening import default_points
from gelkit._stability.splits import check_null, choose_splits, rows_needed
from gelkit._sums.devices import using
from gelkit.typing import Dates, Devices, FitOptions, Fixed, Method, Trim

_MOST_POINTS = 8192


@float64
def weak_id_scan(
    model: Model,
    method: Method = "et",
    *,
    trim: Trim = 0.15,
    at: ArrayLike | None = None,
    date: Dates | None = None,
    fixed: Fixed | None = None,
    null: Literal["asymptotic", "grid"] = "asymptotic",
    multiplier_cov: Literal["tilted", "plain"] = "tilted",
    points: int | None = None,
    devices: Devices | None = None,
    **options: Unpack[FitOptions],
) -> WeakIdScan:
    """Test for one break when the parameters may be weakly identified (Guay and Lamarche, 2010, section 3.3).

    The tests are "gelr" and "lm_r" for all the moments, and "kgel" and "klm_r" for the parameters. Each is the lowest
    minimum that a search finds in the model's `bounds`, which should hold the true value. Their p-values are upper
    bounds, unless it ends higher than at that value. So confirm a rejection with more `points`, or narrower bounds.

    Args:
        model: One series of moments, best with finite `bounds`.
        method: "el", "et" or "cue".
        trim, at, date, null, multiplier_cov, devices: As in `break_scan`.
        fixed: As in `fit`. The result has only the other parameters.
        points: How many points of the box are screened for starts; by default 128 for one parameter, up to 2,048.
        **options: `smooth`, as in `fit`.

    Returns:
        A `WeakIdScan`, with the four tests and the (S, p) estimates that they are taken at.

    Examples:
        >>> nile = gk.Model.from_formula("volume ~ 1", gk.datasets.load("nile"), bounds=([500], [1500]))
        >>> print(gk.weak_id_scan(nile, "cue").test("gelr").date)
        1898
    """
    contract = without_fixed(contract_of(model), fixed)[0]
    contract.check_one_series("weak_id_scan")
    parsed, labels = parse(contract, method, **options), contract.labels
    gel = parsed.method.estimator
    if not isinstance(gel, GEL) or isinstance(gel, ETEL) or parsed.method.center or parsed.optimizer is not None:
        raise InputError(
            "weak_id_scan needs a GEL method, such as 'el', 'et' or 'cue' but not 'etel', and takes no cov, center "
            "or optimizer. For serial correlation use smooth."
        )
    if contract.simulated_rows < np.inf:
        raise InputError("weak_id_scan does not allow for a simulation's noise. break_scan and confidence_set do.")
    check_null(null)
    check_multiplier_cov(multiplier_cov, parsed)
    p, q = contract.moments.p, contract.moments.q
    points = default_points(p) if points is None else repetitions("points", points, 4 + 2 * p)
    if points > _MOST_POINTS:
        raise InputError(f"points={points} is too many. The largest value that works is {_MOST_POINTS}.")
    problem = pose(contract, parsed)
    splits = choose_splits(labels, rows_needed(problem), trim, at, date)
    full = try_all_rows(problem)
    fit = report_fit(full)

    xp = namespace(fit, contract.lower, contract.upper)
    given = xp.stack([contract.lower, contract.upper])
    box = xp.where(xp.isfinite(given), given, fit._theta + np.array([[-10], [10]]) * fit._se)
    guessed = not is_traced(contract.lower, contract.upper) and not np.isfinite([contract.lower, contract.upper]).all()
    if not is_traced(box) and not np.isfinite(box).all():
        raise ConvergenceError(
            f"The full-sample fit failed ({fit.status}), so it gives no box to search. Give the model finite bounds."
        )
    estimation = problem.estimation.replace(
        lower=box[0], upper=box[1], bounded=True, start=nan_unless(full.ok, full.theta)
    )
    with using(devices):
        found = numerics.scan(estimation, gel, splits.values, points, multiplier_cov == "tilted")
    announce(found.status, "split", REMEDY)
    statistics = tuple(Statistic(name, "overid", p if name.startswith("k") else q) for name in WeakIdScan._TITLES)
    theta, theta_k = found.theta[:, 0], found.theta[:, 1]
    result = WeakIdScan(fit, theta, theta_k, box, found.status, found.paths, statistics, splits, guessed, null, labels)
    if guessed:
        warn(result._box_note() if not is_traced(box) else "With no finite bounds, the box is the estimate +- 10 se.")
    return result
