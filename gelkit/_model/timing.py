"""What a model says or refuses when its rows are not one series in time.

A timing is a frame of the columns that may tell the time, indexed by the rows' labels. Data without pandas has none.
"""

from typing import Any

from gelkit._errors import InputError, warn
from gelkit._model.data import pandas_frames
from gelkit._model.indexes import PANDAS_LOCK

_NEEDS_ONE_SERIES = "Tests over time and HAC covariances need one series, oldest first."
_LAGS = "The function returns fewer rows than the data has, as with lags or leads"


def timing_of(data: Any, index: Any) -> Any:
    """From the labels of the rows, and the first frame in the data that has as many rows and tells the time."""
    if index is None:
        return None
    import pandas as pd

    from gelkit._model.time_order import time_columns

    with PANDAS_LOCK:
        for frame in pandas_frames(data):
            if len(frame) == len(index) and (names := time_columns(frame)):
                return frame[names].set_axis(index).copy()
        return pd.DataFrame(index=index)


def order_notes(timing: Any, lagged: bool) -> tuple[str, ...]:
    """For summaries. A `lagged` moment function is refused rows that are out of order, and warned of a gap."""
    if timing is None:
        return ()
    from gelkit._model import time_order

    with PANDAS_LOCK:
        fault = time_order.disorder(timing)
        gap = time_order.gap(timing) if lagged and fault is None else None
    if fault is not None and lagged:
        raise InputError(
            f"{fault.finding}. {_LAGS}, and those would be wrong. {fault.remedy} "
            "If the function allows for this order, leave the dates out of its data."
        )
    if fault is not None:
        return (f"The rows are taken in the order given. {fault.finding}. {_NEEDS_ONE_SERIES}",)
    if gap is None:
        return ()
    note = f"{gap.finding}. {_LAGS}, and those are wrong across the gap. {gap.remedy}"
    warn(note)
    return (note,)


def continued(old: Any, new: Any, dated: bool, may_skip: bool) -> Any:
    """One frame below the other, in the columns that they share. The new rows must take up where the old ones end."""
    if old is None or new is None:
        return None
    import pandas as pd

    from gelkit._model import time_order

    with PANDAS_LOCK:
        shared = [name for name in old.columns if name in new.columns]
        old, new = old[shared], new[shared]
        if dated:
            _check_same_type("dates", old.index, new.index)
        for name in time_order.time_columns(old):
            _check_same_type(f"dates in {name!r}", pd.Index(old[name].dropna()), pd.Index(new[name].dropna()))
        longer = pd.concat([old, new], ignore_index=not dated)
        if not (dated and longer.index.has_duplicates):  # which the labels refuse, naming the date
            _check_follows(old, longer, may_skip)
    return longer


def _check_follows(old: Any, longer: Any, may_skip: bool) -> None:
    from gelkit._model import time_order

    if not time_order.is_one_series(old):
        return
    if fault := time_order.disorder(longer):
        raise InputError(f"{fault.finding}. Pass only the rows that come after the model's last, oldest first.")
    if not may_skip and (fault := time_order.gap(longer, known=len(old))):
        raise InputError(f"{fault.finding}, so the new rows skip a period. {fault.remedy}")


def _check_same_type(what: str, old: Any, new: Any) -> None:
    if len(old) == 0 or len(new) == 0:
        return
    try:
        sorted([old[-1], new[0]])
    except (TypeError, ValueError) as error:
        raise InputError(
            f"The new rows' {what} are of another type than the model's: {new[0]!r} follows {old[-1]!r}. "
            "Convert them, as with to_period() or to_timestamp()."
        ) from error


def check_not_one_row(data: Any) -> None:
    """For a model whose data has named columns."""
    if hasattr(data, "iloc") and data.ndim == 1:
        raise InputError(
            "The new rows came as a Series, and the model needs a frame. "
            "For one row, write frame.iloc[[i]] or frame.loc[[date]], with two pairs of brackets."
        )
