"""The methods of a `Fit`, under every option of `fit`."""

import dataclasses

import numpy as np
import pytest
from numpy.testing import assert_allclose
from option_cases import ROWS, SAMPLES, each_setting, solved
from scipy import stats
from textbook import Estimator, argmin

import gelkit as gk


def profile(estimator, fit, along):
    """The least criterion on a line of thetas, less the fit's own, and where it is. GMM keeps its last weight."""
    (x,) = argmin(lambda x: estimator.criterion(along(x[0]), estimator.all, fit.weight), [0.5])
    return estimator.criterion(along(x), estimator.all, fit.weight) - fit.criterion, along(x)


def three_tests(estimator, fit):
    """Of theta_0 + 2 theta_1 = 1.6."""
    lr, theta = profile(estimator, fit, lambda x: np.array([1.6 - 2 * x, x]))
    weight = fit.weight if estimator.is_gmm else np.linalg.inv(estimator.omega(theta, estimator.all))
    slope, contrast = estimator.jacobian(theta, estimator.all), np.array([1, 2])
    score = slope.T @ weight @ estimator.g(theta, estimator.all).mean(0)
    lm = ROWS * score @ np.linalg.solve(slope.T @ weight @ slope, score)
    return {"wald": (contrast @ fit.theta - 1.6) ** 2 / (contrast @ fit.cov @ contrast), "lm": lm, "lr": lr}


@each_setting(lambda setting: setting.method != "onestep")
def test_restrictions_and_the_interval_that_inverts_lr(setting):
    fit, (estimator, want) = setting.call(gk.fit), solved(setting)
    for kind, statistic in three_tests(estimator, want).items():
        test = fit.test(([1, 2], 1.6), kind)
        assert_allclose([test.statistic, test.pvalue], [statistic, stats.chi2.sf(statistic, 1)], rtol=1e-4)
    low, high = fit.conf_int(level=0.8, kind="lr")[1]
    rises = [profile(estimator, want, lambda x, slope=slope: np.array([x, slope]))[0] for slope in (low, high)]
    assert low < want.theta[1] < high and rises == pytest.approx([stats.chi2.ppf(0.8, 1)] * 2, rel=1e-5)


@pytest.mark.parametrize("kind", ["wald", "lm", "lr"])
def test_a_restriction_may_be_a_function_or_a_dict(kind):
    estimator = Estimator(SAMPLES["iv"], "iterated")
    want, fit = estimator.fit(), gk.fit(SAMPLES["iv"].model(names=["level", "slope"]), "iterated")
    assert fit.test(lambda t: t[0] + 2 * t[1] - 1.6, kind).statistic == pytest.approx(
        three_tests(estimator, want)[kind]
    )
    gap = want.theta - [0.4, 0.6]  # the three coincide in linear iterated GMM
    both = fit.test({"slope": 0.6, "level": 0.4}, kind)
    assert (both.statistic, both.df) == (pytest.approx(gap @ np.linalg.solve(want.cov, gap)), 2)


@each_setting(lambda setting: setting.method != "onestep" and setting.kind != "ols")
def test_one_moment_given_the_others(setting):
    (estimator, fit), others = solved(setting), [0, 1, 3]
    smaller = dataclasses.replace(setting.sample, z=setting.sample.z[:, others])
    if estimator.is_gmm:  # the others keep their block of Omega
        weight = np.linalg.inv(np.linalg.inv(fit.weight)[np.ix_(others, others)])
        without = Estimator(smaller, "onestep", weight=weight)
    else:  # and the bandwidth of all the moments
        cov = setting.cov
        cov = dataclasses.replace(cov, bandwidth=estimator.bandwidth, lags=None) if isinstance(cov, gk.HAC) else cov
        without = Estimator(smaller, setting.method, estimator.smooth, cov, estimator.center)
    test = setting.call(gk.fit).test_moments([2])
    assert (test.statistic, test.df) == (pytest.approx(fit.criterion - without.fit().criterion, rel=1e-5), 1)


@pytest.mark.parametrize("method", ["twostep", "el"])
def test_a_fixed_parameter_stays_fixed_in_every_test(method):
    estimator, fit = Estimator(SAMPLES["iv"], method), gk.fit(SAMPLES["iv"].model(), method, fixed={0: 0.4})
    want = estimator.fit(fixed={0: 0.4})

    def lr(slope):
        return estimator.criterion(np.array([0.4, slope]), estimator.all, want.weight) - want.criterion

    assert fit.test({1: 0.6}, "lr").statistic == pytest.approx(lr(0.6))
    limits = fit.conf_int(0.9, "lr")
    assert_allclose([*limits[0], *map(lr, limits[1])], [0.4, 0.4, *[stats.chi2.ppf(0.9, 1)] * 2], rtol=1e-6)


def test_a_fixed_parameter_leaves_one_more_moment_to_test():
    want = Estimator(SAMPLES["iv"], "twostep").fit(fixed={0: 0.4})
    fit = gk.fit(SAMPLES["iv"].model(), "twostep", fixed={0: 0.4})
    # One moment identifies the free parameter exactly, so the other three have the whole criterion.
    assert fit.test_moments([0, 2, 3]).statistic == pytest.approx(want.criterion)


@pytest.mark.parametrize("level", [0.5, 0.99])
def test_wald_intervals_of_parameters_and_of_a_function(level):
    fit, want = gk.fit(SAMPLES["iv"].model(), "twostep"), Estimator(SAMPLES["iv"], "twostep").fit()
    assert_allclose(fit.conf_int(level, "wald").T, stats.norm.interval(level, want.theta, want.se))
    se = np.sqrt(want.theta[::-1] @ want.cov @ want.theta[::-1])
    assert_allclose(
        fit.delta(lambda t: t[0] * t[1]).conf_int(level)[0], stats.norm.interval(level, want.theta.prod(), se)
    )
