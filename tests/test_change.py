"""After the verdict: the change, what could have been found, and wild rows."""

import json

import cases
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.signal import lfilter

import gelkit as gk
from gelkit._cli.main import main

pytestmark = pytest.mark.filterwarnings("ignore::gelkit.GelkitWarning")
T = np.arange(200)


def regression(seed, size, rows=200):
    """The last of three coefficients rises by `size` in mid-sample."""
    rng = np.random.default_rng(seed)
    x = cases.with_constant(*rng.normal(size=(2, rows)))
    return x.sum(axis=1) + size * (np.arange(rows) >= rows // 2) * x[:, 2] + rng.normal(size=rows), x


def scan_of(y, x, **options):
    return gk.break_scan(gk.Model.ols(y, x, names=["a", "b", "c"][: x.shape[1]]), "twostep", **options)


def white(y, x, clusters=None):
    inverse = np.linalg.inv(x.T @ x)
    theta = inverse @ x.T @ y
    scores = x * (y - x @ theta)[:, None]
    scores = scores if clusters is None else pd.DataFrame(scores).groupby(clusters).sum().to_numpy()
    return theta, inverse @ scores.T @ scores @ inverse


@pytest.mark.parametrize("changing", [[0, 1, 2], [2]])
def test_at_a_known_date_it_is_the_coefficient_of_an_interaction(changing):
    y, x = regression(0, 0.5)
    theta, cov = white(y, np.c_[x, x[:, changing] * (T >= 100)[:, None]])
    change = gk.break_scan(gk.Model.ols(y, x), "onestep", at=100, changing=changing).change()
    # Under partial change each side has all the moments, which is not quite least squares.
    tolerance = 1e-8 if len(changing) == 3 else 0.03
    assert_allclose(change.estimate, theta[3:], rtol=tolerance)
    assert_allclose(change.cov, cov[3:, 3:], rtol=tolerance, atol=1e-12)
    assert_allclose(change.conf_int(0.9), change.estimate[:, None] + np.outer(change.se, stats.norm.ppf([0.05, 0.95])))
    assert change.pvalues.min() == pytest.approx(len(changing) * 2 * stats.norm.sf(change.estimate[-1] / change.se[-1]))


def test_a_function_of_the_change_has_the_delta_methods_error():
    y, x = regression(1, 3.0)
    found = scan_of(y, x).change().delta(lambda theta: theta[2] / theta[1])
    sides = [white(y[rows], x[rows]) for rows in np.split(T, [found.split])]
    slopes = [np.array([0, -theta[2] / theta[1] ** 2, 1 / theta[1]]) for theta, _ in sides]
    assert found.estimate == pytest.approx(np.diff([theta[2] / theta[1] for theta, _ in sides])[0])
    assert found.se**2 == pytest.approx(sum(g @ cov @ g for g, (_, cov) in zip(slopes, sides, strict=True)))
    assert found.conf_int()[0, 0] < 3 < found.conf_int()[0, 1]


def test_a_panels_units_are_on_both_sides():
    rng = np.random.default_rng(2)
    unit, time = np.divmod(np.arange(600), 12)
    x = rng.normal(size=600)
    y = (1 + rng.normal(size=50)[unit] + 0.5 * (time >= 6)) * x + rng.normal(size=600)
    frame = pd.DataFrame({"unit": unit, "time": time, "x": x, "y": y})
    model = gk.Model.from_formula("y ~ 0 + x", frame, panel=("unit", "time"))
    change = gk.break_scan(model, "onestep", at=6, reps=19).change()
    theta, cov = white(y, np.c_[x, x * (time >= 6)], unit)
    assert_allclose([change.estimate[0], change.cov[0, 0]], [theta[1], cov[1, 1]])


@pytest.mark.long
def test_given_a_rejection_the_interval_covers_where_the_usual_one_does_not():
    covers, usual, blames = [], [], []
    for seed in range(220):
        scan = scan_of(*regression(seed, 0.3))
        if scan.verdict().pvalue <= 0.05:
            change = scan.change()
            lower, upper = change.conf_int().T
            assert (lower <= change.estimate).all() and (change.estimate <= upper).all()
            covers.append(lower[2] <= 0.3 <= upper[2])
            usual.append(abs(change.estimate[2] - 0.3) <= 1.96 * change.se[2])
            blames.append(change.pvalues[:2].min() <= 0.05)
    assert np.mean(covers) >= 0.9 > np.mean(usual) and np.sum(blames) <= 0.05 * 220


@pytest.mark.parametrize("size", [2.0, 1000.0])
def test_a_large_break_gets_nearly_the_usual_interval_and_is_named(size):
    scan = scan_of(*regression(3, size))
    change = scan.change()
    assert change.split == scan.verdict().split == pytest.approx(100, abs=2)
    assert 1 <= np.ptp(change.conf_int()[2]) / (2 * 1.96 * change.se[2]) < 1.3
    assert change.pvalues[2] <= 0.01 < change.pvalues[:2].min()
    assert f"What moved: c from {change.before[2]:#.4g} to" in " ".join(scan.summary().split())


def test_the_change_does_not_depend_on_units():
    y, x = regression(4, 0.6)
    one, other = scan_of(y, x), scan_of(1e3 * y, x * [1, 1e-4, -50])
    units = 1e3 / np.array([1, 1e-4, -50])
    assert_allclose(other.change().conf_int(), np.sort(units[:, None] * one.change().conf_int()), rtol=2e-2)
    assert_allclose(other.change().pvalues, one.change().pvalues, atol=0.01)
    assert_allclose(other.detectable(), np.abs(units) * one.detectable(), rtol=0.05)


def test_at_a_known_date_the_detectable_change_is_the_textbook_one():
    y = np.random.default_rng(5).normal(size=2000)
    scan = scan_of(y, np.ones((2000, 1)), at=500)
    for power in (0.5, 0.8, 0.95):
        expected = (1.96 + stats.norm.ppf(power)) * (1 / 500 + 1 / 1500) ** 0.5
        assert scan.detectable(power) == pytest.approx(expected, rel=0.12)


@pytest.mark.long
def test_a_change_of_the_detectable_size_is_found_four_times_in_five():
    sizes = [gk.score_tests(gk.Model.ols(*regression(seed, 0.0))).detectable()[2] for seed in range(30)]
    samples = [regression(1000 + seed, size) for seed, size in enumerate(10 * sizes)]
    found = [gk.score_tests(gk.Model.ols(*sample)).verdict(reps=199).pvalue <= 0.05 for sample in samples]
    assert 0.72 <= np.mean(found) <= 0.88


@pytest.mark.long
def test_the_detectable_change_allows_for_a_lagged_response_that_hides_it():
    def tests(seed, size):
        shocks = np.random.default_rng(seed).normal(size=301) + size * (np.arange(301) > 200)
        y = lfilter([1], [1, -0.85], shocks)[100:]
        return gk.score_tests(gk.Model.ols(y[1:], cases.with_constant(y[:-1])))

    size = np.median([tests(seed, 0.0).detectable()[0] for seed in range(5)])
    assert 0.65 <= np.mean([tests(100 + seed, size).verdict(reps=99).pvalue <= 0.05 for seed in range(60)]) <= 0.95


def test_a_summary_with_no_break_says_what_it_would_have_found():
    y, x = regression(6, 0.0)
    scan = scan_of(y, x)
    assert f"{scan.detectable()[1]:.2g} in b" in " ".join(scan.summary().split())

    def error_of_a_change(split):
        return np.sqrt(sum(np.linalg.inv(side.T @ side).diagonal() for side in np.split(x, [split])))

    assert_allclose(scan.detectable(at=35) / scan.detectable(), error_of_a_change(35) / error_of_a_change(100), 0.15)
    assert scan.verdict(bounded=True).pvalue == pytest.approx(scan.verdict().pvalue, abs=0.03)  # no row is wild
    assert_allclose(scan.detectable(date=99), scan.detectable())


@pytest.mark.parametrize("options", [{"power": 1.0}, {"power": 0.01}, {"at": 0}, {"at": [5, 9]}, {"at": 5, "date": 5}])
def test_a_bad_request_for_a_detectable_change_is_refused(options):
    with pytest.raises(gk.InputError, match=r"power|split|only one"):
        scan_of(*regression(6, 0.0)).detectable(**options)


def with_wild_rows(seed, size):
    y = np.random.default_rng(seed).normal(size=200) + size * (T >= 100) + 20.0 * (T == 185) - 20.0 * (T == 184)
    return gk.score_tests(gk.Model.ols(y, np.ones(200)))


@pytest.mark.long
def test_bounded_scores_keep_their_power_and_level_beside_wild_rows():
    def rate(size, count, **options):
        return np.mean([with_wild_rows(seed, size).verdict(reps=99, **options).pvalue <= 0.05 for seed in range(count)])

    assert rate(0.55, 60, bounded=True) >= 0.75 > rate(0.55, 60)
    assert rate(0.0, 200, bounded=True) <= 0.08


def test_wild_rows_are_named_and_tame_ones_are_not():
    assert "dominated by 2 rows" in with_wild_rows(0, 0.0).summary()
    assert "184 and 185" in " ".join(with_wild_rows(0, 0.0).summary().split())
    assert not any("dominated" in scan_of(*regression(seed, seed)).summary() for seed in range(5))


def test_a_change_names_wild_rows_too():
    y, x = regression(0, 1.0)
    assert "weights of zero" in " ".join(scan_of(y + 40 * (T == 185), x).change().summary().split())


def test_a_change_is_saved_with_its_scan_and_alone(tmp_path):
    scan = scan_of(*regression(7, 1.0))
    gk.save([scan, scan.change()], tmp_path / "file")
    loaded, alone = gk.load(tmp_path / "file")
    assert loaded.summary() == scan.summary()
    assert_allclose(loaded.detectable(), scan.detectable())
    for change in (loaded.change(), alone):
        pd.testing.assert_frame_equal(change.to_frame(), scan.change().to_frame())
        assert_allclose(change.delta(jnp.sum).conf_int(0.9), scan.change().delta(jnp.sum).conf_int(0.9))
        assert len(change.plot().axes) == 4


def test_the_command_gives_the_change(capsys):
    assert main(["scan", "dataset:nile", "--formula", "volume ~ 1", "--method", "twostep", "--json", "--no-cache"]) == 0
    (row,) = json.loads(capsys.readouterr().out)["change"]["estimates"]
    flow = gk.datasets.load("nile").volume.to_numpy()
    assert row["estimate"] == pytest.approx(flow[28:].mean() - flow[:28].mean())
    assert row["lower"] < row["estimate"] < row["upper"] < 0
