"""Labels read as times, and the places where they skip a period."""

import calendar
import re
from typing import Any

import numpy as np
import pandas as pd

_YEAR_FIRST = re.compile(r"(?P<year>\d{4})[\s:._/-]*(?P<unit>[QMWHSK:-])\s*(?P<part>\d\d?)", re.IGNORECASE)
_YEAR_LAST = re.compile(r"(?P<unit>[QMWHSK])(?P<part>\d\d?)[\s:._/-]+(?P<year>\d{4})", re.IGNORECASE)
_PARTS_IN_A_YEAR = {"h": 2, "q": 4, "m": 12, "w": 53}
_DATE_FORMATS = (
    *("%m/%d/%Y", "%d/%m/%Y", "%d.%m.%Y", "%d-%m-%Y", "%m-%d-%Y", "%Y/%m/%d", "%d %b %Y", "%d-%b-%Y", "%d%b%Y"),
    *("%d %B %Y", "%B %d, %Y", "%d-%b-%y"),
    *("%b %d, %Y", "%b %Y", "%B %Y", "%b-%Y", "%Y %b", "%Y-%b", "%m/%Y", "%Y/%m", "%m/%d/%y", "%d/%m/%y", "%b-%y"),
)
_MONTHS = {name.lower(): number for number, name in enumerate(calendar.month_abbr) if name}
_LONGEST_HOLIDAY = 25  # days; also the shortest step of a monthly series


def as_times(labels: pd.Index) -> pd.Index | None:
    """Dates as a DatetimeIndex, other calendars as a count of periods, and None for what is no calendar."""
    if isinstance(labels, pd.MultiIndex):
        return _of_levels([labels.get_level_values(level) for level in range(labels.nlevels)])
    if isinstance(labels, pd.CategoricalIndex):
        labels = pd.Index(labels.tolist())
    if len(labels) == 0 or labels.hasnans:
        return None
    if isinstance(labels, pd.PeriodIndex):
        if re.match(r"\d*[YAQMW]", labels.freqstr):
            return pd.Index(labels.asi8)
        return pd.DatetimeIndex([period.start_time for period in labels])
    if isinstance(labels, pd.DatetimeIndex):
        return labels
    if labels.dtype.kind in "iuf":
        return _of_numbers(labels.to_numpy(float))
    if labels.dtype.kind == "M" or labels.inferred_type in ("date", "datetime"):
        dates = pd.to_datetime(labels.tolist(), errors="coerce", utc=True)
        return None if dates.hasnans else dates
    return _of_text([label.strip() for label in labels]) if labels.inferred_type == "string" else None


def from_parts(parts: list[pd.Index]) -> pd.Index | None:
    """The times of (year, quarter), (year, month), (year, week) or (year, month, day), told apart by name or range."""
    if len(parts) == 1:
        return as_times(parts[0])
    numbers = [whole for part in parts if (whole := _whole_numbers(part)) is not None]
    if len(numbers) < len(parts) or not _are_years(numbers[0]):
        return None
    unit = str(parts[1].name or " ")[0].lower()
    if len(parts) == 2:
        return _of_year_and_part(numbers[0], numbers[1], unit)
    if unit == "q":  # the month says which quarter it is
        return from_parts([parts[0], *parts[2:]])
    if len(parts) == 3:
        return _dates([f"{year}-{month}-{day}" for year, month, day in zip(*numbers, strict=True)], "%Y-%m-%d")
    return None


def skips(times: pd.Index) -> np.ndarray:
    """For each step between rising times, whether it passes over a period."""
    if len(times) < 3:
        return np.zeros(max(len(times) - 1, 0), dtype=bool)
    if not isinstance(times, pd.DatetimeIndex):
        steps = np.diff(times)
        return steps > steps.min()
    days = ((times[1:] - times[:-1]) / pd.Timedelta(days=1)).to_numpy()
    usual = np.quantile(days, 0.25, method="lower")
    if usual >= _LONGEST_HOLIDAY and np.ptp(days) > 0.5:
        next_days = times + pd.Timedelta(days=1)  # a time zone can move the first of a month to the day before
        dates = next_days if next_days.day.max() <= 2 else times
        months = np.diff(12 * dates.year + dates.month)
        return months > max(months.min(), 1)
    if usual >= 6:
        return days > 1.7 * usual  # a holiday may move a weekly date by some days
    every_day = np.bincount(times.day_of_week, minlength=7).min() > len(times) / 14
    every_hour = times.hour.nunique() >= min(24, round(1 / usual))
    if every_day and every_hour and usual < 1.1 and np.median(days) < 1.1 * usual:
        return days > 1.7 * usual
    return days > _LONGEST_HOLIDAY  # trading days or hours


def _of_levels(levels: list[pd.Index]) -> pd.Index | None:
    """An index may also have a level that never changes, such as one country's name, or one that is a whole date."""
    varying = [level for level in levels if level.nunique() > 1]
    readings = [levels, varying, *([level] for level in varying if level.is_unique)]
    found = (from_parts(parts) for parts in readings if parts)
    return next((times for times in found if times is not None), None)


def _are_years(numbers: np.ndarray) -> bool:
    return bool(numbers.min() >= 1000 and numbers.max() <= 2500)


def _of_numbers(numbers: np.ndarray) -> pd.Index | None:
    """Years, 1980.25, or packed dates: 19801, 198001 and 19800131."""
    if not np.isfinite(numbers).all():
        return None
    if (numbers != np.floor(numbers)).any():
        return _of_decimal_years(numbers) if _are_years(numbers) else None
    whole = numbers.astype(np.int64)
    if _are_years(whole):
        return pd.Index(whole)
    if _are_years(whole // 10) and (whole % 10).max() <= 4:
        return _of_year_and_part(whole // 10, whole % 10, "q")
    if _are_years(whole // 100) and (whole % 100).max() <= 12:
        return _of_year_and_part(whole // 100, whole % 100, "")
    return _dates([str(number) for number in whole], "%Y%m%d") if _are_years(whole // 10_000) else None


def _of_decimal_years(numbers: np.ndarray) -> pd.Index | None:
    """1980.1 for a quarter, 1980.01 for a month, or a true fraction of the year."""
    year = np.floor(numbers).astype(np.int64)
    for scale, most in ((10, 4), (100, 12)):
        part = (numbers - year) * scale
        if np.allclose(part, part.round()) and part.round().min() >= 1 and part.round().max() <= most:
            return _of_year_and_part(year, part.round().astype(np.int64), "")
    months = 12 * (numbers - numbers[0])
    return pd.Index(months.round().astype(np.int64)) if np.abs(months - months.round()).max() < 0.15 else None


def _of_year_and_part(year: np.ndarray, part: Any, unit: str) -> pd.Index | None:
    fitting = [count for count in (2, 4, 12, 53) if part.max() <= count]
    if part.min() < 1 or not fitting:
        return None
    named = _PARTS_IN_A_YEAR.get(unit.lower(), 0)
    count = named if named in fitting else fitting[0]
    if count < 53:
        return pd.Index(year * count + part)
    # A year has 52 weeks, unless the data shows a 53rd.
    long_years = np.unique(year[part == 53])
    return pd.Index(year * 52 + part + np.searchsorted(long_years, year))


def _of_text(labels: list[str]) -> pd.Index | None:
    if not re.search(r"\d\d", labels[0]):
        return None
    if all(re.fullmatch(r"\d{4,8}(\.\d+)?", label) for label in labels):
        return _of_numbers(np.array(labels, dtype=float))
    for pattern in (_YEAR_FIRST, _YEAR_LAST):
        found = [match for label in labels if (match := pattern.fullmatch(label))]
        if len(found) == len(labels):
            year, part = (np.array([int(match[key]) for match in found]) for key in ("year", "part"))
            return _of_year_and_part(year, part, found[0]["unit"])
    forms = ("ISO8601",) if re.match(r"\d{4}-\d\d-\d\d", labels[0]) else _DATE_FORMATS
    fitting = [form for form in forms if _dates(labels[:1], form) is not None]
    readings = [dates for form in fitting if (dates := _dates(labels, form)) is not None]
    # 01/02/1980 has two readings. The wrong one is out of order, or packs each year into twelve days.
    return min(readings, key=_disorder, default=None)


def _dates(labels: list[str], form: str) -> pd.Index | None:
    dates = pd.to_datetime(labels, format=form, errors="coerce", utc=True)
    return None if dates.hasnans else dates


def _disorder(dates: pd.Index) -> tuple[int, int]:
    steps_back = int((dates[1:] <= dates[:-1]).sum())
    return steps_back, 0 if steps_back else int(skips(dates).sum())


def _whole_numbers(labels: pd.Index) -> np.ndarray | None:
    """Numbers, "Q1" or "Jan" as whole numbers."""
    numbers = []
    for label in map(str, labels):
        digits = re.fullmatch(r"[A-Za-z]?(\d{1,9})(\.0)?", label.strip())
        number = int(digits[1]) if digits else _MONTHS.get(label[:3].lower())
        if number is None:
            return None
        numbers.append(number)
    return np.array(numbers)


def positions(labels: pd.Index, counts: bool = False) -> np.ndarray:
    """How many periods each rising label lies after the first. With `counts`, any whole numbers are periods."""
    times = as_times(labels)
    if times is None and counts and labels.inferred_type == "string" and all(map(str.isdigit, labels)):
        labels = labels.astype(np.int64)
    if times is None and counts and labels.dtype.kind in "iuf" and (labels == np.floor(labels)).all():
        times = pd.Index(labels.astype(np.int64))
    if times is None or len(times) < 3:
        return np.arange(len(labels))
    lengths = np.asarray(times[1:] - times[:-1]).astype(float)
    skipped = skips(times)
    steps = np.where(skipped, np.maximum(np.round(lengths / np.mean(lengths[~skipped])), 2), 1)
    return np.append(0, steps.cumsum()).astype(np.int64)
