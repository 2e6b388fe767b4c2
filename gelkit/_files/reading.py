"""A file as a frame with its dates, oldest row first. What is skipped or assumed is said in a note."""

import contextlib
import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

import pandas as pd

from gelkit import datasets
from gelkit._errors import InputError, unknown, warn
from gelkit._files import across, binary, columns, delimited, layout, time_columns, timeline, unpacking
from gelkit._files.cells import Row, listed
from gelkit._files.wanted import Wanted

_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel file",
    b"%PDF": "a PDF file",
    b"7z\xbc\xaf": "a 7-Zip archive",
    b"Rar!": "a RAR archive",
    b"\x28\xb5\x2f\xfd": "a Zstandard archive",
    b"$FL2": "an SPSS file",
    b"ARROW1": "a Feather file",
}


@dataclasses.dataclass(frozen=True)
class Request:
    """What the user said of the file."""

    file: str
    time: list[str] | None = None  # empty if the rows have no dates
    panel: tuple[str, ...] = ()  # the unit and the time
    sheet: str | None = None
    date_order: str | None = None
    decimal: str | None = None
    encoding: str | None = None


def read(given: Request, wanted: Wanted, groups: Sequence[str] = ()) -> pd.DataFrame:
    """A column that is not wanted need not be readable. `groups` are columns that only label rows."""
    used, panel = wanted.names, given.panel
    parts = {part for name in groups for part in name.split(":")}
    wanted = dataclasses.replace(wanted, names=wanted.names | {*panel, *groups, *parts})
    table, delimiter = _table(given, wanted)
    groups = [part for name in groups for part in ([name] if name in table else name.split(":"))]
    for name in (*panel, *groups):
        if name not in table:
            raise unknown("column", name, table.columns)
    # Labels are not read as numbers unless the model uses them too.
    labels = [name for name in (*panel[:1], *groups) if name not in used and name not in panel[1:]]
    raw = {name: table[name].mask(columns.missing_labels(table[name])) for name in labels}
    if panel:
        dates = timeline.of_panel(table, panel[1], given.date_order)
        frame = columns.convert(
            table.drop(columns=[*raw, panel[1]]).loc[dates.index], [panel[1]], wanted, given.decimal, delimiter
        )
        own = {name: column[dates.index].to_numpy() for name, column in raw.items()}
        return frame.reset_index(drop=True).assign(**own, **{panel[1]: dates.array})[table.columns]
    time = time_columns.find(table, wanted) if given.time is None else time_columns.named(table, given.time)
    index = pd.RangeIndex(len(table))
    if time:
        dates = timeline.dates(table, time, given.date_order)
        table = table.loc[dates.index]
        index = pd.Index(dates, dates.dtype, name=time[0] if len(time) == 1 and time != ["column 1"] else "date")
        timeline.check_no_jump(index, wanted)
    elif given.time is None:
        timeline.check_not_backwards(table)
        warn("No column of dates was found, so the rows are taken to be oldest first. If there is one, give time=.")
    across.check_absent_names(table, wanted)
    if given.time != []:
        timeline.check_one_unit(table, wanted)
    frame = columns.convert(table.drop(columns=raw.keys() - set(time)), time, wanted, given.decimal, delimiter)
    if wanted.is_whole_file and len(time) == 1:  # the index has it
        frame = frame.drop(columns=time)
    return frame.set_axis(index).assign(**{name: column[table.index].to_numpy() for name, column in raw.items()})


def _table(given: Request, wanted: Wanted) -> tuple[pd.DataFrame, str | None]:
    """The cells as the file has them, indexed by their place in it; and the delimiter, if it is text."""
    if given.file.startswith("dataset:"):
        _check_sheet(given, is_workbook=False)
        dataset: Any = given.file.removeprefix("dataset:")
        frame = datasets.load(dataset).reset_index()
        return frame.rename(index=lambda row: f"row {row + 1}"), None
    name, content = unpacking.unpack(given.file, wanted)
    _check_format(name, content)
    _check_sheet(given, unpacking.is_zip(content))
    if unpacking.is_zip(content):
        with _reading_as("xlsx", name):
            rows = binary.sheet_rows(content, given.sheet, wanted)
        return _among(rows, wanted, None), None
    if content.startswith(b"PAR1"):
        with _reading_as("Parquet", name):
            return binary.parquet_table(content), None
    if content.startswith(b"<stata_dta>") or name.lower().endswith(".dta"):
        with _reading_as("Stata", name):
            return binary.stata_table(content), None
    rows, delimiter = delimited.split(delimited.decode(content, given.encoding))
    return _among(rows, wanted, delimiter), delimiter


def _among(rows: list[Row], wanted: Wanted, delimiter: str | None) -> pd.DataFrame:
    turned = across.turned_table(rows, wanted)
    if turned is None:
        return layout.find_table(rows, wanted, delimiter)
    if wanted.formula is not None and wanted.names and not wanted.count_near(turned.columns):
        raise InputError(
            f"The dates run across the columns, so each row is a series, and none is named {min(wanted.names)!r}. "
            f"They are {listed(turned.columns[1:], 20)}."
        )
    return turned


def _check_format(name: str, content: bytes) -> None:
    kind = next((kind for mark, kind in _OTHER_FORMATS.items() if content.startswith(mark)), None)
    if content[257:262] == b"ustar":
        kind = "a tar archive"
    if kind is not None:
        raise InputError(f"{name} is {kind}. Save the data as .xlsx or CSV.")


def _check_sheet(given: Request, is_workbook: bool) -> None:
    if given.sheet is not None and not is_workbook:
        raise InputError(f"sheet= applies to an xlsx workbook, and {given.file} is not one.")


@contextlib.contextmanager
def _reading_as(kind: str, name: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # each library has its own errors for a damaged file
        reason = " ".join(str(error).split())
        raise InputError(f"{name} is damaged, or is not {kind}: {reason}") from error
