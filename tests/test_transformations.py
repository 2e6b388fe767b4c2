"""jit, vmap and derivatives. Finite differences of plain calls are the reference."""

import cases
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gelkit as gk

pytestmark = pytest.mark.usefixtures("x64")
DATA = cases.exponential_data()
DIRECTION = np.random.default_rng(1).normal(size=200)


def moved(model, step):
    return model.with_data(DATA | {"y": DATA["y"] + step * DIRECTION})


def difference(function, h=1e-4):
    return (np.asarray(function(h)) - np.asarray(function(-h))) / (2 * h)


def linear():
    return gk.Model(lambda t, d: (d["y"] - t[0] - t[1] * d["x"])[:, None] * d["z"], DATA, np.zeros(2))


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("onestep", {}),
        ("twostep", {"cov": gk.HAC()}),
        ("iterated", {}),
        ("cue", {"cov": gk.HAC(lags=2)}),
        ("et", {"smooth": 1}),
        ("etel", {}),
    ],
)
@pytest.mark.long
def test_a_fit_has_the_derivatives_of_finite_differences(method, options):
    model = cases.exponential()

    def numbers(step):
        fit = gk.fit(moved(model, step), method, **options)
        return jnp.concatenate([fit.theta, fit.se, fit.criterion[None]])

    value, slope = jax.jvp(numbers, (0.0,), (1.0,))
    np.testing.assert_allclose(value, numbers(0.0), rtol=1e-7)
    np.testing.assert_allclose(slope, difference(numbers), rtol=1e-4, atol=1e-6)


@pytest.mark.long
def test_second_derivatives_and_a_batch_with_a_failure():
    model = cases.exponential()

    def slope(step):
        return gk.fit(moved(model, step), "el").theta[1]

    second = (slope(0.01) - 2 * slope(0.0) + slope(-0.01)) / 1e-4
    assert jax.jacfwd(jax.grad(slope))(0.0) == pytest.approx(second, rel=1e-3)

    def total(scale, spoil):
        fits = jax.vmap(lambda s: gk.fit(model.with_data(DATA | {"y": scale * DATA["y"] + s}), "el"))(spoil)
        return jnp.where(fits.ok, fits.theta[:, 0], 0.0).sum(), fits

    gradient, fits = jax.grad(total, has_aux=True)(1.0, np.array([0, np.nan, 0]))
    assert fits.ok.tolist() == [True, False, True] and fits.status[1] == gk.Status.NON_FINITE
    assert np.isnan(fits.theta[1]).all() and np.isfinite(fits.theta[::2]).all()
    assert gradient == pytest.approx(2.0)  # scaling y adds its logarithm to the intercept


@pytest.mark.parametrize(("build", "method"), [(cases.exponential, "et"), (linear, "twostep")])
@pytest.mark.long
def test_a_scan_is_the_same_when_traced_and_has_a_gradient(build, method):
    model = build()

    def statistic(step):
        scan = gk.break_scan(moved(model, step), method)
        return sum(scan.test(name, "exp").statistic for name in scan.names) + scan.before.mean(), scan

    (_, traced), slope = jax.jit(jax.value_and_grad(statistic, has_aux=True))(0.0)
    plain = statistic(0.0)[1]
    for name in plain.names:
        np.testing.assert_allclose(traced.path(name), plain.path(name), rtol=1e-5, atol=1e-6)
    assert slope == pytest.approx(difference(lambda step: statistic(step)[0]), rel=1e-4)
    assert traced._estimates(0) == plain._estimates(0) and "There is no verdict" in traced.summary()


def test_the_closed_form_tests_have_gradients():
    y, x = cases.okun_data()

    def statistics(step):
        model = gk.Model.ols(y + step * np.append(DIRECTION, 1), x)
        reports = gk.score_tests(model), gk.regression_scan(model, bootstrap=None), gk.end_of_sample(model, 6)
        return jnp.stack([report.test().statistic for report in reports])

    np.testing.assert_allclose(jax.jit(jax.jacrev(statistics))(0.0), difference(statistics, 1e-6), rtol=1e-5)


@pytest.mark.filterwarnings("ignore:.*float32")
@pytest.mark.long
def test_a_caller_in_float32_mode_keeps_double_precision_under_any_transformation():
    y, x = cases.okun_data()
    rounded = y.astype(np.float32)

    def slope(y):
        return gk.fit(gk.Model.ols(y, x), "twostep").theta[1]

    def statistic(y):
        return gk.regression_scan(gk.Model.ols(y, x), bootstrap=None).test("f", "exp").statistic

    second = jax.jit(jax.hessian(lambda s: statistic(rounded + s * x[:, 1] ** 2)))(0.0)
    with jax.enable_x64(False):
        np.testing.assert_allclose(jax.grad(jax.jit(slope))(jnp.asarray(y)), np.linalg.pinv(x)[1], atol=1e-7)
        values = jax.vmap(jax.jit(statistic))(jnp.stack([rounded, rounded]))
        np.testing.assert_allclose(np.asarray(values), statistic(rounded), rtol=1e-12)
        assert jax.hessian(lambda s: statistic(rounded + s * x[:, 1] ** 2))(0.0) == pytest.approx(
            float(second), rel=1e-5
        )
