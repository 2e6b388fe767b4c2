"""Whether moments are one residual times instruments that do not depend on theta, read from their operations.

Most are. Their sums over many sets of rows are then matrix products, and only the residual need be differentiated.
Any operation that is not known here means that they are not.
"""

import math
from typing import Any

import jax.extend.core as core

from gelkit._model.row_wise import reads, shape_of

_RESCALING = frozenset({"mul", "div", "neg", "copy", "convert_element_type"})
_REARRANGING = frozenset({"broadcast_in_dim", "transpose", "concatenate", "stack", "reshape", "squeeze"})


def depending_on_theta(jaxpr: core.Jaxpr) -> set[int]:
    """The ids of those variables. Theta is the first input."""
    found = {id(jaxpr.invars[0])}
    for equation in jaxpr.eqns:
        if any(id(var) in found for var in equation.invars):
            found.update(map(id, equation.outvars))
    return found


def needed_for(jaxpr: core.Jaxpr, *outputs: Any, given: Any = None) -> core.Jaxpr:
    """The program that computes these variables. Another that is `given` becomes its last input."""
    wanted, equations = set(map(id, outputs)), []
    for equation in reversed(jaxpr.eqns):
        if any(id(var) in wanted and var is not given for var in equation.outvars):
            wanted.update(map(id, equation.invars))
            equations.append(equation)
    inputs = [*jaxpr.invars, *[given] * (given is not None)]
    return jaxpr.replace(invars=inputs, eqns=equations[::-1], outvars=list(outputs))


def common_residual(jaxpr: core.Jaxpr) -> Any:
    """The variable, of T numbers, of which every column of the (T, q) output is a multiple row by row; or None."""
    moving = depending_on_theta(jaxpr)
    makers = {id(var): equation for equation in jaxpr.eqns for var in equation.outvars}
    rows = shape_of(jaxpr.outvars[0])[0]

    def source(var: Any, axis: int) -> Any:
        """`axis` is the variable's axis of rows."""
        if id(var) not in moving or shape_of(var)[axis : axis + 1] != (rows,):
            return None
        equation = makers.get(id(var))
        earlier = [source(*operand) for operand in _operands(equation, axis, moving)] if equation else []
        if earlier and earlier[0] is not None and all(one is earlier[0] for one in earlier):
            return earlier[0]
        alone = equation is not None and len(equation.outvars) == 1
        return var if alone and math.prod(shape_of(var)) == rows and var.aval.dtype == "float64" else None

    return source(jaxpr.outvars[0], 0)


def _operands(equation: core.JaxprEqn, axis: int, moving: set[int]) -> list[tuple[Any, int]]:
    """Those whose rows the result only rescales and rearranges, each with its axis of rows."""
    name, found = equation.primitive.name, reads(equation, axis)
    if found is None or equation.params.get("new_dtype", "float64") != "float64":  # a cast rounds
        return []
    operands = list(zip(equation.invars, found, strict=True))
    if name in _RESCALING:
        operands = [(var, read) for var, read in operands if id(var) in moving]
    rescales = name in _RESCALING and len(operands) == 1 and (name == "mul" or operands[0][0] is equation.invars[0])
    if not (rescales or name in _REARRANGING) or any(read.axis is None for _, read in operands):
        return []
    return [(var, read.axis or 0) for var, read in operands]
