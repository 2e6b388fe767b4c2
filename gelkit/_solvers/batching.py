"""Run one function over many items, in chunks of bounded memory."""

import concurrent.futures
import os
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from gelkit._arrays import is_traced, join, take
from gelkit._compile import kernel
from gelkit._errors import InputError
from gelkit._precision import in_float64
from gelkit._progress import progress
from gelkit._solvers.devices import AXIS, current_mesh, place, using

_CHUNK_BYTES = {"cpu": 2**22}  # what stays in a core's cache
_ACCELERATOR_CHUNK_BYTES = 2**31


def chunk_width(item_bytes: float, *, loops: bool) -> int:
    """How many items one `vmap` takes. On a CPU, items that iterate go one by one: a batch waits for its slowest."""
    if loops and jax.default_backend() == "cpu":
        return 1
    budget = _CHUNK_BYTES.get(jax.default_backend(), _ACCELERATOR_CHUNK_BYTES)
    return 2 ** int(np.clip(np.log2(budget / item_bytes), 0, 12))


@kernel
def _chunk(static: tuple[Callable, Any, int, Mesh | None], shared: Any, items: Any) -> Any:
    function, settings, width, mesh = static

    def batch(shared: Any, items: Any) -> Any:
        if width > 1:
            return jax.vmap(lambda item: function(settings, shared, item))(items)
        return jax.tree.map(lambda x: jnp.asarray(x)[None], function(settings, shared, take(items, 0)))

    if mesh is None:
        return batch(shared, items)
    everywhere, split = PartitionSpec(), PartitionSpec(AXIS)
    return jax.shard_map(
        lambda *arguments: jax.lax.all_gather(batch(*arguments), AXIS, tiled=True),
        mesh=mesh,
        in_specs=(everywhere, split),
        out_specs=everywhere,
        check_vma=False,
    )(shared, items)


def map_items(
    function: Callable[[Any, Any, Any], Any], settings: Any, shared: Any, items: Any, *, width: int = 1, label: str = ""
) -> Any:
    """Stack function(settings, shared, item) over the first axis of `items`. `settings` is static."""
    count, mesh = len(jax.tree.leaves(items)[0]), current_mesh()
    if is_traced(shared, items):
        if mesh is not None:
            raise InputError("devices applies to known data. Under jit, vmap or grad, shard your own arguments.")
        batch = width if width > 1 else None
        return jax.lax.map(lambda item: function(settings, shared, item), items, batch_size=batch)
    with jax.core.eval_context():
        shared = jax.device_put(shared) if mesh is None else place(mesh, shared, split=False)
    step = width * (1 if mesh is None else mesh.size)

    @in_float64
    def run(begin: int) -> Any:
        chosen = take(items, np.minimum(np.arange(begin, begin + step), count - 1))  # one shape, so one program
        with using(None), jax.core.eval_context():
            chosen = chosen if mesh is None else place(mesh, chosen, split=True)
            return _chunk((function, settings, width, mesh), shared, chosen)

    jobs = range(0, count, step)
    # Processes must reach their collectives in the same order.
    chunks = in_parallel(run, jobs, label) if mesh is None else list(progress(map(run, jobs), len(jobs), label))
    return take(join(chunks), slice(count))


def in_blocks(function: Callable[[Any], Any], items: Any, item_bytes: float) -> Any:
    """For array code that is already vectorised over its first axis: NumPy takes a few megabytes at a time."""
    count, width = len(jax.tree.leaves(items)[0]), max(int(2**23 / item_bytes), 1)
    if count <= width:
        return function(items)
    return join([function(take(items, slice(i, i + width))) for i in range(0, count, width)])


def in_parallel(run: Callable[[Any], Any], jobs: Any, label: str) -> list:
    """Compiled code releases the interpreter, so threads use every core, and Ctrl-C reaches the one that waits."""
    if len(jobs) <= 1:
        return [run(job) for job in jobs]
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    pool = concurrent.futures.ThreadPoolExecutor(cores if jax.default_backend() == "cpu" else 1)
    try:
        return list(progress(pool.map(run, jobs), len(jobs), label))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
