"""A function that JAX cannot trace, made to look like one that it can: calls to the host, and finite differences."""

import functools
import itertools
import threading
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gelkit._arrays import Array
from gelkit._errors import InputError

_LOCK = threading.RLock()  # the user's code may seed a global generator, or keep other state
_STEPS = (0.0, 6e-6, 1e-4, 1e-3, 4e-3)  # for each order of derivative, where rounding and truncation balance


class Numeric:
    """function(theta, arrays) on NumPy arrays, for a flat theta."""

    def __init__(self, what: str, function: Callable, start: np.ndarray, box: tuple, arrays: list[np.ndarray]) -> None:
        self._function, self._box = function, box
        with np.errstate(all="ignore"):
            result = np.asarray(function(start.copy(), [x.copy() for x in arrays]))
        if result.dtype.kind not in "biuf":
            raise InputError(f"The {what} function must return real numbers; got {result.dtype}.")
        self._shape, self._forms = result.shape, [(x.shape, x.dtype) for x in arrays]
        if not np.array_equal(result, self._at(start, arrays), equal_nan=True):
            raise InputError(
                f"The {what} function gives other values each time, or changes its data. Draw any random numbers once, "
                "outside it, and copy an array before you write into it."
            )
        self._scales = np.array([self._scale(k, start, arrays, result) for k in range(len(start))])

    def __call__(self, theta: Array, arrays: list[Array]) -> Array:
        return _derivative(self, 0, theta, *map(jax.lax.stop_gradient, arrays))

    def _at(self, theta: np.ndarray, arrays: list[np.ndarray]) -> np.ndarray:
        """NaN where the function cannot be computed, as in JAX."""
        try:
            with _LOCK, np.errstate(all="ignore"), jax.enable_x64(True):
                return np.array(self._function(theta.copy(), [x.copy() for x in arrays]), float)
        except (ArithmeticError, ValueError, RuntimeError):
            return np.full(self._shape, np.nan)

    def _scale(self, k: int, start: np.ndarray, arrays: list[np.ndarray], at_start: np.ndarray) -> float:
        """The size of parameter k, or less if a smaller change would move a column by as much as its own size."""
        scale, columns = max(abs(start[k]), 1.0), (-1, self._shape[-1] if len(self._shape) > 1 else 1)
        size = np.nansum(np.abs(at_start).reshape(columns), axis=0)
        for _ in range(8):
            step = 1e-4 * scale * (1 if start[k] + 1e-4 * scale <= self._box[1][k] else -1)
            moved = self._at(start + step * (np.arange(len(start)) == k), arrays)
            change = np.where(np.isnan(moved) & ~np.isnan(at_start), np.inf, np.abs(moved - at_start))
            share = (np.nansum(change.reshape(columns), axis=0)[size > 0] / size[size > 0]).max(initial=0)
            if share < 1e-3:
                break
            scale *= max(1e-4 / share, 1e-3)
        return scale

    def differences(self, order: int, theta: np.ndarray, arrays: list[np.ndarray]) -> np.ndarray:
        """(*shape, p, ...) central differences of that order. Beside a bound they are taken a little inside it."""
        steps, p = _STEPS[order] * np.maximum(self._scales, 0.01 * np.abs(theta)), len(theta)
        centre = np.clip(theta, self._box[0] + order * steps, self._box[1] - order * steps) if order else theta
        at = functools.cache(lambda offsets: self._at(centre + steps * np.array(offsets), arrays))
        found = np.empty((p,) * order + self._shape)
        for axes in itertools.combinations_with_replacement(range(p), order):
            total = 0.0
            for signs in itertools.product((1, -1), repeat=order):
                offsets = np.bincount(np.array(axes, int), np.array(signs, float), p)
                total = total + np.prod(signs) * at(tuple(offsets))
            for place in set(itertools.permutations(axes)):
                found[place] = total / np.prod(2 * steps[list(axes)])
        return np.moveaxis(found, range(order), range(-order, 0))

    def on_host(self, order: int, theta: Array, *arrays: Array) -> Array:
        """Numbers travel as their bits, since JAX's own threads would cut them to float32."""
        shape = self._shape + (len(theta),) * order
        form = jax.ShapeDtypeStruct((*shape, 2), np.uint32)
        bits = [jax.lax.bitcast_convert_type(x.astype(float), np.uint32) for x in (theta, *arrays)]
        found = jax.pure_callback(_Call(self, order), form, *bits, vmap_method="sequential")
        return jax.lax.bitcast_convert_type(found, np.float64)


class _Call:
    def __init__(self, numeric: Numeric, order: int) -> None:
        self._numeric, self._order = numeric, order

    def __call__(self, *bits: Any) -> np.ndarray:
        theta, *arrays = (np.ascontiguousarray(x).view(np.float64)[..., 0] for x in bits)
        arrays = [x.astype(kind, copy=False) for x, (_, kind) in zip(arrays, self._numeric._forms, strict=True)]
        return np.ascontiguousarray(self._numeric.differences(self._order, theta, arrays)[..., None]).view(np.uint32)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _derivative(numeric: Numeric, order: int, theta: Array, *arrays: Array) -> Array:
    return numeric.on_host(order, theta, *arrays)


@_derivative.defjvp
def _next_derivative(numeric: Numeric, order: int, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    return _derivative(numeric, order, *primals), jnp.matmul(_derivative(numeric, order + 1, *primals), tangents[0])
