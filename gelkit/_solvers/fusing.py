"""Many small operations as one.

A CPU starts each operation of a program apart, which costs more than the arithmetic on a small matrix. XLA can
compile a whole call into one function instead, if no operation in it needs a library. The arguments and results of
such a call are stored, so nothing that makes them is repeated inside it.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.extend.core as core
import numpy as np
from jax.experimental.xla_metadata import set_xla_metadata

from gelkit._arrays import Array, is_traced
from gelkit._compile import is_tuned

# What this part of XLA cannot compile ends the process. So it gets only the package's own code, only these
# operations, and only in releases that it was tested in.
_TESTED = jax.__version_info__[:2] in ((0, 10), (0, 12))
_PLAIN = frozenset(
    """
    abs add and argmax bitcast_convert_type broadcast_in_dim concatenate convert_element_type custom_jvp_call div
    dynamic_slice eq exp gather ge gt integer_pow iota is_finite jit le log lt max min mul ne neg not
    optimization_barrier or pad pow reduce reduce_and reduce_max reduce_min reduce_or reduce_sum rem reshape scan
    select_n shift_right_arithmetic shift_right_logical sign slice sqrt squeeze stack sub transpose unstack while
    xla_metadata_value
    """.split()
)
_SMALL_PRODUCT = 16  # entries of a matrix product; a library is faster for more


def fused(function: Callable[..., Any], *arguments: Any) -> Any:
    """function(*arguments), for a function that holds no code of the user's and is not differentiated."""
    if not (_TESTED and is_tuned()):
        return function(*arguments)
    closed, forms = jax.make_jaxpr(jax.jit(lambda: function(*arguments)), return_shape=True)()
    known = [np.zeros(x.shape, x.dtype) if x.size == 0 else None if is_traced(x) else x for x in closed.consts]
    passed = [x for x, value in zip(closed.consts, known, strict=True) if value is None]

    def call(*passed: Array) -> tuple[list[Array], tuple[Array, ...]]:
        given = iter(passed)
        results = jax.core.eval_jaxpr(closed.jaxpr, [next(given) if value is None else value for value in known])
        return results, jax.lax.optimization_barrier(passed)

    if not _is_plain(closed.jaxpr):
        return jax.tree.unflatten(jax.tree.structure(forms), call(*passed)[0])
    # XLA needs every argument to be used, however it simplifies the call. So all come out again, behind barriers that
    # keep JAX from dropping them.
    marked = set_xla_metadata(jax.jit(call)(*passed), xla_cpu_small_call=True, inlineable=False)
    return jax.tree.unflatten(jax.tree.structure(forms), jax.lax.optimization_barrier(marked)[0])


def _is_plain(jaxpr: core.Jaxpr) -> bool:
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        small = name == "dot_general" and equation.outvars[0].aval.size <= _SMALL_PRODUCT  # type: ignore[attr-defined]
        if not (name in _PLAIN or small) or not all(map(_is_plain, core.jaxprs_in_params(equation.params))):
            return False
    return True
