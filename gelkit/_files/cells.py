"""Rows of cells, and what one cell holds: nothing, text, or a number as people write it."""

import functools
import numbers
import re
import unicodedata
from collections.abc import Iterable
from typing import Any, NamedTuple

import pandas as pd

_MISSING = {
    *("", ".", "..", "...", "\u2026", "-", "--", "---", "\u2013", "\u2014", ":"),
    *("na", "n/a", "n.a.", "n.a", "(na)", "<na>", "#n/a", "#n/a n/a", "#na", "#nv", "nan", "null", "none"),
    *("nd", "n.d.", "no data", "not available", "not applicable"),
}
# Eurostat's colon with a flag, Stata's .a to .z, and the British government's [x].
_MISSING_WITH_REASON = re.compile(r": ?[a-z@|]{1,4}|\.[a-z]|\[[cxz]\]|-\(\w\)")
# Eurostat's letters, as in "5.1 p", but not "bn" for billions; or a mark of a footnote, as in "5.1(P)".
_FLAG = re.compile(r"(?<=[\d%])(?: (?!bn$)[bcdefinprsuz]{1,4}|[pr]| ?\([A-Za-z]\)| ?\[[a-z]\]| ?\*+)$")
_SUFFIX = re.compile(r"(?<=\d) ?([kKMBT])$")
_POWERS = {"k": 3, "K": 3, "M": 6, "B": 9, "T": 12}
_CURRENCY_OR_PERCENT = re.compile("^[$\u20ac\u00a3\u00a5]\\s*|\\s*[$\u20ac\u00a3\u00a5%]$")
_NEGATIVE = re.compile(r"-\s*(.*)|\((.*)\)|(.*\d)-")
_SEPARATORS = {".": ", '\u2019", ",": ". '\u2019"}  # of thousands, for each decimal mark
_PLAIN = re.compile(r"-?\d+(\.\d+)?", re.ASCII)


class Row(NamedTuple):
    place: str  # such as "line 3"
    cells: list[Any]
    after_blank: bool = False

    def at(self, column: int) -> Any:
        return self.cells[column] if column < len(self.cells) else ""

    @property
    def filled(self) -> list[int]:
        return [column for column, cell in enumerate(self.cells) if cell != ""]


def tidy_rows(rows: Iterable[tuple[str, Iterable[Any]]]) -> list[Row]:
    """Without blank rows, stray spaces and invisible characters."""
    tidied, after_blank = [], False
    for place, cells in rows:
        row = Row(place, [tidy(cell) for cell in cells], after_blank)
        after_blank = not row.filled
        if not after_blank:
            tidied.append(row)
    return tidied


def tidy(cell: Any) -> Any:
    if not isinstance(cell, str):
        return cell
    if not cell.isascii():
        cell = unicodedata.normalize("NFC", re.sub("[\u200b-\u200f]", "", cell))
    return " ".join(cell.replace("\x1a", "").split())


def listed(items: Iterable[Any], most: int = 6) -> str:
    """For a message."""
    texts = [str(item) for item in items]
    return ", ".join(texts[:most]) + (f" and {len(texts) - most} more" if len(texts) > most else "")


def is_missing(cell: Any) -> bool:
    if isinstance(cell, str):
        if cell[-1:].isdigit():  # the usual case, for speed
            return False
        text = cell.strip().lower()
        return text in _MISSING or bool(_MISSING_WITH_REASON.fullmatch(text))
    return pd.api.types.is_scalar(cell) and bool(pd.isna(cell))


def is_number(cell: Any) -> bool:
    return not is_missing(cell) and (value(cell, ".") is not None or value(cell, ",") is not None)


def has_flag(cell: Any) -> bool:
    return isinstance(cell, str) and bool(_FLAG.search(cell))


def has_suffix(cell: Any) -> bool:
    return isinstance(cell, str) and bool(_SUFFIX.search(cell.rstrip(")$\u20ac\u00a3\u00a5 ")))


def value(cell: Any, mark: str) -> float | None:
    """None if the cell is not a number when `mark` is the decimal mark."""
    if not isinstance(cell, str):
        return float(cell) if isinstance(cell, numbers.Number) else None  # type: ignore[arg-type]
    if mark == "." and _PLAIN.fullmatch(cell):
        return float(cell)
    return _written_value(cell, mark)


@functools.lru_cache(maxsize=2**16)
def _written_value(cell: str, mark: str) -> float | None:
    if re.search("[\u00b2\u00b3\u00b9\u2070-\u2079]", cell):  # a footnote's number, which would pass for a digit
        return None
    text = unicodedata.normalize("NFKC", cell).strip().replace("\u2212", "-").replace("\u2013", "-")
    text = re.sub(r"^'|^=\"(.*)\"$", r"\1", text)  # how spreadsheets keep a number as text
    text = _CURRENCY_OR_PERCENT.sub("", _FLAG.sub("", text))
    negative = _NEGATIVE.fullmatch(text)
    text = negative[negative.lastindex or 0] if negative else text.removeprefix("+")
    text = _CURRENCY_OR_PERCENT.sub("", text)
    suffix = _SUFFIX.search(text)
    text = _SUFFIX.sub("", text)
    if not _digits(mark).fullmatch(text):
        return None
    ungrouped = text.translate(str.maketrans(mark, ".", _SEPARATORS[mark]))
    size = float(ungrouped) * 10 ** (_POWERS[suffix[1]] if suffix else 0)
    return -size if negative else size


@functools.cache
def _digits(mark: str) -> re.Pattern[str]:
    thousands = rf"[1-9]\d{{0,2}}([{_SEPARATORS[mark]}])\d{{3}}(?:\1\d{{3}})*"
    no_whole_part = rf"(?=[{mark}]\d)"
    lakhs = [r"[1-9]\d?(?:,\d\d)+,\d{3}"] if mark == "." else []
    whole_part = "|".join([r"\d+", thousands, *lakhs, no_whole_part])
    return re.compile(rf"(?:{whole_part})(?:[{mark}]\d*)?(?:[eE][+-]?\d+)?")
