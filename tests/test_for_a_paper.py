"""Likelihood criteria, residuals, mean moments, weak instruments, clusters and ranges of lags."""

import json
import pickle
from pathlib import Path

import cases
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import gelkit as gk
from gelkit._cli.main import main

R = json.loads((Path(__file__).parent / "peers" / "paper.json").read_text())
T = np.arange(203)
D = cases.macro().assign(year=T // 4, group=T % 13, decade=T // 40, half=T % 2)
IV = "infl ~ tbilrate + [unemp ~ lags(unemp, 1, 3)]"


def logit(theta, d):
    index = theta[0] + theta[1] * d["unemp"] + theta[2] * d["tbilrate"]
    return (d["infl"] > 4) * index - jnp.logaddexp(0, index)


@pytest.mark.parametrize("method", ["onestep", "twostep", "et"])
def test_a_likelihood_has_the_criteria_errors_and_ratio_of_glm(method):
    model = gk.Model.from_loglike(logit, D, np.zeros(3))
    fit, held = gk.fit(model, method, se="hessian"), gk.fit(model, method, fixed={1: 0.0})
    assert_allclose([fit.loglike, fit.aic, fit.bic], R["logit criteria"])
    assert_allclose(fit.se, R["logit errors"], rtol=1e-6)
    assert_allclose(
        [fit.test({1: 0}, "loglike").statistic, 2 * (fit.loglike - held.loglike)], 2 * R["logit ratio"], 1e-6
    )
    assert held.aic == pytest.approx(4 - 2 * held.loglike)


def test_the_likelihood_is_known_under_jit_and_in_each_regime(x64):
    model = gk.Model.from_loglike(logit, D, np.zeros(3))
    assert jax.jit(lambda d: gk.fit(model.with_data(d)))(model.data).loglike == pytest.approx(R["logit criteria"][0])
    halves = [gk.fit(gk.Model.from_loglike(logit, part, np.zeros(3))).loglike for part in (D[:100], D[100:])]
    assert gk.fit(model.with_breaks(at=100)).loglike == pytest.approx(sum(halves))


def test_what_needs_a_likelihood_is_refused_elsewhere():
    model = gk.Model.from_formula("infl ~ unemp", D)
    assert gk.fit(model).loglike is gk.fit(model).bic is None
    for call in (
        lambda: gk.fit(model, se="hessian"),
        lambda: gk.fit(model).test({1: 0}, "loglike"),
        lambda: gk.fit(gk.Model.from_loglike(logit, D, np.zeros(3)), "twostep", se="hessian", cov=gk.HAC()),
    ):
        with pytest.raises(gk.InputError, match=r"from_loglike|do not apply"):
            call()


def test_residuals_are_unweighted_and_dated(tmp_path):
    by_hand = gk.Model.from_residual(
        lambda t, d: d["infl"] - t[0] - t[1] * d["unemp"], cases.with_constant(D.unemp), D, np.zeros(2), weights="pop"
    )
    for model in (gk.Model.from_formula("infl ~ unemp", D, weights="pop"), by_hand):
        gk.save(gk.fit(model, "onestep"), tmp_path / "fit")
        found = gk.load(tmp_path / "fit").residuals
        assert_allclose(found, R["weighted residuals"], atol=1e-8)
        assert found.index.equals(D.index)
    assert gk.fit(gk.Model.from_formula("infl ~ unemp", D, quantile=0.5)).residuals is None


def test_a_systems_residuals_have_a_column_for_each_equation():
    found = gk.fit(gk.Model.from_system({"b": "infl ~ unemp", "a": "tbilrate ~ 1"}, D), "onestep").residuals
    assert list(found) == ["b", "a"]
    assert_allclose(found["a"], D.tbilrate - D.tbilrate.mean(), atol=1e-10)


def test_a_panels_residuals_go_back_into_its_frame():
    frame = D.reset_index(drop=True).assign(time=T // 13).sample(frac=1, random_state=0)
    fit = gk.fit(gk.Model.from_formula("infl ~ unemp", frame, panel=("group", "time"), absorb="group"), "onestep")
    within = frame[["infl", "unemp"]] - frame.groupby("group")[["infl", "unemp"]].transform("mean")
    pd.testing.assert_series_equal(fit.residuals, within.infl - fit.theta[0] * within.unemp, check_names=False)


def test_the_means_of_the_moments_give_the_overidentification_test():
    fit = gk.fit(gk.Model.from_formula(IV, D), "iterated", cov=gk.HAC(lags=3))
    means = fit.mean_moments()
    assert means.names[-1] == "lag(unemp, 3)"
    assert means.estimate @ np.linalg.pinv(means.cov, rtol=1e-9) @ means.estimate == pytest.approx(fit.criterion, 1e-5)


def test_moments_with_no_weight_are_judged_but_not_fitted():
    x = np.random.default_rng(0).normal(size=(300, 3))
    model = gk.Model(lambda theta, x: x - theta, x, [0.0])
    one = gk.fit(model, "onestep", weight=np.diag([1.0, 0, 0]))
    gaps = x - x[:, :1]
    assert_allclose([one.theta[0], one.df], [x[:, 0].mean(), 0])
    assert_allclose(one.mean_moments().estimate, gaps.mean(axis=0), atol=1e-12)
    assert_allclose(one.mean_moments().se, (gaps**2).mean(axis=0) ** 0.5 / 300**0.5, atol=1e-12)
    two = gk.fit(model, "onestep", weight=np.diag([1.0, 0, 2]))
    alone = gk.fit(gk.Model(lambda theta, x: x - theta, x[:, ::2], [0.0]), "onestep", weight=np.diag([1.0, 2]))
    assert_allclose(*([f.theta[0], f.se[0], f.criterion, f.df, f.pvalue] for f in (two, alone)), rtol=1e-7)


@pytest.mark.parametrize(
    ("call", "diagonal", "words"),
    [
        (gk.fit, [1, 1, 0, 0, 0], "rank 2"),
        (gk.fit, [1, 1, 1, 1, -1], "semidefinite"),
        (gk.break_scan, [1, 1, 1, 0, 0], "over time"),
    ],
)
def test_a_weight_that_will_not_do_is_refused(call, diagonal, words):
    with pytest.raises(gk.InputError, match=words):
        call(gk.Model.from_formula(IV, D), "onestep", weight=np.diag(diagonal))


COVARIANCES = {
    "robust": "robust",
    "hac": gk.HAC(lags=4),
    "homoskedastic": "homoskedastic",
    "cluster": gk.Cluster("year"),
    "two-way": gk.Cluster("year", "group"),
}


@pytest.mark.filterwarnings("ignore::gelkit.GelkitWarning")
@pytest.mark.parametrize("name", COVARIANCES)
def test_anderson_and_rubins_statistic_is_wald_in_the_reduced_form(name):
    found = gk.confidence_set(gk.Model.from_formula(IV, D), grid={"unemp": [-0.5]}, cov=COVARIANCES[name])
    assert_allclose(found.statistic("ar"), R[f"ar {name}"], rtol=1e-7)
    assert_allclose(found.pvalue("ar"), stats.chi2.sf(R[f"ar {name}"], 3), rtol=1e-6)


def instrumented(rng, strength, instruments=2, controls=1, rows=400):
    z, (u, v) = rng.normal(size=(rows, controls + instruments)), rng.normal(size=(2, rows))
    x = strength * z[:, controls:].sum(axis=1) + v
    return gk.Model.iv(x + (0.8 * v + 0.6 * u), np.c_[z[:, :controls], x], z)


@pytest.mark.parametrize(("controls", "strength"), [(1, 0.15), (6, 1.0), (6, 0.1)])
def test_the_default_grid_ends_the_ar_set_exactly(controls, strength):
    found = gk.confidence_set(instrumented(np.random.default_rng(1), strength, controls=controls))
    assert len(found.grid) == (1 if controls > 4 else 2)
    assert found.reaches_edge("ar") == (strength == 0.1)  # that set is two rays
    at_limits = np.isin(found.grid[-1], np.setdiff1d(found.intervals("ar"), found.grid[-1][[0, -1]]))
    assert at_limits.sum() == 2
    assert_allclose(found.pvalue("ar")[..., at_limits], 0.05, rtol=1e-6)


def test_the_ar_set_has_its_level_and_power():
    rng = np.random.default_rng(2)

    def rejects(strength, value):
        found = gk.confidence_set(instrumented(rng, strength, controls=0), grid={0: [value]})
        return not found.contains("ar")[0]

    assert 0.02 <= np.mean([rejects(0.0, 1.0) for _ in range(300)]) <= 0.08
    assert np.mean([rejects(0.5, 1.5) for _ in range(20)]) == 1


def test_the_ar_set_needs_every_endogenous_regressor():
    with pytest.raises(gk.InputError, match="every endogenous"):
        gk.confidence_set(gk.Model.from_formula(IV, D), grid={"tbilrate": [0.5]}).intervals("ar")


@pytest.mark.parametrize("count", [1, 3, 4, 10])
def test_with_homoskedastic_errors_the_effective_f_has_nagars_critical_value(count):
    """The worst bias is then |K - 2| / K."""
    model = instrumented(np.random.default_rng(3), 0.3, count)
    expected = stats.ncx2.isf(0.05, count, 10 * abs(count - 2)) / count
    found = gk.fit(model, "onestep", cov="homoskedastic").identification()
    assert found.effective_f_critical == pytest.approx(expected, rel=1e-4)


def test_each_regime_has_the_first_stage_of_its_own_rows():
    rng = np.random.default_rng(4)
    y, x, z = instrumented(rng, 0.1).data.values()
    for cov in ("robust", "homoskedastic"):
        whole = gk.fit(gk.Model.iv(y, x, z).with_breaks(at=200), "onestep", cov=cov).identification()
        parts = [
            gk.fit(gk.Model.iv(y[i], x[i], z[i]), "onestep", cov=cov).identification()
            for i in np.split(np.arange(400), 2)
        ]
        assert_allclose(whole.first_stage, pd.concat(part.first_stage for part in parts), rtol=1e-6)


def test_many_moments_are_warned_of():
    rng = np.random.default_rng(5)
    with pytest.warns(gk.GelkitWarning, match="many moments: 26 for 100 rows"):
        gk.fit(instrumented(rng, 0.3, 25, rows=100), "twostep")
    assert "many moments" in gk.fit(instrumented(rng, 0.3, 13, rows=100), "twostep").summary()
    assert "many moments" not in gk.fit(instrumented(rng, 0.3, 25), "twostep").summary()


def test_two_way_clusters_by_name_survive_a_pickle_and_a_file(tmp_path):
    model = gk.Model.from_formula("infl ~ unemp + tbilrate", D)
    moments = gk.Model(
        lambda t, d: (d["infl"] - (x := jnp.c_[np.ones(203), d["unemp"], d["tbilrate"]]) @ t)[:, None] * x,
        D,
        np.zeros(3),
    )
    for one in (model, pickle.loads(pickle.dumps(model)), moments):
        for cov in (gk.Cluster("year", "group"), gk.Cluster(D.group.sample(frac=1), T // 4)):
            assert_allclose(gk.fit(one, "onestep", cov=cov).se, R["two-way"])
    gk.save(fit := gk.fit(model, "onestep", cov=gk.Cluster("year", "group")), tmp_path / "fit")
    assert gk.load(tmp_path / "fit").summary() == fit.summary() and "51 by 13" in " ".join(fit.summary().split())


@pytest.mark.parametrize(
    ("method", "se"), [("twostep", "windmeijer"), ("cue", "asymptotic"), ("iterated", "misspecified")]
)
@pytest.mark.long
def test_two_nested_ways_are_the_coarser_one(method, se):
    model = gk.Model.from_formula(IV, D.assign(pair=T // 2))
    two, one = (gk.fit(model, method, cov=cov, se=se) for cov in (gk.Cluster("pair", "year"), gk.Cluster("year")))
    assert_allclose([*two.theta, *two.se, two.criterion], [*one.theta, *one.se, one.criterion], rtol=1e-6)


def test_a_covariance_that_is_not_positive_definite_is_mended_with_a_note():
    model = gk.Model.from_formula("infl ~ unemp + C(group)", D)
    with pytest.warns(gk.GelkitWarning, match="not positive definite"):
        fit = gk.fit(model, "onestep", cov=gk.Cluster("year", "group"))
    assert np.linalg.eigvalsh(fit.cov)[0] > -1e-12 and "negative eigenvalues" in " ".join(fit.summary().split())


@pytest.mark.parametrize(
    "call",
    [
        gk.break_scan,
        gk.score_tests,
        gk.multiple_breaks,
        gk.parameter_path,
        gk.cusum,
        lambda model, method, cov: gk.rolling(model, 80, method, cov=cov),
        lambda model, method, cov: gk.end_of_sample(model, 4, method, cov=cov),
        lambda model, method, cov: gk.fit(model, method, cov=cov, se="bootstrap"),
    ],
)
def test_two_way_clusters_are_refused_by_name(call):
    with pytest.raises(gk.InputError, match="two-way"):
        call(gk.Model.from_formula("infl ~ unemp", D), "twostep", cov=gk.Cluster("year", "decade"))


def test_a_scan_takes_clusters_by_name():
    model = gk.Model.from_formula("infl ~ lag(infl, 1)", D)
    assert_allclose(
        *(gk.break_scan(model, "onestep", at=99, cov=gk.Cluster(ids)).path("wald") for ids in ("year", T // 4))
    )
    with pytest.raises(gk.InputError, match="Did you mean 'year'"):
        gk.fit(model, "onestep", cov=gk.Cluster("yeer"))
    with pytest.raises(gk.InputError, match="not given a frame"):
        gk.fit(gk.Model(lambda theta, y: y - theta, D.infl.to_numpy(), [0.0]), "onestep", cov=gk.Cluster("year"))


def test_crossed_effects_are_interacted_dummies():
    assert_allclose(
        gk.fit(gk.Model.from_formula("infl ~ unemp + tbilrate", D, absorb="decade:half")).theta, R["crossed"]
    )


def test_a_panel_scan_takes_crossed_effects():
    frame = D.assign(time=T // 13, region=D.group % 3, cell=T // 13 * 3 + D.group % 3)
    models = (
        gk.Model.from_formula("infl ~ unemp", frame, panel=("group", "time"), absorb=a) for a in ("region:time", "cell")
    )
    assert_allclose(*(gk.break_scan(model, "onestep", at=[6, 8], reps=19).path("wald") for model in models))


def test_the_command_clusters_two_ways_and_crosses_effects(tmp_path, capsys):
    D.to_csv(path := tmp_path / "data.csv")

    def estimates(*flags):
        call = ["fit", str(path), "--formula", "infl ~ unemp + tbilrate", "--method", "onestep", "--json", "--no-cache"]
        assert main([*call, "--time", "quarter", *flags]) == 0
        return pd.DataFrame(json.loads(capsys.readouterr().out)["estimates"])

    assert_allclose(estimates("--cluster", "year,group").se, R["two-way"])
    assert_allclose(estimates("--absorb", "decade:half").estimate, R["crossed"])


def test_a_range_of_lags_is_each_of_them():
    assert_allclose(gk.fit(gk.Model.from_formula("infl ~ lags(unemp, 1, 3)", D), "onestep").theta, R["lags"])
    names = gk.Model.from_formula("infl ~ 0 + half:lags(log(cpi), -1, 1) + lags(unemp - infl, 1, 1)", D).names
    assert set(names) == {"half:lag(log(cpi), -1)", "half:log(cpi)", "half:lag(log(cpi), 1)", "lag(unemp - infl, 1)"}


@pytest.mark.parametrize("term", ["lags(unemp)", "lags(unemp, 4)", "lags(unemp, 4, 1)", "log(lags(unemp, 1, 2))"])
def test_a_bad_range_of_lags_is_refused(term):
    with pytest.raises(gk.InputError, match=r"lags\(.*1, 4\)"):
        gk.Model.from_formula(f"infl ~ {term}", D)


def test_a_position_past_the_last_parameter_is_refused():
    fit = gk.fit(gk.Model.from_formula("infl ~ unemp", D))
    for call in (fit.delta, fit.test):
        with pytest.raises(gk.InputError, match="IndexError"):
            call(lambda theta: theta[0] - theta[2])


def test_a_default_grid_needs_no_inverse_of_a_two_way_covariance():
    z, v, e = np.random.default_rng(208).normal(size=(3, 1200))
    frame = pd.DataFrame({"unit": np.arange(1200) // 40, "year": np.arange(1200) % 40 + 1980.0, "z": z, "x": z / 4 + v})
    frame["y"] = -0.8 * frame.x + 0.6 * v + e
    model = gk.Model.from_formula("y ~ [x ~ lags(z, 0, 2)]", frame, panel=("unit", "year"), absorb=["unit", "year"])
    with pytest.warns(gk.GelkitWarning, match="Two-way clusters can cause that"):
        found = gk.confidence_set(model, cov=gk.Cluster("unit", "year"), grid={"x": None})
    assert found.grid[0][0] < -0.8 < found.grid[0][-1] and "Prefer CLR" in " ".join(found.summary().split())
    assert "1982 to 2019" in " ".join(gk.fit(model, "onestep").summary().split())
