"""gelkit.multiple_breaks."""

from __future__ import annotations

import dataclasses
import itertools
import math
from typing import Any, Literal, Unpack

import numpy as np

from gelkit._api import panels
from gelkit._api.break_scan import without_fixed
from gelkit._calibration.series import Series
from gelkit._errors import (
    ConvergenceError,
    InputError,
    choose,
    flag,
    is_number,
    probability,
    repetitions,
    warn,
    whole_number,
)
from gelkit._estimation.full_sample import FullSample, fit_all_rows, pose, single
from gelkit._estimation.options import parse_over_time
from gelkit._model.model import Model, contract_of
from gelkit._precision import in_float64
from gelkit._report.fit import Fit, report_fit
from gelkit._report.multiple_breaks import MultipleBreaks
from gelkit._report.result import Deferred
from gelkit._solvers.status import usable
from gelkit._stability import break_count_draws
from gelkit._stability.likelihood_breaks import Likelihood
from gelkit._stability.multiple_breaks import Found, Search, bic, dating_fit
from gelkit._stability.partial_change import loss_of, search_of
from gelkit._stability.periods import Periods, period_labels
from gelkit._stability.splits import choose_splits, rows_needed
from gelkit._stability.squares import Squares
from gelkit._sums.covariance import Cluster
from gelkit._sums.devices import using
from gelkit.typing import Devices, FitOptions, Fixed, Method, Selection

_LOST = (
    "A regressor is millions of times smaller in some rows than in others, and the search takes it for zero there, so "
    "the dates may not be the best. Take logarithms, divide the equation by its scale, or search those rows apart."
)


@in_float64
def multiple_breaks(
    model: Model,
    method: Method | None = None,
    *,
    max_breaks: int = 5,
    trim: float = 0.15,
    changing: Selection | None = None,
    fixed: Fixed | None = None,
    select: Literal["sequential", "asymptotic", "bic"] = "sequential",
    level: float = 0.05,
    null: Literal["asymptotic", "grid", "bootstrap"] = "asymptotic",
    reps: int = 199,
    seed: int = 0,
    exact: bool = False,
    devices: Devices | None = None,
    **options: Unpack[FitOptions],
) -> MultipleBreaks:
    """Find how many breaks there are, and when (Bai and Perron, 1998 and 2003).

    The dates minimise the sum of squares for OLS, that of the second stage for IV, and minus the log-likelihood. For
    other models they are found one at a time, and each is then dated again between its neighbours. A panel is
    split by period.

    Args:
        model: The moment conditions and their data, oldest row first.
        max_breaks: The most breaks to look for.
        level: Of each test in the sequence.
        method: As in `fit`. None means LS or 2SLS for `ols` and `iv` models, and "twostep" for others.
        trim: The shortest regime, as a fraction of the sample.
        changing: The parameters that may break, by name or position. The others are common to all regimes.
        fixed: As in `fit`. The result has only the other parameters.
        select: "sequential" adds breaks for as long as a calibrated test rejects at `level`; the first is the verdict.
            "asymptotic" is Bai and Perron's rule, UDmax and then supF(l+1|l). "bic" needs a regression or a likelihood.
        null: For the classical tests: "asymptotic"; "grid" for the limit process on this many rows; or "bootstrap".
        reps: For that bootstrap. A test that is far from rejecting gets only 99 draws.
        seed: For all draws.
        exact: For a likelihood, fit every segment. By default, of more than 2,000 only the most promising are fitted.
        devices: As in `break_scan`.
        **options: As in `fit`. With cov="homoskedastic" a regression gets Bai and Perron's F, with one error variance.

    Returns:
        A `MultipleBreaks`, with the number chosen, and the dates and fits for each number up to `max_breaks`.

    Examples:
        >>> nile = gk.Model.from_formula("volume ~ 1", gk.datasets.load("nile"))
        >>> breaks = gk.multiple_breaks(nile)
        >>> print(breaks.n_breaks, breaks.dates().tolist())
        1 [1898]
    """
    contract, moving = without_fixed(contract_of(model), fixed, changing, as_least_squares=True)
    contract.check_has_rows("multiple_breaks")
    is_panel = contract.panel is not None or contract.absorption is not None
    if contract.traced:
        raise InputError("multiple_breaks needs known data, since the number of breaks decides its result's shape.")
    regression, rows = None if contract.bounded else contract.regression, contract.moments.rows
    parsed = parse_over_time(
        contract, ("twostep" if regression is None else "onestep") if method is None else method, **options
    )
    most, level = whole_number("max_breaks", max_breaks, 1), probability("level", level)
    select = choose("select", select, ("sequential", "asymptotic", "bic"))
    null = choose("null", null, ("asymptotic", "grid", "bootstrap"))
    reps, seed = repetitions("reps", reps, 1), whole_number("seed", seed)
    if null != "bootstrap" and reps != 199 and not is_panel:
        raise InputError("reps applies to null='bootstrap'.")
    if (null == "bootstrap" or is_panel) and (reps + 1) * level < 1:
        raise InputError(
            f"With reps={reps} no test can reject at level={level:g}. Use {math.ceil(1 / level) - 1} or more."
        )
    if null == "bootstrap" and regression is None and isinstance(parsed.method.cov, Cluster) and not is_panel:
        raise InputError("For this model the bootstrap draws blocks of rows, not clusters. Use it with cov=gk.HAC().")
    if not is_number(trim):
        raise InputError(f"trim must be one fraction, the length of the shortest regime; got {trim!r}.")
    problem = pose(contract, parsed)
    is_pure = len(moving) == contract.moments.p
    if is_panel:
        labels = period_labels(contract, "multiple_breaks")
        if not is_pure or select == "bic":
            raise InputError(
                "For a panel, multiple_breaks takes neither changing nor select='bic'. break_scan takes changing."
            )
        return panels.breaks(
            Periods(fit_all_rows(problem), moving), labels, most, trim, select, level, null, reps, seed
        )
    splits = choose_splits(contract.labels, rows_needed(problem), trim).values
    shortest = int(splits[0])
    if (most + 1) * shortest > rows:
        raise InputError(
            f"max_breaks={most} needs {most + 1} regimes of {shortest} rows, and there are {rows} rows. The largest "
            f"value that works is {rows // shortest - 1}; or lower trim."
        )
    has_loss = regression is not None or (contract.moments.kind == "loglike" and is_pure)
    if select == "bic" and not has_loss:
        raise InputError("select='bic' needs a sum of squares, or a likelihood without changing=. Use 'sequential'.")
    full = fit_all_rows(problem.allowing_noiseless())
    decisions, tested = Series(full, moving, splits), dating_fit(full, ())
    classical = "bic" if select == "bic" else "asymptotic"
    settings = {"_trim": float(trim), "_grid": rows if null == "grid" else np.inf, "_level": level}
    with using(devices):
        loss = loss_of(tested, moving, flag("exact", exact))
        partitions = loss.best(shortest, most) if loss else None
        doubts = (_LOST,) if isinstance(loss, Squares) and loss.loses_a_regressor(shortest) else ()
        # Breaks inflate an automatic bandwidth. For as long as more are found, it is chosen again given one more.
        breaks: tuple[int, ...] = ()
        while True:
            search = search_of(tested, loss, shortest, parsed.method.chooses_bandwidth, moving)
            found = search.run(most, partitions)
            result = _report(full, search, found, classical, doubts, _decisions=decisions, **settings)
            if not parsed.method.chooses_bandwidth or result.n_breaks <= len(breaks):
                break
            breaks = tuple(result.partition(len(breaks) + 1).tolist())
            full = fit_all_rows(pose(contract, parsed, breaks).allowing_noiseless())
            tested = dating_fit(full, breaks)
        if null == "bootstrap":
            result = dataclasses.replace(result, _resampled=break_count_draws.draws(search, found, reps, seed))
    if select == "sequential":
        result = result._calibrated(seed)
    elif result._select != select:
        warn("No test of the number of breaks could be computed, since a regime's fit failed. BIC chooses instead.")
    if result._failed:
        warn(result._failure_note())
    for note in [*doubts, *result._rounding_notes()]:
        warn(note)
    return result


def _report(
    full: FullSample, search: Search, found: Found, select: str, doubts: tuple[str, ...], **settings: Any
) -> MultipleBreaks:
    loss, moments = search.loss, full.sample.moments
    is_pure = len(search.changing) == moments.p
    estimates = found.fits if search.full is full and is_pure else search.regimes(found.partitions, full)
    regimes = [list(itertools.starmap(range, itertools.pairwise(edges))) for edges in found.partitions]
    # Under pure change a regime has the same fit in every partition.
    outcomes = {
        (rows, 0 if is_pure else k): (usable(own.status[i]), own.cov[i].any())
        for k, own in enumerate(estimates)
        for i, rows in enumerate(regimes[k])
    }

    def fits_of(k: int) -> list[Fit]:
        fitted = (FullSample.of(full.problem, single(estimates[k], i), rows) for i, rows in enumerate(regimes[k]))
        return [*map(report_fit, fitted)]

    fits = Deferred(fits_of, len(regimes))
    if select == "asymptotic" and np.isnan(found.sup_f).all():
        if loss is None:
            raise ConvergenceError("The fits failed on one side of every split. Try a larger trim, or weak_id_scan.")
        select = "bic"
    criterion = np.full(len(found.sup_f) + 1, np.nan)
    for k, edges in enumerate(found.partitions):
        criterion[k] = loss.total(edges) if loss else sum(fit.criterion for fit in fits[k])
    noiseless = {row for (rows, _), (ok, has_noise) in outcomes.items() if ok and not has_noise for row in rows}
    how = "moments" if loss is None else "squares" if loss.exact else "squares by descent"
    if isinstance(loss, Likelihood):
        how = "likelihood" if loss.exact else "likelihood grid"
    return MultipleBreaks(
        fit=report_fit(dataclasses.replace(full, notes=full.notes + doubts) if doubts else full),
        criterion=criterion,
        bic=bic(loss, criterion, moments.rows, moments.p, len(search.changing), len(noiseless)),
        _fits=fits,
        _sup_f=found.sup_f,
        _sequential=found.sequential,
        _dating=Deferred(lambda k: search.evidence(found.partitions[k], found.fits[k]), len(regimes)),
        _resampled=None,
        _partitions=tuple(found.partitions),
        _changing=search.changing,
        _select=select,
        _how=how,
        _failed=search.failed + (loss.failed if loss else 0) + sum(not ok for ok, _ in outcomes.values()),
        _labels=full.problem.model.labels,
        **settings,
    )
