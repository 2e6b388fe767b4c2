"""GEL criteria are bounded and have spurious minima. These are the traps met on the shipped data."""

import cases
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from numpy.testing import assert_allclose

import gelkit as gk


def et_criterion(theta, rows):
    g = reference.smoothed(cases.euler_moments(theta, cases.euler_data()), 1)[:rows]
    return 2 / 3 * reference.multiplier(g, "et")[1]


@pytest.fixture(scope="module")
def scan():
    return gk.break_scan(cases.euler(), "et", smooth=1)


def test_a_distant_minimum_with_a_lower_criterion_is_not_taken(scan):
    theta = scan.before[82 - 30]
    assert_allclose([theta[1], et_criterion(theta, 82)], [0.78, 4.08], atol=0.006)
    level = np.exp(reference.minimum(lambda t: et_criterion([np.exp(t[0]), -517], 82), [-5.5]))[0]
    assert et_criterion([level, -517], 82) < 2


@pytest.mark.parametrize("alone", [False, True])
def test_the_minimum_behind_a_ridge_is_found(scan, alone):
    theta = (gk.break_scan(cases.euler(), "et", smooth=1, at=30) if alone else scan).before[0]
    assert_allclose([theta[1], et_criterion(theta, 30)], [-0.668, 0.049], atol=0.0006)


def test_the_plateau_outside_the_hull_is_not_called_converged():
    scan = gk.break_scan(cases.euler(start=(0.999, -0.6)), "et", smooth=1, at=30)
    assert_allclose(scan.before[0], [0.990793684, -0.667640101], rtol=1e-6)


@pytest.mark.parametrize("method", ["el", "et"])
def test_an_estimate_that_runs_away_is_never_returned(method):
    data = cases.phillips_data()
    for rows in range(12, 32):
        try:
            theta = gk.break_scan(cases.phillips(), method, at=rows).before[0]
        except gk.ConvergenceError:
            continue
        assert np.abs(theta).max() < 1e4
        around = [theta, *(theta + sign * 1e-3 * np.abs(theta) * e for e in np.eye(3) for sign in (-1, 1))]
        values = [reference.multiplier(cases.linear_moments(t, cases.head(data, rows)), method)[1] for t in around]
        assert np.argmin(values) == 0


def test_a_criterion_that_falls_for_ever_is_called_diverged():
    rng = np.random.default_rng(7)  # irrelevant instruments
    z, x = rng.normal(size=(199, 5)), rng.normal(size=(199, 3))
    with pytest.raises(gk.ConvergenceError, match=r"diverged.*weak identification"):
        gk.fit(gk.Model.iv(x.sum(axis=1) + rng.normal(size=199), x, z), "el")


def test_outside_the_hull_the_likelihood_ratio_takes_its_supremum():
    y = np.random.default_rng(0).normal(size=100) + 50 * (np.arange(100) >= 50)
    model = gk.Model.ols(y, np.ones(100))
    el, et = (gk.break_scan(model, method, at=[40, 50]) for method in ("el", "et"))
    assert el.ok.all() and np.isposinf(el.path("lr")).all()
    assert 0 < el.test("lr").pvalue < 1e-100 and el.test("lr", "exp").statistic == np.inf
    assert_allclose(et.path("lr")[1], 2 * 100)


def test_a_side_that_no_weights_can_fit_is_left_out_and_the_summary_says_what_that_costs():
    y, w = np.random.default_rng(0).normal(size=(2, 100))
    w[69], w[70:] = -1, np.abs(w[70:])  # no mean of the last 30 rows is zero
    model = gk.Model(lambda t, d: jnp.stack([d["y"] - t[0], d["w"]], axis=1), {"y": y, "w": w}, np.zeros(1))
    with pytest.warns(gk.GelkitWarning, match="outside the hull"):
        scan = gk.break_scan(model, "et")
    assert (scan.status[scan.splits >= 70] == gk.Status.OUTSIDE_HULL).all() and scan.ok[scan.splits <= 60].all()
    assert "lose power" in " ".join(str(scan.summary()).split())
    assert gk.break_scan(model, "twostep").ok.all()


@pytest.mark.parametrize("start", [(0, 0), (0.5, 10), (2, -50), (1, -517), (1, 300), (-1, 1), (1e6, 1), (1, 5000)])
def test_a_poor_start_gives_the_estimate_or_an_error(start):
    try:
        theta = gk.fit(cases.euler(start), "et", smooth=1).theta
    except gk.ConvergenceError:
        assert start == (1, 5000)
    else:
        assert_allclose(theta, [1.00390319, 1.2126956], rtol=1e-7)


def test_a_peak_at_another_minimum_than_that_of_its_own_fit_is_named():
    rng = np.random.default_rng(7)
    z = rng.normal(size=(800, 2))
    growth = 0.01 + 0.003 * z[:, 0] + 0.02 * rng.normal(size=800)
    data = np.column_stack([growth, np.exp(2 * growth + 0.04 * rng.standard_t(4, size=800)) / 0.97, np.ones(800), z])
    model = gk.Model(lambda t, d: (t[0] * jnp.exp(-t[1] * d[:, 0]) * d[:, 1] - 1)[:, None] * d[:, 2:], data, [0.97, 1])
    with pytest.warns(gk.GelkitWarning, match="At Wald's peak"):
        found = gk.break_scan(model, "et")
    peak = found.test("wald").split
    alone = gk.fit(model.with_data(data[:peak]), "et")
    assert abs(found.before[peak - found.splits[0], 1] - alone.theta[1]) > 2 * alone.se[1]
    assert "At Wald's peak" in found.summary()
