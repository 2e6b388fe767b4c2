"""Where work runs. Only a large job goes to an accelerator, whole; all else stays on the CPU with its threads."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from gelkit._errors import InputError

_LARGE = 3e8  # numbers in one pass over a job, from which a CPU needs longer than it takes to compile the job whole
_MEMORY = 2**32  # bytes to plan for, on a device that does not say what it has


def is_accelerator(device: jax.Device) -> bool:
    return device.platform != "cpu"


def _default_device() -> jax.Device:
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def on_cpu() -> bool:
    """Whether a program that is traced now is for one."""
    return not is_accelerator(_default_device())


def is_for_accelerator(numbers: float) -> bool:
    return numbers >= _LARGE and not on_cpu()


def on_host() -> contextlib.AbstractContextManager:
    """Programs inside run on the CPU, unless JAX was told to leave it out."""
    if not on_cpu():
        with contextlib.suppress(RuntimeError):
            return jax.default_device(jax.local_devices(backend="cpu")[0])
    return contextlib.nullcontext()


def send(arrays: Any) -> Any:
    """To the default device."""
    if on_cpu():
        return jax.device_put(arrays)
    if not _has_float64(device := _default_device()):
        raise InputError(
            f"gelkit computes in float64, which {device} lacks. Run under jax.default_device(jax.devices('cpu')[0]), "
            "or set JAX_PLATFORMS=cpu."
        )
    return jax.device_put(arrays, device)


def fetch(arrays: Any) -> Any:
    return jax.tree.map(np.asarray, arrays)


@functools.cache
def _has_float64(device: jax.Device) -> bool:
    try:
        huge = jax.device_put(np.float64(1e300), device)
        return bool(np.isfinite(huge * (1 + 2**-50)) and huge * (1 + 2**-50) > huge)
    except (RuntimeError, TypeError):
        return False


def widest(lowered: Callable[[int], jax.stages.Lowered], count: int, most: int) -> int:
    """How many of `count` items to take at once, by the memory that the compiler plans for so many."""
    budget = (_default_device().memory_stats() or {}).get("bytes_limit", 2 * _MEMORY) // 2
    while True:
        width = -(-count // -(-count // most))  # the batches are equal, so that the last is not mostly padding
        plan = lowered(width).compile().memory_analysis()
        planned = plan.temp_size_in_bytes + plan.output_size_in_bytes + plan.argument_size_in_bytes if plan else 0
        if planned <= budget or width == 1:
            return width
        most = max(int(0.8 * width * budget / planned), 1)
