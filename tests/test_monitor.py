"""The monitor: its formula, its level, its power, and its updates."""

import cases
import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import gelkit as gk

FLOW = gk.datasets.load("nile")["volume"]


def mean_model(y):
    return gk.Model.ols(y, np.ones(len(y)))


def test_the_first_rows_of_a_mean_are_sums_of_whitened_forecast_errors():
    y = lfilter([1], [1, -0.4], np.random.default_rng(0).normal(size=46)) * np.repeat([9, 0.3], [30, 16])
    known = np.maximum(np.arange(46), 30)
    surprises = y - y.cumsum()[known - 1] / known
    root = surprises[1:30] @ surprises[:29] / (surprises[:30] @ surprises[:30])
    assert root > 0
    innovations = surprises - root * np.append(0, surprises[:-1])
    # The variance is the largest of the history's, the last 16 rows' and that of the 16 before them.
    ends = np.arange(31, 47)
    windows = [[innovations[max(end, 16) - 16 : max(end, 16)].var(ddof=1) for end in ends - lag] for lag in (0, 16)]
    variance = 16 * np.maximum(np.max(windows, axis=0), np.mean(innovations[:30] ** 2))
    variance *= 1 + np.log(ends**2 / (16 * 30)) / 4
    assert_allclose(np.abs(gk.monitor(mean_model(y), 30).process[:, 0]), abs(innovations[30:].cumsum()) / variance**0.5)


def noise(kind, rng):
    e = rng.normal(size=300)
    if kind == "lagged response":
        y = lfilter([1], [1, -0.9], e)[99:]
        return gk.Model.ols(y[1:], cases.with_constant(y[:-1]))
    if kind == "persistent regressor":
        x = lfilter([1], [1, -0.9], rng.normal(size=300))
        return gk.Model.ols(lfilter([1], [1, -0.5], e)[100:], cases.with_constant(x[100:]))
    series = {"autoregression": lfilter([1], [1, -0.7], e), "louder": e * np.repeat([1, 4], [220, 80])}
    return mean_model(series[kind][100:])


@pytest.mark.parametrize("kind", ["autoregression", "louder", "lagged response", "persistent regressor"])
def test_false_alarms_are_rare(kind):
    models = (noise(kind, np.random.default_rng(seed)) for seed in range(60))
    assert np.mean([gk.monitor(model, 100, horizon=100, level=0.1).alarm is not None for model in models]) <= 0.17


@pytest.mark.parametrize(("size", "delay"), [(1.5, 50), (1000, 12)])
def test_an_alarm_follows_a_change(size, delay):
    for seed in range(5):
        y = np.random.default_rng(seed).normal(size=200) + size * (np.arange(200) >= 130)
        assert 130 <= gk.monitor(mean_model(y), 100, horizon=100).alarm < 130 + delay


def test_seasonal_dummies_do_not_blind_it():
    t = np.arange(200)
    y = np.random.default_rng(0).normal(size=200) + 100 * (t >= 130)
    dummies = cases.with_constant(1.0 * (t[:, None] % 12 == np.arange(1, 12)))
    assert 130 <= gk.monitor(gk.Model.ols(y, dummies), 120, horizon=80).alarm < 170


def test_the_boundary_rises_with_the_horizon_and_with_caution():
    model = mean_model(np.random.default_rng(1).normal(size=70))
    settings = [{"horizon": 10, "level": 0.5}, {"horizon": 10}, {}, {"level": 1e-6}]
    boundaries = [gk.monitor(model, 60, **one).boundary for one in settings]
    assert np.all(np.diff(boundaries) > 0)
    other = gk.monitor(model, 60, seed=1).boundary
    assert other != boundaries[2] and other == pytest.approx(boundaries[2], rel=0.15)


def test_updates_give_what_one_call_does_and_keep_the_past():
    whole, early = gk.monitor(mean_model(FLOW), 25), gk.monitor(mean_model(FLOW[:25]), 25)
    middle = early.update((FLOW[25:26], np.ones(1))).update((FLOW[26:45], np.ones(19)))
    later = middle.update((FLOW[45:], np.ones(55)))
    assert early.alarm is None and "No alarm" in early.summary() and 1899 < whole.date < 1925
    pd.testing.assert_frame_equal(later.to_frame(), whole.to_frame())
    pd.testing.assert_frame_equal(middle.to_frame(), whole.to_frame()[:20])
    assert str(whole.date) in later.summary() and later.plot().axes
    for data, message in [((FLOW, np.ones(100)), "only the new rows"), ((np.ones(2), np.ones(2)), "index=")]:
        with pytest.raises(gk.InputError, match=message):
            early.update(data)


def test_the_history_may_end_at_a_date():
    assert gk.monitor(mean_model(FLOW), 1895).history == 25
    okun = gk.Model.from_formula("diff(unemp) ~ diff(log(realgdp))", cases.macro())
    assert gk.monitor(okun, "1984Q1", horizon=102).to_frame().index[0] == pd.Period("1984Q2")


def test_it_is_the_same_under_jit(x64):
    def watch(y):
        found = gk.monitor(mean_model(y), 25, horizon=75)
        return found.process, found.boundary

    for traced, plain in zip(jax.jit(watch)(FLOW.to_numpy()), watch(FLOW.to_numpy()), strict=True):
        assert_allclose(traced, plain, rtol=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"history": 300}, "largest 100"),
        ({"history": 50, "level": 5}, "between 0 and 1"),
        ({"history": 50, "horizon": 10}, "50 rows after the history"),
        ({"history": 50, "horizon": 0}, "horizon"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(gk.InputError, match=message):
        gk.monitor(mean_model(FLOW), **options)
