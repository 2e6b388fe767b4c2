"""One question has one answer, whatever route computes it."""

import cases
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import gelkit as gk


def instrumented(curve):
    return lambda t, d: (d["y"] - curve(t, d["x"], d["units"][0]))[:, None] * d["z"]


CURVES = {
    "affine": lambda t, x, units: t[0] + t[1] * x,
    "separable": lambda t, x, units: units * (1 - t[1]) * t[0] + t[1] * x,
    "index": lambda t, x, units: units * jnp.exp(t[0] + t[1] * x / units),
    "general": lambda t, x, units: units * (t[0] + jnp.sinh(t[1] * x / units)),
}


def random_job(seed):
    """A function from rows to the model on them, a method, and a function from rows to its options."""
    rng = np.random.default_rng(seed)
    rows, units, kind = int(rng.integers(150, 400)), 10.0 ** rng.integers(-3, 4), list(CURVES)[seed % 4]
    z, v, e = rng.normal(size=(rows, 2)), rng.normal(size=rows), rng.standard_t(8, rows)
    x, truth = units * (z @ [0.6, 0.4] + 0.4 * v), np.array([0.8 * (units if kind == "affine" else 1), 0.4])
    noise = 0.3 * units * (e + 0.5 * v) * np.linspace(1, rng.choice([1, 3]), rows)
    y = np.asarray(CURVES[kind](truth, x, units)) + noise + units * rng.choice([0, 0.4]) * (np.arange(rows) > rows / 2)
    data = {
        "y": y,
        "x": x,
        "z": np.c_[np.ones(rows), z * 10.0 ** rng.integers(-2, 3, 2)],
        "units": np.full(rows, units),
    }
    method = str(rng.choice(["twostep", "iterated", "cue", "el", "et"]))
    covariance = 0 if method in ("el", "et") else rng.integers(3 if method == "cue" else 4)
    center = bool(rng.integers(2)) and method not in ("el", "et")

    def model(own):
        return gk.Model(instrumented(CURVES[kind]), {name: column[own] for name, column in data.items()}, 0.7 * truth)

    def options(own):
        clusters = gk.Cluster(np.arange(rows)[own] // 2)
        return {
            "cov": ["robust", gk.HAC(lags=3), clusters, gk.HAC(lags=2, prewhiten=True)][covariance],
            "center": center,
        }

    return model, method, options


@pytest.mark.parametrize("seed", range(16))
def test_a_side_is_a_fit_on_its_rows_and_a_date_alone_is_that_date_in_the_scan(seed, x64):
    (model, method, options), everything = random_job(seed), slice(None)
    scan = gk.break_scan(model(everything), method, trim=0.25, **options(everything))
    place = np.random.default_rng(seed).integers(len(scan.splits))
    split = int(scan.splits[place])
    sides = [(slice(split), scan.before, scan.se_before), (slice(split, None), scan.after, scan.se_after)]
    for rows, theta, se in sides:
        fit = gk.fit(model(rows), method, **options(rows))
        # A first weight from the moments depends on where a fit starts, and two steps do not quite forget it.
        within = 0.05 if method == "twostep" else 1e-3
        assert np.all(np.abs(theta[place] - fit.theta) < within * fit.se)
        assert_allclose(se[place], fit.se, rtol=within)
    alone = gk.break_scan(model(everything), method, at=split, **options(everything))
    for name in scan.names:
        assert_allclose(alone.path(name), scan.path(name)[place], rtol=1e-4, atol=1e-5)


def test_prewhitened_sides_keep_their_errors_in_a_series_that_grows_a_millionfold():
    rng, size = np.random.default_rng(4), np.geomspace(1, 1e6, 300)[:, None]
    z, (v, e) = rng.normal(size=(300, 2)) * size, (rng.normal(size=(300, 2)) * size).T
    x, cov = z.sum(axis=1) + v, gk.HAC(lags=2, prewhiten=True)
    columns = 2 - x + v + e, cases.with_constant(x), cases.with_constant(*z.T)
    scan = gk.break_scan(gk.Model.iv(*columns), "onestep", cov=cov)
    for i in (0, 20, 60):
        fit = gk.fit(gk.Model.iv(*(column[: scan.splits[i]] for column in columns)), "onestep", cov=cov)
        assert_allclose(scan.se_before[i], fit.se, rtol=1e-4)


def test_a_nan_that_where_hides_does_not_reach_corrected_errors():
    rng = np.random.default_rng(2)
    x, w = rng.normal(1, 1, 250).clip(0), rng.normal(size=250)
    y, z = np.sqrt(x) + np.exp(0.4 * w) + 0.4 * rng.normal(size=250), cases.with_constant(x, x**2, x > 0, w, w**2)

    def errors(base):
        def moments(t, y):
            return (y - t[0] - t[1] * jnp.where(x > 0, jnp.exp(t[2] * jnp.log(base)), 0) - jnp.exp(t[3] * w))[
                :, None
            ] * z

        return gk.fit(gk.Model(moments, y, [0.0, 1.0, 0.5, 0.4]), "et", se="windmeijer").se

    assert_allclose(errors(x), errors(np.where(x > 0, x, 1)), rtol=1e-5)


def test_a_function_that_writes_to_a_ref_is_refused():
    def moments(t, x):
        copy = jax.new_ref(x)
        copy[0] = 5.0
        return (copy[...] - t[0])[:, None]

    with pytest.raises(gk.InputError, match="new_ref"):
        gk.Model(moments, np.arange(20.0), [0.0])


@pytest.mark.filterwarnings("ignore:The derivative")
def test_models_that_differ_only_in_an_inner_derivative_rule_are_two_models():
    y = np.random.default_rng(0).poisson(3.0, 100) * 1.0

    def error(factor):
        inner, outer = jax.custom_jvp(jnp.exp), jax.custom_jvp(jnp.exp)
        inner.defjvps(lambda du, value, _: factor * value * du)
        outer.defjvps(lambda du, _, u: inner(u) * du)
        return gk.fit(gk.Model.from_loglike(lambda t, y: y * t[0] - outer(t[0]), y, [1.0]), "twostep").se[0]

    assert_allclose([error(1.0), 1.1 * error(1.1)], y.std() / y.mean() / 10, rtol=1e-4)


@pytest.mark.long
def test_naming_the_devices_changes_no_bootstrap():
    plain, named = (
        gk.break_scan(cases.exponential(120), "twostep", trim=0.3, null="bootstrap", reps=19, devices=devices)
        for devices in (None, jax.devices())
    )
    assert plain.approximations == named.approximations == ("outlines",) and not plain.exact
    assert_allclose(plain.test().critical_values[0.05], named.test().critical_values[0.05], rtol=1e-6)


@pytest.mark.long
def test_a_long_scan_of_a_tail_keeps_its_promise():
    import pandas as pd

    rng = np.random.default_rng(3)
    frame = pd.DataFrame({"x": rng.normal(size=4200), "y": rng.standard_t(3, 4200) + np.arange(4200) // 2100})
    model = gk.Model.from_formula("y ~ x", frame, quantile=0.96)
    scan = gk.break_scan(model, "twostep")
    right = gk.break_scan(model, "twostep", at=scan.splits[::37]).path("wald")
    assert_allclose(scan.path("wald")[::37], right, rtol=1e-3, atol=1e-3)


def test_a_likelihood_reaches_the_maximum_of_a_side_that_is_far_from_the_full_sample_s():
    y = np.random.default_rng(0).poisson(np.repeat([100, 5000], 100)) * 1.0
    scan = gk.break_scan(gk.Model.from_loglike(lambda t, y: y * t[0] - jnp.exp(t[0]), y, [0.0]), "twostep")
    assert_allclose(scan.before[:, 0], np.log(y.cumsum()[scan.splits - 1] / scan.splits), rtol=1e-7)


@pytest.mark.parametrize(("rows", "shift"), [(260, 0.0), (260, 1.0), (260, 300.0), (1800, 0.0), (4000, 1.0)])
def test_a_screened_likelihood_finds_the_dates_of_least_squares(rows, shift):
    """With a known variance the normal likelihood is a sum of squares, whose best dates need no screen."""
    rng, t = np.random.default_rng(rows), np.arange(rows)
    y = rng.normal(size=rows) + shift * ((t > 0.31 * rows) - 1.5 * (t > 0.72 * rows))
    model = gk.Model.from_loglike(lambda mean, y: -((y - mean[0]) ** 2) / 2, y, [0.0])
    found, right = (gk.multiple_breaks(m, max_breaks=3, select="bic") for m in (model, gk.Model.ols(y, np.ones(rows))))
    assert "screen" in found.summary()
    for count in (1, 2, 3)[: 3 if rows < 2000 else 2]:  # in a long sample a break that is only noise may be missed
        assert found.partition(count).tolist() == right.partition(count).tolist()


def test_a_scan_names_the_parameters_that_its_failed_sides_cannot_tell_apart():
    rng = np.random.default_rng(0)
    x, w, other, e = rng.normal(size=(4, 200))
    w[:60] = -2 * x[:60]
    columns, z = np.c_[other, x, w], np.c_[other, x, w + 0.1 * rng.normal(size=200), np.ones(200)]
    model = gk.Model.iv(x + w + e, columns, z, names=["other", "x", "w"])
    with pytest.warns(gk.GelkitWarning, match="flattest in x with w"):
        gk.break_scan(model, "twostep")
