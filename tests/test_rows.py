"""Which rows and dates the moments belong to, and inputs that carry their own index."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import gelkit as gk

ROWS, SPLIT = 120, 70
QUARTERS = pd.period_range("1980Q1", periods=ROWS, freq="Q")


def frame():
    """y follows x two rows ahead, and its mean jumps after row 69."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=ROWS)
    y = np.roll(x, -2) + 5 * (np.arange(ROWS) >= SPLIT) + 0.1 * rng.normal(size=ROWS)
    return pd.DataFrame({"y": y, "x": x, "z": rng.normal(size=ROWS), "g": np.arange(ROWS) // 6}, QUARTERS)


def ahead(theta, d):
    """One lag and two leads."""
    return d["y"][1:-2] - theta[0] - d["x"][3:] + 0 * d["y"][:-3]


def test_leads_put_the_break_at_its_date():
    model = gk.Model(ahead, frame(), [0.0], leads=2)
    scan = gk.break_scan(model, "twostep")
    assert scan.test("wald").date == QUARTERS[SPLIT - 1] and "leads" not in scan.summary()
    assert "1980Q2 to 2009Q2" in scan.summary()
    undated = gk.Model(ahead, {name: frame()[name].to_numpy() for name in "xy"}, [0.0], leads=2)
    assert gk.break_scan(undated, "twostep").test("wald").date == SPLIT - 1
    assert gk.break_scan(model.with_data(undated.data), "twostep").test("wald").date == QUARTERS[SPLIT - 1]


@pytest.mark.parametrize(
    "job",
    [
        lambda m: gk.fit(m, "twostep"),
        lambda m: gk.break_scan(m, "twostep"),
        lambda m: gk.score_tests(m),
        lambda m: gk.cusum(m),
        lambda m: gk.monitor(m, 50),
        lambda m: gk.rolling(m, 40, "twostep"),
        lambda m: gk.end_of_sample(m, 4),
        lambda m: gk.multiple_breaks(m, max_breaks=1),
    ],
)
def test_every_report_says_which_dates_were_assumed(job):
    text = " ".join(job(gk.Model(ahead, frame(), [0.0])).summary().split())
    assert "1980Q4 to 2009Q4" in text and "leads=k" in text


def test_instruments_and_clusters_follow_the_leads():
    d = frame()
    z = np.column_stack([np.ones(ROWS), d.z])
    whole, trimmed = (gk.Model.from_residual(ahead, rows, d, [0.0], leads=2) for rows in (z, z[1:-2]))
    fit = gk.fit(whole, "twostep", cov=gk.Cluster(d.g.to_numpy()))
    wanted = gk.fit(trimmed, "twostep", cov=gk.Cluster(d.g.to_numpy()[1:-2]))
    np.testing.assert_allclose([fit.theta, fit.se], [wanted.theta, wanted.se])
    residual = (d.y - d.x.shift(-2)).to_numpy()[1:-2] - fit.theta[0]
    np.testing.assert_allclose(fit.moments, residual[:, None] * z[1:-2])


def test_a_likelihood_takes_leads_and_a_monitor_keeps_them():
    d = frame()
    model = gk.Model.from_loglike(lambda theta, d: -(ahead(theta, d) ** 2), d[:60], [0.0], leads=2)
    updated = gk.monitor(model, 50).update(d[60:90]).update(d[90:])
    at_once = gk.monitor(model.with_data(d), 50)
    assert updated.date == at_once.date and updated.date in QUARTERS[SPLIT : SPLIT + 10]  # a t-ratio needs a few rows
    assert updated.to_frame().index[-1] == QUARTERS[-3]


@pytest.mark.parametrize(("leads", "message"), [(4, "largest value that works is 3"), (-1, "whole"), (1.5, "whole")])
def test_impossible_leads_are_refused(leads, message):
    with pytest.raises(gk.InputError, match=message):
        gk.Model(ahead, frame(), [0.0], leads=leads)


DRAWS = np.random.default_rng(1).normal(size=2000)
KEY = jax.random.key(3)


def smoothed(shocks):
    return jax.lax.scan(lambda last, shock: (0.5 * last + shock,) * 2, 0.0, shocks)[1]


@pytest.mark.parametrize(
    ("extra", "noise"),
    [
        (DRAWS, lambda u: u.mean()),
        (DRAWS[:125], lambda u: u.mean()),
        (pd.Series(DRAWS), lambda u: u.mean()),
        (DRAWS[:1500].reshape(500, 3), lambda u: u.mean()),
        (DRAWS[:220], lambda u: smoothed(u)[100:]),
        (DRAWS, lambda u: 0.0),
        (KEY, lambda key: jax.random.normal(key, (500,)).mean()),
        (jax.random.split(KEY, 300), lambda keys: jax.vmap(jax.random.normal)(keys).mean()),
        (jax.random.PRNGKey(3), lambda key: jax.random.normal(key, (500,)).mean()),
        (0.0, lambda _: jax.random.normal(KEY, (500,)).mean()),
    ],
)
def test_draws_and_keys_are_not_rows(extra, noise, x64):
    y = frame().y - np.roll(frame().x, -2)
    for series, date in ((y.to_numpy(), SPLIT - 1), (y, QUARTERS[SPLIT - 1])):
        model = gk.Model(lambda t, d: d["y"] - t[0] - 0.01 * noise(d["u"]), {"y": series, "u": extra}, [0.0])
        scan = gk.break_scan(model, "twostep")
        assert scan.test("wald").date == date and "leads" not in scan.summary()
        given = extra.to_numpy() if isinstance(extra, pd.Series) else extra
        assert scan.fit.theta[0] == pytest.approx(y.mean() - 0.01 * np.mean(noise(given)))


def test_row_by_row_moments_see_the_draws_whole():
    y = frame().y.to_numpy()
    model = gk.Model(lambda t, d: d["y"] - t[0] - d["u"].mean(), {"y": y, "u": DRAWS}, [0.0], per_row=True)
    assert model.nobs == ROWS and gk.fit(model, "twostep").theta[0] == pytest.approx(y.mean() - DRAWS.mean())


def test_a_series_beside_one_that_is_already_trimmed_keeps_its_rows():
    d = frame()
    data = {"y": (d.y - np.roll(d.x, -2)).to_numpy(), "z": d.z.to_numpy()[2:]}
    model = gk.Model(lambda t, d: d["y"][2:] - t[0] - 0.01 * d["z"], data, [0.0])
    assert gk.break_scan(model, "twostep").test("wald").date == SPLIT - 1


def clustered_se(d, rows):
    """Of the mean of y on these rows."""
    error = d.y[rows] - d.y[rows].mean()
    return np.sqrt((error.groupby(d.g[rows]).sum() ** 2).sum()) / len(error)


@pytest.mark.parametrize("labelled", ["index", "numbers", "column"])
def test_clusters_are_matched_by_their_index(labelled):
    d, options = frame(), {}
    if labelled != "index":
        d = d.reset_index(names="date")
    if labelled == "column":  # sorted by a column, so the frame's own index is in no order
        d, options = d.set_axis(np.random.default_rng(0).permutation(ROWS)), {"index": "date"}
    late = np.arange(ROWS) >= 10
    models = [
        (gk.Model.from_formula("y ~ 1", d[late], **options), late),
        (gk.Model(lambda t, d: d["y"][10:] - t[0], d, [0.0], **options), late),
    ]
    for model, rows in models:
        for ids in (d.g, d.g.sample(frac=1, random_state=0), d.g.sort_index(), d.g[rows].to_numpy()):
            assert gk.fit(model, "onestep", cov=gk.Cluster(ids)).se[0] == pytest.approx(clustered_se(d, rows))


def test_indexes_that_cannot_be_matched_are_refused():
    d = frame()
    with pytest.raises(gk.InputError, match="Align it"):
        gk.fit(gk.Model.from_formula("y ~ 1", d), "onestep", cov=gk.Cluster(d.g.set_axis(QUARTERS + 4)))
    with pytest.raises(gk.InputError, match="different indexes"):
        gk.Model.from_residual(ahead, d[["z"]][1:-2][::-1], d, [0.0])
    with pytest.raises(gk.InputError, match="different indexes"):
        gk.Model(ahead, {"y": d.y, "x": d.x, "z": d.z[2:].set_axis(QUARTERS[2:] + 1)}, [0.0])


def test_named_columns_weights_and_bounds_are_matched_by_name():
    d = frame().assign(one=1.0)
    model = gk.Model.iv(d.y, d[["one", "x"]], d[["one", "x", "z"]])
    weight = pd.DataFrame(np.diag([1.0, 5.0, 25.0]), ["one", "x", "z"], ["one", "x", "z"])
    wanted = gk.fit(model, "onestep", weight=weight.to_numpy()).theta
    reordered = model.with_data((d.y, d[["x", "one"]], d[["z", "one", "x"]]))
    np.testing.assert_allclose(gk.fit(reordered, "onestep", weight=weight.iloc[::-1, ::-1]).theta, wanted)
    upper = pd.Series({"x": 9.0, "one": 1.0})
    with pytest.warns(gk.GelkitWarning, match="one is at a bound"):
        assert gk.fit(gk.Model.ols(d.y, d[["one", "x"]], bounds=(None, upper)), "onestep").theta[0] == 1


def indexed(names, *levels):
    return frame().set_axis(pd.MultiIndex.from_product(levels, names=names))


@pytest.mark.parametrize(
    "d",
    [
        indexed(["firm", "year"], list("abc"), range(1980, 2020)),
        indexed(None, [1, 2, 3], range(1980, 2020)),
        indexed(["year", "firm"], range(1980, 2010), [1, 2, 3, 4]),
        indexed(["permno", "year"], [1001, 1002, 1003], range(1980, 2020)),
        indexed(["date", "ticker"], pd.date_range("2020", periods=60), ["A", "B"]),
        indexed(["country", "year", "quarter"], ["DE", "FR"], range(1980, 1995), [1, 2, 3, 4]),
        frame().set_axis(np.tile(np.arange(1980, 2020), 3)),
    ],
)
def test_stacked_units_are_refused(d):
    for build in (
        lambda: gk.Model.from_formula("y ~ lag(y, 1)", d),
        lambda: gk.Model(ahead, d, [0.0]),
        lambda: gk.Model.ols(d.y, d.x),
    ):
        with pytest.raises(gk.InputError, match="panel"):
            build()


@pytest.mark.parametrize(
    "d",
    [
        indexed(["year", "quarter"], range(1980, 2010), [1, 2, 3, 4]),
        indexed(None, range(1980, 1990), range(1, 13)),
        indexed(["Jahr", "Quartal"], range(1980, 2010), ["Q1", "Q2", "Q3", "Q4"]),
        indexed(["firm", "date"], ["a"], QUARTERS),
    ],
)
def test_a_calendar_in_several_levels_dates_the_break(d):
    scan = gk.break_scan(gk.Model(ahead, d, [0.0], leads=2), "twostep")
    assert scan.test("wald").date == d.index[SPLIT - 1]
    known = gk.break_scan(gk.Model(ahead, d, [0.0], leads=2), "twostep", date=d.index[SPLIT - 1])
    assert known.test("wald").statistic == pytest.approx(scan.test("wald").statistic)


def test_a_misspelt_column_or_parameter_gets_its_near_match():
    with pytest.raises(gk.InputError, match="Did you mean 'y'"):
        gk.Model(lambda t, d: d["Y"] - t[0], frame(), [0.0])
    with pytest.raises(gk.InputError, match="Did you mean 'mean'"):
        gk.Model(lambda t, d: jnp.sin(d["y"]) - t["maen"], frame(), {"mean": 0.0})


def in_columns(kind):
    dates = {"date": QUARTERS.to_timestamp()} if kind == "date" else {"year": QUARTERS.year, "qtr": QUARTERS.quarter}
    return frame().assign(**dates).reset_index(drop=True)


def level(theta, d):
    return d["y"] - theta[0]


def notes(model):
    return " ".join(model._contract.labels.notes)


@pytest.mark.parametrize("kind", ["date", "year"])
def test_a_column_that_shows_disorder_refuses_lags_and_is_noted_without_them(kind):
    d = in_columns(kind)
    assert notes(gk.Model(ahead, d, [0.0], leads=2)) == notes(gk.Model.from_formula("y ~ x", d)) == ""
    for wrong, finding in [(d[::-1], "runs newest first"), (pd.concat([d[:60], d[:60]]), "starts again")]:
        wrong = wrong.reset_index(drop=True)
        with pytest.raises(gk.InputError, match=f"'{kind}'.* {finding}"):
            gk.Model(ahead, wrong, [0.0], leads=2)
        for model in gk.Model(level, wrong, [0.0]), gk.Model.from_formula("y ~ x", wrong):
            assert "in the order given" in notes(model)
            assert finding in notes(model)


def test_a_missing_period_under_lags_is_warned_of():
    d = frame().drop(QUARTERS[50])
    with pytest.warns(gk.GelkitWarning, match="jump from 1992Q2 to 1992Q4"):
        model = gk.Model(ahead, d, [0.0], leads=2)
    assert "jump from 1992Q2 to 1992Q4" in notes(model)
    assert notes(gk.Model(level, d, [0.0])) == ""


@pytest.mark.parametrize("kind", ["index", "date", "year"])
def test_new_rows_must_take_up_where_the_model_ends(kind):
    d = frame() if kind == "index" else in_columns(kind)
    model = gk.Model(ahead, d[:60], [0.0], leads=2)._extended(d[60:66], None)
    np.testing.assert_array_equal(model._extended(d[66:], None).data["y"], d["y"])
    with pytest.raises(gk.InputError, match="skip a period"):
        model._extended(d[70:], None)
    for each in model, gk.Model.from_formula("y ~ x", d[:66]):
        with pytest.raises(gk.InputError, match="repeat"):
            each._extended(d[65:], None)
        with pytest.raises(gk.InputError, match=r"frame\.iloc\[\[i\]\]"):
            each._extended(d.iloc[66], None)


def test_new_dates_of_another_type_are_refused():
    d = frame()
    for model in gk.Model(level, d[:66], [0.0]), gk.Model.from_formula("y ~ lag(x)", d[:66]):
        for new in d[66:].to_timestamp(), d[66:].asfreq("M"):
            with pytest.raises(gk.InputError, match="another type"):
                model._extended(new, None)
