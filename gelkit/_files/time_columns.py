"""Which columns hold the dates, and the dates as one column of text."""

import itertools
import re

import pandas as pd

from gelkit._errors import InputError, unknown, warn
from gelkit._files import spellings
from gelkit._files.cells import is_missing, listed
from gelkit._files.spellings import date_text, hold_packed_dates, hold_written_dates, is_date_name, plain_name
from gelkit._files.wanted import Wanted

_OF_THE_DOWNLOAD = re.compile(r"update|releas|revis|realtime|vintage|publi|download|extract|retriev", re.I)
_YEAR_NAMES = ("year", "years", "yyyy", "yr", "jahr")
# The names of the parts of a year, the longest part first, with the letter that marks each in a date.
_PART_LETTERS = {"period": "", "half": "h", "semester": "h", "quarter": "q", "qtr": "q", "month": "m", "week": "w"}
_UNKNOWN_SPELLING = r"[^\W\d]{3,10}[\s\-./]*[12]\d{3}|[12]\d{3}[\s\-./]*[^\W\d]{3,10}\.?"


def named(table: pd.DataFrame, time: list[str]) -> list[str]:
    """The columns that the user gave. One text may list them between commas."""
    names = [name.strip() for text in time for name in ([text] if text.strip() in table else text.split(","))]
    for name in names:
        if name not in table:
            raise unknown("time column", name, table.columns)
    if len(names) > 3:
        raise InputError(f"time= takes at most three columns, such as the year, month and day; got {listed(names)}.")
    return names


def find(table: pd.DataFrame, wanted: Wanted) -> list[str]:
    """A column such as LAST UPDATE is the last resort."""
    filled = [name for name in table if _has_labels(table[name])]
    ordinary = [name for name in filled if not _OF_THE_DOWNLOAD.search(name)]
    return _find_among(ordinary, table, wanted) or _find_among(filled, table, wanted)


def _find_among(candidates: list[str], table: pd.DataFrame, wanted: Wanted) -> list[str]:
    """Dates that are written as such come first, then numbers that look like dates, then counts of periods."""
    written = [name for name in candidates if hold_written_dates(table[name])]
    varied = [name for name in written if table[name].nunique() > 1]
    in_parts = _year_and_parts(table[candidates])
    if in_parts and table[in_parts[1]].map(date_text).str.fullmatch(r"[mqsa]\d\d").all():
        return in_parts  # these codes tell annual averages from months, which a column of labels may not
    if varied:
        best = max(varied, key=lambda name: (is_date_name(name), table[name].nunique()))
        _check_side_by_side(table, best, varied, wanted)
        if len(varied) > 1:
            warn(f"The dates are those of the column {best!r}. For another give time=.")
        return _with_time_of_day(table, best)
    for name in candidates:
        if name not in wanted and spellings.unix_unit(table[name]) and table[name].nunique() > 1:
            return [name]
    timely = [name for name in candidates if spellings.is_time_name(name)]
    packed = [name for name in timely if hold_packed_dates(table[name])]
    first = table.columns[0]
    if first in candidates and first not in timely and first not in wanted and _starts_with_dates(table[first]):
        packed.append(first)
    finest = max(packed, key=lambda name: table[name].nunique(), default=None)
    if finest is not None and (not in_parts or table[finest].nunique() > table[in_parts[0]].nunique()):
        if finest not in timely:
            warn(f"The first column, which starts with {table[first].iloc[0]}, was taken for the dates.")
        return _with_time_of_day(table, finest)
    others = [name for name in timely if name in written] + [name for name in timely if _counts_periods(table[name])]
    if in_parts or not others:
        return in_parts
    return _with_time_of_day(table, others[0])


def _has_labels(column: pd.Series) -> bool:
    """False for a column that is empty, or holds lists."""
    present = next((cell for cell in column if not is_missing(cell)), None)
    return present is not None and pd.api.types.is_scalar(present)


def _starts_with_dates(column: pd.Series) -> bool:
    """Dates in another language count, so that they are refused: unread, they might run newest first."""
    return hold_packed_dates(column) or column.map(date_text).str.fullmatch(_UNKNOWN_SPELLING).mean() > 0.7


def _counts_periods(column: pd.Series) -> bool:
    """Whether a column with a name of time is more than a season or a duration."""
    name = plain_name(column.name)
    if column.nunique() == 1:  # the year of a cross-section
        return False
    if column.is_unique or name in ("year", "date"):
        return True
    steps = pd.to_numeric(column, errors="coerce").diff()
    return is_date_name(name) and (steps == 1).mean() > 0.6  # a count that starts again for each unit


def _year_and_parts(table: pd.DataFrame) -> list[str]:
    names = {plain_name(name): name for name in table}
    year = next((names[key] for key in _YEAR_NAMES if key in names), None)
    if year is None:
        return _unnamed_year_and_part(table)
    if table[year].is_unique:
        return []
    choices = [[year, names[key]] for key in _PART_LETTERS if key in names]
    if "month" in names and "day" in names:
        choices.append([year, names["month"], names["day"]])
    # A "period" that counts all rows is a date by itself, and no part of a year.
    choices = [choice for choice in choices if table[choice[1]].nunique() <= spellings.PER_YEAR["weeks"]]
    return max(choices, key=lambda choice: len(table[choice].drop_duplicates()), default=_unnamed_year_and_part(table))


def _unnamed_year_and_part(table: pd.DataFrame) -> list[str]:
    for year, part in itertools.pairwise(table):
        if all(map(spellings.is_part_of_year, table[part])) and hold_packed_dates(table[year]):
            return [year, part]
    return []


def _with_time_of_day(table: pd.DataFrame, date: str) -> list[str]:
    clocks = [name for name in table if name != date and plain_name(name) == "time" and _is_clock(table[name])]
    return [date] if table[date].is_unique else [date, *clocks[:1]]


def _is_clock(column: pd.Series) -> bool:
    return bool(column.map(date_text).str.fullmatch(r"\d\d?:\d\d.*|[0-2]\d[0-5]\d[0-5]\d").all())


def _check_side_by_side(table: pd.DataFrame, chosen: str, dated: list[str], wanted: Wanted) -> None:
    """Series that are pasted side by side, each after its own dates, need not share a date in a row."""
    owner = chosen
    for position, name in enumerate(table):
        if name in dated:
            owner = owner if position and table.columns[position - 1] in dated else name
        elif name in wanted and owner != chosen:
            own, others = table[owner].map(date_text), table[chosen].map(date_text)
            same_kind = spellings.frequency(own.iloc[0]) == spellings.frequency(others.iloc[0])
            apart = abs(table.columns.get_loc(owner) - table.columns.get_loc(chosen)) > 1
            if same_kind and apart and not own.equals(others):
                raise InputError(
                    f"The columns {chosen!r} and {owner!r} have different dates in {(own != others).idxmax()}, as if "
                    "tables stood side by side. Align them, or name the dates of every column with time=."
                )


def as_text(columns: pd.DataFrame) -> pd.Series:
    """From one column; a year and its part; a year, month and day; or a day and its time."""
    texts = [columns[name].map(date_text).astype(object) for name in columns]
    if len(texts) == 1:
        return texts[0]
    if len(texts) == 3:
        year, month, day = texts
        month = month.map(lambda text: str(spellings.MONTHS.get(text, text)))
        return year + "-" + month.str.zfill(2) + "-" + day.str.zfill(2)
    whole, part = texts
    if _is_clock(part):
        day = whole.str.removesuffix(" 00:00:00").str.replace(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", regex=True)
        return day + " " + part.str.replace(r"^(\d\d)(\d\d)(\d\d)$", r"\1:\2:\3", regex=True)
    letter = _PART_LETTERS.get(plain_name(part.name), "")
    return whole + " " + part.map(lambda text: letter + text if text.isdigit() else text)
