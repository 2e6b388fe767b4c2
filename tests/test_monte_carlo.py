import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import gelkit as gk


def z_test(shift):
    return gk.monte_carlo(
        lambda key: shift + jax.random.normal(key), lambda z: jax.scipy.stats.norm.sf(1.5 * z), 4000, seed=int(shift)
    )


def test_rates_and_size_corrected_power_have_their_closed_forms():
    null = z_test(0.0)
    size = norm.sf(norm.isf(0.05) / 1.5)
    assert null.rejection_se() == pytest.approx((size * (1 - size) / 4000) ** 0.5, rel=0.1)
    assert null.rejection_rate() == pytest.approx(size, abs=3 * null.rejection_se())
    assert z_test(2.0).power(null) == pytest.approx(norm.sf(norm.isf(0.05) - 2), abs=0.04)
    steps = gk.monte_carlo(lambda key: jax.random.randint(key, (), 1, 8), lambda k: k / 7, 500)
    assert steps.power(steps, 0.2) == pytest.approx(0.2)


def test_a_seed_gives_the_same_result_for_any_chunk_and_compiles_once(compilations, x64):
    def run(chunk, seed=3):
        def simulate(key):
            return gk.Model.ols(jax.random.normal(key, (40,)), np.ones(40))

        return gk.monte_carlo(simulate, lambda m: gk.regression_scan(m, bootstrap=None), 21, seed=seed, chunk=chunk)

    first, second = run(1), run(8)
    assert list(first.values) == ["sup-f", "ave-f", "exp-f", "nyblom"] and "sup-f" in first.summary()
    np.testing.assert_array_equal(first.values["exp-f"].statistic, second.values["exp-f"].statistic)
    y = np.asarray(jax.random.normal(jax.random.fold_in(jax.random.key(3), 20), (40,)))
    alone = gk.regression_scan(gk.Model.ols(y, np.ones(40)), bootstrap=None)
    assert first.values["sup-f"].pvalue[20] == pytest.approx(alone.test("f").pvalue)
    with compilations() as seen:
        other = run(8, seed=4)
    assert not [event for event, _ in seen if event == "backend_compile_duration"]
    assert not np.array_equal(other.values["exp-f"].statistic, first.values["exp-f"].statistic)


@pytest.mark.long
def test_a_simulated_scan_equals_the_scan_of_each_sample(x64):
    def simulate(key):
        x = jax.random.normal(key, (202,))
        return gk.Model.iv(x[2:], x[1:-1], jnp.stack([x[1:-1], x[:-2]], axis=1))

    def statistic(model):
        return gk.break_scan(model, "et").test("wald").statistic

    alone = [statistic(simulate(jax.random.fold_in(jax.random.key(0), i))) for i in range(3)]
    np.testing.assert_allclose(gk.monte_carlo(simulate, statistic, 3).values, alone, rtol=1e-7)


def test_a_changed_global_is_seen():
    setting = {"mean": 0.0}

    def simulate(key):
        return setting["mean"] + jax.random.normal(key)

    before = gk.monte_carlo(simulate, lambda x: x, 5).values
    setting["mean"] = 10.0
    np.testing.assert_allclose(gk.monte_carlo(simulate, lambda x: x, 5).values, before + 10)


def test_failures_are_counted_and_left_out():
    with pytest.warns(gk.GelkitWarning, match="of 400 replications failed"):
        run = gk.monte_carlo(jax.random.uniform, lambda u: {"u": u, "p": jnp.where(u < 0.5, 2 * u, np.nan)}, 400)
    u = run.values["u"]
    assert run.n_failed == (u >= 0.5).sum() == run.to_frame().loc["p", "n_failed"]
    assert run.rejection_rate(0.5)["p"] == (u <= 0.25).sum() / (u < 0.5).sum()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: gk.monte_carlo(jax.random.normal, lambda z: 1.0 if z > 0 else 0.0, 5), "jax.numpy"),
        (lambda: gk.monte_carlo(jax.random.normal, lambda z: z, 0), "reps"),
        (lambda: gk.monte_carlo(jax.random.normal, lambda z: z + jnp.zeros(10**6), 10**6), "largest reps"),
        (lambda: gk.monte_carlo(jax.random.normal, lambda z: 9 * z, 9).rejection_rate(), "p-values"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(gk.InputError, match=message):
        call()
