"""Run one function over many items, in chunks of bounded memory, on threads or on devices."""

import concurrent.futures
import contextlib
import dataclasses
import functools
import os
import threading
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from gelkit._arrays import is_traced, join, pieces, take
from gelkit._compile import refuse_after_a_fork
from gelkit._errors import InputError
from gelkit._hardware import fetch, is_for_accelerator, on_cpu, on_host, send, widest
from gelkit._precision import in_float64
from gelkit._progress import progress
from gelkit._sums.devices import AXIS, current_mesh, place, using

_CPU_CHUNK_BYTES = 2**22  # what stays in a core's cache
_ACCELERATOR_CHUNK_BYTES = 2**31
_worker = threading.local()


def chunk_width(item_bytes: float, count: float = np.inf) -> int:
    """How many of `count` items one call takes. The widths are few, since each is a program to compile."""
    most = np.clip(np.log2((_CPU_CHUNK_BYTES if on_cpu() else _ACCELERATOR_CHUNK_BYTES) / item_bytes), 0, 12)
    enough = 0 if count == 1 else 6 if count <= 64 else 12
    return 2 ** int(min(most, enough))


@functools.partial(jax.jit, static_argnums=0)
def _chunk(static: tuple[Callable, Any, Mesh | None], shared: Any, items: Any) -> Any:
    function, settings, mesh = static
    if mesh is None:
        return function(settings, shared, items)
    everywhere, split = PartitionSpec(), PartitionSpec(AXIS)
    return jax.shard_map(
        lambda *arguments: jax.lax.all_gather(function(settings, *arguments), AXIS, tiled=True),
        mesh=mesh,
        in_specs=(everywhere, split),
        out_specs=everywhere,
        check_vma=False,
    )(shared, items)


def map_batches(function: Callable, settings: Any, shared: Any, items: Any, *, width: int, label: str = "") -> Any:
    """Join the compiled function(settings, shared, batch) over batches of known items. `settings` is static.

    They run on the devices that the user named, or else on JAX's default one.
    """
    count, mesh = len(jax.tree.leaves(items)[0]), current_mesh()
    static, step = (function, settings, mesh), width * (1 if mesh is None else mesh.size)
    refuse_after_a_fork()

    def batch(begin: int, step: int) -> Any:
        chosen = take(items, np.minimum(np.arange(begin, begin + step), count - 1))  # one shape, so one program
        return chosen if mesh is None else place(mesh, chosen, split=True)

    def run(begin: int) -> Any:
        with using(None), jax.core.eval_context():
            return fetch(_chunk(static, shared, batch(begin, step)))

    with using(None), jax.core.eval_context():
        shared = send(shared) if mesh is None else place(mesh, shared, split=False)
        if mesh is None and not on_cpu():
            step = widest(lambda step: _chunk.lower(static, shared, batch(0, step)), count, step)
    jobs = range(0, count, step)
    # Processes must reach their collectives in the same order, and an accelerator has memory for one batch.
    is_serial = mesh is not None or not on_cpu()
    chunks = list(progress(map(run, jobs), len(jobs), label)) if is_serial else in_parallel(run, jobs, label)
    return take(join(chunks), slice(count))


@dataclasses.dataclass(frozen=True)
class _OnEach:
    function: Callable

    def __call__(self, settings: Any, shared: Any, items: Any) -> Any:
        if len(jax.tree.leaves(items)[0]) > 1:
            return jax.vmap(lambda item: self.function(settings, shared, item))(items)
        return jax.tree.map(lambda x: jnp.asarray(x)[None], self.function(settings, shared, take(items, 0)))


def map_items(
    function: Callable, settings: Any, shared: Any, items: Any, *, item_bytes: float = 0, most: int = 1, label: str = ""
) -> Any:
    """Stack function(settings, shared, item) over the first axis of `items`, known or traced.

    Args:
        item_bytes: What one item works on. If that is known, a large job may go to an accelerator.
        most: How many are worth taking at once.
    """

    def width() -> int:
        return min(chunk_width(item_bytes), most) if item_bytes else 1

    if is_traced(shared, items):
        check_not_sharded()
        at_once = width() if width() > 1 else None
        return jax.lax.map(lambda item: function(settings, shared, item), items, batch_size=at_once)
    is_sent = current_mesh() is not None or is_for_accelerator(item_bytes / 8 * len(jax.tree.leaves(items)[0]))
    with contextlib.nullcontext() if is_sent else on_host():
        return map_batches(_OnEach(function), settings, shared, items, width=width(), label=label)


def check_not_sharded() -> None:
    if current_mesh() is not None:
        raise InputError("devices applies to known data. Under jit, vmap or grad, shard your own arguments.")


def in_blocks(function: Callable[[Any], Any], items: Any, item_bytes: float) -> Any:
    """For array code that is already vectorised over its first axis: NumPy takes a few megabytes at a time."""
    return join([*map(function, pieces(items, int(2**23 / item_bytes)) or [items])])


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def shares(items: np.ndarray, least: float, most: int) -> list[np.ndarray]:
    """Equal runs of at most so many. If there are several, or each can have the least, the threads share them."""
    threads = _cores() if _can_use_threads() and len(items) > min(least * _cores(), most) else 1
    return np.array_split(items, min(threads * -(-len(items) // (threads * most)), len(items)))


def _can_use_threads() -> bool:
    return not hasattr(_worker, "is_one") and current_mesh() is None


@functools.cache
def _pool(process: int) -> concurrent.futures.ThreadPoolExecutor:
    """One for each process, since threads do not survive a fork."""
    return concurrent.futures.ThreadPoolExecutor(_cores(), initializer=lambda: setattr(_worker, "is_one", True))


class _OneBlasThread(contextlib.ContextDecorator):
    """While many sets keep the cores busy, BLAS threads would only wait for each other."""

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0

    @functools.cached_property
    def _libraries(self) -> Any:
        from threadpoolctl import ThreadpoolController

        return ThreadpoolController()

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._limit = self._libraries.limit(limits=1, user_api="blas")
            self._users += 1

    def __exit__(self, *_: Any) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._limit.restore_original_limits()


one_blas_thread = _OneBlasThread()


def in_parallel(run: Callable[[Any], Any], jobs: Sequence, label: str = "") -> list:
    """NumPy and compiled code release the interpreter, so threads use every core. Ctrl-C reaches the one that waits."""
    if getattr(_worker, "is_given_up", bool)():
        raise concurrent.futures.CancelledError
    if len(jobs) <= 1:
        return [*map(run, jobs)]
    if not _can_use_threads():
        return list(progress(map(run, jobs), len(jobs), label))
    given_up, device = threading.Event(), jax.config.jax_default_device  # type: ignore[attr-defined]

    @in_float64
    def on_thread(job: Any) -> Any:
        _worker.is_given_up = given_up.is_set  # a long job then ends at its next sums
        with jax.default_device(device):  # which is the caller's thread's alone
            return run(job)

    futures = [_pool(os.getpid()).submit(on_thread, job) for job in jobs]
    try:
        return list(progress((future.result() for future in futures), len(jobs), label))
    finally:
        given_up.set()
        for future in futures:
            future.cancel()
