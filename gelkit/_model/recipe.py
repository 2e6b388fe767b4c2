"""From the user's functions and data to traced moments, with every error of shape or tracing explained."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gelkit._arrays import Array, is_traced
from gelkit._errors import InputError, choose, flag, suggestion, warn, whole_number
from gelkit._model import linear
from gelkit._model.data import Data, is_integral, is_key, warn_if_single, widen
from gelkit._model.indexes import only_counts
from gelkit._model.moments import Arrays, Kind, Moments, evaluate
from gelkit._model.numeric import Numeric
from gelkit._model.parameters import Parameters
from gelkit._model.program import trace
from gelkit._model.rows import length_of_series, moment_span

# The solver holds a few copies of the derivatives of all rows, (p + 1) q T numbers of 8 bytes each.
MAX_NUMBERS = 250_000_000
NOT_JAX = (
    jax.errors.TracerArrayConversionError,
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)


@dataclasses.dataclass(frozen=True)
class Recipe:
    kind: Kind
    function: Callable
    instruments: Any = None  # an array or a function, for a residual
    per_row: bool = False
    leads: int | None = None  # None if the user has not said
    derivatives: str = "autodiff"
    equations: tuple[int, ...] | None = None  # of a system, the one that each instrument belongs to
    is_instrumented: bool = False  # of a regression
    numeric: tuple | None = None  # the start and the bounds, if derivatives are numeric

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise InputError(f"{self.kind} must be a function of (theta, data); got {type(self.function).__name__}.")
        flag("per_row", self.per_row)
        choose("kind of derivatives", self.derivatives, ("autodiff", "numeric"))
        if self.leads is not None:
            object.__setattr__(self, "leads", whole_number("leads", self.leads))

    def at(self, start: Array, box: tuple[Array, Array]) -> "Recipe":
        if self.derivatives == "numeric" and is_traced(start, box):
            raise InputError("A model with derivatives='numeric' needs a known start and known bounds.")
        return dataclasses.replace(self, numeric=(start, box)) if self.derivatives == "numeric" else self


@dataclasses.dataclass(frozen=True)
class Traced:
    moments: Moments
    used: list[int]
    constants: list[Array]
    keep_integers: bool
    mapped_rows: int | None  # with per_row, the length of the arrays that are passed row by row

    def arrays(self, data: Data) -> Arrays:
        warn_if_single([(data.names[i], data.arrays[i]) for i in self.used])
        return (*(widen(data.arrays[i], self.keep_integers) for i in self.used), *self.constants)

    def count_rows(self, data: Data, start: Array, indexes: list[Any]) -> int:
        """How many periods the data has. Draws and keys beside the series do not count."""
        rows = self.moments.rows
        dated = max((len(index) for index in indexes if not only_counts(index)), default=0)
        if self.mapped_rows is not None:
            return self.mapped_rows
        if dated > rows and dated in data.lengths:
            return dated

        def moments_of(arrays: list[Array]) -> Array:
            return evaluate(self.moments, start, (*arrays, *self.constants))[0]

        arrays = [widen(data.arrays[i], self.keep_integers) for i in self.used]
        return length_of_series(arrays, rows, None if is_traced(arrays, start, self.constants) else moments_of)


def prepare(recipe: Recipe, parameters: Parameters, data: Data) -> Traced:
    """Integers and booleans reach the function as floats, unless it needs them as they are, as for indexing."""
    try:
        try:
            return _with_rows(recipe, parameters, data, keep_integers=False)
        except (TypeError, IndexError, ValueError) as error:
            if isinstance(error, InputError) or not any(map(is_integral, data.arrays)):
                raise
        return _with_rows(recipe, parameters, data, keep_integers=True)
    except InputError:
        raise
    except KeyError as error:
        columns = [name.removesuffix("']").rpartition("['")[2] for name in data.names]
        hint = suggestion(error.args[0] if error.args else None, [*parameters.names, *columns])
        raise InputError(
            f"The {recipe.kind} function asks for {error}, which is no parameter ({', '.join(parameters.names)}) "
            f"and no numeric data ({', '.join(data.names)}).{hint} "
            "A frame's text and date columns are not passed to it."
        ) from error
    except (TypeError, ValueError, IndexError, AttributeError) as error:
        if isinstance(error, NOT_JAX) or isinstance(error.__cause__ or error.__context__, NOT_JAX):
            raise InputError(
                f"The {recipe.kind} function cannot be traced. Write it with jax.numpy in place of numpy, math and "
                "scipy, with jax.numpy.where in place of `if` and of boolean masks, and with jax.lax.scan for "
                "recursions. Or keep it as it is, and give the model derivatives='numeric'."
            ) from error
        raise InputError(
            f"The {recipe.kind} function failed at start, where theta and the data are "
            f"{'NumPy' if recipe.numeric else 'jax.numpy'} arrays. "
            f"{type(error).__name__}: {error}"
        ) from error


def warn_if_changed(recipe: Recipe, parameters: Parameters, data: Data, traced: Traced) -> None:
    """Before a function is traced anew: does it still do to the old data what it did when the model was built?"""
    if is_traced(traced.constants) or recipe.numeric is not None:
        return
    try:
        now = prepare(recipe, parameters, data)
    except InputError:
        now = None
    if now is None or now.moments != traced.moments or not all(map(_same_array, now.constants, traced.constants)):
        warn(
            f"A global or an array that the {recipe.kind} function uses has changed since the model was built. Data of "
            "another shape, and a pickled copy, see the new value. Pass it in data, or build the model again."
        )


def _same_array(one: Array, other: Array) -> bool:
    bits = [jax.random.key_data(x) if is_key(x) else x for x in (one, other)]
    return is_traced(bits) or np.array_equal(bits[0], bits[1], equal_nan=True)


def _with_rows(recipe: Recipe, parameters: Parameters, data: Data, keep_integers: bool) -> Traced:
    """With per_row, the series may lie beside longer draws. Taking those for rows would make each period a moment."""
    if not recipe.per_row:
        return _prepare(recipe, parameters, data, keep_integers, None)
    found, errors = [], []
    for length in data.lengths or [0]:
        try:
            found.append(_prepare(recipe, parameters, data, keep_integers, length))
        except (TypeError, IndexError, ValueError) as error:
            errors.append(error)
        if found and found[-1].moments.q < min(data.lengths):
            break
    if not found:
        raise errors[0]
    return min(found, key=lambda traced: (not _reads_rows(traced, data), traced.moments.q))


def _reads_rows(traced: Traced, data: Data) -> bool:
    return any(data.arrays[i].shape[:1] == (traced.mapped_rows,) for i in traced.used)


def _prepare(recipe: Recipe, parameters: Parameters, data: Data, keep_integers: bool, mapped: int | None) -> Traced:
    lengths = data.lengths if mapped is None else [mapped]
    equations: list[int] = []  # of each moment, if the residual turns out to have several columns

    @functools.cache
    def on_host(function: Callable) -> Numeric:
        def whole(theta: Array, arrays: list[Array]) -> Array:
            if mapped is None:
                return function(parameters.unflatten(theta), data.rebuild(arrays))
            rows = ([a[t] if a.shape[:1] == (mapped,) else a for a in arrays] for t in range(mapped))
            return np.array([function(parameters.unflatten(theta), data.rebuild(row)) for row in rows])

        assert recipe.numeric is not None
        start, box = recipe.numeric
        with jax.core.eval_context():
            return Numeric(recipe.kind, whole, start, box, [widen(a, keep_integers) for a in data.arrays])

    def call(function: Callable, theta: Array, arrays: list[Array]) -> Array:
        if recipe.numeric is not None:
            return on_host(function)(theta, arrays)

        def on(leaves: list[Array]) -> Array:
            result = jnp.asarray(function(parameters.unflatten(theta), data.rebuild(leaves)))
            if jnp.iscomplexobj(result):
                raise InputError(f"The {recipe.kind} function returns complex numbers. Return real ones.")
            return result.astype(float)

        if mapped is None:
            return on(arrays)
        return jax.vmap(on, in_axes=([0 if a.shape[:1] == (mapped,) else None for a in arrays],))(arrays)

    def program(theta: Array, arrays: list[Array]) -> list[Array]:
        result = call(recipe.function, theta, arrays)
        if recipe.kind == "moments":
            return [_as_rows("moments", result, lengths)]
        columns = _as_rows(recipe.kind, result, lengths, single=recipe.kind == "loglike")
        column = result if result.ndim == 1 else columns[:, 0]
        if recipe.kind == "loglike":
            return [column]
        z = call(recipe.instruments, theta, arrays) if callable(recipe.instruments) else jnp.asarray(recipe.instruments)
        z = _as_rows("instruments", z.astype(float), lengths)
        if len(z) < len(column) or len(z) not in (len(column), *lengths):
            raise InputError(f"instruments has shape {z.shape}; wanted ({len(column)}, q), to match the residual.")
        span = moment_span(len(z), len(column), recipe.leads if len(z) > len(column) else 0)
        z, count = z if len(span) == len(z) else z[span.start : span.stop], columns.shape[1]
        if count == 1:
            return [column, z]
        equations.extend(recipe.equations or np.arange(count).repeat(z.shape[1]).tolist())
        return [
            columns @ np.eye(count)[:, equations] if recipe.equations else columns.repeat(z.shape[1], axis=1),
            z if recipe.equations else jnp.tile(z, count),
        ]

    p = len(parameters)
    forms = [jax.ShapeDtypeStruct(a.shape, widen(np.empty(0, a.dtype), keep_integers).dtype) for a in data.arrays]
    if is_regression := recipe.function is linear.residual:
        traced, used, constants = linear.traced(p, tuple(data.rebuild(forms).items()))
    else:
        traced, used, constants = trace(program, p, forms)
    rows, q = (traced.shapes[0][0], p) if recipe.kind == "loglike" else traced.shapes[-1]
    if q < p:
        raise InputError(
            f"The moments have shape ({rows}, {q}); wanted ({rows}, q) with q at least {p}, the number of parameters. "
            "Add moments or instruments."
        )
    most = np.bincount(equations).max() if equations else q  # 3SLS needs rows only for each equation's own
    is_sur = recipe.equations is not None and not recipe.is_instrumented  # whose instruments may span every row
    if rows <= most - is_sur:
        raise InputError(f"There are {rows} rows for {most} moments; at least {most + 1} are needed.")
    check_size(rows, q, p)
    warn_if_single([(f"An array that the {recipe.kind} function uses", c) for c in constants][:1])
    moments = Moments("system" if equations else recipe.kind, traced, rows, q, p, tuple(equations), is_regression)
    return Traced(moments, used, constants, keep_integers, mapped)


def check_size(rows: int, q: int, p: int) -> None:
    if (p + 1) * q * rows > MAX_NUMBERS:
        raise InputError(
            f"{rows:,} rows of {q} moments and their derivatives in {p} parameters would not fit in memory. The limit "
            f"is (p + 1) q T <= {MAX_NUMBERS:,}, so at most {MAX_NUMBERS // ((p + 1) * q):,} rows for this model."
        )


def _as_rows(what: str, result: Array, lengths: list[int], single: bool = False) -> Array:
    shape = result.shape
    # Draws may be far longer than the series, which is then the array whose length is nearest to the result's.
    near = [length for length in lengths if result.ndim and 20 <= shape[0] <= length <= 2 * shape[0]]
    data_rows = min(near) if near else max(lengths, default=0)
    rows = data_rows or "T"
    wanted = f"({rows},)" if single else f"({rows}, q)"
    averaged = "Return one row for each period; do not sum or average over the rows."
    if result.ndim == 0 or (result.ndim == 2 and shape[0] == 1 and shape[1] < data_rows / 2):
        advice = averaged
    elif result.ndim > 2:
        advice = "Flatten all but the first axis, and look for a (T, 1) array that was broadcast against a (T,) one."
    elif result.ndim == 2 and shape[0] == shape[1] == data_rows:
        advice = "A (T, 1) array was probably broadcast against a (T,) one, or there are too few rows."
    elif result.ndim == 2 and shape[1] > shape[0] != data_rows:
        advice = "It looks transposed: rows are periods. Stack the columns with axis=1."
    elif shape[0] < data_rows / 2 and shape[0] <= 50:
        advice = averaged
    elif single and result.size != shape[0]:
        advice = "Return one number for each period."
    else:
        return result.reshape(shape[0], -1)
    raise InputError(f"{what} has shape {shape}; wanted {wanted}. {advice}")
