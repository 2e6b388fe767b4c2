from functools import partial

import cases
import numpy as np
import pytest
import reference
from numpy.testing import assert_allclose
from scipy import stats

import gelkit as gk

DATA = cases.exponential_data(shift=0.3)
ROWS = partial(cases.exponential_moments, d=DATA)
SIX = ("wald", "lm", "lr", "o", "o_gel", "lm_o")


def model():
    return cases.exponential(shift=0.3)


def test_the_euler_equation_breaks_around_1980():
    scan = gk.break_scan(cases.euler(), "et", smooth=1)
    test = scan.test("wald", "sup")
    assert test.date.year in (1979, 1980) and test.pvalue < 0.01 and test.df == 2
    # From a separate NumPy implementation of the definitions.
    want = [16.8400024, 17.9181806, 11.3737146, 7.51834125, 9.56529454, 5.79982648]
    assert_allclose([scan.path(name)[82 - 30] for name in SIX], want, rtol=1e-5)


@pytest.mark.parametrize(("method", "half_width"), [("el", 0), ("et", 2), ("cue", 1)])
def test_gel_paths_match_their_definitions(method, half_width):
    scan = gk.break_scan(model(), method, smooth=half_width)
    plain = gk.break_scan(model(), method, smooth=half_width, multiplier_cov="plain")
    want = reference.gel_statistics(ROWS, np.zeros(2), 117, method, half_width)
    got = {name: scan.path(name)[117 - 30] for name in SIX} | {"lm_o plain": plain.path("lm_o")[117 - 30]}
    assert got == pytest.approx(want, rel=1e-5)


def test_gmm_with_hac_uses_each_sides_own_rows_and_weights():
    def omega(g):
        return reference.bartlett(g, 4)

    scan = gk.break_scan(model(), "twostep", cov=gk.HAC(lags=3))
    full = reference.gmm(ROWS, np.zeros(2), omega=omega)[0]
    thetas, cov, lr, o = [], 0, 0, 0
    for part in slice(117), slice(117, None):
        theta, criterion, weight = reference.gmm(lambda t, part=part: ROWS(t)[part], full, omega=omega)
        mean = ROWS(full)[part].mean(0)
        thetas.append(theta)
        cov = cov + reference.covariance(lambda t, part=part: ROWS(t)[part], theta, omega(ROWS(theta)[part]))
        lr, o = lr + len(ROWS(full)[part]) * mean @ weight @ mean - criterion, o + criterion
    wald = (thetas[0] - thetas[1]) @ np.linalg.solve(cov, thetas[0] - thetas[1])
    assert scan.names == ("wald", "lm", "lr", "o")
    assert_allclose([scan.path(name)[117 - 30] for name in ("wald", "lr", "o")], [wald, lr, o], rtol=1e-6)


def test_partial_change_is_one_joint_problem():
    def criterion(x):
        sides = ROWS(x[[0, 1]])[:120], ROWS(x[[0, 2]])[120:]
        return 2 * sum(reference.multiplier(g, "el")[1] for g in sides)

    scan = gk.break_scan(model(), "el", changing=["theta[1]"])
    best = reference.minimum(criterion, np.array([0.2, 0.3, 0.6]))
    assert scan.names == ("wald", "lm", "lr") and scan.test().df == 1
    assert_allclose([*scan.before[90], *scan.after[90]], best[[0, 1, 0, 2]], rtol=1e-5)
    assert_allclose(scan.path("lr")[90], criterion(scan.fit.theta[[0, 1, 1]]) - criterion(best), rtol=1e-7)


@pytest.mark.parametrize("seed", range(4))
def test_warm_starts_change_nothing(seed):
    model = cases.exponential(seed=seed, shift=0.3)
    scan, apart = gk.break_scan(model, "el"), gk.break_scan(model, "el", at=list(range(30, 171, 7)))
    for name in SIX:
        assert_allclose(scan.path(name)[::7], apart.path(name), rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize("seed", range(3))
def test_reversing_time_reverses_the_paths(seed):
    model = cases.exponential(seed=seed)
    mirror = model.with_data({key: value[::-1] for key, value in model.data.items()})
    forward, backward = (gk.break_scan(one, "et", smooth=2, trim=0.25) for one in (model, mirror))
    for name in ("wald", "lr", "o", "o_gel", "lm_o"):
        assert_allclose(forward.path(name), backward.path(name)[::-1], rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize("method", ["iterated", "el"])
def test_units_do_not_matter(method):
    def moments(theta, d):
        return cases.exponential_moments(theta * d["per_parameter"], d) * d["per_moment"]

    def paths(per_parameter, per_moment, per_x=1.0):
        data = DATA | {
            "x": DATA["x"] * per_x,
            "per_parameter": np.array(per_parameter),
            "per_moment": np.array(per_moment),
        }
        scan = gk.break_scan(gk.Model(moments, data, [0, 0]), method)
        return [scan.path(name) for name in scan.names]

    want = paths([1.0, 1.0], [1.0] * 4)
    assert_allclose(paths([1e8, 1e-8], [1.0] * 4), want, rtol=1e-5, atol=1e-6)
    assert_allclose(paths([1.0, 1.0], [1e8, 1, 1e-8, 1]), want, rtol=1e-5, atol=1e-6)
    assert_allclose(paths([1.0, 1.0], [1e-8] * 4, per_x=1e8), want, rtol=1e-5, atol=1e-6)


def test_units_do_not_matter_in_two_step_iv():
    y, x, z = cases.phillips_data().values()
    want = gk.break_scan(cases.phillips(), "twostep").path("wald")
    for scale in (1e8, 1e-8):
        scaled = gk.Model.iv(y * scale, x * [1, 1 / scale, scale], z * [scale, 1, 1, 1 / scale, 1])
        assert_allclose(gk.break_scan(scaled, "twostep").path("wald"), want, rtol=1e-6)


def test_splits_follow_strucchange():
    model = gk.Model.ols(gk.datasets.load("nile")["volume"], np.ones(100))
    assert list(gk.break_scan(model, trim=0.29).splits[[0, -1]]) == [29, 71]
    scan = gk.break_scan(model, trim=(0.1, 0.3))
    assert list(scan.splits[[0, -1]]) == [10, 70] and scan.dates[0] == 1880
    assert (scan.test().split, scan.test().date) == (28, 1898)


def test_functionals_and_their_pvalues():
    scan = gk.break_scan(model(), "el")
    path = scan.path("lr")
    statistics = {"sup": path.max(), "ave": path.mean(), "exp": np.log(np.exp(path / 2).mean())}
    for functional, want in (statistics | {gk.Exp(1): np.log(np.exp(path / 4).mean())}).items():
        test = scan.test("lr", functional)
        assert_allclose([test.statistic, test.pvalue], [want, gk.null_distribution("bridge", functional, 2).sf(want)])
    assert_allclose(scan.test("lr", gk.Exp(1e-6)).pvalue, scan.test("lr", "ave").pvalue, rtol=0.02)
    assert gk.break_scan(model(), "el", null="grid").test("lr").pvalue < scan.test("lr").pvalue


def test_a_known_date_gets_chi_squared_pvalues():
    scan = gk.break_scan(cases.euler(), "et", smooth=1, date="1979Q4")
    assert list(scan.splits) == [82] and len(scan.to_frame()) == 6
    for name, df in [("wald", 2), ("o", 2)]:
        test = scan.test(name)
        assert_allclose(
            [test.pvalue, test.critical_values[0.05]], [stats.chi2.sf(test.statistic, df), stats.chi2.isf(0.05, df)]
        )


def test_a_regressor_that_is_constant_on_one_side_fails_those_splits_alone():
    y, x = cases.okun_data()
    x = np.column_stack([x[:, :2], (np.arange(201) >= 50) * (1 + x[:, 2] ** 2) + 1])
    with pytest.warns(gk.GelkitWarning, match=r"22 of 142 splits failed \(22 singular\)") as caught:
        scan = gk.break_scan(gk.Model.ols(y, x), "twostep")
    failed = scan.splits <= 51  # one row fits its own dummy exactly, which leaves that moment no variance
    assert len(caught) == 1 and (scan.ok == ~failed).all() and (scan.status[failed] == gk.Status.SINGULAR).all()
    assert np.isnan(scan.path("lm")[failed]).all() and np.isnan(scan.after[failed]).all()
    assert_allclose(scan.before[60 - 30], np.linalg.lstsq(x[:60], y[:60])[0], rtol=1e-8)
    test = scan.test("wald", "ave")
    assert test.n_failed == 22 and test.statistic == pytest.approx(np.nanmean(scan.path("wald")))
    assert "weak_id_scan" in scan.summary() and "22 of 142" in scan.summary()
    with pytest.raises(gk.ConvergenceError, match="singular"):
        gk.break_scan(gk.Model.ols(y, x), "twostep", at=[35, 40])


def test_garch_fits_and_scans():
    returns = cases.garch_returns(1000, seed=0, late_omega=2.0)
    start = {"omega": 0.2, "alpha": 0.1, "beta": 0.7}
    model = gk.Model.from_loglike(cases.garch_loglike, returns, start, bounds=(1e-6, {"alpha": 1, "beta": 1}))
    scan = gk.break_scan(model, trim=0.25)

    def loss(theta, part):
        variance = np.empty(1000)
        variance[0] = returns.var()
        for t in range(999):
            variance[t + 1] = theta[0] + theta[1] * returns[t] ** 2 + theta[2] * variance[t]
        return (np.log(variance) + returns**2 / variance)[part].sum()

    assert_allclose(
        list(scan.fit.theta.values()), reference.minimum(partial(loss, part=slice(None)), [0.2, 0.2, 0.7]), rtol=1e-5
    )
    assert_allclose(scan.before[250], reference.minimum(partial(loss, part=slice(500)), [0.1, 0.2, 0.7]), rtol=1e-5)
    assert scan.ok.all() and scan.test("lr").pvalue < 0.01 and abs(scan.test("lr").split - 500) < 50


def test_ten_parameters_and_thirty_moments_on_2000_rows():
    rng = np.random.default_rng(0)
    z, v = cases.with_constant(rng.normal(size=(2000, 29))), rng.normal(size=2000)
    x = cases.with_constant(z[:, 1:28].reshape(2000, 9, 3).sum(axis=2) / 2 + 0.3 * v[:, None])
    data = {"y": np.exp(x @ np.full(10, 0.1)) + 0.3 * v + 0.5 * rng.normal(size=2000), "x": x, "z": z}

    def moments(theta, d):
        return (d["y"] - np.e ** (d["x"] @ theta))[:, None] * d["z"]

    scan = gk.break_scan(gk.Model(moments, data, np.zeros(10)), "et", trim=0.45)
    assert scan.ok.all() and scan.test().pvalue > 0.01
    assert (np.abs(scan.fit.theta - 0.1) < 4 * scan.fit.se).all()
    g = moments(scan.before[100], cases.head(data, 1000))
    assert_allclose(scan.lam_before[100], reference.multiplier(g, "et")[0], atol=1e-8)
