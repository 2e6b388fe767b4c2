"""The tests of the number of breaks and their dates' intervals, against plain loops and known rates."""

import itertools
import pickle

import cases
import jax
import numpy as np
import pytest
import reference
from numpy.testing import assert_allclose

import gelkit as gk
from gelkit._stability.multiple_breaks import Search

ROWS, SHORTEST = 120, 18
TIME = np.arange(float(ROWS))


def two_breaks(seed=0):
    rng = np.random.default_rng(seed)
    z, v = rng.normal(size=(ROWS, 2)), rng.normal(size=ROWS)
    x = z.sum(axis=1) + v
    y = 2.0 * (TIME >= 40) + x * (1 + (TIME >= 85)) + (0.3 * v + rng.normal(size=ROWS)) * (1 + TIME / ROWS)
    return y, cases.with_constant(x), cases.with_constant(z)


def squares(y, x, edges):
    return sum(np.linalg.lstsq(x[a:b], y[a:b])[1][0] for a, b in itertools.pairwise(edges))


def wald_of_equality(thetas, covs):
    differences = np.kron(np.diff(np.eye(len(thetas)), axis=0), np.eye(len(thetas[0])))
    cov = sum(np.kron(np.diag(np.arange(len(covs)) == i), one) for i, one in enumerate(covs))
    gap = differences @ np.concatenate(thetas)
    return gap @ np.linalg.solve(differences @ cov @ differences.T, gap)


def statistic(y, x, edges, omega):
    """Bai and Perron's F without its divisor; `omega` gives a regime's variance; None pools them."""
    if omega is None:
        spare = edges[-1] - edges[0] - x.shape[1] * (len(edges) - 1)
        return (squares(y, x, (edges[0], edges[-1])) / squares(y, x, edges) - 1) * spare
    thetas, covs = [], []
    for a, b in itertools.pairwise(edges):
        thetas.append(np.linalg.lstsq(x[a:b], y[a:b])[0])
        bread = np.linalg.inv(x[a:b].T @ x[a:b])
        covs.append(bread @ omega(x[a:b] * (y[a:b] - x[a:b] @ thetas[-1])[:, None], a) @ bread * (b - a))
    return wald_of_equality(thetas, covs)


def one_more(y, x, edges, omega, shortest=SHORTEST):
    found = []
    for a, b in itertools.pairwise(edges):
        if splits := range(a + shortest, b - shortest + 1):
            best = min(splits, key=lambda split, a=a, b=b: squares(y, x, (a, split, b)))
            found.append(statistic(y, x, (a, best, b), omega))
    return max(found)


def robust(g, _):
    return g.T @ g / len(g)


def clustered(g, first):
    sums = np.array([g[(first + np.arange(len(g))) // 3 == k].sum(axis=0) for k in range(ROWS // 3)])
    return sums.T @ sums / len(g)


@pytest.mark.parametrize("instrumented", [False, True])
@pytest.mark.parametrize(
    ("method", "options", "omega"),
    [
        (None, {"cov": "homoskedastic"}, None),
        (None, {}, robust),
        ("twostep", {"center": True}, robust),
        ("iterated", {}, robust),
        ("el", {}, robust),
        (None, {"cov": gk.HAC(lags=2)}, lambda g, _: reference.bartlett(g, 3)),
        ("cue", {"cov": gk.Cluster(np.arange(ROWS) // 3)}, clustered),
    ],
)
def test_every_statistic_matches_a_loop(instrumented, method, options, omega):
    y, x, z = two_breaks()
    model = gk.Model.iv(y, x, z) if instrumented else gk.Model.ols(y, x)
    x = z @ np.linalg.lstsq(z, x)[0] if instrumented else x
    found = gk.multiple_breaks(model, method, max_breaks=3, **options)
    edges = [(0, *found.partition(k), ROWS) for k in range(4)]
    sup_f = [statistic(y, x, edges[k], omega) / k for k in (1, 2, 3)]
    assert_allclose(found.path("supf(1)"), sup_f, rtol=1e-6)
    assert_allclose(found.path("supf(2|1)"), [one_more(y, x, edges[k], omega) for k in range(3)], rtol=1e-6)
    assert found.test("udmax").statistic == pytest.approx(max(sup_f))


@pytest.mark.parametrize(("trim", "level", "null"), [(0.1, 0.01, "asymptotic"), (0.2, 0.4, "grid")])
def test_trim_level_and_null_decide_as_defined(trim, level, null):
    y, x, _ = two_breaks(1)
    options = {"max_breaks": 3, "trim": trim, "level": level, "null": null, "cov": "homoskedastic"}
    found = gk.multiple_breaks(gk.Model.ols(y, x), devices=jax.devices(), **options)
    edges = (0, *found.partition(1), ROWS)
    assert found.test("supf(2|1)").statistic == pytest.approx(one_more(y, x, edges, None, int(trim * ROWS)))
    single = gk.break_scan(gk.Model.ols(y, x), "twostep", trim=trim, null=null).test("wald").critical_values[0.05]
    assert found.test("supf(1)").critical_values[0.05] == pytest.approx(single, rel=1e-4)
    critical = np.array([found.test(f"supf({k})").critical_values[0.01] for k in (1, 2, 3)])
    if level == 0.01:
        assert_allclose(found.path("wdmax"), found.path("udmax") * critical[0] / critical, rtol=0.03)
    rejected = [found.test(name).pvalue <= level for name in ("udmax", "supf(2|1)", "supf(3|2)")]
    assert found.n_breaks == [*rejected, False].index(False)


def test_a_likelihood_and_general_moments_test_one_more_break_within_each_regime():
    y = two_breaks()[0] - two_breaks()[1][:, 1] * (1 + (TIME >= 85)) + 2 * (TIME >= 85)
    ones = np.ones((ROWS, 1))
    likelihood = gk.Model.from_loglike(lambda t, y: -((y - t[0]) ** 2), y, [0.0])
    for exact in (False, True):
        found = gk.multiple_breaks(likelihood, max_breaks=2, exact=exact)
        edges = (0, *found.partition(1), ROWS)
        assert found.test("supf(2|1)").statistic == pytest.approx(one_more(y, ones, edges, robust))
    found = gk.multiple_breaks(gk.Model(lambda t, y: y - t[0], y, [0.0]), max_breaks=2)
    peaks = [
        statistic(y, ones, (a, split, b), robust)
        for a, b in itertools.pairwise((0, *found.partition(1), ROWS))
        for split in range(a + SHORTEST, b - SHORTEST + 1)
    ]
    assert found.test("supf(2|1)").statistic == pytest.approx(max(peaks))


@pytest.mark.parametrize(
    ("method", "options"),
    [
        (None, {"cov": gk.HAC()}),
        (None, {"cov": gk.HAC("parzen", bandwidth="andrews")}),
        ("twostep", {"cov": gk.HAC("quadratic-spectral", bandwidth="andrews", prewhiten=True)}),
        ("cue", {"smooth": "auto"}),
    ],
)
@pytest.mark.filterwarnings("ignore:.*on segments failed")
def test_a_break_does_not_inflate_an_automatic_bandwidth(method, options):
    noise = np.convolve(np.random.default_rng(2).normal(size=ROWS + 1), [1, 0.5], "valid")
    found = gk.multiple_breaks(gk.Model.ols(noise + 20 * (TIME >= 60), np.ones(ROWS)), method, max_breaks=2, **options)
    within = np.concatenate([part - part.mean() for part in np.split(noise, [60])])
    wanted = gk.fit(gk.Model.ols(within, np.ones(ROWS)), method or "onestep", **options)
    assert found.partition().tolist() == [60] and found.fit.smooth == wanted.smooth
    assert found.fit.bandwidth == pytest.approx(wanted.bandwidth)


def test_with_an_automatic_bandwidth_the_variances_are_unbiased_for_independent_rows():
    y, ones = np.random.default_rng(3).normal(size=ROWS) + 2 * (TIME >= 60), np.ones((ROWS, 1))
    found = gk.multiple_breaks(gk.Model.ols(y, ones), max_breaks=2, cov=gk.HAC())

    def omega(g, _):
        expected = np.trace(reference.bartlett(np.eye(len(g)) - 1 / len(g), found.fit.bandwidth))
        return reference.bartlett(g, found.fit.bandwidth) / expected

    assert found.test("supf(2|1)").statistic == pytest.approx(one_more(y, ones, (0, *found.partition(1), ROWS), omega))


@pytest.mark.parametrize("options", [{}, {"cov": "homoskedastic"}, {"cov": gk.HAC()}, {"select": "bic"}])
def test_regimes_with_no_noise(options):
    noise, x = np.random.default_rng(0).normal(size=(2, ROWS))
    ones, both = np.ones((ROWS, 1)), cases.with_constant(x)
    designs = [
        (np.where(TIME < 80, 3 + noise, 0.25), ones, [80], [0.25]),
        (np.where(TIME < 40, 0.0, np.where(TIME < 80, 5 + noise, 0.1)), ones, [40, 80], [0.1]),
        (np.where(TIME < 44, 0.3, np.where(TIME < 90, 0.7, 1e6)), ones, [44, 90], [1e6]),
        (np.where(TIME < 70, 15 + x + noise, 0.1 - 2 * x), both, [70], [0.1, -2]),
    ]
    for y, regressors, splits, last in designs:
        found = gk.multiple_breaks(gk.Model.ols(y, regressors), **options)
        assert found.partition().tolist() == splits and np.ptp(found.intervals(), axis=1).max() <= 4
        assert_allclose([found.fits()[-1].theta, found.fits()[-1].se], [last, np.zeros(len(last))], atol=1e-9)
        assert "exactly" in found.summary() and found.plot().axes


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("cov", ["robust", gk.HAC(lags=2)])
def test_a_partial_change_with_no_noise_is_certain(seed, cov):
    x = np.random.default_rng(seed).normal(size=ROWS)
    model = gk.Model.ols(np.where(TIME < 50, 1 + 2 * x, 5 + 2 * x), cases.with_constant(x))
    found = gk.multiple_breaks(model, max_breaks=2, changing=[0], cov=cov)
    assert found.partition().tolist() == [50] and "exactly" in found.summary()
    assert (found.test("supf(1)").statistic, found.test("supf(2|1)").statistic) == (np.inf, 0)
    assert_allclose([found.fits()[1].theta, found.fits()[1].se], [[5, 2], [0, 0]], atol=1e-12)


def test_a_break_that_leaves_no_digits_for_the_others_is_named():
    y = np.random.default_rng(0).normal(size=ROWS) + 4 * (TIME >= 80)
    assert gk.multiple_breaks(gk.Model.ols(y + 1e5 * (TIME >= 40), np.ones(ROWS))).partition(2).tolist() == [40, 80]
    with pytest.warns(gk.GelkitWarning, match="rounding may have misplaced"):
        found = gk.multiple_breaks(gk.Model.ols(y + 1e9 * (TIME >= 40), np.ones(ROWS)))
    assert "misplaced" in found.summary()


def test_only_the_partition_that_is_read_gets_its_intervals(monkeypatch):
    seen, evidence = [], Search.evidence
    monkeypatch.setattr(Search, "evidence", lambda own, edges, fits: seen.append(edges) or evidence(own, edges, fits))
    y = np.random.default_rng(0).normal(size=ROWS) + 9 * (TIME >= 80)
    found = gk.multiple_breaks(gk.Model.ols(y, np.ones(ROWS)))
    assert found.n_breaks == 1 and not seen
    assert "95% interval" in found.summary() and found.intervals().shape == (1, 2) and seen == [(0, 80, ROWS)]


def kinked(seed):
    return 0.1 * TIME + 0.2 * np.maximum(TIME - 59.5, 0) + np.random.default_rng(seed).normal(size=ROWS)


TREND = cases.with_constant(TIME)


def test_at_a_kink_the_interval_inverts_the_likelihood_ratio():
    y, splits = kinked(0), np.arange(SHORTEST, ROWS - SHORTEST + 1)
    found = gk.multiple_breaks(gk.Model.ols(y, TREND), max_breaks=1, cov="homoskedastic")
    path = np.array([squares(y, TREND, (0, split, ROWS)) for split in splits])
    best = splits[path.argmin()]
    variance = max(squares(y, TREND, pair) / np.ptp(pair) for pair in ((0, best), (best, ROWS)))
    for level in (0.8, 0.99):
        accepted = splits[path - path.min() <= -2 * np.log((1 - level) / 2) * variance]
        assert found.intervals(1, level)[0].tolist() == [accepted[0], accepted[-1]]


@pytest.mark.parametrize("general", [False, True])
def test_intervals_cover_a_kink_and_stay_short(general):
    model = gk.Model.ols(kinked(0), TREND)
    if general:
        model = gk.Model(lambda b, d: (d["y"] - d["x"] @ b)[:, None] * d["x"], model.data, np.zeros(2))
    limits = []
    for seed in range(20):
        sample = model.with_data({"y": kinked(seed), "x": TREND})
        scan = gk.break_scan(sample, "twostep")
        limits.append([gk.multiple_breaks(sample, max_breaks=1).intervals(1)[0], scan.date_interval()])
    first, last = np.moveaxis(limits, -1, 0)
    assert (((first <= 60) & (last >= 60)).sum(axis=0) >= 18).all() and np.median(last - first) < 35
    assert pickle.loads(pickle.dumps(scan)).date_interval().tolist() == scan.date_interval().tolist()
    with pytest.warns(gk.GelkitWarning, match="asymptotic one"):
        jax.tree.map(np.copy, scan).date_interval()
