"""The verdict, the marks on unreliable tests, fragility, and the bootstrap for several breaks."""

import json
import pickle

import cases
import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.signal import lfilter

import gelkit as gk
from gelkit._cli.main import main


def mean_model(y):
    return gk.Model.ols(y, np.ones(len(y)))


def many_moments(seed):
    rng = np.random.default_rng(seed)
    z = rng.normal(size=(200, 12))
    x = z.sum(axis=1) / 3 + rng.normal(size=200)
    return gk.Model.iv(x + rng.normal(size=200), cases.with_constant(x), cases.with_constant(z))


def test_at_a_known_date_the_statistic_for_a_mean_is_a_two_sample_t():
    rng = np.random.default_rng(3)  # which gives a negative autocorrelation, and that is not counted on
    before, after = (rng.permutation(np.resize([1.0, -1.0], rows)) for rows in (80, 120))
    verdict = gk.break_scan(mean_model(np.append(before, after + 0.25)), "twostep", at=80).verdict(reps=3999)
    assert verdict.statistic == pytest.approx(0.25**2 / (1 / 80 + 1 / 120), rel=0.01)  # each side's variance is one
    assert verdict.pvalue == pytest.approx(stats.chi2.sf(verdict.statistic, 1), abs=0.02)
    assert verdict.split == 80 and "3,999 draws" in verdict.null


@pytest.mark.parametrize(
    ("build", "options"),
    [
        (many_moments, {}),
        (lambda seed: mean_model(lfilter([1], [1, -0.7], np.random.default_rng(seed).normal(size=200))), {}),
        (
            lambda seed: mean_model(np.random.default_rng(seed).normal(size=40).repeat(5)),
            {"cov": gk.Cluster(np.arange(200) // 5)},
        ),
    ],
)
@pytest.mark.long
def test_the_level_holds_where_that_of_wald_does_not(build, options):
    scans = [gk.break_scan(build(seed), "twostep", at=range(30, 171, 5), **options) for seed in range(120)]
    verdicts = np.array([scan.verdict(seed=seed, reps=39).pvalue for seed, scan in enumerate(scans)])
    assert np.mean(verdicts <= 0.05) <= 0.1 < np.mean([scan.test().pvalue <= 0.05 for scan in scans])
    assert 0.4 < verdicts.mean() < 0.65


@pytest.mark.long
def test_the_level_holds_with_errors_that_persist_from_year_to_year():
    """With the fitted autoregression as it stands, and no margin, it would reject about 14%."""
    rejections = []
    for seed in range(200):
        x, shocks = np.random.default_rng(seed).normal(size=(2, 340))
        y = lfilter([1], [1, 0, 0, 0, -0.7], shocks)[100:]
        model = gk.Model.ols(y, cases.with_constant(lfilter([1], [1, -0.3], x)[100:]))
        scan = gk.break_scan(model, "twostep", cov=gk.HAC(lags=8), at=range(36, 205, 12))
        rejections.append(scan.verdict(seed=seed, reps=39).pvalue <= 0.05)
    assert 0.01 < np.mean(rejections) <= 0.08


@pytest.mark.parametrize("rows", [200, 5000])
def test_it_finds_a_break_and_does_not_depend_on_units(rows):
    data = cases.exponential_data(rows, 1, 0.9)
    y, x, z = data["y"], cases.with_constant(data["x"]), data["z"]
    one, other = (gk.break_scan(gk.Model.iv(k * y, x * [1, k**2], z / k), "twostep").verdict() for k in (1, 1e4))
    assert one.pvalue < 0.01 and abs(one.split - 0.6 * rows) < 20 and one.date == one.split - 1
    assert_allclose([one.statistic, one.pvalue], [other.statistic, other.pvalue], rtol=1e-6)


def test_it_repeats_stops_early_and_survives_a_pickle():
    scan = gk.break_scan(cases.exponential(), "et", changing=[1])
    verdict = scan.verdict()
    assert verdict.pvalue > 0.3 and verdict.null.startswith("199 draws") and verdict.df == 1
    assert scan.verdict(seed=1).pvalue == scan.verdict(seed=1).pvalue != verdict.pvalue
    assert pickle.loads(pickle.dumps(scan)).summary() == scan.summary()
    bare = jax.tree.map(lambda x: x, scan)
    assert "There is no verdict" in bare.summary()
    with pytest.raises(gk.InputError, match="needs the model"):
        bare.verdict()


def test_the_summary_leads_with_it_and_marks_what_is_unreliable():
    scan = next(one for seed in range(9) if (one := gk.break_scan(many_moments(seed), "twostep")).test().pvalue < 0.01)
    text = " ".join(scan.summary().split())
    assert text.index("Verdict: no break found") < text.index("Wald") and "95% interval" not in text
    assert "Wald rejects" in text and "LM rejects" not in text and text.count("(!)") == 7
    assert scan.plot().axes[0].get_title("left").startswith("Verdict: no break found")
    assert "(!)" not in gk.break_scan(cases.exponential(1000), "twostep").summary()


def test_a_display_starts_no_long_job():
    x = np.random.default_rng(0).normal(size=(1200, 16))
    scan = gk.break_scan(gk.Model.ols(x[:, 0], x[:, 1:]), "twostep", at=600)
    assert "call summary() or verdict()" in " ".join(repr(scan).split()) and "_verdict" not in scan.__dict__
    assert "Verdict: " in scan.summary() and "Verdict: " in repr(scan)


def test_the_json_has_it(capsys):
    assert main(["scan", "dataset:nile", "--formula", "volume ~ 1", "--json", "--no-cache"]) == 0
    verdict = json.loads(capsys.readouterr().out)["verdict"]
    assert verdict["pvalue"] < 0.01 and verdict["date"] == 1898 and "draws" in verdict["null"]


@pytest.mark.filterwarnings("ignore:.*splits failed")
def test_gmm_gives_a_likelihood_the_lr_of_cue():
    bounds = {"omega": 0.0, "alpha": 0.0, "beta": 0.0}, {"alpha": 1.0, "beta": 1.0}
    start = {"omega": 0.1, "alpha": 0.2, "beta": 0.6}
    model = gk.Model.from_loglike(cases.garch_loglike, cases.garch_returns(400, 3), start, bounds=bounds)
    gmm, cue = (gk.break_scan(model, method, at=range(60, 341, 20)) for method in ("twostep", "cue"))
    assert_allclose(gmm.path("lr"), cue.path("lr"), rtol=1e-5, atol=1e-6)
    assert gmm.test("lr").statistic < 20


@pytest.mark.long
def test_fragility_finds_the_rows_that_were_planted():
    rng = np.random.default_rng(3)
    x, y = rng.normal(size=(2, 150))
    x[[5, 9, 14]], y[[5, 9, 14]] = 4, 6
    dates = pd.period_range("1980Q1", periods=150, freq="Q")
    scan = gk.break_scan(gk.Model.ols(y, cases.with_constant(x), index=dates), "twostep")
    found = scan.fragility(level=0.05)
    assert scan.test().pvalue < 0.01 and len(found.rows) > 0 and set(found.rows) <= {5, 9, 14}
    assert list(found.dates) == list(dates[found.rows]) and str(found.dates[0]) in found.summary()
    again = gk.break_scan(
        gk.Model.ols(np.delete(y, found.rows), cases.with_constant(np.delete(x, found.rows))), "twostep"
    )
    assert found.pvalue == pytest.approx(again.test().pvalue)
    assert found.pvalues["verdict"] == pytest.approx(again.verdict().pvalue, abs=0.07)  # each has 199 draws of its own
    assert min(found.pvalues.values()) > 0.05


def test_a_clear_break_is_not_fragile_and_no_break_has_nothing_to_overturn():
    y = np.random.default_rng(0).normal(size=150)
    firm = gk.break_scan(mean_model(y + 2 * (np.arange(150) > 70)), "twostep").fragility(most=3)
    assert not len(firm.rows) and firm.pvalue < 0.05 and "the 3 rows of 150" in " ".join(firm.summary().split())
    assert "nothing to overturn" in gk.break_scan(mean_model(y), "twostep").fragility().summary()


def test_the_bootstrap_for_several_breaks_has_about_the_limit_law_in_a_plain_regression():
    y = np.random.default_rng(0).normal(size=300) + (np.arange(300) >= 150)
    found = gk.multiple_breaks(mean_model(y), max_breaks=2, null="bootstrap", reps=99, seed=1)
    more = found.test("supf(2|1)")
    assert found.n_breaks == 1 and found.test("udmax").pvalue == 0.01 and "from a bootstrap" in found.summary()
    assert abs(more.pvalue - more.asymptotic_pvalue) < 0.2 and 5 < found.test("supf(1)").critical_values[0.1] < 10


def test_the_bootstrap_for_several_breaks_draws_a_likelihoods_rows_within_regimes():
    y = np.random.default_rng(0).normal(size=60) + 3 * (np.arange(60) >= 30)
    model = gk.Model.from_loglike(lambda theta, y: -((y - theta[0]) ** 2) / 2, y, [0.0])
    found = gk.multiple_breaks(model, max_breaks=2, trim=0.2, null="bootstrap", reps=19)
    assert found.n_breaks == 1 and found.test("supf(2|1)").critical_values[0.1] < 20


@pytest.mark.parametrize("cov", ["robust", gk.HAC(lags=2)])
def test_a_real_break_is_not_counted_among_the_false_alarms(cov):
    """With HAC the draws take blocks of rows, which would keep a break together."""
    x = np.column_stack([np.ones(200), np.random.default_rng(1).normal(size=200)])
    y, late = x @ [1, 2.0] + np.random.default_rng(111).normal(size=200), np.arange(200) >= 120
    none, *broken = (gk.break_scan(gk.Model.ols(y + size * late, x), "twostep", cov=cov) for size in (0, 2, 5))
    for scan in broken:
        assert scan.verdict().pvalue < 0.05
        assert scan._rejection_rates()["wald"] < none._rejection_rates()["wald"] + 0.15
        assert scan._rejection_rates()["lm"] < 0.15
