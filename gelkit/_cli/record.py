"""A result as the command's JSON."""

import json
import math
from typing import Any

import numpy as np

import gelkit as gk
from gelkit._cli.flags import in_flags

_FORMAT = 1  # of the JSON; keys are only ever added
_TEST_FIELDS = ("name", "functional", "statistic", "pvalue", "split", "df", "n_failed")


def as_json(command: str, model: gk.Model, result: Any) -> str:
    record = {
        "format": _FORMAT,
        "version": gk.__version__,
        "command": command,
        "formula": model._contract.labels.formula,
        "nobs": model.nobs,
        "tests": _tests(model, result),
        "estimates": _full_sample_estimates(model, result),
    }
    if isinstance(result, gk.BreakScan):
        record["verdict"] = _verdict(model, result) | {"unreliable": list(result._false_alarms)}
        record["change"] = _change(model, result)
    if isinstance(result, gk.MultipleBreaks):
        record["verdict"] = _verdict(model, result)
        record["n_breaks"] = result.n_breaks
        record["breaks"] = [
            {"split": split, "date": _date(model, split), "interval": list(limits)}
            for split, limits in zip(result.partition(), result.intervals(), strict=True)
        ]
        record["regimes"] = [_estimates(fit) for fit in result.fits()]
    record["notes"] = [in_flags(note) for note in result.summary()._notes]
    return json.dumps(_plain(record), indent=2, allow_nan=False)


def _test(model: gk.Model, test: gk.TestResult) -> dict[str, Any]:
    return {field: getattr(test, field) for field in _TEST_FIELDS} | {"date": _date(model, test.split)}


def _verdict(model: gk.Model, result: gk.BreakScan | gk.MultipleBreaks) -> dict[str, Any]:
    """If there can be none, its numbers are null and "null" says why."""
    if result._why_no_verdict:
        return dict.fromkeys((*_TEST_FIELDS, "date")) | {"name": "verdict", "null": result._why_no_verdict}
    return _test(model, result.verdict()) | {"null": result.verdict().null}


def _change(model: gk.Model, scan: gk.BreakScan) -> dict[str, Any] | None:
    """None if there is no verdict, or no estimate at its date."""
    if scan._why_no_verdict or (change := scan._change) is None:
        return None
    sizes = scan.detectable() if scan._detects_unasked else np.nan
    table = change.to_frame().assign(detectable=sizes).reset_index(names="name")
    return {"split": change.split, "date": _date(model, change.split), "estimates": table.to_dict("records")}


def _tests(model: gk.Model, result: Any) -> list[dict[str, Any]]:
    if not isinstance(result, gk.Fit):
        return [_test(model, test) for test in result._tests()]
    if math.isnan(result.pvalue):
        return []
    overid = {"name": "overid", "functional": None, "statistic": result.criterion, "pvalue": result.pvalue}
    return [overid | {"split": None, "date": None, "df": result.df}]


def _date(model: gk.Model, split: Any) -> Any:
    """The label of the last row before the split. A number stays one."""
    if not split:
        return None
    labels = model._contract.calendar
    label = labels.at(split - 1)
    return label if isinstance(label, int | float) else labels.text(split - 1)


def _full_sample_estimates(model: gk.Model, result: Any) -> list[dict[str, Any]]:
    if isinstance(result, gk.WindowTests):
        return [{"name": name, "estimate": value} for name, value in zip(model.names, result._theta, strict=True)]
    return _estimates(result if isinstance(result, gk.Fit) else result.fit)


def _estimates(fit: gk.Fit) -> list[dict[str, Any]]:
    return fit.to_frame().reset_index(names="name").to_dict("records")


def _plain(value: Any) -> Any:
    """JSON has no NaN, which becomes null, and no infinity, which becomes the largest number."""
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list):
        return [*map(_plain, value)]
    value = value.item() if isinstance(value, np.generic | np.ndarray) else value
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else math.copysign(np.finfo(float).max, value)
    return value
