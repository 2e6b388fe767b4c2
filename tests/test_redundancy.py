"""Columns and moments that repeat others, and clusters that are too few for them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from peers import messy

import gelkit as gk

KEYS = ("unit", "time")


def long_frame(units=30, periods=8):
    unit, time = np.indices((units, periods)).reshape(2, -1)
    z, w, v, e = np.random.default_rng(0).normal(size=(4, len(unit)))
    frame = pd.DataFrame({"unit": unit, "time": time + 1990, "z": z, "w": w, "x": z + v, "treated": 1.0 * (unit < 12)})
    return frame.assign(y=frame.x + w + e + v / 2 + unit % 3)


def fitted(formula, frame, method="onestep", cov="robust", **options):
    return gk.fit(gk.Model.from_formula(formula, frame, **options), method, cov=cov)


@pytest.mark.parametrize(
    ("formula", "tidy", "absorb", "words"),
    [
        ("y ~ x + w + I(x - 2*w)", "y ~ x + w", None, r"Regressors .* 1 \(I\(x - 2 \* w\)\)"),
        ("y ~ x + treated + time", "y ~ x", KEYS, r"fixed effects were left out: 2 \(treated, time\)"),
        ("y ~ [x ~ z + I(z + w)] + w", "y ~ [x ~ z] + w", None, r"Instruments .* 1 \(I\(z \+ w\)\)"),
        ("y ~ [x ~ I(2*w) + z + treated] + w", "y ~ [x ~ z] + w", "unit", "Instruments .* 2"),
        ("y ~ x + single", "y ~ x", KEYS, r"\(single\)"),
        ("y ~ x + printed", "y ~ x", KEYS, r"\(printed\)"),
        ("y ~ x + w + total", "y ~ x + w", None, r"\(total\)"),
    ],
)
def test_a_formula_leaves_out_what_is_redundant_and_says_so(formula, tidy, absorb, words):
    frame = long_frame()
    effects = 100 * np.sin(frame.unit) + np.cos(frame.time)
    frame = frame.assign(
        single=effects.astype("float32"), printed=effects.round(5), total=(frame.x + frame.w).astype("float32")
    )
    with pytest.warns(gk.GelkitWarning, match=words):
        model = gk.Model.from_formula(formula, frame, absorb=absorb)
    fit, right = gk.fit(model, "twostep"), fitted(tidy, frame, "twostep", absorb=absorb)
    assert fit.names == right.names and "were left out" in " ".join(fit.summary().split())
    assert_allclose([fit.theta, fit.se], [right.theta, right.se], 1e-8)
    assert model.with_data(frame[:200]).names == model.names


def test_columns_that_are_only_nearly_collinear_stay():
    frame = long_frame().assign(near=lambda d: 1e4 + d.unit + d.w / 100)
    assert len(fitted("y ~ time + I(time^2) + near", frame.astype({"near": "float32"}), absorb="unit").names) == 3


def test_quadratic_trends_in_calendar_years_are_not_taken_for_redundant():
    frame = long_frame(periods=10).assign(t=lambda d: d.time - 1990)
    centred = fitted("y ~ x + C(unit):t + C(unit):I(t^2)", frame, absorb="unit")
    fit = fitted("y ~ x + C(unit):time + C(unit):I(time^2)", frame, absorb="unit")
    assert len(fit.names) == 61 and fit.theta[0] == pytest.approx(centred.theta[0])


def test_too_few_instruments_may_be_left():
    with pytest.raises(gk.InputError, match=r"\(treated\)\. That leaves too few instruments"):
        gk.Model.from_formula("y ~ [x ~ treated]", long_frame(), absorb="unit")


@pytest.mark.parametrize(("term", "base"), [("C(time, Treatment(1993))", 1993), ("C(time)", 1997)])
def test_an_event_study_is_measured_against_its_base_year(term, base):
    frame = long_frame()
    with pytest.warns(gk.GelkitWarning, match=str(base)):
        fit = fitted(f"y ~ {term}:treated", frame, panel=KEYS, absorb=KEYS)
    gaps = frame.groupby(["treated", "time"]).y.mean().unstack().diff().iloc[1]
    assert_allclose(fit.theta, (gaps - gaps[base]).drop(base), 1e-8)


@pytest.mark.parametrize(
    ("method", "is_panel"), [("onestep", False), ("twostep", False), ("onestep", True), ("et", True)]
)
def test_more_parameters_than_clusters(method, is_panel):
    frame = long_frame(units=6).assign(time=lambda d: d.time - 1990)
    cov, panel = ("robust", KEYS) if is_panel else (gk.Cluster(frame.unit), None)
    formula = "y ~ x + C(unit) + C(unit):time"
    fit = fitted(formula, frame, method, cov, panel=panel)
    units = pd.get_dummies(frame.unit).to_numpy(float)
    columns = np.c_[frame.x, units, units * frame.time.to_numpy()[:, None]]
    lever = np.linalg.pinv(columns)
    scores = lever[0] * (frame.y - columns @ lever @ frame.y)
    assert_allclose([fit.theta[1], fit.se[1]], [lever[0] @ frame.y, np.linalg.norm(scores @ units)], 1e-7)
    assert "clusters for" in fit.summary()
    assert_allclose(
        gk.fit(gk.Model.from_formula(formula, frame, panel=panel), method, cov=cov, se="misspecified").se, fit.se
    )
    with pytest.raises(gk.InputError, match="outnumber the clusters"):
        fit.test(dict.fromkeys(fit.names[:7], 0))


def test_rows_that_are_left_out_need_no_cluster():
    frame = long_frame().assign(g=lambda d: d.unit.astype(float))
    frame.loc[::7, ["y", "g"]] = np.nan
    assert_allclose(*(fitted("y ~ x", d, cov=gk.Cluster(d.g), missing="drop").se for d in (frame, frame.dropna())))
    with pytest.raises(gk.InputError, match="cluster of row 0 is missing"):
        fitted("z ~ x", frame, cov=gk.Cluster(frame.g))


@pytest.mark.parametrize("cov", ["homoskedastic", "clusters"])
def test_each_side_of_a_split_has_its_own_degrees_of_freedom(cov):
    frame = long_frame(units=60).assign(g=np.random.default_rng(0).integers(40, size=480))

    def options(rows):
        return gk.Model.from_formula("y ~ x", rows, panel=KEYS, absorb="unit"), "onestep"

    def cov_of(rows):
        return gk.Cluster(rows.g) if cov == "clusters" else cov

    scan = gk.break_scan(*options(frame), cov=cov_of(frame), date=1991)
    for se, rows in ((scan.se_before, frame[frame.time <= 1991]), (scan.se_after, frame[frame.time > 1991])):
        assert_allclose(se[0], gk.fit(*options(rows), cov=cov_of(rows)).se, 1e-8)


@pytest.mark.parametrize("method", ["onestep", "twostep", "cue", "el", "etel"])
def test_a_step_dummy_may_stay_out_of_changing(method):
    """Each side keeps the moments that it has, and the estimate is that of one model with all of those."""
    frame = long_frame(units=1, periods=200).assign(step=lambda d: 1.0 * (d.index >= 120))
    model = gk.Model.from_formula("y ~ x + step", frame)
    splits = [*range(30, 115), *range(125, 170)]  # beside the step, GEL cannot reweigh its one or two rows
    scan = gk.break_scan(model, method, changing="x", at=splits)
    assert scan.ok.all() and "step dummy" in " ".join(scan.fit.summary().split())
    slack = 2e-4 * (method == "etel")  # whose probabilities sum to one on each side, and not only on both
    for split in (60, 150):
        before = 1.0 * (frame.index < split)
        x = np.c_[np.ones(200), frame.x * before, frame.step, frame.x * (1 - before)]
        own_step = frame.step * (before if split > 120 else 1 - before)
        z = np.c_[before, 1 - before, x[:, 1], x[:, 3], own_step]
        right = gk.fit(gk.Model.iv(frame.y, x, z), method).theta
        place = scan.splits == split
        assert_allclose([*scan.before[place][0], scan.after[place][0, 1]], right, 1e-5, slack)


def test_a_side_that_cannot_identify_its_own_parameter_is_still_singular():
    frame = long_frame(units=1, periods=200).assign(step=lambda d: 1.0 * (d.index >= 120))
    with pytest.raises(gk.ConvergenceError, match=r"singular.*\(step\) is zero"):
        gk.break_scan(gk.Model.from_formula("y ~ x + step", frame), "twostep", changing=["x", "step"], at=[60, 100])


def dynamic(seed, formula="y ~ lag(y, 1) + x + w", **columns):
    frame, _, _, options = messy.dynamic(seed)
    lags = {"y": (2, 4), "x": (2, 3)}
    return gk.Model.dynamic_panel(formula, frame.assign(**columns), panel=("firm", "year"), gmm=lags, **options)


@pytest.mark.parametrize(
    ("seed", "theta", "se"),  # from plm 2.6, which takes a generalised inverse
    [(4, [0.481, 1.111, -0.509], [0.048, 0.102, 0.043]), (43, [0.487, 1.255, -0.538], [0.069, 0.125, 0.042])],
)
def test_thin_years_in_a_dynamic_panel(seed, theta, se):
    fit = gk.fit(dynamic(seed), "twostep", se="windmeijer")
    assert_allclose(fit.theta[:3], theta, atol=0.01)
    assert_allclose(fit.se[:3], se, 0.04)
    assert "Too few clusters" in fit.summary() and fit.df < fit.moments.shape[1] - len(fit.theta)
    rescaled = gk.fit(dynamic(seed, w=lambda d: 1e4 * d.w), "twostep", se="windmeijer")
    assert_allclose([rescaled.se[0], rescaled.criterion], [fit.se[0], fit.criterion], 1e-6)
    with pytest.raises(gk.InputError, match="for GEL to reweigh"):
        gk.fit(dynamic(seed), "el")


def test_a_dynamic_panel_leaves_out_a_regressor_that_does_not_vary():
    with pytest.warns(gk.GelkitWarning, match=r"left out: 2 \(firm, year\)"):
        model = dynamic(43, "y ~ lag(y, 1) + firm + x + w + year")
    assert_allclose(gk.fit(model, "onestep").theta, gk.fit(dynamic(43), "onestep").theta)


@pytest.mark.filterwarnings("ignore:The moments outnumber the rows")
def test_seemingly_unrelated_regressions_with_more_regressors_than_rows():
    rng = np.random.default_rng(1)
    x, y = rng.normal(size=(2, 8, 9))
    frame = pd.DataFrame({f"{name}{i}": one[i] for name, one in (("x", x), ("y", y)) for i in range(8)})
    frame = frame.assign(**{f"w{i}": rng.normal(size=9) for i in range(4)})
    system = gk.Model.from_system({f"e{i}": f"y{i} ~ 0 + x{i} + x{i + 4} + w{i}" for i in range(4)}, frame)
    blocks = [frame[[f"x{i}", f"x{i + 4}", f"w{i}"]] for i in range(4)]
    design = np.kron(np.eye(4), np.ones((9, 3))) * np.tile(np.vstack(blocks), 4)
    e = (y[:4].ravel() - design @ np.linalg.lstsq(design, y[:4].ravel())[0]).reshape(4, 9)
    weighted = design.T @ np.kron(np.linalg.inv(e @ e.T), np.eye(9))
    right = np.linalg.solve(weighted @ design, weighted @ y[:4].ravel())
    assert_allclose(gk.fit(system, "twostep", cov="homoskedastic").theta, right, 1e-7)
