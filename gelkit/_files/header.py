"""Which of the rows above a table names its columns, and the table under those names."""

import collections
import itertools
import re

import pandas as pd

from gelkit._errors import InputError
from gelkit._files.cells import Row, is_number
from gelkit._files.spellings import is_date, is_time_name
from gelkit._files.wanted import Wanted


def choose(above: list[Row], body: list[Row], key: int | None, wanted: Wanted, delimiter: str | None) -> Row | None:
    """Of the rows that span the table, the one with the wanted names. `key` is the column of dates."""
    if not above:
        return None
    width = _usual_width(body)
    rows = [_aligned(row, body, width, key, delimiter) for row in above]
    used = {column for row in body[:100] for column in row.filled if is_number(row.cells[column])} - {key}
    spans = [len(used.intersection(row.filled)) for row in rows]
    fitting = [position for position, row in enumerate(rows) if row.filled[-1] < width]
    widest = max((spans[position] for position in fitting), default=0)
    spanning = [position for position in fitting if spans[position] > widest / 2]
    # A header that is too long is still the header, and its table is refused for that.
    too_long = [len(rows) - 1] if len(rows) - 1 not in fitting else []

    def merit(position: int) -> tuple[int, ...]:
        row = rows[position]
        names = [cell for column, cell in enumerate(row.cells) if column != key or is_time_name(cell)]
        mentions = wanted.count(names)
        if mentions:
            return mentions, 0, spans[position], position  # a title above the header may mention them too
        # With no name to go by: a row of units repeats itself, and a short title only seems to lack its first cell.
        over_numbers = [row.at(column) for column in used.intersection(row.filled)]
        are_names = len(set(over_numbers)) == len(over_numbers) and not any(map(is_date, over_numbers))
        is_whole = row is above[position] or position == len(rows) - 1
        over_dates = 0 if key is None else 2 if is_time_name(row.at(key)) else int(row.at(key) == "")
        adjoins = not any(later.after_blank for later in rows[position + 1 :])
        near = wanted.count_near(names)
        return 0, near, is_whole, are_names, over_dates, spans[position], adjoins, -position

    return rows[max(spanning + too_long or range(len(rows)), key=merit)]


def _usual_width(body: list[Row]) -> int:
    return collections.Counter(len(row.cells) for row in body).most_common(1)[0][0]


def _aligned(row: Row, body: list[Row], width: int, key: int | None, delimiter: str | None) -> Row:
    """R writes no name above its row names, and tables aligned with spaces may have none above their dates."""
    if len(row.cells) != width - 1 or any("," in str(cell) for cell in row.cells):
        return row
    if not all(len(line.cells) == width and line.cells[-1] != "" for line in body):
        return row
    firsts = [line.cells[0] for line in body]
    counted = firsts == [str(number) for number in range(1, len(firsts) + 1)]
    named = len(set(firsts)) == len(firsts) and not all(map(is_number, firsts))
    dated = key == 0 and delimiter in (" ", "\t")
    if counted or ((named or dated) and not (key == 0 and is_time_name(row.cells[0]))):
        return row._replace(cells=["", *row.cells])
    return row


def with_time_name(names: Row, above: list[Row], key: int | None) -> Row:
    """In a header of several rows, the dates may have their name in another row than the series."""
    if key is None or key >= len(names.cells) or is_time_name(names.cells[key]):
        return names
    found = [row.at(key) for row in above if is_time_name(row.at(key)) and row.at(key) not in names.cells]
    if not found:
        return names
    return names._replace(cells=[*names.cells[:key], found[-1], *names.cells[key + 1 :]])


def frame(header: Row, body: list[Row], wanted: Wanted) -> pd.DataFrame:
    width = len(header.cells)
    shortest = min(_usual_width(body), header.filled[-1] + 1)
    for row in body:
        if row.filled[-1] >= width or len(row.cells) < shortest:
            raise InputError(
                f"{row.place.capitalize()} has {len(row.cells)} fields and the header, in {header.place}, has {width}. "
                "Look for a missing value with no delimiter, or a comma inside a number or name that is not in "
                "quotation marks."
            )
    cells = [[row.at(column) for column in range(width)] for row in body]
    return pd.DataFrame(cells, [row.place for row in body], _distinct_names(header, wanted), object)


def check_whole_numbers(header: Row, body: list[Row]) -> None:
    """A bare comma in 1,000.5 moves the later fields along, and a last column that is seldom used has room for them."""
    fewest = min(len(row.cells) for row in body)
    for row in body:
        if len(row.cells) > len(header.cells):  # refused for its length
            return
        has_more_numbers = any(map(is_number, row.cells[fewest:]))
        for pair in map(",".join, itertools.pairwise(row.cells)):
            found = re.fullmatch(r"[-+$(]*[1-9]\d{0,2},(?:(?P<padded>0\d\d\.\d+)|\d{3}(?:\.\d+)?)\)?", pair)
            if found and (has_more_numbers or found["padded"]):
                raise InputError(
                    f"{row.place.capitalize()} has {len(row.cells)} fields, among which {pair} looks like one number "
                    "split at its comma. Put such numbers in quotation marks, or give every line all of its fields."
                )


def _distinct_names(header: Row, wanted: Wanted) -> list[str]:
    names: list[str] = []
    for number, cell in enumerate(header.cells, 1):
        name = str(cell) or f"column {number}"
        if name in names and name in wanted:
            raise InputError(f"The file has more than one column named {name!r}. Rename or drop one.")
        names.append(f"{name} (column {number})" if name in names else name)
    return names
