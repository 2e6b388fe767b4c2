"""Models with known breaks, and scans with parameters held fixed."""

import cases
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gelkit as gk

RNG = np.random.default_rng(8)
D = pd.DataFrame(
    RNG.normal(size=(240, 4)), columns=["e", "x", "z", "v"], index=pd.period_range("1950", periods=240, freq="Q")
)
D = D.assign(w=D.z + D.v + 0.5 * D.e, y=1 + D.x + D.e, weight=RNG.uniform(0.5, 2, 240))
D = D.assign(chosen=1.0 * (D.y > 1), unit=np.arange(240) % 20, time=np.arange(240) // 20)


def logit(theta, d):
    index = theta["a"] + theta["b"] * d["x"]
    return d["chosen"] * index - jnp.logaddexp(0, index)


def residual(theta, d):
    return d["y"] - jnp.exp(theta[0] + 0.3 * theta[1] * d["x"])


def instruments(theta, d):
    return jnp.stack([1 + 0 * d["x"], d["x"], d["z"]], axis=1)


KINDS = {
    "OLS": lambda d: gk.Model.from_formula("y ~ x", d, weights="weight"),
    "IV": lambda d: gk.Model.from_formula("y ~ x + [w ~ z + v]", d),
    "quantile": lambda d: gk.Model.from_formula("y ~ x", d, quantile=0.4, bandwidth=0.8),
    "system": lambda d: gk.Model.from_system({"a": "y ~ x", "b": "w ~ z"}, d),
    "likelihood": lambda d: gk.Model.from_loglike(logit, d, {"a": 0.0, "b": 0.0}),
    "residual": lambda d: gk.Model.from_residual(residual, instruments, d, np.zeros(2)),
    "moments": lambda d: gk.Model(lambda theta, d: residual(theta, d)[:, None] * instruments(theta, d), d, np.zeros(2)),
}


@pytest.mark.parametrize("method", ["twostep", "el"])
@pytest.mark.parametrize("kind", KINDS)
def test_each_regime_has_the_fit_of_its_own_rows(kind, method):
    whole = gk.fit(KINDS[kind](D).with_breaks(date=["1969Q4", "1989Q4"]), method)
    parts = [gk.fit(KINDS[kind](D[begin : begin + 80]), method) for begin in (0, 80, 160)]
    assert whole.names == tuple(f"{name}[{i}]" for i in (1, 2, 3) for name in parts[0].names)
    columns = ["estimate", "se"]
    assert_allclose(whole.to_frame()[columns], pd.concat(part.to_frame()[columns] for part in parts), rtol=1e-5)
    assert whole.criterion == pytest.approx(sum(part.criterion for part in parts), abs=1e-6)


def test_common_parameters_come_last_as_in_a_regression_with_dummies():
    found = gk.fit(gk.Model.from_formula("y ~ x + z", D).with_breaks(at=100, changing="x"), "twostep")
    late = np.arange(240) >= 100
    expected = np.linalg.lstsq(np.c_[D.x * ~late, D.x * late, np.ones(240), D.z], D.y)[0]
    assert found.names == ("x[1]", "x[2]", "Intercept", "z")
    assert_allclose(found.theta, expected)


@pytest.mark.parametrize("changing", [None, ["w"]])
def test_equal_regimes_are_tested_as_by_the_scans_change(changing):
    model = KINDS["IV"](D)
    r = 1 if changing else 3
    test = gk.fit(model.with_breaks(at=100, changing=changing), "twostep").test(lambda t: t[:r] - t[r : 2 * r])
    change = gk.break_scan(model, "twostep", at=100, changing=changing).change()
    assert test.statistic == pytest.approx(change.estimate @ np.linalg.solve(change.cov, change.estimate))


def test_each_regime_of_a_panel_has_its_own_effects():
    def model(frame):
        return gk.Model.from_formula("y ~ x", frame, panel=("unit", "time"), absorb="unit")

    parts = [gk.fit(model(D[rows]), "onestep").theta[0] for rows in (D.time < 5, D.time >= 5)]
    assert_allclose(gk.fit(model(D).with_breaks(date=4), "onestep").theta, parts)


def test_known_breaks_take_new_and_traced_data(x64):
    y, x = D.y.to_numpy(), cases.with_constant(D.x)
    model = gk.Model.ols(y, x).with_breaks(at=100)
    shifted = jax.jit(lambda y: gk.fit(model.with_data((y, x)), "twostep").theta)(y + 1)
    assert_allclose(shifted, gk.fit(model, "twostep").theta + np.array([1, 0, 1, 0]))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({}, "either at or date"),
        ({"at": 100, "date": "1969Q4"}, "either at or date"),
        ({"at": 240}, "both sides"),
        ({"at": [100, 102]}, "Regime 2 has 2 rows"),
        ({"at": 100, "changing": "q"}, "'q'"),
    ],
)
def test_bad_breaks_are_refused(options, words):
    with pytest.raises(gk.InputError, match=words):
        KINDS["IV"](D).with_breaks(**options)


def test_models_that_cannot_have_known_breaks_are_refused_by_name():
    for model in [
        gk.Model.from_statistics(lambda t: t, np.zeros(2), np.eye(2), np.zeros(2)),
        gk.Model.from_formula("y ~ x", D, absorb="unit"),
        gk.Model.dynamic_panel("y ~ lag(y, 1)", D, panel=("unit", "time"), gmm={"y": (2, 3)}, collapse=True),
        gk.Model.from_simulation(
            lambda t, e: t + e[:, None], lambda y: y, D[["y"]].to_numpy(), [0.0], shocks=D.e.to_numpy()[:200]
        ),
    ]:
        with pytest.raises(gk.InputError, match="with_breaks"):
            model.with_breaks(at=5)


SCANS = {
    "break_scan": lambda m, held: gk.break_scan(m, "el", at=[80, 120], fixed=held).path("lr"),
    "its change": lambda m, held: gk.break_scan(m, "twostep", fixed=held).change().conf_int(),
    "score_tests": lambda m, held: gk.score_tests(m, fixed=held).path("lm"),
    "weak_id_scan": lambda m, held: gk.weak_id_scan(m, at=120, points=8, fixed=held).path("gelr"),
    "multiple_breaks": lambda m, held: gk.multiple_breaks(m, "twostep", max_breaks=2, trim=0.3, fixed=held).criterion,
    "rolling": lambda m, held: gk.rolling(m, 120, "twostep", step=60, fixed=held).theta[:, 0],
}


@pytest.mark.parametrize("name", SCANS)
def test_a_fixed_parameter_is_one_written_into_the_model(name):
    z = cases.with_constant(D.z, D.v)
    held = SCANS[name](gk.Model.iv(D.y.to_numpy(), np.c_[np.ones(240), D.w], z, bounds=(-5, 5)), {1: 0.2})
    written = SCANS[name](gk.Model.iv((D.y - 0.2 * D.w).to_numpy(), np.ones((240, 1)), z, bounds=(-5, 5)), None)
    assert_allclose(held, written, rtol=1e-6)


def test_least_squares_stays_least_squares_with_a_fixed_coefficient():
    held = gk.regression_scan(gk.Model.from_formula("y ~ x + z", D), fixed={"x": 1.0}, bootstrap=None)
    assert_allclose(
        held.path("f"), gk.regression_scan(gk.Model.from_formula("I(y - x) ~ z", D), bootstrap=None).path("f")
    )
