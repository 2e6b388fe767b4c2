"""Each Stata row of docs/from-r-and-stata.md gives the figures that python_values.py got from Stata's stand-ins."""

import json
import math
from pathlib import Path

import cases
import numpy as np
import pytest
from numpy.testing import assert_allclose

import gelkit as gk

PEER = json.loads(Path(__file__).with_name("python_values.json").read_text())
ROWS = 202
CORRECTION = math.sqrt(ROWS / (ROWS - 3))


def regression():
    return gk.Model.from_formula("infl ~ lag(infl, 1) + unemp", cases.macro())


def instrumented():
    return gk.Model.from_formula("infl ~ lag(infl, 1) + [unemp ~ lag(unemp, 1) + lag(tbilrate, 1)]", cases.macro())


def flat(values):
    return np.array(list(values.values()) if isinstance(values, dict) else values)


def test_regress_and_newey():
    fit, newey = gk.fit(regression(), "onestep"), gk.fit(regression(), "onestep", cov=gk.HAC(lags=4))
    assert_allclose([*flat(fit.theta), *flat(fit.se) * CORRECTION], PEER["regress robust"], rtol=1e-9)
    assert_allclose(flat(newey.se) * CORRECTION, PEER["newey 4"], rtol=1e-9)


def test_the_operators():
    frame = cases.macro().assign(high=lambda frame: frame["unemp"] > 6)
    fit = gk.fit(gk.Model.from_formula("infl ~ C(high) + lag(infl, 1) + diff(unemp)", frame), "onestep")
    assert_allclose(flat(fit.theta), PEER["operators"], rtol=1e-9)


@pytest.mark.parametrize(("name", "cov"), [("2sls unadjusted", "homoskedastic"), ("2sls robust", "robust")])
def test_two_stage_least_squares(name, cov):
    fit = gk.fit(instrumented(), "onestep", cov=cov)
    assert_allclose([*flat(fit.theta), *flat(fit.se)], PEER[name], rtol=1e-9)


def test_sargan_s_test():
    fit = gk.fit(instrumented(), "twostep", cov="homoskedastic")
    assert_allclose([*flat(fit.theta), *flat(fit.se)], PEER["2sls unadjusted"], rtol=1e-9)
    assert_allclose([fit.criterion, fit.pvalue], PEER["sargan"], rtol=1e-8)
    assert_allclose(gk.fit(instrumented(), "onestep", cov="homoskedastic").pvalue, PEER["sargan"][1], rtol=1e-5)


@pytest.mark.parametrize(
    ("name", "method", "cov"),
    [("gmm", "twostep", "robust"), ("igmm", "iterated", "robust"), ("gmm hac 4", "twostep", gk.HAC(lags=4))],
)
def test_gmm(name, method, cov):
    fit = gk.fit(instrumented(), method, cov=cov)
    assert_allclose([*flat(fit.theta), fit.criterion, fit.pvalue], np.delete(PEER[name], [3, 4, 5]), rtol=1e-6)
    # The peer's sandwich keeps the last step's weight, which makes no difference once the steps have settled.
    if method == "iterated":
        assert_allclose(flat(fit.se), PEER[name][3:6], rtol=1e-6)
    else:
        assert (flat(fit.se) < PEER[name][3:6]).all()


def test_restrictions_and_functions():
    fit = gk.fit(regression(), "onestep")

    def long_run(theta):
        _, lag, slope = theta.values() if isinstance(theta, dict) else theta
        return slope / (1 - lag)

    linear, curved, delta = fit.test({1: 0.5, 2: 0}), fit.test(long_run), fit.delta(long_run)
    assert_allclose([linear.statistic, linear.pvalue], PEER["test"], rtol=1e-8)
    assert_allclose([curved.statistic, curved.pvalue], PEER["testnl"], rtol=1e-7)
    assert_allclose([delta.estimate, delta.se], PEER["nlcom"], rtol=1e-7)


def test_sbsingle_is_the_regression_scan_with_the_trim_rounded_up():
    scan = gk.regression_scan(regression(), trim=math.ceil(0.15 * ROWS) / ROWS, bootstrap=None)
    got = scan.test("f", "sup").statistic, scan.test("f", "ave").statistic, scan.test("f").split
    assert_allclose(got, PEER["sbsingle"], rtol=1e-9)


def test_sbknown_with_either_covariance():
    plain = gk.regression_scan(regression(), date="1980Q1", bootstrap=None).test("f")
    robust = gk.break_scan(regression(), "onestep", date="1980Q1").test("wald")
    assert_allclose([plain.statistic, robust.statistic], PEER["sbknown 84"], rtol=1e-9)


def test_sbcusum():
    report, residuals = gk.cusum(regression()), np.array(PEER["recursive residuals"])
    assert_allclose([report.test("ols").statistic, report.test("ols").pvalue], PEER["sbcusum ols"], rtol=1e-6)
    want = residuals.cumsum() / residuals.std(ddof=1) / np.sqrt(len(residuals))
    assert_allclose(report.process("recursive")[3:, 0], want, atol=1e-7)


def test_rolling():
    found = gk.rolling(regression(), 60, "onestep")
    assert_allclose(np.ravel([found.theta[[0, 71, -1]], found.se[[0, 71, -1]]]), PEER["rolling 60"], rtol=1e-8)
