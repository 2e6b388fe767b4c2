"""Every kind of model in every public function: it agrees with a plain twin, or is refused by name."""

import functools

import cases
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import gelkit as gk

RNG = np.random.default_rng(4)
D = pd.DataFrame(RNG.normal(size=(160, 3)), columns=["y", "x", "u"]).assign(w=RNG.uniform(0.5, 2, 160))
X, W = cases.with_constant(D.x), (D.w / D.w.mean()).to_numpy()[:, None]
SHOCKS = RNG.normal(size=200_000)


def twin(moments, data=D, start=(0.0, 0.0)):
    return gk.Model(moments, data, np.array(start), bounds=(-3, 3))


def plain(t, d):
    return (d["y"] - t[0] - t[1] * d["x"])[:, None] * jnp.stack([1 + 0 * d["x"], d["x"]], axis=1)


def smoothed_quantile(t, d):
    u = (t[0] + t[1] * d["x"] - d["y"]) / 0.8
    return (0.4 - stats.norm.cdf(u) - u * stats.norm.pdf(u) / 2)[:, None] * X


BOX = {"bounds": (-3, 3)}
HOLES = D.assign(y=D.y.mask(D.index % 40 == 7))
SHOCKS = (SHOCKS - SHOCKS.mean()) / SHOCKS.std()
# Each with its twin, and the tolerance between them.
KINDS = {
    "weights": lambda: (
        gk.Model.from_formula("y ~ x", D, weights="w", **BOX),
        twin(lambda t, d: plain(t, d) * W),
        1e-5,
    ),
    "gaps": lambda: (gk.Model(plain, HOLES, np.zeros(2), missing="drop", **BOX), twin(plain, HOLES.dropna()), 1e-5),
    "system": lambda: (
        gk.Model.from_system({"a": "y ~ 1", "b": "u ~ 1"}, D, **BOX),
        twin(lambda t, d: jnp.stack([d["y"], d["u"]], axis=1) - t),
        1e-5,
    ),
    "quantile and numeric": lambda: (
        gk.Model.from_formula("y ~ x", D, quantile=0.4, bandwidth=0.8, **BOX),
        gk.Model(smoothed_quantile, D, np.zeros(2), derivatives="numeric", **BOX),
        1e-4,
    ),
    "simulation": lambda: (
        gk.Model.from_simulation(
            lambda t, e: t + e[:, None], lambda y: y, D[["y", "u"]].to_numpy(), np.zeros(2), shocks=SHOCKS, **BOX
        ),
        twin(lambda t, d: jnp.stack([d["y"], d["u"]], axis=1) - t),
        3e-3,
    ),
}
CALLS = {
    "fit": lambda m: gk.fit(m, "el").se,
    "break_scan": lambda m: gk.break_scan(m, "twostep", at=[60, 90]).path("wald"),
    "weak_id_scan": lambda m: gk.weak_id_scan(m, at=80, points=8).path("gelr"),
    "score_tests": lambda m: gk.score_tests(m).test("lm").statistic,
    "cusum": lambda m: gk.cusum(m).fit.theta,
    "monitor": lambda m: gk.monitor(m, 100).fit.se,
    "rolling": lambda m: gk.rolling(m, 80, "twostep", step=40).se,
    "end_of_sample": lambda m: gk.end_of_sample(m, 5, "twostep").theta,
    "multiple_breaks": lambda m: gk.multiple_breaks(m, "twostep", max_breaks=1, trim=0.45).test("supf(1)").statistic,
    "confidence_set": lambda m: gk.confidence_set(m, grid={0: [-0.2, 0.2]}).statistic("clr"),
    "parameter_path": lambda m: gk.parameter_path(m).se,
    "regression_scan": lambda m: gk.regression_scan(m, bootstrap=None),
    "cointegration_breakdown": lambda m: gk.cointegration_breakdown(m, 5),
}
NEEDS_OLS = ("regression_scan", "cointegration_breakdown")


@functools.cache
def models(kind):
    return KINDS[kind]()


@pytest.mark.parametrize("kind", KINDS)
def test_a_kind_of_series_agrees_with_its_twin(kind):
    model, other, tolerance = models(kind)
    for name, call in CALLS.items():
        if name in NEEDS_OLS or (kind, name) in [("simulation", "weak_id_scan"), ("weights", "monitor")]:
            with pytest.raises(gk.InputError, match=name):
                call(model)
        else:
            assert_allclose(call(model), call(other), rtol=tolerance, atol=1e-7, err_msg=name)


@pytest.mark.parametrize("kind", KINDS)
def test_a_kind_of_series_has_its_twins_verdict(kind):
    """Only nearly: a residual times instruments has the scores of 2SLS, and other moments those of two steps."""
    one, other = (gk.score_tests(model, at=[60, 90]).verdict(reps=1999) for model in models(kind)[:2])
    assert one.split == other.split and one.pvalue == pytest.approx(other.pvalue, abs=0.04)


def test_weights_and_gaps_reach_the_tests_of_least_squares():
    kept = HOLES.dropna()
    root = kept.w.to_numpy() ** 0.5
    model = gk.Model.from_formula("y ~ x", HOLES, weights="w", missing="drop")
    other = gk.Model.ols(root * kept.y.to_numpy(), root[:, None] * cases.with_constant(kept.x))
    for name in NEEDS_OLS:
        assert CALLS[name](model).test().statistic == pytest.approx(
            CALLS[name](other).test().statistic * (1 if name == NEEDS_OLS[0] else 1 / kept.w.mean())
        )


LONG = D.assign(unit=np.arange(160) % 20, time=np.arange(160) // 20)
BY_PERIOD = ("break_scan", "verdict", "rolling", "multiple_breaks")


@pytest.mark.parametrize(
    ("build", "works"),
    [
        (lambda: gk.Model.from_statistics(lambda t: t, np.zeros(2), np.eye(2), np.zeros(2)), ["confidence_set"]),
        (lambda: gk.Model.from_formula("y ~ x", LONG, panel=("unit", "time")), ["fit", "confidence_set", *BY_PERIOD]),
        (lambda: gk.Model.from_formula("y ~ x", LONG, absorb="unit"), ["fit", "confidence_set"]),
        (
            lambda: gk.Model.dynamic_panel(
                "y ~ lag(y, 1)", LONG, panel=("unit", "time"), gmm={"y": (2, 3)}, collapse=True
            ),
            ["fit", "confidence_set"],
        ),
    ],
)
def test_the_other_kinds_are_refused_by_name(build, works):
    model = build()
    for name in CALLS.keys() - works:
        with pytest.raises(gk.InputError, match={"verdict": "break_scan", "fit": "GEL"}.get(name, name)):
            CALLS[name](model)
    estimate = gk.fit(model, "cue").theta[0]
    assert gk.confidence_set(model, grid={0: [estimate]}).statistic("k") == pytest.approx(0, abs=1e-6)
