"""Models whose function does something that their form does not show."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gelkit as gk
from gelkit._model.model import contract_of


def simulated_regression(samples, slope=2.0, rows=300, paired=None):
    rng = np.random.default_rng(0)
    x = 3 * rng.normal(size=rows)
    y, shocks = 1 + slope * x + rng.normal(size=rows), rng.normal(size=(*samples, rows))
    model = gk.Model.from_simulation(
        lambda t, e: t[0] + t[1] * x + e,
        lambda y: jnp.stack([y, y * x], 1),
        y,
        [0.0, 0.0],
        shocks=shocks,
        paired=paired,
    )
    return model, gk.Model.ols(y - shocks.reshape(-1, rows).mean(axis=0), np.c_[np.ones(rows), x])


@pytest.mark.parametrize(
    ("samples", "options"),
    [((), {}), ((8,), {}), ((20,), {"slope": 0.2, "rows": 40}), ((), {"slope": 0, "paired": True})],
)
def test_simulation_around_regressors_is_least_squares_on_the_response_less_its_draws(samples, options):
    fit, right = (gk.fit(model, "twostep") for model in simulated_regression(samples, **options))
    assert_allclose([fit.theta, fit.se], [right.theta, right.se], 1e-7)
    assert "its own simulations" in " ".join(fit.summary().split())


@pytest.mark.parametrize("lengthen", [np.tile, np.repeat])
def test_one_long_simulation_around_copies_of_the_regressors(lengthen):
    rng = np.random.default_rng(0)
    x, e, shocks = 3 * rng.normal(size=200), rng.normal(size=200), rng.normal(size=2000)
    model = gk.Model.from_simulation(
        lambda t, e: (t[0] * lengthen(x, 10) + e, lengthen(x, 10)),
        lambda d: d[0] * d[1],
        (x + e, x),
        [0.0],
        shocks=shocks,
    )
    assert gk.fit(model, "onestep").se[0] == pytest.approx((1.1 / (x @ x)) ** 0.5, rel=0.15)


@pytest.mark.parametrize("seed", range(5))
def test_independent_simulations_of_a_random_walk_are_not_taken_to_be_paired(seed):
    shocks = np.random.default_rng(seed).standard_t(2, (6, 80))
    model = gk.Model.from_simulation(
        lambda t, e: t[0] + e.cumsum(axis=1), lambda y: y, shocks[0].cumsum(), [0.0], shocks=shocks[1:]
    )
    assert_allclose(gk.fit(model, "onestep").se ** 2, 1.2 * shocks[0].cumsum().var() / 80)


def test_a_mass_at_one_groups_quantile_is_warned_of_and_rounding_is_not():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"b": rng.random(2000) < 0.3, "y": np.exp(3 + rng.normal(size=2000)).round()})
    assert gk.fit(gk.Model.from_formula("y ~ b", frame, quantile=0.5), "onestep").ok
    frame.loc[frame.b & (rng.random(2000) < 0.6), "y"] = 0
    with pytest.warns(gk.GelkitWarning, match="have the one value 0"):
        gk.Model.from_formula("y ~ b", frame, quantile=0.5)


def test_a_monitor_does_not_rewrite_its_past():
    x, e = np.random.default_rng(0).normal(size=(2, 200))
    frame = pd.DataFrame({"x": x + np.arange(200) / 50, "y": e})
    with pytest.raises(gk.InputError, match="rewrite its past"):
        gk.monitor(gk.Model.from_formula("y ~ I(x / x.std())", frame[:120]), 100).update(frame[120:])
    old = gk.monitor(gk.Model.from_formula("y ~ scale(x)", frame[:120]), 100)
    assert_allclose(old.update(frame[120:]).process[:20], old.process)


def test_a_derivative_that_jax_lacks_is_named():
    def moments(t, y):
        return jnp.stack([y - t[0], (y < 2) - jax.scipy.special.gammainc(t[0], 2.0)], 1)

    with pytest.raises(gk.InputError, match="derivatives='numeric'"):
        gk.fit(gk.Model(moments, np.random.default_rng(0).gamma(2, 1, 200), [1.5]), "el")


@pytest.mark.parametrize("rank", [lambda e: e.argsort().argsort(), lambda e: jnp.searchsorted(e.sort(), e)])
def test_ranks_hide_their_slope(rank):
    x, e = np.random.default_rng(0).normal(size=(2, 300))

    def moments(t, d):
        e = d[0] - t[0] * d[1]
        return (e + rank(e) / 100 - 1.5) * d[1]

    with pytest.raises((gk.GelkitWarning, gk.ConvergenceError), match=r"is not their slope|a kink or a jump"):
        gk.fit(gk.Model(moments, (x + e, x), [1.0]), "twostep")
    assert contract_of(gk.Model(moments, (x + e, x), [1.0])).moments.program.may_hide_slopes


def test_keys_may_come_in_any_order(x64):
    y, x, w = np.random.default_rng(0).uniform(1, 2, (3, 80))
    data = {"y": y, "inner": {"x": x, "a": w}}
    model = gk.Model(lambda t, d: d["y"] - t[0] * next(iter(d["inner"].values())), data, [0.0], weights=w)
    assert_allclose(jax.jit(lambda d: gk.fit(model.with_data(d), "onestep").theta)(data), w @ y / (w @ x))


def test_a_rate_in_one_of_equinoxs_layers_is_no_parameter():
    layer = dataclasses.make_dataclass("Dropout", ["p"], frozen=True)
    layer.__module__ = "equinox.nn._dropout"
    jax.tree_util.register_dataclass(layer, ["p"], [])
    start = {"mean": np.zeros(1), "scale": 1.0, "dropout": layer(0.5)}
    model = gk.Model(lambda t, y: jnp.stack([y - t["mean"], y**2 - t["scale"]], 1), np.sin(np.arange(30.0)), start)
    assert model.names == ("mean[0]", "scale")


def test_points_that_cannot_be_tested_are_explained_and_drawn_apart():
    model = gk.Model(lambda t, y: y - jnp.log(t[0]), np.random.default_rng(0).normal(size=50), [1.0])
    with pytest.warns(gk.GelkitWarning, match="not finite"):
        found = gk.confidence_set(model, "cue", grid={0: np.linspace(-1, 2, 13)})
    lines = {line.get_label(): line for line in found.plot().axes[0].lines}
    assert np.isnan(lines["S"].get_ydata()[:5]).all() and lines["not tested"].get_xdata().max() == 0
