"""Simulated moments, minimum distance, systems, quantiles, NumPy code, pytrees and several starts."""

import collections

import cases
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import gelkit as gk

RNG = np.random.default_rng(0)
Y = 1 + 2 * RNG.normal(size=200)
Z = RNG.normal(size=(200, 5))
MARKET = pd.DataFrame({"a": Z[:, 0], "b": Z[:, 1], "c": Z[:, 2], "price": Z[:, :4].sum(axis=1), "w": 1 + Z[:, 0] ** 2})
MARKET = MARKET.assign(q=Z[:, 0] - MARKET.price + Z[:, 3] + Z[:, 4], r=Z[:, 1] + Z[:, 3] - Z[:, 4] / 2)


def powers(y):
    return jnp.stack([y, y**2, y**3], axis=1)


def simulated(shocks, y=Y):
    return gk.Model.from_simulation(
        lambda t, e: t[0] + t[1] * e,
        powers,
        y,
        [0.5, 1.5],
        shocks=shocks,
        bounds=([-9, 0], [9, 9]),
        names=["mean", "sd"],
        index=np.arange(1800, 2000),
        leads=0,
        missing="drop",
    )


@pytest.mark.parametrize("shape", [(200,), (10, 200), (500,)])
def test_simulation_noise_scales_errors_and_tests_of_the_moments_but_not_of_a_change(shape):
    shocks = np.random.default_rng(1).normal(size=shape)
    model, noise = simulated(shocks), 1 + 200 / shocks.size
    plain = gk.Model(lambda t, y: powers(y) - powers(t[0] + t[1] * shocks.ravel()).mean(axis=0), Y, [0.5, 1.5])
    one, other = (gk.break_scan(each, "twostep", at=[80, 120]) for each in (model, plain))
    assert_allclose([one.fit.theta, one.fit.se], [other.fit.theta, other.fit.se * noise**0.5], rtol=1e-6)
    assert one.fit.criterion == pytest.approx(other.fit.criterion / noise)
    assert_allclose(one.path("wald"), other.path("wald"), rtol=1e-6)
    assert_allclose(one.path("o"), other.path("o") - other.fit.criterion + one.fit.criterion, rtol=1e-6)
    assert_allclose(one.se_before[0], other.se_before[0] * (1 + 80 / shocks.size) ** 0.5, rtol=1e-6)


def test_a_simulated_mean_has_the_error_of_a_difference_in_means():
    key = jax.random.key(0)
    model = gk.Model.from_simulation(
        lambda t, k: t[0] + 2 * jax.random.normal(k, (100,)), lambda y: y, Y, [0.0], shocks=key
    )
    assert gk.fit(model).se[0] == pytest.approx(Y.std() * (1 / 200 + 1 / 100) ** 0.5)
    with pytest.raises(gk.InputError, match="not their mean"):
        gk.Model.from_simulation(lambda t, e: t[0] + e, lambda y: y.mean(), Y, [0.0], shocks=Y)


def test_minimum_distance_is_generalised_least_squares():
    x, cov = cases.with_constant(np.arange(4.0)), 0.5 ** abs(np.arange(4) - np.arange(4)[:, None]) * 1e-4
    s, weight = pd.Series([1.0, 1.52, 1.99, 2.5], list("abcd")), np.linalg.inv(cov)
    model = gk.Model.from_statistics(lambda t: x @ t, s, cov, np.zeros(2), bounds=(-9, 9), names=["level", "slope"])
    lever = np.linalg.solve(x.T @ weight @ x, x.T @ weight)
    gap = s - x @ lever @ s
    for method in ("twostep", "cue"):
        fit = gk.fit(model, method)
        assert_allclose([*fit.theta, fit.criterion], [*lever @ s, gap @ weight @ gap], rtol=1e-7)
        assert_allclose(fit.cov, lever @ cov @ lever.T, rtol=1e-7)
        assert_allclose(fit.sensitivity(), lever, rtol=1e-7)
        assert_allclose(fit.moments[0], gap, atol=1e-9)
    diagonal, plain = gk.fit(model, "onestep"), np.linalg.pinv(x)
    assert_allclose(diagonal.cov, plain @ cov @ plain.T, rtol=1e-7)
    assert diagonal.criterion == pytest.approx(((s - x @ plain @ s) ** 2).sum()) and "4 statistics" in fit.summary()


def stacked(xs, ys, zs):
    """Three-stage least squares, from the textbook."""
    fitted = [z @ np.linalg.lstsq(z, x)[0] for x, z in zip(xs, zs, strict=True)]
    errors = [y - x @ np.linalg.lstsq(f, y)[0] for x, y, f in zip(xs, ys, fitted, strict=True)]
    inverse = np.linalg.inv(np.inner(errors, errors) / len(ys[0]))
    matrix = np.block([[inverse[i, j] * a.T @ b for j, b in enumerate(fitted)] for i, a in enumerate(fitted)])
    return np.linalg.solve(matrix, np.concatenate([a.T @ (inverse[i] @ ys) for i, a in enumerate(fitted)]))


def test_a_system_gives_three_stage_least_squares_and_sur():
    columns = {
        name: cases.with_constant(*(MARKET[one] for one in name.split())) for name in ("a price", "b", "a", "a b c")
    }
    ys, z = MARKET[["q", "r"]].to_numpy().T, columns["a b c"]
    formulas = {"demand": "q ~ a + [price ~ b + c]", "supply": "r ~ [b ~ I(b + 0) + a + c]"}
    fit = gk.fit(gk.Model.from_system(formulas, MARKET), "twostep", cov="homoskedastic")
    assert_allclose(fit.theta, stacked([columns["a price"], columns["b"]], ys, [z, z]), rtol=1e-8)
    assert fit.names[2] == "demand:price"
    sur = gk.Model.from_system({"one": "q ~ a", "two": "r ~ b"}, MARKET, bounds=(-9, 9), index=np.arange(200) + 1800)
    expected = stacked([columns["a"], columns["b"]], ys, [z, z])
    assert_allclose(gk.fit(sur, "twostep", cov="homoskedastic").theta, expected, rtol=1e-8)

    def residuals(t, d):
        return jnp.stack([d["q"] - t[0] - t[1] * d["a"], d["r"] - t[2] - t[3] * d["b"]], axis=1)

    by_matrix = gk.Model.from_residual(residuals, z[:, :3], MARKET, np.zeros(4))
    assert_allclose(gk.fit(by_matrix, "twostep", cov="homoskedastic").theta, expected, rtol=1e-8)
    by_name, by_place = (gk.break_scan(sur, "twostep", at=100, changing=one) for one in ("two", [2, 3]))
    assert by_name.test().df == 2 and by_name.test().statistic == by_place.test().statistic


def test_a_system_uses_the_rows_that_all_its_equations_have():
    frame = MARKET.assign(q=MARKET.q.mask(MARKET.index == 50))
    formulas = {"one": "q ~ a", "two": "r ~ lag(b, 2)"}
    fit = gk.fit(gk.Model.from_system(formulas, frame, missing="drop", weights="w"), "onestep")
    alone = gk.fit(gk.Model.from_formula("q ~ a", frame[2:], missing="drop", weights="w"), "onestep")
    assert fit.nobs == 197
    assert_allclose([fit.theta[:2], fit.se[:2]], [alone.theta, alone.se], rtol=1e-8)


def test_one_step_j_has_the_law_of_a_weighted_sum(x64):
    y, x, z = cases.phillips_data().values()
    fit = gk.fit(cases.phillips(), "onestep")
    root = np.linalg.inv(np.linalg.cholesky(z.T @ z))
    jacobian, g = root @ z.T @ x, root @ z.T * (y - x @ fit.theta)
    left = np.eye(5) - jacobian @ np.linalg.pinv(jacobian)
    weights = np.linalg.eigvalsh(left @ g @ g.T @ left)[-2:]
    draws = np.random.default_rng(0).chisquare(1, (400_000, 2)) @ weights
    assert fit.pvalue == pytest.approx((draws > fit.criterion).mean(), abs=0.003)
    assert jax.jit(lambda one: one.pvalue)(fit) == pytest.approx(fit.pvalue)
    sargan = gk.fit(cases.phillips(), "onestep", cov="homoskedastic")
    assert sargan.pvalue == pytest.approx(gk.fit(cases.phillips(), "twostep", cov="homoskedastic").pvalue, rel=1e-5)


@pytest.mark.parametrize("tau", [0.1, 0.5, 0.75])
def test_a_quantile_is_near_the_linear_programme_and_has_the_known_error(tau):
    rng = np.random.default_rng(2)
    frame = pd.DataFrame({"x": rng.normal(size=3000)}).assign(y=lambda d: 1e4 * (d.x + rng.normal(size=3000)))
    x = cases.with_constant(frame.x)
    exact = -optimize.linprog(-frame.y, A_eq=x.T, b_eq=(1 - tau) * x.sum(axis=0), bounds=(0, 1)).eqlin.marginals
    fit = gk.fit(gk.Model.from_formula("y ~ x", frame, quantile=tau), "twostep")
    assert (abs(fit.theta - exact) < 0.6 * fit.se).all()
    assert_allclose(fit.se, 1e4 * (tau * (1 - tau) / 3000) ** 0.5 / stats.norm.pdf(stats.norm.ppf(tau)), rtol=0.2)
    narrow = gk.fit(gk.Model.from_formula("y ~ x", frame, quantile=tau, bandwidth=300), "twostep")
    assert (abs(narrow.theta - exact) < 0.3 * fit.se).all() and "bandwidth of 300" in " ".join(narrow.summary().split())


def test_instrumented_quantiles_are_consistent_and_a_scan_finds_a_break_in_a_tail():
    z, v, e = np.random.default_rng(3).normal(size=(3, 2000))
    frame = pd.DataFrame({"z": z, "x": z + v, "y": z + v + 0.8 * v + 0.6 * e})
    fit = gk.fit(gk.Model.from_formula("y ~ [x ~ z]", frame, quantile=0.25))
    assert (abs(fit.theta - [stats.norm.ppf(0.25), 1]) < 2.5 * fit.se).all()
    frame["y"] = z + np.where((e > 0.5) & (frame.index >= 1200), 2 * e - 0.5, e)
    tail, middle = (
        gk.break_scan(gk.Model.from_formula("y ~ z", frame, quantile=tau), "twostep", at=range(300, 1701, 50))
        for tau in (0.9, 0.3)
    )
    assert tail.verdict().pvalue < 0.01 < 0.1 < middle.verdict().pvalue and abs(tail.test("lm").split - 1200) <= 100


def test_numpy_code_gives_the_numbers_of_autodiff():
    data = cases.exponential_data()

    def error(theta, d):
        return np.array(d["y"]) - special.exp1(1e9) - np.exp(theta[0] + theta[1] * d["x"] / 1e4)

    scaled = data | {"x": 1e4 * data["x"]}
    by_moments = gk.Model(lambda t, d: error(t, d)[:, None] * d["z"], scaled, np.zeros(2), derivatives="numeric")
    numeric, exact = (gk.break_scan(one, "el", at=[80, 81, 120]) for one in (by_moments, cases.exponential()))
    for name in exact.names:
        assert_allclose(numeric.path(name), exact.path(name), rtol=1e-5)
    by_residual = gk.Model.from_residual(error, data["z"], scaled, np.zeros(2), derivatives="numeric")
    assert_allclose(gk.fit(by_residual).se, gk.fit(cases.exponential()).se, rtol=1e-6)
    with pytest.raises(gk.InputError, match="needs known data"):
        jax.jit(lambda y: gk.fit(by_moments.with_data(scaled | {"y": y})).theta)(data["y"])


def test_a_scipy_likelihood_with_a_bound_and_code_that_is_random():
    model = gk.Model.from_loglike(
        lambda t, y: stats.norm.logpdf(y, t[0], t[1] ** 0.5),
        Y,
        [0, 1],
        bounds=([-9, 0], [9, 99]),
        derivatives="numeric",
    )
    fit = gk.fit(model, "twostep")
    assert_allclose([*fit.theta, fit.se[0]], [Y.mean(), Y.var(), Y.std() / 200**0.5], rtol=1e-5)
    with pytest.raises(gk.InputError, match="other values each time"):
        gk.Model(lambda t, y: y - t[0] + RNG.normal(size=200), Y, [0.0], derivatives="numeric")


def test_a_custom_vjp_is_told_its_remedies_and_one_of_them_works():
    @jax.custom_vjp
    def square(x):
        return x**2

    square.defvjp(lambda x: (x**2, x), lambda x, g: (2 * x * g,))
    with pytest.raises(gk.InputError, match=r"custom_jvp.*derivatives='numeric'"):
        gk.Model(lambda t, y: y - square(t[0]), Y, [1.0])
    assert gk.fit(gk.Model(lambda t, y: y - square(t[0]), Y, [1.0], derivatives="numeric")).theta[0] == pytest.approx(
        Y.mean() ** 0.5
    )


@jax.tree_util.register_pytree_with_keys_class
class Layer:
    def __init__(self, weight, activation):
        self.weight, self.activation = weight, activation

    def tree_flatten_with_keys(self):
        return [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in ("weight", "activation")], None

    @classmethod
    def tree_unflatten(cls, _, leaves):
        return cls(*leaves)


def test_start_may_be_any_pytree():
    def moments(theta, d):
        layer = theta["net"][0]
        return (d["y"] - layer.activation(theta["bias"] + layer.weight[0] * d["x"]))[:, None] * d["z"]

    start = {"net": [Layer(np.zeros(1), jnp.exp)], "bias": 0.0}
    fit, plain = gk.fit(gk.Model(moments, cases.exponential_data(), start)), gk.fit(cases.exponential())
    assert fit.names == ("net[0].weight[0]", "bias") and fit.theta["net"][0].activation is jnp.exp
    assert_allclose([fit.theta["bias"], *fit.se["net"][0].weight], [plain.theta[0], plain.se[1]], rtol=1e-6)
    named = collections.namedtuple("Named", "mean")(0.0)
    assert gk.fit(gk.Model(lambda t, y: y - t.mean, Y, named)).theta.mean == pytest.approx(Y.mean())


@pytest.mark.parametrize("method", ["onestep", "twostep", "cue"])
def test_several_starts_list_the_minima_that_a_grid_shows(method):
    def moments(theta, y):
        return jnp.stack([y[:, 0] + 4 - theta[0] ** 2, y[:, 1] + 0.1 - theta[0] / 20], axis=1)

    model = gk.Model(moments, Z[:, :2] - Z[:, :2].mean(axis=0), [-1.0])
    default, best = gk.fit(model, method), gk.fit(model, method, starts=12)
    assert default.theta[0] < -1.9 and default.minima is None and best.theta[0] == pytest.approx(2)
    assert [round(one.theta[0]) for one in best.minima] == [2, -2] and "2 different minima" in best.summary()
    assert best.minima[0].criterion == best.criterion < best.minima[1].criterion


def test_samples_on_the_wrong_axis_are_noticed():
    with pytest.warns(gk.GelkitWarning, match="200 samples of 10 rows"):
        simulated(np.random.default_rng(1).normal(size=(200, 10)))


def test_quantiles_with_unequal_spreads_and_with_weights():
    late = np.arange(200) >= 100
    frame = pd.DataFrame(
        {"late": 1.0 * late, "wide": Z[:, 0] * (1 + 99 * late), "moved": Z[:, 0] + 10 * late, "w": 1 + 8 * late}
    )
    fit = gk.fit(gk.Model.from_formula("wide ~ late", frame, quantile=0.5), "twostep")
    assert_allclose(fit.se, np.array([1, 100]) * (np.pi / 200) ** 0.5, rtol=0.35)
    weighted = gk.fit(gk.Model.from_formula("moved ~ 1", frame, quantile=0.5, weights="w"), "twostep")
    assert weighted.theta[0] == pytest.approx(np.quantile(frame.moved[late], 4 / 9), abs=0.15)
