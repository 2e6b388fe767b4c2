"""Derivatives of a solution, from the conditions that it satisfies."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from gelkit._arrays import Array


def root(conditions: Callable[[Array], Array], solution: Array, held: Array = False) -> Array:
    """`solution`, with derivatives of any order in what `conditions` closes over. Entries that are `held` have none."""

    def residual(x: Array) -> Array:
        return jnp.where(held, x - solution, conditions(jnp.where(held, solution, x)))

    def solve_linear(linear: Callable[[Array], Array], right: Array) -> Array:
        matrix = jax.jacfwd(linear)(solution)
        scale = jax.lax.stop_gradient(jnp.abs(jnp.diagonal(matrix)) ** -0.5)  # takes the units out of the pivoting
        return scale * (jnp.linalg.inv(scale[:, None] * matrix * scale) @ (scale * right))

    return jax.lax.custom_root(residual, solution, lambda _, x: x, solve_linear)
