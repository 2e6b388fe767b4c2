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

from gelkit._arrays import Array, is_traced, namespace, take
from gelkit._compile import kernel
from gelkit._hardware import on_cpu
from gelkit._model.program import Index, Program

Kind = Literal["moments", "residual", "system", "loglike"]
Arrays = tuple[Array, ...]


class Window(NamedTuple):
    """The only rows that are wanted of a row-local model."""

    first: Array
    rows: int


@dataclasses.dataclass(frozen=True)
class Moments:
    """The program returns (T, q) moments; a (T,) residual and (T, q) instruments; or a (T,) log-likelihood.

    For a system it returns each moment's residual (T, q), and the instruments.
    """

    kind: Kind
    program: Program
    rows: int
    q: int
    p: int
    equations: tuple[int, ...] = ()  # of a system, the one that each of the program's moments belongs to
    is_regression: bool = False  # its arrays are then x, y and perhaps z
    columns: tuple[int, ...] | None = None  # only these moments of the program's
    resampled: bool = False  # the last two arrays are the rows to take (T,), and what to subtract (q, 1) or (q, T)

    def __call__(self, theta: Array, arrays: Arrays, window: Window | None = None) -> Array:
        if self.kind == "loglike":
            return self.loglike_and_scores(theta, arrays, window)[1]
        first, *instruments = self.outputs(theta, arrays, window)
        g = first.T * instruments[0].T if instruments else first.T
        return g - arrays[-1] if self.resampled else g

    @property
    def is_affine(self) -> bool:
        return self.kind != "loglike" and self.program.is_affine

    @property
    def is_separable(self) -> bool:
        """Whether g_t = A_t0 + sum_k A_tk b_k(theta), for a few functions b_k."""
        return self.kind != "loglike" and not self.resampled and self.program.separation is not None

    @property
    def _residual(self) -> Program | None:
        factored = None if self.kind in ("loglike", "system") or self.resampled else self.program.factored
        return factored and factored.residual

    @functools.cached_property
    def index(self) -> Index | None:
        """If the residual, or the log-likelihood, is a function of x_t' theta. The scores are then factored too."""
        column = self.program if self.kind == "loglike" and not self.resampled else self._residual
        return column.index if column else None

    @functools.cached_property
    def is_linear(self) -> bool:
        """Whether the residual is x_t' theta + c_t itself."""
        return self.is_affine and self.index is not None and self.index.line == self._residual

    @property
    def is_factored(self) -> bool:
        """Whether g_t(theta) = e_t(theta) z_t."""
        return self._residual is not None or self.index is not None

    @property
    def is_row_local(self) -> bool:
        """Whether `varying` can be computed on a window alone."""
        program = self.index.shifted if self.index else self._residual or self.program
        return not self.resampled and program.locality is not None

    @property
    def has_residual(self) -> bool:
        return self.kind in ("residual", "system")

    @property
    def share_an_equation(self) -> np.ndarray:
        """(q, q) for each two moments."""
        equations = (
            np.array(self.equations)[list(self.columns or range(self.q))] if self.equations else np.zeros(self.q)
        )
        return equations[:, None] == equations

    @property
    def calls_host(self) -> bool:
        return "pure_callback" in self.program.operations

    @property
    def has_recursion(self) -> bool:
        return bool(self.program.operations & {"scan", "while"})

    @property
    def has_reverse_mode(self) -> bool:
        return "while" not in self.program.operations

    def outputs(self, theta: Array, arrays: Arrays, window: Window | None = None) -> list[Array]:
        results = _run(self.program, theta, arrays[:-2] if self.resampled else arrays, window)
        if self.columns is not None:
            results = [x[:, np.array(self.columns)] if x.ndim > 1 else x for x in results]
        return [x[arrays[-2]] for x in results] if self.resampled else results

    def loglike(self, theta: Array, arrays: Arrays, window: Window | None = None) -> Array:
        value = self.outputs(theta, arrays, window)[0]
        return value - theta @ arrays[-1] if self.resampled else value

    def loglike_and_scores(self, theta: Array, arrays: Arrays, window: Window | None = None) -> tuple[Array, Array]:
        value, scores = with_slopes(lambda theta: self.loglike(theta, arrays, window), theta)
        return value, _where_finite(value, scores)

    def factors(self, theta: Array, arrays: Arrays, window: Window | None = None) -> tuple[Array, Array]:
        """The residual (T,), or a system's (q, T), and the instruments (q, T), of a model that was given as those."""
        residual, instruments = self.outputs(theta, arrays, window)
        return residual.T, instruments.T

    def varying(self, theta: Array, arrays: Arrays, window: Window | None = None) -> Array:
        """All that depends on theta: e (T,) if the moments are factored, else g (q, T)."""
        if self.index is not None:
            return self.in_index(theta, arrays, window, order=self.kind == "loglike")[-1]
        if self._residual is not None:
            return _run(self._residual, theta, arrays, window)[0].ravel()
        return self(theta, arrays, window)

    def in_index(self, theta: Array, arrays: Arrays, window: Window | None, order: int) -> list[Array]:
        """f_t at x_t' theta, and its derivatives up to that order; each (T,)."""
        assert self.index is not None
        program = self.index.shifted

        def up_to(order: int, shift: Array) -> list[Array]:
            if order == 0:
                return [_run(program, jnp.append(theta, shift), arrays, window)[0].ravel()]
            lower, slopes = jax.jvp(functools.partial(up_to, order - 1), (shift,), (np.ones(()),))
            return [*lower, slopes[-1]]

        return up_to(order, np.zeros(()))


def _run(program: Program, theta: Array, arrays: Arrays, window: Window | None) -> list[Array]:
    if window is None:
        return program(theta, arrays)
    assert program.locality is not None
    return program.locality([theta, *arrays], *window)


def _where_finite(loglike: Array, scores: Array) -> Array:
    return scores * jnp.where(jnp.isfinite(loglike), 1.0, jnp.nan)


class Values(NamedTuple):
    """`Moments.varying` at a batch of B parameters. The derivatives of an index model are in its index, (B, T)."""

    rows: Array  # (B, T) or (B, q, T)
    slopes: Array  # (B, p, T) or (B, p, q, T)
    loglike: Array | None = None  # (B, T)
    second: Array | None = None  # (B, p, p, T) for a residual with so few parameters that these are cheap


def with_slopes(function: Callable[[Array], Any], theta: Array) -> tuple[Any, Any]:
    """The value, and its derivatives with the parameter as their first axis."""
    return jax.vmap(lambda e: jax.jvp(function, (theta,), (e,)), out_axes=(None, 0))(np.eye(len(theta)))


def _over_batch(static: tuple[Moments, int | None], function: Callable[..., Any], firsts: Array, *batch: Array) -> Any:
    """function(window, *member) for each member. Their windows begin at `firsts` (B,), or all at one row."""
    moments, length = static

    def one(first: Array, *member: Array) -> Any:
        return function(None if length is None else Window(first, length), *member)

    if np.ndim(firsts):
        return jax.vmap(one)(firsts, *batch)
    if on_cpu() and moments.has_recursion and len(batch[0]) > 1:  # faster for one theta at a time
        return jax.lax.map(lambda member: one(firsts, *member), batch)
    return jax.vmap(functools.partial(one, firsts))(*batch)


@kernel
def values(static: tuple[Moments, int | None], thetas: Array, spans: Array, firsts: Array, arrays: Arrays) -> Values:
    """Each is zero outside its span of rows (B, 2), where the model may not be finite.

    With a length beside the moments, only windows of so many rows are computed.
    """
    moments = static[0]

    def one(window: Window | None, theta: Array, span: Array) -> Values:
        t = jnp.arange(moments.rows) if window is None else window.first + jnp.arange(window.rows)
        found = _values_at(moments, theta, arrays, window)
        return jax.tree.map(lambda x: jnp.where((t >= span[0]) & (t < span[1]), x, 0.0), found)

    return _over_batch(static, one, firsts, thetas, spans)


def _values_at(moments: Moments, theta: Array, arrays: Arrays, window: Window | None) -> Values:
    def varying(theta: Array) -> tuple[Array, Array]:
        return with_slopes(lambda t: moments.varying(t, arrays, window), theta)

    if moments.index is not None:
        f = moments.in_index(theta, arrays, window, order=1 if moments.is_affine else 2)
        if moments.kind == "loglike":
            return Values(_where_finite(f[0], f[1]), f[2], f[0])
        return Values(f[0], f[1], second=None if moments.is_affine else f[2])
    if moments.kind == "loglike":
        (loglike, rows), (_, slopes) = with_slopes(lambda t: moments.loglike_and_scores(t, arrays, window), theta)
        return Values(rows, slopes, loglike)
    if moments.is_factored and moments.p <= 3 and not moments.is_affine:
        (rows, slopes), (_, second) = with_slopes(varying, theta)
        return Values(rows, slopes, second=second)
    return Values(*varying(theta))


@kernel
def second_derivatives(
    static: tuple[Moments, int | None, bool],
    thetas: Array,
    lams: Array | None,
    weights: Array,
    firsts: Array,
    arrays: Arrays,
) -> Array:
    """(B, p, p) of the sum of w_t lam' g_t; or with no `lams`, of w_t e_t. The weights may be those of a window.

    The last setting asks for reverse mode. That is cheaper, but a NaN that `where` hides spoils it.
    """
    moments, length, is_reverse = static

    def one(window: Window | None, theta: Array, lam: Array | None, w: Array) -> Array:
        def total(theta: Array) -> Array:
            rows = jnp.where(w != 0, moments.varying(theta, arrays, window), 0.0)
            return (rows * w).sum() if lam is None else (rows * w).sum(axis=1) @ lam

        return jax.jacfwd(jax.grad(total) if is_reverse else jax.jacfwd(total))(theta)

    return _over_batch((moments, length), one, firsts, thetas, lams, weights)


@kernel
def loglike_in_reverse(
    static: tuple[Moments, int | None], thetas: Array, weights: Array, firsts: Array, arrays: Arrays
) -> tuple[Array, Array, Array]:
    """The rows (B, T), their scores (B, p, T), and the Hessian (B, p, p) of their weighted sum.

    That costs as much as 3 p series, where each row's own Hessian costs p^2. But a NaN in any row spoils it.
    """
    moments = static[0]

    def one(window: Window | None, theta: Array, w: Array) -> tuple[Array, Array, Array]:
        def total(theta: Array) -> tuple[Array, Array]:
            rows = jnp.where(w != 0, moments.loglike(theta, arrays, window), 0.0)
            return (rows * w).sum(), rows

        (_, rows), (hessian, scores) = with_slopes(jax.grad(total, has_aux=True), theta)
        return rows, scores, hessian

    return _over_batch(static, one, firsts, thetas, weights)


class Fixed(NamedTuple):
    """The parts of factored moments that are the same at every theta."""

    z: Array  # (q, T)
    x: Array | None = None  # (p, T) of an index model
    at_zero: Array | None = None  # (T,) of a known linear residual, which is its own index

    def linear_residual(self, theta: np.ndarray) -> np.ndarray:
        """(..., T) for theta (..., p)."""
        assert self.x is not None
        return combination(theta, self.x, self.at_zero)


def combination(weights: Array, series: Array, plus: Array | None = None) -> Array:
    """(..., T) for weights (..., k), of series (k, T); or of windows (N, k, T), each for an equal run of the batch."""
    found = weights.reshape(*series.shape[:-2], -1, series.shape[-2]) @ series
    return (found if plus is None else found + plus[..., None, :]).reshape(*weights.shape[:-1], -1)


def fixed_parts(moments: Moments, arrays: Arrays) -> Fixed:
    is_in_columns = moments.is_regression and moments.is_linear and not is_traced(arrays)
    fixed = _from_columns(*map(np.asarray, arrays)) if is_in_columns else _from_program(moments, arrays)
    return fixed if moments.columns is None else fixed._replace(z=fixed.z[np.array(moments.columns)])


def _from_columns(x: np.ndarray, y: np.ndarray, z: np.ndarray | None = None) -> Fixed:
    """So a regression compiles nothing."""
    return Fixed(np.ascontiguousarray((x if z is None else z).T), np.negative(x.T, order="C"), y)


def _from_program(moments: Moments, arrays: Arrays) -> Fixed:
    program = moments.program.factored.instruments if moments.kind != "loglike" and moments.program.factored else None
    position = program.returned_input if program else None
    is_given = position is not None and position < len(arrays)
    z, x = _fixed_parts((None if is_given else program, moments.index and moments.index.line), arrays)
    if position is not None and is_given:
        z = namespace(arrays[position]).asarray(arrays[position]).T
    z = x if program is None else z
    z = z if is_traced(z) else np.ascontiguousarray(z)
    is_linear = moments.is_linear and not is_traced(arrays)
    at_zero = at_one_theta(moments, np.zeros(moments.p), arrays).rows if is_linear else None
    return Fixed(z, x, at_zero)


@kernel
def _fixed_parts(programs: tuple[Program | None, Program | None], arrays: Arrays) -> tuple[Array, Array]:
    (instruments, line), z, x = programs, None, None
    if instruments is not None:
        shapes = instruments.input_shapes
        theta, *residual = (np.ones(shape) for shape in shapes[:1] + shapes[1 + len(arrays) :])
        z = instruments(theta, (*arrays, *residual))[0].T
    if line is not None:
        x = with_slopes(lambda theta: line(theta, arrays)[0].ravel(), np.zeros(line.input_shapes[0]))[1]
        x = jnp.where(jnp.isfinite(x), x, 0.0)  # the residual is not finite there either, unless it skips that row
    return z, x


def at_one_theta(moments: Moments, theta: Array, arrays: Arrays, fixed: Fixed | None = None) -> Values:
    if fixed is not None and fixed.at_zero is not None and not is_traced(theta, fixed):
        return Values(fixed.linear_residual(np.asarray(theta)), np.broadcast_to(1.0, moments.rows))
    return take(values((moments, None), theta[None], np.array([[0, moments.rows]]), None, arrays), 0)


def evaluate(
    moments: Moments, theta: Array, arrays: Arrays, fixed: Fixed | None = None, rows: Array | None = None
) -> tuple[Array, Array]:
    """g (q, T) and G (p, q, T), or only these rows of them. `fixed` saves finding those parts again."""
    fixed = fixed or (fixed_parts(moments, arrays) if moments.is_factored else None)
    found = at_one_theta(moments, theta, arrays, fixed)._replace(loglike=None, second=None)
    if rows is not None:
        found, fixed = take((found, fixed), np.s_[..., rows])
    if fixed is None:
        return found.rows, found.slopes
    slopes = found.slopes if fixed.x is None else found.slopes * fixed.x
    return found.rows * fixed.z, slopes[:, None] * fixed.z


@kernel
def factors(moments: Moments, theta: Array, arrays: Arrays) -> tuple[Array, Array, Array]:
    """The residual (T,), its derivatives (p, T) and the instruments (q, T), of a model that was given as those."""
    (residual, instruments), (slopes, _) = with_slopes(functools.partial(moments.factors, arrays=arrays), theta)
    return residual, slopes, instruments


@kernel
def coefficients(moments: Moments, arrays: Arrays) -> Array:
    """(K, q, T) the A_tk of separable moments."""
    assert moments.program.separation is not None
    found = moments.program.separation.coefficients(arrays).mT
    return found if moments.columns is None else found[:, np.array(moments.columns)]


@kernel
def functions_of_theta(moments: Moments, points: Array, count: Array, arrays: Arrays) -> Array:
    """(B, 3, K) their b_k at theta, its slope along u, and the slope of that along v.

    Each of the first `count` points (B, 3, p) is (theta, u, v). One program, and the smallest, serves any batch.
    """
    assert moments.program.separation is not None
    functions = functools.partial(moments.program.separation.functions, arrays=arrays)

    def fill(i: Array, found: Array) -> Array:
        theta, u, v = points[i]
        (value, slope), (_, second) = jax.jvp(lambda theta: jax.jvp(functions, (theta,), (u,)), (theta,), (v,))
        return found.at[i].set(jnp.stack([value, slope, second]))

    return jax.lax.fori_loop(0, count, fill, jnp.zeros((len(points), 3, len(moments.program.separation.monomials))))
