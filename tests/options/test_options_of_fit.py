"""`fit` and `rolling`, under every option."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from option_cases import DATES, ROWS, SAMPLES, each_setting, solved
from scipy import stats
from textbook import Estimator, dual

import gelkit as gk


@each_setting()
def test_a_fit(setting):
    estimator, want = solved(setting)
    fit, rows = setting.call(gk.fit), estimator.all
    assert_allclose([*fit.theta, fit.criterion], [*want.theta, want.criterion], rtol=1e-6, atol=1e-9)
    assert_allclose(fit.cov, want.cov, rtol=1e-6)
    assert_allclose(fit.lam, estimator.lam(want, rows), rtol=1e-5, atol=1e-7)
    assert_allclose(fit.moments, setting.sample.moments(want.theta), atol=1e-6)
    assert_allclose(fit.probabilities, dual(estimator.gamma, estimator.g(want.theta, rows)).probabilities, atol=1e-7)
    assert (fit.bandwidth, fit.smooth) == (pytest.approx(estimator.bandwidth), estimator.smooth)
    slope = estimator.jacobian(want.theta, rows)
    lever = np.linalg.solve(slope.T @ want.weight @ slope, slope.T @ want.weight)
    assert_allclose(fit.sensitivity(), -lever, rtol=1e-5, atol=1e-7)


@each_setting(lambda setting: (setting.kind, setting.method) != ("ols", "onestep"))
def test_a_fit_with_a_fixed_parameter(setting):
    fit = setting.call(gk.fit, fixed={1: 0.6})
    estimator = Estimator(setting.sample, setting.method, **setting.options, fixed={1: 0.6})
    want, df = estimator.fit(), setting.sample.z.shape[1] - 1
    assert_allclose([*fit.theta, *fit.se, fit.criterion], [*want.theta, *want.se, want.criterion], rtol=1e-6)
    if setting.method != "onestep":  # whose law is in test_kinds_of_model.py
        assert_allclose(fit.pvalue, stats.chi2.sf(want.criterion, df), rtol=1e-5)


def test_least_squares_with_a_fixed_coefficient_takes_the_sandwich():
    y, x = SAMPLES["ols"].y - 0.4, SAMPLES["ols"].x[:, 1]
    u = y - x * (x @ y) / (x @ x)
    fit = gk.fit(SAMPLES["ols"].model(), "onestep", fixed={0: 0.4})
    assert_allclose([fit.theta[1], fit.se[1]], [x @ y / (x @ x), np.linalg.norm(x * u) / (x @ x)], rtol=1e-6)


def check_windows(found, estimator, windows):
    assert list(zip(found.starts, found.ends, strict=True)) == windows
    assert list(found.dates) == [DATES[end - 1] for _, end in windows]
    for i, window in enumerate(windows):
        want = estimator.fit(np.arange(*window))
        got = [*found.theta[i], *found.se[i], found.criterion[i]]
        assert_allclose(got, [*want.theta, *want.se, want.criterion], rtol=1e-5, atol=1e-9)


@each_setting()
def test_rolling_windows(setting):
    check_windows(setting.call(gk.rolling, 70, step=23), solved(setting)[0], [(0, 70), (23, 93), (46, 116)])


@pytest.mark.parametrize(("first", "ends"), [(None, [18, 68, 118]), (45, [45, 95]), (ROWS, [ROWS])])
def test_expanding_windows(first, ends):
    found = gk.rolling(SAMPLES["iv"].model(), None, "twostep", step=50, first=first)
    check_windows(found, Estimator(SAMPLES["iv"], "twostep"), [(0, end) for end in ends])


@pytest.mark.parametrize(("parameter", "shown"), [(None, [0, 1]), ("slope", [1]), (0, [0]), (["slope", 0], [1, 0])])
def test_a_plot_of_windows_shows_the_parameters_asked_for(parameter, shown):
    sample = SAMPLES["ols"]
    found = gk.rolling(sample.model(names=["level", "slope"]), 70, "onestep", step=25)
    want = np.array([np.linalg.lstsq(sample.x[t : t + 70], sample.y[t : t + 70])[0] for t in (0, 25, 50)])
    assert_allclose([ax.lines[0].get_ydata() for ax in found.plot(parameter).axes], want.T[shown])
