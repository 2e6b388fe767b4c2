"""Which splits a scan tests."""

import dataclasses
import math
from typing import Any

import numpy as np

from gelkit._arrays import is_traced
from gelkit._errors import InputError, choose, is_number
from gelkit._estimation.full_sample import Problem
from gelkit._model.labels import Labels
from gelkit._nulls.distribution import Support, parse_trim
from gelkit._sums.omega import Prewhitened

DEFAULT_TRIM = 0.15


@dataclasses.dataclass(frozen=True)
class Splits:
    """A split is the number of rows in the first regime."""

    chosen: range | tuple[int, ...]
    rows: int
    trim: tuple[float, float] | None  # None if the user listed the splits

    @property
    def values(self) -> np.ndarray:
        chosen = self.chosen
        return np.arange(chosen.start, chosen.stop) if isinstance(chosen, range) else np.array(chosen)

    def __len__(self) -> int:
        return len(self.chosen)

    def support(self, null: str) -> Support:
        """Where the limit process is observed. Listed splits are the only candidates, however long the sample."""
        if self.trim is None or null == "grid" or len(self) == 1:
            return Support(tuple((self.values / self.rows).tolist()), continuous=False)
        return Support((self.trim[0], 1 - self.trim[1]), continuous=True)


def trimmed_rows(fraction: float, rows: int) -> int:
    return math.floor(fraction * rows + 1e-9)  # 0.29 * 100 is 28.999...


def rows_needed(problem: Problem) -> int:
    """More rows than moments, and more than one smoothed row covers."""
    half_width = 0 if is_traced(problem.half_width) else problem.half_width
    spare = 2 if problem.options.method.covariance == Prewhitened() else 1
    return int(max(spare * problem.model.moments.q + spare, 2 * half_width + 2))


def choose_splits(labels: Labels, least: int, trim: Any = DEFAULT_TRIM, at: Any = None, date: Any = None) -> Splits:
    """`least` is the number of rows that each side needs."""
    rows = len(labels.index)
    given = [not (is_number(trim) and trim == DEFAULT_TRIM), at is not None, date is not None]
    if sum(given) > 1:
        raise InputError("Give only one of trim, at and date: each says where to look for the break.")
    if rows < 2 * least:
        raise InputError(f"Each side of a split needs {least} rows, so a scan needs {2 * least}; there are {rows}.")
    if at is None and date is None:
        left, right = parse_trim(trim, allow_zero=True, allow_half=True)
        first, last = trimmed_rows(left, rows), rows - trimmed_rows(right, rows)
        if min(first, rows - last) < least:
            raise InputError(
                f"trim={trim} leaves {min(first, rows - last)} rows on one side, and this model needs {least}. "
                f"The smallest trim that works is {_smallest_trim(least, rows)}."
            )
        return Splits(range(first, last + 1), rows, (left, right) if left + right < 1 else None)
    splits = labels.splits(at, date)
    for split in splits:
        if not least <= split <= rows - least:
            raise InputError(
                f"A split at {split} leaves fewer than {least} rows on one side. The splits that work run from "
                f"{least} to {rows - least}, whose dates are {labels.span(least - 1, rows - least - 1)}."
            )
    return Splits(splits, rows, None)


def check_null(null: Any) -> str:
    return choose("null", null, ("asymptotic", "grid"))


def _smallest_trim(least: int, rows: int) -> float:
    digits = len(str(rows))
    return math.ceil(least / rows * 10**digits - 1e-9) / 10**digits
