"""From parsed arguments to the text that the command prints."""

import argparse
import dataclasses
import runpy
from collections.abc import Callable
from pathlib import Path
from typing import Any

import gelkit as gk
from gelkit._cli.flags import in_flags
from gelkit._cli.record import as_json
from gelkit._errors import InputError, warn
from gelkit._files import reading
from gelkit._files.wanted import Wanted

_PASSED_ON = "method smooth trim changing null reps seed max_breaks select se m date begin_date".split()
_FROM_MODEL_FILE = ("bounds", "names", "leads", "derivatives")
_PLOT_SUFFIXES = (".png", ".pdf", ".svg", ".eps", ".jpg")


def run(given: argparse.Namespace) -> str:
    if given.plot:
        _check_plot(Path(given.plot))
    if not given.no_cache:
        try:
            gk.use_disk_cache()
        except InputError as error:
            warn(f"{error} Running without the cache.")
    try:
        model = _model_from_file(given) if given.formula is None else _model_from_formula(given)
    except InputError as error:
        raise InputError(in_flags(str(error))) from error
    functions: dict[str, Callable[..., Any]] = {
        "scan": gk.break_scan,
        "fit": gk.fit,
        "breaks": gk.multiple_breaks,
        "end-of-sample": gk.end_of_sample,
        "cointegration": gk.cointegration_breakdown,
    }
    try:
        result = functions[given.command](model, **_options(given))
    except InputError as error:
        raise InputError(in_flags(str(error))) from error
    if given.plot:
        _save_plot(result, given.plot)
    return as_json(given.command, model, result) if given.json else in_flags(result.summary())


def _check_plot(path: Path) -> None:
    """Before the work, so that none is lost."""
    if path.suffix.lower() not in _PLOT_SUFFIXES or not path.parent.is_dir():
        raise InputError(f"--plot needs a .png, .pdf, .svg, .eps or .jpg file in a folder that exists; got {path}.")


def _save_plot(result: Any, path: str) -> None:
    import matplotlib

    matplotlib.use("Agg")
    try:
        result.plot().savefig(path, dpi=150)
    except OSError as error:
        raise InputError(f"The plot cannot be written to {path}: {error.strerror}.") from error


def read(given: argparse.Namespace, text: str | bytes) -> Any:
    """`text` is the formula, or the source of the model file."""
    wanted = Wanted.by_formula(str(text)) if given.formula is not None else Wanted.by_model(text)
    wanted = dataclasses.replace(wanted, names=wanted.names | {*filter(None, [given.weights])})
    time, panel = given.time and [given.time], _panel_columns(given) or ()
    request = reading.Request(given.file, time, panel, given.sheet, given.date_order, given.decimal, given.encoding)
    groups = [*(given.absorb or []), *(getattr(given, "cluster", None) or [])]
    return reading.read(request, wanted, groups)


def _panel_columns(given: argparse.Namespace) -> tuple[str, ...] | None:
    if given.panel is None:
        return None
    names = tuple(name.strip() for name in given.panel.split(","))
    if len(set(names)) != 2 or len(names) != 2 or given.time is not None:
        raise InputError(
            "--panel takes the columns of the unit and the time, as in --panel firm,year, in place of --time."
        )
    return names


def _row_options(given: argparse.Namespace) -> dict[str, Any]:
    return {"weights": given.weights, "missing": given.missing or "error", "panel": _panel_columns(given)}


def _model_from_formula(given: argparse.Namespace) -> gk.Model:
    frame = read(given, given.formula)
    return gk.Model.from_formula(
        given.formula, frame, absorb=given.absorb, quantile=given.quantile, **_row_options(given)
    )


def _model_from_file(given: argparse.Namespace) -> gk.Model:
    if given.absorb or given.quantile is not None:
        raise InputError("--absorb and --quantile apply with --formula.")
    try:
        source = Path(given.model).read_bytes()
        defined = runpy.run_path(given.model)
    except Exception as error:  # the user's own code, which may raise anything
        raise InputError(f"The model file {given.model} could not be run. {type(error).__name__}: {error}") from error
    if "moments" not in defined or "start" not in defined:
        raise InputError(f"The model file {given.model} must define moments(theta, data) and start.")
    frame = read(given, source)
    options = {name: defined[name] for name in _FROM_MODEL_FILE if name in defined}
    try:
        return gk.Model(defined["moments"], frame, defined["start"], **options, **_row_options(given))
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"moments in {given.model} failed. {type(error).__name__}: {error}") from error


def _options(given: argparse.Namespace) -> dict[str, Any]:
    values = {name: value for name, value in vars(given).items() if value is not None}
    options = {name: values[name] for name in _PASSED_ON if name in values}
    kind = values.get("cov") or values.get("estimator")
    if given.lags is not None and kind not in ("hac", "fmols", "dols"):
        raise InputError("--lags applies with --cov hac, or with --estimator fmols or dols.")
    if clusters := values.get("cluster"):
        if kind is not None or len(clusters) > 2:
            raise InputError("--cluster takes one or two columns, in place of --cov.")
        options["cov"] = gk.Cluster(*clusters)
    elif kind == "dols":
        leads_and_lags = values.get("lags", 2)
        options["estimator"] = gk.DOLS(leads_and_lags, leads_and_lags)
    elif kind == "fmols":
        options["estimator"] = gk.FMOLS(gk.HAC(lags=given.lags))
    elif "cov" in values:
        options["cov"] = gk.HAC(lags=given.lags) if kind == "hac" else kind
    return options
