"""Labels, frames, files and folders as people have them."""

import datetime
import json
import os
import stat
import subprocess
import sys
import zipfile

import cases
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import gelkit as gk
from gelkit._cli.main import main
from gelkit._storage import archive

KEYS = ("unit", "time")


def long_frame(units=30, periods=12):
    unit, time = np.indices((units, periods)).reshape(2, -1)
    x, e = np.random.default_rng(0).normal(size=(2, len(unit)))
    return pd.DataFrame({"unit": unit, "time": time + 1, "x": x, "y": x + e + unit % 3})


def fitted(formula, frame, **options):
    return gk.fit(gk.Model.from_formula(formula, frame, **options), "onestep")


@pytest.mark.parametrize("spelling", ["{}", "2001-{}-01", "2001m{}"])
@pytest.mark.parametrize("ordered", [False, True])
def test_periods_as_categories_are_in_the_order_of_time(spelling, ordered):
    frame = long_frame().query("time != 5")
    labels = frame.time.map(lambda month: spelling.format(f"{month:02}" if "-" in spelling else month))
    categories = frame.assign(time=pd.Categorical(labels, ordered=ordered))
    one, other = (fitted("y ~ lag(y, 1)", data, panel=KEYS) for data in (frame, categories))
    assert one.nobs == other.nobs == 270
    assert_allclose(one.theta, other.theta)


def test_categories_with_no_order_of_their_own():
    frame = long_frame(periods=3)
    names = frame.time.map({1: "before", 2: "during", 3: "after"})
    chosen = frame.assign(time=pd.Categorical(names, ["before", "during", "after"]))
    assert_allclose(*(fitted("y ~ lag(y, 1)", data, panel=KEYS).theta for data in (frame, chosen)))
    with pytest.warns(gk.GelkitWarning, match="alphabet's order: after, before"):
        fitted("y ~ lag(y, 1)", frame.assign(time=pd.Categorical(names)), panel=KEYS)


def test_an_odd_date_is_named_if_it_would_cost_the_lags():
    frame = long_frame()
    frame["time"] = pd.to_datetime((2000 + frame.time).astype(str) + "-12-31")
    frame.loc[2, "time"] -= pd.Timedelta(days=2)
    assert fitted("y ~ x", frame, panel=KEYS).nobs == 360
    with pytest.raises(gk.InputError, match="2003-12-29"):
        fitted("y ~ lag(y, 1)", frame, panel=KEYS)
    with pytest.raises(gk.InputError, match="2003-12-29"):
        gk.Model(lambda t, d: d["y"][1:] - t[0] * d["y"][:-1], frame, [0.0], panel=KEYS)


@pytest.mark.parametrize("absorb", ["unit", ["unit", "time"]])
def test_singletons_change_no_error(absorb):
    frame = long_frame(200, 4).assign(z=lambda d: d.x + np.sin(d.index))
    whole, without = frame.query("unit < 40 or time == 1"), frame.query("unit < 40")
    one, other = (fitted("y ~ [x ~ z]", data, absorb=absorb) for data in (whole, without))
    assert_allclose([one.theta, one.se], [other.theta, other.se])
    assert_allclose(one.identification().effective_f, other.identification().effective_f)
    assert "no information: 160" in " ".join(one.summary().split())


def test_an_instrument_in_brackets_is_used_beside_the_lags():
    options = {"panel": KEYS, "gmm": {"y": (4, 4)}, "collapse": True}
    bracketed = gk.Model.dynamic_panel("y ~ x + [lag(y, 1) ~ lag(y, 2)]", long_frame(), **options)
    copied = gk.Model.dynamic_panel("y ~ x + [lag(y, 1) ~ lag(w, 2)]", long_frame().assign(w=lambda d: d.y), **options)
    assert bracketed.n_moments == 3
    assert_allclose(gk.fit(bracketed, "onestep").theta, gk.fit(copied, "onestep").theta)


def test_at_a_known_date_the_degrees_of_freedom_shown_are_those_used():
    scan = gk.break_scan(cases.exponential(), "twostep", at=80)
    for test in map(scan.test, scan.names):
        assert test.pvalue == pytest.approx(stats.chi2.sf(test.statistic, test.df))


def from_file(capsys, path, *options):
    assert main(["fit", str(path), "--method", "onestep", "--json", "--no-cache", *options]) == 0
    return json.loads(capsys.readouterr().out)


@pytest.mark.parametrize(
    ("labels", "rows"),
    [(["MN", "ND", "NA", "SD"], 144), (["low", "None", "NA", "high"], 144), (["north", "south", "n/a", ""], 72)],
    ids=["codes", "words", "missing"],
)
def test_a_code_that_spells_a_missing_value_is_a_label(tmp_path, capsys, labels, rows):
    frame = long_frame(12).assign(place=lambda d: np.array(labels)[d.unit % 4])
    frame.to_csv(tmp_path / "data.csv", index=False)
    for options in (["y ~ x", "--absorb", "place"], ["y ~ x + place"]):
        assert from_file(capsys, tmp_path / "data.csv", "--panel", "unit,time", "--formula", *options)["nobs"] == rows


def test_year_dummies_do_not_make_a_panel_wide(tmp_path, capsys):
    frame = long_frame()
    frame = frame.join(pd.get_dummies(frame.time + 1990, prefix="yr", prefix_sep="", dtype=int))
    frame.to_csv(tmp_path / "data.csv", index_label="row")
    assert from_file(capsys, tmp_path / "data.csv", "--formula", "y ~ x", "--panel", "unit,time")["nobs"] == 360


@pytest.mark.parametrize("code", [-99.99, -999.9, -9999.99])
def test_a_missing_code_in_single_precision(tmp_path, capsys, code):
    returns = np.append([code] * 4, np.sin(np.arange(56))).astype("float32")
    pd.DataFrame({"year": np.arange(1950, 2010), "y": returns}).to_stata(tmp_path / "data.dta", write_index=False)
    assert from_file(capsys, tmp_path / "data.dta", "--formula", "y ~ 1")["nobs"] == 56


@pytest.mark.parametrize("index", [None, "date"])
def test_polars_keeps_the_local_day_and_takes_no_duration_for_a_date(index):
    dates = pd.date_range("2020-01-01", periods=40, tz="Asia/Tokyo")
    frame = pl.from_pandas(pd.DataFrame({"date": dates, "wait": dates - dates[0], "y": np.sin(np.arange(40))}))
    scan = gk.score_tests(gk.Model.from_formula("y ~ 1", frame, index=index), at=10)
    assert scan.test("lm").date == dates[9]


def test_sparse_columns_are_numbers():
    frame = pd.get_dummies(pd.DataFrame({"y": np.arange(50.0), "g": list("ab") * 25}), sparse=True)
    fit = gk.fit(gk.Model(lambda t, d: (d["y"] - t[0]) * d["g_b"], frame, [0.0]), "onestep")
    assert fit.theta[0] == pytest.approx(25)


def test_a_line_break_in_a_name_stays_in_its_cell():
    x = pd.DataFrame({"one": 1.0, "Sales\n# sold": np.cos(np.arange(100.0))})
    assert "| Sales # sold |" in gk.fit(gk.Model.ols(np.sin(np.arange(100.0)), x), "onestep").summary().to_markdown()


def test_a_save_keeps_an_offset_mixed_keys_and_permissions(tmp_path):
    zone = datetime.timezone(datetime.timedelta(hours=2), "CET")  # summer time, under the winter's name
    dates = pd.date_range("2020-01-01", periods=40, tz=zone)
    tests = gk.cusum(gk.Model.ols(np.sin(np.arange(40)), np.ones(40), index=dates))
    (path := tmp_path / "saved").touch(0o600)
    gk.save({"all": tests, 2020: [{1: tests, "b": tests}]}, path)
    loaded = gk.load(path)
    assert list(loaded) == ["all", 2020] and loaded["all"].test("ols").date.date() == tests.test("ols").date.date()
    assert stat.S_IMODE(path.stat().st_mode) == 0o600


def test_a_save_replaces_no_pipe(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(gk.InputError, match="pipe"):
        gk.save([], tmp_path / "pipe")
    assert (tmp_path / "pipe").is_fifo()


def test_sizes_past_any_use_are_refused_at_once(tmp_path, monkeypatch):
    many = pd.DataFrame({"y": np.sin(np.arange(1e5)), "firm": np.arange(10**5) % 10**4})
    monkeypatch.setattr(archive, "_MOST_PARTS", 100)
    with zipfile.ZipFile(tmp_path / "saved", "w") as file:
        file.writestr("result.json", json.dumps({"kind": "gelkit result", "format": 1, "result": [[]] * 100}))
    for call, message in [
        (lambda: gk.Model.from_formula("y ~ C(firm)", many), "absorb"),
        (lambda: gk.break_scan(cases.okun(), "twostep", null="bootstrap", reps=10**10), "reps"),
        (lambda: gk.fit(cases.okun(), starts=10**10), "starts"),
        (lambda: gk.load(tmp_path / "saved"), "parts"),
        (lambda: gk.use_disk_cache("gs://bucket/cache"), "local folder"),
    ]:
        with pytest.raises(gk.InputError, match=message):
            call()


SCRIPT = """
import multiprocessing, sys, numpy as np, jax.numpy as jnp, gelkit as gk
gk.use_disk_cache(sys.argv[1])
def job(level):
    return gk.fit(gk.Model(lambda t, y: y - jnp.exp(t[0]), level + np.sin(np.arange(50.0)), [0.0]), "twostep").ok
job(2)
with multiprocessing.get_context("fork").Pool(1) as pool:
    try:
        pool.apply_async(job, [3]).get(60)
    except gk.InputError as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="it forks")
def test_the_cache_spares_other_files_and_a_forked_worker_is_told_to_spawn(tmp_path):
    (own := tmp_path / "survey-download-cache").write_text("year,y\n1980,1\n")
    done = subprocess.run([sys.executable, "-c", SCRIPT, tmp_path], capture_output=True, text=True, timeout=120)
    assert "spawn" in done.stdout and own.read_text() == "year,y\n1980,1\n"


def test_row_numbers_in_any_order_beside_absorbed_effects():
    frame = long_frame().drop(columns="time")
    shuffled = frame.sample(frac=1, random_state=0)
    assert_allclose(*(fitted("y ~ x", data, absorb="unit").se for data in (frame, shuffled)))
    with pytest.raises(gk.InputError, match="not sorted"):
        fitted("y ~ lag(x, 1)", shuffled, absorb="unit")


def test_stata_times_with_leap_seconds(tmp_path, capsys):
    days = pd.date_range("2020-01-01", periods=40)
    counts = (days - pd.Timestamp("1960")).total_seconds() * 1000 + 27_000
    frame = pd.DataFrame({"date": days, "y": np.sin(np.arange(40.0))})
    frame.to_stata(path := tmp_path / "a.dta", write_index=False, convert_dates={"date": "tc"})
    content = path.read_bytes().replace(b"%tc", b"%tC")
    for count in counts:
        content = content.replace(np.float64(count - 27_000).tobytes(), np.float64(count).tobytes())
    path.write_bytes(content)
    assert main(["fit", str(path), "--formula", "y ~ 1", "--method", "onestep", "--no-cache"]) == 0
    assert "(2020-01-01 to 2020-02-09)" in " ".join(capsys.readouterr().out.split())


def test_a_legend_shows_a_name_that_begins_with_an_underscore():
    model = gk.Model.ols(long_frame().y, np.ones(360), names=["_cons"])
    legend = gk.monitor(model, 200).plot().axes[0].get_legend()
    assert "_cons" in [text.get_text().strip() for text in legend.get_texts()]
