import itertools

import cases
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gelkit as gk


@pytest.fixture(scope="module")
def scan():
    return gk.break_scan(cases.euler(names=["beta", "gamma"]), "et", smooth=1)


def test_the_summary_says_what_was_tested_what_was_found_and_where(scan):
    text, test = " ".join(scan.summary().split()), scan.test()
    assert "Did beta and gamma change?" in text and "Verdict: " in text
    assert f"to {scan.verdict().date} " in text and str(test.date) in text and f"{test.statistic:.3f}" in text


def test_the_frame_has_one_row_for_each_test(scan):
    frame = scan.to_frame().set_index(["name", "functional"])
    test = scan.test("lm_o", "ave")
    assert len(frame) == 18
    assert list(frame.loc["lm_o", "ave"][["statistic", "pvalue", "critical_5"]]) == [
        test.statistic,
        test.pvalue,
        test.critical_values[0.05],
    ]
    assert_allclose(scan.path_frame().loc["1979Q4", "gamma after"], scan.after[82 - 30, 1])


def test_the_plot_leads_with_the_path_that_decides(scan):
    lead, verdict = scan.plot().axes[0], scan.verdict()
    path, mean, critical = (line.get_ydata() for line in lead.lines)
    assert_allclose([np.log(np.exp(path / 2).mean()), mean[0] / 2], verdict.statistic)
    assert critical[0] / 2 == verdict.critical_values[0.05] and lead.patches[0].get_height() > critical[0]


def test_the_plot_shows_paths_critical_values_and_parameters(scan):
    paths, gamma = scan.plot(["wald", "lm", "lr"]).axes[0], scan.plot().axes[-1]
    assert_allclose(paths.lines[0].get_ydata(), scan.path("wald"))
    assert paths.lines[3].get_ydata()[0] == scan.test().critical_values[0.05]
    assert paths.lines[0].get_xdata()[0] == np.datetime64("1966-10-01")
    assert_allclose(gamma.lines[1].get_ydata(), scan.after[:, 1])


def test_a_plot_goes_on_the_axes_given(scan):
    figure, ax = plt.subplots()
    assert scan.plot("o", ax=ax) is figure and len(plt.get_fignums()) == 1
    assert_allclose(ax.lines[0].get_ydata(), scan.path("o"))


def test_serial_correlation_is_noted_with_its_remedy():
    assert "cov=gk.HAC()" in gk.fit(cases.euler(), "twostep").summary()
    assert "smooth='auto'" in gk.break_scan(cases.phillips(), "el").summary()
    assert "serially" not in gk.fit(cases.euler(), "et", smooth=1).summary()
    assert "serially" not in gk.fit(cases.exponential(), "el").summary()


@pytest.mark.parametrize("step", ["D", "MS", "YS"])
def test_long_names_and_dates_do_not_overprint(step):
    rng = np.random.default_rng(0)
    names = [f"real personal consumption of services in region {i}, seasonally adjusted" for i in range(5)]
    x = pd.DataFrame(rng.normal(size=(150, 5)), pd.date_range("1870", periods=150, freq=step), names)
    model = gk.Model.ols(x.sum(axis=1) + rng.normal(size=150), x)
    for figure in (gk.break_scan(model, "twostep").plot(), gk.rolling(model, 60, "twostep").plot()):
        figure.canvas.draw()
        boxes = [ax.get_tightbbox() for ax in figure.axes]
        assert all(box.x0 >= 0 and box.x1 <= figure.bbox.x1 for box in boxes)
        assert not any(one.overlaps(other) for one, other in itertools.combinations(boxes, 2))
        for ax in figure.axes:
            low, high = ax.get_xlim()
            ticks = [tick.get_window_extent() for tick in ax.get_xticklabels() if low <= tick.get_position()[0] <= high]
            assert ax.bbox.width > figure.bbox.width / 5
            assert ticks and not any(one.overlaps(other) for one, other in itertools.pairwise(ticks))
