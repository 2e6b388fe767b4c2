"""Which rows a regression uses, given each factor's value in every row."""

from typing import Any

import numpy as np
import pandas as pd

from gelkit._errors import InputError
from gelkit._model.formula import values


def complete_rows(evaluated: dict[str, Any], labels: pd.Index) -> np.ndarray:
    """For each row, whether every factor has a value. An infinity in a row that lacks nothing else is refused."""
    incomplete = np.zeros(len(labels), dtype=bool)
    for value in evaluated.values():
        incomplete |= values.missing(value) & ~values.infinite(value)
    for name, value in evaluated.items():
        infinite = values.infinite(value) & ~incomplete
        if infinite.any():
            raise InputError(
                f"{name} is infinite at {place(infinite.argmax(), labels)}, as after log(0) or a division by 0. "
                "Change the term, or leave out that row."
            )
    if incomplete.all():
        empty = [name for name, value in evaluated.items() if values.missing(value).all()]
        cause = f"{empty[0]} has no value in any row" if empty else "No row has every value that the formula needs"
        raise InputError(f"{cause}. Look for columns that do not overlap, or too long a lag.")
    return ~incomplete


def chosen_rows(evaluated: dict[str, Any], labels: pd.Index, may_skip: bool) -> np.ndarray:
    """The complete rows. Unless rows may be skipped, a gap between the first and the last is refused."""
    complete = complete_rows(evaluated, labels)
    rows = np.flatnonzero(complete)
    if not may_skip and len(rows) <= np.ptp(rows):
        row = rows[0] + int(complete[rows[0] :].argmin())
        lacking = [name for name, value in evaluated.items() if values.missing(value)[row]]
        raise InputError(
            f"There is a gap in the middle of the data, at {place(row, labels)}, where "
            f"{', '.join(lacking)} is missing or undefined. Fill it, use one side of it, or give missing='drop'."
        )
    return rows


def place(row: int, labels: pd.Index) -> str:
    return f"row {row} ({labels[row]})"
