"""Weights and missing values, against the same sums made by hand."""

import pickle

import cases
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gelkit as gk
from gelkit._cli.main import main

RNG = np.random.default_rng(0)
FRAME = pd.DataFrame(RNG.normal(size=(200, 3)), pd.period_range("1970Q1", periods=200, freq="Q"), ["y", "x", "z"])
FRAME = FRAME.assign(x=FRAME.x + FRAME.z, w=RNG.uniform(0.2, 3, 200))
HOLES = FRAME.assign(y=FRAME.y.mask(np.isin(np.arange(200), [30, 31, 77, 150])))


def residual(theta, d):
    return d["y"] - theta[0] - theta[1] * d["x"]


def instruments(theta, d):
    return jnp.stack([jnp.ones_like(d["x"]), d["x"]], axis=1)


def moments(theta, d):
    return residual(theta, d)[:, None] * instruments(theta, d)


def every_constructor(frame):
    x, start = frame[["x"]].assign(one=1.0)[["one", "x"]], np.zeros(2)
    return [
        gk.Model(moments, frame, start, weights="w", missing="drop"),
        gk.Model.from_residual(residual, instruments, frame, start, weights="w", missing="drop"),
        gk.Model.from_loglike(lambda t, d: -(residual(t, d) ** 2), frame, start, weights="w", missing="drop"),
        gk.Model.ols(frame.y, x, weights=frame.w[::-1], missing="drop"),
        gk.Model.iv(frame.y, x, x, weights=frame.w.to_numpy(), missing="drop"),
        gk.Model.from_formula("y ~ x", frame, weights="w", missing="drop"),
    ]


def test_every_constructor_gives_weighted_least_squares_with_lags_at_their_true_distance():
    kept = HOLES.dropna()
    x, w, t = cases.with_constant(kept.x), kept.w.to_numpy(), kept.index.asi8
    bread = np.linalg.inv(x.T * w @ x)
    theta = bread @ (x.T * w) @ kept.y
    g = x.T * w * (kept.y - x @ theta).to_numpy()
    cov = bread @ g @ np.maximum(1 - abs(t - t[:, None]) / 4, 0) @ g.T @ bread
    for model in every_constructor(HOLES):
        fit = gk.fit(model, "twostep", cov=gk.HAC(lags=3))
        assert_allclose(fit.theta, theta, rtol=1e-7)
        assert_allclose(fit.cov, cov, rtol=1e-7)
        assert fit.nobs == 196 and "left out: 4" in " ".join(fit.summary().split())


def test_with_homoskedastic_errors_weights_are_inverse_variances():
    x, w = cases.with_constant(FRAME.x), FRAME.w.to_numpy()
    for model in every_constructor(FRAME)[1::2]:
        fit = gk.fit(model, "onestep", cov="homoskedastic")
        assert_allclose(fit.cov, np.mean(w * (FRAME.y - x @ fit.theta) ** 2) * np.linalg.inv(x.T * w @ x), rtol=1e-8)


@pytest.mark.parametrize("frame", [HOLES, HOLES.dropna()], ids=["blank rows", "absent rows"])
def test_a_lag_never_bridges_a_gap_and_dates_stay_right(frame):
    by_hand = HOLES.assign(before=HOLES.y.shift()).dropna()
    model = gk.Model.from_formula("y ~ lag(y, 1)", frame, missing="drop")
    scan = gk.break_scan(model, "twostep", cov=gk.HAC(lags=2), date="2000Q1")
    first = gk.fit(
        gk.Model.from_formula("y ~ before", by_hand[:"2000Q1"], missing="drop"), "twostep", cov=gk.HAC(lags=2)
    )
    assert scan.splits[0] == first.nobs == len(by_hand[:"2000Q1"])
    assert_allclose([scan.before[0], scan.se_before[0]], [first.theta, first.se], rtol=1e-8)
    whole = gk.break_scan(model, "twostep", cov=gk.HAC(lags=2))  # from running sums
    assert whole.path("wald")[scan.splits[0] - whole.splits[0]] == pytest.approx(scan.path("wald")[0])


def test_a_function_drops_the_rows_that_a_missing_value_reaches_even_through_a_comparison():
    model = gk.Model(lambda t, d: (d["y"][:-1] > 0) * d["x"][1:] - t[0], HOLES, [0.0], missing="drop", leads=0)
    expected = ((HOLES.y > 0) * HOLES.x.shift(-1))[HOLES.y.notna()].dropna()
    assert model.nobs == 195 and gk.fit(model).theta[0] == pytest.approx(expected.mean())
    assert gk.fit(pickle.loads(pickle.dumps(every_constructor(HOLES)[0]))).nobs == 196


@pytest.mark.long
def test_no_missing_value_reaches_a_gradient(x64):
    model = every_constructor(HOLES)[0]
    slope = jax.grad(lambda y: gk.fit(model.with_data(model.data | {"y": y}), "twostep").theta[1])(model.data["y"])
    kept = HOLES.dropna()
    x = cases.with_constant(kept.x)
    assert_allclose(
        slope[HOLES.y.notna().to_numpy()], np.linalg.solve(x.T * kept.w.to_numpy() @ x, x.T * kept.w.to_numpy())[1]
    )
    assert not slope[30]


@pytest.mark.parametrize(
    "options", [{"method": "et", "smooth": 3}, {"method": "twostep", "cov": gk.HAC(lags=3, prewhiten=True)}]
)
def test_gaps_do_not_bias_the_long_run_variance(options):
    rng = np.random.default_rng(1)
    y = np.where(rng.random(20_000) < 0.3, np.nan, rng.normal(size=20_000))
    fit = gk.fit(gk.Model.ols(y, np.ones(20_000), missing="drop"), **options)
    assert fit.se[0] * fit.nobs**0.5 == pytest.approx(1, abs=0.04)


def test_the_command_takes_both(tmp_path, capsys):
    HOLES.rename_axis("date").to_csv(tmp_path / "holes.csv")
    arguments = ["fit", str(tmp_path / "holes.csv"), "--formula", "y ~ x", "--weights", "w", "--no-cache"]
    assert main(arguments) == 2 and "--missing drop" in capsys.readouterr().err
    assert main([*arguments, "--missing", "drop"]) == 0
    assert f"{gk.fit(every_constructor(HOLES)[0]).theta[1]:.5g}" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        (-FRAME.w, "row 0 .1970Q1. is -"),
        (FRAME.w.mask(FRAME.index == "1971Q1", np.inf), "row 4"),
        ("W", "Did you mean 'w'"),
        (np.ones(7), "has 7 values"),
        (FRAME.w[5:], "Align"),
    ],
)
def test_bad_weights(weights, message):
    with pytest.raises(gk.InputError, match=message):
        gk.Model.from_formula("y ~ x", FRAME, weights=weights)
    with pytest.raises(gk.InputError, match=message):
        gk.Model(moments, FRAME, [0, 0], weights=weights)


def test_a_recursion_that_carries_a_missing_value_on_is_refused():
    def smoothed(theta, y):
        return jax.lax.scan(lambda level, y: ((level + y) / 2,) * 2, 0.0, y)[1] - theta[0]

    with pytest.raises(gk.InputError, match="recursion carries"):
        gk.Model(smoothed, HOLES.y, [0.0], missing="drop")


def test_rows_with_no_weight_or_an_undefined_term_are_left_out_and_counted():
    frame = FRAME.assign(w=FRAME.w * (FRAME.z > 0))
    one, other = (
        gk.fit(gk.Model.from_formula("y ~ x", rows, weights="w"), "twostep", cov="homoskedastic")
        for rows in (frame, frame[frame.w > 0])
    )
    assert_allclose(one.cov, other.cov)
    assert f"{200 - other.nobs} with no weight" in " ".join(one.summary().split())
    with pytest.warns(gk.GelkitWarning, match=f"undefined in {(FRAME.x < 0).sum()} rows"):
        gk.Model.from_formula("y ~ log(x)", FRAME, missing="drop")


def test_gaps_reach_the_second_stage_and_estimators_that_difference():
    ols, iv = (gk.Model.from_formula(text, HOLES, missing="drop") for text in ("y ~ x", "y ~ [x ~ I(x + 0)]"))
    one, other = (gk.multiple_breaks(model, max_breaks=1, cov=gk.HAC(lags=6)).path("udmax") for model in (ols, iv))
    assert_allclose(one, other, rtol=1e-8)
    with pytest.raises(gk.InputError, match="bridge the gaps"):
        gk.cointegration_breakdown(ols, 5, estimator=gk.DOLS(1, 1))


def test_new_data_in_integers_keeps_the_weights():
    rng = np.random.default_rng(0)
    y, x, weights = rng.integers(9, size=50), rng.integers(9, size=(50, 2)), rng.uniform(1, 2, 50)
    model = gk.Model.ols(rng.normal(size=50), rng.normal(size=(50, 2)), weights=weights)
    expected = np.linalg.solve(x.T * weights @ x, x.T * weights @ y)
    assert_allclose(gk.fit(model.with_data((y, x)), "onestep").theta, expected, rtol=1e-10)
