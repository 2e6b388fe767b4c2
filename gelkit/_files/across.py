"""Tables with their dates across the columns, as Eurostat, the World Bank and the IMF give them."""

import collections
import itertools
import re

import pandas as pd

from gelkit._errors import InputError, warn
from gelkit._files import spellings
from gelkit._files.cells import Row, is_missing, is_number, listed
from gelkit._files.wanted import Wanted

_FEWEST_DATES = 4
_TURN = "Save the series as columns, beside one column of dates."


def turned_table(rows: list[Row], wanted: Wanted) -> pd.DataFrame | None:
    """A column for each row of the file. None if the dates do not run across."""
    for position, row in enumerate(rows[:50]):
        if wanted.formula is not None and 0 < wanted.count(row.cells) == len(wanted.names):
            break  # the header of a table that is the usual way round, whatever else it has
        if position + 1 < len(rows) and (joined := _years_over_parts(row, rows[position + 1])):
            return turned_table([*rows[:position], joined, *rows[position + 2 :]], wanted)
        columns = _date_columns(row)
        # Prices near 2000 look like years, but have the wanted names in a full row above them.
        above = [rows[position - 1].at(column) for column in columns] if position else []
        under_header = wanted.count(above) > 0 and "" not in above
        if columns and not under_header and _are_series(rows[position + 1 :], columns):
            return _turn(rows, position, columns, wanted)
        if sum(map(is_number, row.cells)) >= _FEWEST_DATES:
            break
    return None


def _years_over_parts(years: Row, parts: Row) -> Row | None:
    """One row of dates from two, where each year stands over all its quarters or months, or over the first."""
    cells, year, count = list(parts.cells), None, 0
    for column, part in enumerate(parts.cells):
        above = spellings.date_text(years.at(column))
        if above:
            year = above if re.fullmatch(r"[12]\d{3}", above) else None
        if year is not None and spellings.is_part_of_year(part):
            cells[column] = f"{year} {part}"
            count += 1
    return parts._replace(cells=cells) if count >= _FEWEST_DATES else None


def _date_columns(row: Row) -> list[int]:
    """Different dates with nothing between them but blanks, or columns for their flags."""
    columns = [column for column in row.filled if spellings.is_date(row.cells[column])]
    if len(columns) < _FEWEST_DATES or columns[0] == 0:
        return []
    dates = [row.cells[column] for column in columns]
    adjacent = sum(later - earlier <= 2 for earlier, later in itertools.pairwise(columns))
    if len(set(dates)) < 0.8 * len(dates) or adjacent < 0.8 * (len(columns) - 1):
        return []
    years = all(spellings.frequency(spellings.date_text(date)) == "years" for date in dates)
    sorted_years = years and any(dates == sorted(dates, key=str, reverse=back) for back in (False, True))
    return columns if sorted_years or spellings.hold_written_dates(dates) or spellings.hold_packed_dates(dates) else []


def _are_series(rows: list[Row], columns: list[int]) -> bool:
    """False if dates also run down the rows beneath, for then the table is the usual way round."""
    series = [row for row in rows if _has_values(row, columns)]
    if not series:
        return False
    starts_with_dates = sum(spellings.is_date(row.cells[0]) for row in series) > len(series) / 2
    return not starts_with_dates and not spellings.hold_written_dates(row.at(columns[0]) for row in series)


def _has_values(row: Row, columns: list[int]) -> bool:
    return any(is_number(row.at(column)) for column in columns)


def _turn(rows: list[Row], top: int, columns: list[int], wanted: Wanted) -> pd.DataFrame:
    header = rows[top]
    series = []
    for row in rows[top + 1 :]:
        if _date_columns(row) and not any(label in wanted for label in _labels(row, header, columns)):
            raise InputError(f"The dates run across the columns, and {row.place} starts another table. {_TURN}")
        if _has_values(row, columns) or (len(row.cells) > columns[-1] and wanted.count(_labels(row, header, columns))):
            series.append(row)
    for row in series:
        if not columns[-1] < len(row.cells) or row.filled[-1] >= len(header.cells):
            raise InputError(
                f"The dates run across the columns, but {row.place} has {len(row.cells)} fields and the header has "
                f"{len(header.cells)}. Look for a missing value with no delimiter, or a comma inside a name."
            )
    names = _names([_labels(row, header, columns) for row in series], wanted)
    warn(f"The dates run across the columns, so each row was read as a series: {listed(names)}.")
    used = {row.place for row in (header, *series)}
    if skipped := [row.place for row in rows if row.place not in used]:
        warn(f"Skipped as titles, notes or empty series: {listed(skipped)}.")
    table = {"date": [header.cells[column] for column in columns]}
    table |= {name: [series[row].at(column) for column in columns] for name, row in names.items()}
    return pd.DataFrame(table, [f"column {column + 1}" for column in columns], dtype=object)


def _labels(row: Row, header: Row, columns: list[int]) -> list[str]:
    """Eurostat packs them into one cell, under a heading such as unit,geo\\time."""
    labels = [str(row.at(column)) for column in range(columns[0])]
    if "\\" in str(header.cells[0]) and "," in header.cells[0]:
        return [label.strip() for label in labels[0].split(",")] + labels[1:]
    return labels


def _names(labels: list[list[str]], wanted: Wanted) -> dict[str, int]:
    """The row of each name. A row goes by any label that it alone has, or else by its labels joined."""
    kinds = [kind for kind in itertools.zip_longest(*labels, fillvalue="") if not all(map(is_number, kind))]
    if not any(map(any, kinds)):
        raise InputError(f"The dates run across the columns, and the rows have no names. {_TURN}")
    varied = [kind for kind in kinds if len(set(kind)) > 1] or [next(kind for kind in kinds[::-1] if any(kind))]
    unique = [kind for kind in varied if len(set(kind)) == len(kind)]
    usual = unique[0] if unique else ["_".join(filter(None, parts)) for parts in zip(*varied, strict=True)]
    rows_of = collections.defaultdict(list)
    for row, name in enumerate(usual):
        for label in dict.fromkeys([name, *filter(wanted.__contains__, labels[row])]):
            rows_of[label].append(row)
    for name, found in rows_of.items():
        if len(found) > 1 and name in wanted:
            choices = listed(dict.fromkeys(f"`{usual[row]}`" for row in found))
            remedy = "Keep one of them." if choices == f"`{name}`" else f"Keep one of them, or choose among {choices}."
            raise InputError(f"The dates run across the columns, and {len(found)} rows are labelled {name!r}. {remedy}")
    return {name: found[0] for name, found in rows_of.items() if len(found) == 1 and name not in ("", "date")}


def check_absent_names(table: pd.DataFrame, wanted: Wanted) -> None:
    """Where the layout is why a formula's name is no column, say so. The formula's own check finds misspellings."""
    absent = sorted(wanted.names - set(table.columns))
    if wanted.formula is None or not absent or wanted.count_near(table.columns) == len(wanted.names):
        return
    headings = {spellings.plain_name(name) for name in table}
    months = {spellings.MONTHS.get(name, name.removeprefix("m")) for name in headings}
    quarters = {name[-1] for name in headings if re.fullmatch("(q|qtr)0?[1-4]", name)}
    if months >= set(range(1, 13)) or months >= {f"{month:02}" for month in range(1, 13)} or len(quarters) == 4:
        raise InputError(f"There is no column {absent[0]!r}: the months or quarters run across the columns. {_TURN}")
    for name in table:
        labels = {cell for cell in table[name] if isinstance(cell, str) and not is_missing(cell)}
        if found := sorted(labels.intersection(absent)):
            raise InputError(
                f"{found[0]!r} is not a column, but a value in the column {name!r}: the series are stacked, or run "
                f"across the columns. {_TURN} The columns are {listed(table.columns, 20)}."
            )
