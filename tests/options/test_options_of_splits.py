"""Where a break is sought, which functional is taken, and which null distribution judges it."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from option_cases import DATES, ROWS, SAMPLES, SLOPE, SLOPE_BOX
from scipy import special, stats

import gelkit as gk


def run(function, trim=0.15, at=None, date=None, null="asymptotic"):
    if function == "break_scan":
        return gk.break_scan(SAMPLES["iv"].model(), "twostep", trim=trim, at=at, date=date, null=null)
    if function == "score_tests":
        return gk.score_tests(SAMPLES["iv"].model(), changing=[1], trim=trim, at=at, date=date, null=null)
    if function == "weak_id_scan":
        return gk.weak_id_scan(SLOPE.model(bounds=SLOPE_BOX), smooth=1, trim=trim, at=at, date=date, null=null)
    return gk.regression_scan(SAMPLES["ols"].model(), bootstrap=None, trim=trim, at=at, date=date)


# Each function, with one of its tests, and that test's limit process and degrees of freedom.
TESTS = [
    ("break_scan", "lr", "bridge", 2),
    ("break_scan", "o", "overid", 2),
    ("score_tests", "lm", "bridge", 1),
    ("weak_id_scan", "gelr", "overid", 3),
    ("regression_scan", "f", "bridge", 2),
]
FUNCTIONALS = {
    "sup": lambda q: q.max(-1),
    "ave": lambda q: q.mean(-1),
    "exp": lambda q: special.logsumexp(q / 2, -1) - np.log(q.shape[-1]),
    gk.Exp(c=3): lambda q: special.logsumexp(3 / 4 * q / 2, -1) - np.log(q.shape[-1]),
}
DRAWS = 40_000


def simulated(process, df, splits):
    """(DRAWS, splits) of the limit process, from Brownian motions observed at those shares of the sample."""
    shares = np.append(splits / ROWS, 1)
    walk = (np.random.default_rng(0).normal(size=(DRAWS, df, len(shares))) * np.diff(shares, prepend=0) ** 0.5).cumsum(
        -1
    )
    s, left, end = shares[:-1], walk[..., :-1], walk[..., -1:]
    if process == "bridge":
        return ((left - s * end) ** 2 / (s * (1 - s))).sum(1)
    return (left**2 / s + (end - left) ** 2 / (1 - s)).sum(1)


def assert_rate(rate, level, *draws):
    assert abs(rate - level) < 3.5 * np.sqrt(level * (1 - level) * sum(1 / count for count in draws))


@pytest.mark.parametrize(("scan", "name"), [test[:2] for test in TESTS])
def test_trim_at_and_date_choose_the_splits(scan, name):
    whole = run(scan, trim=0.34)
    assert list(whole.splits) == list(range(40, 81))
    for where, splits in [
        ({"trim": (0.45, 0.36)}, range(54, 78)),
        ({"at": 60}, [60]),
        ({"at": [75, 44]}, [44, 75]),
        ({"date": "2004Q4"}, [60]),
        ({"date": [DATES[74], "2000Q4"]}, [44, 75]),
    ]:
        found, splits = run(scan, **where), np.array(splits)
        assert list(found.splits) == list(splits) and list(found.dates) == list(DATES[splits - 1])
        assert_allclose(found.path(name), whole.path(name)[splits - 40], rtol=1e-6)
        peak = splits[found.path(name).argmax()]
        assert (found.test(name).split, found.test(name).date) == (peak, DATES[peak - 1])


@pytest.mark.parametrize(("scan", "name", "process", "df"), TESTS)
def test_functionals_and_their_null_distributions(scan, name, process, df):
    limit, known = run(scan, trim=(0.45, 0.36)), run(scan, at=60).test(name)
    assert known.pvalue == pytest.approx(stats.chi2.sf(known.statistic, df * (1 + (process == "overid"))), rel=1e-4)
    coarse = [run(scan, at=[44, 50, 75])] + (
        [] if scan == "regression_scan" else [run(scan, trim=(0.45, 0.36), null="grid")]
    )
    for functional, reduce in FUNCTIONALS.items():
        test, law = limit.test(name, functional), gk.null_distribution(process, functional, df, trim=(0.45, 0.36))
        assert_allclose([test.statistic, test.pvalue], [reduce(limit.path(name)), law.sf(test.statistic)])
    for found in coarse:
        draws = simulated(process, df, found.splits)
        for functional, reduce in FUNCTIONALS.items():
            values = reduce(draws)
            for level, critical in found.test(name, functional).critical_values.items():
                assert_rate((values > critical).mean(), level, DRAWS)


@pytest.mark.parametrize("process", ["bridge", "overid"])
@pytest.mark.parametrize("functional", FUNCTIONALS, ids=str)
def test_a_limit_with_an_uneven_trim(process, functional):
    splits = np.linspace(12, 72, 61)
    draws = simulated(process, 1, splits)
    values = FUNCTIONALS[functional](draws)
    if functional == "sup":  # Siegmund's correction for what a walk hides between its steps
        bridge = simulated("bridge", 1, splits)
        hidden = 0.5826 / np.sqrt(splits * (1 - splits / ROWS))
        values = ((np.sqrt(bridge) + hidden) ** 2 + draws - bridge).max(1)
    law = gk.null_distribution(process=process, functional=functional, df=1, trim=(0.1, 0.4))
    for level in (0.1, 0.01):
        assert_rate((values > law.isf(p=level)).mean(), level, DRAWS)
        assert_rate(law.sf(x=np.quantile(values, 1 - level)), level, DRAWS)


def wald_for_a_mean(y, split):
    first, second = y[..., :split], y[..., split:]
    return (first.mean(-1) - second.mean(-1)) ** 2 / (first.var(-1) / split + second.var(-1) / (ROWS - split))


@pytest.mark.parametrize(
    ("options", "length"),
    [({}, 1), ({"block": 12}, 12), ({"cov": gk.HAC(lags=0)}, 5), ({"cov": gk.HAC(lags=0), "block": 2}, 2)],
    ids=str,
)
def test_the_bootstrap_draws_circular_blocks(options, length):
    """By default a block is one row, or with HAC at least the cube root of the sample's length."""
    y = np.convolve(np.random.default_rng(0).normal(size=ROWS + 7), np.ones(8), "valid")
    model = gk.Model.ols(y, np.ones(ROWS))
    scan = gk.break_scan(model, "onestep", at=[40, 80], null="bootstrap", reps=3999, seed=7, **options)
    starts = np.random.default_rng(1).integers(ROWS, size=(20_000, ROWS // length, 1))
    draws = y[(starts + np.arange(length)).reshape(-1, ROWS) % ROWS]
    paths = np.column_stack([wald_for_a_mean(draws, split) for split in (40, 80)])
    for functional in ("sup", "ave", "exp"):
        test, values = scan.test("wald", functional), FUNCTIONALS[functional](paths)
        assert_rate((values > test.critical_values[0.1]).mean(), 0.1, 3999, 20_000)
        assert_rate(test.pvalue, max((values > test.statistic).mean(), 1 / 4000), 3999, 20_000)
        assert 4000 * test.pvalue == pytest.approx(round(4000 * test.pvalue))


def test_the_bootstrap_repeats_with_its_seed():
    model = gk.Model.ols(SAMPLES["ols"].y, np.ones(ROWS))
    scans = (gk.break_scan(model, "onestep", at=[40, 80], null="bootstrap", reps=199, seed=seed) for seed in (7, 7, 8))
    first, again, other = (scan.test().critical_values for scan in scans)
    assert first == again != other


@pytest.mark.parametrize("bootstrap", ["homoskedastic", "heteroskedastic"])
def test_the_fixed_regressor_bootstrap_of_partial_change(bootstrap):
    y, x = SAMPLES["ols"].y, SAMPLES["ols"].x
    model = SAMPLES["ols"].model(names=["level", "slope"])
    scan = gk.regression_scan(
        model, date=["1999Q4", "2009Q4"], changing="slope", bootstrap=bootstrap, reps=4999, seed=3
    )

    def residuals(y, split=0):
        wide = np.column_stack([x, x[:, 1] * (np.arange(ROWS) < split)])
        return y - y @ np.linalg.pinv(wide).T @ wide.T

    def f(y):
        sums = [(residuals(y, split) ** 2).sum(-1) for split in (0, 40, 80)]
        return np.stack([(ROWS - 3) * (sums[0] / broken - 1) for broken in sums[1:]], axis=-1)

    def nyblom(y):
        u = residuals(y)
        return (np.cumsum(u * x[:, 1], -1) ** 2).mean(-1) / (x[:, 1] @ x[:, 1]) / ((u**2).sum(-1) / (ROWS - 2))

    scale = 1 if bootstrap == "homoskedastic" else residuals(y, [40, 80][f(y).argmax()])
    draws = scale * np.random.default_rng(0).normal(size=(20_000, ROWS))
    for test, statistic in [(scan.test("f", "ave"), lambda y: f(y).mean(-1)), (scan.test("nyblom"), nyblom)]:
        values = statistic(draws)
        assert test.statistic == pytest.approx(statistic(y))
        assert_rate((values > test.critical_values[0.05]).mean(), 0.05, 4999, 20_000)
        assert_rate(test.pvalue, max((values > test.statistic).mean(), 1 / 5000), 4999, 20_000)
