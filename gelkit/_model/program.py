"""A user's function, traced once.

Arrays that it closes over become arguments, and two traces with the same operations are equal. So a model built
again, on new data or from a new lambda, reuses compiled code, while one whose code or constants changed never does.
"""

import functools
import weakref
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.extend.core as core
import numpy as np

from gelkit._arrays import Array
from gelkit._errors import InputError
from gelkit._model import affine, factoring
from gelkit._model.fingerprint import fingerprint
from gelkit._model.flattening import flattened, without_repeats
from gelkit._model.locality import Locality, single_index
from gelkit._model.powers import expand_powers, is_power
from gelkit._model.row_wise import shape_of
from gelkit._model.separation import Separation

_UNSMOOTH = frozenset(
    """
    round floor ceil sign rem stop_gradient while custom_jvp_call custom_vjp_call custom_linear_solve pure_callback
    """.split()
)
# Equal programs are one object, so that its structure is worked out once and JAX compares it at a glance.
_IN_USE: "weakref.WeakValueDictionary[Any, Program]" = weakref.WeakValueDictionary()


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

    @property
    def _has_rules(self) -> bool:
        return any(name.startswith("custom_") for name in self.operations)

    @functools.cached_property
    def _inner_rules(self) -> Any:
        return _derivative(self, 3)  # a likelihood's corrected errors go so far

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        return [shape_of(var) for var in self.jaxpr.outvars]

    @functools.cached_property
    def has_effects(self) -> bool:
        """They may pass values in ways that nothing here follows."""
        return any(equation.effects for equation in _equations(self.jaxpr))

    @functools.cached_property
    def is_affine(self) -> bool:
        """Whether the product of the outputs is affine in theta."""
        first, *others = affine.of_outputs(self.jaxpr)
        return first <= affine.AFFINE and not any(others) and not self.has_effects

    @functools.cached_property
    def separation(self) -> Separation | None:
        """If its moments are linear in a few functions of theta."""
        return None if self.has_effects or "pure_callback" in self.operations else Separation.of(self.jaxpr)

    @functools.cached_property
    def factored(self) -> "Factored | None":
        """Its two factors, if its moments are one residual times instruments that do not depend on theta."""
        jaxpr = self.jaxpr
        if self.has_effects:
            return None
        if len(jaxpr.outvars) == 2:
            if id(jaxpr.outvars[1]) in factoring.depending_on_theta(jaxpr):
                return None
            residual, instruments = jaxpr.outvars[0], factoring.needed_for(jaxpr, jaxpr.outvars[1])
        else:
            residual = factoring.common_residual(jaxpr)
            if residual is None:
                return None
            instruments = factoring.needed_for(jaxpr, jaxpr.outvars[0], given=residual)
        return Factored(Program(factoring.needed_for(jaxpr, residual), self._rules), Program(instruments))

    @functools.cached_property
    def index(self) -> "Index | None":
        """For a program with one column, if row t of it is f_t(x_t' theta + c_t)."""
        if self.has_effects or (var := single_index(self.jaxpr)) is None:
            return None
        line = Program(factoring.needed_for(self.jaxpr, var))
        curve = factoring.needed_for(self.jaxpr, self.jaxpr.outvars[0], given=var)

        def shifted(both: Array, arrays: tuple[Array, ...]) -> list[Array]:
            theta, shift = both[:-1], both[-1]
            return jax.core.eval_jaxpr(curve, (), theta, *arrays, line(theta, arrays)[0] + shift)

        theta, *arrays = (var.aval for var in self.jaxpr.invars)
        with jax.enable_x64(True):
            traced = jax.make_jaxpr(shifted)(jax.ShapeDtypeStruct((theta.size + 1,), np.float64), tuple(arrays))  # type: ignore[attr-defined]
        return None if traced.consts else Index(line, Program(traced.jaxpr, self._rules))

    @functools.cached_property
    def locality(self) -> Locality | None:
        """How to compute some of its rows alone, if that saves work."""
        found = None if self.has_effects else Locality.of(self.jaxpr)
        return found if found is not None and found.saves_work else None

    @property
    def input_shapes(self) -> list[tuple[int, ...]]:
        return [shape_of(var) for var in self.jaxpr.invars]

    @functools.cached_property
    def returned_input(self) -> int | None:
        """The position of the array that it returns unchanged, if that is all it does."""
        arrays = self.jaxpr.invars[1:]
        return next((i for i, var in enumerate(arrays) if var is self.jaxpr.outvars[0]), None)

    @functools.cached_property
    def operations(self) -> frozenset[str]:
        return frozenset(equation.primitive.name for equation in _equations(self.jaxpr))

    @functools.cached_property
    def may_hide_slopes(self) -> bool:
        """Whether theta meets an operation that can hide a change from autodiff, or replace its rules.

        Any result that is not a double is one: a comparison, a rank or a position.
        """
        moving = factoring.depending_on_theta(self.jaxpr)
        own = [one for one in self.jaxpr.eqns if any(id(var) in moving for var in one.invars) and not is_power(one)]
        return self.has_effects or any(
            one.primitive.name in _UNSMOOTH
            or any(getattr(var.aval, "dtype", None) != np.float64 for var in one.outvars)
            for one in _equations(self.jaxpr.replace(eqns=own))
        )


class Factored(NamedTuple):
    residual: Program
    instruments: Program  # the moments where the residual, if it is among the inputs, is one


class Index(NamedTuple):
    line: Program  # x_t' theta + c_t
    shifted: Program  # f_t; its theta has one more entry, which is added to the index


def trace(function: Callable, size: int, arrays: list[Array]) -> tuple[Program, list[int], list[Array]]:
    """The program of function(theta, arrays), the positions of the arrays that it reads, and its constants.

    The program takes those arrays, then the constants.
    """
    forms = [jax.ShapeDtypeStruct(array.shape, array.dtype) for array in arrays]
    given = jax.ShapeDtypeStruct((size,), np.float64), forms
    closed = flattened(jax.make_jaxpr(function)(*given))
    jaxpr = closed.jaxpr
    if any(equation.primitive.name == "swap" for equation in jaxpr.eqns):
        raise InputError(
            "The function writes to an array from jax.new_ref, whose derivatives JAX cannot batch. Write "
            "x = x.at[i].set(value) instead."
        )
    theta, *inputs = jaxpr.invars
    position = {id(var): i for i, var in enumerate(inputs)}
    read = [var for equation in jaxpr.eqns for var in equation.invars] + list(jaxpr.outvars)
    used = list(dict.fromkeys(position[id(var)] for var in read if id(var) in position))
    variables = [theta, *(inputs[i] for i in used), *jaxpr.constvars]
    constants = list(closed.consts)
    program = Program(expand_powers(without_repeats(jaxpr.replace(constvars=[], invars=variables))))
    if program._has_rules:
        program = Program(program.jaxpr, _derivative(program, 1))
        # A rule may call a function with a rule of its own. Those are dear to read, so only a likeness leads there.
        if (rival := _IN_USE.get(program._key)) is not None and rival._inner_rules != program._inner_rules:
            program = Program(program.jaxpr, program._inner_rules)
    return _IN_USE.setdefault(program._key, program), used, constants


def _derivative(program: Program, order: int) -> Any:
    """The fingerprint of the program with its derivative rules written out, up to that order."""

    def up_to(order: int, theta: Array, direction: Array, arrays: tuple) -> Any:
        if order == 0:
            return program(theta, arrays)
        return jax.jvp(lambda theta: up_to(order - 1, theta, direction, arrays), (theta,), (direction,))

    theta, *arrays = (var.aval for var in program.jaxpr.invars)
    try:
        return fingerprint(jax.make_jaxpr(functools.partial(up_to, order))(theta, theta, tuple(arrays)))
    except (TypeError, ValueError, NotImplementedError):  # the model's checks will explain
        return object()


def _equations(jaxpr: core.Jaxpr) -> Iterator[core.JaxprEqn]:
    for equation in jaxpr.eqns:
        yield equation
        for inner in core.jaxprs_in_params(equation.params):
            yield from _equations(inner)
