"""One made-up series, and ways to write it to a file and read it back, for the tests of the command's reader."""

import warnings

import numpy as np
import pandas as pd
import pytest

from gelkit._cli.commands import read
from gelkit._cli.flags import in_flags
from gelkit._cli.main import _parser, main
from gelkit._errors import InputError

Y, X = np.round(np.random.default_rng(0).normal(5, 1, (2, 36)), 2)
MONTHS = pd.period_range("1990-01", periods=36, freq="M")
QUARTERS = pd.period_range("1990Q1", periods=36, freq="Q")
YEARS = pd.Index(range(1960, 1996))
DAYS = pd.bdate_range("2020-03-02", periods=36)  # summer time begins among them
FIRSTS = MONTHS.to_timestamp()


def lines(form, dates, step=1):
    """A line for each date. In `form`, strftime's codes stand for the date, and {y} and {x} for the values."""
    rows = []
    for date, y, x in zip(dates, Y, X, strict=False):
        dated = date.strftime(form) if hasattr(date, "strftime") else form.replace("%Y", str(date))
        rows.append(dated.format(y=y, x=x, date=date) + "\n")
    return "".join(rows[::step])


def across(form, values, delimiter=","):
    return delimiter.join(form.format(value) for value in values)


def write(folder, content, name="data.csv"):
    path = folder / name
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def run(capsys, *arguments):
    """The command's exit status, standard output and standard error."""
    status = main([*map(str, arguments), "--no-cache"])
    return status, *capsys.readouterr()


def load(path, formula="y ~ 1", *flags):
    """The frame, and the notes as one text."""
    given = _parser().parse_args(["fit", str(path), "--formula", formula, *flags])
    with warnings.catch_warnings(record=True) as notes:
        warnings.simplefilter("always")
        frame = read(given, formula)
    return frame, "\n".join(in_flags(str(note.message)) for note in notes)


def refusal(path, formula="y ~ 1", *flags):
    with pytest.raises(InputError) as caught:
        load(path, formula, *flags)
    return in_flags(str(caught.value))


def assert_series(column, dates, values=Y):
    assert list(column.index) == list(dates)
    np.testing.assert_allclose(column.to_numpy(float), values, rtol=1e-14)
