import cases
import jax
import numpy as np
import pytest
import reference
from numpy.testing import assert_allclose
from scipy import optimize, stats

import gelkit as gk
from gelkit._estimation import robust
from gelkit._estimators.divergences import ExponentialTilting
from gelkit._stability import weak_id
from gelkit._sums.sets import Sets

BOX = ([-0.2, -0.05], [0.6, 0.8])


def weak_data(seed, strength=0.0):
    rng = np.random.default_rng(seed)
    z, v = rng.normal(size=(100, 3)), rng.normal(size=100)
    x = strength * z.sum(axis=1) + v
    return x + 0.8 * v + 0.6 * rng.normal(size=100), x, z


def criteria(theta, y, x, z, split):
    """GELR and KGEL by ET."""
    total = np.zeros(2)
    for part in slice(split), slice(split, None):
        g = (y - theta * x)[part, None] * z[part]
        lam, value = reference.multiplier(g, "et")
        k = g @ np.linalg.solve(g.T @ g, np.exp(g @ lam) @ (x[:, None] * z)[part])
        total += 2 * value, 2 * reference.multiplier(k[:, None], "et")[1]
    return total


@pytest.mark.parametrize("seed", range(5))
def test_the_minimum_is_global_with_irrelevant_instruments(seed):
    data = weak_data(seed)
    scan = gk.weak_id_scan(gk.Model.iv(*data, bounds=(-5, 5)), trim=0.3)
    grid = np.linspace(-5, 5, 401)
    for i in (0, 13, 40):
        values = np.array([criteria(theta, *data, scan.splits[i]) for theta in grid])
        for k, name in enumerate(["gelr", "kgel"]):
            best = grid[values[:, k].argmin()]
            around = max(best - 0.025, -5), min(best + 0.025, 5)
            lowest = optimize.minimize_scalar(
                lambda t, i=i, k=k: criteria(t, *data, scan.splits[i])[k], bounds=around
            ).fun
            assert_allclose(scan.path(name)[i], min(lowest, values[:, k].min()), rtol=1e-4, atol=1e-5)


def test_a_minimum_that_only_later_splits_find_is_passed_back():
    rng = np.random.default_rng(2)
    z, v = rng.normal(size=(400, 3)), rng.normal(size=400)
    rng.normal(size=3)
    y = 1.8 * v + 0.6 * rng.standard_t(5, size=400)
    scan = gk.weak_id_scan(gk.Model.iv(y, v, z, bounds=(-5, 5)))
    backwards = gk.weak_id_scan(gk.Model.iv(y[::-1], v[::-1], z[::-1], bounds=(-5, 5)))
    assert_allclose(scan.path("kgel"), backwards.path("kgel")[::-1], atol=1e-6)
    on_grid = min(criteria(theta, y, v, z, scan.test("kgel").split)[1] for theta in np.linspace(-5, 5, 501))
    assert on_grid - 0.02 < scan.test("kgel").statistic <= on_grid


def test_a_compiled_search_finds_the_same_minima(monkeypatch):
    model = gk.Model.iv(*weak_data(1), bounds=(-5, 5))
    plain = gk.weak_id_scan(model, trim=0.3)
    monkeypatch.setattr(weak_id, "_WORTH_COMPILING", 0)
    assert_allclose(gk.weak_id_scan(model, trim=0.3).path("kgel"), plain.path("kgel"), atol=1e-7)


def test_all_four_statistics_with_smoothing():
    model = cases.exponential(400, shift=0.3, bounds=BOX)
    scan = gk.weak_id_scan(model, "el", smooth=1, at=200)
    want = [7.51829417, 6.19968131, 5.90662148, 5.24285453]  # from a separate NumPy implementation
    assert_allclose([scan.path(name)[0] for name in scan.names], want, rtol=1e-5)
    tests = [scan.test(name) for name in scan.names]
    assert [test.df for test in tests] == [8, 8, 4, 4]  # at a known date, those of both sides
    assert_allclose([test.pvalue for test in tests], stats.chi2.sf(want, [8, 8, 4, 4]), rtol=1e-4)
    assert "upper bound" in scan.summary()


def test_without_bounds_a_warning_names_the_box():
    y, x, z = weak_data(0, strength=1.0)
    with pytest.warns(gk.GelkitWarning, match=r"ten standard errors: theta\[0\] in \["):
        scan = gk.weak_id_scan(gk.Model.iv(y, x, z), trim=0.3)
    assert_allclose(scan.box[:, 0], scan.fit.theta + np.array([-10, 10]) * scan.fit.se)
    test = scan.test("kgel")
    assert test.pvalue == gk.null_distribution("overid", "sup", 1, trim=0.3).sf(test.statistic)


def test_it_works_where_the_parameters_cannot_be_told_apart():
    y, x, z = weak_data(0, strength=1.0)
    y = y + 3 * x * (np.arange(100) >= 50)
    tied = gk.Model.iv(y, np.column_stack([x, x]), z[:, :2], bounds=(-2, 2))
    scan = gk.weak_id_scan(tied, "cue", at=50)

    def criterion(total):
        return sum(2 * reference.multiplier(g, "cue")[1] for g in np.split((y - total * x)[:, None] * z[:, :2], 2))

    assert not scan.fit.ok and "fit failed" in scan.summary()
    assert_allclose(scan.path("gelr"), min(map(criterion, np.linspace(-4, 4, 4001))), rtol=1e-4)
    assert scan.path("kgel") == scan.path("gelr") and scan.test().pvalue < 0.05
    with pytest.raises(gk.ConvergenceError, match="finite bounds"):
        gk.weak_id_scan(gk.Model.iv(y, np.column_stack([x, x]), z[:, :2]), "cue", at=50)


@pytest.mark.parametrize("options", [{"method": "twostep"}, {"method": "cue", "cov": gk.HAC()}])
def test_only_gel_is_accepted(options):
    with pytest.raises(gk.InputError, match="needs a GEL method"):
        gk.weak_id_scan(cases.exponential(bounds=BOX), **options)


def test_the_search_takes_no_k_value_from_the_edge_of_the_hull(x64):
    """At theta = 0 the two moments are equal in most rows, and the second is the greater in the rest."""
    rng, few = np.random.default_rng(0), np.arange(100) < 10
    y, x = np.where(few, 0.1, rng.normal(size=100)), 1 + rng.normal(size=100)
    sample = gk.fit(gk.Model.iv(y, x, np.column_stack([np.ones(100), 1 + few])))._source.sample
    tile, et = sample.on(Sets.of([0, 0], 100), np.array([[0.0], [0.3]])), ExponentialTilting()
    with np.errstate(all="ignore"):
        (on_edge, inside), gradient, _ = robust.k_with_gradient(et, tile)
    # The few rows get no probability, and the others are tilted to a mean of zero.
    assert on_edge == pytest.approx(2 * (10 + reference.multiplier(y[~few, None], "et")[1]), rel=1e-6)
    assert inside < on_edge and gradient[0] == 0 and gradient[1] != 0


@pytest.mark.parametrize("points", [None, 1024])
def test_a_minimum_that_the_screen_ranks_low_is_found(points):
    """Of some twenty minima of CUE's criterion, the tenth leads to ET's lowest."""
    rng = np.random.default_rng(2)
    z, v = rng.normal(size=(120, 3)), rng.normal(size=(120, 2))
    x, z = 0.05 * z[:, :2] + v, cases.with_constant(z)
    y = np.sin(x[:, 0]) + 0.5 * x[:, 1] + 0.5 * v[:, 0] + 0.6 * rng.normal(size=120)

    def moments(theta, _, sin=jax.numpy.sin):
        return (y - sin(2 * theta[0] * x[:, 0]) - theta[1] * x[:, 1])[:, None] * z

    def gelr(theta):
        return 2 * sum(reference.multiplier(side, "et")[1] for side in np.split(moments(theta, None, np.sin), [18]))

    scan = gk.weak_id_scan(gk.Model(moments, y, [0.4, 0.4], bounds=(-3, 3)), at=[18], points=points)
    lowest, rival = (optimize.minimize(gelr, start, method="Nelder-Mead").fun for start in ([-2, 0], [2.8, 1.4]))
    assert lowest < rival - 1 and scan.path("gelr")[0] == pytest.approx(lowest, abs=1e-4)


def test_a_narrow_minimum_is_found_from_a_start_that_lies_far_above_it(x64):
    """With strong instruments KGEL has a second valley, near the greatest GELR. At this split it is the lower."""
    *z, v, e = np.asarray(jax.random.normal(jax.random.fold_in(jax.random.key(2), 40), (5, 200)))
    x = 0.6 * sum(z) + v
    data = (1 + 0.7 * (np.arange(200) >= 100)) * x + 0.9 * v + 0.19**0.5 * e, x, np.column_stack(z)
    scan = gk.weak_id_scan(gk.Model.iv(*data, bounds=(-9, 11)))
    near, far = (
        optimize.minimize_scalar(lambda theta: criteria(theta, *data, 79)[1], bounds=box).fun
        for box in ((0.8, 1.8), (2.5, 2.6))
    )
    assert far < near - 10 and scan.path("kgel")[scan.splits == 79] == pytest.approx(far, abs=1e-4)
