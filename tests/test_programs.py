"""What is read from a traced program must change no number."""

import copy
import pickle

import cases
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import gelkit as gk

RNG = np.random.default_rng(0)
DATA = {"y": RNG.normal(size=40) + 2, "x": RNG.uniform(1, 2, 40), "z": RNG.normal(size=(40, 3))}
THETA = np.array([0.4, 0.7])


def error(t, d):
    return d["y"] - t[0] * d["x"] ** t[1]


FORMS = {
    "broadcast": (lambda e, z, t: e[:, None] * z, True),
    "instruments first": (lambda e, z, t: z / 3 * -e.reshape(-1, 1), True),
    "stacked": (lambda e, z, t: jnp.stack([e, e * z[:, 0], z[:, 1] * e / 2], axis=1), True),
    "columns": (lambda e, z, t: jnp.column_stack([e, e[:, None] * z]), True),
    "transposed": (lambda e, z, t: (e * z.T).T, True),
    "compiled": (jax.jit(lambda e, z, t: e[:, None] * z), True),
    "two residuals": (lambda e, z, t: jnp.stack([e, e**2 - 1, e * z[:, 0]], axis=1), False),
    "a lagged residual": (lambda e, z, t: jnp.stack([e[1:], e[:-1] * z[1:, 0]], axis=1), False),
    "a rolled residual": (lambda e, z, t: jnp.stack([e, jnp.roll(e, 1) * z[:, 0]], axis=1), False),
    "instruments with theta": (lambda e, z, t: e[:, None] * (z + t[0]), False),
    "a constant moment": (lambda e, z, t: jnp.stack([e, e * z[:, 0], z[:, 1]], axis=1), False),
    "a shift": (lambda e, z, t: e[:, None] * z + 1, False),
    "a reciprocal": (lambda e, z, t: jnp.stack([e, z[:, 0] / e], axis=1), False),
    "mixed columns": (lambda e, z, t: (e[:, None] * z).T.reshape(40, 3), False),
}


@pytest.mark.parametrize("name", FORMS)
def test_a_residual_times_instruments_is_recognised_and_has_the_same_sums(x64, name):
    form, is_factored = FORMS[name]

    def moments(t, d):
        return form(error(t, d), d["z"], t)

    model = gk.Model(moments, DATA, THETA)
    assert model._contract.moments.is_factored == is_factored
    fit = gk.fit(model, "onestep", fixed={0: THETA[0], 1: THETA[1]})
    assert_allclose(fit.moments, moments(THETA, DATA), rtol=1e-12)
    assert_allclose(fit._jacobian.T, jax.jacfwd(lambda t: moments(t, DATA).mean(axis=0))(THETA), rtol=1e-10)


def test_a_rounded_residual_is_not_taken_for_the_residual():
    with pytest.raises(gk.InputError, match="only by jumps"):
        gk.Model(lambda t, d: jnp.stack([e := error(t, d), e.astype(int) * d["x"]], axis=1), DATA, THETA)


def test_a_changed_derivative_rule_is_not_taken_for_the_old_one():
    def standard_error(slope):
        identity = jax.custom_jvp(lambda x: x * 1.0)
        identity.defjvps(lambda dx, _, x: slope * dx)
        return gk.fit(gk.Model(lambda t, y: y - identity(t), DATA["y"], 0.0), "twostep").se

    assert_allclose(standard_error(1.05) * 1.05, standard_error(1.0), rtol=1e-6)


@pytest.mark.parametrize(
    "wrap",
    [
        lambda shifted: shifted,
        jax.jit,
        lambda shifted: lambda y: jax.lax.map(jax.jit(shifted), y[None])[0],
        lambda shifted: lambda y: jax.lax.cond(y[0] > -9, jax.jit(shifted), lambda y: y, y),
    ],
)
def test_a_later_write_to_an_array_reaches_neither_the_model_nor_a_new_one(wrap):
    def build(value):
        offset = np.full(40, value)
        shifted = wrap(lambda y: y - offset)
        return gk.Model(lambda t, y: shifted(y) - jnp.exp(t[0]), DATA["y"], [0.0]), offset

    model, offset = build(0.0)
    offset += 1
    for one, value in ((model, 0.0), (build(0.0)[0], 0.0), (build(0.5)[0], 0.5)):
        assert np.exp(gk.break_scan(one, "twostep", at=[20, 21]).before[0, 0]) == pytest.approx(
            DATA["y"][:20].mean() - value
        )


def test_a_changed_global_is_announced_when_the_function_must_be_traced_again():
    shift = [0.0]
    model = gk.Model(lambda t, y: y - shift[0] - t[0], DATA["y"], [0.0])
    model.with_data(DATA["y"][1:])
    shift[0] = 1.0
    assert gk.fit(model.with_data(DATA["x"]), "twostep").theta[0] == pytest.approx(DATA["x"].mean())
    with pytest.warns(gk.GelkitWarning, match="has changed since"):
        model.with_data(DATA["y"][1:])


@pytest.mark.parametrize(
    "build",
    [
        cases.euler,
        cases.phillips,
        lambda: gk.Model.from_formula("diff(unemp) ~ center(lag(infl))", cases.macro()),
        lambda: gk.Model.from_loglike(cases.logit_loglike, cases.logit_data(), [0, 0], bounds=(-5, 5)),
    ],
)
def test_a_model_can_be_copied_and_pickled(build):
    model = build()
    for other in (copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        assert gk.fit(other, "twostep").summary() == gk.fit(model, "twostep").summary()
        assert gk.fit(other.with_data(model.data), "twostep").summary() == gk.fit(model, "twostep").summary()


@pytest.mark.parametrize(
    "setting",
    [
        jax.disable_jit,
        lambda: jax.numpy_rank_promotion("raise"),
        lambda: jax.numpy_dtype_promotion("strict"),
        lambda: jax.debug_nans(True),
        lambda: jax.transfer_guard("disallow"),
    ],
)
def test_jax_s_debugging_settings_change_nothing(setting):
    wanted = gk.break_scan(cases.exponential(), "el", trim=0.4).summary()
    with setting():
        assert gk.break_scan(cases.exponential(), "el", trim=0.4).summary() == wanted
