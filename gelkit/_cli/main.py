"""Arguments and exit status. Nothing heavy is imported until they are parsed, so that --help answers at once."""

import argparse
import os
import sys
import warnings
from typing import Any, NoReturn

import gelkit
from gelkit._cli.flags import in_flags
from gelkit._errors import ConvergenceError, GelkitWarning, InputError

_EXAMPLES = """examples:
  gelkit scan dataset:us_macro --formula "infl ~ lag(infl, 1) + unemp" --plot scan.png
  gelkit fit dataset:us_macro --formula "infl ~ [unemp ~ lag(unemp, 1) + lag(unemp, 2)]" --method twostep --cov hac
  gelkit breaks dataset:nile --formula "volume ~ 1" --json
  gelkit end-of-sample dataset:us_macro --formula "diff(unemp) ~ diff(log(realgdp))" -m 8
  gelkit cointegration dataset:us_macro --formula "log(realcons) ~ log(realdpi)" -m 8
  gelkit scan data.xlsx --model my_model.py --time date --smooth auto

exit status: 0 on success, 2 for bad input, 3 for a failed fit"""
_COMMANDS = {
    "scan": "test for one break at an unknown or known date",
    "fit": "estimate the model on all rows",
    "breaks": "find how many breaks there are, and when",
    "end-of-sample": "test for a break in the last few rows",
    "cointegration": "test whether a cointegrating regression breaks down in the last few rows",
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See {self.prog} --help.")


def _smoothing(text: str) -> int | str:
    return int(text) if text.isdigit() else text


def _listed(text: str) -> list[str]:
    return text.split(",")


def _parser() -> argparse.ArgumentParser:
    style: dict[str, Any] = {
        "epilog": _EXAMPLES,
        "formatter_class": argparse.RawDescriptionHelpFormatter,
        "allow_abbrev": False,
    }
    parser = _Parser(prog="gelkit", description="GMM and GEL estimates, and tests for structural change.", **style)
    parser.add_argument("--version", action="version", version=f"gelkit {gelkit.__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, purpose in _COMMANDS.items():
        command = commands.add_parser(name, help=purpose, description=purpose, **style)
        _add_input(command)
        add = command.add_argument_group("estimation and tests").add_argument
        if name != "cointegration":
            default = "et" if name in ("scan", "fit") else "least squares for a formula, else twostep"
            add("--method", help=f"onestep, twostep, iterated, cue, el, et, etel or hd (default: {default})")
            add(
                "--smooth",
                type=_smoothing,
                metavar="K",
                help="for GEL with serial correlation: a whole number, or auto",
            )
            add("--cov", choices=["robust", "homoskedastic", "hac"], help="for GMM and CUE (default: robust)")
            add("--cluster", type=_listed, action="extend", metavar="A,B", help="in its place, one or two columns")
        add(
            "--lags",
            type=int,
            help="of the Bartlett HAC (default: Newey and West's rule)" + ", or of DOLS" * (name == "cointegration"),
        )
        if name in ("scan", "breaks"):
            add("--trim", type=float, help="the shortest regime, as a fraction of the rows (default: 0.15)")
            add("--changing", action="append", metavar="NAME", help="a parameter that may break; repeat for more")
            add("--null", choices=["asymptotic", "grid", "bootstrap"], help="the source of the p-values")
            add("--reps", type=int, help=f"bootstrap draws (default: {999 if name == 'scan' else 199})")
            add("--seed", type=int, help="for those draws (default: 0)")
        if name == "scan":
            add("--date", help="a known break: the old regime's last period")
        if name == "fit":
            add("--se", choices=["asymptotic", "windmeijer", "misspecified", "bootstrap"], help="the standard errors")
        if name == "breaks":
            add("--max-breaks", type=int, help="default: 5")
            add("--select", choices=["sequential", "asymptotic", "bic"], help="how their number is chosen")
        if name in ("end-of-sample", "cointegration"):
            add("-m", type=int, required=True, help="the number of rows under test")
            add("--begin-date", metavar="DATE", help="their first date, if they do not end the sample")
        if name == "cointegration":
            add("--estimator", choices=["ols", "fmols", "dols"], help="DOLS has as many leads as lags, by default 2")
        add = command.add_argument_group("output").add_argument
        add("--json", action="store_true", help="print one JSON object in place of the tables")
        add("--plot", metavar="OUT.png", help="save the plot; also .pdf or .svg")
        add("--no-cache", action="store_true", help="keep no compiled programs on disk")
    return parser


def _add_input(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "file",
        metavar="FILE",
        help="CSV, TSV, xlsx, Stata or Parquet, zipped or not; or dataset:us_macro, dataset:nile",
    )
    model = command.add_mutually_exclusive_group(required=True)
    model.add_argument("--formula", help='such as "y ~ lag(y, 1) + x", or "y ~ x + [w ~ z1 + z2]" for IV')
    model.add_argument(
        "--model",
        metavar="MODEL.py",
        help="Python that defines moments(theta, data), start, and perhaps bounds, names, leads and derivatives",
    )
    add = command.add_argument_group("the model's rows").add_argument
    add("--weights", metavar="COLUMN", help="a weight for each row")
    add("--missing", choices=["error", "drop"], help="drop leaves out incomplete rows, which keep their place in time")
    add("--panel", metavar="UNIT,TIME", help="the two columns that label the rows of long data")
    add("--absorb", type=_listed, action="extend", metavar="A,B", help="fixed effects to absorb; A:B interacts two")
    add("--quantile", type=float, help="with a formula, fit this quantile in place of the mean")
    add = command.add_argument_group("reading the file").add_argument
    add(
        "--time",
        metavar="COLUMN",
        help="the dates, or their parts as in year,quarter (default: found by name or content)",
    )
    add(
        "--date-order",
        choices=["dmy", "mdy"],
        help="whether 01/02/2020 is the first of February or the second of January",
    )
    add(
        "--decimal",
        choices=[".", ","],
        metavar="MARK",
        help="the decimal mark, . or , where the file leaves it in doubt",
    )
    add("--encoding", help="such as cp1251 (default: UTF-8 or UTF-16, else Windows-1252)")
    add("--sheet", help="of a workbook")


def main(arguments: list[str] | None = None) -> int:
    notes: list[warnings.WarningMessage] = []
    try:
        parsed = _parser().parse_args(arguments)
        from gelkit._cli.commands import run

        with warnings.catch_warnings(record=True) as notes:
            warnings.simplefilter("default", GelkitWarning)
            output = run(parsed)
    except (InputError, ConvergenceError) as error:
        _print_notes(notes)  # what was skipped or assumed is often the cause
        print(f"gelkit: error: {error}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 3
    except KeyboardInterrupt:
        return 130
    _print_notes(notes)
    encoding = sys.stdout.encoding or "utf-8"
    try:
        print(output.encode(encoding, "replace").decode(encoding), flush=True)
    except BrokenPipeError:  # the reader, such as head, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return 0


def _print_notes(notes: list[warnings.WarningMessage]) -> None:
    for note in notes:
        print(f"gelkit: note: {in_flags(str(note.message))}", file=sys.stderr)
