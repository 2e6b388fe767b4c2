"""Descent by an optax optimizer, in place of Newton's method or to its rescue."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gelkit._arrays import Array, select
from gelkit._solvers import status as code
from gelkit._solvers.linalg import diagonal, quadratic, whiten
from gelkit._solvers.newton import Evaluate, Minimum, Policy, minimize

_STEPS = 10_000
_CLOSE = 1e-3  # squared standard errors
_FINISHING_STEPS = 8


def travel(
    optimizer: Any, measure: Callable[[Array], tuple[Array, Array, Array]], size: int, steps: int, run: Array = True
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
        best = select(level < best[1], (u, level), best)
        return u + updates, memory, best, count + 1, ~arrived & jnp.isfinite(level)

    zero = jnp.zeros(size)
    state = (zero, optimizer.init(zero), (zero, jnp.inf), 0, jnp.asarray(run))
    _, _, (u, _), count, _ = jax.lax.while_loop(lambda s: s[4] & (s[3] < steps), iterate, state)
    return u, count


def descend(
    optimizer: Any,
    rows: Array,
    evaluate: Evaluate,
    start: Array,
    dual: Array,
    lower: Array,
    upper: Array,
    policy: Policy,
    run: Array = True,
) -> Minimum:
    """Let the optimizer travel; a few Newton steps then supply the last digits and the evidence of convergence.

    The optimizer sees the criterion for each row, in coordinates where its curvature at the start is about one, so
    a learning rate means the same for every model.
    """
    origin = evaluate(start, dual)
    size = jnp.trace(whiten(origin.metric).inverse @ origin.damping) / len(start) * rows
    ridge = np.eye(len(start)) * diagonal(origin.damping) * 1e-10
    basis = whiten((origin.damping + ridge) / size).factor.T

    def place(u: Array) -> Array:
        return jnp.clip(start + basis @ u, lower, upper)

    def measure(u: Array) -> tuple[Array, Array, Array]:
        x = place(u)
        local = evaluate(x, jnp.zeros_like(dual))
        pushed_out = ((x <= lower) & (local.gradient > 0)) | ((x >= upper) & (local.gradient < 0))
        gradient = jnp.where(pushed_out, 0.0, local.gradient)
        distance = quadratic(local.metric, whiten(local.damping).solve(gradient))
        level = jnp.where(local.status == code.CONVERGED, local.value / size, jnp.inf)
        return level, gradient @ basis / size, distance < _CLOSE

    u, count = travel(optimizer, measure, len(start), _STEPS, run)
    found = minimize(evaluate, place(u), dual, lower, upper, policy._replace(iterations=_FINISHING_STEPS), run)
    return found._replace(iterations=found.iterations + count, travelled=quadratic(origin.metric, found.x - start))
