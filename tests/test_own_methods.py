"""A divergence or a kernel of the user's own gives what the built-in one of the same formula does."""

import cases
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import gelkit as gk

RHOS = {
    "el": lambda v: jnp.log1p(-v),
    "et": lambda v: 7 - 3 * jnp.exp(2 * v),  # neither its level nor its scale matters
    "cue": lambda v: -((1 - v) ** 2),  # nor the sign of its slope
}


@pytest.mark.parametrize("method", RHOS)
def test_a_divergence_scans_as_the_method_of_its_formula(method):
    model = cases.exponential(shift=0.3)
    own, right = (gk.break_scan(model, one, trim=0.3) for one in (gk.Divergence(RHOS[method]), method))
    assert_allclose([own.fit.theta, own.fit.se], [right.fit.theta, right.fit.se], rtol=1e-6)
    for name in ("wald", "lr", "o_gel"):
        assert_allclose(own.path(name), right.path(name), rtol=1e-5, atol=1e-6)


def hyperbolic(v):
    return -jnp.exp(jnp.sinh(v))


def test_a_new_divergence_finds_the_saddle_point_that_nested_searches_do():
    x = np.random.default_rng(0).exponential(size=150)
    model = gk.Model(lambda t, x: jnp.stack([x - t[0], x**2 - 2 * t[0] ** 2], 1), x, [1.0])

    def criterion(t):
        g = np.c_[x - t, x**2 - 2 * t**2]
        inner = optimize.minimize(lambda lam: np.exp(np.sinh(g @ lam)).sum(), [0, 0], method="Nelder-Mead", tol=1e-12)
        return 2 * (len(x) - inner.fun)

    right = optimize.minimize_scalar(criterion, bounds=(0.8, 1.3), options={"xatol": 1e-8})
    fit = gk.fit(model, gk.Divergence(hyperbolic, name="hyperbolic tilting"))
    assert_allclose([fit.theta[0], fit.criterion], [right.x, right.fun], rtol=1e-5)
    assert "hyperbolic tilting" in fit.summary()


@pytest.mark.long
def test_an_estimate_by_a_divergence_has_derivatives_in_the_data(x64):
    model, push = cases.exponential(80), np.cos(np.arange(80))

    def estimate(size):
        return gk.fit(
            model.with_data({**model.data, "y": model.data["y"] + size * push}), gk.Divergence(hyperbolic)
        ).theta

    assert_allclose(jax.jacfwd(estimate)(0.0), (estimate(1e-3) - estimate(-1e-3)) / 2e-3, rtol=1e-3)


@pytest.mark.parametrize(
    ("rho", "words"),
    [
        (jnp.exp, "concave"),
        (lambda v: -(v**2), "slope"),
        (lambda v: -np.exp(v), "jax.numpy"),
        (lambda v: jnp.stack([v, v]), "one number"),
    ],
)
def test_a_function_that_is_no_divergence_is_refused(rho, words):
    with pytest.raises(gk.InputError, match=words):
        gk.fit(cases.exponential(), gk.Divergence(rho))


@pytest.mark.parametrize("kernel", [lambda x: np.maximum(1 - x, 0), lambda x: 1 - x if x < 1 else 0.0])
@pytest.mark.parametrize("prewhiten", [False, True])
def test_a_kernel_scans_as_the_named_one_of_its_formula(kernel, prewhiten):
    own, right = (
        gk.break_scan(cases.phillips(), "twostep", trim=0.3, cov=gk.HAC(one, bandwidth=4.5, prewhiten=prewhiten))
        for one in (kernel, "bartlett")
    )
    assert_allclose(own.path("wald"), right.path("wald"), rtol=1e-9)


def test_a_kernel_with_no_last_lag_gives_the_variance_of_its_double_sum():
    y = np.random.default_rng(0).normal(size=120).cumsum()
    fit = gk.fit(gk.Model.ols(y, np.ones(120)), "twostep", cov=gk.HAC(kernel=lambda x: jnp.exp(-(x**2)), bandwidth=6))
    weights = np.exp(-((np.subtract.outer(range(120), range(120)) / 6) ** 2))
    assert_allclose(fit.se**2, (y - y.mean()) @ weights @ (y - y.mean()) / 120**2, rtol=1e-6)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"kernel": np.cos}, "number for bandwidth"),
        ({"kernel": np.sin, "bandwidth": 3}, "1 at zero"),
        ({"kernel": lambda x: np.where(x > 0, 0.5, np.nan), "bandwidth": 3}, "NaN at zero"),
    ],
)
def test_a_function_that_is_no_kernel_is_refused(options, words):
    with pytest.raises(gk.InputError, match=words):
        gk.fit(cases.okun(), "twostep", cov=gk.HAC(**options))


@pytest.mark.parametrize(
    ("method", "options"),
    [(gk.Divergence(hyperbolic, name="mine"), {}), ("twostep", {"cov": gk.HAC(lambda x: 0.5**x, bandwidth=2)})],
)
def test_their_results_are_saved_without_the_function(tmp_path, method, options):
    scan = gk.break_scan(cases.exponential(), method, trim=0.3, **options)
    gk.save(scan, tmp_path / "scan.gelkit")
    assert gk.load(tmp_path / "scan.gelkit").summary() == scan.summary()
