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
                f"{name} is infinite at {_place(infinite.argmax(), labels)}, as after log(0) or a division by 0. "
                "Change the term, or leave out that row."
            )
    if incomplete.all():
        empty = [name for name, value in evaluated.items() if values.missing(value).all()]
        cause = f"{empty[0]} has no value in any row" if empty else "No row has every value that the formula needs"
        raise InputError(f"{cause}. Look for columns that do not overlap, or too long a lag.")
    return ~incomplete


def unbroken_rows(evaluated: dict[str, Any], labels: pd.Index) -> slice:
    """The rows from the first complete one to the last. A gap between them is refused."""
    complete = complete_rows(evaluated, labels)
    first = int(complete.argmax())
    end = len(complete) - int(complete[::-1].argmax())
    if not complete[first:end].all():
        row = first + int(complete[first:end].argmin())
        lacking = [name for name, value in evaluated.items() if values.missing(value)[row]]
        raise InputError(
            f"There is a gap in the middle of the data, at {_place(row, labels)}, where "
            f"{', '.join(lacking)} is missing or undefined. Fill it, or use one side of it."
        )
    return slice(first, end)


def _place(row: int, labels: pd.Index) -> str:
    return f"row {row} ({labels[row]})"
