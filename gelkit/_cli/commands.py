"""From parsed arguments to the text that the command prints."""

import argparse
import json
import math
import runpy
from pathlib import Path
from typing import Any

import numpy as np

import gelkit as gk
from gelkit._cli.reading import read
from gelkit._errors import InputError, warn

_FORMAT = 1  # of the JSON; keys are only ever added
_PASSED_ON = ("method", "smooth", "trim", "changing", "null", "reps", "seed", "max_breaks", "select", "m")


def run(given: argparse.Namespace) -> str:
    if given.plot and (
        Path(given.plot).suffix.lower() not in (".png", ".pdf", ".svg", ".eps", ".jpg")
        or not Path(given.plot).parent.is_dir()
    ):
        raise InputError(
            f"--plot needs a .png, .pdf, .svg, .eps or .jpg file in a folder that exists; got {given.plot}."
        )
    if not given.no_cache:
        try:
            gk.use_disk_cache()
        except InputError as error:
            warn(f"{error} Running without the cache.")
    model = _model(given)
    functions = {
        "scan": gk.break_scan,
        "fit": gk.fit,
        "breaks": gk.multiple_breaks,
        "end-of-sample": gk.end_of_sample,
        "cointegration": gk.cointegration_breakdown,
    }
    try:
        result = functions[given.command](model, **_options(given))  # type: ignore[operator]
    except InputError as error:
        raise InputError(_in_flags(str(error))) from error
    if given.plot:
        import matplotlib

        matplotlib.use("Agg")
        try:
            result.plot().savefig(given.plot, dpi=150)
        except OSError as error:
            raise InputError(f"The plot cannot be written to {given.plot}: {error.strerror}.") from error
    if given.json:
        return json.dumps(_plain(_record(given.command, model, result)), indent=2, allow_nan=False)
    return _in_flags(result.summary())


def _in_flags(text: str) -> str:
    for python, flag in {"cov=gk.HAC()": "--cov hac", "smooth='auto'": "--smooth auto"}.items():
        text = text.replace(python, flag)
    return text


def _model(given: argparse.Namespace) -> gk.Model:
    if given.formula is not None:
        return gk.Model.from_formula(given.formula, read(given, given.formula))
    try:
        source, names = Path(given.model).read_text(errors="replace"), runpy.run_path(given.model)
    except Exception as error:  # the user's own code, which may raise anything
        raise InputError(f"The model file {given.model} could not be run. {type(error).__name__}: {error}") from error
    if "moments" not in names or "start" not in names:
        raise InputError(f"The model file {given.model} must define moments(theta, data) and start.")
    frame = read(given, source)
    try:
        return gk.Model(names["moments"], frame, names["start"], bounds=names.get("bounds"), names=names.get("names"))
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"moments in {given.model} failed. {type(error).__name__}: {error}") from error


def _options(given: argparse.Namespace) -> dict[str, Any]:
    values = {name: value for name, value in vars(given).items() if value is not None}
    options = {name: values[name] for name in (*_PASSED_ON, "date", "begin_date") if name in values}
    kind = values.get("cov") or values.get("estimator")
    if given.lags is not None and kind not in ("hac", "fmols", "dols"):
        raise InputError("--lags applies with --cov hac, or with --estimator fmols or dols.")
    if kind == "dols":
        options["estimator"] = gk.DOLS(values.get("lags", 2), values.get("lags", 2))
    elif kind == "fmols":
        options["estimator"] = gk.FMOLS(gk.HAC(lags=given.lags))
    elif "cov" in values:
        options["cov"] = gk.HAC(lags=given.lags) if kind == "hac" else kind
    return options


def _record(command: str, model: gk.Model, result: Any) -> dict[str, Any]:
    labels = model._contract.labels
    record: dict[str, Any] = {"format": _FORMAT, "version": gk.__version__, "command": command, "nobs": model.nobs}

    def date(split: Any) -> Any:
        label = labels.at(split - 1) if split else None
        return label if label is None or isinstance(label, int | float) else labels.text(split - 1)

    def estimates(fit: gk.Fit) -> list[dict]:
        return fit.to_frame().reset_index(names="name").to_dict("records")

    if isinstance(result, gk.Fit):
        test = {"name": "overid", "functional": None, "statistic": result.criterion, "pvalue": result.pvalue}
        record["tests"] = [test | {"split": None, "date": None, "df": result.df}] * bool(result.pvalue >= 0)
    else:
        fields = ("name", "functional", "statistic", "pvalue", "split", "df", "n_failed")
        record["tests"] = [
            {key: getattr(test, key) for key in fields} | {"date": date(test.split)} for test in result._tests()
        ]
    if isinstance(result, gk.WindowTests):
        record["estimates"] = [
            {"name": name, "estimate": x} for name, x in zip(model.names, result._theta, strict=True)
        ]
    else:
        record["estimates"] = estimates(result if isinstance(result, gk.Fit) else result.fit)
    if isinstance(result, gk.MultipleBreaks):
        pairs = zip(result.partition(), result.intervals(), strict=True)
        record["n_breaks"] = result.n_breaks
        record["breaks"] = [{"split": split, "date": date(split), "interval": [*limits]} for split, limits in pairs]
        record["regimes"] = [*map(estimates, result.fits())]
    return record | {"notes": [*map(_in_flags, result.summary()._notes)]}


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
