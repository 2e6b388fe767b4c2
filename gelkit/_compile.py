"""How the package's programs are compiled and called."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from gelkit._arrays import is_traced

# These programs are hundreds of small operations. On a CPU the older code generator compiles them in half the time,
# and a sum over rows runs several times faster as one vectorised loop than as a tree or a library call.
_CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_disable_hlo_passes": "tree_reduction_rewriter,cpu-parallel-task-assigner",
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
    "xla_cpu_prefer_vector_width": 512,
}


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


@functools.cache
def _options() -> dict[str, Any]:
    """The options change speed alone, so a compiler that does not know them gets none."""
    if jax.default_backend() != "cpu":
        return {}
    try:
        jax.jit(lambda: None).lower().compile(_CPU_OPTIONS)
    except (RuntimeError, ValueError):
        return {}
    return _CPU_OPTIONS
