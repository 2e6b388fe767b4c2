"""How the package's programs are compiled and called."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from gelkit._arrays import is_traced
from gelkit._trace_cache import through_disk

_SKIPPED_PASSES = (
    # A sum over rows runs several times faster as one vectorised loop than as a tree, on threads or in a library.
    "tree_reduction_rewriter",
    "cpu-parallel-task-assigner",
    "dot-library-rewriter",
    # The slowest passes. Models are staged instead.
    "while-loop-invariant-code-motion",
    "simplify-while-loops",
)
# Options may leave optimisations out, but not switch any on: region analysis in copy insertion, for one, saves a few
# percent, and in JAX 0.12.1 turns a simulated Wald statistic into zero.
_CPU_OPTIONS: dict[str, Any] = {
    "xla_backend_optimization_level": 1,  # the code is as fast as at the default level
    "xla_disable_hlo_passes": ",".join(_SKIPPED_PASSES),
}
if jax.__version_info__ < (0, 11):
    # These programs are hundreds of small operations, which the older code generator compiles in half the time.
    _CPU_OPTIONS["xla_cpu_use_fusion_emitters"] = False
_TUNED = jax.make_user_context(False)


def is_tuned() -> bool:
    """Whether what is being traced will be compiled with the options above. A caller's own `jit` is not."""
    return _TUNED.value


def for_kernel() -> contextlib.AbstractContextManager:
    """What is traced inside will be compiled by `kernel` alone."""
    return _TUNED(bool(_options()))


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile function(static, *arrays) once for each static argument and set of shapes.

    Known arguments give NumPy results, even under a caller's `jit`; traced ones become part of the caller's program.
    """
    nested = jax.jit(function, static_argnums=0)

    @functools.cache
    def alone() -> Callable[..., Any]:
        stored = functools.wraps(function)(lambda *arguments: through_disk(function, is_tuned(), *arguments))
        return jax.jit(stored, static_argnums=0, compiler_options=_options())

    @functools.wraps(function)
    def call(static: Any, *arrays: Any) -> Any:
        with jax.enable_x64(True):
            if is_traced(arrays):
                return nested(static, *arrays)
            with jax.core.eval_context(), for_kernel():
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
