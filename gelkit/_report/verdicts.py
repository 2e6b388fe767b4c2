"""The verdict of a break scan, as a test and in words."""

import numpy as np

from gelkit._model.labels import Labels
from gelkit._nulls.empirical import Empirical
from gelkit._report import wording
from gelkit._report.report import TestResult
from gelkit._stability.verdict import Verdict

ABSENT = (
    "There is no verdict, since this scan left its model behind in a JAX transformation. Without it the tests below "
    "may reject far too often. Scan outside the transformation to get one."
)
TOO_SLOW = "The verdict takes some seconds on this model: call summary() or verdict(), and go by that."


def as_test(found: Verdict, splits: np.ndarray, wald: np.ndarray, df: int, labels: Labels) -> TestResult:
    law, functional = Empirical(found.draws, counts_sample=True), "exp" if len(splits) > 1 else "sup"
    scale = 1 if len(splits) > 1 else 2  # at one split, exp is half of the statistic
    flipped = f"innovations of the scores' AR({found.order}) sieve" if found.order else "scores"
    flipped = "clusters' scores" if found.by_cluster else flipped
    return TestResult(
        statistic=scale * found.statistic,
        pvalue=law.sf(found.statistic),
        asymptotic_pvalue=np.float64(np.nan),
        _critical=scale * law.isf(np.array(wording.LEVELS)),
        split=_peak(found, splits, wald),
        n_failed=np.int64(0),
        name="verdict",
        functional=functional,
        df=df,
        _labels=labels,
        _resolution=law.resolution,
        null=f"{len(found.draws):,} draws that flip the signs of the {flipped}",
    )


def _peak(found: Verdict, splits: np.ndarray, wald: np.ndarray) -> np.int64:
    """Where the scores were summed in blocks, Wald places the peak among the rows of its two blocks."""
    low, peak, high = found.splits
    near = ((splits > low) & (splits < high) | (splits == peak)) & ~np.isnan(wald)
    return splits[near][wald[near].argmax()] if near.any() else splits[np.abs(splits - peak).argmin()]


def _answer(test: TestResult) -> str:
    if test.pvalue <= 0.05:
        return f"a break, at the {0.01 if test.pvalue <= 0.01 else 0.05:.0%} level"
    return "weak evidence of a break, at 10% but not at 5%" if test.pvalue <= 0.10 else "no break found"


def headline(test: TestResult) -> str:
    return f"Verdict: {_answer(test)} (p-value {test._printed_pvalue})"


def finding(test: TestResult, labels: Labels, is_searched: bool) -> str:
    peak = (
        f", with its peak at {labels.boundary(test.split)}"
        if is_searched and test.split and test.pvalue <= 0.05
        else ""
    )
    statistic = "exp-" * is_searched + ("Wald" if "clusters" in str(test.null) else "LM")
    return f"{headline(test)}{peak}. This is {statistic} on the full sample's scores, against {test.null}."


def warning(rates: dict[str, float]) -> str:
    if not rates:
        return ""
    shares = [f"{name} rejects {rate:.0%}" for name, rate in rates.items() if rate > 0]
    doubted = [name for name, rate in rates.items() if np.isnan(rate)]
    reasons = [f"Of draws with no break, at a nominal 5%, {wording.listing(shares)}."] if shares else []
    reasons += [f"The verdict's draws contradict {wording.listing(doubted)}."] if doubted else []
    return " ".join(["(!) Unreliable on this model.", *reasons, "Go by the verdict."])
