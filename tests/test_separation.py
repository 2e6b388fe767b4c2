"""Moments that are linear in a few functions of theta are recognised, and their running sums give the rows' numbers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import gelkit as gk
from gelkit._estimation import running

X = 2 + np.random.default_rng(0).gamma(4, 0.5, size=(240, 3))
LAGS = np.arange(1.0, 4)

SEPARABLE = {
    "matched": lambda t, x: x - jnp.exp(t[0] + t[1] * LAGS),
    "central": lambda t, x: jnp.stack([(e := x[:, 0] - t[0]), e**2 - t[1], e**3 - t[1] ** 1.5], 1),
    "ratio": lambda t, x: (x[1:, 0] - (t[0] + t[0] * t[1] * x[:-1, 1]) / (1 + t[1]))[:, None] * x[:-1],
    "product": lambda t, x: (x[:, :2] @ jnp.tanh(t) * (1 - t[0]) - x[:, 2])[:, None] * x,
    "masked": lambda t, x: jnp.where(x > 4, x * t[0] ** 2, jnp.sin(t[1])) - x.mean(axis=0) * t[0],
    "demeaned": lambda t, x: (e := x * t[0] * t[1] + x**2 * t[1]) - e.mean(axis=0) + x - t[0],
}
OTHERS = {
    "index": lambda t, x: (x[:, 0] - jnp.exp(x[:, 1:] @ t))[:, None] * x,
    "denominator": lambda t, x: 1 - t[0] / (x + t[1]),
    "threshold": lambda t, x: jnp.where(x > 4 + t[0], x, t[1] * x) - t[0],
    "recursion": lambda t, x: jax.lax.scan(lambda h, e: (t[1] * h + e, h - t[0]), x[0], x)[1],
}


@pytest.mark.parametrize("name", SEPARABLE)
def test_the_terms_add_up_to_the_moments(name, x64):
    contract = gk.Model(SEPARABLE[name], X, [0.7, 0.4])._contract
    separation, (one, other) = contract.moments.program.separation, np.array([[0.7, 0.4], [-1.3, 2.1]])
    change = separation.functions(one, contract.arrays) - separation.functions(other, contract.arrays)
    right = SEPARABLE[name](one, X) - SEPARABLE[name](other, X)
    assert_allclose(np.tensordot(change, separation.coefficients(contract.arrays), 1), right, atol=1e-10)


@pytest.mark.parametrize("name", OTHERS)
def test_theta_inside_a_function_of_the_rows_is_not_taken_for_that(name):
    assert not gk.Model(OTHERS[name], X, [0.7, 0.4])._contract.moments.is_separable


@pytest.mark.parametrize(
    ("name", "start", "method", "options"),
    [
        ("matched", [1.0, 0.1], "twostep", {"cov": gk.HAC(lags=4)}),
        ("matched", [1.0, 0.1], "cue", {"center": True, "changing": [1]}),
        ("central", [4.0, 1.0], "cue", {"cov": gk.HAC(lags=2)}),
        ("central", [4.0, 1.0], "iterated", {"cov": gk.HAC(lags=2, prewhiten=True)}),
        ("ratio", [4.0, 0.1], "twostep", {"cov": gk.Cluster(np.arange(239) // 2)}),
        ("ratio", [4.0, 0.1], "cue", {"smooth": 1}),
    ],
)
def test_their_running_sums_match_the_rows(monkeypatch, name, start, method, options):
    model, used, estimate = gk.Model(SEPARABLE[name], X, start, leads=0), [], running.RunningSums.estimate
    monkeypatch.setattr(running.RunningSums, "estimate", lambda *given: used.append(1) or estimate(*given))
    fast = gk.break_scan(model, method, trim=0.3, **options)
    monkeypatch.setattr(running, "basis_for", lambda *_: None)
    slow = gk.break_scan(model, method, trim=0.3, **options)
    assert used and fast.ok.all()
    assert_allclose([fast.before, fast.se_after], [slow.before, slow.se_after], rtol=1e-4, atol=1e-6)
    for test in slow.names:
        assert_allclose(fast.path(test), slow.path(test), rtol=1e-4, atol=1e-5)


@pytest.mark.filterwarnings("ignore:.*windows failed")  # those across the shift
def test_terms_that_cancel_send_a_set_back_to_its_rows():
    """After a shift of 100 standard deviations, the powers of a side's mean hold few digits of its skewness."""
    x = X + 100 * (np.arange(240) >= 120)[:, None]
    windows = gk.rolling(gk.Model(SEPARABLE["central"], x, [4.0, 1.0]), 100, "twostep")
    right = gk.fit(gk.Model(SEPARABLE["central"], X[-100:], [4.0, 1.0]), "twostep")
    assert_allclose(windows.se[-1], right.se, rtol=1e-7)


def test_an_index_that_is_written_twice_is_one_index():
    def loglike(b, x):
        return (x[:, 0] > 4) * (x[:, 1:] @ b) - jax.nn.softplus(x[:, 1:] @ b)

    assert gk.Model.from_loglike(loglike, X, [0.0, 0.0])._contract.moments.index is not None
