"""gelkit.break_scan."""

from __future__ import annotations

import dataclasses
from typing import Any, Literal, Unpack

import numpy as np
from numpy.typing import ArrayLike

from gelkit._api import panels
from gelkit._api.failures import announce, announce_draws
from gelkit._arrays import is_traced, namespace, place_of_peak
from gelkit._calibration.series import Series
from gelkit._errors import InputError, choose, flag, random_seed, repetitions, warn, whole_number
from gelkit._estimation.full_sample import FullSample, fit_all_rows, pose
from gelkit._estimation.options import Options, fixed_values, parse_over_time, with_fixed
from gelkit._model.contract import Contract
from gelkit._model.derived import holding
from gelkit._model.labels import Labels
from gelkit._model.model import Model, contract_of
from gelkit._nulls.functionals import STANDARD
from gelkit._precision import float64
from gelkit._report.break_scan import REMEDY, BreakScan
from gelkit._report.fit import report_fit
from gelkit._solvers.linalg import dependent_rows
from gelkit._stability import bootstrap, outline
from gelkit._stability import break_scan as numerics
from gelkit._stability.anchors import Scanned
from gelkit._stability.periods import Periods, period_labels
from gelkit._stability.splits import choose_splits, rows_needed
from gelkit._sums.covariance import Cluster
from gelkit._sums.devices import using
from gelkit.typing import Dates, Devices, FitOptions, Fixed, Method, Selection, Trim

_RIVAL = (
    "At Wald's peak the criterion of one side has more than one minimum. The scan holds the lower one, found from "
    "another start, and not the one that fit finds on those rows. That is a sign of weak identification: distrust "
    "Wald and the estimates there, and go by the verdict or weak_id_scan."
)
_NEAR_A_STEP = (
    "Beside its step a change may rest on a few rows, where Wald and LR are far too large. Go by the verdict."
)


@float64
def break_scan(
    model: Model,
    method: Method = "et",
    *,
    trim: Trim = 0.15,
    at: ArrayLike | None = None,
    date: Dates | None = None,
    changing: Selection | None = None,
    fixed: Fixed | None = None,
    null: Literal["asymptotic", "grid", "bootstrap"] = "asymptotic",
    reps: int = 999,
    seed: int = 0,
    block: int | None = None,
    multiplier_cov: Literal["tilted", "plain"] = "tilted",
    exact: bool = False,
    devices: Devices | None = None,
    **options: Unpack[FitOptions],
) -> BreakScan:
    """Fit the model on both sides of every split, and test for one break (Andrews, 1993; Guay and Lamarche, 2010).

    The tests are "wald", "lm" and "lr" for constant parameters, and "o", "o_gel" and "lm_o" for valid moments on
    both sides. Go by the result's `verdict()`. A panel is split by period, and has "wald" and "lm", with p-values from
    draws of its units.

    Args:
        model: The moment conditions and their data, oldest row first.
        method: As in `fit`.
        trim: The fraction of rows at each end where no break is sought, or a pair (left, right).
        at: In place of `trim`, one split or a list. A split is the number of rows in the first regime.
        date: The same by the label of that regime's last row.
        changing: The parameters that may break, by name or position. The others are common to both sides.
        fixed: A dict from parameters to the values at which they are held on both sides, as in `fit`.
        null: "asymptotic"; "grid" for the limit process at this sample's own splits; or "bootstrap".
        reps, seed: For the bootstrap's draws.
        block: The rows that it draws together. By default one, or more with `smooth` or HAC.
        multiplier_cov: For "lm_o": "tilted", or "plain" for the form that Guay and Lamarche print.
        exact: Fit every split, however long the sample. By default a nonlinear scan of more than about 3,800 rows
            fits a few splits and every peak exactly, and the rest to within 1e-3 (1 + the statistic); and a
            bootstrap draw is fitted where its peak may be.
        devices: JAX devices to share the work among, such as `jax.devices()`.
        **options: `smooth`, `cov`, `center`, `weight` and `optimizer`, as in `fit`.

    Returns:
        A `BreakScan`, with the verdict, the classical tests, and the (S, p) estimates on each side of the S splits.

    Examples:
        >>> nile = gk.Model.from_formula("volume ~ 1", gk.datasets.load("nile"))
        >>> scan = gk.break_scan(nile, "twostep")
        >>> print(scan.verdict().date, scan.verdict().pvalue < 0.05)
        1898 True
    """
    whole = contract_of(model)
    whole.check_has_rows("break_scan")
    contract, moving = without_fixed(whole, fixed, changing)
    where, draws = (trim, at, date), (null, reps, seed, block)
    result = _scan(contract, method, moving, where, draws, multiplier_cov, exact, devices, options)
    if fixed is None:
        return result
    full = fit_all_rows(pose(whole, with_fixed(whole, parse_over_time(whole, method, **options), fixed)))
    full = dataclasses.replace(full, notes=result.fit._labels.notes[len(whole.labels.notes) :])
    return result._with_fixed(report_fit(full), np.flatnonzero(np.isin(model.names, result.fit.names)))


def without_fixed(
    model: Contract, fixed: Any, changing: Any = None, *, as_least_squares: bool = False
) -> tuple[Contract, tuple[int, ...]]:
    """The model in its free parameters, and the positions among those of the changing ones."""
    names, held = model.labels.parameters.names, fixed_values(model, fixed)
    free = [k for k in range(len(names)) if k not in dict(held)]
    moving = free if changing is None else changing_positions(model.labels, changing)
    if both := [names[k] for k in moving if k not in free]:
        raise InputError(f"{both[0]} is both fixed and changing. Leave it out of one.")
    return holding(model, held, as_least_squares=as_least_squares), tuple(map(free.index, moving))


def _scan(
    contract: Contract,
    method: Any,
    moving: tuple[int, ...],
    where: tuple,
    draws: tuple,
    multiplier_cov: str,
    exact: bool,
    devices: Any,
    options: FitOptions,
) -> BreakScan:
    null, reps, seed, block = draws
    is_panel = contract.panel is not None or contract.absorption is not None
    parsed, labels = parse_over_time(contract, method, **options), contract.labels
    choose("null", null, ("asymptotic", "grid", "bootstrap"))
    reps, seed = repetitions("reps", reps, 1), random_seed(seed)
    if is_panel and block is not None:
        raise InputError("A panel's draws are of whole clusters, so block does not apply.")
    if null != "bootstrap" and not is_panel and (reps != 999 or block is not None):
        raise InputError("reps and block apply to null='bootstrap'.")
    if null == "bootstrap" and isinstance(parsed.method.cov, Cluster) and not is_panel:
        raise InputError("The bootstrap draws blocks of rows, not clusters. Use it with cov=gk.HAC().")
    if block is not None and whole_number("block", block, 1) > contract.moments.rows // 2:
        raise InputError(f"block={block} is too long. The largest value that works is {contract.moments.rows // 2}.")
    check_multiplier_cov(multiplier_cov, parsed)
    problem = pose(contract, parsed)
    if is_panel:
        by_period = period_labels(contract, "break_scan")
        return panels.scan(Periods(fit_all_rows(problem), moving), by_period, where, null, reps, seed)
    splits = choose_splits(labels, rows_needed(problem), *where)
    full = fit_all_rows(problem)
    scan = numerics.Scan.of(full, moving, multiplier_cov, flag("exact", exact))
    with using(devices):
        found, exact = scan.run(splits.values)
        approximations: tuple[str, ...] = () if exact else ("series",)
        lacking = _lacking_moment(full, splits.values)
        remedy = (
            f"{lacking} Leave its parameter out of changing=." if lacking else _flat_direction(found, labels) + REMEDY
        )
        announce(found.status, "split", remedy)
        if lacking and len(moving) < len(full.theta):
            full = dataclasses.replace(full, notes=(*full.notes, f"{lacking} {_NEAR_A_STEP}"))
        if not is_traced(found) and found.overruled[place_of_peak(found.paths["wald"])]:
            warn(_RIVAL)
            full = dataclasses.replace(full, notes=(*full.notes, _RIVAL))
        recipe = resampled = None
        if null == "bootstrap":
            recipe = (
                namespace(seed).asarray(seed),
                bootstrap.block_length(problem) if block is None else np.int64(block),
            )
            resampled = bootstrap.draws(scan, splits, STANDARD, reps, *recipe)
            announce_draws(resampled["wald"][:, 0])
            if bootstrap.is_outlined(scan, splits, *recipe) and len(splits) > outline.FEW:
                approximations += ("outlines",)
    return BreakScan._of_scan(
        numerics.with_simulation_noise(found, full, splits.values),
        full,
        _resampled=resampled,
        _recipe=recipe,
        _statistics=numerics.statistics(problem.estimation, moving),
        _splits=splits,
        _changing=moving,
        approximations=approximations,
        _null=null,
        _labels=labels,
        _source=scan,
        _decisions=Series(full, moving, splits.values),
    )


def _lacking_moment(full: FullSample, splits: np.ndarray) -> str:
    """A sentence on a moment that is zero or repeats others on one side of a split, as a step dummy's does."""
    if is_traced(full.estimate):
        return ""
    for side in (full.raw[:, : splits[0]], full.raw[:, splits[-1] :]):
        if (is_redundant := dependent_rows(side @ side.T)).any():
            name = full.problem.model.labels.moments[is_redundant.argmax()]
            return f"On one side of some splits, {name} is zero or repeats others, as the moment of a step dummy does."
    return ""


def changing_positions(labels: Labels, changing: Any) -> tuple[int, ...]:
    everything = range(len(labels.parameters))
    return tuple(everything if changing is None else sorted(labels.parameters.positions(changing, "changing")))


def check_multiplier_cov(multiplier_cov: Any, parsed: Options) -> None:
    if choose("multiplier_cov", multiplier_cov, ("tilted", "plain")) == "plain" and parsed.method.is_gmm:
        raise InputError(
            f"multiplier_cov applies to GEL methods, such as 'et'; {parsed.method.name!r} has no such test."
        )


def _flat_direction(found: Scanned, labels: Labels) -> str:
    if found.flat is None or found.flat.shape[1] == 1 or not found.flat.any():
        return ""
    shares = found.flat.sum(axis=0)
    names = [name for name, share in zip(labels.parameters.names, shares, strict=True) if share > shares.max() / 3]
    return f"There the criterion is flattest in {' with '.join(names)}. "
