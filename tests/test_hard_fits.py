"""Fits that once gave a wrong number, or none: bad scales, hidden slopes, noiseless moments, corners and the hull."""

from fractions import Fraction

import cases
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import reference
from numpy.testing import assert_allclose

import gelkit as gk

ROWS = 200


def in_dollars(scale):
    """Linear IV in which one regressor and its instrument are in small units."""
    rng = np.random.default_rng(0)
    z, v, income = rng.normal(size=(ROWS, 2)), rng.normal(size=ROWS), rng.normal(1, 0.2, ROWS)
    price = 20 + z.sum(axis=1) + v
    y = 100 - 2 * price + 25 * income + v + rng.normal(size=ROWS)
    return {"y": y, "x": cases.with_constant(price, scale * income), "z": cases.with_constant(scale * income, z)}


def exact_lever(data, rows=slice(None)):
    """(G'G)^-1 G' for the identity weight, in rational arithmetic."""
    g = np.vectorize(Fraction)(data["z"][rows].T @ data["x"][rows])
    work = np.hstack([g.T @ g, g.T])
    for i in range(3):
        work[i] /= work[i, i]
        work -= np.outer(work[:, i] * (np.arange(3) != i), work[i])
    return work[:, 3:].astype(float)


@pytest.mark.parametrize("scale", [1e4, 1e7])
@pytest.mark.parametrize("form", ["affine", "nonlinear", "bounded"])
def test_one_step_gmm_keeps_its_digits_when_one_moment_is_huge(scale, form):
    data = in_dollars(scale)
    moments = (lambda t, d: cases.linear_moments(jnp.sinh(t), d)) if form == "nonlinear" else cases.linear_moments
    bounds = ([-1e3, -9, -9], [1e3, 9, 9]) if form == "bounded" else None
    model = gk.Model(moments, data, [4.0, 0, 0], bounds=bounds)
    fit, lever = gk.fit(model, "onestep"), exact_lever(data)
    theta = lever @ data["z"].T @ data["y"]
    slope, undo = (np.cosh(fit.theta), np.sinh) if form == "nonlinear" else (np.ones(3), np.asarray)
    effects = cases.linear_moments(theta, data) @ lever.T
    assert_allclose([undo(fit.theta), slope * fit.se], [theta, np.linalg.norm(effects, axis=0)], rtol=1e-6)
    assert_allclose(slope[:, None] * fit.sensitivity(), ROWS * lever, rtol=1e-5, atol=1e-12)

    g = cases.linear_moments(theta, data)
    weight, jacobian = np.linalg.inv(g.T @ g), data["z"].T @ data["x"]
    total = data["z"].T @ data["y"]
    left = total - jacobian @ np.linalg.solve(jacobian.T @ weight @ jacobian, jacobian.T @ weight @ total)
    assert gk.fit(model, "twostep").criterion == pytest.approx(left @ weight @ left, rel=1e-6)
    before = undo(gk.break_scan(model, "onestep", trim=0.4).before[20])
    assert_allclose(before, exact_lever(data, slice(100)) @ data["z"][:100].T @ data["y"][:100], rtol=1e-6)


def test_influence_keeps_its_digits_too():
    data, step = in_dollars(1e7), 1e-4

    def theta(weight):
        weighted = data | {"z": data["z"] * np.where(np.arange(ROWS) == 5, weight, 1)[:, None]}
        return exact_lever(weighted) @ weighted["z"].T @ data["y"]

    fit = gk.fit(gk.Model(cases.linear_moments, data, np.zeros(3)), "onestep")
    assert_allclose(fit.influence()[5], (theta(1 + step) - theta(1 - step)) / (2 * step), rtol=1e-4)


def by_bisection(a):
    def halve(_, ends):
        middle = (ends[0] + ends[1]) / 2
        return jnp.where(middle**3 > a, ends[0], middle), jnp.where(middle**3 > a, middle, ends[1])

    return jax.lax.fori_loop(0, 60, halve, (0 * a, 1 + a))[0]


NOISE = np.random.default_rng(0).normal(size=2000)


@pytest.mark.parametrize(
    "moments",
    [
        lambda t, y: y + 1.2 - by_bisection(t["b"]),
        lambda t, y: (y + 2 - t["b"]) * (jnp.abs(y + 2 - t["b"]) < 1.5),
        lambda t, y: y + 4 - 1.5 * t["b"] - 0.5 * jax.lax.stop_gradient(t["b"]),
    ],
)
def test_a_derivative_that_is_not_the_slope_is_announced(moments):
    with pytest.warns(gk.GelkitWarning, match="derivative of the moments in b is not their slope"):
        fit = gk.fit(gk.Model(moments, NOISE, {"b": 2.0}), "twostep")
    assert "custom_root" in fit.summary()


@pytest.mark.parametrize(
    "moments",
    [
        lambda t, y: jnp.clip(y - t, -1, 1),
        lambda t, y: jnp.where(y > t, 0.8, 0.2) * (y - t),
        lambda t, y: jax.nn.relu(y - t) - 0.2,
        lambda t, y: jnp.where(t > -5, 40 * y + 3 - jnp.exp(3 * t), 0.0),  # far from linear within a standard error
    ],
)
def test_kinks_and_curvature_are_not(moments):
    assert "slope" not in gk.fit(gk.Model(moments, NOISE, 0.5), "twostep").summary()


def with_dummy():
    data = cases.exponential_data()
    dummy = 1.0 * (np.arange(ROWS) == 70)
    return data["y"], cases.with_constant(data["x"], dummy), np.column_stack([data["z"], dummy])


@pytest.mark.parametrize("method", ["onestep", "twostep", "iterated", "cue", "et", "el"])
def test_a_dummy_for_one_period_gives_least_squares_with_its_sandwich(method):
    y, x, _ = with_dummy()
    step_dummies = cases.with_constant(x[:, 1], np.arange(ROWS) >= 70, np.arange(ROWS) >= 71)
    for regressors in (x, step_dummies):
        fit, lever = gk.fit(gk.Model.ols(y, regressors), method), np.linalg.pinv(regressors)
        assert_allclose([fit.theta, fit.se], [lever @ y, np.sqrt(lever**2 @ (y - regressors @ lever @ y) ** 2)], 1e-6)
    assert_allclose(gk.fit(gk.Model.ols(y, x), method).probabilities, 1 / ROWS, rtol=1e-4)


@pytest.mark.parametrize("method", ["onestep", "twostep"])
def test_in_iv_and_in_a_likelihood_such_a_dummy_leaves_its_row_out(method):
    (y, x, z), others = with_dummy(), np.arange(ROWS) != 70
    counts = np.ceil(np.abs(y))

    def poisson(y, x):
        return gk.Model.from_loglike(lambda b, d: d[0] * (d[1] @ b) - jnp.exp(d[1] @ b), (y, x), np.zeros(x.shape[1]))

    for model, without in [
        (gk.Model.iv(y, x, z), gk.Model.iv(y[others], x[others, :2], z[others, :4])),
        (poisson(counts, x), poisson(counts[others], x[others, :2])),
    ]:
        fit, wanted = gk.fit(model, method), gk.fit(without, method)
        assert_allclose([fit.theta[:2], fit.se[:2]], [wanted.theta, wanted.se], rtol=1e-6)
        assert fit.criterion == pytest.approx(wanted.criterion, abs=1e-6)


@pytest.mark.parametrize("omega", [0.01, 1.0])
def test_a_start_of_the_wrong_size_does_not_end_in_a_corner(omega):
    returns, bounds = cases.garch_returns(600, 3) / 100, (0.0, {"alpha": 1, "beta": 1})

    def fit(omega):
        start = {"omega": omega, "alpha": 0.1, "beta": 0.8}
        return gk.fit(gk.Model.from_loglike(cases.garch_loglike, returns, start, bounds=bounds), "twostep")

    assert fit(omega).theta == pytest.approx(fit(1e-5).theta, rel=1e-5)


def test_a_value_outside_the_hull_is_rejected_with_the_ratio_s_supremum():
    frame = pd.DataFrame({"y": NOISE[:90], "k": np.arange(90) % 3})
    model = gk.Model.from_formula("y ~ C(k)", frame)
    for method in ("el", "etel"):
        test = gk.fit(model, method).test({"Intercept": -5}, kind="lr")
        assert test.statistic == np.inf and test.pvalue < 1e-100
    assert 60 - 1e-3 < gk.fit(model, "et").test({"Intercept": -5}, kind="lr").statistic <= 180
    near_edge = frame.y[::3].min() + 0.2
    wanted = 2 * reference.multiplier(frame.y[::3].to_numpy()[:, None] - near_edge, "el")[1]
    assert gk.fit(model, "el").test({"Intercept": near_edge}, kind="lr").statistic == pytest.approx(wanted, rel=1e-5)


def test_a_regressor_that_is_pegged_up_to_the_break_leaves_a_short_interval_that_covers():
    for seed in range(10):
        x, noise = np.random.default_rng(seed).normal(size=(2, 120))
        late = np.arange(120) >= 40
        model = gk.Model.ols(4 * late + noise, cases.with_constant(np.where(late, x, 0.25)))
        with pytest.warns(gk.GelkitWarning, match="failed"):
            first, last = gk.multiple_breaks(model, max_breaks=2).intervals(1)[0]
        assert first <= 40 <= last <= first + 8


@pytest.mark.parametrize(
    "cov", [gk.HAC(lags=3, prewhiten=True), gk.HAC(prewhiten=True), gk.HAC(bandwidth="andrews"), gk.HAC()]
)
def test_the_size_of_an_outlier_with_its_own_dummy_changes_nothing_else(cov):
    """Its moment is zero or rounding, by chance."""
    rng, once = np.random.default_rng(0), np.arange(40) == 17
    z, (v, e) = rng.normal(size=(40, 2)), rng.normal(size=(2, 40))
    x = z.sum(axis=1) + v
    found = []
    for size in (0, 0.3, 1, 2, 5, -7, 10, 100):
        model = gk.Model.iv(x + v + e + size * once, cases.with_constant(x, once), cases.with_constant(z, once))
        fit = gk.fit(model, "twostep", cov=cov)
        found.append([*fit.theta[:2], *fit.se, fit.criterion])
    np.testing.assert_allclose(found, [found[0]] * len(found), rtol=1e-6)


@pytest.mark.parametrize("level", [1e5, 1e6])
@pytest.mark.parametrize("seed", range(4))
def test_two_steps_keep_a_dummy_for_one_row_at_any_level(seed, level):
    rng = np.random.default_rng(seed)
    z, (v, e) = (
        np.column_stack([np.arange(200) == 77, np.ones(200), rng.normal(size=(200, 3))]),
        rng.normal(size=(2, 200)),
    )
    x = np.column_stack([z[:, :2], z[:, 2:].sum(axis=1) + v])
    plain, lifted = (gk.fit(gk.Model.iv(x.sum(axis=1) + v + e + one, x, z), "twostep") for one in (0, level))
    np.testing.assert_allclose([lifted.theta - [0, level, 0], lifted.se], [plain.theta, plain.se], rtol=1e-4)


@pytest.mark.parametrize("first", [82, 83, 349])
def test_iterated_gmm_settles_where_steps_without_second_derivatives_overshoot(first):
    def moments(theta, x):
        e = x - theta[0]
        return jnp.stack([e, e**2 - theta[1], e**3, e**4 - 3 * theta[1] ** 2], 1)

    x = np.random.default_rng(0).normal(size=1500)[first : first + 60]
    model = gk.Model(moments, x, [0.0, 1.0])
    fit = gk.fit(model, "iterated")
    with jax.enable_x64(True):
        g = np.asarray(moments(fit.theta, x))
    assert_allclose(gk.fit(model, "onestep", weight=np.linalg.inv(g.T @ g)).theta, fit.theta, atol=1e-5)
