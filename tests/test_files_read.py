"""gelkit.read, which has no formula to tell it what is wanted."""

import pandas as pd
import pytest
from test_files_sources import READ
from test_files_support import DAYS, MONTHS, QUARTERS, X, Y, assert_series, lines, write

import gelkit as gk


def test_a_plain_file_is_read_whole_and_without_a_word(tmp_path):
    frame = gk.read(write(tmp_path, "date,y,x\n" + lines("{date},{y},{x}", QUARTERS)))
    assert list(frame) == ["y", "x"]
    assert_series(frame.x, QUARTERS, X)


def test_what_is_skipped_or_assumed_is_a_warning(tmp_path):
    text = "A title\n\n,y,x\n" + lines("%Y%m,{y}%%,{x}", MONTHS, -1).replace(f",{X[3]}\n", ",-99.99\n")
    with pytest.warns(gk.GelkitWarning) as notes:
        frame = gk.read(write(tmp_path, text))
    assert_series(frame.y, MONTHS)
    assert frame.x.isna().sum() == (X[3] == X).sum()
    assert all(
        word in " ".join(str(note.message) for note in notes) for word in ("titles", "percent", "-99.99", "reversed")
    )


def test_a_doubtful_column_stays_text_unless_it_is_asked_for(tmp_path):
    path = write(tmp_path, "date,y,x\n" + lines("{date},{y},{x}", QUARTERS).replace(f",{X[3]}\n", ",5 kg\n"))
    with pytest.warns(gk.GelkitWarning, match="'5 kg'.*kept as text"):
        assert gk.read(path).x.iloc[3] == "5 kg"
    with pytest.raises(gk.InputError, match="'5 kg'"):
        gk.read(path, columns=["y", "x"])
    assert list(gk.read(path, columns="y")) == ["y"]


def test_the_options_settle_what_the_file_does_not(tmp_path):
    text = "jour;é;x\n" + lines("01/%m/%Y;{y:.3f};1", MONTHS).replace(".", ",")
    path = write(tmp_path, text.encode("cp850"))
    with pytest.raises(gk.InputError, match="date_order='dmy'"):
        gk.read(path, encoding="cp850")
    with pytest.raises(gk.InputError, match="decimal=','"):
        gk.read(path, encoding="cp850", date_order="dmy", columns="é")
    assert_series(
        gk.read(path, time="jour", encoding="cp850", date_order="dmy", decimal=",")["é"], MONTHS.to_timestamp()
    )


def test_a_sheet_is_chosen_by_name_or_by_its_columns(tmp_path):
    with pd.ExcelWriter(path := tmp_path / "book.xlsx") as book:
        for name, values in (("y", Y), ("x", X)):
            pd.DataFrame({"date": DAYS, name: values}).to_excel(book, sheet_name=f"of {name}", index=False)
    with pytest.raises(gk.InputError, match="sheet="):
        gk.read(path)
    assert_series(gk.read(path, sheet="of x").x, DAYS, X)
    with pytest.warns(gk.GelkitWarning, match="of y"):
        assert_series(gk.read(path, columns="y").y, DAYS)


def test_long_data_is_a_panel_or_has_no_order(tmp_path):
    frame = pd.DataFrame({"firm": [1, 2, 3] * 12, "year": sorted([*range(2000, 2012)] * 3), "y": Y})
    frame.to_csv(path := tmp_path / "long.csv", index=False)
    with pytest.raises(gk.InputError, match=r"panel=\('firm', time\)"):
        gk.read(path)
    pd.testing.assert_frame_equal(gk.read(path, panel=("firm", "year")), frame)
    pd.testing.assert_frame_equal(gk.read(path, time=False), frame, check_dtype=False)


@pytest.mark.parametrize(
    "options",
    [
        {"time": 3},
        {"time": "when"},
        {"columns": []},
        {"columns": "z"},
        {"panel": "firm"},
        {"decimal": ";"},
        {"sheet": 0},
    ],
)
def test_bad_options_are_refused(tmp_path, options):
    with pytest.raises(gk.InputError, match=rf"{next(iter(options))}|column"):
        gk.read(write(tmp_path, "date,y\n" + lines("{date},{y}", QUARTERS)), **options)


@pytest.mark.filterwarnings("ignore::gelkit.GelkitWarning")
@pytest.mark.parametrize("source", ["pages", "ECB", "RBA", "Shiller", "Bundesbank", "FRED-QD", "yfinance"])
def test_the_row_of_names_is_found_with_no_name_to_go_by(tmp_path, source):
    text, dates, _ = READ[source]
    frame = gk.read(write(tmp_path, text))
    assert_series(frame["FIR1" if "FIR1" in frame else "y"], dates)


def test_a_column_of_lists_stays_as_it_is(tmp_path):
    pd.DataFrame({"date": DAYS, "y": Y, "tags": [[1, 2]] * 36}).to_parquet(path := tmp_path / "lists.parquet")
    with pytest.warns(gk.GelkitWarning, match="lists or records"):
        assert_series(gk.read(path).y, DAYS)


def test_the_unit_that_is_suggested_has_each_date_once(tmp_path):
    frame = pd.DataFrame({"region": ["N", "N", "S"] * 12, "town": [*"abc"] * 12, "y": Y})
    frame.assign(year=sorted([*range(2000, 2012)] * 3)).to_csv(path := tmp_path / "long.csv", index=False)
    with pytest.raises(gk.InputError, match=r"panel=\('town', time\)"):
        gk.read(path)
