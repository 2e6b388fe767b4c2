"""One table, as people and spreadsheets save it, through the whole command."""

import json

import cases
import numpy as np
import pytest
from test_files_support import load, refusal, run, write

FRAME = cases.macro()[["realgdp", "unemp"]][:24].rename(columns={"unemp": "chômage"})
EXPECTED = np.polyfit(FRAME["realgdp"], FRAME["chômage"], 1)[::-1]
CLEAN = FRAME.to_csv(lineterminator="\n")


def fit(capsys, path, *more):
    return run(capsys, "fit", path, "--formula", "chômage ~ realgdp", "--method", "twostep", "--json", *more)


def dated(form, frame=FRAME):
    return frame.set_axis(frame.index.strftime(form)).to_csv(lineterminator="\n")


def grouped(marks, delimiter):
    return FRAME.map(lambda x: f"{x:,.3f}".translate(str.maketrans(",.", marks))).to_csv(sep=delimiter)


TEXTS = {
    "clean": CLEAN.encode(),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16 with tabs": FRAME.to_csv(sep="\t").encode("utf-16"),
    "UTF-16 with no mark": CLEAN.encode("utf-16-le"),
    "Windows": CLEAN.replace("\n", "\r\n").encode("cp1252"),
    "decimal commas": FRAME.to_csv(sep=";", decimal=",").encode(),
    "thousands": grouped(",.", ",").encode(),
    "European thousands": FRAME.assign(other="0,5").to_csv(sep=";", decimal=",").replace(";2710,", ";2.710,").encode(),
    "spaced thousands": grouped("\u00a0,", ";").encode(),
    "title, blanks and notes": (
        "US data, 1959\n\n" + CLEAN.replace("\n", "\n\n", 3) + "Total,9,9\nSource: FRED\n"
    ).encode(),
    "stray spaces": CLEAN.replace(",", " , ").encode(),
    "aligned with spaces": CLEAN.replace(",", "   ").encode(),
    "missing at the end": (CLEAN + "1965Q1,.,4.9\n").encode(),
    "newest first": FRAME[::-1].to_csv().encode(),
    "year and quarter": FRAME.assign(year=FRAME.index.year, quarter=FRAME.index.quarter).to_csv(index=False).encode(),
    "R's row names": FRAME.set_axis(range(1, 25)).to_csv(sep=" ", index_label=False).encode(),
}
FORMS = (
    "%Y-Q%q",
    "Q%q %Y",
    "%Yq%q",
    "%Y:%q",
    "%Y-%m",
    "%YM%m",
    "%b %Y",
    "%b-%y",
    "%Y-%m-%d",
    "%d/%m/%Y",
    "%d%b%Y",
    "%Y%m%d",
)
TEXTS |= {form: dated(form, FRAME[::-1]).encode() for form in FORMS}


@pytest.mark.parametrize("name", TEXTS)
def test_a_file_as_people_save_it_gives_the_clean_result(tmp_path, capsys, name):
    (tmp_path / "data.csv").write_bytes(TEXTS[name])
    status, out, err = fit(capsys, tmp_path / "data.csv")
    assert status == 0, err
    np.testing.assert_allclose([row["estimate"] for row in json.loads(out)["estimates"]], EXPECTED, rtol=1e-8)
    assert ("reversed" in err) == (name == "newest first" or name in FORMS)


@pytest.mark.parametrize("kind", ["xlsx", "dta", "parquet"])
def test_binary_files(tmp_path, capsys, kind):
    frame, path = FRAME.to_timestamp().reset_index(), tmp_path / f"data.{kind}"
    if kind == "xlsx":
        frame.to_excel(path, index=False, startrow=2, startcol=1)
    elif kind == "dta":
        frame.to_stata(path, write_index=False, convert_dates={"quarter": "tq"}, version=118)
    else:
        FRAME.to_parquet(path)
    status, out, err = fit(capsys, path)
    assert (status, err) == (0, "")
    np.testing.assert_allclose([row["estimate"] for row in json.loads(out)["estimates"]], EXPECTED, rtol=1e-8)


@pytest.mark.parametrize(
    ("text", "message", "remedy"),
    [
        (dated("%d/%m/%Y", FRAME.to_timestamp()), "--date-order", ["--date-order", "dmy"]),
        ((FRAME / [1000, 1]).map("{:.3f}".format).to_csv(sep=";"), "--decimal", ["--decimal", "."]),
        (CLEAN.replace("2778.801", "2,778.801"), "Line 3 has 4 fields", None),
        (CLEAN.replace("2778.801", "277B.801"), "line 3 has '277B.801'", None),
        (CLEAN.replace("2778.801", "."), "gap in the middle", None),
        (CLEAN.replace("1959Q3", "1959Q2"), "repeated, in line 4", None),
        (CLEAN.replace("1959Q3", "1979Q3"), "not sorted", None),
        (CLEAN.replace("1959Q3", "soon"), "line 4", None),
        (CLEAN.split("\n", 1)[1], "no header", None),
        ("", "no rows", None),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 30 else "",
)
def test_a_doubtful_file_gets_one_message(tmp_path, capsys, text, message, remedy):
    (tmp_path / "data.csv").write_text(text, encoding="utf-8")
    status, out, err = fit(capsys, tmp_path / "data.csv")
    assert (status, out, err.count("\n")) == (2, "", 1) and message in err
    assert remedy is None or fit(capsys, tmp_path / "data.csv", *remedy)[0] == 0


@pytest.mark.parametrize(("order", "second"), [("dmy", "2020-02-01"), ("mdy", "2020-01-02")])
def test_date_order(tmp_path, order, second):
    path = write(tmp_path, "date,y\n01/01/2020,1\n01/02/2020,2\n01/03/2020,4\n")
    assert str(load(path, "y ~ 1", "--date-order", order)[0].index[1].date()) == second


@pytest.mark.parametrize(("mark", "values"), [(".", [1234, 2500]), (",", [1.234, 2.5])])
def test_decimal(tmp_path, mark, values):
    path = write(tmp_path, "year;y\n2000;1,234\n2001;2,500\n")
    assert list(load(path, "y ~ 1", "--decimal", mark)[0]["y"]) == values


def test_encoding(tmp_path):
    name = "\u0412\u0412\u041f"
    path = write(tmp_path, f"year,{name}\n2000,1\n2001,3\n".encode("cp1251"))
    assert list(load(path, f"{name} ~ 1", "--encoding", "cp1251")[0][name]) == [1, 3]
    assert "Windows-1252" in load(path, "year ~ 1")[1]
    assert "--encoding" in refusal(path, "year ~ 1", "--encoding", "nonsense")


def test_the_note_that_explains_an_error_comes_before_it(tmp_path, capsys):
    status, _, err = fit(capsys, write(tmp_path, CLEAN.replace("2778.801", "-99.99")))
    note, error = err.splitlines()
    assert status == 2 and "-99.99 was read as a missing value: line 3" in note and "gap in the middle" in error


@pytest.mark.parametrize("form", ["%YH{}", "%Y-W0{}"])
def test_half_years_and_weeks_name_a_break(tmp_path, capsys, form):
    labels = [form.replace("%Y", str(1990 + row // 2)).format(row % 2 + 1) for row in range(24)]
    path = write(tmp_path, FRAME.set_axis(labels).to_csv())
    flags = "--method", "twostep", "--date", labels[9], "--json", "--plot", tmp_path / "a.png"
    test = json.loads(run(capsys, "scan", path, "--formula", "realgdp ~ 1", *flags)[1])["tests"][0]
    assert (test["split"], test["date"]) == (10, labels[9])
