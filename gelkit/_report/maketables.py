"""What the maketables package asks of a fit, so that it can stand beside those of pyfixest or statsmodels."""

import re
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from gelkit._report.fit import Fit

LABELS = {"j": "Over-identification", "j_pvalue": "Its p-value"}


def statistic(fit: "Fit", key: str) -> Any:
    overidentification = {"j": fit.criterion, "j_pvalue": fit.pvalue} if fit.df else {}
    return ({"N": fit.nobs, "ll": fit.loglike, "aic": fit.aic, "bic": fit.bic} | overidentification).get(key)


def response(fit: "Fit") -> str:
    formula = fit._labels.formula or ""
    return "" if "; " in formula else formula.partition(" ~ ")[0].strip("`")


def effects(fit: "Fit") -> str | None:
    found = re.search(r"Fixed effects of (.*?) are absorbed", fit._labels.setting)
    return found[1].replace(" and ", "+") if found else None
