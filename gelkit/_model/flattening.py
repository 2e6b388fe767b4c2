"""A traced program with its calls written out, no repeated work, and its own copy of every array that it closes over.

A trace refers to the user's NumPy arrays, and a later write to one would change a model, or a program in JAX's cache.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.extend.core as core
import numpy as np

from gelkit._arrays import Array
from gelkit._model.row_wise import apply


def flattened(closed: core.ClosedJaxpr) -> core.ClosedJaxpr:
    jaxpr = closed.jaxpr
    if any(equation.primitive.name == "jit" for equation in jaxpr.eqns):
        closed = jax.make_jaxpr(lambda *inputs: _run(closed, inputs))(*(var.aval for var in jaxpr.invars))
    return with_own_arrays(closed)


def without_repeats(jaxpr: core.Jaxpr) -> core.Jaxpr:
    """With one variable for a value that is computed twice, so that `x @ b` in two places is still a single index."""
    first: dict[Any, core.JaxprEqn] = {}
    same: dict[int, Any] = {}
    equations = []
    for equation in jaxpr.eqns:
        equation = equation.replace(invars=[same.get(id(atom), atom) for atom in equation.invars])
        earlier = first.setdefault(_what_it_computes(equation), equation)
        if earlier is equation:
            equations.append(equation)
        else:
            same.update(zip(map(id, equation.outvars), earlier.outvars, strict=True))
    return jaxpr.replace(eqns=equations, outvars=[same.get(id(atom), atom) for atom in jaxpr.outvars])


def _what_it_computes(equation: core.JaxprEqn) -> Any:
    """Equal to nothing else, if that cannot be told from its operands and settings."""
    operands = tuple(
        (np.asarray(atom.val).tobytes(), atom.aval) if isinstance(atom, core.Literal) else id(atom)
        for atom in equation.invars
    )
    is_unread = any(isinstance(var, core.DropVar) for var in equation.outvars)
    if equation.effects or is_unread or any(core.jaxprs_in_params(equation.params)):
        return object()
    try:
        return equation.primitive, operands, frozenset(equation.params.items())
    except TypeError:
        return object()


def _run(closed: core.ClosedJaxpr, inputs: Sequence[Array]) -> list[Array]:
    jaxpr = closed.jaxpr
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *inputs], strict=True))

    def read(atoms: Sequence[Any]) -> list[Array]:
        return [atom.val if isinstance(atom, core.Literal) else values[atom] for atom in atoms]

    for equation in jaxpr.eqns:
        if equation.primitive.name == "jit":
            results = _run(equation.params["jaxpr"], read(equation.invars))
        else:
            results = apply(jaxpr, equation, read(equation.invars))
        values.update(zip(equation.outvars, results, strict=True))
    return read(jaxpr.outvars)


def with_own_arrays(value: Any) -> Any:
    """For a program, or any parameter of its operations. What holds no array comes back as it is."""
    if type(value) in (tuple, list):
        items = [with_own_arrays(item) for item in value]
        return value if all(a is b for a, b in zip(items, value, strict=True)) else type(value)(items)
    if not isinstance(value, core.Jaxpr | core.ClosedJaxpr):
        return value
    # Before JAX 0.11 a program and its constants were two objects.
    jaxpr: Any = getattr(value, "jaxpr", value)
    constants = list(getattr(value, "consts", ()))
    equations, changed = [], False
    for equation in jaxpr.eqns:
        params = {key: with_own_arrays(item) for key, item in equation.params.items()}
        is_new = any(params[key] is not item for key, item in equation.params.items())
        equations.append(equation.replace(params=params) if is_new else equation)
        changed |= is_new
    if not changed and not constants:
        return value
    jaxpr = jaxpr.replace(eqns=equations)
    copies = [x if isinstance(x, jax.Array) else np.array(x) for x in constants]
    return core.ClosedJaxpr(jaxpr, copies) if isinstance(value, core.ClosedJaxpr) else jaxpr
