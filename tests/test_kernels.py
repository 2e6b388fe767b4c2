"""The pieces that only make compiled code fast must change no number."""

import cases
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gelkit as gk
from gelkit._compile import is_tuned, kernel
from gelkit._model.program import trace
from gelkit._solvers.fusing import fused
from gelkit._solvers.logarithm import log1p
from gelkit._solvers.sums import row_sums

RNG = np.random.default_rng(0)
SQUARE = RNG.normal(size=(3, 3))


@kernel
def compiled(function, *arrays):
    return function(*arrays)


def recursion(t, x, z):
    return jax.lax.scan(lambda h, row: (t[0] * h + row,) * 2, z[0], z)[1] * x[:, None]


PROGRAMS = {
    "instruments": lambda t, x, z: [(x - jnp.exp(z @ t))[:, None] * z],
    "a result with no theta": lambda t, x, z: [x - t[0], jnp.column_stack([jnp.ones(9), z**2])],
    "powers and lags": lambda t, x, z: [jnp.stack([(x[1:] ** 2) ** -t[0], x[:-1] * t[1]], axis=1) * z[1:, :2]],
    "stacked rows": lambda t, x, z: [jnp.concatenate([jnp.stack([t, t**2]), z * t], axis=0)],
    "square matrices": lambda t, x, z: [z @ (jnp.outer(t, t**2) * SQUARE + SQUARE.T) - jnp.linalg.inv(z[:3])[0]],
    "three axes": lambda t, x, z: [((z * t)[:, :, None] * z[:, None, :2]).reshape(9, 6)],
    "a recursion": lambda t, x, z: [recursion(t, x, z)],
    "choices and sums": lambda t, x, z: [jnp.where(z > t, z - z.mean(axis=0), jnp.cumsum(z * t, axis=0))],
    "a derivative rule": lambda t, x, z: [jax.nn.softplus(z * t) + jax.jit(lambda a: a @ SQUARE)(z + t)],
    "random draws": lambda t, x, z: [t * jax.random.normal(jax.random.key(0), z.shape) - z],
}


@pytest.mark.parametrize("name", PROGRAMS)
def test_a_staged_program_has_the_same_values_and_slopes(x64, name):
    theta, arrays = RNG.normal(size=3), [RNG.normal(size=9), RNG.normal(size=(9, 3))]
    program, used, constants = trace(lambda t, a: PROGRAMS[name](t, *a), 3, arrays)

    def staged(t):
        second, prepared = program.staged((*(arrays[i] for i in used), *constants))
        return second(t, prepared)

    def both(function):
        return jax.tree.leaves(jax.jit(lambda t: jax.jvp(function, (t,), (t + 1,)))(theta))

    for ours, plain in zip(both(staged), both(lambda t: PROGRAMS[name](t, *arrays)), strict=True):
        np.testing.assert_allclose(ours, plain, rtol=1e-12, atol=1e-13)


def test_staging_leaves_out_the_work_that_needs_no_theta(x64):
    x = np.ones(9)
    program = trace(lambda t, a: [jnp.sin(a[0]) ** t[0]], 1, [x])[0]
    assert {"sin", "log"} <= program.operations
    assert not {"sin", "log"} & program.staged((x,))[0].operations


@pytest.mark.parametrize("q", [1, 3, 13])
def test_row_sums_and_their_slopes_match_einsum(x64, q):
    arrays = RNG.normal(size=50), RNG.normal(size=(q, 50)), RNG.normal(size=(2, q, 50)), RNG.normal(size=(2, 50))

    def ours(w, g, slopes, u):
        return row_sums((w,), (w, w, g), (w, g, g), (w, slopes), (u, w, g), (g,))

    def plain(w, g, slopes, u):
        terms = ("t->", w), ("t,t,it->i", w, w, g), ("t,it,jt->ij", w, g, g), ("t,kit->ki", w, slopes)
        return [jnp.einsum(*term) for term in (*terms, ("kt,t,it->ki", u, w, g), ("it->i", g))]

    def with_slopes(function):
        return jax.tree.leaves(compiled(lambda *x: jax.jvp(function, x, tuple(a**2 for a in x)), *arrays))

    for found, wanted in zip(with_slopes(ours), with_slopes(plain), strict=True):
        np.testing.assert_allclose(found, wanted, rtol=1e-11, atol=1e-12)


def test_this_release_of_jax_takes_the_compiler_options():
    """Otherwise everything still works, slowly, and the tests here test nothing."""
    assert compiled(lambda x: x + is_tuned(), np.zeros(())) == (jax.default_backend() == "cpu")


def test_programs_differ_by_the_constants_of_the_compiled_functions_that_they_call(x64):
    def program(value):
        inner = jax.jit(lambda t: t * np.array([1.0, value]))
        outer = jax.jit(lambda t: inner(t) + 1)
        found, _, constants = trace(lambda t, _: [outer(t)], 2, [])
        return found, [x.tolist() for x in constants]

    assert program(2.0) == program(2.0) != program(3.0)


def test_the_logarithm_is_right_to_the_last_digits():
    sizes = 10 ** RNG.uniform(-300, 300, 5000)
    edges = np.array([0.5**0.5 - 1, 2**0.5 - 1, 1.0, -0.5]) * (1 + np.arange(-3, 4)[:, None] * 2e-16)
    x = np.concatenate([sizes, -sizes[sizes < 1], RNG.uniform(-1, 3, 5000), 2.0 ** -np.arange(54) - 1, edges.ravel()])
    np.testing.assert_allclose(compiled(log1p, x), np.log1p(x), rtol=8e-16)
    special = np.array([-1, -1.5, -np.inf, np.inf, np.nan, 0])
    np.testing.assert_array_equal(compiled(log1p, special), [-np.inf, np.nan, np.nan, np.inf, np.nan, 0])


def test_a_fused_call_may_have_empty_arguments_and_ones_that_the_compiler_drops():
    def inner(a, flags, empty):
        return {"a": a * 2 + empty.sum(), "b": flags & False, "same": a, "empty": empty}

    found = compiled(lambda a, empty: fused(inner, a + 1, a > 0, empty + 1), np.arange(3.0), np.zeros(0))
    assert found["a"].tolist() == [2, 4, 6] and not found["b"].any() and found["same"].tolist() == [1, 2, 3]


def test_a_changed_derivative_rule_is_not_taken_for_the_old_one():
    def standard_error(slope):
        identity = jax.custom_jvp(lambda x: x * 1.0)
        identity.defjvps(lambda dx, _, x: slope * dx)
        return gk.fit(gk.Model(lambda t, y: y - identity(t), cases.exponential_data()["y"], 0.0), "twostep").se

    np.testing.assert_allclose(standard_error(1.25) * 1.25, standard_error(1.0), rtol=1e-6)
