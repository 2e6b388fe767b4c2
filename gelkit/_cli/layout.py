"""Where the table is in a file: its delimiter, its header, and the rows that are not data."""

import collections
import csv
import io
import re
import unicodedata
from typing import Any

import pandas as pd

from gelkit._cli import numbers
from gelkit._errors import InputError, warn

Cells = list[tuple[str, list[Any]]]  # each row's place in the file, and its cells
_TOTAL = re.compile(r"(grand )?(totals?|sum|summe|mean|average)\b", re.I)


def mentions(text: str, name: Any) -> bool:
    name = _clean(name)
    is_name = isinstance(name, str) and re.search(r"[^\W\d]", name)
    return bool(is_name and re.search(rf"(?<!\w){re.escape(name)}(?!\w)", text))


def _clean(cell: Any) -> Any:
    if not isinstance(cell, str):
        return cell
    return unicodedata.normalize("NFC", re.sub("[\u200b-\u200f\x1a]", "", cell)).strip()


def split_text(text: str) -> tuple[Cells, str | None]:
    """Commas may be decimal marks, so any other delimiter that splits the rows evenly comes first."""
    text = re.sub(r"\r+\n|\r", "\n", text)
    declared = re.match(r'"?sep=(.)"?\n', text, re.I)
    for delimiter in [declared[1]] if declared else "\t;|, ":
        body = "\n" + text[declared.end() :] if declared else text
        if delimiter == " ":
            body = re.sub(r"(?m)^[ \t]+|[ \t]+$", "", body)
        reader = csv.reader(io.StringIO(body), delimiter=delimiter, skipinitialspace=True)
        try:
            rows = [(f"line {reader.line_num}", row) for row in reader if row]
        except csv.Error as error:
            raise InputError(
                f"Line {reader.line_num} cannot be read: {error}. Look for a quotation mark that is not closed."
            ) from error
        widths = collections.Counter(len(row) for _, row in rows)
        width, count = max(((w, n) for w, n in widths.items() if w > 1), key=lambda pair: pair[1], default=(0, 0))
        header = any(len(row) > 1 and not any(map(numbers.is_number, row)) for _, row in rows)
        if declared or (count > 0.4 * len(rows) and width and (header or widths[1] == 0)):
            return rows, delimiter
    return [(f"line {i + 1}", [line.strip().strip('"')]) for i, line in enumerate(text.split("\n"))], None


def find_table(cells: Cells, wanted: str) -> pd.DataFrame:
    """The cells under the header, indexed by their place in the file."""
    rows = [(place, [*map(_clean, row)]) for place, row in cells]
    blank = [i for i, (_, row) in enumerate(rows) if all(cell == "" for cell in row)]
    rows = [(place, row) for place, row in rows if any(cell != "" for cell in row)]
    skipped = [
        place
        for place, row in rows
        if str(row[0]).startswith("#") and not _is_header(row, wanted) and not numbers.is_missing(row[0])
    ]
    rows = [(place, row) for place, row in rows if place not in skipped]
    counts = [sum(map(numbers.is_number, row)) for _, row in rows]
    if not any(counts):
        raise InputError("The file has no rows of numbers.")
    candidates = [
        i
        for i, (_, row) in enumerate(rows[:200])
        if any(counts[i + 1 :]) and (counts[i] == 0 or _is_header(row, wanted))
    ]
    if not candidates or (candidates[0] > len(rows) / 2 and not _is_header(rows[candidates[0]][1], wanted)):
        raise InputError("The file has no header. Put the names of the columns in a row above the numbers.")

    def merit(i: int) -> tuple[int, int]:
        return len({cell for cell in rows[i][1] if mentions(wanted, cell)}), sum(cell != "" for cell in rows[i][1])

    top = max(candidates, key=merit)
    names = [re.sub(r"\s+", " ", str(cell)) for cell in rows[top][1]]
    filled = [i for i in range(top + 1, len(rows)) if counts[i]]
    last = filled[-1]
    while last > filled[0] and _is_footer(rows[last][1]):
        last = max(i for i in filled if i < last)
    body = [(place, row) for place, row in rows[filled[0] : last + 1] if row != rows[top][1]]
    kept = {place for place, _ in body} | {rows[top][0]}
    skipped += [place for place, _ in rows if place not in kept]
    if skipped:
        warn(f"Skipped as titles, notes or totals: {', '.join(skipped[:8])}{', ...' * (len(skipped) > 8)}.")
    if (
        len(names) == 1
        and any(0 < i < len(cells) - 1 and i - 1 not in blank for i in blank[:-1])
        and len(blank) < len(cells) / 3
    ):
        warn("The file has one column and blank lines, which were skipped. Write NA for a value that is missing.")
    return _frame(names, body, wanted)


def _is_header(row: list[Any], wanted: str) -> bool:
    return sum(mentions(wanted, cell) for cell in row) > sum(map(numbers.is_number, row)) / 4


def _is_footer(row: list[Any]) -> bool:
    return any(_TOTAL.match(str(cell)) for cell in row[:2]) or (
        isinstance(row[0], str) and bool(re.match(r"(source|note)s?\b", row[0], re.I))
    )


def _frame(names: list[str], body: Cells, wanted: str) -> pd.DataFrame:
    def length(row: list[Any]) -> int:
        return max(i + 1 for i, cell in enumerate(row) if cell != "")

    if all(length(row) == len(row) == len(names) + 1 for _, row in body) and not any("," in name for name in names):
        first = [row[0] for _, row in body]
        if (len(set(first)) == len(first) and not all(map(numbers.is_number, first))) or first == [
            str(i + 1) for i in range(len(first))
        ]:
            names = ["", *names]  # R writes no name above its row names
    usual = collections.Counter(len(row) for _, row in body).most_common(1)[0][0]
    for place, row in body:
        if length(row) > len(names) or len(row) < min(usual, length(names)):
            raise InputError(
                f"{place.capitalize()} has {len(row)} fields and the header has {len(names)}. Look for a missing "
                "value with no delimiter, or a comma inside a number or name that is not in quotation marks."
            )
    names = [name or f"column {i + 1}" for i, name in enumerate(names)]
    for name, count in collections.Counter(names).items():
        if count > 1 and mentions(wanted, name):
            raise InputError(f"The file has more than one column named {name!r}. Rename or drop one.")
    table = pd.DataFrame(
        [(row + [""] * len(names))[: len(names)] for _, row in body], [place for place, _ in body], names, object
    )
    return table.loc[:, ~table.columns.duplicated()]
