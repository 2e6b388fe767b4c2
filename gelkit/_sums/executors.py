"""The ways to run function(tile, *arguments) over a batch (sets, theta, arguments) of any length.

NumPy needs only the model's own programs, so it starts at once. Compiling the sums with the model costs about half a
second for each function, and is then several times faster. An accelerator runs a whole job as one traced program.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gelkit._arrays import Array, Packed, is_traced, join, pieces, take
from gelkit._compile import kernel
from gelkit._hardware import on_cpu
from gelkit._sums.batching import chunk_width, in_parallel, map_batches
from gelkit._sums.devices import current_mesh
from gelkit._sums.sample import Sample

_TRACED_NUMBERS = 2**22  # in one tile of a traced batch
_CACHED_NUMBERS = 2**15  # in one tile of a compiled loop on a CPU
_SETS_IN_A_CALL = 256


Executor = Callable[[Callable[..., Any], Sample, tuple], Any]


def executor_for(sample: Sample, batch: tuple, needs_autodiff: bool, iterates: bool) -> Executor:
    """A function that `iterates` on its tile has steps that cost much whatever the tile's size."""
    if sample.is_traced or is_traced(batch):
        return _traced
    if current_mesh() is not None:
        return _sharded
    if needs_autodiff or sample.is_compiled:
        return _compiled
    return functools.partial(_in_numpy, width=_wide(sample, len(batch[0].begin)) if iterates else sample.width)


def _in_numpy(function: Callable[..., Any], sample: Sample, batch: tuple, width: int) -> Any:
    return join(in_parallel(functools.partial(_on_tile, function, sample), pieces(batch, width)))


def _sharded(function: Callable[..., Any], sample: Sample, batch: tuple) -> Any:
    return map_batches(_on_tile, function, sample, batch, width=chunk_width(80 * sample.numbers, len(batch[0].begin)))


def _wide(sample: Sample, count: int) -> int:
    """For an even number of equal tiles, so that two threads have the same work."""
    if count <= sample.width or sample.most_in_a_tile <= sample.width:
        return sample.width
    return -(-count // (2 * max(round(count / (2 * sample.most_in_a_tile)), 1)))


def _compiled(function: Callable[..., Any], sample: Sample, batch: tuple) -> Any:
    """Each thread's call runs over several tiles, each of which stays in a cache."""
    width = 2 ** int(np.log2(np.clip(_CACHED_NUMBERS / sample.numbers, 1, 16)))
    count, on_device = len(batch[0].begin), sample.on_device
    most = max(min(_SETS_IN_A_CALL, 2**26 // sample.numbers) // width, 1) * width

    def call(members: np.ndarray) -> Packed:
        tiles = take(batch, members[np.minimum(np.arange(most), len(members) - 1)].reshape(-1, width))
        found = _first_tiles(function, on_device, tiles, -(-len(members) // width))
        return jax.tree.map(lambda x: x.reshape(most, -1)[: len(members)], found)

    calls = max(-(-count // most), 1 + (count * sample.numbers > 10 * _CACHED_NUMBERS and count > 1))
    return join(in_parallel(call, np.array_split(np.arange(count), calls))).unpacked()


def _on_tile(function: Callable[..., Any], sample: Sample, batch: tuple) -> Any:
    sets, theta, arguments = batch
    return function(sample.on(sets, theta), *arguments)


_on_traced_tile = jax.jit(_on_tile, static_argnums=0)  # so that it is traced once for all its uses


@kernel
def _first_tiles(function: Callable[..., Any], sample: Sample, tiles: tuple, count: Array) -> Packed:
    """One program serves any number of tiles up to the most, and the rest cost nothing."""

    # The guard for negative indices would be more to compile.
    read = functools.partial(jax.lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False)
    write = functools.partial(jax.lax.dynamic_update_index_in_dim, axis=0, allow_negative_indices=False)

    def one(i: Array) -> Packed:
        return Packed.of(_on_traced_tile(function, sample, jax.tree.map(lambda x: read(x, i), tiles)))

    def fill(i: Array, found: Packed) -> Packed:
        return jax.tree.map(lambda x, new: write(x, new, i), found, one(i))

    empty = jax.tree.map(lambda form: jnp.zeros((len(tiles[0].begin), *form.shape)), jax.eval_shape(one, count))
    return jax.lax.fori_loop(0, count, fill, empty)


def _traced(function: Callable[..., Any], sample: Sample, batch: tuple) -> Any:
    count, width = len(batch[0].begin), max(_TRACED_NUMBERS // sample.numbers, 1)
    if not on_cpu():  # where the batch was sized for the memory
        width = count
    if count <= width:
        return _on_traced_tile(function, sample, batch)
    places = np.minimum(np.arange(-(-count // width) * width), count - 1).reshape(-1, width)
    found = jax.lax.map(lambda tile: _on_traced_tile(function, sample, tile), take(batch, places))
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:count], found)
