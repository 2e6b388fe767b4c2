"""A user's function, traced once.

Arrays that it closes over become arguments, and two traces with the same operations are equal. So a model built
again, on new data or from a new lambda, reuses compiled code, while one whose code or constants changed never does.
"""

import functools
import hashlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.extend.core as core
import numpy as np

from gelkit._arrays import Array, is_traced
from gelkit._model import affine
from gelkit._model.powers import expand_powers

# Derivative rules are new objects at each trace; the function that they belong to identifies them.
_RULES = {"jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees"}


class Program:
    """outputs = program(theta, arrays). It holds no data, and is hashable."""

    def __init__(self, jaxpr: core.Jaxpr) -> None:
        self.jaxpr = jaxpr
        self._key = _fingerprint(jaxpr)
        self._hash = hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Program) and self._key == other._key)

    def __call__(self, theta: Array, arrays: tuple[Array, ...]) -> list[Array]:
        return jax.core.eval_jaxpr(self.jaxpr, (), theta, *arrays)

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        return [shape_of(var) for var in self.jaxpr.outvars]

    @functools.cached_property
    def is_affine(self) -> bool:
        """Whether the product of the outputs is affine in theta."""
        given = [affine.AFFINE] + [affine.CONSTANT] * (len(self.jaxpr.invars) - 1)
        first, *others = affine.degrees(self.jaxpr, given)
        return first <= affine.AFFINE and not any(others)

    @functools.cached_property
    def operations(self) -> frozenset[str]:
        return frozenset(equation.primitive.name for equation in _equations(self.jaxpr))


def trace(function: Callable, size: int, arrays: list[Array]) -> tuple[Program, list[int], list[Array]]:
    """The program of function(theta, arrays), the positions of the arrays that it reads, and its constants.

    The program takes those arrays, then the constants.
    """
    forms = [jax.ShapeDtypeStruct(array.shape, array.dtype) for array in arrays]
    closed = jax.make_jaxpr(function)(jax.ShapeDtypeStruct((size,), np.float64), forms)
    jaxpr = closed.jaxpr
    theta, *inputs = jaxpr.invars
    position = {id(var): i for i, var in enumerate(inputs)}
    read = [var for equation in jaxpr.eqns for var in equation.invars] + list(jaxpr.outvars)
    used = list(dict.fromkeys(position[id(var)] for var in read if id(var) in position))
    variables = [theta, *(inputs[i] for i in used), *jaxpr.constvars]
    constants = [value if is_traced(value) else np.array(value) for value in closed.consts]
    return Program(expand_powers(jaxpr.replace(constvars=[], invars=variables))), used, constants


def shape_of(atom: Any) -> tuple[int, ...]:
    return atom.aval.shape


def _equations(jaxpr: core.Jaxpr) -> Iterator[core.JaxprEqn]:
    for equation in jaxpr.eqns:
        yield equation
        for inner in core.jaxprs_in_params(equation.params):
            yield from _equations(inner)


def _fingerprint(value: Any) -> Any:
    if isinstance(value, core.ClosedJaxpr):
        return _fingerprint(value.jaxpr), tuple(map(_digest, value.consts))
    if isinstance(value, core.Jaxpr):
        numbers: dict[int, int] = {}

        def name(atom: Any) -> Any:
            if isinstance(atom, core.Literal):
                return _digest(atom.val), atom.aval
            return numbers.setdefault(id(atom), len(numbers)), atom.aval

        inputs = tuple(map(name, [*value.constvars, *value.invars]))
        steps = tuple(
            (
                step.primitive,
                tuple(map(name, [*step.invars, *step.outvars])),
                tuple((key, _fingerprint(item)) for key, item in step.params.items() if key not in _RULES),
            )
            for step in value.eqns
        )
        return inputs, steps, tuple(map(name, value.outvars))
    if isinstance(value, tuple | list):
        return tuple(map(_fingerprint, value))
    if isinstance(value, np.ndarray | jax.Array):
        return _digest(value)
    try:
        hash(value)
    except TypeError:
        return object()  # cannot be compared, so equal to nothing
    return value


def _digest(array: Any) -> Any:
    if is_traced(array):
        return object()
    array = np.asarray(array)
    return array.shape, array.dtype.str, hashlib.blake2b(array.tobytes(), digest_size=16).digest()
