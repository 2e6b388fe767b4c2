"""How the package's programs are compiled and called."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from gelkit._arrays import is_traced


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile function(static, *arrays) once for each static argument and set of shapes.

    Known arguments give NumPy results, even under a caller's `jit`; traced ones become part of the caller's program.
    """
    compiled = jax.jit(function, static_argnums=0)

    @functools.wraps(function)
    def call(static: Any, *arrays: Any) -> Any:
        with jax.enable_x64(True):
            if is_traced(arrays):
                return compiled(static, *arrays)
            with jax.core.eval_context():
                return jax.tree.map(np.asarray, compiled(static, *arrays))

    return call


def on_device(arrays: Any) -> Any:
    """For known arrays that many calls will read."""
    if is_traced(arrays):
        return arrays
    with jax.enable_x64(True), jax.core.eval_context():
        return jax.device_put(arrays)


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"
