"""Regressions from formulas such as "y ~ lag(y, 1) + x + [w ~ z1 + z2]"."""

import dataclasses
import re
import warnings
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula
from formulaic.errors import DataMismatchWarning, FormulaicError

from gelkit._errors import InputError, unknown
from gelkit._model.data import dates_of, is_frame
from gelkit._model.labels import row_labels

_FIRST_STAGE = re.compile(r"\[([^\[\]~]*)~([^\[\]~]*)\]")


def _lag(x: Any, k: int = 1) -> pd.Series:
    return pd.Series(x).shift(k)


def _diff(x: Any, k: int = 1) -> pd.Series:
    return pd.Series(x) - _lag(x, k)


_FUNCTIONS = {"lag": _lag, "diff": _diff, "sqrt": np.sqrt}


@dataclasses.dataclass(frozen=True)
class Design:
    """A formula on a frame. Its categories and centring stay those of the first frame."""

    text: str
    frame: pd.DataFrame
    specs: dict[str, Any]
    data: dict[str, pd.DataFrame]  # y, x and perhaps z, without the incomplete rows at the two ends
    dropped: tuple[int, int]  # how many those are

    @property
    def notes(self) -> tuple[str, ...]:
        counts = [f"{n} at the {where}" for n, where in zip(self.dropped, ("start", "end"), strict=True) if n]
        return (f"Incomplete rows were left out: {' and '.join(counts)}.",) * bool(counts)

    @classmethod
    def of(cls, text: Any, frame: Any, index: Any) -> "Design":
        if (
            not isinstance(text, str)
            or _FIRST_STAGE.sub("", text).count("~") != 1
            or len(_FIRST_STAGE.findall(text)) > 1
        ):
            raise InputError(
                f'A formula looks like "y ~ x + lag(y, 1)", or "y ~ x + [w ~ z1 + z2]" for IV; got {text!r}.'
            )
        left, right = text.split("~", 1)
        if not left.strip():
            raise InputError(f"The formula {text!r} has nothing on its left side.")
        parts = {"y": f"0 + {left}", "x": _FIRST_STAGE.sub(r"(\1)", right)}
        if stage := _FIRST_STAGE.search(right):
            parts["z"] = _FIRST_STAGE.sub(r"(\2)", right)
            inside, outside = ({term.strip() for term in x.split("+")} for x in (stage[1], _FIRST_STAGE.sub("", right)))
            if both := (inside & outside) - {""}:
                raise InputError(f"{min(both)} is both endogenous and exogenous in {text!r}. Keep it in one place.")
        return _evaluate(text, parts, _as_pandas(frame, index))

    def on(self, frame: Any, index: Any, after_own: bool = False) -> "Design":
        frame = _as_pandas(frame, index)
        if after_own:
            frame = pd.concat(
                [self.frame, frame], ignore_index=isinstance(row_labels(self.frame.index, len(self.frame), 1), range)
            )
        return _evaluate(self.text, self.specs, frame)


def _as_pandas(frame: Any, index: Any) -> pd.DataFrame:
    if not is_frame(frame) and not isinstance(frame, dict):
        raise InputError(f"A formula needs a pandas or polars frame, or a dict of columns; got {type(frame).__name__}.")
    if isinstance(index, str):
        if index not in frame:
            raise unknown("index column", index, list(frame.columns if is_frame(frame) else frame))
        index = (
            frame[index].to_numpy()
            if hasattr(frame[index], "to_numpy") and not hasattr(frame[index], "iloc")
            else frame[index]
        )
    index = dates_of(frame) if index is None else index
    if not isinstance(frame, pd.DataFrame):
        frame = pd.DataFrame(
            frame if isinstance(frame, dict) else {name: frame[name].to_numpy() for name in frame.columns}
        )
    labels = row_labels(index, len(frame), len(frame))
    return frame.set_axis(pd.RangeIndex(len(frame)) if isinstance(labels, range) else labels)


def _evaluate(text: str, parts: dict[str, Any], frame: pd.DataFrame) -> Design:
    row_labels(frame.index, len(frame), len(frame))
    used = [name for name in frame.columns if re.search(rf"(?<![\w.]){re.escape(str(name))}(?![\w(])", text)]
    if len(set(used)) < len(used):
        raise InputError(f"The frame has more than one column named {max(used, key=used.count)!r}. Rename or drop one.")
    plain = pd.DataFrame({name: _column(frame[name], text) for name in frame.columns if name in used})
    plain = plain.reset_index(drop=True).reindex(range(len(frame)))
    if re.search(r"\b(lag|diff)\(", text):
        _check_spacing(frame.index)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            warnings.simplefilter("error", DataMismatchWarning)
            formulas = {
                key: Formula(part, _ordering="none") if isinstance(part, str) else part for key, part in parts.items()
            }
            matrices = {key: formula.get_model_matrix(plain, context=_FUNCTIONS) for key, formula in formulas.items()}
    except (FormulaicError, DataMismatchWarning, SyntaxError, ValueError, TypeError, KeyError) as error:
        reason = re.sub(r"\x1b\[[0-9;]*m", "", str(error)).split("\n")[0]
        raise InputError(
            f"The formula {text!r} cannot be evaluated. {reason} The columns are {', '.join(map(str, frame.columns))}; "
            "put a name with spaces or signs between backticks."
        ) from error
    if not all(hasattr(matrix, "columns") for matrix in matrices.values()):
        raise InputError(
            f'The formula {text!r} has parts split by "|". Write instruments as in "y ~ x + [w ~ z1 + z2]".'
        )
    if matrices["y"].shape[1] != 1 or not all(matrix.shape[1] for matrix in matrices.values()):
        raise InputError(f"The formula {text!r} needs one numeric term on its left, and at least one on its right.")

    complete = np.all([np.isin(np.arange(len(frame)), matrix.index) for matrix in matrices.values()], axis=0)
    if not complete.any():
        raise InputError(f"No row has every value that {text!r} needs. Look for an empty column, or too long a lag.")
    first, end = complete.argmax(), len(frame) - complete[::-1].argmax()
    if not complete[first:end].all():
        row = first + complete[first:end].argmin()
        empty = [str(name) for name in used if plain[name][first : row + 1].isna().any()]
        raise InputError(
            f"There is a gap in the middle of the data, at row {row} ({frame.index[row]}), where "
            f"{', '.join(empty) or 'a term of the formula'} is missing or undefined. Fill it, or use one side of it."
        )
    dates = frame.index[first:end]
    data = {
        key: pd.DataFrame(x.loc[first : end - 1].to_numpy(float), dates, list(x.columns)) for key, x in matrices.items()
    }
    return Design(
        text,
        frame,
        {key: matrix.model_spec for key, matrix in matrices.items()},
        data,
        (int(first), int(len(frame) - end)),
    )


def _column(column: pd.Series, text: str) -> pd.Series:
    """Text becomes categories, so numbers with a stray word among them must not pass for text."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.remove_unused_categories()
    categorical = re.search(rf"C\(\s*`?{re.escape(str(column.name))}\b", text)
    if pd.api.types.is_numeric_dtype(column):
        return column if categorical else pd.Series(column.to_numpy(float, na_value=np.nan), column.index)
    if categorical:
        return column
    if column.dtype.kind in "mM" or isinstance(column.dtype, pd.PeriodDtype):
        raise InputError(f"The column {column.name!r} holds dates. For a trend, add a column of numbers.")
    numbers = pd.to_numeric(column, errors="coerce").astype(float)
    stray = numbers.isna() & column.notna()
    if not stray.any():
        return numbers
    if stray.mean() < 0.5:
        raise InputError(
            f"The column {column.name!r} holds numbers, but row {stray.argmax()} is {column[stray].iloc[0]!r}. "
            f"Correct it, or write C({column.name}) for categories."
        )
    return column.astype("category")


def _check_spacing(index: pd.Index) -> None:
    """A lag is the row before, which is wrong where a year, quarter or month has no row."""
    if isinstance(index, pd.PeriodIndex) and index.freqstr[0] in "YAQM":
        steps = np.diff(index.asi8)
    elif isinstance(index, pd.DatetimeIndex) and len(index) > 2 and np.diff(index).min() >= pd.Timedelta(days=25):
        steps = np.diff(12 * index.year + index.month)
    elif index.dtype.kind in "iu" and len(index) > 2 and index[0] >= 1000 and index[-1] <= 2500:
        steps = np.diff(index)
    else:
        return
    if len(steps) and (steps != steps.min()).any():
        row = (steps != steps.min()).argmax()
        raise InputError(
            f"The dates jump from {index[row]} to {index[row + 1]}, so lags there would be wrong. Add the missing rows."
        )
