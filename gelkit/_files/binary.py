"""Workbooks, Parquet and Stata files."""

import datetime
import io
import warnings
from typing import Any

import pandas as pd

from gelkit._errors import InputError, unknown, warn
from gelkit._files.cells import Row, is_number, listed, tidy, tidy_rows
from gelkit._files.spellings import hold_packed_dates, is_time_name
from gelkit._files.wanted import Wanted

_FEWEST_NUMBERS = 5  # in a series; a sheet of notes has a number here and there


def sheet_rows(content: bytes, name: str | None, wanted: Wanted) -> list[Row]:
    frames = pd.read_excel(io.BytesIO(content), None, header=None, dtype=object, na_filter=False, engine="openpyxl")
    sheets = {
        title: tidy_rows((f"row {number}", cells) for number, cells in enumerate(frame.to_numpy(), 1))
        for title, frame in frames.items()
    }
    if name is not None:
        if name not in sheets:
            raise unknown("sheet", name, sheets)
        return sheets[name]
    scores = {title: _sheet_score(rows, wanted) for title, rows in sheets.items()}
    best = [title for title in sheets if scores[title] == max(scores.values())]
    if len(best) > 1:
        raise InputError(f"The data could be in any of the sheets {listed(best, 20)}. Choose one with sheet=.")
    if len(sheets) > 1:
        warn(f"Reading the sheet {best[0]!r}. For another give sheet=.")
    return sheets[best[0]]


def _sheet_score(rows: list[Row], wanted: Wanted) -> tuple[int, bool, bool]:
    """A README names the series too, so a name counts only with numbers beneath or beside it."""
    series = set()
    for position, row in enumerate(rows):
        for column, cell in enumerate(row.cells):
            if cell in wanted and cell not in series:
                beneath = sum(is_number(later.at(column)) for later in rows[position + 1 :])
                beside = sum(map(is_number, row.cells[column + 1 :]))
                if max(beneath, beside) >= _FEWEST_NUMBERS:
                    series.add(cell)
    numbers = sum(is_number(cell) for row in rows[:500] for cell in row.cells)
    return len(series), numbers >= 2 * _FEWEST_NUMBERS, bool(rows)


def parquet_table(content: bytes) -> pd.DataFrame:
    frame = pd.read_parquet(io.BytesIO(content))
    frame.columns = _flat_names(frame.columns)
    levels = {}
    for position, name in enumerate(frame.index.names):
        level = frame.index.get_level_values(position)
        counts_rows = frame.index.nlevels == 1 and level.dtype.kind in "iu" and not hold_packed_dates(level)
        if name is None and counts_rows:
            continue
        if name is None:
            name = "date" if frame.index.nlevels == 1 else f"level_{position}"
        name = tidy(str(name))
        if name in frame and level.equals(pd.Index(frame[name])):  # as after set_index(drop=False)
            continue
        levels[f"{name}_index" if name in frame or name in levels else name] = level
    return _placed(pd.concat([pd.DataFrame(levels), frame.reset_index(drop=True)], axis=1))


def _flat_names(columns: pd.Index) -> list[str]:
    """Several levels are joined, as in Close_AAPL. One that is the same throughout, a single ticker, is left out."""
    if columns.nlevels == 1:
        return [tidy(str(name)) for name in columns]
    varied = [level for level in range(columns.nlevels) if len(set(columns.get_level_values(level)) - {""}) > 1]
    names = ["_".join(tidy(str(parts[level])) for level in varied or [0] if parts[level] != "") for parts in columns]
    warn(f"The columns have several levels of names, and were named {listed(names)}.")
    return names


def stata_table(content: bytes) -> pd.DataFrame:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Encountered %tC")
        frame = pd.read_stata(io.BytesIO(content), convert_categoricals=False)
    stored = pd.read_stata(io.BytesIO(content), convert_categoricals=False, convert_dates=False)
    for name in frame:
        if frame[name].dtype == object and stored[name].dtype.kind in "if" and is_number(frame[name].dropna().max()):
            frame[name] = _without_leap_seconds(stored[name])
        elif frame[name].dtype != stored[name].dtype and frame[name].notna().all():
            frame[name] = _stata_periods(frame[name], stored[name].astype("int64"))
    return _placed(frame)


def _without_leap_seconds(milliseconds: pd.Series) -> pd.Series:
    """Stata's %tC, which pandas leaves as a count since 1960. Its 27 leap seconds go if the times are whole minutes."""
    times = pd.Timestamp("1960") + pd.to_timedelta(milliseconds, "ms")
    return times.dt.floor("min") if times.dt.second.max() <= 27 else times


def _stata_periods(days: pd.Series, counts: pd.Series) -> Any:
    """pandas turns every kind of period into its first day. Stata's count of periods since 1960 tells the kind."""
    years = days.map(lambda day: day.year)
    if (counts == years).all():  # as numbers they can also be a trend, but then only their name says what they are
        return years if is_time_name(days.name) else years.map(lambda year: pd.Period(year=year, freq="Y"))
    if (days.map(lambda day: day.toordinal()) - counts == datetime.date(1960, 1, 1).toordinal()).all():
        return days
    for letter, per_year in {"h": 2, "q": 4, "m": 12, "w": 52}.items():
        if (1960 + counts // per_year == years).all():
            return years.astype(str) + letter + (counts % per_year + 1).astype(str)
    return days


def _placed(frame: pd.DataFrame) -> pd.DataFrame:
    """Indexed by the place in the file, as a table of text is."""
    if frame.empty:
        raise InputError("The file has no rows of numbers.")
    if frame.columns.has_duplicates:
        name = frame.columns[frame.columns.duplicated()][0]
        raise InputError(f"The file has more than one column named {name!r}. Rename or drop one.")
    categories = [name for name in frame if isinstance(frame[name].dtype, pd.CategoricalDtype)]
    frame = frame.astype(dict.fromkeys(categories, object))
    return frame.set_axis([f"row {number}" for number in range(1, len(frame) + 1)])
