"""gelkit.read."""

import os
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, Literal

from gelkit._errors import InputError, choose, unknown

if TYPE_CHECKING:
    import pandas


def read(
    path: str | os.PathLike[str],
    *,
    time: str | Sequence[str] | Literal[False] | None = None,
    sheet: str | None = None,
    columns: str | Sequence[str] | None = None,
    panel: tuple[str, str] | None = None,
    date_order: Literal["dmy", "mdy"] | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
) -> "pandas.DataFrame":
    r"""Read a file as it was downloaded. Whatever is skipped or assumed is said in a `GelkitWarning`.

    Args:
        path: Delimited text, xlsx, Stata or Parquet, zipped or not.
        time: The column of dates, or those of their parts, as in `["year", "quarter"]`. By default it is found.
            False says that the rows have no order, as in a cross-section.
        sheet: Of a workbook. By default the one that has the data.
        columns: Read only these. They also tell which sheet, table and row of names is meant, and a number among them
            that cannot be read is an error. Without them, such a column stays text, with a warning.
        panel: `(unit, time)`, the two columns that label the rows of long data.
        date_order: Whether 01/02/2020 has its day or its month first, if the file leaves that in doubt.
        decimal: The decimal mark, likewise.
        encoding: By default UTF-8 or UTF-16, or else Windows-1252.

    Returns:
        A frame with the dates as its index, oldest first. A panel keeps its unit and its dates as columns.

    Examples:
        >>> with open("prices.csv", "w") as file:
        ...     print("quarter;price", "2020Q1;1,5", "2020Q2;1,75", sep="\n", file=file)
        >>> print(gk.read("prices.csv")["price"].tolist())
        [1.5, 1.75]
    """
    from gelkit._files import reading
    from gelkit._files.wanted import Wanted

    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be the name of a file; got {type(path).__name__}.")
    names, long = _names("columns", columns), tuple(_names("panel", panel))
    if panel is not None and (len(set(long)) != 2 or len(long) != 2 or time is not None):
        raise InputError('panel takes the columns of the unit and the time, as in ("firm", "year"), in place of time.')
    for what, value, choices in (("date_order", date_order, ["dmy", "mdy"]), ("decimal", decimal, [".", ","])):
        if value is not None:
            choose(what, value, choices)
    for what, text in (("sheet", sheet), ("encoding", encoding)):
        if not isinstance(text, str | None):
            raise InputError(f"{what} must be a name; got {text!r}.")
    dates = None if time is None else [] if time is False else _names("time", time)
    request = reading.Request(os.path.expanduser(path), dates, long, sheet, date_order, decimal, encoding)
    # As if a formula had named the columns, so that nothing is said of the others.
    wanted = Wanted(frozenset(names), "") if names else Wanted(frozenset(), is_whole_file=True)
    frame = reading.read(request, wanted)
    for name in names:
        if name not in frame:
            raise unknown("column", name, frame.columns)
    if long and frame[long[0]].astype(str).str.fullmatch(r"0|[1-9]\d{0,17}").all():
        frame = frame.astype({long[0]: "int64"})
    return frame[list(dict.fromkeys([*long, *names]))] if names else frame


def _names(what: str, given: Any) -> list[str]:
    if given is None:
        return []
    names = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if not all(isinstance(name, str) for name in names) or not names:
        raise InputError(f"{what} must be the name of a column, or a list of them; got {given!r}.")
    return names
