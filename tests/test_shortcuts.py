"""Every fast path gives the numbers of a plain fit on each set of rows."""

import cases
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.signal

import gelkit as gk
from gelkit._estimation import levels, plan, running
from gelkit._model.moments import Moments, fixed_parts
from gelkit._stability import anchors, outline
from gelkit._stability.bootstrap import orders
from gelkit._sums import sample
from gelkit._sums.places import Windows
from gelkit._sums.sample import Sample
from gelkit._sums.tile import Tile


def assert_same(fast, slow, tolerance):
    np.testing.assert_array_equal(fast.status, slow.status)
    np.testing.assert_allclose(fast.before, slow.before, rtol=tolerance, atol=tolerance)
    np.testing.assert_allclose(fast.se_after, slow.se_after, rtol=tolerance)
    for name in slow.names:
        np.testing.assert_allclose(fast.path(name), slow.path(name), rtol=tolerance, atol=tolerance, err_msg=name)


@pytest.mark.parametrize(
    ("moments", "expected"),
    [
        (lambda t, x: x[1:] - t[0] * x[:-1] / 2, True),
        (lambda t, x: jnp.where(x > 0, jnp.cumsum(t[0] * x), jnp.sin(x) - t[0]), True),
        (lambda t, x: x - t[0] * t[0], False),
        (lambda t, x: x - 1 / t[0], False),
        (lambda t, x: jnp.where(t[0] > 5, x, x - t[0]), False),  # affine wherever a probe would look
        (lambda t, x: x - jnp.minimum(t[0], 9), False),
    ],
)
def test_affine_moments_are_read_from_the_program(moments, expected):
    assert gk.Model(moments, np.arange(1.0, 9), [1.0])._contract.moments.program.is_affine is expected


def trending(origin=0, seed=0):
    rng = np.random.default_rng(seed)
    year, z = 1950 + np.arange(199) / 4, rng.normal(size=(199, 3))
    x = z.sum(axis=1).cumsum() * 0.1 + z.sum(axis=1)
    y = 1e4 + 3 * year + x + rng.normal(size=199) + 30 * (year > 1980)
    return gk.Model.iv(y, cases.with_constant(year - origin, x), cases.with_constant(year - origin, z))


@pytest.mark.parametrize(
    ("build", "method", "options"),
    [
        (trending, "twostep", {"cov": gk.HAC(lags=20)}),
        (cases.phillips, "twostep", {"cov": gk.HAC("quadratic-spectral"), "center": True, "changing": [1]}),
        (cases.phillips, "iterated", {"cov": "homoskedastic", "center": True}),
        (cases.phillips, "cue", {"smooth": 1}),
        (cases.phillips, "twostep", {"cov": gk.Cluster(np.arange(199) // 3), "center": True}),
        (cases.phillips, "cue", {"cov": gk.HAC(lags=3)}),
        (trending, "twostep", {"cov": gk.HAC(lags=5, prewhiten=True)}),
        (cases.phillips, "iterated", {"cov": gk.HAC("quadratic-spectral", prewhiten=True), "changing": [1]}),
        (cases.phillips, "twostep", {"cov": gk.HAC("quadratic-spectral", prewhiten=True), "center": True}),
    ],
)
@pytest.mark.filterwarnings("ignore:.*splits failed")
def test_running_sums_match_the_solver(monkeypatch, build, method, options):
    fast = gk.break_scan(build(), method, trim=0.25, **options)
    monkeypatch.setattr(running, "basis_for", lambda *_: None)
    assert_same(fast, gk.break_scan(build(), method, trim=0.25, **options), 1e-5)


@pytest.mark.parametrize("where", [{"trim": 0.25}, {"at": list(range(60, 150, 12))}])
@pytest.mark.filterwarnings("ignore:.*failed")
def test_prewhitening_keeps_its_digits_beside_a_calendar_year(where):
    hac = gk.HAC(lags=5, prewhiten=True)
    as_given, centred = (gk.break_scan(trending(origin, 2), "twostep", cov=hac, **where) for origin in (0, 1980))
    assert as_given.ok.mean() > 0.8
    np.testing.assert_allclose(as_given.path("wald")[as_given.ok], centred.path("wald")[as_given.ok], rtol=1e-6)


@pytest.mark.parametrize("lags", [0, 3, 39])
def test_prewhitened_windows_from_running_sums_match_single_fits(lags):
    data, hac = cases.exponential_data(160), gk.HAC(lags=lags, prewhiten=True)
    y, x, z = data["y"].cumsum() / 9, cases.with_constant(data["x"]), data["z"]
    windows = gk.rolling(gk.Model.iv(y, x, z), 40, "twostep", cov=hac)
    for first in (0, 1, 57, 120):
        alone = gk.fit(gk.Model.iv(*(part[first : first + 40] for part in (y, x, z))), "twostep", cov=hac)
        np.testing.assert_allclose([windows.theta[first], windows.se[first]], [alone.theta, alone.se], rtol=1e-7)


def test_a_long_linear_scan_compiles_no_solver_and_matches_single_fits(compilations):
    data = cases.exponential_data(30_000)
    y, x, z = data["y"], cases.with_constant(data["x"]), data["z"]
    model, hac = gk.Model.iv(y, x, z), gk.HAC(lags=4)
    with compilations() as seen:
        scan = gk.break_scan(model, "twostep", cov=hac)
    assert scan.exact and {name for event, name in seen if "compile" in event} <= {"jit(values)", "jit(_fixed_parts)"}
    alone = gk.fit(gk.Model.iv(y[20_000:], x[20_000:], z[20_000:]), "twostep", cov=hac)
    np.testing.assert_allclose(scan.after[20_000 - scan.splits[0]], alone.theta, rtol=1e-9)
    np.testing.assert_allclose(scan.se_after[20_000 - scan.splits[0]], alone.se, rtol=1e-9)


@pytest.mark.parametrize("strides", [(16, 8, 1), (128, 64, 8, 2, 1)])
def test_the_levels_change_nothing_where_there_are_two_minima(monkeypatch, strides):
    whole = gk.break_scan(cases.euler(), "et", smooth=1)
    monkeypatch.setattr(plan, "STRIDES", strides)
    monkeypatch.setattr(levels, "_SMALL", 0)
    assert_same(gk.break_scan(cases.euler(), "et", smooth=1), whole, 1e-5)


@pytest.mark.parametrize(("method", "options"), [("el", {}), ("iterated", {"changing": [1]})])
def test_compiled_sums_change_nothing(monkeypatch, method, options):
    plain = gk.break_scan(cases.exponential(), method, **options)
    monkeypatch.setattr(sample, "_WORTH_COMPILING", 0)
    monkeypatch.setattr(sample, "_FEW", 0)
    assert_same(gk.break_scan(cases.exponential(), method, **options), plain, 1e-7)


@pytest.mark.parametrize("has_hidden_nan", [False, True])
def test_a_recursion_s_hessian_in_reverse_mode_is_that_in_forward_mode(monkeypatch, has_hidden_nan):
    def loglike(theta, y):
        _, mean = jax.lax.scan(lambda mean, y: (theta[0] + theta[1] * y + theta[2] * mean, mean), 0.0, y)
        above = jnp.where(y > 0, jnp.sqrt(jnp.exp(theta[3]) * y), 0.0) / 100 if has_hidden_nan else 0.0
        return -theta[3] - 0.5 * ((y - mean) * jnp.exp(-theta[3])) ** 2 + above

    shocks = np.random.default_rng(0).normal(size=400)
    model = gk.Model.from_loglike(loglike, scipy.signal.lfilter([1, 0.5], [1, -0.5], shocks), np.array([0, 0.5, 0, 0]))
    forward, calls, reverse = gk.break_scan(model, "twostep", trim=0.4), [], Tile.loglike_in_reverse
    monkeypatch.setattr(sample, "_WORTH_COMPILING", 0)
    monkeypatch.setattr(sample, "_FEW", 0)
    monkeypatch.setattr(Tile, "loglike_in_reverse", lambda tile: calls.append(tile) or reverse(tile))
    assert_same(gk.break_scan(model, "twostep", trim=0.4), forward, 1e-7)
    assert calls and not forward.status.any()


@pytest.mark.parametrize(
    "job",
    [
        lambda model: gk.break_scan(model, "et", smooth=1, trim=0.3).path("o_gel"),
        lambda model: gk.rolling(model, 45, "twostep", step=40, cov=gk.HAC(lags=1)).se,
        lambda model: gk.break_scan(model, "el", at=90, null="bootstrap", reps=19)._resampled["wald"],
        lambda model: gk.break_scan(model, "et", at=90, smooth=1, null="bootstrap", reps=19)._resampled["wald"],
    ],
)
@pytest.mark.filterwarnings("ignore:.*failed")
def test_a_linear_residual_in_numpy_is_the_model_s_own(monkeypatch, job):
    fast = job(cases.phillips())
    assert cases.phillips()._contract.moments.is_linear and np.isfinite(fast).mean() > 0.5
    monkeypatch.setattr(Moments, "is_linear", False)
    np.testing.assert_allclose(fast, job(cases.phillips()), rtol=1e-6)


@pytest.mark.parametrize("options", [{}, {"weights": np.arange(60.0)}])
@pytest.mark.parametrize("instruments", [0, 3])
def test_a_regression_compiles_nothing_and_its_columns_are_what_its_program_gives(
    x64, compilations, instruments, options
):
    y, x, z = np.split(np.random.default_rng(instruments).normal(size=(60, 3 + instruments)), [1, 3], axis=1)
    model = gk.Model.iv(y, x, z, **options) if instruments else gk.Model.ols(y, x, **options)
    with compilations() as seen:
        sample = gk.fit(model, "et")._source.sample
    assert not [name for event, name in seen if event == "backend_compile_duration"]
    for short, long in zip(sample.fixed, fixed_parts(sample.moments, sample.arrays), strict=True):
        np.testing.assert_array_equal(short, long)


@pytest.mark.parametrize(("rows", "seed"), [(500, 0), (37, 2**40 + 5), (64, 2**63 - 1), (70_001, 7)])
def test_a_known_seed_draws_the_rows_that_jax_does(x64, rows, seed):
    keys = [jax.random.fold_in(jax.random.key(seed), number) for number in (0, 3, 998)]
    want = np.array([jax.random.randint(key, (rows,), 0, rows) for key in keys])
    np.testing.assert_array_equal(orders(rows, np.array([0, 3, 998]), seed, 1), want)
    in_blocks = orders(rows, np.array([3]), seed, 5)
    np.testing.assert_array_equal(in_blocks[0, 5:10], (want[1, 1] + np.arange(5)) % rows)
    np.testing.assert_array_equal(jax.jit(lambda seed: orders(rows, np.array([3]), seed, 5))(seed), in_blocks)


@pytest.mark.parametrize(("method", "options"), [("et", {}), ("twostep", {"cov": gk.HAC(lags=2)})])
@pytest.mark.long
def test_outlined_draws_peak_where_whole_scans_of_the_same_rows_do(method, options):
    def peaks(exact):
        scan = gk.break_scan(cases.exponential(300), method, null="bootstrap", reps=19, exact=exact, **options)
        assert scan.approximations == ("outlines",) * (not exact) and scan.exact == exact
        return np.array([scan._resampled[name][:, 0] for name in ("wald", "lm", "lr")])

    ratio = peaks(False) / peaks(True)
    np.testing.assert_allclose(ratio[1], 1, rtol=1e-6)  # LM needs no outline
    assert abs(np.median(ratio) - 1) < 0.005 and abs(ratio.mean() - 1) < 0.02


@pytest.mark.filterwarnings("ignore:.*failed")
@pytest.mark.parametrize("options", [{}, {"cov": gk.HAC(lags=2)}, {"changing": [1]}])
def test_draws_too_wild_to_outline_are_scanned_at_every_split(monkeypatch, options):
    def draws(exact):
        model = cases.exponential(200)
        return gk.break_scan(model, "twostep", trim=0.3, null="bootstrap", reps=19, exact=exact, **options)._resampled

    monkeypatch.setattr(outline, "_WILD", 0)
    np.testing.assert_allclose(draws(False)["wald"], draws(True)["wald"], rtol=0.02)


@pytest.mark.parametrize(
    ("build", "method", "options"),
    [
        (lambda: cases.exponential(9000, seed=1, shift=1.0), "el", {}),
        (lambda: cases.exponential(6500, seed=2), "et", {"smooth": 1, "center": True, "changing": [1]}),
        (lambda: cases.exponential(4000, seed=1), "cue", {"cov": gk.HAC(lags=2)}),
        (lambda: cases.exponential(4000, seed=1), "twostep", {"cov": gk.HAC()}),
        (lambda: cases.exponential(4000, seed=1), "twostep", {"cov": gk.Cluster(np.arange(4000) // 3)}),
        (lambda: cases.exponential(4000, seed=3), "twostep", {"cov": gk.HAC(prewhiten=True)}),
        (lambda: cases.exponential(6500, seed=1), "etel", {}),
        (lambda: gk.Model.from_loglike(cases.logit_loglike, cases.logit_data(6500, shift=1.0), [0, 0]), "twostep", {}),
    ],
)
@pytest.mark.long
def test_a_long_scan_keeps_its_promise(build, method, options):
    model = build()
    fast = gk.break_scan(model, method, **options)
    peaks = [fast.test(name).split for name in fast.names]
    chosen = np.union1d(fast.splits[::29], peaks)
    exact = gk.break_scan(model, method, at=chosen, **options)
    assert exact.exact and not fast.exact and "exact=True" in fast.summary()
    for name in fast.names:
        np.testing.assert_allclose(fast.path(name)[chosen - fast.splits[0]], exact.path(name), rtol=1e-3, atol=1e-3)
        assert fast.test(name).statistic == pytest.approx(exact.test(name).statistic, rel=1e-7)


def test_the_lower_of_two_minima_is_followed_from_set_to_set():
    """Heavy tails and a false moment give ET two minima after these splits. Cold starts often find the higher."""
    data, t = cases.exponential_data(6000, 11, 2.0), np.arange(6000)
    noise = np.convolve(np.random.default_rng(11).normal(size=6000), np.ones(4), "same")
    data["y"] += 0.5 * data["z"][:, 1] * (t > 2000) + noise
    model = gk.Model(cases.exponential_moments, data, [0, 0])
    with pytest.warns(gk.GelkitWarning, match="At Wald's peak"):
        scan, cold = (gk.break_scan(model, "et", smooth=2, at=at) for at in (list(range(4300, 4530, 2)), 4500))
    assert scan.path("o_gel")[100] < cold.path("o_gel")[0] - 1


def test_an_anchor_that_is_beaten_ends_the_approximation(monkeypatch):
    def scanned(splits, theta):
        ones = np.ones((len(splits), 2, 1))
        return anchors.Scanned(theta * ones, ones, ones, 0 * splits, ones[:, 0, 0], {"wald": 1.0 * splits})

    class Scanner:
        """Its anchors find one minimum, and its exact fits another."""

        def exact(self, splits):
            return scanned(splits, 0.0)

        def anchor(self, splits, guesses):
            return scanned(splits, 5.0), splits

        def expand(self, fits):
            return fits

        def near(self, series, owners, splits):
            return self.anchor(splits, None)

    def approximate():
        return anchors.approximate(np.arange(100, 300), 400, Scanner())

    monkeypatch.setattr(anchors, "_ROUGH", 1)
    assert approximate() is None
    monkeypatch.setattr(anchors, "_AFFORDABLE", 0)
    with pytest.warns(gk.GelkitWarning, match="more than one minimum"):
        approximate()


def linear_iv():
    *z, v, e = np.random.default_rng(0).normal(size=(5, 800))
    return gk.Model.iv(1 + sum(z) + 2 * v + e, cases.with_constant(sum(z) + v), cases.with_constant(*z))


@pytest.mark.parametrize(
    ("build", "method", "options", "run"),
    [
        (lambda: cases.exponential(800), "et", {"smooth": 2, "step": 20}, 1),
        (lambda: cases.exponential(800), "twostep", {"cov": gk.HAC(lags=3), "step": 3}, 4),
        (lambda: cases.exponential(800), "etel", {}, 16),
        (lambda: cases.exponential(800), "cue", {"cov": gk.Cluster(np.arange(800) // 3)}, 16),
        (linear_iv, "el", {"smooth": 1}, 16),
    ],
)
def test_a_window_that_reads_only_its_rows_matches_one_that_reads_all(monkeypatch, build, method, options, run):
    """Runs of neighbours share one cut of the instruments."""
    model, runs, cut = build(), set(), Windows.cut_fixed
    assert model._contract.moments.is_row_local and model._contract.moments.index is not None
    monkeypatch.setattr(Windows, "cut_fixed", lambda own, series: runs.add(own.run) or cut(own, series))
    fast = gk.rolling(model, 160, method, **options)
    assert max(runs) >= run
    monkeypatch.setattr(Sample, "_window_length", lambda *_: None)
    slow = gk.rolling(model, 160, method, **options)
    np.testing.assert_allclose([fast.theta, fast.se], [slow.theta, slow.se], rtol=1e-6)


@pytest.mark.parametrize("method", ["twostep", "el"])
def test_leave_out_fits_from_a_series_match_exact_ones(method):
    data = cases.exponential_data(1600)
    data["y"][700] += 40  # so that some windows need their exact fit
    model = gk.Model(cases.exponential_moments, data, np.zeros(2))
    fast = gk.end_of_sample(model, 8, method)
    slow = gk.end_of_sample(model, 8, method, exact=True)
    assert "exact=True" in fast.summary() and "exact=True" not in slow.summary()
    np.testing.assert_allclose(fast.path("s"), slow.path("s"), rtol=1e-4)
    assert fast.test().pvalue == slow.test().pvalue


def test_equal_estimators_share_their_programs(compilations):
    def scan():
        return gk.weak_id_scan(cases.exponential(bounds=([-1, -1], [1, 1])), "et", at=100)

    gk.fit(cases.exponential(), "cue", cov=gk.HAC(lags=2)), scan()
    with compilations() as seen:
        gk.fit(cases.exponential(), "cue", cov=gk.HAC(lags=2)), scan()
    assert not [name for event, name in seen if "compile" in event]
