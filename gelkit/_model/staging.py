"""A program in two stages, for a solver that runs it at many values of theta.

The first stage does what needs no theta, once. The second holds every matrix transposed: users put time first, where
a loop over rows would jump through memory.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.extend.core as core

from gelkit._arrays import Array

_ELEMENTWISE = frozenset(
    """
    abs add add_any and convert_element_type cos div eq erf exp expm1 ge gt integer_pow le log log1p logistic lt max min
    mul ne neg not or pow rsqrt select_n sign sin sqrt square sub tanh
    """.split()
)


def split(jaxpr: core.Jaxpr) -> tuple[core.ClosedJaxpr, core.ClosedJaxpr]:
    """From a program of (theta, arrays), those of first(arrays) and second(theta, what first returns)."""
    flat = _trace(lambda *x: _run_flipped(core.ClosedJaxpr(jaxpr, ()), [*map(_flip, x)]), jaxpr)
    (theta, *arrays), results = flat.jaxpr.invars, flat.jaxpr.outvars
    moving, early, late = {theta}, [], []
    for equation in flat.eqns:
        if equation.effects or moving.intersection(_variables(equation.invars)):
            moving.update(equation.outvars)
            late.append(equation)
        else:
            early.append(equation)
    # A broadcast is cheaper to repeat than to store.
    read = set(_read(late, results))
    late = [one for one in early if one.primitive.name == "broadcast_in_dim" and one.outvars[0] in read] + late
    made = {theta, *(var for equation in late for var in equation.outvars)}
    handed = [var for var in _read(late, results) if var not in made]
    first = flat.jaxpr.replace(invars=arrays, eqns=early, outvars=handed, effects=core.no_effects)
    second = flat.jaxpr.replace(constvars=[], invars=[theta, *handed], eqns=late)
    turned_back = _trace(lambda *x: [*map(_flip, jax.core.eval_jaxpr(second, (), *x))], second)
    return core.ClosedJaxpr(first, flat.consts), turned_back


def _variables(atoms: Sequence[Any]) -> list[core.Var]:
    return list(dict.fromkeys(atom for atom in atoms if not isinstance(atom, core.Literal)))


def _read(equations: list[core.JaxprEqn], results: Sequence[Any]) -> list[core.Var]:
    return _variables([*(atom for equation in equations for atom in equation.invars), *results])


def _flip(x: Array) -> Array:
    return jax.lax.transpose(x, (1, 0)) if getattr(x, "ndim", 0) == 2 else x


def _trace(function: Callable[..., Any], like: core.Jaxpr) -> core.ClosedJaxpr:
    return jax.make_jaxpr(function)(*(var.aval for var in like.invars))


def _run_flipped(closed: core.ClosedJaxpr, arguments: Sequence[Array]) -> list[Array]:
    """Matrices come and go transposed. An operation with no rule here gets them back as it knew them."""
    jaxpr = closed.jaxpr
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*map(_flip, closed.consts), *arguments], strict=True))

    def read(atoms: Sequence[Any]) -> list[Array]:
        return [_flip(atom.val) if isinstance(atom, core.Literal) else values[atom] for atom in atoms]

    for equation in jaxpr.eqns:
        name, params, given = equation.primitive.name, equation.params, read(equation.invars)
        matrix = any(getattr(var.aval, "ndim", 0) == 2 for var in equation.outvars)
        if name in _ELEMENTWISE and params.get("out_sharding") is None:
            results = [equation.primitive.bind(*given, **params)]
        elif name == "jit":
            results = _run_flipped(params["jaxpr"], given)
        elif name == "concatenate" and matrix:
            results = [jax.lax.concatenate(given, 1 - params["dimension"])]
        elif name == "stack" and matrix:
            results = [jax.numpy.stack(given, 1 - params["axis"])]
        else:
            inputs = _variables(equation.invars)
            alone = jaxpr.replace(
                constvars=[], invars=inputs, eqns=[equation], outvars=equation.outvars, effects=equation.effects
            )
            results = [*map(_flip, jax.core.eval_jaxpr(alone, (), *map(_flip, read(inputs))))]
        values.update(zip(equation.outvars, results, strict=True))
    return read(jaxpr.outvars)
