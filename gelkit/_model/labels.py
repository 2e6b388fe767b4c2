"""Names and dates, kept aside from the numerics."""

import dataclasses
import datetime
import warnings
from typing import Any

import numpy as np

from gelkit._errors import InputError
from gelkit._model.parameters import Parameters


@dataclasses.dataclass(frozen=True, eq=False)
class Labels:
    """Static in a result's pytree, so equal labels must compare equal."""

    parameters: Parameters
    moments: tuple[str, ...]
    index: Any  # one label for each moment row: a pandas index, or a range of data rows
    notes: tuple[str, ...] = ()

    def __hash__(self) -> int:
        return hash((self.parameters, self.moments, len(self.index)))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Labels) or hash(self) != hash(other) or self.notes != other.notes:
            return False
        if isinstance(self.index, range) or isinstance(other.index, range):
            return type(self.index) is type(other.index) and self.index == other.index
        return bool(self.index.equals(other.index))

    @property
    def dated(self) -> bool:
        return not isinstance(self.index, range)

    def part(self, rows: range) -> "Labels":
        return dataclasses.replace(self, index=self.index[rows.start : rows.stop])

    def at(self, rows: Any) -> Any:
        """The label of one moment row, or the labels of an array of rows."""
        if np.ndim(rows) == 0:
            label = self.index[int(rows)]
            return label.item() if isinstance(label, np.number) else label
        if not self.dated:
            return self.index.start + np.asarray(rows)
        return self.index[np.asarray(rows)] if np.ndim(rows) == 1 else np.asarray(self.index)[rows]

    def text(self, row: Any) -> str:
        label = self.at(row)
        if isinstance(label, datetime.datetime) and label.time() == datetime.time():
            return str(label.date())
        return str(label)

    def place(self, row: int) -> str:
        return f"row {row} ({self.text(row)})" if self.text(row) != str(row) else f"row {row}"

    def span(self, first: int, last: int) -> str:
        return f"{'' if self.dated else 'rows '}{self.text(first)} to {self.text(last)}"

    def boundary(self, split: int) -> str:
        return f"{self.text(split - 1)} | {self.text(split)}"

    def row_of(self, date: Any) -> int:
        rows = np.arange(len(self.index))
        try:
            found = np.atleast_1d(rows[self.index.get_loc(date) if self.dated else self.index.index(date)])
        except (KeyError, TypeError, ValueError):
            found = np.array([row for row in rows if self.text(row) == str(date)])
        if len(found) == 1:
            return int(found[0])
        problem = "matches several rows" if len(found) else "is not the label of a moment row"
        raise InputError(f"The date {date!r} {problem}. The labels run from {self.text(0)} to {self.text(-1)}.")


def as_index(index: Any) -> Any:
    import pandas as pd

    try:
        return (
            index
            if isinstance(index, pd.Index)
            else pd.Index(index.to_numpy() if hasattr(index, "to_numpy") else index)
        )
    except (TypeError, ValueError) as error:
        raise InputError(f"index must be a column's name, or one label for each row; got {index!r}.") from error


def row_labels(index: Any, data_rows: int, rows: int) -> Any:
    """The labels of the moment rows, which are the last rows of the data."""
    if index is None:
        return range(max(data_rows - rows, 0), max(data_rows, rows))
    import pandas as pd

    index = as_index(index)
    if len(index) < rows or len(index) not in (data_rows, rows):
        raise InputError(f"index has {len(index)} labels, but the data has {data_rows} rows and the moments {rows}.")
    _check_order(index)
    if isinstance(index, pd.RangeIndex) and index.start == 0 and index.step == 1:
        return range(len(index) - rows, len(index))
    return index[len(index) - rows :]


def _check_order(index: Any) -> None:
    import pandas as pd

    if not isinstance(index, pd.MultiIndex) and index.hasnans:
        raise InputError(f"The date of row {index.isna().argmax()} is missing. Every row needs its date.")
    if index.has_duplicates:
        row = index.duplicated().argmax()
        raise InputError(f"The date {index[row]} is repeated, at row {row}. Keep one row for each period.")
    readings = [index]
    if index.inferred_type == "string":
        # Text need not sort as its dates do, so it is judged as dates; text that is not dates has no order to check.
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            parsed = [pd.to_datetime(index, errors="coerce", dayfirst=first) for first in (False, True)]
        readings = [dates for dates in parsed if not dates.hasnans]
        if not readings and index.is_monotonic_decreasing:
            readings = [index]
    if readings and not any(dates.is_monotonic_increasing for dates in readings):
        dates = readings[0]
        row = next(i for i in range(1, len(dates)) if not dates[i - 1] < dates[i])
        raise InputError(
            f"The dates are not sorted: {index[row]}, at row {row}, follows {index[row - 1]}. "
            "Sort the rows oldest first, as with frame.sort_index()."
        )
