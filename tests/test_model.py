import cases
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import gelkit as gk

DATA = cases.exponential_data()
FRAME = pd.DataFrame(
    {"y": DATA["y"], "x": DATA["x"], "a": DATA["z"][:, 1], "b": DATA["z"][:, 2], "c": DATA["z"][:, 3]},
    index=pd.period_range("1960Q1", periods=200, freq="Q"),
)


def named_moments(theta, d):
    error = d["y"] - jnp.exp(theta["level"] + theta["effect"] * d["x"])
    return error[:, None] * jnp.stack([jnp.ones_like(error), d["a"], d["b"], d["c"]], axis=1)


START = {"level": 0, "effect": 0}


@pytest.fixture(scope="module")
def expected():
    return gk.fit(cases.exponential(), "twostep").theta


def test_dict_parameters_keep_the_users_order(expected):
    fit = gk.fit(gk.Model(named_moments, FRAME, START), "twostep")
    assert list(fit.theta) == list(fit.se) == list(fit.to_frame().index) == ["level", "effect"]
    assert_allclose(list(fit.theta.values()), expected, rtol=1e-9)
    assert_allclose(np.diag(fit.cov) ** 0.5, list(fit.se.values()))


def test_blocks_of_a_dict_are_named_and_shaped():
    y, x = cases.okun_data()
    model = gk.Model(lambda t, d: (d[0] - t["c"] - d[1][:, 1:] @ t["b"])[:, None] * d[1], (y, x), {"c": 0, "b": [0, 0]})
    fit = gk.fit(model, "twostep")
    assert model.names == ("c", "b[0]", "b[1]")
    assert_allclose([fit.theta["c"], *fit.theta["b"]], cases.R["okun theta"], rtol=1e-9)


@pytest.mark.parametrize(
    "data",
    [
        FRAME.assign(note="text", unused=np.nan),
        FRAME.astype("Float64"),
        pl.DataFrame({name: FRAME[name].to_numpy() for name in FRAME}).with_columns(note=pl.lit("text")),
        {name: FRAME[name] for name in FRAME},
        {name: FRAME[name].tolist() for name in FRAME},
    ],
    ids=["text and NaN in unused columns", "nullable", "polars", "series", "lists"],
)
def test_every_form_of_data_gives_the_same_fit(data, expected):
    assert_allclose(list(gk.fit(gk.Model(named_moments, data, START), "twostep").theta.values()), expected, rtol=1e-9)


def test_per_row_moments(expected):
    model = gk.Model(lambda t, r: (r["y"] - jnp.exp(t[0] + t[1] * r["x"])) * r["z"], DATA, [0, 0], per_row=True)
    assert_allclose(gk.fit(model, "twostep").theta, expected, rtol=1e-9)


def test_residual_model_starts_from_two_stage_least_squares():
    y, x, z = cases.phillips_data().values()
    model = gk.Model.from_residual(lambda t, d: d["y"] - d["x"] @ t, z, {"y": y, "x": x}, np.zeros(3))
    fitted = z @ np.linalg.lstsq(z, x)[0]
    assert_allclose(gk.fit(model, "onestep").theta, np.linalg.lstsq(fitted, y)[0], rtol=1e-9)


def test_fewer_moment_rows_are_the_last_rows_and_one_moment_may_be_a_vector():
    model = gk.Model(lambda t, d: (d["y"][2:] - t * d["y"][:-2]) * d["y"][:-2], FRAME, 0)
    y = DATA["y"]
    scan = gk.break_scan(model, "twostep", date="1980Q1")
    assert_allclose(scan.fit.theta, y[2:] @ y[:-2] / (y[:-2] @ y[:-2]))
    assert (model.nobs, scan.splits[0], str(scan.test().date)) == (198, 79, "1980Q1")


def test_integers_booleans_and_a_column_y_act_as_floats():
    rng = np.random.default_rng(0)
    y, x = rng.poisson(3, 201), np.column_stack([np.ones(201, bool), rng.uniform(size=(201, 2)) < 0.5])
    want = np.linalg.lstsq(x.astype(float), y.astype(float))[0]
    for pair in [(y[:, None], x), (pd.Series(y, dtype="Int64"), pd.DataFrame(x).astype("boolean"))]:
        assert_allclose(gk.fit(gk.Model.ols(*pair), "twostep").theta, want, rtol=1e-9)


def test_integers_can_index_parameters():
    data = {"y": DATA["y"], "group": np.arange(200) % 2}
    model = gk.Model(lambda t, d: (d["y"] - t[d["group"]])[:, None] * jnp.eye(2)[d["group"]], data, [0, 0])
    assert_allclose(gk.fit(model, "twostep").theta, [DATA["y"][::2].mean(), DATA["y"][1::2].mean()])


def test_a_changed_closure_is_never_served_from_the_cache():
    def mean_of(shift, column):
        return gk.fit(gk.Model(lambda t, y: y + shift + column - t, DATA["y"], 0.0), "twostep").theta

    for shift, column in [(1.0, DATA["x"]), (1.0, DATA["x"] ** 2), (2.0, DATA["x"])]:
        assert_allclose(mean_of(shift, column), (DATA["y"] + shift + column).mean())


def test_later_changes_to_the_users_arrays_do_not_reach_the_model(expected):
    data = {key: value.copy() for key, value in DATA.items()}
    model = gk.Model(cases.exponential_moments, data, [0, 0])
    data["y"][:] = 0
    assert_allclose(gk.fit(model, "twostep").theta, expected)


def test_with_data_takes_other_shapes_and_keeps_dates_that_fit():
    model = gk.Model(named_moments, FRAME, START)
    assert model.with_data(FRAME[:150]).nobs == 150
    scan = gk.break_scan(model.with_data({name: FRAME[name].to_numpy() for name in FRAME}), "twostep", at=81)
    assert str(scan.test().date) == "1980Q1"
    y, x = cases.okun_data()
    assert_allclose(gk.fit(cases.okun().with_data((2 * y, x)), "twostep").theta, 2 * np.array(cases.R["okun theta"]))


def test_a_power_of_zero_keeps_its_value_and_derivative():
    x = np.abs(DATA["x"]) * (np.arange(200) % 5 > 0)
    y = x**1.5 + 0.01 * DATA["z"][:, 1]
    fit = gk.fit(gk.Model(lambda t, d: (d[0] - d[1] ** t) * d[1], (y, x), 1.0), "twostep")
    assert_allclose(fit.moments[:, 0], (y - x**fit.theta) * x, atol=1e-12)
    assert abs(fit.theta - 1.5) < 0.01


def test_float32_data_warns():
    with pytest.warns(gk.GelkitWarning, match="float32"):
        gk.Model(cases.exponential_moments, DATA | {"y": jnp.asarray(DATA["y"])}, [0, 0])


def test_datasets_come_with_their_dates():
    macro, nile = gk.datasets.load("us_macro"), gk.datasets.load("nile")
    assert (str(macro.index[0]), str(macro.index[-1]), macro.shape) == ("1959Q1", "2009Q3", (203, 12))
    assert (nile.index[0], nile["volume"].sum()) == (1871, 91935)


def test_instruments_that_take_only_the_data_are_named_as_the_fault():
    with pytest.raises(gk.InputError, match="instruments must be an array, or a function of the two"):
        gk.Model.from_residual(lambda theta, y: y - theta[0], lambda y: y[:, None], np.arange(30.0), [0.0])
