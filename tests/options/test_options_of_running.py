"""Options that say how the work is done or shown, and must leave the numbers as they are."""

import jax
import matplotlib.pyplot as plt
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from option_cases import ROWS, SAMPLES, SLOPE, SLOPE_BOX
from textbook import Estimator

import gelkit as gk

TAKE_AN_OPTIMIZER = {
    "fit": lambda model, **more: gk.fit(model, "twostep", **more).theta,
    "break_scan": lambda model, **more: gk.break_scan(model, "twostep", at=[47, 72], **more).path("wald"),
    "rolling": lambda model, **more: gk.rolling(model, 70, "twostep", step=23, **more).theta,
    "score_tests": lambda model, **more: gk.score_tests(model, **more).path("lm"),
    "cusum": lambda model, **more: gk.cusum(model, **more).process("ols"),
    "end_of_sample": lambda model, **more: gk.end_of_sample(model, 7, "twostep", **more).path("s"),
    "monitor": lambda model, **more: gk.monitor(model, 90, **more).process,
    "confidence_set": lambda model, **more: gk.confidence_set(model, grid={1: [0.55, 0.7]}, **more).statistic("k"),
}
ADAM = optax.adam(0.05)


class Consulted(Exception):
    pass


def object_to_it(*_, **__):
    raise Consulted


@pytest.mark.parametrize("name", TAKE_AN_OPTIMIZER)
def test_an_optimizer_is_used_even_where_there_is_a_closed_form(name):
    with pytest.raises(Consulted):
        TAKE_AN_OPTIMIZER[name](
            SAMPLES["iv"].model(), optimizer=optax.GradientTransformation(lambda _: (), object_to_it)
        )


@pytest.mark.parametrize("name", TAKE_AN_OPTIMIZER)
@pytest.mark.long
def test_an_optimizer_finds_the_closed_form(name):
    run, model = TAKE_AN_OPTIMIZER[name], SAMPLES["iv"].model()
    assert_allclose(run(model, optimizer=ADAM), run(model), rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("function", [gk.parameter_path, gk.cusum, gk.confidence_set])
def test_fixed_is_refused_where_it_would_be_ignored(function):
    with pytest.raises(gk.InputError, match="fixed"):
        function(SAMPLES["iv"].model(), fixed={0: 0.4})


@pytest.mark.parametrize("function", [gk.monitor, gk.end_of_sample])
def test_fixed_is_refused_by_functions_of_windows(function):
    with pytest.raises(gk.InputError, match="fixed"):
        function(SAMPLES["iv"].model(), 50, fixed={0: 0.4})


@pytest.mark.parametrize(
    "options", [{"center": True}, {"optimizer": ADAM}, {"weight": np.eye(3)}, {"cov": "homoskedastic"}], ids=list
)
def test_weak_id_scan_refuses_what_it_would_ignore(options):
    with pytest.raises(gk.InputError, match=next(iter(options))):
        gk.weak_id_scan(SLOPE.model(bounds=SLOPE_BOX), "cue", **options)


def test_a_monitor_refuses_clusters():
    with pytest.raises(gk.InputError, match="clusters"):
        gk.monitor(SAMPLES["iv"].model(), 90, cov=gk.Cluster(ids=np.arange(ROWS) // 3))


TAKE_DEVICES = {
    "rolling": lambda devices: gk.rolling(SAMPLES["iv"].model(), 70, "et", smooth=1, step=23, devices=devices).theta,
    "end_of_sample": lambda devices: gk.end_of_sample(SAMPLES["general"].model(), 7, devices=devices).path("s"),
    "confidence_set": lambda devices: gk.confidence_set(
        SAMPLES["iv"].model(), grid={1: [0.55, 0.6, 0.7], 0: [0.35, 0.45]}, devices=devices
    ).statistic("k"),
    "weak_id_scan": lambda devices: gk.weak_id_scan(
        SLOPE.model(bounds=SLOPE_BOX), smooth=1, at=[55, 72], devices=devices
    ).path("kgel"),
    "cointegration_breakdown": lambda devices: gk.cointegration_breakdown(
        SAMPLES["ols"].model(), 7, estimator=gk.FMOLS(), devices=devices
    ).path("r"),
}


@pytest.mark.parametrize("name", TAKE_DEVICES)
@pytest.mark.long
def test_devices_change_nothing(name):
    assert_allclose(TAKE_DEVICES[name](jax.devices()), TAKE_DEVICES[name](None), rtol=1e-8)


@pytest.mark.parametrize(("seed", "chunk"), [(0, None), (5, 7)])
def test_a_simulation_is_a_loop_over_keys(seed, chunk, x64):
    def pvalues(power):
        keys = (jax.random.fold_in(jax.random.key(seed), i) for i in range(50))
        run = gk.monte_carlo(jax.random.uniform, lambda u: u**power, reps=50, seed=seed, chunk=chunk)
        return run, np.array([jax.random.uniform(key) for key in keys]) ** power

    (null, p_null), (other, p) = pvalues(2), pvalues(3)
    assert_allclose(other.values, p)
    for level in (0.1, 0.3):
        rate = np.mean(p <= level)
        assert_allclose(
            [other.rejection_rate(level), other.rejection_se(level)], [rate, (rate * (1 - rate) / 50) ** 0.5]
        )
        assert other.power(null, level) == pytest.approx(np.mean(p <= np.sort(p_null)[round(50 * level) - 1]))


def weighted_wald(weights, split):
    """For least squares, where a row of weight two counts as two rows."""
    thetas, cov = [], 0
    for rows in slice(split), slice(split, None):
        w, y, x = weights[rows], SAMPLES["ols"].y[rows], SAMPLES["ols"].x[rows]
        bread = np.linalg.inv(x.T * w @ x)
        thetas.append(bread @ (x.T * w) @ y)
        cov = cov + bread @ (x.T * w * (y - x @ thetas[-1]) ** 2) @ x @ bread
    return (thetas[0] - thetas[1]) @ np.linalg.solve(cov, thetas[0] - thetas[1])


@pytest.mark.parametrize(
    ("functional", "reduce"),
    [
        ("sup", np.max),
        ("ave", np.mean),
        ("exp", lambda q: np.log(np.exp(q / 2).mean())),
        (gk.Exp(1), lambda q: np.log(np.exp(q / 4).mean())),
    ],
    ids=["sup", "ave", "exp", "Exp(1)"],
)
def test_the_influence_of_each_row_on_each_functional(functional, reduce):
    def statistic(weights):
        return reduce(np.array([weighted_wald(weights, split) for split in (47, 72)]))

    want = [(statistic(1 + step) - statistic(1 - step)) / 2e-5 for step in 1e-5 * np.eye(ROWS)]
    scan, (figure, ax) = gk.break_scan(SAMPLES["ols"].model(), "onestep", at=[47, 72]), plt.subplots()
    assert_allclose(scan.influence("wald", functional), want, atol=1e-6)
    assert scan.plot_influence("wald", functional, ax=ax) is figure
    assert_allclose([bar[1, 1] for bar in ax.collections[0].get_segments()], want, atol=1e-6)


def test_each_plot_draws_the_named_path_on_the_axes_given():
    iv, ols = SAMPLES["iv"].model(), SAMPLES["ols"].model()
    reports = gk.break_scan(iv, "twostep"), gk.score_tests(iv), gk.regression_scan(ols, bootstrap=None), gk.cusum(ols)
    for report in (
        *reports,
        gk.weak_id_scan(SLOPE.model(bounds=SLOPE_BOX), smooth=1, at=[55, 72]),
        gk.end_of_sample(iv, 7),
    ):
        for name in report.names:
            figure, ax = plt.subplots()
            want = report.process(name)[:, 0] if isinstance(report, gk.Cusum) else report.path(name)
            assert report.plot(name, ax=ax) is figure and figure.axes == [ax]
            assert_allclose(ax.lines[0].get_ydata()[: len(want)], want)
            plt.close(figure)


def test_the_plots_of_other_results_go_on_the_axes_given():
    model = SAMPLES["iv"].model()
    fit, watch, windows = gk.fit(model, "twostep"), gk.monitor(model, 90), gk.rolling(model, 70, "twostep")
    sets = gk.confidence_set(model, grid={1: [0.55, 0.7]})
    for plot, want in [
        (lambda ax: fit.plot(ax=ax), ROWS * fit.probabilities),
        (lambda ax: watch.plot(ax=ax), watch.process[:, 0]),
        (lambda ax: windows.plot(1, ax=ax), windows.theta[:, 1]),
        (lambda ax: sets.plot(ax=ax), sets.pvalue("s")),
    ]:
        figure, ax = plt.subplots()
        assert plot(ax) is figure
        assert_allclose(ax.lines[0].get_ydata(), want)


@pytest.mark.parametrize("named", [False, True])
def test_compare_prints_each_fit_in_its_own_column(named):
    methods = ("onestep", "twostep")
    fits = [gk.fit(SAMPLES["iv"].model(names=["level", "slope"]), method) for method in methods]
    text = gk.compare(fits=dict(zip(["first", "second"], fits, strict=True)) if named else fits)
    lines = text.splitlines()
    row = next(i for i, line in enumerate(lines) if line.split()[:1] == ["slope"])
    printed = [[float(word.strip("()*")) for word in lines[i].split()[-2:]] for i in (row, row + 1)]
    want = [Estimator(SAMPLES["iv"], method).fit() for method in methods]
    assert_allclose(printed, [[fit.theta[1] for fit in want], [fit.se[1] for fit in want]], atol=5e-4)
    assert (["first", "second"] in [line.split() for line in lines]) == named
