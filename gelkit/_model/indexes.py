"""The pandas indexes that come with the data: whether they are one series in time, and whether they agree."""

import re
import threading
from typing import Any

import numpy as np

from gelkit._errors import InputError

# Pandas saves and restores the global warning filters in many of its calls. Two threads that do so leave them changed.
PANDAS_LOCK = threading.RLock()

_PART_OF_YEAR = re.compile(r"(quarter|qtr|month|mon|mth|week|day|hour|minute|half|semester|season|period|q|m)s?", re.I)
_UNIT = re.compile(r"id\b|unit|firm|company|country|state|region|entity|group|bank|ticker|industry|sector", re.I)
_QUARTER = re.compile(r"^(\d{4})[- ]?Q([1-4])$", re.I)
_PARTS_IN_A_YEAR = (2, 4, 12, 52, 53)
_STACKED = (
    "The rows are stacked units (a panel), and gelkit takes them to be one time series, so lags and dates would run "
    "from one unit into the next. Give the model panel=(unit, time), or select one unit."
)


def as_index(index: Any) -> Any:
    import pandas as pd

    if isinstance(index, pd.Index):
        return index
    try:
        return pd.Index(index.to_numpy() if hasattr(index, "to_numpy") else index)
    except (TypeError, ValueError) as error:
        raise InputError(f"index must be a column's name, or one label for each row; got {index!r}.") from error


def only_counts(index: Any) -> bool:
    """Whether it is 0, 1, 2, ..., as pandas numbers rows that have no labels."""
    return index.dtype.kind in "iu" and np.array_equal(index, np.arange(len(index)))


def common_index(indexes: list[Any], rows: int, moment_rows: int) -> Any:
    """The index of the data's rows, or else of the moment rows. Rows are paired by position, so all must agree."""
    candidates = [index for index in indexes if moment_rows <= len(index) <= rows]
    longest: Any = max(candidates, key=len, default=None)
    for index in candidates:
        first = 0
        if len(index) < len(longest):  # one that the user has trimmed must still be a run of the same labels
            if only_counts(index) or only_counts(longest):
                continue
            first = min(int(np.argmax(longest.isin(index[:1]))), len(longest) - len(index))
        expected = longest[first : first + len(index)]
        if not index.equals(expected):
            row = next((i for i, (a, b) in enumerate(zip(index, expected, strict=True)) if a != b), 0)
            raise InputError(
                f"The pandas objects have different indexes: row {first + row} is {expected[row]} in one and "
                f"{index[row]} in another. Align them, or pass plain arrays to match rows by position."
            )
    return longest


def positions_of(labels: Any, index: Any) -> np.ndarray | None:
    """Where each of the labels stands in an index; None unless each stands there once."""
    if index.nlevels != labels.nlevels or not index.is_unique:
        return None
    try:
        found = index.get_indexer(labels)
    except (TypeError, ValueError):
        return None
    return found if (found >= 0).all() else None


def in_order_of(names: Any, value: Any, both_axes: bool = False) -> Any:
    """A series, or a frame's columns, in the order of `names` if those are its labels. Anything else is unchanged."""
    if names is None or not hasattr(value, "iloc"):
        return value
    for axis in range(value.ndim) if both_axes else [value.ndim - 1]:
        labels = [str(label) for label in value.axes[axis]]
        if sorted(labels) == sorted(names):
            value = value.take([labels.index(name) for name in names], axis=axis)
    return value


def check_one_series(index: Any) -> None:
    if index.nlevels > 1 and not _is_calendar(index):
        raise InputError(f"The index has the levels {list(index.names)}. {_STACKED}")
    if index.nlevels == 1 and index.hasnans:
        raise InputError(f"The date of row {index.isna().argmax()} is missing. Every row needs its date.")
    if index.has_duplicates:
        row = index.duplicated().argmax()
        remedy = _STACKED if 2 * index.nunique() <= len(index) else "Keep one row for each period."
        raise InputError(f"The date {index[row]} is repeated, at row {row}. {remedy}")
    readings = [index]
    if index.inferred_type == "string":
        # Text need not sort as its dates do, so it is judged as dates; text that is not dates has no order to check.
        readings = [dates for dates in _readings(index) if not dates.hasnans]
        if not readings and index.is_monotonic_decreasing:
            readings = [index]
    if readings and not any(dates.is_monotonic_increasing for dates in readings):
        dates = readings[0]
        row = next(i for i in range(1, len(dates)) if not dates[i - 1] < dates[i])
        raise InputError(
            f"The dates are not sorted: {index[row]}, at row {row}, follows {index[row - 1]}. "
            "Sort the rows oldest first, as with frame.sort_index()."
        )


def _readings(texts: Any) -> list[Any]:
    """With the month first and with the day first. A stated format keeps pandas from warning."""
    import pandas as pd

    # pandas is giving up quarters as dates, and their first months sort alike.
    texts = pd.Index([_QUARTER.sub(lambda found: f"{found[1]}-{3 * int(found[2]) - 2:02}", text) for text in texts])
    standard = pd.to_datetime(texts, errors="coerce", format="ISO8601", utc=True)
    if not standard.hasnans:
        return [standard]
    return [pd.to_datetime(texts, errors="coerce", format="mixed", dayfirst=first, utc=True) for first in (False, True)]


def _is_calendar(index: Any) -> bool:
    """Whether several levels spell one date, as (year, quarter) does, rather than a unit and a date."""
    levels = [index.get_level_values(k) for k in range(index.nlevels)]
    varying = [level for level in levels if level.nunique() > 1]
    if len(varying) <= 1 or any(level.is_unique and _is_time(level) for level in varying):
        return True
    return _is_time(varying[0]) and all(map(_is_subdivision, varying[1:]))


def _is_time(level: Any) -> bool:
    name = str(level.name or "")
    if level.dtype.kind == "M" or level.inferred_type in ("period", "date", "datetime"):
        return True
    if re.search("year|date", name, re.I):
        return True
    return level.dtype.kind in "iuf" and not _UNIT.search(name) and level.min() >= 1000 and level.max() <= 2500


def _is_subdivision(level: Any) -> bool:
    name = str(level.name or "")
    if level.inferred_type in ("time", "timedelta64") or _PART_OF_YEAR.fullmatch(name):
        return True
    values = {re.sub(r"^[QMHW]?0*|\.0$", "", str(value).upper()) for value in level.unique()}
    counts_parts = values == {str(k + 1) for k in range(len(values))} and len(values) in _PARTS_IN_A_YEAR
    return counts_parts and not _UNIT.search(name)
