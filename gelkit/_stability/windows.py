"""The window under test, and the windows that it is compared with (Andrews, 2003, sections 2.4 and 4)."""

import dataclasses
from typing import Any

import numpy as np

from gelkit._errors import InputError, whole_number
from gelkit._model.labels import Labels
from gelkit._sums.sets import Sets

MAX_WORK = 1e11  # T m^2: each window is multiplied by an m by m matrix


@dataclasses.dataclass(frozen=True)
class Windows:
    m: int
    begin: int
    rows: int

    @property
    def starts(self) -> np.ndarray:
        """The first rows of the windows that do not overlap the one under test, so none spans the join."""
        return np.concatenate(
            [np.arange(self.begin - self.m + 1), np.arange(self.begin + self.m, self.rows - self.m + 1)]
        )

    @property
    def all_starts(self) -> np.ndarray:
        """The same, then the window under test."""
        return np.append(self.starts, self.begin)

    @property
    def kept(self) -> Sets:
        """The rows behind each comparison's estimate: not those under test, nor the first half of its own window."""
        return Sets.of(0, self.rows, (self.begin, self.begin + self.m), (self.starts, self.starts + (self.m + 1) // 2))

    def members(self, starts: np.ndarray) -> np.ndarray:
        return starts[:, None] + np.arange(self.m)


def choose_windows(labels: Labels, least: int, m: Any, begin: Any, begin_date: Any) -> Windows:
    """`least` is the number of rows that an estimate needs."""
    rows, m = len(labels.index), whole_number("m", m, 1)
    if begin is not None and begin_date is not None:
        raise InputError("Give only one of begin and begin_date.")
    if begin_date is not None:
        begin = labels.row_of(begin_date)
    begin = None if begin is None else whole_number("begin", begin)

    def works(m: int) -> bool:
        longest = rows - m if begin is None else max(begin, rows - begin - m)
        return longest >= m and rows - m - (m + 1) // 2 >= least and rows * m**2 <= MAX_WORK

    if begin is not None and begin + m > rows:
        raise InputError(
            f"A window of {m} rows from row {begin} ends after the last of the {rows} rows. "
            f"The largest begin that works is {rows - m}."
        )
    if not works(m):
        most = next((k for k in range(min(m, rows // 2), 0, -1) if works(k)), 0)
        raise InputError(f"m={m} is too long a window for {rows} rows. The largest value that works is {most}.")
    return Windows(m, rows - m if begin is None else begin, rows)
