"""The options of each way to build a model, and the arguments that pick among a result's breaks."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from option_cases import DATES, ROWS, SAMPLES, linear_moments, linear_residual

import gelkit as gk

Y, X = SAMPLES["ols"].y, SAMPLES["ols"].x
DATA, NAMES = SAMPLES["ols"].data, ["level", "slope"]


def loglike(theta, row):
    return -(jnp.reshape(linear_residual(theta, row), ()) ** 2) / 2


def with_names_and_dates(kind, bounds=None):
    """Least squares, written in each way."""
    start = [0.3, 0.3]
    if kind == "moments":
        return gk.Model(linear_moments, DATA, start, bounds=bounds, names=NAMES, index=DATES)
    if kind == "residual":
        return gk.Model.from_residual(
            linear_residual, lambda _, row: row["z"], DATA, start, per_row=True, bounds=bounds, names=NAMES, index=DATES
        )
    if kind == "loglike":
        return gk.Model.from_loglike(loglike, DATA, start, per_row=True, bounds=bounds, names=NAMES, index=DATES)
    if kind == "formula":
        frame = pd.DataFrame({"y": Y, "level": X[:, 0], "slope": X[:, 1]})
        return gk.Model.from_formula("y ~ 0 + level + slope", frame, bounds=bounds, index=DATES)
    if kind == "ols":
        return gk.Model.ols(Y, X, bounds=bounds, names=NAMES, index=DATES)
    return gk.Model.iv(Y, X, X, bounds=bounds, names=NAMES, index=DATES)


KINDS = ["moments", "residual", "loglike", "formula", "ols", "iv"]


@pytest.mark.parametrize("kind", KINDS)
def test_names_and_dates_label_the_estimates(kind):
    frame = gk.rolling(with_names_and_dates(kind), 70, "onestep", step=50).to_frame()
    assert_allclose(frame.loc["2019Q4", "slope estimate"], np.linalg.lstsq(X[50:], Y[50:])[0][1], rtol=1e-7)


@pytest.mark.parametrize("kind", KINDS)
def test_a_bound_that_binds_leaves_the_other_parameter_free(kind):
    with pytest.warns(gk.GelkitWarning, match="slope is at a bound"):
        fit = gk.fit(with_names_and_dates(kind, bounds=(-1, 0.5)), "onestep")
    u, weight = Y - 0.5 * X[:, 1], np.eye(2) if kind == "moments" else np.linalg.inv(X.T @ X)
    level = X.sum(0) @ weight @ X.T @ u / (X.sum(0) @ weight @ X.sum(0))
    assert_allclose(fit.conf_int().mean(axis=1), [level, 0.5], rtol=1e-7)


def test_new_data_takes_new_dates():
    model = with_names_and_dates("ols").with_data((Y[::-1], X[::-1]), index=DATES + 40)
    scan = gk.regression_scan(model, date="2009Q4", bootstrap=None)
    assert_allclose(scan.before[0], np.linalg.lstsq(X[-40:], Y[-40:])[0])


def shifted(size):
    y = np.random.default_rng(2).normal(size=ROWS) + size * (np.arange(ROWS) >= 50)
    return y, gk.Model.ols(y, np.ones(ROWS), index=DATES)


def test_the_level_of_the_sequential_tests_and_the_regimes_of_a_given_count():
    y, model = shifted(0.7)
    strict, usual = (gk.multiple_breaks(model, max_breaks=2, level=level) for level in (0.001, 0.2))
    assert 0.001 < usual.test("udmax").pvalue < 0.2 and strict.n_breaks == 0 < usual.n_breaks
    split = min(range(18, 103), key=lambda s: s * y[:s].var() + (ROWS - s) * y[s:].var())
    assert list(strict.dates(1)) == [DATES[split - 1]]
    assert_allclose([fit.theta[0] for fit in strict.fits(1)], [y[:split].mean(), y[split:].mean()])


def test_a_date_interval_widens_with_its_level():
    scan = gk.break_scan(shifted(1.5)[1], "onestep")
    narrow, wide = scan.date_interval(0.5), scan.date_interval(0.99)
    assert wide[0] < narrow[0] <= scan.test().split <= narrow[1] < wide[1]
