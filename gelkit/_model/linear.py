"""Linear regressions as residual-times-instrument models."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from gelkit._arrays import Array
from gelkit._errors import InputError
from gelkit._model.contract import Contract
from gelkit._model.data import matrix
from gelkit._model.indexes import in_order_of
from gelkit._model.program import Program, trace


def residual(theta: Array, data: Mapping[str, Array]) -> Array:
    return data["y"] - data["x"] @ theta


def instruments(theta: Array, data: Mapping[str, Array]) -> Array:
    return data["z" if "z" in data else "x"]


@functools.lru_cache(maxsize=32)
def traced(p: int, forms: tuple[tuple[str, jax.ShapeDtypeStruct], ...]) -> tuple[Program, list[int], list[Array]]:
    """Those two, for data with these keys and shapes. They are the same for every regression, so one trace will do."""
    keys, shapes = zip(*forms, strict=True)

    def program(theta: Array, columns: list[Array]) -> list[Array]:
        data = dict(zip(keys, columns, strict=True))
        return [residual(theta, data), instruments(theta, data)]

    return trace(program, p, list(shapes))


@dataclasses.dataclass(frozen=True)
class Residuals:
    """Of a system, whose data has the responses, all the regressors and all the instruments side by side."""

    of_regressors: tuple[int, ...]  # the equation of each
    equations: tuple[int, ...]  # the same for the instruments

    def __call__(self, theta: Array, data: Mapping[str, Array]) -> Array:
        return data["y"] - (data["x"] * theta) @ np.eye(max(self.equations) + 1)[list(self.of_regressors)]


def described_like(contract: Contract, old: Contract, keeps_dates: bool) -> Contract:
    """For new arrays in the place of a formula's columns, which then stand for the same rows of its frame."""
    labels = dataclasses.replace(contract.labels, notes=old.labels.notes) if keeps_dates else contract.labels
    labels = labels if contract.absorption is None else dataclasses.replace(labels, setting=old.labels.setting)
    rows = {"data_rows": old.data_rows, "data_length": old.data_length, "frame_index": old.frame_index}
    rows["groups"] = old.groups
    return dataclasses.replace(contract, labels=labels, residuals=old.residuals, **rows if keeps_dates else {})


def by_name(data: Any, keys: tuple[str, ...], columns: Mapping[str, Any]) -> dict[str, Any]:
    """A regression's data, from a dict or a tuple. A frame with the model's own `columns` gets them in order."""
    if isinstance(data, Mapping) and set(data) == set(keys):
        parts = [data[key] for key in keys]
    elif isinstance(data, tuple | list) and len(data) == len(keys):
        parts = list(data)
    else:
        raise InputError(f"The data of this regression is a tuple ({', '.join(keys)}), or a dict with those keys.")
    return {key: in_order_of(columns.get(key), part) for key, part in zip(keys, parts, strict=True)}


def as_arrays(data: Mapping[str, Any], equations: tuple[int, ...] | None = None) -> dict[str, Array]:
    arrays = {name: matrix(name, value) for name, value in data.items()}
    y = arrays["y"]
    if y.shape[1] != 1 and equations is None:
        raise InputError(f"y has shape {y.shape}; wanted ({len(y)},). The order of the arguments is y, then x.")
    for name, array in arrays.items():
        if len(array) != len(y):
            raise InputError(f"{name} has shape {array.shape}; wanted ({len(y)}, k), one row for each row of y.")
    return arrays | {"y": y[:, 0] if equations is None else y}
