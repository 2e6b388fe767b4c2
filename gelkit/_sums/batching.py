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
from gelkit._compile import kernel, on_cpu, on_device
from gelkit._errors import InputError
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


@kernel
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
    """Join the compiled function(settings, shared, batch) over batches of known items. `settings` is static."""
    count, mesh = len(jax.tree.leaves(items)[0]), current_mesh()
    with jax.core.eval_context():
        shared = on_device(shared) if mesh is None else place(mesh, shared, split=False)
    step = width * (1 if mesh is None else mesh.size)

    def run(begin: int) -> Any:
        chosen = take(items, np.minimum(np.arange(begin, begin + step), count - 1))  # one shape, so one program
        with using(None), jax.core.eval_context():
            chosen = chosen if mesh is None else place(mesh, chosen, split=True)
            return _chunk((function, settings, mesh), shared, chosen)

    jobs = range(0, count, step)
    # Processes must reach their collectives in the same order.
    chunks = in_parallel(run, jobs, label) if mesh is None else list(progress(map(run, jobs), len(jobs), label))
    return take(join(chunks), slice(count))


@dataclasses.dataclass(frozen=True)
class _OnEach:
    function: Callable

    def __call__(self, settings: Any, shared: Any, items: Any) -> Any:
        if len(jax.tree.leaves(items)[0]) > 1:
            return jax.vmap(lambda item: self.function(settings, shared, item))(items)
        return jax.tree.map(lambda x: jnp.asarray(x)[None], self.function(settings, shared, take(items, 0)))


def map_items(function: Callable, settings: Any, shared: Any, items: Any, *, width: int = 1, label: str = "") -> Any:
    """Stack function(settings, shared, item) over the first axis of `items`, known or traced."""
    if not is_traced(shared, items):
        return map_batches(_OnEach(function), settings, shared, items, width=width, label=label)
    check_not_sharded()
    return jax.lax.map(lambda item: function(settings, shared, item), items, batch_size=width if width > 1 else None)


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
    return not hasattr(_worker, "is_one") and on_cpu() and current_mesh() is None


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
    given_up = threading.Event()

    @in_float64
    def on_thread(job: Any) -> Any:
        _worker.is_given_up = given_up.is_set  # a long job then ends at its next sums
        return run(job)

    futures = [_pool(os.getpid()).submit(on_thread, job) for job in jobs]
    try:
        return list(progress((future.result() for future in futures), len(jobs), label))
    finally:
        given_up.set()
        for future in futures:
            future.cancel()
