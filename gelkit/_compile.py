"""How the package's programs are compiled and called."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from gelkit._arrays import is_traced

_CPU_OPTIONS: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile function(static, *arrays) once for each static argument and set of shapes.

    Known arguments give NumPy results, even under a caller's `jit`; traced ones become part of the caller's program.
    """
    nested = jax.jit(function, static_argnums=0)

    @functools.cache
    def alone() -> Callable[..., Any]:
        return jax.jit(function, static_argnums=0, compiler_options=_options())

    @functools.wraps(function)
    def call(static: Any, *arrays: Any) -> Any:
        with jax.enable_x64(True):
            if is_traced(arrays):
                return nested(static, *arrays)
            with jax.core.eval_context():
                return jax.tree.map(np.asarray, alone()(static, *arrays))

    return call


def _options() -> dict[str, Any]:
    return _CPU_OPTIONS if jax.default_backend() == "cpu" else {}
