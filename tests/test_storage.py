"""Saved results come back whole, and a file of each released format still opens."""

import json
import zipfile
from pathlib import Path

import cases
import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import gelkit as gk
from gelkit._report.result import CLASSES
from gelkit._storage import archive

STORED = Path(__file__).parent / "stored"
pytestmark = pytest.mark.filterwarnings("ignore::gelkit.GelkitWarning")


def every_result():
    macro = cases.macro()[:80]
    ols = gk.Model.from_formula("infl ~ unemp", macro)
    iv = gk.Model.from_formula("infl ~ [unemp ~ lag(unemp, 1) + lag(unemp, 2)]", macro)
    rows = np.arange(200)
    long = cases.macro()[:200].reset_index(drop=True).assign(unit=rows // 10, time=rows % 10)
    panel = gk.Model.from_formula("infl ~ unemp", long, panel=("unit", "time"), absorb="unit")
    dynamic = gk.Model.dynamic_panel(
        "infl ~ lag(infl, 1)", long, panel=("unit", "time"), gmm={"infl": (2, 3)}, collapse=True
    )
    scan, fit = gk.break_scan(iv, "et", smooth=1, trim=0.4), gk.fit(iv, "twostep", cov=gk.HAC(), starts=2)
    return {
        "fits": [fit, gk.fit(dynamic, "twostep"), gk.fit(ols, gk.CressieRead(0.5), smooth=gk.Smooth("bartlett", 4))],
        "clusters": gk.fit(ols, "onestep", cov=gk.Cluster(np.arange(80) // 4)),
        "parts": [fit.identification(), fit.delta(lambda t: {"ratio": t[0] / t[1]}), scan.test("lm", gk.Exp(2))],
        "after": [fit.mean_moments(), scan.change()],
        "scans": [scan, gk.break_scan(panel, reps=19), gk.break_scan(ols, "onestep", at=40).fragility(level=1e-12)],
        "weak": [gk.weak_id_scan(iv, at=40, points=8), gk.confidence_set(iv, grid={"unemp": [-2, 0, 2]})],
        "scores": [gk.score_tests(ols), gk.regression_scan(ols, reps=19), gk.cusum(ols), gk.monitor(ols, 50)],
        "over time": [gk.end_of_sample(ols, 4), gk.rolling(ols, 40, "twostep", step=20), gk.parameter_path(ols)],
        "breaks": [gk.multiple_breaks(ols, max_breaks=1), gk.multiple_breaks(panel, max_breaks=1, reps=19)],
        "simulated": gk.monte_carlo(lambda key: jax.random.uniform(key), lambda u: {"p": u}, 5),
    }


def each(results):
    return [one for group in results.values() for one in (group if isinstance(group, list) else [group])]


def test_every_kind_of_result_comes_back_whole(tmp_path):
    results = every_result()
    assert {type(one) for one in each(results)} == set(CLASSES)
    gk.save(results, tmp_path / "all.gelkit")
    for old, new in zip(each(results), each(gk.load(tmp_path / "all.gelkit")), strict=True):
        assert type(new) is type(old) and repr(new) == repr(old) and jax.tree.structure(new) == jax.tree.structure(old)
        jax.tree.map(np.testing.assert_array_equal, new, old)
        assert not hasattr(old, "plot") or len(new.plot().axes) == len(old.plot().axes)
        plt.close("all")
    with pytest.raises(gk.InputError, match="needs the model"):
        gk.load(tmp_path / "all.gelkit")["scans"][0].influence()


def test_a_file_of_format_1_opens():
    """It was made from `every_result`. Never write it again: a later format gets a file beside it."""
    stored = gk.load(STORED / "format_1.gelkit")
    assert len(each(stored)) == 22 and all(repr(one) for one in each(stored))
    y, x = cases.macro()["infl"][:80], cases.with_constant(cases.macro()["unemp"][:80])
    np.testing.assert_allclose(stored["clusters"].theta, np.linalg.lstsq(x, y)[0])
    scan = stored["scans"][0]
    assert scan.test("wald").date in cases.macro().index and 0 < scan.verdict().pvalue <= 1


def test_results_of_format_1_keep_their_decisions():
    """The numbers are those that the release which wrote the file gave."""
    stored = gk.load(STORED / "format_1.gelkit")
    scan, panel, _ = stored["scans"]
    found = [
        (round(float(one.verdict().pvalue), 4), one.verdict().split, *one.date_interval()) for one in (scan, panel)
    ]
    assert found == [(0.026, 47, 30, 47), (0.22, 4, 2, 9)]
    watch = stored["scores"][3]
    assert (watch.alarm, round(watch.boundary, 4)) == (60, 2.4932)
    assert [one.n_breaks for one in stored["breaks"]] == [1, 0]
    assert all(one.plot().axes for one in (scan, panel, watch, *stored["breaks"]))


def test_a_file_of_format_2_opens():
    """It too was made from `every_result`, and is never written again."""
    stored = gk.load(STORED / "format_2.gelkit")
    assert len(each(stored)) == 22 and all(repr(one) for one in each(stored))
    scan, breaks = stored["scans"][0], stored["breaks"][0]
    first, last = scan.date_interval()
    assert first <= scan.verdict().split <= last and scan.plot().axes[0].get_title("left").startswith("Verdict")
    assert breaks.n_breaks == (breaks.verdict().pvalue <= 0.05) and stored["scores"][3].horizon is None


DAYS = pd.date_range("2020-03-01", periods=40)


@pytest.mark.parametrize(
    "index",
    [
        DAYS,
        DAYS.tz_localize("Europe/Berlin"),
        DAYS.tz_localize("dateutil/Asia/Tokyo"),
        DAYS.to_period("D"),
        pd.Index(DAYS.date),
        DAYS.strftime("%Y-%m-%d"),
        DAYS - DAYS[0],
        pd.Index(1980 + np.arange(40) / 4),
        pd.MultiIndex.from_product([range(1990, 2000), range(1, 5)], names=["year", "quarter"]),
    ],
)
def test_dates_come_back(tmp_path, index):
    gk.save(gk.cusum(gk.Model.ols(np.sin(np.arange(40)), np.ones(40), index=index)).fit, path=str(tmp_path / "fit"))
    loaded = gk.load(path=tmp_path / "fit")._labels.index
    assert list(loaded) == list(index) and loaded.names == index.names


def test_nested_parameters_keep_their_form(tmp_path):
    fit = gk.fit(gk.Model(lambda t, y: y - t["b"][0]["a"], np.arange(9.0), {"b": [{"a": 0.0}]}))
    gk.save(fit, tmp_path / "fit")
    assert gk.load(tmp_path / "fit").theta == {"b": [{"a": pytest.approx(4)}]}


def test_files_that_cannot_be_opened_say_why(tmp_path, monkeypatch):
    path = tmp_path / "fit"
    gk.save(gk.fit(cases.okun()), path)
    whole = path.read_bytes()
    with zipfile.ZipFile(path) as file:
        document = json.loads(file.read("result.json"))

    def refuses(content, message):
        if isinstance(content, dict):
            with zipfile.ZipFile(path, "w") as file:
                file.writestr("result.json", json.dumps(content))
        else:
            path.write_bytes(content)
        with pytest.raises(gk.InputError, match=message):
            gk.load(path)

    refuses(whole[: len(whole) // 2], "cut short")
    refuses(b"\x80\x04pickle", "not a result")
    refuses({"other": 1}, "not a result")
    refuses(document | {"format": archive.FORMAT + 1}, "newer format")
    refuses(document | {"result": {"type": "record", "class": "Popen", "fields": {}}}, "damaged")
    monkeypatch.setattr(archive, "MOST_BYTES", 1000)
    refuses(whole, "would unpack")


def test_a_failed_save_leaves_the_old_file_whole(tmp_path, monkeypatch):
    def fail(*_, **__):
        raise OSError(28, "No space left on device")

    gk.save(gk.fit(cases.okun()), tmp_path / "fit")
    monkeypatch.setattr(np.lib.format, "write_array", fail)
    with pytest.raises(gk.InputError, match="No space left"):
        gk.save(gk.fit(cases.phillips()), tmp_path / "fit")
    assert gk.load(tmp_path / "fit").nobs == 201 and len(list(tmp_path.iterdir())) == 1
