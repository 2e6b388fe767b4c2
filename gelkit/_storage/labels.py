"""Dates and other labels as plain values. Each becomes a dict whose "type" says how to read it."""

import datetime
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

_MOMENTS: dict[str, Any] = {
    "timestamp": pd.Timestamp,
    "datetime": datetime.datetime,
    "date": datetime.date,
    "time": datetime.time,
}


def encode(value: Any, inner: Callable[[Any], Any]) -> dict[str, Any] | None:
    """None for what is no label."""
    if isinstance(value, pd.Index):
        return {"type": "index", "names": inner(list(value.names))} | _of_index(value, inner)
    if isinstance(value, pd.Period):
        return {"type": "period", "text": str(value), "ordinal": value.ordinal, "frequency": value.freqstr}
    if isinstance(value, pd.Interval):
        return {"type": "interval", "ends": inner([value.left, value.right]), "closed": value.closed}
    kind = next((name for name, cls in _MOMENTS.items() if isinstance(value, cls)), None)
    return kind and {"type": kind, "text": value.isoformat()}  # type: ignore[return-value]


def _of_index(index: pd.Index, inner: Callable[[Any], Any]) -> dict[str, Any]:
    if isinstance(index, pd.MultiIndex):
        return {"of": "levels", "values": inner([index.get_level_values(k) for k in range(index.nlevels)])}
    if isinstance(index, pd.PeriodIndex):
        return {
            "of": "periods",
            "values": inner(index.asi8),
            "frequency": index.freqstr,
            "first": list(map(str, index[:1])),
        }
    if isinstance(index, pd.CategoricalIndex):
        return {
            "of": "categories",
            "values": inner(index.codes),
            "categories": inner(index.categories),
            "ordered": index.ordered,
        }
    if isinstance(index, pd.TimedeltaIndex):
        return {"of": "durations", "values": inner(index.asi8), "unit": index.unit}
    if isinstance(index, pd.DatetimeIndex) and (index.tz is None or _is_named(index)):
        return {"of": "instants", "values": inner(index.asi8), "unit": index.unit, "zone": index.tz and str(index.tz)}
    if index.dtype.kind in "biuf":
        return {"of": "numbers", "values": inner(np.array(index.tolist()))}
    return {"of": "objects", "values": inner(index.tolist())}


def _is_named(dates: pd.DatetimeIndex) -> bool:
    """Whether the zone's name gives these local times. A fixed offset may bear the name of a zone with summer time."""
    try:
        return dates.tz_convert(str(dates.tz)).tz_localize(None).equals(dates.tz_localize(None))
    except (ValueError, LookupError, TypeError):
        return False


def decode(node: dict[str, Any], inner: Callable[[Any], Any]) -> Any:
    kind = node["type"]
    if kind == "period":
        return pd.Period(ordinal=node["ordinal"], freq=node["frequency"])
    if kind == "interval":
        return pd.Interval(*inner(node["ends"]), closed=node["closed"])
    if kind != "index":
        return _MOMENTS[kind].fromisoformat(node["text"])
    return _as_index(node, inner(node["values"]), inner).set_names(inner(node["names"]))


def _as_index(node: dict[str, Any], values: Any, inner: Callable[[Any], Any]) -> pd.Index:
    match node["of"]:
        case "levels":
            return pd.MultiIndex.from_arrays(values)
        case "periods":
            return pd.PeriodIndex.from_ordinals(values, freq=node["frequency"])
        case "categories":
            return pd.CategoricalIndex(pd.Categorical.from_codes(values, inner(node["categories"]), node["ordered"]))
        case "durations":
            return pd.TimedeltaIndex(values.view(f"m8[{node['unit']}]"))
        case "instants":
            dates = pd.DatetimeIndex(values.view(f"M8[{node['unit']}]"))
            return dates if node["zone"] is None else dates.tz_localize("UTC").tz_convert(node["zone"])
    return pd.Index(values, tupleize_cols=False)
