"""Run a function of a tile of sets over any number of them: in NumPy, compiled, or inside the caller's program.

NumPy needs only the model's own programs, so it starts at once. Compiling the sums with the model costs about half a
second for each function, and is then several times faster. An accelerator takes a whole batch in one call.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gelkit._arrays import Array, is_traced, join, take
from gelkit._compile import by_value, kernel, on_cpu
from gelkit._sums.batching import chunk_width, in_parallel, map_batches
from gelkit._sums.devices import current_mesh
from gelkit._sums.sample import Sample

_TRACED_NUMBERS = 2**22  # in one tile of a traced batch
_CACHED_NUMBERS = 2**15  # in one tile of a compiled loop on a CPU
_SETS_IN_A_CALL = 128


def over_sets(function: Callable[..., Any], sample: Sample, batch: tuple, compiled: bool) -> Any:
    """function(tile, *arguments) for a batch (sets, theta, arguments)."""
    count, function = len(batch[0].begin), by_value(function)
    if is_traced(sample, batch):
        return _traced(function, sample, batch)
    if not on_cpu() or current_mesh() is not None:
        return map_batches(_on_tile, function, sample, batch, width=chunk_width(80 * sample.numbers, count))
    if not compiled:
        tiles = [take(batch, slice(i, i + sample.width)) for i in range(0, count, sample.width)]
        return join(in_parallel(lambda tile: _on_tile(function, sample, tile), tiles))
    width = 2 ** int(np.log2(np.clip(_CACHED_NUMBERS / sample.numbers, 1, 16)))
    most = max(min(_SETS_IN_A_CALL, 2**26 // sample.numbers) // width, 1) * width
    on_device = sample.on_device

    def call(members: np.ndarray) -> Any:
        tiles = take(batch, np.resize(members, (most // width, width)))
        found = _first_tiles(function, on_device, tiles, -(-len(members) // width))
        return jax.tree.map(lambda x: x.reshape(most, *x.shape[2:])[: len(members)], found)

    calls = max(-(-count // most), 1 + (count * sample.numbers > 10 * _CACHED_NUMBERS and count > 1))
    return join(in_parallel(call, np.array_split(np.arange(count), calls)))


def _on_tile(function: Callable[..., Any], sample: Sample, batch: tuple) -> Any:
    sets, theta, arguments = batch
    return function(sample.on(sets, theta), *arguments)


_on_traced_tile = jax.jit(_on_tile, static_argnums=0)  # so that it is traced once for all its uses


@kernel
def _first_tiles(function: Callable[..., Any], sample: Sample, tiles: tuple, count: Array) -> Any:
    """One program serves any number of tiles up to the most, and the rest cost nothing."""

    def fill(i: Array, found: Any) -> Any:
        return jax.tree.map(lambda x, one: x.at[i].set(one), found, _on_traced_tile(function, sample, take(tiles, i)))

    forms = jax.eval_shape(lambda: _on_traced_tile(function, sample, take(tiles, 0)))
    empty = jax.tree.map(lambda form: jnp.zeros((len(tiles[0].begin), *form.shape), form.dtype), forms)
    return jax.lax.fori_loop(0, count, fill, empty)


def _traced(function: Callable[..., Any], sample: Sample, batch: tuple) -> Any:
    count, width = len(batch[0].begin), max(_TRACED_NUMBERS // sample.numbers, 1)
    if count <= width:
        return _on_traced_tile(function, sample, batch)
    places = np.minimum(np.arange(-(-count // width) * width), count - 1).reshape(-1, width)
    found = jax.lax.map(lambda tile: _on_traced_tile(function, sample, tile), take(batch, places))
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:count], found)
