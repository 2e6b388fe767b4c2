"""The functions that a formula may call, and the way that missing values pass through them."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from gelkit._errors import is_number
from gelkit._model.formula import values
from gelkit._model.formula.values import Basis, Categories

# Calls by which the user asks about missing values, or fills them.
ASKS = {"isna", "isnull", "isnan", "notna", "notnull", "isfinite", "isinf", "isneginf", "isposinf"}
_FILLS = {"fillna", "nan_to_num", "ffill", "bfill", "interpolate", "combine_first", "replace"}
# These need truth values as such. Every other function gets them as 0, 1 and NaN.
_TAKES_TRUTH = {"piecewise", "invert", "bitwise_and", "bitwise_or", "bitwise_xor", "bitwise_not"}


# For a number of periods: each row's own row that much earlier, or -1. Without one, a period is a row.
Before = Callable[[int], np.ndarray] | None


def lag(x: Any, k: Any = 1, *, _before: Before = None) -> Any:
    if not is_number(k) or k != int(k):
        raise ValueError("the number of periods must be one whole number. Write several as lags(x, 1, 4)")
    if isinstance(x, Categories):
        return dataclasses.replace(x, parts=tuple((sign, lag(labels, k, _before=_before)) for sign, labels in x.parts))
    if isinstance(x, Basis):
        return dataclasses.replace(x, columns=lag(x.columns, k, _before=_before))
    if not values.has_rows(x):
        raise ValueError("only a column has lags")
    x = values.nullable(x)
    return x.shift(int(k)) if _before is None else x.reindex(_before(int(k))).reset_index(drop=True)


def _lags(*_: Any, **__: Any) -> Any:
    raise ValueError("lags stands for several terms, so it cannot be inside another function. Write lags(log(x), 1, 4)")


def diff(x: Any, k: Any = 1, *, _before: Before = None) -> Any:
    """x less its value k periods before. For categories, that of each dummy."""
    if isinstance(x, pd.Series) and not values.is_numeric(x):
        x = Categories.of(x)
    before = lag(x, k, _before=_before)
    if k == 0:
        raise ValueError("a difference over 0 periods is always 0")
    if isinstance(x, Categories):
        subtracted = tuple((-sign, labels) for sign, labels in before.parts)
        return dataclasses.replace(x, parts=x.parts + subtracted)
    change = values.floats(x) - values.floats(before)
    return change.drop(columns=x.spare) if isinstance(x, Basis) else change  # all of its changes add up to zero


def categories(data: Any, contrasts: Any = None, *, levels: Any = None, spans_intercept: bool = True) -> Categories:
    labels = values.labels_of(data)
    if not isinstance(labels, pd.Series):
        raise ValueError("C() takes one column")
    return Categories(((1, labels),), contrasts, None if levels is None else list(levels), spans_intercept)


def where(condition: Any, yes: Any, no: Any) -> pd.Series:
    """As R's ifelse: missing where the condition is, or the value that it picks."""
    holds = values.floats(pd.Series(condition)) != 0
    branches = [_plain(branch) for branch in (yes, no)]
    if not all(values.is_numeric(branch) for branch in branches):
        branches = [np.asarray(branch, dtype=object) for branch in branches]  # or NaN would become the text "nan"
    return values.masked(pd.Series(np.where(holds, *branches)), values.missing(condition))


def select(condlist: list[Any], choicelist: list[Any], default: Any = 0) -> Any:
    result = default
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        result = where(condition, choice, result)
    return result


def _log(x: Any, base: Any = None) -> Any:
    return np.log(x) if base is None else np.log(x) / np.log(base)


# These look after missing values themselves.
OWN: dict[str, Callable] = {"lag": lag, "diff": diff, "C": categories, "I": lambda data: data}
MODULES = {"np": np, "pd": pd, "contr": TRANSFORMS["contr"]}
FUNCTIONS: dict[str, Any] = {
    **{name: function for name, function in TRANSFORMS.items() if name not in (*MODULES, "hashed")},
    **{function.__name__: function for function in (abs, round, len, range, list, int, float, bool, str)},
    **OWN,
    "lags": _lags,
    "log": _log,
    "sqrt": np.sqrt,
    "exp10": lambda x: 10.0**x,  # formulaic's is x to the tenth power
    "min": lambda x: np.nanmin(x),
    "max": lambda x: np.nanmax(x),
    "sum": lambda x: np.nansum(x),
}


def is_stateful(function: Any) -> bool:
    return getattr(function, "__is_stateful_transform__", False)


def call_stateful(function: Callable, args: list[Any], options: dict[str, Any], state: dict[str, Any]) -> Any:
    """A transform such as center or poly. It learns `state` from the rows that have a value, unless it has it."""
    if not args or not values.has_rows(args[0]):
        raise ValueError("its first argument must be a column")
    data = values.floats(args[0])
    present = data[~values.missing(data)]
    if present.empty:
        return data
    result = function(present.to_numpy(), *args[1:], **options, _state=state)
    metadata = getattr(result, "__formulaic_metadata__", None)
    result = getattr(result, "__wrapped__", result)
    if isinstance(result, dict):
        table = pd.DataFrame(result, present.index).reindex(data.index)
        return Basis(table, metadata.drop_field) if metadata and metadata.spans_intercept else table
    if result.ndim == 1:
        return pd.Series(result, present.index).reindex(data.index)
    names = metadata.column_names if metadata else None
    return pd.DataFrame(result, present.index, names).reindex(data.index)


def call_method(owner: pd.Series, name: str, args: list[Any], options: dict[str, Any]) -> Any:
    """A method of a column, as in x.clip(0, 1)."""
    if name in ("where", "mask"):
        condition, other = (*args, options.get("other", np.nan))[:2]
        return where(condition, owner, other) if name == "where" else where(condition, other, owner)
    if name == "astype":
        converted = owner[~values.missing(owner)].astype(*args, **options)
        if not values.is_numeric(converted):
            converted = converted.astype("category")
        return values.nullable(converted).reindex(owner.index)
    if name == "fillna" and isinstance(owner.dtype, pd.CategoricalDtype):
        owner = owner.astype(object)  # the filling may be a new level
    if name == "fillna" and values.is_logical(owner):
        return owner.fillna(bool(*args, *options.values()))
    stays_whole = owner.dtype.kind in "iu" and not owner.hasnans
    plain = owner.astype(np.dtype(np.int64)) if stays_whole else _plain(owner)
    return call(getattr(plain, name), name, args, options, owner)


def call(function: Callable, name: str, args: list[Any], options: dict[str, Any], owner: Any = None) -> Any:
    """Any other function. Its result is missing wherever a column that it was given is."""
    if function is np.where:
        return where(*args, **options)
    if function is np.select:
        return select(*args, **options)
    if isinstance(function, np.ufunc) and (len(args) > function.nin or {"out", "where"} & set(options)):
        raise ValueError(f"{name} takes {function.nin} argument{'s' * (function.nin > 1)}")
    as_truth = name in _TAKES_TRUTH
    result = function(*_plain(args, as_truth), **{key: _plain(option, as_truth) for key, option in options.items()})
    sources = list(_columns_in([owner, *args, *options.values()]))
    if name in ASKS or name in _FILLS or name == "shift":
        return with_missing(result, sources, np.False_)
    return with_missing(result, sources, values.missing_in(sources))


def with_missing(result: Any, sources: list[Any], rows: Any) -> Any:
    """A result that has a value for each row of its sources as a column, missing in these rows."""
    is_array = isinstance(result, np.ndarray | pd.Categorical | pd.Series | pd.DataFrame) and result.ndim > 0
    if not sources or not is_array or len(result) != np.size(values.missing(sources[0])):
        return result
    if result.ndim == 2:
        result = pd.DataFrame(result).astype(np.dtype(float))
    elif not isinstance(result, pd.Series):
        result = pd.Series(result)
    if result.ndim == 1 and result.dtype.kind == "c":
        raise ValueError("it gives complex numbers")
    return values.masked(result, rows)


def _columns_in(arguments: Iterable[Any]) -> Iterable[Any]:
    for argument in arguments:
        if isinstance(argument, list | tuple):
            yield from _columns_in(argument)
        elif values.has_rows(argument):
            yield argument


def _plain(value: Any, as_truth: bool = False) -> Any:
    """A value in the types that NumPy knows."""
    if isinstance(value, list | tuple):
        return type(value)(_plain(item, as_truth) for item in value)
    value = values.labels_of(value)
    if as_truth and values.is_logical(value):
        return values.floats(value) == 1
    return values.floats(value) if values.has_rows(value) and values.is_numeric(value) else value
