"""Numbers as people write them, with either decimal mark."""

import math
import numbers
import re
import unicodedata
from typing import Any

import pandas as pd

from gelkit._errors import InputError, warn

_MISSING = {
    "",
    ".",
    "..",
    "...",
    "-",
    "--",
    "\u2013",
    "\u2014",
    "na",
    "n/a",
    "n.a.",
    "#n/a",
    "#na",
    "#nv",
    "nan",
    "null",
    "none",
    "nd",
}
_DRESS = re.compile("^[$\u20ac\u00a3\u00a5]\\s*|\\s*[$\u20ac\u00a3\u00a5%]$")
_GROUPS = {".": ", '\u2019", ",": ". '\u2019"}
_LAKHS = r"[1-9]\d?(?:,\d\d)+,\d{3}|"
_PATTERNS = {
    mark: re.compile(
        rf"(?:\d+|[1-9]\d{{0,2}}([{groups}])\d{{3}}(?:\1\d{{3}})*|{_LAKHS * (mark == '.')}(?=[{mark}]\d))"
        rf"(?:[{mark}]\d*)?(?:[eE][+-]?\d+)?"
    )
    for mark, groups in _GROUPS.items()
}
_UNGROUP = {mark: str.maketrans({mark: ".", **dict.fromkeys(groups)}) for mark, groups in _GROUPS.items()}


def is_missing(cell: Any) -> bool:
    return cell.strip().lower() in _MISSING if isinstance(cell, str) else bool(pd.isna(cell))


def _value(cell: Any, mark: str) -> float | None:
    """None if it is not a number when `mark` is the decimal mark."""
    if not isinstance(cell, str):
        return float(cell) if isinstance(cell, numbers.Number) else None  # type: ignore[arg-type]
    text = _DRESS.sub(
        "",
        re.sub(r"^'|^=\"(.*)\"$", r"\1", unicodedata.normalize("NFKC", cell).strip())
        .replace("\u2212", "-")
        .replace("\u2013", "-"),
    )
    signed = re.fullmatch(r"-\s*(.*)|\((.*)\)|(.*\d)-", text)
    text = _DRESS.sub("", signed[signed.lastindex or 0] if signed else text.removeprefix("+"))
    return float(text.translate(_UNGROUP[mark])) * (-1 if signed else 1) if _PATTERNS[mark].fullmatch(text) else None


def is_number(cell: Any) -> bool:
    return not is_missing(cell) and (_value(cell, ".") is not None or _value(cell, ",") is not None)


def convert(table: pd.DataFrame, decimal: str | None, delimiter: str | None, needed: list[str]) -> pd.DataFrame:
    """Columns of numbers become floats. One that is `needed` and in doubt is an error; another stays text."""
    readings = {name: _readings(table[name], decimal) for name in table}
    evidence = {mark for found in readings.values() if len(found) == 1 for mark in found}
    columns = {}
    for name, found in readings.items():
        column = table[name]
        if len(found) == 2 and not found["."].equals(found[","]):
            odd = column[found["."].ne(found[","]) & found["."].notna()]
            points = delimiter == "," or (delimiter != ";" and "," not in odd.iloc[0])
            marks = evidence or ({"."} if points else set())
            found = {mark: found[mark] for mark in marks} if len(marks) == 1 else {}
            if not found and name in needed:
                raise InputError(
                    f"In the column {name!r}, {odd.iloc[0]!r} in {odd.index[0]} could have a decimal mark or a "
                    'thousands separator. Give --decimal "." or --decimal ",".'
                )
        if found:
            columns[name] = next(iter(found.values()))
        else:
            columns[name] = column.map(lambda cell: None if is_missing(cell) else cell)
        if name in needed:
            _check_needed(column, bool(found), decimal)
    return pd.DataFrame(columns)


def _readings(column: pd.Series, decimal: str | None) -> dict[str, pd.Series]:
    """The column under each decimal mark that explains all its cells."""
    marks = decimal or ".,"
    if pd.api.types.is_numeric_dtype(column):
        return dict.fromkeys(marks, pd.Series(column.to_numpy(float, na_value=math.nan), column.index))
    truth = {"true": 1.0, "false": 0.0}
    cells = [math.nan if is_missing(cell) else truth.get(str(cell).lower(), cell) for cell in column]
    found = {}
    for mark in marks:
        values = []
        for cell in cells:
            if (value := _value(cell, mark)) is None:
                break
            values.append(value)
        else:
            found[mark] = pd.Series(values, column.index, float)
    return found


def _check_needed(column: pd.Series, numeric: bool, decimal: str | None) -> None:
    present = column[~column.map(is_missing).astype(bool)]
    if numeric:
        percent = present.map(lambda cell: isinstance(cell, str) and "%" in cell).astype(bool)
        if percent.any() and not percent.all():
            raise InputError(
                f"In the column {column.name!r} only some values have a percent sign, as in {percent.idxmax()}."
            )
        if percent.any():
            warn(f"The column {column.name!r} is in percent: 5% is read as 5.")
    elif present.map(is_number).mean() > 0.5:
        unread = min((present[[_value(cell, mark) is None for cell in present]] for mark in decimal or ".,"), key=len)
        raise InputError(
            f"The column {column.name!r} holds numbers, but {unread.index[0]} has {unread.iloc[0]!r}, which is not a "
            "number written like the others. Correct it, or leave it empty."
        )
