import cases
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from numpy.testing import assert_allclose

import gelkit as gk


def by_definition(total, m, begin, estimate, statistic):
    """The statistics of the other windows, then of the one under test."""
    others = [j for j in range(total - m + 1) if j + m <= begin or j >= begin + m]
    thetas = [estimate(np.delete(np.arange(total), np.r_[begin : begin + m, j : j + (m + 1) // 2])) for j in others]
    pairs = zip([*others, begin], [*thetas, estimate(np.arange(total))], strict=True)
    return np.array([statistic(slice(j, j + m), theta) for j, theta in pairs])


def s_and_p(residual, z, m, theta):
    windows = np.lib.stride_tricks.sliding_window_view(residual(theta), m)
    white = np.linalg.inv(np.linalg.cholesky(windows.T @ windows / len(windows)))

    def statistic(rows, theta):
        u, w = white @ residual(theta)[rows], white @ z[rows]
        return [u @ u if m <= z.shape[1] else u @ w @ np.linalg.lstsq(w, u)[0], u @ u]

    return statistic


def values(tests):
    return np.column_stack([np.append(tests.path(name), tests.test(name).statistic) for name in tests.names])


@pytest.mark.parametrize(
    ("m", "begin", "dummy"), [(8, 193, False), (1, 200, False), (7, 80, True), (5, 0, True), (6, 3, False)]
)
def test_least_squares(m, begin, dummy):
    y, x = cases.okun_data()
    x = np.column_stack([x[:, :2], np.arange(201) >= 100]) if dummy else x

    def estimate(rows):
        return np.linalg.lstsq(x[rows], y[rows])[0]

    want = by_definition(201, m, begin, estimate, s_and_p(lambda t: y - x @ t, x, m, estimate(slice(None))))
    tests = gk.end_of_sample(gk.Model.ols(y, x), m, begin=begin)
    assert_allclose(values(tests), want, rtol=1e-7)
    assert tests.test("s").pvalue == (want[:-1, 0] >= want[-1, 0]).mean()
    assert_allclose(tests.test("p").critical_values[0.05], np.quantile(want[:-1, 1], 0.95, method="inverted_cdf"))


def test_two_stage_least_squares_keeps_the_full_sample_weight():
    y, x, z = cases.phillips_data().values()

    def estimate(rows):
        left = x[rows].T @ z[rows] @ np.linalg.inv(z.T @ z)
        return np.linalg.solve(left @ z[rows].T @ x[rows], left @ z[rows].T @ y[rows])

    want = by_definition(199, 6, 193, estimate, s_and_p(lambda t: y - x @ t, z, 6, estimate(slice(None))))
    tests = gk.end_of_sample(cases.phillips(), 6)
    assert_allclose(values(tests), want, rtol=1e-7)
    assert tests.test().pvalue == 0 and "below 0.0053" in tests.summary()


DATA = cases.exponential_data(rows=60, seed=1)


def rows_of(theta, rows=slice(None)):
    return cases.exponential_moments(theta, DATA)[rows]


def test_a_nonlinear_residual_by_two_step_gmm():
    def residual(theta, d=DATA):
        return d["y"] - np.e ** (theta[0] + theta[1] * d["x"])

    theta, _, weight = reference.gmm(rows_of, np.zeros(2), weight=np.linalg.inv(DATA["z"].T @ DATA["z"]))

    def estimate(rows):
        return reference.gmm_step(lambda t: rows_of(t, rows), weight, theta)[0]

    tests = gk.end_of_sample(gk.Model.from_residual(residual, DATA["z"], DATA, [0, 0]), 6, begin=20)
    assert_allclose(
        values(tests), by_definition(60, 6, 20, estimate, s_and_p(residual, DATA["z"], 6, theta)), rtol=1e-5
    )


@pytest.mark.parametrize(("method", "window_cov"), [("et", "full"), ("et", "window"), ("cue", "identity")])
def test_general_moments(method, window_cov):
    def criterion(theta, rows):
        g, total = rows_of(theta), rows_of(theta, rows).sum(0)
        return total @ np.linalg.solve(g.T @ g, total) if method == "cue" else reference.multiplier(g[rows], "et")[1]

    def statistic(rows, theta):
        g, inside = rows_of(theta), rows_of(theta, rows)
        weight = {"full": g.T @ g / 60, "window": inside.T @ inside, "identity": np.eye(4)}[window_cov]
        return [inside.sum(0) @ np.linalg.solve(weight, inside.sum(0))]

    tests = gk.end_of_sample(gk.Model(cases.exponential_moments, DATA, [0, 0]), 8, method, window_cov=window_cov)
    want = by_definition(
        60, 8, 52, lambda rows: reference.minimum(lambda t: criterion(t, rows), tests.theta), statistic
    )
    assert tests.names == ("s",)
    assert_allclose(values(tests), want, rtol=1e-5)


def test_a_likelihood_is_maximised_on_the_rows_kept():
    y = np.random.default_rng(0).exponential(size=80)

    def statistic(rows, rate):
        return [np.sum(1 / rate - y[rows]) ** 2 / np.mean((1 / rate - y) ** 2)]

    tests = gk.end_of_sample(gk.Model.from_loglike(lambda t, y: jnp.log(t) - t * y, y, 2.0), 3)
    assert_allclose(values(tests), by_definition(80, 3, 77, lambda rows: 1 / y[rows].mean(), statistic), rtol=1e-6)


def p_and_r(y, x):
    def statistic(rows, theta):
        u = (y - x @ theta)[rows]
        return [u @ u, np.sum(np.cumsum(u[::-1]) ** 2)]

    return statistic


@pytest.mark.parametrize("estimator", ["ols", lambda y, x: np.linalg.lstsq(x, y)[0]])
@pytest.mark.parametrize("begin", [195, 0, 90])
def test_cointegration_by_least_squares(estimator, begin):
    y, x = cases.consumption().data.values()
    want = by_definition(203, 8, begin, lambda rows: np.linalg.lstsq(x[rows], y[rows])[0], p_and_r(y, x))
    tests = gk.cointegration_breakdown(
        cases.consumption(), 8, begin_date=cases.macro().index[begin], estimator=estimator
    )
    assert_allclose(values(tests), want, rtol=1e-7)


def test_dols_builds_its_differences_before_leaving_rows_out():
    y, x = cases.consumption().data.values()
    step = np.append(np.nan, np.diff(x[:, 0]))
    wide = np.column_stack([x, *(np.roll(step, j) for j in (-1, 0, 1, 2))])

    def estimate(rows):
        rows = rows[(rows >= 3) & (rows < 202)]
        return np.linalg.lstsq(wide[rows], y[rows])[0][:2]

    tests = gk.cointegration_breakdown(cases.consumption(), 8, estimator=gk.DOLS(leads=1, lags=2))
    assert_allclose(values(tests), by_definition(203, 8, 195, estimate, p_and_r(y, x)), rtol=1e-7)


def test_fully_modified_ols_matches_arch():
    frame = np.log(cases.macro()[["realcons", "realdpi", "m1"]])
    model = gk.Model.ols(frame["realcons"], frame[["realdpi", "m1"]].assign(constant=1.0, trend=np.arange(1.0, 204)))
    tests = gk.cointegration_breakdown(model, 8, estimator=gk.FMOLS(gk.HAC(lags=4)))
    # arch 9.0, FullyModifiedOLS(y, x, trend="ct").fit(bandwidth=4)
    assert_allclose(tests.theta, [0.758856138975, -0.035772961191, 1.877272320489, 0.002757284502], rtol=1e-8)
    assert_allclose(tests.test("p").statistic, np.sum((model.data["y"] - model.data["x"] @ tests.theta)[-8:] ** 2))


def test_the_warnings_on_long_windows():
    with pytest.warns(gk.GelkitWarning, match="0.11. Above 0.1, P rejects too often; prefer R"):
        gk.cointegration_breakdown(cases.consumption(), 20)
    with pytest.warns(gk.GelkitWarning, match="above 0.25, R too seldom"):
        assert "too seldom" in " ".join(gk.cointegration_breakdown(cases.consumption(), 45).summary().split())


def test_the_plot_shows_the_statistic_among_the_other_windows():
    tests = gk.end_of_sample(cases.okun(), 8)
    others, tested, _ = tests.plot("s").axes[0].lines
    assert_allclose(others.get_ydata()[:186], tests.path("s"))
    assert np.nanmax(tested.get_ydata()) == tests.test("s").statistic


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: gk.end_of_sample(cases.okun(), 0), "at least 1"),
        (lambda: gk.end_of_sample(cases.okun(), 150), "largest value that works is 100"),
        (lambda: gk.end_of_sample(cases.okun(), 8, begin=199), "largest begin that works is 193"),
        (lambda: gk.end_of_sample(cases.okun(), 8, begin=3, begin_date=3), "only one"),
        (lambda: gk.end_of_sample(cases.okun(), 8, smooth=1), "applies to GEL"),
        (lambda: gk.end_of_sample(cases.okun(), 8, cov=gk.HAC()), "method='twostep'"),
        (lambda: gk.end_of_sample(cases.okun(), 8, window_cov="window"), "no residual"),
        (lambda: gk.end_of_sample(cases.exponential(), 4, window_cov="window"), "smallest m that works is 5"),
        (lambda: gk.cointegration_breakdown(cases.exponential(), 4), "Model.ols"),
        (lambda: gk.cointegration_breakdown(cases.consumption(), 4, estimator="dols"), r"DOLS\(leads, lags\)"),
        (lambda: gk.cointegration_breakdown(cases.consumption(), 4, estimator=lambda y, x: y), r"wanted \(2,\)"),
        (lambda: gk.DOLS(-1, 2), "at least 0"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(gk.InputError, match=message):
        call()
