"""Linear regressions as residual-times-instrument models."""

from collections.abc import Mapping
from typing import Any

from gelkit._arrays import Array
from gelkit._errors import InputError
from gelkit._model.data import matrix
from gelkit._model.indexes import in_order_of


def residual(theta: Array, data: Mapping[str, Array]) -> Array:
    return data["y"] - data["x"] @ theta


def instruments(theta: Array, data: Mapping[str, Array]) -> Array:
    return data["z" if "z" in data else "x"]


def by_name(data: Any, keys: tuple[str, ...], columns: Mapping[str, Any]) -> dict[str, Any]:
    """A regression's data, from a dict or a tuple. A frame with the model's own `columns` gets them in order."""
    if isinstance(data, Mapping) and set(data) == set(keys):
        parts = [data[key] for key in keys]
    elif isinstance(data, tuple | list) and len(data) == len(keys):
        parts = list(data)
    else:
        raise InputError(f"The data of this regression is a tuple ({', '.join(keys)}), or a dict with those keys.")
    return {key: in_order_of(columns.get(key), part) for key, part in zip(keys, parts, strict=True)}


def as_arrays(data: Mapping[str, Any]) -> dict[str, Array]:
    arrays = {name: matrix(name, value) for name, value in data.items()}
    y = arrays["y"]
    if y.shape[1] != 1:
        raise InputError(f"y has shape {y.shape}; wanted ({len(y)},). The order of the arguments is y, then x.")
    for name, array in arrays.items():
        if len(array) != len(y):
            raise InputError(f"{name} has shape {array.shape}; wanted ({len(y)}, k), one row for each row of y.")
    return arrays | {"y": y[:, 0]}
