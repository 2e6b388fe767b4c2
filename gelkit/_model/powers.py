"""Powers whose exponent depends on theta, as exp(y log x).

A general power costs several times an exponential, and dominates a model such as `growth ** -gamma`. Its derivative
needs the logarithm anyway.
"""

import jax
import jax.extend.core as core
import jax.numpy as jnp
import numpy as np

from gelkit._arrays import Array
from gelkit._model.factoring import depending_on_theta


def _power(x: Array, y: Array) -> Array:
    at_zero = jnp.where(y > 0, 0.0, jnp.where(y == 0, 1.0, np.inf))
    return jnp.where(x == 0, at_zero, jnp.exp(y * jnp.log(jnp.where(x == 0, 1.0, x))))


def is_power(equation: core.JaxprEqn) -> bool:
    return equation.params.get("name") == _power.__name__


def expand_powers(jaxpr: core.Jaxpr) -> core.Jaxpr:
    """The first input is theta. A negative base gives NaN, as the derivative in the exponent does in any case."""
    moving, equations = depending_on_theta(jaxpr), []
    for equation in jaxpr.eqns:
        if equation.primitive.name == "pow" and _is_slow(equation, moving):
            forms = [jax.ShapeDtypeStruct(var.aval.shape, var.aval.dtype) for var in equation.invars]  # type: ignore[attr-defined]
            (call,) = jax.make_jaxpr(jax.jit(_power))(*forms).eqns
            equation = call.replace(invars=equation.invars, outvars=equation.outvars)
        equations.append(equation)
    return jaxpr.replace(eqns=equations)


def _is_slow(equation: core.JaxprEqn, moving: set[int]) -> bool:
    base, exponent = equation.invars
    doubles = all(getattr(var.aval, "dtype", None) == np.float64 for var in equation.invars)
    return doubles and id(exponent) in moving and id(base) not in moving
