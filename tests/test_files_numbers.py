"""What the cells of a column become: numbers, missing values or categories."""

import numpy as np
import pandas as pd
import pytest
from test_files_support import MONTHS, YEARS, X, assert_series, lines, load, refusal, write


def column_of(tmp_path, cells):
    return write(tmp_path, pd.DataFrame({"year": YEARS[: len(cells)], "y": cells}).to_csv(index=False))


@pytest.mark.parametrize(
    ("cells", "values", "note"),
    [
        ([":", ": c", "5.1 p", "5.2 bep", "-5.3 "], [np.nan, np.nan, 5.1, 5.2, -5.3], "flags"),
        (["1.5K", "2.25M", "3B", "0.5T", "12", "-"], [1500, 2.25e6, 3e9, 5e11, 12, np.nan], "millions"),
        (["1,5K", "2,25M", "12"], [1500, 2.25e6, 12], "millions"),
        (["-99.99", "-999", "-60.5", "2"], [np.nan, np.nan, -60.5, 2], "-999 was read as a missing value"),
        (["-9999", "3", "4"], [np.nan, 3, 4], "missing value: line 2"),
        (["-1200", "-999", "-800"], [-1200, -999, -800], "-999 was read as a number"),
        (["-999", "-999", "-800"], [np.nan, np.nan, -800], "missing value"),
    ],
)
def test_codes_flags_and_suffixes(tmp_path, cells, values, note):
    frame, notes = load(column_of(tmp_path, cells))
    assert_series(frame["y"], YEARS[: len(cells)], values)
    assert note in notes


@pytest.mark.parametrize(
    "cells",
    [
        ["x", "x", "x", "5.1", "5.2"],
        ["5.1 kg", "5.2 kg", "5.1 kg"],
        ["5 bn", "6 bn", "7 bn"],
        ["EUR 500", "EUR 600", "EUR 700"],
        ["<5", "<5", "7"],
        ["51\u00b9", "52", "53"],
    ],
)
def test_numbers_that_cannot_be_read_become_categories_only_when_asked(tmp_path, cells):
    path = column_of(tmp_path, cells)
    assert f"line 2 has {cells[0]!r}" in refusal(path, "year ~ y")
    assert list(load(path, "year ~ C(y)")[0]["y"]) == cells


def test_words_stay_categories_and_dates_do_not(tmp_path):
    assert list(load(column_of(tmp_path, ["Q1", "Q2"] * 3), "year ~ y")[0]["y"]) == ["Q1", "Q2"] * 3
    assert "'date' holds dates" in refusal(write(tmp_path, "date,y\n" + lines("%Y-%m,{y}", MONTHS)), "y ~ date")


def test_an_empty_column_is_named_only_if_it_is_used(tmp_path):
    path = write(tmp_path, "date,y,y.1,RF,Mkt-RF\n" + lines("%Y-%m,{y},:,,{x}", MONTHS))
    assert "'RF' is empty" in refusal(path, "y ~ lag(RF, 1)")
    assert_series(load(path, "`Mkt-RF` ~ y")[0]["Mkt-RF"], MONTHS, X)


def test_decimal_commas_between_spaces(tmp_path):
    text = "year a b c y\n" + lines("%Y {y} {y} {y} {x}", YEARS).replace(".", ",")
    assert_series(load(write(tmp_path, text))[0]["y"], YEARS, X)


def test_a_number_split_at_its_comma_cannot_hide_in_an_unused_column(tmp_path):
    text = "date,y,x,note\n2005-01,999.2,3.35\n2005-02,996.4,3.82\n2005-03,{}\n2005-04,997.5,1.7\n"
    assert "1,200.5 looks like one number" in refusal(write(tmp_path, text.format("1,200.5,3.91")), "y ~ x")
    frame, _ = load(write(tmp_path, text.format("998,391.5,revised")), "y ~ x")
    assert list(frame["x"]) == [3.35, 3.82, 391.5, 1.7]
