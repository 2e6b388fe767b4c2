"""gelkit.break_scan."""

from typing import Any

from gelkit._api.failures import announce
from gelkit._arrays import float64
from gelkit._errors import InputError, choose
from gelkit._estimation.full_sample import fit_all_rows, pose
from gelkit._estimation.options import Method, parse
from gelkit._model.labels import Labels
from gelkit._model.model import Model, contract_of
from gelkit._report.break_scan import REMEDY, BreakScan
from gelkit._report.fit import report_fit
from gelkit._stability import break_scan as numerics
from gelkit._stability.splits import check_null, choose_splits, rows_needed


@float64
def break_scan(
    model: Model,
    method: Any = "et",
    *,
    trim: Any = 0.15,
    at: Any = None,
    date: Any = None,
    changing: Any = None,
    null: str = "asymptotic",
    multiplier_cov: str = "tilted",
    **options: Any,
) -> BreakScan:
    """Fit the model on both sides of every split, and test for one break (Andrews, 1993; Guay and Lamarche, 2010).

    The tests are "wald", "lm" and "lr" for constant parameters, and "o", "o_gel" and "lm_o" for valid moments on
    both sides.

    Args:
        method: As in `fit`.
        trim: The fraction of rows at each end where no break is sought, or a pair (left, right).
        at: In place of `trim`, one split or a list. A split is the number of rows in the first regime.
        date: The same by the label of that regime's last row.
        changing: The parameters that may break, by name or position. The others are common to both sides.
        null: "asymptotic", or "grid" for the limit process at this sample's own splits.
        multiplier_cov: For "lm_o": "tilted", or "plain" for the form that Guay and Lamarche print.
        **options: `smooth`, `cov`, `center`, `weight` and `optimizer`, as in `fit`.
    """
    contract = contract_of(model)
    parsed, labels = parse(contract, method, **options), contract.labels
    moving = changing_positions(labels, changing)
    check_null(null)
    check_multiplier_cov(multiplier_cov, parsed.method)
    problem = pose(contract, parsed)
    splits = choose_splits(labels, rows_needed(problem), trim, at, date)
    full = fit_all_rows(problem)
    found = numerics.scan(full, splits.values, moving, multiplier_cov)
    announce(found.status, "split", REMEDY)
    return BreakScan(
        fit=report_fit(full),
        before=found.theta[:, 0],
        after=found.theta[:, 1],
        se_before=found.se[:, 0],
        se_after=found.se[:, 1],
        lam_before=found.lam[:, 0],
        lam_after=found.lam[:, 1],
        status=found.status,
        _paths=found.paths,
        _statistics=numerics.statistics(problem, moving),
        _splits=splits,
        _changing=moving,
        _null=null,
        _labels=labels,
    )


def changing_positions(labels: Labels, changing: Any) -> tuple[int, ...]:
    everything = range(len(labels.parameters))
    return tuple(everything if changing is None else sorted(labels.parameters.positions(changing, "changing")))


def check_multiplier_cov(multiplier_cov: Any, method: Method) -> None:
    if choose("multiplier_cov", multiplier_cov, ("tilted", "plain")) == "plain" and method.is_gmm:
        raise InputError(f"multiplier_cov applies to GEL methods, such as 'et'; {method.name!r} has no such test.")
