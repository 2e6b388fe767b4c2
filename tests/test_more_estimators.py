import cases
import numpy as np
import pytest
from scipy.integrate import quad
from scipy.optimize import brentq, minimize
from scipy.special import j1
from scipy.stats import chi2

import gelkit as gk

R = cases.R


@pytest.mark.parametrize(("method", "name"), [("etel", "etel"), ("hd", "hd"), (gk.CressieRead(-1), "el")])
def test_estimates_match_r(method, name):
    fit = gk.fit(cases.phillips(), method)
    np.testing.assert_allclose([*fit.theta, fit.criterion], R[f"phillips {name}"], atol=2e-5)
    assert fit.summary() and fit.probabilities @ fit.moments == pytest.approx(0, abs=1e-8)


@pytest.mark.parametrize("gamma", [-2.0, 2 / 3])
def test_cressie_read_minimises_its_divergence(gamma):
    y = np.random.default_rng(0).exponential(size=25)
    fit = gk.fit(gk.Model(lambda t, y: y - t, y, 1.0), gk.CressieRead(gamma), fixed={0: 0.9})
    constraints = {"type": "eq", "fun": lambda w: [w.mean() - 1, w @ (y - 0.9)]}

    def divergence(w):
        return 2 * (w ** (gamma + 1) - 1).sum() / (gamma * (gamma + 1))

    primal = minimize(divergence, np.ones(25), bounds=[(1e-6, 9)] * 25, constraints=constraints, tol=1e-13)
    np.testing.assert_allclose(25 * fit.probabilities, primal.x, atol=1e-4)


def test_etel_scans_with_each_side_its_own_fit():
    scan = gk.break_scan(cases.exponential(), "etel", at=[100, 101])
    data = cases.exponential_data()
    alone = gk.fit(gk.Model(cases.exponential_moments, cases.head(data, 100), [0, 0]), "etel")
    held = gk.fit(
        gk.Model(cases.exponential_moments, cases.head(data, 100), [0, 0]),
        "etel",
        fixed=dict(enumerate(scan.fit.theta)),
    )
    np.testing.assert_allclose(scan.before[0], alone.theta, atol=1e-7)
    assert scan.path("lr")[0] > held.criterion - alone.criterion > 0


KERNELS = {
    "bartlett": lambda x: np.maximum(1 - abs(x), 0),
    "parzen": lambda x: np.where(abs(x) < 0.5, 1 - 6 * x**2 + 6 * abs(x) ** 3, 2 * np.maximum(1 - abs(x), 0) ** 3),
    "quadratic-spectral": lambda x: j1(1.2 * np.pi * (x + 1e-12)) / (x + 1e-12),
}


@pytest.mark.parametrize("name", KERNELS)
def test_a_smoothed_mean_has_the_kernel_s_constants(name):
    y, t, kernel = cases.okun_data()[0], np.arange(201), KERNELS[name]
    k1, k2 = (
        2 * sum(quad(lambda x, j=j: kernel(x) ** j, a, a + 0.5)[0] for a in np.arange(0, 400, 0.5)) for j in (1, 2)
    )
    weights = kernel((t[:, None] - t) / 4) / 4
    fit = gk.fit(gk.Model(lambda t, y: y - t, y, 0.0), "cue", smooth=gk.Smooth(name, 4))
    g = weights @ (y - fit.theta)
    assert g.sum() == pytest.approx(0, abs=1e-9)
    assert fit.se == pytest.approx(np.sqrt(4 * k1**2 / k2 * g @ g) / weights.sum(), rel=1e-3)
    assert name in fit.summary()


def test_clusters_match_r_and_reduce_to_robust():
    fit = gk.fit(cases.okun(), "twostep", cov=gk.Cluster([f"group {t // 8}" for t in range(201)]))
    np.testing.assert_allclose(fit.se, R["okun cluster"], rtol=1e-8)
    assert "26 groups" in fit.summary()
    single = gk.score_tests(cases.okun(), cov=gk.Cluster(np.arange(201)))
    np.testing.assert_allclose(single.path("lm"), gk.score_tests(cases.okun()).path("lm"), rtol=1e-6)


def test_a_fixed_parameter_is_a_smaller_model():
    y, x, z = cases.phillips_data().values()
    fit = gk.fit(cases.phillips(), "twostep", fixed={1: 1.0})
    smaller = gk.fit(gk.Model.iv(y - x[:, 1], x[:, [0, 2]], z), "twostep")
    np.testing.assert_allclose(
        [*fit.theta[[0, 2]], *fit.se[[0, 2]], fit.pvalue], [*smaller.theta, *smaller.se, smaller.pvalue]
    )
    assert (fit.theta[1], fit.se[1], fit.df) == (1, 0, 3) and "fixed" in fit.summary()


def test_the_three_tests_coincide_in_linear_iterated_gmm():
    fit = gk.fit(cases.phillips(), "iterated")
    restriction = np.array([[0, 1, 1], [1, 0, 0]]), [1, 0.2]
    wald, lm, lr = (fit.test(restriction, kind) for kind in ("wald", "lm", "lr"))
    gap = restriction[0] @ fit.theta - restriction[1]
    assert wald.statistic == pytest.approx(gap @ np.linalg.solve(restriction[0] @ fit.cov @ restriction[0].T, gap))
    assert (lm.statistic, lr.statistic) == pytest.approx((wald.statistic,) * 2, rel=1e-6)
    assert wald.pvalue == pytest.approx(chi2.sf(wald.statistic, 2))


def test_lr_does_not_depend_on_how_a_restriction_is_written():
    model = cases.exponential()
    fit = gk.fit(model, "el")
    direct = gk.fit(model, "el", fixed={1: 0.5}).criterion - fit.criterion
    assert fit.test({1: 0.5}, "lr").statistic == pytest.approx(direct)
    assert fit.test(lambda t: t[1] ** 3 - 0.125, "lr").statistic == pytest.approx(direct)
    for limit in fit.conf_int(0.9, "lr")[1]:
        assert gk.fit(model, "el", fixed={1: limit}).criterion - fit.criterion == pytest.approx(
            chi2.isf(0.1, 1), rel=1e-5
        )


def test_the_lr_interval_of_a_mean_is_owen_s():
    y = np.random.default_rng(0).exponential(size=25)

    def ratio(mean):
        g = y - mean
        lam = brentq(lambda lam: (g / (1 + lam * g)).sum(), -0.999 / g.max(), -0.999 / g.min())
        return 2 * np.log1p(lam * g).sum() - chi2.isf(0.05, 1)

    limits = [brentq(ratio, 0.3, y.mean()), brentq(ratio, y.mean(), 3)]
    np.testing.assert_allclose(
        gk.fit(gk.Model(lambda t, y: y - t, y, 1.0), "el").conf_int(kind="lr")[0], limits, rtol=1e-6
    )


def test_a_subset_of_the_moments():
    y, x, z = cases.phillips_data().values()
    gel, gmm = gk.fit(cases.phillips(), "el"), gk.fit(cases.phillips(), "twostep")
    smaller = gk.fit(gk.Model.iv(y, x, z[:, :4]), "el")
    assert gel.test_moments([4]).statistic == pytest.approx(gel.criterion - smaller.criterion)
    assert gmm.test_moments([2, 4]).statistic == pytest.approx(gmm.criterion)  # the others identify theta exactly
    assert gmm.test_moments(4).df == 1


def test_the_s_set_is_anderson_and_rubin_s_and_k_is_kleibergen_s():
    rng = np.random.default_rng(3)
    z, v = rng.normal(size=(150, 3)), rng.normal(size=150)
    x = 0.12 * z[:, 0] + v
    y = x + 0.9 * v + 0.4 * rng.normal(size=150)
    grid = np.linspace(-20, 20, 81)
    found = gk.confidence_set(gk.Model.iv(y, x, z), cov="homoskedastic", grid={0: grid})
    errors, project = y - grid[:, None] * x, z @ np.linalg.pinv(z)
    variance = (errors**2).mean(axis=1)
    np.testing.assert_allclose(found.statistic("s"), (errors @ project * errors).sum(axis=1) / variance)
    clean = (x - errors * (errors @ x / 150 / variance)[:, None]) @ project
    np.testing.assert_allclose(
        found.statistic("k"), (clean * errors).sum(1) ** 2 / (clean**2).sum(1) / variance, rtol=1e-6
    )
    assert found.reaches_edge() and found.pieces() == len(found.intervals()) > 0 and "edge" in found.summary()
    assert len(found.to_frame()) == 81 and found.plot().axes


def test_a_set_estimates_the_parameters_off_its_grid_and_may_be_empty():
    model = cases.exponential()
    found = gk.confidence_set(model, "el", grid={1: [0.2, 0.4]})
    assert found.statistic("s")[1] == pytest.approx(gk.fit(model, "el", fixed={1: 0.4}).criterion)
    far = gk.confidence_set(model, "el", grid={0: [0.9, 1.0], 1: [0.9, 1.0]})
    assert far.pieces() == 0 and "empty" in far.summary() and far.plot().axes


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: gk.fit(m, gk.CressieRead("a")), "gamma"),
        (lambda m: gk.fit(m, smooth=gk.Smooth("box", 3)), "'parzen'"),
        (lambda m: gk.fit(m, smooth=gk.Smooth("parzen", 150)), "largest bandwidth"),
        (lambda m: gk.fit(m, "el", cov=gk.Cluster(np.arange(199))), "smooth"),
        (lambda m: gk.fit(m, "cue", cov=gk.Cluster(np.arange(50))), "wanted 199"),
        (lambda m: gk.fit(m, "cue", cov=gk.Cluster(np.arange(199) // 50)), "at least 6"),
        (lambda m: gk.fit(m, "cue", cov=gk.Cluster([1, np.nan, *range(197)])), "cluster of row . is missing"),
        (lambda m: gk.break_scan(m, "cue", cov=gk.Cluster(np.arange(199) % 20)), "neighbouring"),
        (lambda m: gk.fit(m, fixed={"slope": 1}), "choices"),
        (lambda m: gk.fit(m, "twostep").test((np.ones((2, 3)), [1, 1])), "repeat"),
        (lambda m: gk.fit(m, "twostep").test("a = b"), "pair"),
        (lambda m: gk.fit(m, "onestep").test({0: 0}, "lr"), "efficient"),
        (lambda m: gk.fit(m, "twostep").test_moments([0, 1, 2]), "most that works is 2"),
        (lambda m: gk.confidence_set(m, "twostep"), "'cue'"),
        (lambda m: gk.confidence_set(m, grid={0: [1, 0]}), "rising"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(gk.InputError, match=message):
        call(cases.phillips())
