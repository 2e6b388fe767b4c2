"""`confidence_set` and `weak_id_scan`, which hold under weak identification, under every option."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from option_cases import ROWS, SAMPLES, SLOPE, SLOPE_BOX, each_setting, solved
from scipy import ndimage, optimize, stats
from textbook import Estimator, dual, multiplier_statistic, slopes

import gelkit as gk


def k_moments(estimator, theta, rows):
    """D' Omega^-1 g, where D weighs the Jacobian by the implied probabilities (Guay and Lamarche, section 3.3)."""
    g = estimator.g(theta, rows)
    d = slopes(lambda t: dual(estimator.gamma, g).probabilities @ estimator.g(t, rows), theta)
    return g @ np.linalg.solve(g.T @ g, d)


def kleibergen(estimator, theta):
    rows, sample = estimator.all, estimator.sample
    g, omega = estimator.g(theta, rows), estimator.omega(theta, rows)
    pull, d = np.linalg.solve(omega, g.mean(0)), estimator.jacobian(theta, rows)
    for k in range(len(theta)):
        if estimator.cov == "homoskedastic":
            u = sample.residual(theta)
            cross = np.mean(-sample.x[:, k] * (u - estimator.center * u.mean())) * sample.z.T @ sample.z / ROWS
        else:
            both = np.hstack([g, slopes(lambda t: estimator.g(t, rows), theta)[..., k]])
            cross = estimator.long_run(both, rows)[4:, :4]
        d[:, k] -= cross @ pull
    return ROWS * pull @ d @ np.linalg.solve(d.T @ np.linalg.solve(omega, d), d.T @ pull)


def s_and_k(estimator, theta):
    s = estimator.criterion(theta, estimator.all)
    if estimator.sample.kind == "ols":
        return s, s
    if estimator.is_quadratic:
        return s, kleibergen(estimator, theta)
    return s, 2 / estimator.span * dual(estimator.gamma, k_moments(estimator, theta, estimator.all)).total


def has_a_set(setting):
    idle = setting.method != "cue" and setting.options.get("center")
    return setting.method not in ("onestep", "twostep", "iterated", "etel") and not (setting.prewhitens or idle)


def test_a_set_refuses_the_other_settings_or_says_that_they_are_idle():
    model, grid = SAMPLES["iv"].model(), {1: [0.55, 0.6, 0.7], 0: [0.35, 0.45]}
    for options in [{"method": "onestep"}, {"method": "etel"}, {"cov": gk.HAC(prewhiten=True)}, {"weight": np.eye(4)}]:
        with pytest.raises(gk.InputError, match="'cue'"):
            gk.confidence_set(model, **options)
    with pytest.warns(gk.GelkitWarning, match="center does not change"):
        found = gk.confidence_set(model, "et", grid=grid, smooth=1, center=True)
    want = s_and_k(Estimator(SAMPLES["iv"], "et", smooth=1), np.array([0.35, 0.55]))
    assert_allclose([found.statistic(test)[0, 0] for test in "sk"], want, rtol=1e-6)


@each_setting(has_a_set)
def test_a_set_on_a_full_grid(setting):
    levels, slopes = [0.35, 0.45], [0.55, 0.6, 0.7]
    found = setting.call(gk.confidence_set, grid={1: slopes, 0: levels})
    want = np.array([[s_and_k(solved(setting)[0], np.array([a, b])) for a in levels] for b in slopes])
    for i, (test, df) in enumerate([("s", setting.sample.z.shape[1]), ("k", 2)]):
        assert_allclose(found.statistic(test), want[..., i], rtol=1e-6)
        assert_allclose(found.pvalue(test), stats.chi2.sf(want[..., i], df), rtol=1e-5)


@each_setting(has_a_set)
def test_a_set_estimates_the_parameter_off_its_grid(setting):
    estimator, slopes = solved(setting)[0], [0.55, 0.7]
    found = setting.call(gk.confidence_set, grid={1: slopes})
    want = np.array([s_and_k(estimator, estimator.fit(fixed={1: slope}).theta) for slope in slopes])
    for i, (test, df) in enumerate([("s", setting.sample.z.shape[1] - 1), ("k", 1)]):
        assert_allclose(found.statistic(test), want[:, i], rtol=1e-5)
        assert_allclose(found.pvalue(test), stats.chi2.sf(want[:, i], df), rtol=1e-4)


@pytest.mark.parametrize("level", [0.5, 0.95, 0.9999])
def test_the_shape_of_a_set(level):
    estimator, axes = Estimator(SAMPLES["iv"], "cue"), [np.linspace(0.25, 0.6, 9), np.linspace(0.45, 0.8, 11)]
    model = SAMPLES["iv"].model(names=["level", "slope"])
    found = gk.confidence_set(model, grid={"level": axes[0], "slope": axes[1]}, level=level)
    want = np.array([[s_and_k(estimator, np.array([a, b])) for b in axes[1]] for a in axes[0]])
    for i, (test, df) in enumerate([("s", 4), ("k", 2)]):
        inside = want[..., i] < stats.chi2.ppf(level, df)
        assert (found.contains(test) == inside).all()
        assert found.pieces(test) == ndimage.label(inside, np.ones((3, 3)))[1]
        assert found.reaches_edge(test) == (inside.sum() > inside[1:-1, 1:-1].sum())
        for parameter, k in [(None, 0), ("level", 0), ("slope", 1)]:
            runs = ndimage.find_objects(ndimage.label(inside.any(axis=1 - k))[0])
            assert found.intervals(test, parameter).tolist() == [axes[k][run][[0, -1]].tolist() for run in runs]


def test_the_default_grid_is_the_bounds_or_ten_standard_errors():
    want = Estimator(SAMPLES["iv"], "cue").fit()
    found = gk.confidence_set(SAMPLES["iv"].model(bounds=([-1, None], [2, None])))
    levels, slopes = found.grid
    assert_allclose(levels, np.linspace(-1, 2, len(levels)))
    even = want.theta[1] + want.se[1] * np.linspace(-10, 10, len(slopes))
    is_moved = np.abs(slopes - even) > 1e-6  # onto the two limits of Anderson and Rubin's set
    assert is_moved.sum() == 2
    assert_allclose(found.pvalue("ar")[0, is_moved], 0.05, 1e-6)


def lowest(function):
    grid = np.linspace(*SLOPE_BOX, 31)
    best = np.argmin([function(theta) for theta in grid])
    around = grid[max(best - 1, 0)], grid[min(best + 1, 30)]
    return optimize.minimize_scalar(function, bounds=around, options={"xatol": 1e-10}).x


def robust_statistics(estimator, split, tilted):
    """The two minimisers, and GELR, LM^R, KGEL and KLM^R."""
    thetas, found = [], []
    for moments in (Estimator.g, k_moments):

        def sides(theta, moments=moments):
            return [moments(estimator, np.array([theta]), rows) for rows in np.split(estimator.all, [split])]

        def ratio(theta, sides=sides):
            return 2 * sum(dual(estimator.gamma, g).total for g in sides(theta))

        thetas.append(lowest(ratio))
        tilt = tilted and not estimator.is_quadratic
        found += [ratio(thetas[-1]), sum(multiplier_statistic(estimator.gamma, g, tilt) for g in sides(thetas[-1]))]
    return thetas, np.array(found) / estimator.span


@pytest.mark.parametrize(
    ("method", "smooth", "multiplier_cov", "points"),
    [
        ("et", "auto", "tilted", None),
        ("et", 2, "tilted", 16),
        ("et", 1, "plain", None),
        *(("et", gk.Smooth(kernel, 2.5), "tilted", None) for kernel in ("bartlett", "parzen")),
        ("et", gk.Smooth("quadratic-spectral", 2.5), "tilted", None),
        ("el", 0, "plain", 16),
        ("cue", 1, "tilted", None),
        ("hd", 0, "tilted", None),
        (gk.CressieRead(0.5), 0, "tilted", None),
    ],
    ids=str,
)
def test_weak_id_scan(method, smooth, multiplier_cov, points):
    model = SLOPE.model(bounds=SLOPE_BOX)
    scan = gk.weak_id_scan(model, method, at=[55, 72], smooth=smooth, multiplier_cov=multiplier_cov, points=points)
    for i, split in enumerate(scan.splits):
        thetas, want = robust_statistics(Estimator(SLOPE, method, smooth), split, multiplier_cov == "tilted")
        assert_allclose([scan.theta[i, 0], scan.theta_k[i, 0]], thetas, rtol=1e-5)
        assert_allclose([scan.path(name)[i] for name in ("gelr", "lm_r", "kgel", "klm_r")], want, rtol=1e-4)
