"""The contract between a model and the estimators: a pure function from a flat theta to (q, T) rows.

Time is the last axis everywhere inside the package, so that sums over rows read memory in order. The programs here are
all that a model compiles for a fit or a scan on a CPU, whatever the method.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gelkit._arrays import Array, is_traced, take
from gelkit._compile import kernel, on_cpu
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
        if self.kind == "loglike":
            return self.loglike_and_scores(theta, arrays)[1]
        first, *instruments = self.outputs(theta, arrays)
        g = first * instruments[0].T if instruments else first.T
        return g - arrays[-1][:, None] if self.resampled else g

    @property
    def is_affine(self) -> bool:
        return self.kind != "loglike" and self.program.is_affine

    @property
    def is_factored(self) -> bool:
        """Whether g_t(theta) = e_t(theta) z_t."""
        return self.kind != "loglike" and not self.resampled and self.program.factored is not None

    @property
    def has_recursion(self) -> bool:
        return bool(self.program.operations & {"scan", "while"})

    def outputs(self, theta: Array, arrays: Arrays) -> list[Array]:
        results = self.program(theta, arrays[:-2] if self.resampled else arrays)
        if self.columns is not None:
            results[-1] = results[-1][:, np.array(self.columns)]
        return [x[arrays[-2]] for x in results] if self.resampled else results

    def loglike_and_scores(self, theta: Array, arrays: Arrays) -> tuple[Array, Array]:
        def loglike(theta: Array) -> Array:
            value = self.outputs(theta, arrays)[0]
            return value - arrays[-1] @ theta if self.resampled else value

        value, scores = with_slopes(loglike, theta)
        return value, scores * jnp.where(jnp.isfinite(value), 1.0, jnp.nan)

    def factors(self, theta: Array, arrays: Arrays) -> tuple[Array, Array]:
        """The residual (T,) and the instruments (q, T), of a model that was given as those."""
        residual, instruments = self.outputs(theta, arrays)
        return residual, instruments.T

    def varying(self, theta: Array, arrays: Arrays) -> Array:
        """All that depends on theta: e (T,) if the moments are factored, else g (q, T)."""
        if self.is_factored and self.program.factored is not None:
            return self.program.factored.residual(theta, arrays)[0].ravel()
        return self(theta, arrays)


class Values(NamedTuple):
    """`Moments.varying` at a batch of B parameters."""

    rows: Array  # (B, T) or (B, q, T)
    slopes: Array  # (B, p, T) or (B, p, q, T)
    loglike: Array | None = None  # (B, T)
    second: Array | None = None  # (B, p, p, T) for a residual with so few parameters that these are cheap


def with_slopes(function: Callable[[Array], Any], theta: Array) -> tuple[Any, Any]:
    """The value, and its derivatives with the parameter as their first axis."""
    return jax.vmap(lambda e: jax.jvp(function, (theta,), (e,)), out_axes=(None, 0))(np.eye(len(theta)))


def _over_batch(moments: Moments, function: Callable[..., Any], *batch: Array) -> Any:
    """A CPU runs a recursion faster for one theta at a time."""
    if on_cpu() and moments.has_recursion and len(batch[0]) > 1:
        return jax.lax.map(lambda one: function(*one), batch)
    return jax.vmap(function)(*batch)


@kernel
def values(moments: Moments, thetas: Array, spans: Array, arrays: Arrays) -> Values:
    """Each is zero outside its span of rows (B, 2), where the model may not be finite."""

    def one(theta: Array, span: Array) -> Values:
        def varying(theta: Array) -> tuple[Array, Array]:
            return with_slopes(lambda t: moments.varying(t, arrays), theta)

        if moments.kind == "loglike":
            (loglike, rows), (_, slopes) = with_slopes(lambda t: moments.loglike_and_scores(t, arrays), theta)
            found = Values(rows, slopes, loglike)
        elif moments.is_factored and moments.p <= 3 and not moments.is_affine:
            (rows, slopes), (_, second) = with_slopes(varying, theta)
            found = Values(rows, slopes, second=second)
        else:
            found = Values(*varying(theta))
        t = jnp.arange(moments.rows)
        return jax.tree.map(lambda x: jnp.where((t >= span[0]) & (t < span[1]), x, 0.0), found)

    return _over_batch(moments, one, thetas, spans)


@kernel
def second_derivatives(moments: Moments, thetas: Array, lams: Array | None, weights: Array, arrays: Arrays) -> Array:
    """(B, p, p) of the sum of w_t lam' g_t; or with no `lams`, of w_t e_t."""

    def one(theta: Array, lam: Array | None, w: Array) -> Array:
        def total(theta: Array) -> Array:
            rows = jnp.where(w != 0, moments.varying(theta, arrays), 0.0)
            return (rows * w).sum() if lam is None else (rows * w).sum(axis=1) @ lam

        if moments.p <= 3 or "while" in moments.program.operations:
            return jax.jacfwd(jax.jacfwd(total))(theta)
        # Reverse mode is cheaper, but turns NaN in rows that are masked out into NaN everywhere. Without this term
        # Newton's method is slower and reaches the same point.
        result = jax.jacfwd(jax.grad(total))(theta)
        return jnp.where(jnp.isfinite(result).all(), result, 0.0)

    return _over_batch(moments, one, thetas, lams, weights)


def fixed_instruments(moments: Moments, arrays: Arrays) -> Array:
    """z (q, T) of factored moments."""
    assert moments.program.factored is not None
    program = moments.program.factored.instruments
    position = program.returned_input
    z = _instruments(program, arrays) if position is None or position >= len(arrays) else arrays[position]
    z = z.T if is_traced(z) else np.ascontiguousarray(np.asarray(z).T)
    return z if moments.columns is None else z[np.array(moments.columns)]


@kernel
def _instruments(program: Program, arrays: Arrays) -> Array:
    theta, *residual = (np.ones(shape) for shape in program.input_shapes[:1] + program.input_shapes[1 + len(arrays) :])
    return program(theta, (*arrays, *residual))[0]


def at_one_theta(moments: Moments, theta: Array, arrays: Arrays) -> Values:
    return take(values(moments, theta[None], np.array([[0, moments.rows]]), arrays), 0)


def evaluate(moments: Moments, theta: Array, arrays: Arrays, instruments: Array | None = None) -> tuple[Array, Array]:
    """g (q, T) and G (p, q, T). `instruments` saves finding those of factored moments again."""
    found = at_one_theta(moments, theta, arrays)
    if not moments.is_factored:
        return found.rows, found.slopes
    z = fixed_instruments(moments, arrays) if instruments is None else instruments
    return found.rows * z, found.slopes[:, None] * z


@kernel
def factors(moments: Moments, theta: Array, arrays: Arrays) -> tuple[Array, Array, Array]:
    """The residual (T,), its derivatives (p, T) and the instruments (q, T), of a model that was given as those."""
    (residual, instruments), (slopes, _) = with_slopes(functools.partial(moments.factors, arrays=arrays), theta)
    return residual, slopes, instruments
