"""Identification, corrected errors, CLR, partial change and parameter paths, against plain NumPy."""

import itertools

import cases
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats

import gelkit as gk

Y, X, Z = cases.phillips_data().values()
N = len(Y)


def weak_iv(seed=0, strength=0.12):
    rng = np.random.default_rng(seed)
    z, v = cases.with_constant(rng.normal(size=(300, 4))), rng.normal(size=300)
    x = strength * z[:, 2:].sum(axis=1) + z[:, 1] + v
    return x + 0.7 * v + rng.normal(size=300) * (0.5 + abs(z[:, 2])), cases.with_constant(z[:, 1], x), z


def less(columns, others):
    return columns - others @ np.linalg.lstsq(others, columns)[0]


def test_one_endogenous_regressor_has_the_first_stages_f_statistics():
    y, x, z = weak_iv()
    found = gk.fit(gk.Model.iv(y, x, z), "twostep").identification()
    d, excluded = less(x[:, 2], z[:, :2]), less(z[:, 2:], z[:, :2])
    v, score = less(d, excluded), excluded.T @ d
    robust, explained = excluded.T * v**2 @ excluded, d @ d - v @ v
    assert found.cragg_donald == pytest.approx(explained / 3 / (v @ v / 295))
    assert found.kleibergen_paap_f == pytest.approx(score @ np.linalg.solve(robust, score) / 3 * 295 / 300)
    assert found.kleibergen_paap_lm == pytest.approx(score @ np.linalg.solve(excluded.T * d**2 @ excluded, score))
    assert found.effective_f == pytest.approx(
        explained / np.trace(np.linalg.solve(excluded.T @ excluded, robust)) * 295 / 300
    )
    assert_allclose(found.first_stage.iloc[0, :3], [explained / (d @ d)] * 2 + [found.kleibergen_paap_f])
    assert found.df == 3 and found.weak and len(found.to_frame()) == 8


def test_with_several_cragg_and_donalds_is_the_least_eigenvalue():
    found = gk.fit(cases.phillips(), "twostep", cov="homoskedastic").identification()
    d, v = less(X[:, 1:], X[:, :1]), less(X[:, 1:], Z)
    assert found.cragg_donald == pytest.approx(linalg.eigvalsh(d.T @ d - v.T @ v, v.T @ v / (N - 5))[0] / 4)
    assert found.kleibergen_paap_f == pytest.approx(found.cragg_donald) and np.isnan(found.effective_f)


def test_the_rank_test_of_any_model_is_the_least_score_statistic_and_summaries_flag_it():
    y, x, z = weak_iv()
    fit = gk.fit(gk.Model(cases.linear_moments, {"y": y, "x": x[:, 1:], "z": z}, np.zeros(2)), "twostep")
    rows = (z.T * (x[:, 1:] @ [np.cos(a), np.sin(a)]) for a in np.linspace(0, np.pi, 4000))
    least = min(g.sum(axis=1) @ np.linalg.solve(g @ g.T, g.sum(axis=1)) for g in rows)
    assert (
        fit.identification().statistic == pytest.approx(least, rel=1e-4) and fit.identification().cragg_donald is None
    )
    weak, strong = (gk.fit(gk.Model.iv(*weak_iv(0, strength))).summary() for strength in (0.05, 1))
    assert "confidence_set" in weak and "confidence_set" not in strong


def test_clr_is_moreiras():
    y, x, z = weak_iv()
    found = gk.confidence_set(gk.Model.iv(y, x, z), cov="homoskedastic", grid={2: [0.5, 1.0, 2.5]})
    both = less(np.column_stack([y, x[:, 2]]), z[:, :2])
    v = less(both, z)
    explained, rng = both.T @ both - v.T @ v, np.random.default_rng(0)
    values = linalg.eigvalsh(explained, v.T @ v / 300)
    for i, beta in enumerate(found.grid[0]):
        b = np.array([1, -beta])
        s = b @ explained @ b / (b @ v.T @ v @ b / 300)
        k, j, strength = rng.chisquare(1, 200_000), rng.chisquare(2, 200_000), values.sum() - s
        draws = (k + j - strength + np.sqrt((k + j + strength) ** 2 - 4 * j * strength)) / 2
        # Its variance is the restricted one, where Moreira's is the reduced form's.
        assert found.statistic("clr")[i] == pytest.approx(s - values[0], rel=0.07)
        assert found.pvalue("clr")[i] == pytest.approx((draws > found.statistic("clr")[i]).mean(), abs=0.004)


@pytest.mark.parametrize("groups", [np.arange(N), np.arange(N) // 4])
@pytest.mark.long
def test_corrected_errors_match_the_linear_closed_forms(groups):
    def sums(rows):
        return np.array([rows[groups == one].sum(axis=0) for one in np.unique(groups)])

    g, first = Z.T @ X, np.linalg.inv(Z.T @ Z)
    lever1 = np.linalg.solve(g.T @ first @ g, g.T @ first)
    e1 = Y - X @ lever1 @ Z.T @ Y
    g1 = sums(Z * e1[:, None])
    weight = np.linalg.inv(g1.T @ g1)
    v2 = np.linalg.inv(g.T @ weight @ g)
    e2 = Y - X @ v2 @ g.T @ weight @ Z.T @ Y
    lam, lever = weight @ Z.T @ e2, v2 @ g.T @ weight
    slopes = [sums(Z * column[:, None]) for column in X.T]
    d = np.column_stack([lever @ (one.T @ g1 + g1.T @ one) @ lam for one in slopes])

    windmeijer = v2 + d @ v2 + v2 @ d.T + d @ lever1 @ g1.T @ g1 @ lever1.T @ d.T
    cov = gk.Cluster(groups) if groups[1] == 0 else "robust"
    assert_allclose(gk.fit(cases.phillips(), "twostep", cov=cov, se="windmeijer").cov, windmeijer, rtol=1e-7)

    # Hwang, Kang and Lee (2022): each step's influence has terms for the Jacobian and for its weight.
    fitted = Z @ first @ Z.T @ e1
    one = (lever1 @ Z.T * (e1 - fitted) + np.linalg.solve(g.T @ first @ g, X.T * fitted)).T
    two = sums((lever @ Z.T * e2 + v2 @ X.T * (Z @ lam)).T) - (g1 * (g1 @ lam)[:, None]) @ lever.T + sums(one) @ d.T
    assert_allclose(gk.fit(cases.phillips(), "twostep", cov=cov, se="misspecified").cov, two.T @ two, rtol=1e-6)


def test_many_moment_errors_are_newey_and_windmeijers():
    fit = gk.fit(cases.phillips(), "cue", se="windmeijer")

    def parts(theta):
        g = Z.T * (Y - X @ theta)
        return g, np.linalg.solve(g @ g.T, g.sum(axis=1))

    def gradient(theta):
        g, lam = parts(theta)
        return -(X.T * (1 - lam @ g)) @ Z @ lam

    hessian = np.array([gradient(fit.theta + step) - gradient(fit.theta - step) for step in 1e-6 * np.eye(3)]) / 2e-6
    g, lam = parts(fit.theta)
    lever = np.linalg.solve(hessian, X.T * (1 - lam @ g) @ Z)
    assert_allclose(fit.cov, lever @ np.linalg.solve(g @ g.T, lever.T), rtol=1e-5)
    for method in ("iterated", "et"):
        plain, corrected = (gk.fit(cases.exponential(3000), method, se=se).se for se in ("asymptotic", "windmeijer"))
        assert_allclose(corrected, plain, rtol=0.02)


@pytest.mark.parametrize("method", ["twostep", "el"])
def test_a_bootstrap_draw_is_a_fit_on_the_rows_drawn(method):
    data, rng = cases.exponential_data(), np.random.default_rng(5)
    drawn = [rng.integers(200, size=200) for _ in range(4)]
    thetas = [
        gk.fit(cases.exponential().with_data({key: x[rows] for key, x in data.items()}), method).theta for rows in drawn
    ]
    fit = gk.fit(cases.exponential(), method, se="bootstrap", reps=4, seed=5)
    assert_allclose(fit.cov, np.cov(np.transpose(thetas)), rtol=1e-4)


@pytest.mark.parametrize("cov", [gk.Cluster(np.arange(1500) // 5), gk.HAC(lags=20)])
def test_the_bootstrap_keeps_clusters_and_blocks_together(cov):
    y = np.random.default_rng(0).normal(size=300)
    fit = gk.fit(gk.Model.ols(y.repeat(5), np.ones(1500)), "twostep", cov=cov, se="bootstrap", reps=400)
    assert fit.se[0] == pytest.approx(y.std() / 300**0.5, rel=0.15)


@pytest.mark.parametrize("seed", range(4))
def test_partial_change_finds_the_dates_of_an_exhaustive_search(monkeypatch, seed):
    rng = np.random.default_rng(seed)
    x = cases.with_constant(rng.normal(size=48).cumsum(), rng.normal(size=48))
    y = x @ [0, 0.5, 1] + rng.normal(size=48) + np.arange(48) // 16 % 2

    def fitted(splits):
        columns = np.column_stack([np.eye(len(splits) + 1)[np.searchsorted(splits, np.arange(48), "right")], x[:, 1:]])
        return (*np.linalg.lstsq(columns, y)[:2], columns)

    options = {"max_breaks": 3, "changing": [0], "trim": 0.15}
    found = gk.multiple_breaks(gk.Model.ols(y, x), **options)
    monkeypatch.setattr("gelkit._stability.partial_change._EXHAUSTIVE", 0)
    by_descent = gk.multiple_breaks(gk.Model.ols(y, x), cov="homoskedastic", **options)
    for k in (1, 2, 3):
        allowed = (one for one in itertools.combinations(range(7, 42), k) if np.diff(one, prepend=0).min() >= 7)
        best = min(allowed, key=lambda one: fitted(one)[1])
        assert tuple(found.partition(k)) == best == tuple(by_descent.partition(k))
    theta, squares, columns = fitted(found.partition(2))
    assert_allclose([fit.theta for fit in found.fits(2)], [[level, *theta[3:]] for level in theta[:3]], rtol=1e-7)
    lever = np.diff(np.linalg.pinv(columns)[:3], axis=0)
    wald = np.diff(theta[:3]) @ np.linalg.solve(lever * (y - columns @ theta) ** 2 @ lever.T, np.diff(theta[:3]))
    assert found.test("supf(2)").statistic == pytest.approx(wald / 2) and found.test().df == 1
    assert by_descent.test("supf(2)").statistic == pytest.approx((found.criterion[0] / squares[0] - 1) * 43 / 2)


def test_partial_change_in_a_nonlinear_model_peaks_where_its_scan_does():
    model = cases.exponential(shift=0.8)
    found, scan = gk.multiple_breaks(model, changing=[1], max_breaks=1), gk.break_scan(model, "twostep", changing=[1])
    assert found.n_breaks == 1 and abs(found.partition()[0] - scan.test().split) <= 2
    assert found.fits()[0].theta[0] == found.fits()[1].theta[0]


def test_the_path_is_the_posterior_mean_under_random_walks(x64):
    y = np.random.default_rng(0).normal(size=120) + np.sin(np.arange(120) / 25)
    model = gk.Model.ols(y, np.ones(120))
    found, e = gk.parameter_path(model, "twostep", changing=[0]), (y - y.mean()) / y.std()
    centre, walk = np.eye(120) - 1 / 120, np.minimum.outer(np.arange(120), np.arange(120))
    smoothers, evidence = [], []
    for c in range(0, 51, 5):
        prior = centre @ walk @ centre * (c / 120) ** 2 / (1 - c / 120)
        smoothers.append(prior @ np.linalg.inv(prior + np.eye(120)))
        evidence.append(stats.multivariate_normal(cov=prior + np.eye(120)).pdf(e))
    weights = np.array(evidence) / sum(evidence)
    assert_allclose(found.weights, weights, rtol=1e-6)
    assert_allclose(found.theta[:, 0], y.mean() + y.std() * weights @ (smoothers @ e), rtol=1e-6)
    variance = weights @ (np.diagonal(smoothers, 0, 1, 2) + 1 / 120 + (smoothers @ e - weights @ (smoothers @ e)) ** 2)
    assert_allclose(found.se[:, 0], y.std() * variance**0.5, rtol=0.08)  # theirs is the limit as T grows
    assert found.test("qll").statistic == pytest.approx(-e @ smoothers[2] @ e) and found.test().pvalue < 0.001
    traced = jax.jit(lambda y: gk.parameter_path(model.with_data((y, np.ones(120)))).test().pvalue)(y)
    assert traced == pytest.approx(found.test().pvalue)


def test_qll_has_the_published_critical_values():
    for changing, published in (([0], [-7.14, -8.36, -11.05]), ([0, 1], [-12.80, -14.32, -17.57])):
        found = gk.parameter_path(cases.okun(), changing=changing)
        assert_allclose(list(found.test().critical_values.values()), published, atol=0.15)
    assert (found.theta[:, 2] == found.fit.theta[2]).all() and len(found.plot().axes) == 2
