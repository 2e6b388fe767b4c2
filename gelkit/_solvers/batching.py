"""Run one function over many items, in chunks of bounded memory."""

import concurrent.futures
import os
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from gelkit._arrays import is_traced, namespace
from gelkit._compile import kernel
from gelkit._progress import progress

_CHUNK_BYTES = {"cpu": 2**22}  # what stays in a core's cache
_ACCELERATOR_CHUNK_BYTES = 2**31


def chunk_width(item_bytes: float, *, loops: bool) -> int:
    """How many items one `vmap` takes. On a CPU, items that iterate go one by one: a batch waits for its slowest."""
    if loops and jax.default_backend() == "cpu":
        return 1
    budget = _CHUNK_BYTES.get(jax.default_backend(), _ACCELERATOR_CHUNK_BYTES)
    return 2 ** int(np.clip(np.log2(budget / item_bytes), 0, 12))


@kernel
def _chunk(static: tuple[Callable, Any, int], shared: Any, items: Any) -> Any:
    function, settings, width = static
    if width > 1:
        return jax.vmap(lambda item: function(settings, shared, item))(items)
    return jax.tree.map(lambda x: x[None], function(settings, shared, jax.tree.map(lambda x: x[0], items)))


def map_items(
    function: Callable[[Any, Any, Any], Any],
    settings: Any,
    shared: Any,
    items: Any,
    *,
    width: int = 1,
    keep: Callable[[Any], Any] = lambda result: result,
    label: str = "",
) -> Any:
    """Stack function(settings, shared, item) over the first axis of `items`.

    `settings` is static. `keep` reduces each chunk's results before they are stored.
    """
    count = len(jax.tree.leaves(items)[0])
    if is_traced(shared, items):
        batch = width if width > 1 else None
        return keep(jax.lax.map(lambda item: function(settings, shared, item), items, batch_size=batch))
    with jax.core.eval_context():
        shared = jax.device_put(shared)

    def run(begin: int) -> Any:
        chosen = np.minimum(np.arange(begin, begin + width), count - 1)  # one shape, so one compiled program
        return keep(_chunk((function, settings, width), shared, jax.tree.map(lambda x: x[chosen], items)))

    chunks = in_parallel(run, range(0, count, width), label)
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *chunks)


def in_blocks(function: Callable[[Any], Any], items: Any, item_bytes: float) -> Any:
    """For array code that is already vectorised over its first axis: NumPy takes a few megabytes at a time."""
    count, width = len(jax.tree.leaves(items)[0]), max(int(2**23 / item_bytes), 1)
    if count <= width:
        return function(items)
    blocks = [jax.tree.map(lambda x, i=i: x[i : i + width], items) for i in range(0, count, width)]
    return jax.tree.map(lambda *parts: namespace(parts).concatenate(parts), *map(function, blocks))


def in_parallel(run: Callable[[Any], Any], jobs: Any, label: str) -> list:
    """Compiled code releases the interpreter, so threads use every core, and Ctrl-C reaches the one that waits."""
    if len(jobs) == 1:
        return [run(jobs[0])]
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    pool = concurrent.futures.ThreadPoolExecutor(cores if jax.default_backend() == "cpu" else 1)
    try:
        return list(progress(pool.map(run, jobs), len(jobs), label))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
