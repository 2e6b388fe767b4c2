"""log(1 + x) as plain arithmetic. On a CPU XLA calls the C library once for each number, at five times the cost."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from gelkit._arrays import Array, namespace
from gelkit._compile import is_tuned

_ROOT_HALF = np.float64(0.5**0.5).view(np.int64)
_TERMS = 11  # the next is below 1e-18 of the first


def log1p(x: Array) -> Array:
    xp = namespace(x)
    return _by_series(x) if xp is jnp and is_tuned() else xp.log1p(x)


@jax.custom_jvp
@jax.jit
def _by_series(x: Array) -> Array:
    """1 + x = 2^k (1 + f) with 1 + f within a factor root 2 of one, and log(1 + f) = 2 artanh(f / (2 + f))."""
    y = 1 + x
    bits = jax.lax.bitcast_convert_type(y, np.int64)
    power = (bits - _ROOT_HALF) & (-1 << 52)
    k = jax.lax.shift_right_logical(power, np.int64(32)).astype(np.int32) >> 20
    f = jnp.where(power == 0, x, jax.lax.bitcast_convert_type(bits - power, np.float64) - 1)
    s = f / (2 + f)
    square = s * s
    series: Array = 2 / (2 * _TERMS - 1)
    for j in reversed(range(_TERMS - 1)):
        series = series * square + 2 / (2 * j + 1)
    value = jnp.where(y < np.inf, k.astype(float) * math.log(2) + s * series, y)
    return jnp.where(y > 0, value, jnp.where(y == 0, -np.inf, np.nan))


_by_series.defjvps(lambda dx, _, x: dx / (1 + x))
