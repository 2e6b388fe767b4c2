import functools
import itertools
import pickle

import cases
import numpy as np
import pytest

import gelkit as gk

R = cases.R


def test_a_regression_matches_strucchange():
    found = gk.multiple_breaks(cases.okun(), cov="homoskedastic", select="bic")
    np.testing.assert_allclose(found.criterion, R["okun ssr"], rtol=1e-9)
    np.testing.assert_allclose(found.bic, R["okun bic"], rtol=1e-8)
    assert [found.partition(k).tolist() for k in range(1, 6)] == [R[f"okun partition {k}"] for k in range(1, 6)]
    assert found.n_breaks == np.argmin(R["okun bic"])
    np.testing.assert_allclose(found.intervals(2).ravel(), R["okun intervals"], atol=1)
    assert found.test("supf(1)").statistic == pytest.approx(max(R["okun f"]))


def test_the_nile_has_one_break_with_its_interval_and_regimes():
    flow = gk.datasets.load("nile")["volume"]
    found = pickle.loads(pickle.dumps(gk.multiple_breaks(gk.Model.ols(flow, np.ones(100)))))
    assert found.n_breaks == 1 and list(found.dates()) == [1898]
    np.testing.assert_allclose(found.intervals(1)[0], R["nile interval"], atol=1)
    late = found.fits()[1]
    assert (late.theta[0], late.se[0], late.nobs) == pytest.approx(
        (flow[28:].mean(), flow[28:].std(ddof=0) / 72**0.5, 72)
    )
    assert "1898 | 1899" in found.summary() and "1899 to 1970" in late.summary()
    assert len(found.to_frame()) == 11 and found.plot().axes
    scan = gk.break_scan(gk.Model.ols(flow, np.ones(100)), "twostep")
    np.testing.assert_allclose(scan.date_interval(), R["nile interval"], atol=2)


def test_the_nulls_are_near_bai_and_perron_s_table():
    y = np.random.default_rng(0).normal(size=1000)
    found = gk.multiple_breaks(gk.Model.ols(y, np.ones(1000)), null="grid")
    names = [*(f"supf({k})" for k in range(1, 6)), "udmax", "wdmax"]
    ours = [found.test(name).critical_values[0.05] for name in names]
    np.testing.assert_allclose(ours, [8.58, 7.22, 5.96, 4.99, 3.91, 8.88, 9.91], rtol=0.035)
    assert found.n_breaks == 0


def every_partition(rows, shortest):
    inner = itertools.combinations(range(shortest, rows - shortest + 1), 2)
    return [(0, a, b, rows) for a, b in inner if b - a >= shortest]


def test_iv_and_a_likelihood_reach_the_global_optimum():
    data = cases.exponential_data(60, shift=1.0)
    y, x, z = data["y"], cases.with_constant(data["x"]), data["z"]
    fitted = z @ np.linalg.lstsq(z, x)[0]
    losses = {
        "iv": lambda a, b: np.linalg.lstsq(fitted[a:b], y[a:b])[1][0],
        "normal": lambda a, b: (b - a) * (np.log(y[a:b].var()) + 1),
    }
    normal = gk.Model.from_loglike(lambda t, y: -(t[1] + (y - t[0]) ** 2 * np.e ** -t[1]) / 2, y, [1, 0])
    for name, model in (("iv", gk.Model.iv(y, x, z)), ("normal", normal)):
        value, edges = min(
            (sum(itertools.starmap(losses[name], itertools.pairwise(e))), e) for e in every_partition(60, 12)
        )
        found = gk.multiple_breaks(model, max_breaks=2, trim=0.2)
        assert found.partition(2).tolist() == list(edges[1:3]) and found.criterion[2] == pytest.approx(value)


T = np.arange(60.0)


@pytest.mark.filterwarnings("ignore::gelkit.GelkitWarning")
@pytest.mark.parametrize("count", [1, 2, 4])
@pytest.mark.parametrize(
    "first", [1 + 0 * T, T > 37, T < 20, (T > 14) & (T < 45), 0.8**T, (T - 30) ** 3, 1e-4 + (T > 50)], ids=range(7)
)
def test_the_dates_are_the_best_whatever_the_first_regressor(first, count):
    """It is partialled out apart from the others, and may be zero or nearly so on a whole segment."""
    rng = np.random.default_rng(count)
    x = np.column_stack([first, rng.normal(size=(60, count - 1))])
    y = rng.normal(size=60) + x.sum(axis=1) / np.abs(x).max() * (T > 25)
    loss = functools.cache(lambda a, b: ((y[a:b] - x[a:b] @ np.linalg.lstsq(x[a:b], y[a:b])[0]) ** 2).sum())

    def total(edges):
        return sum(itertools.starmap(loss, itertools.pairwise(edges)))

    found = gk.multiple_breaks(gk.Model.ols(y, x), max_breaks=2, trim=0.2)
    assert total([0, *found.partition(2), 60]) == pytest.approx(min(map(total, every_partition(60, 12))), rel=1e-9)


@pytest.mark.parametrize("changing", [None, [0]])
def test_a_regressor_that_explodes_is_named_and_keeps_its_sum_of_squares(changing):
    t = np.arange(130)
    x = np.column_stack([np.exp(t / 6), np.ones(130)])
    y = (t < 22) * x[:, 0] + np.random.default_rng(0).normal(size=130)
    with pytest.warns(gk.GelkitWarning, match="takes it for zero"):
        found = gk.multiple_breaks(gk.Model.ols(y, x), max_breaks=1, changing=changing)
    early = (t < found.partition(1))[:, None]
    both = np.column_stack(
        [x * early, x * ~early] if changing is None else [x[:, :1] * early, x[:, :1] * ~early, x[:, 1]]
    )
    assert found.criterion[1] == pytest.approx(np.linalg.lstsq(both / both.max(axis=0), y)[1][0])
    assert "for zero" in " ".join(found.summary().split())


def test_rounding_in_a_second_stage_is_no_regressor():
    y, v, z = np.random.default_rng(0).normal(size=(3, 60))
    x, z = (cases.with_constant(T > 50, one) for one in (z + v, z))
    with pytest.warns(gk.GelkitWarning, match="failed"):  # any other warning is an error
        found = gk.multiple_breaks(gk.Model.iv(y, x, z), max_breaks=1, trim=0.2, cov="homoskedastic")
    fitted, early = np.column_stack([x[:, :2], z @ np.linalg.lstsq(z, x[:, 2])[0]]), found.partition(1) > T
    left = [y[own] - fitted[own] @ np.linalg.lstsq(fitted[own], y[own])[0] for own in (early, ~early)]
    assert found.criterion[1] == pytest.approx((np.concatenate(left) ** 2).sum())


def test_a_huge_break_beside_a_trend_and_a_dummy_keeps_its_digits():
    t = np.arange(120.0)
    x = cases.with_constant(2000 + t / 12, t > 100)
    y = 1e5 * (t >= 40) + 5 * (t >= 75) + np.random.default_rng(0).normal(size=120)
    with pytest.warns(gk.GelkitWarning, match="failed"):
        found = gk.multiple_breaks(gk.Model.ols(y, x), max_breaks=2, cov="homoskedastic")
    parts = (np.s_[:40], np.s_[40:75], np.s_[75:])
    squares = sum(((y[i] - x[i] @ np.linalg.lstsq(x[i], y[i])[0]) ** 2).sum() for i in parts)
    assert found.partition(2).tolist() == [40, 75] and found.criterion[2] == pytest.approx(squares, rel=1e-6)


def test_bic_chooses_when_no_regime_can_be_tested():
    t = np.arange(100)
    model = gk.Model.ols(5.0 * (t >= 50) + np.random.default_rng(0).normal(size=100), cases.with_constant(t > 90))
    with pytest.warns(gk.GelkitWarning, match="failed"):
        found, calibrated = (
            gk.multiple_breaks(model, max_breaks=2, select=one) for one in ("asymptotic", "sequential")
        )
    assert found.partition().tolist() == [50] and "BIC chooses 1" in found.summary()
    assert calibrated.partition().tolist() == [50]  # its tests fit no regime


def test_two_breaks_in_a_nonlinear_model_are_found():
    data = cases.exponential_data()
    data["y"] = data["y"] + 3 * ((np.arange(200) >= 70) & (np.arange(200) < 140))
    found = gk.multiple_breaks(gk.Model(cases.exponential_moments, data, [0, 0]), max_breaks=3)
    assert found.n_breaks == 2 and np.abs(found.partition() - [70, 140]).max() <= 3
    assert (found.intervals()[:, 0] <= [70, 140]).all() and (found.intervals()[:, 1] >= [70, 140]).all()


def test_an_interval_that_leaves_the_sample_is_clipped_and_flagged():
    model = gk.Model.ols(np.random.default_rng(1).normal(size=100), np.ones(100))
    for interval in (gk.break_scan(model, "twostep").date_interval, lambda: gk.multiple_breaks(model).intervals(1)[0]):
        with pytest.warns(gk.GelkitWarning, match="cut off"):
            assert {1, 99} & set(interval())


@pytest.mark.long
def test_the_bootstrap_imposes_the_null_and_repeats_with_its_seed():
    rng = np.random.default_rng(0)
    z = cases.with_constant(rng.choice([-1.0, 1.0], 400))
    model = gk.Model.iv(
        rng.normal(size=400) + 0.5 * (np.arange(400) > 200) + 0.4 * z[:, 1], z[:, 0], z
    )  # broken, and invalid
    scan, again = (gk.break_scan(model, "twostep", null="bootstrap", reps=399) for _ in range(2))
    limit = gk.break_scan(model, "twostep", null="grid")
    for name in ("wald", "lr", "o"):
        assert scan.test(name).critical_values[0.10] == pytest.approx(limit.test(name).critical_values[0.10], rel=0.2)
    assert scan.test("o").pvalue == 1 / 400 and scan.test("lr", "ave").pvalue == again.test("lr", "ave").pvalue
    assert "399 draws" in scan.summary()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: gk.multiple_breaks(m, max_breaks=6), "largest value that works is 5"),
        (lambda m: gk.multiple_breaks(m, trim=0.01), "smallest trim"),
        (lambda m: gk.multiple_breaks(m, max_breaks=2).partition(3), "largest k that works is 2"),
        (lambda m: gk.multiple_breaks(cases.exponential(), select="bic"), "'sequential'"),
        (lambda m: gk.break_scan(m, reps=99), "null='bootstrap'"),
        (lambda m: gk.break_scan(m, null="bootstrap", block=150), "largest value that works is 100"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(gk.InputError, match=message):
        call(cases.okun())
