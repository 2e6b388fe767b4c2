"""Several results in one table: estimates in columns, or scans in rows."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from gelkit._errors import InputError, is_number, unknown
from gelkit._report import wording
from gelkit._report.break_scan import BreakScan
from gelkit._report.change import Change
from gelkit._report.estimates import Estimates, MeanMoments
from gelkit._report.fit import Fit
from gelkit._report.paper_table import PaperTable
from gelkit._report.summary import Notes, Summary
from gelkit._report.verdicts import Judged
from gelkit._sums.covariance import HAC, Cluster

_STARS = "Stars: * 10%, ** 5%, *** 1%."
_CORRECTIONS = {"Windmeijer": "Windmeijer", "false": "misspecified", "bootstrap": "bootstrap"}  # by a fit's own words
_USUAL_DECIMALS = 3
_MOST_DECIMALS = 9


class Style(NamedTuple):
    keep: list[str] | None
    drop: list[str]
    labels: Mapping[str, str]
    digits: int | None
    stars: bool
    rows: Mapping[str, Sequence[Any]]

    def label(self, name: str) -> str:
        """Spaces in a name do not count, since a formula's terms are respaced."""
        unspaced = {str(key).replace(" ", ""): label for key, label in self.labels.items()}
        return str(self.labels.get(name, unspaced.get(name.replace(" ", ""), name)))

    def chosen(self, names: list[str]) -> list[str]:
        kept = names if self.keep is None else _matching("name in keep:", self.keep, names)
        dropped = _matching("name in drop:", self.drop, names)
        if not (found := [name for name in kept if name not in dropped]):
            raise InputError("keep and drop leave no row for the table.")
        return found

    def starred(self, text: str, pvalue: float) -> str:
        return text + wording.stars(pvalue).strip() * self.stars

    def own_rows(self, count: int) -> list[list[str]]:
        for title, cells in self.rows.items():
            if isinstance(cells, str) or not hasattr(cells, "__len__") or len(cells) != count:
                raise InputError(
                    f"The row {title!r} needs a list of {count} values, one for each column; got {cells!r}."
                )
        return [[str(title), *map(self._cell, cells)] for title, cells in self.rows.items()]

    def _cell(self, value: Any) -> str:
        if isinstance(value, bool | np.bool_):
            return "yes" if value else "no"
        if isinstance(value, int | np.integer) or value is None:
            return "" if value is None else str(value)
        return (
            _fixed(float(value), _USUAL_DECIMALS if self.digits is None else self.digits)
            if is_number(value)
            else str(value)
        )


def _matching(what: str, patterns: list[str], names: list[str]) -> list[str]:
    """In the order of the patterns. Only * is special, since names have brackets and dots."""
    found: list[str] = []
    for pattern in patterns:
        expression = ".*".join(map(re.escape, pattern.split("*")))
        matches = [pattern] if pattern in names else [name for name in names if re.fullmatch(expression, name)]
        if not matches:
            raise unknown(what, pattern, names)
        found += matches
    return list(dict.fromkeys(found))


def _fixed(value: float, decimals: int) -> str:
    if not math.isfinite(value) or decimals > _MOST_DECIMALS:
        return wording.number(value, 3)
    return f"{value:.{decimals}f}"


def _decimals(sizes: list[float]) -> int:
    """Three; or more for the least of these to show two digits, or fewer if it would show more than four."""
    least = min((size for size in sizes if 0 < size < math.inf), default=1.0)
    order = math.floor(math.log10(least))
    return max(1 - order, min(_USUAL_DECIMALS, 3 - order), 0)


def of_estimates(results: dict[str, Estimates], style: Style) -> Summary:
    frames = [result.to_frame() for result in results.values()]
    names_by_label: dict[str, list[str]] = {}
    for name in style.chosen(list(dict.fromkeys(name for frame in frames for name in frame.index))):
        names_by_label.setdefault(style.label(name), []).append(name)
    body = []
    for label, names in names_by_label.items():
        found = [frame[frame.index.isin(names)] for frame in frames]
        if any(len(one) > 1 for one in found):
            raise InputError(f"labels gives {wording.listing(names)} the same label, {label!r}, within one column.")
        body += _rows_of_one(label, list(results.values()), [one.iloc[0] if len(one) else None for one in found], style)

    facts = [_facts(result) for result in results.values()]
    titles = [title for title in _FACTS if any(title in one for one in facts)]
    foot = [[style.label(title), *(one.get(title, "") for one in facts)] for title in titles]
    legend = ["Standard errors are in parentheses.", *[_STARS] * style.stars]
    if any(isinstance(result, Change) for result in results.values()):
        legend.append(f"A change's 95% interval{' and stars allow' if style.stars else ' allows'} for any search.")
    notes = [f"{title}: {note}" for title, result in results.items() for note in _notes(result)]
    return Summary(PaperTable(["", *results], body, style.own_rows(len(results)) + foot, legend), Notes(notes))


def _rows_of_one(label: str, results: list[Estimates], found: list[Any], style: Style) -> list[list[str]]:
    """Its estimates, their errors, and the intervals of any changes. `found` has None for a result that lacks it."""
    sizes = [x["se"] or abs(x["estimate"]) for x in found if x is not None]
    decimals = _decimals(sizes) if style.digits is None else style.digits
    rows = [[label], [""], [""]]
    for result, x in zip(results, found, strict=True):
        cells = ["", "", ""]
        if x is not None:
            cells[0] = style.starred(_fixed(x["estimate"], decimals), x["pvalue"])
            exact = "fitted" if isinstance(result, MeanMoments) else "fixed"
            cells[1] = f"({_fixed(x['se'], decimals) if x['se'] else exact})"
        if x is not None and isinstance(result, Change):
            cells[2] = f"[{_fixed(x['lower'], decimals)}, {_fixed(x['upper'], decimals)}]"
        for row, cell in zip(rows, cells, strict=True):
            row.append(cell)
    return [row for row in rows if any(row)]


_FACTS = (
    "method",
    "rows",
    "errors",
    "date",
    "log-likelihood",
    "AIC",
    "BIC",
    "over-identification",
    "its df",
    "its p-value",
)


def _facts(result: Estimates) -> dict[str, str]:
    if isinstance(result, Change):
        return {"date": result._labels.text(result.split - 1)}
    if not isinstance(result, Fit):
        return {}
    name = result._method.name
    facts = {
        "method": name if isinstance(name, str) else f"CR({name.gamma:g})" if hasattr(name, "gamma") else name._title
    }
    facts |= {"rows": f"{result.nobs:,}", "errors": _errors(result)} if result.nobs else {}
    if result.loglike is not None:
        values: dict[str, Any] = {"log-likelihood": result.loglike, "AIC": result.aic, "BIC": result.bic}
        return facts | {"method": "ML"} | {title: _fixed(x, 2) for title, x in values.items()}
    if result.df and result.ok:
        facts |= {"over-identification": f"{result.criterion:.3f}", "its df": str(result.df)}
        facts["its p-value"] = _pvalue(result.pvalue)
    return facts


def _errors(fit: Fit) -> str:
    """A word or two for the covariance, and for any correction to it."""
    cov, method = fit._method.cov, fit._method
    if isinstance(cov, Cluster):
        kind = " x ".join(f"{way.max() + 1:,}" for way in cov._ways) + " clusters"
    elif isinstance(cov, HAC):
        kind = "HAC"
    else:
        kind = "smoothed" if method.smooth != 0 else "by unit" if method.by_unit and cov == "robust" else cov
    correction = [word for sign, word in _CORRECTIONS.items() if sign in fit._errors]
    return "Hessian" if "Hessian" in fit._errors else ", ".join([kind, *correction])


def _pvalue(value: float) -> str:
    return "< 0.001" if value < 0.001 else _fixed(value, 3)


def _notes(result: Estimates) -> list[str]:
    if isinstance(result, Fit) and not result.ok:
        return [f"The fit failed: {result.status}."]
    return result._notes() if isinstance(result, Fit | Change) else []


def of_scans(scans: dict[str, Judged], style: Style) -> Summary:
    body, notes = [], []
    for title in style.chosen(list(scans)):
        scan = scans[title]
        test, labels = scan.verdict(), scan._labels
        is_found, date, interval = test.pvalue <= 0.05, labels.text(scan._verdict.split - 1), ""
        if is_found and scan._is_searched and isinstance(scan, BreakScan):
            (first, last), _ = scan._date_interval(0.95)
            interval = labels.span(first - 1, last - 1)
        pvalue = style.starred(_fixed(test.pvalue, max(style.digits or 0, _USUAL_DECIMALS)), test.pvalue)
        date = date if is_found or not scan._is_searched else f"({date})"
        body.append([style.label(title), "break" if is_found else "none found", pvalue, date, interval])
        more = ["There is more change than one break accounts for."] * bool(is_found and scan._verdict.has_more)
        notes += [f"{title}: {note}" for note in (*labels.notes, *more, *scan._wild_notes())]
    header = ["", *map(style.label, ("verdict", "p-value", "date", "95% interval"))]
    legend = ["The verdict is at 5%. A date is the old regime's last period."]
    legend += ["One in parentheses is only the likeliest."] * any(row[3].startswith("(") for row in body)
    return Summary(PaperTable(header, body, style.own_rows(4), legend + [_STARS] * style.stars), Notes(notes))
