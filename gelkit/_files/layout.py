"""Where the table is among a file's rows: its data, its header, and the tables beneath it."""

import dataclasses
import itertools
import re
from typing import Any

import pandas as pd

from gelkit._errors import InputError, warn
from gelkit._files import header, spellings
from gelkit._files.cells import Row, is_missing, is_number, listed
from gelkit._files.wanted import Wanted

_TOTAL = re.compile(r"(grand )?(totals?|sum|summe|mean|average)\b", re.I)
_SOURCE = re.compile(r"(source|note)s?\b", re.I)


@dataclasses.dataclass
class _Table:
    above: list[Row]  # titles, names, units and codes
    body: list[Row]
    names: Row | None


def find_table(rows: list[Row], wanted: Wanted, delimiter: str | None) -> pd.DataFrame:
    """The cells under the header, indexed by their place in the file."""
    uncommented = [row for row in rows if not _is_comment(row, wanted)]
    key = _date_column(uncommented)
    tables = _tables(uncommented, key, wanted, delimiter)
    if not tables:
        raise InputError("The file has no rows of numbers.")
    headed = [(table, table.names) for table in tables if table.names is not None]
    if not headed:
        raise InputError("The file has no header. Put the names of the columns in a row above the numbers.")
    table, names = max(headed, key=lambda pair: wanted.count(pair[1].cells))
    others = [other for other in tables if other is not table]
    if others:
        warn(
            f"The file has {len(tables)} tables. Reading that of {table.body[0].place} to {table.body[-1].place}"
            f"{_title(table, names)}. For another, save it as a file of its own."
        )
    accounted = {names.place} | {row.place for each in tables for row in each.body}
    accounted |= {row.place for other in others for row in other.above}
    if skipped := [row.place for row in rows if row.place not in accounted]:
        warn(f"Skipped as titles, codes, notes or totals: {listed(skipped, 12)}.")
    if len(names.cells) == 1 and 0 < sum(row.after_blank for row in table.body[1:]) < len(table.body) / 2:
        warn("The file has one column and blank lines, which were skipped. Write NA for a value that is missing.")
    if delimiter == ",":
        header.check_whole_numbers(names, table.body)
    return header.frame(header.with_time_name(names, table.above, key), table.body, wanted)


def _title(table: _Table, names: Row) -> str:
    earlier = list(itertools.takewhile(lambda row: row.place != names.place, table.above))
    if not earlier or names.after_blank:
        return ""
    return f", under {' '.join(map(str, earlier[-1].cells)).strip()!r}"


def _is_comment(row: Row, wanted: Wanted) -> bool:
    first = row.cells[0]
    return str(first).startswith("#") and not is_missing(first) and not _names_columns(row, wanted)


def _names_columns(row: Row, wanted: Wanted) -> bool:
    mentions = wanted.count(row.cells)
    return mentions > 0 and mentions > sum(map(is_number, row.cells)) / 4


def _date_column(rows: list[Row]) -> int | None:
    """The first column of dates, which tells rows of data from rows of codes and notes."""
    numeric = list(itertools.islice((row for row in rows if any(map(is_number, row.cells))), 300))
    for column in range(max((len(row.cells) for row in numeric), default=0)):
        cells = [row.at(column) for row in numeric]
        if sum(cell != "" for cell in cells) < len(cells) / 2:
            continue
        if spellings.hold_written_dates(cells) or spellings.hold_packed_dates(cells):
            return column
    return None


def _is_label(cell: Any) -> bool:
    """Words, such as "Transform:", and not a date with a slip in it."""
    if not isinstance(cell, str) or is_missing(cell) or re.match(r"\d{4}", cell):
        return False
    return bool(re.search(r"[^\W\d]{4}", cell) or re.fullmatch(r"\D*[^\W\d]\D*", cell))


def _is_data(row: Row, key: int | None, wanted: Wanted) -> bool:
    if key is not None and spellings.is_date(row.at(key)):
        return True
    if key is not None and _is_label(row.at(key)):
        return False
    has_number = any(is_number(cell) for column, cell in enumerate(row.cells) if column != key)
    is_footer = _SOURCE.match(str(row.cells[0])) or any(_TOTAL.match(str(cell)) for cell in row.cells[:2])
    return has_number and not is_footer and not _names_columns(row, wanted)


def _tables(rows: list[Row], key: int | None, wanted: Wanted, delimiter: str | None) -> list[_Table]:
    tables: list[_Table] = []
    above: list[Row] = []
    for is_data, run in itertools.groupby(rows, lambda row: _is_data(row, key, wanted)):
        if not is_data:
            above = list(run)
            continue
        body = list(run)
        while key is not None and not tables and len(body) > 1 and _is_code_row(body[0], key):
            above.append(body.pop(0))
        table = _Table(above, body, header.choose(above, body, key, wanted, delimiter))
        last = tables[-1] if tables else None
        if last is None or _starts_table(table, last, key, wanted):
            tables.append(table)
        else:
            last.body += [row for row in above if not _is_interruption(row, last, key)] + body
    return [table for table in tables if not _is_stub(table)] or tables


def _is_code_row(row: Row, key: int) -> bool:
    """Small whole numbers with no date, such as each series' decimals or transformation."""
    return row.at(key) == "" and all(re.fullmatch(r"\d?", str(cell)) for cell in row.cells)


def _is_stub(table: _Table) -> bool:
    """Titles and notes that have a number or a date in them look like a table of a row or two."""
    return len(table.body) <= 2


def _score(table: _Table, wanted: Wanted) -> int:
    return wanted.count(table.names.cells) if table.names else 0


def _starts_table(table: _Table, last: _Table, key: int | None, wanted: Wanted) -> bool:
    """False where the rows of the last table go on, after a page's header, a note or a row that is at fault."""
    if table.names is None:
        return False
    if last.names is None:
        return True
    has_title = len(table.above) > 1
    if _same_names(table.names, last.names):
        if key is None:
            return has_title
        earlier, later = ([spellings.date_text(row.at(key)) for row in each.body] for each in (last, table))
        starts_again = bool((set(earlier) - {earlier[-1]}) & set(later))
        return spellings.frequency(earlier[0]) != spellings.frequency(later[0]) or (has_title and starts_again)
    if _is_stub(last) and _score(table, wanted) >= max(1, _score(last, wanted)):
        return True
    cells = [table.names.cells[column] for column in table.names.filled]
    has_words = not all(is_number(cell) or is_missing(cell) for cell in cells[1:] or cells)
    set_apart = table.above[0].after_blank or (has_title and key is not None)
    return has_words and set_apart and len(table.names.cells) > 1 and table.names.filled[-1] > 0


def _same_names(row: Row, other: Row) -> bool:
    return [cell for cell in row.cells if cell != ""] == [cell for cell in other.cells if cell != ""]


def _is_interruption(row: Row, table: _Table, key: int | None) -> bool:
    """Whether a row between rows of data is safe to skip. Any other stays, to be refused by its place."""
    repeats_header = any(_same_names(row, earlier) for earlier in table.above)
    return repeats_header or (key is not None and len(row.filled) == 1 and _is_label(row.cells[row.filled[0]]))
