"""`score_tests`, `cusum` and `monitor`, which all sum the scores G'Wg, under every option of `fit`."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from option_cases import DATES, ROWS, SAMPLES, each_setting, solved
from scipy import linalg, stats
from textbook import Estimator, autoregression

import gelkit as gk
from gelkit._calibration import watch

HISTORY = 90


def loading(estimator, fit):
    """(q, p). Least squares takes (X'X)^-1, so that its scores are its moments (Hansen, 1990, Appendix A)."""
    weight = estimator.first_weight(estimator.all) if estimator.sample.kind == "ols" else fit.weight
    return weight @ estimator.jacobian(fit.theta, estimator.all)


def variances(estimator, theta):
    """(T, q, q) the variance of the moments' sum up to each row, with the full sample's mean, filter and sigma."""
    g = estimator.g(theta, estimator.all)
    g = g - g.mean(0) if estimator.center else g
    if estimator.cov == "homoskedastic":
        u = estimator.sample.residual(theta)
        g = estimator.sample.z * np.sqrt(u.var() if estimator.center else np.mean(u**2))
    if isinstance(estimator.cov, gk.HAC) and estimator.cov.prewhiten:
        innovations, colour = autoregression(g)
        g = np.vstack([0 * g[0], innovations @ colour])
    return np.array([g[:t].T @ estimator.links[:t, :t] @ g[:t] for t in estimator.all + 1])


def hansen(estimator, fit, changing):
    """LM at every row, and L_C: equations (9) and (15), for sums that are tied down."""
    left, block = loading(estimator, fit), np.ix_(changing, changing)
    sums, v = (
        np.cumsum(estimator.g(fit.theta, estimator.all) @ left, 0),
        left.T @ variances(estimator, fit.theta) @ left,
    )
    tied = (sums - v @ np.linalg.solve(v[-1], sums[-1]))[:, changing]
    stars = [(part - part @ np.linalg.solve(v[-1], part))[block] for part in v]
    lm = np.array([s @ np.linalg.pinv(star) @ s for s, star in zip(tied, stars, strict=True)])
    lm[np.linalg.eigvalsh(stars)[:, 0] <= 0] = np.nan  # HAC can leave the last rows a negative variance
    return lm, np.mean([s @ np.linalg.solve(v[-1][block], s) for s in tied])


@each_setting()
def test_score_tests(setting):
    whole = setting.call(gk.score_tests)
    for tests, changing in [(whole, [0, 1]), (whole.alone(0), [0]), (setting.call(gk.score_tests, changing=1), [1])]:
        lm, l_c = hansen(*solved(setting), changing)
        assert_allclose(tests.path("lm"), lm[17:102], rtol=1e-5, atol=1e-6)
        assert_allclose(tests.path("l_w")[8:-8], lm[8:-8], rtol=1e-5, atol=1e-6)
        assert tests.test("l_c").statistic == pytest.approx(l_c, rel=1e-5)


def standardiser(estimator, fit):
    """(q, p) for scores with unit variance over the sample, decorrelated by the symmetric root."""
    left = loading(estimator, fit)
    variance = len(estimator.all) * left.T @ estimator.omega(fit.theta, estimator.all) @ left
    size = np.sqrt(np.diag(variance))
    return left / size @ np.linalg.inv(linalg.sqrtm(variance / np.outer(size, size)))


@each_setting(lambda setting: setting.kind != "ols" or setting.options)
def test_cusum_of_scores(setting):
    estimator, fit = solved(setting)
    scores = estimator.g(fit.theta, estimator.all) @ standardiser(estimator, fit)
    bridge = np.cumsum(scores - scores.mean(0), axis=0)
    surprises = [(scores[t] - scores[:t].mean(0)) * np.sqrt(t / (t + 1)) for t in range(1, ROWS)]
    motion = np.cumsum(surprises, axis=0) * np.sqrt(ROWS / (ROWS - 1))
    report = setting.call(gk.cusum)
    assert_allclose(report.process("ols"), bridge, atol=1e-5)
    assert_allclose(report.process("recursive")[1:], motion, atol=1e-5)
    largest = np.abs(bridge).max(), (np.abs(motion).max(1) / (1 + 2 * np.arange(1, ROWS) / (ROWS - 1))).max()
    assert_allclose([report.test(name).statistic for name in ("ols", "recursive")], largest, rtol=1e-5)
    assert report.test("ols").pvalue == pytest.approx(1 - stats.kstwobign.cdf(largest[0]) ** 2, rel=1e-3)


@pytest.mark.parametrize(
    "options", [{"method": "onestep"}, {"cov": "homoskedastic", "center": True}, {"method": "cue"}]
)
def test_cusum_of_residuals(options):
    y, x = SAMPLES["ols"].y, SAMPLES["ols"].x
    u = y - x @ np.linalg.lstsq(x, y)[0]
    recursive = [
        (y[t] - x[t] @ np.linalg.lstsq(x[:t], y[:t])[0]) / np.sqrt(1 + x[t] @ np.linalg.solve(x[:t].T @ x[:t], x[t]))
        for t in range(2, ROWS)
    ]
    report = gk.cusum(SAMPLES["ols"].model(), **options)
    assert_allclose(report.process("ols")[:, 0], np.cumsum(u) / np.sqrt(ROWS * u @ u / (ROWS - 2)), atol=1e-9)
    want = np.cumsum(recursive) / np.std(recursive, ddof=1) / np.sqrt(ROWS - 2)
    assert_allclose(report.process("recursive")[2:, 0], want, atol=1e-9)


def detector(sample, method, **options):
    """From the textbook's estimate and scores. The formula itself is tested in test_monitor.py."""
    past = Estimator(sample.head(HISTORY), method, **options)
    fit = past.fit()
    left, g = standardiser(past, fit), sample.moments(fit.theta)
    slopes = np.stack(
        [(sample.moments(fit.theta + h) - sample.moments(fit.theta - h)) / 2e-6 for h in 1e-6 * np.eye(2)]
    )
    instruments = left.T @ sample.z.T
    return watch.detector(watch.Rows(left.T @ g.T, -np.einsum("qi,ktq->ikt", left, slopes), instruments), HISTORY)


@each_setting(lambda setting: not isinstance(setting.cov, gk.Cluster))
def test_a_monitor_watches_the_scores_of_its_history(setting):
    want = detector(setting.sample, setting.method, **setting.options)
    assert_allclose(setting.call(gk.monitor, HISTORY, horizon=ROWS - HISTORY).process, want, atol=1e-4)


def test_an_update_keeps_the_options_and_takes_its_dates_from_index():
    sample, options = SAMPLES["iv"], {"cov": gk.HAC(lags=2), "center": True}
    early = gk.monitor(sample.head(HISTORY).model(), HISTORY, **options)
    later = early.update((sample.y[HISTORY:], sample.x[HISTORY:], sample.z[HISTORY:]), index=DATES[HISTORY:])
    assert_allclose(later.process, detector(sample, "twostep", **options), atol=1e-6)
    assert list(later.to_frame().index) == list(DATES[HISTORY:])
