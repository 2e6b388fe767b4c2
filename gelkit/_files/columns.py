"""Columns of cells as columns of numbers. One that is used and in doubt is an error; another stays text."""

import math
import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from gelkit._errors import InputError, warn
from gelkit._files import cells
from gelkit._files.spellings import hold_written_dates
from gelkit._files.wanted import Wanted

_MISSING_CODES = (-99.99, -99.0, -99.9, -999.0, -999.9, -999.99, -9999.0, -9999.9, -9999.99, -99999.0, -999999.0)
_LABEL = re.compile("N[AD]|Na|[Nn]one|NONE")
_TRUTH = {"true": 1.0, "false": 0.0}
_NUMBER_IN_TEXT = re.compile(r"^\W{0,2}\d|\d[.,]\d")
_Readings = dict[str, pd.Series]  # a column under each decimal mark that explains all its cells


def convert(
    table: pd.DataFrame, time: list[str], wanted: Wanted, decimal: str | None, delimiter: str | None
) -> pd.DataFrame:
    readings = {name: _readings(table[name], decimal) for name in table}
    # A date such as 1980.1 says nothing of how the numbers are written.
    evidence = {mark for name, found in readings.items() if len(found) == 1 and name not in time for mark in found}
    columns = {}
    for name, found in readings.items():
        column, is_time = table[name], name in time
        is_checked = wanted.is_whole_file and not is_time and not _where(column, cells.is_missing).all()
        try:
            values = _numbers(
                column, found, evidence, delimiter, decimal, wanted, name in wanted or is_checked, is_time
            )
        except InputError as error:
            if name in wanted:
                raise
            warn(f"{error} The column was kept as text.")
            values = None
        is_text = values is None
        columns[name] = (
            column.astype(object).mask(missing_labels(column, wanted.may_use(name)), None) if is_text else values
        )
    return pd.DataFrame(columns)


def _numbers(
    column: pd.Series,
    found: _Readings,
    evidence: set[str],
    delimiter: str | None,
    decimal: str | None,
    wanted: Wanted,
    needed: bool,
    is_time: bool,
) -> pd.Series | None:
    """None for text. Doubt about a column that is `needed` is an error."""
    values = _choose(column, found, evidence, delimiter, needed)
    if values is None:
        if needed and (wanted.formula is not None or not is_time):
            _check_text(column, wanted, decimal)
        return None
    if wanted.may_use(str(column.name)) and not is_time:
        _note_marks(column, needed)
        if needed:
            _check_suffixes(column, values)
        values = _without_missing_codes(values.rename(column.name))
    if needed and values.isna().all():
        raise InputError(f"The column {column.name!r} is empty: all its values are missing. Use another column.")
    return values


def _where(column: pd.Series, test: Callable[[Any], bool]) -> pd.Series:
    return pd.Series([test(cell) for cell in column], column.index, bool)


def missing_labels(column: pd.Series, is_used: bool = True) -> pd.Series:
    """In a column of labels, NA may be Namibia or North America, ND North Dakota, and None a level like any other."""
    is_label = _where(column, lambda cell: bool(_LABEL.fullmatch(str(cell))) and isinstance(cell, str))
    missing = _where(column, cells.is_missing)
    if is_used and len(doubtful := column[missing & is_label & (column.astype(str) != "ND")].unique()):
        warn(
            f"In the column {column.name!r}, {cells.listed(doubtful)} was read as a label. If it is missing, leave "
            "those cells empty."
        )
    return missing & ~is_label


def _readings(column: pd.Series, decimal: str | None) -> _Readings:
    marks = decimal or ".,"
    if pd.api.types.is_numeric_dtype(column):
        return dict.fromkeys(marks, pd.Series(column.to_numpy(float, na_value=math.nan), column.index))
    readings = {mark: _values(column, mark) for mark in marks}
    return {mark: pd.Series(values, column.index, float) for mark, values in readings.items() if values is not None}


def _values(column: pd.Series, mark: str) -> list[float] | None:
    values = []
    for cell in column:
        value = math.nan if cells.is_missing(cell) else cells.value(cell, mark)
        if value is None:
            value = _TRUTH.get(str(cell).lower())
        if value is None:
            return None
        values.append(value)
    return values


def _choose(
    column: pd.Series, found: _Readings, evidence: set[str], delimiter: str | None, needed: bool
) -> pd.Series | None:
    """Where 1,234 has two readings, the marks of the other columns decide, or else the delimiter."""
    if len(found) < 2 or found["."].equals(found[","]):
        return next(iter(found.values()), None)
    doubtful = column[found["."].ne(found[","]) & found["."].notna()]
    if len(evidence) == 1:
        return found[min(evidence)]
    if not evidence and (delimiter == "," or (delimiter != ";" and "," not in doubtful.iloc[0])):
        return found["."]
    if needed:
        raise InputError(
            f"In the column {column.name!r}, {doubtful.iloc[0]!r} in {doubtful.index[0]} could have a decimal mark or "
            "a thousands separator. Give decimal='.' or decimal=','."
        )
    return None


def _note_marks(column: pd.Series, needed: bool) -> None:
    """Say what became of percent signs, suffixes and flags."""
    if pd.api.types.is_numeric_dtype(column):
        return
    present = column[~_where(column, cells.is_missing)]
    percent = _where(present, lambda cell: isinstance(cell, str) and "%" in cell)
    if percent.any() and not percent.all() and needed:
        raise InputError(
            f"In the column {column.name!r} only some values have a percent sign, as in {percent.idxmax()}. "
            "Write them all one way."
        )
    if percent.any():
        warn(f"The column {column.name!r} is in percent: 5% is read as 5.")
    if _where(present, cells.has_suffix).any():
        warn(f"In the column {column.name!r}, K, M, B and T were read as thousands, millions, billions and trillions.")
    flagged = present[_where(present, cells.has_flag)]
    if len(flagged):
        warn(
            f"In the column {column.name!r}, flags such as that of {flagged.iloc[0]!r} were ignored: "
            f"{cells.listed(flagged.index)}."
        )


def _check_suffixes(column: pd.Series, values: pd.Series) -> None:
    """B is also the flag of a break in a series, and M that of a missing value."""
    suffixed = _where(column, cells.has_suffix)
    scaled, plain = values[suffixed].abs(), values[~suffixed].dropna().abs()
    if 0 < len(scaled) < len(plain) and scaled.min() > 1000 * plain.max() > 0:
        raise InputError(
            f"In the column {column.name!r}, the letter of {column[suffixed].iloc[0]!r} in {scaled.index[0]} could be "
            "a flag or a multiple. Write the number in full."
        )


def _without_missing_codes(values: pd.Series) -> pd.Series:
    """A code is a true value only if it stands alone, in a column whose other values are of its size."""
    # Stata keeps numbers in single precision, where -99.99 is -99.98999786.
    exact = values.replace({float(np.float32(code)): code for code in _MISSING_CODES})
    lowest = values[~exact.isin(_MISSING_CODES)].min()
    for code in _MISSING_CODES:
        coded = exact == code
        if not coded.any():
            continue
        places = cells.listed(values.index[coded], 3)
        in_a_run = (coded & coded.shift(fill_value=False)).any()
        # Returns in percent come near -99.99, but never pass it.
        within_reach = lowest < (code if code == -99.99 else code / 2)
        if within_reach and not in_a_run:
            warn(f"In the column {values.name!r}, {code:g} was read as a number: {places}. If it is missing, write NA.")
        else:
            warn(f"In the column {values.name!r}, {code:g} was read as a missing value: {places}.")
            values = values.mask(coded)
    return values


def _check_text(column: pd.Series, wanted: Wanted, decimal: str | None) -> None:
    """Text becomes categories, so numbers or dates that could not be read must not pass for text."""
    name = str(column.name)
    present = column[~_where(column, cells.is_missing)]
    if not _where(present, pd.api.types.is_scalar).all():
        raise InputError(f"The column {name!r} holds lists or records. Give each number a column of its own.")
    if wanted.as_categories(name):
        return
    if hold_written_dates(present):
        if wanted.is_whole_file:
            return
        raise InputError(f"The column {name!r} holds dates. For a trend, add a column of numbers.")
    texts = [str(cell) for cell in present]
    numeric = sum(bool(_NUMBER_IN_TEXT.search(text)) for text in texts)
    distinct_with_digits = len({text for text in texts if re.search(r"\d", text)})
    if not numeric and distinct_with_digits <= len(texts) / 2:
        return
    unread_by_mark = [present[[cells.value(cell, mark) is None for cell in present]] for mark in decimal or ".,"]
    unread = min(unread_by_mark, key=len)
    term = name if name.isidentifier() else f"`{name}`"
    for_categories = f" For categories write C({term})." if wanted.formula is not None else ""
    raise InputError(
        f"The column {name!r} holds numbers, but {unread.index[0]} has {unread.iloc[0]!r}, which is not a "
        f"number written like the others. Correct it, or leave it empty.{for_categories}"
    )
