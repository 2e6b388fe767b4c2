"""A user's function, traced once.

Arrays that it closes over become arguments, and two traces with the same operations are equal. So a model built
again, on new data or from a new lambda, reuses compiled code, while one whose code or constants changed never does.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.extend.core as core
import jax.extend.core.primitives
import numpy as np

from gelkit._arrays import Array, is_traced
from gelkit._model import affine, staging
from gelkit._model.data import is_key
from gelkit._model.fingerprint import fingerprint
from gelkit._model.powers import expand_powers


class Program:
    """outputs = program(theta, arrays). It holds no data, and is hashable."""

    def __init__(self, jaxpr: core.Jaxpr, rules: Any = None) -> None:
        """`rules` tells apart programs that differ only in their own derivative rules."""
        self.jaxpr, self._rules = jaxpr, rules
        self._key = fingerprint(jaxpr), rules
        self._hash = hash(self._key)

    @classmethod
    def of(cls, closed: core.ClosedJaxpr, rules: Any = None) -> "Program":
        """Its constants become its last arrays."""
        jaxpr = closed.jaxpr
        return cls(jaxpr.replace(constvars=[], invars=[*jaxpr.invars, *jaxpr.constvars]), rules)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Program) and self._key == other._key)

    def __call__(self, theta: Array, arrays: tuple[Array, ...]) -> list[Array]:
        return jax.core.eval_jaxpr(self.jaxpr, (), theta, *arrays)

    @functools.cached_property
    def lasting_description(self) -> str | None:
        """The same for equal programs in any process; None if the program holds code that its text does not show."""
        text = repr(self._key)
        known = all(one.primitive in _built_in() and not one.effects for one in _equations(self.jaxpr))
        return text if known and " at 0x" not in text and not self._has_rules else None

    @property
    def _has_rules(self) -> bool:
        return any(name.startswith("custom_") for name in self.operations)

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        return [shape_of(var) for var in self.jaxpr.outvars]

    @functools.cached_property
    def is_affine(self) -> bool:
        """Whether the product of the outputs is affine in theta."""
        given = [affine.AFFINE] + [affine.CONSTANT] * (len(self.jaxpr.invars) - 1)
        first, *others = affine.degrees(self.jaxpr, given)
        return first <= affine.AFFINE and not any(others)

    def staged(self, arrays: tuple[Array, ...]) -> tuple["Program", tuple[Array, ...]]:
        """The same function of theta, with the work that needs no theta done."""
        first, second, constants = self._stages
        return second, (*jax.core.eval_jaxpr(first.jaxpr, first.consts, *arrays), *constants)

    @functools.cached_property
    def _stages(self) -> tuple[core.ClosedJaxpr, "Program", list[Array]]:
        first, second = staging.split(self.jaxpr)
        return first, Program.of(second, self._rules), second.consts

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
    constants = [value if is_traced(value) or is_key(value) else np.array(value) for value in closed.consts]
    program = Program(expand_powers(jaxpr.replace(constvars=[], invars=variables)))
    return Program(program.jaxpr, _derivative(program)) if program._has_rules else program, used, constants


def _derivative(program: Program) -> Any:
    """The fingerprint of the program with its derivative rules written out."""
    theta, *arrays = (var.aval for var in program.jaxpr.invars)
    try:
        return fingerprint(jax.make_jaxpr(jax.jacfwd(program))(theta, tuple(arrays)))
    except (TypeError, ValueError, NotImplementedError):  # the model's checks will explain
        return object()


@functools.cache
def _built_in() -> set[core.Primitive]:
    modules = jax.lax, jax.lax.linalg, core.primitives
    return {value for module in modules for value in vars(module).values() if isinstance(value, core.Primitive)}


def shape_of(atom: Any) -> tuple[int, ...]:
    return atom.aval.shape


def _equations(jaxpr: core.Jaxpr) -> Iterator[core.JaxprEqn]:
    for equation in jaxpr.eqns:
        yield equation
        for inner in core.jaxprs_in_params(equation.params):
            yield from _equations(inner)
