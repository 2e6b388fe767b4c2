from functools import partial

import cases
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import reference
from numpy.testing import assert_allclose
from scipy import stats

import gelkit as gk

ROWS = partial(cases.exponential_moments, d=cases.exponential_data())
START = np.zeros(2)


@pytest.mark.parametrize("method", ["el", "et", "cue"])
def test_gel_matches_r(method):
    fit = gk.fit(cases.phillips(), method)
    assert_allclose([*fit.theta, fit.criterion], cases.R[f"phillips {method}"], rtol=1e-5, atol=2e-6)


def test_two_step_matches_linearmodels():
    fit = gk.fit(cases.phillips(), "twostep")  # linearmodels 7, IVGMM(y, None, x, z).fit()
    assert_allclose([*fit.theta, fit.criterion], [-0.0974340837, 1.01048439, 0.0124756899, 0.80957795], rtol=1e-7)
    assert fit.df == 2
    assert_allclose(fit.pvalue, stats.chi2.sf(fit.criterion, 2))


@pytest.mark.parametrize("cov", ["robust", "homoskedastic"])
def test_least_squares_matches_r(cov):
    fit = gk.fit(cases.okun(), "twostep", cov=cov)
    assert_allclose(fit.theta, cases.R["okun theta"], rtol=1e-9)
    assert_allclose(fit.se, cases.R[f"okun {cov}"], rtol=1e-9)
    assert_allclose(fit.conf_int(0.9).T, fit.theta + np.outer([-1, 1], stats.norm.isf(0.05) * fit.se))


@pytest.mark.parametrize("prewhiten", [False, True])
@pytest.mark.parametrize("kernel", ["bartlett", "parzen", "quadratic-spectral"])
def test_hac_matches_sandwich(kernel, prewhiten):
    for rule in [3.5, "newey-west", "andrews"]:
        fit = gk.fit(cases.okun(), "twostep", cov=gk.HAC(kernel, bandwidth=rule, prewhiten=prewhiten))
        assert_allclose([fit.bandwidth, *fit.se], cases.R[f"okun {kernel} {rule} {prewhiten:d}"], rtol=1e-8)


def test_lags_is_one_less_than_the_bandwidth():
    assert gk.fit(cases.okun(), "twostep", cov=gk.HAC(lags=4)).bandwidth == 5


@pytest.mark.parametrize(("method", "steps"), [("onestep", 1), ("twostep", 2), ("iterated", 30)])
def test_gmm_matches_the_reference(method, steps):
    weight = np.diag([1.0, 2, 3, 4])
    theta, criterion, last = reference.gmm(ROWS, START, steps, weight)
    fit = gk.fit(cases.exponential(), method, weight=weight)
    g = ROWS(theta)
    omega = g.T @ g / 200
    cov = reference.covariance(ROWS, theta, omega)
    if steps == 1:
        slope = reference.jacobian(lambda t: ROWS(t).mean(0), theta)
        lever = np.linalg.solve(slope.T @ last @ slope, slope.T @ last)
        cov = lever @ omega @ lever.T / 200
    assert_allclose([*fit.theta, fit.criterion], [*theta, criterion], rtol=1e-7)
    assert_allclose(fit.cov, cov, rtol=1e-6)


@pytest.mark.parametrize(("method", "half_width"), [("el", 0), ("et", 2), ("cue", 1)])
def test_smoothed_gel_matches_the_reference(method, half_width):
    def rows(theta):
        return reference.smoothed(ROWS(theta), half_width)

    span = 2 * half_width + 1
    theta, lam, value = reference.gel(rows, START, method)
    fit = gk.fit(cases.exponential(), method, smooth=half_width)
    assert_allclose([*fit.theta, *fit.lam, fit.criterion], [*theta, *lam, 2 * value / span], rtol=1e-5, atol=1e-7)
    assert_allclose(fit.cov, reference.covariance(rows, theta, span * rows(theta).T @ rows(theta) / 200), rtol=1e-5)
    assert_allclose([fit.probabilities.sum(), *fit.probabilities @ rows(fit.theta)], [1, 0, 0, 0, 0], atol=1e-9)


def test_cue_with_hac_and_centring_minimises_its_criterion():
    def criterion(theta):
        g = ROWS(theta)
        return 200 * g.mean(0) @ np.linalg.solve(reference.bartlett(g - g.mean(0), 4), g.mean(0))

    theta = reference.minimum(criterion, np.array([0.2, 0.3]))
    fit = gk.fit(cases.exponential(), "cue", cov=gk.HAC(lags=3), center=True)
    assert_allclose([*fit.theta, fit.criterion], [*theta, criterion(theta)], rtol=1e-6)


def test_homoskedastic_cue_is_liml():
    y, x, z = cases.phillips_data().values()
    both = np.column_stack([y, x])
    values, vectors = np.linalg.eig(np.linalg.solve(both.T @ both, both.T @ z @ np.linalg.lstsq(z, both)[0]))
    direction = vectors[:, values.argmin()].real
    assert_allclose(
        gk.fit(cases.phillips(), "cue", cov="homoskedastic").theta, -direction[1:] / direction[0], rtol=1e-7
    )


def test_automatic_smoothing_follows_the_newey_west_bandwidth():
    bandwidth = cases.R["okun bartlett newey-west 0"][0]
    fit = gk.fit(cases.okun(), "et", smooth="auto")
    assert fit.smooth == (bandwidth - 1) // 2 == 2
    assert_allclose(fit.se, gk.fit(cases.okun(), "et", smooth=2).se)


def test_an_estimate_on_a_bound_is_flagged_and_minimises_over_the_rest():
    with pytest.warns(gk.GelkitWarning, match=r"theta\[1\] is at a bound"):
        fit = gk.fit(cases.exponential(bounds=([None, -1], [None, 0.05])), "el")
    (level,) = reference.minimum(lambda t: reference.multiplier(ROWS([t[0], 0.05]), "el")[1], [0.2])
    assert fit.ok and fit.status == gk.Status.AT_BOUND and "at a bound" in fit.summary()
    assert_allclose(fit.theta, [level, 0.05], rtol=1e-6)


def test_bounds_that_do_not_bind_change_nothing_even_from_a_start_on_them():
    fit = gk.fit(cases.exponential(bounds=([0, 0], [1, 1])), "el")
    assert fit.status == gk.Status.CONVERGED
    assert_allclose(fit.theta, gk.fit(cases.exponential(), "el").theta, rtol=1e-8)


def test_a_likelihood_fit_is_a_maximum_and_not_just_a_root():
    y = np.random.default_rng(0).normal(size=200) + np.where(np.arange(200) % 3, 6, -6)

    def loglike(location, y):
        return -jnp.log1p((y - location) ** 2)

    grid = np.linspace(-5, 4, 9001)
    trough = grid[np.log1p((y - grid[:, None]) ** 2).sum(axis=1).argmax()]  # a root of the score, and a minimum
    for start in (trough - 0.01, trough + 0.01):
        theta = gk.fit(gk.Model.from_loglike(loglike, y, start)).theta
        height = [-np.log1p((y - t) ** 2).sum() for t in theta + np.array([-1e-3, 0, 1e-3])]
        assert np.argmax(height) == 1


def test_separated_logit_has_no_estimate():
    data = cases.logit_data()
    with pytest.raises(gk.ConvergenceError):
        gk.fit(gk.Model.from_loglike(cases.logit_loglike, data | {"y": data["x"][:, 1] > 0}, [0, 0]))


@pytest.mark.long
def test_an_optax_optimizer_does_the_travelling():
    adam = gk.fit(cases.euler(), "twostep", optimizer=optax.adam(0.02))
    newton = gk.fit(cases.euler(), "twostep")
    assert_allclose(adam.theta, newton.theta, rtol=1e-7)
    assert adam.iterations > 3 * newton.iterations


def test_lbfgs_rescues_a_start_that_newton_cannot_leave(monkeypatch):
    model = cases.euler(start=(100, 1000))
    assert_allclose(gk.fit(model, "twostep").theta, gk.fit(cases.euler(), "twostep").theta, rtol=1e-7)
    monkeypatch.setattr("gelkit._estimation.full_sample.better_start", lambda _, estimation: estimation.start)
    with pytest.raises(gk.ConvergenceError):
        gk.fit(model, "twostep")


def test_results_are_immutable():
    fit = gk.fit(cases.exponential(), "el")
    with pytest.raises(AttributeError):
        fit.cov = None
    with pytest.raises(ValueError, match="read-only"):
        fit.theta[0] = 1
