"""The groups that a column's name stands for, in clusters and absorbed effects."""

import contextlib
import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from gelkit._arrays import is_traced
from gelkit._errors import InputError
from gelkit._model.panel import in_rows, named_columns


def codes_of(labels: Any) -> np.ndarray:
    """Numbered from zero as they first appear. A missing label is -1."""
    import pandas

    return pandas.factorize(np.asarray(labels))[0].astype(np.int64)


def crossed(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The codes of the pairs."""
    is_known, found = (first >= 0) & (second >= 0), np.full(len(first), -1)
    found[is_known] = codes_of((first * (second.max() + 1) + second)[is_known])
    return found


def named_groups(what: str, name: str, data: Any) -> np.ndarray:
    """The code of each row of the data. "state:year" crosses two columns, unless one has that name."""
    parts = [name] if name in named_columns(data) else [part.strip() for part in name.split(":")]
    columns = [in_rows(what, part, data, None) for part in parts]
    if is_traced(columns):
        raise InputError(f"The column {name!r} is traced, and {what} needs known labels. Pass them as an array.")
    return functools.reduce(crossed, map(codes_of, columns))


class Groups:
    """The user's data, with the columns that the model does not use. Their values are not copied."""

    def __init__(self, data: Any = None) -> None:
        self._data = dict(data) if isinstance(data, Mapping) else data
        if hasattr(data, "iloc"):  # so that sorting the user's own in place does not reach this one
            self._data = data.copy(deep=False)

    def codes(self, what: str, name: str) -> np.ndarray:
        if not named_columns(self._data):
            raise InputError(f"This model was not given a frame, so {what} needs the labels themselves, not {name!r}.")
        return named_groups(what, name, self._data)

    def __reduce__(self) -> tuple:
        """Only the codes, of the columns that can label groups."""
        kept = {}
        for name, column in named_columns(self._data).items():
            with contextlib.suppress(TypeError, ValueError):
                if np.ndim(column) == 1 and (codes := codes_of(column)).max() + 1 < len(codes):
                    kept[name] = np.where(codes < 0, np.nan, codes)
        return Groups, (kept,)
