"""Traced programs as values that are equal when the operations and constants are."""

import hashlib
import weakref
from typing import Any

import jax
import jax.extend.core as core
import numpy as np

from gelkit._arrays import is_traced
from gelkit._model.data import is_key

# Derivative rules are new objects at each trace, so `Program` compares them by what they compute.
_RULES = {"jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees"}


class _Print:
    """One program. JAX reuses the trace of a compiled function, so a large one is read and hashed only once."""

    def __init__(self, jaxpr: core.Jaxpr | core.ClosedJaxpr) -> None:
        self.may_change = False
        # Before JAX 0.11 a program and its constants were two objects.
        constants = tuple(map(self._of_array, getattr(jaxpr, "consts", ())))
        self._parts = self._of_jaxpr(getattr(jaxpr, "jaxpr", jaxpr)), constants
        self._hash = hash(self._parts)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, _Print) and self._parts == other._parts)

    def __repr__(self) -> str:
        return repr(self._parts)

    def _of_jaxpr(self, jaxpr: Any) -> tuple:
        numbers: dict[int, int] = {}

        def name(atom: Any) -> Any:
            if isinstance(atom, core.Literal):
                return self._of_array(atom.val), atom.aval
            return numbers.setdefault(id(atom), len(numbers)), atom.aval

        inputs = tuple(map(name, [*jaxpr.constvars, *jaxpr.invars]))
        steps = tuple(
            (
                step.primitive,
                tuple(map(name, [*step.invars, *step.outvars])),
                tuple((key, self._of(item)) for key, item in step.params.items() if key not in _RULES),
            )
            for step in jaxpr.eqns
        )
        return inputs, steps, tuple(map(name, jaxpr.outvars))

    def _of(self, value: Any) -> Any:
        if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
            inner = fingerprint(value)
            self.may_change |= inner.may_change
            return inner
        if isinstance(value, tuple | list):
            return tuple(map(self._of, value))
        if isinstance(value, np.ndarray | jax.Array):
            return self._of_array(value)
        try:
            hash(value)
        except TypeError:
            self.may_change = True
            return object()  # cannot be compared, so equal to nothing
        return value

    def _of_array(self, array: Any) -> Any:
        self.may_change |= is_traced(array) or bool(np.ndim(array))
        if is_traced(array):
            return object()
        array = np.asarray(jax.random.key_data(array) if is_key(array) else array)
        return array.shape, array.dtype.str, hashlib.blake2b(array.tobytes(), digest_size=16).digest()


_known: weakref.WeakKeyDictionary[Any, _Print] = weakref.WeakKeyDictionary()


def fingerprint(jaxpr: core.Jaxpr | core.ClosedJaxpr) -> _Print:
    found = _known.get(jaxpr) or _Print(jaxpr)
    if not found.may_change:  # as an array does when its owner writes into it
        _known[jaxpr] = found
    return found
