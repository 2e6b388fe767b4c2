"""A file as a frame with its dates, oldest row first. What is skipped or assumed is said in a note."""

import argparse
import io
import re
from pathlib import Path
from typing import Any

import pandas as pd

from gelkit import datasets
from gelkit._cli import dates, numbers
from gelkit._cli.layout import Cells, find_table, mentions, split_text
from gelkit._errors import InputError, unknown, warn

_TIME_NAMES = re.compile(
    r"(observation.?|obs.?)?(date|time|timestamp|period|year|quarter|qtr|month|day|datum|jahr|fecha)s?", re.I
)


def read(given: argparse.Namespace, wanted: str) -> pd.DataFrame:
    """`wanted` is the text of the formula or model. A column that it does not name need not be readable."""
    wanted = f"{wanted} {given.time or ''}"
    if given.file.startswith("dataset:"):
        frame = datasets.load(given.file.removeprefix("dataset:")).reset_index()
        return _with_dates(frame, frame[_time_columns(frame, given.time)], given.date_order)
    try:
        content = Path(given.file).read_bytes()
    except OSError as error:
        raise InputError(f"The file {given.file} cannot be read: {error.strerror}.") from error
    if given.sheet is not None and not content.startswith(b"PK"):
        raise InputError(f"--sheet applies to an xlsx workbook, and {given.file} is not one.")
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{given.file} is an old or encrypted Excel file. Save it as .xlsx or CSV.")
    delimiter, typed = None, content.startswith((b"PAR1", b"<stata_dta>")) or given.file.lower().endswith(".dta")
    if typed or content.startswith(b"PK"):
        try:
            table = _typed_table(content) if typed else find_table(_sheet(content, given.sheet, wanted), wanted)
        except InputError:
            raise
        except Exception as error:  # each library has its own errors for a damaged file
            raise InputError(f"{given.file} is damaged, or is not xlsx, Stata or Parquet: {error}") from error
    else:
        cells, delimiter = split_text(_decode(content, given.encoding))
        table = find_table(cells, wanted)
    time = _time_columns(table, given.time)
    frame = numbers.convert(
        table, given.decimal, delimiter, [n for n in table if n not in time and mentions(wanted, n)]
    )
    return _with_dates(frame, table[time], given.date_order)


def _decode(content: bytes, encoding: str | None) -> str:
    marks = {b"\xff\xfe\0\0": "utf-32", b"\0\0\xfe\xff": "utf-32", b"\xff\xfe": "utf-16", b"\xfe\xff": "utf-16"}
    found = next((name for mark, name in marks.items() if content.startswith(mark)), None)
    if found is None and b"\0" in content[:200]:
        found = "utf-16-le" if content[1:200:2].count(0) > content[:200:2].count(0) else "utf-16-be"
    try:
        return content.decode(encoding or found or "utf-8").replace("\ufeff", "")
    except (UnicodeDecodeError, LookupError) as error:
        if encoding or found:
            raise InputError(
                f"The file is not text in {encoding or found}: {error}. Check it, or give --encoding."
            ) from error
    warn("The file is not UTF-8, and was read as Windows-1252. If names look wrong, give --encoding.")
    return content.decode("cp1252", "replace")


def _typed_table(content: bytes) -> pd.DataFrame:
    file = io.BytesIO(content)
    frame = pd.read_parquet(file) if content.startswith(b"PAR1") else pd.read_stata(file, convert_categoricals=False)
    dated = frame.index.name is not None or frame.index.dtype.kind not in "iu"
    frame = frame.rename_axis(frame.index.name or "date").reset_index() if dated else frame.reset_index(drop=True)
    return frame.rename(columns=lambda name: str(name).strip()).rename(index=lambda row: f"row {row + 1}")


def _sheet(content: bytes, name: str | None, wanted: str) -> Cells:
    sheets = pd.read_excel(io.BytesIO(content), None, header=None, dtype=object, na_filter=False, engine="openpyxl")
    if name is None:
        scores = {
            key: len({x for x in sheet[:50].to_numpy().ravel() if mentions(wanted, x)}) for key, sheet in sheets.items()
        }
        best = [key for key, score in scores.items() if score == max(scores.values()) and sheets[key].size]
        if len(best) != 1:
            raise InputError(f"The workbook has the sheets {', '.join(sheets)}. Choose one that has data with --sheet.")
        name = best[0]
        if len(sheets) > 1:
            warn(f"Reading the sheet {name!r}. For another give --sheet.")
    if name not in sheets:
        raise unknown("sheet", name, sheets)
    return [(f"row {i + 1}", list(row)) for i, row in enumerate(sheets[name].to_numpy())]


def _time_columns(table: pd.DataFrame, time: str | None) -> list[str]:
    if time is not None:
        names = [time.strip()] if time.strip() in table else [name.strip() for name in time.split(",")]
        for name in names:
            if name not in table or len(names) > 2:
                raise unknown("--time column", name, table.columns)
        return names
    dated = [name for name in table if dates.look_like_dates(table[name])]
    named = {name.lower(): name for name in table if _TIME_NAMES.fullmatch(name)}
    parts = [named[key] for key in ("quarter", "qtr", "month") if key in named]
    if not dated and "year" in named and parts:
        return [named["year"], parts[0]]
    # A column of plain numbers is taken for the dates only if it has such a name and no value twice.
    return (dated or [name for name in named.values() if table[name].is_unique or name.lower() in ("year", "date")])[:1]


def _with_dates(frame: pd.DataFrame, times: pd.DataFrame, order: Any) -> pd.DataFrame:
    """`times` has the columns that hold the dates, as the file gave them."""
    if times.columns.empty:
        warn("No column of dates was found, so the rows are taken to be oldest first. If there is one, give --time.")
        return frame.reset_index(drop=True)
    index = dates.parse(times, order)
    if index.has_duplicates:
        row = index.duplicated().argmax()
        raise InputError(f"The date {index[row]} is repeated, in {times.index[row]}. Keep one row for each period.")
    if index.is_monotonic_decreasing and len(index) > 1:
        warn("The file is sorted newest first, and was reversed.")
        return frame.set_axis(index)[::-1]
    if not index.is_monotonic_increasing:
        rising = index[1:] > index[:-1]
        row = (rising != (rising.mean() > 0.5)).argmax() + 1
        raise InputError(
            f"The dates are not sorted: {index[row]}, in {times.index[row]}, follows {index[row - 1]}. Sort the file."
        )
    return frame.set_axis(index)
