"""How the package's programs are compiled and called."""

import dataclasses
import functools
import os
import types
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from gelkit._arrays import is_traced
from gelkit._errors import InputError
from gelkit._hardware import on_host


@functools.cache
def _first_process() -> int:
    """That ran a compiled program. A forked process inherits the answer."""
    return os.getpid()


def refuse_after_a_fork() -> None:
    if _first_process() != os.getpid():
        raise InputError(
            "JAX would hang here, since this process was forked from one that had used it. Start workers with "
            "multiprocessing.get_context('spawn'), or use monte_carlo."
        )


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile function(static, *arrays) once for each static argument and set of shapes.

    Known arguments run on the CPU and give NumPy results, even under a caller's `jit`. Traced ones become part of the
    caller's program.
    """
    compiled = jax.jit(function, static_argnums=0)

    @functools.wraps(function)
    def call(static: Any, *arrays: Any) -> Any:
        with jax.enable_x64(True):
            if is_traced(arrays):
                return compiled(static, *arrays)
            refuse_after_a_fork()
            with jax.core.eval_context(), on_host():
                return jax.tree.map(np.asarray, compiled(static, *arrays))

    return call


@dataclasses.dataclass(frozen=True)
class _Method:
    function: Callable[..., Any]
    owner: Any

    def __call__(self, *arguments: Any) -> Any:
        return self.function(self.owner, *arguments)


def by_value(function: Callable[..., Any]) -> Callable[..., Any]:
    """For a static argument. Python takes the methods of two equal objects to differ, and each would be compiled."""
    return _Method(function.__func__, function.__self__) if isinstance(function, types.MethodType) else function


def on_device(arrays: Any) -> Any:
    """For known arrays that many calls will read."""
    if is_traced(arrays):
        return arrays
    with jax.enable_x64(True), jax.core.eval_context(), on_host():
        return jax.device_put(arrays)
