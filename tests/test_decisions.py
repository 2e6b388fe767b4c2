"""The calibrated decisions on random designs, which is a quick part of benchmarks/decisions.py, and on cases."""

import importlib
from pathlib import Path

import cases
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import gelkit as gk

pytestmark = pytest.mark.filterwarnings("ignore::gelkit.GelkitWarning")
T = np.arange(200)
SHAPES = {
    "early": T >= 35,
    "late": T >= 180,
    "there and back": (T >= 60) & (T < 130),
    "staircase": T // 50 / 3,
    "drift": T / 200,
}


@pytest.fixture
def decisions(monkeypatch):
    """With the linear models alone, which compile nothing."""
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "benchmarks")
    module = importlib.import_module("decisions")
    monkeypatch.setattr(module, "REPS", 39)
    monkeypatch.setitem(module.designs.FEATURES, "model", [*module.LINEAR, "autoregression", "predictive"])
    return module


def mean_model(y):
    return gk.Model.ols(y, np.ones(len(y)))


@pytest.mark.long
def test_the_level_over_random_designs(decisions):
    assert 0.015 <= decisions.run(decisions.level, 300, seed=1)[1]["verdict"].mean() <= 0.08


@pytest.mark.long
def test_power_over_random_designs(decisions):
    found = {0.5: [], 10: []}
    for trial in range(160):
        features = {"model": decisions.LINEAR, "shape": [*decisions.SHAPES], "size": [*found]}
        rng = np.random.default_rng([1, trial])
        design, _, model = decisions.with_change(rng, **features)
        found[design["size"]].append(decisions.rejects(gk.score_tests(model), rng))
    assert np.mean(found[0.5]) > 0.15 and np.mean(found[10]) > 0.9


@pytest.mark.long
def test_the_count_over_random_designs(decisions):
    outcomes = decisions.run(decisions.count, 30, seed=1)[1].mean()
    assert outcomes["sequential: right"] >= 0.8 and outcomes["sequential: too many"] < outcomes["asymptotic: too many"]


@pytest.mark.long
def test_panels_over_random_designs(decisions):
    outcomes = decisions.run(decisions.panel, 40, seed=1)[1].mean()
    assert outcomes["rejects at 0"] <= 0.15 and outcomes["rejects at 2"] >= 0.7


@pytest.mark.parametrize("rows", [16, 60])
@pytest.mark.long
def test_the_level_in_a_short_sample_of_pure_noise(rows):
    """Half of these seem negatively correlated. Draws that believed that would reject 12%."""
    samples = np.random.default_rng(rows).normal(size=(400, rows))
    assert 0.02 <= np.mean([gk.score_tests(mean_model(y)).verdict(reps=39).pvalue <= 0.05 for y in samples]) <= 0.075


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("size", [5, 1e4])
def test_a_large_change_of_any_shape_is_found(shape, size):
    x, e = np.random.default_rng(2).normal(size=(2, 200))
    y = size * SHAPES[shape] + x + lfilter([0.9], [1, -0.4], e)
    tests = gk.score_tests(gk.Model.ols(y, cases.with_constant(x)), cov=gk.HAC())
    assert tests.verdict(reps=99).pvalue <= 0.02
    if size > 5:  # below that, one break and persistent noise may describe it as well
        assert ("multiple_breaks" in tests.summary()) == (shape not in ("early", "late"))


def normal_loglike(theta, d):
    return -theta[2] - (d["y"] - theta[0] - theta[1] * d["x"]) ** 2 * jnp.exp(-2 * theta[2]) / 2


@pytest.mark.parametrize("shape", ["early", "there and back", "drift"])
def test_a_likelihood_does_not_hide_a_large_change_in_its_scale_parameter(shape):
    x, e = np.random.default_rng(3).normal(size=(2, 200))
    for y in (10 * SHAPES[shape] + e, 10 * SHAPES[shape] * x + e):
        model = gk.Model.from_loglike(normal_loglike, {"y": y, "x": x}, np.zeros(3))
        assert gk.score_tests(model).verdict(reps=99).pvalue <= 0.05


def test_one_test_under_three_names_whatever_the_order_of_the_regressors():
    terms = ["lag(tbilrate, 1)", "infl", "unemp"]
    one, other = (gk.Model.from_formula("tbilrate ~ " + " + ".join(terms[::k]), cases.macro()[1:]) for k in (1, -1))
    results = gk.break_scan(one, "twostep"), gk.score_tests(one), gk.multiple_breaks(one), gk.score_tests(other)
    first, *others = (result.verdict() for result in results)
    for verdict in others:
        assert_allclose([verdict.statistic, verdict.split], [first.statistic, first.split], rtol=1e-6)
        assert verdict.pvalue == pytest.approx(first.pvalue, abs=0.02)
    alone = gk.score_tests(one, changing="infl").verdict()
    assert results[1].alone("infl").verdict().statistic == alone.statistic and alone.df == 1


@pytest.mark.parametrize("rows", [200, 3000])
def test_one_date_which_is_that_of_least_squares(rows):
    x, e = np.random.default_rng(4).normal(size=(2, rows))
    y, design = 3 * (np.arange(rows) >= rows // 5) * x + e, cases.with_constant(x)
    scan = gk.break_scan(gk.Model.ols(y, design), "twostep", cov=gk.HAC())

    def squares(split):
        return sum(np.linalg.lstsq(design[part], y[part])[1][0] for part in (slice(split), slice(split, None)))

    split, (first, last) = scan.verdict().split, scan.date_interval()
    assert split == min(scan.splits, key=squares) and first <= min(split, rows // 5) <= max(split, rows // 5) <= last
    assert last - first < 15 and f"rows 0 to {split - 1} " in scan.summary()
    assert all(ax.lines[-1].get_xdata()[0] == split - 1 for ax in scan.plot().axes)


def test_date_intervals_cover_under_serial_correlation():
    limits = []
    for seed in range(40):
        y = 2 * (T >= 50) + lfilter([0.8], [1, -0.6], np.random.default_rng(seed).normal(size=200))
        limits.append(gk.break_scan(mean_model(y), "twostep", cov=gk.HAC()).date_interval())
    first, last = np.transpose(limits)
    assert np.mean((first <= 50) & (last >= 50)) >= 0.88 and np.median(last - first) < 30


def test_the_count_marks_the_classical_tests_that_it_contradicts():
    y = lfilter([1], [1, -0.8], np.random.default_rng(5).normal(size=200))
    calibrated, classical = (gk.multiple_breaks(mean_model(y), select=one) for one in ("sequential", "asymptotic"))
    assert calibrated.n_breaks == 0 < classical.n_breaks
    pd.testing.assert_frame_equal(calibrated.to_frame(), classical.to_frame())
    assert "(!) Unreliable" in calibrated.summary() and "not calibrated" in classical.summary()


def panel_frame(seed, units=40, periods=20):
    rng, (unit, time) = np.random.default_rng(seed), np.indices((units, periods))
    x, e = rng.normal(size=(2, units, periods)) + rng.normal(size=(2, 1, periods))
    return pd.DataFrame({"unit": unit.ravel(), "time": time.ravel(), "x": x.ravel(), "y": (x + e).ravel()})


def test_common_shocks_are_not_taken_for_a_break():
    models = (gk.Model.from_formula("y ~ x", panel_frame(seed), panel=("unit", "time")) for seed in range(30))
    scans = [gk.break_scan(model, "onestep", reps=19) for model in models]
    assert np.mean([scan.verdict(reps=39).pvalue <= 0.05 for scan in scans]) <= 0.15
    assert np.mean([scan.test().pvalue <= 0.05 for scan in scans]) > 0.6


def test_a_lagged_response_beside_unit_effects_has_no_verdict():
    model = gk.Model.from_formula("y ~ x + lag(y, 1)", panel_frame(0), panel=("unit", "time"), absorb="unit")
    scan = gk.break_scan(model, "onestep", reps=19)
    assert "Nickell" in scan.summary()
    for call in (scan.verdict, scan.date_interval, lambda: gk.multiple_breaks(model)):
        with pytest.raises(gk.InputError, match="lag of the response"):
            call()


@pytest.mark.parametrize(("change", "count"), [(20 * (T >= 185), 1), (10 * (T < 10), 1), (50 * (T // 15 == 7), 2)])
def test_a_change_that_the_trim_hides_adds_no_breaks_elsewhere(change, count):
    samples = np.random.default_rng(6).normal(size=(8, 2, 200))
    found = [gk.multiple_breaks(gk.Model.ols(x + e + change, cases.with_constant(x))) for x, e in samples]
    assert sum(one.n_breaks == count for one in found) >= 7 and "smaller trim" in " ".join(found[0].summary().split())


def test_a_dummy_for_one_row_has_no_say():
    x, e = np.random.default_rng(7).normal(size=(2, 200))
    model = gk.Model.ols(x + e + 3 * (T >= 120), np.column_stack([np.ones(200), x, T == 50]))
    assert gk.multiple_breaks(model).partition().tolist() == [120]


def test_a_likelihood_dates_a_change_in_volatility():
    errors = []
    for x, e in np.random.default_rng(8).normal(size=(8, 2, 200)):
        model = gk.Model.from_loglike(normal_loglike, {"y": e * (1 + 9 * (T >= 120)), "x": x}, np.zeros(3))
        errors.append(abs(gk.score_tests(model).verdict(reps=19).split - 120))
    assert np.median(errors) <= 2


@pytest.mark.parametrize("clusters", [3, 5])
def test_few_clusters_cannot_give_a_small_pvalue(clusters):
    y = np.random.default_rng(0).normal(size=200) + 5 * (T >= 100)
    scan = gk.break_scan(mean_model(y), "twostep", cov=gk.Cluster(T * clusters // 200))
    assert scan.verdict().pvalue >= 2 / 2**clusters and scan.verdict().critical_values[0.05] == np.inf
    assert "so few signs" in " ".join(scan.summary().split()) and scan.plot().axes
