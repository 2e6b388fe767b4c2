"""`break_scan` under every option of `fit`, with pure and partial change."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from option_cases import ROWS, SAMPLES, each_setting, solved
from textbook import Estimator, multiplier_statistic

import gelkit as gk

SPLITS = [47, 72]  # the first cuts a cluster in two


def sides(split):
    return np.arange(split), np.arange(split, ROWS)


def information(estimator, theta, rows, changing):
    slope = estimator.jacobian(theta, rows)[:, changing]
    return len(rows) * slope.T @ np.linalg.solve(estimator.omega(theta, rows), slope)


def lm(estimator, theta, split, changing):
    slope, share = estimator.jacobian(theta, estimator.all)[:, changing], split / ROWS
    score = slope.T @ np.linalg.solve(estimator.omega(theta, estimator.all), estimator.g(theta, sides(split)[0]).sum(0))
    return score @ np.linalg.solve(information(estimator, theta, estimator.all, changing), score) / (share - share**2)


def pure_change(estimator, theta, split, tilted=True):
    """Each side's fit, and the statistics."""
    fits = [estimator.fit(rows) for rows in sides(split)]
    gap = fits[0].theta - fits[1].theta
    found = {"wald": gap @ np.linalg.solve(fits[0].cov + fits[1].cov, gap)}
    if estimator.method == "onestep":
        return fits, found
    found |= {"lm": lm(estimator, theta, split, [0, 1]), "lr": 0, "o": 0, "o_gel": 0, "lm_o": 0}
    for rows, fit in zip(sides(split), fits, strict=True):
        g = estimator.g(fit.theta, rows)
        found["lr"] += estimator.criterion(theta, rows, fit.weight) - fit.criterion
        found["o"] += len(g) * g.mean(0) @ fit.weight @ g.mean(0)
        found["o_gel"] += fit.criterion
        if tilted and not estimator.is_quadratic:
            found["lm_o"] += multiplier_statistic(estimator.gamma, g, tilted) / estimator.span
        else:
            lam = estimator.lam(fit, rows)
            found["lm_o"] += len(g) * lam @ estimator.omega(fit.theta, rows) @ lam / estimator.span**2
    count = 3 if estimator.sample.kind == "ols" else 4 if estimator.is_gmm else 6
    return fits, dict(list(found.items())[:count])


def statistics_at(scan, i):
    return {name: scan.path(name)[i] for name in scan.names}


@each_setting(lambda setting: not setting.is_automatic)
def test_pure_change(setting):
    estimator, full = solved(setting)
    scan = setting.call(gk.break_scan, at=SPLITS)
    for i, split in enumerate(SPLITS):
        fits, want = pure_change(estimator, full.theta, split)
        assert statistics_at(scan, i) == pytest.approx(want, rel=1e-5)
        assert_allclose([scan.before[i], scan.after[i]], [fit.theta for fit in fits], rtol=1e-6)
        assert_allclose([scan.se_before[i], scan.se_after[i]], [fit.se for fit in fits], rtol=1e-6)
        assert_allclose([scan.lam_before[i], scan.lam_after[i]], [*map(estimator.lam, fits, sides(split))], atol=1e-5)


@each_setting(lambda setting: setting.method in ("el", "hd", "etel"))
def test_the_printed_form_of_the_multiplier_test(setting):
    estimator, full = solved(setting)
    scan = setting.call(gk.break_scan, at=SPLITS, multiplier_cov="plain", exact=True)
    assert statistics_at(scan, 0) == pytest.approx(pure_change(estimator, full.theta, SPLITS[0], False)[1], rel=1e-5)


def partial_change(estimator, split):
    """The slope breaks and the intercept does not."""
    groups = [*zip(sides(split), [lambda x: x[[0, 1]], lambda x: x[[0, 2]]], strict=True)]
    return groups, *estimator.solve(groups, np.full(3, 0.5))


@each_setting(lambda setting: not setting.is_automatic)
def test_partial_change(setting):
    estimator, full = solved(setting)
    scan = setting.call(gk.break_scan, at=SPLITS, changing=[1])
    groups, x, weights = partial_change(estimator, SPLITS[0])
    se = np.sqrt(np.diag(estimator.covariance(groups, weights, x)))
    assert_allclose([*scan.before[0], *scan.after[0]], x[[0, 1, 0, 2]], rtol=1e-6)
    assert_allclose([*scan.se_before[0], *scan.se_after[0]], se[[0, 1, 0, 2]], rtol=1e-6)
    if setting.method != "onestep":
        variance = sum(1 / information(estimator, at(x), rows, [1]).item() for rows, at in groups)  # Andrews (1993)
        lr = sum(
            estimator.criterion(full.theta, rows, weight) - estimator.criterion(at(x), rows, weight)
            for (rows, at), weight in zip(groups, weights, strict=True)
        )
        want = {"wald": (x[1] - x[2]) ** 2 / variance, "lm": lm(estimator, full.theta, SPLITS[0], [1]), "lr": lr}
        assert statistics_at(scan, 0) == pytest.approx(want, rel=1e-5)


@pytest.mark.parametrize("kind", ["ols", "iv"])
def test_one_step_wald_for_partial_change_takes_the_sandwich(kind):
    estimator, contrast = Estimator(SAMPLES[kind], "onestep"), np.array([0, 1, -1])
    groups, x, weights = partial_change(estimator, SPLITS[0])
    want = (contrast @ x) ** 2 / (contrast @ estimator.covariance(groups, weights, x) @ contrast)
    scan = gk.break_scan(SAMPLES[kind].model(), "onestep", at=SPLITS, changing=[1])
    assert scan.path("wald")[0] == pytest.approx(want, rel=1e-6)
