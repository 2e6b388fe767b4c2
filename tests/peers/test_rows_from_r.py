"""Each R row of docs/from-r-and-stata.md gives the figures that values.R got."""

import cases
import numpy as np
import pytest
from cases import R
from numpy.testing import assert_allclose

import gelkit as gk

DEFAULT_HAC = {"cov": gk.HAC("quadratic-spectral", bandwidth=3.5, prewhiten=True), "center": True}
# R's optimiser leaves errors of this size. Its formulas are solved in closed form.
OPTIMISED = {"rtol": 1e-5, "atol": 2e-6}


def figures(fit):
    return [*fit.theta, *fit.se, fit.criterion, fit.pvalue]


@pytest.mark.parametrize(
    ("name", "method", "options"),
    [
        ("gmm bandwidth 3.5", "twostep", DEFAULT_HAC | {"weight": np.eye(5)}),
        ("gmm mds", "twostep", {"center": True, "weight": np.eye(5)}),
        ("gmm formula mds", "twostep", {"center": True}),
        ("gmm formula iid", "twostep", {"cov": "homoskedastic", "center": True}),
        ("gmm iterative", "iterated", {"center": True}),
        ("gmm cue", "cue", {"center": True}),
        ("gmm cue bandwidth 3.5", "cue", DEFAULT_HAC),
    ],
)
def test_gmm(name, method, options):
    assert_allclose(figures(gk.fit(cases.phillips(), method, **options)), R[name], **OPTIMISED)


def test_gmm_with_an_equality_constraint():
    fit = gk.fit(cases.phillips(), "twostep", center=True, fixed={1: 1.0})
    assert_allclose(np.delete(figures(fit), [1, 4]), R["gmm fixed"], rtol=1e-8)


@pytest.mark.parametrize(
    ("name", "cov", "columns"), [("gmm k and s", "robust", 0), ("gmm k and s bartlett", gk.HAC(lags=2), 19)]
)
def test_the_k_test_centres(name, cov, columns):
    """With HAC, R takes a degree of freedom for each of the 5 moments and the 14 derivatives that vary."""
    found = gk.confidence_set(cases.phillips(), grid={0: [0.2], 1: [0.9], 2: [0.05]}, cov=cov, center=True)
    assert_allclose([found.statistic(test).item() * (199 - columns) / 199 for test in "ks"], R[name])


def test_gel_differs_only_in_the_weights_behind_its_standard_errors():
    fit, (_, x, z) = gk.fit(cases.phillips(), "el"), cases.phillips_data().values()
    slope, omega = z.T * fit.probabilities @ x, fit.moments.T * fit.probabilities @ fit.moments
    se = np.sqrt(np.diag(np.linalg.inv(slope.T @ np.linalg.solve(omega, slope))) / fit.nobs)
    assert_allclose([*fit.theta, *se, fit.criterion, fit.pvalue], R["gel default"], **OPTIMISED)
    assert_allclose(fit.criterion, R["gel tests"][0], rtol=1e-8)
    assert_allclose(fit.conf_int(kind="lr")[1], R["gel interval"], rtol=1e-4)


@pytest.mark.parametrize(
    ("name", "smooth", "factor"), [("gel truncated 2", 2, 5 / 4), ("gel bartlett 3", gk.Smooth("bartlett", 3), 1)]
)
def test_smoothed_gel(name, smooth, factor):
    fit = gk.fit(cases.phillips(), "et", smooth=smooth)
    assert_allclose([*fit.theta, factor * fit.criterion], [*R[name][:3], R[name][6]], **OPTIMISED)


@pytest.mark.parametrize(("name", "prewhiten"), [("okun newey-west 4", False), ("okun newey-west 4 prewhitened", True)])
def test_newey_west(name, prewhiten):
    assert_allclose(gk.fit(cases.okun(), "onestep", cov=gk.HAC(lags=4, prewhiten=prewhiten)).se, R[name], rtol=1e-8)


def test_the_f_tests():
    scan = gk.regression_scan(cases.okun(), bootstrap=None)
    for functional in ("sup", "ave", "exp"):
        test, (statistic, pvalue) = scan.test("f", functional), R[f"okun {functional}F"]
        assert test.statistic == pytest.approx(statistic, rel=1e-9)
        # R approximates a table that was simulated on a grid, where a supremum falls short of its limit.
        assert test.pvalue > pvalue if functional == "sup" else test.pvalue == pytest.approx(pvalue, abs=0.002)


def test_the_mean_square_of_the_scores():
    test, (statistic, pvalue) = gk.score_tests(cases.okun()).test("l_c"), R["okun l_c test"]
    assert test.statistic == pytest.approx(statistic, rel=1e-9) and test.pvalue == pytest.approx(pvalue, abs=0.002)


def nile():
    return gk.Model.ols(gk.datasets.load("nile")["volume"], np.ones(100))


def test_breakpoints():
    found = gk.multiple_breaks(nile(), select="bic", cov="homoskedastic")
    assert list(found.partition(found.n_breaks)) == R["nile breaks"]
