import pickle

import cases
import numpy as np
import pandas as pd
import polars
import pytest

import gelkit as gk

OKUN = "diff(unemp) ~ I(100 * diff(log(realgdp))) + lag(100 * diff(log(realgdp)), 1)"


def test_lags_and_differences_match_r_and_say_what_was_left_out():
    fit = gk.fit(gk.Model.from_formula(OKUN, cases.macro()), "twostep")
    np.testing.assert_allclose(fit.theta, cases.R["okun theta"], rtol=1e-8)
    assert fit.names[0] == "Intercept" and "2 at the start" in fit.summary() and "1959Q3 to 2009Q3" in fit.summary()


def test_iv_with_a_lead_is_the_model_built_by_hand():
    formula = "infl ~ [lag(infl, -1) + unemp ~ lag(infl, 1) + lag(infl, 2) + lag(unemp, 1) + lag(unemp, 2)]"
    fit = gk.fit(gk.Model.from_formula(formula, cases.macro()[1:]), "twostep")
    np.testing.assert_allclose(fit.theta, gk.fit(cases.phillips(), "twostep").theta, rtol=1e-10)
    assert fit.names == ("Intercept", "lag(infl, -1)", "unemp") and fit.test_moments("lag(unemp, 2)").df == 1


def test_clusters_follow_the_rows_that_are_kept():
    fit = gk.fit(gk.Model.from_formula(OKUN, cases.macro()), "twostep", cov=gk.Cluster((np.arange(203) - 2) // 8))
    np.testing.assert_allclose(fit.se, cases.R["okun cluster"], rtol=1e-8)


def test_an_identity_is_not_estimated():
    with pytest.raises(gk.InputError, match="exactly"):
        gk.fit(gk.Model.from_formula("infl ~ infl", cases.macro()), "twostep")


def small():
    rng = np.random.default_rng(0)
    return pd.DataFrame({"y": rng.normal(size=30), "real gdp": rng.normal(size=30), "season": list("abc") * 10})


def test_categories_backticks_and_polars():
    frame = small()
    theta = gk.fit(gk.Model.from_formula("y ~ 0 + season", frame), "twostep").theta
    np.testing.assert_allclose(theta, frame.groupby("season")["y"].mean())
    both = [
        gk.Model.from_formula("y ~ `real gdp` + season", x) for x in (frame, polars.DataFrame(frame.to_dict("list")))
    ]
    assert both[0].names == both[1].names == ("Intercept", "real gdp", "season[T.b]", "season[T.c]")
    np.testing.assert_array_equal(both[0].data["x"], both[1].data["x"])


def test_a_formula_takes_new_frames_and_new_rows():
    frame = cases.macro()
    whole, early = (gk.Model.from_formula(OKUN, rows) for rows in (frame, frame[:100]))
    np.testing.assert_array_equal(early.with_data(frame).data["x"], whole.data["x"])
    pd.testing.assert_frame_equal(
        gk.monitor(early, 80).update(frame[100:]).to_frame(), gk.monitor(whole, 80).to_frame()
    )


def test_a_monitor_keeps_the_centring_and_the_levels_of_its_history():
    frame = small()
    early = gk.Model.from_formula("y ~ center(lag(`real gdp`, 1)) + lag(season, 1)", frame[:20])
    longer = early.with_data(frame)
    np.testing.assert_allclose(longer.data["x"][:, 1], frame["real gdp"][:-1] - frame["real gdp"][:19].mean())
    pd.testing.assert_frame_equal(
        gk.monitor(early, 15).update(frame[20:]).to_frame(), gk.monitor(longer, 15).to_frame()
    )


@pytest.mark.parametrize(
    ("formula", "change", "message"),
    [
        ("y + x", lambda f: f, "looks like"),
        ("y ~ nothing", lambda f: f, "columns are y, real gdp, season"),
        ("y ~ season | y", lambda f: f, "Write instruments"),
        ("y ~ season + [season ~ y]", lambda f: f, "both endogenous and exogenous"),
        ("season ~ y", lambda f: f, "one numeric term"),
        ("y ~ season", lambda f: f.assign(season=f["season"].mask(f.index == 7)), r"row 7 .* season is missing"),
        ("y ~ x", lambda f: f.assign(x=[*map(str, range(29)), "n.a."]), "row 29 is 'n.a.'"),
        ("y ~ lag(y, 1)", lambda f: f.set_axis([*range(1950, 1960), *range(1961, 1981)]), "jump from 1959 to 1961"),
        ("y ~ lag(y, 1)", lambda f: f.set_axis(range(1980, 1950, -1)), "not sorted"),
        ("y ~ [x + w ~ z]", lambda f: f.assign(x=f["y"] ** 2, w=f["y"] ** 3, z=f["real gdp"]), "at least 3"),
    ],
)
def test_bad_input(formula, change, message):
    with pytest.raises(gk.InputError, match=message):
        gk.Model.from_formula(formula, change(small()))


def test_fits_side_by_side_keep_names_as_text():
    frame = small().rename(columns={"real gdp": "<b>R&D $_%"})
    fits = {
        title: gk.fit(gk.Model.from_formula(f, frame), "twostep")
        for title, f in [("a", "y ~ 1"), ("b", "y ~ `<b>R&D $_%`")]
    }
    table = gk.compare(fits)
    assert f"{frame['y'].mean():.3f}" in table and "<b>" not in table.to_html() and r"R\&D \$\_\%" in table.to_latex()
    with pytest.raises(gk.InputError, match="list of results"):
        gk.compare([1])


@pytest.mark.parametrize(
    "call",
    [
        lambda m: gk.fit(m, "cue", cov=gk.Cluster(np.arange(201) // 8)),
        lambda m: gk.break_scan(m, "twostep"),
        gk.score_tests,
        gk.regression_scan,
        lambda m: gk.end_of_sample(m, 4),
        gk.cusum,
        lambda m: gk.monitor(m, 100),
        lambda m: gk.rolling(m, 60, "twostep"),
    ],
)
def test_results_survive_a_pickle_and_draw_on_given_axes(call):
    import matplotlib.pyplot as plt

    result = call(gk.Model.from_formula(OKUN, cases.macro()))
    again, (figure, ax) = pickle.loads(pickle.dumps(result)), plt.subplots()
    assert again.summary() == result.summary() and again._repr_html_().startswith("<div")
    assert again.plot(ax=ax) is figure and ax.lines
