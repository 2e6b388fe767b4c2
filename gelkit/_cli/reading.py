"""A file as a frame with its dates, oldest row first. What is skipped or assumed is said in a note."""

import argparse
import contextlib
import dataclasses
from collections.abc import Iterator

import pandas as pd

from gelkit import datasets
from gelkit._cli.files import across, binary, columns, delimited, layout, time_columns, timeline, unpacking
from gelkit._cli.files.cells import Row, listed
from gelkit._cli.files.wanted import Wanted
from gelkit._errors import InputError, unknown, warn

_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel file",
    b"%PDF": "a PDF file",
    b"7z\xbc\xaf": "a 7-Zip archive",
    b"Rar!": "a RAR archive",
    b"\x28\xb5\x2f\xfd": "a Zstandard archive",
    b"$FL2": "an SPSS file",
    b"ARROW1": "a Feather file",
}


def read(given: argparse.Namespace, text: str | bytes) -> pd.DataFrame:
    """`text` is the formula, or the source of the model file. A column that it does not name need not be readable."""
    wanted = Wanted.by_formula(str(text)) if given.formula is not None else Wanted.by_model(text)
    used = wanted.names
    panel, groups = panel_columns(given), given.absorb or []
    wanted = dataclasses.replace(wanted, names=wanted.names | {*(panel or ()), *groups, *filter(None, [given.weights])})
    table, delimiter = _table(given, wanted)
    for name in (*(panel or ()), *groups):
        if name not in table:
            raise unknown("column", name, table.columns)
    # These only label rows, so they are not read as numbers unless the model uses them too.
    labels = [name for name in (*(panel or ())[:1], *groups) if name not in used and name not in (panel or ())[1:]]
    raw = {name: table[name].mask(columns.missing_labels(table[name])) for name in labels}
    if panel is not None:
        dates = timeline.of_panel(table, panel[1], given.date_order)
        frame = columns.convert(
            table.drop(columns=[*raw, panel[1]]).loc[dates.index], [panel[1]], wanted, given.decimal, delimiter
        )
        own = {name: column[dates.index].to_numpy() for name, column in raw.items()}
        return frame.reset_index(drop=True).assign(**own, **{panel[1]: dates.array})
    time = time_columns.find(table, wanted) if given.time is None else time_columns.named(table, given.time)
    if time:
        dates = timeline.dates(table, time, given.date_order)
        table = table.loc[dates.index]
        index = pd.Index(dates, dates.dtype)
        timeline.check_no_jump(index, wanted)
    else:
        timeline.check_not_backwards(table)
        warn("No column of dates was found, so the rows are taken to be oldest first. If there is one, give --time.")
        index = pd.RangeIndex(len(table))
    across.check_absent_names(table, wanted)
    timeline.check_one_unit(table, wanted)
    frame = columns.convert(
        table.drop(columns=raw.keys() - set(time)), time, wanted, given.decimal, delimiter
    ).set_axis(index)
    return frame.assign(**{name: column[table.index].to_numpy() for name, column in raw.items()})


def panel_columns(given: argparse.Namespace) -> tuple[str, ...] | None:
    if given.panel is None:
        return None
    names = tuple(name.strip() for name in given.panel.split(","))
    if len(set(names)) != 2 or len(names) != 2 or given.time is not None:
        raise InputError(
            "--panel takes the columns of the unit and the time, as in --panel firm,year, in place of --time."
        )
    return names


def _table(given: argparse.Namespace, wanted: Wanted) -> tuple[pd.DataFrame, str | None]:
    """The cells as the file has them, indexed by their place in it; and the delimiter, if it is text."""
    if given.file.startswith("dataset:"):
        _check_sheet(given, is_workbook=False)
        frame = datasets.load(given.file.removeprefix("dataset:")).reset_index()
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


def _check_sheet(given: argparse.Namespace, is_workbook: bool) -> None:
    if given.sheet is not None and not is_workbook:
        raise InputError(f"--sheet applies to an xlsx workbook, and {given.file} is not one.")


@contextlib.contextmanager
def _reading_as(kind: str, name: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # each library has its own errors for a damaged file
        reason = " ".join(str(error).split())
        raise InputError(f"{name} is damaged, or is not {kind}: {reason}") from error
