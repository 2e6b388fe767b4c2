"""The verdict as a test, in words and as a plot, for every report that has one."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from gelkit._calibration.bounded import Wild
from gelkit._calibration.panel import Panel as PanelDecisions
from gelkit._calibration.series import Series
from gelkit._calibration.verdict import Verdict
from gelkit._errors import InputError, flag, probability, repetitions, whole_number
from gelkit._model.labels import Labels
from gelkit._nulls.empirical import Empirical
from gelkit._precision import float64, in_float64
from gelkit._report import wording
from gelkit._report.panels import Curve, Level, Panel
from gelkit._report.report import Report, TestResult
from gelkit._report.summary import Summary
from gelkit._sums.batching import one_blas_thread
from gelkit._types import Date

Decisions = Series | PanelDecisions
_ABSENT = (
    "There is no verdict, since this result has left its model behind, as in a JAX transformation. Without it the "
    "tests below may reject far too often. Call the function again, outside any transformation, to get one."
)
_TOO_SLOW = "The verdict takes some seconds on this model: call summary() or verdict(), and go by that."
_MOST_NAMED = 5
_MORE = "The scores show more change than one break accounts for. multiple_breaks counts and dates several."


class Judged(Report):
    """A report with a verdict. It is computed when first asked for, and saved with the result."""

    _changing: tuple[int, ...]
    _labels: Labels
    _decisions: Decisions | None

    @float64
    def verdict(self, *, seed: int = 0, reps: int | None = None, bounded: bool = False) -> TestResult:
        """Did the parameters change? One test, whose p-value holds its level on this model and sample.

        It is exp-LM on the full-sample scores, compared with draws that have no change. Its `null` says how they were
        made, and its `split` and `date` are the estimate of the break's date.

        Args:
            seed: For the draws.
            reps: Their number. By default up to 999, and fewer once a rejection is out of the question.
            bounded: Bound the scores, so that a few wild rows neither hide a change nor make one.

        Returns:
            A `TestResult`.
        """
        self._require_single()
        seed, reps = whole_number("seed", seed), None if reps is None else repetitions("reps", reps, 19)
        if flag("bounded", bounded):
            with one_blas_thread:
                found = self._kept(self._decisions, "A bounded verdict").bounded().verdict(seed, reps)
            return self._as_test(found._replace(flipped=f"{found.flipped}, with the scores bounded"))
        return self._as_test(self._verdict if (seed, reps) == (0, None) else self._judge(seed, reps))

    @float64
    def detectable(self, power: float = 0.8, *, at: int | None = None, date: Date | None = None) -> np.ndarray:
        """The least change in each parameter alone that the verdict would find at the 5% level.

        Args:
            power: How often it is to be found.
            at, date: Where the change comes, as in `break_scan`. By default in mid-sample, or at the one date tested.

        Returns:
            (r,) a size for each parameter that may change, in its own units; infinite if none would be found so often.
        """
        self._require_single()
        if not 0.1 <= probability("power", power) <= 0.99:
            raise InputError(f"power must lie between 0.1 and 0.99; got {power!r}.")
        if at is not None and date is not None:
            raise InputError("Give only one of at and date: each says where the change comes.")
        if at is None and date is None:
            return (self._detectable if power == 0.8 else self._least_change(self._middle, power)).copy()
        splits, last = self._labels.splits(at, date), len(self._labels.index) - 1
        if len(splits) > 1 or not 1 <= splits[0] <= last:
            raise InputError(f"detectable takes one split, from 1 to {last}; got {list(splits)}.")
        return self._least_change(splits[0], power)

    @one_blas_thread
    def _least_change(self, split: int, power: float) -> np.ndarray:
        return self._kept(self._decisions, "detectable").detectable(self._verdict, split, power)

    @property
    def _middle(self) -> int:
        return len(self._labels.index) // 2 if self._is_searched else self._verdict.split

    @functools.cached_property
    @in_float64
    def _detectable(self) -> np.ndarray:
        return self._least_change(self._middle, 0.8)

    @functools.cached_property
    @in_float64
    def _wild(self) -> Wild:
        with one_blas_thread:
            return self._kept(self._decisions, "Naming wild rows").wild()

    def _can_give(self, name: str) -> bool:
        """One of the parts that need the model. A result from an earlier release was saved without them."""
        return name in self.__dict__ or (self._decisions is not None and not self._decisions.refusal)

    @property
    def _detects_unasked(self) -> bool:
        return "_detectable" in self.__dict__ or (self._decisions is not None and self._decisions.is_quick_to_detect)

    def _what_could_be_found(self) -> str:
        if not self._can_give("_detectable"):
            return ""
        if not self._detects_unasked:
            return "detectable() says what change it would have found."
        names = self._labels.parameters.names
        sizes = [
            f"{size:.2g} in {names[k]}"
            for k, size in zip(self._changing, self._detectable, strict=True)
            if size < np.inf
        ]
        if not sizes:
            return "On this sample no change, however large, would be found four times in five."
        where = "in mid-sample" if self._is_searched else "at this date"
        return (
            f"Four times in five it would find a change {where} of {wording.listing(sizes[:_MOST_NAMED], 'or')}"
            f"{'; detectable() has the others' * (len(sizes) < len(self._changing) or len(sizes) > _MOST_NAMED)}."
        )

    def _wild_notes(self) -> list[str]:
        if not self._can_give("_wild") or not len(rows := self._wild.rows):
            return []
        named = [self._labels.text(row) for row in sorted(rows[:_MOST_NAMED])]
        named += [f"{len(rows) - _MOST_NAMED} more"] * (len(rows) > _MOST_NAMED)
        return [
            f"The scores are dominated by {wording.count(len(rows), 'period' if self._labels.units else 'row')}, with "
            f"{self._wild.share:.0%} of their variance in one direction: {wording.listing(named)}. That can hide a "
            "change or make one. verdict(bounded=True) limits their weight."
        ]

    @one_blas_thread
    def _judge(self, seed: int, reps: int | None) -> Verdict:
        return self._kept(self._decisions, "The verdict").verdict(seed, reps)

    @functools.cached_property
    @in_float64
    def _verdict(self) -> Verdict:
        return self._judge(0, None)

    @property
    def _why_no_verdict(self) -> str:
        """Empty if there is one."""
        if "_verdict" in self.__dict__:
            return ""
        return _ABSENT if self._decisions is None else self._decisions.refusal

    @property
    def _saved_with_it(self) -> tuple[str, ...]:
        return ("_verdict", "_wild", *["_detectable"] * self._detects_unasked)

    def __getstate__(self) -> dict[str, Any]:
        can_compute = self._decisions is not None and self._is_single() and not self._why_no_verdict
        computed = {name: getattr(self, name) for name in self._saved_with_it} if can_compute else {}
        return super().__getstate__() | computed

    def _display(self) -> Summary:
        p, q, rows = len(self._labels.parameters), len(self._labels.moments), len(self._labels.index)
        is_quick = "_verdict" in self.__dict__ or (min(rows, 1000) * p * p < 2e5 and rows * p * q < 2e7)
        with np.errstate(all="ignore"):
            return self._summary(self._why_no_verdict or ("" if is_quick else _TOO_SLOW))

    def _summary(self, instead: str | None = None) -> Summary:
        return self._summary_with(self._why_no_verdict if instead is None else instead)

    def _summary_with(self, instead: str) -> Summary:
        """With the verdict; or if `instead` is not empty, with that in its place."""
        raise NotImplementedError

    @property
    def _is_searched(self) -> bool:
        raise NotImplementedError

    def _as_test(self, found: Verdict) -> TestResult:
        law, levels = Empirical(found.draws, counts_sample=True), np.array(wording.LEVELS)
        scale = 1 if self._is_searched else 2  # at one split, exp is half of the statistic
        return TestResult(
            statistic=scale * found.statistic,
            pvalue=found.pvalue,
            asymptotic_pvalue=np.float64(np.nan),
            _critical=np.where(levels < found.least_pvalue, np.inf, scale * law.isf(levels)),
            split=np.int64(found.split),
            n_failed=np.int64(0),
            name="verdict",
            functional="exp" if self._is_searched else "sup",
            df=len(self._changing),
            _labels=self._labels,
            _resolution=law.resolution,
            null=f"{len(found.draws):,} draws that flip the signs of {found.flipped}",
        )

    def _finding(self, date: str = "", moved: str = "") -> str:
        """`date` is said after that of a break, and `moved` after that."""
        test, found = self.verdict(), self._verdict
        words = [f"{_headline(test)}."]
        if test.pvalue <= 0.05 and self._is_searched:
            words += [f"Its date is {self._labels.boundary(found.split)}.", date]
        words.append(moved)
        if found.has_more and test.pvalue <= 0.05:
            words.append(_MORE)
        if (least := found.least_pvalue) > 0.02:
            words.append(f"There are so few signs to flip that no p-value can be below about {least:.2g}.")
        if test.pvalue > 0.05:
            words.append(self._what_could_be_found())
        words.append(f"The test is a calibrated {'exp-' * self._is_searched}LM, against {test.null}.")
        return " ".join(filter(None, words))

    def _verdict_panels(self, spans: list[tuple[int, int]]) -> list[Panel]:
        """None if there is no verdict, or it was saved without its path."""
        if self._why_no_verdict or not len(self._verdict.path):
            return []
        test, found = self.verdict(), self._verdict
        scale = 2 if self._is_searched else 1  # which puts exp in the units of the path
        levels = [Level("5% critical value" + " of that mean" * self._is_searched, scale * test.critical_values[0.05])]
        curves = [Curve("calibrated LM at each date", found.path)]
        if self._is_searched:
            curves.append(Curve("its exponential mean, which decides", np.full(len(found.path), 2 * test.statistic)))
        is_dated = test.pvalue <= 0.05 and self._is_searched
        return [
            Panel(
                _headline(test) + f", dated {self._labels.boundary(found.split)}" * bool(is_dated),
                self._labels,
                found.splits - 1,
                curves,
                levels,
                marks=[found.split - 1] if is_dated else [],
                from_zero=True,
                spans=spans if is_dated else [],
                band=Level("where 95% of paths stay with no change", found.band),
            )
        ]


def _headline(test: TestResult) -> str:
    if test.pvalue <= 0.05:
        answer = f"a break, at the {0.01 if test.pvalue <= 0.01 else 0.05:.0%} level"
    else:
        answer = "weak evidence of a break, at 10% but not at 5%" if test.pvalue <= 0.10 else "no break found"
    return f"Verdict: {answer} (p-value {test._printed_pvalue})"


def warning(rates: dict[str, float]) -> str:
    """For the classical tests that are marked, with the share of draws that each rejects, or NaN."""
    if not rates:
        return ""
    shares = [f"{name} rejects {rate:.0%}" for name, rate in rates.items() if rate > 0]
    doubted = [name for name, rate in rates.items() if np.isnan(rate)]
    reasons = [f"Of draws with no break, at a nominal 5%, {wording.listing(shares)}."] if shares else []
    reasons += [f"The verdict's draws contradict {wording.listing(doubted)}."] if doubted else []
    return " ".join(["(!) Unreliable on this model.", *reasons, "Go by the verdict."])
