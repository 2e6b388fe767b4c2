"""Descent by an optax optimizer, in place of Newton's method or to its rescue."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gelkit._arrays import ALL, Array, pick, take
from gelkit._solvers import status as code
from gelkit._solvers.criterion import Evaluate, Minimum, Rules
from gelkit._solvers.linalg import diagonal, quadratic, whiten
from gelkit._solvers.newton import minimize

_STEPS = 10_000
_CLOSE = 1e-3  # squared standard errors
_FINISHING_STEPS = 8


def travel(
    optimizer: Any, measure: Callable[[Array], tuple[Array, Array, Array]], size: int, steps: int
) -> tuple[Array, Array]:
    """The best point on the way from zero, and the steps taken. `measure` gives value, gradient and whether to stop."""
    import optax

    optimizer = optax.with_extra_args_support(optimizer)

    @jax.custom_jvp
    def value(u: Array) -> Array:
        return measure(u)[0]

    @value.defjvp
    def slope(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        level, gradient, _ = measure(*primals)
        return level, gradient @ tangents[0]

    def iterate(state: tuple) -> tuple:
        u, memory, best, count, _ = state
        level, gradient, arrived = measure(u)
        updates, memory = optimizer.update(gradient, memory, u, value=level, grad=gradient, value_fn=value)
        best = pick(level < best[1], (u, level), best)
        return u + updates, memory, best, count + 1, ~arrived & jnp.isfinite(level)

    zero = jnp.zeros(size)
    state = (zero, optimizer.init(zero), (zero, jnp.inf), 0, True)
    _, _, (u, _), count, _ = jax.lax.while_loop(lambda s: s[4] & (s[3] < steps), iterate, state)
    return u, count


def descend(
    optimizer: Any,
    rows: Array,
    evaluate: Evaluate,
    start: Array,
    multiplier: Array | None,
    lower: Array,
    upper: Array,
    rules: Rules,
    warm: Array,
) -> Minimum:
    """For a traced batch of one. The optimizer travels; a few Newton steps add the last digits and the evidence.

    The optimizer sees the criterion for each row, in coordinates where its curvature at the start is about one, so
    a learning rate means the same for every model.
    """
    origin, p = take(evaluate(ALL, start, multiplier, None), 0), start.shape[1]
    size = jnp.trace(whiten(origin.information).inverse @ origin.gauss_newton) / p * rows
    ridge = np.eye(p) * diagonal(origin.gauss_newton) * 1e-10
    basis = whiten((origin.gauss_newton + ridge) / size).factor.T

    def place(u: Array) -> Array:
        return jnp.clip(start + basis @ u, lower, upper)

    def measure(u: Array) -> tuple[Array, Array, Array]:
        x = place(u)
        here = take(evaluate(ALL, x, jax.tree.map(jnp.zeros_like, multiplier), None), 0)
        pushed_out = ((x <= lower) & (here.gradient > 0)) | ((x >= upper) & (here.gradient < 0))
        gradient = jnp.where(pushed_out[0], 0.0, here.gradient)
        distance = quadratic(here.information, whiten(here.gauss_newton).solve(gradient))
        level = jnp.where(here.status == code.CONVERGED, here.value / size, jnp.inf)
        return level, gradient @ basis / size, distance < _CLOSE

    u, count = travel(optimizer, measure, p, _STEPS)
    found = minimize(evaluate, place(u), multiplier, lower, upper, rules._replace(iterations=_FINISHING_STEPS), warm)
    return found._replace(iterations=found.iterations + count, travelled=quadratic(origin.information, found.x - start))
