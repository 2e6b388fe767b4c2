"""A frame's columns as a formula sees them: numbers, or text that is surely not numbers."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from gelkit._errors import InputError, suggestion, unknown
from gelkit._model.data import dates_of, from_polars, is_frame
from gelkit._model.formula import hints
from gelkit._model.formula.values import floats, is_numeric
from gelkit._model.labels import row_labels

_WRITTEN_NUMBER = re.compile(
    r"""
    \W* \d[\d\s.,']* (e[+-]?\d+)? \s* (k|m|b|t|mn|bn|bps?)? \W*   # 1,234 and 5% and ($12) and 3.5K
    | \D* \d[\d,]*[.,]\d+ \D*                                     # USD 12.5 and 3.2 (p)
    | \W* \d+ \s+ \(?[a-z]{1,3}\)?                                # 12 kg
    """,
    re.VERBOSE | re.IGNORECASE,
)
_NO_VALUE = re.compile(r"\W*(n\W?[ad]|nan|null|none|missing|unknown)?\W*", re.IGNORECASE)
_DATES = ("date", "datetime", "datetime64", "period", "time", "timedelta", "timedelta64")


def as_pandas(frame: Any, index: Any, mentioned: set[str], is_dated: bool = True) -> pd.DataFrame:
    """The frame with its dates as the index, or else row numbers, and text for its columns' names."""
    if not is_frame(frame) and not isinstance(frame, dict):
        raise InputError(f"A formula needs a pandas or polars frame, or a dict of columns; got {type(frame).__name__}.")
    names = list(frame.columns if is_frame(frame) else frame)
    if isinstance(index, str):
        if index not in names:
            raise unknown("index column", index, names)
        index = frame[index] if isinstance(frame, dict | pd.DataFrame) else from_polars(frame[index])
    if isinstance(frame, dict):
        frame = _of_one_length(frame, mentioned)
    index = dates_of(frame) if index is None else index
    if isinstance(frame, dict):
        frame = pd.DataFrame(frame)
    elif not isinstance(frame, pd.DataFrame):
        frame = pd.DataFrame({name: _from_polars(frame[name]) for name in names})
    labels = row_labels(index if is_dated else None, len(frame), len(frame))
    frame = frame.set_axis(pd.RangeIndex(len(frame)) if isinstance(labels, range) else labels)
    return frame.set_axis([str(name) for name in frame.columns], axis="columns")


def _of_one_length(columns: dict[Any, Any], mentioned: set[str]) -> dict[Any, Any]:
    """Leaves out the unused entries that are not columns of the same frame."""
    lengths = {
        name: len(column)
        for name, column in columns.items()
        if isinstance(column, list | tuple | range) or getattr(column, "ndim", None) == 1
    }
    used = {name: length for name, length in lengths.items() if name in mentioned}
    if len(set(used.values())) > 1:
        listed = ", ".join(f"{name} has {length}" for name, length in used.items())
        raise InputError(f"The columns must have the same number of rows, but {listed}.")
    rows = max((used or lengths).values(), default=0)
    return {
        name: column
        for name, column in columns.items()
        if lengths.get(name) == rows or (name in mentioned and np.isscalar(column))
    }


def _from_polars(column: Any) -> Any:
    return pd.Series(column.to_list(), dtype=object) if column.dtype.is_nested() else from_polars(column)


def no_such_column(name: str, names: Iterable[str]) -> InputError:
    if hint := hints.for_operator(name, names):
        return InputError(f"There is no column {name!r}.{hint}")
    return InputError(
        f"There is no column {name!r}.{suggestion(name, list(names))} The columns are {', '.join(names)}; "
        "put a name with spaces or signs between backticks."
    )


def as_stored(frame: pd.DataFrame, name: str) -> pd.Series:
    """A column with its own type, on rows numbered from 0."""
    if name not in frame.columns:
        raise no_such_column(name, frame.columns)
    if list(frame.columns).count(name) > 1:
        raise InputError(f"The frame has more than one column named {name!r}. Rename or drop one.")
    column = frame[name].reset_index(drop=True)
    if column.dtype.kind == "c":
        raise InputError(f"The column {name!r} holds complex numbers. Add a column of real ones.")
    if column.dtype.kind in "OSU" and not isinstance(column.dtype, pd.CategoricalDtype | pd.PeriodDtype):
        column = _without_blanks(column)
    if column.isna().all():
        raise InputError(f"The column {name!r} is empty: it has no value in any row.")
    return column


def as_variable(frame: pd.DataFrame, name: str) -> pd.Series:
    """A column as floats, or as the text or categories that it holds."""
    column = as_stored(frame, name)
    if isinstance(column.dtype, pd.CategoricalDtype):
        # Some files store all text as categories. Nobody means a level for nearly every number.
        is_stored_text = column.cat.categories.inferred_type == "string" and 2 * column.nunique() > len(column)
        if not is_stored_text or not looks_numeric(column):
            return column
        column = column.astype(object)
    if is_numeric(column):
        return floats(column)
    if column.dtype.kind in "mM" or pd.api.types.infer_dtype(column, skipna=True) in _DATES:
        raise InputError(f"The column {name!r} holds dates. For a trend, add a column of numbers.")
    distinct = column.dropna().drop_duplicates()
    read = floats(pd.to_numeric(distinct, errors="coerce"))
    numbers = floats(column.map(dict(zip(distinct, read, strict=True))))
    stray = numbers.isna() & column.notna()
    if not stray.any():
        return numbers
    if looks_numeric(column):
        raise InputError(
            f"The column {name!r} holds numbers, but row {stray.argmax()} is {column[stray].iloc[0]!r}. "
            f"Correct it, or write C({name}) for categories."
        )
    return column


def looks_numeric(text: pd.Series) -> bool:
    """Whether half of the entries, or of the distinct entries, are numbers however written. Marks like "n.a." aside."""
    counts = {str(entry).strip(): count for entry, count in text.value_counts().items()}
    numbers = [count for entry, count in counts.items() if _WRITTEN_NUMBER.fullmatch(entry)]
    filled = [count for entry, count in counts.items() if not _NO_VALUE.fullmatch(entry)]
    return bool(numbers) and (2 * len(numbers) >= len(filled) or 2 * sum(numbers) >= sum(filled))


def _without_blanks(column: pd.Series) -> pd.Series:
    entries = column.to_numpy(object, copy=True)
    try:
        distinct = set(entries)
    except TypeError as error:
        raise InputError(f"The column {column.name!r} holds lists or the like. It needs one value a row.") from error
    blanks = [entry for entry in distinct if isinstance(entry, str) and not entry.strip()]
    entries[(column.isna() | column.isin(blanks)).to_numpy()] = np.nan
    return pd.Series(entries, dtype=entries.dtype, name=column.name)
