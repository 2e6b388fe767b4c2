"""gelkit.score_tests."""

from __future__ import annotations

from typing import Literal, Unpack

from numpy.typing import ArrayLike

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
from gelkit.typing import Dates, FitOptions, Fixed, Method, Selection, Trim


@float64
def score_tests(
    model: Model,
    method: Method = "twostep",
    *,
    trim: Trim = 0.15,
    at: ArrayLike | None = None,
    date: Dates | None = None,
    changing: Selection | None = None,
    fixed: Fixed | None = None,
    null: Literal["asymptotic", "grid"] = "asymptotic",
    **options: Unpack[FitOptions],
) -> ScoreTests:
    """Test for a break ("lm") or for drift ("l_c", "l_w") from the full-sample fit alone (Hansen, 1990).

    The result has the `verdict()` of `break_scan`, which needs no more than that fit.

    Args:
        model: One series of moments; not a panel.
        method: As in `fit`.
        **options: `smooth`, `cov`, `center`, `weight` and `optimizer`, as in `fit`.
        trim, at, date, null: As in `break_scan`. They concern "lm" alone.
        changing: The parameters under test, by name or position.
        fixed: As in `fit`. The result has only the other parameters.

    Returns:
        A `ScoreTests`, with the verdict and the three tests.

    Examples:
        >>> nile = gk.Model.from_formula("volume ~ 1", gk.datasets.load("nile"))
        >>> print(f"{gk.score_tests(nile).test('l_c').statistic:.2f}")
        2.53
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
