"""The contract between a model and the estimators: a pure function from a flat theta to (q, T) rows.

Time is the last axis everywhere inside the package, so that sums over rows read memory in order.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np

from gelkit._arrays import Array
from gelkit._compile import kernel
from gelkit._model.program import Program

Kind = Literal["moments", "residual", "loglike"]
Arrays = tuple[Array, ...]


@dataclasses.dataclass(frozen=True)
class Moments:
    """The program returns (T, q) moments; a (T,) residual and (T, q) instruments; or a (T,) log-likelihood."""

    kind: Kind
    program: Program
    rows: int
    q: int
    p: int
    columns: tuple[int, ...] | None = None  # only these moments of the program's
    resampled: bool = False  # the last two arrays are the rows to take (T,), and what to subtract from each (q,)

    def __call__(self, theta: Array, arrays: Arrays) -> Array:
        return _rows(self, theta, arrays)

    def staged(self, arrays: Arrays) -> tuple["Moments", Arrays]:
        """The same moments and arrays for them, which are faster to evaluate again and again."""
        own = len(arrays) - 2 * self.resampled
        program, prepared = self.program.staged(arrays[:own])
        return dataclasses.replace(self, program=program), (*prepared, *arrays[own:])

    def outputs(self, theta: Array, arrays: Arrays) -> list[Array]:
        results = self.program(theta, arrays[:-2] if self.resampled else arrays)
        if self.columns is not None:
            results[-1] = results[-1][:, np.array(self.columns)]
        return [x[arrays[-2]] for x in results] if self.resampled else results

    def loglike(self, theta: Array, arrays: Arrays) -> Array:
        value = self.outputs(theta, arrays)[0]
        return value - arrays[-1] @ theta if self.resampled else value

    def factors(self, theta: Array, arrays: Arrays) -> tuple[Array, Array]:
        """The residual (T,) and the instruments (q, T)."""
        residual, instruments = self.outputs(theta, arrays)
        return residual, instruments.T

    def hessian(self, function: Callable[[Array], Array], theta: Array) -> Array:
        """Of a scalar function of these moments, by the mode that suits them."""
        forward = jax.jacfwd(jax.jacfwd(function))
        if self.p <= 3 or "while" in self.program.operations:
            return forward(theta)
        # Reverse mode is cheaper, but turns NaN in rows that are masked out into NaN everywhere. Without this term
        # Newton's method is slower and reaches the same point.
        result = jax.jacfwd(jax.grad(function))(theta)
        return jnp.where(jnp.isfinite(result).all(), result, 0.0)


@functools.partial(jax.jit, static_argnums=0)  # so that JAX differentiates it once for all its uses
def _rows(moments: Moments, theta: Array, arrays: Arrays) -> Array:
    if moments.kind == "loglike":
        value, scores = with_slopes(lambda t: moments.loglike(t, arrays), theta)
        return scores * jnp.where(jnp.isfinite(value), 1.0, jnp.nan)
    first, *instruments = moments.outputs(theta, arrays)
    g = first * instruments[0].T if instruments else first.T
    return g - arrays[-1][:, None] if moments.resampled else g


def with_slopes(function: Callable[[Array], Array], theta: Array) -> tuple[Array, Array]:
    """The value, and its derivatives with the parameter as their first axis."""
    return jax.vmap(lambda e: jax.jvp(function, (theta,), (e,)), out_axes=(None, 0))(np.eye(len(theta)))


@kernel
def evaluate(moments: Moments, theta: Array, arrays: Arrays) -> tuple[Array, Array]:
    """g (q, T) and G (p, q, T)."""
    return with_slopes(lambda t: moments(t, arrays), theta)


@kernel
def factors(moments: Moments, theta: Array, arrays: Arrays) -> tuple[Array, Array]:
    return moments.factors(theta, arrays)


@kernel
def residual_slopes(moments: Moments, theta: Array, arrays: Arrays) -> tuple[Array, Array]:
    """The residual (T,) and its derivatives (p, T)."""
    return with_slopes(lambda t: moments.factors(t, arrays)[0], theta)
