import json
import subprocess
import sys

import cases
import numpy as np
import pytest

from gelkit._cli.main import main

FRAME = cases.macro()[["realgdp", "unemp"]][:24].rename(columns={"unemp": "chômage"})
EXPECTED = np.polyfit(FRAME["realgdp"], FRAME["chômage"], 1)[::-1]
CLEAN = FRAME.to_csv(lineterminator="\n")


def run(capsys, *arguments):
    status = main([*map(str, arguments), "--no-cache"])
    return status, *capsys.readouterr()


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


@pytest.mark.parametrize(
    ("command", "expected"),
    [
        (["scan", "--method", "twostep", "--cov", "hac"], ("wald", 28, 1898)),
        (["scan", "--method", "cue", "--date", "1900"], ("wald", 30, 1900)),
        (["breaks"], ("udmax", None, None)),
        (["end-of-sample", "-m", 8], ("s", 92, 1962)),
        (["cointegration", "-m", 4, "--begin-date", 1899], ("p", 28, 1898)),
    ],
)
def test_each_command_prints_json_and_draws(tmp_path, capsys, command, expected):
    status, out, _ = run(
        capsys, *command, "dataset:nile", "--formula", "volume ~ 1", "--json", "--plot", tmp_path / "a.png"
    )
    first = json.loads(out)["tests"][0]
    assert status == 0 and (first["name"], first["split"], first["date"]) == expected and 0 <= first["pvalue"] <= 1
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")


def test_a_model_file_and_the_exit_statuses(tmp_path, capsys):
    model = tmp_path / "model.py"
    arguments = "fit", "dataset:nile", "--model", model, "--method", "twostep"
    model.write_text("start = {'mean': 0.0}\ndef moments(theta, data): return data['volume'] - theta['mean']")
    assert "919.35" in run(capsys, *arguments)[1]
    model.write_text("start = {'mean': 1.0}\ndef moments(theta, data): return data['volume'] + theta['mean'] ** 2")
    assert run(capsys, *arguments)[0] == 3
    model.write_text("start = (")
    assert (
        run(capsys, *arguments)[0]
        == run(capsys, "fit", "nowhere.csv", "--formula", "y ~ x")[0]
        == run(capsys, "fit")[0]
        == 2
    )


def test_help_imports_nothing_heavy():
    code = "import sys, atexit; atexit.register(lambda: print({'jax', 'pandas', 'numpy'} & set(sys.modules)))\n"
    code += "from gelkit._cli.main import main; main(['scan', '--help'])"
    out = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=60).stdout
    assert "examples:" in out and out.endswith("set()\n")
