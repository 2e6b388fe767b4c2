"""Which arrays of the data have one row for each period, and which of those rows the moments belong to."""

from collections.abc import Callable

import numpy as np

from gelkit._arrays import Array
from gelkit._errors import InputError
from gelkit._model.labels import Labels

_MOST_LAGS = 24  # an array that is longer than another series by more than this holds draws or a burn-in


def length_of_series(arrays: list[Array], moment_rows: int, moments_of: Callable[[list[Array]], Array] | None) -> int:
    """Among undated arrays, some of which may be draws or other constants. Traced ones are judged by length alone."""
    candidates = [i for i, array in enumerate(arrays) if array.ndim and len(array) >= moment_rows]
    lengths = {len(arrays[i]) for i in candidates}
    if len(lengths) > 1 and moments_of is not None:
        lengths = {len(arrays[i]) for i in candidates if _is_series(arrays, i, moments_of)} or lengths
    shortest = min(lengths, default=moment_rows)
    return max((length for length in lengths if length <= shortest + _MOST_LAGS), default=shortest)


def _is_series(arrays: list[Array], i: int, moments_of: Callable[[list[Array]], Array]) -> bool:
    """A change in one period moves a few moment rows far more than the rest. A change in one draw moves all alike."""
    changed = np.array(arrays[i])
    middle = len(changed) // 2
    changed[middle] = changed.max(axis=0) if (changed[middle] == changed.min(axis=0)).all() else changed.min(axis=0)
    effect = np.abs(moments_of([*arrays[:i], changed, *arrays[i + 1 :]]) - moments_of(arrays)).max(axis=0)
    return bool(effect.max() > 20 * np.median(effect))


def moment_span(data_rows: int, moment_rows: int, leads: int | None) -> range:
    """The data rows that have a moment row. The last `leads` have none, and any other shortfall is at the start."""
    shortfall = max(data_rows - moment_rows, 0)
    if (leads or 0) > shortfall:
        raise InputError(
            f"leads={leads} says that the last {leads} rows of the data have no moment row, but the function returns "
            f"{moment_rows} rows for {data_rows}. The largest value that works is {shortfall}."
        )
    first = shortfall - (leads or 0)
    return range(first, first + moment_rows)


def assumed_dates(labels: Labels, data_rows: int) -> str:
    """Lags and leads both shorten the moments, and only the user knows which it was."""
    return (
        f"The function returns {len(labels.index):,} rows for the data's {data_rows:,}. They were taken to be the last "
        f"ones, {labels.span(0, -1)}, as with lags. If it looks k rows ahead, every date is k too late: give the model "
        "leads=k. With lags alone, leads=0 confirms these dates."
    )
