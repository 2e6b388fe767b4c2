"""Arrays, pytrees and frames as a flat list of arrays."""

import collections
import dataclasses
from collections.abc import Mapping
from typing import Any, Literal

import jax
import numpy as np

from gelkit._arrays import Array, is_traced, join
from gelkit._errors import InputError, is_number, warn
from gelkit._model.indexes import common_index

Order = Literal["C", "F"]
_ALIGNMENT = 64  # bytes


def is_frame(value: Any) -> bool:
    """Asked of its type, since reading a pandas frame's dtypes touches the process's warning filters."""
    return hasattr(type(value), "dtypes") and hasattr(value, "columns")


def _is_pandas(value: Any) -> bool:
    return hasattr(value, "iloc")


def numeric(value: Any, order: Order = "C") -> Array | None:
    """A private copy as an array of numbers, with NaN for whatever is missing; None if it does not hold numbers."""
    array = _numbers(value)
    if not isinstance(array, np.ndarray):
        return array
    # JAX reads such an array in place on a CPU, and copies any other.
    space = np.empty(array.nbytes + _ALIGNMENT, np.uint8)
    own = np.ndarray(array.shape, array.dtype, space, -space.ctypes.data % _ALIGNMENT, order=order)
    own[...] = array
    return own


def _numbers(value: Any) -> Array | None:
    """The same, perhaps in the caller's memory."""
    if is_traced(value):
        return jax.numpy.asarray(value)
    if is_frame(value):
        columns = [_numbers(value[name]) for name in _column_names(value)]
        usable = [column for column in columns if column is not None]
        return np.column_stack(usable) if usable and len(usable) == len(columns) else None
    if np.ma.isMaskedArray(value):
        return np.ma.filled(value.astype(float), np.nan)
    try:
        if _is_pandas(value) and not isinstance(value.dtype, np.dtype) and value.dtype.kind in "biuf":
            dtype = value.dtype.subtype if hasattr(value.dtype, "subtype") else value.dtype.numpy_dtype
            return value.to_numpy(dtype=float, na_value=np.nan) if value.hasnans else value.to_numpy(dtype=dtype)
        array = np.asarray(value.to_numpy() if hasattr(value, "to_numpy") else value)
        if array.dtype.kind == "O" and not any(isinstance(item, str) for item in array.ravel()):
            array = array.astype(float)
    except (TypeError, ValueError):
        return None
    return array if array.dtype.kind in "biuf" or array.dtype.name == "bfloat16" else None


def matrix(name: str, value: Any) -> Array:
    """(T, k) numbers, from a vector, a matrix, a series or a frame. They may be in the caller's memory."""
    array = _numbers(value)
    if array is None:
        other = [column for column in _column_names(value) if numeric(value[column]) is None] if is_frame(value) else []
        raise InputError(f"{name} must hold real numbers" + (f"; the columns {other} do not." if other else "."))
    if array.ndim not in (1, 2) or 0 in array.shape:
        raise InputError(f"{name} must have one row for each period: got shape {array.shape}, wanted (T,) or (T, k).")
    return array.reshape(len(array), -1)


def column_names(value: Any) -> tuple[str, ...] | None:
    if is_frame(value):
        return tuple(map(str, value.columns))
    name = getattr(value, "name", None)
    return (name,) if isinstance(name, str) and name else None


def _column_names(frame: Any) -> list[Any]:
    names = list(frame.columns)
    repeated = [name for name, count in collections.Counter(names).items() if count > 1]
    if repeated:
        raise InputError(f"The frame has more than one column named {repeated[0]!r}. Rename or drop one.")
    return names


def indexes_of(data: Any) -> list[Any]:
    """The labels that came with the data: each pandas index, and the one date column of each polars frame."""
    found = []
    for leaf in jax.tree.leaves(_ordered(data, keep_frames=True)):
        if _is_pandas(leaf):
            found.append(leaf.index)
        elif is_frame(leaf):
            kinds = zip(leaf.columns, leaf.dtypes, strict=True)
            dated = [name for name, kind in kinds if kind.base_type().__name__ in ("Date", "Datetime")]
            if len(dated) == 1:
                import pandas as pd

                found.append(pd.Index(from_polars(leaf[dated[0]]), name=dated[0]))
    return found


def from_polars(column: Any) -> Any:
    """A column's values. Times keep their zone, and so their local day."""
    if (zone := getattr(column.dtype, "time_zone", None)) is None:
        return column.to_numpy()
    import pandas as pd

    return pd.DatetimeIndex(column.to_numpy()).tz_localize("UTC").tz_convert(zone)


def pandas_frames(data: Any) -> list[Any]:
    return [leaf for leaf in jax.tree.leaves(_ordered(data, keep_frames=True)) if _is_pandas(leaf) and is_frame(leaf)]


def dates_of(data: Any) -> Any:
    """The index that the longest of them share."""
    indexes = indexes_of(data)
    rows = max(map(len, indexes), default=0)
    return common_index(indexes, rows, rows)


def _ordered(data: Any, keep_frames: bool = False) -> Any:
    """Frames and dicts as ordered dicts, whose order JAX keeps; lists of numbers as arrays."""

    def convert(node: Any) -> Any:
        if is_frame(node) and not keep_frames:
            columns = ((name, numeric(node[name])) for name in _column_names(node))
            return collections.OrderedDict((name, column) for name, column in columns if column is not None)
        if isinstance(node, Mapping):
            return collections.OrderedDict((key, _ordered(value, keep_frames)) for key, value in node.items())
        return node

    def is_leaf(node: Any) -> bool:
        return isinstance(node, Mapping) or _is_number_list(node)

    return jax.tree.map(convert, data, is_leaf=is_leaf) if not keep_frames or not _is_number_list(data) else None


def with_keys_of(old: Any, data: Any) -> Any:
    """With its dicts' keys in the order of the old data's. JAX's transformations sort them."""
    if isinstance(old, Mapping) and isinstance(data, Mapping) and set(old) == set(data):
        return {key: with_keys_of(old[key], data[key]) for key in old}
    if type(old) in (tuple, list) and type(data) is type(old) and len(old) == len(data):
        return type(data)(map(with_keys_of, old, data))
    return data


def _is_number_list(node: Any) -> bool:
    if not isinstance(node, list) or not node:
        return False
    return is_number(node[0]) or isinstance(node[0], float) or _is_number_list(node[0])


@dataclasses.dataclass(frozen=True)
class Data:
    """The arrays of a pytree, apart from its structure and from leaves that are settings, such as a lag order."""

    arrays: tuple[Array, ...]
    names: tuple[str, ...]
    structure: Any
    settings: tuple[tuple[int, Any], ...]
    keys: tuple[tuple[int, Any], ...]  # the arrays that hold the bits of random keys, each with its kind of key

    @classmethod
    def of(cls, data: Any, order: Order = "C") -> "Data":
        leaves, structure = jax.tree.flatten_with_path(_ordered(data), is_leaf=_is_number_list)
        arrays: list[Array] = []
        keys: list[tuple[int, Any]] = []
        names, settings = [], []
        for position, (path, leaf) in enumerate(leaves):
            if is_key(leaf):
                keys.append((len(arrays), jax.random.key_impl(leaf)))
                leaf = jax.random.key_data(leaf)
            elif isinstance(leaf, jax.Array) and leaf.dtype == np.uint32 and leaf.shape[-1:] == (2,):
                keys.append((len(arrays), None))  # from jax.random.PRNGKey
            array = None if isinstance(leaf, int | str) else numeric(leaf, order)
            if array is None:
                settings.append((position, leaf))
            else:
                arrays.append(array)
                names.append("data" + jax.tree_util.keystr(path))
        return cls(tuple(arrays), tuple(names), structure, tuple(settings), tuple(keys))

    @property
    def lengths(self) -> list[int]:
        """Those of the arrays, longest first."""
        return sorted({len(array) for array in self.arrays if array.ndim}, reverse=True)

    def rebuild(self, arrays: Any) -> Any:
        leaves = list(arrays)
        for i, kind in self.keys:
            bits = jax.numpy.asarray(leaves[i].astype(np.uint32))
            leaves[i] = bits if kind is None else jax.random.wrap_key_data(bits, impl=kind)
        for position, leaf in self.settings:
            leaves.insert(position, leaf)
        return self.structure.unflatten(leaves)

    def extended(self, rows: int, more: "Data") -> Any:
        """This data with more rows. Arrays that do not have one row for each period stay as they are."""
        given = dict(zip(more.names, more.arrays, strict=True))
        series = [name for name, array in zip(self.names, self.arrays, strict=True) if array.shape[:1] == (rows,)]
        added = max((len(given[name]) for name in series if name in given and given[name].ndim), default=0)
        arrays, repeated = [], True
        for name, array in zip(self.names, self.arrays, strict=True):
            if name in series:
                new = given.get(name)
                if new is None or new.shape != (added, *array.shape[1:]):
                    got = "it is missing" if new is None else f"got {new.shape}"
                    raise InputError(f"The new rows need {name} with shape {(added, *array.shape[1:])}; {got}.")
                repeated = repeated and not is_traced(array, new) and np.array_equal(new[:rows], array, True)
                array = join([array, new])
            arrays.append(array)
        if repeated:
            raise InputError("The new data begins with the rows that the model already has. Pass only the new rows.")
        return self.rebuild(arrays)

    def same_shapes(self, other: "Data") -> bool:
        def form(data: Data) -> tuple:
            settings = [(i, leaf if isinstance(leaf, int | str) else id(leaf)) for i, leaf in data.settings]
            return data.structure, settings, data.keys, [array.shape for array in data.arrays]

        return form(self) == form(other)

    def same_form(self, other: "Data") -> bool:
        """With integers in the same places too, so that one trace serves both."""
        return self.same_shapes(other) and [*map(is_integral, self.arrays)] == [*map(is_integral, other.arrays)]


def is_key(value: Any) -> bool:
    return isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)


def is_integral(array: Array) -> bool:
    return is_key(array) or np.dtype(array.dtype).kind in "biu"


def widen(array: Array, keep_integers: bool) -> Array:
    if keep_integers and is_integral(array):
        return array if array.dtype == bool else array.astype(np.int64)
    return array if array.dtype == np.float64 and not is_traced(array) else array.astype(np.float64)


def warn_if_single(named: list[tuple[str, Array]]) -> None:
    def has_lost_digits(array: Array) -> bool:
        if is_integral(array) or np.dtype(array.dtype).itemsize >= 8:
            return False
        # Whole numbers and halves are exact in any precision.
        return is_traced(array) or bool((np.asarray(array, float) * 256 % 1 > 0).any())

    single = [name for name, array in named if has_lost_digits(array)]
    if single:
        warn(
            f"{', '.join(single[:3])} came as float32, which keeps only seven digits; gelkit computes in float64. "
            "Pass NumPy float64 arrays, or call jax.config.update('jax_enable_x64', True) before making JAX arrays."
        )
