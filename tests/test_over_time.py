"""Rolling windows and CUSUM."""

import contextlib

import cases
import jax
import numpy as np
import pytest

import gelkit as gk


@pytest.mark.parametrize(
    ("window", "method", "options"),
    [
        (80, "twostep", {"cov": gk.HAC(lags=3)}),
        (None, "cue", {"cov": "homoskedastic"}),
        (80, "iterated", {"center": True}),
    ],
)
def test_a_window_is_a_fit_on_its_rows(window, method, options):
    found = gk.rolling(cases.phillips(), window, method, step=7, **options)
    for i in (3, -1):
        rows = slice(found.starts[i], found.ends[i])
        alone = gk.fit(gk.Model.iv(*(x[rows] for x in cases.phillips_data().values())), method, **options)
        np.testing.assert_allclose(
            [*found.theta[i], *found.se[i], found.criterion[i]], [*alone.theta, *alone.se, alone.criterion], rtol=1e-6
        )
    assert len(found.to_frame()) == len(found.ok) and found.summary() and len(found.plot().axes) == 3


def test_nonlinear_windows_and_singular_ones():
    found = gk.rolling(cases.exponential(), 100, "el")
    alone = gk.fit(gk.Model(cases.exponential_moments, cases.head(cases.exponential_data(), 100), [0, 0]), "el")
    np.testing.assert_allclose(found.theta[0], alone.theta, atol=1e-7)
    y = cases.okun_data()[0]
    with pytest.warns(gk.GelkitWarning, match="singular"):
        dummy = gk.rolling(gk.Model.ols(y, cases.with_constant(np.arange(201) >= 100)), 50, "twostep")
    assert not dummy.ok[(dummy.ends <= 100) | (dummy.starts >= 100)].any() and dummy.ok[53:98].all()


@pytest.mark.parametrize("method", ["onestep", "twostep", "et"])
def test_a_window_keeps_a_dummy_for_one_of_its_rows(method):
    y, x = np.random.default_rng(0).normal(size=(2, 120))
    x = cases.with_constant(x, np.arange(120) == 60)
    with pytest.warns(gk.GelkitWarning, match="singular"):
        found = gk.rolling(gk.Model.ols(y, x), 30, method)
    np.testing.assert_array_equal(found.ok, (found.starts <= 60) & (found.ends > 60))
    for first in (31, 45, 60):
        lever = np.linalg.pinv(x[first : first + 30])
        theta = lever @ y[first : first + 30]
        se = np.linalg.norm(lever * (y - x @ theta)[first : first + 30], axis=1)
        np.testing.assert_allclose([found.theta[first], found.se[first]], [theta, se], rtol=1e-6)


def test_windows_that_hold_another_minimum_than_their_own_fit_are_counted():
    rng = np.random.default_rng(11)
    z, (v, e) = cases.with_constant(rng.normal(size=(160, 4))), rng.normal(size=(2, 160))
    x = cases.with_constant(0.15 * z[:, 1:].sum(axis=1) + v)
    data = x[:, 1] + 0.7 * (v + e), x, z
    with pytest.warns(gk.GelkitWarning) as said:
        found = gk.rolling(gk.Model.iv(*data), 40, "cue")
    lower = []
    for first in np.flatnonzero(found.ok):
        with contextlib.suppress(gk.ConvergenceError):
            alone = gk.fit(gk.Model.iv(*(part[first : first + 40] for part in data)), "cue")
            lower += [first + 39] * int(found.criterion[first] < alone.criterion - 1e-6)
    assert f"minimum in {len(lower)} windows, of which the first ends at row {lower[0]}." in str(said[-1].message)


def test_cusum_matches_strucchange():
    report = gk.cusum(cases.okun())
    ours = [value for name in report.names for value in (report.test(name).statistic, report.test(name).pvalue)]
    np.testing.assert_allclose(ours, cases.R["okun cusum"], rtol=1e-6)
    assert report.summary() and len(report.plot().axes) == 2


def test_score_sums_do_not_depend_on_the_order_or_units_of_parameters():
    y, x, z = cases.phillips_data().values()
    one, other = (
        gk.cusum(gk.Model.iv(y, regressors, z), cov=gk.HAC(lags=2)) for regressors in (x, x[:, ::-1] * [1e6, 1, -1e-6])
    )
    for name in one.names:
        assert one.test(name).statistic == pytest.approx(other.test(name).statistic)


def test_cusum_holds_its_level():
    def simulate(key):
        z, v, e = jax.random.normal(key, (3, 600))
        ones = np.ones(600)
        return v + e, jax.numpy.stack([ones, z + v], 1), jax.numpy.stack([ones, z, z**2], 1)

    def statistic(data):
        report = gk.cusum(gk.Model.iv(*data))
        return report.test("ols"), report.test("recursive")

    rates = gk.monte_carlo(simulate, statistic, 1000).rejection_rate()
    assert min(rates) > 0.02 and max(rates) < 0.07


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: gk.rolling(m, 3), "smallest value that works is 4"),
        (lambda m: gk.rolling(m, 300), "largest 201"),
        (lambda m: gk.rolling(m, 50, step=0), "step"),
        (lambda m: gk.cusum(m).test("ols", "ave"), "score_tests"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(gk.InputError, match=message):
        call(cases.okun())
