"""Each error names its cause, its place and a remedy."""

import math

import cases
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import gelkit as gk

DATA = cases.exponential_data()
G = cases.exponential_moments
DATES = pd.period_range("1960Q1", periods=200, freq="Q")


@pytest.mark.parametrize(
    ("moments", "message"),
    [
        (lambda t, d: G(t, d).mean(axis=0), r"shape \(4,\); wanted \(200, q\).*average"),
        (lambda t, d: G(t, d).mean(axis=0, keepdims=True), r"shape \(1, 4\); wanted \(200, q\).*average"),
        (lambda t, d: G(t, d).sum(), r"shape \(\); wanted \(200, q\)"),
        (lambda t, d: G(t, d).T, r"shape \(4, 200\); wanted \(200, q\).*transposed"),
        (lambda t, d: G(t, d)[:, 0], r"shape \(200, 1\); wanted \(200, q\) with q at least 2"),
        (lambda t, d: d["y"][:, None] - t[0] - t[1] * d["x"], r"shape \(200, 200\).*broadcast"),
        (lambda t, d: G(t, d)[:, jnp.array([0, 1, 2, 1])], "collinear: moment 1, moment 3"),
        (
            lambda t, d: jnp.column_stack([G(t, d), G(t, d) @ jnp.array([1e8, 0, 2e8, 0])]),
            "moment 0, moment 2, moment 4",
        ),
        (lambda t, d: G(t, d) * jnp.array([1, 1, 0, 1]), "zero in every row: moment 2"),
        (lambda t, d: G([t[0], 0.3], d), r"derivative in theta\[1\]. Remove any parameter that enters no moment"),
        (lambda t, d: ((d["y"] < t[0] + t[1] * d["x"]) - 0.5)[:, None] * d["z"], "only by jumps.*indicators"),
        (lambda t, d: G(jnp.round(t * 100) / 100, d), "only by jumps"),
        (
            lambda t, d: jnp.column_stack([G(t, d), (d["y"] < t[0]) - 0.5]),
            "moment 4 changes with theta.0. only by jumps",
        ),
        (lambda t, d: G(jnp.sqrt(t), d), r"derivative of moment 0 in theta\[0\] is not finite"),
        (lambda t, d: d["w"] - t, r"asks for 'w'.*data\['y'\]"),
    ],
)
def test_bad_moments(moments, message):
    with pytest.raises(gk.InputError, match=message):
        gk.Model(moments, DATA, [0, 0])


@pytest.mark.parametrize(
    "moments",
    [
        lambda t, d: np.exp(t[0]) * G(t, d),
        lambda t, d: math.exp(t[0]) * G(t, d),
        lambda t, d: G(t, d) if t[0] > 0 else -G(t, d),
        lambda t, d: G(t, d)[d["y"] > 0],
        lambda t, d: np.array([t[0], t[1], 1, 1]) * G(t, d),
    ],
)
def test_code_that_cannot_be_traced(moments):
    with pytest.raises(gk.InputError, match=r"cannot be traced.*jax\.numpy") as caught:
        gk.Model(moments, DATA, [0, 0])
    assert caught.value.__cause__ is not None


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_missing_data_is_located(bad):
    z = DATA["z"].copy()
    z[[81, 90], 2] = bad
    with pytest.raises(gk.InputError, match=r"moment 2 is -?(nan|inf) at row 81 \(1980Q2\), and 2 of 200"):
        gk.Model(G, DATA | {"z": z}, [0, 0], index=DATES)
    with pytest.raises(gk.InputError, match="row 81"):
        cases.exponential().with_data(DATA | {"z": z})


def test_collinear_regressors_are_named():
    y, x, z = cases.phillips_data().values()
    frame = pd.DataFrame({"one": x[:, 0], "u": x[:, 2], "gap": x[:, 2] - 5})
    with pytest.raises(gk.InputError, match=r"\(one\).*\(u\).*\(gap\)"):
        gk.Model.ols(y, frame)
    with pytest.raises(gk.InputError, match=r"only in combination.*one, u, gap"):
        gk.fit(gk.Model.iv(y, frame, z), "twostep")


def test_a_fault_of_the_start_alone_is_not_an_error():
    model = gk.Model(lambda t, d: (d["y"] - t[0] * jnp.exp(t[1] * d["x"]))[:, None] * d["z"], DATA, [0, 0])
    level, slope = gk.fit(cases.exponential(), "twostep").theta
    assert gk.fit(model, "twostep").theta == pytest.approx([np.exp(level), slope])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"index": DATES[::-1]}, "not sorted: 2009Q3, at row 1, follows 2009Q4"),
        ({"index": DATES[::-1].astype(str)}, "not sorted"),
        ({"index": DATES[[0, 1, 1, *range(3, 200)]]}, "1960Q2 is repeated, at row 2"),
        ({"index": DATES[1:]}, "199 labels"),
        ({"index": "when"}, "Unknown index column 'when'.*'y'"),
        ({"bounds": ([0.1, 0], [1, 1])}, r"start of theta\[0\], 0, is outside"),
        ({"bounds": ([0, 1], [0, 1])}, "must be below its upper bound"),
        ({"bounds": ([0, 0, 0], None)}, r"got shape \(3,\), wanted \(2,\)"),
        ({"names": ["a"]}, "2 different names"),
    ],
)
def test_bad_model_options(options, message):
    with pytest.raises(gk.InputError, match=message):
        cases.exponential(**options)


def test_text_dates_are_ordered_as_dates():
    months = pd.date_range("1990-01-01", periods=200, freq="MS").strftime("%b %Y")
    assert cases.exponential(index=months).nobs == 200


def test_misaligned_series_are_refused():
    with pytest.raises(gk.InputError, match="different indexes: row 0 is 1960Q1 in one and 1960Q2"):
        gk.Model.ols(pd.Series(DATA["y"], DATES), pd.DataFrame(DATA["z"], DATES + 1))


def test_work_that_cannot_fit_is_refused_before_any_allocation():
    with pytest.raises(gk.InputError, match=r"would not fit in memory.*at most 249 rows"):
        gk.Model(lambda t, y: y[:, None] - t, np.arange(1e6), np.zeros(1000))


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        ("gmm", {}, "Unknown method 'gmm'.*'twostep'.*'et'"),
        ("el", {"cov": gk.HAC()}, "use smooth="),
        ("twostep", {"smooth": 2}, r"use cov=gk.HAC"),
        ("cue", {"smooth": 2, "cov": gk.HAC()}, "either smooth or cov"),
        ("twostep", {"cov": "hac"}, "Unknown cov 'hac'.*HAC"),
        ("twostep", {"cov": "homoskedastic"}, "from_residual"),
        ("twostep", {"cov": gk.HAC(lags=200)}, "largest value that works is 199"),
        ("twostep", {"weight": np.eye(3)}, r"shape \(4, 4\)"),
        ("twostep", {"weight": -np.eye(4)}, "positive definite"),
        ("twostep", {"multiplier_cov": "plain"}, "applies to GEL"),
        ("el", {"weight": np.eye(4)}, "'twostep'"),
        ("el", {"smooth": 1.5}, "whole number"),
        ("el", {"smooth": 50}, "largest value that works is 19"),
        ("el", {"smoth": 1}, "Unknown estimation option 'smoth'.*'smooth'"),
        ("el", {"optimizer": "adam"}, "optax"),
        ("el", {"trim": 0.01}, "smallest trim that works is 0.025"),
        ("el", {"trim": 15}, "below 0.5"),
        ("el", {"trim": 0.2, "at": 100}, "only one of"),
        ("el", {"at": 198}, "from 5 to 195"),
        ("el", {"at": 0.5}, "whole numbers"),
        ("el", {"date": "1900Q1"}, "1960Q1 to 2009Q4"),
        ("el", {"changing": ["slope"]}, r"Unknown parameter in changing: 'slope'.*theta\[1\]"),
        ("el", {"changing": []}, "at least one"),
        ("el", {"null": "exact"}, "'asymptotic', 'grid'"),
    ],
)
def test_bad_scan_options(method, options, message):
    with pytest.raises(gk.InputError, match=message):
        gk.break_scan(cases.exponential(index=DATES), method, **options)


def test_neutral_options_are_always_accepted():
    assert all(gk.fit(cases.exponential(), method, smooth=0, cov="robust").ok for method in ("twostep", "el"))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: gk.HAC("tukey"), "'parzen'"),
        (lambda: gk.HAC(lags=2, bandwidth=3), "not both"),
        (lambda: gk.HAC(bandwidth=-1), "positive"),
        (lambda: gk.Exp(0), "positive"),
        (lambda: gk.datasets.load("hall"), "'us_macro', 'nile'"),
        (lambda: gk.fit(DATA), "gelkit.Model"),
        (lambda: gk.null_distribution("bridge", "max", 1), "'sup', 'ave', 'exp'"),
        (lambda: gk.null_distribution("bridge", "sup", 0), "at least 1"),
        (lambda: gk.null_distribution("bridge", "sup", 1, trim=0), "above zero"),
        (lambda: gk.null_distribution("bridge", "sup", 1).isf(5), "between 0 and 1"),
        (lambda: gk.break_scan(cases.exponential(), "el").test("chow"), "'wald', 'lm', 'lr', 'o', 'o_gel', 'lm_o'"),
        (lambda: gk.break_scan(cases.okun(), "twostep").test("o"), "more moments than parameters"),
        (lambda: gk.break_scan(cases.exponential(), "twostep").path("lm_o"), "needs a GEL method"),
    ],
)
def test_other_bad_arguments(call, message):
    with pytest.raises(gk.InputError, match=message):
        call()
