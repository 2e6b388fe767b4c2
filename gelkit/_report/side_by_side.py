"""Several fits in one table."""

from collections.abc import Mapping
from typing import Any

from gelkit._errors import InputError
from gelkit._report import wording
from gelkit._report.fit import Fit
from gelkit._report.report import STARS
from gelkit._report.summary import Notes, Summary, Table


def compare(fits: Any) -> Summary:
    """A table of fits side by side, from a list or a dict of titles. Like any summary, it has `to_latex`."""
    listed = (
        list(fits.values() if isinstance(fits, Mapping) else fits) if isinstance(fits, Mapping | list | tuple) else []
    )
    if not listed or not all(isinstance(fit, Fit) for fit in listed):
        raise InputError("compare takes a list of results of gelkit.fit, or a dict from titles to them.")
    titles = [*map(str, fits)] if isinstance(fits, Mapping) else [f"({i + 1})" for i in range(len(listed))]
    frames = [fit.to_frame() for fit in listed]
    rows = []
    for name in dict.fromkeys(name for fit in listed for name in fit.names):
        found = [frame.loc[name] if name in frame.index else None for frame in frames]
        rows.append(
            [name, *("" if x is None else wording.number(x["estimate"], 4) + wording.stars(x["pvalue"]) for x in found)]
        )
        rows.append(
            ["", *("" if x is None else f"({wording.number(x['se'], 3) if x['se'] else 'fixed'})  " for x in found)]
        )
    rows += [
        [
            "method",
            *(
                fit._method.name if isinstance(fit._method.name, str) else f"CR({fit._method.name.gamma:g})"
                for fit in listed
            ),
        ],
        ["rows", *(f"{fit.nobs:,}" for fit in listed)],
        ["over-identification", *(f"{fit.criterion:.3f}" if fit.pvalue >= 0 else "" for fit in listed)],
        ["its df", *(str(fit.df) for fit in listed)],
        ["its p-value", *(wording.pvalue(fit.pvalue) for fit in listed)],
    ]
    rows = rows if any(fit.df for fit in listed) else rows[:-3]
    notes = [
        f"{title}: {note}"
        for title, fit in zip(titles, listed, strict=True)
        for note in (fit._notes() if fit.ok else [f"The fit failed: {fit.status}."])
    ]
    return Summary(Table(["", *titles], rows), f"Standard errors are in parentheses. {STARS}", Notes(notes))
