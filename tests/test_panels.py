"""Panels, against dummies and loops over units."""

import itertools
import json

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gelkit as gk
from gelkit._cli.main import main

KEYS = ("firm", "year")


def long_frame(units=40, periods=10, shift=0.0, seed=0, share=0.9):
    """Unbalanced, with gaps, in no order. The slope moves by `shift` after 60% of the periods."""
    rng = np.random.default_rng(seed)
    x, z, e = rng.normal(size=(3, units, periods)) + rng.normal(size=(3, units, 1))
    slope = 1 + shift * (np.arange(periods) >= 0.6 * periods)
    frame = pd.DataFrame(itertools.product([f"f{i:03}" for i in range(units)], 2000 + np.arange(periods)), columns=KEYS)
    frame = frame.assign(
        x=(x + z).ravel(), z=z.ravel(), y=(slope * (x + z) + e).ravel(), w=rng.uniform(1, 2, len(frame))
    )
    return frame.sample(frac=share, random_state=seed)


FRAME = long_frame()


def lagged(frame, name, k=1):
    earlier = frame[[*KEYS, name]].assign(year=frame.year + k)
    return frame[list(KEYS)].merge(earlier, how="left")[name].to_numpy()


def least_squares(y, x, groups, weights=1.0):
    lever = np.linalg.pinv(x.T * weights @ x, 1e-12) @ x.T * weights
    influence = pd.DataFrame((lever * (y - x @ lever @ y)).T).groupby(np.asarray(groups)).sum().to_numpy()
    return lever @ y, influence.T @ influence


def test_lags_stay_within_units_in_formulas_and_functions():
    rows = FRAME.assign(before=lagged(FRAME, "y")).dropna()
    theta, cov = least_squares(rows.y.to_numpy(), np.column_stack([np.ones(len(rows)), rows.before]), rows.firm)

    def residual(t, d):
        return d["y"][1:] - t[0] - t[1] * d["y"][:-1]

    def instruments(t, d):
        return jnp.stack([jnp.ones_like(d["y"][1:]), d["y"][:-1]], axis=1)

    x, own = rows[["before"]].assign(one=1.0)[["one", "before"]], (rows.firm, rows.year)
    models = [
        gk.Model.from_formula("y ~ lag(y, 1)", FRAME.set_index(list(KEYS)), panel=KEYS),
        gk.Model(lambda t, d: residual(t, d)[:, None] * instruments(t, d), FRAME, [0, 0], panel=KEYS),
        gk.Model.from_residual(residual, instruments, FRAME, [0, 0], panel=KEYS),
        gk.Model.from_loglike(lambda t, d: -(residual(t, d) ** 2), FRAME, [0, 0], panel=KEYS),
        gk.Model.ols(rows.y, x, panel=own),
        gk.Model.iv(rows.y, x, x, panel=own),
        gk.Model.from_system({"a": "y ~ lag(y, 1)", "b": "x ~ lag(y, 1)"}, FRAME, panel=KEYS),
    ]
    for model in models:
        fit = gk.fit(model, "onestep")
        assert_allclose([fit.theta[:2], *fit.cov[:2, :2]], [theta, *cov], rtol=1e-6)


def test_two_way_effects_with_weights_match_their_dummies():
    x = np.column_stack([FRAME.x, pd.get_dummies(FRAME.firm), pd.get_dummies(FRAME.year)]).astype(float)
    model = gk.Model.from_formula("y ~ x", FRAME, panel=KEYS, absorb=["firm", "year"], weights="w")
    theta, cov = least_squares(FRAME.y.to_numpy(), x, FRAME.firm, FRAME.w.to_numpy())
    fit = gk.fit(model, "onestep")
    assert_allclose([*fit.theta, *fit.cov[0]], [theta[0], cov[0, 0]], rtol=1e-7)
    by_year = least_squares(FRAME.y.to_numpy(), x, FRAME.year, FRAME.w.to_numpy())[1][0, 0]
    for options in (gk.HAC(lags=0), gk.Cluster(FRAME.year.sort_index())):
        assert gk.fit(model, "onestep", cov=options).cov[0, 0] == pytest.approx(by_year)
    variance = FRAME.w @ (FRAME.y - x @ theta) ** 2 / (len(x) - 49)
    plain = variance * np.linalg.pinv(x.T * FRAME.w.to_numpy() @ x, 1e-12)[0, 0]
    assert gk.fit(model, "onestep", cov="homoskedastic").cov[0, 0] == pytest.approx(plain)


def test_driscoll_and_kraays_covariance_is_hac_of_the_periods_sums():
    fit = gk.fit(gk.Model.from_formula("y ~ 1", FRAME, panel=KEYS), "twostep", cov=gk.HAC(lags=2))
    sums, t = (FRAME.y - FRAME.y.mean()).groupby(FRAME.year).sum().to_numpy(), np.arange(10)
    assert fit.cov[0, 0] == pytest.approx(sums @ np.maximum(1 - abs(t - t[:, None]) / 3, 0) @ sums / len(FRAME) ** 2)


@pytest.mark.parametrize("method", ["el", "etel", "cue"])
def test_gel_weighs_units(method):
    z, x = (np.column_stack([np.ones(len(FRAME)), *columns]) for columns in ([FRAME.z, FRAME.x], [FRAME.x]))
    sums = pd.get_dummies(FRAME.firm).to_numpy(float).T
    data = {"zy": sums @ (z.T * FRAME.y.to_numpy()).T, "zx": np.einsum("it,tq,tp->iqp", sums, z, x)}
    by_hand = gk.Model(lambda t, d: d["zy"] - d["zx"] @ t, data, np.zeros(2))
    panel = gk.Model.from_formula("y ~ [x ~ z + I(x + 0)]", FRAME, panel=KEYS)
    one, other = (gk.fit(model, method) for model in (panel, by_hand))
    for name in ("theta", "se", "criterion", "probabilities"):
        assert_allclose(getattr(one, name), getattr(other, name), rtol=1e-5)


@pytest.mark.parametrize("absorb", [None, "firm"])
def test_wald_is_that_of_a_regression_on_both_sides_columns(absorb):
    frame = long_frame(shift=0.8)
    model = gk.Model.from_formula("y ~ x", frame, panel=KEYS, absorb=absorb)
    scan, rolled = gk.break_scan(model, "twostep", reps=199), gk.rolling(model, 4, "onestep")
    late, own = (frame.year > 2005).to_numpy()[:, None], frame[["x"]].to_numpy()
    columns = np.column_stack([own, pd.get_dummies(frame.firm) if absorb else np.ones(len(frame))]).astype(float)
    theta, cov = least_squares(frame.y.to_numpy(), np.hstack([columns * ~late, columns * late]), frame.firm)
    contrast = np.kron([1, -1], np.eye(columns.shape[1])[: 1 if absorb else 2])
    wald = contrast @ theta @ np.linalg.solve(contrast @ cov @ contrast.T, contrast @ theta)
    i = list(scan.dates).index(2005)
    assert scan.splits[i] == 6 and scan.path("wald")[i] == pytest.approx(wald)
    # The verdict is that form with the residuals of no change, in which each side still has its own effects.
    both, count = np.hstack([columns * ~late, columns * late]), len(contrast)
    restricted = np.hstack([columns[:, :count], columns[:, count:] * ~late, columns[:, count:] * late])
    residual = frame.y.to_numpy() - restricted @ np.linalg.lstsq(restricted, frame.y)[0]
    influence = (contrast @ np.linalg.pinv(both) * residual) @ pd.get_dummies(frame.firm).to_numpy(float)
    lm = contrast @ theta @ np.linalg.solve(influence @ influence.T, contrast @ theta)
    assert gk.break_scan(model, date=2005).verdict().statistic == pytest.approx(lm)
    assert_allclose([scan.after[i, -1], rolled.theta[-1, -1]], theta[columns.shape[1]])
    assert scan.verdict().date == 2005 and scan.verdict().pvalue < 0.01 and "2005 | 2006" in scan.summary()
    breaks = gk.multiple_breaks(model)
    assert list(breaks.dates()) == [2005] and breaks.fits()[1].theta[-1] == pytest.approx(scan.after[i, -1])
    assert "supF(2|1)" in breaks.summary() and breaks.plot().axes and scan.plot().axes


def test_the_level_holds_when_units_have_persistent_errors():
    scans = [
        gk.break_scan(
            gk.Model.from_formula("y ~ x", long_frame(30, 6, seed=seed, share=1), panel=KEYS),
            "onestep",
            changing="x",
            reps=39,
            seed=seed,
        )
        for seed in range(100)
    ]
    pvalues = np.array([[scan.test().pvalue, scan.test("lm").pvalue, scan.verdict(reps=39).pvalue] for scan in scans])
    assert ((pvalues <= 0.05).mean(axis=0) <= 0.1).all() and (abs(pvalues.mean(axis=0) - 0.5) < 0.1).all()


def test_the_command_reads_a_panel(tmp_path, capsys):
    long_frame(shift=1.0).to_csv(tmp_path / "firms.csv", index=False)
    arguments = ["scan", str(tmp_path / "firms.csv"), "--formula", "y ~ x", "--json", "--no-cache"]
    assert main(arguments) == 2 and "--panel" in capsys.readouterr().err
    assert main([*arguments, "--panel", "firm,year", "--absorb", "firm"]) == 0
    assert json.loads(capsys.readouterr().out)["verdict"]["date"] == 2005


@pytest.mark.parametrize(
    ("formula", "frame", "options", "message"),
    [
        ("y ~ x", pd.concat([FRAME, FRAME[:1]]), {}, "more than once, as at row 360"),
        (
            "y ~ x",
            FRAME.assign(year=FRAME.year.mask(FRAME.x > 3)),
            {},
            "period of row . is missing|period of row .. is missing",
        ),
        ("y ~ x.shift(1)", FRAME, {}, "across units"),
        ("y ~ year", FRAME, {"absorb": "year"}, r"1 \(year\)\. That leaves too few"),
    ],
)
def test_bad_panels(formula, frame, options, message):
    with pytest.raises(gk.InputError, match=message):
        gk.Model.from_formula(formula, frame, panel=KEYS, **options)


def test_new_data_with_other_labels_does_not_inherit_the_units():
    frame = FRAME.set_index(list(KEYS))
    model, ordered = gk.Model.from_formula("y ~ x", frame, panel=KEYS, absorb="firm"), frame.sort_index()
    assert gk.fit(model.with_data(ordered)).se == pytest.approx(gk.fit(model).se)
    with pytest.raises(gk.InputError, match="other rows or labels"):
        model.with_data((ordered.y, ordered[["x"]]))


def test_absorbed_effects_count_as_their_dummies_would():
    absorbed = gk.fit(gk.Model.from_formula("y ~ [x ~ z]", FRAME, panel=KEYS, absorb="firm"))
    dummies = gk.fit(
        gk.Model.from_formula("y ~ C(firm) + [x ~ z]", FRAME.reset_index(drop=True).drop(columns="year")), "onestep"
    )
    assert absorbed.identification().cragg_donald == pytest.approx(dummies.identification().cragg_donald)
    unclustered = gk.fit(
        gk.Model.from_formula("y ~ [x ~ z]", FRAME.reset_index(drop=True).drop(columns="year"), absorb="firm")
    )
    assert unclustered.se[0] == pytest.approx(dummies.se[-1] * (360 / 320) ** 0.5)


def test_too_few_periods_for_driscoll_and_kraay_and_the_command_with_quarters(tmp_path, capsys):
    with pytest.raises(gk.InputError, match="needs 10 periods"):
        gk.break_scan(gk.Model.from_formula("y ~ x", FRAME, panel=KEYS), "onestep", cov=gk.HAC())
    with pytest.raises(gk.InputError, match="There are 2 periods"):
        gk.fit(gk.Model.from_formula("y ~ x", FRAME[FRAME.year < 2002], panel=KEYS), "onestep", cov=gk.HAC())
    frame = long_frame(periods=60, shift=1.0)
    frame["year"] = [f"{2000 + t // 4}Q{t % 4 + 1}" for t in frame.year - 2000]
    frame.to_csv(tmp_path / "firms.csv", index=False)
    options = ["--panel", "firm,year", "--absorb", "firm,year", "--method", "onestep", "--cov", "hac", "--no-cache"]
    assert main(["scan", str(tmp_path / "firms.csv"), "--formula", "y ~ lag(x, 1) + x", *options]) == 0
    text = " ".join(capsys.readouterr().out.split())
    assert "Verdict: a break" in text and "2008Q4 | 2009Q1" in text and "far too often" in text


def test_a_huge_break_costs_the_other_dates_no_digits():
    frame = long_frame(periods=20, shift=0.8)
    plain, lifted = (
        gk.multiple_breaks(
            gk.Model.from_formula("y ~ x", frame.assign(y=frame.y + size * (frame.year >= 2005)), panel=KEYS),
            max_breaks=2,
        )
        for size in (100, 1e9)
    )
    assert lifted.partition(2).tolist() == plain.partition(2).tolist() == [5, 12]
    assert_allclose(lifted.criterion[1:], plain.criterion[1:], rtol=1e-6)


@pytest.mark.parametrize("absorb", [None, "firm"])
def test_a_window_keeps_a_dummy_for_one_observation(absorb):
    frame = FRAME.assign(once=1.0 * (FRAME.index == FRAME.index[FRAME.year == 2005][0]))

    def model(rows):
        return gk.Model.from_formula("y ~ x + once", rows, panel=KEYS, absorb=absorb)

    with pytest.warns(gk.GelkitWarning, match="singular"):
        found = gk.rolling(model(frame), 4, "onestep")
    alone = gk.fit(model(frame[frame.year.between(2003, 2006)]), "onestep")
    assert np.flatnonzero(found.ok).tolist() == [2, 3, 4, 5]
    assert_allclose([found.theta[3], found.se[3]], [alone.theta, alone.se], rtol=1e-8)
