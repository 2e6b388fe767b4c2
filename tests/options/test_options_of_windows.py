"""`end_of_sample` under every option of `fit`, and `cointegration_breakdown` under every estimator."""

from contextlib import nullcontext

import numpy as np
import pytest
from numpy.testing import assert_allclose
from option_cases import DATES, KERNELS, ROWS, SAMPLES, each_setting, solved
from textbook import KERNELS as WEIGHTS
from textbook import Estimator, argmin, bandwidth_of

import gelkit as gk

M, BEGIN = 7, 60
STARTS = [0, 53, 67, 113]  # at both ends, and on both sides of the window under test


def kept(start):
    return np.delete(np.arange(ROWS), np.r_[BEGIN : BEGIN + M, start : start + (M + 1) // 2])


def reported(tests):
    chosen = np.isin(tests.starts, STARTS)
    return np.column_stack([[*tests.path(name)[chosen], tests.test(name).statistic] for name in tests.names])


def estimate_without(estimator, full, rows):
    """GMM and CUE keep the full sample's weight, which for CUE is a function of theta. GEL solves again."""
    if estimator.is_gmm:
        return estimator.gmm_step([(rows, lambda x: x)], [full.weight], full.theta)

    def updated(theta):
        total = estimator.g(theta, rows).sum(0)
        return total @ np.linalg.solve(estimator.omega(theta, estimator.all), total) / len(rows)

    return argmin(updated, full.theta) if estimator.method == "cue" else estimator.fit(rows).theta


def andrews(estimator, full, window_cov="full"):
    """Equations (3.8) to (3.15), for each of STARTS and then for the window under test."""
    sample, found = estimator.sample, []
    errors = np.lib.stride_tricks.sliding_window_view(sample.residual(full.theta), M)
    inverse = np.linalg.inv(errors.T @ errors / len(errors))
    for start in [*STARTS, BEGIN]:
        theta = full.theta if start == BEGIN else estimate_without(estimator, full, kept(start))
        rows, g = slice(start, start + M), sample.moments(theta)
        u, z, total = sample.residual(theta)[rows], sample.z[rows], g[rows].sum(0)
        if sample.has_residual:
            found.append([u @ inverse @ z @ np.linalg.solve(z.T @ inverse @ z, z.T @ inverse @ u), u @ inverse @ u])
        else:
            v = {"full": g.T @ g / ROWS, "window": g[rows].T @ g[rows], "identity": np.eye(4)}[window_cov]
            found.append([total @ np.linalg.solve(v, total)])
    return found


@each_setting()
def test_end_of_sample(setting):
    idle = setting.method in ("onestep", "el") and setting.options.get("center")
    with pytest.warns(gk.GelkitWarning, match="cov and center do not change") if idle else nullcontext():
        tests = setting.call(gk.end_of_sample, M, begin=BEGIN)
    assert_allclose(reported(tests), andrews(*solved(setting)), rtol=1e-5)


@pytest.mark.parametrize("window_cov", ["full", "window", "identity"])
def test_the_weights_of_general_moments_and_the_default_method(window_cov):
    estimator = Estimator(SAMPLES["general"], "twostep")
    tests = gk.end_of_sample(SAMPLES["general"].model(), M, begin_date=DATES[BEGIN], window_cov=window_cov)
    assert_allclose(reported(tests), andrews(estimator, estimator.fit(), window_cov), rtol=1e-6)


def cointegrated(steps):
    """A constant, a trend and random walks, whose steps are correlated with the errors."""
    errors = SAMPLES["iv"].residual(np.array([0.4, 0.6])) + 0.5 * steps[:, 0]
    x = np.column_stack([np.ones(ROWS), np.arange(ROWS), steps.cumsum(0)])
    return x @ [1, 0.1, 0.5, -0.5] + errors, x


def andrews_kim(y, x, estimate):
    found = []
    for start in [*STARTS, BEGIN]:
        u = (y - x @ estimate(np.arange(ROWS) if start == BEGIN else kept(start)))[start : start + M]
        found.append([u @ u, sum(u[t:].sum() ** 2 for t in range(M))])
    return found


def fully_modified(y, x, hac):
    """Phillips and Hansen (1990), as a function of the rows kept. The first two regressors are deterministic."""
    trends, walks = x[:, :2], x[:, 2:]
    steps = np.diff(walks - trends @ np.linalg.lstsq(trends, walks)[0], axis=0, prepend=np.nan)

    def series(rows):
        return np.column_stack([y - x @ np.linalg.lstsq(x[rows], y[rows])[0], steps])[rows[rows > 0]]

    bandwidth = bandwidth_of(hac, lambda: series(np.arange(ROWS)))

    def estimate(rows):
        w, rows = series(rows), rows[rows > 0]
        ahead = rows - rows[:, None]
        links = WEIGHTS[hac.kernel](np.abs(ahead) / bandwidth)
        two_sided, one_sided = w.T @ links @ w, w.T @ (links * (ahead >= 0)) @ w
        slope = np.linalg.solve(two_sided[1:, 1:], two_sided[1:, 0])
        bias = np.r_[0, 0, one_sided[1:, 0] - one_sided[1:, 1:] @ slope]
        return np.linalg.solve(x[rows].T @ x[rows], x[rows].T @ (y - steps @ slope)[rows] - bias)

    return estimate


def dynamic(y, x, leads, lags):
    steps = np.diff(x[:, 2:], axis=0, prepend=np.nan)
    wide = np.column_stack([x, *(np.roll(steps, j, axis=0) for j in range(-leads, lags + 1))])

    def estimate(rows):
        rows = rows[(rows > lags) & (rows < ROWS - leads)]
        return np.linalg.lstsq(wide[rows], y[rows])[0][:4]

    return estimate


STEPS = {
    "normal": np.random.default_rng(1).normal(size=(ROWS, 2)),
    "quarter points": 0.25 * np.random.default_rng(1).integers(-1, 2, size=(ROWS, 2)),  # as a policy rate moves
}


@pytest.mark.parametrize("steps", STEPS)
@pytest.mark.parametrize(
    "hac",
    [gk.HAC(lags=0), gk.HAC("parzen", lags=5)]
    + [gk.HAC(kernel, bandwidth=rule) for kernel in KERNELS for rule in (3.5, "newey-west", "andrews")],
    ids=str,
)
def test_fully_modified_least_squares(hac, steps):
    y, x = cointegrated(STEPS[steps])
    tests = gk.cointegration_breakdown(gk.Model.ols(y, x), M, begin=BEGIN, estimator=gk.FMOLS(hac=hac))
    assert_allclose(reported(tests), andrews_kim(y, x, fully_modified(y, x, hac)), rtol=1e-6)


@pytest.mark.parametrize("steps", STEPS)
@pytest.mark.parametrize(("leads", "lags"), [(0, 0), (2, 0), (0, 3)])
def test_dynamic_least_squares(leads, lags, steps):
    y, x = cointegrated(STEPS[steps])
    tests = gk.cointegration_breakdown(gk.Model.ols(y, x), M, begin=BEGIN, estimator=gk.DOLS(leads=leads, lags=lags))
    assert_allclose(reported(tests), andrews_kim(y, x, dynamic(y, x, leads, lags)), rtol=1e-6)


T = np.arange(ROWS)
DETERMINISTIC = {
    "square": T**2,
    "recessions": np.sin(T**1.3 / 9) > 0.6,
    "broken trend": np.maximum(T - 30, 0) + (T >= 90) * (T - 80),
    "month": T % 12,
    "year": T // 4,
}


@pytest.mark.parametrize("name", DETERMINISTIC)
def test_a_deterministic_regressor_gets_no_leads_or_lags(name):
    y, x = cointegrated(STEPS["normal"])
    x[:, 1] = DETERMINISTIC[name]
    tests = gk.cointegration_breakdown(gk.Model.ols(y, x), M, begin=BEGIN, estimator=gk.DOLS(1, 1))
    assert_allclose(reported(tests), andrews_kim(y, x, dynamic(y, x, 1, 1)), rtol=1e-6)
