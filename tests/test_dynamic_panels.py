"""Dynamic panels against R's plm and pydynpd, and simulated moments against estimagic."""

import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from peers import samples

import gelkit as gk

PEERS = json.loads((Path(__file__).parent / "peers" / "panel_and_simulation.json").read_text())
FRAME, BALANCED = samples.dynamic_panel().sample(frac=1, random_state=0), samples.dynamic_panel(late_share=0)
LAGS = {"y": (2, None), "x": (2, 3)}


def model(frame=FRAME, formula="y ~ lag(y, 1) + x + w", gmm=LAGS, **options):
    return gk.Model.dynamic_panel(formula, frame, panel=("firm", "year"), gmm=gmm, **options)


def assert_matches(fit, peer, names=("theta", "se", "j", "ar2")):
    own = {"theta": fit.theta[:3], "se": fit.se[:3], "j": fit.criterion, "ar2": fit.serial_correlation(2).statistic}
    for name in names:
        assert_allclose(own[name], peer[name], rtol=1e-6, err_msg=name)


def test_difference_gmm_matches_plm():
    assert_matches(gk.fit(model(), "twostep", se="windmeijer"), PEERS["plm"]["twostep"])
    assert_matches(gk.fit(model(), "onestep"), PEERS["plm"]["onestep"], ["theta", "se", "ar2"])
    with_effects = gk.Model.dynamic_panel(
        "y ~ lag(y, 1) + x + w",
        FRAME,
        panel=("firm", "year"),
        gmm=LAGS,
        transform="difference",
        time_effects=True,
        collapse=True,
    )
    assert_matches(gk.fit(with_effects, "twostep", se="windmeijer"), PEERS["plm"]["effects"])
    assert with_effects.names[3:5] == ("year[2003]", "year[2004]")


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("system", {"transform": "system"}),
        ("collapsed", {"transform": "system", "collapse": True}),
        ("orthogonal", {"transform": "orthogonal"}),
    ],
)
@pytest.mark.filterwarnings("ignore:There are many moments")
def test_system_gmm_and_orthogonal_deviations_match_pydynpd(name, options):
    assert_matches(gk.fit(model(BALANCED, **options), "twostep", se="windmeijer"), PEERS["pydynpd"][name])


def test_with_every_lag_orthogonal_deviations_give_the_estimates_of_differences():
    one, other = (
        gk.fit(model(BALANCED, "y ~ lag(y, 1)", {"y": (2, None)}, transform=kind), "twostep")
        for kind in ("difference", "orthogonal")
    )
    assert_allclose([*one.theta, one.criterion], [*other.theta, other.criterion], rtol=1e-8)


def test_gel_and_the_difference_in_hansen_test_accept_valid_moments_and_reject_false_ones():
    frame = samples.dynamic_panel(1500)
    system = model(frame, transform="system", collapse=True)
    for method in ("twostep", "cue", "et"):
        fit = gk.fit(system, method)
        assert (abs(fit.theta[:3] - [0.5, 1, -0.5]) < 3 * fit.se[:3]).all()
        assert fit.test_moments("levels").df == 2 and fit.test_moments("levels").pvalue > 0.01
    assert fit.serial_correlation(1).pvalue < 1e-6 < fit.serial_correlation(2).pvalue and "order 2" in fit.summary()
    too_early = gk.fit(model(frame, gmm={"y": (2, None), "x": (1, 3)}, collapse=True), "twostep")
    assert too_early.test_moments("lag(x, 1)").pvalue < 1e-6


def test_what_is_left_out_is_counted():
    frame = FRAME[(FRAME.firm > 3) | (FRAME.year > 2005)]
    with pytest.warns(gk.GelkitWarning, match="outnumber"):
        few = model(frame[frame.firm < 16].assign(x=frame.x.where(frame.year > 2002, 0)))
    text = " ".join(gk.fit(few, "onestep").summary().split())
    assert "every row of 3 of the units" in text and "zero or collinear with the others were left out: 2" in text
    with pytest.raises(gk.InputError, match="collapse=True"):
        gk.fit(few, "twostep")
    with pytest.raises(gk.InputError, match="cannot instrument itself"):
        model(gmm={"x": (2, 3)})


def test_simulated_moments_match_estimagic():
    def simulate(theta, shocks):
        return jax.lax.scan(lambda last, e: (theta[0] + theta[1] * last + theta[2] * e,) * 2, jnp.zeros(10), shocks.T)[
            1
        ].T

    y, shocks = samples.simulated()
    simulated = gk.Model.from_simulation(
        simulate, lambda y: samples.features(y, jnp), y, [0.2, 0.5, 0.8], shocks=shocks
    )
    fit, peer = gk.fit(simulated, "twostep", center=True), PEERS["estimagic"]
    assert_allclose(fit.theta, peer["theta"], rtol=1e-5)
    assert_allclose(fit.se, np.array(peer["se"]) * 1.1**0.5, rtol=1e-4)  # it leaves the simulation's noise out
    assert_allclose(fit.sensitivity(), -np.array(peer["sensitivity"]), rtol=1e-3)  # its moments have the other sign
