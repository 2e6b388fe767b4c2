"""A lag is the row before. This finds the frames in which that row is not the period before."""

import dataclasses
import re

import numpy as np
import pandas as pd

from gelkit._errors import InputError
from gelkit._model import calendars

# Columns' names, in lower case and without spaces or signs.
_YEAR = re.compile(r"(f|fiscal|cal|calendar)?(year|yr|yyyy)(id)?")
_DATE = re.compile(r"(data|obs|observation)?date(time|id)?")
_COUNTER = re.compile(r"(time|period|timeperiod|wave|t)(id|index)?")
_YEAR_AND_PART = re.compile(r"(y|year|yyyy)(q|qtr|quarter|m|mm|mmdd|mon|month)")
_ENDS_LIKE_A_TIME = re.compile(r".*(year|date)")
_SEASONS = {"quarter": 4, "month": 12, "week": 53, "day": 366}
_WITHIN_A_YEAR = ("half", "semester", "season", "quarter", "qtr", "q", "month", "mon", "mo", "m", "week", "wk")
_WITHIN_A_MONTH = ("day", "period", "time", "hour", "minute")
_SORT = "Sort the rows oldest first."
_MOST_GAPS = 0.15  # as a share of a column's steps. Days counted in whole numbers skip a weekend in one step of five


@dataclasses.dataclass(frozen=True)
class Fault:
    finding: str  # a sentence without its full stop
    remedy: str
    harm: str = "so lags there would be wrong"


def time_columns(frame: pd.DataFrame) -> list[str]:
    """The columns that may tell the time, by their names or their contents."""
    names = frame.columns[~frame.columns.duplicated(keep=False)]
    return [name for name in names if _may_tell_the_time(_key(name), frame[name])]


def check_lags(frame: pd.DataFrame, knows_gaps: bool = False) -> None:
    if fault := disorder(frame) or (None if knows_gaps else gap(frame)):
        raise InputError(f"{fault.finding}, {fault.harm}. {fault.remedy}")


def is_one_series(frame: pd.DataFrame) -> bool:
    """Whether something gives each row a time of its own, and nothing speaks against their order."""
    times = calendars.as_times(frame.index)
    is_timed = times is not None or any(clock.rises for clock in _clocks(_timing(frame, times)))
    return is_timed and disorder(frame) is None


def disorder(frame: pd.DataFrame) -> Fault | None:
    """Where the rows run backwards, start again or stand still."""
    labels, times = frame.index, calendars.as_times(frame.index)
    if times is not None and (backward := np.asarray(times[1:] <= times[:-1])).any():
        row = backward.argmax()
        return Fault(f"The dates are not sorted: {_shown(labels[row + 1])} follows {_shown(labels[row])}", _SORT)
    timing = _timing(frame, times)
    clocks = _clocks(timing)
    # A counter may number the rows of all units, so only a calendar shows that there is one series.
    one_series = any(clock.rises and not clock.is_named(_COUNTER) for clock in clocks) or _rise_together(timing)
    for clock in clocks:
        if not clock.rises and _shows_disorder(clock, one_series):
            return _out_of_order(clock, clocks)
    return None


def gap(frame: pd.DataFrame, known: int = 0) -> Fault | None:
    """Where rows that are in order skip a period. The first `known` rows only show whether there is a calendar."""
    labels, times = frame.index, calendars.as_times(frame.index)
    if times is not None:
        skipped = calendars.skips(times)
        first = max(known - 1, 0)
        if skipped[first:].any() and skipped[:first].sum() <= _MOST_GAPS * first:
            row = first + skipped[first:].argmax()
            return _jump("The dates jump", labels[row], labels[row + 1])
    return _gap_in_columns([clock for clock in _clocks(_timing(frame, times)) if clock.rises], known)


@dataclasses.dataclass(frozen=True, eq=False)
class _Clock:
    """A column that tells the time, or a year with the columns that divide it."""

    labels: pd.DataFrame  # those columns, in the rows that have a value
    times: pd.Index

    @property
    def name(self) -> str:
        return " with ".join(map(repr, self.labels.columns))

    @property
    def rises(self) -> bool:
        return self.times.is_monotonic_increasing and self.times.is_unique

    def is_named(self, *patterns: re.Pattern[str]) -> bool:
        return any(pattern.fullmatch(_key(self.labels.columns[0])) for pattern in patterns)


def _timing(frame: pd.DataFrame, times: pd.Index | None) -> pd.DataFrame:
    """The columns to judge by. There are none if the index has the `times`."""
    if times is not None and not isinstance(frame.index, pd.RangeIndex):  # which may look like years by chance
        return pd.DataFrame()
    timing = frame[time_columns(frame)].reset_index(drop=True)
    if _COUNTER.fullmatch(_key(frame.index.name)) and frame.index.name not in timing:
        return timing.assign(**{frame.index.name: frame.index})
    return timing


def _gap_in_columns(rising: list[_Clock], known: int) -> Fault | None:
    """A gap that every clock shows. A column of irregular dates is no calendar, and does no harm."""
    skipped = [calendars.skips(clock.times) & (np.diff(clock.labels.index) == 1) for clock in rising]
    if not all(steps.any() for clock, steps in zip(rising, skipped, strict=True) if not clock.is_named(_COUNTER)):
        return None
    for clock, steps in zip(rising, skipped, strict=True):
        new = steps & (clock.labels.index[1:] >= known)
        if new.any() and (steps.mean() < _MOST_GAPS or clock.is_named(_YEAR)):
            row = new.argmax()
            before, after = clock.labels.iloc[row : row + 2].itertuples(index=False, name=None)
            return _jump(f"The dates in {clock.name} jump", before, after)
    return None


def _clocks(timing: pd.DataFrame) -> list[_Clock]:
    by_key = {_key(name): name for name in timing.columns}
    groups = [[name] for name in timing.columns]
    for year in (name for key, name in by_key.items() if _YEAR.fullmatch(key)):
        groups += [[year, by_key[key]] for key in (*_WITHIN_A_YEAR, "period") if key in by_key]
        if "month" in by_key and "day" in by_key:
            groups.append([year, by_key["month"], by_key["day"]])
    clocks = []
    for names in groups:
        labels = timing[names].dropna()
        parts = [_as_index(labels[name]) for name in names]
        times = calendars.from_parts(parts) if len(labels) else None
        if times is None and len(names) == 1:
            times = _as_count(_key(names[0]), parts[0])
        if times is not None and times.nunique() > 1 and 2 * len(labels) > len(timing):
            clocks.append(_Clock(labels, times))
    return clocks


def _as_index(column: pd.Series) -> pd.Index:
    """With the plain type of its entries, whether they were stored as objects, categories or nullable numbers."""
    is_plain = isinstance(column.dtype, np.dtype) and column.dtype.kind != "O"
    return pd.Index(column if is_plain else column.tolist(), name=column.name)


def _as_count(key: str, labels: pd.Index) -> pd.Index | None:
    """The periods of a column that is named like a time, but follows no known calendar: 1, 2, 3 or "t1", "t2"."""
    is_named = any(pattern.fullmatch(key) for pattern in (_YEAR, _DATE, _COUNTER, _YEAR_AND_PART))
    if labels.inferred_type == "string":
        is_numbered = is_named and all(re.search(r"\d", label) for label in labels)
        return pd.Index(pd.factorize(labels)[0]) if is_numbered else None
    if labels.dtype.kind not in "iuf" or not np.isfinite(labels).all() or (labels != np.floor(labels)).any():
        return None
    passes_a_year = labels.max() > _SEASONS.get(key, np.inf)  # smaller numbers are seasons, which come round
    return labels if is_named or passes_a_year else None


def _rise_together(frame: pd.DataFrame) -> bool:
    """Whether a year or date, and the columns that divide it, rise from row to row, as (date, hour) does."""
    by_key = {_key(name): name for name in frame.columns}
    coarse = [name for key, name in by_key.items() if _YEAR.fullmatch(key) or _DATE.fullmatch(key)]
    fine = [by_key[key] for key in (*_WITHIN_A_YEAR, *_WITHIN_A_MONTH) if key in by_key]
    if not coarse or not fine:
        return False
    rows = pd.MultiIndex.from_frame(frame[coarse + fine])
    return rows.is_unique and rows.is_monotonic_increasing


def _shows_disorder(clock: _Clock, one_series: bool) -> bool:
    """Whether times run backwards, start again or stand still. Dates in no order, as of births, are just data."""
    ranks = pd.factorize(clock.times, sort=True)[0]
    steps = np.diff(ranks)
    if (steps >= 0).all():
        before_and_after = ranks.max() == 1 and clock.is_named(_COUNTER)  # "period" may be a dummy
        return not one_series and not before_and_after
    in_sequence = bool(max((steps == 1).mean(), (steps == -1).mean()) >= 0.5 or (steps <= 0).all())
    is_the_calendar = clock.is_named(_YEAR, _DATE)
    if one_series:
        return is_the_calendar and in_sequence and clock.labels.shape[1] == 1
    return is_the_calendar or in_sequence


def _out_of_order(clock: _Clock, clocks: list[_Clock]) -> Fault:
    falling = [other for other in clocks if other.times.is_monotonic_decreasing]
    if clock in falling and any(other.times.is_unique for other in falling):
        return Fault(f"The column {clock.name} runs newest first", _SORT, "so lags would be leads")
    row = clock.labels.index[np.argmax(clock.times[1:] <= clock.times[:-1]) + 1]
    return Fault(
        f"The column {clock.name} starts again or repeats, as at row {row}",
        "If the rows are stacked units, give the model panel=(unit, time). If they are "
        "one series, sort them oldest first and give their dates as the index.",
        "so the rows are stacked units (a panel), and lags would run from one into the next",
    )


def _jump(subject: str, before: object, after: object) -> Fault:
    remedy = 'Add the missing rows, as NaN with missing="drop" if their values are not known.'
    return Fault(f"{subject} from {_shown(before)} to {_shown(after)}", remedy)


def _shown(label: object) -> str:
    parts = label if isinstance(label, tuple) else (label,)
    return " ".join(str(part).removesuffix(" 00:00:00") for part in parts)


def _key(name: object) -> str:
    return re.sub(r"[\W_]", "", str(name).lower())


def _may_tell_the_time(key: str, column: pd.Series) -> bool:
    patterns = (_YEAR, _DATE, _COUNTER, _YEAR_AND_PART, _ENDS_LIKE_A_TIME)
    is_named = key in _WITHIN_A_YEAR + _WITHIN_A_MONTH or any(pattern.fullmatch(key) for pattern in patterns)
    if column.dtype.kind not in "OU":
        return is_named or column.dtype.kind == "M"
    entries = column.dropna().tolist()
    if not entries or not all(map(pd.api.types.is_scalar, entries)):
        return False
    is_a_number = re.fullmatch(r"\d*\.?\d*", str(entries[0]))
    return is_named or (not is_a_number and calendars.as_times(pd.Index(entries[:3])) is not None)
