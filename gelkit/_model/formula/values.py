"""What an expression's value is, and the operators, which keep every missing value missing.

A value is a constant, a Series or DataFrame with a row for each row of the data, `Categories` or a `Basis`. Truth
values and whole numbers have pandas' nullable types, so that they too can be missing.
"""

import ast
import dataclasses
import operator
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd

_ARITHMETIC: dict[type, Callable] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.mod,
    ast.Pow: operator.pow,
}
_COMPARISONS: dict[type, Callable] = {
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
_LARGEST_EXACT = 2**53


@dataclasses.dataclass(frozen=True)
class Categories:
    """Labels that become dummies once the rows are chosen.

    The value is the sum of each part's dummies times its sign. There is one part until `diff` adds more.
    """

    parts: tuple[tuple[int, pd.Series], ...]
    contrasts: Any = None
    levels: list[Any] | None = None
    spans_intercept: bool = True

    @classmethod
    def of(cls, labels: pd.Series) -> "Categories":
        return cls(((1, labels),))


@dataclasses.dataclass(frozen=True)
class Basis:
    """Columns that add up to the constant, so that `spare` goes where the model has one."""

    columns: pd.DataFrame
    spare: Any


def has_rows(value: Any) -> bool:
    return isinstance(value, pd.Series | pd.DataFrame | Categories | Basis)


def is_numeric(value: Any) -> bool:
    if isinstance(value, pd.Series):
        return value.dtype.kind in "biuf"
    return isinstance(value, pd.DataFrame | Basis | int | float | np.number | np.bool_)


def is_logical(value: Any) -> bool:
    return isinstance(value, pd.Series) and value.dtype.kind == "b"


def floats(value: Any) -> Any:
    """Numbers as floats, with NaN for missing. As in R, true is 1, so that two truths add up to 2."""
    if not is_numeric(value):
        raise ValueError("it does arithmetic on something other than numbers, such as text, categories or dates")
    if isinstance(value, pd.Series):
        return pd.Series(value.to_numpy(np.dtype(float), na_value=np.nan, copy=True), value.index, name=value.name)
    if isinstance(value, Basis):
        return value.columns
    return value if isinstance(value, pd.DataFrame) else np.float64(value)


def missing(value: Any) -> Any:
    """For each row, whether the value is missing or infinite."""
    if isinstance(value, Categories):
        return missing_in(labels for _, labels in value.parts)
    if isinstance(value, pd.DataFrame | Basis):
        return ~np.isfinite(floats(value).to_numpy()).all(axis=1)
    if isinstance(value, pd.Series):
        return ~np.isfinite(floats(value).to_numpy()) if is_numeric(value) else value.isna().to_numpy()
    return np.bool_(pd.api.types.is_scalar(value) and pd.isna(value))


def infinite(value: Any) -> Any:
    if not is_numeric(value):
        return np.False_
    found = np.isinf(floats(value).to_numpy())
    return found if found.ndim == 1 else found.any(axis=1)


def missing_in(values: Iterable[Any]) -> Any:
    found: Any = np.False_
    for value in values:
        found = found | missing(value)
    return found


def masked(value: Any, rows: Any) -> Any:
    """The value, made missing in these rows. An infinity stays, to be reported as one."""
    if not isinstance(value, pd.Series | pd.DataFrame):
        return value
    rows = np.broadcast_to(rows & ~infinite(value), len(value))
    if isinstance(value, pd.DataFrame):
        return value.mask(np.broadcast_to(rows[:, None], value.shape))
    return nullable(value).mask(rows) if rows.any() else nullable(value)


def nullable(value: Any) -> Any:
    if is_logical(value):
        return value.astype(pd.BooleanDtype())
    return value.astype(pd.Int64Dtype()) if isinstance(value, pd.Series) and _is_whole(value) else value


def arithmetic(sign: ast.operator, left: Any, right: Any) -> Any:
    if type(sign) not in _ARITHMETIC:
        raise ValueError("the operators are + - * / // % and the power, ** or ^")
    result = _ARITHMETIC[type(sign)](*_aligned(floats(left), floats(right)))
    if _is_whole(left) and _is_whole(right) and not isinstance(sign, ast.Div):
        result = _as_whole(result)
    return masked(result, missing_in([left, right]))


def compare(sign: ast.cmpop, left: Any, right: Any) -> Any:
    if type(sign) not in _COMPARISONS:
        raise ValueError("the comparisons are == != < <= > >=, and x.isin([1, 2])")
    left, right = labels_of(left), labels_of(right)
    has_numbers = is_numeric(left) or is_numeric(right)
    if has_numbers and (_is_text(left) or _is_text(right)):
        raise ValueError("it compares numbers with text")
    operands = [floats(side) if is_numeric(side) else side for side in (left, right)]
    return masked(_COMPARISONS[type(sign)](*operands), missing_in([left, right]))


def truth(value: Any) -> Any:
    """As in R, any number but 0 is true."""
    return masked(floats(value) != 0, missing(value))


def labels_of(value: Any) -> Any:
    """Categories as their labels; any other value as it is."""
    if not isinstance(value, Categories):
        return value
    if len(value.parts) > 1:
        raise ValueError("a difference of categories is several columns, and only lag and diff apply to it")
    return value.parts[0][1]


def _aligned(left: Any, right: Any) -> tuple[Any, Any]:
    """Pandas would match a Series with a DataFrame's columns, and two DataFrames by their columns' names."""
    if isinstance(left, pd.DataFrame) and has_rows(right):
        return left, right.to_numpy().reshape(len(right), -1)
    if isinstance(right, pd.DataFrame) and has_rows(left):
        return left.to_numpy()[:, None], right
    return left, right


def _as_whole(result: Any) -> Any:
    """Whole numbers stay whole, for arguments and for the names of levels: C(k % 4)[T.1]."""
    if np.any(np.abs(result) > _LARGEST_EXACT) or np.any(result % 1 > 0):
        return result
    if isinstance(result, pd.Series):
        return result.astype(pd.Int64Dtype())
    return result if np.isnan(result) else int(result)


def _is_whole(value: Any) -> bool:
    return value.dtype.kind in "biu" if isinstance(value, pd.Series) else isinstance(value, int | np.integer)


def _is_text(value: Any) -> bool:
    return isinstance(value, str) or (isinstance(value, pd.Series) and pd.api.types.infer_dtype(value) == "string")
