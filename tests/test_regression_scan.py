import cases
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import gelkit as gk


def residuals(y, x):
    return y - x @ np.linalg.lstsq(x, y)[0]


def broken(x, split, changing=slice(None)):
    return np.column_stack([x, x[:, changing] * (np.arange(len(x)) < split)[:, None]])


def f_statistic(y, x, split, changing=slice(None)):
    wide = broken(x, split, changing)
    restricted, free = (np.sum(residuals(y, one) ** 2) for one in (x, wide))
    return (restricted - free) / free * (len(y) - wide.shape[1])


def test_f_matches_strucchange_and_l_its_definition():
    scan = gk.regression_scan(cases.okun(), bootstrap=None)
    y, x = cases.okun_data()
    e = residuals(y, x)
    sums = np.cumsum(x * e[:, None], axis=0)
    assert_allclose(scan.path("f"), cases.R["okun f"], rtol=1e-9)
    assert_allclose(scan.test("nyblom").statistic, np.sum(sums @ np.linalg.inv(x.T @ x) * sums) / 201 / (e @ e / 198))
    assert scan.test("f").pvalue == gk.null_distribution("bridge", "sup", 3).sf(scan.test("f").statistic)


def test_partial_change():
    y, x = cases.okun_data()
    scan = gk.regression_scan(cases.okun(), changing=[2, 1], bootstrap=None)
    assert_allclose(scan.path("f")[::20], [f_statistic(y, x, s, [1, 2]) for s in scan.splits[::20]], rtol=1e-9)
    joint = np.linalg.lstsq(broken(x, 70, [1, 2]), y)[0]
    assert_allclose([scan.before[40], scan.after[40]], [joint[:3] + np.append(0, joint[3:]), joint[:3]], rtol=1e-9)


def test_trends_and_large_levels_cost_no_digits():
    rng = np.random.default_rng(0)
    t, e, w = np.arange(400.0) - 200, rng.normal(size=400), rng.normal(size=(400, 2))
    want = [f_statistic(e, cases.with_constant(t / 200, (t / 200) ** 2, w), s) for s in (60, 200, 340)]
    x = cases.with_constant(t + 2000, (t + 2000) ** 2, w[:, 0], w[:, 0] + 1e-4 * w[:, 1])
    scan = gk.regression_scan(gk.Model.ols(e + 1e6 + 3 * t**2, x), at=[60, 200, 340], bootstrap=None)
    assert_allclose(scan.path("f"), want, rtol=1e-6)


def test_the_homoskedastic_bootstrap_is_exact_at_a_known_date():
    y, x = (part[:20] for part in cases.okun_data())
    test = gk.regression_scan(gk.Model.ols(y, x), at=8, bootstrap="homoskedastic", reps=19_999).test("f")
    exact = stats.f(3, 14)
    assert abs(test.pvalue - exact.sf(test.statistic / 3)) < 0.012
    assert_allclose(test.critical_values[0.05], 3 * exact.isf(0.05), rtol=0.04)


def test_the_heteroskedastic_bootstrap_scales_draws_by_the_broken_residuals():
    rng = np.random.default_rng(1)
    x = cases.with_constant(rng.normal(size=60) * np.linspace(1, 4, 60))
    y = x[:, 1] * rng.normal(size=60) + 3 * (np.arange(60) >= 30)
    scan = gk.regression_scan(gk.Model.ols(y, x), at=[15, 30, 45], reps=9999)
    draws = rng.normal(size=(60, 10_000)) * residuals(y, broken(x, scan.test().split))[:, None]
    restricted = (residuals(draws, x) ** 2).sum(axis=0)
    paths = [56 * (restricted / (residuals(draws, broken(x, s)) ** 2).sum(axis=0) - 1) for s in scan.splits]
    for functional, want in [("sup", np.max(paths, 0)), (gk.Exp(1), np.log(np.exp(np.array(paths) / 4).mean(0)))]:
        assert abs((want > scan.test("f", functional).critical_values[0.1]).mean() - 0.1) < 0.013


def test_a_bootstrap_pvalue_is_seeded_positive_and_beside_the_asymptotic_one():
    nile = gk.Model.ols(gk.datasets.load("nile")["volume"], np.ones(100))
    first, again, other = (gk.regression_scan(nile, seed=seed).test("f") for seed in (0, 0, 1))
    assert (first.date, first.pvalue) == (1898, 1 / 1000) and 0 < first.asymptotic_pvalue < 1e-12
    assert first.critical_values == again.critical_values != other.critical_values
    assert "asymptotic p" in gk.regression_scan(nile).summary()


def test_a_dummy_makes_splits_singular_only_if_it_may_change():
    y, x = cases.okun_data()
    model = gk.Model.ols(y, np.column_stack([x[:, :2], np.arange(201) >= 50]))
    with pytest.raises(gk.ConvergenceError, match="142 singular"):
        gk.regression_scan(model, bootstrap=None)
    with pytest.warns(gk.GelkitWarning, match="1 of 142"):
        scan = gk.regression_scan(model, changing=[0, 1], bootstrap=None)
    assert list(scan.splits[~scan.ok]) == [50] and scan.test("f").n_failed == 1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: gk.regression_scan(cases.phillips()), "Model.ols"),
        (lambda: gk.regression_scan(cases.okun(), bootstrap="wild"), "'heteroskedastic', 'homoskedastic'"),
        (lambda: gk.regression_scan(cases.okun(), reps=0), "at least 1"),
        (lambda: gk.regression_scan(cases.okun(), trim=0.01), "smallest trim that works is 0.02"),
        (lambda: gk.regression_scan(cases.okun(), bootstrap=None).test("nyblom", "sup"), "does not apply"),
        (lambda: gk.regression_scan(gk.Model.ols(cases.okun_data()[1][:, 1], cases.okun_data()[1])), "fit y exactly"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(gk.InputError, match=message):
        call()
