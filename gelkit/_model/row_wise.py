"""Which operations work row by row, and how to apply one to fewer rows. Any that is not known here does not."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.extend.core as core
import jax.numpy as jnp

from gelkit._arrays import Array

_ELEMENTWISE = frozenset(
    """
    abs acos acosh add add_any and asin asinh atan atan2 atanh cbrt ceil clamp convert_element_type copy cos cosh
    digamma div eq erf erf_inv erfc exp exp2 expm1 floor ge gt integer_pow is_finite le lgamma log log1p logistic lt max
    min mul ne neg not or polygamma pow round rsqrt select_n sign sin sinh sqrt square stop_gradient sub tan tanh xor
    """.split()
)
_REDUCTIONS = frozenset({"reduce_sum", "reduce_max", "reduce_min", "reduce_prod"})
_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr"}  # with the parameter that holds the program called


class Reads(NamedTuple):
    """Row t of a result reads row t + lead of this operand, along this axis; or with no axis, all of it."""

    axis: int | None
    lead: int = 0


WHOLE = Reads(None)


def shape_of(atom: Any) -> tuple[int, ...]:
    return atom.aval.shape


def reads(equation: core.JaxprEqn, axis: int) -> list[Reads] | None:
    """For each operand, if the result's rows run along this axis. None if the operation may mix rows."""
    name, params = equation.primitive.name, equation.params
    shapes, result = [shape_of(var) for var in equation.invars], shape_of(equation.outvars[0])
    if name != "broadcast_in_dim" and _is_elementwise(equation):
        return [Reads(axis) if shape[axis : axis + 1] == (result[axis],) else WHOLE for shape in shapes]
    if name == "broadcast_in_dim":
        kept = params["broadcast_dimensions"]
        has_rows = axis in kept and shapes[0][kept.index(axis)] == result[axis]
        return [Reads(kept.index(axis)) if has_rows else WHOLE]
    if name == "transpose":
        return [Reads(params["permutation"][axis])]
    if name == "concatenate" and params["dimension"] != axis:
        return [Reads(axis)] * len(shapes)
    if name == "stack" and params["axis"] != axis:
        return [Reads(axis - (params["axis"] < axis))] * len(shapes)
    if name == "slice" and (params["strides"] is None or params["strides"][axis] == 1):
        return [Reads(axis, params["start_indices"][axis])]
    if name == "squeeze" or name in _REDUCTIONS:
        removed = params["dimensions" if name == "squeeze" else "axes"]
        return [Reads([k for k in range(len(shapes[0])) if k not in removed][axis])]
    if name == "reshape" and params["dimensions"] is None:
        before = math.prod(result[:axis])
        same = [k for k, size in enumerate(shapes[0]) if size == result[axis] and math.prod(shapes[0][:k]) == before]
        return [Reads(same[0])] if same else None
    return _reads_of_product(params["dimension_numbers"], shapes, axis) if name == "dot_general" else None


def _reads_of_product(dimensions: Any, shapes: list[tuple[int, ...]], axis: int) -> list[Reads]:
    """The result has the batch axes, then the left operand's free axes, then the right one's."""
    summed, batch = dimensions
    left, right = ([k for k in range(len(shapes[i])) if k not in (*summed[i], *batch[i])] for i in (0, 1))
    sources = [[Reads(a), Reads(b)] for a, b in zip(*batch, strict=True)]
    sources += [[Reads(k), WHOLE] for k in left] + [[WHOLE, Reads(k)] for k in right]
    return sources[axis]


def _is_elementwise(equation: core.JaxprEqn) -> bool:
    name = equation.primitive.name
    if name == "broadcast_in_dim":
        return shape_of(equation.invars[0]) == ()
    if name not in _CALLS:
        return name in _ELEMENTWISE
    called, result = equation.params[_CALLS[name]], shape_of(equation.outvars[0])
    inner = getattr(called, "jaxpr", called).eqns
    same_shapes = all(
        shape_of(var) in ((), result) for one in [equation, *inner] for var in [*one.invars, *one.outvars]
    )
    has_floats = name == "jit" or all(var.aval.dtype == "float64" for var in [*equation.invars, *equation.outvars])  # type: ignore[attr-defined]
    is_closed = not getattr(called, "consts", ()) and not equation.params.get("num_consts")
    return same_shapes and has_floats and is_closed and all(map(_is_elementwise, inner))


def apply(jaxpr: core.Jaxpr, equation: core.JaxprEqn, operands: Sequence[Array]) -> list[Array]:
    """One of a program's operations, on these operands."""
    inputs = [core.Var(atom.aval) for atom in equation.invars]
    equations = [equation.replace(invars=[*inputs])]
    alone = jaxpr.replace(
        constvars=[], invars=inputs, eqns=equations, outvars=equation.outvars, effects=equation.effects
    )
    return jax.core.eval_jaxpr(alone, (), *operands)


def on_fewer_rows(
    jaxpr: core.Jaxpr, equation: core.JaxprEqn, operands: Sequence[Array], axis: int, count: int
) -> list[Array]:
    """The operation on operands that are cut as `reads` says, to give `count` rows."""
    name, params = equation.primitive.name, dict(equation.params)

    def with_rows(sizes: Sequence[int], rows: int) -> tuple[int, ...]:
        return (*sizes[:axis], rows, *sizes[axis + 1 :])

    if name in _CALLS:
        return _call(jaxpr, equation, operands, with_rows(shape_of(equation.outvars[0]), count))
    if name == "slice":
        params["start_indices"] = with_rows(params["start_indices"], 0)
    if key := {"broadcast_in_dim": "shape", "reshape": "new_sizes", "slice": "limit_indices"}.get(name):
        params[key] = with_rows(params[key], count)
    return apply(jaxpr, equation.replace(params=params), operands)


def _call(jaxpr: core.Jaxpr, equation: core.JaxprEqn, operands: Sequence[Array], shape: tuple[int, ...]) -> list[Array]:
    """A called program is traced for one shape, and so is its derivative rule."""

    def value(*inputs: Array) -> list[Array]:
        return _elementwise(equation.params[_CALLS[equation.primitive.name]], inputs, shape)

    def rule(inputs: tuple, changes: tuple) -> tuple[list[Array], list[Array]]:
        forms = tuple(jax.ShapeDtypeStruct(shape_of(atom), float) for atom in equation.invars)
        on_all_rows = jax.make_jaxpr(lambda *both: jax.jvp(lambda *x: apply(jaxpr, equation, x), *both))(forms, forms)
        results = _elementwise(on_all_rows, [*inputs, *changes], shape)
        return results[: len(equation.outvars)], results[len(equation.outvars) :]

    if equation.primitive.name == "jit":
        return value(*operands)
    with_rule = jax.custom_jvp(value)
    with_rule.defjvp(rule)
    return with_rule(*operands)


def _elementwise(called: Any, inputs: Sequence[Array], shape: tuple[int, ...]) -> list[Array]:
    """Run a program in which every array that is not a scalar now has this shape."""
    jaxpr = getattr(called, "jaxpr", called)
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*getattr(called, "consts", ()), *inputs], strict=True))

    def read(atoms: Sequence[Any]) -> list[Array]:
        return [atom.val if isinstance(atom, core.Literal) else values[atom] for atom in atoms]

    for equation in jaxpr.eqns:
        name, operands = equation.primitive.name, read(equation.invars)
        if shape_of(equation.outvars[0]) and name == "broadcast_in_dim":
            results = [jnp.broadcast_to(operands[0], shape)]
        elif shape_of(equation.outvars[0]) and name in _CALLS:
            results = _call(jaxpr, equation, operands, shape)
        else:
            results = apply(jaxpr, equation, operands)
        values.update(zip(equation.outvars, results, strict=True))
    return read(jaxpr.outvars)
