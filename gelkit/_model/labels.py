"""Names and dates, kept aside from the numerics."""

import dataclasses
import datetime
from typing import Any

import numpy as np

from gelkit._errors import InputError, is_number
from gelkit._model.indexes import as_index, check_one_series
from gelkit._model.parameters import Parameters


@dataclasses.dataclass(frozen=True, eq=False)
class Labels:
    """Static in a result's pytree, so equal labels must compare equal."""

    parameters: Parameters
    moments: tuple[str, ...]
    index: Any  # one label for each moment row: a pandas index, or a range of data rows
    notes: tuple[str, ...] = ()
    formula: str | None = None  # as it was understood
    setting: str = ""  # sentences on what kind of model it is
    has_rows: bool = True  # if not, the index only counts the rows that stand in for statistics
    units: int = 0  # of a panel

    def __hash__(self) -> int:
        return hash((self.parameters, self.moments, len(self.index)))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Labels) or hash(self) != hash(other):
            return False
        if (self.notes, self.formula, self.setting) != (other.notes, other.formula, other.setting):
            return False
        if isinstance(self.index, range) or isinstance(other.index, range):
            return type(self.index) is type(other.index) and self.index == other.index
        return bool(self.index.equals(other.index))

    @property
    def dated(self) -> bool:
        return not isinstance(self.index, range)

    @property
    def instruments(self) -> list[str]:
        """The names inside those of the moments, as in "moment 2 (lag(z, 1))"."""
        return [name.partition(" (")[2].removesuffix(")") for name in self.moments]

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
        if isinstance(label, float) and (self.index % 1 == 0).all():  # years, as some files store them
            return str(int(label))
        if isinstance(label, tuple):
            return f"({', '.join(map(str, label))})"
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

    def splits(self, at: Any, date: Any) -> tuple[int, ...]:
        """In order, from one or several numbers of rows; or if `at` is None, from the labels of regimes' last rows."""
        if at is None:
            is_one = (
                isinstance(date, tuple) and getattr(self.index, "nlevels", 1) > 1 and not isinstance(date[0], tuple)
            )
            splits = [self.row_of(one) + 1 for one in ([date] if is_one else _listed(date))]  # (1980, 1) may be one
        else:
            splits = _listed(at)
            if not all(is_number(split) and split == int(split) for split in splits):
                raise InputError(
                    f"at takes whole numbers of rows in the first regime; got {at!r}. For labels use date."
                )
        if not splits or len(set(map(int, splits))) < len(splits):
            raise InputError("List at least one split or date, and none twice.")
        return tuple(sorted(map(int, splits)))


def _listed(value: Any) -> list:
    return [value] if np.ndim(value) == 0 else list(value)


def row_labels(index: Any, data_rows: int, rows: int, leads: int = 0) -> Any:
    """The labels of the moment rows, which end `leads` rows before the data does."""
    end = max(data_rows, rows) - leads
    if index is None:
        return range(end - rows, end)
    import pandas as pd

    index = as_index(index)
    if len(index) < rows or len(index) not in (data_rows, rows):
        raise InputError(f"index has {len(index)} labels, but the data has {data_rows} rows and the moments {rows}.")
    check_one_series(index)
    span = range(rows) if len(index) == rows else range(end - rows, end)
    if isinstance(index, pd.RangeIndex) and index.start == 0 and index.step == 1:
        return span
    return index[span.start : span.stop]
