"""gelkit.compare."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from gelkit._errors import InputError, flag, whole_number
from gelkit._precision import float64
from gelkit._report import side_by_side
from gelkit._report.estimates import Estimates
from gelkit._report.summary import Summary
from gelkit._report.verdicts import Judged

Results = Sequence[Estimates | Judged] | Mapping[Any, Estimates | Judged]


@float64
def compare(
    fits: Results = (),
    *,
    keep: str | Sequence[str] | None = None,
    drop: str | Sequence[str] | None = None,
    labels: Mapping[str, str] | None = None,
    digits: int | None = None,
    stars: bool = True,
    rows: Mapping[str, Sequence[Any]] | None = None,
    results: Results | None = None,
) -> Summary:
    r"""A table for a paper, with a column for each set of estimates, or a row for each scan.

    Args:
        fits, results: Two names for one argument: a list, or a dict from titles, of fits, deltas and changes; or
            of scans that have a verdict.
        keep: The names of the rows to show, in their order. A `*` stands for any text, as in `"lag(*"`.
        drop: The same, for rows to leave out.
        labels: Text to show in place of a name. Names with one label share a row.
        digits: The decimals. By default three, or as many as a row's standard errors need.
        stars: Mark significance at 10%, 5% and 1%.
        rows: Lines of your own: a dict from each title to a value for each column.

    Returns:
        A `str` that also has `to_latex()`, a bare tabular for the booktabs package, `to_html()` and `to_markdown()`.

    Examples:
        >>> macro = gk.datasets.load("us_macro")
        >>> models = [gk.Model.from_formula(f"infl ~ {terms}", macro) for terms in ("unemp", "unemp + lag(infl, 1)")]
        >>> table = gk.compare([gk.fit(model, "onestep") for model in models], keep="unemp")
        >>> print(table.to_latex().splitlines()[-1])
        \end{tabular}
    """
    given = fits if results is None else results if isinstance(fits, tuple) and not fits else None
    titled: dict[str, Any] = {}
    if isinstance(given, Mapping):
        titled = {str(title): result for title, result in given.items()}
    elif isinstance(given, list | tuple):
        titled = {f"({i})": result for i, result in enumerate(given, 1)}
    kinds = [kind for kind in (Estimates, Judged) if all(isinstance(one, kind) for one in titled.values())]
    if len(kinds) != 1:
        raise InputError(
            "compare takes a list of results, or a dict from titles to them. They are either all estimates, from fit, "
            "delta and change; or all scans, from break_scan, score_tests and multiple_breaks."
        )
    for name, value in (("labels", labels), ("rows", rows)):
        if not isinstance(value, Mapping | None):
            raise InputError(f"{name} must be a dict; got {type(value).__name__}.")
    digits = None if digits is None else whole_number("digits", digits)
    kept = None if keep is None else _names("keep", keep)
    style = side_by_side.Style(
        kept, [] if drop is None else _names("drop", drop), labels or {}, digits, flag("stars", stars), rows or {}
    )
    return side_by_side.of_scans(titled, style) if kinds == [Judged] else side_by_side.of_estimates(titled, style)


def _names(what: str, given: Any) -> list[str]:
    names = list(given) if hasattr(given, "__iter__") and not isinstance(given, str) else [given]
    if not all(isinstance(name, str) for name in names):
        raise InputError(f"{what} must be a name, or a list of names; got {given!r}.")
    return names
