import pickle

import cases
import jax.numpy as jnp
import numpy as np
import pytest

import gelkit as gk


def test_influence_in_least_squares_has_its_closed_form():
    y, x = cases.okun_data()
    fit = gk.fit(cases.okun(), "twostep")
    influence = fit.influence()
    np.testing.assert_allclose(influence, np.linalg.pinv(x).T * (y - x @ fit.theta)[:, None], atol=1e-12)
    np.testing.assert_allclose(influence.T @ influence, fit.cov, rtol=1e-8)


def reweighted(row, copies):
    """Forty copies of each row, and `copies` more of one: that row's weight changes by copies / 40."""
    return np.repeat(np.arange(60), 40 + copies * (np.arange(60) == row))


@pytest.mark.parametrize("method", ["el", "twostep"])
@pytest.mark.long
def test_influence_is_the_effect_of_a_row_s_weight(method):
    data = cases.exponential_data(60, shift=0.5)
    model = gk.Model(cases.exponential_moments, data, np.zeros(2))
    scan = gk.break_scan(model, method, at=[25, 35])

    def numbers(copies):
        rows = reweighted(7, copies)
        other = model.with_data({key: value[rows] for key, value in data.items()})
        found = gk.break_scan(other, method, at=[1000 + copies, 1400 + copies])
        return np.array([*found.fit.theta, *(found.test(name, "ave").statistic / 40 for name in ("lm", "lr", "wald"))])

    ours = [*scan.fit.influence()[7], *(scan.influence(name, "ave")[7] for name in ("lm", "lr", "wald"))]
    np.testing.assert_allclose(ours, (numbers(1) - numbers(-1)) * 20, rtol=2e-3)
    # Doubling every weight doubles a statistic.
    assert scan.influence("wald").sum() == pytest.approx(scan.test("wald").statistic)
    assert "largest" in scan.plot_influence().axes[0].get_title(loc="left")


def test_sensitivity_is_the_effect_of_shifting_a_moment():
    data, weight = cases.phillips_data() | {"shift": np.zeros(5)}, np.diag([1.0, 2, 3, 4, 5])
    model = gk.Model(lambda t, d: cases.linear_moments(t, d) + d["shift"], data, np.zeros(3))
    fit = gk.fit(model, "onestep", weight=weight)
    shifted = [gk.fit(model.with_data(data | {"shift": e}), "onestep", weight=weight).theta for e in np.eye(5)]
    np.testing.assert_allclose(fit.sensitivity(), (np.array(shifted) - fit.theta).T, rtol=1e-7)
    gel = gk.fit(cases.exponential(), "el")
    omega = gel.moments.T @ gel.moments / gel.nobs**2
    np.testing.assert_allclose(gel.sensitivity() @ omega @ gel.sensitivity().T, gel.cov, rtol=1e-8)


def test_the_delta_method_matches_fitting_the_function_itself():
    y, x = cases.okun_data()
    delta = gk.fit(cases.okun(), "twostep").delta(lambda t: {"ratio": t[1] / t[0], "both": t[1:].sum()})
    direct = gk.fit(
        gk.Model.from_residual(lambda t, y: y - x @ jnp.array([t[0], t[0] * t[1], t[2]]), x, y, [0.2, -1, 0])
    )
    assert delta.names == ("ratio", "both") and "ratio" in delta.summary()
    assert (delta.estimate["ratio"], delta.se["ratio"]) == pytest.approx((direct.theta[1], direct.se[1]))


def test_bad_requests_are_explained():
    fit = gk.fit(cases.okun(), "twostep")
    with pytest.raises(gk.InputError, match=r"jax\.numpy"):
        fit.delta(lambda t: np.log(t[0]))
    with pytest.raises(gk.InputError, match="original result"):
        pickle.loads(pickle.dumps(fit)).influence()
