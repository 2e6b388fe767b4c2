"""Whether moments are one residual times instruments that do not depend on theta, read from their operations.

Most are. Their sums over many sets of rows are then matrix products, and only the residual need be differentiated.
Any operation that is not known here means that they are not.
"""

import math
from typing import Any

import jax.extend.core as core

_SAME_AXES = frozenset({"mul", "div", "neg", "copy", "convert_element_type"})


def depending_on_theta(jaxpr: core.Jaxpr) -> set[int]:
    """The ids of those variables. Theta is the first input."""
    found = {id(jaxpr.invars[0])}
    for equation in jaxpr.eqns:
        if any(id(var) in found for var in equation.invars):
            found.update(map(id, equation.outvars))
    return found


def needed_for(jaxpr: core.Jaxpr, output: Any, given: Any = None) -> core.Jaxpr:
    """The program that computes one variable. Another that is `given` becomes its last input."""
    wanted, equations = {id(output)}, []
    for equation in reversed(jaxpr.eqns):
        if any(id(var) in wanted and var is not given for var in equation.outvars):
            wanted.update(map(id, equation.invars))
            equations.append(equation)
    inputs = [*jaxpr.invars, *[given] * (given is not None)]
    return jaxpr.replace(invars=inputs, eqns=equations[::-1], outvars=[output])


def common_residual(jaxpr: core.Jaxpr) -> Any:
    """The variable, of T numbers, of which every column of the (T, q) output is a multiple row by row; or None."""
    moving = depending_on_theta(jaxpr)
    makers = {id(var): equation for equation in jaxpr.eqns for var in equation.outvars}
    rows = _shape(jaxpr.outvars[0])[0]

    def source(var: Any, axis: int) -> Any:
        """`axis` is the variable's axis of rows."""
        if id(var) not in moving or _shape(var)[axis : axis + 1] != (rows,):
            return None
        equation = makers.get(id(var))
        earlier = [source(*operand) for operand in _operands(equation, axis, moving)] if equation else []
        if earlier and earlier[0] is not None and all(one is earlier[0] for one in earlier):
            return earlier[0]
        alone = equation is not None and len(equation.outvars) == 1
        return var if alone and math.prod(_shape(var)) == rows and var.aval.dtype == "float64" else None

    return source(jaxpr.outvars[0], 0)


def _operands(equation: core.JaxprEqn, axis: int, moving: set[int]) -> list[tuple[Any, int]]:
    """Those whose rows the result only rescales and rearranges, each with its axis of rows."""
    name, params, operands = equation.primitive.name, equation.params, equation.invars
    if params.get("new_dtype", "float64") != "float64":  # it rounds
        return []
    varying = [var for var in operands if id(var) in moving]
    if name in _SAME_AXES and len(varying) == 1 and (name == "mul" or varying[0] is operands[0]):
        return [(varying[0], axis)]
    if name == "broadcast_in_dim" and axis in params["broadcast_dimensions"]:
        return [(operands[0], params["broadcast_dimensions"].index(axis))]
    if name == "transpose":
        return [(operands[0], params["permutation"][axis])]
    if name == "concatenate" and params["dimension"] != axis:
        return [(var, axis) for var in operands]
    if name == "stack" and params["axis"] != axis:
        return [(var, axis - (params["axis"] < axis)) for var in operands]
    rows, before = _shape(equation.outvars[0])[axis], _shape(operands[0]) if operands else ()
    if name in ("reshape", "squeeze") and rows in before and math.prod(before) == rows:
        return [(operands[0], before.index(rows))]
    return []


def _shape(var: Any) -> tuple[int, ...]:
    return var.aval.shape
