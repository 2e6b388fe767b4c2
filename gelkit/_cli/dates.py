"""Years, quarters, months and days, in their usual spellings."""

import calendar
import datetime
import re
import warnings
from typing import Any

import numpy as np
import pandas as pd

from gelkit._cli.numbers import is_missing
from gelkit._errors import InputError, warn

_YEAR, _GAP = r"(?P<year>[12]\d{3})", r"[\s\-/_:.,]*"
_NAME = r"(?P<part>[a-z]{3,9})\.?"
_PERIODS = [
    ("Q", rf"{_YEAR}{_GAP}(?:q|qtr|t|k){_GAP}0?(?P<part>[1-4])"),
    ("Q", rf"{_YEAR}{_GAP}(?P<part>[1-4])q"),
    ("Q", rf"(?:q|qtr){_GAP}(?P<part>[1-4]){_GAP}{_YEAR}"),
    ("Q", rf"(?P<part>[1-4])q{_GAP}{_YEAR}"),
    ("Q", rf"{_YEAR}[\s\-:.]+(?P<part>i{{1,3}}|iv)"),
    ("M", rf"{_YEAR}{_GAP}m(?P<part>\d\d?)"),
    ("M", rf"{_YEAR}{_GAP}{_NAME}"),
    ("M", rf"{_NAME}{_GAP}{_YEAR}"),
    ("M", rf"{_NAME}[\s\-]+(?P<year>\d\d)"),
    ("M", rf"{_YEAR}[\-/](?P<part>\d\d)"),
    ("M", rf"(?P<part>\d\d?)[\-/.]{_YEAR}"),
    ("Q", rf"{_YEAR}[\s\-/:.](?P<part>[1-4]|0[1-4])"),
    ("M", rf"{_YEAR}[\s\-/:.]?(?P<part>0[1-9]|1[0-2])"),
    ("M", rf"{_YEAR}[\s\-/:](?P<part>\d\d?)"),
]
_PARTS = {name.lower(): i for names in (calendar.month_abbr, calendar.month_name) for i, name in enumerate(names) if i}
_PARTS |= {"sept": 9, "i": 1, "ii": 2, "iii": 3, "iv": 4}
_DAY = re.compile(r"(\d\d?)([/.\-])(\d\d?)\2(\d{4}|\d\d)([ t].*)?")


def _text(cell: Any) -> str:
    return re.sub(r"\s+", " ", re.sub(r"\.0+$", "", str(cell).strip().lower()))


def look_like_dates(column: pd.Series) -> bool:
    """By their content, which plain numbers never do."""
    if column.dtype.kind == "M" or isinstance(column.dtype, pd.PeriodDtype):
        return True
    patterns = [pattern for _, pattern in _PERIODS] + [_DAY.pattern, r"\d{4}[\-/.]\d\d?[\-/.]\d\d?.*"]
    patterns += [r"\d\d?[\s\-.]*[a-z]{3,9}[\s\-.,]*\d{2,4}", r"[a-z]{3,9}\.? \d\d?,? \d{4}"]
    texts = [_text(cell) for cell in column.iloc[:20]]
    return sum(
        [not re.fullmatch(r"[\d\s]*[.,]?\d+", x) and any(re.fullmatch(p, x) for p in patterns) for x in texts]
    ) > 0.7 * len(texts)


def parse(columns: pd.DataFrame, order: str | None) -> pd.Index:
    """One column of dates; or a year, and a quarter or month."""
    for place, row in columns[columns.map(is_missing).astype(bool).any(axis=1)].iterrows():
        raise InputError(f"The date is missing in {place}, column {row.index[0]!r}. Every row needs its date.")
    column = columns.iloc[:, 0]
    if columns.shape[1] == 1 and (column.dtype.kind == "M" or isinstance(column.dtype, pd.PeriodDtype)):
        return pd.Index(column)
    texts = columns.map(_text).agg(" ".join, axis=1) if columns.shape[1] > 1 else column.map(_text)
    if "date" in str(column.name).lower() and texts.str.fullmatch(r"[1-5]\d{4}").all():
        warn(f"The column {column.name!r} was read as a spreadsheet's day numbers, in which 43831 is 1 January 2020.")
        return pd.Index(pd.to_datetime(texts.astype(int), unit="D", origin="1899-12-30"), name=column.name)
    for index in (_periods(texts), _numbers(texts)):
        if index is not None:
            return index.rename(column.name)
    return _days(texts, order).rename(column.name)


def _unreadable(texts: pd.Series, place: str) -> InputError:
    return InputError(
        f"The date {texts[place]!r} in {place} cannot be read like the others. Write all dates one way, such as 1980, "
        "1980Q1, 1980-01 or 1980-01-31, or name another column with --time."
    )


def _periods(texts: pd.Series) -> pd.Index | None:
    for frequency, pattern in _PERIODS:
        if not re.fullmatch(pattern, texts.iloc[0]):
            continue
        found = texts.str.extract(f"^{pattern}$")
        parts = found["part"].map(lambda x: int(x) if str(x).isdigit() else _PARTS.get(x, 0)).astype(int)
        if 0.9 < parts.between(1, 12).mean() < 1 and not texts.str.fullmatch(r"[\d.]+").all():
            raise _unreadable(texts, parts.between(1, 12).idxmin())
        if parts.between(1, 12).all():
            years = _centuries(found["year"].astype(int).to_numpy())
            quarters = frequency == "Q"
            months = (years - 1970) * 12 + (parts.to_numpy() - 1) * (3 if quarters else 1)
            return pd.PeriodIndex.from_ordinals(months, freq="M").asfreq("Q" if quarters else "M")
    return None


def _numbers(texts: pd.Series) -> pd.Index | None:
    """Years, years with fractions, or a count of periods."""
    values = pd.to_numeric(texts.str.replace(",", "."), errors="coerce").to_numpy(float)
    if np.isnan(values).any() or texts.str.fullmatch(r"[12]\d{3}[01]\d[0-3]\d").all():
        return None
    if (values % 1 == 0).all():
        return pd.Index(values.astype(np.int64))
    for frequency, count in (("Q", 4), ("M", 12)):
        if np.abs(values * count - np.round(values * count)).max() < 0.07 and 1000 < values.min() < 3000:
            return pd.PeriodIndex.from_ordinals(np.round((values - 1970) * count).astype(int), freq=frequency)
    return pd.Index(values)


def _centuries(years: np.ndarray) -> np.ndarray:
    if years.max() >= 100:
        return years
    years = np.round(np.unwrap(years, period=100)).astype(int)
    years += 100 * ((datetime.date.today().year + 1 - years.max()) // 100)
    warn(f"The years have two digits, and were read as {years.min()} to {years.max()}.")
    return years


def _days(texts: pd.Series, order: str | None) -> pd.Index:
    found = texts.str.extract(f"^{_DAY.pattern}$")
    numeric = found[0].notna()
    readings = {"": texts}
    if numeric.any():
        years = pd.Series(_centuries(found[3][numeric].astype(int).to_numpy()), texts.index[numeric]).astype(str)
        orders = {"dmy": (2, 0), "mdy": (0, 2)}
        readings = {
            key: (years + "-" + found[month].str.zfill(2) + "-" + found[day].str.zfill(2) + found[4].fillna(""))
            .reindex(texts.index)
            .fillna(texts)
            for key, (month, day) in orders.items()
            if order in (None, key)
        }
    elif (short := texts.str.extract(r"^(\d\d?[\s\-]?[a-z]{3,9}[\s\-]?)(\d\d)$"))[0].notna().all():
        readings = {"": short[0] + _centuries(short[1].astype(int).to_numpy()).astype(str)}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        parsed = {key: _timestamps(x) for key, x in readings.items()}
    whole = {key: pd.DatetimeIndex(x) for key, x in parsed.items() if x.notna().all()}
    if not whole:
        raise _unreadable(texts, min(parsed.values(), key=lambda x: x.isna().sum()).isna().idxmax())
    if len(whole) == 2 and not whole["dmy"].equals(whole["mdy"]):
        if (found[1][numeric] == ".").all():  # nobody writes the month first with dots
            return whole["dmy"]
        place = texts.index[(whole["dmy"] != whole["mdy"]).argmax()]
        raise InputError(
            f"The day and month are ambiguous, as in {texts[place]!r} in {place}. Give --date-order dmy if the "
            "day comes first, or --date-order mdy."
        )
    return next(iter(whole.values()))


def _timestamps(texts: pd.Series) -> pd.Series:
    """No missing year is guessed, and a date that starts with its year goes on with the month."""
    texts = texts.str.upper().str.replace(r"^(\d{4})[/.](\d\d?)[/.]", r"\1-\2-", regex=True)
    zoned = bool(texts.str.contains(r"\d:\d\d.*(?:Z|[+-]\d\d:?\d\d)$").any())
    iso = pd.to_datetime(texts, errors="coerce", format="ISO8601", utc=zoned)
    worded = texts.str.contains(r"[A-Z]{3}|[AP]M$") & texts.str.contains(r"\d{4}") & iso.isna()
    return (
        iso.fillna(pd.to_datetime(texts[worded], errors="coerce", format="mixed", utc=zoned)) if worded.any() else iso
    )
