"""gelkit.score_tests."""

from typing import Any

from gelkit._api.break_scan import without_fixed
from gelkit._api.failures import announce
from gelkit._calibration.series import Series
from gelkit._estimation.full_sample import fit_all_rows, pose
from gelkit._estimation.options import parse_over_time
from gelkit._model.model import Model, contract_of
from gelkit._precision import float64
from gelkit._report.fit import report_fit
from gelkit._report.score_tests import REMEDY, ScoreTests, fields_for
from gelkit._stability.score_tests import Whitened, scores_of
from gelkit._stability.splits import check_null, choose_splits


@float64
def score_tests(
    model: Model,
    method: Any = "twostep",
    *,
    trim: Any = 0.15,
    at: Any = None,
    date: Any = None,
    changing: Any = None,
    fixed: Any = None,
    null: str = "asymptotic",
    **options: Any,
) -> ScoreTests:
    """Test for a break ("lm") or for drift ("l_c", "l_w") from the full-sample fit alone (Hansen, 1990).

    The result has the `verdict()` of `break_scan`, which needs no more than that fit.

    Args:
        method, **options: As in `fit`.
        trim, at, date, null: As in `break_scan`. They concern "lm" alone.
        changing: The parameters under test, by name or position.
        fixed: As in `fit`. The result has only the other parameters.
    """
    contract, moving = without_fixed(contract_of(model), fixed, changing)
    contract.check_one_series("score_tests")
    parsed, labels = parse_over_time(contract, method, **options), contract.labels
    splits = choose_splits(labels, len(moving), trim, at, date)
    check_null(null)
    full = fit_all_rows(pose(contract, parsed))
    scores = scores_of(full)
    fields = fields_for(Whitened.of(scores), splits, moving)
    announce(fields["status"], "split", REMEDY)
    fields["_decisions"] = Series(full, moving, splits.values)
    return ScoreTests(fit=report_fit(full), _scores=scores, _splits=splits, _null=null, _labels=labels, **fields)
