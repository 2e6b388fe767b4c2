"""Whether a program is affine in theta, read from its operations. Anything not known to be so counts as not."""

import jax.extend.core as core
import numpy as np

CONSTANT, AFFINE, OTHER = range(3)

_LINEAR = frozenset(
    """
    add add_any sub neg copy reshape squeeze broadcast_in_dim transpose slice concatenate stack unstack split pad rev
    tile reduce_sum cumsum
    """.split()
)
PRODUCTS = frozenset({"mul", "dot_general", "conv_general_dilated"})
# The arguments that must not depend on theta.
_LINEAR_GIVEN = {
    "div": slice(1, None),
    "select_n": slice(0, 1),
    "gather": slice(1, None),
    "dynamic_slice": slice(1, None),
    "dynamic_update_slice": slice(2, None),
    "scatter": slice(1, 2),
    "scatter-add": slice(1, 2),
}


def of_variables(jaxpr: core.Jaxpr, of_inputs: list[int] | None = None) -> dict[int, int]:
    """The degree of each, by its id. By default theta is the first input, and the others are constants."""
    known = dict(zip(map(id, jaxpr.invars), of_inputs or [AFFINE], strict=False))
    for equation in jaxpr.eqns:
        given = [known.get(id(var), CONSTANT) for var in equation.invars]
        if equation.primitive.name == "jit":
            found = of_outputs(equation.params["jaxpr"].jaxpr, given)
        else:
            found = [_degree(equation, given)] * len(equation.outvars)
        known.update(zip(map(id, equation.outvars), found, strict=True))
    return known


def of_outputs(jaxpr: core.Jaxpr, of_inputs: list[int] | None = None) -> list[int]:
    known = of_variables(jaxpr, of_inputs)
    return [known.get(id(var), CONSTANT) for var in jaxpr.outvars]


def linear_operands(equation: core.JaxprEqn) -> list[int]:
    """The positions of those in which it is linear together, while the others stay as they are."""
    name, positions = equation.primitive.name, range(len(equation.invars))
    if name in _LINEAR or (name == "convert_element_type" and equation.params["new_dtype"] == np.float64):
        return list(positions)
    return [k for k in positions if k not in positions[_LINEAR_GIVEN[name]]] if name in _LINEAR_GIVEN else []


def _degree(equation: core.JaxprEqn, given: list[int]) -> int:
    if equation.primitive.name in PRODUCTS:
        return min(sum(given), OTHER)
    linear = linear_operands(equation)
    is_linear = all(degree == CONSTANT or k in linear for k, degree in enumerate(given))
    return max(given, default=CONSTANT) if is_linear else OTHER
