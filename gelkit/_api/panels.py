"""break_scan and multiple_breaks for a panel."""

import dataclasses
import itertools
from typing import Any

import numpy as np

from gelkit._api.failures import announce
from gelkit._calibration.panel import Panel
from gelkit._errors import ConvergenceError, InputError, is_number, warn
from gelkit._estimation.full_sample import FullSample, single
from gelkit._model.labels import Labels
from gelkit._report.fit import report_fit
from gelkit._report.panel_scan import FEW_PERIODS, PanelBreaks, PanelScan
from gelkit._stability.break_count_draws import Draws
from gelkit._stability.outcome import Statistic
from gelkit._stability.panel_breaks import PanelSearch
from gelkit._stability.periods import Periods
from gelkit._stability.splits import DEFAULT_TRIM, Splits, choose_splits, trimmed_rows
from gelkit._sums.batching import one_blas_thread

REMEDY = "Try a larger trim. If the model has dummies for periods, use absorb= for them."


def _splits(periods: Periods, labels: Labels, trim: Any, at: Any = None, date: Any = None) -> Splits:
    """The default trim would leave a short panel too few periods, and is then widened."""
    count = len(labels.index)
    is_default = is_number(trim) and trim == DEFAULT_TRIM and at is None and date is None
    if is_default and trimmed_rows(trim, count) < periods.least <= count / 2:
        trim = periods.least / count
    try:
        return choose_splits(labels, periods.least, trim, at, date)
    except InputError as error:
        raise InputError(str(error).replace("rows", "periods")) from None


def _is_resampled(periods: Periods, null: str) -> bool:
    if null == "bootstrap" and not periods.shares_clusters:
        raise InputError("A panel's bootstrap draws clusters, so it needs the default cov or gk.Cluster.")
    return periods.shares_clusters and null != "grid"


@one_blas_thread
def scan(periods: Periods, labels: Labels, where: tuple, null: str, reps: int, seed: int) -> PanelScan:
    splits, is_resampled = _splits(periods, labels, *where), _is_resampled(periods, null)
    found, resampled = periods.scan(0, splits.values, splits.rows), None
    announce(found.status, "split", REMEDY)
    if periods.shares_clusters:
        flips, ok = periods.flips(0, splits.values, splits.rows, periods.full.theta), ~np.isnan(found.paths["wald"])
        found.paths["lm"] = np.where(ok, flips.paths()["lm"][0], np.nan)
        resampled = periods.draws(flips, ok, reps, seed) if is_resampled else None
    return PanelScan._of_scan(
        found,
        periods.full,
        _resampled=resampled,
        _recipe=None,
        _statistics=tuple(Statistic(name, "bridge", len(periods.changing)) for name in found.paths),
        _splits=dataclasses.replace(splits, trim=None),  # whose limit is on these few dates
        _changing=periods.changing,
        approximations=(),
        _null="bootstrap" if is_resampled else "grid",
        _labels=labels,
        _decisions=Panel(periods, splits.values),
    )


@one_blas_thread
def breaks(
    periods: Periods, labels: Labels, most: int, trim: float, select: str, level: float, null: str, reps: int, seed: int
) -> PanelBreaks:
    decisions = Panel(periods, _splits(periods, labels, trim).values)
    if select == "sequential" and decisions.refusal:
        raise InputError(decisions.refusal)
    shortest, count = int(decisions.splits[0]), len(labels.index)
    most, search, full = min(most, count // shortest - 1), PanelSearch(periods, shortest), periods.full
    partitions, is_resampled = search.partitions(most), _is_resampled(periods, null)
    sequential, drawn = np.full(most, np.nan), np.full((most, reps), np.nan)
    for k, edges in enumerate(partitions[:most]):
        sequential[k], drawn[k] = search.one_more(edges, reps, seed)
    if np.isnan(sequential[0]):
        raise ConvergenceError(f"The fits failed on one side of every split. {REMEDY}")

    fits, criterion = [], np.full(most + 1, np.nan)
    for k, edges in enumerate(partitions):
        estimates, estimation = search.regimes(edges)
        problem, parts = (
            dataclasses.replace(full.problem, estimation=estimation),
            itertools.pairwise(periods.rows(edges)),
        )
        fits.append(
            [report_fit(FullSample.of(problem, single(estimates, i), range(*rows))) for i, rows in enumerate(parts)]
        )
        losses = (
            search.loss(np.array(edges[:-1]), np.array(edges[1:]))
            if search.has_loss
            else [one.criterion for one in fits[-1]]
        )
        criterion[k] = np.sum(losses)
    result = PanelBreaks(
        fit=report_fit(full),
        criterion=criterion,
        bic=np.nan * criterion,
        _fits=fits,
        _sup_f=np.where(np.arange(most) == 0, sequential, np.nan),
        _sequential=sequential,
        _dating=[[search.evidence(*edges[i : i + 3]) for i in range(len(edges) - 2)] for edges in partitions],
        _resampled=Draws(drawn, drawn) if is_resampled else None,
        _partitions=tuple(partitions),
        _changing=periods.changing,
        _trim=shortest / count,
        _grid=count,
        _select="asymptotic",
        _level=level,
        _how="squares" if search.has_loss else "peaks",
        _failed=search.failed,
        _labels=labels,
        _decisions=decisions,
    )
    result = result._calibrated(seed) if select == "sequential" else result
    if FEW_PERIODS in result._notes():
        warn(FEW_PERIODS)
    if result._failed:
        warn(result._failure_note())
    return result
