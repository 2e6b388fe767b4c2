"""Archives, workbooks, Parquet and Stata files."""

import bz2
import gzip
import io
import lzma
import zipfile

import pandas as pd
import pytest
from test_files_support import DAYS, FIRSTS, MONTHS, QUARTERS, YEARS, X, Y, assert_series, lines, load, refusal, write

from gelkit._files import unpacking

TEXT = ("date,y\n" + lines("%Y-%m,{y}", MONTHS)).encode()
OTHER = ("date,x\n" + lines("%Y,{x}", YEARS)).encode()
FRAME = pd.DataFrame({"y": Y, "x": X}, DAYS.rename("date"))
README = pd.DataFrame([["Graph data", "", ""], ["y", "A series", "Updated 2020-01-01"], ["Rows", 36, ""]])


def zipped(members, method=zipfile.ZIP_DEFLATED):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", method) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def workbook(tmp_path, **sheets):
    with pd.ExcelWriter(tmp_path / "data.xlsx") as writer:
        for name, sheet in sheets.items():
            sheet.to_excel(writer, sheet_name=name, index=sheet is not README, header=sheet is not README)
    return tmp_path / "data.xlsx"


ARCHIVES = {
    "gzip": gzip.compress(TEXT),
    "bzip2": bz2.compress(TEXT),
    "xz": lzma.compress(TEXT),
    "zip": zipped({"a.CSV": TEXT}),
    "zip with notes": zipped({"README.txt": "y\n1", "Metadata_a.csv": TEXT, "__MACOSX/._a.csv": "", "d/a.csv": TEXT}),
    "zip with other series": zipped({"annual.csv": OTHER, "monthly.csv": TEXT}),
    "gzip in zip": zipped({"a.csv.gz": gzip.compress(TEXT)}),
}


@pytest.mark.parametrize("name", ARCHIVES)
def test_an_archive_is_unpacked(tmp_path, name):
    frame, notes = load(write(tmp_path, ARCHIVES[name]))
    assert_series(frame["y"], MONTHS)
    assert ("one of the archive's" in notes) == name.startswith("zip with")


FAULTY = {
    "several files: a.csv, b.csv": zipped({"a.csv": TEXT, "b.csv": TEXT}),
    "is empty": zipped({}),
    "cut short": gzip.compress(TEXT)[:-20],
    "damaged": zipped({"a.csv": TEXT})[:-30],
    "unusual way": zipped({"a.csv": TEXT}, zipfile.ZIP_BZIP2),
    "inside archives": gzip.compress(gzip.compress(gzip.compress(gzip.compress(TEXT)))),
    "OpenDocument": zipped({"mimetype": "", "content.xml": ""}),
    "old or encrypted Excel": zipped({"a.xls": b"\xd0\xcf\x11\xe0"}),
    "is not Parquet": b"PAR1 and no more",
    "is not Stata": b"<stata_dta>",
}


@pytest.mark.parametrize("words", FAULTY)
def test_a_file_that_cannot_be_opened_says_why(tmp_path, words):
    assert words in refusal(write(tmp_path, FAULTY[words]))


def test_a_small_file_that_unpacks_to_gigabytes_is_refused(tmp_path):
    assert "limit of 200 MB" in refusal(write(tmp_path, gzip.compress(bytes(10**7)) * 500))


def test_the_limit_holds_for_zip_archives_and_workbooks(tmp_path, monkeypatch):
    monkeypatch.setattr(unpacking, "_LIMIT", len(TEXT))
    assert len(load(write(tmp_path, zipped({"a.csv": TEXT})))[0]) == 36
    assert "limit" in refusal(write(tmp_path, zipped({"a.csv": TEXT + b"\n"})))
    assert "limit" in refusal(workbook(tmp_path, Daily=FRAME))


def test_the_sheet_with_the_series_is_read(tmp_path):
    path = workbook(tmp_path, README=README, Other=FRAME[["x"]], Daily=FRAME)
    for source in path, write(tmp_path, zipped({"a.xlsx": path.read_bytes()}), "a.zip"):
        frame, notes = load(source)
        assert_series(frame["y"], DAYS)
        assert "'Daily'" in notes


def test_sheet_settles_a_tie(tmp_path):
    path = workbook(tmp_path, README=README, Levels=FRAME, Doubled=2 * FRAME)
    assert "Levels, Doubled. Choose one with --sheet" in refusal(path)
    assert_series(load(path, "y ~ 1", "--sheet", "Doubled")[0]["y"], DAYS, 2 * Y)
    assert "Did you mean 'Levels'?" in refusal(path, "y ~ 1", "--sheet", "LEVELS")
    assert "--sheet applies" in refusal(write(tmp_path, zipped({"a.csv": TEXT})), "y ~ 1", "--sheet", "Levels")


@pytest.mark.parametrize(
    ("sheet", "dates"),
    [
        (FRAME.set_axis(YEARS).T, YEARS),
        (FRAME.T, DAYS),
        (FRAME.set_axis(MONTHS.year + MONTHS.month / 100), MONTHS),
        (FRAME.set_axis(10 * QUARTERS.year + QUARTERS.quarter), QUARTERS),
    ],
    ids=["years across", "days across", "decimal months", "packed quarters"],
)
def test_dates_in_a_workbook(tmp_path, sheet, dates):
    assert_series(load(workbook(tmp_path, README=README, Data=sheet))[0]["y"], dates)


BY_PARTS = pd.MultiIndex.from_arrays([QUARTERS.year, QUARTERS.quarter], names=["year", "quarter"])
PARQUET = {
    "year and quarter": (FRAME.set_axis(BY_PARTS), QUARTERS),
    "one ticker": (pd.concat({"AAA": FRAME}, names=["ticker"]), DAYS),
    "levels with no names": (pd.concat({"AAA": FRAME.rename_axis(None)}), DAYS),
    "index and column": (FRAME.reset_index().set_index("date", drop=False), DAYS),
    "no name": (FRAME.rename_axis(None), DAYS),
    "years with no name": (FRAME.set_axis(YEARS), YEARS),
    "rows left by a filter": (FRAME.reset_index().set_axis(list(range(5, 77, 2))), DAYS),
    "time zone": (FRAME.tz_localize("Australia/Sydney"), DAYS),
    "plain days": (FRAME.set_axis(DAYS.date), DAYS),
    "periods": (FRAME.set_axis(MONTHS), MONTHS),
    "years as periods": (FRAME.set_axis(pd.period_range("1960", periods=36, freq="Y", name="t")), YEARS),
    "single precision": (FRAME.assign(date=(MONTHS.year + MONTHS.month / 100).astype("f4")).set_index("date"), MONTHS),
    "lists and records": (FRAME.assign(tags=[[1, 2], [], None] * 12, more=[{"a": 1}] * 36, raw=b"\xff"), DAYS),
    "two levels of names": (pd.concat({"AAA": FRAME}, axis=1).swaplevel(axis=1), DAYS),
    "nullable and categorical": (FRAME.assign(k=pd.Categorical(["a", None] * 18)).convert_dtypes(), DAYS),
}


@pytest.mark.parametrize("name", PARQUET)
def test_parquet(tmp_path, name):
    frame, dates = PARQUET[name]
    frame.to_parquet(tmp_path / "data.parquet")
    assert_series(load(tmp_path / "data.parquet")[0]["y"], dates)


@pytest.mark.parametrize(
    ("frame", "words"),
    [
        (pd.concat({"AAA": FRAME, "BBB": FRAME}, names=["ticker"]), "'ticker' has AAA, BBB"),
        (pd.concat([FRAME[:4], FRAME[3:]]), "2020-03-05 is repeated, in row 5"),
        (FRAME.assign(y=[[1.0, 2.0]] * 36), "'y' holds lists"),
        (FRAME.assign(y=None), "'y' is empty"),
        (FRAME[:0], "no rows"),
    ],
)
def test_valid_parquet_is_refused_for_what_it_holds(tmp_path, frame, words):
    frame.to_parquet(tmp_path / "data.parquet")
    assert words in refusal(tmp_path / "data.parquet")


@pytest.mark.parametrize(
    ("unit", "days", "dates"),
    [
        ("td", DAYS, DAYS),
        ("tc", DAYS, DAYS),
        ("td", FIRSTS, FIRSTS),
        ("tw", pd.date_range("1990-01-01", periods=36, freq="7D"), [f"1990-W{week:02}" for week in range(1, 37)]),
        ("tm", FIRSTS, MONTHS),
        ("tq", QUARTERS.to_timestamp(), QUARTERS),
        ("th", pd.date_range("1950", periods=36, freq="6MS"), [f"{1950 + k // 2}H{k % 2 + 1}" for k in range(36)]),
        ("ty", pd.to_datetime(YEARS.astype(str)), YEARS),
    ],
)
def test_stata_dates_keep_their_frequency(tmp_path, unit, days, dates):
    pd.DataFrame({"y": Y, "t": days}).to_stata(tmp_path / "data.dta", write_index=False, convert_dates={"t": unit})
    assert_series(load(tmp_path / "data.dta")[0]["y"], dates)
